//! The values that were written last, so that state which is read, changed and written back costs no read of a tree.
//!
//! The committer tells the cache of every write to the `state` tree before it publishes that write. An entry is
//! therefore the newest value of its key, and is right for every snapshot from the entry's commit group on. An older
//! snapshot reads the tree. Readers never add entries, so there is no race between a read and a write.
//!
//! While entries are evicted unread, as when keys come only once, the cache admits just a sample of new keys.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use fjall::Slice;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::RwLock;

use crate::storage::engine::store::Key;

/// Finding a larger value in the tree costs little beside decoding it.
const VALUE_BYTES_MAX: usize = 2048;
/// Roughly what an entry costs beyond its bytes on the heap, with the map's unused capacity.
const ENTRY_BYTES: usize = 128;
/// Readers wait for at most this many writes.
const WRITES_PER_LOCK: usize = 128;
/// The cache is of little use with fewer hits than one for this many evictions, and then admits one key in as many.
const EVICTIONS_PER_HIT_MAX: usize = 16;

pub struct RecentValues {
    bytes_max: usize,
    entries: RwLock<Entries>,
}

#[derive(Default)]
struct Entries {
    /// Each value with the number of the commit group that wrote it.
    values: IndexMap<Key, (u64, Slice), RandomState>,
    size_bytes: usize,
    /// The index of the last entry that was evicted.
    evicted: usize,
    /// The hits and evictions since the cache's use was last judged.
    hits: AtomicUsize,
    evictions: usize,
    is_sampling: bool,
}

fn entry_bytes(key: &Key, value: &[u8]) -> usize {
    ENTRY_BYTES + key.heap_bytes() + value.len()
}

impl RecentValues {
    pub fn new(bytes_max: usize) -> Self {
        Self { bytes_max, entries: RwLock::default() }
    }

    /// A key's value after the commit group `group`, if the cache knows it.
    pub fn get(&self, key: &[u8], group: u64) -> Option<Slice> {
        let entries = self.entries.read();
        let (_, value) = entries.values.get(key).filter(|(written, _)| *written <= group)?;
        entries.hits.fetch_add(1, Relaxed);
        Some(value.clone())
    }

    /// Takes in the writes of a commit group that no snapshot shows yet. `None` is a deletion. `lent_bytes` of
    /// the cache's memory are in other use.
    pub fn record<'a>(
        &self,
        group: u64,
        writes: impl Iterator<Item = (&'a Key, &'a Option<Slice>)>,
        lent_bytes: usize,
    ) {
        let mut writes = writes.peekable();
        while writes.peek().is_some() {
            let entries = &mut *self.entries.write();
            for (index, (key, value)) in writes.by_ref().take(WRITES_PER_LOCK).enumerate() {
                if entries.is_sampling && index % EVICTIONS_PER_HIT_MAX > 0 && !entries.values.contains_key(key) {
                    continue;
                }
                let replaced = match value.as_ref().filter(|value| value.len() <= VALUE_BYTES_MAX) {
                    Some(value) => {
                        entries.size_bytes += entry_bytes(key, value);
                        entries.values.insert(key.clone(), (group, value.clone()))
                    }
                    None => entries.values.swap_remove(key),
                };
                entries.size_bytes -= replaced.map_or(0, |(_, value)| entry_bytes(key, &value));
            }
            entries.evict_down_to(self.bytes_max.saturating_sub(lent_bytes));
        }
    }
}

impl Entries {
    /// Evicts the entries in turn. A hot key that loses its entry gets a new one with its next write.
    fn evict_down_to(&mut self, bytes_max: usize) {
        while self.size_bytes > bytes_max {
            self.evicted = (self.evicted + 1) % self.values.len();
            if let Some((key, (_, value))) = self.values.swap_remove_index(self.evicted) {
                self.size_bytes -= entry_bytes(&key, &value);
                self.evictions += 1;
            }
        }
        if self.evictions > self.values.len() / 4 {
            let (hits, evictions) = (std::mem::take(self.hits.get_mut()), std::mem::take(&mut self.evictions));
            self.is_sampling = hits * EVICTIONS_PER_HIT_MAX < evictions;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn the_cache_admits_few_keys_while_none_is_read_and_all_once_they_are() {
        let cache = RecentValues::new(1000 * ENTRY_BYTES);
        let admitted = |group: u32| {
            let key = |number: u32| Key::from(&(100 * group + number).to_be_bytes()[..]);
            let writes: BTreeMap<_, _> = (0..64).map(|number| (key(number), Some(Slice::from("")))).collect();
            cache.record(group.into(), writes.iter(), 0);
            writes.into_keys().filter(|key| cache.entries.read().values.contains_key(key)).collect::<Vec<_>>()
        };
        assert!((0..40).map(admitted).collect::<Vec<_>>()[39].len() <= 4);
        let read = |group| admitted(group).iter().filter(|key| cache.get(key, u64::MAX).is_some()).count();
        assert!((40..140).map(read).collect::<Vec<_>>()[99] > 32);
    }

    #[test]
    fn a_snapshot_gets_its_own_value_or_none_and_the_cache_stays_within_its_bound() {
        for seed in 0..40 {
            let (mut random, cache) = (fastrand::Rng::with_seed(seed), RecentValues::new(20 * ENTRY_BYTES));
            let (mut snapshots, mut hits) = (vec![BTreeMap::<Key, Option<Slice>>::new()], 0);
            for group in 1..40 {
                let mut write = |_| {
                    let length = random.choice([0, 1, 30, 30, 30, VALUE_BYTES_MAX + 1]).unwrap();
                    let value = (random.u8(..5) > 0).then(|| Slice::from(vec![group as u8; length]));
                    (Key::from(&[random.u8(..30)][..]), value)
                };
                let writes: BTreeMap<_, _> = (0..6).map(&mut write).collect();
                cache.record(group, writes.iter(), 0);
                snapshots.push(snapshots.last().unwrap().clone().into_iter().chain(writes).collect());
                for (group, values) in (0..).zip(&snapshots) {
                    for (key, found) in (0..30).filter_map(|key| Some((key, cache.get(&[key], group)?))) {
                        assert_eq!(values.get(&[key][..]), Some(&Some(found)), "seed {seed}");
                        hits += 1;
                    }
                }
                let entries = cache.entries.read();
                let size_bytes: usize = entries.values.iter().map(|(key, (_, value))| entry_bytes(key, value)).sum();
                assert!(size_bytes == entries.size_bytes && size_bytes <= cache.bytes_max, "seed {seed}");
            }
            assert!(hits > 400, "seed {seed}");
        }
    }
}
