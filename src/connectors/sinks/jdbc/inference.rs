//! Chooses the columns of a new table from the first rows that are to be written to it.

use std::sync::Arc;

use indexmap::IndexMap;

use super::values::DOUBLE_DIGITS;
use crate::connectors::databases::Dialect;
use crate::connectors::rows::columns::{COLUMNS_MAX, Column, DataType};
use crate::connectors::rows::{Cell, Row};

/// Whole numbers may be followed by fractions, so a number gets a type that keeps both. In SQLite each numeric type
/// does, and a decimal is text, which is kept for numbers that the others would round.
fn number_type(number: &str, dialect: Dialect) -> DataType {
    match dialect {
        Dialect::Sqlite if number.parse::<i64>().is_ok() => DataType::Long,
        Dialect::Sqlite if is_exact_as_double(number) => DataType::Double,
        _ => DataType::Decimal,
    }
}

fn is_exact_as_double(number: &str) -> bool {
    let is_short = number.bytes().filter(u8::is_ascii_digit).count() <= DOUBLE_DIGITS;
    number.parse::<f64>().is_ok_and(|double| double.is_finite() && (is_short || double.to_string() == number))
}

/// A null says nothing of its column.
fn cell_type(cell: &Cell, dialect: Dialect) -> Option<DataType> {
    match cell {
        Cell::Null => None,
        Cell::Json(json) if json.parse::<bool>().is_ok() => Some(DataType::Boolean),
        Cell::Json(json) if !json.starts_with(['{', '[']) => Some(number_type(json, dialect)),
        _ => Some(DataType::String),
    }
}

fn common_type(one: DataType, other: DataType) -> DataType {
    match (one, other) {
        _ if one == other => one,
        (DataType::Long, DataType::Double) | (DataType::Double, DataType::Long) => DataType::Double,
        _ => DataType::String,
    }
}

/// A column for each name that any of the rows has. Names that differ only in letter case share a column, since most
/// databases take them for the same.
pub fn columns<'a>(rows: impl IntoIterator<Item = &'a Row>, dialect: Dialect) -> Vec<Column> {
    let mut found = IndexMap::<String, (&Arc<str>, Option<DataType>)>::new();
    for (name, cell) in rows.into_iter().flat_map(|row| &row.0).filter(|(name, _)| !name.is_empty()) {
        let (_, kind) = found.entry(name.to_lowercase()).or_insert((name, None));
        *kind = kind.iter().copied().chain(cell_type(cell, dialect)).reduce(common_type);
    }
    let column = |(name, kind): (&Arc<str>, Option<DataType>)| Column {
        name: name.to_string(),
        new_name: name.clone(),
        kind: kind.unwrap_or(DataType::String),
    };
    found.into_values().take(COLUMNS_MAX).map(column).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_gets_a_type_that_holds_all_of_its_values() {
        use DataType::{Boolean, Decimal, Double, Long, String};
        let rows = [
            r#"{"id": 1, "price": 2, "paid": null, "code": 7, "exact": 99999999999999.99, "note": null}"#,
            r#"{"ID": 2, "price": 2.5, "paid": true, "code": "x", "items": [1]}"#,
        ];
        let rows = rows.map(|row| Row::parse(row.as_bytes()).unwrap());
        let kinds = |dialect| columns(&rows, dialect).into_iter().map(|column| column.kind).collect::<Vec<_>>();
        assert_eq!(kinds(Dialect::Postgres), [Decimal, Decimal, Boolean, String, Decimal, String, String]);
        assert_eq!(kinds(Dialect::Sqlite), [Long, Double, Boolean, String, Decimal, String, String]);
    }
}
