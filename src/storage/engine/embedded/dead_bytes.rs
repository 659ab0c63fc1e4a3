//! Counts what has been deleted from the trees, and decides when a merge that gives its disk back is worth its cost and
//! has room. The counts are stored, since after a restart the tombstones hide what they have deleted.

use fjall::{Keyspace, OwnedWriteBatch};

use super::layout::{CHUNK_TREES, COMMON, WASTE_KEY};
use super::trees::{Trees, engine_error};
use crate::model::error::Result;
use crate::storage::engine::staged_log::words;
use crate::storage::engine::store::FreeSpace;

/// The tree of keys counts as the one after those of chunks.
pub const KEYS: usize = CHUNK_TREES;

/// A merge is worth its cost once this much is dead, in trees of whose disk it is half.
const DEAD_BYTES_TO_MERGE: u64 = 16 << 20;
const DEAD_BYTES_WHEN_SHORT: u64 = 1 << 20;
/// A merge holds up all other compactions, and in the end the commits.
const MERGE_BYTES_MAX: u64 = 2 << 30;
/// For what a tree holds besides the events of its logs, and for other writes during a merge.
pub const SLACK_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct DeadBytes {
    /// Since a merge was last found due.
    pub dead_bytes: [u64; CHUNK_TREES],
    pub has_dead_keys: bool,
    /// The merges that were found due and have not run.
    owed: [bool; KEYS + 1],
}

#[derive(PartialEq, Eq)]
pub enum Fit {
    Now,
    WithMoreRoom,
    /// It is left to fjall's own compactions.
    Never,
}

pub fn keyspace(trees: &Trees, tree: usize) -> &Keyspace {
    trees.chunks.get(tree).unwrap_or(&trees.state)
}

/// A merge writes all that it keeps anew before it frees anything.
pub fn fit(trees: &Trees, kept_bytes: u64) -> Fit {
    // Unless writes are refused, they may take all but the reserve meanwhile.
    let margin = |room: FreeSpace| if room.is_short() { SLACK_BYTES } else { room.reserve_bytes };
    match trees.disk.room() {
        _ if kept_bytes > MERGE_BYTES_MAX => Fit::Never,
        Some(room) if kept_bytes + margin(room) >= room.free_bytes => Fit::WithMoreRoom,
        _ => Fit::Now,
    }
}

impl DeadBytes {
    pub fn load(trees: &Trees) -> Result<Self> {
        let Some(stored) = trees.logs.get(WASTE_KEY).map_err(engine_error)? else { return Ok(Self::default()) };
        let [dead_bytes @ .., owed] = words::<{ CHUNK_TREES + 1 }>(&stored)?;
        Ok(Self { dead_bytes, has_dead_keys: false, owed: std::array::from_fn(|tree| owed >> tree & 1 == 1) })
    }

    pub fn store(&self, trees: &Trees, batch: &mut OwnedWriteBatch) {
        let owed: u64 = self.owed().iter().map(|tree| 1 << tree).sum();
        let value: Vec<u8> = self.dead_bytes.into_iter().chain([owed]).flat_map(u64::to_be_bytes).collect();
        batch.insert(&trees.logs, WASTE_KEY, value);
    }

    pub fn all_dead_bytes(&self) -> u64 {
        self.dead_bytes.iter().sum()
    }

    pub fn owed(&self) -> Vec<usize> {
        (COMMON..=KEYS).filter(|tree| self.owed[*tree]).collect()
    }

    pub fn settle(&mut self, tree: usize) {
        self.owed[tree] = false;
    }

    /// The trees that have become worth a merge.
    pub fn due(&self, trees: &Trees) -> Vec<usize> {
        let is_short = trees.disk.is_short();
        let is_worth =
            |tree: &usize| self.dead_bytes[*tree] > if is_short { 0 } else { trees.chunks[*tree].disk_space() / 2 };
        let mut due: Vec<_> = (0..CHUNK_TREES).filter(is_worth).collect();
        let enough = if is_short { DEAD_BYTES_WHEN_SHORT } else { DEAD_BYTES_TO_MERGE };
        if due.iter().map(|tree| self.dead_bytes[*tree]).sum::<u64>() < enough {
            due.clear();
        }
        due.extend(self.has_dead_keys.then_some(KEYS));
        due
    }

    /// Makes what is due owed, and returns whether there was any.
    pub fn owe_due(&mut self, trees: &Trees) -> bool {
        let due = self.due(trees);
        for tree in &due {
            self.owed[*tree] = true;
            match self.dead_bytes.get_mut(*tree) {
                Some(bytes) => *bytes = 0,
                None => self.has_dead_keys = false,
            }
        }
        !due.is_empty()
    }
}
