//! Checks a value against its schema, and gives it in the form in which it is shown.

use apache_avro::Schema;
use serde_json::{Map, Value};

use super::schema::{Avro, branch_name, default_of, sole_branch, unwrap, wrap};
use crate::model::error::{Error, Result, listed, quoted};

const DEPTH_MAX: u32 = 30;
const STEP_BYTES: usize = 32;

/// A bound on the work of checking a value. Defaults can make a small value huge, and trying the branches of nested
/// unions can take exponential time. No call time limit would interrupt either.
pub struct Budget {
    bytes: usize,
    bytes_max: usize,
}

impl Budget {
    pub fn for_value() -> Self {
        Self { bytes: 0, bytes_max: 64 << 20 }
    }

    pub fn for_defaults() -> Self {
        Self { bytes: 0, bytes_max: 1 << 20 }
    }

    /// Pays for one step that makes this many bytes.
    pub fn spend(&mut self, bytes: usize) -> Result<()> {
        self.bytes = self.bytes.saturating_add(STEP_BYTES + bytes);
        if self.bytes > self.bytes_max {
            Err(Error::too_large(format!("the value is too large or intricate to check in {} bytes", self.bytes_max)))
        } else {
            Ok(())
        }
    }
}

fn found(json: &Value) -> String {
    match json {
        Value::String(text) => quoted(text),
        Value::Array(_) => "an array".to_owned(),
        Value::Object(_) => "an object".to_owned(),
        scalar => scalar.to_string(),
    }
}

impl Avro {
    pub fn normalize(&self, json: &Value) -> Result<Value> {
        self.check(&self.root, json, 0, &mut Budget::for_value())
    }

    pub(super) fn check(&self, schema: &Schema, json: &Value, depth: u32, budget: &mut Budget) -> Result<Value> {
        budget.spend(json.as_str().map_or(0, str::len))?;
        if depth > DEPTH_MAX {
            return Err(Error::invalid(format!("the value is nested more than {DEPTH_MAX} deep")));
        }
        let bytes = |text: &str| text.chars().try_fold(0, |count, char| (char <= 'ÿ').then_some(count + 1));
        let same = |fits: bool| fits.then(|| json.clone());
        let value = match (self.definition(schema), json) {
            (Schema::Null, Value::Null) | (Schema::Boolean, Value::Bool(_)) | (Schema::String, Value::String(_)) => {
                same(true)
            }
            (Schema::Int, _) => same(json.as_i64().is_some_and(|number| i32::try_from(number).is_ok())),
            (Schema::Long, _) => same(json.is_i64()),
            // The number is rounded by way of its shortest text, so that 0.1 stays 0.1.
            (Schema::Float, _) => json
                .as_f64()
                .and_then(|number| (number as f32).to_string().parse::<f64>().ok())
                .filter(|number| number.is_finite())
                .map(Value::from),
            (Schema::Double, _) => json.as_f64().map(Value::from),
            (Schema::Bytes, Value::String(text)) => same(bytes(text).is_some()),
            (Schema::Fixed(fixed), Value::String(text)) => same(bytes(text) == Some(fixed.size)),
            (Schema::Enum(choices), Value::String(symbol)) => same(choices.symbols.contains(symbol)),
            (Schema::Array(array), Value::Array(items)) => {
                let item = |(index, item)| {
                    self.check(&array.items, item, depth + 1, budget)
                        .map_err(|error| error.at(format_args!("item {index}")))
                };
                Some(items.iter().enumerate().map(item).collect::<Result<_>>()?)
            }
            (Schema::Map(map), Value::Object(entries)) => {
                let entry = |(key, value): (&String, _)| {
                    budget.spend(key.len())?;
                    Ok((
                        key.clone(),
                        self.check(&map.types, value, depth + 1, budget)
                            .map_err(|error| error.at(format_args!("entry {}", quoted(key))))?,
                    ))
                };
                Some(entries.iter().map(entry).collect::<Result<Map<_, _>>>()?.into())
            }
            (Schema::Record(record), Value::Object(members)) => {
                if let Some(unknown) = members
                    .keys()
                    .find(|name| record.lookup.get(*name).is_none_or(|index| record.fields[*index].name != **name))
                {
                    return Err(Error::invalid(format!("{} has no field {}", record.name.name(), quoted(unknown))));
                }
                let fields = record.fields.iter().map(|field| {
                    budget.spend(field.name.len())?;
                    let value = members.get(&field.name).or(default_of(field)).unwrap_or(&Value::Null);
                    Ok((
                        field.name.clone(),
                        self.check(&field.schema, value, depth + 1, budget)
                            .map_err(|error| error.at(format_args!("field {}", field.name)))?,
                    ))
                });
                Some(fields.collect::<Result<Map<_, _>>>()?.into())
            }
            (Schema::Union(union), _) => self.check_union(union.variants(), json, depth, budget)?,
            _ => None,
        };
        value.ok_or_else(|| {
            let message = format!("expected {}, found {}", self.describe(schema), found(json));
            budget.spend(message.len()).err().unwrap_or_else(|| Error::invalid(format!("{message:.500}")))
        })
    }

    /// A value that fits both with and without a wrapper is read the way it is shown.
    fn check_union(&self, branches: &[Schema], json: &Value, depth: u32, budget: &mut Budget) -> Result<Option<Value>> {
        let (is_shown_plain, mut cause) = (sole_branch(branches).is_some(), None);
        let (first, last) =
            if is_shown_plain { (None, unwrap(branches, json)) } else { (unwrap(branches, json), None) };
        let plain = branches
            .iter()
            .filter(|branch| matches!(branch, Schema::Null) == json.is_null())
            .map(|branch| (branch, json));
        for (branch, json) in first.into_iter().chain(plain).chain(last) {
            match self.check(branch, json, depth, budget) {
                Ok(value) => return Ok(Some(wrap(branches, branch, value))),
                Err(error) => cause = budget.spend(0).map(|()| Some(error))?.filter(|_| is_shown_plain),
            }
        }
        cause.map_or(Ok(None), Err)
    }

    pub(super) fn describe(&self, schema: &Schema) -> String {
        match self.definition(schema) {
            Schema::Union(union) => union.variants().iter().map(branch_name).collect::<Vec<_>>().join(" or "),
            Schema::Enum(choices) => format!("one of {}", listed(&choices.symbols)),
            Schema::Bytes => "bytes, as a string of characters up to U+00FF".to_owned(),
            Schema::Fixed(fixed) => format!("{} bytes, as a string of characters up to U+00FF", fixed.size),
            other => branch_name(other),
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

    #[test]
    fn defaults_are_checked_and_cannot_blow_up() {
        let record = |name: &str, kind: &str, default: &str| {
            let field = |field| format!(r#"{{"name":"{field}","type":{kind},"default":{default}}}"#);
            format!(r#"{{"type":"record","name":"{name}","fields":[{},{}]}}"#, field("a"), field("b"))
        };
        assert!(Avro::parse(&record("R", r#""int""#, "true")).unwrap_err().message.contains("the default of a"));
        let levels = (1..25).map(|level| record(&format!("L{level}"), &format!(r#""L{}""#, level - 1), "{}"));
        let doubling = format!("[{},{}]", record("L0", r#""int""#, "0"), levels.collect::<Vec<_>>().join(","));
        assert!(Avro::parse(&doubling).unwrap_err().message.contains("too large"));
        let wordy = Avro::parse(&format!(
            r#"{{"type":"array","items":{}}}"#,
            record("R", r#""string""#, &format!("{:?}", "x".repeat(100_000)))
        ))
        .unwrap();
        assert!(
            wordy.normalize(&vec![Value::Object(Map::new()); 1000].into()).unwrap_err().message.contains("too large")
        );
    }

    #[test]
    fn a_value_and_the_defaults_must_stay_within_their_budgets() {
        let costing = |bytes: usize| Value::from("x".repeat(bytes - STEP_BYTES));
        let string = Avro::parse(r#""string""#).unwrap();
        let value = |bytes: usize| string.normalize(&costing(bytes)).err().map(|error| error.kind.http_status());
        assert_eq!([64 << 20, (64 << 20) + 1].map(value), [None, Some(413)]);
        let default = |bytes: usize| {
            let field = serde_json::json!({"name": "a", "type": "string", "default": costing(bytes)});
            Avro::parse(&format!(r#"{{"type":"record","name":"R","fields":[{field}]}}"#)).err()
        };
        assert_eq!(default(1 << 20), None);
        let error = default((1 << 20) + 1).unwrap();
        assert!(error.kind.http_status() == 400 && error.message.contains("of a: the value is too large"), "{error}");
    }
}
