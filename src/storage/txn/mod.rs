//! Optimistic transactions. A [`Txn`] reads from one snapshot, buffers its writes, and remembers what it read so that
//! the commit can check that none of it changed. One savepoint lets a batch take back a single input.
//!
//! To commit, [`Database::commit`](database::Database::commit) turns the transaction into a [`Commit`] with
//! [`Txn::into_commit`], and passes that to the store. [`engine`](super::engine) describes the steps from there.

mod commit_hooks;
pub mod database;
pub mod journal;
pub mod overlap;
pub mod overlay;
mod scan_index;
pub mod tracked;
mod typed;

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use serde::de::DeserializeOwned;

use self::scan_index::ScanIndex;
use super::engine::chunk::{Block, BlockWriter};
use super::engine::store::{
    Commit, HistoryPlace, Key, KeyRange, LogId, LogOp, Producer, ReadSet, Rejection, Snapshot, Visitor, Write,
};
use super::records::keys;
use crate::model::clock::TimeMs;
use crate::model::dataset::{counter_bytes, counter_of, counter_sum};
use crate::model::error::{Error, Result, quoted};
use crate::model::event::Record;

/// Roughly what keeping one more key costs beyond its bytes.
const ENTRY_OVERHEAD_BYTES: usize = 64;

pub struct Txn {
    snapshot: Arc<dyn Snapshot>,
    predecessor: Option<Predecessor>,
    reads: IndexMap<Key, Option<Bytes>, RandomState>,
    /// Keys that count as read, though their values came from elsewhere.
    tracked_keys: Vec<Key>,
    ranges: Vec<KeyRange>,
    writes: IndexMap<Key, Write, RandomState>,
    /// Kept only once something scans.
    scan_index: Option<ScanIndex>,
    appends: Vec<(LogId, BlockWriter)>,
    log_ops: Vec<(LogId, LogOp)>,
    fences: Vec<(Key, Bytes)>,
    producer: Producer,
    changes_origin_ms: Option<TimeMs>,
    size_bytes: usize,
    /// The part of `size_bytes` that is values which a later write has replaced.
    replaced_bytes: usize,
    savepoint: Savepoint,
    /// Whether no write is put off. An increment then reads its counter, so a bad delta fails the call that made it.
    is_eager: bool,
    may_use_reserve: bool,
    /// Why this transaction can't commit, even if its user swallows the error.
    doom: Option<Rejection>,
    /// The kinds of entity that the transaction adds to, by their tag and their name, for [`Self::check_entities`].
    added_entity_kinds: Vec<(u8, &'static str)>,
    /// The hooks by their ids, or `None` if the transaction takes none. A savepoint does not cover them.
    commit_hooks: Option<Vec<(u64, Box<dyn CommitHook>)>>,
}

pub trait CommitHook: Any + Send + Sync {
    /// Runs after the transaction's last write, and may read and write. An error fails the commit.
    fn run(self: Box<Self>, txn: &mut Txn) -> Result<()>;
}

/// The commit that was under way when a transaction began, and whose writes its snapshot shows. See [`overlap`].
#[derive(Clone)]
struct Predecessor {
    /// The store's own snapshot, without those writes.
    snapshot: Arc<dyn Snapshot>,
    place: Arc<HistoryPlace>,
}

#[derive(Default)]
struct Savepoint {
    writes: usize,
    size_bytes: usize,
    replaced_bytes: usize,
    /// Earlier writes that were replaced since, by index.
    replaced: Vec<(usize, Write)>,
    /// The indexes that were in `replaced` at each move of the savepoint, kept only once a journal needs them.
    changed: Option<Vec<usize>>,
}

impl Txn {
    pub fn new(snapshot: Arc<dyn Snapshot>, is_eager: bool) -> Self {
        Self {
            snapshot,
            predecessor: None,
            reads: IndexMap::default(),
            tracked_keys: Vec::new(),
            ranges: Vec::new(),
            writes: IndexMap::default(),
            scan_index: None,
            appends: Vec::new(),
            log_ops: Vec::new(),
            fences: Vec::new(),
            producer: Producer::default(),
            changes_origin_ms: None,
            size_bytes: 0,
            replaced_bytes: 0,
            savepoint: Savepoint::default(),
            is_eager,
            may_use_reserve: false,
            doom: None,
            added_entity_kinds: Vec::new(),
            commit_hooks: Some(Vec::new()),
        }
    }

    /// The snapshot itself, for reads that the commit need not check, such as those of a log.
    pub fn snapshot(&self) -> &Arc<dyn Snapshot> {
        &self.snapshot
    }

    /// A transaction on the same snapshot, whose reads this one's commit does not check.
    pub fn untracked(&self) -> Self {
        Self::new(self.snapshot.clone(), false)
    }

    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// [`Self::size_bytes`] without the values that were overwritten, and so about the size of the commit.
    #[inline]
    pub fn live_bytes(&self) -> usize {
        self.size_bytes - self.replaced_bytes
    }

    #[inline]
    pub fn bytes_since_savepoint(&self) -> usize {
        self.size_bytes - self.savepoint.size_bytes
    }

    /// Counts memory that the transaction's user holds, such as the result of a scan.
    pub fn charge(&mut self, bytes: usize) {
        self.size_bytes += bytes + ENTRY_OVERHEAD_BYTES;
    }

    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty() || !self.log_ops.is_empty() || self.appends.iter().any(|(_, writer)| writer.count() > 0)
    }

    #[inline]
    pub fn is_doomed(&self) -> bool {
        self.doom.is_some()
    }

    /// Whether writes must be checked when they are made, and none may be put off. See [`Self::retry_eagerly`].
    pub fn is_eager(&self) -> bool {
        self.is_eager
    }

    /// Dooms the transaction to run again eagerly, because a write that was put off has gone wrong.
    pub fn retry_eagerly(&mut self) {
        self.doom.get_or_insert(Rejection::DeferredWriteFailed);
    }

    /// Dooms the transaction to run again, as after a conflict.
    pub fn retry(&mut self) {
        self.doom.get_or_insert(Rejection::Conflict);
    }

    /// Whether the store has taken the snapshot away. Any failure may be due to that, so the work must run again.
    pub fn is_revoked(&self) -> bool {
        self.snapshot.is_revoked()
    }

    fn doom_on_store_failure<T>(&mut self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && error.is_of_environment()
        {
            self.doom = Some(error.clone().into());
        }
        result
    }

    fn get_stored(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        if let Some(value) = self.reads.get(key) {
            return Ok(value.clone());
        }
        let value = self.doom_on_store_failure(self.snapshot.get(key))?;
        self.charge(key.len() + value.as_ref().map_or(0, Bytes::len));
        self.reads.insert(key.into(), value.clone());
        Ok(value)
    }

    pub fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        let Some(write) = self.writes.get(key).cloned() else { return self.get_stored(key) };
        let stored = if matches!(write, Write::Add(_)) { self.get_stored(key)? } else { None };
        written_value(key, &write, stored.as_deref(), &mut self.doom)
    }

    /// [`Self::get`] for a key that a fence protects and that is not a counter. The commit does not check this read.
    pub fn get_untracked(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        if self.has_written(key) { self.get(key) } else { self.doom_on_store_failure(self.snapshot.get(key)) }
    }

    /// Makes the commit depend on a key as if it had been read.
    pub fn track_read(&mut self, key: &[u8]) {
        self.charge(key.len());
        self.tracked_keys.push(key.into());
    }

    pub fn has_predecessor(&self) -> bool {
        self.predecessor.is_some()
    }

    pub fn has_written(&self, key: &[u8]) -> bool {
        self.writes.contains_key(key)
    }

    /// Visits the range with this transaction's own writes applied.
    pub fn scan(&mut self, range: KeyRange, visit: Visitor<'_>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let index = self.scan_index.get_or_insert_with(|| ScanIndex::new(&self.writes));
        let resolve =
            |key: &[u8], write: &Write, stored: Option<&[u8]>| written_value(key, write, stored, &mut self.doom);
        let result = index.scan(&*self.snapshot, &self.writes, &range, resolve, visit);
        // A scan that stopped early depends only on the keys up to the last one it saw.
        let read = match &result {
            Ok(Some(last)) => range.start..[last.as_slice(), &[0]].concat(),
            _ => range,
        };
        self.charge(read.start.len() + read.end.len());
        self.ranges.push(read);
        self.doom_on_store_failure(result.map(drop))
    }

    fn replace(&mut self, index: usize, write: Write) {
        if let Some(scan_index) = &mut self.scan_index {
            scan_index.record(&self.writes.keys()[index], &write);
        }
        let old = std::mem::replace(&mut self.writes[index], write);
        if let Write::Put(value) = &old {
            self.replaced_bytes += value.len();
        }
        if index < self.savepoint.writes {
            self.savepoint.replaced.push((index, old));
        }
    }

    fn insert(&mut self, key: &[u8], write: Write) {
        self.charge(key.len());
        let key = Key::from(key);
        if let Some(scan_index) = &mut self.scan_index {
            scan_index.record(&key, &write);
        }
        self.writes.insert(key, write);
    }

    fn write(&mut self, key: &[u8], write: Write) {
        match self.writes.get_index_of(key) {
            Some(index) => self.replace(index, write),
            None => self.insert(key, write),
        }
    }

    /// The memory held for [`Self::rollback_to_savepoint`], which [`Self::set_savepoint`] frees.
    #[inline]
    pub fn undo_bytes(&self) -> usize {
        self.savepoint.replaced.len() * size_of::<(usize, Write)>()
    }

    pub fn put(&mut self, key: &[u8], value: Bytes) {
        self.size_bytes += value.len();
        self.write(key, Write::Put(value));
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.write(key, Write::Delete);
    }

    /// Puts or deletes many keys, each of which this transaction writes only once.
    pub fn set_all(&mut self, writes: Vec<(Key, Option<Bytes>)>) {
        debug_assert!(self.scan_index.is_none(), "a scan would not see these writes");
        self.writes.reserve(writes.len());
        for (key, value) in writes {
            self.charge(key.len() + value.as_ref().map_or(0, Bytes::len));
            self.writes.insert(key, value.map_or(Write::Delete, Write::Put));
        }
    }

    /// Adds to a counter without reading it, so it never conflicts.
    pub fn add(&mut self, key: &[u8], delta: i64) -> Result<()> {
        if self.is_eager {
            counter_sum(counter_of(self.get(key)?.as_deref())?, delta)?;
        }
        match self.writes.get_full_mut(key) {
            None => self.insert(key, Write::Add(delta)),
            Some((index, _, Write::Add(earlier))) if earlier.checked_add(delta).is_some() => {
                if index < self.savepoint.writes {
                    self.savepoint.replaced.push((index, Write::Add(*earlier)));
                }
                *earlier += delta;
            }
            _ => drop(self.add_and_get(key, delta)?),
        }
        Ok(())
    }

    fn add_and_get(&mut self, key: &[u8], delta: i64) -> Result<i64> {
        let sum = counter_sum(counter_of(self.get(key)?.as_deref())?, delta)?;
        self.put(key, counter_bytes(sum));
        Ok(sum)
    }

    pub fn append(&mut self, log: LogId, record: Record<'_>) {
        self.size_bytes += record.size_bytes() + 4;
        let index = self.appends.iter().position(|(id, _)| *id == log).unwrap_or_else(|| {
            self.appends.push((log, BlockWriter::default()));
            self.appends.len() - 1
        });
        self.appends[index].1.push(record);
    }

    /// Appends records that were encoded for another transaction. A savepoint does not cover it.
    pub fn append_blocks(&mut self, log: LogId, blocks: Vec<Block>) {
        self.log_ops.push((log, LogOp::Append { producer: self.producer, blocks }));
    }

    /// Creates, trims or drops a log, before this transaction's appends. A savepoint does not cover it.
    pub fn change_log(&mut self, log: LogId, op: LogOp) {
        self.log_ops.push((log, op));
    }

    /// Makes the commit depend on `key` holding exactly `value`.
    pub fn fence(&mut self, key: Key, value: Bytes) {
        self.fences.push((key, value));
    }

    /// Lets the transaction commit on a full disk.
    pub fn use_reserve(&mut self) {
        self.may_use_reserve = true;
    }

    pub fn set_producer(&mut self, producer: u64) {
        self.producer.id = producer;
    }

    pub fn set_origin(&mut self, origin_ms: Option<TimeMs>) {
        self.producer.origin_ms = origin_ms;
    }

    /// Moves the savepoint to here.
    #[inline]
    pub fn set_savepoint(&mut self) {
        let savepoint = &mut self.savepoint;

        (savepoint.writes, savepoint.size_bytes) = (self.writes.len(), self.size_bytes);
        savepoint.replaced_bytes = self.replaced_bytes;
        if let Some(changed) = &mut savepoint.changed {
            changed.extend(savepoint.replaced.iter().map(|(index, _)| *index));
        }
        savepoint.replaced.clear();
        for (_, writer) in &mut self.appends {
            writer.set_savepoint();
        }
    }

    /// Returns to the savepoint. Reads since then are still checked, since a failure may follow from them.
    pub fn rollback_to_savepoint(&mut self) {
        for (index, write) in self.savepoint.replaced.drain(..).rev() {
            if let Some(scan_index) = &mut self.scan_index {
                scan_index.restore(&self.writes.keys()[index], Some(&write));
            }
            self.writes[index] = write;
        }
        for (key, _) in self.writes.drain(self.savepoint.writes..) {
            if let Some(scan_index) = &mut self.scan_index {
                scan_index.restore(&key, None);
            }
        }

        (self.size_bytes, self.replaced_bytes) = (self.savepoint.size_bytes, self.savepoint.replaced_bytes);
        self.appends.iter_mut().for_each(|(_, writer)| writer.rollback_to_savepoint());
    }

    /// The commit to send to the store, or `None` if nothing was written: the snapshot is then the transaction's place
    /// in the serial order. Fails if the transaction is doomed or revoked.
    pub fn into_commit(mut self) -> Result<Option<Commit>, Rejection> {
        let writes = self.take_writes().into_iter().collect();
        self.into_commit_of(writes)
    }

    /// Ends the transaction's work.
    fn take_writes(&mut self) -> IndexMap<Key, Write, RandomState> {
        self.run_commit_hooks();
        debug_assert!(
            self.scan_index.as_ref().is_none_or(|index| index.agrees_with(&self.writes)),
            "scans must have seen exactly the buffered writes"
        );
        std::mem::take(&mut self.writes)
    }

    fn into_commit_of(self, mut writes: Vec<(Key, Write)>) -> Result<Option<Commit>, Rejection> {
        if self.is_revoked() {
            return Err(Rejection::Conflict);
        }
        if let Some(rejection) = self.doom {
            return Err(rejection);
        }
        let mut logs = self.log_ops;
        for (log, writer) in self.appends.into_iter().filter(|(_, writer)| writer.count() > 0) {
            logs.push((log, LogOp::Append { producer: self.producer, blocks: writer.into_blocks() }));
        }
        if writes.is_empty() && logs.is_empty() {
            return Ok(None);
        }
        writes.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        let mut keys: Vec<_> = self.reads.into_keys().chain(self.tracked_keys).collect();
        keys.sort_unstable();
        let (snapshot, except) = match self.predecessor {
            Some(Predecessor { snapshot, place }) => (snapshot, Some(place)),
            None => (self.snapshot, None),
        };
        let reads = ReadSet { snapshot, except, keys, ranges: self.ranges.into_iter().collect() };
        let writes_user_data = writes.iter().any(|(key, write)| *write != Write::Delete && keys::is_data(key));
        Ok(Some(Commit {
            reads: Some(reads),
            fences: self.fences,
            writes,
            logs,
            writes_user_data,
            may_use_reserve: self.may_use_reserve,
            place: None,
        }))
    }
}

pub fn decode<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> Result<T> {
    serde_json::from_slice(value)
        .map_err(|error| Error::internal(format!("the record {} is damaged: {error}", quoted(key))))
}

/// What a key holds after a buffered write. A bad delta is the fault of the call that made it, not of
/// the one that reads it, so it dooms the transaction to be run again eagerly.
fn written_value(
    key: &[u8],
    write: &Write,
    stored: Option<&[u8]>,
    doom: &mut Option<Rejection>,
) -> Result<Option<Bytes>> {
    match write {
        Write::Put(value) => Ok(Some(value.clone())),
        Write::Delete => Ok(None),
        Write::Add(delta) => counter_of(stored)
            .and_then(|counter| counter_sum(counter, *delta))
            .map(|sum| Some(counter_bytes(sum)))
            .inspect_err(|_| *doom = Some(Rejection::BadDelta(key.into()))),
    }
}
