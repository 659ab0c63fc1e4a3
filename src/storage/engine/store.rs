//! The interface between Flowstead and a back end: snapshots to read, and one atomic commit to write. A snapshot shows
//! only what is durable, and a commit succeeds only once it is durable.

use std::any::Any;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::chunk::{Block, Chunk, Selection};
pub use super::key::Key;
pub use super::ranges::{KeyRange, SortedRanges};
pub use super::write_history::HistoryPlace;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Kind, Result};
use crate::model::event::Offset;

/// A callback that a scan calls with each key and value in key order, until the callback breaks or fails.
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LogId(pub u64);

/// A log holds the offsets `start..end`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct LogState {
    pub start: Offset,
    pub end: Offset,
    /// Bytes ever appended before the chunk that holds `start`, and before `end`.
    pub start_bytes: u64,
    pub end_bytes: u64,
    /// When the newest chunk was written. Times never decrease along a log.
    pub time_ms: TimeMs,
}

impl LogState {
    pub fn len(&self) -> u64 {
        self.end - self.start
    }

    pub fn size_bytes(&self) -> u64 {
        self.end_bytes - self.start_bytes
    }

    /// The bytes ever appended before an offset, or `None` if only the offset's chunk can tell.
    pub fn bytes_before(&self, offset: Offset) -> Option<u64> {
        (offset <= self.start).then_some(self.start_bytes).or((offset >= self.end).then_some(self.end_bytes))
    }
}

/// The partitions of a log. The default is a single one, whose offsets are those of the log.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Partitions {
    /// The offset in the log from which it has had this number of partitions.
    pub since: Offset,
    /// Each partition's own offset of its next record. It is empty for a single partition.
    pub ends: Vec<Offset>,
}

impl Partitions {
    pub fn count(&self) -> u32 {
        self.ends.len().max(1) as u32
    }
}

/// The free space on a store's disk, and the reserve within it that users' data may not take.
#[derive(Clone, Copy)]
pub struct FreeSpace {
    pub free_bytes: u64,
    pub reserve_bytes: u64,
}

impl FreeSpace {
    pub fn is_short(self) -> bool {
        self.free_bytes < self.reserve_bytes
    }

    pub fn check(self) -> Result<()> {
        if !self.is_short() {
            return Ok(());
        }
        let Self { free_bytes, reserve_bytes } = self;
        let remedy = "truncate or delete something, or make room";
        Err(Error::new(
            Kind::Full,
            format!(
                "the disk has {free_bytes} bytes left, below its reserve of {reserve_bytes} (disk_reserve_bytes); {remedy}"
            ),
        ))
    }
}

pub trait Store: Send + Sync {
    /// Shows at least every commit of this node that has succeeded so far. The store revokes a snapshot that is held for
    /// too long.
    fn snapshot(&self) -> Arc<dyn Snapshot>;

    /// Resolves once snapshots show every commit that has succeeded so far on any node. `None` for a store that has
    /// only one node.
    fn catch_up(&self) -> Option<BoxFuture<'static, Result<()>>> {
        None
    }

    /// A snapshot that may be held for long. It can't be the basis of a commit, so it keeps no write history alive.
    /// Only its holder revokes it.
    fn frozen_snapshot(&self) -> Arc<dyn Snapshot>;

    /// Fails while the store can accept no commits.
    fn health(&self) -> Result<()>;

    /// Whether reads are waiting for the store, in which case an actor that makes no progress is not to blame.
    fn is_stalled(&self) -> bool {
        false
    }

    /// The last time at which the store was unreachable, or `None` if it never was.
    fn last_outage(&self) -> Option<Instant> {
        None
    }

    /// A channel that reports a failure which only a restart mends. `None` for a store that recovers by itself.
    fn failure(&self) -> Option<watch::Receiver<Option<Error>>> {
        None
    }

    /// `None` unless the store has a disk of its own.
    fn free_space(&self) -> Option<FreeSpace> {
        None
    }

    /// Applies all of the commit or none of it. Dropping the future does not withdraw the commit.
    fn commit(&self, commit: Commit) -> BoxFuture<'static, Result<Committed, Rejection>>;

    /// Finishes the commits that are waiting, and refuses later ones.
    fn close(&self);

    /// Signals after each later change to the log, once a snapshot shows it.
    fn watch(&self, log: LogId) -> watch::Receiver<()>;

    /// Signals after each later write of a key that begins with this byte, once a snapshot shows it.
    fn watch_keys(&self, tag: u8) -> watch::Receiver<()>;
}

pub trait Snapshot: Any + Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()>;

    /// `None` for a log that was never created, or was dropped.
    fn log(&self, log: LogId) -> Result<Option<LogState>>;

    /// The partitions of a log. A log that does not exist has one.
    fn partitions(&self, log: LogId) -> Result<Partitions>;

    /// The chunk that holds `offset`, which must be within the log. If it is split, none of its pieces is loaded, so
    /// this is for those who need no records.
    fn head(&self, log: LogId, offset: Offset) -> Result<Chunk>;

    /// The stored bytes of the pieces that [`Chunk::selected`] lists.
    fn pieces(&self, log: LogId, head: &Chunk, selection: Selection) -> Result<Vec<Bytes>>;

    /// The chunk that holds `offset`, which must be within the log, with all of its records.
    fn chunk(&self, log: LogId, offset: Offset) -> Result<Chunk> {
        self.chunk_with(log, offset, Selection::All)
    }

    /// Like [`Self::chunk`], but of a split chunk it reads only the selected pieces.
    fn chunk_with(&self, log: LogId, offset: Offset, selection: Selection) -> Result<Chunk> {
        let mut chunk = self.head(log, offset)?;
        if chunk.selected(selection).next().is_some() {
            chunk.load(selection, self.pieces(log, &chunk, selection)?)?;
        }
        Ok(chunk)
    }

    /// Whether every further read fails, and a commit that is based on this snapshot conflicts.
    fn is_revoked(&self) -> bool {
        false
    }

    /// Releases what a frozen snapshot holds, although stuck threads may still refer to it. Other snapshots are shared
    /// between unrelated readers, and ignore this.
    fn revoke_frozen(&self) {}
}

/// One atomic change to the store. `reads` and `fences` are its conditions, and `writes` and `logs` its effects.
#[derive(Default)]
pub struct Commit {
    pub reads: Option<ReadSet>,
    /// Keys that must hold exactly these values: the epochs of the commit's owner.
    pub fences: Vec<(Key, Bytes)>,
    /// The writes, sorted by key, with each key once.
    pub writes: Vec<(Key, Write)>,
    /// The operations on logs, which are applied in this order.
    pub logs: Vec<(LogId, LogOp)>,
    /// Whether `writes` puts or increments a cell, a timer or a window. The engine can't tell those from other keys,
    /// so whoever builds the commit must set this.
    pub writes_user_data: bool,
    /// Whether the commit may go ahead on a full disk. That is for the server's own bookkeeping, which limits keep
    /// small.
    pub may_use_reserve: bool,
    /// Where the store notes this commit's place, for the [`ReadSet::except`] of a later one.
    pub place: Option<Arc<HistoryPlace>>,
}

impl Commit {
    /// Conflicts are found by binary search, which would miss one in keys that are out of order. A debug build checks
    /// every commit.
    pub fn assert_invariants(&self) {
        debug_assert!(self.writes.is_sorted_by(|(a, _), (b, _)| a < b), "a commit must write each key once, in order");
        debug_assert!(self.writes.iter().all(|(key, _)| !key.is_empty()), "a key must begin with its tag");
        debug_assert!(self.writes.iter().all(|(key, _)| key[0] < 0xff), "the tag 0xff is reserved for the engine");
        debug_assert!(self.reads.iter().all(|reads| reads.keys.is_sorted()), "a commit's reads must be in order");
    }

    /// Whether an append asks for the commit's number. Such a commit must have the [`numbering_write`].
    pub fn is_numbered(&self) -> bool {
        self.logs
            .iter()
            .any(|(_, op)| matches!(op, LogOp::Append { producer: Producer { id: Producer::COMMIT_NUMBER, .. }, .. }))
    }

    /// Whether the commit adds users' data, and so is refused on a full disk. Deleting, and changing the catalog, must
    /// still work then.
    pub fn needs_free_space(&self) -> bool {
        let appends = self.logs.iter().any(|(_, op)| matches!(op, LogOp::Append { .. }));
        !self.may_use_reserve && (appends || self.writes_user_data)
    }
}

/// The key of the counter that numbers commits. It is an ordinary key, so every copy of a store goes on counting from
/// it, and a snapshot shows the number of its last numbered commit.
pub const COMMIT_NUMBER_KEY: &[u8] = b"$";

/// The write that gives a commit the next number. It is a delta, so it never conflicts.
pub fn numbering_write() -> (Key, Write) {
    (COMMIT_NUMBER_KEY.into(), Write::Add(1))
}

/// Keys and ranges that must not have been written since the snapshot.
pub struct ReadSet {
    pub snapshot: Arc<dyn Snapshot>,
    /// A commit after the snapshot whose writes the transaction has seen, and which so is no conflict.
    pub except: Option<Arc<HistoryPlace>>,
    /// The keys that were read, sorted.
    pub keys: Vec<Key>,
    pub ranges: SortedRanges,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Write {
    Put(Bytes),
    Delete,
    /// Adds to whatever counter the key holds at commit.
    Add(i64),
}

/// The writer of an append, and the age of the input that caused it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Producer {
    /// A flowlet instance, or 0 for anything else.
    pub id: u64,
    /// When the oldest event that led to these records was taken in. `None` if they begin here.
    pub origin_ms: Option<TimeMs>,
}

impl Producer {
    /// The store replaces this id with the number of the commit.
    pub const COMMIT_NUMBER: u64 = u64::MAX;
}

#[derive(Clone)]
pub enum LogOp {
    Create,
    /// The records get their offsets and their time at commit.
    Append {
        producer: Producer,
        blocks: Vec<Block>,
    },
    /// Gives the log this many partitions, from 1 to `PARTITIONS_MAX`, for the records that are appended later. The
    /// partitions' own offsets have a meaning only in a log whose number has never been lowered.
    Partition {
        count: u32,
    },
    /// Moves the log's start up to `before`, or to its end if that is less. Disk is reclaimed later.
    Trim {
        before: Offset,
    },
    Drop,
}

impl LogOp {
    pub(super) fn with_commit_number(mut self, number: i64) -> Self {
        if let Self::Append { producer, .. } = &mut self
            && producer.id == Producer::COMMIT_NUMBER
        {
            producer.id = number.cast_unsigned();
        }
        self
    }
}

/// The answer to a commit that is durable.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Committed {
    /// The offsets that each of the commit's appends was given, in the order of its operations.
    pub appends: Vec<AssignedOffsets>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AssignedOffsets {
    pub log: LogId,
    pub offsets: Range<Offset>,
    /// The own offsets in each partition that got records. It is empty if the log has a single partition.
    pub(super) by_partition: Vec<(u32, Range<Offset>)>,
}

impl AssignedOffsets {
    /// A partition's own offsets of the records that went to it, or `None` if none did.
    pub fn in_partition(&self, partition: u32) -> Option<Range<Offset>> {
        let single = [(0, self.offsets.clone())];
        let all = if self.by_partition.is_empty() { &single[..] } else { &self.by_partition };
        all.iter().find(|(own, offsets)| *own == partition && !offsets.is_empty()).map(|(_, offsets)| offsets.clone())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Rejection {
    /// A key that was read has changed, the snapshot is too old to tell, or a log is gone.
    Conflict,
    /// A fence does not hold: someone else owns the work now.
    Fenced,
    /// The delta on this key overflowed or met a value that is not a counter.
    BadDelta(Key),
    /// A write that the transaction put off, such as that of a cached object, has gone wrong. No store answers this.
    DeferredWriteFailed,
    /// The store failed. The commit may or may not have been applied.
    Failed(Error),
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}
