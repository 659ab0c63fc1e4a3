//! Runs transactions against a store until they commit. [`Database::transact`] is the whole loop; a caller with a loop
//! of its own uses [`Database::begin`] and [`Database::commit`].
//!
//! Concurrency is optimistic. A transaction that keeps losing gets priority: it takes the **priority lock** of each
//! dataset that it uses before it takes its snapshot. Other writers on this node hold those locks shared while they
//! commit, so they wait until it is done. While a transaction with priority waits for a service, services bypass all
//! priority locks, or the two would wait for each other.
//!
//! Every transaction takes its locks in the order of their ids, so no two wait for each other.
//!
//! The locks only help progress; correctness rests on the store's checks alone.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics::Histogram;
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock, watch};

use super::Txn;
use crate::model::error::{Error, Result};
use crate::storage::engine::store::{Commit, Committed, Key, Rejection, Store};
use crate::storage::records::datasets::DatasetId;
use crate::storage::records::keys::{LAST_ID_TAG, Path, dataset_of, state_of};

const CONFLICTS_BEFORE_PRIORITY: u32 = 2;
/// The counter that numbers logs and datasets is the catalog's one hot key, so it has a priority lock too.
const ID_COUNTER: DatasetId = DatasetId(0);
/// After this wait a priority lock is abandoned and replaced, since its holder may be stuck for good.
const PRIORITY_LOCK_WAIT_MAX: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Database {
    store: Arc<dyn Store>,
    commit_seconds: Histogram,
    priority_locks: Arc<Mutex<HashMap<DatasetId, Arc<RwLock<()>>>>>,
    /// How many transactions with priority are waiting for a service.
    leases: watch::Sender<usize>,
    entities_max: usize,
}

/// What one piece of work has learnt from its failed commits.
#[derive(Default)]
pub struct Attempts {
    conflicts: u32,
    datasets: BTreeSet<DatasetId>,
    is_eager: bool,
    is_service: bool,
}

impl Attempts {
    /// The attempts for the work of a service, which other transactions may be waiting for.
    pub fn of_service() -> Self {
        Self { is_service: true, ..Self::default() }
    }

    pub fn conflicts(&self) -> u32 {
        self.conflicts
    }

    pub fn has_priority(&self) -> bool {
        self.conflicts >= CONFLICTS_BEFORE_PRIORITY
    }

    /// Whether the work must run again with each write checked as it is made.
    pub fn is_eager(&self) -> bool {
        self.is_eager
    }

    pub(super) fn add_datasets(&mut self, datasets: BTreeSet<DatasetId>) {
        self.datasets.extend(datasets);
    }

    /// Learns from the store's answer. `None` means that the work must run again.
    pub(super) fn record(&mut self, result: Result<Committed, Rejection>) -> Result<Option<Committed>> {
        match result {
            Ok(committed) => {
                *self = Self { is_service: self.is_service, ..Self::default() };
                return Ok(Some(committed));
            }
            Err(Rejection::Conflict) => self.conflicts += 1,
            Err(Rejection::BadDelta(_) | Rejection::DeferredWriteFailed) => self.is_eager = true,
            Err(Rejection::Fenced) => return Err(Error::unavailable("the program was stopped or its work was moved")),
            Err(Rejection::Failed(error)) => return Err(error),
        }
        Ok(None)
    }
}

/// The priority locks that a transaction holds. Dropping this releases them.
#[derive(Default)]
pub struct PriorityGuard {
    _locks: Vec<OwnedRwLockWriteGuard<()>>,
}

/// Lets services bypass the priority locks until it is dropped.
pub struct PriorityLease(watch::Sender<usize>);

impl Drop for PriorityLease {
    fn drop(&mut self) {
        self.0.send_modify(|leases| *leases -= 1);
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum CommitOutcome {
    Committed,
    /// Nothing was applied; run the work again with the same [`Attempts`].
    Retry,
}

impl CommitOutcome {
    pub(super) fn of(committed: Option<Committed>) -> Self {
        committed.map_or(Self::Retry, |_| Self::Committed)
    }
}

impl Database {
    pub fn new(store: Arc<dyn Store>, commit_seconds: Histogram) -> Self {
        Self {
            store,
            commit_seconds,
            priority_locks: Arc::default(),
            leases: watch::Sender::new(0),
            entities_max: usize::MAX,
        }
    }

    pub fn with_entities_max(self, entities_max: usize) -> Self {
        Self { entities_max, ..self }
    }

    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    /// A transaction for reading only.
    pub fn read(&self) -> Txn {
        Txn::new(self.store.snapshot(), false)
    }

    fn priority_lock(&self, dataset: DatasetId) -> Arc<RwLock<()>> {
        self.priority_locks.lock().entry(dataset).or_default().clone()
    }

    /// Signals after each later write of a record of this type.
    pub fn watch<T>(&self, records: &Path<T>) -> watch::Receiver<()> {
        self.store.watch_keys(records.tag())
    }

    pub fn forget_priority_lock(&self, dataset: DatasetId) {
        self.priority_locks.lock().remove(&dataset);
    }

    pub fn lease_priority(&self) -> PriorityLease {
        self.leases.send_modify(|leases| *leases += 1);
        PriorityLease(self.leases.clone())
    }

    /// `None` if the wait was given up, or if a service bypassed the lock under a [`PriorityLease`].
    async fn acquire_priority_lock<G, F: Future<Output = G>>(
        &self,
        dataset: DatasetId,
        attempts: &Attempts,
        acquire: fn(Arc<RwLock<()>>) -> F,
    ) -> Option<G> {
        tokio::select! {
            biased;
            guard = acquire(self.priority_lock(dataset)) => Some(guard),
            () = async { tokio::time::sleep(PRIORITY_LOCK_WAIT_MAX).await } => {
                self.forget_priority_lock(dataset);
                None
            }
            () = async { drop(self.leases.subscribe().wait_for(|leases| *leases > 0).await) }, if attempts.is_service => None,
        }
    }

    /// Begins a transaction, after taking its priority locks if it has lost often enough.
    pub async fn begin(&self, attempts: &Attempts) -> (Txn, PriorityGuard) {
        let mut locks = Vec::new();
        if attempts.has_priority() {
            for dataset in &attempts.datasets {
                locks.extend(self.acquire_priority_lock(*dataset, attempts, RwLock::write_owned).await);
            }
        }
        (Txn::new(self.store.snapshot(), attempts.is_eager), PriorityGuard { _locks: locks })
    }

    /// Commits a transaction and returns once it is durable. A rejection that running it again can cure is recorded in
    /// `attempts`.
    pub async fn commit(&self, txn: Txn, _priority: PriorityGuard, attempts: &mut Attempts) -> Result<CommitOutcome> {
        let result = self.submit(txn, attempts).await;
        attempts.record(result).map(CommitOutcome::of)
    }

    async fn submit(&self, txn: Txn, attempts: &mut Attempts) -> Result<Committed, Rejection> {
        let Some(commit) = txn.into_commit()? else { return Ok(Committed::default()) };
        let written = datasets_of(commit.writes.iter().map(|(key, _)| key));
        attempts.add_datasets(datasets_used(&commit, &written));
        let _locks = self.lock_shared(&written, attempts).await;
        self.apply(commit).await
    }

    /// Waits for any transaction with priority on these datasets, and keeps further ones waiting.
    pub(super) async fn lock_shared(
        &self,
        datasets: &[DatasetId],
        attempts: &Attempts,
    ) -> Vec<OwnedRwLockReadGuard<()>> {
        let mut locks = Vec::new();
        if !attempts.has_priority() {
            for dataset in datasets {
                locks.extend(self.acquire_priority_lock(*dataset, attempts, RwLock::read_owned).await);
            }
        }
        locks
    }

    /// Sends a commit straight to the store, and measures how long it takes. Writes that depend on no read need no
    /// transaction, and may call this directly.
    pub async fn apply(&self, commit: Commit) -> Result<Committed, Rejection> {
        let began = Instant::now();
        let result = self.store.commit(commit).await;
        self.commit_seconds.record(began.elapsed());
        result
    }

    /// Runs `work` again until it commits or fails. A failure writes nothing.
    pub async fn transact<T>(&self, work: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.transact_with_offsets(work).await.map(|(value, _)| value)
    }

    /// Like [`Self::transact`]. It also returns the offsets that the transaction's appends were given.
    pub async fn transact_with_offsets<T>(
        &self,
        mut work: impl FnMut(&mut Txn) -> Result<T>,
    ) -> Result<(T, Committed)> {
        let mut attempts = Attempts::default();
        loop {
            let (mut txn, _priority) = self.begin(&attempts).await;
            let value = match work(&mut txn).and_then(|value| txn.check_entities(self.entities_max).map(|()| value)) {
                Err(_) if txn.is_revoked() => continue,
                value => value?,
            };
            let result = self.submit(txn, &mut attempts).await;
            if let Some(committed) = attempts.record(result)? {
                return Ok((value, committed));
            }
        }
    }
}

/// The ids of the priority locks of all that a commit reads, together with those of what it writes.
pub(super) fn datasets_used(commit: &Commit, written: &[DatasetId]) -> BTreeSet<DatasetId> {
    let mut used = BTreeSet::from_iter(written.iter().copied());
    if let Some(reads) = &commit.reads {
        used.extend(datasets_of(reads.keys.iter()));
        used.extend(reads.ranges.iter().filter_map(|range| dataset_of(&range.start)));
    }
    used
}

/// The ids of the keys' priority locks, in the order in which locks are taken, which is not the order of the keys.
pub(super) fn datasets_of<'a>(keys: impl Iterator<Item = &'a Key>) -> Vec<DatasetId> {
    let mut datasets = Vec::new();
    // Instances may contend for one timer as for a cell, so a flowlet's state has a lock too. No dataset has its id.
    let other =
        |key: &Key| state_of(key).map(|state| DatasetId(state.0)).or((**key == [LAST_ID_TAG]).then_some(ID_COUNTER));
    for dataset in keys.filter_map(|key| dataset_of(key).or_else(|| other(key))) {
        if datasets.last() != Some(&dataset) {
            datasets.push(dataset);
        }
    }
    datasets.sort_unstable();
    datasets.dedup();
    datasets
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;
    use crate::model::clock::Clock;
    use crate::storage::engine::embedded::EmbeddedStore;
    use crate::storage::records::checkpoints::StateId;
    use crate::storage::records::keys;

    #[tokio::test]
    async fn a_writer_and_a_transaction_with_priority_never_wait_for_each_other() {
        let directory = tempfile::tempdir().unwrap();
        let store = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
        let database = Database::new(store, Histogram::noop());
        for (dataset, state) in [(1, 2), (2, 1)] {
            let datasets = [DatasetId(1), DatasetId(2)].into();
            let loser = Attempts { conflicts: CONFLICTS_BEFORE_PRIORITY, datasets, ..Attempts::default() };
            // An earlier commit holds the first lock, so both of the others queue up for it.
            let earlier = database.priority_lock(DatasetId(1)).read_owned().await;
            let mut with_priority = pin!(database.begin(&loser));
            let mut writer = pin!(database.transact(|txn| {
                txn.put(&keys::cells(DatasetId(dataset)), "".into());
                txn.put(&keys::state(StateId(state)), "".into());
                Ok(())
            }));
            assert!(with_priority.as_mut().now_or_never().is_none() && writer.as_mut().now_or_never().is_none());
            drop(earlier);
            assert!(with_priority.now_or_never().is_some(), "the writer holds the second lock and waits for the first");
            writer.await.unwrap();
        }
    }
}
