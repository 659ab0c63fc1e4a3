//! The store for one machine, on the LSM trees of fjall. The [`committer`] thread makes commits durable, and the
//! [`sweeper`] thread reclaims the disk space of trimmed logs. [`layout`] says what is stored where.

mod commit_group;
mod committer;
mod counters;
mod damage;
mod dead_bytes;
mod dedicated_trees;
mod directory;
mod free_space;
mod gap_scan;
pub mod import;
mod key_filter;
#[cfg(test)]
mod key_tests;
mod layout;
mod old_snapshots;
mod published;
mod reader;
mod recent_values;
mod snapshot;
mod state_options;
mod sweeper;
mod sync_marker;
#[cfg(test)]
mod tests;
mod trees;

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;

use futures_util::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{oneshot, watch};

use self::committer::Committer;
use self::directory::{Directory, FORMAT_VERSION, OpenMode, in_directory, unusable};
use self::layout::keyspaces_of;
use self::published::Published;
use self::snapshot::EmbeddedSnapshot;
use self::sweeper::{SweepRequest, Sweeper};
use self::sync_marker::SyncMarker;
use self::trees::{Trees, engine_error};
use super::commit_queue::{CommitRequest, closed};
use super::store::{Commit, Committed, FreeSpace, LogId, Rejection, Snapshot, Store};
use super::watchers::Watchers;
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};

pub struct EmbeddedStore {
    trees: Arc<Trees>,
    published: Arc<Published>,
    requests: Sender<CommitRequest>,
    sweeps: Sender<SweepRequest>,
    /// The sweeper and the committer, in the order they must end.
    threads: Mutex<Vec<JoinHandle<()>>>,
    _directory: Directory,
}

impl EmbeddedStore {
    pub fn open(path: &Path, cache_bytes_max: usize, clock: Clock) -> Result<Self> {
        Self::start(path, cache_bytes_max, clock).map_err(|error| in_directory(error, path))
    }

    pub fn with_reserve(self, bytes: Option<u64>) -> Self {
        bytes.inspect(|bytes| _ = self.trees.disk.reserve_bytes.set(*bytes));
        self
    }

    pub fn check_files(&self) -> Result<()> {
        self.trees.check_files()
    }

    #[cfg(test)]
    pub fn piece_bytes_read(&self) -> usize {
        *self.trees.piece_bytes_read.lock()
    }

    pub fn is_in(path: &Path) -> bool {
        path.join("FORMAT").is_file()
    }

    /// Fails if another server has locked the directory. Creates nothing.
    pub fn check_free(path: &Path) -> Result<()> {
        Directory::check_free(path).map_err(|error| in_directory(error, path))
    }

    fn start(path: &Path, cache_bytes_max: usize, clock: Clock) -> Result<Self> {
        let directory = Directory::open(path, OpenMode::Serve)?;
        let sync_marker = SyncMarker::open(&directory.sync_marker_path()).map_err(unusable)?;
        if let Some(format) = directory.format {
            damage::check_and_repair(&directory.store_path(), keyspaces_of(format), sync_marker.group)?;
            directory.discard_keyspaces_after(keyspaces_of(format)).map_err(unusable)?;
            if format < 3 {
                state_options::upgrade(&directory.store_path()).map_err(engine_error)?;
            }
        }
        let trees = Trees::open(&directory, cache_bytes_max / 2)?;
        let group = trees.last_group()?;
        damage::check_reaches(group, sync_marker.group)?;
        if directory.format != Some(FORMAT_VERSION) {
            directory.finish()?;
        }
        let counters = trees.read_counters(cache_bytes_max / 2)?;
        let snapshot =
            RwLock::new(Arc::new(EmbeddedSnapshot::new(&trees, group, Arc::default(), counters.snapshot.clone())));
        let published =
            Arc::new(Published { snapshot, old_snapshots: Mutex::default(), watchers: Watchers::default() });
        let (requests, request_queue) = mpsc::channel();
        let (sweeps, sweep_queue) = mpsc::channel();

        let committer = Committer::new(trees.clone(), published.clone(), sweeps.clone(), counters, clock, group);
        let sweeper = Sweeper::new(trees.clone(), published.clone(), requests.clone())?;
        let threads = vec![
            spawn("sweeper", move || sweeper.run(&sweep_queue))?,
            spawn("committer", move || committer.run(&request_queue, sync_marker))?,
        ];
        Ok(Self { trees, published, requests, sweeps, threads: Mutex::new(threads), _directory: directory })
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let spawned = std::thread::Builder::new().name(name.to_owned()).spawn(work);
    spawned.map_err(|error| Error::unavailable(format!("can't start the {name} thread: {error}")))
}

impl Drop for EmbeddedStore {
    fn drop(&mut self) {
        self.close();
    }
}

impl Store for EmbeddedStore {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.published.snapshot.read().clone()
    }

    fn frozen_snapshot(&self) -> Arc<dyn Snapshot> {
        let frozen = Arc::new(self.published.snapshot.read().frozen());
        self.published.old_snapshots.lock().add_frozen(&frozen);
        frozen
    }

    fn health(&self) -> Result<()> {
        if self.threads.lock().last().is_none_or(JoinHandle::is_finished) {
            return Err(closed());
        }
        self.trees.failure.borrow().clone().map_or(Ok(()), Err)
    }

    fn failure(&self) -> Option<watch::Receiver<Option<Error>>> {
        Some(self.trees.failure.subscribe())
    }

    fn free_space(&self) -> Option<FreeSpace> {
        self.trees.disk.free_space()
    }

    fn commit(&self, commit: Commit) -> BoxFuture<'static, Result<Committed, Rejection>> {
        commit.assert_invariants();
        let (reply, outcome) = oneshot::channel();
        // If the committer is gone, the reply is dropped with the request.
        let _ = self.requests.send(CommitRequest::Commit(commit, reply));
        Box::pin(async { outcome.await.unwrap_or_else(|_| Err(closed().into())) })
    }

    fn close(&self) {
        // A send fails only if its thread has ended already.
        let _ = self.sweeps.send(SweepRequest::Close);
        let _ = self.requests.send(CommitRequest::Close);
        for thread in self.threads.lock().drain(..) {
            if thread.join().is_err() {
                tracing::error!("a storage thread had panicked");
            }
        }
    }

    fn watch(&self, log: LogId) -> watch::Receiver<()> {
        self.published.watchers.of_log(log)
    }

    fn watch_keys(&self, tag: u8) -> watch::Receiver<()> {
        self.published.watchers.of_keys(tag)
    }
}
