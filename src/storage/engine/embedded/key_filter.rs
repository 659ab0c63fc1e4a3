//! A Bloom filter of all keys in the `state` tree, so that a read of a new key touches one word of memory, and not every
//! memtable and run of the tree. That is what deduplication does for nearly each event.
//!
//! A filter is built only once reads that found nothing have cost about as much as building it will, and is built anew
//! in the same way if that makes it much less crowded. The committer decides that, and owns the thread that builds.
//!
//! **A snapshot's filter has every key that the snapshot has.** From when a build begins, the committer adds each key
//! after writing it to the tree and before publishing it. So a key is either added by the committer, or was in the tree
//! before the build's scan began. Only snapshots that are made after the end of that scan get the filter.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;

use fjall::Keyspace;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

const MISSES_BEFORE_BUILD_MIN: u64 = if cfg!(test) { 256 } else { 16_384 };
/// A read that finds nothing costs about as much as scanning this many keys, or this many bytes.
const KEYS_PER_MISS: u64 = 16;
const BYTES_PER_MISS: u64 = 2048;
/// A build takes a new snapshot for each page, so that it holds none for long.
const PAGE_KEYS: usize = 4096;
/// A new filter has room for the tree to grow more than tenfold.
const BITS_PER_KEY: u64 = 128;
const BITS_PER_KEY_CROWDED: u64 = 12;
/// With fewer bits than this a filter lets too many reads through to be worth building.
const BITS_PER_KEY_MIN: u64 = 4;

pub struct KeyFilter {
    words: Box<[AtomicU64]>,
    /// About how many different keys were added.
    added: AtomicU64,
}

#[derive(Clone, Copy)]
pub struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }
}

impl KeyFilter {
    fn new(bits: u64) -> Self {
        Self { words: (0..(bits / 64).max(1)).map(|_| AtomicU64::new(0)).collect(), added: AtomicU64::new(0) }
    }

    /// A key's word, and its four bits there.
    #[inline]
    fn place(&self, KeyHash(hash): KeyHash) -> (&AtomicU64, u64) {
        let index = (u128::from(hash) * self.words.len() as u128) >> 64;
        (&self.words[index as usize], [0, 6, 12, 18].iter().fold(0, |bits, shift| bits | 1 << (hash >> shift & 63)))
    }

    #[inline]
    pub fn may_have(&self, hash: KeyHash) -> bool {
        let (word, bits) = self.place(hash);
        word.load(Relaxed) & bits == bits
    }

    fn add(&self, hashes: &[KeyHash]) {
        let mut added = 0;
        for hashes in hashes.chunks(32) {
            // The processor overlaps the cache misses of plain loads, but not those of atomic changes.
            let known = hashes.iter().rev().fold(0u32, |known, hash| known << 1 | u32::from(self.may_have(*hash)));
            for (_, hash) in hashes.iter().enumerate().filter(|(index, _)| known >> index & 1 == 0) {
                let (word, bits) = self.place(*hash);
                word.fetch_or(bits, Relaxed);
                added += 1;
            }
        }
        self.added.fetch_add(added, Relaxed);
    }

    pub fn load(&self) -> Load {
        Load { bits: 64 * self.words.len() as u64, keys: self.added.load(Relaxed) }
    }

    /// Adds every key of the tree. Returns false if it was stopped.
    fn add_tree(&self, tree: &Keyspace, is_stopped: &AtomicBool) -> fjall::Result<bool> {
        let mut from = Vec::new();
        while !is_stopped.load(Relaxed) {
            let page = tree.range(from.as_slice()..).take(PAGE_KEYS).map(|entry| entry.key());
            let mut last = None;
            let hashes = page.map(|key| key.map(|key| KeyHash::of(last.insert(key)))).collect::<Result<Vec<_>, _>>()?;
            self.add(&hashes);
            let Some(last) = last else { return Ok(true) };
            from = [&*last, &[0]].concat();
        }
        Ok(false)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Load {
    pub bits: u64,
    keys: u64,
}

impl Load {
    fn has_bits_per_key(self, bits: u64) -> bool {
        self.bits >= bits * self.keys
    }
}

#[derive(Debug, PartialEq)]
enum Decision {
    Keep,
    Drop,
    Build { bits: u64 },
}

/// What to do about the filter of a tree with about this many keys, once many reads have missed in spite of it.
fn decide(current: Option<Load>, keys: u64, bits_max: u64) -> Decision {
    let new = Load { bits: (keys.max(MISSES_BEFORE_BUILD_MIN) * BITS_PER_KEY).min(bits_max), keys };
    let is_better = current.is_none_or(|current| {
        !current.has_bits_per_key(BITS_PER_KEY_CROWDED) && new.has_bits_per_key(2 * current.bits / current.keys + 1)
    });
    match current {
        _ if is_better && new.has_bits_per_key(BITS_PER_KEY_MIN) => Decision::Build { bits: new.bits },
        Some(current) if !current.has_bits_per_key(BITS_PER_KEY_MIN) => Decision::Drop,
        _ => Decision::Keep,
    }
}

#[derive(Default, Clone)]
struct Filters {
    complete: Option<Arc<KeyFilter>>,
    building: Option<Arc<KeyFilter>>,
}

pub struct KeyFilters {
    bytes_max: usize,
    filters: Mutex<Filters>,
    /// The reads of the tree that have found nothing since the last decision.
    misses: AtomicU64,
    is_closing: AtomicBool,
}

impl KeyFilters {
    pub fn new(bytes_max: usize) -> Arc<Self> {
        Arc::new(Self { bytes_max, filters: Mutex::default(), misses: 0.into(), is_closing: false.into() })
    }

    /// The filter for a new snapshot.
    pub fn complete(&self) -> Option<Arc<KeyFilter>> {
        self.filters.lock().complete.clone()
    }

    pub fn size_bytes(&self) -> usize {
        let Filters { complete, building } = &*self.filters.lock();
        complete.iter().chain(building).map(|filter| size_of_val(&*filter.words)).sum()
    }

    /// Adds keys that are in the tree, and that no snapshot shows yet.
    pub fn record(&self, hashes: &[KeyHash]) {
        let Filters { complete, building } = self.filters.lock().clone();
        complete.iter().chain(&building).for_each(|filter| filter.add(hashes));
    }

    /// Counts a read of the tree that found nothing.
    pub fn count_miss(&self) {
        self.misses.fetch_add(1, Relaxed);
    }

    fn build(&self, bits: u64, tree: &Keyspace) {
        if self.size_bytes() + bits as usize / 8 > self.bytes_max {
            self.filters.lock().complete = None;
        }
        let filter = Arc::new(KeyFilter::new(bits));
        self.filters.lock().building = Some(filter.clone());
        // A read that fails ends the build. The reads of others will meet the failure and report it.
        let is_whole = filter.add_tree(tree, &self.is_closing).unwrap_or(false);
        let filters = &mut *self.filters.lock();
        filters.complete = filters.building.take().filter(|_| is_whole).or(filters.complete.take());
        self.misses.store(0, Relaxed);
    }
}

/// Starts a build whenever one is due. Dropping this ends a build that is under way.
pub struct FilterBuilder {
    filters: Arc<KeyFilters>,
    thread: Option<JoinHandle<()>>,
    /// The number of misses from which a decision may be due.
    misses_due: u64,
}

impl FilterBuilder {
    pub fn new(filters: Arc<KeyFilters>) -> Self {
        Self { filters, thread: None, misses_due: MISSES_BEFORE_BUILD_MIN }
    }

    pub fn build_if_due(&mut self, tree: &Keyspace) {
        let misses = self.filters.misses.load(Relaxed);
        if misses < self.misses_due || self.thread.as_ref().is_some_and(|thread| !thread.is_finished()) {
            return;
        }
        let keys = tree.approximate_len() as u64;
        self.misses_due = (keys / KEYS_PER_MISS).max(tree.disk_space() / BYTES_PER_MISS).max(MISSES_BEFORE_BUILD_MIN);
        if misses < self.misses_due {
            return;
        }
        self.filters.misses.store(0, Relaxed);
        match decide(self.filters.complete().map(|filter| filter.load()), keys, 8 * self.filters.bytes_max as u64) {
            Decision::Keep => {}
            Decision::Drop => self.filters.filters.lock().complete = None,
            Decision::Build { bits } => {
                let (filters, tree) = (self.filters.clone(), tree.clone());
                // Without a thread the store does without the filter, and tries again later.
                self.thread = std::thread::Builder::new()
                    .name("key filter".to_owned())
                    .spawn(move || filters.build(bits, &tree))
                    .ok();
            }
        }
    }
}

impl Drop for FilterBuilder {
    fn drop(&mut self) {
        self.filters.is_closing.store(true, Relaxed);
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the thread that builds the filter of keys had panicked");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_is_built_anew_only_if_it_gains_much_and_is_dropped_once_it_is_of_no_use() {
        let (bits, load) = (1 << 20, |keys| Some(Load { bits: 1 << 20, keys }));
        assert_eq!(decide(None, 1000, bits), Decision::Build { bits: 1000 * BITS_PER_KEY });
        assert_eq!(decide(None, bits / 3, bits), Decision::Keep);
        assert_eq!(decide(load(bits / 20), 1000, bits), Decision::Keep, "it is not crowded");
        assert_eq!(decide(load(bits / 6), bits / 6, bits), Decision::Keep, "a new one would be as crowded");
        assert_eq!(decide(load(bits / 6), bits / 20, bits), Decision::Build { bits }, "most keys were deleted");
        assert_eq!(decide(load(bits / 6), bits / 6, 4 * bits), Decision::Build { bits: 4 * bits });
        assert_eq!(decide(load(bits / 3), bits / 3, bits), Decision::Drop);
    }
}
