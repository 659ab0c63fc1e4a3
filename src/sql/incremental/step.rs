//! What an operator is given for one step of its view, and what it gives back.
//!
//! A step takes some changes of the sources through every node once. An operator reads its state from a snapshot and
//! returns its writes, and keeps nothing in memory between steps. So a step that fails or is discarded leaves no trace.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use bytes::Bytes;

use crate::model::error::{Error, Result};
use crate::model::row::Changes;
use crate::storage::engine::store::{Key, Snapshot};
use crate::storage::records::keys;
use crate::storage::records::materialized_views::ViewId;

#[derive(Clone, Copy)]
pub struct Step<'a> {
    /// It shows the writes of all earlier steps.
    pub snapshot: &'a dyn Snapshot,
    pub view: ViewId,
    /// How many steps came before this one.
    pub number: u64,
    /// The value of `now()`. It never goes back.
    pub now_us: i64,
    /// The watermark of each source, once this step's changes have been read.
    pub watermarks: &'a [Option<i64>],
    /// How many threads an operator may use for a large input.
    pub threads: usize,
    pub memory: &'a MemoryBudget,
}

impl Step<'_> {
    /// The prefix of all keys of a node's state.
    pub fn state_prefix(&self, node: usize) -> Vec<u8> {
        [keys::view_state(self.view).as_slice(), &(node as u16).to_be_bytes()].concat()
    }
}

/// The memory that one step may take. Once it is used up, the step fails with an error of the kind `TooLarge`, and is
/// tried again with less input. No other error of a step has that kind.
pub struct MemoryBudget {
    used_bytes: AtomicUsize,
    peak_bytes: AtomicUsize,
    bytes_max: usize,
    deadline: Option<Instant>,
}

impl MemoryBudget {
    pub fn new(bytes_max: usize) -> Self {
        Self { used_bytes: 0.into(), peak_bytes: 0.into(), bytes_max, deadline: None }
    }

    /// The budget is also used up at this time. That is for a step which can be made smaller.
    pub fn until(self, deadline: Option<Instant>) -> Self {
        Self { deadline, ..self }
    }

    /// An operator calls this as its output and its writes grow, and at least once for each megabyte.
    pub fn charge(&self, bytes: usize) -> Result<()> {
        if self.deadline.is_some_and(|deadline| Instant::now() > deadline) {
            return Err(Error::too_large("it takes too long"));
        }
        let used_bytes = self.used_bytes.fetch_add(bytes, Ordering::Relaxed).saturating_add(bytes);
        self.peak_bytes.fetch_max(used_bytes, Ordering::Relaxed);
        if used_bytes <= self.bytes_max {
            return Ok(());
        }
        Err(Error::too_large(format!("it needs over {} bytes of memory (view_memory_bytes_max)", self.bytes_max)))
    }

    /// Gives back what was charged for something that has been freed.
    pub fn release(&self, bytes: usize) {
        self.used_bytes.fetch_sub(bytes.min(self.used_bytes()), Ordering::Relaxed);
    }

    pub fn peak_bytes(&self) -> usize {
        self.peak_bytes.load(Ordering::Relaxed)
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Ordering::Relaxed)
    }
}

/// Rows that an operator can't compute, such as a sum that overflows, counted by the cause. Such a row is left out of
/// the output and counted here with its weight, so the count falls again when the row is deleted or replaced.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RowErrors {
    pub count: i64,
    /// The first few causes, which need not be all.
    pub causes: BTreeMap<String, i64>,
}

impl RowErrors {
    const CAUSES_MAX: usize = 16;

    pub fn add(&mut self, cause: &str, weight: i64) {
        self.count += weight;
        if self.causes.len() < Self::CAUSES_MAX || self.causes.contains_key(cause) {
            *self.causes.entry(cause.to_owned()).or_default() += weight;
        }
    }

    pub fn merge(&mut self, other: Self) {
        let count = self.count + other.count;
        other.causes.iter().for_each(|(cause, weight)| self.add(cause, *weight));
        self.count = count;
    }
}

/// What a stateful operator has done in a step.
#[derive(Debug, Default)]
pub struct Effects {
    /// These need not be consolidated. Added to the operator's earlier output, they leave no row with a negative weight.
    pub changes: Changes,
    /// Each key at most once, with `None` for a delete.
    pub writes: Vec<(Key, Option<Bytes>)>,
    /// By how much the keys and values of the state have grown.
    pub state_bytes: i64,
    pub errors: RowErrors,
    /// When the operator has work without any input: the value of `now()` at which its rows change.
    pub due_us: Option<i64>,
    /// Whether it has left expired state to forget, or closed windows to give, for further steps.
    pub has_work_left: bool,
    /// Whether it has given only some of the rows of a closed window, so that the view must not be shown yet.
    pub is_partial: bool,
}
