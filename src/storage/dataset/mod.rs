//! The rules of a dataset's cells: what a value may be, when it expires, and how it is indexed. Handlers and the HTTP
//! API both read and write cells through [`DatasetAccess`].

pub mod cells;
pub mod changelog;
pub mod index_entries;
pub mod kiji;
mod kiji_cells;
mod rows;
pub mod sql_rows;
pub mod staged_writes;

use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use self::cells::{Scan, Section, VALUE_COLUMN, split_key, write_key};
use self::changelog::Changelog;
pub use self::rows::{Columns, KeyedRow, RowCollector};
use super::engine::store::{KeyRange, Visitor};
use super::records::datasets::DatasetRecord;
use super::txn::Txn;
use crate::model::clock::{TimeMs, Ttl};
use crate::model::dataset::{DatasetType, ValueType, counter_bytes, counter_of, counter_sum};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::event::check_key_size;
use crate::model::row::json::RowDecoder;
use crate::model::schema::Schema;
use crate::model::table_schema::TableSchema;

const PAGE_CELLS: usize = 256;
const PAGE_BYTES: usize = 1 << 20;
/// A page of background work ends once its transaction has grown this much, as it may by the rows of a changelog.
const CLEANING_BYTES: usize = 16 << 20;

/// The number of cells in the next page of a scan. A scan with a small limit begins with a small page, and its pages
/// grow, since rows may be wide and cells may have expired.
#[derive(Clone, Copy)]
pub(super) struct PageSize(usize);

impl PageSize {
    const FULL: Self = Self(PAGE_CELLS);

    /// A scan knows that its last row is whole only when it sees one more cell.
    pub(super) fn for_limit(limit: Option<usize>) -> Self {
        limit.map_or(Self::FULL, |limit| Self(limit.saturating_add(1).min(PAGE_CELLS)))
    }
}

/// Is called with the row, column and value of each cell, until it returns false.
pub type CellVisitor<'a> = &'a mut dyn FnMut(&[u8], &[u8], &[u8]) -> bool;

/// A dataset's record with its properties parsed.
pub struct Dataset {
    pub record: DatasetRecord,
    pub value_type: ValueType,
    pub ttl: Option<Ttl>,
    pub schema: Option<Schema>,
    indexed: Vec<String>,
    changelog: Option<Arc<Changelog>>,
    row_decoder: OnceLock<RowDecoder>,
}

impl Dataset {
    pub fn new(record: DatasetRecord) -> Result<Self> {
        let spec = &record.spec;
        let (value_type, ttl, schema) = (spec.value_type()?.unwrap_or_default(), spec.ttl()?, spec.schema()?);
        Ok(Self {
            indexed: spec.indexed_columns().into_iter().map(str::to_owned).collect(),
            changelog: Changelog::of(&record)?,
            row_decoder: OnceLock::new(),
            value_type,
            ttl,
            schema,
            record,
        })
    }

    pub fn kind(&self) -> DatasetType {
        self.record.spec.kind
    }

    /// The columns of a SQL table or a materialized view.
    #[inline]
    pub fn table(&self) -> Option<&Arc<TableSchema>> {
        self.record.spec.table.as_ref()
    }

    /// Must precede whatever shows the dataset's rows to a program or a client.
    pub fn check_readable(&self) -> Result<()> {
        if !self.record.is_filling {
            return Ok(());
        }
        Err(Error::unavailable(format!("{} is a view that is still filling; FLUSH waits for it", self.record.name)))
    }

    /// The error for a write to a materialized view, or for one of raw cells to a SQL table.
    #[cold]
    fn refuse_write(&self) -> Error {
        let reason = match self.kind() {
            DatasetType::MaterializedView => "a materialized view, which is read-only; write to what it reads",
            _ => "a SQL table, which takes only whole rows; write them with SQL or from a program",
        };
        Error::invalid(format!("{} is {reason}", self.record.name))
    }

    /// `key` is scratch space, so that a repeated cell allocates nothing.
    pub fn access<'a>(&'a self, txn: &'a mut Txn, key: &'a mut Vec<u8>, now_ms: TimeMs) -> DatasetAccess<'a> {
        DatasetAccess { dataset: self, txn, key, now_ms }
    }

    /// Names the cell that an error is about.
    #[cold]
    pub fn locate(&self, error: Error, row: &[u8], column: &[u8]) -> Error {
        match error.kind {
            _ if error.is_of_environment() => error,
            _ if self.kind().has_columns() => {
                error.at(format!("{}, row {}, column {}", self.record.name, quoted(row), quoted(column)))
            }
            _ => error.at(format!("{}, key {}", self.record.name, quoted(row))),
        }
    }

    fn is_indexed(&self, column: &[u8]) -> bool {
        self.indexed.iter().any(|indexed| indexed.as_bytes() == column)
    }

    fn check_column(&self, column: &[u8]) -> Result<()> {
        match self.kind() {
            DatasetType::KeyValueTable | DatasetType::ObjectStore if column != VALUE_COLUMN => {
                Err(Error::invalid(format!("its only column is \"c\", not {}", quoted(column))))
            }
            DatasetType::SqlTable | DatasetType::MaterializedView => Err(self.refuse_write()),
            DatasetType::TimeseriesTable if column.len() != 8 => {
                Err(Error::invalid("its columns are times, of 8 bytes each"))
            }
            _ => Ok(()),
        }
    }

    fn check_value(&self, value: &[u8]) -> Result<()> {
        match &self.schema {
            Some(schema) if self.kind() == DatasetType::ObjectStore => schema.check(value),
            _ if self.kind() == DatasetType::ObjectStore => serde_json::from_slice::<serde::de::IgnoredAny>(value)
                .map(drop)
                .map_err(|error| Error::invalid(format!("not JSON: {error}"))),
            _ if self.value_type == ValueType::Counter => counter_of(Some(value)).map(drop),
            _ => Ok(()),
        }
    }
}

/// A dataset within a transaction.
pub struct DatasetAccess<'a> {
    pub dataset: &'a Dataset,
    pub txn: &'a mut Txn,
    key: &'a mut Vec<u8>,
    pub(super) now_ms: TimeMs,
}

/// Reads and writes any key of the dataset, with its published staged writes laid over the cells.
pub(super) struct RawAccess<'a>(&'a Dataset, &'a mut Txn);

impl RawAccess<'_> {
    pub(super) fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.0.record.staged_writes {
            Some(staged) => staged_writes::get(self.1, staged, key),
            None => self.1.get(key),
        }
    }

    pub(super) fn scan(&mut self, range: KeyRange, visit: Visitor<'_>) -> Result<()> {
        match self.0.record.staged_writes {
            Some(staged) => staged_writes::scan(self.1, staged, range, visit),
            None => self.1.scan(range, visit),
        }
    }

    /// Returns the first entries of the range, and moves the range's start past them.
    pub(super) fn take_page(&mut self, range: &mut KeyRange) -> Result<Columns> {
        self.take_growing_page(range, &mut PageSize::for_limit(None))
    }

    /// [`Self::take_page`] with a page of this size, which then grows.
    pub(super) fn take_growing_page(&mut self, range: &mut KeyRange, size: &mut PageSize) -> Result<Columns> {
        let (mut page, mut bytes, mut next) = (Columns::new(), 0, range.end.clone());
        self.scan(range.clone(), &mut |key, value| {
            if page.len() == size.0 || bytes >= PAGE_BYTES {
                next = key.to_vec();
                return Ok(ControlFlow::Break(()));
            }
            bytes += key.len() + value.len();
            page.push((key.to_vec(), value.to_vec()));
            Ok(ControlFlow::Continue(()))
        })?;
        (range.start, size.0) = (next, PAGE_CELLS.min(4 * size.0));
        Ok(page)
    }

    /// Every write of a key must pass through here, or the changelog would miss it.
    pub(super) fn for_writing(&mut self, key: &[u8]) -> Result<&mut Txn> {
        if let Some(changelog) = &self.0.changelog {
            changelog.before_write(self.1, key)?;
        }
        self.0.record.staged_writes.map_or(Ok(()), |staged| staged_writes::fold_cell(self.1, staged, key))?;
        Ok(self.1)
    }

    pub(super) fn set(&mut self, key: &[u8], value: Option<Bytes>) -> Result<()> {
        match value {
            Some(value) => self.for_writing(key)?.put(key, value),
            None => self.for_writing(key)?.delete(key),
        }
        Ok(())
    }
}

impl DatasetAccess<'_> {
    pub(super) fn raw(&mut self) -> RawAccess<'_> {
        RawAccess(self.dataset, self.txn)
    }

    #[inline]
    fn at_cell<T>(
        &mut self,
        row: &[u8],
        column: &[u8],
        operation: impl FnOnce(&mut Self, &[u8]) -> Result<T>,
    ) -> Result<T> {
        check_key_size("key", row)?;
        check_key_size("column", column)?;
        let mut key = std::mem::take(self.key);
        write_key(&mut key, self.dataset.record.id, row, column);
        let result = operation(self, &key);
        *self.key = key;
        result.map_err(|error| self.dataset.locate(error, row, column))
    }

    fn is_past_ttl(&self, stamp: Option<&[u8]>) -> Result<bool> {
        let Some((ttl, stamp)) = self.dataset.ttl.zip(stamp) else { return Ok(false) };
        Ok(ttl.expiry_ms(counter_of(Some(stamp))?.cast_unsigned()) <= self.now_ms)
    }

    fn has_expired(&mut self, key: &[u8]) -> Result<bool> {
        if self.dataset.ttl.is_none() {
            return Ok(false);
        }
        let stamp = self.raw().get(&cells::in_section(key, Section::Stamps))?;
        self.is_past_ttl(stamp.as_deref())
    }

    fn stamp(&mut self, key: &[u8], exists: bool) -> Result<()> {
        if self.dataset.ttl.is_none() {
            return Ok(());
        }
        let now = exists.then(|| counter_bytes(self.now_ms.cast_signed()));
        self.raw().set(&cells::in_section(key, Section::Stamps), now)
    }

    fn read(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        let value = self.raw().get(key)?;
        Ok(if value.is_some() && self.has_expired(key)? { None } else { value })
    }

    fn write(&mut self, key: &[u8], row: &[u8], column: &[u8], value: Option<&[u8]>) -> Result<()> {
        if self.dataset.table().is_some() {
            return Err(self.dataset.refuse_write());
        }
        if let Some(value) = value {
            self.dataset.check_column(column)?;
            self.dataset.check_value(value)?;
        }
        self.write_checked(key, row, column, value)
    }

    fn write_checked(&mut self, key: &[u8], row: &[u8], column: &[u8], value: Option<&[u8]>) -> Result<()> {
        // The changelog may refuse the write, which must then leave the index and the stamp alone.
        if let Some(changelog) = &self.dataset.changelog {
            changelog.before_write(self.txn, key)?;
        }
        if self.dataset.is_indexed(column) {
            let (id, old) = (self.dataset.record.id, self.raw().get(key)?);
            for (value, entry) in [(old.as_deref(), None), (value, Some(Bytes::new()))] {
                value.map_or(Ok(()), |value| self.raw().set(&cells::index_key(id, column, value, row), entry))?;
            }
        }
        self.stamp(key, value.is_some())?;
        self.raw().set(key, value.map(Bytes::copy_from_slice))
    }

    pub fn get(&mut self, row: &[u8], column: &[u8]) -> Result<Option<Bytes>> {
        self.at_cell(row, column, Self::read)
    }

    /// Makes the commit depend on a cell whose value the caller knows. Returns false if it has to be read all the same.
    pub fn track_read(&mut self, row: &[u8], column: &[u8]) -> bool {
        let is_one_key = self.dataset.ttl.is_none() && self.dataset.record.staged_writes.is_none();
        if is_one_key {
            write_key(self.key, self.dataset.record.id, row, column);
            self.txn.track_read(self.key);
        }
        is_one_key
    }

    /// Whether the transaction has written a cell.
    pub fn has_written(&mut self, row: &[u8], column: &[u8]) -> bool {
        write_key(self.key, self.dataset.record.id, row, column);
        self.txn.has_written(self.key)
    }

    pub fn get_counter(&mut self, row: &[u8], column: &[u8]) -> Result<i64> {
        self.at_cell(row, column, |access, key| counter_of(access.read(key)?.as_deref()))
    }

    /// `None` deletes the cell.
    pub fn set(&mut self, row: &[u8], column: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.at_cell(row, column, |access, key| access.write(key, row, column, value))
    }

    /// Sets a key of an object store to JSON that a serializer has just written, and which so needs checking only
    /// against a schema.
    pub fn set_serialized(&mut self, row: &[u8], json: &[u8]) -> Result<()> {
        debug_assert!(self.dataset.kind() == DatasetType::ObjectStore);
        debug_assert!(serde_json::from_slice::<serde::de::IgnoredAny>(json).is_ok(), "a serializer writes JSON");
        self.at_cell(row, VALUE_COLUMN, |access, key| {
            access.dataset.schema.as_ref().map_or(Ok(()), |schema| schema.check(json))?;
            access.write_checked(key, row, VALUE_COLUMN, Some(json))
        })
    }

    pub fn increment_and_get(&mut self, row: &[u8], column: &[u8], amount: i64) -> Result<i64> {
        self.at_cell(row, column, |access, key| {
            let sum = counter_sum(counter_of(access.read(key)?.as_deref())?, amount)?;
            access.write(key, row, column, Some(&sum.to_be_bytes())).map(|()| sum)
        })
    }

    /// Adds without reading the counter, so that increments do not conflict. The counter is read only to index it, or
    /// because it may have expired.
    pub fn increment(&mut self, row: &[u8], column: &[u8], amount: i64) -> Result<()> {
        let was_blind = self.at_cell(row, column, |access, key| {
            let dataset = access.dataset;
            if dataset.is_indexed(column)
                || dataset.kind() == DatasetType::ObjectStore
                || access.may_have_expired(key)?
            {
                return Ok(false);
            }
            dataset.check_column(column)?;
            access.stamp(key, true)?;
            access.raw().for_writing(key)?.add(key, amount).map(|()| true)
        })?;
        if was_blind { Ok(()) } else { self.increment_and_get(row, column, amount).map(drop) }
    }

    /// Reads the stamp without making the commit depend on it, since a concurrent write can only renew the cell.
    fn may_have_expired(&self, key: &[u8]) -> Result<bool> {
        if self.dataset.ttl.is_none() {
            return Ok(false);
        }
        let stamp = self.txn.snapshot().get(&cells::in_section(key, Section::Stamps))?;
        Ok(self.dataset.record.staged_writes.is_some() || self.is_past_ttl(stamp.as_deref())?)
    }

    fn visit(&mut self, scan: &Scan, range: KeyRange, visit: CellVisitor<'_>) -> Result<()> {
        scan.check_bounds().and_then(|()| self.visit_pages(range, PageSize::for_limit(scan.limit), visit))
    }

    pub fn visit_range(&mut self, range: KeyRange, visit: CellVisitor<'_>) -> Result<()> {
        self.visit_pages(range, PageSize::FULL, visit)
    }

    fn visit_pages(&mut self, mut range: KeyRange, mut size: PageSize, visit: CellVisitor<'_>) -> Result<()> {
        let mut show = |key: &[u8], value: &[u8]| {
            let (row, column) = split_key(key);
            if visit(&row, column, value) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        if self.dataset.ttl.is_none() {
            return self.raw().scan(range, &mut |key, value| Ok(show(key, value)));
        }
        while !range.is_empty() {
            let page = self.raw().take_growing_page(&mut range, &mut size)?;
            let Some(((first, _), (last, _))) = page.first().zip(page.last()) else { break };
            // One scan reads the page's stamps. Unlike a point read of each, it does not keep them in the transaction's
            // memory.
            let [first, mut end] = [first, last].map(|key| cells::in_section(key, Section::Stamps));
            end.push(0);
            let mut stamps = std::collections::HashMap::new();
            self.raw().scan(first..end, &mut |key, stamp| {
                stamps.insert(cells::in_section(key, Section::Cells), stamp.to_vec());
                Ok(ControlFlow::Continue(()))
            })?;
            for (key, value) in page {
                if !self.is_past_ttl(stamps.get(&key).map(Vec::as_slice))? && show(&key, &value).is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Visits the cells of the rows that `rows` covers. The visitor must enforce the scan's limit.
    pub fn visit_rows(&mut self, rows: &Scan, visit: CellVisitor<'_>) -> Result<()> {
        self.visit(rows, rows.over_rows(self.dataset.record.id), visit)
    }

    pub fn visit_columns(&mut self, row: &[u8], columns: &Scan, visit: CellVisitor<'_>) -> Result<()> {
        check_key_size("key", row)?;
        self.visit(columns, columns.over_columns(self.dataset.record.id, row), visit)
    }

    /// The cells of the rows, among `rows`, whose indexed `column` holds `value`.
    pub fn visit_matches(&mut self, column: &[u8], value: &[u8], rows: &Scan, visit: CellVisitor<'_>) -> Result<()> {
        if !self.dataset.is_indexed(column) {
            let (name, indexed) = (&self.dataset.record.name, listed(&self.dataset.indexed));
            return Err(Error::invalid(format!(
                "{name} has no index on the column {}; it indexes {indexed}",
                quoted(column)
            )));
        }
        rows.check_bounds()?;
        let (mut range, mut goes_on) = (rows.over_index(self.dataset.record.id, column, value), true);
        let mut size = PageSize::for_limit(rows.limit);
        while !range.is_empty() {
            for (entry, _) in self.raw().take_growing_page(&mut range, &mut size)? {
                // An entry is only a hint: it holds a hash, and outlives a cell that expired or that a job replaced.
                let row = cells::indexed_row(&entry);
                if self.get(row, column)?.as_deref() == Some(value) {
                    self.visit_columns(row, &rows.columns_of(row), &mut |row, column, value| {
                        goes_on = visit(row, column, value);
                        goes_on
                    })?;
                }
                if !goes_on {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Deletes some columns of a row, and returns how many. Fails if their keys take more than `bytes_max`.
    pub fn delete_columns(&mut self, row: &[u8], columns: &Scan, bytes_max: usize) -> Result<usize> {
        let mut found = RowCollector::new(1, bytes_max, bytes_max);
        self.visit_columns(row, columns, &mut |row, column, _| found.take(row, column, &[]))?;
        found.check_whole()?;
        let columns = found.rows.pop().unwrap_or_default().1;
        columns.iter().try_for_each(|(column, _)| self.set(row, column, None)).map(|()| columns.len())
    }

    /// Folds the first published staged writes in a range of keys, and moves the range's start past them.
    pub fn fold_some(&mut self, keys: &mut KeyRange) -> Result<()> {
        let Some(staged) = self.dataset.record.staged_writes else {
            keys.start.clone_from(&keys.end);
            return Ok(());
        };
        if self.dataset.changelog.is_none() {
            return staged_writes::fold_some(self.txn, staged, keys).map(|rest| *keys = rest);
        }
        let (page, end) = staged_writes::first_cells(self.txn, staged, keys)?;
        let bytes_max = self.txn.size_bytes() + CLEANING_BYTES;
        keys.start = end;
        for key in page {
            if self.txn.size_bytes() > bytes_max {
                keys.start = key;
                break;
            }
            self.raw().for_writing(&key)?;
        }
        Ok(())
    }

    /// Deletes the expired cells among the first page of a range of stamps, and moves the range's start past that page.
    pub fn expire_some(&mut self, stamps: &mut KeyRange) -> Result<()> {
        let bytes_max = self.txn.size_bytes() + CLEANING_BYTES;
        for (key, stamp) in self.raw().take_page(stamps)? {
            if self.txn.size_bytes() > bytes_max {
                stamps.start = key;
                break;
            }
            if self.is_past_ttl(Some(&stamp))? {
                let (row, column) = split_key(&key);
                self.set(&row, column, None)?;
            }
        }
        Ok(())
    }
}
