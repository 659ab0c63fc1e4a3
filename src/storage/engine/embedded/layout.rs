//! The fjall keyspaces.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `state` | a store key | its value |
//! | `logs` | log id | its [`StoredLog`](crate::storage::staged_log::StoredLog), which a dropped log keeps until its chunks are swept |
//! | `logs` | one zero byte | the number of the last group |
//! | `logs` | two zero bytes | the [waste](super::waste) |
//! | `chunks`, `track1` to `track4` | log id, first offset | a chunk, which is in [one of them](super::tracks) |
//! | `chunks`, `track1` to `track4` | one zero byte | nothing; see [`Trees::anchor`] |
//! | `chunks` | 0, a number | a record of [counters](super::counters) |

use crate::model::event::Offset;
use crate::storage::engine::store::LogId;

pub const DEDICATED_TREES: usize = 4;
/// The tree of all other logs. The tracks follow it.
pub const COMMON: usize = 0;

/// No log has this id.
pub const NO_LOG: LogId = LogId(0);

pub const GROUP_KEY: [u8; 1] = [0];
/// In `logs`. Its value is a word of dead bytes for each tree of chunks, and one with a bit for each merge that is owed.
pub const DEAD_BYTES_KEY: [u8; 2] = [0, 0];

pub const CHUNK_TREES: usize = 1 + DEDICATED_TREES;
/// fjall numbers them from 1 on, in the order of their creation.
pub const KEYSPACES: usize = 2 + CHUNK_TREES;

/// Format 1 has no tracks. Opening it adds them.
pub fn keyspaces_of(format: u32) -> usize {
    if format == 1 { KEYSPACES - DEDICATED_TREES } else { KEYSPACES }
}

pub fn log_key(log: LogId) -> [u8; 8] {
    log.0.to_be_bytes()
}

pub fn chunk_key(log: LogId, first: Offset) -> [u8; 16] {
    (u128::from(log.0) << 64 | u128::from(first)).to_be_bytes()
}
