//! The keys of a dataset. After the dataset's prefix comes a byte for the section, and then:
//!
//! | Section | Key | Value |
//! |---|---|---|
//! | cells | the row with each `00` written `00 ff`, the terminator `00 00`, the column | the cell's value |
//! | stamps | as for cells | when the cell was written, if the dataset has a TTL |
//! | index | XXH3-128 of a column and its value, the row | empty |
//! | index, of a SQL table or a view | see [`super::index_entries`] | the row |
//! | versions | see [`super::kiji`] | the older versions of a Kiji table's cell |
//!
//! Every type of dataset is rows of columns, and cells sort by row and then by column whatever bytes those hold.

use std::borrow::Cow;

use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use crate::model::error::Result;
use crate::model::event::check_key_size;
use crate::storage::engine::store::KeyRange;
use crate::storage::records::datasets::DatasetId;
use crate::storage::records::keys::{self, CELLS_PREFIX_BYTES, prefix_range};

/// The one column of a key-value table or an object store.
pub const VALUE_COLUMN: &[u8] = b"c";

#[derive(Clone, Copy)]
pub enum Section {
    Cells,
    Stamps,
    Index,
    Versions,
}

const SECTION_PREFIX_BYTES: usize = CELLS_PREFIX_BYTES + 1;

fn section_prefix(dataset: DatasetId, section: u8) -> Vec<u8> {
    [keys::cells(dataset).as_slice(), &[section]].concat()
}

pub fn section(dataset: DatasetId, section: Section) -> KeyRange {
    prefix_range(section_prefix(dataset, section as u8))
}

/// Every key of a dataset. Both bounds begin with its prefix.
pub fn all_sections(dataset: DatasetId) -> KeyRange {
    section_prefix(dataset, 0)..section_prefix(dataset, u8::MAX)
}

pub fn is_in(key: &[u8], section: Section) -> bool {
    key.get(CELLS_PREFIX_BYTES) == Some(&(section as u8))
}

/// The key for the same cell in another section.
pub fn in_section(key: &[u8], section: Section) -> Vec<u8> {
    let mut key = key.to_vec();
    key[CELLS_PREFIX_BYTES] = section as u8;
    key
}

pub fn index_key(dataset: DatasetId, column: &[u8], value: &[u8], row: &[u8]) -> Vec<u8> {
    let hash = xxh3_128_with_seed(value, xxh3_64(column));
    [&section_prefix(dataset, Section::Index as u8), hash.to_be_bytes().as_slice(), row].concat()
}

pub fn indexed_row(index_key: &[u8]) -> &[u8] {
    index_key.get(SECTION_PREFIX_BYTES + size_of::<u128>()..).unwrap_or_default()
}

/// The key of an entry in an index of a SQL table or a materialized view.
pub fn ordered_index_key(dataset: DatasetId, index: u64, position: &[u8]) -> Vec<u8> {
    [keys::cells(dataset).as_slice(), &[Section::Index as u8], &index.to_be_bytes(), position].concat()
}

pub fn index_position(ordered_index_key: &[u8]) -> &[u8] {
    ordered_index_key.get(SECTION_PREFIX_BYTES + size_of::<u64>()..).unwrap_or_default()
}

/// The column of a time series' entry, which sorts by time.
pub fn time_column(time_ms: i64) -> [u8; 8] {
    (time_ms ^ i64::MIN).to_be_bytes()
}

pub fn column_time(column: &[u8]) -> i64 {
    column.first_chunk().map_or(0, |time| i64::from_be_bytes(*time) ^ i64::MIN)
}

#[inline]
fn push_row(key: &mut Vec<u8>, dataset: DatasetId, mut row: &[u8]) {
    key.extend_from_slice(&keys::cells(dataset));
    key.push(Section::Cells as u8);
    while let Some(zero) = row.iter().position(|byte| *byte == 0) {
        key.extend_from_slice(&row[..=zero]);
        key.push(0xff);
        row = &row[zero + 1..];
    }
    key.extend_from_slice(row);
}

/// Replaces the contents of `key` with the cell's key.
#[inline]
pub fn write_key(key: &mut Vec<u8>, dataset: DatasetId, row: &[u8], column: &[u8]) {
    key.clear();
    push_row(key, dataset, row);
    key.extend_from_slice(&[0, 0]);
    key.extend_from_slice(column);
}

/// The row and column of a cell's key.
pub fn split_key(key: &[u8]) -> (Cow<'_, [u8]>, &[u8]) {
    let mut rest = key.get(SECTION_PREFIX_BYTES..).unwrap_or_default();
    let mut row = Vec::new();
    while let Some(zero) = memchr::memchr(0, rest) {
        let after = rest.get(zero + 2..).unwrap_or_default();
        if rest.get(zero + 1) != Some(&0xff) {
            let part = &rest[..zero];
            return (if row.is_empty() { part.into() } else { [&row, part].concat().into() }, after);
        }
        row.extend_from_slice(&rest[..=zero]);
        rest = after;
    }
    (row.into(), rest)
}

/// Which keys a scan covers. Bounds that are given together all apply.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Scan {
    start: Vec<u8>,
    /// Where in the row `start` a scan of rows begins.
    start_column: Vec<u8>,
    stop: Option<Vec<u8>>,
    prefix: Vec<u8>,
    pub(crate) limit: Option<usize>,
}

impl Scan {
    /// Every key.
    pub fn all() -> Self {
        Self::default()
    }

    /// Begins at this key, inclusive.
    pub fn start(self, key: impl AsRef<[u8]>) -> Self {
        Self { start: key.as_ref().into(), ..self }
    }

    /// Ends before this key.
    pub fn stop(self, key: impl AsRef<[u8]>) -> Self {
        Self { stop: Some(key.as_ref().into()), ..self }
    }

    /// Only keys that begin with these bytes.
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        Self { prefix: prefix.as_ref().into(), ..self }
    }

    /// At most this many keys.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// Begins at this cell.
    pub(crate) fn resume(self, row: Vec<u8>, column: Vec<u8>) -> Self {
        Self { start: row, start_column: column, ..self }
    }

    /// The scan with each bound that is set converted. `convert` is also told whether the bound is the prefix.
    pub(crate) fn with_converted_bounds(&self, convert: impl Fn(&[u8], bool) -> Result<Vec<u8>>) -> Result<Self> {
        let unless_empty =
            |bound: &[u8], is_prefix| if bound.is_empty() { Ok(Vec::new()) } else { convert(bound, is_prefix) };
        Ok(Self {
            start: unless_empty(&self.start, false)?,
            start_column: Vec::new(),
            stop: self.stop.as_deref().map(|stop| convert(stop, false)).transpose()?,
            prefix: unless_empty(&self.prefix, true)?,
            limit: self.limit,
        })
    }

    /// The columns of a row that this scan of rows covers.
    pub(crate) fn columns_of(&self, row: &[u8]) -> Self {
        Self::all().start(if row == self.start { self.start_column.as_slice() } else { &[] })
    }

    pub(crate) fn check_bounds(&self) -> Result<()> {
        let bounds = [&self.start, &self.start_column, self.stop.as_deref().unwrap_or_default(), &self.prefix];
        bounds.into_iter().try_for_each(|bound| check_key_size("scan bound", bound))
    }

    fn range(&self, encode: impl Fn(&mut Vec<u8>, &[u8])) -> KeyRange {
        let encoded = |bound: &[u8]| {
            let mut key = Vec::new();
            encode(&mut key, bound);
            key
        };
        let KeyRange { start, mut end } = prefix_range(encoded(&self.prefix));
        if let Some(stop) = &self.stop {
            end = end.min(encoded(stop));
        }
        start.max(encoded(&self.start))..end
    }

    pub(crate) fn over_rows(&self, dataset: DatasetId) -> KeyRange {
        let (rows, mut first_cell) = (self.range(|key, row| push_row(key, dataset, row)), Vec::new());
        write_key(&mut first_cell, dataset, &self.start, &self.start_column);
        rows.start.max(first_cell)..rows.end
    }

    pub(crate) fn over_index(&self, dataset: DatasetId, column: &[u8], value: &[u8]) -> KeyRange {
        self.range(|key, row| *key = index_key(dataset, column, value, row))
    }

    pub(crate) fn over_ordered_index(&self, dataset: DatasetId, index: u64) -> KeyRange {
        self.range(|key, position| *key = ordered_index_key(dataset, index, position))
    }

    pub(crate) fn over_columns(&self, dataset: DatasetId, row: &[u8]) -> KeyRange {
        self.range(|key, column| write_key(key, dataset, row, column))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_split_and_scan_like_their_rows_and_columns() {
        let dataset = DatasetId(0xff);
        for seed in 0..3000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut bytes = || (0..rng.usize(..4)).map(|_| [0, 1, 0xff][rng.usize(..3)]).collect::<Vec<u8>>();
            let cells = [(bytes(), bytes()), (bytes(), bytes())];
            let [key, other] = cells.each_ref().map(|(row, column)| {
                let mut key = Vec::new();
                write_key(&mut key, dataset, row, column);
                key
            });
            let (row, column) = &cells[0];
            assert_eq!(key.cmp(&other), cells[0].cmp(&cells[1]), "seed {seed}");
            assert_eq!(split_key(&key), (row.into(), column.as_slice()), "seed {seed}");

            let (start, stop, mut prefix) = (bytes(), bytes(), bytes());
            prefix.truncate(1);
            let scan = Scan::all().start(&start).stop(&stop).prefix(&prefix);
            let covers = |name: &Vec<u8>| (&start..&stop).contains(&name) && name.starts_with(&prefix);
            assert_eq!(scan.over_rows(dataset).contains(&key), covers(row), "seed {seed}");
            assert_eq!(scan.over_columns(dataset, row).contains(&key), covers(column), "seed {seed}");
            assert_eq!(Scan::all().over_columns(dataset, row).contains(&other), *row == cells[1].0, "seed {seed}");
        }
    }
}
