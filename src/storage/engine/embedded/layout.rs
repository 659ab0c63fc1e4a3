//! What the embedded store keeps in each of fjall's keyspaces. Each keyspace is one LSM tree.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `state` | a store key | its value |
//! | `logs` | log id | its `StoredLog`, which a dropped log keeps until its chunks are swept |
//! | `logs` | one zero byte | the number of the last commit group |
//! | `logs` | two zero bytes | the counts of [dead bytes](super::dead_bytes) |
//! | `chunks` | log id, first offset | a chunk in the common tree |
//! | `track1` to `track4` | log id, first offset | a chunk in a [dedicated tree](super::dedicated_trees) |
//! | `chunks`, `track1` to `track4` | one zero byte | nothing; see `Trees::anchor` |
//! | `chunks` | 0, a number | a record of [counters](super::counters) |

use crate::model::event::Offset;
use crate::storage::engine::store::LogId;

pub const DEDICATED_TREES: usize = 4;
/// The index of the chunk tree for all logs without a dedicated tree. The dedicated trees have the indexes after it.
pub const COMMON: usize = 0;

/// An id that no log has. The records of counters are stored under it.
pub const NO_LOG: LogId = LogId(0);

pub const GROUP_KEY: [u8; 1] = [0];
/// A key in `logs`. Its value is a word of dead bytes for each chunk tree, and a word with a bit for each pending
/// merge.
pub const DEAD_BYTES_KEY: [u8; 2] = [0, 0];

pub const CHUNK_TREES: usize = 1 + DEDICATED_TREES;
/// fjall numbers the keyspaces from 1 on, in the order of their creation.
pub const KEYSPACES: usize = 2 + CHUNK_TREES;

/// The number of keyspaces in a format. Format 1 has no dedicated trees, and opening it adds them.
pub fn keyspaces_of(format: u32) -> usize {
    if format == 1 { KEYSPACES - DEDICATED_TREES } else { KEYSPACES }
}

pub fn log_key(log: LogId) -> [u8; 8] {
    log.0.to_be_bytes()
}

pub fn chunk_key(log: LogId, first: Offset) -> [u8; 16] {
    (u128::from(log.0) << 64 | u128::from(first)).to_be_bytes()
}
