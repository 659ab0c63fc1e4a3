//! A SQL table or a materialized view as a handler holds it. Rows and keys come in as JSON, and rows go out encoded.

use bytes::Bytes;

use super::dataset_handle::{DatasetHandle, Usage};
use crate::model::error::{Error, Kind, Result, listed, quoted};
use crate::model::row::cell_rows;
use crate::model::row::json::KeyColumns;
use crate::model::table_schema::{TableIndex, TableSchema};
use crate::storage::dataset::cells::Scan;
use crate::storage::dataset::{Dataset, DatasetAccess};

/// What a value of a row takes in memory beyond its bytes, once the handler has it.
const VALUE_OVERHEAD_BYTES: usize = 32;

fn index_named<'a>(dataset: &'a Dataset, name: &str) -> Result<&'a TableIndex> {
    let indexes = &dataset.expect_table()?.indexes;
    indexes.iter().find(|index| index.name == name).ok_or_else(|| {
        let known = listed(indexes.iter().map(|index| &index.name));
        Error::invalid(format!("{} has no index {}; it has {known}", dataset.record.name, quoted(name)))
    })
}

/// The columns of an index, or else of the primary key.
pub fn key_columns<'a>(dataset: &'a Dataset, index: Option<&str>) -> Result<KeyColumns<'a>> {
    let table = dataset.expect_table()?;
    match index {
        Some(name) => Ok(KeyColumns { table: &table.columns, positions: &index_named(dataset, name)?.columns }),
        None => KeyColumns::primary(table).ok_or_else(|| {
            Error::invalid(format!("{} has no primary key; scan all of it, or use an index", dataset.record.name))
        }),
    }
}

fn cell_key(dataset: &Dataset, key: &[u8]) -> Result<Vec<u8>> {
    key_columns(dataset, None)?.whole(key).map_err(|error| error.at(&dataset.record.name))
}

impl DatasetHandle {
    /// Runs a read of rows, and tells the context if it has failed because the view or the index is still filling.
    fn read_rows<T>(&self, index: Option<&str>, read: impl FnOnce(&mut DatasetAccess<'_>) -> Result<T>) -> Result<T> {
        self.operate(Usage::Read, |access| {
            let dataset = access.dataset;
            dataset.check_readable().and_then(|()| read(access)).or_else(|error| {
                let is_index_filling = |name| index_named(dataset, name).is_ok_and(TableIndex::is_filling);
                if error.kind == Kind::Unavailable && (dataset.record.is_filling || index.is_some_and(is_index_filling))
                {
                    self.ctx.note_unready(access.txn, &dataset.record.name, &error)?;
                }
                Err(error)
            })
        })
    }

    pub fn get_table_row(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.read_rows(None, |access| access.get_row(&cell_key(access.dataset, key)?))
    }

    pub fn put_table_row(&self, json: &[u8]) -> Result<()> {
        self.operate(Usage::Write { bytes: json.len() }, |access| {
            self.ctx.check_value_size("row", json).and_then(|()| access.put_json_row(json))
        })
    }

    pub fn delete_table_row(&self, key: &[u8]) -> Result<()> {
        self.operate(Usage::Write { bytes: 0 }, |access| {
            access.dataset.writable_table()?;
            access.delete_row(&cell_key(access.dataset, key)?)
        })
    }

    /// The rows in the order of an index, or else of the primary key. The bounds of `scan` are keys in JSON.
    pub fn scan_table(&self, index: Option<&str>, scan: &Scan) -> Result<Vec<Vec<u8>>> {
        self.gather_table_rows(index, |dataset| {
            scan.with_converted_bounds(|json, is_prefix| {
                let columns = key_columns(dataset, index)?;
                let key = if is_prefix { columns.prefix(json) } else { columns.leading(json) };
                key.map_err(|error| error.at(&dataset.record.name))
            })
        })
    }

    /// The rows that have these values in the first columns of an index.
    pub fn look_up_table_rows(&self, index: &str, values: &[u8], limit: Option<usize>) -> Result<Vec<Vec<u8>>> {
        self.gather_table_rows(Some(index), |dataset| {
            let key = key_columns(dataset, Some(index))?.leading(values);
            Ok(Scan::all()
                .prefix(key.map_err(|error| error.at(&dataset.record.name))?)
                .limit(limit.unwrap_or(usize::MAX)))
        })
    }

    fn gather_table_rows(
        &self,
        index: Option<&str>,
        scan: impl FnOnce(&Dataset) -> Result<Scan>,
    ) -> Result<Vec<Vec<u8>>> {
        self.read_rows(index, |access| {
            let (dataset, bytes_max) = (access.dataset, self.ctx.check_call_bytes(access.txn, 0)?);
            let (TableSchema { columns, .. }, scan) = (dataset.expect_table()?, scan(dataset)?);
            let (mut rows, mut size_bytes, limit) = (Vec::new(), 0, scan.limit.unwrap_or(usize::MAX));
            let mut take = |cell: &[u8]| {
                for row in cell_rows(cell).flat_map(|(row, copies)| std::iter::repeat_n(row, copies as usize)) {
                    if rows.len() == limit || size_bytes > bytes_max {
                        break;
                    }
                    size_bytes += row.len() + (1 + columns.len()) * VALUE_OVERHEAD_BYTES;
                    rows.push(row.to_vec());
                }
                rows.len() < limit && size_bytes <= bytes_max
            };
            match index {
                Some(name) => access.visit_index(index_named(dataset, name)?, &scan, |_, _, cell| take(cell))?,
                None => access.visit_cell_rows(&scan, |_, cell| take(cell))?,
            }
            // A scan that was cut short passes the call's limit here, and so fails.
            access.txn.charge(size_bytes);
            Ok(rows)
        })
    }
}
