//! Writes rows to files, exactly once. A file is written under a temporary name; the position then commits together
//! with the final name; and the file is renamed, by this incarnation of the task or the next. Nothing depends on the
//! finished files, so anyone may take them away.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::ops::ControlFlow;
use std::sync::Arc;

use indexmap::IndexSet;
use uuid::Uuid;

use crate::connectors::definition::{DAY_MS, Definition, ValueKind};
use crate::connectors::delivery::{self, BatchLimits, Sink, SinkBatch};
use crate::connectors::file_systems::{FileSystem, join, spool, spool_failed};
use crate::connectors::rows::columns::COLUMNS_MAX;
use crate::connectors::rows::{Row, numbers};
use crate::connectors::task::Task;
use crate::model::csv;
use crate::model::error::{Error, Result};
use crate::storage::records::keys::Path;

/// The settings of every sink that writes files.
pub const SETTINGS: &[Definition] = &[
    Definition::with_default(
        "file.format",
        ValueKind::Choice(&["csv", "jsonl"]),
        "csv",
        "Files are written as CSV or as JSON Lines.",
    ),
    Definition::with_default(
        "file.bytes.max",
        ValueKind::Number(1 << 30),
        "67108864",
        "A file is finished once its rows, as the topic stores them, add up to this many bytes.",
    ),
    Definition::with_default(
        "csv.guard.formulas",
        ValueKind::Boolean,
        "true",
        "Whether to put ' before text that a spreadsheet would run as a formula.",
    ),
];

/// The settings that say when a file is finished. A sink that does not take this group must define the same keys.
pub const ROTATION_SETTINGS: &[Definition] = &[
    Definition::with_default(
        "flush.line.count",
        ValueKind::Number(1 << 30),
        "1000000",
        "A file is finished once it has this many rows.",
    ),
    Definition::with_default(
        "rotate.interval.ms",
        ValueKind::Number(DAY_MS),
        "10000",
        "A file is finished this many milliseconds after its first row.",
    ),
];

/// The kind of a setting that Ohara has for the encoding of written files.
pub const UTF8: ValueKind = ValueKind::Choice(&["UTF-8", "UTF8"]);

pub enum FileLayout<'a> {
    /// All files are written and published in this folder.
    Flat(&'a str),
    ByPartition {
        temporary: String,
        data: String,
        prefix: &'a str,
    },
}

impl FileLayout<'_> {
    fn temporary_folder(&self) -> &str {
        match self {
            Self::Flat(folder) => folder,
            Self::ByPartition { temporary, .. } => temporary,
        }
    }
}

struct FileWriter<'a> {
    task: &'a Task,
    files: &'a mut dyn FileSystem,
    layout: FileLayout<'a>,
    has_header: bool,
    /// The path under which the next file is written. It is also stored, for the next incarnation to clear away.
    temporary: String,
}

pub fn run<'a>(task: &'a Task, files: &'a mut dyn FileSystem, layout: FileLayout<'a>, has_header: bool) -> Result<()> {
    let mut writer = FileWriter { task, files, layout, has_header, temporary: String::new() };
    writer.files.make_folder(writer.layout.temporary_folder())?;
    task.report_contact();
    // The file that the last incarnation was writing was never committed, so it is deleted.
    if let Some(leftover) = task
        .commit(|txn| txn.load(&writer.temporary_key()))?
        .filter(|leftover| writer.files.exists(leftover).unwrap_or(false))
    {
        writer.files.remove(&leftover)?;
    }
    writer.temporary = writer.new_temporary();
    task.commit(|txn| Ok(txn.save(&writer.temporary_key(), &writer.temporary)))?;
    let config = &task.config;
    delivery::run(
        task,
        BatchLimits {
            rows: config.number("flush.line.count"),
            bytes: config.number("file.bytes.max"),
            linger: config.duration("rotate.interval.ms"),
        },
        &mut writer,
    )
}

fn csv_line<'a>(cells: impl Iterator<Item = Option<&'a str>>, guards: bool, line: &mut Vec<u8>) {
    let start = line.len();
    for (index, cell) in cells.enumerate() {
        line.extend((index > 0).then_some(b','));
        // A negative number is no formula.
        let is_number = |text: &str| {
            text.strip_prefix('-')
                .is_some_and(|digits| !digits.starts_with(['-', '+']) && numbers::with_mark(digits, '.').is_some())
        };
        line.extend(cell.map(|text| csv::field(text, guards && !is_number(text))).unwrap_or_default().bytes());
    }
    // A blank line would be no row.
    line.extend(if line.len() == start { &b"\"\"\r\n"[..] } else { b"\r\n" });
}

impl FileWriter<'_> {
    /// A new temporary path. No two files get the same, so a committed file that is gone from its temporary path has
    /// been published.
    fn new_temporary(&self) -> String {
        join(self.layout.temporary_folder(), &format!(".{}.tmp", Uuid::new_v4()))
    }

    fn temporary_key(&self) -> Path<String> {
        self.task.state_key(&["temporary", &self.task.index.to_string()])
    }

    fn is_json(&self) -> bool {
        self.task.config.is("file.format", "jsonl")
    }

    /// The folder and the name under which a batch's file is published.
    fn folder_and_name(&self, batch: &SinkBatch<'_>) -> (String, String) {
        let (topic, partition, start, end) =
            (batch.partition.name(), batch.partition.number, batch.range.start, batch.range.end);
        let extension = if self.is_json() { "jsonl" } else { "csv" };
        match &self.layout {
            FileLayout::Flat(folder) => (
                (*folder).to_owned(),
                format!("{}_{partition}_{topic:.8}_{start:012}.{extension}", self.task.connector.id),
            ),
            FileLayout::ByPartition { data, prefix, .. } => (
                join(data, &format!("{topic}/partition{partition}")),
                format!("{prefix}-{start:09}-{end:09}.{extension}"),
            ),
        }
    }

    /// Writes a batch to a spool file; `None` if all its rows were rejected. A CSV file has every column of its rows,
    /// so it is written again if a later row brings a new one.
    fn render(&self, batch: &mut SinkBatch<'_>) -> Result<Option<File>> {
        let mut names = IndexSet::new();
        loop {
            if let (file, true) = self.render_with(batch, &mut names)? {
                return Ok(file);
            }
        }
    }

    /// One pass of [`Self::render`], which adds the rows' columns to `names`. The flag is false if a column was added
    /// after the first line, so that the file must be written again.
    fn render_with(&self, batch: &mut SinkBatch<'_>, names: &mut IndexSet<Arc<str>>) -> Result<(Option<File>, bool)> {
        let (mut out, guards) = (BufWriter::new(spool(self.task)?), self.task.config.is("csv.guard.formulas", "true"));
        let (is_json, mut width, mut line) = (self.is_json(), None, Vec::new());
        batch.read(|_, row: Row| {
            line.clear();
            if is_json {
                width = Some(0);
                row.write_json(&mut line);
                line.push(b'\n');
                return out.write_all(&line).map(ControlFlow::Continue).map_err(spool_failed);
            }
            if !(1..=COLUMNS_MAX).contains(&row.0.len()) {
                return Err(Error::invalid(format!("a row of CSV must have 1 to {COLUMNS_MAX} columns")));
            }
            let new: Vec<_> =
                row.0.iter().map(|(name, _)| name).filter(|name| !names.contains(*name)).cloned().collect();
            if names.len() + new.len() > COLUMNS_MAX {
                return Ok(ControlFlow::Break(()));
            }
            names.extend(new);
            if width.is_none() && self.has_header {
                csv_line(names.iter().map(|name| Some(&**name)), guards, &mut line);
            }
            if *width.get_or_insert(names.len()) == names.len() {
                csv_line(names.iter().map(|name| row.get(name)?.text()), guards, &mut line);
            }
            out.write_all(&line).map(ControlFlow::Continue).map_err(spool_failed)
        })?;
        let file = width.map(|_| out.into_inner().map_err(|error| spool_failed(error.into_error()))).transpose()?;
        Ok((file, width.is_none_or(|width| width == names.len())))
    }

    fn publish(&mut self, temporary: &str, path: &str) -> Result<()> {
        let taken = self.files.exists(path)?.then(|| path.rsplit_once('.')).flatten();
        self.files.rename(
            temporary,
            &taken
                .map_or_else(|| path.to_owned(), |(stem, extension)| format!("{stem}.{}.{extension}", Uuid::new_v4())),
        )
    }
}

impl Sink for FileWriter<'_> {
    fn deliver(&mut self, batch: &mut SinkBatch<'_>) -> Result<()> {
        let Some(mut content) = self.render(batch)? else { return batch.commit(None, |_| Ok(Vec::new())) };
        let ((folder, name), next) = (self.folder_and_name(batch), self.new_temporary());
        let (temporary, path) = (std::mem::replace(&mut self.temporary, next), join(&folder, &name));
        self.files.make_folder(&folder)?;
        self.files.write(&temporary, &mut content)?;

        batch.commit(Some((temporary.clone(), path.clone())), |txn| {
            txn.save(&self.temporary_key(), &self.temporary);
            Ok(Vec::new())
        })?;
        self.publish(&temporary, &path).and_then(|()| batch.partition.clear_publishing(self.task))
    }

    fn recover(&mut self, temporary: &str, path: &str) -> Result<()> {
        if self.files.exists(temporary)? {
            return self
                .files
                .make_folder(path.rsplit_once('/').unwrap_or_default().0)
                .and_then(|()| self.publish(temporary, path));
        }
        if !self.files.exists(path)? {
            self.task
                .report_error(format_args!("{path} is gone, as is {temporary}; it counts as published and taken away"));
        }
        Ok(())
    }
}
