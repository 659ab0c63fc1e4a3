//! The history of metrics. Each second in which something changed has one record, of 16-byte pairs of a
//! series id and its point. The same points are summed into a record for their minute and one for their
//! hour as they are written, so rolling up is only deleting the finer records, and storage stays bounded.

use std::collections::{BTreeMap, HashSet};
use std::ops::{ControlFlow, Range};

use super::engine::store::Snapshot;
use super::records::keys;
use super::txn::Txn;
use crate::model::error::Result;
use crate::model::meters::{Meters, MetricChanges, SeriesKey, SeriesRecord};
use crate::model::names::{Name, Namespace};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
const EXPIRED_PER_COMMIT_MAX: usize = 10_000;

/// Each tier's length of interval, and how long its records are kept, both in seconds. The finest tier comes first.
const TIERS: [(u64, u64); 3] = [(1, 3 * HOUR), (60, 7 * DAY), (HOUR, 400 * DAY)];

/// Where a tier's records begin. It is a whole hour, so that the next coarser tier ends exactly there.
fn horizon(kept_seconds: u64, now: u64) -> u64 {
    now.saturating_sub(kept_seconds) / HOUR * HOUR
}

fn pairs(record: &[u8]) -> impl Iterator<Item = (u64, i64)> {
    record
        .as_chunks::<8>()
        .0
        .as_chunks::<2>()
        .0
        .iter()
        .map(|[id, point]| (u64::from_be_bytes(*id), i64::from_be_bytes(*point)))
}

/// Merges the stored series into the meters, except those of entities that were deleted just before a crash or on
/// another node.
pub fn refresh(txn: &mut Txn, meters: &Meters) -> Result<()> {
    let records = txn.load_all(&keys::all_series())?;
    let mut orphans = std::collections::BTreeSet::new();
    for record in records.iter().filter(|record| !meters.contains(&record.key)) {
        if !has_entity(txn, &record.key)? {
            orphans.insert(record.key.clone());
        }
    }
    meters.merge_stored(records);
    meters.forget(|key| orphans.contains(key));
    Ok(())
}

fn has_entity(txn: &mut Txn, series: &SeriesKey) -> Result<bool> {
    let segments: Vec<_> = series.path.segments().collect();
    let namespace = Namespace::parse(segments.first().unwrap_or(&Namespace::DEFAULT))?;
    let owner = match segments.as_slice() {
        [_, "apps", app, ..] => Some(keys::app(&namespace.app(Name::parse("application", app)?)).key()),
        [_, "streams", stream] => Some(keys::stream(&namespace.stream(Name::parse("stream", stream)?)).key()),
        _ => None,
    };
    let dataset = series.dataset.clone().map(|name| keys::dataset(&namespace.dataset(name)).key());
    owner.into_iter().chain(dataset).try_fold(true, |exists, key| Ok(exists && txn.get(&key)?.is_some()))
}

pub fn record(txn: &mut Txn, second: u64, changes: &MetricChanges) -> Result<()> {
    changes.forgotten.iter().for_each(|key| txn.delete(keys::series(key).bytes()));
    let mut ids = Vec::new();
    for (series, point) in &changes.changed {
        // Other nodes add to the same record.
        let path = keys::series(&series.key);
        let (id, before) = txn.load(&path)?.map_or((series.id, 0), |stored| (stored.id, stored.value));
        let value = if series.is_gauge { *point } else { before.wrapping_add(*point) };
        txn.save(&path, &SeriesRecord { id: *ids.push_mut(id), value, ..series.clone() });
    }
    for (length, _) in TIERS.into_iter().filter(|_| !changes.changed.is_empty()) {
        let key = keys::points(length, second / length * length);
        let mut points: BTreeMap<u64, i64> = pairs(&txn.get(key.bytes())?.unwrap_or_default()).collect();
        for ((series, point), id) in changes.changed.iter().zip(&ids) {
            let sum = points.entry(*id).or_default();
            *sum = if series.is_gauge { *point } else { sum.saturating_add(*point) };
        }
        txn.put(
            key.bytes(),
            points.into_iter().flat_map(|(id, point)| [id.to_be_bytes(), point.to_be_bytes()]).flatten().collect(),
        );
    }
    Ok(())
}

fn key_range(length: u64, seconds: &Range<u64>) -> Range<Vec<u8>> {
    keys::points(length, seconds.start).bytes().to_vec()..keys::points(length, seconds.end).bytes().to_vec()
}

/// Deletes records that a coarser tier has taken over, or that are too old for any. Returns whether more remain.
pub fn expire(txn: &mut Txn, now: u64) -> Result<bool> {
    let mut expired = Vec::new();
    for (length, kept_seconds) in TIERS {
        txn.scan(key_range(length, &(0..horizon(kept_seconds, now))), &mut |key, _| {
            expired.push(key.to_vec());
            Ok(if expired.len() < EXPIRED_PER_COMMIT_MAX { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
    }
    expired.iter().for_each(|key| txn.delete(key));
    Ok(expired.len() >= EXPIRED_PER_COMMIT_MAX)
}

/// A stored interval, with the sum of the chosen series in it.
pub struct Interval {
    pub start: u64,
    pub length: u64,
    pub sum: i64,
}

/// Visits the intervals that begin in `seconds`, each from the finest tier that still has it, but none
/// finer than `length_min`.
pub fn read(
    snapshot: &dyn Snapshot,
    ids: &HashSet<u64>,
    seconds: Range<u64>,
    length_min: u64,
    now: u64,
    mut visit: impl FnMut(Interval),
) -> Result<()> {
    let mut end = seconds.end;
    for (length, kept_seconds) in TIERS.into_iter().filter(|(length, _)| *length >= length_min) {
        let covered = seconds.start.max(horizon(kept_seconds, now))..end;
        end = end.min(covered.start);
        if covered.is_empty() {
            continue;
        }
        snapshot.scan(&key_range(length, &covered), &mut |key, record| {
            let sum = pairs(record)
                .filter(|(id, _)| ids.contains(id))
                .fold(0i64, |sum, (_, point)| sum.saturating_add(point));
            visit(Interval { start: key.last_chunk().map_or(0, |start| u64::from_be_bytes(*start)), length, sum });
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(())
}
