//! The three fjall keyspaces, and a snapshot of them.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `state` | a store key | its value |
//! | `logs` | log id | its [`StoredLog`], which a dropped log keeps until its chunks are swept |
//! | `chunks` | log id, first offset | a chunk |
//! | `chunks` | 0, a number | a record of [counters](super::counters) |

use std::path::Path;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use fjall::config::HashRatioPolicy;
use fjall::{CompressionType, Database, Keyspace, KeyspaceCreateOptions, Readable};
use parking_lot::Mutex;

use super::counters::{CounterView, Counters};
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::chunk::Chunk;
use crate::storage::history::Epilogue;
use crate::storage::staged_log::{StoredLog, words};
use crate::storage::store::{KeyRange, LogId, LogState, Snapshot, Visitor};
use crate::storage::txn::counter_bytes;

const MIB: u64 = 1 << 20;
/// No log has this id.
pub const NO_LOG: LogId = LogId(0);

pub fn engine_error(error: fjall::Error) -> Error {
    match error {
        fjall::Error::Io(error) => Error::unavailable(format!("the disk failed: {error}")),
        other => Error::unavailable(format!("the storage engine failed: {other:?}")),
    }
}

pub struct Trees {
    pub state: Keyspace,
    pub logs: Keyspace,
    pub chunks: Keyspace,
    pub database: Database,
    /// Every view holds the era in which it was taken.
    era: Mutex<Arc<()>>,
}

impl Trees {
    pub fn open(path: &Path, cache_bytes: usize) -> Result<Arc<Self>> {
        // One worker only flushes, and spins for as long as a compaction waits for one of the others.
        const WORKERS: usize = 4;
        let builder = Database::builder(path).cache_size(cache_bytes as u64).worker_threads(WORKERS);
        // Compressing the journal took a third of the committer's time, and the tables are compressed anyway.
        let database = builder
            .journal_compression(CompressionType::None)
            .max_journaling_size(256 * MIB)
            .open()
            .map_err(engine_error)?;
        let keyspace = |name, options| database.keyspace(name, || options).map_err(engine_error);
        let sized = |memtable_bytes| KeyspaceCreateOptions::default().max_memtable_size(memtable_bytes);
        // A hash index in each block spares point reads their binary search.
        let state = keyspace("state", sized(32 * MIB).data_block_hash_ratio_policy(HashRatioPolicy::all(1.33)))?;
        let (logs, chunks) = (keyspace("logs", sized(4 * MIB))?, keyspace("chunks", sized(16 * MIB))?);
        Ok(Arc::new(Self { state, logs, chunks, database, era: Mutex::default() }))
    }

    pub fn read_counters(&self, bytes_max: usize) -> Result<Counters> {
        let mut counters = Counters::new(bytes_max);
        for record in self.database.snapshot().prefix(&self.chunks, log_key(NO_LOG)) {
            let (key, record) = record.into_inner().map_err(engine_error)?;
            words(&key).and_then(|[_, number]| counters.replay(number, &record))?;
        }
        Ok(counters)
    }

    pub fn view(self: &Arc<Self>, epilogue: Arc<Epilogue>, counters: CounterView) -> View {
        let era = self.era.lock().clone();
        View {
            snapshot: self.database.snapshot(),
            counters,
            epilogue: Mutex::new(Some(epilogue)),
            trees: self.clone(),
            era,
        }
    }

    /// What it returns is dead once all views that were taken before are.
    pub fn end_era(&self) -> Weak<()> {
        Arc::downgrade(&std::mem::take(&mut *self.era.lock()))
    }
}

pub fn log_key(log: LogId) -> [u8; 8] {
    log.0.to_be_bytes()
}

pub fn chunk_key(log: LogId, first: Offset) -> [u8; 16] {
    (u128::from(log.0) << 64 | u128::from(first)).to_be_bytes()
}

pub struct View {
    snapshot: fjall::Snapshot,
    counters: CounterView,
    /// What was written after this snapshot, unless it is frozen or too old.
    pub epilogue: Mutex<Option<Arc<Epilogue>>>,
    trees: Arc<Trees>,
    era: Arc<()>,
}

impl View {
    pub fn without_history(&self) -> Self {
        Self {
            snapshot: self.snapshot.clone(),
            counters: self.counters.clone(),
            epilogue: Mutex::new(None),
            trees: self.trees.clone(),
            era: self.era.clone(),
        }
    }

    /// The value in the tree, which a counter in memory overrides.
    pub fn in_tree(&self, key: &[u8]) -> Result<Option<Bytes>> {
        // A copy, because the value would otherwise pin the whole block that it lies in.
        Ok(self.snapshot.get(&self.trees.state, key).map_err(engine_error)?.map(|value| Bytes::copy_from_slice(&value)))
    }

    pub fn stored_log(&self, log: LogId) -> Result<Option<StoredLog>> {
        let value = self.snapshot.get(&self.trees.logs, log_key(log)).map_err(engine_error)?;
        value.map(|value| StoredLog::decode(&value)).transpose()
    }

    pub fn log_ids(&self) -> Result<Vec<LogId>> {
        let keys = self.snapshot.iter(&self.trees.logs).map(|entry| entry.key().map_err(engine_error));
        keys.map(|key| words(&key?).map(|[id]| LogId(id))).collect()
    }

    /// The first offset and the stored size of each chunk that begins in `from..to`.
    pub fn chunk_starts(&self, log: LogId, from: Offset, to: Offset) -> impl Iterator<Item = Result<(Offset, u64)>> {
        self.snapshot.range(&self.trees.chunks, chunk_key(log, from)..chunk_key(log, to)).map(|entry| {
            let (key, value) = entry.into_inner().map_err(engine_error)?;
            words(&key).map(|[_, first]| (first, value.len() as u64))
        })
    }
}

impl Snapshot for View {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.counters.get(key).map_or_else(|| self.in_tree(key), |counter| Ok(Some(counter_bytes(counter))))
    }

    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()> {
        for entry in self.snapshot.range(&self.trees.state, range.start.as_slice()..range.end.as_slice()) {
            let (key, value) = entry.into_inner().map_err(engine_error)?;
            let counter =
                (value.len() == size_of::<i64>()).then(|| self.counters.get(&key)).flatten().map(i64::to_be_bytes);
            if visit(&key, counter.as_ref().map_or(&value, |counter| counter))?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn log(&self, log: LogId) -> Result<Option<LogState>> {
        Ok(self.stored_log(log)?.filter(|stored| !stored.dropped).map(|stored| stored.state))
    }

    fn chunk(&self, log: LogId, offset: Offset) -> Result<Chunk> {
        // A reader that keeps up asks for a chunk's first offset, and the memtable answers without a copy.
        if let Some(value) = self.snapshot.get(&self.trees.chunks, chunk_key(log, offset)).map_err(engine_error)? {
            return Chunk::decode(offset, Bytes::from_owner(value));
        }
        let missing = || Error::internal(format!("offset {offset} is missing from log {}", log.0));
        let mut earlier = self.snapshot.range(&self.trees.chunks, chunk_key(log, 0)..chunk_key(log, offset));
        let (key, value) = earlier.next_back().ok_or_else(missing)?.into_inner().map_err(engine_error)?;
        let [_, first] = words(&key)?;
        Some(Chunk::decode(first, Bytes::from_owner(value))?)
            .filter(|chunk| chunk.offsets().contains(&offset))
            .ok_or_else(missing)
    }
}
