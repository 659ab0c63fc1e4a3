//! One group of commits on its way to a single sync. Each commit is checked against the durable state
//! and the commits staged before it, and is then staged whole or not at all.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use fjall::Slice;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::counters::{CounterLookup, Counters};
use super::dedicated_trees::DedicatedTrees;
use super::key_filter::KeyHash;
use super::layout::{COMMON, GROUP_KEY, NO_LOG, chunk_key, log_key, stored_entries};
use super::snapshot::EmbeddedSnapshot;
use super::trees::Trees;
use crate::model::clock::TimeMs;
use crate::model::dataset::counter_of;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::revocation::history_bytes;
use crate::storage::engine::staged_log::{StagedLog, commit_time};
use crate::storage::engine::store::{
    Commit, Committed, Key, LogId, LogOp, ReadSet, Rejection, Snapshot, Write, numbering_write,
};
use crate::storage::engine::write_history::WriteHistory;

/// Roughly what a memtable spends on a key beyond its bytes.
const ENTRY_BYTES: usize = 64;

pub struct CommitGroup<'a> {
    durable: &'a EmbeddedSnapshot,
    counters: &'a mut Counters,
    history_end: &'a mut Arc<WriteHistory>,
    now_ms: TimeMs,
    /// The last staged value of each key, or `None` for a deletion. A batch may hold a key only once, because fjall
    /// gives the whole batch one sequence number.
    values: IndexMap<Key, Option<Slice>, RandomState>,
    logs: BTreeMap<LogId, StagedLog>,
    tags: [bool; 256],
    size_bytes: usize,
    history_bytes: u64,
}

/// What a group changed.
pub struct GroupChanges {
    /// The tags (first bytes) of the keys that the group wrote.
    pub tags: [bool; 256],
    pub logs: Vec<LogChange>,
    /// The size of the counter records that the group replaced.
    pub dead_bytes: u64,
    pub has_deleted: bool,
    /// What the group added to the memtables, and to the write history.
    pub written_bytes: u64,
    pub history_bytes: u64,
}

pub struct LogChange {
    pub log: LogId,
    pub trimmed: bool,
    pub dropped: bool,
}

impl<'a> CommitGroup<'a> {
    pub fn new(
        durable: &'a EmbeddedSnapshot,
        counters: &'a mut Counters,
        history_end: &'a mut Arc<WriteHistory>,
        now_ms: TimeMs,
    ) -> Self {
        Self {
            durable,
            counters,
            history_end,
            now_ms,
            values: IndexMap::default(),
            logs: BTreeMap::new(),
            tags: [false; 256],
            size_bytes: 0,
            history_bytes: 0,
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// Checks the commit's conditions and, if they hold, adds its effects to the group.
    pub fn stage(&mut self, commit: Commit) -> Result<Committed, Rejection> {
        for (key, expected) in &commit.fences {
            if self.current(key)?.as_ref() != Some(expected) {
                return Err(Rejection::Fenced);
            }
        }
        if let Some(reads) = &commit.reads {
            check_unchanged(reads)?;
        }
        let trim_bytes = self.check_logs(&commit.logs)?;
        let sums = self.sums(&commit.writes)?;
        let number = if commit.is_numbered() { self.sums(&[numbering_write()])?[0].1 } else { 0 };

        // Nothing below can fail.
        if let Some(place) = commit.place.filter(|_| !commit.writes.is_empty()) {
            place.set_next_of(self.history_end);
        }
        self.stage_writes(commit.writes, sums);
        let (mut committed, time_ms) = (Committed::default(), commit_time(&self.logs, &commit.logs, self.now_ms));
        for ((log, op), trim_bytes) in commit.logs.into_iter().zip(trim_bytes) {
            let staged = self.logs.entry(log).or_default();
            let bytes_before = staged.appended_bytes();
            committed.appends.extend(staged.apply(log, op.with_commit_number(number), trim_bytes, time_ms));
            self.size_bytes += (staged.appended_bytes() - bytes_before) as usize;
        }
        Ok(committed)
    }

    /// A key's value after the commits staged so far. The key must not be a counter that is held in memory.
    fn current(&self, key: &[u8]) -> Result<Option<Bytes>> {
        debug_assert!(self.counters.find(key).value.is_none(), "the tree's value of a counter in memory may be stale");
        match self.values.get(key) {
            Some(staged) => Ok(staged.as_deref().map(Bytes::copy_from_slice)),
            None => self.durable.in_tree(key),
        }
    }

    /// The new value of each counter that `writes` adds to.
    fn sums(&self, writes: &[(Key, Write)]) -> Result<Vec<(CounterLookup, i64)>, Rejection> {
        let mut sums = Vec::new();
        for (key, write) in writes {
            let Write::Add(delta) = write else { continue };
            let found = self.counters.find(key);
            let counter = match found.value {
                None => counter_of(self.current(key)?.as_deref()).ok(),
                held => held,
            };
            let sum = counter.and_then(|counter| counter.checked_add(*delta));
            sums.push((found, sum.ok_or_else(|| Rejection::BadDelta(key.clone()))?));
        }
        Ok(sums)
    }

    fn stage_writes(&mut self, writes: Vec<(Key, Write)>, sums: Vec<(CounterLookup, i64)>) {
        if writes.is_empty() {
            return;
        }
        let (increments, mut sums) = (sums.len(), sums.into_iter());
        let deletes = writes.iter().filter(|(_, write)| matches!(write, Write::Delete)).count();
        let (mut put, mut deleted) = (Vec::with_capacity(writes.len() - deletes), Vec::with_capacity(deletes));
        self.values.reserve(writes.len() - increments);
        for (key, write) in writes {
            self.tags[usize::from(key[0])] = true;
            self.size_bytes += key.len();
            let keys = if matches!(write, Write::Delete) { &mut deleted } else { &mut put };
            if let Write::Add(_) = write {
                if let Some((_, sum)) = sums.next().filter(|(found, sum)| self.counters.store(&key, *found, *sum)) {
                    self.values.insert(key.clone(), Some(sum.to_be_bytes().into()));
                }
            } else {
                self.counters.vacate(&key);
                let value = if let Write::Put(value) = write { Some(Slice::from(&*value)) } else { None };
                self.size_bytes += value.as_ref().map_or(0, |value| value.len());
                self.values.insert(key.clone(), value);
            }
            keys.push(key);
        }
        debug_assert!(sums.next().is_none(), "each increment has exactly one sum");
        self.counters.write_back_some(2 * increments, |key, value| {
            drop(self.values.insert(key.clone(), Some(value.to_be_bytes().into())))
        });
        self.history_bytes += history_bytes(&put) + if deleted.is_empty() { 0 } else { history_bytes(&deleted) };
        *self.history_end = self.history_end.extend_apart(put, deleted);
    }

    /// Checks that every log exists. For each trim, finds the bytes that lie before its new start.
    fn check_logs(&mut self, ops: &[(LogId, LogOp)]) -> Result<Vec<u64>, Rejection> {
        let mut created = Vec::new();
        let mut trim_bytes = Vec::with_capacity(ops.len());
        for (log, op) in ops {
            if matches!(op, LogOp::Create) {
                debug_assert_ne!(*log, NO_LOG, "the records of counters are stored under this id");
                created.push(*log);
            } else if !created.contains(log) && self.load_log(*log)?.is_none_or(|staged| staged.stored.dropped) {
                return Err(Rejection::Conflict);
            }
            trim_bytes.push(if let LogOp::Trim { before } = op { self.bytes_before(*log, *before)? } else { 0 });
        }
        Ok(trim_bytes)
    }

    fn load_log(&mut self, log: LogId) -> Result<Option<&StagedLog>> {
        if !self.logs.contains_key(&log)
            && let Some(stored) = self.durable.stored_log(log)?
        {
            self.logs.insert(log, StagedLog::new(stored));
        }
        Ok(self.logs.get(&log))
    }

    fn bytes_before(&self, log: LogId, offset: Offset) -> Result<u64> {
        let known = self.durable.log(log)?.unwrap_or_default().bytes_before(offset);
        known.map_or_else(|| self.durable.head(log, offset).map(|chunk| chunk.header.bytes_before), Ok)
    }

    /// Writes the group as one batch and syncs it, as the group after `last_group`. An empty group is not written and
    /// takes no number.
    pub fn write_and_sync(
        self,
        trees: &Trees,
        dedicated_trees: &mut DedicatedTrees,
        last_group: &mut u64,
    ) -> Result<GroupChanges> {
        let records = self.counters.take_records();
        let mut changes = GroupChanges {
            tags: self.tags,
            logs: Vec::with_capacity(self.logs.len()),
            dead_bytes: records.replaced_bytes,
            has_deleted: self.values.values().any(Option::is_none),
            written_bytes: 0,
            history_bytes: self.history_bytes,
        };
        trees.recent_values.record(*last_group + 1, self.values.iter(), trees.key_filters.size_bytes());
        let hashes: Vec<_> =
            self.values.iter().filter(|(_, value)| value.is_some()).map(|(key, _)| KeyHash::of(key)).collect();
        let mut batch = trees.batch();
        for (key, value) in self.values {
            match value {
                Some(value) => batch.insert(&trees.state, &*key, value),
                None => batch.remove(&trees.state, &*key),
            }
        }

        if !records.replaced.is_empty() {
            trees.anchor(&mut batch, COMMON);
        }
        records.replaced.for_each(|number| batch.remove(&trees.chunks[COMMON], chunk_key(NO_LOG, number)));
        for (number, record) in records.new {
            batch.insert(&trees.chunks[COMMON], chunk_key(NO_LOG, number), record);
        }
        for (log, staged) in self.logs {
            let (stored, trimmed) = (&staged.stored, staged.trimmed);
            batch.insert(&trees.logs, log_key(log), stored.encode());
            let tree = dedicated_trees.choose(trees, log, stored.state, staged.appended_bytes(), self.now_ms)?;
            for (key, value) in staged.stored_chunks().flat_map(|chunk| stored_entries(log, chunk)) {
                batch.insert(&trees.chunks[tree], key, value);
            }
            changes.logs.push(LogChange { log, trimmed, dropped: stored.dropped });
        }
        if let entries @ 1.. = batch.len() {
            batch.insert(&trees.logs, GROUP_KEY, (*last_group + 1).to_be_bytes());
            trees.write_synced(batch)?;
            trees.key_filters.record(&hashes);
            changes.written_bytes = (self.size_bytes + ENTRY_BYTES * entries) as u64;
            *last_group += 1;
        }
        Ok(changes)
    }
}

fn check_unchanged(reads: &ReadSet) -> Result<(), Rejection> {
    let snapshot = (&*reads.snapshot as &dyn Any).downcast_ref::<EmbeddedSnapshot>();
    let snapshot = snapshot.ok_or_else(|| Error::internal("a commit came with the snapshot of another store"))?;
    let write_history = snapshot.write_history.lock().clone().ok_or(Rejection::Conflict)?;
    let is_touched = write_history.touches_except(reads.except.as_deref(), &reads.keys, &reads.ranges);
    if is_touched { Err(Rejection::Conflict) } else { Ok(()) }
}
