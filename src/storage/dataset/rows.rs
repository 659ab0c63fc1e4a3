//! Collects the cells of a scan into rows, within limits.

use crate::model::error::{Error, Result};

/// Column names with their values, in order.
pub type Columns = Vec<(Vec<u8>, Vec<u8>)>;

pub type KeyedRow = (Vec<u8>, Columns);

/// Gathers visited cells into rows, within a number of rows and of bytes.
pub struct RowCollector {
    pub rows: Vec<KeyedRow>,
    pub size_bytes: usize,
    /// The row and column of the first cell that did not fit.
    pub next: Option<(Vec<u8>, Vec<u8>)>,
    rows_max: usize,
    /// No new row is begun past the first size, and no cell is taken past the second.
    bytes_max: (usize, usize),
}

impl RowCollector {
    const CELL_OVERHEAD_BYTES: usize = 64;

    pub fn new(rows_max: usize, page_bytes: usize, bytes_max: usize) -> Self {
        Self { rows: Vec::new(), size_bytes: 0, next: None, rows_max, bytes_max: (page_bytes, bytes_max) }
    }

    pub fn take(&mut self, row: &[u8], column: &[u8], value: &[u8]) -> bool {
        match self.rows.last_mut() {
            Some((last, columns)) if last == row => columns.push((column.to_vec(), value.to_vec())),
            _ => return self.take_as_row(row, column, value),
        }
        self.size_bytes += column.len() + value.len() + Self::CELL_OVERHEAD_BYTES;
        !self.is_overfull()
    }

    /// Begins a row with the cell, even if the last row has the same key.
    pub fn take_as_row(&mut self, row: &[u8], column: &[u8], value: &[u8]) -> bool {
        if self.rows.len() == self.rows_max || self.size_bytes > self.bytes_max.0 {
            self.next = Some((row.to_vec(), column.to_vec()));
            return false;
        }
        self.size_bytes += row.len();
        self.rows.push((row.to_vec(), Columns::new()));
        self.take(row, column, value)
    }

    /// Like [`Self::take`], but a full page ends inside a row.
    pub fn take_until_full(&mut self, row: &[u8], column: &[u8], value: &[u8]) -> bool {
        if self.size_bytes > self.bytes_max.0 {
            self.take_as_row(row, column, value)
        } else {
            self.take(row, column, value)
        }
    }

    /// Takes each cell of one row as a row of its own, so that the limit on rows applies to the cells.
    pub fn take_cell(&mut self, _row: &[u8], column: &[u8], value: &[u8]) -> bool {
        self.take_as_row(&[], column, value)
    }

    /// Whether the last row is cut short.
    pub fn is_overfull(&self) -> bool {
        self.size_bytes > self.bytes_max.1
    }

    /// Fails if the last row is cut short.
    pub fn check_whole(&self) -> Result<()> {
        if !self.is_overfull() {
            return Ok(());
        }
        let limit = self.bytes_max.1;
        Err(Error::too_large(format!(
            "the row does not fit in {limit} bytes (call_bytes_max); take its columns in ranges"
        )))
    }
}
