//! The latest values of recently incremented counters, so that a delta on a hot key costs no read.

use foldhash::HashMap;

use crate::storage::store::Key;

const ENTRY_OVERHEAD_BYTES: usize = 64;

/// Two generations: when the young one is full, the old one is forgotten.
pub struct Counters {
    young: HashMap<Key, i64>,
    old: HashMap<Key, i64>,
    young_bytes: usize,
    generation_bytes_max: usize,
}

impl Counters {
    pub fn new(bytes_max: usize) -> Self {
        Self { young: HashMap::default(), old: HashMap::default(), young_bytes: 0, generation_bytes_max: bytes_max / 2 }
    }

    pub fn get(&self, key: &[u8]) -> Option<i64> {
        self.young.get(key).or_else(|| self.old.get(key)).copied()
    }

    pub fn set(&mut self, key: &Key, value: i64) {
        if self.young_bytes >= self.generation_bytes_max {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            self.young_bytes = 0;
        }
        if self.young.insert(key.clone(), value).is_none() {
            self.young_bytes += key.len() + ENTRY_OVERHEAD_BYTES;
        }
    }

    pub fn forget(&mut self, key: &[u8]) {
        self.young.remove(key);
        self.old.remove(key);
    }
}
