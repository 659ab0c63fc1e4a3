//! The rows of SQL tables and materialized views. They lie in cells as [`RowLayout`] says, and a cell's key is its row
//! key. Every write passes [`DatasetAccess::set_cell_rows`], which keeps the indexes and the changelog, since such a
//! dataset refuses writes of raw cells. A write that fails has written nothing.
//!
//! The functions that read here don't call [`Dataset::check_readable`], which is for their callers to do.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;

use super::cells::{Scan, VALUE_COLUMN, write_key};
use super::index_entries::{self, shown_values};
use super::{Dataset, DatasetAccess};
use crate::model::clock::TimeMs;
use crate::model::dataset::DatasetType;
use crate::model::error::{Error, Result};
use crate::model::event::{KEY_BYTES_MAX, check_key_size};
use crate::model::row::json::RowDecoder;
use crate::model::row::{Datum, cell_rows, check_row, push_cell_row, sort_key};
use crate::model::table_schema::{RowLayout, TableSchema};
use crate::storage::records::datasets::DatasetRecord;

/// The key of the cell that holds a row, or `None` if the layout gives cells numbers.
pub fn cell_key(table: &TableSchema, row: &[u8]) -> Option<Vec<u8>> {
    match &table.layout {
        RowLayout::Keyed(columns) => Some(sort_key::of_columns(row, columns)),
        RowLayout::Counted => Some(sort_key::of_columns(row, &(0..table.columns.len()).collect::<Vec<_>>())),
        RowLayout::Numbered | RowLayout::Blocks => None,
    }
}

/// Adds the key of a view's cell. A view can't refuse a row, so a key that is too long ends in its SHA-256.
pub fn push_view_key<'a>(key: &mut Vec<u8>, values: impl Iterator<Item = Datum<'a>>) {
    let start = key.len();
    values.for_each(|value| sort_key::push(key, value));
    if key.len() - start > KEY_BYTES_MAX {
        let hash = digest(&SHA256, &key[start..]);
        key.truncate(start + KEY_BYTES_MAX - hash.as_ref().len());
        key.extend_from_slice(hash.as_ref());
    }
}

/// A key for a row of a table without a primary key. It needs no read, so inserts don't conflict. Its first half rises
/// within a process and follows the time, which keeps rows about in the order of their inserts. Its second half is
/// random, and tells the process from all others.
fn new_row_id(now_ms: TimeMs) -> Vec<u8> {
    static LAST: AtomicU64 = AtomicU64::new(0);
    static PROCESS: LazyLock<u64> = LazyLock::new(|| {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        high ^ low
    });
    LAST.fetch_max(now_ms << 16, Ordering::Relaxed);
    [LAST.fetch_add(1, Ordering::Relaxed).to_be_bytes(), PROCESS.to_be_bytes()].concat()
}

impl Dataset {
    /// The schema of a dataset that must be a SQL table or a materialized view.
    pub fn expect_table(&self) -> Result<&TableSchema> {
        let DatasetRecord { name, spec, .. } = &self.record;
        spec.table.as_deref().ok_or_else(|| Error::invalid(format!("{name} is a {}, not a SQL table", spec.kind)))
    }

    /// Reads all columns of a table, and refuses members that it has no column for.
    pub fn row_decoder(&self) -> &RowDecoder {
        let columns = self.table().map_or(&[][..], |table| &table.columns);
        self.row_decoder.get_or_init(|| RowDecoder::of_all(columns).refusing_unknown_members())
    }

    /// The schema of a table whose rows statements and programs may write.
    pub fn writable_table(&self) -> Result<&TableSchema> {
        if self.kind() == DatasetType::MaterializedView { Err(self.refuse_write()) } else { self.expect_table() }
    }
}

impl DatasetAccess<'_> {
    /// The row under a key, in a layout that has one row a cell.
    pub fn get_row(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        let cell = self.get(key, VALUE_COLUMN)?;
        Ok(cell.and_then(|cell| cell_rows(&cell).next().map(|(row, _)| cell.slice_ref(row))))
    }

    /// Adds a row to a table, and returns its key. Fails if the table has a row with the same primary key.
    pub fn insert_row(&mut self, row: &[u8]) -> Result<Vec<u8>> {
        let (dataset, key) = (self.dataset, self.key_for_writing(row)?);
        if let RowLayout::Keyed(columns) = &dataset.expect_table()?.layout
            && self.get(&key, VALUE_COLUMN)?.is_some()
        {
            let values = shown_values(dataset.expect_table()?, columns, row);
            return Err(Error::conflict(format!("{} already has a row with the key {values}", dataset.record.name)));
        }
        self.write_row(&key, row).map(|()| key)
    }

    /// Like [`Self::insert_row`], but replaces a row with the same primary key.
    #[cfg(test)]
    pub fn put_row(&mut self, row: &[u8]) -> Result<Vec<u8>> {
        let key = self.key_for_writing(row)?;
        self.write_row(&key, row).map(|()| key)
    }

    /// Replaces the row under a key, which must be the new row's primary key if the table has one.
    pub fn replace_row(&mut self, key: &[u8], row: &[u8]) -> Result<()> {
        check_row(&self.dataset.writable_table()?.columns, row).map_err(|error| error.at(&self.dataset.record.name))?;
        self.write_row(key, row)
    }

    /// Inserts or replaces a row from a JSON object, in which a column that is left out gets its default.
    pub fn put_json_row(&mut self, json: &[u8]) -> Result<()> {
        let (table, mut row) = (self.dataset.writable_table()?, Vec::with_capacity(json.len()));
        let decoded = self.dataset.row_decoder().decode_with_defaults(json, self.now_ms.cast_signed() * 1000, &mut row);
        decoded.map_err(|error| error.at(&self.dataset.record.name))?;
        let key = cell_key(table, &row).unwrap_or_else(|| new_row_id(self.now_ms));
        self.write_row(&key, &row)
    }

    pub fn delete_row(&mut self, key: &[u8]) -> Result<()> {
        self.dataset.writable_table()?;
        self.set_cell_rows(key, None)
    }

    fn key_for_writing(&self, row: &[u8]) -> Result<Vec<u8>> {
        let table = self.dataset.writable_table()?;
        check_row(&table.columns, row).map_err(|error| error.at(&self.dataset.record.name))?;
        Ok(cell_key(table, row).unwrap_or_else(|| new_row_id(self.now_ms)))
    }

    fn write_row(&mut self, key: &[u8], row: &[u8]) -> Result<()> {
        let mut cell = Vec::with_capacity(row.len() + 4);
        push_cell_row(&mut cell, row, 1);
        self.set_cell_rows(key, Some(&cell))
    }

    /// Replaces the value of a cell, which is as in [`cell_rows`] and is not checked. `None` deletes the cell. This
    /// reads nothing unless the dataset has an index or a changelog.
    pub fn set_cell_rows(&mut self, key: &[u8], cell: Option<&[u8]>) -> Result<()> {
        let (dataset, mut stored_key) = (self.dataset, std::mem::take(self.key));
        check_key_size("key", key).map_err(|error| error.at(&dataset.record.name))?;
        write_key(&mut stored_key, dataset.record.id, key, VALUE_COLUMN);
        if !dataset.expect_table()?.indexes.is_empty() {
            let old = self.raw().get(&stored_key)?;
            let entries = index_entries::changes(self, key, old.as_deref(), cell)?;
            // The changelog may refuse the write, which must then leave the indexes alone.
            self.raw().for_writing(&stored_key)?;
            entries.into_iter().try_for_each(|(entry, value)| self.raw().set(&entry, value))?;
        }
        self.raw().set(&stored_key, cell.map(Bytes::copy_from_slice))?;
        *self.key = stored_key;
        Ok(())
    }

    /// Visits the key and the value of each cell that `keys` covers, in order, until the visitor returns false. The
    /// visitor must enforce the scan's limit.
    pub fn visit_cell_rows(&mut self, keys: &Scan, mut visit: impl FnMut(&[u8], &[u8]) -> bool) -> Result<()> {
        self.visit_rows(keys, &mut |key, _, cell| visit(key, cell))
    }
}
