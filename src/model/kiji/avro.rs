//! Avro values as JSON. This is Avro's own JSON encoding, except that a union of null and one other type needs no
//! wrapper, and is shown without one.

use std::collections::HashMap;

use apache_avro::Schema;
use apache_avro::schema::{Name, ResolvedSchema};
use apache_avro::schema_compatibility::{Compatibility, SchemaCompatibility};
use apache_avro::types::Value as Datum;
use serde_json::{Value, json};

use crate::model::error::{Error, Result, listed, quoted};

const DEPTH_MAX: u32 = 30;
/// Trying the branches of nested unions can take exponential time, which no call time limit would interrupt.
const STEPS_MAX: u32 = 10_000_000;

#[derive(Debug, Clone)]
pub struct Avro {
    pub root: Schema,
    named: HashMap<Name, Schema>,
}

/// A logical type is taken as the type beneath it.
fn drop_logical_types(json: &mut Value) {
    match json {
        Value::Array(items) => items.iter_mut().for_each(drop_logical_types),
        Value::Object(members) => {
            members.shift_remove("logicalType");
            members
                .iter_mut()
                .filter(|(name, _)| *name != "default")
                .for_each(|(_, member)| drop_logical_types(member));
        }
        _ => {}
    }
}

/// What a union's wrapper calls a branch.
fn branch_name(schema: &Schema) -> String {
    let unnamed = match schema {
        Schema::Null => "null",
        Schema::Boolean => "boolean",
        Schema::Int => "int",
        Schema::Long => "long",
        Schema::Float => "float",
        Schema::Double => "double",
        Schema::Bytes => "bytes",
        Schema::Array(_) => "array",
        Schema::Map(_) => "map",
        _ => "string",
    };
    schema.name().map_or_else(|| unnamed.to_owned(), |name| name.fullname(None))
}

/// The one branch of a union that is not null, if there is just one.
pub fn sole_branch(branches: &[Schema]) -> Option<&Schema> {
    let mut others = branches.iter().filter(|branch| !matches!(branch, Schema::Null));
    others.next().filter(|_| others.next().is_none())
}

impl Avro {
    pub fn parse(text: &str) -> Result<Self> {
        let invalid = |cause: &dyn std::fmt::Display| {
            Error::invalid(format!("{} is not an Avro schema: {:.300}", quoted(text), cause.to_string()))
        };
        let mut json = serde_json::from_str(text)
            .map_err(|error| invalid(&format_args!("it is not JSON; a type's name needs quotes ({error})")))?;
        drop_logical_types(&mut json);
        let root = Schema::parse(json).map_err(|error| invalid(&error))?;
        let resolved = ResolvedSchema::new(&root).map_err(|error| invalid(&error))?;
        let named = resolved.get_names().iter().map(|(name, schema)| (name.clone(), (*schema).clone())).collect();
        Ok(Self { root, named })
    }

    /// Follows a reference to a named type.
    pub fn definition<'a>(&'a self, schema: &'a Schema) -> &'a Schema {
        if let Schema::Ref { name } = schema { self.named.get(name).unwrap_or(schema) } else { schema }
    }

    /// Fails unless every value of `writer` can be read with this schema.
    pub fn check_reads(&self, writer: &Self) -> Result<()> {
        match SchemaCompatibility::can_read(&writer.root, &self.root) {
            Ok(Compatibility::Full) => Ok(()),
            Ok(Compatibility::Partial) => Err(Error::invalid("it lacks a branch or a symbol")),
            Err(error) => Err(Error::invalid(error.to_string())),
        }
    }

    /// Checks a value, and gives it in the form in which it is shown.
    pub fn normalize(&self, json: &Value) -> Result<Value> {
        Ok(self.show(&self.root, self.read(&self.root, json, 0, &mut STEPS_MAX.clone())?))
    }

    /// A value of `writer` as this schema reads it.
    pub fn resolve(&self, writer: &Self, json: &Value) -> Result<Value> {
        // A new schema may put a union around every level of a value.
        static DEPTH: std::sync::Once = std::sync::Once::new();
        DEPTH.call_once(|| _ = apache_avro::util::max_decode_recursion_depth(4 * DEPTH_MAX as usize));
        let datum = writer.read(&writer.root, json, 0, &mut STEPS_MAX.clone())?.resolve(&self.root);
        Ok(self.show(
            &self.root,
            datum.map_err(|error| {
                Error::invalid(format!("the column's schema can't read it: {:.300}", error.to_string()))
            })?,
        ))
    }

    fn read(&self, schema: &Schema, json: &Value, depth: u32, steps_left: &mut u32) -> Result<Datum> {
        *steps_left =
            steps_left.checked_sub(1).ok_or_else(|| Error::too_large("the value is too intricate to check"))?;
        if depth > DEPTH_MAX {
            return Err(Error::invalid(format!("the value is nested more than {DEPTH_MAX} deep")));
        }
        let latin1 = || json.as_str()?.chars().map(|char| u8::try_from(char).ok()).collect::<Option<Vec<_>>>();
        let mut inner = |schema, json, place: &dyn Fn() -> String| {
            self.read(schema, json, depth + 1, steps_left).map_err(|error| error.at(place()))
        };
        let datum = match (self.definition(schema), json) {
            (Schema::Null, Value::Null) => Some(Datum::Null),
            (Schema::Boolean, Value::Bool(flag)) => Some(Datum::Boolean(*flag)),
            (Schema::Int, _) => json.as_i64().and_then(|number| number.try_into().ok()).map(Datum::Int),
            (Schema::Long, _) => json.as_i64().map(Datum::Long),
            (Schema::Float, _) => {
                json.as_f64().map(|number| number as f32).filter(|number| number.is_finite()).map(Datum::Float)
            }
            (Schema::Double, _) => json.as_f64().map(Datum::Double),
            (Schema::String, Value::String(text)) => Some(Datum::String(text.clone())),
            (Schema::Bytes, _) => latin1().map(Datum::Bytes),
            (Schema::Fixed(fixed), _) => {
                latin1().filter(|bytes| bytes.len() == fixed.size).map(|bytes| Datum::Fixed(fixed.size, bytes))
            }
            (Schema::Enum(choices), Value::String(symbol)) => choices
                .symbols
                .iter()
                .position(|known| known == symbol)
                .map(|index| Datum::Enum(index as u32, symbol.clone())),
            (Schema::Array(array), Value::Array(items)) => {
                let items = items
                    .iter()
                    .enumerate()
                    .map(|(index, item)| inner(&array.items, item, &|| format!("item {index}")));
                Some(Datum::Array(items.collect::<Result<_>>()?))
            }
            (Schema::Map(map), Value::Object(entries)) => {
                let entries = entries.iter().map(|(key, value)| {
                    Ok((key.clone(), inner(&map.types, value, &|| format!("entry {}", quoted(key)))?))
                });
                Some(Datum::Map(entries.collect::<Result<_>>()?))
            }
            (Schema::Record(record), Value::Object(members)) => {
                if let Some(unknown) =
                    members.keys().find(|name| !record.fields.iter().any(|field| field.name == **name))
                {
                    return Err(Error::invalid(format!("{} has no field {}", record.name.name(), quoted(unknown))));
                }
                let fields = record.fields.iter().map(|field| {
                    let value = members.get(&field.name).or(field.default.as_ref()).unwrap_or(&Value::Null);
                    Ok((field.name.clone(), inner(&field.schema, value, &|| format!("field {}", field.name))?))
                });
                Some(Datum::Record(fields.collect::<Result<_>>()?))
            }
            (Schema::Union(union), _) => self.read_union(union.variants(), json, depth, steps_left)?,
            _ => None,
        };
        datum.ok_or_else(|| {
            Error::invalid(format!("expected {}, found {:.80}", self.describe(schema), json.to_string()))
        })
    }

    /// A value that reads both with and without a wrapper is read the way it is shown.
    fn read_union(&self, branches: &[Schema], json: &Value, depth: u32, steps_left: &mut u32) -> Result<Option<Datum>> {
        let wrapped = json.as_object().filter(|members| members.len() == 1).and_then(|members| members.iter().next());
        let wrapped = wrapped
            .and_then(|(name, value)| Some((branches.iter().position(|branch| branch_name(branch) == *name)?, value)));
        let is_shown_plain = sole_branch(branches).is_some();
        let (first, last) = if is_shown_plain { (None, wrapped) } else { (wrapped, None) };
        let mut cause = None;
        for (index, json) in first.into_iter().chain((0..branches.len()).map(|index| (index, json))).chain(last) {
            match self.read(&branches[index], json, depth, steps_left) {
                Ok(datum) => return Ok(Some(Datum::Union(index as u32, datum.into()))),
                Err(error) if *steps_left == 0 => return Err(error),
                Err(error) if is_shown_plain && !matches!(branches[index], Schema::Null) => cause = Some(error),
                Err(_) => {}
            }
        }
        cause.map_or(Ok(None), Err)
    }

    fn describe(&self, schema: &Schema) -> String {
        match self.definition(schema) {
            Schema::Union(union) => union.variants().iter().map(branch_name).collect::<Vec<_>>().join(" or "),
            Schema::Enum(choices) => format!("one of {}", listed(&choices.symbols)),
            Schema::Bytes => "bytes, as a string of characters up to U+00FF".to_owned(),
            Schema::Fixed(fixed) => format!("{} bytes, as a string of characters up to U+00FF", fixed.size),
            other => branch_name(other),
        }
    }

    fn show(&self, schema: &Schema, datum: Datum) -> Value {
        match (self.definition(schema), datum) {
            (Schema::Union(union), Datum::Union(index, datum)) => match &union.variants()[index as usize] {
                Schema::Null => Value::Null,
                branch if sole_branch(union.variants()).is_some() => self.show(branch, *datum),
                branch => json!({ branch_name(branch): self.show(branch, *datum) }),
            },
            (Schema::Array(array), Datum::Array(items)) => {
                items.into_iter().map(|item| self.show(&array.items, item)).collect()
            }
            (Schema::Map(map), Datum::Map(entries)) => {
                let mut entries: serde_json::Map<_, _> =
                    entries.into_iter().map(|(key, value)| (key, self.show(&map.types, value))).collect();
                entries.sort_keys();
                entries.into()
            }
            (Schema::Record(record), Datum::Record(fields)) => record
                .fields
                .iter()
                .zip(fields)
                .map(|(field, (name, value))| (name, self.show(&field.schema, value)))
                .collect(),
            (_, Datum::Bytes(bytes) | Datum::Fixed(_, bytes)) => {
                bytes.into_iter().map(char::from).collect::<String>().into()
            }
            // By way of its shortest text, so that 0.1 stays 0.1.
            (_, Datum::Float(number)) => number.to_string().parse::<f64>().unwrap_or_default().into(),
            (_, scalar) => scalar.try_into().unwrap_or_default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_shown_in_a_form_that_reads_back_the_same() {
        let node = r#"{"type":"record","name":"a.Node","fields":[{"name":"n","type":"int","default":7},{"name":"next","type":["null","Node"]}]}"#;
        for (schema, given, shown) in [
            (r#""float""#, "0.1", "0.1"),
            (r#""double""#, "1", "1.0"),
            (r#""bytes""#, r#""\u00ff""#, r#""ÿ""#),
            (r#"{"type":"long","logicalType":"timestamp-millis"}"#, "9007199254740993", "9007199254740993"),
            (r#"["null","string"]"#, r#"{"string":"a"}"#, r#""a""#),
            (r#"["null","int","long"]"#, "5", r#"{"int":5}"#),
            (r#"["null","int","long"]"#, r#"{"long":5}"#, r#"{"long":5}"#),
            (r#"["null",{"type":"map","values":"int"}]"#, r#"{"map":{"map":1}}"#, r#"{"map":1}"#),
            (node, r#"{"next":{"a.Node":{"n":1}}}"#, r#"{"n":7,"next":{"n":1,"next":null}}"#),
        ] {
            for text in [given, shown] {
                assert_eq!(Avro::parse(schema).unwrap().normalize(&text.parse().unwrap()).unwrap().to_string(), shown);
            }
        }
        let deep = format!("{}null{}", r#"{"next":"#.repeat(31), "}".repeat(31));
        for (schema, given, cause) in [
            (r#""int""#, "2147483648", "expected int, found 2147483648"),
            (r#""long""#, "1.5", "expected long"),
            (r#""float""#, "1e300", "expected float"),
            (r#""bytes""#, r#""€""#, "up to U+00FF"),
            (r#"["int","string"]"#, "true", "expected int or string"),
            (node, r#"{"next":{"n":"x"}}"#, "field next: field n: expected int"),
            (node, r#"{"m":1}"#, r#"Node has no field "m""#),
            (node, &deep, "more than 30 deep"),
        ] {
            let error = Avro::parse(schema).unwrap().normalize(&given.parse().unwrap()).unwrap_err();
            assert!(error.message.contains(cause), "{error}");
        }
    }
}
