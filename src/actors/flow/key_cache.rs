//! The key groups of the records that a flowlet's instances have read lately, so that each key is computed only once.
//!
//! Any instance may compute any record's key group, and the first result stands. No instance ever waits for another,
//! which may be stuck in the user's code. A chunk that has left the cache is computed again.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

use parking_lot::Mutex;

use crate::model::event::Offset;
use crate::storage::engine::store::LogId;

const CACHE_BYTES_MAX: usize = 8 << 20;
/// Roughly what a chunk takes in the cache, beyond a byte for each record.
const CHUNK_OVERHEAD_BYTES: usize = 160;

/// In place of a key group: the key has not been computed yet.
pub const UNKNOWN: u8 = u8::MAX;
/// In place of a key group: the key function has failed.
pub const FAILED: u8 = u8::MAX - 1;

/// The key group of each record of one chunk.
pub struct ChunkKeys {
    first: Offset,
    key_groups: Box<[AtomicU8]>,
    /// Whether an instance is computing them. It is only a hint to the others to work elsewhere.
    pub is_claimed: AtomicBool,
}

impl ChunkKeys {
    #[inline]
    pub fn get(&self, offset: Offset) -> u8 {
        self.key_groups[(offset - self.first) as usize].load(Relaxed)
    }

    /// Does nothing if another instance was first.
    #[inline]
    pub fn set(&self, offset: Offset, key_group: u8) {
        let _ = self.key_groups[(offset - self.first) as usize].compare_exchange(UNKNOWN, key_group, Relaxed, Relaxed);
    }

    fn size_bytes(&self) -> usize {
        self.key_groups.len() + CHUNK_OVERHEAD_BYTES
    }
}

#[derive(Default)]
pub struct KeyCache(Mutex<Chunks>);

#[derive(Default)]
struct Chunks {
    by_first_offset: HashMap<(LogId, Offset), Arc<ChunkKeys>>,
    oldest_first: VecDeque<(LogId, Offset)>,
    size_bytes: usize,
}

impl KeyCache {
    /// The entry of the chunk with these offsets, which is added if there is none.
    pub fn of_chunk(&self, log: LogId, offsets: Range<Offset>) -> Arc<ChunkKeys> {
        let (mut chunks, id) = (self.0.lock(), (log, offsets.start));
        if let Some(keys) = chunks.by_first_offset.get(&id) {
            return keys.clone();
        }
        let key_groups = offsets.map(|_| AtomicU8::new(UNKNOWN)).collect();
        let keys = Arc::new(ChunkKeys { first: id.1, key_groups, is_claimed: AtomicBool::new(false) });
        chunks.size_bytes += keys.size_bytes();
        while chunks.size_bytes > CACHE_BYTES_MAX
            && let Some(oldest) = chunks.oldest_first.pop_front()
        {
            let evicted = chunks.by_first_offset.remove(&oldest);
            chunks.size_bytes -= evicted.map_or(0, |keys| keys.size_bytes());
        }
        chunks.by_first_offset.insert(id, keys.clone());
        chunks.oldest_first.push_back(id);
        keys
    }

    /// Where the first chunk from `offset` on begins that no instance has turned to, if it is among the next `chunks`.
    pub fn first_absent(&self, log: LogId, mut offset: Offset, chunks: usize) -> Option<Offset> {
        let cached = &self.0.lock().by_first_offset;
        for _ in 0..chunks {
            let Some(keys) = cached.get(&(log, offset)) else { return Some(offset) };
            offset += keys.key_groups.len() as Offset;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_result_stands_until_its_chunk_is_the_oldest_of_a_full_cache() {
        let (cache, log, chunk) = (KeyCache::default(), LogId(1), |index: u64| index << 20..(index + 1) << 20);
        cache.of_chunk(log, chunk(0)).set(5, 7);
        cache.of_chunk(log, chunk(0)).set(5, FAILED);
        (1..7).for_each(|index| drop(cache.of_chunk(log, chunk(index))));
        assert_eq!([cache.first_absent(log, 0, 7), cache.first_absent(log, 0, 8)], [None, Some(7 << 20)]);
        assert_eq!(cache.of_chunk(log, chunk(0)).get(5), 7);
        cache.of_chunk(log, chunk(7));
        assert_eq!(cache.of_chunk(log, chunk(0)).get(5), UNKNOWN);
    }
}
