//! Drives every sink: reads its partitions in order, decides when rows are due, and hands them to a [`Sink`] in
//! batches.
//!
//! Rows wait in the topic and not in memory. Task `t` of `n` has the partitions that equal `t` modulo `n`. No task
//! reads past the point where a topic gained partitions until all have reached it, which keeps the order of each key.

mod batch;
mod column_mapper;
mod partition;
mod pending;
mod remote_position;

use std::collections::HashMap;
use std::time::{Duration, Instant};

pub use self::batch::SinkBatch;
use self::column_mapper::ColumnMapper;
pub use self::partition::{Partition, first_needed, lag};
use self::partition::{SinkPosition, partitions_by_topic};
pub use self::pending::BatchLimits;
use self::pending::PendingRows;
pub use self::remote_position::RemotePosition;
use super::task::Task;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::catalog::connectors::ConnectorCounter;
use crate::storage::catalog::topics;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

const PAUSE_FOR_OTHER_TASKS: Duration = Duration::from_millis(100);
const PAUSE_MAX: Duration = Duration::from_secs(3600);
/// How often a position that the other side keeps is compared with the local one.
const COMPARE_PAUSE: Duration = Duration::from_secs(30);

/// What a running sink does with the rows that are due.
pub trait Sink {
    /// Delivers the batch, or a first part of it, and has [`SinkBatch::commit`] commit that.
    fn deliver(&mut self, batch: &mut SinkBatch<'_>) -> Result<()>;

    /// The columns that identify a row on the other side. A row that lacks one of them is rejected.
    fn key_columns(&self) -> Vec<&str> {
        Vec::new()
    }

    /// The position that the other side keeps, for a sink that calls [`SinkBatch::reconcile`].
    fn remote_position(&mut self, _partition: &Partition) -> Result<Option<RemotePosition>> {
        Ok(None)
    }

    /// Renames a file whose rows an earlier incarnation has committed, unless that incarnation got to it.
    fn recover(&mut self, _temporary: &str, _path: &str) -> Result<()> {
        Ok(())
    }
}

/// Delivers the rows of the partitions that are assigned to the task, until the task is stopped or fails.
pub fn run(task: &Task, limits: BatchLimits, sink: &mut dyn Sink) -> Result<()> {
    let (store, mut pending) = (task.database.store(), HashMap::new());
    let logs = partitions_by_topic(&mut task.database.read(), &task.connector, task.clock.now_ms())?
        .iter()
        .map(|partitions| store.watch(partitions[0].log))
        .collect();
    let mut changes = [logs, vec![task.database.watch(&keys::topics(task.namespace()))]].concat();
    let (mut mapper, mut next_comparison) = (ColumnMapper::new(task, &sink.key_columns()), Instant::now());
    loop {
        if next_comparison <= Instant::now() {
            rewind_to_remote_positions(task, sink)?;
            next_comparison = Instant::now() + COMPARE_PAUSE;
        }
        changes.iter_mut().for_each(tokio::sync::watch::Receiver::mark_unchanged);
        let pause = deliver_due_batches(task, limits, sink, &mut mapper, &mut pending)?;
        task.wait(pause.min(next_comparison.saturating_duration_since(Instant::now())), &mut changes)?;
    }
}

/// Delivers at most one batch of each partition. Returns how soon there is more to do, unless events arrive.
fn deliver_due_batches(
    task: &Task,
    limits: BatchLimits,
    sink: &mut dyn Sink,
    mapper: &mut ColumnMapper,
    pending: &mut HashMap<Vec<u8>, PendingRows>,
) -> Result<Duration> {
    let (mut txn, mut pause, mut advanced) =
        (Txn::new(task.database.store().frozen_snapshot(), false), PAUSE_MAX, Vec::new());
    for partitions in partitions_by_topic(&mut txn, &task.connector, task.clock.now_ms())? {
        if let Some(topic) = partitions[0].topic.as_ref().filter(|topic| topic.growing_to.is_some()) {
            return task.commit(|txn| topics::finish_growth(txn, &topic.id)).map(|()| Duration::ZERO);
        }
        let positions = partitions
            .iter()
            .map(|partition| partition.position(&mut txn, &task.connector))
            .collect::<Result<Vec<_>>>()?;
        let (live, slowest) =
            (partitions[0].live.clone(), positions.iter().map(|position| position.next).min().unwrap_or(0));
        let barrier = partitions[0]
            .topic
            .iter()
            .flat_map(|topic| &topic.partition_counts)
            .map(|(from, _)| *from)
            .find(|from| *from > slowest.max(live.start));
        for (partition, position) in
            partitions.iter().zip(positions).filter(|(partition, _)| partition.is_assigned_to(task))
        {
            let (key, start) = (partition.key(&task.connector), position.next.max(live.start));
            if let Some((temporary, path)) = &position.publishing {
                return sink
                    .recover(temporary, path)
                    .and_then(|()| partition.clear_publishing(task))
                    .map(|()| Duration::ZERO);
            }
            let rows = pending.entry(key.bytes().to_vec()).or_insert_with(|| PendingRows::starting_at(start));
            if rows.range.start != start {
                *rows = PendingRows::starting_at(start);
            }
            if position.next < live.start {
                skip_expired(task, partition, position, start)?;
                pause = Duration::ZERO;
                continue;
            }
            let end = position.prepared_end.filter(|end| *end > start).or(barrier).unwrap_or(live.end);
            let is_full = rows.count_up_to(task, &**txn.snapshot(), partition, end, limits)?;
            let left = rows.since.map(|since| limits.linger.saturating_sub(since.elapsed()));
            if left.is_some_and(|left| is_full || left.is_zero() || barrier.is_some()) {
                let (range, snapshot) = (rows.range.clone(), &**txn.snapshot());
                sink.deliver(&mut SinkBatch::new(task, partition, range, snapshot, position, mapper))?;
                (*rows, pause) = (PendingRows::starting_at(start), Duration::ZERO);
            } else if left.is_none() && !rows.range.is_empty() {
                advanced.push((key, SinkPosition { next: rows.range.end, prepared_end: None, ..position }));
            } else {
                pause = pause.min(left.or(barrier.map(|_| PAUSE_FOR_OTHER_TASKS)).unwrap_or(PAUSE_MAX));
            }
        }
    }
    if advanced.is_empty() {
        return Ok(pause);
    }
    task.commit(|txn| {
        advanced.iter().for_each(|(key, position)| drop(txn.save(key, position)));
        Ok(())
    })
    .map(|()| Duration::ZERO)
}

/// Moves a position past the events that have expired, and counts them as missed. Their keys are gone, so each
/// partition counts an even part of them.
fn skip_expired(task: &Task, partition: &Partition, position: SinkPosition, start: Offset) -> Result<()> {
    let (gap, count) =
        (start - position.next, u64::from(partition.topic.as_ref().map_or(1, |topic| topic.partitions())));
    let missed = (gap + count - 1 - u64::from(partition.number)) / count;
    let position = SinkPosition { next: start, ..position };
    task.commit(|txn| {
        task.count(txn, ConnectorCounter::Missed, missed).map(|()| txn.save(&partition.key(&task.connector), &position))
    })?;
    task.report_error(format_args!("{gap} events of {} expired or were truncated unread", partition.label()));
    Ok(())
}

/// Rewinds each of the task's partitions to the other side's position, if the other side has lost rows.
fn rewind_to_remote_positions(task: &Task, sink: &mut dyn Sink) -> Result<()> {
    let mut txn = Txn::new(task.database.store().frozen_snapshot(), false);
    for partition in partitions_by_topic(&mut txn, &task.connector, task.clock.now_ms())?
        .iter()
        .flatten()
        .filter(|partition| partition.is_assigned_to(task))
    {
        let position = partition.position(&mut txn, &task.connector)?;
        let Some(known) = position.remote else { continue };
        match sink.remote_position(partition)? {
            Some(found) if found >= known => {}
            Some(found) => {
                let next = found.end_in(&**txn.snapshot(), partition.log)?.min(position.next);
                let moved = SinkPosition { next, remote: Some(found), ..SinkPosition::default() };
                task.commit(|txn| Ok(txn.save(&partition.key(&task.connector), &moved)))?;
                let name = partition.label();
                task.report_error(format_args!(
                    "the other side has lost rows of {name}, which are sent again from offset {next}"
                ));
            }
            // The local position stays, since a restore that is under way may yet bring an older remote position back.
            None => partition.report_missing_position(task, position.next),
        }
    }
    Ok(())
}
