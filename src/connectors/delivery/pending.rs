//! The rows of a partition that have been counted and not yet delivered.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::partition::Partition;
use crate::connectors::task::Task;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::engine::store::Snapshot;

/// How many entries a loop reads between two checks for a stop.
pub const ENTRIES_BETWEEN_CHECKS: u64 = 4096;

/// A batch is due once it has this many rows or bytes, or its first row has waited for `linger`.
#[derive(Clone, Copy)]
pub struct BatchLimits {
    pub rows: u64,
    pub bytes: u64,
    pub linger: Duration,
}

pub struct PendingRows {
    pub range: Range<Offset>,
    rows: u64,
    bytes: u64,
    pub since: Option<Instant>,
}

impl PendingRows {
    pub fn starting_at(start: Offset) -> Self {
        Self { range: start..start, rows: 0, bytes: 0, since: None }
    }

    /// Counts further rows, up to the offset `end`. Returns whether the limit on rows or bytes is reached.
    pub fn count_up_to(
        &mut self,
        task: &Task,
        snapshot: &dyn Snapshot,
        partition: &Partition,
        end: Offset,
        limits: BatchLimits,
    ) -> Result<bool> {
        let mut reader = partition.reader();
        while self.range.end < end && self.rows < limits.rows && self.bytes < limits.bytes {
            if self.range.end.is_multiple_of(ENTRIES_BETWEEN_CHECKS) {
                task.check_running()?;
            }
            if let Some(entry) = partition.entry(&mut reader, snapshot, self.range.end)? {
                (self.rows, self.bytes) = (self.rows + 1, self.bytes + entry.record.body.len() as u64);
                // A row that waited through a restart or an outage has waited long enough.
                let age = Duration::from_millis(task.clock.now_ms().saturating_sub(entry.time_ms)).min(limits.linger);
                self.since.get_or_insert_with(|| Instant::now().checked_sub(age).unwrap_or_else(Instant::now));
            }
            self.range.end += 1;
        }
        Ok(self.rows >= limits.rows || self.bytes >= limits.bytes)
    }
}
