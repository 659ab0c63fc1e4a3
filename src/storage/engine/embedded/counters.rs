//! Counters that are incremented again and again, kept in memory so that an increment costs no write to a tree.
//!
//! A counter's first increment goes to the `state` tree, so scans find its key there. Later increments change only its
//! slot in the table here, which overrides the tree, and add to a packed record that is synced with their commit group.
//! At start-up the records are replayed. Once they are long, one dump of the table replaces them. Once the table is
//! full, its slots are written back to the tree a few at a time, and it begins anew.
//!
//! A record is a list of `key length:u16, key, value:i64`, big-endian, in which the value [`VACANT`] hands a key back
//! to the tree.

use std::ops::Range;
use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexSet;
use parking_lot::RwLock;

use crate::model::error::{Error, Result};
use crate::storage::engine::store::Key;

/// The value of a slot whose counter lives in the tree. A counter that really has this value is kept there too.
const VACANT: i64 = i64::MIN;
const PAGE_SLOTS: usize = 1024;
const SLOT_BYTES: usize = 64;
const RECORD_BYTES_MAX: usize = 256 << 10;
/// What a record costs beyond its bytes, so that many small ones are replaced too.
const RECORD_OVERHEAD_BYTES: usize = 256;
const ENTRY_OVERHEAD_BYTES: usize = size_of::<u16>() + size_of::<i64>();

/// The table as one snapshot shows it. Keys are only ever added, so all snapshots share them; a page of values
/// is copied when it is first changed after a snapshot.
#[derive(Clone, Default)]
pub struct CounterSnapshot {
    keys: Arc<RwLock<IndexSet<Key, RandomState>>>,
    pages: Arc<Vec<Arc<[i64; PAGE_SLOTS]>>>,
    /// The [`prefix_bit`] of each key, so that most keys of datasets without counters take no lock.
    prefixes: u64,
}

/// One of 64 bits, chosen by the part of a key that names its dataset.
#[inline]
fn prefix_bit(key: &[u8]) -> u64 {
    1 << (key.iter().take(9).fold(0u8, |sum, byte| sum.wrapping_add(*byte)) % 64)
}

impl CounterSnapshot {
    fn value(&self, slot: usize) -> Option<i64> {
        self.pages.get(slot / PAGE_SLOTS).map(|page| page[slot % PAGE_SLOTS]).filter(|value| *value != VACANT)
    }

    fn slot(&self, key: &[u8]) -> Option<usize> {
        if self.prefixes & prefix_bit(key) == 0 { None } else { self.keys.read().get_index_of(key) }
    }

    pub fn get(&self, key: &[u8]) -> Option<i64> {
        self.value(self.slot(key)?)
    }

    fn set(&mut self, slot: usize, value: i64) {
        let pages = Arc::make_mut(&mut self.pages);
        if pages.len() <= slot / PAGE_SLOTS {
            pages.push(Arc::new([VACANT; PAGE_SLOTS]));
        }
        Arc::make_mut(&mut pages[slot / PAGE_SLOTS])[slot % PAGE_SLOTS] = value;
    }
}

/// A counter's slot if it has one, and its value if the table holds it.
#[derive(Clone, Copy)]
pub struct CounterLookup {
    slot: Option<usize>,
    pub value: Option<i64>,
}

/// The records that a commit group must delete and write for the table.
pub struct CounterRecords {
    pub replaced: Range<u64>,
    pub replaced_bytes: u64,
    /// The records to write, each with its number.
    pub new: Vec<(u64, Vec<u8>)>,
}

/// The table of counters as the committer changes it.
#[derive(Default)]
pub struct Counters {
    pub snapshot: CounterSnapshot,
    /// For each slot, whether its value is in the records, in which case the tree's value is out of date.
    is_recorded: Vec<bool>,
    size_bytes: usize,
    bytes_max: usize,
    /// The slots before this have been written back.
    written_back: usize,
    unwritten: Vec<Vec<u8>>,
    numbers: Range<u64>,
    records_bytes: usize,
    /// The size that a dump of the table would have.
    dump_bytes: usize,
}

fn push_entry(records: &mut Vec<Vec<u8>>, key: &[u8], value: i64) {
    let record = match records.last_mut() {
        Some(record) if record.len() < RECORD_BYTES_MAX => record,
        _ => records.push_mut(Vec::new()),
    };
    record.extend_from_slice(&(key.len() as u16).to_be_bytes());
    record.extend_from_slice(key);
    record.extend_from_slice(&value.to_be_bytes());
}

fn split_entry(record: &[u8]) -> Option<(&[u8], i64, &[u8])> {
    let (length, rest) = record.split_first_chunk()?;
    let (key, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
    rest.split_first_chunk().map(|(value, rest)| (key, i64::from_be_bytes(*value), rest))
}

impl Counters {
    pub fn new(bytes_max: usize) -> Self {
        Self { bytes_max, ..Self::default() }
    }

    /// Replays a stored record. The records must come in the order of their numbers.
    pub fn replay(&mut self, number: u64, mut record: &[u8]) -> Result<()> {
        self.numbers = if self.numbers.is_empty() { number } else { self.numbers.start }..number + 1;
        self.records_bytes += record.len() + RECORD_OVERHEAD_BYTES;
        while !record.is_empty() {
            let (key, value, rest) =
                split_entry(record).ok_or_else(|| Error::internal("a record of counters is damaged"))?;
            let slot = self.snapshot.slot(key).unwrap_or_else(|| self.add_slot(key.into()));
            self.set_recorded(slot, key, value);
            record = rest;
        }
        Ok(())
    }

    pub fn find(&self, key: &[u8]) -> CounterLookup {
        let slot = self.snapshot.slot(key);
        CounterLookup { slot, value: slot.and_then(|slot| self.snapshot.value(slot)) }
    }

    fn is_full(&self) -> bool {
        self.size_bytes >= self.bytes_max
    }

    fn add_slot(&mut self, key: Key) -> usize {
        self.size_bytes += SLOT_BYTES + key.heap_bytes();
        self.is_recorded.push(false);
        self.snapshot.prefixes |= prefix_bit(&key);
        self.snapshot.keys.write().insert_full(key).0
    }

    fn set_recorded(&mut self, slot: usize, key: &[u8], value: i64) {
        let (is_recorded, bytes) = (value != VACANT, key.len() + ENTRY_OVERHEAD_BYTES);
        let was_recorded = std::mem::replace(&mut self.is_recorded[slot], is_recorded);
        self.dump_bytes = self.dump_bytes + usize::from(is_recorded) * bytes - usize::from(was_recorded) * bytes;
        self.snapshot.set(slot, value);
    }

    fn vacate_slot(&mut self, slot: usize, key: &[u8]) {
        if self.is_recorded[slot] {
            push_entry(&mut self.unwritten, key, VACANT);
        }
        self.set_recorded(slot, key, VACANT);
    }

    /// Stores a counter's value after an increment. Returns whether the value must also be written to the tree.
    pub fn store(&mut self, key: &Key, found: CounterLookup, sum: i64) -> bool {
        match (found.slot, found.value) {
            (Some(slot), Some(_)) if sum == VACANT => self.vacate_slot(slot, key),
            (Some(slot), Some(_)) => {
                push_entry(&mut self.unwritten, key, sum);
                self.set_recorded(slot, key, sum);
                return false;
            }
            _ if self.is_full() => {}
            (slot, _) => {
                let slot = slot.unwrap_or_else(|| self.add_slot(key.clone()));
                self.snapshot.set(slot, sum);
            }
        }
        true
    }

    /// Hands a key back to the tree, where it is about to be put or deleted.
    pub fn vacate(&mut self, key: &[u8]) {
        if let CounterLookup { slot: Some(slot), value: Some(_) } = self.find(key) {
            self.vacate_slot(slot, key);
        }
    }

    /// If the table is full, hands the next `count` slots back to the tree. `write` must put their values there.
    pub fn write_back_some(&mut self, count: usize, mut write: impl FnMut(&Key, i64)) {
        if !self.is_full() {
            return;
        }
        let keys = self.snapshot.keys.clone();
        let (keys, first) = (keys.read(), self.written_back);
        self.written_back = keys.len().min(first + count);
        for slot in first..self.written_back {
            if let Some(value) = self.snapshot.value(slot).filter(|_| self.is_recorded[slot]) {
                write(&keys[slot], value);
            }
            self.vacate_slot(slot, &keys[slot]);
        }
        if self.written_back == keys.len() {
            (self.snapshot, self.is_recorded, self.size_bytes, self.written_back) = Default::default();
        }
    }

    pub fn take_records(&mut self) -> CounterRecords {
        let size =
            |records: &[Vec<u8>]| records.iter().map(|record| record.len() + RECORD_OVERHEAD_BYTES).sum::<usize>();
        let (mut new, mut replaced, mut replaced_bytes) = (std::mem::take(&mut self.unwritten), 0..0, 0);
        if !new.is_empty() && self.records_bytes + size(&new) > 2 * self.dump_bytes + self.bytes_max / 8 {
            new.clear();
            for (slot, key) in self.snapshot.keys.read().iter().enumerate().filter(|(slot, _)| self.is_recorded[*slot])
            {
                push_entry(&mut new, key, self.snapshot.value(slot).unwrap_or(VACANT));
            }
            replaced = std::mem::replace(&mut self.numbers.start, self.numbers.end)..self.numbers.end;
            replaced_bytes = std::mem::take(&mut self.records_bytes) as u64;
        }
        self.records_bytes += size(&new);
        let first = self.numbers.end;
        self.numbers.end += new.len() as u64;
        CounterRecords { replaced, replaced_bytes, new: (first..).zip(new).collect() }
    }
}
