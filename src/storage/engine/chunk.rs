//! The bytes of a log. A chunk is many records under one key and one checksum:
//!
//! ```text
//! chunk  = checksum:u64 count:u64 time_ms:u64 origin_ms:u64 bytes_before:u64 producer:u64 record*
//! record = flags:u8 [key] [headers] body        each field a LEB128 length and its bytes
//! ```
//!
//! Integers are big-endian. The checksum is XXH3-64 of all that follows it, seeded with the first offset.

use std::ops::Range;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::{Entry, Offset, Record};

const HEADER_BYTES: usize = 48;
/// The size of the smallest record: its flags, and the length of an empty body.
const RECORD_BYTES_MIN: usize = 2;
/// A chunk is closed once it is this large; one record can make it larger.
pub const CHUNK_BYTES: usize = 64 << 10;

const HAS_KEY: u8 = 1;
const HAS_HEADERS: u8 = 2;
/// The flag of a record whose key and headers are those of the record before it.
const REPEATS: u8 = 4;

/// Encoded records that have no offsets yet. Blocks can be concatenated.
#[derive(Debug, Clone, Default)]
pub struct Block {
    pub count: u64,
    pub bytes: Vec<u8>,
}

impl Block {
    pub fn for_each(&self, mut visit: impl FnMut(Record<'_>)) {
        let mut cursor = Cursor::default();
        while cursor.advance(&self.bytes).is_some() {
            visit(cursor.record(&self.bytes));
        }
    }

    #[inline]
    fn push_field(&mut self, field: &[u8]) {
        let mut length = field.len();
        while length >= 0x80 {
            self.bytes.push(length as u8 | 0x80);
            length >>= 7;
        }
        self.bytes.push(length as u8);
        self.bytes.extend_from_slice(field);
    }
}

/// Packs records into blocks.
#[derive(Debug, Clone, Default)]
pub struct BlockWriter {
    blocks: Vec<Block>,
    /// The number of blocks, and the last block's count and length, at the last [`Self::set_savepoint`].
    savepoint: (usize, u64, usize),
}

impl BlockWriter {
    #[inline]
    fn open_block(&mut self) -> &mut Block {
        if self.blocks.last().is_none_or(|block| block.bytes.len() >= CHUNK_BYTES) {
            self.blocks.push(Block::default());
        }
        let last = self.blocks.len() - 1;
        &mut self.blocks[last]
    }

    pub fn push(&mut self, record: Record<'_>) {
        let block = self.open_block();
        // A record's flags and three lengths take at most 16 bytes.
        block.bytes.reserve(record.size_bytes() + 16);
        let headers = Some(record.headers).filter(|headers| !headers.is_empty());
        block.bytes.push(record.key.map_or(0, |_| HAS_KEY) | headers.map_or(0, |_| HAS_HEADERS));
        record.key.inspect(|key| block.push_field(key));
        headers.inspect(|headers| block.push_field(headers));
        block.push_field(record.body);
        block.count += 1;
    }

    /// Pushes a record whose key and headers are those of the previous record. They are stored only once in each block.
    pub fn push_alike(&mut self, record: Record<'_>) {
        let block = self.open_block();
        if block.count == 0 {
            return self.push(record);
        }
        block.bytes.push(REPEATS);
        block.push_field(record.body);
        block.count += 1;
    }

    #[inline]
    pub fn set_savepoint(&mut self) {
        self.savepoint = self.blocks.last().map_or((0, 0, 0), |last| (self.blocks.len(), last.count, last.bytes.len()));
    }

    /// Takes back what was pushed since the last [`Self::set_savepoint`].
    pub fn rollback_to_savepoint(&mut self) {
        let (blocks, count, length) = self.savepoint;
        self.blocks.truncate(blocks);
        if let Some(last) = self.blocks.last_mut() {
            last.count = count;
            last.bytes.truncate(length);
        }
    }

    pub fn count(&self) -> u64 {
        self.blocks.iter().map(|block| block.count).sum()
    }

    pub fn into_blocks(self) -> Vec<Block> {
        self.blocks
    }
}

/// What a block is given at commit, when it becomes a chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ChunkHeader {
    pub first: Offset,
    pub time_ms: TimeMs,
    /// When the oldest event that led to this chunk was taken in.
    pub origin_ms: TimeMs,
    /// Bytes ever appended to the log before this chunk.
    pub bytes_before: u64,
    /// The flowlet instance that wrote the chunk, or 0 for any other writer.
    pub producer: u64,
}

pub fn encode(header: ChunkHeader, block: &Block) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(HEADER_BYTES + block.bytes.len());
    for word in [0, block.count, header.time_ms, header.origin_ms, header.bytes_before, header.producer] {
        bytes.extend_from_slice(&word.to_be_bytes());
    }
    bytes.extend_from_slice(&block.bytes);
    let checksum = xxh3_64_with_seed(&bytes[8..], header.first);
    bytes[..8].copy_from_slice(&checksum.to_be_bytes());
    bytes
}

/// A verified chunk, with a read position that makes reading in order cheap.
#[derive(Debug, Clone)]
pub struct Chunk {
    pub header: ChunkHeader,
    count: u64,
    records: Bytes,
    cursor: Cursor,
}

/// The last record parsed, as ranges of the chunk's bytes.
#[derive(Debug, Clone, Default)]
struct Cursor {
    parsed: u64,
    key: Option<Range<usize>>,
    headers: Range<usize>,
    body: Range<usize>,
}

impl Cursor {
    #[inline]
    fn record<'a>(&self, records: &'a [u8]) -> Record<'a> {
        let Self { key, headers, body, .. } = self.clone();
        Record { key: key.map(|key| &records[key]), headers: &records[headers], body: &records[body] }
    }

    #[inline(always)]
    fn advance(&mut self, records: &[u8]) -> Option<()> {
        let mut at = self.body.end;
        let flags = *records.get(at)?;
        at += 1;
        if flags & REPEATS == 0 {
            self.key = if flags & HAS_KEY == 0 { None } else { Some(field(records, &mut at)?) };
            self.headers = if flags & HAS_HEADERS == 0 { 0..0 } else { field(records, &mut at)? };
        }
        self.body = field(records, &mut at)?;
        self.parsed += 1;
        Some(())
    }
}

#[inline]
fn field(records: &[u8], at: &mut usize) -> Option<Range<usize>> {
    let mut length = 0usize;
    for shift in (0..35).step_by(7) {
        let byte = *records.get(*at)?;
        *at += 1;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            let start = *at;
            *at = start.checked_add(length).filter(|end| *end <= records.len())?;
            return Some(start..*at);
        }
    }
    None
}

fn damaged(first: Offset) -> Error {
    Error::internal(format!("the chunk at offset {first} is damaged; restore the data directory from a copy"))
}

impl Chunk {
    pub fn decode(first: Offset, bytes: Bytes) -> Result<Self> {
        let words = bytes.as_chunks::<8>().0.first_chunk::<6>().ok_or_else(|| damaged(first))?;
        let [checksum, count, time_ms, origin_ms, bytes_before, producer] = words.map(u64::from_be_bytes);
        let count_max = (((bytes.len() - HEADER_BYTES) / RECORD_BYTES_MIN) as u64).min(Offset::MAX - first);
        if checksum != xxh3_64_with_seed(&bytes[8..], first) || count > count_max {
            return Err(damaged(first));
        }
        let header = ChunkHeader { first, time_ms, origin_ms, bytes_before, producer };
        Ok(Self { header, count, records: bytes.slice(HEADER_BYTES..), cursor: Cursor::default() })
    }

    /// The chunk's bytes as they are stored.
    pub fn encode(&self) -> Vec<u8> {
        encode(self.header, &Block { count: self.count, bytes: self.records.to_vec() })
    }

    pub fn size_bytes(&self) -> usize {
        HEADER_BYTES + self.records.len()
    }

    #[inline]
    pub fn offsets(&self) -> Range<Offset> {
        self.header.first..self.header.first + self.count
    }

    /// `offset` must be within [`Self::offsets`].
    #[inline(always)]
    pub fn entry(&mut self, offset: Offset) -> Result<Entry<'_>> {
        let wanted = offset - self.header.first + 1;
        if self.cursor.parsed > wanted {
            self.cursor = Cursor::default();
        }
        while self.cursor.parsed < wanted {
            if self.cursor.advance(&self.records).is_none() {
                // The cursor may hold the key and headers of the record that it could not finish.
                self.cursor = Cursor::default();
                return Err(damaged(self.header.first));
            }
        }
        Ok(Entry { offset, time_ms: self.header.time_ms, record: self.cursor.record(&self.records) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
            let bytes = encode(ChunkHeader { first, ..HEADER }, &Block { count, bytes: vec![0; 4] });
            Chunk::decode(first, bytes.into()).ok().map(|chunk| chunk.offsets())
        };
        assert_eq!(offsets(7, 2), Some(7..9));
        assert_eq!([offsets(7, 3), offsets(7, u64::MAX), offsets(u64::MAX - 1, 2)], [None, None, None]);
    }

    #[test]
    fn a_record_that_is_cut_short_leaves_the_one_before_as_it_was() {
        let block = Block { count: 2, bytes: b"\x01\x01k\x01a\x01\x01x\x09".to_vec() };
        let mut chunk = Chunk::decode(7, encode(HEADER, &block).into()).unwrap();
        assert!(chunk.entry(8).is_err());
        assert_eq!(chunk.entry(7).unwrap().record, Record { key: Some(b"k"), headers: b"", body: b"a" });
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
