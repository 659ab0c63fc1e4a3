//! Records a transaction's writes in steps, so that another transaction can be brought to the state after any step.

use std::ops::Range;
use std::sync::Arc;

use super::Txn;
use crate::storage::engine::store::{Key, LogId, Snapshot, Write};
use crate::storage::records::checkpoints::StateId;
use crate::storage::records::keys::{dataset_of, state_of};

/// The writes of one transaction. A key appears once for each step that changed it. Appends are left out, since no
/// transaction reads its own.
#[derive(Default)]
pub struct WriteJournal {
    writes: Vec<(Key, Write)>,
    /// How many keys the transaction had written at the end of the last step.
    keys: usize,
}

impl WriteJournal {
    /// Ends a step, and returns its place in the journal. This moves the savepoint, so no rollback undoes a step.
    pub fn end_step(&mut self, txn: &mut Txn) -> Range<usize> {
        txn.set_savepoint();
        let mut changed = txn.savepoint.changed.replace(Vec::new()).unwrap_or_default();
        changed.retain(|index| *index < self.keys);
        changed.sort_unstable();
        changed.dedup();
        let start = self.writes.len();
        let written = changed.into_iter().chain(self.keys..txn.writes.len()).filter_map(|at| txn.writes.get_index(at));
        self.writes.extend(written.map(|(key, write)| (key.clone(), write.clone())));
        self.keys = txn.writes.len();
        // The journal keeps values alive that the transaction goes on to replace.
        let value_bytes = |write: &Write| if let Write::Put(value) = write { value.len() } else { 0 };
        let entry_bytes = |(key, write): &(Key, Write)| size_of::<(Key, Write)>() + key.len() + value_bytes(write);
        txn.charge(self.writes[start..].iter().map(entry_bytes).sum());
        start..self.writes.len()
    }

    /// Applies a step to a transaction that has had all the steps before it.
    pub fn apply(&self, step: Range<usize>, txn: &mut Txn) {
        for (key, write) in &self.writes[step] {
            match write {
                Write::Put(value) => txn.put(key, value.clone()),
                write => txn.write(key, write.clone()),
            }
        }
    }
}

impl Txn {
    /// An empty transaction on another snapshot, in which a call fails for the same reasons as in this one.
    pub fn sibling(&self, snapshot: Arc<dyn Snapshot>) -> Self {
        Self::new(snapshot, self.is_eager)
    }

    pub fn has_read_cells(&self) -> bool {
        let scanned = self.ranges.iter().map(|range| range.start.as_slice());
        self.reads
            .keys()
            .chain(&self.tracked_keys)
            .map(|key| &**key)
            .chain(scanned)
            .any(|key| dataset_of(key).is_some())
    }

    pub fn has_appends_except_to(&self, log: LogId) -> bool {
        self.appends.iter().any(|(other, writer)| *other != log && writer.count() > 0)
    }

    pub fn has_written_state(&self, state: StateId) -> bool {
        self.writes.keys().any(|key| state_of(key) == Some(state))
    }
}
