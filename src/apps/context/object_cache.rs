//! A write-back cache of the objects that a flowlet instance changes again and again. Such an object stays decoded, and
//! is written to the transaction once, at the end of the batch.
//!
//! An object enters the cache when one transaction writes it a second time, so keys that come only once cost nothing.
//! It stays between transactions, beside a digest of the JSON that was last written for it. Each transaction reads the
//! key once, which makes its commit depend on that, and trusts the object only if it finds that same JSON. So the cache
//! need not hear of conflicts or of other writers. A batch that overlaps the commit of the one before is spared that read
//! for the objects which that one has used: it can commit only if that one does, and then they are right.
//!
//! A failed call's changes are undone here as they are in the transaction. Two things can't be put right that way: a
//! failure after an object was changed in place, and an object that turns out not to be storable once its call has
//! ended. The transaction then runs again **eagerly**, without the cache, which gives the right call the right error.

use std::any::Any;
use std::hash::BuildHasher;
use std::rc::Rc;
use std::sync::LazyLock;

use bytes::Bytes;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::flat_object::FlatObject;
use crate::model::error::{Error, Result};
use crate::storage::dataset::DatasetAccess;
use crate::storage::dataset::cells::VALUE_COLUMN;
use crate::storage::engine::store::Key;
use crate::storage::txn::Txn;

/// No object is added beyond this size, and the cache begins anew after a transaction that has reached it.
const CACHE_BYTES_MAX: usize = 32 << 20;
/// Roughly what an entry costs beyond its key and its JSON.
const ENTRY_BYTES: usize = 192;
const BUFFER_BYTES_MAX: usize = 64 << 10;

/// A value of a type that a Rust application has defined.
pub trait NativeObject: Any {
    fn write_json(&self, json: &mut Vec<u8>) -> Result<()>;
}

/// An object in the form in which its language works with it.
#[derive(Clone)]
pub enum DecodedObject {
    Flat(FlatObject),
    Native(Rc<dyn NativeObject>),
}

impl DecodedObject {
    fn write_json(&self, json: &mut Vec<u8>) -> Result<()> {
        json.clear();
        match self {
            Self::Flat(object) => object.write_json(json),
            Self::Native(object) => object.write_json(json)?,
        }
        Ok(())
    }

    pub fn to_json(&self) -> Result<Vec<u8>> {
        let mut json = Vec::new();
        self.write_json(&mut json).map(|()| json)
    }
}

pub enum StoredObject {
    Missing,
    Json(Bytes),
    /// The object, and about the size of its JSON.
    Decoded(DecodedObject, usize),
}

#[derive(Clone, Copy, PartialEq)]
pub enum ReadFor {
    Copying,
    /// The caller changes a decoded object in place, and need not put it back.
    Changing,
}

/// How a transaction uses the cache.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum CacheUse {
    #[default]
    Off,
    On,
    /// The transaction can commit only if the last one has.
    AfterLastTxn,
}

/// The XXH3-128 hash of some JSON, with a random seed.
#[derive(Default, PartialEq)]
struct JsonDigest([u8; 16]);

impl JsonDigest {
    fn of(json: &[u8]) -> Self {
        static SEED: LazyLock<u64> = LazyLock::new(|| std::hash::RandomState::new().hash_one(()));
        Self(xxh3_128_with_seed(json, *SEED).to_ne_bytes())
    }
}

#[derive(Default)]
struct Entry {
    state: EntryState,
    /// That of the JSON which was last written for the key, and which is the object's unless that is dirty.
    json: JsonDigest,
    /// The size of that JSON, or the estimate for a larger flat object that has been put since.
    size_bytes: usize,
    /// The last call that has saved this entry's state for its undoing.
    saved_in_call: u64,
}

impl Entry {
    /// Charges the transaction for an object that is about to replace this entry's, less what it has paid for that one.
    #[inline]
    fn charge(&self, txn: &mut Txn, json_bytes: usize) {
        // The transaction has been charged for a dirty object, but not for one that a failed call has put.
        let charged_bytes = match &self.state {
            EntryState { is_dirty: false, .. } => 0,
            EntryState { object: Some(DecodedObject::Flat(old)), .. } => old.json_bytes_estimate(),
            _ => self.size_bytes,
        };
        if json_bytes > charged_bytes {
            txn.charge(json_bytes - charged_bytes);
        }
    }

    /// Returns how much the entry has grown. It shrinks only in a write-back, since an undo may restore a larger object.
    #[inline]
    fn grow_to(&mut self, json_bytes: usize) -> usize {
        let growth = json_bytes.saturating_sub(self.size_bytes);
        self.size_bytes += growth;
        growth
    }
}

#[derive(Default)]
struct EntryState {
    object: Option<DecodedObject>,
    /// The transaction for which the object is known to be the key's value.
    valid_in_txn: u64,
    is_dirty: bool,
}

#[derive(Default)]
struct CachedDataset {
    entries: IndexMap<Key, Entry, RandomState>,
    /// A transaction that has scanned the dataset, and does without the cache from then on.
    bypassed_in_txn: u64,
}

/// The slot of an open dataset, and an index among its entries.
type Place = (usize, usize);

#[derive(Default)]
pub struct ObjectCache {
    datasets: Vec<CachedDataset>,
    cache_use: CacheUse,
    /// The numbers of the current transaction and of the current call, from 1.
    txn: u64,
    call: u64,
    /// The entries that may be dirty.
    dirty: Vec<Place>,
    /// The states from before the current call of the entries that it has changed.
    undo: Vec<(Place, EntryState)>,
    /// Whether the current call has done something that `undo` does not cover.
    is_irreversible: bool,
    size_bytes: usize,
    /// A buffer that is reused for each object's JSON.
    json: Vec<u8>,
}

/// Refuses to touch an object that a change in place, further up the stack, is working on.
#[inline]
fn check_unborrowed(object: Option<&DecodedObject>, txn: &mut Txn) -> Result<()> {
    if !matches!(object, Some(DecodedObject::Native(object)) if Rc::strong_count(object) > 1) {
        return Ok(());
    }
    txn.retry_eagerly();
    Err(Error::conflict("the object is being updated; the call runs again"))
}

impl ObjectCache {
    /// The last transaction must have been written back.
    pub fn begin_txn(&mut self, cache_use: CacheUse) {
        debug_assert!(self.dirty.is_empty(), "a change of an object would be lost");
        if self.size_bytes >= CACHE_BYTES_MAX {
            self.clear();
        }
        self.json.clear();
        self.json.shrink_to(BUFFER_BYTES_MAX);
        (self.txn, self.call, self.cache_use) = (self.txn + 1, self.call + 1, cache_use);
    }

    /// Drops every object, changed or not. The transaction must be doomed, unless it has been written back.
    #[cold]
    pub fn clear(&mut self) {
        *self = Self { txn: self.txn, call: self.call, ..Self::default() };
    }

    #[inline]
    fn applies(&self, slot: usize, access: &DatasetAccess<'_>) -> bool {
        // A schema must see every value, so that the call that breaks it fails.
        self.cache_use != CacheUse::Off
            && access.dataset.schema.is_none()
            && self.datasets.get(slot).is_none_or(|dataset| dataset.bypassed_in_txn != self.txn)
    }

    #[inline]
    fn find(&self, slot: usize, access: &DatasetAccess<'_>, key: &[u8]) -> Option<Place> {
        let dataset = self.datasets.get(slot).filter(|_| self.applies(slot, access))?;
        dataset.entries.get_index_of(key).map(|index| (slot, index))
    }

    #[inline]
    pub fn get(
        &mut self,
        slot: usize,
        access: &mut DatasetAccess<'_>,
        key: &[u8],
        purpose: ReadFor,
    ) -> Result<StoredObject> {
        let stored = |json: Option<Bytes>| json.map_or(StoredObject::Missing, StoredObject::Json);
        let Some(place) = self.find(slot, access, key) else { return access.get(key, VALUE_COLUMN).map(stored) };
        let bypassed_in_txn = self.datasets[slot].bypassed_in_txn;
        let Entry { state, json, size_bytes, .. } = &mut self.datasets[slot].entries[place.1];
        check_unborrowed(state.object.as_ref(), access.txn)?;
        let Some(object) = &state.object else { return access.get(key, VALUE_COLUMN).map(stored) };
        if state.valid_in_txn != self.txn {
            let is_carried = self.cache_use == CacheUse::AfterLastTxn
                && state.valid_in_txn == self.txn - 1
                && bypassed_in_txn != self.txn - 1
                && access.track_read(key, VALUE_COLUMN);
            if !is_carried {
                let found = access.get(key, VALUE_COLUMN)?;
                if found.as_deref().is_none_or(|found| JsonDigest::of(found) != *json) {
                    return Ok(stored(found));
                }
            }
            state.valid_in_txn = self.txn;
        }
        if purpose == ReadFor::Changing {
            self.is_irreversible = true;
            if !std::mem::replace(&mut state.is_dirty, true) {
                access.txn.charge(*size_bytes);
                self.dirty.push(place);
            }
        }
        Ok(StoredObject::Decoded(object.clone(), *size_bytes))
    }

    #[inline]
    fn replace(&mut self, place: Place, object: Option<DecodedObject>, is_dirty: bool) {
        let entry = &mut self.datasets[place.0].entries[place.1];
        let old = std::mem::replace(&mut entry.state, EntryState { object, valid_in_txn: self.txn, is_dirty });
        if is_dirty && !old.is_dirty {
            self.dirty.push(place);
        }
        if std::mem::replace(&mut entry.saved_in_call, self.call) != self.call {
            self.undo.push((place, old));
        }
    }

    /// Sets a key, at once with `write` or else at the end of the transaction. Returns the size of the JSON, which for
    /// a cached object is an estimate. `write` must refuse JSON of more than `bytes_max`.
    #[inline]
    pub fn put(
        &mut self,
        slot: usize,
        access: &mut DatasetAccess<'_>,
        key: &[u8],
        object: DecodedObject,
        bytes_max: usize,
        write: impl FnOnce(&mut DatasetAccess<'_>, &[u8]) -> Result<()>,
    ) -> Result<usize> {
        if let Some(place) = self.find(slot, access, key) {
            let entry = &mut self.datasets[slot].entries[place.1];
            check_unborrowed(entry.state.object.as_ref(), access.txn)?;
            let json_bytes = match &object {
                DecodedObject::Flat(flat) if flat.json_bytes_max() > bytes_max => {
                    let json = object.to_json()?;
                    return self.write_past(slot, access, key, |access| write(access, &json)).map(|()| json.len());
                }
                DecodedObject::Flat(flat) => flat.json_bytes_estimate(),
                DecodedObject::Native(_) => entry.size_bytes,
            };
            entry.charge(access.txn, json_bytes);
            self.size_bytes += entry.grow_to(json_bytes);
            self.replace(place, Some(object), true);
            return Ok(json_bytes);
        }
        let admits =
            self.applies(slot, access) && self.size_bytes < CACHE_BYTES_MAX && access.has_written(key, VALUE_COLUMN);
        object.write_json(&mut self.json)?;
        write(access, &self.json)?;
        let json_bytes = self.json.len();
        if admits {
            self.size_bytes += ENTRY_BYTES + key.len() + json_bytes;
            self.datasets.resize_with(self.datasets.len().max(slot + 1), CachedDataset::default);
            let entry = Entry { json: JsonDigest::of(&self.json), size_bytes: json_bytes, ..Entry::default() };
            let index = self.datasets[slot].entries.insert_full(key.into(), entry).0;
            self.replace((slot, index), Some(object), false);
        }
        Ok(json_bytes)
    }

    /// Writes a key in the transaction itself, with `write`.
    #[inline]
    pub fn write_past(
        &mut self,
        slot: usize,
        access: &mut DatasetAccess<'_>,
        key: &[u8],
        write: impl FnOnce(&mut DatasetAccess<'_>) -> Result<()>,
    ) -> Result<()> {
        let Some(place) = self.find(slot, access, key) else { return write(access) };
        check_unborrowed(self.datasets[slot].entries[place.1].state.object.as_ref(), access.txn)?;
        write(access).map(|()| self.replace(place, None, false))
    }

    /// Whether the transaction alone may not show all of a dataset, so that [`Self::bypass`] must precede a scan.
    #[inline]
    pub fn covers(&self, slot: usize) -> bool {
        self.cache_use != CacheUse::Off
            && self.datasets.get(slot).is_some_and(|it| it.bypassed_in_txn != self.txn && !it.entries.is_empty())
    }

    /// Does without the cache for a dataset until the transaction ends. A write-back must follow at once.
    pub fn bypass(&mut self, slot: usize) {
        self.datasets[slot].bypassed_in_txn = self.txn;
        // The write-back mixes the changes of earlier calls with those of this one.
        self.is_irreversible = true;
    }

    /// Calls `write` with the dataset's slot, the key and the JSON of each changed object.
    pub fn write_back(&mut self, mut write: impl FnMut(usize, &[u8], &[u8]) -> Result<()>) -> Result<()> {
        // In this order the entries lie in memory.
        self.dirty.sort_unstable();
        for (slot, index) in self.dirty.drain(..) {
            let Some((key, entry)) = self.datasets[slot].entries.get_index_mut(index) else { continue };
            let is_dirty = std::mem::take(&mut entry.state.is_dirty);
            let Some(object) = entry.state.object.as_ref().filter(|_| is_dirty) else { continue };
            object.write_json(&mut self.json)?;
            write(slot, key, &self.json)?;
            self.size_bytes = self.size_bytes + self.json.len() - entry.size_bytes;
            (entry.json, entry.size_bytes) = (JsonDigest::of(&self.json), self.json.len());
        }
        Ok(())
    }

    pub fn has_changes(&self) -> bool {
        !self.dirty.is_empty()
    }

    #[inline]
    pub fn end_call(&mut self) {
        self.undo.clear();
        (self.call, self.is_irreversible) = (self.call + 1, false);
    }

    /// Takes back what the current call has changed, or else has the transaction run again.
    #[cold]
    pub fn undo_call(&mut self, txn: &mut Txn) {
        if self.is_irreversible {
            txn.retry_eagerly();
            return self.clear();
        }
        for ((slot, index), state) in self.undo.drain(..) {
            self.datasets[slot].entries[index].state = state;
        }
    }
}
