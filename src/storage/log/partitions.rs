//! Reads one partition of a log by the partition's own offsets, at a cost that follows that partition's records.
//!
//! The head of each chunk tells every partition's offsets in that chunk, and they never decrease along the log. So a
//! search over heads finds an offset, and passes the chunks in which the partition has nothing.

use std::ops::Range;

use super::{LogReader, state};
use crate::model::error::Result;
use crate::model::event::{Offset, PartitionOffset};
use crate::storage::engine::chunk::Selection;
use crate::storage::engine::store::{LogId, Snapshot};

/// Each partition's own offset of its first record at or after an offset of the log, or else its end. The offset must
/// be within the log, or be its end.
pub fn offsets_at(snapshot: &dyn Snapshot, log: LogId, offset: Offset) -> Result<Vec<Offset>> {
    let ends = snapshot.partitions(log)?.ends;
    if ends.is_empty() {
        return Ok(vec![offset]);
    } else if offset == state(snapshot, log)?.end {
        return Ok(ends);
    }
    let head = snapshot.head(log, offset)?;
    let mut offsets: Vec<_> = (0..ends.len() as u32).map(|partition| head.partition_offsets(partition).start).collect();
    if offset > head.header.first {
        let mut chunk = snapshot.chunk(log, offset)?;
        for before in head.header.first..offset {
            offsets[chunk.partition_offset(before)?.partition as usize] += 1;
        }
    }
    Ok(offsets)
}

/// A reader of one partition. It takes and returns offsets of the log, which also order the partition's records.
pub struct PartitionReader {
    pub reader: LogReader,
    partition: u32,
}

impl PartitionReader {
    pub fn new(log: LogId, partition: u32) -> Self {
        let mut reader = LogReader::new(log);
        reader.select(Selection::Partition(partition));
        Self { reader, partition }
    }

    /// The partition's first record `within` these offsets of the log whose own offset is at least `own_offset`, or
    /// else the end of `within`.
    pub fn seek(&mut self, snapshot: &dyn Snapshot, within: Range<Offset>, own_offset: Offset) -> Result<Offset> {
        let mut offset = self.first_chunk_with(snapshot, within.clone(), own_offset)?;
        loop {
            offset = self.next(snapshot, offset..within.end)?;
            if offset == within.end || self.position(snapshot, offset)?.offset >= own_offset {
                return Ok(offset);
            }
            offset += 1;
        }
    }

    /// The partition's first record `within` these offsets of the log, or else the end of `within`.
    pub fn next(&mut self, snapshot: &dyn Snapshot, mut within: Range<Offset>) -> Result<Offset> {
        while !within.is_empty() {
            let chunk = self.reader.chunk(snapshot, within.start)?;
            let (own, chunk_end) = (chunk.partition_offsets(self.partition), chunk.offsets().end);
            let next = if own.is_empty() { chunk_end } else { chunk.next_loaded(within.start) };
            if next < chunk_end {
                return Ok(next.min(within.end));
            }
            within.start = self.first_chunk_with(snapshot, chunk_end..within.end, own.end)?;
        }
        Ok(within.end)
    }

    /// The own offset of a record that [`Self::next`] or [`Self::seek`] has found.
    pub fn position(&mut self, snapshot: &dyn Snapshot, offset: Offset) -> Result<PartitionOffset> {
        self.reader.chunk(snapshot, offset)?.partition_offset(offset)
    }

    /// The first offset of `within` whose chunk leaves the partition beyond `own_offset`, or else its end. The steps
    /// double before they halve, so the cost grows with the logarithm of the distance, and not of the log's length.
    fn first_chunk_with(&self, snapshot: &dyn Snapshot, within: Range<Offset>, own_offset: Offset) -> Result<Offset> {
        let (Range { start: mut low, end: mut high }, mut step) = (within.clone(), 0);
        while low < high {
            let head = snapshot.head(self.reader.log, low + step.min((high - low) / 2))?;
            if head.partition_offsets(self.partition).end > own_offset {
                high = head.header.first.max(low);
            } else {
                low = head.offsets().end;
                step = low - within.start;
            }
        }
        Ok(high)
    }
}
