//! The bytes of a log. A chunk is many consecutive [records](super::block), and its **head** is stored under one key:
//!
//! ```text
//! head = checksum:u64 count:u64 time_ms:u64 origin_ms:u64 bytes_before:u64 producer:u64 (record* | directory)
//! ```
//!
//! Integers are big-endian. The checksum is XXH3-64 of all that follows it, seeded with the first offset.
//!
//! In a log with one partition the head has the records. In a log with more, the chunk is **split**, and the top bit of
//! `count` is set. The head then has a [`directory`], and each partition's records are a [piece](super::pieces) under a
//! key of its own, so that a reader loads only the pieces that it needs. A head and its pieces are written together.
//!
//! The records of a chunk that is not split belong to partition 0, where their offsets are those of the log. That is
//! consistent because a stream's partitions only grow, so such chunks come before all split ones.

use std::ops::Range;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::block::Cursor;
pub use super::block::{Block, BlockWriter, CHUNK_BYTES};
pub use super::directory::Selection;
use super::directory::{self, PieceInfo};
use super::pieces::Pieces;
use super::splitter::Splitter;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::{Entry, Offset, PartitionOffset};
use crate::model::key_groups::key_group_of;

const HEADER_BYTES: usize = 48;
/// The size of the smallest record: its flags, and the length of an empty body.
const RECORD_BYTES_MIN: usize = 2;
/// The bit of a chunk's `count` that marks it as split.
const SPLIT: u64 = 1 << 63;

/// What a block is given at commit, when it becomes a chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ChunkHeader {
    pub first: Offset,
    pub time_ms: TimeMs,
    /// When the oldest event that led to this chunk was taken in.
    pub origin_ms: TimeMs,
    /// Bytes ever appended to the log before this chunk.
    pub bytes_before: u64,
    /// The flowlet instance that wrote the chunk, or 0 for any other writer. In a changelog, the commit's number.
    pub producer: u64,
}

/// A chunk as a back end stores it.
pub struct StoredChunk {
    pub offsets: Range<Offset>,
    pub head: Vec<u8>,
    /// The piece of each partition that has records, if the chunk is split.
    pub pieces: Vec<(u8, Vec<u8>)>,
}

impl StoredChunk {
    pub fn whole(header: ChunkHeader, block: &Block) -> Self {
        Self { offsets: header.first..header.first + block.count, head: encode(header, block), pieces: Vec::new() }
    }

    pub fn split(header: ChunkHeader, splitter: &Splitter) -> Self {
        let (directory, pieces) = splitter.finish();
        let count: u64 = directory.iter().map(PieceInfo::count).sum();
        let head = encode_head(header, count | SPLIT, &directory::encode(&directory));
        Self { offsets: header.first..header.first + count, head, pieces }
    }
}

/// The head of a chunk that is not split.
pub fn encode(header: ChunkHeader, block: &Block) -> Vec<u8> {
    encode_head(header, block.count, &block.bytes)
}

fn encode_head(header: ChunkHeader, count: u64, contents: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(HEADER_BYTES + contents.len());
    for word in [0, count, header.time_ms, header.origin_ms, header.bytes_before, header.producer] {
        bytes.extend_from_slice(&word.to_be_bytes());
    }
    bytes.extend_from_slice(contents);
    let checksum = xxh3_64_with_seed(&bytes[8..], header.first);
    bytes[..8].copy_from_slice(&checksum.to_be_bytes());
    bytes
}

/// A verified chunk, with a read position that makes reading in order cheap. Of a split chunk, only the records of the
/// pieces that have been loaded can be read.
#[derive(Debug, Clone)]
pub struct Chunk {
    pub header: ChunkHeader,
    count: u64,
    /// The records, or the directory if the chunk is split.
    contents: Bytes,
    cursor: Cursor,
    pieces: Option<Box<Pieces>>,
}

fn damaged(first: Offset) -> Error {
    Error::internal(format!("the chunk at offset {first} is damaged; restore the data directory from a copy"))
}

impl Chunk {
    /// Decodes a head.
    pub fn decode(first: Offset, bytes: Bytes) -> Result<Self> {
        let words = bytes.as_chunks::<8>().0.first_chunk::<6>().ok_or_else(|| damaged(first))?;
        let [checksum, count, time_ms, origin_ms, bytes_before, producer] = words.map(u64::from_be_bytes);
        let (is_split, count, contents) = (count & SPLIT != 0, count & !SPLIT, bytes.slice(HEADER_BYTES..));
        let fits = count <= Offset::MAX - first && (is_split || count <= (contents.len() / RECORD_BYTES_MIN) as u64);
        if checksum != xxh3_64_with_seed(&bytes[8..], first) || !fits {
            return Err(damaged(first));
        }
        let directory = is_split.then(|| directory::decode(&contents, count).ok_or_else(|| damaged(first)));
        let pieces = directory.transpose()?.map(|directory| Box::new(Pieces::new(directory)));
        let header = ChunkHeader { first, time_ms, origin_ms, bytes_before, producer };
        Ok(Self { header, count, contents, cursor: Cursor::default(), pieces })
    }

    pub fn is_split(&self) -> bool {
        self.pieces.is_some()
    }

    /// The partition and the size of each piece that a selection needs, in ascending order of the partitions.
    pub fn selected(&self, selection: Selection) -> impl Iterator<Item = (u8, usize)> {
        let selected = self.pieces.iter().flat_map(move |pieces| pieces.selected(selection));
        selected.map(|(partition, piece)| (partition, piece.size_bytes))
    }

    /// Takes the stored bytes of the pieces that [`Self::selected`] lists.
    pub fn load(&mut self, selection: Selection, stored: Vec<Bytes>) -> Result<()> {
        let pieces = self.pieces.as_mut();
        pieces.and_then(|pieces| pieces.load(selection, stored, self.count)).ok_or_else(|| damaged(self.header.first))
    }

    /// The head, and the pieces that have been loaded.
    pub fn to_stored(&self) -> StoredChunk {
        let head = encode_head(self.header, self.count | if self.is_split() { SPLIT } else { 0 }, &self.contents);
        let loaded = self.pieces.iter().flat_map(|pieces| pieces.stored());
        let pieces = loaded.map(|(partition, bytes)| (partition, bytes.to_vec())).collect();
        StoredChunk { offsets: self.offsets(), head, pieces }
    }

    /// The stored size of the head and all pieces.
    pub fn size_bytes(&self) -> usize {
        HEADER_BYTES + self.contents.len() + self.selected(Selection::All).map(|(_, size)| size).sum::<usize>()
    }

    /// The memory that the decoded head takes.
    pub fn head_bytes(&self) -> usize {
        HEADER_BYTES + self.contents.len() + self.pieces.as_ref().map_or(0, |pieces| size_of_val(&*pieces.directory))
    }

    #[inline]
    pub fn offsets(&self) -> Range<Offset> {
        self.header.first..self.header.first + self.count
    }

    /// A partition's own offsets of its records in this chunk. The head alone tells them.
    pub fn partition_offsets(&self, partition: u32) -> Range<Offset> {
        match &self.pieces {
            Some(pieces) => pieces.directory.get(partition as usize).map_or(0..0, |piece| piece.offsets.clone()),
            None if partition == 0 => self.offsets(),
            None => 0..0,
        }
    }

    /// The first offset from `offset` on whose record can be read, or the chunk's end. `offset` must be within
    /// [`Self::offsets`].
    #[inline(always)]
    pub fn next_loaded(&mut self, offset: Offset) -> Offset {
        let Some(pieces) = &mut self.pieces else { return offset };
        self.header.first + pieces.next_loaded(offset - self.header.first).unwrap_or(self.count)
    }

    /// The partition of the record at `offset`, and its offset there. The record must be loaded.
    pub fn partition_offset(&mut self, offset: Offset) -> Result<PartitionOffset> {
        let Some(pieces) = &mut self.pieces else { return Ok(PartitionOffset { partition: 0, offset }) };
        pieces.partition_offset(offset - self.header.first).ok_or_else(|| damaged(self.header.first))
    }

    /// `offset` must be within [`Self::offsets`], and its record must be loaded.
    #[inline(always)]
    pub fn entry(&mut self, offset: Offset) -> Result<Entry<'_>> {
        let ChunkHeader { first, time_ms, .. } = self.header;
        let record = match &mut self.pieces {
            None => self.cursor.seek(&self.contents, offset - first),
            Some(pieces) => pieces.record(offset - first),
        };
        Ok(Entry { offset, time_ms, record: record.ok_or_else(|| damaged(first))? })
    }

    /// Reads every record of a chunk that is loaded whole, and checks that a reader of its key group would get it.
    pub fn verify(&mut self) -> Result<()> {
        let Some(directory) = self.pieces.as_ref().map(|pieces| pieces.directory.clone()) else {
            return self.entry(self.offsets().end.saturating_sub(1).max(self.header.first)).map(drop);
        };
        for offset in self.offsets() {
            let key_group = key_group_of(self.entry(offset)?.record.key);
            if directory[self.partition_offset(offset)?.partition as usize].key_groups >> key_group & 1 == 0 {
                return Err(damaged(self.header.first));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::event::Record;

    const HEADER: ChunkHeader = ChunkHeader { first: 7, time_ms: 1, origin_ms: 1, bytes_before: 2, producer: 3 };

    fn encoded(writer: BlockWriter) -> Vec<u8> {
        encode(HEADER, &writer.into_blocks()[0])
    }

    #[test]
    fn records_read_back_in_any_order() {
        let long = [b'x'; 300];
        let keyed = Record { key: Some(b""), headers: br#"{"a":"b"}"#, body: b"one" };
        let records = [keyed, Record { body: &long, ..keyed }, Record::default()];
        let mut writer = BlockWriter::default();
        writer.push_alike(records[0]);
        writer.push_alike(records[1]);
        writer.set_savepoint();
        writer.push(Record { body: &[0; CHUNK_BYTES], ..keyed });
        writer.push(keyed);
        writer.rollback_to_savepoint();
        writer.push(records[2]);

        let mut chunk = Chunk::decode(7, encoded(writer).into()).unwrap();
        assert_eq!((chunk.header, chunk.offsets()), (HEADER, 7..10));
        for index in [1, 1, 2, 0] {
            assert_eq!(chunk.entry(7 + index as u64).unwrap().record, records[index]);
        }
    }

    #[test]
    fn a_count_that_the_chunk_is_too_short_for_is_damage() {
        let offsets = |first, count| {
            let bytes = encode(ChunkHeader { first, ..HEADER }, &Block { count, bytes: vec![0; 4], partition: None });
            Chunk::decode(first, bytes.into()).ok().map(|chunk| chunk.offsets())
        };
        assert_eq!(offsets(7, 2), Some(7..9));
        assert_eq!([offsets(7, 3), offsets(7, u64::MAX), offsets(u64::MAX - 1, 2)], [None, None, None]);
    }

    #[test]
    fn a_record_that_is_cut_short_leaves_the_one_before_as_it_was() {
        let block = Block { count: 2, bytes: b"\x01\x01k\x01a\x01\x01x\x09".to_vec(), partition: None };
        let mut chunk = Chunk::decode(7, encode(HEADER, &block).into()).unwrap();
        assert!(chunk.entry(8).is_err());
        assert_eq!(chunk.entry(7).unwrap().record, Record { key: Some(b"k"), headers: b"", body: b"a" });
    }

    fn split(block: &Block, partitions: usize) -> StoredChunk {
        let mut ends = vec![0; partitions];
        let mut splitter = Splitter::new(HEADER.first, &ends);
        splitter.push(block, &mut ends);
        StoredChunk::split(HEADER, &splitter)
    }

    fn load(head: &[u8], pieces: &[Vec<u8>]) -> Result<Chunk> {
        let mut chunk = Chunk::decode(HEADER.first, head.to_vec().into())?;
        chunk.load(Selection::All, pieces.iter().cloned().map(Bytes::from).collect()).map(|()| chunk)
    }

    #[test]
    fn shared_headers_are_stored_once_in_each_piece() {
        let (headers, mut writer) = ([b'h'; 1000], BlockWriter::default());
        (0..400).for_each(|_| writer.push_alike(Record { key: None, headers: &headers, body: b"x" }));
        let block = &writer.into_blocks()[0];
        let StoredChunk { head, pieces, .. } = split(block, 4);
        let pieces: Vec<_> = pieces.into_iter().map(|(_, bytes)| bytes).collect();
        assert_eq!(pieces.iter().map(Vec::len).collect::<Vec<_>>(), [1402; 4]);
        assert!(4 * 1402 <= block.split_bytes_max());
        assert_eq!(load(&head, &pieces).unwrap().entry(406).unwrap().record.headers, headers);
    }

    #[test]
    fn any_damage_to_a_split_chunk_is_noticed() {
        let mut writer = BlockWriter::default();
        [b"a", b"b", b"c", b"d"].iter().for_each(|body| writer.push(Record { body: *body, ..Record::default() }));
        let StoredChunk { head, pieces, .. } = split(&writer.into_blocks()[0], 2);
        let parts = [head, pieces[0].1.clone(), pieces[1].1.clone()];
        load(&parts[0], &parts[1..]).unwrap().verify().unwrap();
        assert!(load(&parts[0], &parts[1..2]).is_err(), "a missing piece");
        assert!(load(&parts[0], &[parts[2].clone(), parts[1].clone()]).is_err(), "pieces under each other's keys");
        for (part, index) in (0..3).flat_map(|part| (0..parts[part].len()).map(move |index| (part, index))) {
            let (mut flipped, mut cut) = (parts.clone(), parts.clone());
            flipped[part][index] ^= 1;
            cut[part].truncate(index);
            assert!([flipped, cut].iter().all(|parts| load(&parts[0], &parts[1..]).is_err()), "{index} of {part}");
        }
    }

    #[test]
    fn any_damage_is_noticed() {
        let mut writer = BlockWriter::default();
        writer.push(Record { body: b"payload", ..Record::default() });
        let bytes = encoded(writer);
        assert!(Chunk::decode(8, bytes.clone().into()).is_err(), "a chunk under another key");
        for index in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[index] ^= 1;
            assert!(Chunk::decode(7, flipped.into()).is_err(), "byte {index} flipped");
            assert!(Chunk::decode(7, bytes[..index].to_vec().into()).is_err(), "cut at {index}");
        }
    }
}
