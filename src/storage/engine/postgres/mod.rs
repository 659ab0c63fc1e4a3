//! The store for a cluster, in PostgreSQL.
//!
//! Commits are numbered. A node's [`committer`] takes the next number by locking one row, checks its waiting commits
//! against all before them, and writes them as one SQL transaction, with a row in the journal table that names what
//! they changed. Every node's [`follower`] reads that table, which keeps the node's cache current and wakes its
//! watchers. A snapshot is a commit's number: replaced values are kept until no node has a snapshot from before them,
//! and then the [`sweeper`] deletes them. [`schema`] describes the tables.

mod address;
mod cache;
pub mod changes;
mod commit_group;
mod committer;
mod connection;
mod follower;
mod health;
pub mod import;
mod journal;
mod node;
mod reads;
mod runtime;
mod schema;
mod snapshot;
mod sweeper;
mod tls;

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;

pub use self::address::PostgresAddress;
use self::connection::Pool;
use self::health::Health;
use self::journal::Journal;
use self::node::NodeState;
use self::runtime::{wait_for, with_runtime};
pub use self::tls::tls;
use super::commit_queue::{CommitRequest, closed};
use super::store::{Commit, Committed, LogId, Rejection, Snapshot, Store};
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};

pub struct PostgresStore {
    node: Arc<NodeState>,
    commits: mpsc::UnboundedSender<CommitRequest>,
    catch_ups: mpsc::UnboundedSender<oneshot::Sender<Result<()>>>,
    /// The runtime, the committer's task, and the id under which this node registers its snapshots. `None` once closed.
    running: Mutex<Option<(Runtime, JoinHandle<()>, i64)>>,
}

impl PostgresStore {
    /// Opens the store, and creates its tables if they are missing.
    pub fn open(address: &PostgresAddress, cache_bytes_max: usize, clock: Clock) -> Result<Self> {
        Self::start(address, cache_bytes_max, clock, false)
    }

    /// Opens a store whose import has not finished, so that the importer can read it back.
    pub fn open_unfinished(address: &PostgresAddress, cache_bytes_max: usize) -> Result<Self> {
        Self::start(address, cache_bytes_max, Clock::system(), true)
    }

    fn start(address: &PostgresAddress, cache_bytes_max: usize, clock: Clock, is_importing: bool) -> Result<Self> {
        let reader_id = schema::random_id();
        let (runtime, node) = with_runtime(|runtime| {
            let node = Arc::new(NodeState {
                pool: Pool::new(address),
                journal: Journal::new(cache_bytes_max, clock.clone()),
                health: Health::default(),
                runtime: runtime.clone(),
            });
            wait_for(runtime, async move {
                if schema::ensure(&node.pool.factory, is_importing).await?.1 != schema::FORMAT && !is_importing {
                    return Err(Error::conflict(
                        "a migration into it has not finished; let `flowstead migrate` end, or run it again",
                    ));
                }
                let connection = node.pool.get().await?;
                node.catch_up(&connection).await?;
                // The node shows nothing that a failover could take back.
                connection.await_standbys().await?;
                sweeper::register_reader(&node, &connection, reader_id).await?;
                Ok(node)
            })
        })
        .map_err(|error| error.at(address))?;
        let ((commits, commit_queue), (catch_ups, catch_up_queue)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        runtime.spawn(follower::run(node.clone(), catch_up_queue));
        runtime.spawn(sweeper::run(node.clone(), reader_id));
        let committer = runtime.spawn(committer::run(node.clone(), clock, commit_queue));
        Ok(Self { node, commits, catch_ups, running: Mutex::new(Some((runtime, committer, reader_id))) })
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

    fn commit(&self, commit: Commit) -> BoxFuture<'static, Result<Committed, Rejection>> {
        commit.assert_invariants();
        let (reply, outcome) = oneshot::channel();
        let _ = self.commits.send(CommitRequest::Commit(commit, reply));
        Box::pin(async { outcome.await.unwrap_or_else(|_| Err(closed().into())) })
    }

    fn close(&self) {
        let Some((runtime, committer, reader_id)) = self.running.lock().take() else { return };
        let (_, node) = (self.commits.send(CommitRequest::Close), self.node.clone());
        let leave = wait_for(runtime.handle(), async move {
            let _ = committer.await;
            node.health.check_reads()?;
            sweeper::unregister_reader(&*node.pool.get().await?, reader_id).await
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
