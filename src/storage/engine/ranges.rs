//! A set of keys that is given as ranges, in the form that a conflict check can search.

use std::ops::{Deref, Range};

pub type KeyRange = Range<Vec<u8>>;

/// Ranges in order, of which none is empty and no two touch. Collecting sorts and merges them, so that work is done by
/// whoever builds a commit, and not by the committer.
#[derive(Debug, Default)]
pub struct SortedRanges(Vec<KeyRange>);

impl FromIterator<KeyRange> for SortedRanges {
    fn from_iter<I: IntoIterator<Item = KeyRange>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_unstable_by(|a, b| a.start.cmp(&b.start));
        ranges.dedup_by(|later, earlier| {
            let touches = later.start <= earlier.end;
            if touches && later.end > earlier.end {
                std::mem::swap(&mut earlier.end, &mut later.end);
            }
            touches
        });
        Self(ranges)
    }
}

impl Deref for SortedRanges {
    type Target = [KeyRange];

    fn deref(&self) -> &[KeyRange] {
        &self.0
    }
}

/// The smallest key that is greater than this one.
pub fn key_after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}
