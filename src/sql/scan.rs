//! Reads a page of a table from the query's snapshot, in the table's [`PageLayout`].

use serde_json::Value;

use super::catalog::Catalog;
use super::ranges::{self, Ranges, Span};
use super::table::{PageLayout, TableOrigin, id_columns, shows_components};
use super::worker_protocol::{Cursor, ScanRequest, push_field};
use crate::model::error::{Error, Result, quoted};
use crate::model::event::KEY_BYTES_MAX;
use crate::model::kiji::entity::ComponentType;
use crate::model::kiji::layout::Layout;
use crate::model::names::Name;
use crate::model::text::to_json;
use crate::storage::catalog::streams;
use crate::storage::dataset::DatasetAccess;
use crate::storage::dataset::cells::{self, VALUE_COLUMN, column_time, write_key};
use crate::storage::dataset::kiji::{self, ReadRequest};
use crate::storage::engine::store::KeyRange;
use crate::storage::log::{self, LogReader};

const PAGE_ROWS: usize = 8192;
const PAGE_BYTES: usize = 2 << 20;
/// Past this many combinations of the key columns' values, fewer columns narrow the scan.
const RANGES_MAX: usize = 10_000;

/// The encoded entries, and where the next page begins if there may be one.
pub type Page = (Vec<u8>, Option<Cursor>);

pub fn read_page(catalog: &Catalog, scan: &ScanRequest) -> Result<Page> {
    let name = match &scan.table.origin {
        TableOrigin::Stream(name) => return events(catalog, name, scan),
        TableOrigin::Dataset(name) => name,
    };
    let (dataset, mut txn, mut key) = (catalog.dataset(name)?, catalog.txn(), Vec::new());
    dataset.check_readable()?;
    let mut access = dataset.access(&mut txn, &mut key, catalog.now_ms);
    match scan.table.page_layout {
        PageLayout::Entities => entities(&mut access.kiji()?, scan, catalog.row_bytes_max),
        PageLayout::SqlRows => sql_rows(&mut access, scan),
        _ => cells(&mut access, scan, catalog.row_bytes_max),
    }
}

/// The cursor is the key of a cell, or a position in an index.
fn sql_rows(access: &mut DatasetAccess<'_>, scan: &ScanRequest) -> Result<Page> {
    let (mut page, mut cells, mut next) = (Vec::new(), 0, None);
    let needs_keys = scan.columns.contains(&scan.table.columns.len());
    let mut take = |position: &[u8], key: &[u8], cell: &[u8]| {
        if cells == scan.rows_max.clamp(1, PAGE_ROWS) || page.len() >= PAGE_BYTES {
            next = Some(position.to_vec());
            return false;
        }
        push_field(&mut page, if needs_keys { key } else { &[] });
        push_field(&mut page, cell);
        cells += 1;
        true
    };
    for span in scan.ranges[0].and(&Ranges::of([(scan.cursor.clone(), None)])).spans() {
        let mut has_room = true;
        let mut visit = |position: &[u8], key: &[u8], cell: &[u8]| {
            has_room = take(position, key, cell);
            has_room
        };
        match (&scan.index, ranges::point(span)) {
            (Some(index), _) => access.visit_index(index, &cell_scan(span), visit)?,
            (None, Some(key)) => _ = access.get(key, VALUE_COLUMN)?.map(|cell| visit(key, key, &cell)),
            (None, None) => access.visit_cell_rows(&cell_scan(span), |key, cell| visit(key, key, cell))?,
        }
        if !has_room {
            break;
        }
    }
    Ok((page, next))
}

/// What is left of the ranges from the cursor on.
fn remaining(ranges: impl IntoIterator<Item = KeyRange>, cursor: &Cursor) -> impl Iterator<Item = KeyRange> {
    ranges.into_iter().map(|range| range.start.max(cursor.clone())..range.end).filter(|range| !range.is_empty())
}

/// The scan of the cells in a span. No key is longer than the limit, so a longer bound can be cut short.
fn cell_scan((start, end): &Span) -> cells::Scan {
    let cut = |bound: &[u8]| bound[..bound.len().min(KEY_BYTES_MAX + 1)].to_vec();
    end.iter().fold(cells::Scan::all().start(cut(start)), |scan, end| scan.stop(cut(end)))
}

fn cells(access: &mut DatasetAccess<'_>, scan: &ScanRequest, row_bytes_max: usize) -> Result<Page> {
    let (id, page_layout, times) = (access.dataset.record.id, scan.table.page_layout, scan.ranges.get(1));
    let seeks = times.filter(|times| times.spans().len() * scan.ranges[0].spans().len() <= RANGES_MAX);
    let ranges = scan.ranges[0].spans().iter().flat_map(|span| {
        match ranges::point(span).filter(|key| key.len() <= KEY_BYTES_MAX).zip(seeks) {
            Some((key, times)) => times.spans().iter().map(|times| cell_scan(times).over_columns(id, key)).collect(),
            None => vec![cell_scan(span).over_rows(id)],
        }
    });
    let is_needed = |index: usize| scan.columns.contains(&index);
    let needs_values = scan.columns.iter().any(|index| *index >= scan.table.keys);
    let needed_cells: Vec<_> = scan
        .columns
        .iter()
        .filter(|index| **index > 0)
        .map(|index| scan.table.columns[*index].stored_name.as_bytes())
        .collect();
    let needs_keys = is_needed(0) || matches!(page_layout, PageLayout::Rows { .. });

    let (mut page, mut rows, mut seen, mut next) = (Vec::new(), 0, 0, None);
    let (mut last_row, mut row_start) = (None::<Vec<u8>>, 0);
    for range in remaining(ranges, &scan.cursor) {
        access.visit_range(range, &mut |row, column, value| {
            let is_new_row = !matches!(page_layout, PageLayout::Rows { .. }) || last_row.as_deref() != Some(row);
            if is_new_row && (rows == scan.rows_max || seen == PAGE_ROWS || page.len() >= PAGE_BYTES) {
                write_key(next.insert(Vec::new()), id, row, column);
                return false;
            }
            seen += usize::from(is_new_row);
            if times.is_some_and(|times| !times.contains(column)) {
                return true;
            }
            if let PageLayout::Rows { .. } = page_layout {
                if is_new_row {
                    (last_row, row_start) = (Some(row.to_vec()), page.len());
                } else if !needed_cells.contains(&column) {
                    return true;
                }
            }
            rows += usize::from(is_new_row);
            push_field(&mut page, if needs_keys { row } else { &[] });
            if !matches!(page_layout, PageLayout::Values | PageLayout::Objects) {
                push_field(&mut page, column);
            }
            push_field(&mut page, if needs_values { value } else { &[] });
            last_row.is_none() || page.len() - row_start <= row_bytes_max
        })?;
        if let Some(row) = last_row.as_ref().filter(|_| page.len() - row_start > row_bytes_max) {
            return Err(Error::too_large(format!(
                "the row {} does not fit in {row_bytes_max} bytes (call_bytes_max)",
                quoted(row)
            )));
        }
        if next.is_some() {
            break;
        }
    }
    Ok((page, next))
}

/// The row keys that the ranges allow, as far as single values of the first components tell.
fn entity_scans(layout: &Layout, ranges: &[Ranges]) -> Vec<cells::Scan> {
    let (keys, mut prefixes) = (&layout.keys, vec![Vec::<Value>::new()]);
    for (index, ranges) in ranges.iter().enumerate() {
        let is_text = !shows_components(layout) || keys.components[index].kind == ComponentType::String;
        let value = |span| {
            ranges::point(span)
                .map(|bytes| if is_text { String::from_utf8_lossy(bytes).into() } else { column_time(bytes).into() })
        };
        let values: Option<Vec<Value>> = ranges.spans().iter().map(value).collect();
        let Some(values) = values.filter(|values| index == 0 || values.len() * prefixes.len() <= RANGES_MAX) else {
            break;
        };
        prefixes = prefixes
            .iter()
            .flat_map(|prefix| values.iter().map(|value| [prefix.as_slice(), std::slice::from_ref(value)].concat()))
            .collect();
    }
    let needed = if shows_components(layout) && keys.hash_bytes > 0 { keys.hashed } else { 1 };
    if prefixes.first().is_some_and(|prefix| prefix.len() < needed) {
        return vec![cells::Scan::all()];
    }
    // A value that can't be encoded as a key belongs to no entity, and is left out.
    let key = |prefix: &Vec<Value>| {
        if shows_components(layout) { keys.prefix(prefix).ok() } else { entity_key(layout, prefix).ok() }
    };
    let spans = prefixes.iter().filter_map(key).map(|key| {
        (key.clone(), if shows_components(layout) { ranges::past_prefix(&key) } else { Some(ranges::after(&key)) })
    });
    Ranges::of(spans).spans().iter().map(cell_scan).collect()
}

/// The row key for the values of a table's id columns.
pub fn entity_key(layout: &Layout, id: &[Value]) -> Result<Vec<u8>> {
    match id {
        [Value::String(text)] if layout.keys.hides_id => layout.keys.parse(text),
        [text] if !shows_components(layout) => layout.keys.key(text),
        _ => layout.keys.key(&id.into()),
    }
}

fn entities(table: &mut kiji::Table<'_, '_>, scan: &ScanRequest, row_bytes_max: usize) -> Result<Page> {
    let (layout, mut page) = (table.layout, Vec::new());
    let (slots, ids): (Vec<_>, _) = (layout.slots().collect(), id_columns(layout));
    let mut ranges = remaining(
        entity_scans(layout, &scan.ranges).iter().map(|rows| table.cells_of(rows)).collect::<Vec<_>>(),
        &scan.cursor,
    );
    // A row exists if it has any cell, so all its cells are read.
    let (request, mut rows) = (ReadRequest::newest(None, row_bytes_max), 0);
    let mut range = ranges.next();
    while let Some(cells) = range.take_if(|_| rows < scan.rows_max.min(PAGE_ROWS) && page.len() < PAGE_BYTES) {
        let found = table.page(cells, &request, scan.rows_max - rows)?;
        rows += found.rows.len();
        range = Some(found.rest).filter(|rest| !rest.is_empty()).or_else(|| ranges.next());
        for row in &found.rows {
            let id = match layout.keys.id(&row.key) {
                Value::Array(components) => components,
                Value::Object(_) => vec![layout.keys.show(&row.key).into()],
                text => vec![text],
            };
            // Each entry begins with an empty field, so that it can be counted even if no column is needed.
            push_field(&mut page, &[]);
            for index in &scan.columns {
                let Some(slot) = index.checked_sub(ids).map(|index| slots[index]) else {
                    push_field(&mut page, &to_json(&id.get(*index)));
                    continue;
                };
                let mut cells = row
                    .cells()
                    .filter(|(column, _)| column.slot.id == slot.id)
                    .map(|(column, versions)| (column.map_key, &versions[0].json));
                if slot.column.is_some() {
                    push_field(&mut page, cells.next().map_or(b"null", |(_, json)| json));
                } else {
                    let entries: Vec<_> =
                        cells.map(|(key, json)| [&to_json(key), b":".as_slice(), json].concat()).collect();
                    push_field(&mut page, &[b"{", entries.join(&b',').as_slice(), b"}"].concat());
                }
            }
        }
    }
    Ok((page, range.map(|rest| rest.start)))
}

fn events(catalog: &Catalog, name: &Name, scan: &ScanRequest) -> Result<Page> {
    let (stream, snapshot) =
        (streams::get(&mut catalog.txn(), &catalog.namespace.stream(name.clone()))?, &*catalog.snapshot);
    let (state, live) = (log::state(snapshot, stream.log)?, streams::live_offsets(snapshot, &stream, catalog.now_ms)?);
    let first = live.start.max(scan.cursor.first_chunk().map_or(0, |offset| u64::from_be_bytes(*offset)));
    let offset_at =
        |time_ms: i128| log::first_since(snapshot, stream.log, &state, time_ms.clamp(0, u64::MAX.into()) as u64);
    let (needs_headers, needs_body) = (scan.columns.contains(&1), scan.columns.iter().any(|index| *index > 1));
    let (mut page, mut rows, mut reader) = (Vec::new(), 0, LogReader::new(stream.log));
    for times in scan.ranges.first().unwrap_or(&Ranges::all()).spans().iter().map(ranges::numbers) {
        for offset in offset_at(times.start)?.max(first)..offset_at(times.end)? {
            if rows == scan.rows_max.min(PAGE_ROWS) || page.len() >= PAGE_BYTES {
                return Ok((page, Some(offset.to_be_bytes().into())));
            }
            let entry = reader.entry(snapshot, offset)?;
            if scan.table.page_layout == PageLayout::Bodies {
                push_field(&mut page, entry.record.body);
            } else {
                push_field(&mut page, &entry.time_ms.to_be_bytes());
                push_field(&mut page, if needs_headers { entry.record.headers } else { &[] });
                push_field(&mut page, if needs_body { entry.record.body } else { &[] });
            }
            rows += 1;
        }
    }
    Ok((page, None))
}
