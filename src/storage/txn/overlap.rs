//! Lets one writer begin its next transaction while the last one commits.
//!
//! The next transaction reads a snapshot from before that commit was sent, with the commit's writes laid over it. It may
//! be committed only after its predecessor has succeeded, and must be dropped otherwise. The store then checks its reads
//! against every commit since that snapshot but the predecessor. So it has seen exactly what a transaction that began
//! after the predecessor would have, and nothing that it does takes effect before the predecessor is durable.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::JoinHandle;

use super::database::{Attempts, CommitOutcome, Database, datasets_of, datasets_used};
use super::scan_index::{ScanIndex, Writes};
use super::{Predecessor, Txn, written_value};
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::chunk::{Chunk, Selection};
use crate::storage::engine::store::{
    Committed, KeyRange, LogId, LogState, Partitions, Rejection, Snapshot, Visitor, Write,
};
use crate::storage::records::datasets::DatasetId;

/// A snapshot with writes that are not committed yet. Its logs are those of the snapshot.
struct PendingSnapshot {
    base: Arc<dyn Snapshot>,
    writes: Arc<Writes>,
    /// It is made by the first scan, and taken out during each.
    scan_index: Mutex<Option<ScanIndex>>,
}

/// A delta that fails here also fails its commit, after which whatever has read this snapshot is dropped.
fn pending_value(key: &[u8], write: &Write, stored: Option<&[u8]>) -> Result<Option<Bytes>> {
    written_value(key, write, stored, &mut None)
}

impl Snapshot for PendingSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.writes.get(key) {
            None => self.base.get(key),
            Some(write @ Write::Add(_)) => pending_value(key, write, self.base.get(key)?.as_deref()),
            Some(write) => pending_value(key, write, None),
        }
    }

    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let taken = self.scan_index.lock().take();
        let mut index = taken.unwrap_or_else(|| ScanIndex::new(&self.writes));
        index.scan(&*self.base, &self.writes, range, pending_value, visit)?;
        *self.scan_index.lock() = Some(index);
        Ok(())
    }

    fn log(&self, log: LogId) -> Result<Option<LogState>> {
        self.base.log(log)
    }

    fn partitions(&self, log: LogId) -> Result<Partitions> {
        self.base.partitions(log)
    }

    fn head(&self, log: LogId, offset: Offset) -> Result<Chunk> {
        self.base.head(log, offset)
    }

    fn pieces(&self, log: LogId, head: &Chunk, selection: Selection) -> Result<Vec<Bytes>> {
        self.base.pieces(log, head, selection)
    }

    fn is_revoked(&self) -> bool {
        self.base.is_revoked()
    }
}

impl Txn {
    /// What this transaction would read now, for those who need a snapshot. Its commit does not check their reads.
    pub fn snapshot_with_writes(&self) -> Arc<dyn Snapshot> {
        let (base, writes) = (self.snapshot.clone(), Arc::new(self.writes.clone()));
        Arc::new(PendingSnapshot { base, writes, scan_index: Mutex::default() })
    }
}

struct Answer {
    result: Result<Committed, Rejection>,
    datasets: BTreeSet<DatasetId>,
    duration: Duration,
}

/// A commit that is under way. Dropping this does not withdraw it.
pub struct PendingCommit {
    snapshot: Arc<PendingSnapshot>,
    predecessor: Predecessor,
    keys_read: usize,
    task: JoinHandle<Answer>,
    answer: Option<Answer>,
}

impl PendingCommit {
    /// Sends a transaction to the store from another thread, so that the caller's can go on at once. The transaction
    /// must not have priority.
    pub async fn begin(database: &Database, mut txn: Txn) -> Self {
        let writes = Arc::new(txn.take_writes());
        let written = datasets_of(writes.keys());
        let locks = database.lock_shared(&written, &Attempts::default()).await;
        // A snapshot from after the commit would show its deltas twice.
        let base = database.store().snapshot();
        let predecessor = Predecessor { snapshot: base.clone(), place: Arc::default() };
        let snapshot = Arc::new(PendingSnapshot { base, writes: writes.clone(), scan_index: Mutex::default() });
        let (database, place, began) = (database.clone(), predecessor.place.clone(), Instant::now());
        let keys_read = txn.reads.len();
        let task = tokio::task::spawn_blocking(move || {
            let (mut datasets, _locks) = (BTreeSet::new(), locks);
            let writes = writes.iter().map(|(key, write)| (key.clone(), write.clone())).collect();
            let result = txn.into_commit_of(writes).and_then(|commit| {
                let Some(mut commit) = commit else { return Ok(Committed::default()) };
                (datasets, commit.place) = (datasets_used(&commit, &written), Some(place));
                tokio::runtime::Handle::current().block_on(database.apply(commit))
            });
            Answer { result, datasets, duration: began.elapsed() }
        });
        Self { snapshot, predecessor, keys_read, task, answer: None }
    }

    /// Begins the transaction that follows this one.
    pub fn next_txn(&self) -> Txn {
        let mut txn = Txn { predecessor: Some(self.predecessor.clone()), ..Txn::new(self.snapshot.clone(), false) };
        // It will be about as large, and growing a large map costs as much as filling it.
        txn.reads.reserve(self.keys_read + self.keys_read / 8);
        txn.writes.reserve(self.snapshot.writes.len() + self.snapshot.writes.len() / 8);
        txn
    }

    /// Waits for the store's answer. Returns whether the commit has succeeded, and so shows in new snapshots.
    pub async fn wait(&mut self) -> bool {
        if self.answer.is_none() {
            self.answer = Some(answer_of(&mut self.task).await);
        }
        self.answer.as_ref().is_some_and(|answer| answer.result.is_ok())
    }

    /// Like [`Database::commit`]. It also returns how long the commit took.
    pub async fn end(mut self, attempts: &mut Attempts) -> Result<(CommitOutcome, Duration)> {
        let Answer { result, datasets, duration } = match self.answer.take() {
            Some(answer) => answer,
            None => answer_of(&mut self.task).await,
        };
        attempts.add_datasets(datasets);
        attempts.record(result).map(|committed| (CommitOutcome::of(committed), duration))
    }
}

async fn answer_of(task: &mut JoinHandle<Answer>) -> Answer {
    task.await.unwrap_or_else(|error| Answer {
        result: Err(Error::internal(format!("a commit has not ended: {error}")).into()),
        datasets: BTreeSet::new(),
        duration: Duration::ZERO,
    })
}
