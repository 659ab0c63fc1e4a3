//! The Ohara API: topics, connections, connectors, pipelines, stream apps, and the clusters that this server stands for.

mod clusters;
mod connections;
mod connectors;
mod pipelines;
mod stream_apps;
mod topics;

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, ResponseError};
use serde_json::{Value, json};
use uuid::Uuid;

use super::error::{ApiError, json_error};
use super::gate::{self, Need};
use super::params;
use super::routes::{Routes, variable};
use crate::model::access::{self, Role};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};

const ADMIN: Need = Need::InNamespace(Role::Admin);
const CONNECTIONS: &str = "/{kind:ftp|hdfs|jdbc}";
const NAME_BYTES_MAX: usize = 256;

pub fn add_routes(routes: &mut Routes) {
    routes.at("/topics/{id}/events").post(topics::send).data().get(topics::events);
    routes.at("/topics").get(topics::list).post(topics::create);
    routes.at("/topics/{id}").get(topics::get).post(topics::update).put(topics::update).delete(topics::delete);

    // Whoever sets these makes the server reach other hosts and its own files.
    routes.at(CONNECTIONS).get(connections::list).post(connections::put).needs(ADMIN);
    routes
        .at(format!("{CONNECTIONS}/{{id}}"))
        .get(connections::get)
        .post(connections::put)
        .needs(ADMIN)
        .put(connections::put)
        .needs(ADMIN)
        .delete(connections::delete)
        .needs(ADMIN);
    routes.at("/connectors").get(connectors::list).post(connectors::put).needs(ADMIN);
    routes
        .at("/connectors/{id}")
        .get(connectors::get)
        .post(connectors::put)
        .needs(ADMIN)
        .put(connectors::put)
        .needs(ADMIN)
        .delete(connectors::delete)
        .needs(ADMIN);
    routes.at("/connectors/{id}/{action:start|stop|pause|resume}").put(connectors::act);
    routes.at("/connectors/{id}/dead-letters").get(connectors::dead_letters).delete(connectors::delete_dead_letters);
    routes.at("/connectors/{id}/dead-letters/replay").post(connectors::replay);

    routes.at("/pipelines").get(pipelines::list).post(pipelines::put);
    routes.at("/pipelines/{id}").get(pipelines::get).post(pipelines::put).put(pipelines::put).delete(pipelines::delete);
    routes.at("/pipelines/{id}/{action:start|stop}").put(pipelines::switch);

    routes.at("/stream").get(stream_apps::list).post(stream_apps::create);
    routes
        .at("/stream/jars/{id}")
        .get(stream_apps::uploads)
        .post(stream_apps::upload)
        .put(stream_apps::rename_upload)
        .delete(stream_apps::delete);
    for path in ["/stream/{id}", "/stream/property/{id}"] {
        routes
            .at(path)
            .get(stream_apps::get)
            .post(stream_apps::update)
            .put(stream_apps::update)
            .delete(stream_apps::delete);
    }
    routes.at("/stream/{id}/{action:start|stop}").put(stream_apps::switch);

    routes.at("/info").get(clusters::info);
    routes.at("/{kind:workers|brokers|zookeepers}").get(clusters::list);
    routes.at("/{kind:workers|brokers|zookeepers}/{name}").get(clusters::get);
}

/// Ohara answers 400 for whatever breaks one of its rules.
pub fn refuse(request: &HttpRequest, error: &ApiError) -> HttpResponse {
    let (status, code) = match error.status_code() {
        StatusCode::CONFLICT | StatusCode::UNPROCESSABLE_ENTITY => {
            (StatusCode::BAD_REQUEST, "java.lang.IllegalArgumentException")
        }
        status @ StatusCode::NOT_FOUND => (status, "java.util.NoSuchElementException"),
        status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => (status, "java.lang.SecurityException"),
        status if status.is_client_error() => (status, "java.lang.IllegalArgumentException"),
        status => (status, "java.lang.IllegalStateException"),
    };
    json_error(
        request,
        status,
        json!({ "code": code, "message": error.to_string(), "stack": format!("{code}: {error}") }),
    )
}

fn id(request: &HttpRequest) -> Result<Uuid> {
    let text = params::segment(request, "id");
    text.parse().map_err(|_| Error::not_found(format!("there is no object with the id {}", quoted(text))))
}

/// `None` on a route that creates.
fn optional_id(request: &HttpRequest) -> Result<Option<Uuid>> {
    variable(request, "id").map(|_| id(request)).transpose()
}

fn check_name(name: Option<String>) -> Result<Option<String>> {
    match &name {
        Some(name) if name.is_empty() || name.len() > NAME_BYTES_MAX || name.contains(char::is_control) => {
            Err(Error::invalid(format!("name must have 1 to {NAME_BYTES_MAX} bytes, and no control characters")))
        }
        _ => Ok(name),
    }
}

fn sees_secrets(request: &HttpRequest) -> bool {
    gate::caller(request)
        .is_none_or(|caller| access::allows(&caller.user.grants, Role::Admin, Some(&params::namespace(request))))
}

fn counter(name: &str, value: i64, unit: &str, document: &str, started_ms: TimeMs) -> Value {
    json!({ "name": name, "value": value, "unit": unit, "document": document, "startTime": started_ms })
}

/// Ohara leaves out a member that has no value.
fn without_nulls(mut object: Value) -> Value {
    object.as_object_mut().into_iter().for_each(|members| members.retain(|_, value| !value.is_null()));
    object
}
