//! A snapshot of the trees and the counters.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fjall::{Keyspace, Slice};
use parking_lot::Mutex;

use super::counters::CounterSnapshot;
use super::layout::{NO_LOG, chunk_key, log_key};
use super::reader::TreeReader;
use super::trees::Trees;
use crate::model::dataset::counter_bytes;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::chunk::Chunk;
use crate::storage::engine::staged_log::{StoredLog, words};
use crate::storage::engine::store::{KeyRange, LogId, LogState, Snapshot, Visitor};
use crate::storage::engine::write_history::WriteHistory;

/// How many offsets back the search for a chunk's beginning goes in each round. It begins with short distances, because
/// a tree that does not have the chunk may have any number of tombstones before it.
const SEARCH_DISTANCES: [u64; 3] = [1 << 10, 1 << 16, u64::MAX];

pub struct EmbeddedSnapshot {
    reader: TreeReader,
    counters: CounterSnapshot,
    /// What was written after this snapshot. `None` if the snapshot is frozen or too old, and then its commits
    /// conflict.
    pub write_history: Mutex<Option<Arc<WriteHistory>>>,
    trees: Arc<Trees>,
    generation: Arc<()>,
}

impl EmbeddedSnapshot {
    pub fn new(trees: &Arc<Trees>, write_history: Arc<WriteHistory>, counters: CounterSnapshot) -> Self {
        let generation = trees.generation();
        Self {
            reader: TreeReader::Live(trees.database.snapshot()),
            counters,
            write_history: Mutex::new(Some(write_history)),
            trees: trees.clone(),
            generation,
        }
    }

    pub fn frozen(&self) -> Self {
        Self {
            reader: self.trees.frozen_readers.lock().freeze(&self.reader, self.trees.keyspaces()),
            counters: self.counters.clone(),
            write_history: Mutex::new(None),
            trees: self.trees.clone(),
            generation: self.generation.clone(),
        }
    }

    fn read(&self, keyspace: &Keyspace, key: &[u8]) -> Result<Option<Slice>> {
        self.reader.get(keyspace, key).map_err(|error| self.trees.record_error(error))
    }

    fn range(
        &self,
        keyspace: &Keyspace,
        range: Range<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = Result<(Slice, Slice)>> + use<'_> {
        self.reader.range(keyspace, range).map(|entry| entry.map_err(|error| self.trees.record_error(error)))
    }

    /// The value in the tree, which a counter in memory overrides.
    pub fn in_tree(&self, key: &[u8]) -> Result<Option<Bytes>> {
        // The value is copied, because it would otherwise pin the whole block that it lies in.
        Ok(self.read(&self.trees.state, key)?.map(|value| Bytes::copy_from_slice(&value)))
    }

    pub fn stored_log(&self, log: LogId) -> Result<Option<StoredLog>> {
        self.read(&self.trees.logs, &log_key(log))?.map(|value| StoredLog::decode(&value)).transpose()
    }

    pub fn log_ids(&self) -> Result<Vec<LogId>> {
        let entries = self.range(&self.trees.logs, &log_key(NO_LOG)[..]..&log_key(LogId(u64::MAX))[..]);
        entries.map(|entry| words(&entry?.0).map(|[id]| LogId(id))).collect()
    }
}

impl Snapshot for EmbeddedSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.counters.get(key).map_or_else(|| self.in_tree(key), |counter| Ok(Some(counter_bytes(counter))))
    }

    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()> {
        for entry in self.range(&self.trees.state, range.start.as_slice()..range.end.as_slice()) {
            let (key, value) = entry?;
            let counter =
                (value.len() == size_of::<i64>()).then(|| self.counters.get(&key)).flatten().map(i64::to_be_bytes);
            if visit(&key, counter.as_ref().map_or(&value, |counter| counter))?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn log(&self, log: LogId) -> Result<Option<LogState>> {
        Ok(self.stored_log(log)?.filter(|stored| !stored.dropped).map(|stored| stored.state))
    }

    fn chunk(&self, log: LogId, offset: Offset) -> Result<Chunk> {
        // A reader that keeps up asks for a chunk's first offset, and a memtable answers without a copy.
        for tree in &self.trees.chunks {
            if let Some(value) = self.read(tree, &chunk_key(log, offset))? {
                return Chunk::decode(offset, Bytes::from_owner(value));
            }
        }
        for (back, tree) in
            SEARCH_DISTANCES.iter().flat_map(|back| self.trees.chunks.iter().map(move |tree| (back, tree)))
        {
            let (from, to) = (chunk_key(log, offset.saturating_sub(*back)), chunk_key(log, offset));
            let Some((key, value)) = self.range(tree, &from[..]..&to[..]).next_back().transpose()? else { continue };
            let chunk = words(&key).and_then(|[_, first]| Chunk::decode(first, Bytes::from_owner(value)))?;
            if chunk.offsets().contains(&offset) {
                return Ok(chunk);
            }
        }
        Err(Error::internal(format!("offset {offset} is missing from log {}", log.0)))
    }
}
