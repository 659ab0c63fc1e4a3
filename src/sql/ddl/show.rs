//! `SHOW CREATE`: the statements that make an object as it is now.

use super::objects;
use crate::model::clock::Ttl;
use crate::model::error::{Error, Result, listed};
use crate::model::names::{DatasetName, Name, Namespace};
use crate::model::row::{Datum, datums, text};
use crate::model::sql_type::SqlType;
use crate::model::table_schema::{ColumnDefault, RowLayout, TableColumn, TableIndex, TableSchema};
use crate::sql::definition::{ObjectKind, identifier, identifiers};
use crate::storage::catalog::materialized_views::{self, ViewDefinition};
use crate::storage::catalog::{datasets, streams};
use crate::storage::dataset::Dataset;
use crate::storage::records::keys;
use crate::storage::records::plain_views::PlainView;
use crate::storage::txn::Txn;

fn found(txn: &mut Txn, namespace: &Namespace, kind: ObjectKind, name: &str) -> Result<Name> {
    Ok(objects::find_of_kind(txn, namespace, kind, name, false)?
        .ok_or_else(|| objects::missing(kind, name))?
        .into_name())
}

pub fn view_definition(txn: &mut Txn, namespace: &Namespace, name: &str) -> Result<ViewDefinition> {
    let name = found(txn, namespace, ObjectKind::MaterializedView, name)?;
    materialized_views::definition(txn, &namespace.dataset(name))
}

/// The statement for the object, and then one for each of its indexes.
pub fn statements(txn: &mut Txn, namespace: &Namespace, kind: ObjectKind, written: &str) -> Result<Vec<String>> {
    if kind == ObjectKind::Index {
        let (name, index) =
            objects::find_index(txn, namespace, written)?.ok_or_else(|| objects::missing(kind, written))?;
        return Ok(vec![of_index(&name, Dataset::new(datasets::get(txn, &name)?)?.expect_table()?, &index)]);
    }
    let name = found(txn, namespace, kind, written)?;
    if kind == ObjectKind::Stream {
        return Ok(vec![of_stream(txn, namespace, name)?]);
    }
    if kind == ObjectKind::View {
        return Ok(txn.load(&keys::plain_view(namespace, &name))?.iter().map(of_view).collect());
    }
    let name = namespace.dataset(name);
    let dataset = Dataset::new(datasets::get(txn, &name)?)?;
    let table = dataset.expect_table()?;
    let own = if kind == ObjectKind::Table {
        of_table(&name, table)
    } else {
        materialized_views::definition(txn, &name)?.sql
    };
    let indexes = table.indexes.iter().filter(|index| index.failure.is_none());
    Ok([own].into_iter().chain(indexes.map(|index| of_index(&name, table, index))).collect())
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn literal(sql_type: &SqlType, value: Datum<'_>) -> String {
    let mut text = Vec::new();
    text::write(sql_type, value, &mut text);
    let text = String::from_utf8_lossy(&text);
    match (sql_type, value) {
        (_, Datum::Null) => "NULL".to_owned(),
        (SqlType::Array(item), Datum::List(items)) => {
            format!("ARRAY[{}]", datums(items).map(|it| literal(item, it)).collect::<Vec<_>>().join(", "))
        }
        (SqlType::Binary, Datum::Bytes(bytes)) => {
            format!("'\\x{}'", bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
        }
        (SqlType::SmallInt | SqlType::Int | SqlType::Long, _) | (_, Datum::Bool(_) | Datum::Decimal(_)) => {
            text.into_owned()
        }
        (_, Datum::Float(number)) if number.is_finite() => text.into_owned(),
        _ => quoted(&text),
    }
}

fn column_list(columns: &[TableColumn], last: Option<String>) -> String {
    let line = |column: &TableColumn| {
        let default = match &column.default {
            None => String::new(),
            Some(ColumnDefault::Now) => " DEFAULT now()".to_owned(),
            Some(ColumnDefault::Constant(value)) => {
                format!(" DEFAULT {}", literal(&column.sql_type, Datum::at(value, 0)))
            }
        };
        let not_null = if column.is_not_null { " NOT NULL" } else { "" };
        format!("{} {}{not_null}{default}", identifier(&column.name), column.sql_type)
    };
    format!("(\n  {}\n)", columns.iter().map(line).chain(last).collect::<Vec<_>>().join(",\n  "))
}

fn names_at(table: &TableSchema, columns: &[usize]) -> String {
    identifiers(columns.iter().map(|column| &table.columns[*column].name))
}

fn of_table(name: &DatasetName, table: &TableSchema) -> String {
    let key = if let RowLayout::Keyed(key) = &table.layout {
        Some(format!("PRIMARY KEY {}", names_at(table, key)))
    } else {
        None
    };
    format!("CREATE TABLE {} {}", identifier(name.name.as_str()), column_list(&table.columns, key))
}

fn of_index(name: &DatasetName, table: &TableSchema, index: &TableIndex) -> String {
    let (unique, columns) = (if index.is_unique { "UNIQUE " } else { "" }, names_at(table, &index.columns));
    format!("CREATE {unique}INDEX {} ON {} {columns}", identifier(&index.name), identifier(name.name.as_str()))
}

fn of_view(view: &PlainView) -> String {
    let names = match view.columns.iter().all(|column| column.name == column.stored_name) {
        true => String::new(),
        false => format!(" {}", identifiers(view.columns.iter().map(|column| &column.name))),
    };
    format!("CREATE VIEW {}{names} AS\n{}", identifier(view.name.as_str()), view.query)
}

fn duration(duration_us: i128) -> String {
    const UNITS: [(i128, &str); 5] = [
        (86_400_000_000, "day"),
        (3_600_000_000, "hour"),
        (60_000_000, "minute"),
        (1_000_000, "second"),
        (1000, "millisecond"),
    ];
    let fitting =
        UNITS.into_iter().find(|(unit_us, _)| duration_us % unit_us == 0 && *unit_us <= duration_us.max(1_000_000));
    let (unit_us, unit) = fitting.unwrap_or((1, "microsecond"));
    format!("'{} {unit}{}'", duration_us / unit_us, if duration_us == unit_us { "" } else { "s" })
}

fn of_stream(txn: &mut Txn, namespace: &Namespace, name: Name) -> Result<String> {
    let stream = streams::get(txn, &namespace.stream(name))?;
    let schema = stream.schema.ok_or_else(|| Error::invalid(format!("{} has no columns", stream.id)))?;
    let partitions = txn.snapshot().partitions(stream.log)?.count();
    let options = [
        schema.event_time.map(|column| format!("event_time = {}", quoted(&schema.columns[column].name))),
        schema.lateness_us.map(|lateness_us| format!("lateness = {}", duration(lateness_us.into()))),
        (partitions > 1).then(|| format!("partitions = {partitions}")),
        (stream.ttl != Ttl::INFINITE)
            .then(|| format!("ttl = {}", duration(i128::from(stream.ttl.seconds()) * 1_000_000))),
    ];
    let with = if options.iter().all(Option::is_none) {
        String::new()
    } else {
        format!(" WITH ({})", listed(options.iter().flatten()))
    };
    Ok(format!("CREATE STREAM {} {}{with}", identifier(stream.id.name.as_str()), column_list(&schema.columns, None)))
}
