//! What all sinks share: reading their partitions in order, deciding when rows are due, and keeping positions.
//!
//! Rows wait in the topic and not in memory. Task `t` of `n` has the partitions that equal `t` modulo `n`, and no task
//! reads past the point where a topic gained partitions until all have reached it, which keeps the order of each key.

mod batch;
mod delivered;
mod members;
mod partition;
mod waiting;

use std::collections::HashMap;
use std::time::{Duration, Instant};

pub use self::batch::Batch;
pub use self::delivered::Delivered;
use self::members::Members;
pub use self::partition::{Lane, first_needed, lag};
use self::partition::{Position, lanes};
pub use self::waiting::Limits;
use self::waiting::Waiting;
use super::task::Task;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::catalog::connectors::Counter;
use crate::storage::catalog::topics;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

const PAUSE_FOR_OTHER_TASKS: Duration = Duration::from_millis(100);
const PAUSE_MAX: Duration = Duration::from_secs(3600);
/// How often a position that the other side keeps is compared with ours.
const COMPARE_PAUSE: Duration = Duration::from_secs(30);

pub trait Sink {
    /// Delivers the batch, or a first part of it, and has [`Batch::finish`] commit that.
    fn deliver(&mut self, batch: &mut Batch<'_>) -> Result<()>;

    /// The columns that identify a row on the other side. A row that lacks one of them is rejected.
    fn key_columns(&self) -> Vec<&str> {
        Vec::new()
    }

    /// The position that the other side keeps, for a sink that calls [`Batch::compare`].
    fn delivered(&mut self, _lane: &Lane) -> Result<Option<Delivered>> {
        Ok(None)
    }

    /// Gives a file its name, if an earlier life committed the file's rows and may not have done that.
    fn recover(&mut self, _temporary: &str, _path: &str) -> Result<()> {
        Ok(())
    }
}

pub fn run(task: &Task, limits: Limits, sink: &mut dyn Sink) -> Result<()> {
    let (store, mut waiting) = (task.database.store(), HashMap::new());
    let logs = lanes(&mut task.database.read(), &task.connector, task.clock.now_ms())?
        .iter()
        .map(|lanes| store.watch(lanes[0].log))
        .collect();
    let mut changes = [logs, vec![task.database.watch(&keys::topics(task.namespace()))]].concat();
    let (mut members, mut next_comparison) = (Members::new(task, &sink.key_columns()), Instant::now());
    loop {
        if next_comparison <= Instant::now() {
            follow_other_side(task, sink)?;
            next_comparison = Instant::now() + COMPARE_PAUSE;
        }
        changes.iter_mut().for_each(tokio::sync::watch::Receiver::mark_unchanged);
        let pause = round(task, limits, sink, &mut members, &mut waiting)?;
        task.wait(pause.min(next_comparison.saturating_duration_since(Instant::now())), &mut changes)?;
    }
}

/// Delivers at most one batch of each lane. Returns how soon there is more to do, unless events arrive.
fn round(
    task: &Task,
    limits: Limits,
    sink: &mut dyn Sink,
    members: &mut Members,
    waiting: &mut HashMap<Vec<u8>, Waiting>,
) -> Result<Duration> {
    let (mut txn, mut pause, mut passed) =
        (Txn::new(task.database.store().frozen_snapshot(), false), PAUSE_MAX, Vec::new());
    for lanes in lanes(&mut txn, &task.connector, task.clock.now_ms())? {
        if let Some(topic) = lanes[0].topic.as_ref().filter(|topic| topic.growing_to.is_some()) {
            return task.commit(|txn| topics::settle(txn, &topic.id)).map(|()| Duration::ZERO);
        }
        let positions =
            lanes.iter().map(|lane| lane.position(&mut txn, &task.connector)).collect::<Result<Vec<_>>>()?;
        let (live, slowest) =
            (lanes[0].live.clone(), positions.iter().map(|position| position.next).min().unwrap_or(0));
        let barrier = lanes[0]
            .topic
            .iter()
            .flat_map(|topic| &topic.eras)
            .map(|(from, _)| *from)
            .find(|from| *from > slowest.max(live.start));
        for (lane, position) in lanes.iter().zip(positions).filter(|(lane, _)| lane.is_of(task)) {
            let (key, start) = (lane.key(&task.connector), position.next.max(live.start));
            if let Some((temporary, path)) = &position.publishing {
                return sink.recover(temporary, path).and_then(|()| lane.note_published(task)).map(|()| Duration::ZERO);
            }
            let rows = waiting.entry(key.bytes().to_vec()).or_insert_with(|| Waiting::from(start));
            if rows.range.start != start {
                *rows = Waiting::from(start);
            }
            if position.next < live.start {
                skip_expired(task, lane, position, start)?;
                pause = Duration::ZERO;
                continue;
            }
            let end = position.promised.filter(|end| *end > start).or(barrier).unwrap_or(live.end);
            let is_full = rows.gather(task, &**txn.snapshot(), lane, end, limits)?;
            let left = rows.since.map(|since| limits.linger.saturating_sub(since.elapsed()));
            if left.is_some_and(|left| is_full || left.is_zero() || barrier.is_some()) {
                sink.deliver(&mut Batch::new(task, lane, rows.range.clone(), &**txn.snapshot(), position, members))?;
                (*rows, pause) = (Waiting::from(start), Duration::ZERO);
            } else if left.is_none() && !rows.range.is_empty() {
                passed.push((key, Position { next: rows.range.end, promised: None, ..position }));
            } else {
                pause = pause.min(left.or(barrier.map(|_| PAUSE_FOR_OTHER_TASKS)).unwrap_or(PAUSE_MAX));
            }
        }
    }
    if passed.is_empty() {
        return Ok(pause);
    }
    task.commit(|txn| {
        passed.iter().for_each(|(key, position)| drop(txn.save(key, position)));
        Ok(())
    })
    .map(|()| Duration::ZERO)
}

/// Expired events have lost their keys, so each partition counts its even part of them.
fn skip_expired(task: &Task, lane: &Lane, position: Position, start: Offset) -> Result<()> {
    let (gap, partitions) =
        (start - position.next, u64::from(lane.topic.as_ref().map_or(1, |topic| topic.partitions())));
    let missed = (gap + partitions - 1 - u64::from(lane.partition)) / partitions;
    let position = Position { next: start, ..position };
    task.commit(|txn| {
        task.count(txn, Counter::Missed, missed).map(|()| txn.save(&lane.key(&task.connector), &position))
    })?;
    task.note_error(format_args!("{gap} events of {} expired or were truncated unread", lane.label()));
    Ok(())
}

/// Moves each of the task's lanes back to the other side's position, if that has gone back.
fn follow_other_side(task: &Task, sink: &mut dyn Sink) -> Result<()> {
    let mut txn = Txn::new(task.database.store().frozen_snapshot(), false);
    for lane in lanes(&mut txn, &task.connector, task.clock.now_ms())?.iter().flatten().filter(|lane| lane.is_of(task))
    {
        let position = lane.position(&mut txn, &task.connector)?;
        let Some(known) = position.delivered else { continue };
        match sink.delivered(lane)? {
            Some(found) if found >= known => {}
            Some(found) => {
                let next = found.end_in(&**txn.snapshot(), lane.log)?.min(position.next);
                let moved = Position { next, delivered: Some(found), ..Position::default() };
                task.commit(|txn| Ok(txn.save(&lane.key(&task.connector), &moved)))?;
                let name = lane.label();
                task.note_error(format_args!(
                    "the other side has lost rows of {name}, which are sent again from offset {next}"
                ));
            }
            // Ours stays, since a restore that is under way may yet bring an older one back.
            None => lane.note_missing(task, position.next),
        }
    }
    Ok(())
}
