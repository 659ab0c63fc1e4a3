//! How a Kiji table is stored. A cell's column is its slot's id, its map key, and a zero byte.
//!
//! | Section | Key | Value |
//! |---|---|---|
//! | cells | row and column | the newest version: timestamp, schema revision, JSON; or a counter |
//! | versions | row, column, the timestamp inverted | an older version, in the same form |
//! | versions | row and column | a counter's timestamp |
//!
//! So a scan for newest values crosses no older ones, and a cell that keeps one version leaves no tombstones.

use std::ops::Range;

use crate::storage::dataset::cells::{self, Section};
pub(super) use crate::storage::dataset::kiji_cells::{split_column, split_version};
use crate::storage::engine::store::KeyRange;

pub const ALL_TIME: Range<i64> = 0..i64::MAX;

/// The prefix of the columns of a slot. With a map key, it is the whole of that key's column.
pub(super) fn column_prefix(slot: u32, map_key: Option<&str>) -> Vec<u8> {
    slot.to_be_bytes().into_iter().chain(map_key.into_iter().flat_map(|key| key.bytes().chain([0]))).collect()
}

pub(super) fn stamp_key(cell: &[u8]) -> Vec<u8> {
    cells::in_section(cell, Section::Versions)
}

pub(super) fn version_key(cell: &[u8], timestamp: i64) -> Vec<u8> {
    [stamp_key(cell).as_slice(), &(i64::MAX - timestamp).to_be_bytes()].concat()
}

/// The older versions of a cell within these times, newest first.
pub(super) fn versions_within(cell: &[u8], times: Range<i64>) -> KeyRange {
    let after = |timestamp| [version_key(cell, timestamp).as_slice(), &[0]].concat();
    after(times.end)..after(times.start)
}
