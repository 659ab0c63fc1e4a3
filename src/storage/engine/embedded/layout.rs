//! What the embedded store keeps in each of fjall's keyspaces. Each keyspace is one LSM tree.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `state` | a store key | its value |
//! | `logs` | log id | its `StoredLog`, which a dropped log keeps until its chunks are swept |
//! | `logs` | one zero byte | the number of the last commit group |
//! | `logs` | two zero bytes | the counts of [dead bytes](super::dead_bytes) |
//! | `chunks` | log id, first offset | a chunk's head in the common tree |
//! | `track1` to `track4` | log id, first offset | a chunk's head in a [dedicated tree](super::dedicated_trees) |
//! | `chunks`, `track1` to `track4` | log id, first offset, partition | a piece of a split chunk, in the tree of its head |
//! | `chunks`, `track1` to `track4` | one zero byte | nothing; see `Trees::anchor` |
//! | `chunks` | 0, a number | a record of [counters](super::counters) |

use fjall::Slice;

use crate::model::event::Offset;
use crate::storage::engine::chunk::StoredChunk;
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

pub const CHUNK_KEY_BYTES: usize = 16;

pub fn chunk_key(log: LogId, first: Offset) -> [u8; CHUNK_KEY_BYTES] {
    (u128::from(log.0) << 64 | u128::from(first)).to_be_bytes()
}

/// A piece sorts between its own head and the next, so a range of heads' keys covers their pieces too.
pub fn piece_key(log: LogId, first: Offset, partition: u8) -> [u8; CHUNK_KEY_BYTES + 1] {
    let mut key = [partition; CHUNK_KEY_BYTES + 1];
    key[..CHUNK_KEY_BYTES].copy_from_slice(&chunk_key(log, first));
    key
}

/// The keys and values of a chunk, in the order of the keys.
pub fn stored_entries(log: LogId, chunk: StoredChunk) -> impl Iterator<Item = (Slice, Vec<u8>)> {
    let first = chunk.offsets.start;
    let piece = move |(partition, bytes)| (Slice::from(piece_key(log, first, partition)), bytes);
    [(Slice::from(chunk_key(log, first)), chunk.head)].into_iter().chain(chunk.pieces.into_iter().map(piece))
}
