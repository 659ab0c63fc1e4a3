//! The properties and tags of an entity.

use std::collections::BTreeMap;

use actix_web::http::Method;
use actix_web::{HttpRequest, HttpResponse, web};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use super::entities::{EntityName, entity, entity_name, entity_operation, with_entity_name_example};
use crate::http::openapi::{About, Operation, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::params::{self, Query, variable};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::metadata::entity::{Entity, EntityKind, key_of};
use crate::model::metadata::{Annotations, Change, Metadata};
use crate::storage::lineage::as_of;

struct Target {
    entity: Entity,
    custom_type: Option<String>,
    query: Query,
    /// The scopes that the request is about, in upper case.
    scopes: Vec<&'static str>,
}

impl Target {
    fn of(request: &HttpRequest) -> Result<Self> {
        let (entity, query) = (entity(request)?, Query::of(request, &["scope", "type", "aggregateRun", "showCustom"])?);
        let custom_type = query.text("type").map(key_of).filter(|_| entity.kind() == EntityKind::Custom);
        if let Some(unknown) = custom_type.as_ref().filter(|given| !entity.has_key(given)) {
            return Err(Error::invalid(format!("type must be one of the entity's keys, not {}", quoted(unknown))));
        }
        let is_wanted = |scope: &&str| query.text("scope").is_none_or(|given| given.eq_ignore_ascii_case(scope));
        let scopes: Vec<_> = ["SYSTEM", "USER"].into_iter().filter(is_wanted).collect();
        if scopes.is_empty() {
            return Err(Error::invalid(format!(
                "scope must be user or system, not {}",
                quoted(query.text("scope").unwrap_or_default())
            )));
        }
        Ok(Self { entity, custom_type, query, scopes })
    }

    async fn change(&self, state: &State, change: Change) -> Reply {
        if !self.scopes.contains(&"USER") {
            return Err(Error::invalid("scope must be user, since only the server changes the system scope").into());
        }
        state.control.metadata.change(&self.entity, self.custom_type.as_deref(), &change).await?;
        let done = if matches!(change, Change::Add(_)) { "added" } else { "deleted" };
        Ok(HttpResponse::Ok()
            .content_type("text/plain; charset=utf-8")
            .body(format!("The metadata has been {done}.\n")))
    }
}

fn target_operation(it: Operation, id: &str, summary: &str) -> Operation {
    let scopes: &[&str] = if it.method == Method::GET { &["user", "system"] } else { &["user"] };
    entity_operation(it, id, summary).query("scope", Shape::one_of(scopes), "Only this scope").query(
        "type",
        Shape::text(),
        "Which of a custom entity's keys is its type; the last by default",
    )
}

fn annotations_shape(it: &Operation) -> Shape {
    if it.path_has("/tags") { Shape::text().example("money").list() } else { Shape::map(json!({ "owner": "billing" })) }
}

fn scope<'a>(metadata: &'a Metadata, name: &str) -> &'a Annotations {
    if name == "USER" { &metadata.user } else { &metadata.system }
}

pub const GET_SOME: About = |it| {
    let shape = annotations_shape(&it);
    target_operation(it, "get {what}", "Get the {what}").gives(shape)
};

/// Where both scopes have a key, the user's value shows.
pub async fn get_some(state: State, request: HttpRequest) -> Reply {
    let (target, mut all) = (Target::of(&request)?, Annotations::default());
    let metadata = state.control.metadata.get(target.entity).await?;
    target.scopes.iter().for_each(|name| all.extend(scope(&metadata, name).clone()));
    if params::segment(&request, "what") == "tags" { json(all.tags) } else { json(all.properties) }
}

#[derive(Serialize, JsonSchema)]
struct RecordJson<'a> {
    #[serde(flatten)]
    entity: EntityName,
    scope: &'static str,
    #[serde(flatten)]
    annotations: &'a Annotations,
}

pub const GET_ALL: About = |it| {
    let record = json!({ "scope": "USER", "properties": { "owner": "billing" }, "tags": ["money"] });
    let shape = Shape::derived::<RecordJson>(with_entity_name_example(record))
        .member("scope", json!({ "enum": ["USER", "SYSTEM"] }));
    target_operation(it, "get metadata", "Get all metadata")
        .query("showCustom", Shape::flag(false), "Name every entity by `metadataEntity`")
        .query("aggregateRun", Shape::flag(true), "For a run, give what its program and its data had when it began")
        .gives(shape.named("MetadataRecord").list())
};

pub async fn get_all(state: State, request: HttpRequest) -> Reply {
    let Target { entity, custom_type, query, mut scopes } = Target::of(&request)?;
    let (catalog, shows_custom) = (&state.control.metadata, query.flag("showCustom")? == Some(true));
    let all = if entity.kind() == EntityKind::Run && query.flag("aggregateRun")? != Some(false) {
        scopes.retain(|scope| *scope == "USER");
        let kept = catalog.read(entity, |mut txn, run| as_of::get(&mut txn, &run)).await?;
        kept.into_iter().map(|(entity, user)| Metadata { user, ..Metadata::empty(entity) }).collect()
    } else {
        let metadata = catalog.get(entity).await?;
        vec![Metadata { custom_type: custom_type.or(metadata.custom_type), ..metadata }]
    };
    let records = all.iter().flat_map(|metadata| {
        scopes.iter().rev().map(move |name| RecordJson {
            entity: entity_name(metadata, shows_custom),
            scope: name,
            annotations: scope(metadata, name),
        })
    });
    json(records.collect::<Vec<_>>())
}

pub const ADD: About = |it| {
    let shape = annotations_shape(&it);
    target_operation(it, "add {what}", "Add to the {what}")
        .note("Each text has up to 50 ASCII letters, digits, `-` and `_`, and a value also white space.")
        .takes(shape)
        .gives_text("The metadata has been added.\n")
};

pub async fn add(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (target, body) = (Target::of(&request)?, state.bodies.read(&request, payload, SMALL_JSON).await?);
    let added = if params::segment(&request, "what") == "tags" {
        let wrong = |error| Error::invalid(format!(r#"the body must be a JSON list like ["tag1", "tag2"]: {error}"#));
        Annotations::default()
            .tagged(serde_json::from_str::<Vec<String>>(&body.text()?.unwrap_or_default()).map_err(wrong)?)
    } else {
        let property = |(key, value): (String, Value)| match value {
            Value::String(value) => Ok((key, value)),
            _ => Err(Error::invalid(format!("the value of {} must be a string", quoted(key)))),
        };
        let given: BTreeMap<String, Value> = body.json(r#"{"key": "value"}"#)?;
        Annotations { properties: given.into_iter().map(property).collect::<Result<_>>()?, ..Annotations::default() }
    };
    target.change(&state, Change::Add(added)).await
}

pub const REMOVE: About = |it| {
    let name = if it.path_has("/tags") { "money" } else { "owner" };
    match (it.path_has("{name}"), it.path_has("/metadata/")) {
        (true, _) => target_operation(it, "remove from {what}", "Remove one of the user {what}"),
        (_, true) => target_operation(it, "clear {what}", "Remove all user {what}"),
        _ => target_operation(it, "clear metadata", "Remove all user metadata"),
    }
    .variable("name", Shape::text().example(name), "The tag, or the property's key")
    .gives_text("The metadata has been deleted.\n")
};

pub async fn remove(state: State, request: HttpRequest) -> Reply {
    let name = variable(&request, "name").map(str::to_owned);
    let change = match variable(&request, "what") {
        Some("tags") => Change::RemoveTag(name),
        Some(_) => Change::RemoveProperty(name),
        None => Change::Clear,
    };
    Target::of(&request)?.change(&state, change).await
}
