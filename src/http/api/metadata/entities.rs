//! How a path names an entity, and the two forms in which a reply names it.

use std::collections::BTreeMap;

use actix_web::HttpRequest;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use crate::http::openapi::{Operation, Shape};
use crate::http::server::params;
use crate::model::error::Result;
use crate::model::metadata::entity::{Entity, EntityKind, RUN_TYPE, is_program, key_of};
use crate::model::metadata::{Metadata, NO_VERSION};

pub fn entity(request: &HttpRequest) -> Result<Entity> {
    let mut segments =
        params::segment(request, "entity").split('/').map(params::decoded).collect::<Result<Vec<_>>>()?;
    if let [word, name, ..] = segments.as_mut_slice()
        && key_of(word) == "dataset"
    {
        *name = params::without_dataset_prefix(name).to_owned();
    }
    Entity::parse(&params::namespace(request), &segments)
}

/// A path names an entity by pairs of a key and a value.
pub fn entity_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is("Metadata", id, summary)
        .note("An entity is any number of pairs, like `apps/A/flows/F/runs/ID` or `apps/A/type/Flow/programs/F`.")
        .with_path_forms(&[
            ("", "of a namespace"),
            ("/{key}/{value}", "of an entity"),
            ("/{key}/{value}/{partKey}/{partValue}", "of a part"),
        ])
        .variable(
            "key",
            Shape::name().example("datasets"),
            "`apps`, `datasets`, `streams`, `topics`, `connectors`, or a custom key",
        )
        .variable("value", Shape::text().example("prices"), "The entity's name")
        .variable(
            "partKey",
            Shape::name().example("field"),
            "`flows` or another kind of program, `views`, or a custom key",
        )
        .variable("partValue", Shape::text().example("price"), "The part's name")
}

/// The two forms of an entity's name have different keys for a run.
fn details(entity: &Entity, run_key: &str) -> IndexMap<String, String> {
    let mut details = vec![("namespace", entity.namespace.as_str().to_owned())];
    for (index, (key, value)) in entity.parts.iter().enumerate() {
        match (index, key.as_str()) {
            (0, "application") => details.extend([("application", value.clone()), ("version", NO_VERSION.to_owned())]),
            (1, key) if is_program(key) && entity.ancestor(2).kind() == EntityKind::Program => {
                details.extend([("type", key[..1].to_uppercase() + &key[1..]), ("program", value.clone())]);
            }
            (2, "run") if entity.ancestor(3).kind() == EntityKind::Run && !entity.has_key(RUN_TYPE) => {
                details.push((run_key, value.clone()));
            }
            _ => details.push((key, value.clone())),
        }
    }
    details.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

pub fn entity_id(entity: &Entity) -> IndexMap<String, String> {
    let mut id = details(entity, "run");
    let kind = match (entity.kind(), entity.parts.first()) {
        (EntityKind::Custom, Some((first_key, _))) => first_key,
        (EntityKind::View, _) => "stream_view",
        _ => entity.identity(None).0,
    };
    id.insert("entity".to_owned(), kind.to_uppercase());
    id
}

/// Adds the members of [`EntityName`] to an example.
pub fn with_entity_name_example(mut example: Value) -> Value {
    example["entityId"] = id_example();
    example["metadataEntity"] =
        json!({ "details": { "namespace": "default", "dataset": "prices" }, "type": "dataset" });
    example
}

pub fn id_example() -> Value {
    json!({ "namespace": "default", "dataset": "prices", "entity": "DATASET" })
}

// One of the two members is there.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EntityName {
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<BTreeMap<String, String>>")]
    entity_id: Option<IndexMap<String, String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata_entity: Option<MetadataEntity>,
}

#[derive(Serialize, JsonSchema)]
struct MetadataEntity {
    #[schemars(with = "BTreeMap<String, String>")]
    details: IndexMap<String, String>,
    #[serde(rename = "type")]
    kind: String,
}

/// An object that names the entity in the older form, unless it is custom or the newer one is asked for.
pub fn entity_name(Metadata { entity, custom_type, .. }: &Metadata, shows_custom: bool) -> EntityName {
    if shows_custom || entity.kind() == EntityKind::Custom {
        let kind = entity.identity(custom_type.as_deref()).0.to_owned();
        EntityName {
            entity_id: None,
            metadata_entity: Some(MetadataEntity { details: details(entity, RUN_TYPE), kind }),
        }
    } else {
        EntityName { entity_id: Some(entity_id(entity)), metadata_entity: None }
    }
}
