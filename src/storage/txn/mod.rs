//! Optimistic transactions. A [`Txn`] reads from one snapshot, buffers its writes, and remembers what it read so that
//! the commit can check that none of it changed. One savepoint lets a batch take back a single input.
//!
//! To commit, [`Database::commit`](database::Database::commit) turns the transaction into a [`Commit`] with
//! [`Txn::into_commit`], and passes that to the store. [`engine`](super::engine) describes the steps from there.

pub mod appending;
mod commit_hooks;
pub mod database;
pub mod journal;
pub mod overlay;
mod scan_index;

use std::any::Any;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::scan_index::ScanIndex;
use super::engine::chunk::{Block, BlockWriter};
use super::engine::store::{
    Commit, Key, KeyRange, LogId, LogOp, Producer, ReadSet, Rejection, Snapshot, Visitor, Write,
};
use super::records::keys::{self, Path};
use crate::model::clock::TimeMs;
use crate::model::dataset::{counter_bytes, counter_of, counter_sum};
use crate::model::error::{Error, Kind, Result, quoted};
use crate::model::event::Record;
use crate::model::text::to_json;

/// Roughly what keeping one more key costs beyond its bytes.
const ENTRY_OVERHEAD_BYTES: usize = 64;

pub struct Txn {
    snapshot: Arc<dyn Snapshot>,
    reads: IndexMap<Key, Option<Bytes>, RandomState>,
    ranges: Vec<KeyRange>,
    writes: IndexMap<Key, Write, RandomState>,
    /// Kept only once something scans.
    scan_index: Option<ScanIndex>,
    appends: Vec<(LogId, BlockWriter)>,
    log_ops: Vec<(LogId, LogOp)>,
    fences: Vec<(Key, Bytes)>,
    producer: Producer,
    size_bytes: usize,
    /// The part of `size_bytes` that is values which a later write has replaced.
    replaced_bytes: usize,
    savepoint: Savepoint,
    /// Whether each increment reads its counter at once, so that a bad delta fails in the call that made it.
    checks_deltas: bool,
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
    pub fn new(snapshot: Arc<dyn Snapshot>, checks_deltas: bool) -> Self {
        Self {
            snapshot,
            reads: IndexMap::default(),
            ranges: Vec::new(),
            writes: IndexMap::default(),
            scan_index: None,
            appends: Vec::new(),
            log_ops: Vec::new(),
            fences: Vec::new(),
            producer: Producer::default(),
            size_bytes: 0,
            replaced_bytes: 0,
            savepoint: Savepoint::default(),
            checks_deltas,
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

    /// Adds to a counter without reading it, so it never conflicts.
    pub fn add(&mut self, key: &[u8], delta: i64) -> Result<()> {
        if self.checks_deltas {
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
        self.run_commit_hooks();
        if self.is_revoked() {
            return Err(Rejection::Conflict);
        }
        if let Some(rejection) = self.doom {
            return Err(rejection);
        }
        debug_assert!(
            self.scan_index.as_ref().is_none_or(|index| index.agrees_with(&self.writes)),
            "scans must have seen exactly the buffered writes"
        );
        let mut logs = self.log_ops;
        for (log, writer) in self.appends.into_iter().filter(|(_, writer)| writer.count() > 0) {
            logs.push((log, LogOp::Append { producer: self.producer, blocks: writer.into_blocks() }));
        }
        if self.writes.is_empty() && logs.is_empty() {
            return Ok(None);
        }
        let mut writes: Vec<_> = self.writes.into_iter().collect();
        writes.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        let mut keys: Vec<_> = self.reads.into_keys().collect();
        keys.sort_unstable();
        let reads = ReadSet { snapshot: self.snapshot, keys, ranges: self.ranges.into_iter().collect() };
        let writes_user_data = writes.iter().any(|(key, write)| *write != Write::Delete && keys::is_data(key));
        Ok(Some(Commit {
            reads: Some(reads),
            fences: self.fences,
            writes,
            logs,
            writes_user_data,
            may_use_reserve: self.may_use_reserve,
        }))
    }
}

/// Typed access to the catalog's records.
impl Txn {
    pub fn load<T: DeserializeOwned>(&mut self, path: &Path<T>) -> Result<Option<T>> {
        self.get(path.bytes())?.map(|value| decode(path.bytes(), &value)).transpose()
    }

    pub fn load_all<T: DeserializeOwned>(&mut self, prefix: &Path<T>) -> Result<Vec<T>> {
        let mut records = Vec::new();
        self.scan(prefix.range(), &mut |key, value| {
            records.push(decode(key, value)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(records)
    }

    /// Writes a record, and returns its bytes as stored, for a later [`Self::fence`].
    pub fn save<T: Serialize>(&mut self, path: &Path<T>, record: &T) -> Bytes {
        let value = Bytes::from(to_json(record));
        self.put(path.bytes(), value.clone());
        value
    }

    /// [`Self::save`] for a record that users can add more of, and that is listed with all of its kind.
    pub fn save_entity<T: Serialize>(&mut self, kind: &'static str, path: &Path<T>, record: &T) -> Result<()> {
        if self.get(path.bytes())?.is_none() && !self.added_entity_kinds.contains(&(path.tag(), kind)) {
            self.added_entity_kinds.push((path.tag(), kind));
        }
        self.save(path, record);
        Ok(())
    }

    /// Fails if there are more than `entities_max` entities of a kind that [`Self::save_entity`] has added to. Each
    /// kind is counted once, however many of it were added.
    pub fn check_entities(&mut self, entities_max: usize) -> Result<()> {
        for (tag, kind) in std::mem::take(&mut self.added_entity_kinds) {
            let mut count = 0;
            self.scan(keys::prefix_range(vec![tag]), &mut |_, _| {
                count += 1;
                Ok(ControlFlow::Continue(()))
            })?;
            if count > entities_max {
                let message = format!("the server may have {entities_max} {kind} (entities_max); delete some");
                return Err(Error::new(Kind::Exhausted, message));
            }
        }
        Ok(())
    }

    pub fn delete_range(&mut self, range: KeyRange) -> Result<()> {
        let mut found = Vec::new();
        self.scan(range, &mut |key, _| {
            found.push(key.to_vec());
            Ok(ControlFlow::Continue(()))
        })?;
        found.iter().for_each(|key| self.delete(key));
        Ok(())
    }

    /// A number that no other log, dataset or flowlet has or had.
    pub fn next_id(&mut self) -> Result<u64> {
        let id = self.load(&keys::last_id())?.unwrap_or(0) + 1;
        self.save(&keys::last_id(), &id);
        Ok(id)
    }

    pub fn create_log(&mut self) -> Result<LogId> {
        let log = LogId(self.next_id()?);
        self.change_log(log, LogOp::Create);
        Ok(log)
    }
}

pub fn decode<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> Result<T> {
    serde_json::from_slice(value)
        .map_err(|error| Error::internal(format!("the record {} is damaged: {error}", quoted(key))))
}

/// What a key holds after a buffered write. A bad delta is the fault of the call that made it, not of
/// the one that reads it, so it dooms the transaction to be run again with deltas checked.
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
