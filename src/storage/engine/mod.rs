//! The storage engine: the [`Store`](store::Store) trait and its two back ends, [`embedded`] for one machine and
//! [`postgres`] for a cluster. It holds ordered keys and logs of [`chunk`]s, and knows nothing of what they mean.
//!
//! A commit takes the same steps in both back ends:
//!
//! 1. `Store::commit` puts it in the `commit_queue`, and returns a future of the answer.
//! 2. The back end's `committer` takes the waiting commits as one group.
//! 3. Its `commit_group` checks each commit's fences, and its reads against the `write_history`, and stages its writes.
//! 4. The committer makes the group durable, with one sync or one SQL transaction.
//! 5. Only then does it publish a new snapshot, wake the `watchers`, and answer with the offsets that it
//!    has assigned.

mod block;
pub mod chunk;
mod commit_queue;
mod directory;
pub mod dump;
pub mod embedded;
pub mod gaps;
mod key;
mod pieces;
pub mod postgres;
mod ranges;
mod revocation;
pub mod splitter;
pub mod staged_log;
pub mod store;
pub mod suspend;
mod watchers;
mod write_history;
