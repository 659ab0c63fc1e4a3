//! The types of dataset as Rust sees them. Keys and values are bytes, and a counter is eight
//! big-endian ones.

use std::any::Any;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::{Deref, Range};
use std::rc::Rc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::apps::context::Context;
use crate::apps::context::dataset_handle::DatasetHandle;
use crate::apps::context::object_cache::{DecodedObject, NativeObject, ReadFor, StoredObject};
use crate::apps::failure::Result;
use crate::model::dataset::DatasetType;
use crate::model::error::Error;
use crate::model::text::as_str;
use crate::storage::dataset::KeyedRow;
use crate::storage::dataset::cells::{Scan, VALUE_COLUMN, time_column};

impl Context {
    /// Opens a dataset of the type `table`.
    #[track_caller]
    pub fn table(&self, name: &str) -> Result<Table> {
        Ok(Table(DatasetHandle::open(self, name)?.expect(DatasetType::Table)?))
    }

    /// Opens a dataset of the type `keyValueTable`.
    #[track_caller]
    pub fn key_value_table(&self, name: &str) -> Result<KeyValueTable> {
        Ok(KeyValueTable(Table(DatasetHandle::open(self, name)?.expect(DatasetType::KeyValueTable)?)))
    }

    /// Opens a dataset of the type `objectStore`.
    #[track_caller]
    pub fn object_store(&self, name: &str) -> Result<ObjectStore> {
        Ok(ObjectStore(KeyValueTable(Table(DatasetHandle::open(self, name)?.expect(DatasetType::ObjectStore)?))))
    }

    /// Opens a dataset of the type `indexedTable`.
    #[track_caller]
    pub fn indexed_table(&self, name: &str) -> Result<IndexedTable> {
        Ok(IndexedTable(Table(DatasetHandle::open(self, name)?.expect(DatasetType::IndexedTable)?)))
    }

    /// Opens a dataset of the type `timeseriesTable`.
    #[track_caller]
    pub fn timeseries_table(&self, name: &str) -> Result<TimeseriesTable> {
        Ok(TimeseriesTable(Table(DatasetHandle::open(self, name)?.expect(DatasetType::TimeseriesTable)?)))
    }
}

/// The columns of a row, with their values.
pub type Row = BTreeMap<Vec<u8>, Vec<u8>>;

/// Sorted rows of sorted columns.
pub struct Table(DatasetHandle);

impl Table {
    /// The value of a cell.
    #[track_caller]
    pub fn get(&self, row: impl AsRef<[u8]>, column: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(row.as_ref(), column.as_ref())?.map(Vec::from))
    }

    /// The counter in a cell, or 0 if there is none.
    #[track_caller]
    pub fn get_counter(&self, row: impl AsRef<[u8]>, column: impl AsRef<[u8]>) -> Result<i64> {
        Ok(self.0.get_counter(row.as_ref(), column.as_ref())?)
    }

    /// The columns of a row that `columns` covers.
    #[track_caller]
    pub fn get_row(&self, row: impl AsRef<[u8]>, columns: Scan) -> Result<Row> {
        Ok(self.0.columns(row.as_ref(), &columns)?.into_iter().collect())
    }

    /// Sets a cell.
    #[track_caller]
    pub fn put(&self, row: impl AsRef<[u8]>, column: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result {
        Ok(self.0.set(row.as_ref(), column.as_ref(), Some(value.as_ref()))?)
    }

    /// Deletes a cell.
    #[track_caller]
    pub fn delete(&self, row: impl AsRef<[u8]>, column: impl AsRef<[u8]>) -> Result {
        Ok(self.0.set(row.as_ref(), column.as_ref(), None)?)
    }

    /// Deletes every cell of a row.
    #[track_caller]
    pub fn delete_row(&self, row: impl AsRef<[u8]>) -> Result {
        Ok(self.0.delete_row(row.as_ref())?)
    }

    /// Adds to a counter without reading it, which never conflicts.
    #[track_caller]
    pub fn increment(&self, row: impl AsRef<[u8]>, column: impl AsRef<[u8]>, amount: i64) -> Result {
        Ok(self.0.increment(row.as_ref(), column.as_ref(), amount)?)
    }

    /// Adds to a counter and returns its new value.
    #[track_caller]
    pub fn increment_and_get(&self, row: impl AsRef<[u8]>, column: impl AsRef<[u8]>, amount: i64) -> Result<i64> {
        Ok(self.0.increment_and_get(row.as_ref(), column.as_ref(), amount)?)
    }

    /// Sets a cell if it holds `expected`, and says whether it did. `None` stands for an absent cell.
    #[track_caller]
    pub fn compare_and_swap(
        &self,
        row: impl AsRef<[u8]>,
        column: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        value: Option<&[u8]>,
    ) -> Result<bool> {
        Ok(self.0.compare_and_swap(row.as_ref(), column.as_ref(), expected, value)?)
    }

    /// The rows that `rows` covers, in order.
    #[track_caller]
    pub fn scan(&self, rows: Scan) -> Result<Vec<(Vec<u8>, Row)>> {
        Ok(as_maps(self.0.rows(&rows)?))
    }
}

fn as_maps(rows: Vec<KeyedRow>) -> Vec<(Vec<u8>, Row)> {
    rows.into_iter().map(|(row, columns)| (row, columns.into_iter().collect())).collect()
}

/// A [`Table`] whose rows can also be found by the columns in its property `columnsToIndex`.
pub struct IndexedTable(Table);

impl Deref for IndexedTable {
    type Target = Table;

    fn deref(&self) -> &Table {
        &self.0
    }
}

impl IndexedTable {
    /// The rows among `rows` whose `column` holds `value`, in order.
    #[track_caller]
    pub fn lookup(&self, column: impl AsRef<[u8]>, value: impl AsRef<[u8]>, rows: Scan) -> Result<Vec<(Vec<u8>, Row)>> {
        Ok(as_maps(self.0.0.look_up(column.as_ref(), value.as_ref(), &rows)?))
    }
}

/// One value under each key and time.
pub struct TimeseriesTable(Table);

impl TimeseriesTable {
    /// The value of an entry.
    #[track_caller]
    pub fn get(&self, key: impl AsRef<[u8]>, time: i64) -> Result<Option<Vec<u8>>> {
        self.0.get(key, time_column(time))
    }

    /// Sets an entry.
    #[track_caller]
    pub fn put(&self, key: impl AsRef<[u8]>, time: i64, value: impl AsRef<[u8]>) -> Result {
        self.0.put(key, time_column(time), value)
    }

    /// Deletes an entry.
    #[track_caller]
    pub fn delete(&self, key: impl AsRef<[u8]>, time: i64) -> Result {
        self.0.delete(key, time_column(time))
    }

    /// Adds to a counter without reading it, which never conflicts.
    #[track_caller]
    pub fn increment(&self, key: impl AsRef<[u8]>, time: i64, amount: i64) -> Result {
        self.0.increment(key, time_column(time), amount)
    }

    /// A key's first `limit` entries within `times`, oldest first.
    #[track_caller]
    pub fn read(&self, key: impl AsRef<[u8]>, times: Range<i64>, limit: usize) -> Result<Vec<(i64, Vec<u8>)>> {
        Ok(self.0.0.entries(key.as_ref(), Some(times.start), Some(times.end), Some(limit))?)
    }
}

/// One value under each key, in key order.
pub struct KeyValueTable(Table);

impl KeyValueTable {
    /// The value of a key.
    #[track_caller]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.0.get(key, VALUE_COLUMN)
    }

    /// The counter under a key, or 0 if there is none.
    #[track_caller]
    pub fn get_counter(&self, key: impl AsRef<[u8]>) -> Result<i64> {
        self.0.get_counter(key, VALUE_COLUMN)
    }

    /// Sets a key.
    #[track_caller]
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result {
        self.0.put(key, VALUE_COLUMN, value)
    }

    /// Deletes a key.
    #[track_caller]
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result {
        self.0.delete(key, VALUE_COLUMN)
    }

    /// Adds to a counter without reading it, which never conflicts.
    #[track_caller]
    pub fn increment(&self, key: impl AsRef<[u8]>, amount: i64) -> Result {
        self.0.increment(key, VALUE_COLUMN, amount)
    }

    /// Adds to a counter and returns its new value.
    #[track_caller]
    pub fn increment_and_get(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<i64> {
        self.0.increment_and_get(key, VALUE_COLUMN, amount)
    }

    /// Sets a key if it holds `expected`, and says whether it did. `None` stands for an absent key.
    #[track_caller]
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        value: Option<&[u8]>,
    ) -> Result<bool> {
        self.0.compare_and_swap(key, VALUE_COLUMN, expected, value)
    }

    /// The keys that `keys` covers with their values, in order.
    #[track_caller]
    pub fn scan(&self, keys: Scan) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        Ok(self.0.0.values(&keys)?)
    }
}

/// A value that [`ObjectStore::update`] keeps decoded.
struct RustObject<T>(RefCell<T>);

impl<T: Serialize + 'static> NativeObject for RustObject<T> {
    fn write_json(&self, json: &mut Vec<u8>) -> Result<(), Error> {
        // Serializing a `RefCell` fails while its value is being changed.
        serde_json::to_writer(json, &self.0).map_err(|error| Error::invalid(error.to_string()))
    }
}

#[track_caller]
fn decode<T: DeserializeOwned>(stored: StoredObject) -> Result<Option<T>> {
    let json = match stored {
        StoredObject::Missing => return Ok(None),
        StoredObject::Json(json) => json,
        StoredObject::Decoded(object, _) => object.to_json()?.into(),
    };
    // Checking the whole text once is faster than checking each of its strings.
    Ok(Some(as_str(&json).map_or_else(|| serde_json::from_slice(&json), serde_json::from_str)?))
}

/// One JSON value under each key, checked against the dataset's `schema` if it has one.
pub struct ObjectStore(KeyValueTable);

impl ObjectStore {
    /// The object under a key.
    #[track_caller]
    pub fn get<T: DeserializeOwned>(&self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        decode(self.0.0.0.get_object(key.as_ref(), ReadFor::Copying)?)
    }

    /// Changes the object under a key, which is `T::default()` if there is none, and returns what `change` does.
    ///
    /// In a flowlet this is several times faster than [`Self::get`] and [`Self::put`], because an object that changes
    /// often stays in memory as a `T`. So a `T` must be the same after it has been serialized and deserialized.
    /// The size of such an object is checked once for each batch; if it is too large then, the call that made it so fails.
    #[track_caller]
    pub fn update<T, R>(&self, key: impl AsRef<[u8]>, change: impl FnOnce(&mut T) -> R) -> Result<R>
    where
        T: Default + Serialize + DeserializeOwned + 'static,
    {
        let (handle, key) = (&self.0.0.0, key.as_ref());
        let stored = handle.get_object(key, ReadFor::Changing)?;
        if let StoredObject::Decoded(DecodedObject::Native(object), _) = &stored
            && let Some(RustObject(value)) = (&**object as &dyn Any).downcast_ref::<RustObject<T>>()
        {
            return Ok(change(&mut value.borrow_mut()));
        }
        let mut value = decode(stored)?.unwrap_or_default();
        let returned = change(&mut value);
        handle.put_object(key, DecodedObject::Native(Rc::new(RustObject::<T>(RefCell::new(value)))))?;
        Ok(returned)
    }

    /// Sets a key.
    #[track_caller]
    pub fn put(&self, key: impl AsRef<[u8]>, value: &impl Serialize) -> Result {
        Ok(self.0.0.0.set_serialized(key.as_ref(), &serde_json::to_vec(value)?)?)
    }

    /// Deletes a key.
    #[track_caller]
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result {
        self.0.delete(key)
    }

    /// The keys that `keys` covers with their objects, in order.
    #[track_caller]
    pub fn scan<T: DeserializeOwned>(&self, keys: Scan) -> Result<Vec<(Vec<u8>, T)>> {
        let objects =
            self.0.scan(keys)?.into_iter().map(|(key, json)| serde_json::from_slice(&json).map(|object| (key, object)));
        Ok(objects.collect::<serde_json::Result<_>>()?)
    }
}
