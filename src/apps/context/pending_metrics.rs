//! An instance's metric changes, held back until the transaction that made them commits.

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::model::meters::Meter;

#[derive(Debug, Clone, Copy)]
pub enum Change {
    Add(i64),
    Set(i64),
}

/// The value that a meter was last set to, if any, and the sum that was added after that.
#[derive(Clone, Copy, Default)]
struct Changes {
    set: Option<i64>,
    added: i64,
}

struct PendingMeter {
    meter: Meter,
    in_txn: Changes,
    /// The changes of the transaction before, while that commits.
    set_aside: Changes,
    /// The number of the last call that changed the meter, and `in_txn` from before that call, to undo it if it fails.
    before: (u64, Changes),
}

#[derive(Default)]
pub struct PendingMetrics {
    pending: Vec<PendingMeter>,
    by_name: IndexMap<String, MeterSlot, RandomState>,
    /// The number of the current call.
    call: u64,
}

#[derive(Debug, Clone, Copy)]
pub struct MeterSlot(usize);

impl PendingMetrics {
    pub fn add_slot(&mut self, meter: Meter) -> MeterSlot {
        let none = Changes::default();
        self.pending.push(PendingMeter { meter, in_txn: none, set_aside: none, before: (self.call, none) });
        MeterSlot(self.pending.len() - 1)
    }

    /// How many calls have ended.
    pub fn calls_ended(&self) -> u64 {
        self.call
    }

    pub fn named(&self, name: &str) -> Option<MeterSlot> {
        self.by_name.get(name).copied()
    }

    pub fn add_named(&mut self, name: &str, meter: Meter) -> MeterSlot {
        let slot = self.add_slot(meter);
        self.by_name.insert(name.to_owned(), slot);
        slot
    }

    #[inline]
    pub fn change(&mut self, slot: MeterSlot, change: Change) {
        let PendingMeter { in_txn, before, .. } = &mut self.pending[slot.0];
        if before.0 != self.call {
            *before = (self.call, *in_txn);
        }
        match change {
            Change::Add(amount) => in_txn.added = in_txn.added.saturating_add(amount),
            Change::Set(value) => *in_txn = Changes { set: Some(value), added: 0 },
        }
    }

    #[inline]
    pub fn end_call(&mut self, succeeded: bool) {
        if !succeeded {
            self.pending
                .iter_mut()
                .filter(|pending| pending.before.0 == self.call)
                .for_each(|pending| pending.in_txn = pending.before.1);
        }
        self.call += 1;
    }

    /// Swaps the changes of the current transaction with those that are set aside.
    pub fn swap_set_aside(&mut self) {
        self.pending.iter_mut().for_each(|pending| std::mem::swap(&mut pending.in_txn, &mut pending.set_aside));
    }

    pub fn end_txn(&mut self, committed: bool) {
        for pending in &mut self.pending {
            match std::mem::take(&mut pending.in_txn) {
                Changes { set: Some(value), added } if committed => pending.meter.set(value.saturating_add(added)),
                Changes { added: added @ 1.., .. } if committed => pending.meter.add(added),
                _ => {}
            }
        }
    }
}
