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

pub mod accounts;
pub mod applications;
pub mod audit;
pub mod brokers;
pub mod cluster;
pub mod connectors;
pub mod consumer_group;
pub mod consumers;
pub mod datasets;
pub mod dead_letters;
pub mod fabric;
pub mod flowlet_state;
pub mod health;
mod janitor;
pub mod kiji;
pub mod lineage;
pub mod logs;
pub mod metrics;
pub mod monitor;
pub mod namespaces;
pub mod pages;
pub mod pipelines;
pub mod programs;
pub mod promote;
pub mod queries;
mod receipts;
pub mod registry;
mod runs;
pub mod scheduler;
mod stream;
pub mod streams;
mod supervision;
pub mod telemetry;
pub mod timekeeper;
pub mod topics;
pub mod upgrade;
mod workers;

use crate::model::error::{Error, Result};

/// Runs work that reads or decodes a lot on a thread where it may block.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::internal(error.to_string()))?
}
