//! Reads the values of one schema with another, by the rules of Avro's specification.

use std::collections::HashSet;

use apache_avro::Schema;
use apache_avro::schema::{RecordField, RecordSchema};
use serde_json::{Map, Value};

use super::check::Budget;
use super::schema::{Avro, branch_name, default_of, sole_branch, unwrap, wrap};
use crate::model::error::{Error, Result};

/// A reader's schema and a writer's.
struct SchemaPair<'a> {
    reader: &'a Avro,
    writer: &'a Avro,
}

fn branches(schema: &Schema) -> &[Schema] {
    if let Schema::Union(union) = schema { union.variants() } else { std::slice::from_ref(schema) }
}

/// How well one type reads another, without looking at the types nested in them: the lower the better. Avro also lets a
/// string read bytes, which is refused here, since not all bytes are text.
fn distance(read: &Schema, written: &Schema) -> Option<u8> {
    let is_same_kind = std::mem::discriminant(read) == std::mem::discriminant(written);
    match (read, written) {
        (Schema::Fixed(read), Schema::Fixed(written)) if read.size != written.size => None,
        _ if is_same_kind && read.name() == written.name() => Some(0),
        _ if is_same_kind => {
            let names = read
                .aliases()
                .into_iter()
                .flatten()
                .map(|alias| alias.name())
                .chain(read.name().map(|name| name.name()));
            names.map(Some).any(|name| name == written.name().map(|name| name.name())).then_some(1)
        }
        (Schema::Long, Schema::Int) | (Schema::Double, Schema::Float) | (Schema::Bytes, Schema::String) => Some(2),
        (Schema::Float | Schema::Double, Schema::Int | Schema::Long) => Some(3),
        _ => None,
    }
}

/// The writer's field that has the name of the reader's `field`, or else one of its aliases.
fn writer_field<'a>(written: &'a RecordSchema, field: &RecordField) -> Option<&'a RecordField> {
    let named = |name: &String| {
        written.lookup.get(name).map(|index| &written.fields[*index]).filter(|field| field.name == *name)
    };
    [&field.name].into_iter().chain(&field.aliases).find_map(named)
}

impl Avro {
    /// Fails unless every value of `writer` can be read with this schema.
    pub fn check_reads(&self, writer: &Self) -> Result<()> {
        SchemaPair { reader: self, writer }.check()
    }

    /// A value that `writer` has normalized, as this schema reads it.
    pub fn resolve(&self, writer: &Self, json: &Value) -> Result<Value> {
        SchemaPair { reader: self, writer }.resolve(&self.root, &writer.root, json, &mut Budget::for_value())
    }
}

impl<'a> SchemaPair<'a> {
    /// The type, or branch of a union, that reads a type which is no union.
    fn choose(&self, read: &'a Schema, written: &Schema) -> Result<&'a Schema> {
        let candidates = branches(read).iter().map(|branch| self.reader.definition(branch));
        let best = candidates
            .filter_map(|branch| Some((distance(branch, written)?, branch)))
            .min_by_key(|(distance, _)| *distance);
        let names = || branches(read).iter().map(branch_name).collect::<Vec<_>>().join(" or ");
        best.map(|(_, branch)| branch)
            .ok_or_else(|| Error::invalid(format!("{:.200} can't read {}", names(), branch_name(written))))
    }

    /// Fails unless the reader's schema reads every value of the writer's. It does not recurse, since named types can
    /// form a chain of any length.
    fn check(&self) -> Result<()> {
        let (mut pending, mut seen) = (vec![(&self.reader.root, &self.writer.root)], HashSet::new());
        while let Some((read, written)) = pending.pop() {
            for written in branches(written).iter().map(|branch| self.writer.definition(branch)) {
                match (self.choose(read, written)?, written) {
                    (Schema::Array(read), Schema::Array(written)) => pending.push((&read.items, &written.items)),
                    (Schema::Map(read), Schema::Map(written)) => pending.push((&read.types, &written.types)),
                    (Schema::Enum(read), Schema::Enum(written))
                        if read.default.is_none() && seen.insert((&read.name, &written.name)) =>
                    {
                        if let Some(symbol) = written.symbols.iter().find(|symbol| !read.symbols.contains(symbol)) {
                            return Err(Error::invalid(format!(
                                "{} lacks the symbol {symbol}, and has no default",
                                read.name.name()
                            )));
                        }
                    }
                    (Schema::Record(read), Schema::Record(written)) if seen.insert((&read.name, &written.name)) => {
                        for field in &read.fields {
                            match writer_field(written, field) {
                                Some(source) => pending.push((&field.schema, &source.schema)),
                                None if default_of(field).is_some() => {}
                                None => {
                                    return Err(Error::invalid(format!(
                                        "the new field {} of {} has no default",
                                        field.name,
                                        read.name.name()
                                    )));
                                }
                            }
                        }
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn resolve(&self, read: &'a Schema, written: &'a Schema, json: &Value, budget: &mut Budget) -> Result<Value> {
        let damaged = || Error::internal("a value does not fit the schema that it was written with");
        let (written, json) = match written {
            Schema::Union(_) if json.is_null() => (&Schema::Null, json),
            Schema::Union(union) => sole_branch(union.variants())
                .map(|branch| (branch, json))
                .or_else(|| unwrap(union.variants(), json))
                .ok_or_else(damaged)?,
            _ => (written, json),
        };
        let written = self.writer.definition(written);
        let chosen = self.choose(read, written)?;
        let value = match (chosen, written, json) {
            (Schema::Array(read), Schema::Array(written), Value::Array(items)) => items
                .iter()
                .map(|item| self.resolve(&read.items, &written.items, item, budget))
                .collect::<Result<_>>()?,
            (Schema::Map(read), Schema::Map(written), Value::Object(entries)) => {
                let entries = entries
                    .iter()
                    .map(|(key, value)| Ok((key.clone(), self.resolve(&read.types, &written.types, value, budget)?)));
                entries.collect::<Result<Map<_, _>>>()?.into()
            }
            (Schema::Record(read), Schema::Record(written), _) => {
                let fields = read.fields.iter().map(|field| {
                    budget.spend(field.name.len())?;
                    let value = match writer_field(written, field) {
                        Some(source) => self.resolve(&field.schema, &source.schema, &json[&source.name], budget),
                        None => self.reader.check(&field.schema, default_of(field).ok_or_else(damaged)?, 0, budget),
                    };
                    Ok((field.name.clone(), value?))
                });
                fields.collect::<Result<Map<_, _>>>()?.into()
            }
            (Schema::Enum(read), _, Value::String(symbol)) if !read.symbols.contains(symbol) => {
                read.default.clone().ok_or_else(damaged)?.into()
            }
            (Schema::Bytes, Schema::String, Value::String(text)) => {
                text.bytes().map(char::from).collect::<String>().into()
            }
            _ => self.reader.check(chosen, json, 0, budget)?,
        };
        Ok(wrap(branches(read), chosen, value))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn record(name: &str, fields: &[(&str, Value)]) -> Value {
        json!({"type": "record", "name": name, "fields": fields.iter().map(|(name, kind)| json!({"name": name, "type": kind})).collect::<Value>()})
    }

    fn with(mut schema: Value, pointer: &str, member: &str, value: Value) -> Value {
        schema.pointer_mut(pointer).unwrap()[member] = value;
        schema
    }

    fn resolved(written: &Value, read: &Value, value: &Value) -> Result<Value> {
        let [writer, reader] = [written, read].map(|schema| Avro::parse(&schema.to_string()).unwrap());
        reader.check_reads(&writer).map(|()| reader.resolve(&writer, &writer.normalize(value).unwrap()).unwrap())
    }

    #[test]
    fn a_value_is_read_by_avros_rules() {
        let of = |name: &str, field: &str, kind: &str| record(name, &[(field, json!(kind))]);
        let (a, b) = (of("A", "x", "int"), of("B", "x", "int"));
        let choice = |symbols: &[&str]| json!({"type": "enum", "name": "E", "symbols": symbols});
        let list = |kind: &str| record("N", &[("v", json!(kind)), ("next", json!(["null", "N"]))]);
        let long_list = (0..28).fold(Value::Null, |next, v| json!({"v": v, "next": next}));
        let added = |kind: Value, default| with(record("A", &[("y", kind)]), "/fields/0", "default", default);
        for (written, read, value, expected) in [
            (json!([a, b]), json!([record("A", &[]), b, "string"]), json!({"B": {"x": 1}}), json!({"B": {"x": 1}})),
            (json!(["int", "string"]), json!(["string", "double", "long"]), json!(1), json!({"long": 1})),
            (json!(["null", "int"]), json!(["null", "int", "string"]), json!(1), json!({"int": 1})),
            (json!("string"), json!("bytes"), json!("ÿ"), json!("Ã¿")),
            (choice(&["a", "b"]), with(choice(&["a"]), "", "default", json!("a")), json!("b"), json!("a")),
            (
                a.clone(),
                with(of("A", "y", "long"), "/fields/0", "aliases", json!(["x"])),
                json!({"x": 1}),
                json!({"y": 1}),
            ),
            (a.clone(), with(b.clone(), "", "aliases", json!(["A"])), json!({"x": 1}), json!({"x": 1})),
            (a.clone(), added(json!(["int", "null"]), Value::Null), json!({"x": 1}), json!({"y": null})),
            (a.clone(), added(json!("bytes"), json!("ÿ")), json!({"x": 1}), json!({"y": "ÿ"})),
            (
                record("R", &[("p", a.clone()), ("q", json!("A"))]),
                record("R", &[("q", a.clone())]),
                json!({"p": {"x": 1}, "q": {"x": 2}}),
                json!({"q": {"x": 2}}),
            ),
            (list("int"), list("long"), long_list.clone(), long_list),
        ] {
            assert_eq!(resolved(&written, &read, &value), Ok(expected), "{read}");
        }
        for (written, read, cause) in [
            (json!("long"), json!("int"), "int can't read long"),
            (json!("bytes"), json!("string"), "can't read bytes"),
            (json!(["null", "int"]), json!("int"), "can't read null"),
            (choice(&["a", "b"]), choice(&["a"]), "lacks the symbol b"),
            (a.clone(), of("A", "y", "int"), "y of A has no default"),
            (
                record("R", &[("p", a), ("q", json!("A"))]),
                record("R", &[("q", of("A", "x", "boolean"))]),
                "boolean can't read int",
            ),
        ] {
            assert!(resolved(&written, &read, &Value::Null).unwrap_err().message.contains(cause), "{read}");
        }
    }
}
