//! Everything durable. Each sub-folder uses only those before it in this list:
//!
//! - [`engine`]: the `Store` trait, with its snapshots and atomic commits, and its two back ends.
//! - [`records`]: the types of the stored records, their ids, and the layout of their keys.
//! - [`txn`]: optimistic transactions, and the `Database` that runs them until they commit.
//! - [`log`]: readers of logs, and dead letters, idempotency records and the audit log.
//! - [`dataset`]: the cells of tables, the writes that are staged over them, and their changelogs.
//! - [`checkpoint`]: flowlets' input positions, timers and windows.
//! - [`metadata`]: the properties and tags of entities, and their search index.
//! - [`lineage`]: which runs have used which data.
//! - [`catalog`]: operations on namespaces, streams, applications, programs and the other entities.
//! - [`job`]: the input splits, the shuffle and the staged output of batch jobs.
//! - [`backup`]: copies of a whole store, as backup files and migrations, and their verification.
//!
//! Beside them, [`metric_series`] stores the points of metrics. To follow a commit, begin at [`txn`].

pub mod backup;
pub mod catalog;
pub mod checkpoint;
pub mod dataset;
pub mod engine;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod job;
pub mod lineage;
pub mod log;
pub mod metadata;
pub mod metric_series;
pub mod records;
pub mod txn;

#[cfg(test)]
mod tests;
