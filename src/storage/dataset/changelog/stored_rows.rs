//! Reads rows as a changelog sees them: the stored cells, with those that have expired and without staged writes.

use std::ops::ControlFlow;

use bytes::Bytes;

use super::format::{Cells, RowFormat};
use super::typed_rows::TypedChanges;
use crate::model::error::{Result, quoted};
use crate::storage::dataset::cells::split_key;
use crate::storage::engine::store::KeyRange;
use crate::storage::records::keys::prefix_range;
use crate::storage::txn::Txn;

/// The limit on a row of several cells. A row of one cell is bounded by the limit on values.
const ROW_BYTES_MAX: usize = 16 << 20;
const CELL_OVERHEAD_BYTES: usize = 64;
/// A good size for a page of [`visit_as_inserts`].
pub const INSERTS_PAGE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct StoredRow {
    cells: Cells,
    pub size_bytes: usize,
    /// Whether the row has passed the limit, in which case its cells are not kept.
    pub is_oversized: bool,
}

impl StoredRow {
    pub fn read(txn: &mut Txn, format: &RowFormat, prefix: &[u8]) -> Result<Self> {
        let mut row = Self::default();
        if !format.has_one_cell() {
            txn.scan(prefix_range(prefix.to_vec()), &mut |key, value| Ok(row.add(format, key, value)))?;
        } else if let Some(value) = txn.get(prefix)? {
            row.push(prefix, value);
        }
        Ok(row)
    }

    fn push(&mut self, key: &[u8], value: Bytes) {
        let column = split_key(key).1;
        self.size_bytes += column.len() + value.len() + CELL_OVERHEAD_BYTES;
        self.cells.push((column.to_vec(), value));
    }

    /// Adds a cell that a scan has found, and breaks once the row is oversized.
    pub fn add(&mut self, format: &RowFormat, key: &[u8], value: &[u8]) -> ControlFlow<()> {
        self.push(key, Bytes::copy_from_slice(value));
        if format.has_one_cell() || self.size_bytes <= ROW_BYTES_MAX {
            return ControlFlow::Continue(());
        }
        *self = Self { is_oversized: true, ..Self::default() };
        ControlFlow::Break(())
    }

    /// Visits the bodies of the records for a change from this row to `after`.
    pub fn visit_change(
        &self,
        after: &Self,
        (format, key): (&RowFormat, &[u8]),
        typed: &mut TypedChanges,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<()> {
        if let RowFormat::Typed(table) = format {
            let [before, after] = [self, after].map(|row| row.cells.first().map_or(&[][..], |(_, value)| value));
            return typed.visit(table, before, after, visit);
        }
        self.change_to(after, format, key).inspect(|body| visit(body));
        Ok(())
    }

    /// The body of the record for a change from this row to `after`, or `None` if nothing has changed.
    ///
    /// A change that can't be shown fails its readers and not its writer, who could otherwise not even delete the row.
    fn change_to(&self, after: &Self, format: &RowFormat, key: &[u8]) -> Option<Vec<u8>> {
        let unlogged =
            |cause: String| Some(format!("the change of the row {} is not logged: {cause}", quoted(key)).into());
        if self.is_oversized || after.is_oversized {
            return unlogged(format!("the row has over {ROW_BYTES_MAX} bytes"));
        }
        format.change(key, &self.cells, &after.cells).unwrap_or_else(|error| unlogged(error.to_string()))
    }
}

/// Visits the first rows in a range of cells, each as the body of an insert, and moves the range's start past them.
pub fn visit_as_inserts(
    txn: &mut Txn,
    format: &RowFormat,
    cells: &mut KeyRange,
    bytes_max: usize,
    mut visit: impl FnMut(&[u8]),
) -> Result<()> {
    let (mut rows, mut page_bytes, mut next) = (Vec::<(Vec<u8>, StoredRow)>::new(), 0, cells.end.clone());
    txn.scan(cells.clone(), &mut |key, value| {
        let prefix = format.row_prefix(key);
        let row = match rows.last_mut() {
            Some((last, row)) if last == prefix => row,
            _ if page_bytes >= bytes_max.max(1) => {
                next = key.to_vec();
                return Ok(ControlFlow::Break(()));
            }
            _ => &mut rows.push_mut((prefix.to_vec(), StoredRow::default())).1,
        };
        page_bytes += key.len() + value.len() + CELL_OVERHEAD_BYTES;
        let flow = row.add(format, key, value);
        if flow.is_break() {
            next = prefix_range(prefix.to_vec()).end;
        }
        Ok(flow)
    })?;
    cells.start = next;
    let mut typed = TypedChanges::default();
    for (prefix, row) in &rows {
        StoredRow::default().visit_change(row, (format, &split_key(prefix).0), &mut typed, &mut visit)?;
    }
    Ok(())
}
