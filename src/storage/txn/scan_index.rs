//! What a transaction keeps once it scans, so that a scan costs what it returns and not what the transaction deleted.
//!
//! A scan merges two sources, and neither yields a deleted key. One is the keys that the transaction has put or
//! incremented. The other is the snapshot, where a run of deleted keys is crossed once and is then a
//! [gap](crate::storage::engine::gaps).
//!
//! Every stored key in a gap has a put or a delete in the transaction, so its stored value is of no use. Only a
//! rollback can end that, because an increment after a put or a delete is buffered as a put.

use std::collections::BTreeSet;
use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::overlay;
use crate::model::error::Result;
use crate::storage::engine::gaps::Gaps;
use crate::storage::engine::store::{Key, KeyRange, Snapshot, Visitor, Write};

/// A scan that is under way steps over this many deleted keys before it seeks, since a seek may cost a round trip.
const STEPS_BEFORE_SEEK: usize = 16;

pub type Writes = IndexMap<Key, Write, RandomState>;

pub struct ScanIndex {
    /// The keys whose write is not a delete.
    live: BTreeSet<Key>,
    gaps: Gaps,
}

impl ScanIndex {
    pub fn new(writes: &Writes) -> Self {
        let live = writes.iter().filter(|(_, write)| **write != Write::Delete).map(|(key, _)| key.clone());
        Self { live: live.collect(), gaps: Gaps::default() }
    }

    pub fn record(&mut self, key: &Key, write: &Write) {
        match write {
            Write::Delete => self.live.remove(key),
            _ => self.live.insert(key.clone()),
        };
    }

    /// Records that a rollback has given the key an earlier write, or none.
    pub fn restore(&mut self, key: &Key, write: Option<&Write>) {
        self.record(key, write.unwrap_or(&Write::Delete));
        self.gaps.split(key);
    }

    pub fn agrees_with(&self, writes: &Writes) -> bool {
        self.live == Self::new(writes).live
    }

    /// [`overlay::merge`] of the snapshot and the writes.
    pub fn scan(
        &mut self,
        snapshot: &dyn Snapshot,
        writes: &Writes,
        range: &KeyRange,
        resolve: impl FnMut(&[u8], &Write, Option<&[u8]>) -> Result<Option<Bytes>>,
        visit: Visitor<'_>,
    ) -> Result<Option<Vec<u8>>> {
        let bounds = (Bound::Included(range.start.as_slice()), Bound::Excluded(range.end.as_slice()));
        let own = self.live.range::<[u8], _>(bounds).map(|key| (&**key, &writes[key]));
        overlay::merge(|visit| scan_undeleted(snapshot, writes, &mut self.gaps, range, visit), own, resolve, visit)
    }
}

/// Visits the stored keys that are not deleted, though it may leave out one that was put again.
fn scan_undeleted(
    snapshot: &dyn Snapshot,
    writes: &Writes,
    gaps: &mut Gaps,
    range: &KeyRange,
    visit: Visitor<'_>,
) -> Result<()> {
    let mut rest = gaps.end_of(&range.start).unwrap_or(&range.start).to_vec()..range.end.clone();
    let (mut run_start, mut has_visited) = (None::<Vec<u8>>, false);
    while !rest.is_empty() {
        let (mut steps, mut gap_end) = (0, None);
        snapshot.scan(&rest, &mut |key, value| {
            if !matches!(writes.get(key), Some(Write::Delete)) {
                run_start.take().inspect(|start| gaps.insert(start.as_slice()..key));
                (steps, has_visited) = (0, true);
                return visit(key, value);
            }
            run_start.get_or_insert_with(|| if has_visited { key.to_vec() } else { range.start.clone() });
            steps += 1;
            if steps >= STEPS_BEFORE_SEEK {
                gap_end = gaps.end_of(key).map(<[u8]>::to_vec);
            }
            Ok(if gap_end.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        let Some(gap_end) = gap_end else { break };
        rest.start = gap_end;
    }
    // A visitor stops only at a key that has ended its run, so a run that is still open reaches the end of the range.
    run_start.inspect(|start| gaps.insert(start.as_slice()..range.end.as_slice()));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_was_put_and_deleted_is_not_walked_again() {
        let key = |number: u8| Key::from(&[number][..]);
        let mut index = ScanIndex::new(&[(key(1), Write::Delete), (key(2), Write::Add(1))].into_iter().collect());
        index.record(&key(3), &Write::Put(Bytes::new()));
        index.record(&key(3), &Write::Delete);
        assert_eq!(index.live, [key(2)].into());
    }
}
