//! Reads a dataset as changes of rows: first the rows that it has, a page in each step, and then its changelog.
//!
//! No snapshot is held from one page to the next. Instead each step first reads the changelog to its end, keeps only
//! the changes of rows before the scan's position, and then scans on in the same snapshot. So the view always has
//! exactly the rows before that position, as they are at its offset in the log.

use std::ops::{ControlFlow, Range};

use serde::Deserialize;
use serde_json::value::RawValue;

use super::input::InputRows;
use super::untyped_rows::{LoggedRow, UntypedRows, damaged_change};
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::row::json::RowDecoder;
use crate::model::row::{Datum, cell_rows};
use crate::model::sql_type::SqlField;
use crate::model::table_schema::TableSchema;
use crate::sql::incremental::parallel;
use crate::sql::table::{PageLayout, Table};
use crate::storage::dataset::Dataset;
use crate::storage::dataset::cells::{self, Section, VALUE_COLUMN, split_key, write_key};
use crate::storage::dataset::changelog::{INSERTS_PAGE_BYTES, RowFormat, unlogged_reason, visit_as_inserts};
use crate::storage::engine::store::{LogId, Snapshot};
use crate::storage::log::LogReader;
use crate::storage::txn::Txn;

pub struct DatasetInput {
    pub dataset: Dataset,
    rows: Rows,
}

enum Rows {
    /// The decoder of logged rows, and the indices of the used columns in stored rows.
    Typed(RowDecoder, Vec<usize>),
    Untyped(UntypedRows),
}

#[derive(Deserialize)]
struct Change<'a> {
    #[serde(borrow)]
    before: Option<&'a RawValue>,
    #[serde(borrow)]
    after: Option<&'a RawValue>,
}

impl<'a> Change<'a> {
    fn rows_of(body: &'a [u8]) -> Result<impl Iterator<Item = (&'a RawValue, i64)>> {
        if let Some(reason) = unlogged_reason(body) {
            return Err(Error::unrunnable(format!("{reason}; make the row smaller, and then replace the view")));
        }
        let Self { before, after } = serde_json::from_slice(body).map_err(damaged_change)?;
        Ok(before.map(|row| (row, -1)).into_iter().chain(after.map(|row| (row, 1))))
    }
}

/// The index of each used column.
pub fn indices_in(schema: &TableSchema, used: &[SqlField], dataset: &Dataset) -> Result<Vec<usize>> {
    let index_of = |used: &SqlField| {
        let index = schema.columns.iter().position(|it| it.name == used.stored_name && it.sql_type == used.sql_type);
        index.ok_or_else(|| Error::unrunnable(format!("{} has no column {}", dataset.record.name, used.name)))
    };
    used.iter().map(index_of).collect()
}

#[inline]
pub fn push_columns(stored: &[u8], indices: &[usize], row: &mut Vec<u8>) {
    indices.iter().for_each(|index| Datum::at(stored, *index).push(row));
}

/// Gathers the deleted or the inserted rows of an untyped dataset, to decode them together.
#[derive(Default)]
struct PendingPage {
    page: Vec<u8>,
    offsets: Vec<Offset>,
    last_key: Option<Vec<u8>>,
}

impl PendingPage {
    fn decode_into(&mut self, rows: &mut InputRows, weight: i64, untyped: &UntypedRows) -> Result<()> {
        let Self { page, offsets, .. } = std::mem::take(self);
        if !offsets.is_empty() {
            untyped.decode(&page)?.iter().for_each(|(row, _)| rows.changes.push(row, weight));
            rows.offsets.extend(offsets);
        }
        debug_assert_eq!(rows.changes.len(), rows.offsets.len(), "each entry of a page gives one row");
        Ok(())
    }
}

/// A part of a changelog.
struct Records<'a> {
    snapshot: &'a dyn Snapshot,
    log: LogId,
    offsets: Range<Offset>,
    scan_from: Option<&'a [u8]>,
}

impl DatasetInput {
    pub fn new(dataset: Dataset, used: &[SqlField]) -> Result<Self> {
        let rows = match &dataset.record.spec.table {
            Some(schema) => {
                let indices = indices_in(schema, used, &dataset)?;
                Rows::Typed(RowDecoder::new(&schema.columns, &indices), indices)
            }
            None => Rows::Untyped(UntypedRows::new(Table::of_dataset(&dataset)?, used)?),
        };
        Ok(Self { dataset, rows })
    }

    /// Whether a scan that is to go on at this key has not begun.
    pub fn is_at_first_row(&self, scan_from: &[u8]) -> bool {
        scan_from == cells::section(self.dataset.record.id, Section::Cells).start
    }

    /// The changes in a part of the changelog, but for those of rows that the scan has yet to reach.
    pub fn read(
        &self,
        snapshot: &dyn Snapshot,
        (log, offsets): (LogId, Range<Offset>),
        scan_from: Option<&[u8]>,
        threads: usize,
    ) -> Result<InputRows> {
        let read_part = |part: Range<usize>| {
            let offsets = offsets.start + part.start as u64..offsets.start + part.end as u64;
            let records = Records { snapshot, log, offsets, scan_from };
            match &self.rows {
                Rows::Typed(decoder, _) => self.read_typed(records, decoder),
                Rows::Untyped(untyped) => self.read_untyped(records, untyped),
            }
        };
        parallel::in_parts((offsets.end - offsets.start) as usize, threads, read_part).map(InputRows::concat)
    }

    fn is_scanned(&self, scan_from: Option<&[u8]>, row: &[u8], column: &[u8]) -> bool {
        scan_from.is_none_or(|scan_from| {
            let mut cell = Vec::new();
            write_key(&mut cell, self.dataset.record.id, row, column);
            *cell < *scan_from
        })
    }

    fn read_typed(&self, records: Records<'_>, decoder: &RowDecoder) -> Result<InputRows> {
        let (mut rows, mut reader) = (InputRows::default(), LogReader::new(records.log));
        for offset in records.offsets {
            let record = reader.entry(records.snapshot, offset)?.record;
            if !self.is_scanned(records.scan_from, record.key.unwrap_or_default(), VALUE_COLUMN) {
                continue;
            }
            for (json, weight) in Change::rows_of(record.body)? {
                let decode = |row: &mut Vec<u8>| decoder.decode(json.get().as_bytes(), row);
                rows.changes.try_push_with(weight, decode).map_err(damaged_change)?;
            }
            rows.mark(offset);
        }
        Ok(rows)
    }

    fn read_untyped(&self, records: Records<'_>, untyped: &UntypedRows) -> Result<InputRows> {
        let (mut rows, mut reader) = (InputRows::default(), LogReader::new(records.log));
        let (mut deleted, mut inserted) = (PendingPage::default(), PendingPage::default());
        let page_layout = untyped.scan.table.page_layout;
        for offset in records.offsets {
            let record = reader.entry(records.snapshot, offset)?.record;
            let key = record.key.unwrap_or_default();
            for (json, weight) in Change::rows_of(record.body)? {
                let row: LoggedRow<'_> = serde_json::from_str(json.get()).map_err(damaged_change)?;
                if !self.is_scanned(records.scan_from, key, &row.cell_column(page_layout)?) {
                    continue;
                }
                let pending = if weight > 0 { &mut inserted } else { &mut deleted };
                // The decoder would take two rows in turn with one key for the cells of one row.
                if matches!(page_layout, PageLayout::Rows { .. }) && pending.last_key.as_deref() == Some(key) {
                    pending.decode_into(&mut rows, weight, untyped)?;
                }
                untyped.push_entry(&self.dataset, &row, &mut pending.page)?;
                pending.offsets.push(offset);
                pending.last_key = Some(key.to_vec());
            }
        }
        inserted.decode_into(&mut rows, 1, untyped)?;
        deleted.decode_into(&mut rows, -1, untyped).map(|()| rows)
    }

    /// Adds the next rows as inserts: at least one, and about so many bytes. Returns where the scan goes on, if it
    /// does, and how many bytes it has read.
    pub fn scan(&self, txn: &Txn, from: &[u8], bytes_max: u64, rows: &mut InputRows) -> Result<(Option<Vec<u8>>, u64)> {
        let mut cells = from.to_vec()..cells::section(self.dataset.record.id, Section::Cells).end;
        let (mut next, mut bytes) = (None, 0);
        match &self.rows {
            Rows::Typed(_, indices) => txn.snapshot().scan(&cells, &mut |key, value| {
                if bytes >= bytes_max.max(1) {
                    next = Some(key.to_vec());
                    return Ok(ControlFlow::Break(()));
                }
                bytes += (key.len() + value.len()) as u64;
                for (stored, copies) in cell_rows(value) {
                    rows.changes.push_with(copies.cast_signed(), |row| push_columns(stored, indices, row));
                }
                Ok(ControlFlow::Continue(()))
            })?,
            Rows::Untyped(untyped) => {
                let (format, mut txn) = (RowFormat::of(&self.dataset.record.spec)?, txn.untracked());
                while !cells.is_empty() && bytes < bytes_max.max(1) {
                    let (mut bodies, mut page) = (Vec::new(), Vec::new());
                    let page_bytes = bytes_max.min(INSERTS_PAGE_BYTES as u64) as usize;
                    visit_as_inserts(&mut txn, &format, &mut cells, page_bytes, |body| bodies.push(body.to_vec()))?;
                    for body in &bodies {
                        bytes += body.len() as u64;
                        for (json, _) in Change::rows_of(body)? {
                            let row = serde_json::from_str(json.get()).map_err(damaged_change)?;
                            untyped.push_entry(&self.dataset, &row, &mut page)?;
                        }
                    }
                    rows.changes.append(untyped.decode(&page)?);
                }
                next = (!cells.is_empty()).then(|| self.start_of_row(cells.start, untyped.scan.table.page_layout));
            }
        }
        Ok((next, bytes))
    }

    /// Where a row has several cells, the scan's position must lie before all that the row may get.
    fn start_of_row(&self, mut cell: Vec<u8>, page_layout: PageLayout) -> Vec<u8> {
        if matches!(page_layout, PageLayout::Rows { .. } | PageLayout::Entities) {
            cell.truncate(cell.len() - split_key(&cell).1.len());
        }
        cell
    }
}
