//! Tells a header from a first row by the kinds of their cells. A name differs in kind from the values below it, and
//! a value does not. Where all cells are plain text there is no telling, and the first record counts as the header.

use super::records::Record;
use crate::connectors::rows::dates;
use crate::connectors::rows::numbers::{self, ParsedNumber};

/// What people and programs write for a value that they do not have.
const MISSING: [&str; 8] = ["", "-", "?", "na", "n/a", "nan", "null", r"\n"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum CellKind {
    Number,
    DateOrTime,
    Boolean,
    /// The address of a mailbox or a web page.
    Address,
    Text,
}

pub fn is_number(cell: &str) -> bool {
    numbers::read(cell.trim()) != ParsedNumber::NoNumber
}

pub fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|word| word.eq_ignore_ascii_case(cell.trim()))
}

/// `None` for a missing value.
fn kind(cell: &str) -> Option<CellKind> {
    let cell = cell.trim();
    let is_among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(cell));
    let is_mailbox = cell.split_once('@').is_some_and(|(user, host)| !user.is_empty() && host.contains('.'));
    Some(match cell {
        _ if is_missing(cell) => return None,
        _ if is_number(cell.trim_matches(['$', '€', '£', '¥', '%'])) => CellKind::Number,
        _ if dates::is_date_or_time(cell) => CellKind::DateOrTime,
        _ if is_among(&["true", "false"]) => CellKind::Boolean,
        _ if (is_mailbox || cell.contains("://")) && !cell.contains(' ') => CellKind::Address,
        _ => CellKind::Text,
    })
}

fn column(records: &[Record], column_index: usize) -> impl Iterator<Item = CellKind> {
    records.iter().filter_map(move |record| kind(record.cells.get(column_index)?))
}

/// The cells in these columns, if all are whole numbers.
fn whole_numbers(record: &Record, column_indexes: &[usize]) -> Option<Vec<u32>> {
    column_indexes.iter().map(|column_index| record.cells.get(*column_index)?.trim().parse().ok()).collect()
}

/// Whether the record's numbers name columns: years, as in `country,2019,2020`, or a table's axis, as in `,0,1,2`.
pub fn has_numbers_for_names(record: &Record, below: &[Record]) -> bool {
    let column_indexes: Vec<_> =
        (0..record.cells.len()).filter(|column_index| is_number(&record.cells[*column_index])).collect();
    let Some(names) = whole_numbers(record, &column_indexes).filter(|names| !names.is_empty()) else { return false };
    let is_axis = record.cells[0].trim().is_empty()
        && names.len() == record.cells.len() - 1
        && names.is_sorted_by(|left, right| left < right)
        && below.iter().all(|row| !row.cells[0].trim().is_empty());
    let are_years = |numbers: &[u32]| numbers.iter().all(|number| (1800..=2100).contains(number));
    let is_series = |years: &[u32]| years.array_windows().all(|[left, right]| left.abs_diff(*right) == 1);
    let is_alike = |row: &Record| {
        let filled = column_indexes
            .iter()
            .filter(|column_index| row.cells.get(**column_index).is_some_and(|cell| !is_missing(cell)));
        whole_numbers(row, &filled.copied().collect::<Vec<_>>())
            .filter(|values| !values.is_empty())
            .is_some_and(|values| are_years(&values) && (is_series(&values) || !is_series(&names)))
    };
    // This is how pandas numbers columns that have no names.
    let is_numbered = record.cells.len() > 2
        && names.iter().copied().eq(0..record.cells.len() as u32)
        && !below.iter().any(|row| whole_numbers(row, &column_indexes).is_some_and(|values| is_series(&values)));
    is_axis || is_numbered || (names.len() > 1 && are_years(&names) && !below.iter().any(is_alike))
}

/// A cell of the record that is of the same kind as its column, unless another cell is clearly its column's name.
/// A header seldom begins with a value, so one that does needs more names than values.
pub fn value_among_names<'a>(record: &'a Record, below: &[Record]) -> Option<&'a str> {
    let cells = || record.cells.iter().enumerate().filter_map(|(column_index, cell)| Some((column_index, kind(cell)?)));
    let is_name = |(column_index, own): (usize, CellKind)| {
        let mut kinds = column(below, column_index);
        kinds.next().is_some_and(|first| first != own && first != CellKind::Text && kinds.all(|kind| kind == first))
    };
    let is_value = |(column_index, own): &(usize, CellKind)| {
        let alike = column(below, *column_index).filter(|kind| kind == own).count();
        *own != CellKind::Text && (below.is_empty() || 2 * alike > column(below, *column_index).count())
    };
    let (column_index, _) = cells().find(is_value)?;
    let names_needed = if column_index == 0 { cells().filter(is_value).count() + 1 } else { 1 };
    (cells().filter(|cell| is_name(*cell)).count() < names_needed && !has_numbers_for_names(record, below))
        .then(|| record.cells[column_index].trim())
}
