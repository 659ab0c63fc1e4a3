//! The supervision tree. Each actor has a file, and hides its address behind a handle.
//!
//! ```text
//! Fabric
//! ├─ Streams ─── Stream ── ConsumerGroup
//! ├─ Programs ── Run ─┬─── Flowlet | Procedure | Runnable      one for each instance, on the pool
//! │                   ├─── Job ─────── Task | Hook
//! │                   └─── Workflow ── Hook
//! ├─ Registry ── Service                                       one for each service that sends heartbeats
//! ├─ Connectors ─ ConnectorTask
//! ├─ Brokers ─── BrokerTask                                    two for each topic on an external broker
//! ├─ Queries ─── Query                                         one for each open handle
//! └─ Scheduler, Janitor, Logs, Metrics, Exporter, Sweeper
//! ```
//!
//! Actors own what is alive: threads, timers, caches. What is true is in the store, so an operation that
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

use crate::model::error::{Error, Result};

/// Runs work that reads or decodes a lot on a thread where it may block.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::internal(error.to_string()))?
}
