//! Finds the damage that fjall would pass over. fjall cuts a journal off at the first entry that it can't read, and
//! takes a keyspace without a manifest for one that was never finished.
//!
//! Each batch is synced before the next is written, so only the last can be torn. A journal of fjall 3 is as follows.
//! Its integers are little-endian, and the checksum is XXH3-64 of the items.
//!
//! ```text
//! batch = 1 count:u32 seqno:u64 item* 3 checksum:u64 "FJL\x03"
//! item  = 2 type:u8 compression:u8 keyspace:u64 key_length:u16 length:u32 stored_length:u32 key value
//! ```

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use bytes::Buf;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::layout::{GROUP_KEY, KEYSPACES};
use crate::model::error::{Error, Result};

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const MAGIC: &[u8] = b"FJL\x03";
const BUFFER_BYTES: usize = 256 << 10;

pub fn damaged(what: impl std::fmt::Display) -> Error {
    Error::internal(format!("{what}; restore a backup, or see \"Damage\" in docs/operations/server.md"))
}

fn unreadable(path: &Path, error: &io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => damaged(format_args!("{} is missing", path.display())),
        _ => Error::unavailable(format!("can't read {}: {error}", path.display())),
    }
}

struct JournalBatch {
    bytes: u64,
    seqno: u64,
    group: Option<u64>,
    /// The highest keyspace that the batch writes to.
    keyspace: u64,
}

fn take<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes).map(|()| bytes)
}

/// `None` unless a whole, valid batch begins here.
fn read_batch(from: &mut impl BufRead) -> io::Result<Option<JournalBatch>> {
    let mut read = || {
        let (start, mut checksum) = (take::<13>(from)?, Xxh3::new());
        let (count, mut batch) = (
            (&start[1..]).get_u32_le(),
            JournalBatch { bytes: 26, seqno: (&start[5..]).get_u64_le(), group: None, keyspace: 0 },
        );
        if start[0] != START || count == 0 {
            return Ok(None);
        }
        for _ in 0..count {
            let head = take::<21>(from)?;
            let (key_bytes, value_bytes) = ((&head[11..]).get_u16_le(), (&head[17..]).get_u32_le());
            let keyspace = (&head[3..]).get_u64_le();
            batch.keyspace = batch.keyspace.max(keyspace);
            let is_ours = (1..=KEYSPACES as u64).contains(&keyspace) && head[13..17] == head[17..];
            if head[0] != ITEM || !is_ours {
                return Ok(None);
            }
            checksum.update(&head);
            let bytes = u64::from(key_bytes) + u64::from(value_bytes);
            if (usize::from(key_bytes), value_bytes) == (GROUP_KEY.len(), 8) {
                let pair = take::<9>(from)?;
                checksum.update(&pair);
                batch.group = pair.starts_with(&GROUP_KEY).then(|| (&pair[1..]).get_u64()).or(batch.group);
            } else {
                hash(&mut from.take(bytes), &mut checksum)?;
            }
            batch.bytes += head.len() as u64 + bytes;
        }
        let end = take::<13>(from)?;
        Ok((end[0] == END && (&end[1..]).get_u64_le() == checksum.digest() && end.ends_with(MAGIC)).then_some(batch))
    };
    read().or_else(|error: io::Error| if error.kind() == io::ErrorKind::UnexpectedEof { Ok(None) } else { Err(error) })
}

fn hash(from: &mut impl BufRead, checksum: &mut Xxh3) -> io::Result<()> {
    while let piece @ [_, ..] = from.fill_buf()? {
        let length = piece.len();
        checksum.update(piece);
        from.consume(length);
    }
    Ok(())
}

/// How far the journals have been read.
#[derive(Default)]
struct JournalPosition {
    seqno: Option<u64>,
    group: Option<u64>,
    keyspace: u64,
}

/// What follows a journal's last good batch.
enum JournalTail {
    Nothing,
    Torn(u64),
    Damaged(u64),
}

fn read_journal(path: &Path, reached: &mut JournalPosition) -> io::Result<JournalTail> {
    let (mut file, mut end) = (BufReader::with_capacity(BUFFER_BYTES, File::open(path)?), 0);
    // After a sync that failed, Linux may go on showing pages that the disk never got.
    // SAFETY: the descriptor is open, and the call takes no memory.
    #[cfg(target_os = "linux")]
    unsafe {
        libc::posix_fadvise(std::os::fd::AsRawFd::as_raw_fd(file.get_ref()), 0, 0, libc::POSIX_FADV_DONTNEED)
    };
    let before = reached.group;
    while let Some(batch) = read_batch(&mut file)? {
        // Group numbers are checked only from one journal to the next. Within a journal that was mended by hand, they
        // may skip groups that only the tables have.
        let skips = reached.group == before && before.zip(batch.group).is_some_and(|(last, next)| next != last + 1);
        // No checksum covers the seqno.
        if skips || reached.seqno >= Some(batch.seqno) {
            return Ok(JournalTail::Damaged(end));
        }
        *reached = JournalPosition {
            seqno: Some(batch.seqno),
            group: batch.group.or(reached.group),
            keyspace: batch.keyspace.max(reached.keyspace),
        };
        end += batch.bytes;
    }
    file.seek(SeekFrom::Start(end))?;
    let (zeros, mut rest) = (vec![0; BUFFER_BYTES], Vec::new());
    // A new journal is 64 MiB of zeros.
    loop {
        match file.fill_buf()? {
            [] => return Ok(JournalTail::Nothing),
            piece if piece != &zeros[..piece.len()] => break,
            piece => {
                let length = piece.len();
                file.consume(length);
            }
        }
    }
    file.read_to_end(&mut rest)?;
    for item in memchr::memchr_iter(ITEM, &rest).filter(|item| *item >= 13 && rest[item - 13] == START) {
        if read_batch(&mut &rest[item - 13..])?.is_some_and(|later| Some(later.seqno) > reached.seqno) {
            return Ok(JournalTail::Damaged(end));
        }
    }
    Ok(JournalTail::Torn(end))
}

fn journals(store: &Path) -> io::Result<Vec<PathBuf>> {
    let mut numbered = Vec::new();
    for entry in store.read_dir()? {
        let entry = entry?;
        let number = entry.file_name().to_str().and_then(|name| name.strip_suffix(".jnl")?.parse::<u64>().ok());
        numbered.extend(number.map(|number| (number, entry.path())));
    }
    numbered.sort();
    Ok(numbered.into_iter().map(|(_, path)| path).collect())
}

fn check_manifest(keyspace: &Path) -> Result<()> {
    let (pointer, read) =
        (keyspace.join("current"), |path: &Path| fs::read(path).map_err(|error| unreadable(path, &error)));
    let bytes = read(&pointer)?;
    let mut bytes = bytes.get(..24).ok_or_else(|| damaged(format_args!("{} is cut short", pointer.display())))?;
    let manifest = keyspace.join(format!("v{}", bytes.get_u64_le()));
    if xxh3_128(&read(&manifest)?) != bytes.get_u128_le() {
        return Err(damaged(format_args!("{} does not match its checksum", manifest.display())));
    }
    Ok(())
}

pub fn check_table(path: &Path, expected: u128) -> Result<()> {
    let mut checksum = Xxh3::new();
    let read = File::open(path).and_then(|file| hash(&mut BufReader::with_capacity(BUFFER_BYTES, file), &mut checksum));
    read.map_err(|error| unreadable(path, &error))?;
    if checksum.digest128() != expected {
        return Err(damaged(format_args!("{} does not match its checksum", path.display())));
    }
    Ok(())
}

pub fn check_reaches(group: u64, synced: u64) -> Result<()> {
    if group < synced {
        return Err(damaged(format_args!("its journal ends at write {group}, but write {synced} had been synced")));
    }
    Ok(())
}

/// Cuts a torn last batch off the journal. If there is any other damage, this fails and changes nothing.
pub fn check_and_repair(store: &Path, keyspaces: usize, synced: u64) -> Result<()> {
    let version = store.join("version");
    version.metadata().map_err(|error| unreadable(&version, &error))?;
    // Keyspace 0 is fjall's own.
    (0..=keyspaces).try_for_each(|number| check_manifest(&store.join(format!("keyspaces/{number}"))))?;
    let (journals, mut reached, mut torn) = (
        journals(store).map_err(|error| unreadable(store, &error))?,
        JournalPosition::default(),
        None::<(&PathBuf, u64)>,
    );
    journals.first().ok_or_else(|| damaged(format_args!("{} has no journal", store.display())))?;
    let damaged_after = |path: &Path, end| damaged(format_args!("{} is damaged after byte {end}", path.display()));
    for path in &journals {
        let (before, tail) =
            (reached.seqno, read_journal(path, &mut reached).map_err(|error| unreadable(path, &error))?);
        // fjall may begin another journal after a write has failed, but writes nothing to it.
        if let Some((path, end)) = torn.filter(|_| reached.seqno != before || !matches!(tail, JournalTail::Nothing)) {
            return Err(damaged_after(path, end));
        }
        match tail {
            JournalTail::Nothing => {}
            JournalTail::Torn(end) if reached.group.is_none_or(|group| group >= synced) => torn = Some((path, end)),
            JournalTail::Torn(end) | JournalTail::Damaged(end) => return Err(damaged_after(path, end)),
        }
    }
    check_reaches(reached.group.unwrap_or(synced), synced)?;
    let has_tables =
        |number| store.join(format!("keyspaces/{number}/tables")).read_dir().is_ok_and(|tables| tables.count() > 0);
    if reached.keyspace > keyspaces as u64 || (keyspaces + 1..=KEYSPACES).any(has_tables) {
        return Err(damaged("it has data of a newer format than its FORMAT file says"));
    }
    if let Some((last, end)) = torn {
        tracing::warn!("the last write to {} was torn, and is dropped; it had not been acknowledged", last.display());
        let cut =
            File::options().write(true).open(last).and_then(|file| file.set_len(end).and_then(|()| file.sync_all()));
        cut.map_err(|error| Error::unavailable(format!("can't write {}: {error}", last.display())))?;
    }
    Ok(())
}
