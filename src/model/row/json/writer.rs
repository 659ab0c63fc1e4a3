//! Writes rows as JSON on one line.

use super::normalize::normalize;
use super::reader::write_string;
use crate::model::row::datum::{Datum, datums};
use crate::model::row::text;
use crate::model::sql_type::SqlType;
use crate::model::table_schema::TableColumn;

/// A `JSONB` that holds JSON's `null` is not SQL's NULL, though both are `null` in JSON. The white space behind it lets
/// our decoder tell them apart, and means nothing to any other reader.
pub(super) const JSONB_NULL: &[u8] = b"null \t ";

/// Writes a row as an object with a member for each column. A row that is too short has NULL in the rest.
pub fn write_object(columns: &[TableColumn], row: &[u8], out: &mut Vec<u8>) {
    write_fields(columns.iter().map(|column| (&column.name, &column.sql_type)), row, out);
}

fn write_fields<'a>(fields: impl Iterator<Item = (&'a String, &'a SqlType)>, row: &[u8], out: &mut Vec<u8>) {
    let mut values = datums(row);
    out.push(b'{');
    for (index, (name, sql_type)) in fields.enumerate() {
        out.extend((index > 0).then_some(b','));
        write_string(name.as_bytes(), out);
        out.push(b':');
        write_value(sql_type, values.next().unwrap_or(Datum::Null), out);
    }
    out.push(b'}');
}

pub fn write_value(sql_type: &SqlType, datum: Datum<'_>, out: &mut Vec<u8>) {
    match (datum, sql_type) {
        (Datum::List(items), SqlType::Array(item_type)) => {
            out.push(b'[');
            for (index, item) in datums(items).enumerate() {
                out.extend((index > 0).then_some(b','));
                write_value(item_type, item, out);
            }
            out.push(b']');
        }
        (Datum::List(entries), SqlType::Map(value_type)) => write_map(value_type, entries, out),
        (Datum::List(values), SqlType::Struct(fields)) => {
            write_fields(fields.iter().map(|field| (&field.name, &field.sql_type)), values, out);
        }
        (Datum::Null | Datum::List(_), _) => out.extend_from_slice(b"null"),
        (Datum::Bytes(b"null"), SqlType::Json) => out.extend_from_slice(JSONB_NULL),
        // The JSON text of a dataset that is no SQL table may have line breaks.
        (Datum::Bytes(json), SqlType::Json) => match normalize(json) {
            Ok(normal) => out.extend_from_slice(&normal),
            Err(_) => write_string(json, out),
        },
        (Datum::Bytes(text), _) if !matches!(sql_type, SqlType::Binary) => write_string(text, out),
        (Datum::Bool(_) | Datum::Decimal(_), _) | (Datum::Int(_), SqlType::SmallInt | SqlType::Int | SqlType::Long) => {
            text::write(sql_type, datum, out);
        }
        (Datum::Float(value), _) if value.is_finite() => text::write(sql_type, datum, out),
        _ => {
            out.push(b'"');
            text::write(sql_type, datum, out);
            out.push(b'"');
        }
    }
}

fn write_map(value_type: &SqlType, entries: &[u8], out: &mut Vec<u8>) {
    let (mut parts, start) = (datums(entries), out.len() + 1);
    out.push(b'{');
    while let (Some(Datum::Bytes(key)), Some(value)) = (parts.next(), parts.next()) {
        out.extend((out.len() > start).then_some(b','));
        write_string(key, out);
        out.push(b':');
        write_value(value_type, value, out);
    }
    out.push(b'}');
}
