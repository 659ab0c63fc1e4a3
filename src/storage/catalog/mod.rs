//! What exists: namespaces, streams, datasets, applications and their programs. Each operation is a plain function over
//! a transaction, so that several can commit as one. The records themselves are in [`super::records`].
//!
//! Most files look up and change one subject. [`deploy`] and [`namespace_deletion`] cascade over many subjects,
//! and so use the other files.

pub mod apps;
pub mod archives;
pub mod assignments;
pub mod backlog;
pub mod brokers;
pub mod changelogs;
pub mod connectors;
pub mod consumers;
pub mod dataset_users;
pub mod datasets;
pub mod deploy;
pub mod deploy_plan;
pub mod entities;
pub mod indexes;
pub mod materialized_views;
pub mod namespace_deletion;
pub mod namespaces;
pub mod nodes;
pub mod outbox;
pub mod pipelines;
pub mod plain_views;
pub mod program_logs;
pub mod programs;
pub mod registry;
pub mod rejected_files;
pub mod rewind;
mod rollback;
pub mod schedules;
pub mod streams;
pub mod topics;
pub mod users;
pub mod versions;
pub mod view_logs;
mod view_readers;
pub mod wiring;
pub mod workflows;
