//! The position that a sink's other side keeps, as the JDBC sink's database does. Either side may be restored from a
//! backup, and the local and the remote position then differ.
//!
//! An offset alone does not say which event was delivered, since a restored store gives the offsets that it has lost to
//! new events. Those are younger than any from before the restore, so the position also has its last event's time.

use serde::{Deserialize, Serialize};

use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::engine::store::{LogId, Snapshot};
use crate::storage::log;

/// The other side has the rows of a partition that lie before `next` and are no younger than `time_ms`. Of two
/// positions, the greater is the later.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RemotePosition {
    /// The time of the last delivered event; `None` if the position was written by a release that kept no time.
    pub time_ms: Option<TimeMs>,
    pub next: Offset,
}

impl RemotePosition {
    /// The first offset of the log, as it is now, that this position does not cover.
    pub(super) fn end_in(self, snapshot: &dyn Snapshot, log: LogId) -> Result<Offset> {
        let Some(time_ms) = self.time_ms else { return Ok(self.next) };
        Ok(log::first_since(snapshot, log, &log::state(snapshot, log)?, time_ms + 1)?.min(self.next))
    }
}
