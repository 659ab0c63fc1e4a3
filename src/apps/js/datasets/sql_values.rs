//! The values of SQL tables in JavaScript. Each is read in a form that is written back as the same value.

use rquickjs::{Array, Ctx, IntoJs, Result, Value};

use crate::apps::context::dataset_handle::DatasetHandle;
use crate::apps::js::convert::{self, object_from, throw};
use crate::apps::js::ffi;
use crate::apps::js::prelude::helper;
use crate::model::row::json::{KeyColumns, write_value};
use crate::model::row::text::{self, Digits};
use crate::model::row::{Datum, datums};
use crate::model::sql_type::SqlType;
use crate::model::table_schema::TableColumn;

pub fn from_row<'js>(js: &Ctx<'js>, columns: &[TableColumn], row: &[u8]) -> Result<Value<'js>> {
    from_fields(js, columns.iter().map(|column| (&column.name, &column.sql_type)), row)
}

fn from_fields<'a, 'js>(
    js: &Ctx<'js>,
    fields: impl Iterator<Item = (&'a String, &'a SqlType)>,
    row: &[u8],
) -> Result<Value<'js>> {
    let members = fields.zip(datums(row).chain(std::iter::repeat(Datum::Null)));
    Ok(object_from(js, members.map(|((name, sql_type), datum)| Ok((name, from_datum(js, sql_type, datum)?))))?.into())
}

pub fn array_from<'js>(js: &Ctx<'js>, items: impl Iterator<Item = Result<Value<'js>>>) -> Result<Value<'js>> {
    let array = Array::new(js.clone())?;
    items.enumerate().try_for_each(|(index, item)| array.set(index, item?))?;
    Ok(array.into_value())
}

pub fn from_key<'js>(js: &Ctx<'js>, key: KeyColumns<'_>, row: &[u8]) -> Result<Value<'js>> {
    let value = |position: &usize| from_datum(js, &key.table[*position].sql_type, Datum::at(row, *position));
    if let [only] = key.positions { value(only) } else { array_from(js, key.positions.iter().map(value)) }
}

fn from_datum<'js>(js: &Ctx<'js>, sql_type: &SqlType, datum: Datum<'_>) -> Result<Value<'js>> {
    match (datum, sql_type) {
        (Datum::Null, _) => Ok(Value::new_null(js.clone())),
        (Datum::Bool(value), _) => value.into_js(js),
        (Datum::Int(value), SqlType::SmallInt | SqlType::Int | SqlType::Long) => convert::from_integer(js, value),
        (Datum::Float(value), SqlType::Double) => Ok(Value::new_float(js.clone(), value)),
        (Datum::Bytes(bytes), SqlType::Binary) => convert::from_bytes(js, bytes),
        (Datum::Bytes(json), SqlType::Json) if json == b"null" || may_round(json) => {
            helper(js, "parseJsonb")?.call((&*String::from_utf8_lossy(json),))
        }
        (Datum::Bytes(json), SqlType::Json) => convert::from_json(js, json),
        (Datum::Bytes(text), _) => String::from_utf8_lossy(text).into_js(js),
        (Datum::List(items), SqlType::Array(item)) => array_from(js, datums(items).map(|it| from_datum(js, item, it))),
        (Datum::List(values), SqlType::Struct(fields)) => {
            from_fields(js, fields.iter().map(|field| (&field.name, &field.sql_type)), values)
        }
        (Datum::List(entries), SqlType::Map(value_type)) => {
            let mut parts = datums(entries);
            let members = std::iter::from_fn(|| {
                let (Datum::Bytes(key), value) = (parts.next()?, parts.next()?) else { return None };
                Some(from_datum(js, value_type, value).map(|value| (String::from_utf8_lossy(key), value)))
            });
            Ok(object_from(js, members)?.into())
        }
        _ => {
            let mut shown = Vec::new();
            text::write(sql_type, datum, &mut shown);
            let shown = String::from_utf8_lossy(&shown);
            let number = match sql_type {
                SqlType::Real => shown.parse().ok(),
                SqlType::Numeric { .. } => number_with_same_digits(&shown),
                _ => None,
            };
            number.map_or_else(|| shown.into_js(js), |number| Ok(Value::new_float(js.clone(), number)))
        }
    }
}

fn number_with_same_digits(text: &str) -> Option<f64> {
    let digits = |text: &str| Digits::parse(text.as_bytes()).map(|digits| digits.significant());
    text.parse().ok().filter(|number| digits(&format!("{number:e}")) == digits(text))
}

/// Whether some JSON may have a number that JavaScript would print with other digits. Any 15 digits survive.
fn may_round(json: &[u8]) -> bool {
    json.split(|byte| !byte.is_ascii_digit() && *byte != b'.').any(|digits| digits.len() > 15)
        || json.array_windows().any(|[digit, letter]| digit.is_ascii_digit() && *letter == b'e')
}

/// A change of a SQL table or of a materialized view.
pub fn from_change<'js>(js: &Ctx<'js>, json: &[u8]) -> Result<Value<'js>> {
    if !may_round(json) {
        return convert::from_json(js, json);
    }
    helper(js, "parseChange")?.call((&*String::from_utf8_lossy(json),))
}

/// Writes values as the JSON that rows are decoded from. Unlike `JSON.stringify` it keeps bytes, NaN and the
/// infinities, which it can since it knows the types.
pub struct JsonWriter<'a> {
    handle: &'a DatasetHandle,
    json: Vec<u8>,
}

impl<'a> JsonWriter<'a> {
    pub fn row(handle: &'a DatasetHandle, columns: &[TableColumn], row: &Value<'_>) -> Result<Vec<u8>> {
        convert::plain_object(row).ok_or_else(|| convert::wrong_type(row, "the row", "an object"))?;
        let mut writer = Self { handle, json: Vec::new() };
        writer.members(row, |name| type_of(columns.iter().map(|it| (&it.name, &it.sql_type)), name))?;
        Ok(writer.json)
    }

    pub fn key(handle: &'a DatasetHandle, columns: KeyColumns<'_>, key: &Value<'_>) -> Result<Vec<u8>> {
        let mut writer = Self { handle, json: Vec::new() };
        let mut types = columns.columns().map(|column| &column.sql_type).chain(std::iter::repeat(&SqlType::Json));
        match key.as_array().filter(|_| columns.takes_array_of_values()) {
            Some(values) => writer.items(values, types, "the key")?,
            None => writer.value(types.next().unwrap_or(&SqlType::Json), key, "the key")?,
        }
        Ok(writer.json)
    }

    fn value(&mut self, sql_type: &SqlType, value: &Value<'_>, what: &str) -> Result<()> {
        self.handle.check_call_bytes(self.json.len()).map_err(|error| throw(value.ctx(), error))?;
        let is_object = || convert::plain_object(value).is_some();
        match (sql_type, value.as_number(), value.as_array()) {
            _ if value.is_null() => self.json.extend_from_slice(b"null"),
            (SqlType::Real | SqlType::Double, Some(number), _) => {
                write_value(&SqlType::Double, Datum::Float(number), &mut self.json);
            }
            (SqlType::Long, Some(_), _) => {
                write_value(sql_type, Datum::Int(convert::integer(value, what)?), &mut self.json);
            }
            (SqlType::Binary, ..) if value.is_object() => {
                write_value(sql_type, Datum::Bytes(&convert::blob(value, what)?), &mut self.json);
            }
            (SqlType::Array(item), _, Some(items)) => self.items(items, std::iter::repeat(&**item), what)?,
            (SqlType::Map(value_type), ..) if is_object() => self.members(value, |_| Some(value_type))?,
            (SqlType::Struct(fields), ..) if is_object() => {
                self.members(value, |name| type_of(fields.iter().map(|it| (&it.name, &it.sql_type)), name))?;
            }
            _ => match &*convert::to_plain_json(value, what)? {
                b"null" if *sql_type == SqlType::Json && value.is_object() => {
                    write_value(sql_type, Datum::Bytes(b"null"), &mut self.json);
                }
                b"null" => return Err(convert::wrong_type(value, what, &format!("a valid {sql_type}"))),
                json => self.json.extend_from_slice(json),
            },
        }
        Ok(())
    }

    fn items<'t>(&mut self, items: &Array<'_>, types: impl Iterator<Item = &'t SqlType>, what: &str) -> Result<()> {
        self.json.push(b'[');
        // `Array::len` panics at a length past 31 bits.
        let length: f64 = items.as_object().get("length")?;
        for (index, sql_type) in types.take(length as usize).enumerate() {
            self.json.extend((index > 0).then_some(b','));
            self.value(sql_type, &items.get(index)?, what)?;
        }
        self.json.push(b']');
        Ok(())
    }

    /// A member that is `undefined` is left out. One without a type is left for the decoder to refuse.
    fn members<'t>(&mut self, object: &Value<'_>, type_of: impl Fn(&str) -> Option<&'t SqlType>) -> Result<()> {
        self.json.push(b'{');
        let start = self.json.len();
        ffi::for_each_member(object, |name, value| {
            if value.is_undefined() {
                return Ok(());
            }
            let name = str::from_utf8(name).map_err(|_| convert::unpaired_surrogate(&value, "a member's name"))?;
            self.json.extend((self.json.len() > start).then_some(b','));
            write_value(&SqlType::String, Datum::Bytes(name.as_bytes()), &mut self.json);
            self.json.push(b':');
            self.value(type_of(name).unwrap_or(&SqlType::Json), &value, name)
        })?;
        self.json.push(b'}');
        Ok(())
    }
}

/// The type of the column that the decoder gives a member to.
fn type_of<'t>(
    mut fields: impl Iterator<Item = (&'t String, &'t SqlType)> + Clone,
    member: &str,
) -> Option<&'t SqlType> {
    let exact = fields.clone().find(|(name, _)| *name == member);
    let similar = || {
        let member = member.to_lowercase();
        fields.find(|(name, _)| name.to_lowercase() == member)
    };
    exact.or_else(similar).map(|(_, sql_type)| sql_type)
}
