//! Scans that seek past tombstones and old versions.
//!
//! fjall's iterator steps over every dead entry that no compaction has removed yet. So a scan that meets many of them
//! notes the [gap](crate::storage::engine::gaps) up to the next live key. Later scans skip the gap, and get the key at
//! its end with a point read, which crosses no old versions.
//!
//! No scan misses a key, because no gap of a snapshot covers a key that is live in it:
//!
//! - A gap that a scan found is true of its own snapshot, which never changes.
//! - A key comes to life only by a put or an increment, and the write history lists those. A gap reaches a later
//!   snapshot only through [`TrackedGaps`], which splits it at each such key on the way.
//!
//! fjall does not tell how many entries a step crossed, so the step is timed. That decides only which gaps are worth
//! keeping, and never what a scan returns.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fjall::Slice;
use parking_lot::Mutex;

use crate::model::error::Result;
use crate::storage::engine::gaps::Gaps;
use crate::storage::engine::ranges::key_after;
use crate::storage::engine::store::{KeyRange, Visitor};
use crate::storage::engine::write_history::WriteHistory;

/// A step of the iterator that takes this long costs more than the seek that would replace it.
const SLOW_STEP: Duration = Duration::from_micros(25);
/// A step that takes this long is not run again to confirm it, since that would cost more than a needless gap.
const STEP_TOO_SLOW_TO_REPEAT: Duration = Duration::from_millis(5);
/// A scan times only its first steps, so that a long one does not pay for the clock.
const TIMED_STEPS_MAX: usize = 1024;
/// A scan joins the gaps on its way once the keys at the ends of this many in a row are dead.
const DEAD_ENDS_MAX: usize = 4;

/// Gaps that cover no live key, except for keys that were put in the history `since`.
#[derive(Default)]
pub struct TrackedGaps {
    gaps: Arc<Gaps>,
    since: Arc<WriteHistory>,
}

impl TrackedGaps {
    fn catch_up(&mut self) {
        while !self.gaps.is_empty()
            && let Some((put, rest)) = self.since.first_puts()
        {
            Gaps::split_all(&mut self.gaps, put);
            self.since = rest.clone();
        }
    }

    /// The gaps of a new snapshot, which must show every commit in the history up to its end.
    pub fn for_snapshot(&mut self, history_end: &Arc<WriteHistory>) -> SnapshotGaps {
        debug_assert!(history_end.first_puts().is_none(), "a new snapshot is at the end of the history");
        self.catch_up();
        self.since = history_end.clone();
        SnapshotGaps { gaps: Mutex::new(self.gaps.clone()), slow_step: SLOW_STEP }
    }
}

/// Passes the gaps that a scan found on to later snapshots. `since` is what was written after the scan's snapshot.
pub fn pass_on(found: Gaps, since: Arc<WriteHistory>, newest: &Mutex<TrackedGaps>) {
    let mut found = TrackedGaps { gaps: Arc::new(found), since };
    // Most of the history is walked without the lock, which the committer needs. The rest is walked under it, so that
    // `newest` can't get ahead of `found`.
    found.catch_up();
    let mut newest = newest.lock();
    found.catch_up();
    found.gaps.iter().for_each(|gap| Arc::make_mut(&mut newest.gaps).insert(gap));
}

/// The gaps of one snapshot.
pub struct SnapshotGaps {
    gaps: Mutex<Arc<Gaps>>,
    slow_step: Duration,
}

impl Clone for SnapshotGaps {
    fn clone(&self) -> Self {
        Self { gaps: Mutex::new(self.gaps.lock().clone()), slow_step: self.slow_step }
    }
}

impl SnapshotGaps {
    /// Visits a range of the tree that `get` and `entries` read. Returns the gaps that it found, if any.
    pub fn scan<I: Iterator<Item = Result<(Slice, Slice)>>>(
        &self,
        range: &KeyRange,
        get: impl Fn(&[u8]) -> Result<Option<Slice>>,
        entries: impl Fn(Range<&[u8]>) -> Result<I>,
        visit: Visitor<'_>,
    ) -> Result<Option<Gaps>> {
        let known = self.gaps.lock().clone();
        let mut scan =
            GapScan { range, visit, slow_step: self.slow_step, last: None, dead_ends: 0, is_slow: false, found: None };
        if scan.run(&known, get, entries)?.is_continue() {
            scan.end_gap(&range.end);
        }
        // While the scan shares the gaps, changing them would copy them.
        drop(known);
        if let Some(found) = &scan.found {
            let mut gaps = self.gaps.lock();
            found.iter().for_each(|gap| Arc::make_mut(&mut gaps).insert(gap));
        }
        Ok(scan.found)
    }
}

struct GapScan<'a> {
    range: &'a KeyRange,
    visit: Visitor<'a>,
    slow_step: Duration,
    /// The last live key.
    last: Option<Slice>,
    /// How many known gaps since the last live key had a dead key at their end.
    dead_ends: usize,
    /// Whether a step since the last live key was slow.
    is_slow: bool,
    found: Option<Gaps>,
}

impl GapScan<'_> {
    fn run<I: Iterator<Item = Result<(Slice, Slice)>>>(
        &mut self,
        known: &Gaps,
        get: impl Fn(&[u8]) -> Result<Option<Slice>>,
        entries: impl Fn(Range<&[u8]>) -> Result<I>,
    ) -> Result<ControlFlow<()>> {
        let (mut position, end, mut steps) = (self.range.start.clone(), self.range.end.as_slice(), 0);
        while *position < *end {
            let gap = known.first_from(&position).unwrap_or(end..end);
            let stop = gap.start.min(end);
            let mut before_gap = (*position < *stop).then(|| entries(&*position..stop)).transpose()?;
            while let Some(before_gap) = &mut before_gap {
                steps += 1;
                let began = (steps <= TIMED_STEPS_MAX).then(Instant::now);
                let entry = before_gap.next().transpose()?;
                let took = began.map(|began| began.elapsed());
                if took >= Some(STEP_TOO_SLOW_TO_REPEAT) {
                    self.is_slow = true;
                } else if took >= Some(self.slow_step) {
                    // The thread may have waited for a core or for the disk. Only dead entries are slow twice.
                    let (from, began) = (self.gap_start().max(position.clone()), Instant::now());
                    if *from < *stop {
                        entries(&*from..stop)?.next().transpose()?;
                    }
                    self.is_slow |= began.elapsed() >= self.slow_step;
                }
                let Some((key, value)) = entry else { break };
                if self.show(key, &value)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            if gap.end >= end {
                break;
            }
            match get(gap.end)? {
                Some(value) if self.show(gap.end.into(), &value)?.is_break() => return Ok(ControlFlow::Break(())),
                Some(_) => {}
                None => self.dead_ends += 1,
            }
            position = key_after(gap.end);
        }
        Ok(ControlFlow::Continue(()))
    }

    fn show(&mut self, key: Slice, value: &[u8]) -> Result<ControlFlow<()>> {
        self.end_gap(&key);
        (self.visit)(self.last.insert(key), value)
    }

    fn gap_start(&self) -> Vec<u8> {
        self.last.as_deref().map_or_else(|| self.range.start.clone(), key_after)
    }

    /// Notes that no key is live between the last live key and `end`, if it was costly to find that out.
    fn end_gap(&mut self, end: &[u8]) {
        if self.is_slow || self.dead_ends >= DEAD_ENDS_MAX {
            let start = self.gap_start();
            self.found.get_or_insert_default().insert(&*start..end);
        }
        (self.is_slow, self.dead_ends) = (false, 0);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::BTreeMap;
    use std::ops::Bound;

    use super::*;
    use crate::storage::engine::store::Key;

    /// A snapshot of a tree that has, for each key, whether it is live and how many entries it takes.
    struct Model {
        tree: BTreeMap<Key, (bool, usize)>,
        gaps: SnapshotGaps,
        history: Arc<WriteHistory>,
    }

    impl Model {
        fn new(tree: BTreeMap<Key, (bool, usize)>, history: Arc<WriteHistory>, newest: &Mutex<TrackedGaps>) -> Self {
            let gaps = SnapshotGaps { slow_step: Duration::ZERO, ..newest.lock().for_snapshot(&history) };
            Self { tree, gaps, history }
        }

        /// Commits the writes, and calls `meanwhile` when they are in the history but in no snapshot.
        fn commit(&self, writes: BTreeMap<Key, bool>, newest: &Mutex<TrackedGaps>, meanwhile: impl FnOnce()) -> Self {
            let keys = |live| writes.keys().filter(|key| writes[*key] == live).cloned().collect();
            let (history, mut tree) = (self.history.extend_apart(keys(true), keys(false)), self.tree.clone());
            for (key, is_live) in writes {
                let entry = tree.entry(key).or_default();
                *entry = (is_live, entry.1 + 1);
            }
            meanwhile();
            Self::new(tree, history, newest)
        }

        /// Checks a scan against the tree, and returns how many entries it crossed.
        fn scan(&self, range: KeyRange, limit: usize, newest: &Mutex<TrackedGaps>) -> Result<usize, String> {
            let (crossed, mut seen) = (Cell::new(0), Vec::new());
            let get = |key: &[u8]| {
                crossed.set(crossed.get() + 1);
                Ok(self.tree.get(key).filter(|(is_live, _)| *is_live).map(|_| key.into()))
            };
            let entries = |range: Range<&[u8]>| {
                let all = self.tree.range::<[u8], _>((Bound::Included(range.start), Bound::Excluded(range.end)));
                let all = all.inspect(|(_, (_, entries))| crossed.set(crossed.get() + entries));
                Ok(all.filter(|(_, (is_live, _))| *is_live).map(|(key, _)| Ok(((**key).into(), (**key).into()))))
            };
            let found = self.gaps.scan(&range, get, entries, &mut |key, _| {
                seen.push(key.to_vec());
                Ok(if seen.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            });
            found.unwrap().into_iter().for_each(|found| pass_on(found, self.history.clone(), newest));
            let live = self.tree.iter().filter(|(_, (is_live, _))| *is_live).map(|(key, _)| key.to_vec());
            let expected: Vec<_> = live.filter(|key| range.contains(key)).take(limit).collect();
            if seen == expected { Ok(crossed.get()) } else { Err(format!("saw {seen:?} and not {expected:?}")) }
        }
    }

    #[test]
    fn gaps_hide_no_key_from_any_snapshot() {
        for seed in 0..200 {
            let (mut random, newest) = (fastrand::Rng::with_seed(seed), Mutex::default());
            let key = |random: &mut fastrand::Rng| [vec![random.u8(1..12)], vec![0; random.usize(..3)]].concat();
            let mut snapshots = vec![Model::new(BTreeMap::new(), Arc::default(), &newest)];
            for _ in 0..30 {
                let writes = (0..4).map(|_| (key(&mut random).as_slice().into(), random.u8(..3) == 0)).collect();
                let last = snapshots.last().unwrap();
                let next = last.commit(writes, &newest, || {
                    for snapshot in [last, &snapshots[random.usize(..snapshots.len())]] {
                        let scan = snapshot.scan(key(&mut random)..key(&mut random), random.usize(1..9), &newest);
                        scan.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
                    }
                });
                snapshots.push(next);
            }
        }
    }

    #[test]
    fn a_scan_crosses_no_more_entries_as_a_queue_ages() {
        let orders: [fn(u16) -> u16; 3] = [|n| n, |n| !n, |n| n.wrapping_mul(40_503)];
        for order in orders {
            let key = |n| Key::from(&[&b"q"[..], &order(n).to_be_bytes()].concat()[..]);
            let newest = Mutex::default();
            let mut snapshot = Model::new(BTreeMap::new(), Arc::default(), &newest);
            for n in 10..400 {
                let writes = [(key(n), true), (key(n - 10), false), (Key::from(&b"q"[..]), true)];
                let next = snapshot.commit(writes.into(), &newest, || {});
                // The scan's snapshot is already replaced, as it is on a busy server.
                let crossed = snapshot.scan(b"q".to_vec()..b"r".to_vec(), usize::MAX, &newest).unwrap();
                assert!(crossed < 100, "{crossed} entries after {n} commits");
                snapshot = next;
            }
        }
    }
}
