//! Applies the log operations of a commit group in memory, for both back ends. This is where appended records get their
//! offsets, their time and their partitions.

use std::collections::BTreeMap;

use super::chunk::{Block, CHUNK_BYTES, ChunkHeader, StoredChunk};
use super::splitter::Splitter;
use super::store::{AssignedOffsets, LogId, LogOp, LogState, Partitions, Producer};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::{Offset, PARTITIONS_MAX};

/// A log's state as stored, in 64-bit words: the five of its [`LogState`], and a sixth that is 1 once the log is
/// dropped. If it has several partitions, the offset since which it has them follows, and then the end of each.
#[derive(Debug, Clone, Default)]
pub struct StoredLog {
    pub state: LogState,
    pub dropped: bool,
    pub partitions: Partitions,
}

impl StoredLog {
    pub fn encode(&self) -> Vec<u8> {
        let (LogState { start, end, start_bytes, end_bytes, time_ms }, Partitions { since, ends }) =
            (self.state, &self.partitions);
        let mut bytes =
            [start, end, start_bytes, end_bytes, time_ms, self.dropped.into()].map(u64::to_be_bytes).concat();
        if !ends.is_empty() {
            bytes.extend([since].into_iter().chain(ends).flat_map(|word| word.to_be_bytes()));
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let fixed @ [start, end, start_bytes, end_bytes, time_ms, dropped] = words(bytes)?;
        let partitions = match bytes[size_of_val(&fixed)..].as_chunks::<8>() {
            ([], []) => Partitions::default(),
            ([since, ends @ ..], []) if (2..=PARTITIONS_MAX as usize).contains(&ends.len()) => Partitions {
                since: u64::from_be_bytes(*since),
                ends: ends.iter().copied().map(u64::from_be_bytes).collect(),
            },
            _ => return Err(damaged()),
        };
        Ok(Self { state: LogState { start, end, start_bytes, end_bytes, time_ms }, dropped: dropped == 1, partitions })
    }
}

fn damaged() -> Error {
    Error::internal("the record of a log is damaged")
}

/// Reads the first `N` big-endian 64-bit words of a stored key or value.
pub fn words<const N: usize>(bytes: &[u8]) -> Result<[u64; N]> {
    let words = bytes.as_chunks::<8>().0.first_chunk::<N>();
    words.map(|words| words.map(u64::from_be_bytes)).ok_or_else(damaged)
}

/// The time of all of a commit's appends. Times never decrease along a log, even if a clock does. Views rely on the
/// appends having one time: they cut several logs at a time, and must not cut through a commit.
pub fn commit_time(logs: &BTreeMap<LogId, StagedLog>, ops: &[(LogId, LogOp)], now_ms: TimeMs) -> TimeMs {
    let appended = ops.iter().filter(|(_, op)| matches!(op, LogOp::Append { .. })).filter_map(|(log, _)| logs.get(log));
    appended.fold(now_ms, |time_ms, log| time_ms.max(log.stored.state.time_ms))
}

enum OpenChunk {
    Whole(Block),
    Split(Splitter),
}

/// A log as the commits staged so far leave it, with the chunks that are still to be written.
#[derive(Default)]
pub struct StagedLog {
    pub stored: StoredLog,
    chunks: Vec<(ChunkHeader, OpenChunk)>,
    pub trimmed: bool,
}

impl StagedLog {
    pub fn new(stored: StoredLog) -> Self {
        Self { stored, ..Self::default() }
    }

    /// For a trim, `trim_bytes` is the number of bytes ever appended before the log's new start. For an append, this
    /// returns the offsets that it is given.
    pub fn apply(&mut self, log: LogId, op: LogOp, trim_bytes: u64, now_ms: TimeMs) -> Option<AssignedOffsets> {
        match op {
            LogOp::Create => {}
            LogOp::Append { producer, blocks } => {
                let (first, ends_before) = (self.stored.state.end, self.stored.partitions.ends.clone());
                blocks
                    .into_iter()
                    .filter(|block| block.count > 0)
                    .for_each(|block| self.append(block, producer, now_ms));
                let ranges = ends_before.into_iter().zip(&self.stored.partitions.ends).map(|(from, to)| from..*to);
                let by_partition = (0..).zip(ranges).filter(|(_, offsets)| !offsets.is_empty()).collect();
                return Some(AssignedOffsets { log, offsets: first..self.stored.state.end, by_partition });
            }
            LogOp::Partition { count } => self.partition(count),
            LogOp::Trim { before } => self.trim(before, trim_bytes),
            LogOp::Drop => {
                self.trim(Offset::MAX, 0);
                self.stored.dropped = true;
            }
        }
        None
    }

    pub fn appended_bytes(&self) -> u64 {
        self.chunks.first().map_or(0, |(first, _)| self.stored.state.end_bytes - first.bytes_before)
    }

    pub fn stored_chunks(&self) -> impl Iterator<Item = StoredChunk> {
        self.chunks.iter().map(|(header, open)| match open {
            OpenChunk::Whole(block) => StoredChunk::whole(*header, block),
            OpenChunk::Split(splitter) => StoredChunk::split(*header, splitter),
        })
    }

    fn append(&mut self, block: Block, producer: Producer, now_ms: TimeMs) {
        let StoredLog { state, partitions: Partitions { since, ends }, .. } = &mut self.stored;
        state.time_ms = state.time_ms.max(now_ms);
        let (time_ms, origin_ms) = (state.time_ms, producer.origin_ms.unwrap_or(state.time_ms));
        let header =
            ChunkHeader { first: state.end, time_ms, origin_ms, bytes_before: state.end_bytes, producer: producer.id };
        state.end += block.count;
        // Single events from many connections share a chunk, unless the number of partitions changes between them.
        let is_alike = |last: &ChunkHeader| (last.producer, last.time_ms) == (producer.id, time_ms);
        let shared = self.chunks.last_mut().filter(|(last, _)| is_alike(last) && last.first >= *since);
        let mut added_bytes = block.bytes.len();
        match shared {
            Some((last, OpenChunk::Whole(open)))
                if ends.is_empty() && open.bytes.len() + added_bytes <= CHUNK_BYTES =>
            {
                last.origin_ms = last.origin_ms.min(origin_ms);
                open.count += block.count;
                open.bytes.extend_from_slice(&block.bytes);
            }
            _ if ends.is_empty() => self.chunks.push((header, OpenChunk::Whole(block))),
            Some((last, OpenChunk::Split(open))) if open.has_room_for(&block) => {
                last.origin_ms = last.origin_ms.min(origin_ms);
                added_bytes = open.push(&block, ends);
            }
            _ => {
                let mut splitter = Splitter::new(header.first, ends);
                added_bytes = splitter.push(&block, ends);
                self.chunks.push((header, OpenChunk::Split(splitter)));
            }
        }
        state.end_bytes += added_bytes as u64;
    }

    fn partition(&mut self, count: u32) {
        debug_assert!((1..=PARTITIONS_MAX).contains(&count), "a log can't have {count} partitions");
        let (partitions, end) = (&mut self.stored.partitions, self.stored.state.end);
        if count == 1 {
            *partitions = Partitions::default();
        } else if count != partitions.count() {
            // All that a log has got while it had a single partition lies in partition 0.
            partitions.ends.extend(partitions.ends.is_empty().then_some(end));
            partitions.ends.resize(count as usize, 0);
            partitions.since = end;
        }
    }

    fn trim(&mut self, before: Offset, bytes_before: u64) {
        let state = &mut self.stored.state;
        state.start = before.clamp(state.start, state.end);
        state.start_bytes =
            if state.start == state.end { state.end_bytes } else { state.start_bytes.max(bytes_before) };
        self.trimmed = true;
    }
}
