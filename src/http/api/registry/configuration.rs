//! Configuration values. A path that ends in a slash names a namespace of them.

use actix_web::http::header::LOCATION;
use actix_web::{HttpRequest, HttpResponse, web};
use serde_json::json;

use super::errors::{RegistryError, RegistryReply};
use super::fields::{self, Fields};
use super::paging::{Paging, page_shape, with_paging};
use super::rate_limit::CountedRequest;
use super::services::TAG;
use crate::http::openapi::{About, Operation, Shape};
use crate::http::server::params;
use crate::model::error::Error;
use crate::model::registry::ConfigId;
use crate::storage::records::registry::ValueRecord;

fn path(request: &HttpRequest) -> String {
    params::segment(request, "id").replace("%2F", "/").replace("%2f", "/")
}

fn is_namespace(path: &str) -> bool {
    path.is_empty() || path.ends_with('/')
}

fn id(path: &str) -> Result<ConfigId, RegistryError> {
    ConfigId::parse(path).map_err(|error| RegistryError::invalid("id", error))
}

fn value_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable(
        "id",
        Shape::text().example("port"),
        "A name, perhaps after namespaces, like `production/mysql/port`",
    )
}

pub const READ: About = |it| {
    let value = json!({ "id": "port", "value": "5432" });
    let page = page_shape::<ValueRecord>(value.clone()).named("ConfigurationPage");
    match it.path_has("{id}") {
        true => with_paging(value_operation(it, "get configuration value", "Get a configuration value"))
            .note("An id that ends in a slash lists that namespace.")
            .gives(Shape::derived::<ValueRecord>(value).named("ConfigurationValue").or(page)),
        false => with_paging(it.is(TAG, "list configuration", "List the configuration values")).gives(page),
    }
};

pub async fn read(CountedRequest { state, request, namespace, .. }: CountedRequest, _: web::Payload) -> RegistryReply {
    let (path, registry) = (path(&request), &state.root.registry);
    if !is_namespace(&path) {
        return Ok(HttpResponse::Ok().json(registry.value(&namespace, id(&path)?)?));
    }
    let within = Some(path.trim_matches('/'))
        .filter(|within| !within.is_empty())
        .map(|within| id(&format!("/{within}")))
        .transpose()?;
    let paging = Paging::of(&request)?;
    let (values, next) =
        registry.values(&namespace, within.as_ref().map_or("", ConfigId::as_str), paging.marker(), paging.limit)?;
    paging.respond(&request, values, next.as_ref().map(|next| next.id.as_str()))
}

pub const SET: About = |it| {
    value_operation(it, "set configuration value", "Set a configuration value")
        .takes(Shape::like(json!({ "value": "5432" })).member("value", json!({ "minLength": 1, "maxLength": 1024 })))
        .answers(204, "Set")
};

pub async fn set(
    CountedRequest { state, request, namespace, .. }: CountedRequest,
    payload: web::Payload,
) -> RegistryReply {
    let parse = |body: &Fields| body.required("value", |value| fields::sized(fields::text(value)?, 1..=1024));
    let (value, path) = (Fields::read(&state, &request, payload, r#"{"value": "text"}"#, parse).await?, path(&request));
    if is_namespace(&path) {
        return Err(RegistryError::invalid("id", "a path that ends in a slash is a namespace, which has no value"));
    }
    state.root.registry.set_value(&namespace, &ValueRecord { id: id(&path)?, value }).await?;
    Ok(HttpResponse::NoContent().insert_header((LOCATION, params::url(&request, request.path()))).finish())
}

pub const DELETE: About =
    |it| value_operation(it, "delete configuration value", "Delete a configuration value").answers(204, "Deleted");

pub async fn delete(
    CountedRequest { state, request, namespace, .. }: CountedRequest,
    _: web::Payload,
) -> RegistryReply {
    let path = path(&request);
    if is_namespace(&path) {
        return Err(Error::not_found("a namespace is not a value; delete its values one by one").into());
    }
    state.root.registry.remove_value(&namespace, &id(&path)?).await?;
    Ok(HttpResponse::NoContent().finish())
}
