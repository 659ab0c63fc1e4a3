//! The open fjall database and its trees: synced batches, flushes, and the queries that the sweeper makes of files.
//! [`layout`](super::layout) says what each tree holds.

use std::fs::File;
use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use fjall::config::{CompressionPolicy, FilterPolicy, PartitioningPolicy, PinningPolicy};
use fjall::{
    AbstractTree, CompressionType, Database, Keyspace, KeyspaceCreateOptions, LsmError, OwnedWriteBatch, PersistMode,
    Readable, Slice,
};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::counters::Counters;
use super::damage::{self, damaged};
use super::directory::{Directory, OpenMode, unusable};
use super::free_space::Disk;
use super::gap_scan::TrackedGaps;
use super::key_filter::KeyFilters;
use super::layout::{CHUNK_KEY_BYTES, CHUNK_TREES, COMMON, DEDICATED_TREES, GROUP_KEY, NO_LOG, chunk_key, log_key};
use super::recent_values::RecentValues;
use super::state_options;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::chunk::Chunk;
use crate::storage::engine::staged_log::words;
use crate::storage::engine::store::LogId;

const MIB: u64 = 1 << 20;
/// Commits wait while a tree has this many runs in level 0. fjall itself halts writes at 30.
pub const LEVEL_ZERO_RUNS_MAX: usize = 26;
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

/// fjall writes an import's files with the options of level 1, and no merge need ever touch them. So that level gets
/// the options of the deep levels: compressed, with indexes and filters that are read in parts. A tree keeps the
/// options that it was created with.
fn deep_from_level_one(options: KeyspaceCreateOptions) -> KeyspaceCreateOptions {
    options
        .data_block_compression_policy(CompressionPolicy::new([CompressionType::None, CompressionType::Lz4]))
        .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
        .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
}

pub struct Trees {
    pub state: Keyspace,
    pub recent_values: RecentValues,
    pub key_filters: Arc<KeyFilters>,
    pub logs: Keyspace,
    /// The chunk trees: the common tree, and then the dedicated ones.
    pub chunks: Vec<Keyspace>,
    pub database: Database,
    pub disk: Disk,
    /// The failure after which no write is accepted.
    pub failure: watch::Sender<Option<Error>>,
    /// The gaps in `state` that the next snapshot begins with.
    pub gaps: Mutex<TrackedGaps>,
    generation: Mutex<Arc<()>>,
    #[cfg(test)]
    pub piece_bytes_read: Mutex<usize>,
}

impl Trees {
    /// `cache_bytes` is divided evenly between the blocks of files and the values that were written last. A filter of
    /// the keys may take three quarters of the latter half.
    pub fn open(directory: &Directory, cache_bytes: usize) -> Result<Arc<Self>> {
        // One worker only flushes, and spins for as long as a compaction waits for one of the others.
        const WORKERS: usize = 4;
        let builder =
            Database::builder(directory.store_path()).cache_size(cache_bytes as u64 / 2).worker_threads(WORKERS);
        // Compressing the journal took a third of the committer's time, and the tables are compressed anyway.
        let database = builder
            .journal_compression(CompressionType::None)
            .max_journaling_size(256 * MIB)
            .open()
            .map_err(engine_error)?;
        let keyspace = |name: &str, options| database.keyspace(name, || options).map_err(engine_error);
        let sized = |memtable_bytes| KeyspaceCreateOptions::default().max_memtable_size(memtable_bytes);
        let merged = |memtable_bytes| match directory.mode {
            OpenMode::Serve => sized(memtable_bytes),
            OpenMode::Restore => deep_from_level_one(sized(memtable_bytes)),
        };
        let state = keyspace("state", state_options::for_point_reads(merged(32 * MIB)))?;
        let logs = keyspace("logs", sized(4 * MIB))?;
        let mut chunks = vec![keyspace("chunks", merged(16 * MIB))?];
        for number in 1..=DEDICATED_TREES {
            // By default a new file is not compressed and keeps its index in memory until it is merged, which in a
            // dedicated tree it never is.
            let options = sized(16 * MIB)
                .data_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
                .index_block_pinning_policy(PinningPolicy::disabled())
                .filter_policy(FilterPolicy::disabled());
            chunks.push(keyspace(&format!("track{number}"), options)?);
        }
        let disk =
            Disk { file: File::open(directory.store_path()).map_err(unusable)?, reserve_bytes: Default::default() };
        Ok(Arc::new(Self {
            state,
            recent_values: RecentValues::new(cache_bytes / 2),
            key_filters: KeyFilters::new(cache_bytes / 8 * 3),
            logs,
            chunks,
            database,
            disk,
            failure: watch::Sender::new(None),
            gaps: Mutex::default(),
            generation: Mutex::default(),
            #[cfg(test)]
            piece_bytes_read: Mutex::default(),
        }))
    }

    pub fn keyspaces(&self) -> impl Iterator<Item = &Keyspace> {
        [&self.state, &self.logs].into_iter().chain(&self.chunks)
    }

    /// A batch that is synced when it is written. Every batch of a running store is, which lets [`damage`] tell a torn
    /// batch from a damaged one.
    pub fn batch(&self) -> OwnedWriteBatch {
        self.database.batch().durability(Some(PersistMode::SyncData))
    }

    pub fn fail(&self, error: Error) {
        self.failure.send_if_modified(|failure| failure.is_none() && failure.replace(error).is_none());
    }

    /// Converts an error of fjall. After `EIO` it also fails the store, since a disk that has failed once is not
    /// trusted with more writes.
    pub fn record_error(&self, error: fjall::Error) -> Error {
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

    /// Sleeps briefly, and fails if fjall's background workers have failed.
    fn pause(&self) -> Result<()> {
        std::thread::sleep(std::time::Duration::from_millis(10));
        self.database.persist(PersistMode::Buffer).map_err(engine_error)
    }

    fn is_behind(&self) -> bool {
        let mut all_sealed = 0;
        self.keyspaces().any(|keyspace| {
            let sealed = keyspace.sealed_memtable_count();
            all_sealed += sealed;
            sealed >= 3 || all_sealed > CHUNK_TREES || keyspace.tree.l0_run_count() >= LEVEL_ZERO_RUNS_MAX
        })
    }

    /// fjall looks for a compaction only after a flush, and none comes while the commits wait.
    fn resume_compactions(&self) -> Result<()> {
        for keyspace in self.keyspaces().filter(|keyspace| keyspace.tree.l0_run_count() >= LEVEL_ZERO_RUNS_MAX) {
            if self.database.active_compactions() == 0 {
                // With a threshold of 0 the compaction keeps every version of a key, and so needs to know of no
                // snapshot.
                let compacted = keyspace.tree.compact(keyspace.config.compaction_strategy.clone(), 0);
                compacted.map_err(|error| self.record_error(error.into()))?;
            }
        }
        Ok(())
    }

    /// Writes and syncs a batch from [`Self::batch`]. It first waits for flushes and compactions that are behind: fjall
    /// would do so a little later, but would wait for ever if they failed.
    pub fn write_synced(&self, batch: OwnedWriteBatch) -> Result<()> {
        while self.is_behind() {
            self.pause()?;
            self.resume_compactions()?;
        }
        batch.commit().map_err(|error| self.record_error(error))
    }

    /// Flushes a tree's memtable and waits for that. Unlike fjall's own wait, this ends when the flush fails, and does
    /// not wait for later memtables.
    pub fn flush(&self, tree: &Keyspace) -> Result<()> {
        let newest = tree.tree.get_highest_memtable_seqno();
        tree.rotate_memtable().map_err(engine_error)?;
        while tree.sealed_memtable_count() > 0 && tree.tree.get_highest_persisted_seqno() < newest {
            self.pause()?;
        }
        Ok(())
    }

    pub fn rotate_memtables(&self) -> Result<()> {
        self.keyspaces().try_for_each(|tree| self.flush(tree))
    }

    /// Waits until an import's files have moved down from level 0, where the first merge would rewrite them all.
    pub fn await_empty_level_zero(&self) -> Result<()> {
        while self.keyspaces().any(|keyspace| keyspace.tree.l0_run_count() > 0) {
            self.pause()?;
        }
        Ok(())
    }

    /// Adds an empty entry to a chunk tree, which must go with every removal from that tree. fjall takes the newest
    /// entry in a tree's files for how far the tree is flushed. If that entry were removed, fjall would keep every
    /// journal until the tree's next write, and replay what was dropped.
    pub fn anchor(&self, batch: &mut OwnedWriteBatch, tree: usize) {
        batch.insert(&self.chunks[tree], GROUP_KEY, []);
    }

    /// Drops the files that hold only the log's chunks before an offset, and returns whether there were any. Unlike a
    /// compaction, this needs no free space.
    pub fn drop_files(&self, tree: usize, log: LogId, before: Offset) -> Result<bool> {
        let (tree, keys) = (&self.chunks[tree].tree, chunk_key(log, 0)..chunk_key(log, before));
        let is_within = |key: &[u8]| (&keys.start[..]..&keys.end[..]).contains(&key);
        let has_any = tree
            .current_version()
            .iter_tables()
            .map(|table| &table.metadata.key_range)
            .any(|range| is_within(range.min()) && is_within(range.max()));
        if has_any {
            tree.drop_range(keys).map_err(|error| self.record_error(error.into()))?;
        }
        Ok(has_any)
    }

    /// The key and the size of each head and piece of the chunks that begin at one of the offsets, whatever a snapshot
    /// shows.
    pub fn chunk_keys(
        &self,
        tree: usize,
        log: LogId,
        offsets: Range<Offset>,
    ) -> impl Iterator<Item = Result<(Slice, u64)>> {
        self.chunks[tree].range(chunk_key(log, offsets.start)..chunk_key(log, offsets.end)).map(|entry| {
            let (key, value) = entry.into_inner().map_err(engine_error)?;
            Ok((key, value.len() as u64))
        })
    }

    pub fn has_chunks(&self, tree: usize, log: LogId, from: Offset) -> Result<bool> {
        self.chunk_keys(tree, log, from..Offset::MAX).next().transpose().map(|chunk| chunk.is_some())
    }

    /// The bytes of a log from its first chunk in the tree at or after an offset to its last there.
    pub fn span_bytes(&self, tree: usize, log: LogId, from: Offset) -> Result<u64> {
        let entries = self.chunks[tree].range(chunk_key(log, from)..chunk_key(log, Offset::MAX));
        let entries = entries.map(|entry| entry.into_inner().map_err(engine_error));
        let heads = entries.filter(|entry| !entry.as_ref().is_ok_and(|(key, _)| key.len() > CHUNK_KEY_BYTES));
        let mut spans = heads.map(|entry| {
            let (key, value) = entry?;
            let chunk = words(&key).and_then(|[_, first]| Chunk::decode(first, Bytes::from_owner(value)))?;
            Ok::<_, Error>(chunk.header.bytes_before..chunk.header.bytes_before + chunk.size_bytes() as u64)
        });
        let Some(first) = spans.next().transpose()? else { return Ok(0) };
        Ok(spans.next_back().transpose()?.map_or(first.end, |last| last.end) - first.start)
    }

    /// Compares each table with the checksum of its whole file.
    pub fn check_files(&self) -> Result<()> {
        let versions: Vec<_> = self.keyspaces().map(|keyspace| keyspace.tree.current_version()).collect();
        let mut tables = versions.iter().flat_map(|version| version.iter_tables());
        tables.try_for_each(|table| damage::check_table(&table.path, table.checksum().into_u128()))
    }

    pub fn read_counters(&self, bytes_max: usize) -> Result<Counters> {
        let mut counters = Counters::new(bytes_max);
        for record in self.database.snapshot().prefix(&self.chunks[COMMON], log_key(NO_LOG)) {
            let (key, record) = record.into_inner().map_err(engine_error)?;
            words(&key).and_then(|[_, number]| counters.replay(number, &record))?;
        }
        Ok(counters)
    }

    /// A token that goes with each snapshot of fjall, so that the sweeper can wait for all from before some point.
    pub fn generation(&self) -> Arc<()> {
        self.generation.lock().clone()
    }

    /// Begins a new generation. The returned reference is dead once each snapshot of the ended one has been dropped,
    /// pinned or revoked.
    pub fn end_generation(&self) -> Weak<()> {
        Arc::downgrade(&std::mem::take(&mut *self.generation.lock()))
    }
}
