//! Reads the files of a folder, each exactly once. A file is validated to its end before any of its rows is sent. The
//! file's identity and its count of sent rows commit with those rows, so a crash or a failed move repeats nothing.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::time::Instant;

use encoding_rs::Encoding;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::batch::SourceBatch;
use crate::connectors::config::Config;
use crate::connectors::definition::{DAY_MS, Definition, ValueKind};
use crate::connectors::file_systems::{CancellableReader, FileStamp, ReadableFileSystem, join, spool, spool_failed};
use crate::connectors::formats::csv_settings::CsvSettings;
use crate::connectors::formats::{FileContent, ReadOptions, ValidatedFile};
use crate::connectors::task::Task;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Kind, Result, listed, quoted};
use crate::storage::catalog::connectors::ConnectorCounter;
use crate::storage::catalog::rejected_files;
use crate::storage::records::keys::Path;
use crate::storage::txn::Txn;

/// The settings of every source that reads files.
pub const SETTINGS: &[Definition] = &[
    Definition::with_default(
        "file.format",
        ValueKind::Choice(&["auto", "csv", "jsonl"]),
        "auto",
        "With auto, a file that begins with { is read as JSON Lines, and any other as CSV.",
    ),
    Definition::with_default(
        "file.stable.ms",
        ValueKind::Number(DAY_MS),
        "2000",
        "A file is read once it has not changed for this many milliseconds.",
    ),
    Definition::with_default(
        "poll.interval.ms",
        ValueKind::Number(DAY_MS),
        "1000",
        "The source waits this many milliseconds between checks for new files.",
    ),
];

/// How programs name a file that they are still writing.
const UNFINISHED_ENDINGS: [&str; 5] = [".tmp", ".part", ".partial", ".filepart", ".crdownload"];
/// A poll ends at this many files that are not ready, since each costs a remote server some requests.
const UNREADY_FILES_MAX: usize = 1000;
/// An empty file waits this many times longer, since a program may open its output long before it writes.
const EMPTY_WAIT_FACTOR: u32 = 30;
/// A file that disappears is remembered this long, since a listing can be wrong and a disk can come back.
const MISSING_FILE_RETENTION_MS: u64 = 7 * 86_400_000;

pub struct Folders<'a> {
    input: &'a str,
    error: &'a str,
    completed: Option<&'a str>,
}

impl<'a> Folders<'a> {
    pub fn of(config: &'a Config, prefix: &str) -> Result<Self> {
        let folder = |name: &str| config.optional(&format!("{prefix}{name}.folder"));
        let input = folder("input").unwrap_or_default();
        let is_input = |other: &str| std::path::Path::new(other) == std::path::Path::new(input);
        if let Some(name) = ["error", "completed"].into_iter().find(|name| folder(name).is_some_and(is_input)) {
            return Err(Error::invalid(format!("{prefix}{name}.folder must differ from {prefix}input.folder")));
        }
        Ok(Self { input, error: folder("error").unwrap_or_default(), completed: folder("completed") })
    }
}

/// The stored progress of a file that has been read in part or in full, and not yet moved out of the input folder.
#[derive(Clone, Serialize, Deserialize)]
struct FileProgress {
    name: String,
    stamp: FileStamp,
    hash: String,
    rows: u64,
    /// Set once the file only has to be moved: `Ok` if it was read, or else the reason for its rejection.
    outcome: Option<Result<(), String>>,
    /// Since when the file has been missing from the input folder.
    gone_ms: Option<TimeMs>,
    #[serde(default)]
    rejection: Option<Rejection>,
}

/// Ties a rejected file to its entry in the connector's list of rejected files, until the entry says where the file has
/// been moved.
#[derive(Clone, Serialize, Deserialize)]
struct Rejection {
    id: u64,
    /// The path that the file is moved to. It is committed before the move, so that a crash after the move does not
    /// lose it.
    target: Option<String>,
}

struct FileReader<'a> {
    task: &'a Task,
    files: &'a mut dyn ReadableFileSystem,
    folders: &'a Folders<'a>,
    encoding: &'static Encoding,
    /// Each file's last stamp, and since when the file has had it.
    seen: HashMap<String, (FileStamp, Instant)>,
}

pub fn run<'a>(
    task: &'a Task,
    files: &'a mut dyn ReadableFileSystem,
    folders: &'a Folders<'a>,
    encoding: &str,
) -> Result<()> {
    let missing = format!("the input folder {} does not exist, or may not be entered", folders.input);
    // A missing input folder is a mistake in the settings when a run begins, and an outage later on.
    let begun: Path<uuid::Uuid> = task.state_key(&["begun"]);
    if task.database.read().load(&begun)? != Some(task.run.id) {
        files.list(folders.input)?.ok_or_else(|| Error::invalid(&missing))?;
        task.commit(|txn| Ok(txn.save(&begun, &task.run.id)))?;
    }
    [folders.error].into_iter().chain(folders.completed).try_for_each(|folder| files.make_folder(folder))?;
    let encoding = Encoding::for_label(encoding.as_bytes()).unwrap_or(encoding_rs::UTF_8);
    let mut reader = FileReader { task, files, folders, encoding, seen: HashMap::new() };
    loop {
        let names = reader.files.list(folders.input)?.ok_or_else(|| Error::unavailable(&missing))?;
        match reader.poll(names)? {
            Some(error) => task.report_blocked(error),
            None => task.report_contact(),
        }
        task.wait(task.config.duration("poll.interval.ms"), &mut [])?;
    }
}

fn hash(task: &Task, mut file: &File, size_bytes: u64) -> Result<String> {
    file.rewind().map_err(spool_failed)?;
    let (mut hasher, mut block, mut file) =
        (Xxh3::new(), vec![0; 1 << 20], CancellableReader(task, file.take(size_bytes)));
    while let length @ 1.. = file.read(&mut block).map_err(spool_failed)? {
        hasher.update(&block[..length]);
    }
    Ok(format!("{:032x}", hasher.digest128()))
}

impl FileReader<'_> {
    fn key(&self, name: &str) -> Path<FileProgress> {
        self.task.state_key(&["file", name])
    }

    fn is_assigned(&self, name: &str) -> bool {
        let is_unfinished = name.starts_with(['.', '~'])
            || UNFINISHED_ENDINGS.iter().any(|ending| name.to_ascii_lowercase().ends_with(ending));
        !is_unfinished
            && name.len() <= 1024
            && !name.contains(['/', '\0', '\r', '\n'])
            && xxh3_64(name.as_bytes()) as usize % self.task.run.tasks == self.task.index
    }

    /// Processes the files that have stopped changing. Returns the error that blocks a file, if there is one.
    fn poll(&mut self, mut names: Vec<String>) -> Result<Option<Error>> {
        names.retain(|name| self.is_assigned(name));
        names.sort();
        self.seen.retain(|name, _| names.binary_search(name).is_ok());
        for progress in self.task.database.read().load_all::<FileProgress>(&self.task.state_key(&["file"]))? {
            if self.is_assigned(&progress.name) && names.binary_search(&progress.name).is_err() {
                self.record_missing(progress)?;
            }
        }
        let (mut unready, mut blocker) = (0, None);
        for name in names {
            let stamp = match self.files.stamp(&join(self.folders.input, &name)) {
                Err(error) if error.kind == Kind::Forbidden => {
                    blocker = Some(error.at(format_args!("file {name}")));
                    continue;
                }
                stamp => stamp?,
            };
            let Some(stamp) = stamp else {
                if name.contains(char::REPLACEMENT_CHARACTER) {
                    blocker = Some(Error::invalid(format!("file {name}: its name is not UTF-8; rename it")));
                }
                continue;
            };
            let since = self
                .seen
                .remove(&name)
                .filter(|(earlier, _)| *earlier == stamp)
                .map_or_else(Instant::now, |(_, since)| since);
            let factor = if stamp.size_bytes == 0 { EMPTY_WAIT_FACTOR } else { 1 };
            let is_stable = since.elapsed() >= self.task.config.duration("file.stable.ms") * factor;
            // One file that can't be opened or moved holds up no other.
            match if is_stable { self.process(&name, &stamp) } else { Ok(false) } {
                Ok(true) => continue,
                Ok(false) => unready += 1,
                Err(error) => {
                    blocker = self.task.check_running().map(|()| Some(error.at(format_args!("file {name}"))))?
                }
            }
            self.seen.insert(name, (stamp, since));
            if unready == UNREADY_FILES_MAX {
                break;
            }
        }
        Ok(blocker)
    }

    fn record_missing(&self, progress: FileProgress) -> Result<()> {
        let (key, now_ms) = (self.key(&progress.name), self.task.clock.now_ms());
        match progress.gone_ms {
            None => {
                let progress = FileProgress { outcome: None, gone_ms: Some(now_ms), rejection: None, ..progress };
                self.task.commit(|txn| self.record_move(txn, &key).map(|()| drop(txn.save(&key, &progress))))
            }
            Some(gone_ms) if now_ms > gone_ms + MISSING_FILE_RETENTION_MS => self.forget(&progress.name),
            Some(_) => Ok(()),
        }
    }

    fn forget(&self, name: &str) -> Result<()> {
        let key = self.key(name);
        self.task.commit(|txn| self.record_move(txn, &key).map(|()| txn.delete(key.bytes())))
    }

    fn record_move_target(&self, name: &str, target: &str) -> Result<()> {
        let key = self.key(name);
        self.task.commit(|txn| {
            if let Some(mut progress) = txn.load(&key)?
                && let Some(rejection) = &mut progress.rejection
            {
                rejection.target = Some(target.to_owned());
                txn.save(&key, &progress);
            }
            Ok(())
        })
    }

    /// For a rejected file that has left the input folder, adds its new path to the list of rejected files.
    fn record_move(&self, txn: &mut Txn, key: &Path<FileProgress>) -> Result<()> {
        match txn.load(key)?.and_then(|progress| progress.rejection) {
            Some(Rejection { id, target: Some(target) }) => {
                rejected_files::record_move(txn, self.task.connector.id, id, &target)
            }
            _ => Ok(()),
        }
    }

    /// Reads a file, and moves or deletes it. Returns false if the file turns out to be changing.
    fn process(&mut self, name: &str, stamp: &FileStamp) -> Result<bool> {
        let (path, earlier) = (join(self.folders.input, name), self.task.database.read().load(&self.key(name))?);
        // If a missing file's name turns up again, the old progress counts only if the stamp is the same.
        let outcome = match earlier.filter(|earlier| earlier.gone_ms.is_none() || earlier.stamp == *stamp) {
            Some(FileProgress { stamp: earlier, outcome: Some(outcome), .. }) if earlier == *stamp => outcome,
            earlier => match self.import(&path, name, stamp, earlier)? {
                Some(outcome) => outcome,
                None => return Ok(false),
            },
        };
        if self.files.stamp(&path)?.as_ref() != Some(stamp) {
            return Ok(false);
        }
        if let Some(folder) = if outcome.is_ok() { self.folders.completed } else { Some(self.folders.error) } {
            self.files.make_folder(folder)?;
            let mut target = join(folder, name);
            if self.files.exists(&target)? {
                target = format!("{target}.{}", uuid::Uuid::new_v4());
            }
            if let Err(message) = &outcome {
                let mut note = spool(self.task)?;
                writeln!(note, "{message}").map_err(spool_failed)?;
                self.files.write(&format!("{target}.error.txt"), &mut note)?;
                self.record_move_target(name, &target)?;
            }
            self.files.rename(&path, &target)?;
        } else {
            self.files.remove(&path)?;
        }
        self.forget(name).map(|()| true)
    }

    /// Sends the file's rows that have not been sent, and returns its outcome. `None` if the file is changing.
    fn import(
        &mut self,
        path: &str,
        name: &str,
        stamp: &FileStamp,
        earlier: Option<FileProgress>,
    ) -> Result<Option<Result<(), String>>> {
        let (task, config, file) = (self.task, &self.task.config, self.files.open(path)?);
        let options = ReadOptions {
            encoding: self.encoding,
            is_json: (!config.is("file.format", "auto")).then(|| config.is("file.format", "jsonl")),
            csv: CsvSettings::of(config),
            notation: &config.notation(),
            columns: &config.columns,
            row_bytes_max: task.server.event_bytes_max,
            check_running: &|| task.check_running(),
        };
        let mut progress = FileProgress {
            name: name.to_owned(),
            stamp: stamp.clone(),
            hash: hash(task, &file, stamp.size_bytes)?,
            rows: 0,
            outcome: None,
            gone_ms: None,
            rejection: None,
        };
        let mut dry_run = SourceBatch::default();
        let validated =
            ValidatedFile::new(FileContent { file: &file, size_bytes: stamp.size_bytes }, options, &mut |row| {
                dry_run.check(task, row).map(drop)
            });
        if self.files.stamp(path)?.as_ref() != Some(stamp)
            || file.metadata().map_err(spool_failed)?.len() != stamp.size_bytes
        {
            return Ok(None);
        }
        // A file that changes before it is moved is rejected anew, and keeps one entry.
        let unmoved = earlier.as_ref().and_then(|earlier| earlier.rejection.clone()).filter(|it| it.target.is_none());
        let sent_before = match earlier.filter(|earlier| earlier.rows > 0) {
            Some(earlier) if earlier.hash == progress.hash => earlier.rows,
            Some(earlier) if earlier.hash == hash(task, &file, earlier.stamp.size_bytes)? => {
                task.report_error(format_args!("file {name} has grown after {} of its rows were sent", earlier.rows));
                earlier.rows
            }
            Some(earlier) => {
                task.report_error(format_args!(
                    "file {name} has changed after {} of its rows were sent, and is read again from its beginning",
                    earlier.rows
                ));
                0
            }
            None => 0,
        };
        let (key, mut batch) = (self.key(name), SourceBatch::default());
        let sent = validated.and_then(|mut validated| {
            if let absent @ [_, ..] = validated.absent_columns()
                && stamp.size_bytes > 0
            {
                let absent = listed(absent.iter().map(quoted));
                task.report_error(format_args!("file {name}: no row has {absent:.300}, so that is null in each"));
            }
            validated.read(&mut |row| {
                progress.rows += 1;
                if progress.rows > sent_before {
                    batch.push(task, row)?;
                }
                if batch.is_full() {
                    batch.send(task, |txn| {
                        txn.save(&key, &progress);
                        Ok(())
                    })
                } else {
                    Ok(())
                }
            })
        });
        let cause = match sent {
            Err(error) if error.is_of_environment() => return Err(error),
            sent => sent.err(),
        };
        let outcome = cause.as_ref().map_or(Ok(()), |cause| Err(format!("file {name}: {cause}")));
        (progress.rows, progress.outcome) = (progress.rows.max(sent_before), Some(outcome.clone()));
        batch.send(task, |txn| {
            let connector = task.connector.id;
            if let Some(cause) = &cause {
                unmoved.iter().try_for_each(|old| rejected_files::dismiss(txn, connector, old.id).map(drop))?;
                let id = rejected_files::add(txn, connector, name, &cause.message, task.clock.now_ms())?;
                progress.rejection = Some(Rejection { id, target: None });
            } else {
                rejected_files::dismiss_read(txn, connector, name)?;
            }
            txn.save(&key, &progress);
            task.count(txn, ConnectorCounter::Rejected, outcome.is_err().into())
        })?;
        if let Err(message) = &outcome {
            task.report_error(message);
        }
        Ok(Some(outcome))
    }
}
