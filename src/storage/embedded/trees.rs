//! The three fjall keyspaces, and a snapshot of them.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `state` | a store key | its value |
//! | `logs` | log id | its [`StoredLog`], which a dropped log keeps until its chunks are swept |
//! | `logs` | one zero byte | the number of the last group |
//! | `chunks` | log id, first offset | a chunk |
//! | `chunks` | 0, a number | a record of [counters](super::counters) |

use std::fs::File;
use std::ops::{Range, RangeBounds};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use fjall::config::HashRatioPolicy;
use fjall::{
    AbstractTree, CompressionType, Database, Keyspace, KeyspaceCreateOptions, LsmError, OwnedWriteBatch, PersistMode,
    Readable, Slice,
};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::counters::{CounterView, Counters};
use super::damage::{self, damaged};
use super::directory::{Directory, unusable};
use super::reader::{Holders, Reader};
use super::room::Disk;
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

pub const GROUP_KEY: [u8; 1] = [0];
pub const KEYSPACES: usize = 3;

pub fn engine_error(error: fjall::Error) -> Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(LsmError::Io(error)) => {
            Error::unavailable(format!("the disk failed: {error}"))
        }
        fjall::Error::Poisoned => Error::unavailable(
            "the store could not write or merge its files; check the disk, and run `flowstead verify`",
        ),
        fjall::Error::Locked => Error::conflict("it is in use by another process"),
        other => damaged(format_args!("a file of the store is damaged or missing ({other:?})")),
    }
}

pub struct Trees {
    pub state: Keyspace,
    pub logs: Keyspace,
    pub chunks: Keyspace,
    pub database: Database,
    pub disk: Disk,
    /// The failure after which no write is accepted.
    pub failure: watch::Sender<Option<Error>>,
    pub holders: Mutex<Holders>,
    /// Every view holds the era in which it was taken.
    era: Mutex<Arc<()>>,
}

impl Trees {
    pub fn open(directory: &Directory, cache_bytes: usize) -> Result<Arc<Self>> {
        // One worker only flushes, and spins for as long as a compaction waits for one of the others.
        const WORKERS: usize = 4;
        let builder = Database::builder(directory.store_path()).cache_size(cache_bytes as u64).worker_threads(WORKERS);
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
        let disk =
            Disk { file: File::open(directory.store_path()).map_err(unusable)?, reserve_bytes: Default::default() };
        Ok(Arc::new(Self {
            state,
            logs,
            chunks,
            database,
            disk,
            failure: watch::Sender::new(None),
            holders: Mutex::default(),
            era: Mutex::default(),
        }))
    }

    /// Every batch of a running store is synced, which lets [`damage`] tell a torn one from a damaged one.
    pub fn batch(&self) -> OwnedWriteBatch {
        self.database.batch().durability(Some(PersistMode::SyncData))
    }

    pub fn fail(&self, error: Error) {
        self.failure.send_if_modified(|failure| failure.is_none() && failure.replace(error).is_none());
    }

    /// A disk that has failed once is not trusted with more.
    pub fn error(&self, error: fjall::Error) -> Error {
        let is_of_disk = matches!(&error, fjall::Error::Io(error) | fjall::Error::Storage(LsmError::Io(error)) if error.raw_os_error() == Some(libc::EIO));
        let error = engine_error(error);
        if is_of_disk {
            self.fail(error.clone());
        }
        error
    }

    pub fn last_group(&self) -> Result<u64> {
        self.logs.get(GROUP_KEY).map_err(engine_error)?.map_or(Ok(0), |number| words(&number).map(|[number]| number))
    }

    /// Fails if fjall's workers have.
    fn pause(&self) -> Result<()> {
        std::thread::sleep(std::time::Duration::from_millis(10));
        self.database.persist(PersistMode::Buffer).map_err(engine_error)
    }

    /// Waits for flushes and compactions that are behind. fjall would do so a little later, and for ever if they fail.
    pub fn commit(&self, batch: OwnedWriteBatch) -> Result<()> {
        let is_behind =
            |keyspace: &&Keyspace| keyspace.sealed_memtable_count() >= 3 || keyspace.tree.l0_run_count() >= 26;
        while [&self.state, &self.logs, &self.chunks].iter().any(is_behind) {
            self.pause()?;
        }
        batch.commit().map_err(|error| self.error(error))
    }

    /// Unlike fjall's own wait, this ends when the flush fails.
    pub fn rotate_memtables(&self) -> Result<()> {
        for tree in [&self.state, &self.logs, &self.chunks] {
            tree.rotate_memtable().map_err(engine_error)?;
            while tree.sealed_memtable_count() > 0 {
                self.pause()?;
            }
        }
        Ok(())
    }

    /// Drops the files that hold only chunks in this range. Unlike a compaction it needs no room.
    pub fn drop_files(&self, range: impl RangeBounds<[u8; 16]>) -> Result<()> {
        self.chunks.tree.drop_range(range).map_err(|error| self.error(error.into()))
    }

    /// The first offset and the stored size of each chunk that begins in `from..to`, whatever a snapshot shows.
    pub fn chunk_starts(&self, log: LogId, from: Offset, to: Offset) -> impl Iterator<Item = Result<(Offset, u64)>> {
        self.chunks.range(chunk_key(log, from)..chunk_key(log, to)).map(|entry| {
            let (key, value) = entry.into_inner().map_err(engine_error)?;
            words(&key).map(|[_, first]| (first, value.len() as u64))
        })
    }

    /// Compares each table with the checksum of its whole file.
    pub fn check_files(&self) -> Result<()> {
        let versions = [&self.state, &self.logs, &self.chunks].map(|keyspace| keyspace.tree.current_version());
        let mut tables = versions.iter().flat_map(|version| version.iter_tables());
        tables.try_for_each(|table| damage::check_table(&table.path, table.checksum().into_u128()))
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
            reader: Reader::Brief(self.database.snapshot()),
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
    reader: Reader,
    counters: CounterView,
    /// What was written after this snapshot, unless it is frozen or too old.
    pub epilogue: Mutex<Option<Arc<Epilogue>>>,
    trees: Arc<Trees>,
    era: Arc<()>,
}

impl View {
    pub fn without_history(&self) -> Self {
        let Trees { state, logs, chunks, holders, .. } = &*self.trees;
        Self {
            reader: holders.lock().make_lasting(&self.reader, [state, logs, chunks]),
            counters: self.counters.clone(),
            epilogue: Mutex::new(None),
            trees: self.trees.clone(),
            era: self.era.clone(),
        }
    }

    fn read(&self, keyspace: &Keyspace, key: &[u8]) -> Result<Option<Slice>> {
        self.reader.get(keyspace, key).map_err(|error| self.trees.error(error))
    }

    fn range(
        &self,
        keyspace: &Keyspace,
        range: Range<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = Result<(Slice, Slice)>> + use<'_> {
        self.reader.range(keyspace, range).map(|entry| entry.map_err(|error| self.trees.error(error)))
    }

    /// The value in the tree, which a counter in memory overrides.
    pub fn in_tree(&self, key: &[u8]) -> Result<Option<Bytes>> {
        // A copy, because the value would otherwise pin the whole block that it lies in.
        Ok(self.read(&self.trees.state, key)?.map(|value| Bytes::copy_from_slice(&value)))
    }

    pub fn stored_log(&self, log: LogId) -> Result<Option<StoredLog>> {
        self.read(&self.trees.logs, &log_key(log))?.map(|value| StoredLog::decode(&value)).transpose()
    }

    pub fn log_ids(&self) -> Result<Vec<LogId>> {
        let entries = self.range(&self.trees.logs, &log_key(NO_LOG)[..]..&log_key(LogId(u64::MAX))[..]);
        entries.map(|entry| words(&entry?.0).map(|[id]| LogId(id))).collect()
    }
}

impl Snapshot for View {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.counters.get(key).map_or_else(|| self.in_tree(key), |counter| Ok(Some(counter_bytes(counter))))
    }

    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()> {
        for entry in self.range(&self.trees.state, range.start.as_slice()..range.end.as_slice()) {
            let (key, value) = entry?;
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
        if let Some(value) = self.read(&self.trees.chunks, &chunk_key(log, offset))? {
            return Chunk::decode(offset, Bytes::from_owner(value));
        }
        let missing = || Error::internal(format!("offset {offset} is missing from log {}", log.0));
        let mut earlier = self.range(&self.trees.chunks, &chunk_key(log, 0)[..]..&chunk_key(log, offset)[..]);
        let (key, value) = earlier.next_back().ok_or_else(missing)??;
        let [_, first] = words(&key)?;
        Some(Chunk::decode(first, Bytes::from_owner(value))?)
            .filter(|chunk| chunk.offsets().contains(&offset))
            .ok_or_else(missing)
    }
}
