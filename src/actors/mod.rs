//! The supervision tree. Each actor has a file, is given only the handles that it uses, and hides its address behind
//! a handle of its own.
//!
//! ```text
//! Root
//! ├─ Streams ─┬─ Stream ── ConsumerGroup
//! │           └─ IdempotencyExpiry
//! ├─ Programs ── Run ─┬─ Flowlet | Procedure | Runnable     one for each instance of user code
//! │                   ├─ RemoteInstance                     in a cluster, in place of each Flowlet
//! │                   ├─ Job ─────── Task | Hook
//! │                   └─ Workflow ── Hook
//! ├─ NodeAgent ─ Flowlet                                    in a cluster: the instances assigned to this node
//! ├─ Membership                                             in a cluster
//! ├─ Registry ── Service                                    one for each service that sends heartbeats
//! ├─ Connectors ─ ConnectorTask                             one for each task of a connector that runs
//! ├─ Brokers ─── BrokerTask                                 two for each topic on an external broker
//! ├─ Queries ─── Query                                      one for each open query
//! ├─ Views ───── View                                       one for each running version of a materialized view
//! └─ Scheduler, DatasetCleaner, ChangelogTrimmer, Logs, Metrics, LineageExporter, LineageSweeper
//! ```
//!
//! During an upgrade the `Programs` handle also spawns a short-lived InitCheck for each new instance.
//!
//! Actors own only what is alive: threads, timers and caches. All durable state is in the store, so an operation that
//! needs nothing alive, such as an append, goes from the handle straight to a commit.

pub mod brokers;
pub mod cluster;
pub mod connectors;
mod flow;
pub mod housekeeping;
mod instance;
mod job;
pub mod programs;
pub mod queries;
pub mod registry;
pub mod root;
mod serving;
pub mod streams;
pub mod supervision;
pub mod views;

use crate::model::error::{Error, Result};

/// Runs work that reads or decodes a lot on a thread where it may block.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::internal(error.to_string()))?
}
