//! Configuration values. A path that ends in a slash names a namespace of them.

use actix_web::http::header::LOCATION;
use actix_web::{HttpRequest, HttpResponse, web};
use serde_json::json;

use super::fields::{self, Fields};
use super::paging::Paging;
use super::{Answer, Call, Fault};
use crate::http::params;
use crate::model::error::Error;
use crate::model::registry::ConfigId;
use crate::storage::catalog::registry::ValueRecord;

fn path(request: &HttpRequest) -> String {
    params::segment(request, "id").replace("%2F", "/").replace("%2f", "/")
}

fn is_namespace(path: &str) -> bool {
    path.is_empty() || path.ends_with('/')
}

fn id(path: &str) -> Result<ConfigId, Fault> {
    ConfigId::parse(path).map_err(|error| Fault::invalid("id", error))
}

pub async fn read(Call { state, request, namespace, .. }: Call, _: web::Payload) -> Answer {
    let (path, registry) = (path(&request), &state.fabric.registry);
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
    paging.respond(
        &request,
        values.iter().map(|value| json!(value)).collect(),
        next.as_ref().map(|next| next.id.as_str()),
    )
}

pub async fn set(Call { state, request, namespace, .. }: Call, payload: web::Payload) -> Answer {
    let parse = |body: &Fields| body.required("value", |value| fields::sized(fields::text(value)?, 1..=1024));
    let (value, path) = (Fields::read(&state, &request, payload, parse).await?, path(&request));
    if is_namespace(&path) {
        return Err(Fault::invalid("id", "a path that ends in a slash is a namespace, which has no value"));
    }
    state.fabric.registry.set_value(&namespace, &ValueRecord { id: id(&path)?, value }).await?;
    Ok(HttpResponse::NoContent().insert_header((LOCATION, params::url(&request, request.path()))).finish())
}

pub async fn delete(Call { state, request, namespace, .. }: Call, _: web::Payload) -> Answer {
    let path = path(&request);
    if is_namespace(&path) {
        return Err(Error::not_found("a namespace is not a value; delete its values one by one").into());
    }
    state.fabric.registry.remove_value(&namespace, &id(&path)?).await?;
    Ok(HttpResponse::NoContent().finish())
}
