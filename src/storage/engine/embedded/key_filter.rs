//! A Bloom filter of all keys in the `state` tree, so that a read of a new key touches one word of memory, and not every
//! memtable and run of the tree. That is what deduplication does for nearly each event.
//!
//! A filter is built only once reads that found nothing have cost about as much as building it will, and is built anew
//! in the same way once it is crowded. The readers that miss do the building, a page of keys at a time.
//!
//! **A snapshot's filter has every key that the snapshot has.** From when a build begins, the committer adds each key
//! after writing it to the tree and before publishing it. So a key is either added by the committer, or was in the tree
//! before the build's scan began. Only snapshots that are made after the end of that scan get the filter.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fjall::Keyspace;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

const MISSES_BEFORE_BUILD_MIN: u64 = if cfg!(test) { 256 } else { 16_384 };
/// A read that finds nothing costs about as much as scanning this many keys, or this many bytes.
const KEYS_PER_MISS: u64 = 16;
const BYTES_PER_MISS: u64 = 2048;
const MISSES_PER_PAGE: u64 = 128;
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
        Self { words: (0..bits / 64 + 1).map(|_| AtomicU64::new(0)).collect(), added: AtomicU64::new(0) }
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

    fn is_crowded(&self) -> bool {
        self.added.load(Relaxed) * BITS_PER_KEY_CROWDED > 64 * self.words.len() as u64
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
    /// The key from which the build goes on. Whoever holds this lock builds.
    cursor: Mutex<Vec<u8>>,
    /// The reads of the tree that have found nothing since the last build.
    misses: AtomicU64,
}

impl KeyFilters {
    pub fn new(bytes_max: usize) -> Self {
        Self { bytes_max, filters: Mutex::default(), cursor: Mutex::default(), misses: AtomicU64::new(0) }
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

    /// Counts a read of the tree that found nothing, and now and then takes a step towards a better filter.
    pub fn count_miss(&self, tree: &Keyspace) {
        let misses = self.misses.fetch_add(1, Relaxed) + 1;
        if misses < MISSES_BEFORE_BUILD_MIN || !misses.is_multiple_of(MISSES_PER_PAGE) {
            return;
        }
        let Some(mut cursor) = self.cursor.try_lock() else { return };
        let Some(filter) = self.building_filter(misses, tree) else { return };
        let outcome = add_page(&filter, tree, &mut cursor);
        if !matches!(outcome, Ok(false)) {
            // A read that fails ends the build. The reads of others will meet the failure and report it.
            let filters = &mut *self.filters.lock();
            filters.complete = filters.building.take().filter(|_| outcome.is_ok()).or(filters.complete.take());
            cursor.clear();
            self.misses.store(0, Relaxed);
        }
    }

    /// The filter that is being built, which this begins if one is due.
    fn building_filter(&self, misses: u64, tree: &Keyspace) -> Option<Arc<KeyFilter>> {
        let Filters { complete, building } = self.filters.lock().clone();
        if building.is_some() || complete.is_some_and(|filter| !filter.is_crowded()) {
            return building;
        }
        let (keys, bits_max) = (tree.approximate_len() as u64, 8 * self.bytes_max as u64);
        if misses < (keys / KEYS_PER_MISS).max(tree.disk_space() / BYTES_PER_MISS) || keys * BITS_PER_KEY_MIN > bits_max
        {
            return None;
        }
        let filter = Arc::new(KeyFilter::new((keys.max(MISSES_BEFORE_BUILD_MIN) * BITS_PER_KEY).min(bits_max)));
        Some(self.filters.lock().building.insert(filter).clone())
    }
}

/// Adds the next keys of the tree to a filter, and returns whether those were the last.
fn add_page(filter: &KeyFilter, tree: &Keyspace, cursor: &mut Vec<u8>) -> fjall::Result<bool> {
    let (mut hashes, mut bytes, mut next) = (Vec::new(), 0, None);
    for entry in tree.range(cursor.as_slice()..) {
        let (key, value) = entry.into_inner()?;
        if hashes.len() as u64 == MISSES_PER_PAGE * KEYS_PER_MISS || bytes >= MISSES_PER_PAGE * BYTES_PER_MISS {
            next = Some(key);
            break;
        }
        bytes += (key.len() + value.len()) as u64;
        hashes.push(KeyHash::of(&key));
    }
    filter.add(&hashes);
    Ok(next.map(|key| *cursor = key.to_vec()).is_none())
}
