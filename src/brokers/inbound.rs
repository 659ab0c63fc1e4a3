//! The inbound task, which copies the broker's topic into the mirror. Records and read positions are one commit.

use std::time::{Duration, Instant};

use super::Survey;
use super::message::Incoming;
use super::task::Task;
use crate::model::error::{Error, Result};
use crate::model::names::Name;
use crate::model::shares::BUCKETS;
use crate::storage::catalog::brokers::{Lane, Mirrored};
use crate::storage::catalog::{streams, topics};
use crate::storage::txn::Txn;

/// A stop is noticed within this.
const READ_WAIT: Duration = Duration::from_millis(250);
/// How often the broker is asked for its ends and its partitions.
const SURVEY_PAUSE: Duration = Duration::from_secs(2);

pub fn run(task: &Task<'_, Mirrored>) -> Result<()> {
    let (client, remote) = (task.connect()?, &task.link.remote);
    loop {
        let survey = client.survey(remote)?;
        let mut missed = 0;
        let side = task.commit(|txn, side| {
            missed = resume(&mut side.progress, &survey);
            follow_growth(task, txn, survey.lanes.len())
        })?;
        if missed > 0 {
            tracing::warn!("topic {}: the broker dropped {missed} offsets before they were read", task.topic.name);
        }
        let from: Vec<_> = side.progress.lanes.iter().map(|lane| lane.next.unwrap_or(0)).collect();
        let (mut reader, mut surveyed) = (client.reader(remote, &from)?, Instant::now());
        loop {
            task.go_on()?;
            let mut records = Vec::new();
            reader.read(READ_WAIT, &mut records)?;
            let survey = (surveyed.elapsed() >= SURVEY_PAUSE).then(|| client.survey(remote)).transpose()?;
            if records.is_empty() && survey.is_none() {
                continue;
            }
            mirror(task, &records, &reader.reached(), survey.as_ref())?;
            match survey {
                Some(survey) if survey.lanes.len() != from.len() => break,
                Some(_) => surveyed = Instant::now(),
                None => {}
            }
        }
    }
}

fn mirror(
    task: &Task<'_, Mirrored>,
    records: &[Incoming],
    reached: &[(usize, u64)],
    survey: Option<&Survey>,
) -> Result<()> {
    let mut kept = 0;
    task.commit(|txn, side| {
        let (log, lanes) = (streams::get(txn, &task.topic)?.log, &mut side.progress.lanes);
        kept = 0;
        for record in records {
            let lane = lanes.get_mut(record.lane).ok_or_else(|| Error::internal("a record came from no known lane"))?;
            if pass(lane, &task.topic.name, record) {
                txn.append(log, record.attributes(&task.topic.name)?.record(&record.body));
                kept += 1;
            }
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
    Ok(())
}

/// Moves the lane past a record, and returns whether that is new.
fn pass(lane: &mut Lane, topic: &Name, record: &Incoming) -> bool {
    (lane.next, lane.read_ms) = (Some(record.offset + 1), record.time_ms);
    let serial = record.serial(topic);
    let is_new = serial.is_none() || serial > lane.newest_own;
    lane.newest_own = lane.newest_own.max(serial);
    is_new
}

/// Fits the positions to what the broker holds now. Returns how many offsets it dropped unread.
fn resume(mirrored: &mut Mirrored, survey: &Survey) -> u64 {
    mirrored.lanes.resize_with(survey.lanes.len(), Lane::default);
    let mut missed = 0;
    for (lane, held) in mirrored.lanes.iter_mut().zip(&survey.lanes) {
        // A stream that is younger than a record which was read from it has been made anew.
        let is_anew = lane.read_ms > 0 && survey.created_ms.is_some_and(|created_ms| created_ms > lane.read_ms);
        if is_anew {
            (lane.next, lane.read_ms) = (None, 0);
        }
        missed += lane.next.map_or(0, |next| held.start.saturating_sub(next));
        (lane.next, lane.end) = (lane.next.max(Some(held.start)), held.end);
    }
    mirrored.missed += missed;
    missed
}

/// Gives the topic the partitions that someone has added on the broker.
fn follow_growth(task: &Task<'_, Mirrored>, txn: &mut Txn, lanes: usize) -> Result<()> {
    let (topic, count) =
        (topics::get(txn, &task.topic.namespace, task.topic.name.as_str())?, lanes.min(BUCKETS) as u32);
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
            pass(&mut lane, &topic, &Incoming { offset, id: Some(id.to_owned()), ..Incoming::default() })
        });
        assert_eq!(passed.collect::<Vec<_>>(), [true, true, true, false, true, false, true, true]);
        assert_eq!(lane.next, Some(8));
    }

    #[test]
    fn reading_resumes_within_what_the_broker_holds() {
        let read = Lane { next: Some(10), read_ms: 500, ..Lane::default() };
        let mut mirrored = Mirrored { lanes: vec![read.clone(), read.clone()], missed: 0 };
        let nexts = |mirrored: &Mirrored| mirrored.lanes.iter().flat_map(|lane| lane.next).collect::<Vec<_>>();
        assert_eq!(resume(&mut mirrored, &Survey { lanes: vec![0..20, 14..20, 3..5], created_ms: Some(400) }), 4);
        assert_eq!((nexts(&mirrored), mirrored.lag(), mirrored.missed), (vec![10, 14, 3], 18, 4));

        let mut mirrored = Mirrored { lanes: vec![read], missed: 0 };
        assert_eq!(resume(&mut mirrored, &Survey { lanes: Vec::from_iter(Some(1..30)), created_ms: Some(600) }), 0);
        assert_eq!(nexts(&mirrored), [1]);
    }
}
