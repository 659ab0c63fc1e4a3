//! Converts a cell to the SQL parameter that gives its column the same value.

use chrono::TimeDelta;
use serde::de::IgnoredAny;

use super::cell_text::{decode_base64, parse_zoned, to_local_time};
use super::literals::literal;
use crate::connectors::databases::Dialect;
use crate::connectors::databases::connection::Parameter;
use crate::connectors::databases::field::{Field, FieldKind};
use crate::connectors::rows::Cell;
use crate::connectors::rows::columns::DataType;
use crate::model::error::{Error, Result, quoted};
use crate::model::text::without_lone_surrogates;

/// A double holds every number of this many digits.
pub const DOUBLE_DIGITS: usize = 15;

#[derive(Clone, Copy)]
pub struct Encoder {
    pub dialect: Dialect,
    /// How far the clock of a MySQL session is ahead of UTC.
    pub session_offset: TimeDelta,
    pub json_strings: JsonStrings,
}

/// Which strings are parsed as JSON when they go into a JSON column. The others are stored as JSON strings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JsonStrings {
    Keep,
    Documents,
    Parse,
}

fn is_json(text: &str) -> bool {
    serde_json::from_str::<IgnoredAny>(text).is_ok()
}

/// Whether the text is a JSON object or array.
pub fn is_document(text: &str) -> bool {
    text.trim_start().starts_with(['{', '[']) && is_json(text)
}

/// How many digits after the point a number or a time needs.
fn fraction_digits(text: &str) -> i64 {
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, rest) = digits.split_once('.').unwrap_or((digits, ""));
    let fraction = rest.split(|char: char| !char.is_ascii_digit()).next().unwrap_or_default();
    let digits = [whole, fraction].concat();
    let needed = digits.trim_end_matches('0');
    if needed.trim_start_matches('-').is_empty() {
        return 0;
    }
    (needed.len() as i64 - whole.len() as i64 - i64::from(exponent.parse::<i32>().unwrap_or(0))).max(0)
}

impl Encoder {
    /// `declared` is the type that `columns` gives the cell.
    pub fn encode(self, field: &Field, declared: Option<DataType>, cell: Cell) -> Result<Parameter> {
        self.check_digits(field, declared, &cell)?;
        match (self.dialect, &field.kind, cell) {
            // A row does not tell SQL's null from JSON's, and this column takes only JSON's.
            (_, FieldKind::Json, Cell::Null) if !field.is_nullable => Ok("null".into()),
            (_, _, Cell::Null) => Ok(Parameter::Null),
            (_, FieldKind::Json, Cell::Text(text)) => Ok(Parameter::Text(self.json(text))),
            (Dialect::Postgres, FieldKind::Bytes, Cell::Text(text)) if text.starts_with("\\x") => {
                Ok(Parameter::Text(text))
            }
            (_, FieldKind::Bytes, Cell::Text(text)) => decode_base64(&text).map(Parameter::Bytes),
            (Dialect::Sqlite, kind, cell) => Ok(sqlite(kind, cell)),
            (_, FieldKind::Bytes, Cell::Json(json)) => {
                Err(Error::invalid(format!("{} is no text in base64", quoted(json))))
            }
            (Dialect::Postgres, FieldKind::LocalTime, Cell::Text(text)) => {
                Ok(Parameter::Text(to_local_time(text, TimeDelta::zero())))
            }
            (Dialect::Postgres, _, Cell::Text(text)) => Ok(Parameter::Text(text)),
            (Dialect::Postgres, kind, Cell::Json(json)) => literal(kind, &json).map(Parameter::Text),
            (Dialect::Mysql, FieldKind::Json, Cell::Json(text)) => Ok(Parameter::Text(text)),
            (Dialect::Mysql, _, Cell::Text(text)) => self.mysql(field, text),
            (Dialect::Mysql, _, Cell::Json(json)) => {
                self.mysql(field, json.parse().map_or(json, |boolean: bool| u8::from(boolean).to_string()))
            }
        }
    }

    /// Refuses what the column would round, if the user has asked for an exact type or MySQL would make it whole.
    fn check_digits(self, field: &Field, declared: Option<DataType>, cell: &Cell) -> Result<()> {
        let is_exact = matches!(declared, Some(DataType::Decimal | DataType::Time | DataType::Timestamp));
        match (cell.text().filter(|_| is_exact || field.kind == FieldKind::Integer), field.scale(self.dialect)) {
            (Some(text), Some(scale)) if fraction_digits(text) > scale.max(0) => Err(Error::invalid(format!(
                "{} has more digits after the point than the type {} keeps",
                quoted(text),
                field.declared
            ))),
            _ => Ok(()),
        }
    }

    fn json(self, text: String) -> String {
        match self.json_strings {
            JsonStrings::Documents if is_document(&text) => without_lone_surrogates(&text).into_owned(),
            JsonStrings::Parse if is_json(&text) => without_lone_surrogates(&text).into_owned(),
            _ => serde_json::Value::String(text).to_string(),
        }
    }

    fn mysql(self, field: &Field, text: String) -> Result<Parameter> {
        Ok(match field.kind {
            FieldKind::Bits => Parameter::Text(bits(&text, field.size().unwrap_or(1))?.to_string()),
            // As text, a single 0 is the year 2000.
            FieldKind::Year if text == "0" => "0000".into(),
            // The shortest text of the largest float is above its range when it is read as a double.
            FieldKind::Float => Parameter::Text(
                text.parse()
                    .ok()
                    .filter(|float: &f32| float.abs() == f32::MAX)
                    .map_or(text, |max| f64::from(max).to_string()),
            ),
            FieldKind::Date => Parameter::Text(parse_zoned(&text).map_or(text, |time| time.date_naive().to_string())),
            FieldKind::LocalTime => Parameter::Text(to_local_time(text, TimeDelta::zero())),
            FieldKind::Instant if parse_zoned(&text).is_none() && !text.starts_with("0000-00-00") => {
                Parameter::ServerTime(text)
            }
            FieldKind::Instant => Parameter::Text(to_local_time(text, self.session_offset)),
            _ => Parameter::Text(text),
        })
    }
}

/// Reads a value for a `BIT` column: a number, or in base64 as many bytes as `width` bits need, as earlier releases of
/// the source sent it.
fn bits(text: &str, width: i64) -> Result<u64> {
    let of_bytes = || {
        let is_word = ["true", "null"].iter().any(|word| text.eq_ignore_ascii_case(word));
        let bytes = decode_base64(text).ok().filter(|bytes| bytes.len() as i64 == (width + 7) / 8 && !is_word)?;
        Some(bytes.into_iter().fold(0, |number, byte| number << 8 | u64::from(byte)))
    };
    text.parse().ok().or_else(of_bytes).ok_or_else(|| Error::invalid(format!("{} is no number of bits", quoted(text))))
}

fn sqlite(kind: &FieldKind, cell: Cell) -> Parameter {
    match (kind, cell) {
        (_, Cell::Null) => Parameter::Null,
        (FieldKind::Double, Cell::Text(text)) if ["inf", "Infinity"].contains(&text.trim_start_matches('-')) => {
            Parameter::Real(if text.starts_with('-') { f64::NEG_INFINITY } else { f64::INFINITY })
        }
        (_, Cell::Text(text)) => Parameter::Text(text),
        (FieldKind::Text, Cell::Json(json)) if json.parse::<bool>().is_err() => Parameter::Text(json),
        // A number that a double would round goes in as text, and the column's affinity decides how much is kept.
        (_, Cell::Json(json)) => {
            let integer = json.parse().or_else(|_| json.parse::<bool>().map(i64::from)).map(Parameter::Integer);
            let is_short = json.bytes().filter(u8::is_ascii_digit).count() <= DOUBLE_DIGITS;
            let is_same =
                |real: &f64| (is_short && real.is_normal()) || *kind == FieldKind::Double || real.to_string() == json;
            let real = json.parse().ok().filter(is_same).map(Parameter::Real);
            integer.ok().or(real).unwrap_or(Parameter::Text(json))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_and_exponents_count_as_they_should_among_the_digits_of_a_fraction() {
        for (text, digits) in [
            ("100", 0),
            ("1.50", 1),
            ("-0.000", 0),
            ("0e-9", 0),
            ("15e-1", 1),
            ("10e-1", 0),
            ("1.25E2", 0),
            ("true", 0),
            ("12:00:00", 0),
            ("2024-06-01T12:00:00.120+02:00", 2),
        ] {
            assert_eq!(fraction_digits(text), digits, "{text}");
        }
    }
}
