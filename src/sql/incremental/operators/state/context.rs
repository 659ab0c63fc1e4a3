//! What one node works with during a step, and where it collects its effects within the step's memory.

use std::cell::Cell;

use bytes::Bytes;

use crate::model::error::Result;
use crate::model::view_plan::{Expiry, Node, ViewPlan};
use crate::sql::incremental::step::{Effects, MemoryBudget, Step};
use crate::storage::engine::store::Key;

/// The first bytes of a node's keys.
pub const GROUPS: u8 = 0;
pub const EXPIRY_CURSOR: u8 = 1;
pub const TIMERS: u8 = 2;

/// Sizes on which no result and no format depends. Tests make them small.
#[derive(Debug, Clone, Copy)]
pub struct Tuning {
    pub page_bytes: usize,
    /// How many rows it takes to make another thread worth starting.
    pub rows_per_thread: usize,
    /// How much work that can wait a step does, besides what it takes to keep up with its input.
    pub deferred_rows: usize,
    pub deferred_bytes: usize,
}

impl Tuning {
    pub const DEFAULT: Self =
        Self { page_bytes: 2048, rows_per_thread: 2048, deferred_rows: 8192, deferred_bytes: 512 << 10 };
}

pub struct Context<'a> {
    plan: &'a ViewPlan,
    pub node: &'a Node,
    pub step: Step<'a>,
    pub tuning: Tuning,
    prefix: Vec<u8>,
}

impl<'a> Context<'a> {
    pub fn new(plan: &'a ViewPlan, node: usize, step: Step<'a>, tuning: Tuning) -> Self {
        Self { plan, node: &plan.nodes[node], step, tuning, prefix: step.state_prefix(node) }
    }

    pub fn input(&self, index: usize) -> &'a Node {
        &self.plan.nodes[self.node.inputs[index]]
    }

    pub fn key(&self, suffix: &[u8]) -> Vec<u8> {
        [&self.prefix, suffix].concat()
    }

    pub fn horizon(&self, expiry: Option<&Expiry>) -> Option<i64> {
        expiry?.horizon(self.step.watermarks)
    }
}

/// Charges the budget in portions, so that threads don't contend for it at each row.
pub struct Meter<'a> {
    budget: &'a MemoryBudget,
    charged_bytes: Cell<usize>,
    owed_bytes: Cell<usize>,
}

impl<'a> Meter<'a> {
    const OWED_BYTES_MAX: usize = 64 << 10;

    pub fn new(context: &Context<'a>) -> Self {
        Self { budget: context.step.memory, charged_bytes: 0.into(), owed_bytes: 0.into() }
    }

    #[inline]
    pub fn add(&self, bytes: usize) -> Result<()> {
        self.owed_bytes.set(self.owed_bytes.get() + bytes);
        if self.owed_bytes.get() > Self::OWED_BYTES_MAX { self.settle() } else { Ok(()) }
    }

    fn settle(&self) -> Result<()> {
        let bytes = self.owed_bytes.take();
        self.charged_bytes.set(self.charged_bytes.get() + bytes);
        self.budget.charge(bytes)
    }

    /// Gives back all that was added.
    #[inline]
    pub fn release(&self) {
        self.owed_bytes.set(0);
        if self.charged_bytes.get() > 0 {
            self.budget.release(self.charged_bytes.take());
        }
    }
}

pub struct Output<'a> {
    pub effects: Effects,
    /// Set while the group at work has expired, so that nothing will read what it writes.
    pub discards_writes: bool,
    meter: Meter<'a>,
}

impl<'a> Output<'a> {
    pub fn new(context: &Context<'a>) -> Self {
        Self { effects: Effects::default(), discards_writes: false, meter: Meter::new(context) }
    }

    /// Gives the row that consists of these parts, unless the weight is zero.
    #[inline]
    pub fn emit(&mut self, parts: &[&[u8]], weight: i64) -> Result<()> {
        if weight == 0 {
            return Ok(());
        }
        let changes = &mut self.effects.changes;
        let before = changes.size_bytes();
        changes.push_with(weight, |row| parts.iter().for_each(|part| row.extend_from_slice(part)));
        self.meter.add(changes.size_bytes() - before)
    }

    /// Puts or deletes a key, given the length of the value that the snapshot has under it.
    #[inline]
    pub fn write(&mut self, key: &[u8], stored_bytes: Option<usize>, value: Option<&[u8]>) -> Result<()> {
        if self.discards_writes {
            return Ok(());
        }
        let size = |value_bytes: Option<usize>| value_bytes.map_or(0, |bytes| (key.len() + bytes) as i64);
        self.effects.state_bytes += size(value.map(<[u8]>::len)) - size(stored_bytes);
        let key = Key::from(key);
        self.meter.add(size_of::<(Key, Option<Bytes>)>() + key.heap_bytes() + value.map_or(0, <[u8]>::len))?;
        self.effects.writes.push((key, value.map(Bytes::copy_from_slice)));
        Ok(())
    }

    /// Like [`Self::write`], but only if the value differs from the stored one.
    #[inline]
    pub fn replace(&mut self, key: &[u8], stored: Option<&[u8]>, value: Option<&[u8]>) -> Result<()> {
        if stored == value { Ok(()) } else { self.write(key, stored.map(<[u8]>::len), value) }
    }

    /// Takes over the rows, writes and errors of another thread, which has charged for them.
    pub fn merge(&mut self, mut other: Effects) {
        self.effects.changes.append(other.changes);
        if self.effects.writes.len() < other.writes.len() {
            std::mem::swap(&mut self.effects.writes, &mut other.writes);
        }
        self.effects.writes.append(&mut other.writes);
        self.effects.state_bytes += other.state_bytes;
        self.effects.errors.merge(other.errors);
    }

    pub fn finish(self) -> Result<Effects> {
        self.meter.settle()?;
        Ok(self.effects)
    }
}
