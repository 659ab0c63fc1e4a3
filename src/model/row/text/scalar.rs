//! The text of a value of any type that is not nested.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;
use uuid::Uuid;

use super::interval::{parse_interval, write_interval};
use super::numeric::{parse_integer, parse_numeric, write_numeric};
use super::time::{parse_date, parse_time, parse_timestamp, write_date, write_time, write_timestamp};
use crate::model::row::datum::Datum;
use crate::model::sql_type::SqlType;

/// The value that an integer gives in a column of integers, or in one of timestamps, where it counts milliseconds.
#[inline(always)]
pub fn of_integer(sql_type: &SqlType, integer: i64) -> Option<i64> {
    match sql_type {
        SqlType::Long => Some(integer),
        SqlType::Int => i32::try_from(integer).ok().map(i64::from),
        SqlType::SmallInt => i16::try_from(integer).ok().map(i64::from),
        SqlType::Timestamp | SqlType::TimestampTz => integer.checked_mul(1000),
        _ => None,
    }
}

/// Whether some text looks like `20260102` or `20260102030405`, which nobody means as milliseconds.
#[inline]
fn is_compact_date(text: &[u8]) -> bool {
    matches!(text.len(), 8 | 14) && text.iter().all(u8::is_ascii_digit)
}

fn parse_boolean(text: &[u8]) -> Option<bool> {
    let is_among = |words: [&str; 6]| words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()));
    let is_true = is_among(["true", "t", "yes", "y", "on", "1"]);
    (is_true || is_among(["false", "f", "no", "n", "off", "0"])).then_some(is_true)
}

/// Rust reads a number that is too large as infinity, which only a word may give here.
#[inline]
fn parse_float<F: std::str::FromStr + Into<f64>>(text: &[u8]) -> Option<f64> {
    let value: f64 = crate::model::text::as_str(text)?.parse::<F>().ok()?.into();
    (value.is_finite() || !text.iter().any(u8::is_ascii_digit)).then_some(value)
}

/// Adds to a row the value that a UTF-8 text stands for. Returns `None`, and adds nothing, if the text does not fit the
/// type, or if the type is `JSONB` or nested.
#[inline]
pub fn push_parsed(sql_type: &SqlType, whole_text: &[u8], row: &mut Vec<u8>) -> Option<()> {
    let text = whole_text.trim_ascii();
    let integer = || of_integer(sql_type, parse_integer(text)?);
    let datum = match sql_type {
        SqlType::String => Datum::Bytes(whole_text),
        SqlType::Boolean => Datum::Bool(parse_boolean(text)?),
        SqlType::SmallInt | SqlType::Int | SqlType::Long => Datum::Int(integer()?),
        SqlType::Real => Datum::Float(parse_float::<f32>(text)?),
        SqlType::Double => Datum::Float(parse_float::<f64>(text)?),
        SqlType::Numeric { precision, scale } => Datum::Decimal(parse_numeric(text, *precision, *scale)?),
        SqlType::Date => Datum::Int(parse_date(text)?),
        SqlType::Time => Datum::Int(parse_time(text)?),
        SqlType::Timestamp | SqlType::TimestampTz if is_compact_date(text) => return None,
        SqlType::Timestamp | SqlType::TimestampTz => Datum::Int(parse_timestamp(text).or_else(integer)?),
        SqlType::Interval => Datum::Interval(parse_interval(text)?),
        SqlType::Binary => return STANDARD.decode(text).ok().map(|bytes| Datum::Bytes(&bytes).push(row)),
        SqlType::Uuid => {
            let mut buffer = Uuid::encode_buffer();
            Datum::Bytes(Uuid::try_parse_ascii(text).ok()?.hyphenated().encode_lower(&mut buffer).as_bytes()).push(row);
            return Some(());
        }
        SqlType::Json | SqlType::Array(_) | SqlType::Map(_) | SqlType::Struct(_) => return None,
    };
    datum.push(row);
    Some(())
}

#[inline]
fn write_json(value: impl Serialize, out: &mut Vec<u8>) {
    // Writing a scalar to a vector can't fail.
    let _ = serde_json::to_writer(out, &value);
}

/// Writes the text that [`push_parsed`] reads as this value. NULL and lists have none.
#[inline]
pub fn write(sql_type: &SqlType, datum: Datum<'_>, out: &mut Vec<u8>) {
    match (datum, sql_type) {
        (Datum::Null | Datum::List(_), _) => {}
        (Datum::Bool(value), _) => write_json(value, out),
        (Datum::Int(days), SqlType::Date) => write_date(days, out),
        (Datum::Int(time_us), SqlType::Time) => write_time(time_us, out),
        (Datum::Int(time_us), SqlType::Timestamp) => write_timestamp(time_us, false, out),
        (Datum::Int(time_us), SqlType::TimestampTz) => write_timestamp(time_us, true, out),
        (Datum::Int(value), _) => write_json(value, out),
        (Datum::Float(value), _) if value.is_nan() => out.extend_from_slice(b"NaN"),
        (Datum::Float(f64::INFINITY), _) => out.extend_from_slice(b"Infinity"),
        (Datum::Float(f64::NEG_INFINITY), _) => out.extend_from_slice(b"-Infinity"),
        (Datum::Float(value), SqlType::Real) => write_json(value as f32, out),
        (Datum::Float(value), _) => write_json(value, out),
        (Datum::Decimal(digits), SqlType::Numeric { scale, .. }) => write_numeric(digits, *scale, out),
        (Datum::Decimal(digits), _) => write_numeric(digits, 0, out),
        (Datum::Bytes(bytes), SqlType::Binary) => out.extend_from_slice(STANDARD.encode(bytes).as_bytes()),
        (Datum::Bytes(text), _) => out.extend_from_slice(text),
        (Datum::Interval(interval), _) => write_interval(interval, out),
    }
}
