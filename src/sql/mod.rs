//! SQL over a namespace's datasets and streams.
//!
//! DataFusion runs in a worker process, because nothing less can bound it: an expression can take any amount of memory,
//! stack or time without asking. The worker can open no file or socket. It asks the server for tables and for pages of
//! their bytes, which come from one snapshot, and sends rows back as JSON. What does not fit in its memory goes to one
//! unnamed file, which it is started with.
//!
//! `engine` is the worker's side, and exists only with the feature `sql`. `worker` is the server's handle on the
//! process, and `worker_protocol` is what the two say to each other.

pub mod catalog;
pub mod ddl;
pub mod declared;
pub mod definition;
#[cfg(feature = "sql")]
mod engine;
pub mod incremental;
pub mod insert;
pub mod lineage;
mod ranges;
pub mod scan;
pub mod table;
pub mod views;
pub mod worker;
pub mod worker_evaluator;
mod worker_process;
pub mod worker_protocol;
pub mod write;
