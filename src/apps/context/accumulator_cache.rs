//! The decoded accumulators that an instance keeps between batches, so that it need not read and decode what it wrote
//! itself.
//!
//! An entry always equals what decoding the stored window would give, so any entry may be dropped at any time. That
//! holds for these reasons:
//!
//! - An accumulator enters only as it is written, and only if its JSON describes all of it and nothing else can change
//!   it (`WindowFunctions::encode`).
//! - It leaves before user code gets it, and when its window is deleted.
//! - The cache is cleared after a failed call, and after a batch that has not committed.
//! - Only the owner of a key group writes its windows. A new owner is a new actor with an empty cache, and the old one
//!   can commit nothing more.

use std::collections::HashMap;

use foldhash::fast::RandomState;

/// The bound on the cache, counted in the stored keys and values of its windows.
const BYTES_MAX: usize = 32 << 20;
/// Roughly what one more entry costs beyond those bytes.
const ENTRY_OVERHEAD_BYTES: usize = 96;

/// Decoded windows by their stored keys, each with the size of its stored value.
pub struct AccumulatorCache<W> {
    windows: HashMap<Vec<u8>, (W, usize), RandomState>,
    size_bytes: usize,
}

impl<W> Default for AccumulatorCache<W> {
    fn default() -> Self {
        Self { windows: HashMap::default(), size_bytes: 0 }
    }
}

fn entry_bytes(stored_key: &[u8], value_bytes: usize) -> usize {
    stored_key.len() + value_bytes + ENTRY_OVERHEAD_BYTES
}

impl<W> AccumulatorCache<W> {
    /// A full cache is emptied. That costs at most one more decoding for each window that has entered it, and unlike
    /// refusing the new window, it lets no idle window keep a busy one out.
    pub fn insert(&mut self, stored_key: Vec<u8>, window: W, value_bytes: usize) {
        let bytes = entry_bytes(&stored_key, value_bytes);
        self.take(&stored_key);
        if bytes > BYTES_MAX {
            return;
        }
        if self.size_bytes + bytes > BYTES_MAX {
            self.clear();
        }
        self.size_bytes += bytes;
        self.windows.insert(stored_key, (window, value_bytes));
    }

    /// Removes a window, and returns it with the size of its stored value.
    pub fn take(&mut self, stored_key: &[u8]) -> Option<(W, usize)> {
        self.windows.remove(stored_key).inspect(|(_, bytes)| self.size_bytes -= entry_bytes(stored_key, *bytes))
    }

    pub fn is_empty(&self) -> bool {
        self.windows.is_empty()
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_stays_within_its_bound_and_admits_the_newest_window() {
        let (mut cache, third) = (AccumulatorCache::default(), BYTES_MAX / 3);
        for version in 0..10 {
            cache.insert(b"a".into(), version, third);
        }
        cache.insert(b"b".into(), 0, third);
        assert_eq!((cache.take(b"a"), cache.take(b"a")), (Some((9, third)), None));
        cache.insert(b"c".into(), 0, third);
        cache.insert(b"d".into(), 0, third);
        cache.insert(b"e".into(), 0, BYTES_MAX);
        assert_eq!([b"b", b"c", b"d", b"e"].map(|key| cache.take(key).is_some()), [false, false, true, false]);
        assert_eq!(cache.size_bytes, 0);
    }
}
