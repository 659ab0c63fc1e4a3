//! The entries of the indexes of SQL tables and materialized views.
//!
//! An entry's key is the index's id and then its **position**: the sort key of the indexed values, a zero byte, and the
//! key of the cell. Its value is the key of the cell. In a unique index the position is the sort key alone, unless a
//! value is NULL, so that one point read finds a duplicate and makes two racing writers conflict.
//!
//! **Every entry belongs to a stored row, and once an index is built every row has its entry.** An index is in the
//! dataset's record before its first page is filled, and every writer has read that record, so each later write keeps
//! the entries of the cells that it changes. The fill adds those of the other cells. It reads each page in the
//! transaction that writes the entries, so it conflicts with a writer of that page. A writer may miss a duplicate whose
//! row has no entry yet, but the fill then meets that row, and the index fails.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::cells::{self, Scan, VALUE_COLUMN, split_key};
use super::{DatasetAccess, PageSize};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::event::KEY_BYTES_MAX;
use crate::model::row::json::write_value;
use crate::model::row::{Datum, cell_rows, push_cell_row, sort_key};
use crate::model::table_schema::{TableIndex, TableSchema};
use crate::storage::engine::store::KeyRange;

/// One commit of a fill ends once its transaction has grown this much.
const FILL_BYTES: usize = 1 << 20;

/// Some columns of a row for a message, as in `(id, country) = (1, "DE")`.
pub fn shown_values(table: &TableSchema, columns: &[usize], row: &[u8]) -> String {
    const SHOWN_CHARS_MAX: usize = 80;
    let value = |column: &usize| {
        let mut json = Vec::new();
        write_value(&table.columns[*column].sql_type, Datum::at(row, *column), &mut json);
        let json = String::from_utf8_lossy(&json);
        json.char_indices().nth(SHOWN_CHARS_MAX).map_or(json.to_string(), |(end, _)| format!("{}...", &json[..end]))
    };
    let names = listed(columns.iter().map(|column| &table.columns[*column].name));
    format!("({names}) = ({})", listed(columns.iter().map(value)))
}

fn position(index: &TableIndex, key: &[u8], row: &[u8]) -> Vec<u8> {
    let mut position = sort_key::of_columns(row, &index.columns);
    if !index.is_unique || index.columns.iter().any(|column| Datum::at(row, *column).is_null()) {
        position.push(0);
        position.extend_from_slice(key);
    }
    position
}

fn positions(index: &TableIndex, key: &[u8], cell: Option<&[u8]>) -> BTreeSet<Vec<u8>> {
    cell_rows(cell.unwrap_or_default()).map(|(row, _)| position(index, key, row)).collect()
}

/// The key of a new entry for a cell. Fails if the index can't take it.
fn new_entry(
    access: &mut DatasetAccess<'_>,
    index: &TableIndex,
    at: &[u8],
    key: &[u8],
    cell: &[u8],
) -> Result<Vec<u8>> {
    let (record, entry) = (&access.dataset.record, cells::ordered_index_key(access.dataset.record.id, index.id, at));
    if at.len() > KEY_BYTES_MAX {
        let (name, bytes) = (quoted(&index.name), at.len());
        let message = format!("a row takes {bytes} bytes in the index {name}; the limit is {KEY_BYTES_MAX}");
        return Err(Error::invalid(message).at(&record.name));
    }
    if index.is_unique && access.raw().get(&entry)?.is_some_and(|owner| owner != key) {
        let row = cell_rows(cell).next().map_or(&[][..], |(row, _)| row);
        let values = record.spec.table.as_ref().map(|table| shown_values(table, &index.columns, row));
        return Err(Error::conflict(format!(
            "the unique index {} of {} allows only one row with {}",
            quoted(&index.name),
            record.name,
            values.unwrap_or_default()
        )));
    }
    Ok(entry)
}

/// The writes that keep the indexes when a cell changes. This only reads.
pub(super) fn changes(
    access: &mut DatasetAccess<'_>,
    key: &[u8],
    old: Option<&[u8]>,
    new: Option<&[u8]>,
) -> Result<Vec<(Vec<u8>, Option<Bytes>)>> {
    let (record, mut writes) = (&access.dataset.record, Vec::new());
    // Staged writes replace cells as they are at publication, whose entries and duplicates the job has never seen.
    if access.txn.is_staged() {
        return Err(Error::invalid(format!(
            "{} has an index, so a job can't write to it; drop the index first, or write from a flow",
            record.name
        )));
    }
    for index in record.spec.table.iter().flat_map(|table| &table.indexes).filter(|index| index.failure.is_none()) {
        let (before, after) = (positions(index, key, old), positions(index, key, new));
        for at in before.difference(&after).filter(|at| at.len() <= KEY_BYTES_MAX) {
            let entry = cells::ordered_index_key(record.id, index.id, at);
            // Until a unique index is built, the entry may belong to a duplicate of this row.
            if index.is_built || !index.is_unique || access.raw().get(&entry)?.is_some_and(|owner| owner == key) {
                writes.push((entry, None));
            }
        }
        for at in after.difference(&before) {
            let entry = new_entry(access, index, at, key, new.unwrap_or_default())?;
            writes.push((entry, Some(Bytes::copy_from_slice(key))));
        }
    }
    Ok(writes)
}

impl DatasetAccess<'_> {
    /// Adds the entries of the first cells in a range, and moves the range's start past them.
    pub fn fill_index_some(&mut self, index: &TableIndex, cells: &mut KeyRange) -> Result<()> {
        let bytes_max = self.txn.size_bytes() + FILL_BYTES;
        while !cells.is_empty() && self.txn.size_bytes() < bytes_max {
            for (stored_key, cell) in self.raw().take_page(cells)? {
                self.txn.charge(cell.len());
                let key = split_key(&stored_key).0;
                for at in positions(index, &key, Some(&cell)) {
                    let entry = new_entry(self, index, &at, &key, &cell)?;
                    self.raw().set(&entry, Some(Bytes::copy_from_slice(&key)))?;
                }
            }
        }
        Ok(())
    }

    /// Visits rows in the order of an index, until the visitor returns false. The bounds of `positions` are sort keys
    /// of the index's first columns, or a position at which to resume. The visitor gets a position, the key of a cell,
    /// and those rows of the cell that belong there, as in [`cell_rows`]. It must enforce the scan's limit.
    pub fn visit_index(
        &mut self,
        index: &TableIndex,
        positions: &Scan,
        mut visit: impl FnMut(&[u8], &[u8], &[u8]) -> bool,
    ) -> Result<()> {
        let record = &self.dataset.record;
        if !index.is_built {
            return Err(Error::unavailable(format!(
                "the index {} of {} is not built yet",
                quoted(&index.name),
                record.name
            )));
        }
        positions.check_bounds()?;
        let (mut range, mut size) =
            (positions.over_ordered_index(record.id, index.id), PageSize::for_limit(positions.limit));
        while !range.is_empty() {
            for (entry, key) in self.raw().take_growing_page(&mut range, &mut size)? {
                let (at, cell, mut rows) = (cells::index_position(&entry), self.get(&key, VALUE_COLUMN)?, Vec::new());
                let own =
                    cell_rows(cell.as_deref().unwrap_or_default()).filter(|(row, _)| position(index, &key, row) == at);
                own.for_each(|(row, copies)| push_cell_row(&mut rows, row, copies));
                debug_assert!(!rows.is_empty(), "every entry belongs to a stored row");
                if !visit(at, &key, &rows) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
