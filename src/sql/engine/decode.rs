//! Turns a page of a table into a batch of the columns that its scan needs.

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::error::Result;

use super::arrow_rows::push_rows;
use super::columns::{ColumnBuilder, RowBuilder, fields, lossy};
use super::stored_rows;
use crate::model::csv;
use crate::model::row::Changes;
use crate::model::text::as_str;
use crate::model::view::{ViewFormat, split_clf};
use crate::sql::table::PageLayout;
use crate::sql::worker_protocol::{self, ScanRequest};
use crate::storage::dataset::cells::column_time;

fn counter(bytes: &[u8]) -> Option<i64> {
    bytes.try_into().ok().map(i64::from_be_bytes)
}

/// Recognizes a counter in a cell without a declared type by its first byte, with which no text begins. That covers
/// counters up to 2^56.
fn evident_counter(bytes: &[u8]) -> Option<i64> {
    counter(bytes).filter(|_| matches!(bytes[0], 0 | 0xff))
}

/// The builders of the needed columns: first those that every table with this page layout has, by index, and then the
/// rest.
struct Columns<'a> {
    fixed: [Option<ColumnBuilder<'a>>; 3],
    rest: RowBuilder<'a>,
    /// Where each of `rest` stands among the columns after the fixed ones.
    indices: Vec<usize>,
}

pub fn batches(
    scan: &ScanRequest,
    schema: SchemaRef,
    page: Vec<u8>,
) -> Box<dyn Iterator<Item = Result<RecordBatch>> + Send> {
    match scan.table.page_layout {
        PageLayout::SqlRows => Box::new(stored_rows::of_cells(scan, schema, page)),
        PageLayout::Bodies => Box::new(std::iter::once(stored_rows::of_events(scan, schema, &page))),
        _ => Box::new(std::iter::once(batch(scan, schema, &page))),
    }
}

fn batch(scan: &ScanRequest, schema: SchemaRef, page: &[u8]) -> Result<RecordBatch> {
    let (table, mut fields, mut rows) = (&scan.table, worker_protocol::fields(page).peekable(), 0);
    let fixed_count = match table.page_layout {
        PageLayout::Entities | PageLayout::SqlRows | PageLayout::Bodies => 0,
        PageLayout::Objects | PageLayout::Rows { .. } => 1,
        PageLayout::Values | PageLayout::Events { .. } => 2,
        PageLayout::Cells | PageLayout::Series => 3,
    };
    let indices: Vec<_> = scan.columns.iter().filter_map(|index| index.checked_sub(fixed_count)).collect();
    let mut columns = Columns {
        fixed: [0, 1, 2].map(|index| {
            (index < fixed_count && scan.columns.contains(&index))
                .then(|| ColumnBuilder::new(&table.columns[index].sql_type))
        }),
        rest: RowBuilder::new(indices.iter().map(|index| &table.columns[fixed_count + index])),
        indices,
    };
    let push_value = |builder: &mut ColumnBuilder<'_>, value: &[u8]| match builder {
        ColumnBuilder::Long(_) => builder.push_integer(counter(value)),
        ColumnBuilder::String(_) if evident_counter(value).is_some() => builder.push_integer(counter(value)),
        _ => builder.push_text(Some(value)),
    };

    while let Some(first) = fields.next() {
        rows += 1;
        let mut next = || fields.next().unwrap_or_default();
        match table.page_layout {
            PageLayout::Values => columns.fill(1, next(), push_value),
            PageLayout::Cells => {
                columns.fill(1, next(), |builder, column| builder.push_text(Some(column)));
                columns.fill(2, next(), push_value);
            }
            PageLayout::Series => {
                columns.fill(1, next(), |builder, column| builder.push_integer(Some(column_time(column))));
                columns.fill(2, next(), push_value);
            }
            PageLayout::SqlRows | PageLayout::Bodies => unreachable!("typed rows need no builders"),
            PageLayout::Objects => _ = columns.rest.push_object(as_str(next())),
            PageLayout::Entities => {
                columns.rest.builders.iter_mut().for_each(|builder| builder.push_json(as_str(next())))
            }
            PageLayout::Rows { are_counters } => {
                let mut cells = vec![(next(), next())];
                while fields.next_if_eq(&first).is_some() {
                    cells.extend(fields.next().zip(fields.next()));
                }
                columns.push_cells(&cells, are_counters);
            }
            PageLayout::Events { format, delimiter } => {
                columns.fill(0, first, |builder, time| builder.push_integer(counter(time)));
                columns.fill(1, next(), |builder, headers| {
                    builder.push_json(as_str(headers).filter(|json| !json.is_empty()).or(Some("{}")))
                });
                columns.push_body(next(), format, delimiter);
                continue;
            }
        }
        columns.fill(0, first, |builder, key| builder.push_text(Some(key)));
    }

    let (mut fixed, mut rest) = (columns.fixed, columns.rest.builders.into_iter());
    let builders =
        scan.columns.iter().filter_map(|index| if *index < fixed_count { fixed[*index].take() } else { rest.next() });
    let arrays = builders.map(ColumnBuilder::finish).collect::<Result<_>>()?;
    Ok(RecordBatch::try_new_with_options(schema, arrays, &RecordBatchOptions::new().with_row_count(Some(rows)))?)
}

/// The batch of a page as encoded rows. The server calls this itself for views, since its cost is bounded by the page.
pub fn page_rows(scan: &ScanRequest, page: &[u8]) -> Result<Changes> {
    let needed: Vec<_> = scan.columns.iter().map(|index| scan.table.columns[*index].clone()).collect();
    let (batch, mut rows) = (batch(scan, Schema::new(fields(&needed)).into(), page)?, Changes::default());
    push_rows(batch.columns(), batch.num_rows(), &mut rows).map(|()| rows)
}

impl Columns<'_> {
    fn fill(&mut self, index: usize, field: &[u8], push: impl FnOnce(&mut ColumnBuilder<'_>, &[u8])) {
        if let Some(builder) = &mut self.fixed[index] {
            push(builder, field);
        }
    }

    /// Adds a row from its cells. A number in a cell is stored as its text, or else as a counter.
    fn push_cells(&mut self, cells: &[(&[u8], &[u8])], are_counters: bool) {
        for (name, builder) in self.rest.names.iter().zip(&mut self.rest.builders) {
            let value =
                cells.binary_search_by_key(&name.as_bytes(), |(column, _)| column).ok().map(|index| cells[index].1);
            match value.and_then(if are_counters { counter } else { evident_counter }) {
                Some(counter) => builder.push_integer(Some(counter)),
                None => builder.push_text(value),
            }
        }
    }

    /// Adds a row from the fields of a line, which `field` gives by position.
    fn push_fields<'a>(&mut self, field: impl Fn(usize) -> Option<&'a [u8]>) {
        self.indices.iter().zip(&mut self.rest.builders).for_each(|(index, builder)| builder.push_text(field(*index)));
    }

    fn push_body(&mut self, body: &[u8], format: ViewFormat, delimiter: u8) {
        if self.indices.is_empty() {
            return;
        }
        let line = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        match format {
            ViewFormat::Text => self.push_fields(|_| Some(body)),
            ViewFormat::Json => _ = self.rest.push_object(Some(&lossy(line))),
            ViewFormat::Clf => {
                let fields = split_clf(line);
                self.push_fields(|index| fields.get(index)?.as_deref());
            }
            ViewFormat::Csv | ViewFormat::Tsv => {
                let fields =
                    csv::split_leniently(line, if format == ViewFormat::Tsv { '\t' } else { delimiter.into() });
                self.push_fields(|index| fields.get(index).map(Vec::as_slice));
            }
        }
    }
}
