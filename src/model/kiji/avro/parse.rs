//! Parses the text of an Avro schema, and checks the defaults of its fields.

use apache_avro::Schema;
use apache_avro::schema::ResolvedSchema;
use serde_json::Value;

use super::check::Budget;
use super::schema::{Avro, DEFAULT_ATTRIBUTE, default_of};
use crate::model::error::{Error, Result, quoted};

/// Replaces each logical type with the type beneath it, and moves the defaults of fields to [`DEFAULT_ATTRIBUTE`].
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
                field.extend(default.map(|default| (DEFAULT_ATTRIBUTE.to_owned(), default)));
            }
            members
                .iter_mut()
                .filter(|(name, _)| ["type", "items", "values", "fields"].contains(&name.as_str()))
                .for_each(|(_, inner)| prepare(inner));
        }
        _ => {}
    }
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
}
