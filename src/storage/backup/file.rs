//! A backup file. This file is part of the storage format.
//!
//! ```text
//! backup = "Flowstead backup 2\n" item* end
//! item   = kind:u8 key_length:u32 value_length:u32 key value
//! ```
//!
//! | Kind | Key | Value |
//! |---|---|---|
//! | `v` | a store key | its value |
//! | `l` | log id | its [`StoredLog`] |
//! | `c` | log id, first offset | a chunk that is not split |
//! | `s` | log id, first offset | a split chunk: the length of its head as a `u32`, its head, and its pieces |
//! | `e`, the end | | XXH3-128 of all items before |
//!
//! Integers are big-endian. The keys of each kind ascend, and both kinds of chunk count as one. Format 1 is the same,
//! but no log in it has several partitions.

use std::collections::HashMap;
use std::io::{self, BufRead, Read};

use bytes::{Buf, Bytes};

use super::copy::{Digest, head, item_parts};
use crate::model::error::{Error, Result};
use crate::storage::engine::chunk::{Chunk, Selection};
use crate::storage::engine::dump::{DumpItem, ItemSource, ItemVisitor};
use crate::storage::engine::staged_log::{StoredLog, words};
use crate::storage::engine::store::LogId;

const MAGIC: &str = "Flowstead backup ";
const VERSION: u32 = 2;
const END: u8 = b'e';

pub fn write(source: ItemSource<'_>, mut put: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    put(format!("{MAGIC}{VERSION}\n").as_bytes())?;
    let mut digest = Digest::default();
    let mut put_item =
        |kind, key: &[u8], value: &[u8]| [&head(kind, key, value), key, value].into_iter().try_for_each(&mut put);
    source(&mut |item| {
        let (kind, key, value) = item_parts(item);
        digest.add(item);
        put_item(kind, &key, &value)
    })?;
    put_item(END, &[], &digest.checksum().to_be_bytes())
}

fn damaged() -> Error {
    Error::invalid("the backup is damaged")
}

fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::invalid("the backup is cut short"),
        _ => Error::invalid(format!("can't read the backup: {error}")),
    }
}

/// Reads `length` bytes into `part`. It allocates only for bytes that are there, so a damaged length is harmless.
fn fill(from: &mut impl Read, length: u32, part: &mut Vec<u8>) -> Result<()> {
    part.clear();
    match from.take(length.into()).read_to_end(part) {
        Ok(count) if count < length as usize => Err(unreadable(io::ErrorKind::UnexpectedEof.into())),
        read => read.map(drop).map_err(unreadable),
    }
}

/// Reads the value of an item of the kind `s`.
fn split_chunk(first: u64, mut value: Bytes) -> Result<Chunk> {
    let head_bytes = value.try_get_u32().map_err(|_| damaged())?;
    let mut take = |length: usize| (length <= value.len()).then(|| value.split_to(length)).ok_or_else(damaged);
    let mut chunk = Chunk::decode(first, take(head_bytes as usize)?)?;
    let pieces = chunk.selected(Selection::All).map(|(_, size_bytes)| take(size_bytes)).collect::<Result<_>>()?;
    chunk.load(Selection::All, pieces)?;
    value.is_empty().then_some(chunk).ok_or_else(damaged)
}

/// Visits the items of a backup. The checksum comes last, so they are known to be right only once this has succeeded.
pub fn read(mut from: impl BufRead, visit: ItemVisitor<'_>) -> Result<()> {
    let (mut key, mut value, mut digest) = (Vec::new(), Vec::new(), Digest::default());
    from.by_ref().take(64).read_until(b'\n', &mut key).map_err(unreadable)?;
    match str::from_utf8(&key).ok().and_then(|line| line.strip_prefix(MAGIC)?.strip_suffix('\n')?.parse::<u32>().ok()) {
        Some(1..=VERSION) => {}
        Some(newer) if newer > VERSION => {
            return Err(Error::conflict(format!(
                "it has format {newer}, newer than this Flowstead's format {VERSION}; upgrade Flowstead"
            )));
        }
        _ => return Err(Error::invalid("it is not a backup of Flowstead")),
    }
    let mut last_keys = HashMap::<u8, Vec<u8>>::new();
    loop {
        let mut head = [0; 9];
        from.read_exact(&mut head).map_err(unreadable)?;
        fill(&mut from, (&head[1..]).get_u32(), &mut key)?;
        fill(&mut from, (&head[5..]).get_u32(), &mut value)?;
        let item = match (head[0], key.len()) {
            (b'v', 1..=0xffff) => Ok(DumpItem::Value(&key, &value)),
            (b'l', 8) => StoredLog::decode(&value).and_then(|stored| {
                let (is_sound, [log]) = (!stored.dropped && stored.state.start <= stored.state.end, words(&key)?);
                (is_sound && stored.encode() == value).then_some(DumpItem::Log(LogId(log), stored)).ok_or_else(damaged)
            }),
            (kind @ (b'c' | b's'), 16) => words(&key).and_then(|[log, first]| {
                let value = std::mem::take(&mut value).into();
                let chunk = if kind == b'c' { Chunk::decode(first, value)? } else { split_chunk(first, value)? };
                (chunk.is_split() == (kind == b's')).then_some(DumpItem::Chunk(LogId(log), chunk)).ok_or_else(damaged)
            }),
            (END, 0) if value == digest.checksum().to_be_bytes() && from.fill_buf().map_err(unreadable)?.is_empty() => {
                return Ok(());
            }
            _ => Err(damaged()),
        };
        let item = item.map_err(|_| damaged())?;
        let last_key = last_keys.entry(if head[0] == b's' { b'c' } else { head[0] }).or_default();
        if key <= *last_key {
            return Err(damaged());
        }
        last_key.clone_from(&key);
        digest.add(&item);
        visit(&item)?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::engine::chunk::{self, Block, ChunkHeader, StoredChunk};
    use crate::storage::engine::splitter::Splitter;
    use crate::storage::engine::store::{LogState, Partitions};

    fn written(items: &[DumpItem<'_>]) -> Vec<u8> {
        let mut bytes = Vec::new();
        write(&|visit| items.iter().try_for_each(visit), |piece| {
            bytes.extend_from_slice(piece);
            Ok(())
        })
        .unwrap();
        bytes
    }

    #[test]
    fn keys_that_do_not_ascend_are_damage() {
        for (second, is_whole) in [(b"a", false), (b"b", false), (b"c", true)] {
            let bytes = written(&[DumpItem::Value(b"b", b""), DumpItem::Value(second, b"")]);
            assert_eq!(read(&*bytes, &mut |_| Ok(())).is_ok(), is_whole);
        }
    }

    #[test]
    fn any_damage_is_noticed() {
        let header = ChunkHeader { first: 4, time_ms: 1, origin_ms: 1, bytes_before: 2, producer: 0 };
        let block = Block { count: 2, bytes: b"\0\x01x\0\x01y".to_vec(), partition: None };
        let chunk = Chunk::decode(4, chunk::encode(header, &block).into()).unwrap();
        let mut partitions = Partitions { since: 6, ends: vec![6, 0, 0] };
        let mut splitter = Splitter::new(6, &partitions.ends);
        splitter.push(&block, &mut partitions.ends);
        let StoredChunk { head, pieces, .. } = StoredChunk::split(ChunkHeader { first: 6, ..header }, &splitter);
        let mut split = Chunk::decode(6, head.into()).unwrap();
        split.load(Selection::All, pieces.into_iter().map(|(_, piece)| piece.into()).collect()).unwrap();
        let state = LogState { start: 4, end: 8, ..LogState::default() };
        let items = [
            DumpItem::Value(b"key", b"value"),
            DumpItem::Log(LogId(1), StoredLog { state, dropped: false, partitions }),
            DumpItem::Chunk(LogId(1), chunk),
            DumpItem::Chunk(LogId(1), split),
        ];
        let bytes = written(&items);
        let mut rest = items.iter();
        read(&*bytes, &mut |item| {
            assert_eq!(item_parts(item), item_parts(rest.next().unwrap()));
            Ok(())
        })
        .unwrap();
        assert!(rest.next().is_none());
        let fails = |bytes: &[u8]| read(bytes, &mut |_| Ok(())).is_err();
        assert!(fails(&[&bytes[..], b"x"].concat()));
        for index in 0..bytes.len() {
            assert!(fails(&bytes[..index]), "cut at {index}");
            for bit in 0..8 {
                let mut flipped = bytes.clone();
                flipped[index] ^= 1 << bit;
                assert!(fails(&flipped), "bit {bit} of byte {index}");
            }
        }
    }
}
