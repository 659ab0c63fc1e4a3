//! The `Store` trait, and its two back ends.

pub mod chunk;
mod commit_queue;
pub mod dump;
pub mod embedded;
mod key;
pub mod postgres;
pub mod staged_log;
pub mod store;
pub mod suspend;
mod watchers;
mod write_history;
