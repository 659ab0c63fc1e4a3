//! The stored format: the type of each record, in a file for its subject, and in [`keys`] the key that it is stored
//! under. Records are JSON, so the names of their fields and variants must not change. Nothing here reads or writes the
//! store.

pub mod apps;
pub mod brokers;
pub mod checkpoints;
pub mod cluster;
pub mod connectors;
pub mod datasets;
pub mod idempotency;
pub mod keys;
pub mod lineage;
pub mod materialized_views;
pub mod metadata;
pub mod namespaces;
pub mod pipelines;
pub mod plain_views;
pub mod programs;
pub mod registry;
pub mod streams;
pub mod users;
pub mod wiring;
