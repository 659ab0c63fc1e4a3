//! The `Store` trait, and its two back ends.

pub mod chunk;
pub mod embedded;
pub mod key;
pub mod postgres;
pub mod staged_log;
pub mod store;
pub mod suspend;
pub mod watchers;
pub mod write_history;
