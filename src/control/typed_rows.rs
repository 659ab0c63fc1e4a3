//! Pages of the rows of a SQL table or a materialized view as text, for browsing them.

use super::datasets::Datasets;
use crate::model::error::Result;
use crate::model::names::DatasetName;
use crate::model::row::json::{KeyColumns, write_value};
use crate::model::row::{Datum, cell_rows, datums, text};
use crate::model::table_schema::TableSchema;
use crate::storage::catalog::{datasets, materialized_views};
use crate::storage::dataset::Dataset;
use crate::storage::dataset::cells::Scan;
use crate::storage::txn::Txn;

/// A page ends once it is this large.
const PAGE_BYTES: usize = 4 << 20;

/// The key of a cell, and how many of its rows come earlier.
pub type RowPosition = (Vec<u8>, u64);

pub struct TextRow {
    /// Empty if the table has no primary key.
    pub key: String,
    /// The names and values of the columns that are not NULL.
    pub columns: Vec<(String, String)>,
}

#[derive(Default)]
pub struct TextPage {
    pub rows: Vec<TextRow>,
    pub next: Option<RowPosition>,
    size_bytes: usize,
}

impl TextPage {
    fn push(&mut self, table: &TableSchema, row: &[u8]) {
        let lossy = |text: &[u8]| String::from_utf8_lossy(text).into_owned();
        let (key, mut columns) = (KeyColumns::primary(table).map(|key| key.text(row)).unwrap_or_default(), Vec::new());
        for (column, datum) in table.columns.iter().zip(datums(row)).filter(|(_, datum)| !datum.is_null()) {
            let mut shown = Vec::new();
            match datum {
                Datum::List(_) => write_value(&column.sql_type, datum, &mut shown),
                _ => text::write(&column.sql_type, datum, &mut shown),
            }
            self.size_bytes += column.name.len() + shown.len();
            columns.push((column.name.clone(), lossy(&shown)));
        }
        self.size_bytes += key.len();
        self.rows.push(TextRow { key: lossy(&key), columns });
    }

    /// Adds a cell's rows after the first `skipped`. Returns false once the page is full.
    fn take(&mut self, table: &TableSchema, (key, skipped): (&[u8], u64), cell: &[u8], limit: usize) -> bool {
        let mut start = 0u64;
        for (row, copies) in cell_rows(cell) {
            let end = start.saturating_add(copies);
            for number in start.max(skipped)..end {
                if self.rows.len() == limit || self.size_bytes > PAGE_BYTES {
                    self.next = Some((key.to_vec(), number));
                    return false;
                }
                self.push(table, row);
            }
            start = end;
        }
        true
    }
}

impl Datasets {
    pub async fn scan_typed(&self, name: &DatasetName, (from, skipped): RowPosition, limit: usize) -> Result<TextPage> {
        let (database, now_ms, dataset) = (self.database.clone(), self.clock.now_ms(), name.clone());
        let read = self.workers.run(move || {
            let (mut txn, mut page) = (Txn::new(database.store().frozen_snapshot(), false), TextPage::default());
            let dataset = Dataset::new(datasets::get(&mut txn, &dataset)?)?;
            materialized_views::check_readable(&mut txn, &dataset)?;
            let (table, keys) = (dataset.expect_table()?, Scan::all().start(&from));
            let take =
                |key: &[u8], cell: &[u8]| page.take(table, (key, if key == from { skipped } else { 0 }), cell, limit);
            dataset.access(&mut txn, &mut Vec::new(), now_ms).visit_cell_rows(&keys, take)?;
            Ok(page)
        });
        read.await.inspect(|_| self.count(name, 1, 0, 0))
    }
}
