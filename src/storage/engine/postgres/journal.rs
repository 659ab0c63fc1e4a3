//! What a node knows of the journal: the newest commit that it has read, the write history up to that commit, and
//! caches of values and chunks. Commits are applied strictly in order, and that keeps the cached values current.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::cache::{ChunkCache, PieceId, ValueCache};
use super::changes::Change;
use super::schema::LOG_TAG;
use crate::model::clock::{Clock, TimeMs};
use crate::model::event::Offset;
use crate::storage::engine::chunk::Chunk;
use crate::storage::engine::revocation::{SnapshotQueue, history_bytes, is_overdue};
use crate::storage::engine::staged_log::words;
use crate::storage::engine::store::{Key, LogId, SortedRanges};
use crate::storage::engine::watchers::Watchers;
use crate::storage::engine::write_history::WriteHistory;

/// The number of a commit. While a hold exists, the node keeps the horizon from passing that commit.
pub type HorizonHold = Arc<i64>;

/// The version of the store after one commit, which is what a snapshot reads.
pub struct SnapshotVersion {
    pub seq: i64,
    pub id: i64,
    /// What was written after this version. `None` if the version is revoked, or the node has missed commits since.
    pub write_history: Mutex<Option<Arc<WriteHistory>>>,
    /// `None` once the version is revoked. Each frozen snapshot of it has a reference of its own.
    pub hold: Mutex<Option<HorizonHold>>,
}

impl SnapshotVersion {
    fn revoke(&self) {
        let write_history = self.write_history.lock().take();
        *self.hold.lock() = None;
        drop(write_history);
    }
}

struct JournalState {
    version: Arc<SnapshotVersion>,
    /// Its position is the number of the newest commit.
    history_end: Arc<WriteHistory>,
    /// Versions that snapshots may still hold, and that are not revoked.
    replaced: SnapshotQueue<SnapshotVersion>,
    holds: SnapshotQueue<i64>,
    values: ValueCache,
}

pub struct Journal {
    state: Mutex<JournalState>,
    chunks: Mutex<ChunkCache>,
    chunk_bytes_max: usize,
    clock: Clock,
    pub watchers: Watchers,
}

impl JournalState {
    fn move_to(&mut self, seq: i64, id: i64, now_ms: TimeMs) {
        let hold = Arc::new(seq);
        self.holds.push(&hold, now_ms);
        let (write_history, hold) = (Mutex::new(Some(self.history_end.clone())), Mutex::new(Some(hold)));
        let version = Arc::new(SnapshotVersion { seq, id, write_history, hold });
        self.replaced.push(&std::mem::replace(&mut self.version, version), now_ms);
        self.revoke_overdue(now_ms);
    }

    fn revoke_overdue(&mut self, now_ms: TimeMs) {
        self.replaced.take_due(now_ms, is_overdue).iter().for_each(|version| version.revoke());
    }
}

impl Journal {
    pub fn new(cache_bytes_max: usize, clock: Clock) -> Self {
        let version =
            Arc::new(SnapshotVersion { seq: -1, id: 0, write_history: Mutex::default(), hold: Mutex::default() });
        let values = ValueCache::new(cache_bytes_max / 2);
        let (history_end, (replaced, holds)) = (WriteHistory::at(version.seq), Default::default());
        Self {
            state: Mutex::new(JournalState { version, history_end, replaced, holds, values }),
            chunks: Mutex::default(),
            chunk_bytes_max: cache_bytes_max / 2,
            clock,
            watchers: Watchers::default(),
        }
    }

    pub fn version(&self) -> Arc<SnapshotVersion> {
        self.state.lock().version.clone()
    }

    /// The newest version, with a hold that outlasts the version's revocation.
    pub fn version_with_hold(&self) -> (Arc<SnapshotVersion>, Option<HorizonHold>) {
        let state = self.state.lock();
        let hold = state.version.hold.lock().clone();
        (state.version.clone(), hold)
    }

    /// Revokes the versions that are overdue, and returns the number of the oldest commit that this node still reads.
    pub fn oldest_seq(&self) -> i64 {
        let mut state = self.state.lock();
        state.revoke_overdue(self.clock.now_ms());
        state.holds.held().map(|seq| *seq).fold(state.version.seq, i64::min)
    }

    /// `None` if the cache does not know the key at this version, and `Some(None)` if it knows the key to be absent.
    pub fn cached_value(&self, key: &[u8], at: &SnapshotVersion) -> Option<Option<Bytes>> {
        self.state.lock().values.get(key, at.seq)
    }

    /// Caches a value that was read at a version, unless the key may have changed since.
    pub fn cache_value(&self, key: Key, at: &SnapshotVersion, value: Option<Bytes>) {
        let mut state = self.state.lock();
        let (keys, ranges) = (std::slice::from_ref(&key), SortedRanges::default());
        if at.write_history.lock().as_ref().is_some_and(|since| !since.touches(keys, &ranges)) {
            state.values.put(key, at.seq, value);
        }
    }

    pub fn cached_chunk(&self, log: LogId, offset: Offset) -> Option<Chunk> {
        self.chunks.lock().get(log, offset)
    }

    pub fn cache_chunk(&self, log: LogId, chunk: Chunk) {
        self.chunks.lock().put(log, chunk, self.chunk_bytes_max);
    }

    pub fn cached_piece(&self, id: PieceId) -> Option<Bytes> {
        self.chunks.lock().piece(id)
    }

    pub fn cache_piece(&self, id: PieceId, piece: Bytes) {
        self.chunks.lock().put_piece(id, piece, self.chunk_bytes_max);
    }

    /// Moves the node on by one commit, and wakes the watchers. Any commit but the next is ignored, since the committer
    /// and the follower may both bring the same one.
    pub fn apply(&self, seq: i64, id: i64, changes: Vec<(Key, Change)>) {
        let (mut state, mut tags, mut logs, mut keys) = (self.state.lock(), [false; 256], Vec::new(), Vec::new());
        if seq != state.version.seq + 1 {
            return;
        }
        for (key, change) in changes {
            tags[usize::from(key[0])] = true;
            if let (LOG_TAG, Ok([log])) = (key[0], words(&key[1..])) {
                logs.push((LogId(log), matches!(change, Change::To(None))));
            }
            match change {
                Change::To(value) => state.values.put(key.clone(), seq, value),
                Change::ToSomethingLarge => drop(state.values.remove(&key)),
            }
            keys.push(key);
        }
        let bytes = history_bytes(&keys);
        state.history_end = state.history_end.extend(keys);
        state.move_to(seq, id, self.clock.now_ms());
        state.replaced.count_bytes(bytes);
        drop(state);
        self.watchers.keys_changed(&tags);
        logs.into_iter().for_each(|(log, is_dropped)| self.watchers.log_changed(log, is_dropped));
    }

    /// Clears the caches and the write history, and goes on from commit `seq`, unless the node has already moved on
    /// from the version `from`. Every open transaction will conflict.
    pub fn reset_to(&self, from: &Arc<SnapshotVersion>, seq: i64, id: i64) {
        let mut state = self.state.lock();
        if Arc::ptr_eq(&state.version, from) {
            state.values.clear();
            state.history_end = WriteHistory::at(seq);
            state.move_to(seq, id, self.clock.now_ms());
            state.replaced.held().for_each(|version| drop(version.write_history.lock().take()));
            *self.chunks.lock() = ChunkCache::default();
            drop(state);
            self.watchers.anything_changed();
        }
    }
}
