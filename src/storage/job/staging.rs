//! The transactions of a job's tasks, or of a large SQL insert. Each reads the job's snapshot with the job's staged
//! writes laid over it, and adds its own writes to those. The transactions are serializable among themselves, and
//! invisible to everyone else until one commit publishes them all.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::model::clock::TimeMs;
use crate::model::dataset::{counter_of, counter_sum};
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::names::DatasetName;
use crate::storage::catalog::{datasets, programs};
use crate::storage::dataset::cells::{self, Section};
use crate::storage::dataset::staged_writes::{self, Reader};
use crate::storage::engine::chunk::{Block, Chunk, Selection};
use crate::storage::engine::store::{
    Commit, Key, KeyRange, LogId, LogOp, LogState, Partitions, ReadSet, Rejection, Snapshot, SortedRanges, Visitor,
    Write,
};
use crate::storage::records::datasets::{DatasetId, DatasetRecord, StagedWrites, StagedWritesId, StagingOwner};
use crate::storage::records::keys;
use crate::storage::records::programs::RunRecord;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// Stands for the shuffle among a task's appends. No stored log has this id.
pub const SHUFFLE: LogId = LogId(0);

/// The job or the query whose writes are staged.
pub enum Stager {
    Job(Arc<RunRecord>),
    /// A query's handle, and the dataset that it writes.
    Query(uuid::Uuid, DatasetName),
}

impl Stager {
    fn owner(&self) -> StagingOwner<'_> {
        match self {
            Self::Job(run) => StagingOwner::Job(&run.program),
            Self::Query(handle, _) => StagingOwner::Query(*handle),
        }
    }

    fn begin_staging(&self, txn: &mut Txn) -> Result<StagedWritesId> {
        if let Self::Job(run) = self {
            programs::check_current(txn, run)?;
        }
        datasets::begin_staging(txn, self.owner())
    }
}

impl Database {
    /// Repeats an attempt until it returns a value. The attempt returns `None` while published staged writes are in its
    /// way, and is run again whenever they may have been folded.
    pub async fn once_folded<T>(&self, attempt: impl AsyncFn() -> Result<Option<T>>) -> Result<T> {
        loop {
            let mut changed = self.watch(&keys::all_datasets());
            if let Some(value) = attempt().await? {
                return Ok(value);
            }
            let _ = changed.changed().await;
        }
    }
}

pub struct Staging {
    database: Database,
    stager: Stager,
    frozen: Arc<dyn Snapshot>,
    /// The snapshots from which open transactions read the staged writes.
    latest: Mutex<Vec<Weak<dyn Snapshot>>>,
    /// When the snapshot was taken. Nothing expires for the job after that.
    pub now_ms: TimeMs,
    /// The namespace's datasets as the snapshot shows them.
    datasets: HashMap<DatasetId, DatasetRecord>,
    staged_by_dataset: Mutex<HashMap<DatasetId, StagedWrites>>,
    /// The lock that a task holds while it adds to the staged writes.
    write_lock: Arc<tokio::sync::Mutex<()>>,
    /// Events for streams, which wait in memory for the publishing commit.
    sends: Mutex<Sends>,
    send_bytes_max: usize,
}

#[derive(Default)]
struct Sends {
    blocks: Vec<(LogId, Vec<Block>)>,
    size_bytes: usize,
}

/// What one transaction of a task carries over from its failed attempts.
#[derive(Default)]
pub struct StagingAttempts {
    /// The write lock, which is kept after a conflict so that the next attempt can't conflict.
    write_lock: Option<tokio::sync::OwnedMutexGuard<()>>,
    is_eager: bool,
}

/// The output of a transaction that has been staged.
#[derive(Default)]
pub struct StagedOutput {
    /// The pairs that the transaction appended to [`SHUFFLE`].
    pub pairs: Vec<Block>,
    /// The number of cells that the transaction wrote and of events that it sent.
    pub outputs: u64,
}

impl Staging {
    /// Returns `None` while a dataset that the stager may write has earlier staged writes, which must be folded first.
    pub fn open(database: &Database, stager: Stager, send_bytes_max: usize, now_ms: TimeMs) -> Result<Option<Self>> {
        let frozen = database.store().frozen_snapshot();
        let mut txn = Txn::new(frozen.clone(), false);
        let datasets = match &stager {
            Stager::Job(run) => txn.load_all(&keys::datasets(&run.program.app.namespace))?,
            Stager::Query(_, dataset) => vec![datasets::get(&mut txn, dataset)?],
        };
        Ok(datasets.iter().all(|dataset| dataset.staged_writes.is_none()).then(|| Self {
            database: database.clone(),
            stager,
            frozen,
            latest: Mutex::default(),
            now_ms,
            datasets: datasets.into_iter().map(|dataset| (dataset.id, dataset)).collect(),
            staged_by_dataset: Mutex::default(),
            write_lock: Arc::default(),
            sends: Mutex::default(),
            send_bytes_max,
        }))
    }

    /// The job's snapshot, without what it has staged.
    pub fn frozen(&self) -> &Arc<dyn Snapshot> {
        &self.frozen
    }

    /// Releases the snapshots once the work has ended, which a stuck task would otherwise hold for ever.
    pub fn revoke_snapshots(&self) {
        self.frozen.revoke_frozen();
        self.latest.lock().drain(..).filter_map(|latest| latest.upgrade()).for_each(|latest| latest.revoke_frozen());
    }

    fn view(&self) -> StagedSnapshot {
        // The snapshots are taken before the map is read, so that all staged writes that they show are in the map.
        let basis = self.database.store().snapshot();
        let latest = self.database.store().frozen_snapshot();
        let mut open = self.latest.lock();
        open.retain(|latest| latest.strong_count() > 0);
        open.push(Arc::downgrade(&latest));
        drop(open);
        let staged_by_dataset = self.staged_by_dataset.lock().clone();
        StagedSnapshot { frozen: self.frozen.clone(), basis, latest, staged_by_dataset }
    }

    pub fn begin(&self, attempts: &StagingAttempts) -> Txn {
        // A changelog gets these writes when they are folded.
        Txn::new(Arc::new(self.view()), attempts.is_eager).without_commit_hooks()
    }

    /// `None` means that nothing was staged, and that the work must run again with the same `attempts`.
    pub async fn commit(&self, txn: Txn, attempts: &mut StagingAttempts) -> Result<Option<StagedOutput>> {
        let staged = match txn.into_commit() {
            Ok(Some(commit)) => self.stage(commit, attempts).await,
            Ok(None) => Ok(StagedOutput::default()),
            Err(rejection) => Err(rejection),
        };
        match staged {
            Ok(staged) => {
                *attempts = StagingAttempts::default();
                return Ok(Some(staged));
            }
            Err(Rejection::BadDelta(_) | Rejection::DeferredWriteFailed) => attempts.is_eager = true,
            Err(Rejection::Conflict | Rejection::Fenced) => {}
            Err(Rejection::Failed(error)) => return Err(error),
        }
        Ok(None)
    }

    async fn stage(&self, commit: Commit, attempts: &mut StagingAttempts) -> Result<StagedOutput, Rejection> {
        if !commit.writes.is_empty() {
            if attempts.write_lock.is_none() {
                attempts.write_lock = Some(self.write_lock.clone().lock_owned().await);
                // An attempt that has held the lock from its beginning needs no check of its reads.
                if let Some(reads) = commit.reads.as_ref().and_then(|reads| self.reads_of_staged_writes(reads)) {
                    self.database.store().commit(Commit { reads: Some(reads), ..Commit::default() }).await?;
                }
            }
            self.view().check_deltas(&commit.writes)?;
            self.write(&commit.writes).await?;
        }
        let outputs = commit.writes.iter().filter(|(key, _)| cells::is_in(key, Section::Cells)).count() as u64;
        let (mut staged, mut sends) = (StagedOutput { pairs: Vec::new(), outputs }, self.sends.lock());
        for (log, op) in commit.logs {
            match op {
                LogOp::Append { blocks, .. } if log == SHUFFLE => staged.pairs = blocks,
                LogOp::Append { blocks, .. } => {
                    staged.outputs += blocks.iter().map(|block| block.count).sum::<u64>();
                    sends.size_bytes += blocks.iter().map(|block| block.bytes.len()).sum::<usize>();
                    sends.blocks.push((log, blocks));
                }
                _ => {}
            }
        }
        if sends.size_bytes > self.send_bytes_max {
            let limit = self.send_bytes_max;
            return Err(
                Error::too_large(format!("the job has sent over {limit} bytes to streams (batch_bytes_max)")).into()
            );
        }
        Ok(staged)
    }

    /// Only the staged writes can change under a task, so its reads are checked against those alone.
    fn reads_of_staged_writes(&self, reads: &ReadSet) -> Option<ReadSet> {
        let staged_by_dataset = self.staged_by_dataset.lock();
        let staged_over = |key: &[u8]| staged_by_dataset.get(&keys::dataset_of(key)?);
        let mut keys: Vec<Key> = reads
            .keys
            .iter()
            .filter_map(|key| Some(Key::from(&*staged_writes::key(*staged_over(key)?, key))))
            .collect();
        keys.sort_unstable();
        let staged_range = |range: &KeyRange| {
            staged_over(&range.start)
                .map(|staged| staged_writes::key(*staged, &range.start)..staged_writes::key(*staged, &range.end))
        };
        let ranges: SortedRanges = reads.ranges.iter().filter_map(staged_range).collect();
        let view = (&*reads.snapshot as &dyn std::any::Any).downcast_ref::<StagedSnapshot>()?;
        (!keys.is_empty() || !ranges.is_empty()).then(|| ReadSet {
            except: None,
            snapshot: view.basis.clone(),
            keys,
            ranges,
        })
    }

    async fn write(&self, writes: &[(Key, Write)]) -> Result<()> {
        let mut parts = Vec::new();
        for writes in writes.chunk_by(|(a, _), (b, _)| keys::dataset_of(a) == keys::dataset_of(b)) {
            let dataset =
                keys::dataset_of(&writes[0].0).ok_or_else(|| Error::internal("a task wrote outside the datasets"))?;
            let known = self.staged_by_dataset.lock().get(&dataset).copied();
            let staged = match known {
                Some(staged) => staged,
                None => StagedWrites::staged(self.database.transact(|txn| self.stager.begin_staging(txn)).await?),
            };
            self.staged_by_dataset.lock().insert(dataset, staged);
            parts.push((staged, writes));
        }
        let write = self.database.transact(|txn| {
            for (staged, writes) in &parts {
                txn.load(&keys::staged_entry(self.stager.owner(), staged.id))?
                    .ok_or_else(|| Error::conflict("the work has been ended"))?;
                writes.iter().try_for_each(|(cell, write)| staged_writes::stage(txn, *staged, cell, write))?;
            }
            Ok(())
        });
        write.await
    }

    pub fn has_sent_to(&self, log: LogId) -> bool {
        self.sends.lock().blocks.iter().any(|(sent_to, _)| *sent_to == log)
    }

    /// Adds all of the job's output to `txn`. Returns false, and adds nothing, while a dataset that the job wrote has
    /// another job's published staged writes.
    pub fn publish(&self, txn: &mut Txn, now_ms: TimeMs) -> Result<bool> {
        txn.set_savepoint();
        for (dataset, staged) in self.staged_by_dataset.lock().iter() {
            if !datasets::publish_staged(
                txn,
                self.stager.owner(),
                StagedWrites { published_ms: Some(now_ms), ..*staged },
                &self.datasets[dataset],
            )? {
                txn.rollback_to_savepoint();
                return Ok(false);
            }
        }
        for (log, blocks) in &self.sends.lock().blocks {
            txn.snapshot()
                .log(*log)?
                .ok_or_else(|| Error::conflict("a stream that the job sent to has been deleted"))?;
            txn.append_blocks(*log, blocks.clone());
        }
        Ok(true)
    }
}

struct StagedSnapshot {
    frozen: Arc<dyn Snapshot>,
    /// The snapshot since which the reads of staged writes are checked. It is no newer than `latest`, so the check
    /// misses nothing.
    basis: Arc<dyn Snapshot>,
    /// The snapshot from which the staged writes are read. It is frozen, because one call of a reducer may take hours.
    latest: Arc<dyn Snapshot>,
    staged_by_dataset: HashMap<DatasetId, StagedWrites>,
}

impl StagedSnapshot {
    fn staged_over(&self, key: &[u8]) -> Option<StagedWrites> {
        self.staged_by_dataset.get(&keys::dataset_of(key)?).copied()
    }

    fn source(&self, key: &[u8]) -> &dyn Snapshot {
        if keys::is_staged_cell(key) { &*self.latest } else { &*self.frozen }
    }

    fn check_deltas(&self, writes: &[(Key, Write)]) -> Result<(), Rejection> {
        for (cell, write) in writes {
            if let Write::Add(delta) = write {
                let sum =
                    counter_of(Snapshot::get(self, cell)?.as_deref()).and_then(|counter| counter_sum(counter, *delta));
                sum.map_err(|_| Rejection::BadDelta(cell.clone()))?;
            }
        }
        Ok(())
    }
}

impl Reader for &StagedSnapshot {
    fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        self.source(key).get(key)
    }

    fn scan(&mut self, range: KeyRange, visit: Visitor<'_>) -> Result<()> {
        self.source(&range.start).scan(&range, visit)
    }
}

impl Snapshot for StagedSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.staged_over(key)
            .map_or_else(|| self.frozen.get(key), |staged| staged_writes::get(&mut &*self, staged, key))
    }

    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()> {
        match self.staged_over(&range.start) {
            Some(staged) => staged_writes::scan(&mut &*self, staged, range.clone(), visit),
            None => self.frozen.scan(range, visit),
        }
    }

    fn log(&self, log: LogId) -> Result<Option<LogState>> {
        self.frozen.log(log)
    }

    fn partitions(&self, log: LogId) -> Result<Partitions> {
        self.frozen.partitions(log)
    }

    fn head(&self, log: LogId, offset: Offset) -> Result<Chunk> {
        self.frozen.head(log, offset)
    }

    fn pieces(&self, log: LogId, head: &Chunk, selection: Selection) -> Result<Vec<Bytes>> {
        self.frozen.pieces(log, head, selection)
    }
}
