//! The SQL by which the sink creates a table and writes rows to it.

use crate::connectors::databases::Dialect;
use crate::connectors::databases::connection::Parameter;
use crate::connectors::databases::field::{Field, FieldKind};
use crate::connectors::databases::mysql::{KEY_CLASH, SERVER_ZONE};
use crate::connectors::rows::columns::{Column, DataType};

/// Selects the collations that compare every character, in MySQL and in MariaDB. Their usual collations treat keys as
/// equal that differ in letter case, or by a space at the end.
pub const EXACT_COLLATIONS: &str = "FROM information_schema.collations \
    WHERE collation_name IN ('utf8mb4_0900_bin', 'utf8mb4_nopad_bin')";

fn sql_type(kind: DataType, dialect: Dialect, is_key: bool) -> &'static str {
    match (kind, dialect) {
        (DataType::Boolean, _) => "BOOLEAN",
        (DataType::Byte | DataType::Short, _) => "SMALLINT",
        (DataType::Int, _) => "INTEGER",
        (DataType::Long, _) => "BIGINT",
        (DataType::Float | DataType::Double, _) => "DOUBLE PRECISION",
        // SQLite's numbers have 15 digits, so it gets text.
        (DataType::Decimal, Dialect::Postgres) => "NUMERIC",
        (DataType::Decimal, Dialect::Mysql) => "DECIMAL(65, 30)",
        (DataType::Date, _) => "DATE",
        (DataType::Time, Dialect::Mysql) => "TIME(6)",
        (DataType::Time, _) => "TIME",
        (DataType::Timestamp, Dialect::Postgres) => "TIMESTAMPTZ",
        // MySQL's TIMESTAMP reaches only from 1970 to 2038.
        (DataType::Timestamp, Dialect::Mysql) => "DATETIME(6)",
        (DataType::Timestamp, Dialect::Sqlite) => "TIMESTAMP",
        (DataType::Bytes, Dialect::Postgres) => "BYTEA",
        (DataType::Bytes, Dialect::Mysql) if is_key => "VARBINARY(255)",
        (DataType::Bytes, _) => "LONGBLOB",
        (_, Dialect::Mysql) if is_key => "VARCHAR(255) CHARACTER SET utf8mb4",
        (_, Dialect::Mysql) => "LONGTEXT CHARACTER SET utf8mb4",
        _ => "TEXT",
    }
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}

/// What stands between the parentheses of `CREATE TABLE`. `collation` is for the keys of text in MySQL.
pub fn definition(dialect: Dialect, columns: &[Column], keys: &[&str], collation: &str) -> String {
    let column = |column: &Column| {
        let kind = sql_type(column.kind, dialect, keys.contains(&&*column.new_name));
        let collation = if kind.starts_with("VARCHAR") { format!(" COLLATE {collation}") } else { String::new() };
        format!("{} {kind}{collation}", dialect.quote(&column.new_name))
    };
    let key = (!keys.is_empty()).then(|| format!("PRIMARY KEY ({})", list(keys.iter().map(|key| dialect.quote(key)))));
    list(columns.iter().map(column).chain(key))
}

/// An `INSERT` for the quoted `table`. With `keys` it is an upsert: a row replaces the one that has the same values in
/// those columns.
pub fn insert(dialect: Dialect, table: &str, fields: &[&Field], keys: &[&Field], values: &[&Parameter]) -> String {
    let placeholder = |index: usize, field: &Field| match (&field.kind, values[index]) {
        (FieldKind::Bits, _) => "CAST(? AS UNSIGNED)".to_owned(),
        (_, Parameter::ServerTime(_)) => format!("convert_tz(?, {SERVER_ZONE}, @@time_zone)"),
        _ => dialect.placeholder(index),
    };
    let row =
        |first: usize| format!("({})", list((first..).zip(fields).map(|(index, field)| placeholder(index, field))));
    format!(
        "INSERT INTO {table} ({}){} VALUES {}{}",
        list(fields.iter().map(|field| dialect.quote(&field.name))),
        if dialect == Dialect::Postgres { " OVERRIDING SYSTEM VALUE" } else { "" },
        list((0..values.len()).step_by(fields.len()).map(row)),
        match dialect {
            _ if keys.is_empty() => String::new(),
            Dialect::Mysql => on_duplicate_key(fields, keys),
            _ => on_conflict(dialect, fields, keys),
        }
    )
}

fn on_conflict(dialect: Dialect, fields: &[&Field], keys: &[&Field]) -> String {
    let name = |field: &&Field| dialect.quote(&field.name);
    let updated = fields.iter().filter(|field| !field.is_identity).map(name);
    let assignments = list(updated.map(|name| format!("{name} = excluded.{name}")));
    let action = if assignments.is_empty() { "NOTHING" } else { "UPDATE SET " };
    format!(" ON CONFLICT ({}) DO {action}{assignments}", list(keys.iter().map(name)))
}

/// MySQL updates the row that is in the way in any unique key, and compares by the column's collation. So the first
/// assignment fails the statement unless that row has exactly the same keys, none of which is null.
fn on_duplicate_key(fields: &[&Field], keys: &[&Field]) -> String {
    let name = |field: &Field| Dialect::Mysql.quote(&field.name);
    let is_same = |key: &&Field| match (name(key), &key.kind) {
        (name, FieldKind::Text) => format!("CAST({name} AS BINARY) = CAST(VALUES({name}) AS BINARY)"),
        (name, _) => format!("{name} = VALUES({name})"),
    };
    let condition = keys.iter().map(is_same).collect::<Vec<_>>().join(" AND ");
    let guarded = name(keys.iter().find(|key| !key.is_generated).unwrap_or(&fields[0]));
    let guard = format!("{guarded} = IF({condition}, {guarded}, {})", KEY_CLASH.0);
    let assignments = fields.iter().map(|field| name(field)).map(|name| format!("{name} = VALUES({name})"));
    format!(" ON DUPLICATE KEY UPDATE {}", list([guard].into_iter().chain(assignments)))
}
