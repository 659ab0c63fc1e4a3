//! Avro schemas, and their values as JSON. This is Avro's own JSON encoding, except that a union of null and one
//! other type needs no wrapper, and is shown without one.
//!
//! apache-avro parses the schemas. It has no reader for JSON values, and its resolution picks a union's branch by a
//! value's look rather than its name, in exponential time. So both are done here, within a budget.

mod check;
mod resolve;

use std::collections::HashMap;

use apache_avro::Schema;
use apache_avro::schema::{Name, RecordField, ResolvedSchema};
use serde_json::{Value, json};

use self::check::Budget;
use crate::model::error::{Error, Result, quoted};

/// Where a field's default is kept from apache-avro, which would expand it.
const DEFAULT: &str = "flowstead.default";

#[derive(Debug, Clone)]
pub struct Avro {
    pub root: Schema,
    named: HashMap<Name, Schema>,
}

/// Takes a logical type as the type beneath it, and puts the defaults of fields aside.
fn prepare(json: &mut Value) {
    match json {
        Value::Array(branches) => branches.iter_mut().for_each(prepare),
        Value::Object(members) => {
            members.shift_remove("logicalType");
            for field in members
                .get_mut("fields")
                .and_then(Value::as_array_mut)
                .into_iter()
                .flatten()
                .filter_map(Value::as_object_mut)
            {
                let default = field.shift_remove("default");
                field.extend(default.map(|default| (DEFAULT.to_owned(), default)));
            }
            members
                .iter_mut()
                .filter(|(name, _)| ["type", "items", "values", "fields"].contains(&name.as_str()))
                .for_each(|(_, inner)| prepare(inner));
        }
        _ => {}
    }
}

fn default_of(field: &RecordField) -> Option<&Value> {
    field.custom_attributes.get(DEFAULT)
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

/// A value of one branch as the union shows it.
fn wrap(branches: &[Schema], branch: &Schema, value: Value) -> Value {
    if value.is_null() || sole_branch(branches).is_some() { value } else { json!({ branch_name(branch): value }) }
}

/// The branch that a wrapper names, and the value in it.
fn unwrap<'s, 'v>(branches: &'s [Schema], json: &'v Value) -> Option<(&'s Schema, &'v Value)> {
    let (name, value) = json.as_object().filter(|members| members.len() == 1)?.iter().next()?;
    Some((branches.iter().find(|branch| branch_name(branch) == *name)?, value))
}

impl Avro {
    pub fn parse(text: &str) -> Result<Self> {
        let invalid = |cause: &dyn std::fmt::Display| {
            Error::invalid(format!("{} is not an Avro schema: {:.300}", quoted(text), cause.to_string()))
        };
        let mut json = serde_json::from_str(text)
            .map_err(|error| invalid(&format_args!("it is not JSON; a type's name needs quotes ({error})")))?;
        prepare(&mut json);
        let root = Schema::parse(json).map_err(|error| invalid(&error))?;
        let resolved = ResolvedSchema::new(&root).map_err(|error| invalid(&error))?;
        let named = resolved.get_names().iter().map(|(name, schema)| (name.clone(), (*schema).clone())).collect();
        let (avro, mut budget) = (Self { root, named }, Budget::for_defaults());
        for field in avro
            .named
            .values()
            .flat_map(|schema| if let Schema::Record(record) = schema { &record.fields[..] } else { &[] })
        {
            let checked = default_of(field).map(|default| avro.check(&field.schema, default, 0, &mut budget));
            checked.transpose().map_err(|error| invalid(&format_args!("the default of {}: {error}", field.name)))?;
        }
        Ok(avro)
    }

    /// Follows a reference to a named type.
    pub fn definition<'a>(&'a self, schema: &'a Schema) -> &'a Schema {
        if let Schema::Ref { name } = schema { self.named.get(name).unwrap_or(schema) } else { schema }
    }
}
