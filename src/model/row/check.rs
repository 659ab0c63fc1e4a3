//! Checks that a row is one that its table may hold. Every reader of stored rows relies on that.

use super::datum::{Datum, datums};
use super::{json, text};
use crate::model::error::{Error, Result, quoted};
use crate::model::sql_type::SqlType;
use crate::model::table_schema::TableColumn;
use crate::model::text::as_str;

/// Whether some bytes are exactly one value for each of these types, or with `may_be_short` for the first few.
fn are_values<'a>(types: impl IntoIterator<Item = &'a SqlType>, mut row: &[u8], may_be_short: bool) -> bool {
    for sql_type in types {
        match Datum::split(row) {
            Some((datum, rest)) if fits(sql_type, datum) => row = rest,
            _ => return may_be_short && row.is_empty(),
        }
    }
    row.is_empty()
}

fn fits(sql_type: &SqlType, datum: Datum<'_>) -> bool {
    match (sql_type, datum) {
        (_, Datum::Null)
        | (SqlType::Boolean, Datum::Bool(_))
        | (SqlType::Long | SqlType::Timestamp | SqlType::TimestampTz, Datum::Int(_))
        | (SqlType::Double, Datum::Float(_))
        | (SqlType::Binary, Datum::Bytes(_))
        | (SqlType::Interval, Datum::Interval(_)) => true,
        (SqlType::SmallInt, Datum::Int(value)) => i16::try_from(value).is_ok(),
        (SqlType::Int | SqlType::Date, Datum::Int(value)) => i32::try_from(value).is_ok(),
        (SqlType::Time, Datum::Int(time_us)) => (0..text::DAY_US).contains(&time_us),
        (SqlType::Real, Datum::Float(value)) => value.is_nan() || f64::from(value as f32) == value,
        (SqlType::Numeric { precision, .. }, Datum::Decimal(digits)) => text::has_precision(digits, *precision),
        (SqlType::String, Datum::Bytes(text)) => as_str(text).is_some(),
        (SqlType::Json, Datum::Bytes(text)) => json::normalize(text).is_ok_and(|normal| normal == text),
        (SqlType::Uuid, Datum::Bytes(text)) => {
            text.len() == 36 && !text.iter().any(u8::is_ascii_uppercase) && uuid::Uuid::try_parse_ascii(text).is_ok()
        }
        (SqlType::Array(item), Datum::List(items)) => are_values(std::iter::repeat(&**item), items, true),
        (SqlType::Map(value), Datum::List(entries)) => {
            are_values([&SqlType::String, &**value].into_iter().cycle(), entries, true)
                && datums(entries).count().is_multiple_of(2)
                && !datums(entries).step_by(2).any(Datum::is_null)
        }
        (SqlType::Struct(fields), Datum::List(values)) => {
            are_values(fields.iter().map(|it| &it.sql_type), values, false)
        }
        _ => false,
    }
}

/// A row may be shorter than its table, and then has NULL in the other columns.
pub fn check_row(columns: &[TableColumn], mut row: &[u8]) -> Result<()> {
    for TableColumn { name, sql_type, is_not_null, .. } in columns {
        let datum;
        (datum, row) = Datum::split(row).unwrap_or((Datum::Null, row));
        if *is_not_null && datum.is_null() {
            return Err(Error::invalid(format!("the column {} is NOT NULL, but has no value", quoted(name))));
        }
        if !fits(sql_type, datum) {
            let mut shown = Vec::new();
            text::write(sql_type, datum, &mut shown);
            let (name, shown) = (quoted(name), quoted(shown));
            return Err(Error::invalid(format!("the column {name}: {shown} does not fit the type {sql_type}")));
        }
    }
    if row.is_empty() { Ok(()) } else { Err(Error::invalid("the row has more than a value for each column")) }
}
