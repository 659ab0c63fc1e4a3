//! How operators store their state. These formats are permanent. Behind a node's prefix, its keys are:
//!
//! | Key | Value |
//! |---|---|
//! | 0, a group's key | the group's **head**, which is all of a small group |
//! | 0, a group's key, two numbers | a **page** of one of the group's collections that have outgrown the head |
//! | 1 | the key at which the deletion of expired groups goes on |
//! | 2, a queue's number | the first key of that queue of timers |
//! | 2, a queue's number, a time, more | some timers |
//!
//! A group is only ever read by point reads, so no change of a row has to scan past the tombstones of earlier ones.

pub mod codec;
pub mod context;
pub mod entries;
pub mod group;
pub mod keyed;
pub mod timers;
pub mod tree;
