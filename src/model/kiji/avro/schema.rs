//! A parsed Avro schema, and the way that a union's value names its branch in JSON.

use std::collections::HashMap;

use apache_avro::Schema;
use apache_avro::schema::{Name, RecordField};
use serde_json::{Value, json};

/// The attribute under which a field's default is hidden from apache-avro, which would expand it.
pub(super) const DEFAULT_ATTRIBUTE: &str = "flowstead.default";

#[derive(Debug, Clone)]
pub struct Avro {
    pub root: Schema,
    pub(super) named: HashMap<Name, Schema>,
}

pub(super) fn default_of(field: &RecordField) -> Option<&Value> {
    field.custom_attributes.get(DEFAULT_ATTRIBUTE)
}

/// What a union's wrapper calls a branch.
pub(super) fn branch_name(schema: &Schema) -> String {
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
pub(super) fn wrap(branches: &[Schema], branch: &Schema, value: Value) -> Value {
    if value.is_null() || sole_branch(branches).is_some() { value } else { json!({ branch_name(branch): value }) }
}

/// The branch that a wrapper names, and the value in it.
pub(super) fn unwrap<'s, 'v>(branches: &'s [Schema], json: &'v Value) -> Option<(&'s Schema, &'v Value)> {
    let (name, value) = json.as_object().filter(|members| members.len() == 1)?.iter().next()?;
    Some((branches.iter().find(|branch| branch_name(branch) == *name)?, value))
}

impl Avro {
    /// Follows a reference to a named type.
    pub fn definition<'a>(&'a self, schema: &'a Schema) -> &'a Schema {
        if let Schema::Ref { name } = schema { self.named.get(name).unwrap_or(schema) } else { schema }
    }
}
