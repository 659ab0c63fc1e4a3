//! What exists: namespaces, streams, datasets, applications and their programs. Each operation is a plain function
//! over a transaction, so that several can commit as one.

pub mod apps;
pub mod backlog;
pub mod datasets;
pub mod namespaces;
pub mod programs;
pub mod registry;
pub mod schedules;
pub mod streams;
pub mod users;
pub mod wiring;
pub mod workflows;
