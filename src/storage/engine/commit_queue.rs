//! The queue from [`Store::commit`](super::store::Store::commit) to a back end's committer, which takes the waiting
//! commits as one **group** and makes them durable together.
//!
//! The queue is bounded by its senders: each has one commit in flight, or holds a part of the memory for requests.

use tokio::sync::oneshot;

use super::store::{Commit, Committed, Rejection};
use crate::model::error::Error;

/// A group takes no more commits once it reaches either limit. That bounds how long its first commit waits, and how
/// long a node holds the lock of the PostgreSQL store.
pub const GROUP_BYTES_MAX: usize = 8 << 20;
pub const GROUP_COMMITS_MAX: usize = 4096;

pub type CommitReply = oneshot::Sender<Result<Committed, Rejection>>;

pub enum CommitRequest {
    Commit(Commit, CommitReply),
    /// Ends the committer, after the commits that were sent before.
    Close,
}

pub fn closed() -> Error {
    Error::outage("the store is closed")
}
