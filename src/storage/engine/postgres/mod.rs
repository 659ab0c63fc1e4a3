//! The store for a cluster, in PostgreSQL.
//!
//! Commits are numbered. A node takes the next number by locking one row, checks its waiting commits against all before
//! them, and writes them as one SQL transaction, with a row in the journal that names what they changed. Every node
//! reads the journal, which keeps its cache true and wakes its watchers. A snapshot is a number: replaced values are
//! kept until no node has a snapshot from before them.

mod address;
mod cache;
pub mod changes;
mod commit_group;
mod committer;
mod connection;
mod health;
pub mod import;
mod journal;
mod reads;
mod schema;
mod snapshot;
mod sweeper;
mod tls;

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::{Handle, Runtime};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;

pub use self::address::Address;
use self::committer::Request;
use self::connection::Pool;
use self::health::Health;
use self::journal::Journal;
pub use self::tls::tls;
use super::store::{Commit, LogId, Rejection, Snapshot, Store};
use super::suspend;
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};

/// What the tasks of the store, and its snapshots, have in common.
struct Node {
    pool: Pool,
    journal: Journal,
    health: Health,
    runtime: Handle,
}

pub struct PostgresStore {
    node: Arc<Node>,
    commits: mpsc::UnboundedSender<Request>,
    catch_ups: mpsc::UnboundedSender<oneshot::Sender<Result<()>>>,
    /// The runtime, its committer, and the id under which this node holds its snapshots.
    running: Mutex<Option<(Runtime, JoinHandle<()>, i64)>>,
}

fn closed() -> Error {
    Error::outage("the store is closed")
}

/// Waits while `runtime` does the work. That blocks the calling thread, unless it can [`suspend`] its task.
fn wait_for<T: Send + 'static>(runtime: &Handle, work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    let (reply, answer) = std::sync::mpsc::sync_channel(1);
    let (done, is_done) = oneshot::channel();
    runtime.spawn(async move {
        drop(reply.send(work.await));
        drop(done);
    });
    suspend::until(is_done);
    answer.recv().map_err(|_| closed())?
}

/// Runs `start` with a new runtime, which it returns unless that fails.
fn with_runtime<T>(start: impl FnOnce(&Handle) -> Result<T>) -> Result<(Runtime, T)> {
    // One thread can check a large group of commits while the other goes on reading.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).thread_name("store").enable_all().build();
    let runtime = runtime.map_err(|error| Error::unavailable(format!("can't start the store's threads: {error}")))?;
    match start(runtime.handle()) {
        Ok(value) => Ok((runtime, value)),
        Err(error) => {
            runtime.shutdown_background();
            Err(error)
        }
    }
}

fn random_id() -> i64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    (high ^ low).cast_signed()
}

impl PostgresStore {
    /// Creates the tables if they are missing.
    pub fn open(address: &Address, cache_bytes_max: usize, clock: Clock) -> Result<Self> {
        Self::start(address, cache_bytes_max, clock, false)
    }

    /// For the one who imports into it, to read back.
    pub fn open_unfinished(address: &Address, cache_bytes_max: usize) -> Result<Self> {
        Self::start(address, cache_bytes_max, Clock::system(), true)
    }

    fn start(address: &Address, cache_bytes_max: usize, clock: Clock, is_importing: bool) -> Result<Self> {
        let reader = random_id();
        let (runtime, node) = with_runtime(|runtime| {
            let node = Arc::new(Node {
                pool: Pool::new(address),
                journal: Journal::new(cache_bytes_max, clock.clone()),
                health: Health::default(),
                runtime: runtime.clone(),
            });
            wait_for(runtime, async move {
                if schema::ensure(&node.pool.connector).await?.1 != schema::FORMAT && !is_importing {
                    return Err(Error::conflict(
                        "a migration into it has not finished; let `flowstead migrate` end, or run it again",
                    ));
                }
                let connection = node.pool.get().await?;
                node.catch_up(&connection).await?;
                // The node shows nothing that a failover could take back.
                connection.await_standbys().await?;
                sweeper::hold(&node, &connection, reader).await?;
                Ok(node)
            })
        })
        .map_err(|error| error.at(address))?;
        let ((commits, commit_queue), (catch_ups, catch_up_queue)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        runtime.spawn(journal::follow(node.clone(), catch_up_queue));
        runtime.spawn(sweeper::run(node.clone(), reader));
        let committer = runtime.spawn(committer::run(node.clone(), clock, commit_queue));
        Ok(Self { node, commits, catch_ups, running: Mutex::new(Some((runtime, committer, reader))) })
    }
}

impl Drop for PostgresStore {
    fn drop(&mut self) {
        self.close();
    }
}

impl Store for PostgresStore {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(snapshot::PostgresSnapshot::new(self.node.clone(), true))
    }

    fn catch_up(&self) -> Option<BoxFuture<'static, Result<()>>> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.catch_ups.send(reply);
        Some(Box::pin(async { outcome.await.unwrap_or_else(|_| Err(closed())) }))
    }

    fn frozen_snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(snapshot::PostgresSnapshot::new(self.node.clone(), false))
    }

    fn health(&self) -> Result<()> {
        self.node.health.check_commits()
    }

    fn is_stalled(&self) -> bool {
        self.node.health.is_stalled()
    }

    fn last_outage(&self) -> Option<Instant> {
        self.node.health.last_outage()
    }

    fn commit(&self, commit: Commit) -> BoxFuture<'static, Result<(), Rejection>> {
        commit.assert_invariants();
        let (reply, outcome) = oneshot::channel();
        let _ = self.commits.send(Request::Commit(commit, reply));
        Box::pin(async { outcome.await.unwrap_or_else(|_| Err(closed().into())) })
    }

    fn close(&self) {
        let Some((runtime, committer, reader)) = self.running.lock().take() else { return };
        let (_, node) = (self.commits.send(Request::Close), self.node.clone());
        let leave = wait_for(runtime.handle(), async move {
            let _ = committer.await;
            node.health.check_reads()?;
            sweeper::release(&*node.pool.get().await?, reader).await
        });
        if let Err(error) = leave {
            tracing::debug!("the store keeps this node's snapshots a little longer: {error}");
        }
        runtime.shutdown_background();
    }

    fn watch(&self, log: LogId) -> watch::Receiver<()> {
        self.node.journal.watchers.of_log(log)
    }

    fn watch_keys(&self, tag: u8) -> watch::Receiver<()> {
        self.node.journal.watchers.of_keys(tag)
    }
}
