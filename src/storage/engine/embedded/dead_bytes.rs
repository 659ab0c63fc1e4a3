//! Counts the bytes that have been deleted from the trees, and decides when a merge that gives their disk space back is
//! worth its cost and fits on the disk. The counts are stored, since after a restart the tombstones hide what they have
//! deleted.

use fjall::{Keyspace, OwnedWriteBatch};

use super::layout::{CHUNK_TREES, COMMON, DEAD_BYTES_KEY};
use super::trees::{Trees, engine_error};
use crate::model::error::Result;
use crate::storage::engine::staged_log::words;
use crate::storage::engine::store::FreeSpace;

/// The index that stands for the `state` tree, after those of the chunk trees.
pub const STATE_TREE: usize = CHUNK_TREES;

/// Merging is worth its cost once this much is dead, counting only the trees that are more than half dead.
const DEAD_BYTES_TO_MERGE: u64 = 16 << 20;
const DEAD_BYTES_WHEN_SHORT: u64 = 1 << 20;
/// The most that a merge may write, since it holds up all other compactions, and in the end the commits.
const MERGE_BYTES_MAX: u64 = 2 << 30;
/// An allowance for what a tree holds besides the events of its logs, and for other writes during a merge.
pub const SLACK_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct DeadBytes {
    /// The dead bytes of each chunk tree since its merge was last scheduled.
    pub by_tree: [u64; CHUNK_TREES],
    pub has_dead_keys: bool,
    /// The trees whose merge is scheduled and has not run.
    pending_merges: [bool; STATE_TREE + 1],
}

/// Whether a merge can run.
#[derive(PartialEq, Eq)]
pub enum MergeFit {
    Now,
    WithMoreSpace,
    /// The merge is too large, so the tree is left to fjall's own compactions.
    Never,
}

pub fn keyspace(trees: &Trees, tree: usize) -> &Keyspace {
    trees.chunks.get(tree).unwrap_or(&trees.state)
}

/// Whether a merge that keeps `kept_bytes` fits on the disk. It rewrites all that it keeps before it frees anything.
pub fn merge_fit(trees: &Trees, kept_bytes: u64) -> MergeFit {
    // Unless writes are being refused, they may fill the disk up to the reserve during the merge.
    let margin = |space: FreeSpace| if space.is_short() { SLACK_BYTES } else { space.reserve_bytes };
    match trees.disk.free_space() {
        _ if kept_bytes > MERGE_BYTES_MAX => MergeFit::Never,
        Some(space) if kept_bytes + margin(space) >= space.free_bytes => MergeFit::WithMoreSpace,
        _ => MergeFit::Now,
    }
}

impl DeadBytes {
    pub fn load(trees: &Trees) -> Result<Self> {
        let Some(stored) = trees.logs.get(DEAD_BYTES_KEY).map_err(engine_error)? else { return Ok(Self::default()) };
        let [by_tree @ .., pending_merges] = words::<{ CHUNK_TREES + 1 }>(&stored)?;
        Ok(Self {
            by_tree,
            has_dead_keys: false,
            pending_merges: std::array::from_fn(|tree| pending_merges >> tree & 1 == 1),
        })
    }

    pub fn store(&self, trees: &Trees, batch: &mut OwnedWriteBatch) {
        let pending_merges: u64 = self.pending_merges().iter().map(|tree| 1 << tree).sum();
        let value: Vec<u8> = self.by_tree.into_iter().chain([pending_merges]).flat_map(u64::to_be_bytes).collect();
        batch.insert(&trees.logs, DEAD_BYTES_KEY, value);
    }

    pub fn total(&self) -> u64 {
        self.by_tree.iter().sum()
    }

    pub fn pending_merges(&self) -> Vec<usize> {
        (COMMON..=STATE_TREE).filter(|tree| self.pending_merges[*tree]).collect()
    }

    pub fn clear_pending_merge(&mut self, tree: usize) {
        self.pending_merges[tree] = false;
    }

    /// The trees that have become worth a merge.
    pub fn due_merges(&self, trees: &Trees) -> Vec<usize> {
        let is_short = trees.disk.is_short();
        let is_worth =
            |tree: &usize| self.by_tree[*tree] > if is_short { 0 } else { trees.chunks[*tree].disk_space() / 2 };
        let mut due: Vec<_> = (0..CHUNK_TREES).filter(is_worth).collect();
        let enough = if is_short { DEAD_BYTES_WHEN_SHORT } else { DEAD_BYTES_TO_MERGE };
        if due.iter().map(|tree| self.by_tree[*tree]).sum::<u64>() < enough {
            due.clear();
        }
        due.extend(self.has_dead_keys.then_some(STATE_TREE));
        due
    }

    /// Makes the merges that are due pending, and returns whether there were any.
    pub fn schedule_due_merges(&mut self, trees: &Trees) -> bool {
        let due = self.due_merges(trees);
        for tree in &due {
            self.pending_merges[*tree] = true;
            match self.by_tree.get_mut(*tree) {
                Some(bytes) => *bytes = 0,
                None => self.has_dead_keys = false,
            }
        }
        !due.is_empty()
    }
}
