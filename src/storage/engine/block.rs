//! Encoded records, as writers pack them and as [chunks](super::chunk) hold them. This file is part of the storage
//! format.
//!
//! ```text
//! record = flags:u8 [key] [headers] body        each field a LEB128 length and its bytes
//! ```

use std::ops::Range;

use crate::model::event::{PARTITIONS_MAX, Record};
use crate::model::varint::push_number;

/// A chunk is closed once it is this large; one record can make it larger.
pub const CHUNK_BYTES: usize = 64 << 10;

const HAS_KEY: u8 = 1;
const HAS_HEADERS: u8 = 2;
/// The flag of a record whose key and headers are those of the record before it.
pub const REPEATS: u8 = 4;

/// Encoded records that have no offsets yet. Blocks can be concatenated.
#[derive(Debug, Clone, Default)]
pub struct Block {
    pub count: u64,
    pub bytes: Vec<u8>,
    /// The partition that the writer has chosen for these records, which the log must have.
    pub partition: Option<u32>,
}

impl Block {
    pub fn for_each(&self, mut visit: impl FnMut(Record<'_>)) {
        let mut cursor = Cursor::default();
        while cursor.advance(&self.bytes).is_some() {
            visit(cursor.record(&self.bytes));
        }
    }

    /// About the most bytes that the block takes in any log. Records without a key may share their headers here, and
    /// then each partition that they go to needs a copy.
    pub fn split_bytes_max(&self) -> usize {
        let first = Cursor::default().seek(&self.bytes, 0).filter(|record| record.key.is_none());
        let copies = self.count.min(PARTITIONS_MAX.into()).saturating_sub(1) as usize;
        self.bytes.len() + first.map_or(0, |record| copies * record.headers.len())
    }

    #[inline]
    fn push_field(&mut self, field: &[u8]) {
        push_number(&mut self.bytes, field.len() as u64);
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

    /// Sends the records that have been pushed so far to one partition of their log.
    pub fn choose_partition(&mut self, partition: u32) {
        self.blocks.iter_mut().for_each(|block| block.partition = Some(partition));
    }

    pub fn count(&self) -> u64 {
        self.blocks.iter().map(|block| block.count).sum()
    }

    pub fn into_blocks(self) -> Vec<Block> {
        self.blocks
    }
}

/// The last record parsed, as ranges of the chunk's bytes.
#[derive(Debug, Clone, Default)]
pub struct Cursor {
    parsed: u64,
    key: Option<Range<usize>>,
    headers: Range<usize>,
    body: Range<usize>,
}

impl Cursor {
    pub fn parsed(&self) -> u64 {
        self.parsed
    }

    /// The record at an index, or `None` if the bytes are damaged.
    #[inline(always)]
    pub fn seek<'a>(&mut self, records: &'a [u8], index: u64) -> Option<Record<'a>> {
        if self.parsed > index + 1 {
            *self = Self::default();
        }
        while self.parsed <= index {
            if self.advance(records).is_none() {
                // The cursor may hold the key and headers of the record that it could not finish.
                *self = Self::default();
                return None;
            }
        }
        Some(self.record(records))
    }

    /// The next record as it is encoded, in two parts: its flags, key and headers, unless it repeats those of the
    /// record before, and its body.
    #[inline]
    pub fn advance_raw<'a>(&mut self, records: &'a [u8]) -> Option<(Option<&'a [u8]>, &'a [u8])> {
        let start = self.body.end;
        self.advance(records)?;
        let body_at = (start + 1).max(self.key.as_ref().map_or(0, |key| key.end)).max(self.headers.end);
        Some(((records[start] & REPEATS == 0).then(|| &records[start..body_at]), &records[body_at..self.body.end]))
    }

    #[inline]
    pub fn record<'a>(&self, records: &'a [u8]) -> Record<'a> {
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
