//! The schema of a value, with an example of it.

use schemars::JsonSchema;
use schemars::r#gen::{SchemaGenerator, SchemaSettings};
use schemars::schema::{InstanceType, Schema, SingleOrVec};
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::model::names::NAME_BYTES_MAX;

/// An example of an id that the server generates.
pub const EXAMPLE_ID: &str = "7f3c2a9e-5b1d-4c68-9a04-e2d6b8f1c357";
/// An example of a time, in milliseconds since the epoch.
pub const EXAMPLE_MS: u64 = 1_797_750_000_000;

const MORE: &str = "…";

#[derive(Clone, Default)]
pub struct Shape {
    /// `Null` for what no schema can describe.
    pub schema: Value,
    pub example: Option<Value>,
    /// The components that the schema refers to.
    pub components: Vec<(String, Value)>,
}

impl Shape {
    pub fn new(schema: Value) -> Self {
        Self { schema, ..Self::default() }
    }

    pub fn any() -> Self {
        Self::new(json!({}))
    }

    pub fn object() -> Self {
        Self::new(json!({ "type": "object" }))
    }

    pub fn text() -> Self {
        Self::new(json!({ "type": "string" }))
    }

    pub fn bytes() -> Self {
        Self::new(json!({ "type": "string", "format": "binary" }))
    }

    pub fn matching(pattern: &str) -> Self {
        Self::new(json!({ "type": "string", "pattern": format!("^{pattern}$") }))
    }

    pub fn name() -> Self {
        Self::matching(&format!("[A-Za-z0-9_-]{{1,{NAME_BYTES_MAX}}}"))
    }

    /// An id that the server generated.
    pub fn id() -> Self {
        Self::text().with(json!({ "format": "uuid" })).example(EXAMPLE_ID)
    }

    /// Seconds since the epoch, or a time like `now-5d-12h`.
    pub fn time() -> Self {
        Self::matching("([0-9]{1,12}|now([+-][0-9]+[smhd])*)")
    }

    pub fn one_of(choices: &[&str]) -> Self {
        Self::new(json!({ "type": "string", "enum": choices }))
    }

    pub fn flag(default: bool) -> Self {
        Self::new(json!({ "type": "boolean", "default": default }))
    }

    pub fn number() -> Self {
        Self::new(json!({ "type": "integer", "minimum": 0 }))
    }

    /// What `Query::count` takes.
    pub fn count(default: usize, max: usize) -> Self {
        Self::new(json!({ "type": "integer", "minimum": 1, "maximum": max, "default": default }))
    }

    /// The component for a type that a handler reads or writes.
    pub fn of<T: JsonSchema>(example: Value) -> Self {
        Self::new(schema_of::<T>(SchemaSettings::draft2019_09())).example(example).named(&T::schema_name())
    }

    /// The shape of a type, which tells an absent member from a null one, as the clients of a reply must. An `Option`
    /// is a member that may be absent, so it needs `skip_serializing_if`. A member that may be null is a [`Nullable`].
    /// Unlike [`Self::of`], it is a component only once it is [`Self::named`].
    pub fn derived<T: JsonSchema>(example: Value) -> Self {
        let settings = SchemaSettings::draft2019_09().with(|settings| settings.option_add_null_type = false);
        let mut schema = schema_of::<T>(settings);
        // The title would be the name of the Rust type, which is no part of the API.
        schema.as_object_mut().map(|keywords| keywords.shift_remove("title"));
        Self::new(schema).example(example)
    }

    /// The shape of an example, for a body that has no type because its members vary or it is handled as raw JSON.
    ///
    /// A member's name may end in suffixes: `?` if it may be absent, `~` if it may be null, and `*` if it is a map with
    /// any keys. A string like `A|B` lists the choices, `null` stands for any value, and a member `…` for further
    /// members.
    pub fn like(example: Value) -> Self {
        Self::new(infer(&example)).example(plain_example(example))
    }

    /// An object with any keys, whose values are like the example's first.
    pub fn map(example: Value) -> Self {
        Self::new(infer_map(&example)).example(plain_map_example(example))
    }

    /// Makes the schema a component, and refers to that.
    pub fn named(mut self, name: &str) -> Self {
        let reference = json!({ "$ref": format!("#/components/schemas/{name}") });
        self.components.push((name.to_owned(), std::mem::replace(&mut self.schema, reference)));
        self
    }

    pub fn example(self, example: impl Into<Value>) -> Self {
        Self { example: Some(example.into()), ..self }
    }

    /// Adds keywords to the schema.
    pub fn with(mut self, keywords: Value) -> Self {
        extend(&mut self.schema, keywords);
        self
    }

    /// Adds keywords to the schema of a member.
    pub fn member(mut self, name: &str, keywords: Value) -> Self {
        extend(&mut self.schema["properties"][name], keywords);
        self
    }

    /// Describes a member that the type holds as raw JSON, and gives it its example.
    pub fn member_like(mut self, name: &str, shape: Self) -> Self {
        self.schema["properties"][name] = shape.schema;
        if let (Some(example), Some(member)) = (&mut self.example, shape.example) {
            example[name] = member;
        }
        self.components.extend(shape.components);
        self
    }

    /// Adds keywords to the part of the schema at a JSON pointer.
    pub fn nested(mut self, pointer: &str, keywords: Value) -> Self {
        if let Some(part) = self.schema.pointer_mut(pointer) {
            extend(part, keywords);
        }
        self
    }

    pub fn list(self) -> Self {
        let example = self.example.map(|example| json!([example]));
        Self { schema: json!({ "type": "array", "items": self.schema }), example, ..self }
    }

    pub fn or(mut self, other: Self) -> Self {
        self.components.extend(other.components);
        Self { schema: json!({ "anyOf": [self.schema, other.schema] }), ..self }
    }
}

/// A member of a reply that is always there, and is `null` when it has no value.
#[derive(Serialize)]
#[serde(transparent)]
pub struct Nullable<T>(pub Option<T>);

impl<T: JsonSchema> JsonSchema for Nullable<T> {
    fn schema_name() -> String {
        format!("Nullable_{}", T::schema_name())
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut schema = T::json_schema(generator).into_object();
        if let Some(SingleOrVec::Single(only)) = &schema.instance_type {
            schema.instance_type = Some(vec![**only, InstanceType::Null].into());
        }
        schema.into()
    }
}

fn schema_of<T: JsonSchema>(mut settings: SchemaSettings) -> Value {
    settings.inline_subschemas = true;
    json!(settings.into_generator().into_root_schema_for::<T>().schema)
}

fn extend(schema: &mut Value, keywords: Value) {
    if let (Value::Object(schema), Value::Object(keywords)) = (schema, keywords) {
        schema.extend(keywords);
    }
}

/// A member's name, and its suffixes.
fn split_suffixes(key: &str) -> (&str, &str) {
    key.split_at(key.trim_end_matches(['?', '~', '*']).len())
}

fn infer(example: &Value) -> Value {
    match example {
        Value::Null => json!({}),
        Value::Bool(_) => json!({ "type": "boolean" }),
        Value::Number(_) => json!({ "type": "integer" }),
        Value::String(text) if text.contains('|') => {
            json!({ "type": "string", "enum": text.split('|').collect::<Value>() })
        }
        Value::String(_) => json!({ "type": "string" }),
        Value::Array(items) => json!({ "type": "array", "items": items.first().map_or(json!({}), infer) }),
        Value::Object(members) if members.is_empty() => json!({ "type": "object" }),
        Value::Object(members) => {
            let (mut properties, mut required) = (Map::new(), Vec::new());
            for (key, value) in members.iter().filter(|(key, _)| *key != MORE) {
                let (name, suffixes) = split_suffixes(key);
                let mut schema = if suffixes.contains('*') { infer_map(value) } else { infer(value) };
                if suffixes.contains('~') {
                    schema["type"] = json!([schema["type"], "null"]);
                }
                required.extend((!suffixes.contains('?')).then_some(name));
                properties.insert(name.to_owned(), schema);
            }
            let mut schema = json!({ "type": "object", "properties": properties, "required": required });
            if members.contains_key(MORE) {
                schema["additionalProperties"] = true.into();
            }
            schema
        }
    }
}

fn infer_map(example: &Value) -> Value {
    let first = example.as_object().and_then(|members| members.values().next());
    json!({ "type": "object", "additionalProperties": first.map_or(json!({}), infer) })
}

fn plain_example(example: Value) -> Value {
    match example {
        Value::String(text) => text.split('|').next().into(),
        Value::Array(items) => items.into_iter().map(plain_example).collect(),
        Value::Object(members) => {
            let member = |(key, value): (String, Value)| {
                let (name, suffixes) = split_suffixes(&key);
                (name.to_owned(), if suffixes.contains('*') { plain_map_example(value) } else { plain_example(value) })
            };
            members.into_iter().filter(|(key, _)| key != MORE).map(member).collect()
        }
        other => other,
    }
}

/// The keys of a map have no suffixes.
fn plain_map_example(example: Value) -> Value {
    let Value::Object(members) = example else { return example };
    members.into_iter().map(|(key, value)| (key, plain_example(value))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_suffixes_in_an_example_become_its_schema() {
        let shape = Shape::like(json!({ "state": "ON|OFF", "error?": "text", "next~": 1, "sums*": { "a": [true] } }));
        assert_eq!(
            shape.example.unwrap(),
            json!({ "state": "ON", "error": "text", "next": 1, "sums": { "a": [true] } })
        );
        let properties = json!({
            "state": { "type": "string", "enum": ["ON", "OFF"] },
            "error": { "type": "string" },
            "next": { "type": ["integer", "null"] },
            "sums": { "type": "object", "additionalProperties": { "type": "array", "items": { "type": "boolean" } } },
        });
        assert_eq!(
            shape.schema,
            json!({ "type": "object", "properties": properties, "required": ["state", "next", "sums"] })
        );
    }

    #[test]
    fn a_derived_shape_tells_an_absent_member_from_a_null_one() {
        #[derive(Serialize, JsonSchema)]
        struct Page {
            #[serde(skip_serializing_if = "Option::is_none")]
            error: Option<String>,
            next: Nullable<String>,
        }
        let empty = json!(Page { error: None, next: Nullable(None) });
        assert_eq!(empty, json!({ "next": null }));
        let properties = json!({ "error": { "type": "string" }, "next": { "type": ["string", "null"] } });
        assert_eq!(
            Shape::derived::<Page>(empty).schema,
            json!({ "type": "object", "properties": properties, "required": ["next"] })
        );
    }
}
