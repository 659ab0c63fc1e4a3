//! The inbound task, which copies the broker's topic into the mirror. Records and read positions are one commit.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::client::TopicOffsets;
use super::fingerprints::{self, ResumeCheck, Verdict};
use super::message::IncomingRecord;
use super::task::Task;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::key_groups::KEY_GROUPS;
use crate::model::names::Name;
use crate::storage::catalog::{streams, topics};
use crate::storage::records::brokers::{BrokerKind, Fingerprint, MirrorProgress, PartitionProgress};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// The longest wait of one read, and so the time within which a stop is noticed.
const READ_WAIT: Duration = Duration::from_millis(250);
/// How often the broker is asked for its ends and its partitions.
const OFFSETS_FETCH_INTERVAL: Duration = Duration::from_secs(2);

pub fn run(task: &Task<'_, MirrorProgress>) -> Result<()> {
    let (client, remote, mut checks) = (task.connect()?, &task.link.remote, Vec::new());
    loop {
        let (mut offsets, stored) =
            (client.fetch_offsets(remote)?, task.side(&mut task.database.read())?.progress.partitions);
        client.confirm_ends(
            remote,
            &mut offsets,
            &stored.iter().map(|partition| partition.next.unwrap_or(0)).collect::<Vec<_>>(),
        )?;
        let mut partitions = resume_all(task, &offsets, &mut checks)?;
        let from: Vec<_> = partitions.iter().zip(&checks).map(|(partition, check)| check.start(partition)).collect();
        let (mut reader, mut last_fetched) = (client.reader(remote, &from)?, Instant::now());
        loop {
            task.check_running()?;
            let mut records = Vec::new();
            reader.read(READ_WAIT, &mut records)?;
            let offsets =
                (last_fetched.elapsed() >= OFFSETS_FETCH_INTERVAL).then(|| client.fetch_offsets(remote)).transpose()?;
            if records.is_empty() && offsets.is_none() {
                continue;
            }
            let verdicts = check_first_records(&partitions, &mut checks, &mut records);
            if verdicts.iter().any(|(_, verdict)| *verdict != Verdict::Same) {
                step_back(task, &verdicts)?;
                break;
            }
            let known: Vec<_> = verdicts.into_iter().map(|(partition, _)| partition).collect();
            partitions = mirror(task, &records, &known, &reader.reached(offsets.as_ref())?, offsets.as_ref())?;
            let Some(offsets) = offsets else { continue };
            // Kafka's client fails by itself at an offset that is gone.
            let has_shrunk = task.broker.kind == BrokerKind::Nats
                && partitions.iter().zip(&offsets.partitions).any(|(partition, held)| is_past(partition, held));
            if has_shrunk || offsets.partitions.len() != partitions.len() {
                break;
            }
            last_fetched = Instant::now();
        }
    }
}

/// Whether the partition has read further than the broker now reaches.
fn is_past(partition: &PartitionProgress, held: &Range<u64>) -> bool {
    partition.next > Some(held.end)
}

/// Runs `change` on the stored fingerprints of a partition.
fn with_fingerprints<T>(
    task: &Task<'_, MirrorProgress>,
    txn: &mut Txn,
    partition: usize,
    change: impl FnOnce(&mut Vec<Fingerprint>) -> T,
) -> Result<T> {
    let key = keys::fingerprints(task.link.outbox, partition);
    let before = txn.load(&key)?.unwrap_or_default();
    let mut fingerprints = before.clone();
    let value = change(&mut fingerprints);
    if fingerprints != before {
        txn.save(&key, &fingerprints);
    }
    Ok(value)
}

/// Fits the positions to what the broker holds now, and prepares the checks. Returns the progress of each partition.
fn resume_all(
    task: &Task<'_, MirrorProgress>,
    offsets: &TopicOffsets,
    checks: &mut Vec<ResumeCheck>,
) -> Result<Vec<PartitionProgress>> {
    let mut before = MirrorProgress::default();
    checks.resize_with(offsets.partitions.len(), ResumeCheck::default);
    let side = task.commit(|txn, side| {
        before = side.progress.clone();
        side.progress.partitions.resize_with(offsets.partitions.len(), PartitionProgress::default);
        for (partition, held) in offsets.partitions.iter().enumerate() {
            with_fingerprints(task, txn, partition, |fingerprints| {
                resume(&mut side.progress, partition, fingerprints, held, offsets.created_ms);
                checks[partition].begin(fingerprints, held);
            })?;
        }
        follow_growth(task, txn, offsets.partitions.len())
    })?;
    report_losses(task, &before, &side.progress);
    Ok(side.progress.partitions)
}

fn resume(
    mirrored: &mut MirrorProgress,
    partition: usize,
    fingerprints: &mut Vec<Fingerprint>,
    held: &Range<u64>,
    created_ms: Option<TimeMs>,
) {
    let partition = &mut mirrored.partitions[partition];
    // Without a record to compare, a stream that is younger than the last record read from it has been recreated.
    let is_recreated = fingerprints::to_check(fingerprints, held).is_none()
        && partition.read_ms > 0
        && created_ms.is_some_and(|created_ms| created_ms > partition.read_ms);
    if is_recreated || is_past(partition, held) {
        let lost_from = if is_recreated { 0 } else { held.end };
        mirrored.rewinds += u64::from(fingerprints::step_back(partition, fingerprints, lost_from));
    }
    if is_recreated {
        partition.read_ms = 0;
    }
    mirrored.missed += partition.next.map_or(0, |next| held.start.saturating_sub(next));
    (partition.next, partition.end) = (partition.next.max(Some(held.start)), held.end);
    partition.is_stepping_back &= fingerprints::to_check(fingerprints, held).is_some();
}

fn report_losses(task: &Task<'_, MirrorProgress>, before: &MirrorProgress, after: &MirrorProgress) {
    let (topic, missed) = (&task.topic.name, after.missed - before.missed);
    if missed > 0 {
        tracing::warn!("topic {topic}: the broker dropped {missed} offsets before they were read");
    }
    if after.rewinds > before.rewinds {
        tracing::warn!("topic {topic}: the broker has lost records that were read from it, so reading goes back");
    }
}

/// Compares each partition's first record with its fingerprint, and removes the records that were read before.
fn check_first_records(
    partitions: &[PartitionProgress],
    checks: &mut [ResumeCheck],
    records: &mut Vec<IncomingRecord>,
) -> Vec<(usize, Verdict)> {
    let mut verdicts = Vec::new();
    records.retain(|record| {
        let Some(check) = checks.get_mut(record.partition) else { return true };
        verdicts
            .extend(check.compare(&partitions[record.partition], record).map(|verdict| (record.partition, verdict)));
        check.is_new(record)
    });
    verdicts
}

fn step_back(task: &Task<'_, MirrorProgress>, verdicts: &[(usize, Verdict)]) -> Result<()> {
    let mut before = MirrorProgress::default();
    let side = task.commit(|txn, side| {
        before = side.progress.clone();
        for (index, verdict) in verdicts {
            let Verdict::Lost(lost_from) = verdict else { continue };
            let partition = &mut side.progress.partitions[*index];
            let is_first_loss = with_fingerprints(task, txn, *index, |fingerprints| {
                fingerprints::step_back(partition, fingerprints, *lost_from)
            })?;
            side.progress.rewinds += u64::from(is_first_loss);
        }
        Ok(())
    })?;
    report_losses(task, &before, &side.progress);
    Ok(())
}

/// Appends the new records to the mirror, in one commit with the positions and fingerprints. Returns the progress of
/// each partition afterwards.
fn mirror(
    task: &Task<'_, MirrorProgress>,
    records: &[IncomingRecord],
    known: &[usize],
    reached: &[(usize, u64)],
    offsets: Option<&TopicOffsets>,
) -> Result<Vec<PartitionProgress>> {
    let (mut kept, mut new_fingerprints) = (0, BTreeMap::<usize, Vec<_>>::new());
    records
        .iter()
        .for_each(|record| new_fingerprints.entry(record.partition).or_default().push(fingerprints::of(record)));
    let side = task.commit(|txn, side| {
        let (log, partitions) = (streams::get(txn, &task.topic)?.log, &mut side.progress.partitions);
        kept = 0;
        known.iter().for_each(|partition| partitions[*partition].is_stepping_back = false);
        for record in records {
            let partition = partitions
                .get_mut(record.partition)
                .ok_or_else(|| Error::internal("a record came from no known lane"))?;
            if advance(partition, &task.topic.name, task.broker.kind, record) {
                txn.append(log, record.attributes(&task.topic.name)?.record(&record.body));
                kept += 1;
            }
        }
        for (partition, new) in &new_fingerprints {
            with_fingerprints(task, txn, *partition, |fingerprints| fingerprints::add(fingerprints, new))?;
        }
        for (partition, offset) in reached {
            partitions
                .get_mut(*partition)
                .into_iter()
                .for_each(|partition| partition.next = partition.next.max(Some(*offset)));
        }
        for (partition, held) in partitions.iter_mut().zip(offsets.iter().flat_map(|offsets| &offsets.partitions)) {
            partition.end = if held.is_empty() { 0 } else { held.end };
        }
        side.error = None;
        Ok(())
    })?;
    task.count("broker.mirrored", kept);
    task.count("broker.repeats", records.len() as u64 - kept);
    Ok(side.progress.partitions)
}

/// Moves the partition past a record, and returns whether the record is new.
fn advance(partition: &mut PartitionProgress, topic: &Name, kind: BrokerKind, record: &IncomingRecord) -> bool {
    partition.next = Some(record.offset + 1);
    // JetStream dates records itself, so those that it took after a loss are younger than all that were read before.
    // Kafka's times are its producers', and prove nothing.
    if kind == BrokerKind::Nats && record.offset < partition.reread_before && record.time_ms <= partition.read_ms {
        return false;
    }
    (partition.read_ms, partition.reread_before) = (record.time_ms, 0);
    let serial = record.serial(topic);
    let is_new = serial.is_none() || serial > partition.newest_own;
    partition.newest_own = partition.newest_own.max(serial);
    is_new
}

/// Gives the topic the partitions that someone has added on the broker.
fn follow_growth(task: &Task<'_, MirrorProgress>, txn: &mut Txn, partitions: usize) -> Result<()> {
    let (topic, count) =
        (topics::get(txn, &task.topic.namespace, task.topic.name.as_str())?, partitions.min(KEY_GROUPS) as u32);
    if count > topic.partitions() {
        topics::update(txn, topic, None, Some(count), task.clock.now_ms())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn own_writes_pass_once_and_those_of_others_always() {
        let (mut partition, topic) = (PartitionProgress::default(), Name::literal("t"));
        // The last id is that of a write to a store that was restored from a copy.
        let ids = ["t:5:0", "t:5:1", "u:5:0", "t:5:0", "u:5:0", "t:5:1", "t:5:2", "t:9:1"];
        let passed = (0..).zip(ids).map(|(offset, id)| {
            advance(
                &mut partition,
                &topic,
                BrokerKind::Nats,
                &IncomingRecord { offset, id: Some(id.to_owned()), ..IncomingRecord::default() },
            )
        });
        assert_eq!(passed.collect::<Vec<_>>(), [true, true, true, false, true, false, true, true]);
        assert_eq!(partition.next, Some(8));
    }

    #[test]
    fn reading_resumes_within_what_the_broker_holds() {
        let resumed = |fingerprints: &[u64], held: Range<u64>, created_ms| {
            let partitions = vec![PartitionProgress { next: Some(10), read_ms: 500, ..PartitionProgress::default() }];
            let mut mirrored = MirrorProgress { partitions, ..MirrorProgress::default() };
            let mut fingerprints = fingerprints.iter().map(|offset| Fingerprint(*offset, 0)).collect();
            // A second look at the same broker counts nothing again.
            (0..2).for_each(|_| resume(&mut mirrored, 0, &mut fingerprints, &held, Some(created_ms)));
            (mirrored.partitions[0].next.unwrap(), mirrored.lag(), mirrored.missed, mirrored.rewinds)
        };
        assert_eq!(resumed(&[9], 0..20, 400), (10, 10, 0, 0));
        assert_eq!(resumed(&[9], 14..20, 400), (14, 6, 4, 0));
        assert_eq!(resumed(&[1, 4, 9], 1..7, 400), (5, 2, 0, 1));
        // A partition of an earlier release has no fingerprints.
        assert_eq!(resumed(&[], 3..5, 400), (3, 2, 0, 1));
        assert_eq!(resumed(&[], 1..30, 600), (1, 29, 0, 1));
    }

    #[test]
    fn after_a_step_back_only_jetstreams_times_tell_old_records_from_new_ones() {
        for (kind, expected) in [(BrokerKind::Nats, [false, false, true, true]), (BrokerKind::Kafka, [true; 4])] {
            let mut partition = PartitionProgress { next: Some(100), read_ms: 500, ..PartitionProgress::default() };
            fingerprints::step_back(&mut partition, &mut vec![Fingerprint(9, 0)], 50);
            let passed = [(10, 400), (11, 500), (12, 900), (13, 900)].map(|(offset, time_ms)| {
                advance(
                    &mut partition,
                    &Name::literal("t"),
                    kind,
                    &IncomingRecord { offset, time_ms, ..IncomingRecord::default() },
                )
            });
            assert_eq!(passed, expected);
        }
    }
}
