//! A snapshot in memory for tests, which counts what is read from it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;

use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::chunk::{Chunk, Selection};
use crate::storage::engine::store::{Key, KeyRange, LogId, LogState, Partitions, Snapshot, Visitor};

#[derive(Default)]
pub struct MemorySnapshot {
    pub values: BTreeMap<Vec<u8>, Bytes>,
    reads: AtomicUsize,
}

impl MemorySnapshot {
    pub fn write(&mut self, writes: impl IntoIterator<Item = (Key, Option<Bytes>)>) {
        for (key, value) in writes {
            match value {
                Some(value) => self.values.insert(key.to_vec(), value),
                None => self.values.remove(&*key),
            };
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.values.iter().map(|(key, value)| key.len() + value.len()).sum()
    }

    /// The point reads, scans and scanned keys since the last call.
    pub fn take_reads(&self) -> usize {
        self.reads.swap(0, Ordering::Relaxed)
    }
}

impl Snapshot for MemorySnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        Ok(self.values.get(key).cloned())
    }

    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        for (key, value) in self.values.range(range.start.clone()..).take_while(|(key, _)| **key < range.end) {
            self.reads.fetch_add(1, Ordering::Relaxed);
            if visit(key, value)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn log(&self, _: LogId) -> Result<Option<LogState>> {
        Ok(None)
    }

    fn partitions(&self, _: LogId) -> Result<Partitions> {
        Ok(Partitions::default())
    }

    fn head(&self, _: LogId, _: Offset) -> Result<Chunk> {
        Err(Error::internal("a snapshot in memory has no logs"))
    }

    fn pieces(&self, _: LogId, _: &Chunk, _: Selection) -> Result<Vec<Bytes>> {
        Err(Error::internal("a snapshot in memory has no logs"))
    }
}
