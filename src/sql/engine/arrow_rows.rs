//! Converts between Arrow arrays and [rows](crate::model::row).
//!
//! A row holds each value in the canonical form of its [`SqlType`]. So times and timestamps are cut to microseconds,
//! unsigned and small integers become the next signed type, durations become intervals, the keys of a map become text,
//! and the variants of strings, binary values and lists become the plain ones. A value that does not fit is an error.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, AsArray, BinaryArray, BooleanArray, ListArray, MapArray, NullArray,
    PrimitiveArray, StringArray, StructArray,
};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, FieldRef, Fields, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type,
    IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit, Time64MicrosecondType, TimeUnit,
    TimestampMicrosecondType,
};
use datafusion::common::{ScalarValue, internal_datafusion_err};
use datafusion::error::Result;

use super::columns::data_type;
use super::errors::user_error;
use super::render::hive_type;
use crate::model::row::{Changes, Datum, Interval, datums, push_list};
use crate::model::sql_type::{SqlField, SqlType};

/// A type is stored as JSON, in which a struct takes three of the 128 levels that can be read.
const TYPE_DEPTH_MAX: usize = 24;
const PRECISION_MAX: u8 = 38;

pub fn sql_type_of(kind: &DataType) -> Result<SqlType> {
    sql_type_at(kind, 0)
}

fn sql_type_at(kind: &DataType, depth: usize) -> Result<SqlType> {
    use DataType::*;
    if depth > TYPE_DEPTH_MAX {
        return Err(user_error(format!("arrays, maps and structs can be nested at most {TYPE_DEPTH_MAX} levels deep")));
    }
    let inner = |field: &FieldRef| sql_type_at(field.data_type(), depth + 1);
    let unsupported = || user_error(format!("a value of the type {kind} can't be stored; cast it to another type"));
    Ok(match kind {
        Boolean => SqlType::Boolean,
        Int8 | UInt8 | Int16 => SqlType::SmallInt,
        UInt16 | Int32 => SqlType::Int,
        UInt32 | Int64 | UInt64 => SqlType::Long,
        Float16 | Float32 => SqlType::Real,
        Float64 => SqlType::Double,
        Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale) | Decimal256(digits, scale)
            if *scale <= PRECISION_MAX.cast_signed() =>
        {
            SqlType::Numeric { precision: PRECISION_MAX.min(*digits), scale: *scale }
        }
        Date32 | Date64 => SqlType::Date,
        Time32(_) | Time64(_) => SqlType::Time,
        Timestamp(_, None) => SqlType::Timestamp,
        Timestamp(_, Some(_)) => SqlType::TimestampTz,
        Duration(_) | Interval(_) => SqlType::Interval,
        Null | Utf8 | LargeUtf8 | Utf8View => SqlType::String,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => SqlType::Binary,
        List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => {
            SqlType::Array(inner(item)?.into())
        }
        Map(entries, _) => match entries.data_type() {
            Struct(pair) if pair.len() == 2 && !pair[0].data_type().is_nested() => {
                SqlType::Map(inner(&pair[1])?.into())
            }
            _ => return Err(unsupported()),
        },
        Struct(fields) => {
            let member = |field: &FieldRef| {
                Ok(SqlField { name: field.name().clone(), stored_name: field.name().clone(), sql_type: inner(field)? })
            };
            SqlType::Struct(fields.iter().map(member).collect::<Result<_>>()?)
        }
        Dictionary(_, values) => sql_type_at(values, depth + 1)?,
        RunEndEncoded(_, values) => inner(values)?,
        _ => return Err(unsupported()),
    })
}

/// An array for each of the first columns of some rows. A row that is too short has NULL in the rest.
#[cfg(test)]
pub fn to_arrays<'a>(types: &[SqlType], rows: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<ArrayRef>> {
    let columns = transposed(types.len(), rows);
    columns.iter().zip(types).map(|(values, sql_type)| to_array(values, &data_type(sql_type))).collect()
}

/// The values of each of the first columns of some rows.
pub fn transposed<'a>(width: usize, rows: impl IntoIterator<Item = &'a [u8]>) -> Vec<Vec<Datum<'a>>> {
    let mut columns = vec![Vec::new(); width];
    for row in rows {
        let mut values = datums(row);
        columns.iter_mut().for_each(|column| column.push(values.next().unwrap_or(Datum::Null)));
    }
    columns
}

/// An array of any type, from values in the canonical form of that type.
pub fn to_array(values: &[Datum<'_>], kind: &DataType) -> Result<ArrayRef> {
    let float = |value| if let Datum::Float(value) = value { Some(value) } else { None };
    match kind {
        DataType::Null => Ok(Arc::new(NullArray::new(values.len()))),
        DataType::Boolean => {
            let bits = values.iter().map(|value| *value == Datum::Bool(true)).collect();
            Ok(Arc::new(BooleanArray::new(bits, nulls(values))))
        }
        DataType::Int16 => primitive::<Int16Type>(values, kind, |value| value.as_int()?.try_into().ok()),
        DataType::Int32 => primitive::<Int32Type>(values, kind, |value| value.as_int()?.try_into().ok()),
        DataType::Int64 => primitive::<Int64Type>(values, kind, Datum::as_int),
        DataType::Float32 => primitive::<Float32Type>(values, kind, |value| Some(float(value)? as f32)),
        DataType::Float64 => primitive::<Float64Type>(values, kind, float),
        DataType::Decimal128(..) => primitive::<Decimal128Type>(values, kind, |value| match value {
            Datum::Decimal(digits) => Some(digits),
            _ => None,
        }),
        DataType::Date32 => primitive::<Date32Type>(values, kind, |value| value.as_int()?.try_into().ok()),
        DataType::Time64(TimeUnit::Microsecond) => primitive::<Time64MicrosecondType>(values, kind, Datum::as_int),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            primitive::<TimestampMicrosecondType>(values, kind, Datum::as_int)
        }
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            primitive::<IntervalMonthDayNanoType>(values, kind, |value| match value {
                Datum::Interval(it) => Some(IntervalMonthDayNano::new(it.months, it.days, it.nanoseconds)),
                _ => None,
            })
        }
        DataType::Binary => Ok(Arc::new(binary(values)?)),
        DataType::Utf8 => Ok(Arc::new(StringArray::try_from_binary(binary(values)?)?)),
        DataType::List(item) => {
            let (items, offsets) = items(values, 1)?;
            Ok(Arc::new(ListArray::try_new(item.clone(), offsets, to_array(&items, item.data_type())?, nulls(values))?))
        }
        DataType::Map(entries, is_sorted) => map(values, entries, *is_sorted),
        DataType::Struct(fields) => {
            let columns = transposed(fields.len(), values.iter().map(|value| contents(*value)));
            Ok(Arc::new(structs(fields, &columns, nulls(values), values.len())?))
        }
        _ => {
            let plain = to_array(values, &plain_type(kind)?)?;
            Ok(cast_with_options(&plain, kind, &CastOptions { safe: false, ..Default::default() })?)
        }
    }
}

/// The type that a variant is converted through.
fn plain_type(kind: &DataType) -> Result<DataType> {
    use DataType::*;
    Ok(match kind {
        LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => List(item.clone()),
        Dictionary(_, values) => (**values).clone(),
        RunEndEncoded(_, values) => values.data_type().clone(),
        _ => data_type(&sql_type_of(kind)?),
    })
}

fn nulls(values: &[Datum<'_>]) -> Option<NullBuffer> {
    let has_nulls = values.iter().any(|value| value.is_null());
    has_nulls.then(|| BooleanBuffer::collect_bool(values.len(), |index| !values[index].is_null()).into())
}

fn contents(value: Datum<'_>) -> &[u8] {
    if let Datum::Bytes(bytes) | Datum::List(bytes) = value { bytes } else { &[] }
}

fn primitive<'a, T: ArrowPrimitiveType>(
    values: &[Datum<'a>],
    kind: &DataType,
    convert: impl Fn(Datum<'a>) -> Option<T::Native>,
) -> Result<ArrayRef> {
    let mut numbers = Vec::with_capacity(values.len());
    for value in values {
        let number = if value.is_null() { Some(Default::default()) } else { convert(*value) };
        numbers.push(number.ok_or_else(|| internal_datafusion_err!("a row has {value:?} for the type {kind}"))?);
    }
    Ok(Arc::new(PrimitiveArray::<T>::try_new(numbers.into(), nulls(values))?.with_data_type(kind.clone())))
}

fn offsets(ends: Vec<usize>) -> Result<OffsetBuffer<i32>> {
    let offsets = std::iter::once(0).chain(ends).map(i32::try_from).collect::<Result<Vec<_>, _>>();
    Ok(OffsetBuffer::new(offsets.map_err(|_| user_error("a batch of rows has over 2 GiB in one column"))?.into()))
}

fn binary(values: &[Datum<'_>]) -> Result<BinaryArray> {
    let (mut bytes, mut ends) = (Vec::new(), Vec::with_capacity(values.len()));
    for value in values {
        bytes.extend_from_slice(contents(*value));
        ends.push(bytes.len());
    }
    Ok(BinaryArray::try_new(offsets(ends)?, bytes.into(), nulls(values))?)
}

/// The items of all lists, and where each list begins. An entry is `width` items.
fn items<'a>(lists: &[Datum<'a>], width: usize) -> Result<(Vec<Datum<'a>>, OffsetBuffer<i32>)> {
    let (mut items, mut ends) = (Vec::new(), Vec::with_capacity(lists.len()));
    for list in lists {
        items.extend(datums(contents(*list)));
        ends.push(items.len() / width);
    }
    Ok((items, offsets(ends)?))
}

fn structs(fields: &Fields, columns: &[Vec<Datum<'_>>], nulls: Option<NullBuffer>, rows: usize) -> Result<StructArray> {
    let arrays = columns.iter().zip(fields).map(|(values, field)| to_array(values, field.data_type()));
    Ok(StructArray::try_new_with_length(fields.clone(), arrays.collect::<Result<_>>()?, nulls, rows)?)
}

fn map(values: &[Datum<'_>], entries: &FieldRef, is_sorted: bool) -> Result<ArrayRef> {
    let DataType::Struct(pair) = entries.data_type() else { return Err(internal_datafusion_err!("a map has no keys")) };
    let (items, offsets) = items(values, 2)?;
    let (keys, members): (Vec<_>, Vec<_>) = items.as_chunks().0.iter().map(|[key, member]| (*key, *member)).unzip();
    let keys = cast(&to_array(&keys, &DataType::Utf8)?, pair[0].data_type())?;
    let pairs = StructArray::try_new(pair.clone(), vec![keys, to_array(&members, pair[1].data_type())?], None)?;
    Ok(Arc::new(MapArray::try_new(entries.clone(), offsets, pairs, nulls(values), is_sorted)?))
}

/// Adds each row of some arrays with the weight 1. After an error, the rows before the one at fault have been added.
pub fn push_rows(arrays: &[ArrayRef], row_count: usize, rows: &mut Changes) -> Result<()> {
    let columns = arrays.iter().map(ColumnEncoder::new).collect::<Result<Vec<_>>>()?;
    (0..row_count)
        .try_for_each(|index| rows.try_push_with(1, |row| columns.iter().try_for_each(|it| it.push(index, row))))
}

/// The encoded value of a constant.
pub fn encode_scalar(value: &ScalarValue) -> Result<Vec<u8>> {
    let mut encoded = Vec::new();
    ColumnEncoder::new(&value.to_array()?)?.push(0, &mut encoded)?;
    Ok(encoded)
}

/// An array that is ready to be encoded a value at a time.
pub struct ColumnEncoder {
    nulls: Option<NullBuffer>,
    values: Values,
}

enum Values {
    Boolean(BooleanBuffer),
    Int(ScalarBuffer<i64>),
    Float(ScalarBuffer<f64>),
    /// The digits, and the precision that they must fit.
    Decimal(ScalarBuffer<i128>, u8),
    Bytes(BinaryArray),
    Interval(ScalarBuffer<IntervalMonthDayNano>),
    /// The items of a list, or the keys and the values of a map.
    Entries(Vec<ColumnEncoder>, OffsetBuffer<i32>),
    Struct(Vec<ColumnEncoder>),
    /// The values after a cast to this type, which has made NULL of those that do not fit.
    Converted(Box<ColumnEncoder>, DataType),
}

impl ColumnEncoder {
    pub fn new(array: &ArrayRef) -> Result<Self> {
        fn widened<T: ArrowPrimitiveType<Native: Into<i64>>>(array: &ArrayRef) -> Values {
            Values::Int(array.as_primitive::<T>().values().iter().map(|value| (*value).into()).collect())
        }
        let values = match array.data_type() {
            DataType::Boolean => Values::Boolean(array.as_boolean().values().clone()),
            DataType::Int16 => widened::<Int16Type>(array),
            DataType::Int32 => widened::<Int32Type>(array),
            DataType::Int64 => widened::<Int64Type>(array),
            DataType::Date32 => widened::<Date32Type>(array),
            DataType::Time64(TimeUnit::Microsecond) => widened::<Time64MicrosecondType>(array),
            DataType::Timestamp(TimeUnit::Microsecond, _) => widened::<TimestampMicrosecondType>(array),
            DataType::Float32 => {
                Values::Float(array.as_primitive::<Float32Type>().values().iter().map(|it| f64::from(*it)).collect())
            }
            DataType::Float64 => Values::Float(array.as_primitive::<Float64Type>().values().clone()),
            DataType::Decimal128(precision, _) => {
                Values::Decimal(array.as_primitive::<Decimal128Type>().values().clone(), *precision)
            }
            DataType::Interval(IntervalUnit::MonthDayNano) => {
                Values::Interval(array.as_primitive::<IntervalMonthDayNanoType>().values().clone())
            }
            DataType::Binary => Values::Bytes(array.as_binary().clone()),
            DataType::Utf8 => Values::Bytes(array.as_string::<i32>().clone().into()),
            DataType::List(_) => {
                let list = array.as_list::<i32>();
                Values::Entries(vec![Self::new(list.values())?], list.offsets().clone())
            }
            DataType::Map(..) => {
                let map = array.as_map();
                let keys = Self::converted(map.keys(), DataType::Utf8)?;
                Values::Entries(vec![keys, Self::new(map.values())?], map.offsets().clone())
            }
            DataType::Struct(_) => {
                Values::Struct(array.as_struct().columns().iter().map(Self::new).collect::<Result<_>>()?)
            }
            kind => return Self::converted(array, plain_type(kind)?),
        };
        Ok(Self { nulls: array.logical_nulls(), values })
    }

    fn converted(array: &ArrayRef, kind: DataType) -> Result<Self> {
        let values = Values::Converted(Self::new(&cast(array, &kind)?)?.into(), kind);
        Ok(Self { nulls: array.logical_nulls(), values })
    }

    fn is_null(&self, index: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(index))
    }

    /// Appends a value to a row. After an error the row may hold part of it.
    pub fn push(&self, index: usize, row: &mut Vec<u8>) -> Result<()> {
        let datum = match &self.values {
            _ if self.is_null(index) => Datum::Null,
            Values::Boolean(values) => Datum::Bool(values.value(index)),
            Values::Int(values) => Datum::Int(values[index]),
            Values::Float(values) => Datum::Float(values[index]),
            Values::Decimal(values, precision) if values[index].unsigned_abs() >= 10u128.pow((*precision).into()) => {
                return Err(user_error(format!("overflow: a decimal has more than its {precision} digits")));
            }
            Values::Decimal(values, _) => Datum::Decimal(values[index]),
            Values::Bytes(values) => Datum::Bytes(values.value(index)),
            Values::Interval(values) => {
                let IntervalMonthDayNano { months, days, nanoseconds } = values[index];
                Datum::Interval(Interval { months, days, nanoseconds })
            }
            Values::Entries(parts, offsets) => {
                let mut entries = offsets[index] as usize..offsets[index + 1] as usize;
                return push_list(row, |row| {
                    entries.try_for_each(|entry| parts.iter().try_for_each(|part| part.push(entry, row)))
                });
            }
            Values::Struct(fields) => {
                return push_list(row, |row| fields.iter().try_for_each(|it| it.push(index, row)));
            }
            Values::Converted(values, kind) if values.is_null(index) => {
                let name = if matches!(kind, DataType::Interval(_)) { "an interval".into() } else { hive_type(kind) };
                return Err(user_error(format!("overflow: a value does not fit in {name}")));
            }
            Values::Converted(values, _) => return values.push(index, row),
        };
        datum.push(row);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from_text(text: &str, kind: &str) -> ScalarValue {
        ScalarValue::from(text).cast_to(&kind.parse().unwrap()).unwrap()
    }

    fn encoded(values: &[Datum<'_>]) -> Vec<u8> {
        let mut row = Vec::new();
        values.iter().for_each(|value| value.push(&mut row));
        row
    }

    #[test]
    fn rows_of_every_type_come_back_from_their_arrays() {
        let pair = encoded(&[Datum::Bytes(b"a"), Datum::Int(1)]);
        let nested = encoded(&[Datum::List(&pair), Datum::Null]);
        let fields = crate::model::sql_type::sql_fields([("k", SqlType::Uuid), ("v", SqlType::Int)], 0);
        let (types, values): (Vec<_>, Vec<_>) = [
            (SqlType::Boolean, Datum::Bool(true)),
            (SqlType::SmallInt, Datum::Int(-3)),
            (SqlType::Long, Datum::Int(i64::MIN)),
            (SqlType::Real, Datum::Float(-0.0)),
            (SqlType::Double, Datum::Float(f64::NAN)),
            (SqlType::Numeric { precision: 3, scale: 1 }, Datum::Decimal(-999)),
            (SqlType::Json, Datum::Bytes(b"{}")),
            (SqlType::Binary, Datum::Bytes(b"\xff")),
            (SqlType::Date, Datum::Int(-1)),
            (SqlType::Time, Datum::Int(1)),
            (SqlType::Timestamp, Datum::Int(2)),
            (SqlType::TimestampTz, Datum::Int(3)),
            (SqlType::Interval, Datum::Interval(Interval { months: 1, days: -2, nanoseconds: 3 })),
            (SqlType::Map(SqlType::Int.into()), Datum::List(&pair)),
            (SqlType::Array(SqlType::Struct(fields).into()), Datum::List(&nested)),
        ]
        .into_iter()
        .unzip();
        let (row, nulls, mut back) = (encoded(&values), encoded(&vec![Datum::Null; types.len()]), Changes::default());
        let arrays = to_arrays(&types, [&row[..], &[], &row]).unwrap();
        assert!(arrays.iter().zip(&types).all(|(array, sql_type)| *array.data_type() == data_type(sql_type)));
        push_rows(&arrays.iter().map(|array| array.slice(1, 2)).collect::<Vec<_>>(), 2, &mut back).unwrap();
        assert_eq!(back, [(&nulls[..], 1), (&row[..], 1)].into_iter().collect());
    }

    #[test]
    fn other_types_take_their_canonical_form_and_come_back_from_it() {
        let second = Datum::Interval(Interval { nanoseconds: 1_000_000_000, ..Default::default() });
        for (value, canonical) in [
            (from_text("255", "UInt8"), Datum::Int(255)),
            (from_text("1.5", "Decimal256(50, 1)"), Datum::Decimal(15)),
            (from_text("1970-01-01T00:00:01Z", "Timestamp(ns, \"+02:00\")"), Datum::Int(1_000_000)),
            (from_text("00:00:01", "Time32(s)"), Datum::Int(1_000_000)),
            (from_text("a", "Dictionary(Int32, Utf8)"), Datum::Bytes(b"a")),
            (from_text("a", "LargeList(Utf8View)"), Datum::List(b"\x81a")),
            (ScalarValue::DurationSecond(Some(1)), second),
            (ScalarValue::Null, Datum::Null),
        ] {
            assert_eq!(encode_scalar(&value).unwrap(), encoded(&[canonical]), "{value:?}");
            assert_eq!(&to_array(&[canonical], &value.data_type()).unwrap(), &value.to_array().unwrap());
        }
    }

    #[test]
    fn a_value_that_does_not_fit_its_canonical_form_is_an_error() {
        for value in [
            ScalarValue::UInt64(Some(u64::MAX)),
            ScalarValue::TimestampSecond(Some(i64::MAX), None),
            ScalarValue::DurationSecond(Some(i64::MAX)),
            ScalarValue::Decimal128(Some(1000), 3, 0),
            from_text(&"9".repeat(39), "Decimal256(50, 0)"),
        ] {
            assert!(encode_scalar(&value).unwrap_err().to_string().contains("overflow"), "{value:?}");
        }
    }
}
