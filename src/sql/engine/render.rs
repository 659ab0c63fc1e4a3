//! Results: Hive's names for Arrow's types, and rows as JSON.

use std::io::Write;

use base64::Engine;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, LargeBinaryArray, LargeStringArray,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::error::Result;

use crate::sql::worker_protocol::ResultColumn;

/// Hive's name for a type. Whatever Hive has no type for is a string.
pub fn hive_type(kind: &DataType) -> String {
    let name = match kind {
        DataType::Boolean => "BOOLEAN",
        DataType::Int8 => "TINYINT",
        DataType::Int16 | DataType::UInt8 => "SMALLINT",
        DataType::Int32 | DataType::UInt16 => "INT",
        DataType::Int64 | DataType::UInt32 | DataType::UInt64 => "BIGINT",
        DataType::Float16 | DataType::Float32 => "FLOAT",
        DataType::Float64 => "DOUBLE",
        DataType::Date32 | DataType::Date64 => "DATE",
        DataType::Timestamp(..) => "TIMESTAMP",
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => "BINARY",
        DataType::Decimal32(digits, scale)
        | DataType::Decimal64(digits, scale)
        | DataType::Decimal128(digits, scale)
        | DataType::Decimal256(digits, scale) => {
            return format!("DECIMAL({digits},{scale})");
        }
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::ListView(item)
        | DataType::LargeListView(item) => {
            return format!("ARRAY<{}>", hive_type(item.data_type()));
        }
        DataType::Struct(fields) => {
            return format!(
                "STRUCT<{}>",
                fields
                    .iter()
                    .map(|field| format!("{}:{}", field.name(), hive_type(field.data_type())))
                    .collect::<Vec<_>>()
                    .join(",")
            );
        }
        DataType::Map(entries, _) => match entries.data_type() {
            DataType::Struct(pair) => {
                return format!(
                    "MAP<{}>",
                    pair.iter().map(|field| hive_type(field.data_type())).collect::<Vec<_>>().join(",")
                );
            }
            _ => "MAP",
        },
        DataType::Dictionary(_, value) => return hive_type(value),
        _ => "STRING",
    };
    name.to_owned()
}

pub fn result_columns(fields: &Fields) -> Vec<ResultColumn> {
    let column = |name: &String, hive_type: String| ResultColumn {
        name: name.clone(),
        is_nested: hive_type.ends_with('>'),
        hive_type,
    };
    fields.iter().map(|field| column(field.name(), hive_type(field.data_type()))).collect()
}

/// An array that is ready to be written a value at a time.
pub struct JsonColumn<'a> {
    nulls: Option<NullBuffer>,
    values: Values<'a>,
}

enum Values<'a> {
    Boolean(BooleanArray),
    Integer(Int64Array),
    Double(Float64Array),
    Text(LargeStringArray),
    Binary(LargeBinaryArray),
    /// A number in Arrow's own text, which is quoted if it is no JSON number.
    Number(ArrayFormatter<'a>),
    Formatted(ArrayFormatter<'a>),
    /// The items of all rows, and the offsets at which each row's items begin and end.
    Array(Box<JsonColumn<'a>>, Vec<usize>),
    Map(Box<[JsonColumn<'a>; 2]>, Vec<usize>),
    Struct(Vec<(&'a str, JsonColumn<'a>)>),
    /// The dictionary's values, and each row's index into them.
    Dictionary(Box<JsonColumn<'a>>, Vec<usize>),
}

impl<'a> JsonColumn<'a> {
    pub fn new(array: &'a ArrayRef) -> Result<Self> {
        const FORMAT: FormatOptions<'_> =
            FormatOptions::new().with_display_error(false).with_timestamp_format(Some("%Y-%m-%d %H:%M:%S%.f"));
        let inner = |array| Self::new(array).map(Box::new);
        let offsets = |offsets: &[i32]| offsets.iter().map(|offset| *offset as usize).collect();
        let values = match array.data_type() {
            DataType::Boolean => Values::Boolean(array.as_boolean().clone()),
            DataType::Int32 | DataType::Int64 => Values::Integer(cast(array, &DataType::Int64)?.as_primitive().clone()),
            DataType::Float64 => Values::Double(array.as_primitive().clone()),
            kind if kind.is_numeric() => Values::Number(ArrayFormatter::try_new(array, &FORMAT)?),
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => {
                Values::Text(cast(array, &DataType::LargeUtf8)?.as_string().clone())
            }
            DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => {
                Values::Binary(cast(array, &DataType::LargeBinary)?.as_binary().clone())
            }
            DataType::List(_) => {
                Values::Array(inner(array.as_list::<i32>().values())?, offsets(array.as_list::<i32>().value_offsets()))
            }
            DataType::LargeList(_) => {
                let list = array.as_list::<i64>();
                Values::Array(
                    inner(list.values())?,
                    list.value_offsets().iter().map(|offset| *offset as usize).collect(),
                )
            }
            DataType::FixedSizeList(_, size) => Values::Array(
                inner(array.as_fixed_size_list().values())?,
                (0..=array.len()).map(|row| row * *size as usize).collect(),
            ),
            DataType::Map(..) => {
                let map = array.as_map();
                Values::Map([Self::new(map.keys())?, Self::new(map.values())?].into(), offsets(map.value_offsets()))
            }
            DataType::Struct(fields) => Values::Struct(
                fields
                    .iter()
                    .zip(array.as_struct().columns())
                    .map(|(field, array)| Ok((field.name().as_str(), Self::new(array)?)))
                    .collect::<Result<_>>()?,
            ),
            DataType::Dictionary(..) if !array.as_any_dictionary().values().is_empty() => Values::Dictionary(
                inner(array.as_any_dictionary().values())?,
                array.as_any_dictionary().normalized_keys(),
            ),
            _ => Values::Formatted(ArrayFormatter::try_new(array, &FORMAT)?),
        };
        Ok(Self { nulls: array.logical_nulls(), values })
    }

    fn write(&self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        match &self.values {
            _ if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) => out.extend(b"null"),
            Values::Boolean(values) => json(&values.value(row), out),
            Values::Integer(values) => json(&values.value(row), out),
            Values::Double(values) if values.value(row).is_finite() => json(&values.value(row), out),
            Values::Double(values) => json(&values.value(row).to_string().replace("inf", "Infinity"), out),
            Values::Text(values) => json(values.value(row), out),
            Values::Binary(values) => json(&base64::engine::general_purpose::STANDARD.encode(values.value(row)), out),
            Values::Number(values) => match values.value(row).try_to_string()? {
                number if number.ends_with(|last: char| last.is_ascii_digit()) => out.write_all(number.as_bytes())?,
                other => json(&other.replace("inf", "Infinity"), out),
            },
            Values::Formatted(values) => json(&values.value(row).try_to_string()?, out),
            Values::Array(items, offsets) => {
                joined(*b"[]", offsets[row]..offsets[row + 1], out, |item, out| items.write(item, out))?
            }
            Values::Map(pair, offsets) => joined(*b"{}", offsets[row]..offsets[row + 1], out, |entry, out| {
                let mut key = Vec::new();
                pair[0].write(entry, &mut key)?;
                if key.starts_with(b"\"") {
                    out.extend(key)
                } else {
                    json(&String::from_utf8_lossy(&key), out)
                }
                out.push(b':');
                pair[1].write(entry, out)
            })?,
            Values::Struct(fields) => joined(*b"{}", fields, out, |(name, field), out| {
                json(name, out);
                out.push(b':');
                field.write(row, out)
            })?,
            Values::Dictionary(values, indices) => values.write(indices[row], out)?,
        }
        Ok(())
    }
}

fn json(value: &(impl serde::Serialize + ?Sized), out: &mut Vec<u8>) {
    // Writing a scalar to a vector can't fail.
    let _ = serde_json::to_writer(out, value);
}

fn joined<T>(
    [open, close]: [u8; 2],
    items: impl IntoIterator<Item = T>,
    out: &mut Vec<u8>,
    write: impl Fn(T, &mut Vec<u8>) -> Result<()>,
) -> Result<()> {
    out.push(open);
    for (index, item) in items.into_iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        write(item, out)?;
    }
    out.push(close);
    Ok(())
}

/// Adds a row as a JSON array on a line.
pub fn row(columns: &[JsonColumn<'_>], row: usize, out: &mut Vec<u8>) -> Result<()> {
    joined(*b"[]", columns, out, |column, out| column.write(row, out)).map(|()| out.push(b'\n'))
}
