//! Turns a page of a SQL table, of a materialized view or of a typed stream into batches.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::error::Result;

use super::arrow_rows::to_array;
use super::types::text_types::field;
use crate::model::row::json::RowDecoder;
use crate::model::row::{Changes, Datum, cell_rows, datums};
use crate::model::sql_type::SqlType;
use crate::sql::table::Table;
use crate::sql::worker_protocol::{self, ScanRequest};

/// The column behind a table's own by which a write names the cell of a row.
pub const KEY_COLUMN: &str = "$key";
const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;

/// How many events the scans of the current query have left out.
pub static SKIPPED_EVENTS: AtomicU64 = AtomicU64::new(0);

pub fn schema(table: &Table, has_keys: bool) -> SchemaRef {
    let own = table.columns.iter().map(|column| field(&column.name, &column.sql_type));
    Arc::new(Schema::new(own.chain(has_keys.then(|| field(KEY_COLUMN, &SqlType::Binary))).collect::<Vec<_>>()))
}

/// A batch of some columns of rows that have `width` of them. Each row comes after its key, which is the next column.
pub fn batch<'a>(
    schema: SchemaRef,
    columns: &[usize],
    width: usize,
    rows: impl Iterator<Item = (&'a [u8], &'a [u8])>,
) -> Result<RecordBatch> {
    let needed = columns.iter().filter(|column| **column < width).max().map_or(0, |last| last + 1);
    let (mut picked, mut values, mut count) = (vec![Vec::new(); columns.len()], Vec::new(), 0);
    for (key, row) in rows {
        values.clear();
        values.extend(datums(row).take(needed));
        for (column, picked) in columns.iter().zip(&mut picked) {
            picked.push(if *column == width {
                Datum::Bytes(key)
            } else {
                *values.get(*column).unwrap_or(&Datum::Null)
            });
        }
        count += 1;
    }
    let arrays = picked.iter().zip(schema.fields()).map(|(values, field)| to_array(values, field.data_type()));
    let arrays = arrays.collect::<Result<_>>()?;
    Ok(RecordBatch::try_new_with_options(schema, arrays, &RecordBatchOptions::new().with_row_count(Some(count)))?)
}

/// The batches of a page of cells. There may be many, since a view stores equal rows once, with their number.
pub fn of_cells(
    scan: &ScanRequest,
    schema: SchemaRef,
    page: Vec<u8>,
) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
    let place = |part: &[u8]| {
        let start = part.as_ptr().addr() - page.as_ptr().addr();
        start..start + part.len()
    };
    let cells = worker_protocol::pairs(&page);
    let rows = cells.flat_map(|(key, cell)| cell_rows(cell).map(move |(row, copies)| (place(key), place(row), copies)));
    let rows: Vec<(Range<usize>, Range<usize>, u64)> = rows.collect();
    let mut rows = rows.into_iter().flat_map(|(key, row, copies)| std::iter::repeat_n((key, row), copies as usize));
    let (columns, width) = (scan.columns.clone(), scan.table.columns.len());
    std::iter::from_fn(move || {
        let (mut taken, mut bytes) = (Vec::new(), 0);
        while taken.len() < BATCH_ROWS
            && bytes < BATCH_BYTES
            && let Some((key, row)) = rows.next()
        {
            bytes += row.len();
            taken.push((&page[key], &page[row]));
        }
        (!taken.is_empty()).then(|| batch(schema.clone(), &columns, width, taken.into_iter()))
    })
}

/// The batch of a page of events, without those that do not fit the stream's columns.
pub fn of_events(scan: &ScanRequest, schema: SchemaRef, page: &[u8]) -> Result<RecordBatch> {
    let (decoder, mut rows) = (RowDecoder::new(scan.table.declared_columns(), &scan.columns), Changes::default());
    for body in worker_protocol::fields(page) {
        if rows.try_push_with(1, |row| decoder.decode(body, row)).is_err() {
            SKIPPED_EVENTS.fetch_add(1, Ordering::Relaxed);
        }
    }
    let columns: Vec<_> = (0..scan.columns.len()).collect();
    batch(schema, &columns, columns.len(), rows.iter().map(|(row, _)| (&[][..], row)))
}
