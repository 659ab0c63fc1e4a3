//! For a sink whose other side keeps a position too. Either side may be restored from a backup, and the two positions
//! then differ.
//!
//! An offset alone does not say which event was delivered, since a restored store gives the offsets that it has lost
//! to new events. Those are younger than any from before the restore, so the position also has its last event's time.

use serde::{Deserialize, Serialize};

use super::{Batch, Lane, Position, Sink, lanes};
use crate::connectors::task::Task;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::store::Snapshot;
use crate::storage::log;
use crate::storage::txn::Txn;

/// The other side has the rows of a lane that lie before `next` and are no younger than `time_ms`. Of two, the greater
/// is the later one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Delivered {
    /// `None` if a release that kept no time has written it.
    pub time_ms: Option<TimeMs>,
    pub next: Offset,
}

impl Delivered {
    /// The first offset of the lane, as it is now, that this does not cover.
    fn end_in(self, snapshot: &dyn Snapshot, lane: &Lane) -> Result<Offset> {
        let Some(time_ms) = self.time_ms else { return Ok(self.next) };
        Ok(log::first_since(snapshot, lane.log, &log::state(snapshot, lane.log)?, time_ms + 1)?.min(self.next))
    }
}

impl Batch<'_> {
    /// Takes the other side's position. Returns the first offset that it lacks, and its position after this batch.
    pub fn compare(&mut self, found: Option<Delivered>) -> Result<(Offset, Delivered)> {
        let Position { next, promised, delivered: known, .. } = self.position;
        if found.is_none() && known.is_some() {
            note_missing(self.task, self.lane, next);
        } else if found < known {
            // The next life of the task goes back.
            return Err(Error::unavailable("the other side has lost rows that it had taken"));
        }
        // The other side commits first, so it may be ahead by the batch that was promised.
        let is_ahead = found != known && found.is_some_and(|found| found.next > next && Some(found.next) != promised);
        if is_ahead {
            self.task.note_error(format_args!(
                "the other side has later rows of {} than were sent from here, as after a restore; new rows follow them",
                self.lane.label()
            ));
        }
        // If it has no time to tell the rows apart by, a repeat is better than a loss.
        let first = match found.filter(|found| found.next > next && (found.time_ms.is_some() || !is_ahead)) {
            Some(found) => found.end_in(self.snapshot, self.lane)?,
            None => next,
        };
        let after = Delivered { time_ms: Some(self.last_time_ms()?), next: self.range.end };
        Ok((first, *self.delivered.insert(found.map_or(after, |found| found.max(after)))))
    }
}

/// Moves each of the task's lanes back to the other side's position, if that has gone back.
pub(super) fn follow_other_side(task: &Task, sink: &mut dyn Sink) -> Result<()> {
    let mut txn = Txn::new(task.database.store().frozen_snapshot(), false);
    for lane in lanes(&mut txn, &task.connector, task.clock.now_ms())?.iter().flatten().filter(|lane| lane.is_of(task))
    {
        let position = lane.position(&mut txn, &task.connector)?;
        let Some(known) = position.delivered else { continue };
        match sink.delivered(lane)? {
            Some(found) if found >= known => {}
            Some(found) => {
                let next = found.end_in(&**txn.snapshot(), lane)?.min(position.next);
                let moved = Position { next, delivered: Some(found), ..Position::default() };
                task.commit(|txn| Ok(txn.save(&lane.key(&task.connector), &moved)))?;
                let name = lane.label();
                task.note_error(format_args!(
                    "the other side has lost rows of {name}, which are sent again from offset {next}"
                ));
            }
            // Ours stays, since a restore that is under way may yet bring an older one back.
            None => note_missing(task, lane, position.next),
        }
    }
    Ok(())
}

fn note_missing(task: &Task, lane: &Lane, next: Offset) {
    let name = lane.label();
    task.note_error(format_args!(
        "the other side has no position for {name}, and may lack its rows before offset {next}"
    ));
}
