//! The outbound task, which publishes the outbox in order. A record leaves the outbox once it is back in the mirror, or
//! in the commit that makes it a dead letter. Until then a broker that loses it gets it again.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::client::{BATCH_BYTES, BATCH_RECORDS_MAX, BrokerClient, Published};
use super::message::{OutgoingRecord, partition_of};
use super::task::Task;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::catalog::{brokers, outbox, topics};
use crate::storage::engine::store::LogOp;
use crate::storage::log::{self, LogReader};
use crate::storage::records::brokers::{BrokerKind, OutboxSerial, PartitionProgress, PublishProgress};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// A writer knows the broker's limits as they were when it was made, so a refusal makes a dead letter only if the
/// writer is younger than this.
const LIMITS_AGE_MAX: Duration = Duration::from_secs(5);
/// How long a published record may take to reach the mirror before the broker is asked whether it has it.
const MIRROR_WAIT: Duration = Duration::from_secs(4);

enum Step {
    Idle,
    /// The topic has this many partitions now.
    PlanGrowth(u32),
    /// Every record that was spread over the old number of partitions is published, so the new number takes effect.
    Grow(u32),
    Publish(Offset, Vec<OutgoingRecord>),
}

pub fn run(task: &Task<'_, PublishProgress>) -> Result<()> {
    let (client, outbox) = (task.connect()?, task.link.outbox);
    let mut changes = [task.database.store().watch(outbox)];
    let new_writer = || client.writer(&task.link.remote).map(|writer| (writer, Instant::now()));
    let ((mut writer, mut writer_created), mut records_max) = (new_writer()?, BATCH_RECORDS_MAX);
    // The last incarnation may have ended because the broker crashed.
    publish_again(task)?;
    let mut last_sent = Instant::now();
    loop {
        task.check_running()?;
        changes[0].mark_unchanged();
        match next_step(task, records_max)? {
            Step::Idle => {
                if last_sent.elapsed() > MIRROR_WAIT && has_lost_records(task, &*client)? {
                    tracing::warn!("topic {}: the broker has lost writes, and gets them again", task.topic.name);
                    last_sent = Instant::now();
                    publish_again(task)?;
                    continue;
                }
                commit_published(task, 0)?;
                task.wait(&mut changes)?;
            }
            Step::PlanGrowth(count) => {
                // No earlier incarnation has seen past this end, since each checks its epoch in the snapshot that it
                // reads.
                task.commit(|txn, side| {
                    side.progress.growth = Some((log::state(&**txn.snapshot(), outbox)?.end, count));
                    Ok(())
                })?;
            }
            Step::Grow(count) => {
                await_mirror(task, &*client)?;
                task.commit(|txn, side| {
                    // Published records are dropped, since a repeat under the new number would go to another partition.
                    txn.change_log(outbox, LogOp::Trim { before: side.progress.published });
                    side.progress = PublishProgress { partitions: count, growth: None, ..side.progress };
                    Ok(())
                })?;
                // The old writer may not know of the new partitions.
                (writer, writer_created) = new_writer()?;
            }
            Step::Publish(first, records) => {
                match (writer_created.elapsed() > LIMITS_AGE_MAX, writer.publish(&records)?) {
                    (_, Published::Stored(count)) => {
                        commit_published(task, first + count as u64)?;
                        last_sent = Instant::now();
                        task.count("broker.published", count as u64);
                        records_max = BATCH_RECORDS_MAX.min(records_max * 2);
                    }
                    // Batches grow again from one, until the record at fault is alone.
                    (_, Published::Refused(_)) if records.len() > 1 => records_max = 1,
                    (true, Published::Refused(_)) => (writer, writer_created) = new_writer()?,
                    (false, Published::Refused(reason)) => move_to_dead_letters(task, first, &reason)?,
                }
            }
        }
    }
}

fn next_step(task: &Task<'_, PublishProgress>, records_max: usize) -> Result<Step> {
    let mut txn = task.database.read();
    let (spread, snapshot) = (task.side(&mut txn)?.progress, txn.snapshot().clone());
    let state = log::state(&*snapshot, task.link.outbox)?;
    let first = spread.unpublished(&state).start;
    let end = match spread.growth {
        Some((from, count)) if from <= first => return Ok(Step::Grow(count)),
        Some((from, _)) => from,
        None => {
            let partitions = inbound_partitions(task, &mut txn)?.len() as u32;
            let count =
                topics::get(&mut txn, &task.topic.namespace, task.topic.name.as_str())?.partitions().max(partitions);
            if count > spread.partitions {
                return Ok(Step::PlanGrowth(count));
            }
            state.end
        }
    };
    let (mut reader, mut records, mut size_bytes) = (LogReader::new(task.link.outbox), Vec::new(), 0);
    for offset in (first..end).take(records_max) {
        let entry = reader.entry(&*snapshot, offset)?;
        size_bytes += entry.record.size_bytes();
        records.push(OutgoingRecord::new(&task.topic.name, entry, spread.partitions));
        if size_bytes >= BATCH_BYTES {
            break;
        }
    }
    Ok(if records.is_empty() { Step::Idle } else { Step::Publish(first, records) })
}

/// Keys are about to move between Kafka's partitions, which are read in no order. So their older records must be in
/// the mirror before newer ones are published.
fn await_mirror(task: &Task<'_, PublishProgress>, client: &dyn BrokerClient) -> Result<()> {
    if task.broker.kind != BrokerKind::Kafka {
        return Ok(());
    }
    let held = client.fetch_offsets(&task.link.remote)?.partitions;
    let mut changes = [task.database.watch(&keys::inbound(task.link.outbox))];
    while !has_mirrored(&inbound_partitions(task, &mut task.database.read())?, &held) {
        task.wait(&mut changes)?;
    }
    Ok(())
}

/// The inbound task's progress in each partition. It is read outside the transaction's conditions, since it changes all
/// the time.
fn inbound_partitions(task: &Task<'_, PublishProgress>, txn: &mut Txn) -> Result<Vec<PartitionProgress>> {
    Ok(brokers::task_state(&mut txn.untracked(), &keys::inbound(task.link.outbox))?.progress.partitions)
}

fn has_mirrored(partitions: &[PartitionProgress], held: &[Range<u64>]) -> bool {
    let next = |partition: usize| partitions.get(partition).and_then(|partition| partition.next).unwrap_or(0);
    held.iter().enumerate().all(|(partition, held)| held.is_empty() || next(partition) >= held.end)
}

/// The published records from the first one on that the mirror lacks. They take at most half of the outbox's capacity,
/// so that a mirror which is far behind holds up no writer.
fn unmirrored(task: &Task<'_, PublishProgress>, txn: &mut Txn, spread: &PublishProgress) -> Result<Range<Offset>> {
    let (partitions, outbox, snapshot) = (inbound_partitions(task, txn)?, task.link.outbox, &**txn.snapshot());
    let state = log::state(snapshot, outbox)?;
    let (end, mut reader) = (spread.unpublished(&state).start, LogReader::new(outbox));
    let kept_from_bytes = state.end_bytes.saturating_sub(task.settings.outbox_bytes_max / 2);
    for offset in log::first_where(snapshot, outbox, &state, |stamp| stamp.bytes_before >= kept_from_bytes)?..end {
        let entry = reader.entry(snapshot, offset)?;
        let partition = if task.broker.kind == BrokerKind::Kafka { partition_of(&entry, spread.partitions) } else { 0 };
        if partitions.get(partition as usize).and_then(|partition| partition.newest_own)
            < Some(OutboxSerial(entry.time_ms, offset))
        {
            return Ok(offset..end);
        }
    }
    Ok(end..end)
}

/// Whether the mirror has all that the broker holds, and still lacks a record that the broker has acknowledged.
fn has_lost_records(task: &Task<'_, PublishProgress>, client: &dyn BrokerClient) -> Result<bool> {
    let lacks_some = |txn: &mut Txn| {
        let spread = task.side(txn)?.progress;
        unmirrored(task, txn, &spread).map(|offsets| !offsets.is_empty())
    };
    if !lacks_some(&mut task.database.read())? {
        return Ok(false);
    }
    let (held, mut txn) = (client.fetch_offsets(&task.link.remote)?.partitions, task.database.read());
    Ok(has_mirrored(&inbound_partitions(task, &mut txn)?, &held) && lacks_some(&mut txn)?)
}

/// Takes the published records that need not be kept out of the outbox. Returns the outbox's new start.
fn trim_mirrored(task: &Task<'_, PublishProgress>, txn: &mut Txn, spread: &PublishProgress) -> Result<Offset> {
    let before = unmirrored(task, txn, spread)?.start;
    if before > log::state(&**txn.snapshot(), task.link.outbox)?.start {
        txn.change_log(task.link.outbox, LogOp::Trim { before });
    }
    Ok(before)
}

fn commit_published(task: &Task<'_, PublishProgress>, before: Offset) -> Result<()> {
    let outcome = task.commit(|txn, side| {
        (side.error, side.progress.published) = (None, side.progress.published.max(before));
        trim_mirrored(task, txn, &side.progress).map(drop)
    });
    outcome.map(drop)
}

fn publish_again(task: &Task<'_, PublishProgress>) -> Result<()> {
    let reset = task.commit(|txn, side| {
        side.progress.published = trim_mirrored(task, txn, &side.progress)?;
        Ok(())
    });
    reset.map(drop)
}

fn move_to_dead_letters(task: &Task<'_, PublishProgress>, offset: Offset, reason: &str) -> Result<()> {
    task.commit(|txn, side| {
        side.error = None;
        txn.change_log(task.link.outbox, LogOp::Trim { before: offset + 1 });
        let mut chunk = txn.snapshot().chunk(task.link.outbox, offset)?;
        chunk.entry(offset).map(|entry| outbox::add_dead_letter(txn, &task.link, entry.record, reason))
    })?;
    tracing::warn!("topic {}: the broker refused a record, which is now a dead letter: {reason}", task.topic.name);
    task.count("broker.refused", 1);
    Ok(())
}
