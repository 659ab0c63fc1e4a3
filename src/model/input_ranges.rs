//! Which instance of a flowlet reads which records, and how a rescale keeps the order per key.
//!
//! Each record belongs to one of 128 key groups. What a flowlet has not yet read of an input is a set of
//! [`InputRange`]s, each some key groups over a range of offsets. **Every unread record lies in exactly one range.**
//!
//! A rescale stops the old instances and passes their ranges to [`assign`], which divides them among the new ones. No
//! record moves. Say that two instances under `hash` partitioning have come unequally far, and one replaces them:
//!
//! ```text
//! before   instance 0:  even key groups from offset 10 on
//!          instance 1:  odd key groups from offset 30 on
//! after    instance 0:  even key groups in 10..30, and then all key groups from 30 on
//! ```
//!
//! With more new instances, each gets those two ranges narrowed to the key groups that it owns.
//!
//! The records of a key stay in order because a key is always in the same key group, all ranges of a key group go to
//! the one instance that owns it, and an instance finishes each range before it begins the next, in offset order.
//!
//! Only `hash` partitioning promises that order. Under `roundRobin` a record's offset decides its key group. Under
//! `fifo` several instances claim ranges from a shared position as they become free.
//!
//! A flowlet with a `key` of its own computes the key groups. What such a range holds depends on the user's code, so it
//! is never assigned again as it is: `storage/checkpoint/bitmaps.rs` says what replaces it.

use serde::{Deserialize, Serialize};

use super::event::{Entry, Offset};
use super::key_groups::{ALL_KEY_GROUPS, KEY_GROUPS, key_group_of, owned_key_groups};
use super::spec::Partition;

const UNBOUNDED: Offset = Offset::MAX;

/// What decides a record's key group: the hash of its key under `hash` partitioning, and otherwise its offset.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum GroupedBy {
    Key,
    Offset,
    /// The key that the flowlet computes, or the offset if that fails.
    ComputedKey,
}

/// The records in `from..to` of one log that belong to some key groups. Reading advances `from`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct InputRange {
    #[serde(rename = "spread")]
    grouped_by: GroupedBy,
    #[serde(rename = "buckets")]
    key_groups: u128,
    pub from: Offset,
    pub to: Offset,
}

impl InputRange {
    /// Every record in `from..to`.
    pub fn between(from: Offset, to: Offset) -> Self {
        Self { grouped_by: GroupedBy::Offset, key_groups: ALL_KEY_GROUPS, from, to }
    }

    /// Every record from `from` on, those not yet written included.
    pub fn onward(from: Offset) -> Self {
        Self::between(from, UNBOUNDED)
    }

    /// The records with keys in these key groups, from `from` on.
    pub fn of_key_groups(key_groups: u128, from: Offset) -> Self {
        Self { grouped_by: GroupedBy::Key, key_groups, from, to: UNBOUNDED }
    }

    /// How many records this range reports as missed when `count` were dropped unread. Their keys are gone, so this is
    /// an estimate from the range's fraction of the key groups.
    pub fn part_of(&self, count: u64) -> u64 {
        (count * u64::from(self.key_groups.count_ones())).div_ceil(KEY_GROUPS as u64)
    }

    /// The range's key groups, if the key that is stored with a record decides whether the range holds it.
    pub fn groups_of_stored_keys(&self) -> Option<u128> {
        (self.grouped_by == GroupedBy::Key).then_some(self.key_groups)
    }

    #[inline]
    pub fn is_by_computed_key(&self) -> bool {
        self.grouped_by == GroupedBy::ComputedKey
    }

    #[inline]
    pub fn has_key_group(&self, key_group: u8) -> bool {
        self.key_groups >> key_group & 1 == 1
    }

    /// Whether a record within this range's offsets is in one of its key groups. If the range is by computed key, this
    /// is the answer for a record whose key fails.
    #[inline]
    pub fn holds(&self, entry: &Entry<'_>) -> bool {
        if self.key_groups == ALL_KEY_GROUPS {
            return true;
        }
        let key_group = match self.grouped_by {
            GroupedBy::Key => key_group_of(entry.record.key),
            GroupedBy::Offset | GroupedBy::ComputedKey => entry.offset % KEY_GROUPS as u64,
        };
        self.key_groups >> key_group & 1 == 1
    }
}

#[derive(Debug)]
pub struct RangeAssignment {
    /// Each instance's ranges, in the order in which it must read them.
    pub per_instance: Vec<Vec<InputRange>>,
    /// Under `fifo` with several instances: where the input begins that no instance has claimed.
    pub unclaimed: Option<Offset>,
}

/// Assigns the unread ranges of one input to `instances` instances (1 to [`KEY_GROUPS`]).
pub fn assign(unread: &[InputRange], partition: Partition, instances: usize) -> RangeAssignment {
    let grouped_by = if partition == Partition::Hash { GroupedBy::Key } else { GroupedBy::Offset };
    assign_grouped(unread, (partition != Partition::Fifo || instances == 1).then_some(grouped_by), instances)
}

/// [`assign`] for a flowlet that computes its keys. Each instance's last range is by computed key, from one offset on.
pub fn assign_by_computed_key(unread: &[InputRange], instances: usize) -> RangeAssignment {
    assign_grouped(unread, Some(GroupedBy::ComputedKey), instances)
}

/// `onward` groups the input that no instance has reached. Without it the instances claim that input.
fn assign_grouped(unread: &[InputRange], onward: Option<GroupedBy>, instances: usize) -> RangeAssignment {
    assert!(!unread.iter().any(InputRange::is_by_computed_key), "a range by computed key can't be assigned again");
    // From the frontier on no key group has been read, so there the partitioning is free to change.
    let frontier = unread.iter().filter(|range| range.to == UNBOUNDED).map(|range| range.from).max().unwrap_or(0);
    let mut ranges = Vec::new();
    for grouped_by in [GroupedBy::Key, GroupedBy::Offset] {
        let behind = unread.iter().filter(|range| range.grouped_by == grouped_by);
        ranges.extend(overlay(behind.map(|range| InputRange { to: range.to.min(frontier), ..*range }).collect()));
    }
    ranges.sort_by_key(|range| range.from);

    ranges.extend(onward.map(|grouped_by| InputRange { grouped_by, ..InputRange::onward(frontier) }));
    RangeAssignment {
        per_instance: (0..instances).map(|instance| ranges_of_instance(&ranges, instance, instances)).collect(),
        unclaimed: onward.is_none().then_some(frontier),
    }
}

/// Cuts ranges that are grouped alike at all their bounds, and unites the pieces that cover the same offsets.
fn overlay(ranges: Vec<InputRange>) -> Vec<InputRange> {
    let mut bounds: Vec<Offset> = ranges.iter().flat_map(|range| [range.from, range.to]).collect();
    bounds.sort_unstable();
    bounds.dedup();
    let piece = |&[from, to]: &[Offset; 2]| {
        let covering = ranges.iter().filter(|range| range.from <= from && to <= range.to);
        covering
            .map(|range| InputRange { from, to, ..*range })
            .reduce(|a, b| InputRange { key_groups: a.key_groups | b.key_groups, ..a })
    };
    bounds.array_windows().filter_map(piece).collect()
}

/// Narrows the sorted ranges to the key groups that an instance owns, and joins neighbours that then differ only in
/// their offsets.
fn ranges_of_instance(ranges: &[InputRange], instance: usize, instances: usize) -> Vec<InputRange> {
    let owned = owned_key_groups(instance, instances);
    let mut own: Vec<InputRange> = Vec::new();
    for range in ranges.iter().map(|range| InputRange { key_groups: range.key_groups & owned, ..*range }) {
        match own.last_mut() {
            _ if range.key_groups == 0 => {}
            Some(last)
                if (last.grouped_by, last.key_groups, last.to) == (range.grouped_by, range.key_groups, range.from) =>
            {
                last.to = range.to
            }
            _ => own.push(range),
        }
    }
    own
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::event::Record;

    const RECORDS: Offset = 600;

    /// Reads a log through random progress and rescaling; returns the offsets in the order they were read.
    fn read_all(seed: u64, partitions: &[Partition]) -> Vec<Offset> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut unread, mut read) = (Vec::new(), Vec::new());
        for round in (0..12).rev() {
            let partition = partitions[rng.usize(..partitions.len())];
            let RangeAssignment { mut per_instance, mut unclaimed } =
                assign(&unread, partition, *rng.choice(&[1, 2, 3, 7, KEY_GROUPS]).unwrap());
            for ranges in &mut per_instance {
                if let Some(next) = &mut unclaimed {
                    let to = if round == 0 { RECORDS } else { (*next + rng.u64(..9)).min(RECORDS) };
                    ranges.push(InputRange::between(std::mem::replace(next, to), to));
                }
                let mut budget = if round == 0 { u64::MAX } else { rng.u64(..80) };
                for range in ranges {
                    while range.from < range.to.min(RECORDS) && budget > 0 {
                        let key = [(range.from % 23) as u8];
                        let record = Record { key: Some(&key), ..Record::default() };
                        if range.holds(&Entry { offset: range.from, time_ms: 0, record }) {
                            read.push(range.from);
                        }
                        range.from += 1;
                        budget -= 1;
                    }
                }
            }
            unread = per_instance.into_iter().flatten().chain(unclaimed.map(InputRange::onward)).collect();
        }
        read
    }

    #[test]
    fn every_record_is_read_once_through_rescaling_and_changes_of_partitioning() {
        for seed in 0..60 {
            let mut read = read_all(seed, &[Partition::Fifo, Partition::RoundRobin, Partition::Hash]);
            read.sort_unstable();
            assert_eq!(read, (0..RECORDS).collect::<Vec<_>>(), "seed {seed}");
        }
    }

    #[test]
    fn rescale_keeps_order_per_key() {
        for seed in 0..60 {
            let read = read_all(seed, &[Partition::Hash]);
            for key in 0..23 {
                let of_key: Vec<_> = read.iter().copied().filter(|offset| offset % 23 == key).collect();
                assert_eq!(of_key, (key..RECORDS).step_by(23).collect::<Vec<_>>(), "seed {seed}");
            }
        }
    }
}
