//! Runs transactions against a store until they commit.
//!
//! Concurrency is optimistic. A transaction that keeps losing gets priority: it closes the gates of the
//! datasets it uses before it takes its snapshot, and other writers on this node wait until it is done.
//! Gates only help progress; correctness rests on the store's checks alone.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock};

use super::catalog::datasets::DatasetId;
use super::keys::dataset_of;
use super::store::{Commit, Key, Rejection, Store};
use super::txn::Txn;
use crate::model::error::{Error, Result};

const CONFLICTS_BEFORE_PRIORITY: u32 = 2;

#[derive(Clone)]
pub struct Database {
    store: Arc<dyn Store>,
    gates: Arc<Mutex<HashMap<DatasetId, Arc<RwLock<()>>>>>,
}

/// What one piece of work has learnt from its failed commits.
#[derive(Default)]
pub struct Attempts {
    conflicts: u32,
    datasets: BTreeSet<DatasetId>,
    checks_deltas: bool,
}

/// The gates that a transaction has closed. They open when this is dropped.
pub struct Priority(Vec<OwnedRwLockWriteGuard<()>>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum Outcome {
    Committed,
    /// Nothing was applied; run the work again with the same [`Attempts`].
    Again,
}

impl Database {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, gates: Arc::default() }
    }

    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    /// A transaction for reading only.
    pub fn read(&self) -> Txn {
        Txn::new(self.store.snapshot(), false)
    }

    fn gate(&self, dataset: DatasetId) -> Arc<RwLock<()>> {
        self.gates.lock().entry(dataset).or_default().clone()
    }

    pub async fn begin(&self, attempts: &Attempts) -> (Txn, Priority) {
        let mut closed = Vec::new();
        if attempts.conflicts >= CONFLICTS_BEFORE_PRIORITY {
            // Everyone takes gates in the order of their ids, so no two wait for each other.
            for dataset in &attempts.datasets {
                closed.push(self.gate(*dataset).write_owned().await);
            }
        }
        (Txn::new(self.store.snapshot(), attempts.checks_deltas), Priority(closed))
    }

    pub async fn commit(&self, txn: Txn, priority: Priority, attempts: &mut Attempts) -> Result<Outcome> {
        let result = match txn.into_commit() {
            Ok(Some(commit)) => self.submit(commit, &priority, &mut attempts.datasets).await,
            Ok(None) => Ok(()),
            Err(rejection) => Err(rejection),
        };
        match result {
            Ok(()) => {
                *attempts = Attempts::default();
                return Ok(Outcome::Committed);
            }
            Err(Rejection::Conflict) => attempts.conflicts += 1,
            Err(Rejection::BadDelta(_)) => attempts.checks_deltas = true,
            Err(Rejection::Fenced) => return Err(Error::unavailable("the program was stopped or its work was moved")),
            Err(Rejection::Failed(error)) => return Err(error),
        }
        Ok(Outcome::Again)
    }

    async fn submit(
        &self,
        commit: Commit,
        priority: &Priority,
        used: &mut BTreeSet<DatasetId>,
    ) -> Result<(), Rejection> {
        let written = datasets_of(commit.writes.iter().map(|(key, _)| key));
        used.extend(&written);
        if let Some(reads) = &commit.reads {
            used.extend(datasets_of(reads.keys.iter()));
            used.extend(reads.ranges.iter().filter_map(|range| dataset_of(&range.start)));
        }
        let mut passing = Vec::new();
        if priority.0.is_empty() {
            for dataset in written {
                passing.push(self.gate(dataset).read_owned().await);
            }
        }
        self.store.commit(commit).await
    }

    /// Runs `work` again until it commits or fails. A failure writes nothing.
    pub async fn transact<T>(&self, mut work: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let mut attempts = Attempts::default();
        loop {
            let (mut txn, priority) = self.begin(&attempts).await;
            let value = work(&mut txn)?;
            if self.commit(txn, priority, &mut attempts).await? == Outcome::Committed {
                return Ok(value);
            }
        }
    }
}

fn datasets_of<'a>(sorted_keys: impl Iterator<Item = &'a Key>) -> Vec<DatasetId> {
    let mut datasets = Vec::new();
    for dataset in sorted_keys.filter_map(|key| dataset_of(key)) {
        if datasets.last() != Some(&dataset) {
            datasets.push(dataset);
        }
    }
    datasets
}
