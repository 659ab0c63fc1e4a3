//! When a back end takes a snapshot away from its readers, so that a stuck one holds nothing without bound.
//!
//! A snapshot costs nothing while it is the newest. Once a commit has replaced it, it keeps the write history and the
//! old values alive, and [`is_overdue`] says when that has gone too far.
//!
//! Revoking never changes what a read returns. A read that is under way keeps what it needs or fails, and a later one
//! fails with [`revoked`]. The write history goes first, so that whoever has seen such a failure can't commit.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::store::Key;
use crate::model::clock::TimeMs;
use crate::model::error::Error;

/// A snapshot is revoked this long after a commit has replaced it.
const AGE_MS_MAX: u64 = 300_000;
/// A snapshot is revoked sooner if the write history after it takes this much memory.
const HISTORY_BYTES_MAX: u64 = 256 << 20;
/// No snapshot is revoked before this age. That is twice the default time limit of a call, so that the writes of others
/// can't keep a healthy call from ever finishing.
const AGE_MS_MIN: u64 = 10_000;
/// Roughly what a commit takes in the write history beyond its keys.
const COMMIT_OVERHEAD_BYTES: usize = 64;

/// The error of a read through a revoked snapshot. The reader is not at fault, and may start over.
pub fn revoked() -> Error {
    Error::outage("the snapshot of this read was held for too long, and has been revoked; try again")
}

/// The memory that a commit of these keys takes in the write history.
pub fn history_bytes(keys: &[Key]) -> u64 {
    (COMMIT_OVERHEAD_BYTES + size_of_val(keys) + keys.iter().map(Key::heap_bytes).sum::<usize>()) as u64
}

struct Entry<T> {
    snapshot: Weak<T>,
    since_ms: TimeMs,
    since: Instant,
    bytes_before: u64,
}

impl<T> Entry<T> {
    /// The store's clock can jump ahead, as when an application's test moves it, so the age is never more than the time
    /// that has really passed. Only this crate's own tests age a snapshot by moving the clock.
    fn age_ms(&self, now_ms: TimeMs) -> u64 {
        let real_ms = if cfg!(test) { u64::MAX } else { self.since.elapsed().as_millis() as u64 };
        now_ms.saturating_sub(self.since_ms).min(real_ms)
    }
}

/// Snapshots that readers may still hold, oldest first, each with its age and the bytes that were counted after it.
pub struct SnapshotQueue<T> {
    entries: VecDeque<Entry<T>>,
    bytes: u64,
}

impl<T> Default for SnapshotQueue<T> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), bytes: 0 }
    }
}

impl<T> SnapshotQueue<T> {
    pub fn push(&mut self, snapshot: &Arc<T>, now_ms: TimeMs) {
        // Dropped snapshots would otherwise pile up behind one that is held.
        if self.entries.len() == self.entries.capacity() {
            self.entries.retain(|entry| entry.snapshot.strong_count() > 0);
            self.entries.reserve(self.entries.len());
        }
        self.entries.push_back(Entry {
            snapshot: Arc::downgrade(snapshot),
            since_ms: now_ms,
            since: Instant::now(),
            bytes_before: self.bytes,
        });
    }

    pub fn count_bytes(&mut self, bytes: u64) {
        self.bytes += bytes;
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn held(&self) -> impl Iterator<Item = Arc<T>> {
        self.entries.iter().filter_map(|entry| entry.snapshot.upgrade())
    }

    /// Removes the oldest snapshots for as long as `is_due` holds for their age in milliseconds and their bytes, and
    /// returns those that are still held.
    pub fn take_due(&mut self, now_ms: TimeMs, is_due: impl Fn(u64, u64) -> bool) -> Vec<Arc<T>> {
        let mut due = Vec::new();
        while let Some(entry) = self.entries.pop_front_if(|entry| {
            entry.snapshot.strong_count() == 0 || is_due(entry.age_ms(now_ms), self.bytes - entry.bytes_before)
        }) {
            due.extend(entry.snapshot.upgrade());
        }
        due
    }
}

/// Whether a snapshot must be revoked, by the time since it was replaced and the size of the write history after it.
pub fn is_overdue(age_ms: u64, history_bytes: u64) -> bool {
    age_ms > AGE_MS_MAX || (age_ms > AGE_MS_MIN && history_bytes > HISTORY_BYTES_MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_history_revokes_only_snapshots_that_have_outlived_a_call() {
        let (mut queue, snapshots) = (SnapshotQueue::default(), [1, 2, 3].map(Arc::new));
        queue.push(&snapshots[0], 0);
        queue.push(&snapshots[1], 1);
        queue.count_bytes(1);
        queue.push(&snapshots[2], 1);
        queue.count_bytes(HISTORY_BYTES_MAX);
        let due = [AGE_MS_MIN, AGE_MS_MIN + 1, AGE_MS_MAX + 1, AGE_MS_MAX + 2]
            .map(|now_ms| queue.take_due(now_ms, is_overdue).iter().map(|number| **number).collect::<Vec<_>>());
        assert_eq!(due, [vec![], vec![1], vec![2], vec![3]]);
    }

    #[test]
    fn dropped_snapshots_do_not_pile_up_behind_one_that_is_held() {
        let (mut queue, held) = (SnapshotQueue::default(), Arc::new(0));
        queue.push(&held, 0);
        (1..10_000).for_each(|number| queue.push(&Arc::new(number), 0));
        assert!(queue.entries.len() <= 8);
        assert_eq!(queue.held().collect::<Vec<_>>(), [held]);
    }
}
