//! The outbound task, which publishes the outbox in order. A record leaves the outbox only once the broker has stored
//! it, or in the commit that makes it a dead letter.

use std::time::{Duration, Instant};

use super::message::Outgoing;
use super::task::Task;
use super::{BATCH_BYTES, BATCH_RECORDS_MAX, Client, Published};
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::catalog::brokers::{self, BrokerKind, Spread};
use crate::storage::catalog::topics;
use crate::storage::log::{self, LogReader};
use crate::storage::store::LogOp;
use crate::storage::txn::Txn;
use crate::storage::{keys, outbox};

/// A writer knows the broker's limits as they were when it was made, so an older one does not condemn a record.
const LIMITS_AGE_MAX: Duration = Duration::from_secs(5);

enum Step {
    Rest,
    /// The topic has this many partitions now.
    PlanGrowth(u32),
    /// All that was spread over the old number is published.
    Grow(u32),
    Publish(Offset, Vec<Outgoing>),
}

pub fn run(task: &Task<'_, Spread>) -> Result<()> {
    let (client, outbox) = (task.connect()?, task.link.outbox);
    let mut changes = [task.database.store().watch(outbox)];
    let new_writer = || client.writer(&task.link.remote).map(|writer| (writer, Instant::now()));
    let ((mut writer, mut made), mut records_max) = (new_writer()?, BATCH_RECORDS_MAX);
    loop {
        task.go_on()?;
        changes[0].mark_unchanged();
        match next_step(task, records_max)? {
            Step::Rest => {
                task.commit(|_, side| {
                    side.error = None;
                    Ok(())
                })?;
                task.wait(&mut changes)?;
            }
            Step::PlanGrowth(count) => {
                // No earlier life has seen past this end, since each checks its epoch in the snapshot that it reads.
                task.commit(|txn, side| {
                    side.progress.growth = Some((log::state(&**txn.snapshot(), outbox)?.end, count));
                    Ok(())
                })?;
            }
            Step::Grow(count) => {
                await_mirror(task, &*client)?;
                task.commit(|_, side| {
                    side.progress = Spread { partitions: count, growth: None };
                    Ok(())
                })?;
                // This one may not have heard of the new partitions.
                (writer, made) = new_writer()?;
            }
            Step::Publish(first, records) => match (made.elapsed() > LIMITS_AGE_MAX, writer.publish(&records)?) {
                (_, Published::Stored(count)) => {
                    trim(task, first + count as u64, |_| Ok(()))?;
                    task.count("broker.published", count as u64);
                    records_max = BATCH_RECORDS_MAX.min(records_max * 2);
                }
                // Batches grow again from one, until the record at fault is alone.
                (_, Published::Refused(_)) if records.len() > 1 => records_max = 1,
                (true, Published::Refused(_)) => (writer, made) = new_writer()?,
                (false, Published::Refused(reason)) => give_up(task, first, &reason)?,
            },
        }
    }
}

fn next_step(task: &Task<'_, Spread>, records_max: usize) -> Result<Step> {
    let mut txn = task.database.read();
    let (spread, snapshot) = (task.side(&mut txn)?.progress, txn.snapshot().clone());
    let state = log::state(&*snapshot, task.link.outbox)?;
    let end = match spread.growth {
        Some((from, count)) if from <= state.start => return Ok(Step::Grow(count)),
        Some((from, _)) => from,
        None => {
            let lanes = brokers::side(&mut txn, &keys::inbound(task.link.outbox))?.progress.lanes.len() as u32;
            let count = topics::get(&mut txn, &task.topic.namespace, task.topic.name.as_str())?.partitions().max(lanes);
            if count > spread.partitions {
                return Ok(Step::PlanGrowth(count));
            }
            state.end
        }
    };
    let (mut reader, mut records, mut size_bytes) = (LogReader::new(task.link.outbox), Vec::new(), 0);
    for offset in (state.start..end).take(records_max) {
        let entry = reader.entry(&*snapshot, offset)?;
        size_bytes += entry.record.size_bytes();
        records.push(Outgoing::new(&task.topic.name, entry, spread.partitions));
        if size_bytes >= BATCH_BYTES {
            break;
        }
    }
    Ok(if records.is_empty() { Step::Rest } else { Step::Publish(state.start, records) })
}

/// Keys are about to move between Kafka's partitions, which are read in no order. So their older records must be in
/// the mirror before newer ones are published.
fn await_mirror(task: &Task<'_, Spread>, client: &dyn Client) -> Result<()> {
    if task.broker.kind != BrokerKind::Kafka {
        return Ok(());
    }
    let (inbound, held) = (keys::inbound(task.link.outbox), client.survey(&task.link.remote)?.lanes);
    let mut changes = [task.database.watch(&inbound)];
    loop {
        let lanes = brokers::side(&mut task.database.read(), &inbound)?.progress.lanes;
        let next = |lane: usize| lanes.get(lane).and_then(|lane| lane.next).unwrap_or(0);
        if held.iter().enumerate().all(|(lane, held)| held.is_empty() || next(lane) >= held.end) {
            return Ok(());
        }
        task.wait(&mut changes)?;
    }
}

fn trim(task: &Task<'_, Spread>, before: Offset, also: impl Fn(&mut Txn) -> Result<()>) -> Result<()> {
    let trim = task.commit(|txn, side| {
        side.error = None;
        txn.change_log(task.link.outbox, LogOp::Trim { before });
        also(txn)
    });
    trim.map(drop)
}

fn give_up(task: &Task<'_, Spread>, offset: Offset, reason: &str) -> Result<()> {
    trim(task, offset + 1, |txn| {
        let mut chunk = txn.snapshot().chunk(task.link.outbox, offset)?;
        chunk.entry(offset).map(|entry| outbox::add_dead_letter(txn, &task.link, entry.record, reason))
    })?;
    tracing::warn!("topic {}: the broker refused a record, which is now a dead letter: {reason}", task.topic.name);
    task.count("broker.refused", 1);
    Ok(())
}
