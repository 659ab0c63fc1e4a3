//! Reads rows. `max_versions` and the TTL are enforced here, since reclaiming lags.

use std::ops::{ControlFlow, Range};

use foldhash::HashMap;

use super::encoding::{ALL_TIME, column_prefix, split_column, split_version, stamp_key, versions_within};
use super::table::Table;
use crate::model::dataset::counter_of;
use crate::model::error::{Error, Result};
use crate::model::kiji::entity::to_hex;
use crate::model::kiji::layout::{Column, Layout, Selection, Slot, UNLIMITED};
use crate::storage::dataset::PageSize;
use crate::storage::dataset::cells::split_key;
use crate::storage::engine::store::KeyRange;
use crate::storage::records::keys::prefix_range;

/// A page ends at the first row after this many bytes have been scanned.
const PAGE_BYTES: usize = 256 << 10;
const VERSION_OVERHEAD_BYTES: usize = 64;

#[derive(Clone)]
pub struct ReadRequest {
    /// `None` for all columns.
    pub columns: Option<Selection>,
    /// The limit on the versions of each cell.
    pub versions_max: usize,
    pub times: Range<i64>,
    /// The limit on the size of each row.
    pub bytes_max: usize,
}

impl ReadRequest {
    pub fn newest(columns: Option<Selection>, bytes_max: usize) -> Self {
        Self { columns, versions_max: 1, times: ALL_TIME, bytes_max }
    }
}

pub struct CellVersion {
    pub timestamp: i64,
    pub json: Vec<u8>,
}

pub struct Row<'a> {
    pub key: Vec<u8>,
    /// Each cell has a map key, which may be empty, and at least one version, newest first.
    cells: Vec<(Slot<'a>, String, Vec<CellVersion>)>,
    pub size_bytes: usize,
}

impl Row<'_> {
    fn new(key: Vec<u8>) -> Self {
        Self { size_bytes: key.len(), key, cells: Vec::new() }
    }

    pub fn cells(&self) -> impl Iterator<Item = (Column<'_>, &[CellVersion])> {
        self.cells.iter().map(|(slot, map_key, versions)| (Column { slot: *slot, map_key }, versions.as_slice()))
    }

    /// The newest JSON under each `family:qualifier`.
    pub fn newest(&self) -> impl Iterator<Item = (String, &[u8])> {
        self.cells().map(|(column, versions)| (column.to_string(), versions[0].json.as_slice()))
    }

    fn charge(&mut self, bytes: usize, bytes_max: usize) -> Result<()> {
        self.size_bytes += bytes + VERSION_OVERHEAD_BYTES;
        if self.size_bytes > bytes_max {
            let advice = "ask for fewer columns or versions";
            return Err(Error::too_large(format!(
                "the row {:.80} does not fit in {bytes_max} bytes (call_bytes_max); {advice}",
                to_hex(&self.key)
            )));
        }
        Ok(())
    }
}

/// Whole rows, and the range of cells that is left after them.
pub struct RowPage<'a> {
    pub rows: Vec<Row<'a>>,
    pub rest: KeyRange,
}

impl RowPage<'_> {
    /// The key of the row at which the next page begins, or `None` if this is the last page.
    pub fn next_row(&self) -> Option<Vec<u8>> {
        (!self.rest.is_empty()).then(|| split_key(&self.rest.start).0.into_owned())
    }
}

/// The chosen slots by their ids, each with its chosen map keys, or `None` for all of them.
type Chosen<'a> = HashMap<u32, (Slot<'a>, Option<Vec<String>>)>;

fn choose<'a>(layout: &'a Layout, columns: Option<&Selection>) -> Chosen<'a> {
    let choose = |slot: Slot<'a>| {
        let Some(columns) = columns else { return Some((slot.id, (slot, None))) };
        let map_keys: Option<Vec<_>> =
            columns.iter().filter(|(id, _)| *id == slot.id).map(|(_, map_key)| map_key.clone()).collect();
        map_keys.as_ref().is_none_or(|map_keys| !map_keys.is_empty()).then_some((slot.id, (slot, map_keys)))
    };
    layout.slots().filter_map(choose).collect()
}

impl<'b> Table<'_, 'b> {
    /// The ranges of a row's cells that hold these columns, sorted and without overlap.
    pub(super) fn ranges(&self, row: &[u8], columns: Option<&Selection>) -> Vec<KeyRange> {
        let Some(columns) = columns else { return vec![prefix_range(self.key(row, &[]))] };
        let mut prefixes: Vec<_> =
            columns.iter().map(|(slot, map_key)| column_prefix(*slot, map_key.as_deref())).collect();
        prefixes.sort_unstable();
        prefixes.dedup_by(|later, earlier| later.starts_with(earlier));
        prefixes.into_iter().map(|prefix| prefix_range(self.key(row, &prefix))).collect()
    }

    /// An absent row has no cells.
    pub fn row(&mut self, key: &[u8], request: &ReadRequest) -> Result<Row<'b>> {
        let (chosen, mut row) = (choose(self.layout, request.columns.as_ref()), Row::new(key.to_vec()));
        for mut range in self.ranges(key, request.columns.as_ref()) {
            while !range.is_empty() {
                for (cell, newest) in self.access.raw().take_page(&mut range)? {
                    self.add_cell(&mut row, &chosen, &cell, &newest, request)?;
                }
            }
        }
        Ok(row)
    }

    /// The first rows in a range of cells, leaving out those that have nothing that the request asks for.
    pub fn page(&mut self, mut cells: KeyRange, request: &ReadRequest, rows_max: usize) -> Result<RowPage<'b>> {
        let (chosen, mut rows, mut seen_bytes) =
            (choose(self.layout, request.columns.as_ref()), Vec::<Row<'_>>::new(), 0);
        let mut size = PageSize::for_limit(Some(rows_max));
        'cells: while !cells.is_empty() {
            for (cell, newest) in self.access.raw().take_growing_page(&mut cells, &mut size)? {
                let key = split_key(&cell).0;
                if rows.last().is_none_or(|row| row.key != *key) {
                    rows.pop_if(|row| row.cells.is_empty());
                    if rows.len() == rows_max || seen_bytes > PAGE_BYTES {
                        cells.start = self.key(&key, &[]);
                        break 'cells;
                    }
                    rows.push(Row::new(key.into_owned()));
                }
                let Some(row) = rows.last_mut() else { continue };
                let size_before = row.size_bytes;
                self.add_cell(row, &chosen, &cell, &newest, request)?;
                seen_bytes += (row.size_bytes - size_before).max(cell.len() + newest.len());
            }
        }
        rows.pop_if(|row| row.cells.is_empty());
        Ok(RowPage { rows, rest: cells })
    }

    fn add_cell(
        &mut self,
        row: &mut Row<'b>,
        chosen: &Chosen<'b>,
        cell: &[u8],
        newest: &[u8],
        request: &ReadRequest,
    ) -> Result<()> {
        let (id, map_key, _) = split_column(split_key(cell).1)?;
        let Some((slot, _)) = chosen
            .get(&id)
            .filter(|(_, map_keys)| map_keys.as_ref().is_none_or(|map_keys| map_keys.iter().any(|key| key == map_key)))
        else {
            return Ok(());
        };
        let versions = self.read_cell(*slot, cell, newest, request, &mut |bytes| {
            row.charge(map_key.len() + bytes, request.bytes_max)
        })?;
        if !versions.is_empty() {
            row.cells.push((*slot, map_key.to_owned(), versions));
        }
        Ok(())
    }

    /// One cell's versions, newest first.
    pub fn versions(&mut self, row: &[u8], column: Column<'_>, request: &ReadRequest) -> Result<Vec<CellVersion>> {
        let (cell, mut row) = (self.cell(row, column), Row::new(row.to_vec()));
        let Some(newest) = self.access.raw().get(&cell)? else { return Ok(Vec::new()) };
        self.read_cell(column.slot, &cell, &newest, request, &mut |bytes| row.charge(bytes, request.bytes_max))
    }

    fn read_cell(
        &mut self,
        slot: Slot<'_>,
        cell: &[u8],
        newest: &[u8],
        request: &ReadRequest,
        charge: &mut dyn FnMut(usize) -> Result<()>,
    ) -> Result<Vec<CellVersion>> {
        let times = request.times.start.max(slot.retention.oldest_ms(self.access.now_ms))..request.times.end;
        if slot.schema.is_counter() {
            let timestamp = counter_of(self.access.raw().get(&stamp_key(cell))?.as_deref())?;
            let version = CellVersion { timestamp, json: counter_of(Some(newest))?.to_string().into() };
            return charge(newest.len()).map(|()| times.contains(&timestamp).then_some(version).into_iter().collect());
        }
        let (mut versions, mut kept_left) = (Vec::new(), slot.retention.max_versions);
        let mut take = |stored: &[u8]| {
            let (timestamp, revision, json) = split_version(stored)?;
            if times.contains(&timestamp) && versions.len() < request.versions_max {
                charge(json.len())?;
                versions.push(CellVersion { timestamp, json: slot.schema.decode(revision, json)?.into_owned() });
            }
            kept_left -= 1;
            let is_done = kept_left == 0 || versions.len() == request.versions_max || timestamp <= times.start;
            Ok(if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        };
        if take(newest)?.is_continue() {
            // Versions that are too new for the request still count towards a limit.
            let end = split_version(newest)?.0.min(if slot.retention.max_versions == UNLIMITED {
                times.end
            } else {
                i64::MAX
            });
            self.access.raw().scan(versions_within(cell, times.start..end), &mut |_, stored| take(stored))?;
        }
        Ok(versions)
    }
}
