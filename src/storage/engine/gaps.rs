//! A **gap** is a range of keys in which a scan found nothing but dead entries, so that later scans can seek past it.
//!
//! [`Gaps`] is a cache. It may forget any gap, and it never covers a key that was not inserted, or that was split off
//! since. Its owner must [`split`](Gaps::split) it at every key that comes to life.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;

use super::key::Key;
use super::ranges::key_after;

/// Beyond this many gaps, the half that was inserted longest ago is forgotten. The committer copies the gaps for
/// each group that splits one, so they must stay few.
const GAPS_MAX: usize = 1024;
/// A gap with a longer bound is not kept, which bounds the memory of the gaps.
const BOUND_BYTES_MAX: usize = 1024;
/// A gap is forgotten after this many splits in a row. It is then filling with live keys, and would otherwise cost
/// something for each of them.
const SPLITS_MAX: u16 = 256;

/// Gaps by their ends. No two touch. A gap may have no length, and then only marks the key at its end.
#[derive(Clone, Default)]
pub struct Gaps {
    by_end: BTreeMap<Key, Gap>,
    insertions: u64,
}

#[derive(Clone)]
struct Gap {
    start: Key,
    /// The number of the insertion that the gap stems from.
    insertion: u64,
    splits: u16,
}

impl Gaps {
    pub fn is_empty(&self) -> bool {
        self.by_end.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<&[u8]>> {
        self.by_end.iter().map(|(end, gap)| &*gap.start..&**end)
    }

    /// The first gap that ends at the key or after it.
    pub fn first_from(&self, key: &[u8]) -> Option<Range<&[u8]>> {
        let (end, gap) = self.by_end.range::<[u8], _>((Bound::Included(key), Bound::Unbounded)).next()?;
        Some(&*gap.start..&**end)
    }

    /// The end of the gap that covers the key, if one does.
    pub fn end_of(&self, key: &[u8]) -> Option<&[u8]> {
        self.first_from(key).filter(|gap| gap.contains(&key)).map(|gap| gap.end)
    }

    /// Adds a gap, and merges it with those that it touches.
    pub fn insert(&mut self, range: Range<&[u8]>) {
        debug_assert!(range.start <= range.end, "a gap must not end before it starts");
        if range.start.len().max(range.end.len()) > BOUND_BYTES_MAX {
            return;
        }
        let (mut start, mut end) = (Key::from(range.start), Key::from(range.end));
        while let Some(other) = self.first_from(&start).filter(|other| other.start <= &*end) {
            let other = Key::from(other.start)..Key::from(other.end);
            self.by_end.remove(&other.end);
            (start, end) = (start.min(other.start), end.max(other.end));
        }
        self.insertions += 1;
        self.keep(end, Gap { start, insertion: self.insertions, splits: 0 });
    }

    /// Takes a key out of the gap that covers it, if one does.
    pub fn split(&mut self, key: &[u8]) {
        let end = self.end_of(key).map(Key::from);
        let Some((end, gap)) = end.and_then(|end| self.by_end.remove_entry(&end)) else { return };
        if gap.splits < SPLITS_MAX && key.len() < BOUND_BYTES_MAX {
            let before = Gap { splits: gap.splits + 1, ..gap };
            self.keep(end, Gap { start: key_after(key).as_slice().into(), ..before });
            self.keep(key.into(), before);
        }
    }

    /// Splits at each of the keys. Keys between two gaps cost one search in all, and shared gaps are copied only if one
    /// of them changes.
    pub fn split_all(gaps: &mut Arc<Self>, mut sorted_keys: &[Key]) {
        while let Some(first) = sorted_keys.first()
            && let Some(gap) = gaps.first_from(first)
        {
            let done = sorted_keys.partition_point(|key| **key < *gap.start).max(1);
            if gap.contains(&&**first) {
                Arc::make_mut(gaps).split(first);
            }
            sorted_keys = &sorted_keys[done..];
        }
    }

    fn keep(&mut self, end: Key, gap: Gap) {
        self.by_end.insert(end, gap);
        if self.by_end.len() > GAPS_MAX {
            let mut insertions: Vec<_> = self.by_end.values().map(|gap| gap.insertion).collect();
            let median = *insertions.select_nth_unstable(GAPS_MAX / 2).1;
            self.by_end.retain(|_, gap| gap.insertion > median);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_cover_what_was_inserted_and_not_split_off() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut gaps, mut covered) = (Arc::new(Gaps::default()), [false; 40]);
            for _ in 0..30 {
                let start = random.u8(..32);
                let end = start + random.u8(..8);
                Arc::make_mut(&mut gaps).insert(&[start][..]..&[end][..]);
                covered[start.into()..end.into()].fill(true);
                let keys: Vec<_> = (0..40).filter(|_| random.u8(..12) == 0).map(|key| Key::from(&[key][..])).collect();
                Gaps::split_all(&mut gaps, &keys);
                keys.iter().for_each(|key| covered[usize::from(key[0])] = false);
                assert!((0..40).map(|key| gaps.end_of(&[key]).is_some()).eq(covered), "seed {seed}");
                assert!(gaps.iter().zip(gaps.iter().skip(1)).all(|(a, b)| a.end < b.start), "seed {seed}");
            }
        }
    }

    #[test]
    fn old_gaps_and_gaps_that_fill_up_are_forgotten() {
        let mut gaps = Gaps::default();
        gaps.insert(&[0][..]..&[9][..]);
        (1..5000_u32).for_each(|key| gaps.split(&key.to_be_bytes()));
        assert_eq!((gaps.iter().count(), gaps.end_of(&[0])), (SPLITS_MAX.into(), Some(&[0, 0, 0, 1][..])));

        for start in (10_000..30_000_u32).step_by(2) {
            gaps.insert(&start.to_be_bytes()[..]..&(start + 1).to_be_bytes()[..]);
        }
        assert!(gaps.iter().count() <= GAPS_MAX);
        assert_eq!([10_000, 29_000].map(|key: u32| gaps.end_of(&key.to_be_bytes()).is_some()), [false, true]);
    }
}
