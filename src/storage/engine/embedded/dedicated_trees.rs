//! Chooses the tree for new chunks. A tree that takes the chunks of only one log has files that never overlap, so it
//! never rewrites them, and they can be dropped whole. A busy log therefore gets one of a few **dedicated trees** to
//! itself.
//!
//! The choice is not stored. Readers and the sweeper look in every tree.

use std::collections::HashMap;

use fjall::AbstractTree;

use super::layout::{COMMON, DEDICATED_TREES};
use super::trees::{Trees, engine_error};
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::storage::engine::store::{LogId, LogState};

/// A log is busy while it holds this much, and is appended as much again in a period. The first condition leaves out a
/// queue whose reader keeps up, since its chunks die in the memtable. The second leaves out a trickle, which would make
/// many small files.
pub const BUSY_BYTES: u64 = 8 << 20;
/// A busy log must also take at least `1 / BUSY_FRACTION_DIVISOR` of all appended bytes, or the limit on the journals'
/// size would flush its tree in small files.
const BUSY_FRACTION_DIVISOR: u64 = 32;
const PERIOD_MS: u64 = 60_000;
/// A dedicated tree is full at this many files. To add a file, fjall compares all pairs of a tree's files, and readers
/// wait meanwhile.
const FILES_MAX: usize = 512;

#[derive(Default)]
pub struct DedicatedTrees {
    owners: [Option<LogId>; DEDICATED_TREES],
    period_start_ms: TimeMs,
    /// The bytes appended in this period to each log that holds at least [`BUSY_BYTES`].
    appended: HashMap<LogId, u64>,
    all_appended: u64,
}

impl DedicatedTrees {
    /// The tree for `bytes` that have been appended to a log, which leave it in `state`.
    pub fn choose(&mut self, trees: &Trees, log: LogId, state: LogState, bytes: u64, now_ms: TimeMs) -> Result<usize> {
        self.end_period(now_ms);
        self.all_appended += bytes;
        if bytes == 0 || state.size_bytes() < BUSY_BYTES {
            return Ok(COMMON);
        }
        *self.appended.entry(log).or_default() += bytes;
        let files = |tree: usize| trees.chunks[tree].tree.table_count();
        match (COMMON + 1..).zip(&mut self.owners).find(|(_, owner)| **owner == Some(log)) {
            Some((tree, _)) if files(tree) < FILES_MAX => return Ok(tree),
            Some((_, owner)) => *owner = None,
            None => {}
        }
        if !self.is_busy(log) {
            return Ok(COMMON);
        }
        let mut free = Vec::new();
        for (tree, owner) in (COMMON + 1..).zip(self.owners) {
            if owner.is_none() && files(tree) < FILES_MAX {
                free.push((!trees.has_chunks(tree, log, state.start)?, files(tree), tree));
            }
        }
        // Prefer a tree that has live chunks of this log, and then the one with the fewest files.
        let Some((.., tree)) = free.into_iter().min() else { return Ok(COMMON) };
        // A file with the chunks of two logs may overlap later ones.
        trees.chunks[tree].rotate_memtable().map_err(engine_error)?;
        self.owners[tree - 1] = Some(log);
        Ok(tree)
    }

    fn is_busy(&self, log: LogId) -> bool {
        self.appended.get(&log).is_some_and(|bytes| *bytes >= BUSY_BYTES.max(self.all_appended / BUSY_FRACTION_DIVISOR))
    }

    /// If the period is over, takes the dedicated trees from the logs that were not busy in it.
    fn end_period(&mut self, now_ms: TimeMs) {
        let periods = now_ms.abs_diff(self.period_start_ms) / PERIOD_MS;
        if periods > 0 {
            let owners = self.owners.map(|owner| owner.filter(|log| periods == 1 && self.is_busy(*log)));
            *self = Self { owners, period_start_ms: now_ms, ..Self::default() };
        }
    }
}
