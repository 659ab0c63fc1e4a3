//! An instance's metric changes, held back until the transaction that made them commits.

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::model::meters::Meter;

#[derive(Debug, Clone, Copy)]
pub enum Change {
    Add(i64),
    Set(i64),
}

fn then(earlier: Option<Change>, later: Change) -> Change {
    match (earlier, later) {
        (Some(Change::Add(a)), Change::Add(b)) => Change::Add(a.saturating_add(b)),
        (Some(Change::Set(a)), Change::Add(b)) => Change::Set(a.saturating_add(b)),
        _ => later,
    }
}

struct Pending {
    meter: Meter,
    in_call: Option<Change>,
    in_txn: Option<Change>,
}

#[derive(Default)]
pub struct Tally {
    pending: Vec<Pending>,
    by_name: IndexMap<String, Slot, RandomState>,
    changed_in_call: Vec<Slot>,
}

#[derive(Debug, Clone, Copy)]
pub struct Slot(usize);

impl Tally {
    pub fn add_slot(&mut self, meter: Meter) -> Slot {
        self.pending.push(Pending { meter, in_call: None, in_txn: None });
        Slot(self.pending.len() - 1)
    }

    pub fn named(&self, name: &str) -> Option<Slot> {
        self.by_name.get(name).copied()
    }

    pub fn add_named(&mut self, name: &str, meter: Meter) -> Slot {
        let slot = self.add_slot(meter);
        self.by_name.insert(name.to_owned(), slot);
        slot
    }

    pub fn change(&mut self, slot: Slot, change: Change) {
        let pending = &mut self.pending[slot.0];
        if pending.in_call.replace(then(pending.in_call, change)).is_none() {
            self.changed_in_call.push(slot);
        }
    }

    pub fn end_call(&mut self, succeeded: bool) {
        for slot in self.changed_in_call.drain(..) {
            let pending = &mut self.pending[slot.0];
            if let Some(change) = pending.in_call.take().filter(|_| succeeded) {
                pending.in_txn = Some(then(pending.in_txn, change));
            }
        }
    }

    pub fn end_txn(&mut self, committed: bool) {
        for pending in &mut self.pending {
            match pending.in_txn.take().filter(|_| committed) {
                Some(Change::Add(amount)) => pending.meter.add(amount),
                Some(Change::Set(value)) => pending.meter.set(value),
                None => {}
            }
        }
    }
}
