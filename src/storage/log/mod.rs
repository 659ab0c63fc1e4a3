//! Reads a log by offset or by time. The sub-modules read a log in pages or by partition, and keep the audit log,
//! flowlets' dead letters and the idempotency records of appends.

pub mod audit;
pub mod dead_letters;
pub mod idempotency;
pub mod pages;
pub mod partitions;

use super::engine::chunk::{Chunk, ChunkHeader, Selection};
use super::engine::store::{LogId, LogState, Snapshot};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::{Entry, Offset};

/// A reader that keeps the last chunk it read, so reading in order touches the store once for each chunk.
pub struct LogReader {
    log: LogId,
    selection: Selection,
    chunk: Option<Chunk>,
}

impl LogReader {
    pub fn new(log: LogId) -> Self {
        Self { log, selection: Selection::All, chunk: None }
    }

    /// From now on, only these pieces of a split chunk are loaded. [`Chunk::next_loaded`] leads to their records.
    pub fn select(&mut self, selection: Selection) {
        if std::mem::replace(&mut self.selection, selection) != selection {
            self.chunk.take_if(|chunk| chunk.is_split());
        }
    }

    /// `offset` must be within the log as `snapshot` shows it.
    pub fn chunk(&mut self, snapshot: &dyn Snapshot, offset: Offset) -> Result<&mut Chunk> {
        self.chunk.take_if(|chunk| !chunk.offsets().contains(&offset));
        match &mut self.chunk {
            Some(chunk) => Ok(chunk),
            empty => Ok(empty.insert(snapshot.chunk_with(self.log, offset, self.selection)?)),
        }
    }

    pub fn entry(&mut self, snapshot: &dyn Snapshot, offset: Offset) -> Result<Entry<'_>> {
        self.chunk(snapshot, offset)?.entry(offset)
    }
}

/// The state of a log that the catalog in the same snapshot, or a running program, refers to.
pub fn state(snapshot: &dyn Snapshot, log: LogId) -> Result<LogState> {
    snapshot.log(log)?.ok_or_else(|| Error::internal(format!("log {} is missing", log.0)))
}

/// The first offset written at or after `time_ms`, or the log's end.
pub fn first_since(snapshot: &dyn Snapshot, log: LogId, state: &LogState, time_ms: TimeMs) -> Result<Offset> {
    if state.time_ms < time_ms {
        return Ok(state.end);
    }
    first_where(snapshot, log, state, |header| header.time_ms >= time_ms)
}

/// The first offset whose chunk `is_reached`, or the log's end. This is a binary search, so once `is_reached` is true
/// of a chunk, it must be true of all later ones.
pub fn first_where(
    snapshot: &dyn Snapshot,
    log: LogId,
    state: &LogState,
    is_reached: impl Fn(&ChunkHeader) -> bool,
) -> Result<Offset> {
    let (mut low, mut high) = (state.start, state.end);
    // The start is probed first because it is the usual answer.
    let mut probe = low;
    while low < high {
        let chunk = snapshot.head(log, probe)?;
        if is_reached(&chunk.header) {
            high = chunk.offsets().start.max(low);
        } else {
            low = chunk.offsets().end;
        }
        probe = low.midpoint(high);
    }
    Ok(low)
}
