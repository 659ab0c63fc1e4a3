//! The inbound task, which copies the broker's topic into the mirror. Records and read positions are one commit.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::client::Survey;
use super::fingerprints::{self, Check, Verdict};
use super::message::Incoming;
use super::task::Task;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::key_groups::KEY_GROUPS;
use crate::model::names::Name;
use crate::storage::catalog::{streams, topics};
use crate::storage::records::brokers::{BrokerKind, Fingerprint, Lane, Mirrored};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// A stop is noticed within this.
const READ_WAIT: Duration = Duration::from_millis(250);
/// How often the broker is asked for its ends and its partitions.
const SURVEY_PAUSE: Duration = Duration::from_secs(2);

pub fn run(task: &Task<'_, Mirrored>) -> Result<()> {
    let (client, remote, mut checks) = (task.connect()?, &task.link.remote, Vec::new());
    loop {
        let (mut survey, stored) = (client.survey(remote)?, task.side(&mut task.database.read())?.progress.lanes);
        client.confirm_ends(
            remote,
            &mut survey,
            &stored.iter().map(|lane| lane.next.unwrap_or(0)).collect::<Vec<_>>(),
        )?;
        let mut lanes = resume_all(task, &survey, &mut checks)?;
        let from: Vec<_> = lanes.iter().zip(&checks).map(|(lane, check)| check.start(lane)).collect();
        let (mut reader, mut surveyed) = (client.reader(remote, &from)?, Instant::now());
        loop {
            task.go_on()?;
            let mut records = Vec::new();
            reader.read(READ_WAIT, &mut records)?;
            let survey = (surveyed.elapsed() >= SURVEY_PAUSE).then(|| client.survey(remote)).transpose()?;
            if records.is_empty() && survey.is_none() {
                continue;
            }
            let verdicts = check_first_records(&lanes, &mut checks, &mut records);
            if verdicts.iter().any(|(_, verdict)| *verdict != Verdict::Same) {
                step_back(task, &verdicts)?;
                break;
            }
            let known: Vec<_> = verdicts.into_iter().map(|(lane, _)| lane).collect();
            lanes = mirror(task, &records, &known, &reader.reached(survey.as_ref())?, survey.as_ref())?;
            let Some(survey) = survey else { continue };
            // Kafka's client fails by itself at an offset that is gone.
            let has_shrunk = task.broker.kind == BrokerKind::Nats
                && lanes.iter().zip(&survey.lanes).any(|(lane, held)| is_past(lane, held));
            if has_shrunk || survey.lanes.len() != lanes.len() {
                break;
            }
            surveyed = Instant::now();
        }
    }
}

/// Whether the lane has read further than the broker now reaches.
fn is_past(lane: &Lane, held: &Range<u64>) -> bool {
    lane.next > Some(held.end)
}

/// Runs `change` on the stored fingerprints of a lane.
fn with_prints<T>(
    task: &Task<'_, Mirrored>,
    txn: &mut Txn,
    lane: usize,
    change: impl FnOnce(&mut Vec<Fingerprint>) -> T,
) -> Result<T> {
    let key = keys::fingerprints(task.link.outbox, lane);
    let before = txn.load(&key)?.unwrap_or_default();
    let mut prints = before.clone();
    let value = change(&mut prints);
    if prints != before {
        txn.save(&key, &prints);
    }
    Ok(value)
}

/// Fits the positions to what the broker holds now, and prepares the checks. Returns the lanes.
fn resume_all(task: &Task<'_, Mirrored>, survey: &Survey, checks: &mut Vec<Check>) -> Result<Vec<Lane>> {
    let mut before = Mirrored::default();
    checks.resize_with(survey.lanes.len(), Check::default);
    let side = task.commit(|txn, side| {
        before = side.progress.clone();
        side.progress.lanes.resize_with(survey.lanes.len(), Lane::default);
        for (lane, held) in survey.lanes.iter().enumerate() {
            with_prints(task, txn, lane, |prints| {
                resume(&mut side.progress, lane, prints, held, survey.created_ms);
                checks[lane].begin(prints, held);
            })?;
        }
        follow_growth(task, txn, survey.lanes.len())
    })?;
    report_losses(task, &before, &side.progress);
    Ok(side.progress.lanes)
}

fn resume(
    mirrored: &mut Mirrored,
    lane: usize,
    prints: &mut Vec<Fingerprint>,
    held: &Range<u64>,
    created_ms: Option<TimeMs>,
) {
    let lane = &mut mirrored.lanes[lane];
    // Without a record to compare, a stream that is younger than one which was read from it has been made anew.
    let is_anew = fingerprints::to_check(prints, held).is_none()
        && lane.read_ms > 0
        && created_ms.is_some_and(|created_ms| created_ms > lane.read_ms);
    if is_anew || is_past(lane, held) {
        let lost_from = if is_anew { 0 } else { held.end };
        mirrored.rewinds += u64::from(fingerprints::step_back(lane, prints, lost_from));
    }
    if is_anew {
        lane.read_ms = 0;
    }
    mirrored.missed += lane.next.map_or(0, |next| held.start.saturating_sub(next));
    (lane.next, lane.end) = (lane.next.max(Some(held.start)), held.end);
    lane.is_stepping_back &= fingerprints::to_check(prints, held).is_some();
}

fn report_losses(task: &Task<'_, Mirrored>, before: &Mirrored, after: &Mirrored) {
    let (topic, missed) = (&task.topic.name, after.missed - before.missed);
    if missed > 0 {
        tracing::warn!("topic {topic}: the broker dropped {missed} offsets before they were read");
    }
    if after.rewinds > before.rewinds {
        tracing::warn!("topic {topic}: the broker has lost records that were read from it, so reading goes back");
    }
}

/// Compares each lane's first record with its fingerprint, and removes the records that were read before.
fn check_first_records(lanes: &[Lane], checks: &mut [Check], records: &mut Vec<Incoming>) -> Vec<(usize, Verdict)> {
    let mut verdicts = Vec::new();
    records.retain(|record| {
        let Some(check) = checks.get_mut(record.lane) else { return true };
        verdicts.extend(check.compare(&lanes[record.lane], record).map(|verdict| (record.lane, verdict)));
        check.is_new(record)
    });
    verdicts
}

fn step_back(task: &Task<'_, Mirrored>, verdicts: &[(usize, Verdict)]) -> Result<()> {
    let mut before = Mirrored::default();
    let side = task.commit(|txn, side| {
        before = side.progress.clone();
        for (index, verdict) in verdicts {
            let Verdict::Lost(lost_from) = verdict else { continue };
            let lane = &mut side.progress.lanes[*index];
            let is_news = with_prints(task, txn, *index, |prints| fingerprints::step_back(lane, prints, *lost_from))?;
            side.progress.rewinds += u64::from(is_news);
        }
        Ok(())
    })?;
    report_losses(task, &before, &side.progress);
    Ok(())
}

/// Returns the lanes as they are afterwards.
fn mirror(
    task: &Task<'_, Mirrored>,
    records: &[Incoming],
    known: &[usize],
    reached: &[(usize, u64)],
    survey: Option<&Survey>,
) -> Result<Vec<Lane>> {
    let (mut kept, mut new_prints) = (0, BTreeMap::<usize, Vec<_>>::new());
    records.iter().for_each(|record| new_prints.entry(record.lane).or_default().push(fingerprints::of(record)));
    let side = task.commit(|txn, side| {
        let (log, lanes) = (streams::get(txn, &task.topic)?.log, &mut side.progress.lanes);
        kept = 0;
        known.iter().for_each(|lane| lanes[*lane].is_stepping_back = false);
        for record in records {
            let lane = lanes.get_mut(record.lane).ok_or_else(|| Error::internal("a record came from no known lane"))?;
            if pass(lane, &task.topic.name, task.broker.kind, record) {
                txn.append(log, record.attributes(&task.topic.name)?.record(&record.body));
                kept += 1;
            }
        }
        for (lane, new) in &new_prints {
            with_prints(task, txn, *lane, |prints| fingerprints::add(prints, new))?;
        }
        for (lane, offset) in reached {
            lanes.get_mut(*lane).into_iter().for_each(|lane| lane.next = lane.next.max(Some(*offset)));
        }
        for (lane, held) in lanes.iter_mut().zip(survey.iter().flat_map(|survey| &survey.lanes)) {
            lane.end = if held.is_empty() { 0 } else { held.end };
        }
        side.error = None;
        Ok(())
    })?;
    task.count("broker.mirrored", kept);
    task.count("broker.repeats", records.len() as u64 - kept);
    Ok(side.progress.lanes)
}

/// Moves the lane past a record, and returns whether that is new.
fn pass(lane: &mut Lane, topic: &Name, kind: BrokerKind, record: &Incoming) -> bool {
    lane.next = Some(record.offset + 1);
    // JetStream dates records itself, so those that it took after a loss are younger than all that were read before.
    // Kafka's times are its producers', and prove nothing.
    if kind == BrokerKind::Nats && record.offset < lane.reread_before && record.time_ms <= lane.read_ms {
        return false;
    }
    (lane.read_ms, lane.reread_before) = (record.time_ms, 0);
    let serial = record.serial(topic);
    let is_new = serial.is_none() || serial > lane.newest_own;
    lane.newest_own = lane.newest_own.max(serial);
    is_new
}

/// Gives the topic the partitions that someone has added on the broker.
fn follow_growth(task: &Task<'_, Mirrored>, txn: &mut Txn, lanes: usize) -> Result<()> {
    let (topic, count) =
        (topics::get(txn, &task.topic.namespace, task.topic.name.as_str())?, lanes.min(KEY_GROUPS) as u32);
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
        let (mut lane, topic) = (Lane::default(), Name::literal("t"));
        // The last is a write to a store that was restored from a copy.
        let ids = ["t:5:0", "t:5:1", "u:5:0", "t:5:0", "u:5:0", "t:5:1", "t:5:2", "t:9:1"];
        let passed = (0..).zip(ids).map(|(offset, id)| {
            pass(
                &mut lane,
                &topic,
                BrokerKind::Nats,
                &Incoming { offset, id: Some(id.to_owned()), ..Incoming::default() },
            )
        });
        assert_eq!(passed.collect::<Vec<_>>(), [true, true, true, false, true, false, true, true]);
        assert_eq!(lane.next, Some(8));
    }

    #[test]
    fn reading_resumes_within_what_the_broker_holds() {
        let resumed = |prints: &[u64], held: Range<u64>, created_ms| {
            let lanes = vec![Lane { next: Some(10), read_ms: 500, ..Lane::default() }];
            let mut mirrored = Mirrored { lanes, ..Mirrored::default() };
            let mut prints = prints.iter().map(|offset| Fingerprint(*offset, 0)).collect();
            // A second look at the same broker counts nothing again.
            (0..2).for_each(|_| resume(&mut mirrored, 0, &mut prints, &held, Some(created_ms)));
            (mirrored.lanes[0].next.unwrap(), mirrored.lag(), mirrored.missed, mirrored.rewinds)
        };
        assert_eq!(resumed(&[9], 0..20, 400), (10, 10, 0, 0));
        assert_eq!(resumed(&[9], 14..20, 400), (14, 6, 4, 0));
        assert_eq!(resumed(&[1, 4, 9], 1..7, 400), (5, 2, 0, 1));
        // A lane of an earlier release has no fingerprints.
        assert_eq!(resumed(&[], 3..5, 400), (3, 2, 0, 1));
        assert_eq!(resumed(&[], 1..30, 600), (1, 29, 0, 1));
    }

    #[test]
    fn after_a_step_back_only_jetstreams_times_tell_old_records_from_new_ones() {
        for (kind, expected) in [(BrokerKind::Nats, [false, false, true, true]), (BrokerKind::Kafka, [true; 4])] {
            let mut lane = Lane { next: Some(100), read_ms: 500, ..Lane::default() };
            fingerprints::step_back(&mut lane, &mut vec![Fingerprint(9, 0)], 50);
            let passed = [(10, 400), (11, 500), (12, 900), (13, 900)].map(|(offset, time_ms)| {
                pass(&mut lane, &Name::literal("t"), kind, &Incoming { offset, time_ms, ..Incoming::default() })
            });
            assert_eq!(passed, expected);
        }
    }
}
