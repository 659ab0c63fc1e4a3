//! A job's input, cut into splits that mappers read independently from the job's snapshot.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use crate::model::clock::TimeMs;
use crate::model::dataset::DatasetType;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::names::Namespace;
use crate::model::row::cell_rows;
use crate::model::row::json::{KeyColumns, write_object};
use crate::model::spec::JobInput;
use crate::model::text::to_json;
use crate::storage::catalog::{datasets, streams};
use crate::storage::dataset::cells::{self, Section, split_key, write_key};
use crate::storage::dataset::kiji::{ReadRequest, Row, RowPage};
use crate::storage::dataset::{Dataset, DatasetAccess, KeyedRow, RowCollector};
use crate::storage::engine::store::{KeyRange, LogId, Snapshot};
use crate::storage::txn::Txn;

const SPLITS_MAX: usize = 512;
const PAGE_ROWS: usize = 256;
const PAGE_BYTES: usize = 256 << 10;

/// What is left of one part of the input.
#[derive(Clone)]
pub enum Split {
    Events(LogId, Range<Offset>),
    Cells(Arc<Dataset>, KeyRange),
}

impl Split {
    pub fn is_empty(&self) -> bool {
        match self {
            Self::Events(_, offsets) => offsets.is_empty(),
            Self::Cells(_, cells) => cells.is_empty(),
        }
    }
}

/// Cuts the input into splits of about equal length. That takes a pass over a dataset, which ends early with
/// the error of `check`.
pub fn plan(
    snapshot: &Arc<dyn Snapshot>,
    namespace: &Namespace,
    input: &JobInput,
    now_ms: TimeMs,
    check: impl Fn() -> Result<()>,
) -> Result<Vec<Split>> {
    let mut txn = Txn::new(snapshot.clone(), false);
    match input {
        JobInput::Stream(name) => {
            let stream = streams::get(&mut txn, &namespace.stream(name.clone()))?;
            let live = streams::live_offsets(&**snapshot, &stream, now_ms)?;
            let length = (live.end - live.start).div_ceil(SPLITS_MAX as u64).max(1);
            let split = |start: Offset| Split::Events(stream.log, start..live.end.min(start + length));
            Ok(live.clone().step_by(length as usize).map(split).collect())
        }
        JobInput::Dataset(name) => {
            let dataset = Arc::new(Dataset::new(datasets::get(&mut txn, &namespace.dataset(name.clone()))?)?);
            dataset.check_readable()?;
            let bounds = bounds(&**snapshot, &dataset, check)?;
            Ok(bounds
                .array_windows()
                .map(|[start, end]| Split::Cells(dataset.clone(), start.clone()..end.clone()))
                .collect())
        }
    }
}

/// A mapper gets a row at a time, but the entries of a time series one by one.
fn is_read_by_cell(dataset: &Dataset) -> bool {
    dataset.kind() == DatasetType::TimeseriesTable
}

fn bounds(snapshot: &dyn Snapshot, dataset: &Dataset, check: impl Fn() -> Result<()>) -> Result<Vec<Vec<u8>>> {
    let all = cells::section(dataset.record.id, Section::Cells);
    let (mut bounds, mut last_row, mut count, mut stride) = (Vec::new(), None, 0, 1);
    snapshot.scan(&all, &mut |key, _| {
        let (row, _) = split_key(key);
        if is_read_by_cell(dataset) || last_row.as_deref() != Some(&*row) {
            last_row = Some(row.into_owned());
            if count % stride == 0 {
                if bounds.len() == SPLITS_MAX {
                    bounds = std::mem::take(&mut bounds).into_iter().step_by(2).collect();
                    stride *= 2;
                }
                bounds.push(key.to_vec());
            }
            count += 1;
        }
        check().map(ControlFlow::Continue)
    })?;
    bounds.push(all.end);
    Ok(bounds)
}

/// The first rows of a split of cells, and the key at which the rest begins. The rows of a Kiji table have their entity
/// ids and newest values as JSON.
pub fn read_page(
    snapshot: &Arc<dyn Snapshot>,
    dataset: &Dataset,
    cells: &KeyRange,
    row_bytes_max: usize,
    now_ms: TimeMs,
) -> Result<(Vec<KeyedRow>, Vec<u8>)> {
    let (mut txn, mut scratch) = (Txn::new(snapshot.clone(), false), Vec::new());
    if dataset.kind() == DatasetType::KijiTable {
        let mut access = dataset.access(&mut txn, &mut scratch, now_ms);
        let mut table = access.kiji()?;
        let RowPage { rows, rest } = table.page(cells.clone(), &ReadRequest::newest(None, row_bytes_max), PAGE_ROWS)?;
        let as_json = |row: &Row<'_>| {
            (
                to_json(&table.layout.keys.id(&row.key)),
                row.newest().map(|(column, json)| (column.into(), json.into())).collect(),
            )
        };
        return Ok((rows.iter().map(as_json).collect(), rest.start));
    }
    if dataset.table().is_some() {
        return read_typed_page(&mut dataset.access(&mut txn, &mut scratch, now_ms), cells, row_bytes_max);
    }
    let (mut rows, mut rest) = (RowCollector::new(PAGE_ROWS, PAGE_BYTES, row_bytes_max), cells.end.clone());
    dataset.access(&mut txn, &mut scratch, now_ms).visit_range(cells.clone(), &mut |row, column, value| {
        let is_taken =
            if is_read_by_cell(dataset) { rows.take_as_row(row, column, value) } else { rows.take(row, column, value) };
        if !is_taken {
            write_key(&mut rest, dataset.record.id, row, column);
        }
        is_taken
    })?;
    if rows.is_overfull() && rows.rows.len() > 1 {
        // The last row may fit by itself, as the first of the next page.
        rows.rows.pop().inspect(|(row, cells)| write_key(&mut rest, dataset.record.id, row, &cells[0].0));
    } else {
        rows.check_whole()?;
    }
    Ok((rows.rows, rest))
}

/// [`read_page`] for a SQL table or a materialized view. Each row has its key as text, and one value, which is its JSON.
fn read_typed_page(
    access: &mut DatasetAccess<'_>,
    cells: &KeyRange,
    bytes_max: usize,
) -> Result<(Vec<KeyedRow>, Vec<u8>)> {
    const ROW_OVERHEAD_BYTES: usize = 128;
    let (record, table) = (&access.dataset.record, access.dataset.expect_table()?);
    let (mut rows, mut rest, mut size_bytes) = (Vec::new(), cells.end.clone(), 0usize);
    let bytes_max = bytes_max.saturating_add(PAGE_BYTES);
    access.visit_range(cells.clone(), &mut |key, column, cell| {
        if size_bytes >= PAGE_BYTES {
            write_key(&mut rest, record.id, key, column);
            return false;
        }
        for (row, copies) in cell_rows(cell) {
            let (key, mut json) = (KeyColumns::primary(table).map(|key| key.text(row)).unwrap_or_default(), Vec::new());
            write_object(&table.columns, row, &mut json);
            size_bytes = size_bytes.saturating_add((json.len() + ROW_OVERHEAD_BYTES).saturating_mul(copies as usize));
            if size_bytes > bytes_max {
                return false;
            }
            rows.extend(std::iter::repeat_n((key, vec![(column.to_vec(), json)]), copies as usize));
        }
        true
    })?;
    if size_bytes > bytes_max {
        return Err(Error::too_large(format!(
            "a row of {} with its identical copies is too large for a job (call_bytes_max)",
            record.name
        )));
    }
    Ok((rows, rest))
}
