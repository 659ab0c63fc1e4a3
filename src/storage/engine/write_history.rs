//! The keys that each commit wrote, as a linked list that only grows at its end. A transaction conflicts if the list,
//! from its snapshot on, has a key that it read.
//!
//! A snapshot points at the place in the list where it was taken, so history lives exactly as long as a transaction
//! could still need it.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::key::Key;
use super::ranges::{KeyRange, SortedRanges};

/// Everything written after some snapshot: the next commit, and the history that follows it.
#[derive(Default)]
pub struct WriteHistory {
    /// It grows by one with each commit along the list.
    position: i64,
    next: OnceLock<(Written, Arc<WriteHistory>)>,
}

/// Where one commit lies in a store's write history.
#[derive(Default)]
pub struct HistoryPlace(Mutex<Option<Place>>);

#[derive(Clone)]
struct Place {
    position: i64,
    /// If that entry stands for a whole group of commits: the group's own history, and the commit's position in it.
    group: Option<(Arc<WriteHistory>, i64)>,
}

impl HistoryPlace {
    /// The commit is the next one of this history.
    pub fn set_next_of(&self, history: &WriteHistory) {
        *self.0.lock() = Some(Place { position: history.position, group: None });
    }

    /// The commit is part of the entry at `position`, and the next one of the history from `start` to `end`.
    pub fn set_in_group(&self, position: i64, start: &Arc<WriteHistory>, end: &WriteHistory) {
        *self.0.lock() = Some(Place { position, group: Some((start.clone(), end.position)) });
    }
}

/// The keys that one commit wrote, in two sorted lists.
struct Written {
    /// The keys that may be live after the commit.
    put: Vec<Key>,
    deleted: Vec<Key>,
}

impl WriteHistory {
    pub fn at(position: i64) -> Arc<Self> {
        Arc::new(Self { position, next: OnceLock::new() })
    }

    /// Records a commit at the end of the list and returns the new end.
    pub fn extend(&self, sorted_keys: Vec<Key>) -> Arc<Self> {
        self.extend_apart(sorted_keys, Vec::new())
    }

    /// [`Self::extend`] with the deleted keys apart, so that [`Self::first_puts`] leaves them out.
    pub fn extend_apart(&self, put: Vec<Key>, deleted: Vec<Key>) -> Arc<Self> {
        debug_assert!(put.is_sorted() && deleted.is_sorted(), "conflicts are found by binary search");
        debug_assert!(self.next.get().is_none(), "only the end of the history may be extended");
        self.next.get_or_init(|| (Written { put, deleted }, Self::at(self.position + 1))).1.clone()
    }

    /// The sorted keys that the first commit may have brought to life, and the history after that commit.
    pub fn first_puts(&self) -> Option<(&[Key], &Arc<Self>)> {
        self.next.get().map(|(written, rest)| (written.put.as_slice(), rest))
    }

    /// Whether a commit in this history wrote one of the keys, or a key within one of the ranges. For each commit, the
    /// number of searches follows the smaller of what it wrote and what was read.
    pub fn touches(&self, sorted_keys: &[Key], ranges: &SortedRanges) -> bool {
        self.touches_outside(None, sorted_keys, ranges)
    }

    /// [`Self::touches`] for all commits but one.
    pub fn touches_except(&self, except: Option<&HistoryPlace>, sorted_keys: &[Key], ranges: &SortedRanges) -> bool {
        let Some(Place { position, group }) = except.and_then(|place| place.0.lock().clone()) else {
            return self.touches(sorted_keys, ranges);
        };
        self.touches_outside(Some(position), sorted_keys, ranges)
            || group.is_some_and(|(group, position)| group.touches_outside(Some(position), sorted_keys, ranges))
    }

    fn touches_outside(&self, position: Option<i64>, sorted_keys: &[Key], ranges: &SortedRanges) -> bool {
        let histories = std::iter::successors(Some(self), |history| history.next.get().map(|(_, rest)| &**rest));
        let commits =
            histories.filter(|history| Some(history.position) != position).filter_map(|history| history.next.get());
        commits.flat_map(|(written, _)| [&written.put, &written.deleted]).any(|written| {
            intersect(written, sorted_keys) || reaches_into(written, ranges, |key, bound| **key < *bound)
        })
    }
}

/// Gallops through both lists in turn, so long runs without a match cost one binary search.
fn intersect<'a>(mut these: &'a [Key], mut those: &'a [Key]) -> bool {
    while let Some(first) = these.first() {
        match those.binary_search(first) {
            Ok(_) => return true,
            Err(next) => (these, those) = (&those[next..], &these[1..]),
        }
    }
    false
}

/// Gallops as [`intersect`] does. Each round passes at least one key and one range. `is_before` compares a key with a
/// bound, and is a parameter so that a test can count the comparisons.
fn reaches_into(mut keys: &[Key], mut ranges: &[KeyRange], is_before: impl Fn(&Key, &[u8]) -> bool) -> bool {
    while let Some(key) = keys.first() {
        ranges = &ranges[ranges.partition_point(|range| !is_before(key, &range.end))..];
        let Some(range) = ranges.first() else { break };
        keys = &keys[keys.partition_point(|key| is_before(key, &range.start))..];
        if keys.first().is_some_and(|key| is_before(key, &range.end)) {
            return true;
        }
    }
    false
}

impl Drop for WriteHistory {
    /// Unlinks in a loop; recursion would overflow the stack on a long list.
    fn drop(&mut self) {
        let mut rest = self.next.take();
        while let Some((_, next)) = rest {
            rest = Arc::into_inner(next).and_then(|mut next| next.next.take());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    fn key(number: u16) -> Key {
        number.to_be_bytes().as_slice().into()
    }

    #[test]
    fn merged_ranges_conflict_exactly_when_one_of_the_ranges_does() {
        for seed in 0..3000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let [put, deleted]: [Vec<_>; 2] =
                [(); 2].map(|()| (0..40).filter(|_| random.u8(..25) == 0).map(key).collect());
            let ranges: Vec<_> = (0..random.usize(..8))
                .map(|_| (random.u16(1..40), random.u16(..8)))
                .map(|(start, length)| key(start).to_vec()..key(start + length - 1).to_vec())
                .collect();
            let expected = put.iter().chain(&deleted).any(|key| ranges.iter().any(|it| it.contains(&key.to_vec())));
            let history = WriteHistory::default();
            history.extend_apart(put, deleted);
            assert_eq!(history.touches(&[], &ranges.into_iter().collect()), expected, "seed {seed}");
        }
    }

    #[test]
    fn checking_ranges_follows_the_smaller_side() {
        for (key_step, range_step) in [(2, 10_000), (10_000, 2)] {
            let keys: Vec<_> = (1..20_000).step_by(key_step).map(key).collect();
            let ranges: SortedRanges =
                (0..20_000).step_by(range_step).map(|start| key(start).to_vec()..key(start + 1).to_vec()).collect();
            let comparisons = Cell::new(0);
            assert!(!reaches_into(&keys, &ranges, |key, bound| {
                comparisons.set(comparisons.get() + 1);
                **key < *bound
            }));
            assert!(comparisons.get() < 100, "{} comparisons", comparisons.get());
        }
    }
}
