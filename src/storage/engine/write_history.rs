//! The keys that each commit wrote, as a linked list that only grows at its end. A transaction conflicts if the list,
//! from its snapshot on, has a key that it read.
//!
//! A snapshot points at the place in the list where it was taken, so history lives exactly as long as a transaction
//! could still need it.

use std::sync::{Arc, OnceLock};

use super::store::{Key, KeyRange};

/// Everything written after some snapshot: the next commit's sorted keys, and the history that follows them.
#[derive(Default)]
pub struct WriteHistory(OnceLock<(Vec<Key>, Arc<WriteHistory>)>);

impl WriteHistory {
    /// Records a commit at the end of the list and returns the new end.
    pub fn extend(&self, sorted_keys: Vec<Key>) -> Arc<Self> {
        debug_assert!(sorted_keys.is_sorted(), "conflicts are found by binary search");
        debug_assert!(self.0.get().is_none(), "only the end of the history may be extended");
        self.0.get_or_init(|| (sorted_keys, Arc::default())).1.clone()
    }

    /// Whether a commit in this history wrote one of the keys, or a key within one of the ranges.
    pub fn touches(&self, sorted_keys: &[Key], ranges: &[KeyRange]) -> bool {
        let commits = std::iter::successors(self.0.get(), |(_, next)| next.0.get());
        commits
            .map(|(written, _)| written)
            .any(|written| intersect(written, sorted_keys) || ranges.iter().any(|range| reaches_into(written, range)))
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

fn reaches_into(written: &[Key], range: &KeyRange) -> bool {
    let first = written.partition_point(|key| **key < *range.start);
    written.get(first).is_some_and(|key| **key < *range.end)
}

impl Drop for WriteHistory {
    /// Unlinks in a loop; recursion would overflow the stack on a long list.
    fn drop(&mut self) {
        let mut rest = self.0.take();
        while let Some((_, next)) = rest {
            rest = Arc::into_inner(next).and_then(|mut next| next.0.take());
        }
    }
}
