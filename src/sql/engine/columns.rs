//! Builds Arrow arrays from text and JSON. A value that does not fit its column is NULL, since events and older
//! cells were never checked against the schema.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, BooleanBuilder, Float64Builder, Int32Builder, Int64Builder, ListArray, MapArray,
    StringBuilder, StructArray,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, IntervalUnit, TimeUnit};
use datafusion::error::Result;
use indexmap::IndexMap;
use serde::de::{DeserializeSeed, IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::errors::user_error;
use crate::model::sql_type::{SqlField, SqlType};
use crate::model::text::{as_str, without_lone_surrogates};

pub fn fields(members: &[SqlField]) -> Fields {
    members.iter().map(|member| Field::new(&member.name, data_type(&member.sql_type), true)).collect()
}

fn item_field(sql_type: &SqlType) -> FieldRef {
    Field::new_list_field(data_type(sql_type), true).into()
}

fn entry_fields(sql_type: &SqlType) -> Fields {
    [Field::new("key", DataType::Utf8, false), Field::new("value", data_type(sql_type), true)].into_iter().collect()
}

fn entries_field(sql_type: &SqlType) -> FieldRef {
    Field::new("entries", DataType::Struct(entry_fields(sql_type)), false).into()
}

pub fn data_type(sql_type: &SqlType) -> DataType {
    match sql_type {
        SqlType::Boolean => DataType::Boolean,
        SqlType::Int => DataType::Int32,
        SqlType::Long => DataType::Int64,
        SqlType::Double => DataType::Float64,
        SqlType::SmallInt => DataType::Int16,
        SqlType::Real => DataType::Float32,
        SqlType::Numeric { precision, scale } => DataType::Decimal128(*precision, *scale),
        SqlType::Date => DataType::Date32,
        SqlType::Time => DataType::Time64(TimeUnit::Microsecond),
        SqlType::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
        SqlType::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
        SqlType::Interval => DataType::Interval(IntervalUnit::MonthDayNano),
        SqlType::String | SqlType::Json | SqlType::Uuid => DataType::Utf8,
        SqlType::Binary => DataType::Binary,
        SqlType::Array(item) => DataType::List(item_field(item)),
        SqlType::Map(value) => DataType::Map(entries_field(value), false),
        SqlType::Struct(members) => DataType::Struct(fields(members)),
    }
}

/// Whether the current query has put U+FFFD in place of stored bytes that are not UTF-8.
pub static HAS_REPLACED_BYTES: AtomicBool = AtomicBool::new(false);

pub fn lossy(bytes: &[u8]) -> Cow<'_, str> {
    as_str(bytes).map(Cow::Borrowed).unwrap_or_else(|| {
        HAS_REPLACED_BYTES.store(true, Ordering::Relaxed);
        String::from_utf8_lossy(bytes)
    })
}

/// Fails for a value that is about to be stored, if it may hold such a U+FFFD.
pub fn check_no_bytes_are_replaced(value: &[u8]) -> Result<()> {
    if HAS_REPLACED_BYTES.load(Ordering::Relaxed) && memchr::memmem::find(value, "\u{fffd}".as_bytes()).is_some() {
        return Err(user_error("a row has U+FFFD for bytes that are not UTF-8, and storing it would change them"));
    }
    Ok(())
}

/// The text of a JSON string.
fn unquoted(json: &str) -> Option<Cow<'_, str>> {
    let inner = json.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') {
        serde_json::from_str(&without_lone_surrogates(json)).ok().map(Cow::Owned)
    } else {
        Some(inner.into())
    }
}

pub enum ColumnBuilder<'a> {
    Boolean(BooleanBuilder),
    Int(Int32Builder),
    Long(Int64Builder),
    Double(Float64Builder),
    String(StringBuilder),
    Json(StringBuilder),
    Binary(BinaryBuilder),
    /// The item type, the builder of the items, and the length of each array that is not NULL.
    Array(&'a SqlType, Box<Self>, Vec<Option<usize>>),
    Map(&'a SqlType, StringBuilder, Box<Self>, Vec<Option<usize>>),
    Struct(&'a [SqlField], RowBuilder<'a>, Vec<bool>),
}

impl<'a> ColumnBuilder<'a> {
    pub fn new(sql_type: &'a SqlType) -> Self {
        match sql_type {
            SqlType::Boolean => Self::Boolean(BooleanBuilder::new()),
            SqlType::Int => Self::Int(Int32Builder::new()),
            SqlType::Long => Self::Long(Int64Builder::new()),
            SqlType::Double => Self::Double(Float64Builder::new()),
            SqlType::String => Self::String(StringBuilder::new()),
            SqlType::Json => Self::Json(StringBuilder::new()),
            SqlType::Binary => Self::Binary(BinaryBuilder::new()),
            SqlType::Array(item) => Self::Array(item, Self::new(item).into(), Vec::new()),
            SqlType::Map(value) => Self::Map(value, StringBuilder::new(), Self::new(value).into(), Vec::new()),
            SqlType::Struct(members) => Self::Struct(members, RowBuilder::new(members), Vec::new()),
            _ => {
                unreachable!("only SQL tables and typed streams have the type {sql_type:?}, and they are read as rows")
            }
        }
    }

    pub fn push_integer(&mut self, number: Option<i64>) {
        match self {
            Self::Long(values) => values.append_option(number),
            _ => self.push_text(number.map(|number| number.to_string()).as_ref().map(String::as_bytes)),
        }
    }

    /// Adds a value from text: a string as it stands, a number or boolean as its text, and anything nested as JSON.
    pub fn push_text(&mut self, bytes: Option<&[u8]>) {
        let trimmed = || as_str(bytes?.trim_ascii());
        match self {
            Self::Boolean(values) => {
                values.append_option(trimmed().and_then(|text| match &*text.to_ascii_lowercase() {
                    "true" | "1" => Some(true),
                    "false" | "0" => Some(false),
                    _ => None,
                }))
            }
            Self::Int(values) => {
                values.append_option(trimmed().and_then(integer).and_then(|number| number.try_into().ok()))
            }
            Self::Long(values) => values.append_option(trimmed().and_then(integer)),
            Self::Double(values) => values.append_option(trimmed().and_then(|text| text.parse().ok())),
            Self::String(values) | Self::Json(values) => values.append_option(bytes.map(lossy)),
            Self::Binary(values) => values.append_option(bytes),
            _ => self.push_json(trimmed()),
        }
    }

    pub fn push_json(&mut self, json: Option<&str>) {
        let json = json.filter(|json| *json != "null");
        match self {
            Self::Json(values) => values.append_option(json),
            Self::Array(_, values, lengths) => {
                let items = json.and_then(|json| serde_json::from_str::<Vec<&RawValue>>(json).ok());
                items.iter().flatten().for_each(|item| values.push_json(Some(item.get())));
                lengths.push(items.map(|items| items.len()));
            }
            Self::Map(_, keys, values, lengths) => {
                let json = json.map(without_lone_surrogates);
                let entries =
                    json.as_deref().and_then(|json| serde_json::from_str::<IndexMap<String, &RawValue>>(json).ok());
                for (key, value) in entries.iter().flatten() {
                    keys.append_value(key);
                    values.push_json(Some(value.get()));
                }
                lengths.push(entries.map(|entries| entries.len()));
            }
            Self::Struct(_, record, are_valid) => are_valid.push(record.push_object(json)),
            _ => self.push_text(json.map(|json| unquoted(json).unwrap_or(json.into())).as_deref().map(str::as_bytes)),
        }
    }

    pub fn finish(self) -> Result<ArrayRef> {
        let offsets =
            |lengths: &[Option<usize>]| OffsetBuffer::from_lengths(lengths.iter().map(|length| length.unwrap_or(0)));
        let nulls = |lengths: &[Option<usize>]| Some(lengths.iter().map(Option::is_some).collect::<NullBuffer>());
        Ok(match self {
            Self::Boolean(mut values) => Arc::new(values.finish()),
            Self::Int(mut values) => Arc::new(values.finish()),
            Self::Long(mut values) => Arc::new(values.finish()),
            Self::Double(mut values) => Arc::new(values.finish()),
            Self::String(mut values) | Self::Json(mut values) => Arc::new(values.finish()),
            Self::Binary(mut values) => Arc::new(values.finish()),
            Self::Array(item, values, lengths) => {
                Arc::new(ListArray::try_new(item_field(item), offsets(&lengths), values.finish()?, nulls(&lengths))?)
            }
            Self::Map(value, mut keys, values, lengths) => {
                let entries =
                    StructArray::try_new(entry_fields(value), vec![Arc::new(keys.finish()), values.finish()?], None)?;
                Arc::new(MapArray::try_new(entries_field(value), offsets(&lengths), entries, nulls(&lengths), false)?)
            }
            Self::Struct(members, record, are_valid) => {
                Arc::new(StructArray::try_new(fields(members), record.finish()?, Some(are_valid.into()))?)
            }
        })
    }
}

/// Parses an integer, even one that is written like `5.0` or `1e3`.
fn integer(text: &str) -> Option<i64> {
    text.parse().ok().or_else(|| text.strip_suffix(".0")?.parse().ok()).or_else(|| {
        text.parse::<f64>()
            .ok()
            .filter(|number| number.fract() == 0.0 && number.abs() < (1u64 << 53) as f64)
            .map(|number| number as i64)
    })
}

/// The builders of some columns or of a struct's fields, which are filled together.
pub struct RowBuilder<'a> {
    pub names: Vec<&'a str>,
    pub builders: Vec<ColumnBuilder<'a>>,
}

impl<'a> RowBuilder<'a> {
    pub fn new(members: impl IntoIterator<Item = &'a SqlField>) -> Self {
        let (names, builders) = members
            .into_iter()
            .map(|member| (member.stored_name.as_str(), ColumnBuilder::new(&member.sql_type)))
            .unzip();
        Self { names, builders }
    }

    /// Adds a value to each builder. Returns whether `json` is an object; if not, they are all NULL.
    pub fn push_object(&mut self, json: Option<&str>) -> bool {
        const USUAL_MEMBERS_MAX: usize = 8;
        let (mut few, mut many) = ([None; USUAL_MEMBERS_MAX], Vec::new());
        let values = few.get_mut(..self.names.len()).unwrap_or_else(|| {
            many.resize(self.names.len(), None);
            &mut many
        });
        let is_object = json.is_some_and(|json| {
            let mut parser = serde_json::Deserializer::from_str(json);
            MemberPicker { names: &self.names, values }.deserialize(&mut parser).and_then(|()| parser.end()).is_ok()
        });
        // An object fails to parse if a member's name has half a surrogate pair. Repairing only after a failure lets
        // all other objects be read just once.
        if let Some(Cow::Owned(mended)) = json.filter(|_| !is_object).map(without_lone_surrogates) {
            return self.push_object(Some(&mended));
        }
        self.builders
            .iter_mut()
            .zip(values)
            .for_each(|(builder, value)| builder.push_json(value.filter(|_| is_object)));
        is_object
    }

    pub fn finish(self) -> Result<Vec<ArrayRef>> {
        self.builders.into_iter().map(ColumnBuilder::finish).collect()
    }
}

/// Finds the JSON of some members of an object, and skips the rest.
struct MemberPicker<'a, 'json> {
    names: &'a [&'a str],
    values: &'a mut [Option<&'json str>],
}

impl<'json> DeserializeSeed<'json> for MemberPicker<'_, 'json> {
    type Value = ();

    fn deserialize<D: Deserializer<'json>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_map(self)
    }
}

impl<'json> Visitor<'json> for MemberPicker<'_, 'json> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'json>>(self, mut members: A) -> Result<(), A::Error> {
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);
        while let Some(Name(name)) = members.next_key()? {
            match self.names.iter().position(|wanted| *wanted == name) {
                Some(index) => self.values[index] = Some(members.next_value::<&RawValue>()?.get()),
                None => _ = members.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}
