//! A snapshot of the trees and the counters.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fjall::{Keyspace, Slice};
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};

use super::counters::CounterSnapshot;
use super::gap_scan::{self, SnapshotGaps};
use super::key_filter::{KeyFilter, KeyHash};
use super::layout::{CHUNK_KEY_BYTES, NO_LOG, chunk_key, log_key, piece_key};
use super::reader::TreeReader;
use super::trees::Trees;
use crate::model::dataset::counter_bytes;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::chunk::{Chunk, Selection};
use crate::storage::engine::revocation::revoked;
use crate::storage::engine::staged_log::{StoredLog, words};
use crate::storage::engine::store::{KeyRange, LogId, LogState, Partitions, Snapshot, Visitor};
use crate::storage::engine::write_history::WriteHistory;

/// How many offsets back the search for a chunk's beginning goes in each round. It begins with short distances, because
/// a tree that does not have the chunk may have any number of tombstones before it.
const SEARCH_DISTANCES: [u64; 3] = [1 << 10, 1 << 16, u64::MAX];

#[derive(Clone)]
struct Contents {
    reader: TreeReader,
    counters: CounterSnapshot,
    key_filter: Option<Arc<KeyFilter>>,
}

pub struct EmbeddedSnapshot {
    /// The number of the last commit group that the snapshot shows.
    group: u64,
    /// `None` once the snapshot is revoked. The committer waits for this lock, so it is held for one point read at
    /// most, and never while a scan calls its visitor.
    contents: RwLock<Option<Contents>>,
    pub gaps: SnapshotGaps,
    /// What was written after this snapshot. `None` if the snapshot is frozen or revoked, and then its commits
    /// conflict.
    pub write_history: Mutex<Option<Arc<WriteHistory>>>,
    trees: Arc<Trees>,
    is_frozen: bool,
}

impl EmbeddedSnapshot {
    pub fn new(trees: &Arc<Trees>, group: u64, write_history: Arc<WriteHistory>, counters: CounterSnapshot) -> Self {
        let reader = TreeReader::Live { _generation: trees.generation(), snapshot: trees.database.snapshot() };
        Self {
            group,
            contents: RwLock::new(Some(Contents { reader, counters, key_filter: trees.key_filters.complete() })),
            gaps: trees.gaps.lock().for_snapshot(&write_history),
            write_history: Mutex::new(Some(write_history)),
            trees: trees.clone(),
            is_frozen: false,
        }
    }

    pub fn frozen(&self) -> Self {
        Self {
            group: self.group,
            contents: RwLock::new(self.contents.read().clone()),
            gaps: self.gaps.clone(),
            write_history: Mutex::new(None),
            trees: self.trees.clone(),
            is_frozen: true,
        }
    }

    pub fn pin(&self) {
        if let Some(contents) = &mut *self.contents.write() {
            contents.reader.pin(self.trees.keyspaces());
        }
    }

    pub fn revoke(&self) {
        // Freeing may take long, so it follows the locks.
        let write_history = self.write_history.lock().take();
        let contents = self.contents.write().take();
        drop((write_history, contents));
    }

    #[inline]
    fn contents(&self) -> Result<MappedRwLockReadGuard<'_, Contents>> {
        RwLockReadGuard::try_map(self.contents.read(), Option::as_ref).map_err(|_| revoked())
    }

    fn read(&self, keyspace: &Keyspace, key: &[u8]) -> Result<Option<Slice>> {
        self.contents()?.reader.get(keyspace, key).map_err(|error| self.trees.record_error(error))
    }

    fn range(
        &self,
        keyspace: &Keyspace,
        range: Range<&[u8]>,
    ) -> Result<impl DoubleEndedIterator<Item = Result<(Slice, Slice)>> + use<'_>> {
        let entries = self.contents()?.reader.range(keyspace, range);
        Ok(entries.map(|entry| entry.map_err(|error| self.trees.record_error(error))))
    }

    /// The value in the tree, which a counter in memory overrides.
    pub fn in_tree(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.state_value(&*self.contents()?, key)
    }

    fn state_value(&self, contents: &Contents, key: &[u8]) -> Result<Option<Bytes>> {
        if contents.key_filter.as_ref().is_some_and(|filter| !filter.may_have(KeyHash::of(key))) {
            return Ok(None);
        }
        let Trees { state, recent_values, key_filters, .. } = &*self.trees;
        let value = match recent_values.get(key, self.group) {
            None => contents.reader.get(state, key).map_err(|error| self.trees.record_error(error))?,
            recent => recent,
        };
        if value.is_none() {
            key_filters.count_miss();
        }
        // The value is copied, because it would otherwise pin the whole block that it lies in.
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    pub fn stored_log(&self, log: LogId) -> Result<Option<StoredLog>> {
        self.read(&self.trees.logs, &log_key(log))?.map(|value| StoredLog::decode(&value)).transpose()
    }

    pub fn log_ids(&self) -> Result<Vec<LogId>> {
        let entries = self.range(&self.trees.logs, &log_key(NO_LOG)[..]..&log_key(LogId(u64::MAX))[..])?;
        entries.map(|entry| words(&entry?.0).map(|[id]| LogId(id))).collect()
    }
}

impl Snapshot for EmbeddedSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let contents = self.contents()?;
        match contents.counters.get(key) {
            Some(counter) => Ok(Some(counter_bytes(counter))),
            None => self.state_value(&contents, key),
        }
    }

    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()> {
        let (state, counters) = (&self.trees.state, self.contents()?.counters.clone());
        let found = self.gaps.scan(
            range,
            |key| self.read(state, key),
            |range| self.range(state, range),
            &mut |key, value| {
                let counter =
                    (value.len() == size_of::<i64>()).then(|| counters.get(key)).flatten().map(i64::to_be_bytes);
                visit(key, counter.as_ref().map_or(value, |counter| counter))
            },
        )?;
        if let Some((found, since)) = found.and_then(|found| Some((found, self.write_history.lock().clone()?))) {
            gap_scan::pass_on(found, since, &self.trees.gaps);
        }
        Ok(())
    }

    fn log(&self, log: LogId) -> Result<Option<LogState>> {
        Ok(self.stored_log(log)?.filter(|stored| !stored.dropped).map(|stored| stored.state))
    }

    fn partitions(&self, log: LogId) -> Result<Partitions> {
        Ok(self.stored_log(log)?.filter(|stored| !stored.dropped).unwrap_or_default().partitions)
    }

    fn head(&self, log: LogId, offset: Offset) -> Result<Chunk> {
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
            let Some((key, value)) = self.range(tree, &from[..]..&to[..])?.next_back().transpose()? else { continue };
            let [_, first] = words(&key)?;
            // A piece of a chunk that has been trimmed may outlast its head.
            let head =
                if key.len() == CHUNK_KEY_BYTES { Some(value) } else { self.read(tree, &chunk_key(log, first))? };
            let Some(head) = head else { continue };
            let chunk = Chunk::decode(first, Bytes::from_owner(head))?;
            if chunk.offsets().contains(&offset) {
                return Ok(chunk);
            }
        }
        Err(Error::internal(format!("offset {offset} is missing from log {}", log.0)))
    }

    fn pieces(&self, log: LogId, head: &Chunk, selection: Selection) -> Result<Vec<Bytes>> {
        // All pieces of a chunk are in one tree, so the trees before that of the first piece are not asked again.
        let (first, mut trees) = (head.header.first, &self.trees.chunks[..]);
        let piece = |(partition, _)| {
            while let [tree, rest @ ..] = trees {
                match self.read(tree, &piece_key(log, first, partition))? {
                    Some(value) => return Ok(Bytes::from_owner(value)),
                    None => trees = rest,
                }
            }
            Err(Error::internal(format!("partition {partition} at offset {first} is missing from log {}", log.0)))
        };
        #[cfg(test)]
        {
            *self.trees.piece_bytes_read.lock() += head.selected(selection).map(|(_, size)| size).sum::<usize>();
        }
        head.selected(selection).map(piece).collect()
    }

    fn is_revoked(&self) -> bool {
        self.contents.read().is_none()
    }

    fn revoke_frozen(&self) {
        if self.is_frozen {
            self.revoke();
        }
    }
}
