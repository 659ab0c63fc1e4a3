//! Services and their heartbeats.

use std::collections::BTreeMap;

use actix_web::http::header::LOCATION;
use actix_web::{HttpRequest, HttpResponse, web};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::errors::{RegistryError, RegistryReply};
use super::fields::{self, Fields};
use super::paging::{Paging, page_shape, with_paging};
use super::rate_limit::CountedRequest;
use crate::http::openapi::{About, EXAMPLE_MS, Nullable, Operation, Shape};
use crate::http::server::params;
use crate::model::registry::{ServiceId, ServiceSpec, split_timed_uuid};
use crate::storage::records::registry::ServiceRecord;

pub const TAG: &str = "Registry";

fn id(request: &HttpRequest) -> Result<ServiceId, RegistryError> {
    ServiceId::parse(params::segment(request, "service")).map_err(|error| RegistryError::invalid("id", error))
}

fn id_field(value: &Value) -> Result<ServiceId, String> {
    ServiceId::parse(fields::text(value)?).map_err(|error| error.to_string())
}

#[derive(Serialize, JsonSchema)]
struct ServiceJson {
    id: ServiceId,
    tags: Vec<String>,
    metadata: BTreeMap<String, String>,
    // It is never null, though the published description allows for that.
    #[schemars(with = "Nullable<u64>")]
    heartbeat_timeout: u64,
    last_seen: Nullable<u64>,
}

#[derive(Serialize, JsonSchema)]
struct TokenJson {
    #[schemars(with = "String")]
    token: Uuid,
}

fn render(ServiceRecord { spec, last_seen, .. }: ServiceRecord) -> ServiceJson {
    let ServiceSpec { id, tags, metadata, heartbeat_timeout } = spec;
    ServiceJson { id, tags, metadata, heartbeat_timeout, last_seen: Nullable(last_seen) }
}

const TOKEN_EXAMPLE: &str = "36865510-af8a-11f1-8000-5e1d4c689a04";
const ID_PATTERN: &str = "[A-Za-z0-9_.-]{3,65}";

fn service_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable("service", Shape::matching(ID_PATTERN).example("db1"), "The service's id")
}

fn service_example() -> Value {
    json!({ "id": "db1", "tags": ["mysql"], "metadata": { "port": "3306" }, "heartbeat_timeout": 30, "last_seen": EXAMPLE_MS })
}

/// `given` has the members beside `tags` and `metadata`.
fn fields_shape(mut given: Value) -> Shape {
    (given["tags?"], given["metadata?*"]) = (json!(["mysql"]), json!({ "port": "3306" }));
    let text = |max: usize| json!({ "type": "string", "minLength": 1, "maxLength": max });
    Shape::like(given)
        .member("heartbeat_timeout", json!({ "minimum": 3, "maximum": 120, "description": "In seconds" }))
        .member("tags", json!({ "maxItems": 10, "items": text(55) }))
        .member("metadata", json!({ "maxProperties": 20, "additionalProperties": text(255) }))
}

fn token_shape() -> Shape {
    Shape::derived::<TokenJson>(json!({ "token": TOKEN_EXAMPLE })).named("HeartbeatToken")
}

pub const LIST: About = |it| {
    with_paging(it.is(TAG, "list registered services", "List the registered services"))
        .query("tag", Shape::text(), "Only those with this tag")
        .gives(page_shape::<ServiceJson>(service_example()).named("RegisteredServicePage"))
};

pub async fn list(CountedRequest { state, request, namespace, .. }: CountedRequest, _: web::Payload) -> RegistryReply {
    let paging = Paging::of(&request)?;
    let tag = paging
        .query
        .text("tag")
        .map(|tag| fields::sized(tag, 1..=55))
        .transpose()
        .map_err(|reason| RegistryError::invalid("tag", reason))?;
    let (services, next) =
        state.root.registry.services(namespace, paging.marker().to_owned(), paging.limit, tag).await?;
    paging.respond(
        &request,
        services.into_iter().map(render).collect(),
        next.as_ref().map(|next| next.spec.id.as_str()),
    )
}

pub const GET: About = |it| {
    service_operation(it, "get registered service", "Get a registered service")
        .gives(Shape::derived::<ServiceJson>(service_example()).named("RegisteredService"))
};

pub async fn get(CountedRequest { state, request, namespace, .. }: CountedRequest, _: web::Payload) -> RegistryReply {
    Ok(HttpResponse::Ok().json(render(state.root.registry.service(&namespace, &id(&request)?)?)))
}

pub const CREATE: About = |it| {
    it.is(TAG, "register service", "Register a service")
        .takes(
            fields_shape(json!({ "id": "db1", "heartbeat_timeout": 30 }))
                .member("id", json!({ "pattern": format!("^{ID_PATTERN}$") })),
        )
        .answers(201, "The token for its first heartbeat")
        .gives(token_shape())
        .gives_header("Location", "The service's URL")
};

pub async fn create(
    CountedRequest { state, request, namespace, .. }: CountedRequest,
    payload: web::Payload,
) -> RegistryReply {
    let parse = |body: &Fields| {
        Ok(ServiceSpec {
            id: body.required("id", id_field)?,
            heartbeat_timeout: body.required("heartbeat_timeout", fields::timeout)?,
            tags: body.optional("tags", fields::tags)?.unwrap_or_default(),
            metadata: body.optional("metadata", fields::metadata)?.unwrap_or_default(),
        })
    };
    let spec = Fields::read(&state, &request, payload, r#"{"id": "web-1", "heartbeat_timeout": 30}"#, parse).await?;
    let location = params::url(&request, &format!("{}/{}", request.path(), spec.id.as_str()));
    let token = state.root.registry.add_service(namespace, spec).await?;
    Ok(HttpResponse::Created().insert_header((LOCATION, location)).json(TokenJson { token }))
}

pub const UPDATE: About = |it| {
    service_operation(it, "update registered service", "Replace the members of a service that are given")
        .takes(fields_shape(json!({ "heartbeat_timeout?": 30 })))
        .answers(204, "Changed")
};

pub async fn update(
    CountedRequest { state, request, namespace, .. }: CountedRequest,
    payload: web::Payload,
) -> RegistryReply {
    let id = id(&request)?;
    let parse = |body: &Fields| {
        if body.optional("id", id_field)?.is_some_and(|given| given != id) {
            return Err(RegistryError::invalid("id", "it is immutable"));
        }
        Ok((
            body.optional("heartbeat_timeout", fields::timeout)?,
            body.optional("tags", fields::tags)?,
            body.optional("metadata", fields::metadata)?,
        ))
    };
    let (timeout, tags, metadata) =
        Fields::read(&state, &request, payload, r#"{"heartbeat_timeout": 30, "tags": ["web"]}"#, parse).await?;
    let change = |spec: &mut ServiceSpec| {
        spec.heartbeat_timeout = timeout.unwrap_or(spec.heartbeat_timeout);
        tags.iter().for_each(|tags| spec.tags.clone_from(tags));
        metadata.iter().for_each(|metadata| spec.metadata.clone_from(metadata));
    };
    state.root.registry.change_service(&namespace, &id, change).await?;
    Ok(HttpResponse::NoContent().insert_header((LOCATION, params::url(&request, request.path()))).finish())
}

pub const DELETE: About =
    |it| service_operation(it, "remove registered service", "Remove a service").answers(204, "Removed");

pub async fn delete(
    CountedRequest { state, request, namespace, .. }: CountedRequest,
    _: web::Payload,
) -> RegistryReply {
    state.root.registry.remove_service(&namespace, &id(&request)?).await?;
    Ok(HttpResponse::NoContent().finish())
}

pub const HEARTBEAT: About = |it| {
    service_operation(it, "send heartbeat", "Spend a service's token, and get the next")
        .note("Answers 404 for a token that is spent.")
        .takes(token_shape())
        .gives(token_shape())
};

pub async fn heartbeat(
    CountedRequest { state, request, namespace, .. }: CountedRequest,
    payload: web::Payload,
) -> RegistryReply {
    let token = |value: &Value| {
        fields::text(value)?
            .parse()
            .ok()
            .filter(|token| split_timed_uuid(*token).is_some())
            .ok_or("it is not a version-1 UUID".to_owned())
    };
    let token =
        Fields::read(&state, &request, payload, r#"{"token": "…"}"#, |body| body.required("token", token)).await?;
    Ok(HttpResponse::Ok()
        .json(TokenJson { token: state.root.registry.heartbeat(namespace, id(&request)?, token).await? }))
}
