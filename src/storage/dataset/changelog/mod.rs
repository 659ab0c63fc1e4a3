//! Writes a dataset's changelog: one record for each row that a commit changes, with the row before and after.
//! [`catalog::changelogs`](crate::storage::catalog::changelogs) decides when a dataset has one.
//!
//! **The invariant: the stored cells of a snapshot, with the changes from that snapshot's end of the log on, give the
//! stored cells of every later snapshot.** It holds for these reasons:
//!
//! - Every write of a cell passes `RawAccess::for_writing`, which captures the cell's row before the transaction first
//!   writes to it. A commit hook reads the row again, and appends the difference in the same commit. A write that was
//!   rolled back, or that changed nothing, leaves no difference.
//! - Both reads are tracked, so the commit fails if another has changed the row. An increment therefore conflicts like
//!   any other write while the dataset has a changelog.
//! - Every writer has read the dataset's record, which names the log. So a transaction that began before the log was
//!   opened or closed conflicts.
//!
//! The log follows what is stored, which lags behind what reads show in two cases. An expired cell leaves its row when
//! the cleaner deletes it, and a published staged write enters its row when it is folded.
//!
//! The producer of each chunk is the number of its commit, which is the same in all logs that the commit appends to.

mod capture;
mod format;
mod stored_rows;
mod typed_rows;

pub(super) use self::capture::Changelog;
pub use self::format::{RowFormat, unlogged_reason};
pub use self::stored_rows::{INSERTS_PAGE_BYTES, visit_as_inserts};
