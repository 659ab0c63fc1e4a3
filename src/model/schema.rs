//! The schema of an object store: a map from field to type, or an Avro record. Values are plain JSON,
//! so a union is any of its branches, unwrapped. Fields that a schema does not declare pass unchecked.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Map, Value};

use super::error::{Error, Kind, Result, listed, quoted};
use super::sql_type::{SchemaWalk, SqlType, sql_fields};

#[derive(Debug, Clone)]
enum Type {
    Null,
    Boolean,
    Int,
    Long,
    Double,
    String,
    Enum(Arc<[String]>),
    Array(Box<Type>),
    Map(Box<Type>),
    Union(Vec<Type>),
    /// An index into [`Schema::records`], so that a record may contain itself.
    Record(usize),
}

#[derive(Debug, Clone)]
struct Field {
    name: String,
    kind: Type,
    has_default: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Schema {
    /// The fields of each record. The first record is the root.
    records: Vec<Vec<Field>>,
    named: HashMap<String, Type>,
}

impl Schema {
    pub fn parse(text: &str) -> Result<Self> {
        let json: Value = serde_json::from_str(text).map_err(|error| Error::invalid(format!("not JSON: {error}")))?;
        let mut schema = Self::default();
        match &json {
            Value::Object(object) if is_avro_record(object) => schema.parse_avro_record(object)?,
            Value::Object(fields) => schema.parse_field_map(fields)?,
            _ => return Err(Error::invalid("give a map from field to type, or an Avro record")),
        };
        Ok(schema)
    }

    fn parse_type(&mut self, json: &Value) -> Result<Type> {
        let object = match json {
            Value::String(name) => return self.parse_name(name),
            Value::Array(branches) => {
                return branches.iter().map(|branch| self.parse_type(branch)).collect::<Result<_>>().map(Type::Union);
            }
            Value::Object(object) => object,
            _ => return Err(Error::invalid(format!("{json} is not a type"))),
        };
        let has = |member| object.contains_key(member);
        let kind = match object.get("type").and_then(Value::as_str) {
            _ if is_avro_record(object) => return self.parse_avro_record(object),
            Some("array") if has("items") => Type::Array(self.parse_type(&object["items"])?.into()),
            Some("map") if has("values") => Type::Map(self.parse_type(&object["values"])?.into()),
            Some("fixed") => Type::String,
            Some("enum") if has("symbols") => {
                let symbols = serde_json::from_value(object["symbols"].clone());
                Type::Enum(symbols.map_err(|_| Error::invalid("an enum's symbols must be a list of strings"))?)
            }
            Some(name) if object.len() == 1 || has("logicalType") => self.parse_name(name)?,
            _ => return self.parse_field_map(object),
        };
        // Besides records, only enums and fixed types can be named, as in Avro. They are cheap to copy, so a chain of
        // names can't blow up.
        if matches!(object["type"].as_str(), Some("enum" | "fixed")) {
            self.register_name(object, &kind);
        }
        Ok(kind)
    }

    fn parse_name(&self, name: &str) -> Result<Type> {
        Ok(match name {
            "null" => Type::Null,
            "boolean" => Type::Boolean,
            "int" => Type::Int,
            "long" => Type::Long,
            "float" | "double" => Type::Double,
            "string" | "bytes" => Type::String,
            _ => self.named.get(short_name(name)).cloned().ok_or_else(|| {
                Error::invalid(format!(
                    "unknown type {}; use string, boolean, int, long, float, double or bytes",
                    quoted(name)
                ))
            })?,
        })
    }

    fn register_name(&mut self, definition: &Map<String, Value>, kind: &Type) {
        if let Some(name) = definition.get("name").and_then(Value::as_str) {
            self.named.insert(short_name(name).to_owned(), kind.clone());
        }
    }

    fn parse_avro_record(&mut self, record: &Map<String, Value>) -> Result<Type> {
        self.register_name(record, &Type::Record(self.records.len()));
        let fields = record["fields"].as_array().into_iter().flatten().map(|field| {
            let name =
                field["name"].as_str().ok_or_else(|| Error::invalid(format!("the field {field} has no name")))?;
            Ok((name, &field["type"], field.get("default").is_some()))
        });
        self.parse_fields(fields.collect::<Result<_>>()?)
    }

    fn parse_field_map(&mut self, fields: &Map<String, Value>) -> Result<Type> {
        self.parse_fields(fields.iter().map(|(name, kind)| (name.as_str(), kind, false)).collect())
    }

    fn parse_fields(&mut self, fields: Vec<(&str, &Value, bool)>) -> Result<Type> {
        let index = self.records.len();
        self.records.push(Vec::new());
        for (name, kind, has_default) in fields {
            let kind = self.parse_type(kind).map_err(|error| error.at(format!("field {name}")))?;
            self.records[index].push(Field { name: name.to_owned(), kind, has_default });
        }
        Ok(Type::Record(index))
    }

    /// The root's fields with their SQL types, under their names in the schema.
    pub fn fields(&self) -> Vec<(String, SqlType)> {
        match self.sql_type(&Type::Record(0), &mut SchemaWalk::new()) {
            SqlType::Struct(members) => {
                members.into_iter().map(|member| (member.stored_name, member.sql_type)).collect()
            }
            _ => Vec::new(),
        }
    }

    fn sql_type(&self, kind: &Type, walk: &mut SchemaWalk<usize>) -> SqlType {
        walk.enter(if let Type::Record(index) = kind { Some(*index) } else { None }, |walk| match kind {
            Type::Boolean => SqlType::Boolean,
            Type::Int => SqlType::Int,
            Type::Long => SqlType::Long,
            Type::Double => SqlType::Double,
            Type::Null | Type::String | Type::Enum(_) => SqlType::String,
            Type::Array(item) => SqlType::Array(self.sql_type(item, walk).into()),
            Type::Map(item) => SqlType::Map(self.sql_type(item, walk).into()),
            Type::Union(branches) => match branches.as_slice() {
                [branch] | [Type::Null, branch] | [branch, Type::Null] => self.sql_type(branch, walk),
                _ => SqlType::Json,
            },
            Type::Record(index) => SqlType::Struct(sql_fields(
                self.records[*index].iter().map(|field| (&field.name, self.sql_type(&field.kind, walk))),
                0,
            )),
        })
    }

    pub fn check(&self, json: &[u8]) -> Result<()> {
        self.check_as_written(json).or_else(|error| match without_empty_fractions(json) {
            plain if plain.len() < json.len() && error.kind == Kind::Invalid => self.check_as_written(&plain),
            _ => Err(error),
        })
    }

    fn check_as_written(&self, json: &[u8]) -> Result<()> {
        let value = serde_json::from_slice(json).map_err(|error| Error::invalid(format!("not JSON: {error}")))?;
        self.check_value(&Type::Record(0), &value, &mut CHECK_STEPS_MAX.clone())
    }

    fn check_value(&self, kind: &Type, value: &Value, steps_left: &mut u32) -> Result<()> {
        let spent = || Error::too_large(format!("the value is too intricate to check in {CHECK_STEPS_MAX} steps"));
        *steps_left = steps_left.checked_sub(1).ok_or_else(spent)?;
        let fits = match (kind, value) {
            (Type::Null, Value::Null) | (Type::Boolean, Value::Bool(_)) => true,
            (Type::Double, Value::Number(_)) | (Type::String, Value::String(_)) => true,
            (Type::Int, _) => value.as_i64().is_some_and(|number| i32::try_from(number).is_ok()),
            (Type::Long, _) => value.is_i64(),
            (Type::Enum(symbols), Value::String(symbol)) => symbols.contains(symbol),
            (Type::Union(branches), _) => {
                for branch in branches {
                    match self.check_value(branch, value, steps_left) {
                        Err(error) if error.kind != Kind::TooLarge => {}
                        outcome => return outcome,
                    }
                }
                false
            }
            (Type::Array(item), Value::Array(items)) => {
                for (index, value) in items.iter().enumerate() {
                    self.check_value(item, value, steps_left).map_err(|error| error.at(format!("item {index}")))?;
                }
                true
            }
            (Type::Map(item), Value::Object(entries)) => {
                for (key, value) in entries {
                    self.check_value(item, value, steps_left)
                        .map_err(|error| error.at(format!("entry {}", quoted(key))))?;
                }
                true
            }
            (Type::Record(index), Value::Object(object)) => {
                for field in
                    self.records[*index].iter().filter(|field| !field.has_default || object.contains_key(&field.name))
                {
                    let value = object.get(&field.name).unwrap_or(&Value::Null);
                    self.check_value(&field.kind, value, steps_left)
                        .map_err(|error| error.at(format!("field {}", field.name)))?;
                }
                true
            }
            _ => false,
        };
        if fits { Ok(()) } else { Err(Error::invalid(format!("expected {}, found {}", expected(kind), found(value)))) }
    }
}

/// Unions of recursive records can take exponential time, which no call time limit would interrupt.
const CHECK_STEPS_MAX: u32 = 20_000_000;

/// Removes the `.0` that JavaScript stores after a number past 2^53, which has 16 digits. Such a number is still a
/// `long`.
fn without_empty_fractions(json: &[u8]) -> Vec<u8> {
    let (mut plain, mut copied) = (Vec::new(), 0);
    for at in memchr::memmem::find_iter(json, b".0") {
        let is_long = json[..at].last_chunk::<16>().is_some_and(|before| before.iter().all(u8::is_ascii_digit));
        if is_long && json.get(at + 2).is_some_and(|next| b",]}".contains(next)) {
            plain.extend(&json[copied..at]);
            copied = at + 2;
        }
    }
    plain.extend(&json[copied..]);
    plain
}

fn is_avro_record(object: &Map<String, Value>) -> bool {
    object.get("type").is_some_and(|kind| kind == "record") && object.get("fields").is_some_and(Value::is_array)
}

fn short_name(full_name: &str) -> &str {
    full_name.rsplit('.').next().unwrap_or(full_name)
}

fn expected(kind: &Type) -> String {
    match kind {
        Type::Null => "null".into(),
        Type::Boolean => "a boolean".into(),
        Type::Int => "an int".into(),
        Type::Long => "a long".into(),
        Type::Double => "a number".into(),
        Type::String => "a string".into(),
        Type::Enum(symbols) => format!("one of {}", listed(&**symbols)),
        Type::Array(_) => "an array".into(),
        Type::Map(_) | Type::Record(_) => "an object".into(),
        Type::Union(branches) => branches.iter().map(expected).collect::<Vec<_>>().join(" or "),
    }
}

fn found(value: &Value) -> String {
    match value {
        Value::Null => "nothing".into(),
        Value::String(text) => quoted(text),
        Value::Array(_) => "an array".into(),
        Value::Object(_) => "an object".into(),
        Value::Bool(_) | Value::Number(_) => value.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn complaint(schema: &Schema, json: &str) -> Option<String> {
        schema.check(json.as_bytes()).err().map(|error| error.to_string())
    }

    #[test]
    fn a_field_map_checks_its_declared_fields_only() {
        let schema =
            Schema::parse(r#"{"type":"string","n":"int","at":{"x":"double"},"note":["null","string"]}"#).unwrap();
        assert_eq!(complaint(&schema, r#"{"type":"a","n":1,"at":{"x":1},"more":[]}"#), None);
        assert_eq!(complaint(&schema, r#"{"n":1}"#).unwrap(), "field type: expected a string, found nothing");
        assert_eq!(
            complaint(&schema, r#"{"type":"a","n":2147483648}"#).unwrap(),
            "field n: expected an int, found 2147483648"
        );
        assert_eq!(
            complaint(&schema, r#"{"type":"a","n":1,"at":{"x":"1"}}"#).unwrap(),
            r#"field at: field x: expected a number, found "1""#
        );
    }

    #[test]
    fn an_avro_record_may_nest_and_refer_to_itself() {
        let schema = Schema::parse(
            r#"{"type":"record","name":"shop.Node","fields":[
                {"name":"size","type":{"type":"enum","name":"Size","symbols":["S","L"]},"default":"S"},
                {"name":"children","type":{"type":"array","items":"Node"}}]}"#,
        )
        .unwrap();
        assert_eq!(complaint(&schema, r#"{"children":[{"size":"L","children":[]}]}"#), None);
        assert_eq!(
            complaint(&schema, r#"{"children":[{"size":"M"}]}"#).unwrap(),
            r#"field children: item 0: field size: expected one of S, L, found "M""#
        );
    }

    #[test]
    fn a_misspelt_type_is_named() {
        assert!(Schema::parse(r#"{"a":"strng"}"#).unwrap_err().message.starts_with(r#"field a: unknown type "strng""#));
    }

    #[test]
    fn a_check_ends_when_its_steps_are_spent_even_within_a_union() {
        let schema = Schema::parse(r#"{"a":{"type":"array","items":["null","int"]}}"#).unwrap();
        let value = serde_json::json!({"a": [1, 2]});
        let check = |mut steps: u32| schema.check_value(&Type::Record(0), &value, &mut steps);
        // The steps are the record, the array, and for each item the union and both its branches.
        assert_eq!(check(8), Ok(()));
        let message = "field a: item 1: the value is too intricate to check in 20000000 steps";
        assert_eq!(check(7), Err(Error::too_large(message)));
    }

    #[test]
    fn parts_and_levels_past_their_bounds_are_json_text() {
        // The root is the first part, and the first level.
        let wide: Value = (0..5000).map(|number| (format!("f{number}"), "int")).collect();
        let fields = Schema::parse(&wide.to_string()).unwrap().fields();
        assert_eq!([&fields[4998].1, &fields[4999].1], [&SqlType::Int, &SqlType::Json]);
        for (levels, innermost) in [(16, SqlType::Int), (17, SqlType::Json)] {
            let (open, close) = (r#"{"type":"array","items":"#.repeat(levels - 2), "}".repeat(levels - 2));
            let deep = Schema::parse(&format!(r#"{{"f":{open}"int"{close}}}"#)).unwrap();
            assert_eq!(deep.fields()[0].1, (2..levels).fold(innermost, |item, _| SqlType::Array(Box::new(item))));
        }
    }
}
