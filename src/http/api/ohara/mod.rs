//! The Ohara API: topics, connections, connectors, pipelines, stream apps, and the clusters that this server stands for.

mod brokers;
mod classes;
mod clusters;
mod connections;
mod connectors;
mod pipelines;
mod rejected_files;
#[cfg(test)]
mod settings_page;
mod stream_apps;
mod topic_letters;
mod topics;

use actix_web::http::{Method, StatusCode};
use actix_web::{HttpRequest, HttpResponse, ResponseError};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::http::openapi::{EXAMPLE_MS, Operation, Shape};
use crate::http::server::auth::{self, Need};
use crate::http::server::params;
use crate::http::server::reply::{ApiError, auth_uri, json_error};
use crate::http::server::routes::{Routes, variable};
use crate::model::access::{self, Role};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};

const ADMIN: Need = Need::InNamespace(Role::Admin);
const CONNECTIONS: &str = "/{kind:ftp|hdfs|jdbc}";
const NAME_BYTES_MAX: usize = 256;

pub fn add_routes(routes: &mut Routes) {
    routes
        .at("/topics/{id}/events")
        .post(topics::send)
        .about(topics::SEND)
        .data()
        .get(topics::events)
        .about(topics::EVENTS);
    routes
        .at("/topics/{id}/dead-letters")
        .get(topic_letters::list)
        .about(topic_letters::LIST)
        .delete(topic_letters::delete)
        .about(topic_letters::DELETE);
    routes.at("/topics/{id}/dead-letters/replay").post(topic_letters::replay).about(topic_letters::REPLAY);
    routes.at("/topics").get(topics::list).about(topics::LIST).post(topics::create).about(topics::CREATE);
    routes
        .at("/topics/{id}")
        .get(topics::get)
        .about(topics::GET)
        .post(topics::update)
        .about(topics::UPDATE)
        .put(topics::update)
        .about(topics::UPDATE)
        .delete(topics::delete)
        .about(topics::DELETE);

    // Whoever sets these makes the server reach other hosts and its own files.
    routes.at("/brokers").get(brokers::list).about(brokers::LIST).post(brokers::put).about(brokers::PUT).needs(ADMIN);
    routes
        .at("/brokers/{name}")
        .get(brokers::get)
        .about(brokers::GET)
        .put(brokers::put)
        .about(brokers::PUT)
        .needs(ADMIN)
        .delete(brokers::delete)
        .about(brokers::DELETE)
        .needs(ADMIN);
    routes
        .at(CONNECTIONS)
        .get(connections::list)
        .about(connections::LIST)
        .post(connections::put)
        .about(connections::PUT)
        .needs(ADMIN);
    routes
        .at(format!("{CONNECTIONS}/{{id}}"))
        .get(connections::get)
        .about(connections::GET)
        .post(connections::put)
        .about(connections::PUT)
        .needs(ADMIN)
        .put(connections::put)
        .about(connections::PUT)
        .needs(ADMIN)
        .delete(connections::delete)
        .about(connections::DELETE)
        .needs(ADMIN);
    routes
        .at("/connectors")
        .get(connectors::list)
        .about(connectors::LIST)
        .post(connectors::put)
        .about(connectors::PUT)
        .needs(ADMIN);
    routes
        .at("/connectors/{id}")
        .get(connectors::get)
        .about(connectors::GET)
        .post(connectors::put)
        .about(connectors::PUT)
        .needs(ADMIN)
        .put(connectors::put)
        .about(connectors::PUT)
        .needs(ADMIN)
        .delete(connectors::delete)
        .about(connectors::DELETE)
        .needs(ADMIN);
    routes.at("/connectors/{id}/{action:start|stop|pause|resume}").put(connectors::act).about(connectors::ACT).vital();
    routes
        .at("/connectors/{id}/dead-letters")
        .get(connectors::dead_letters)
        .about(connectors::DEAD_LETTERS)
        .delete(connectors::delete_dead_letters)
        .about(connectors::DELETE_DEAD_LETTERS);
    routes.at("/connectors/{id}/dead-letters/replay").post(connectors::replay).about(connectors::REPLAY);
    routes
        .at("/connectors/{id}/rejected-files")
        .get(rejected_files::list)
        .about(rejected_files::LIST)
        .delete(rejected_files::dismiss_all)
        .about(rejected_files::DISMISS_ALL);
    routes
        .at("/connectors/{id}/rejected-files/{file}")
        .delete(rejected_files::dismiss_one)
        .about(rejected_files::DISMISS_ONE);

    routes.at("/pipelines").get(pipelines::list).about(pipelines::LIST).post(pipelines::put).about(pipelines::PUT);
    routes
        .at("/pipelines/{id}")
        .get(pipelines::get)
        .about(pipelines::GET)
        .post(pipelines::put)
        .about(pipelines::PUT)
        .put(pipelines::put)
        .about(pipelines::PUT)
        .delete(pipelines::delete)
        .about(pipelines::DELETE);
    routes.at("/pipelines/{id}/{action:start|stop}").put(pipelines::switch).about(pipelines::SWITCH);

    routes
        .at("/stream")
        .get(stream_apps::list)
        .about(stream_apps::LIST)
        .post(stream_apps::create)
        .about(stream_apps::CREATE);
    routes
        .at("/stream/jars/{id}")
        .get(stream_apps::uploads)
        .about(stream_apps::UPLOADS)
        .post(stream_apps::upload)
        .about(stream_apps::UPLOAD)
        .put(stream_apps::rename_upload)
        .about(stream_apps::RENAME_UPLOAD)
        .delete(stream_apps::delete)
        .about(stream_apps::DELETE);
    for path in ["/stream/{id}", "/stream/property/{id}"] {
        routes
            .at(path)
            .get(stream_apps::get)
            .about(stream_apps::GET)
            .post(stream_apps::update)
            .about(stream_apps::UPDATE)
            .put(stream_apps::update)
            .about(stream_apps::UPDATE)
            .delete(stream_apps::delete)
            .about(stream_apps::DELETE);
    }
    routes.at("/stream/{id}/{action:start|stop}").put(stream_apps::switch).about(stream_apps::SWITCH).vital();

    routes.at("/info").get(clusters::info).about(clusters::INFO);
    routes.at("/{kind:workers|zookeepers}").get(clusters::list).about(clusters::LIST);
    routes.at("/{kind:workers|zookeepers}/{name}").get(clusters::get).about(clusters::GET);
}

#[derive(Serialize, JsonSchema)]
struct ErrorJson {
    code: &'static str,
    message: String,
    stack: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    auth_uri: Option<Vec<String>>,
}

pub fn error_shape() -> Shape {
    let error = json!({
    "code": "java.lang.IllegalArgumentException", "message": "name is missing",
    "stack": "java.lang.IllegalArgumentException: name is missing", "auth_uri": ["https://example.net:10000/token"],
    });
    Shape::derived::<ErrorJson>(error).named("OharaError")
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
    let (message, stack) = (error.to_string(), format!("{code}: {error}"));
    json_error(status, ErrorJson { code, message, stack, auth_uri: auth_uri(request, status) })
}

/// Ohara takes a `POST` to an object for a `PUT`.
fn of_object(it: Operation, tag: &'static str, id: &str, summary: &str) -> Operation {
    let is_alias = it.method == Method::POST && id.starts_with("update");
    it.is(tag, &format!("{id} {}", if is_alias { "by post" } else { "" }), summary).variable(
        "id",
        Shape::id(),
        "The id",
    )
}

/// For a handler that both creates and updates.
fn of_put(it: Operation, tag: &'static str, what: &str) -> Operation {
    let verb = if it.path_has("{id}") { "update" } else { "create" };
    let words = format!("{verb} {what}");
    of_object(it, tag, &words, &words)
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
    auth::caller(request)
        .is_none_or(|caller| access::allows(&caller.user.grants, Role::Admin, Some(&params::namespace(request))))
}

#[derive(Serialize, JsonSchema)]
struct Metrics {
    counters: Vec<CounterJson>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct CounterJson {
    name: &'static str,
    value: i64,
    unit: &'static str,
    document: &'static str,
    start_time: TimeMs,
}

fn counter(
    name: &'static str,
    value: i64,
    unit: &'static str,
    document: &'static str,
    started_ms: TimeMs,
) -> CounterJson {
    CounterJson { name, value, unit, document, start_time: started_ms }
}

fn metrics_example() -> Value {
    json!({ "counters": [counter("rows", 120, "rows", "number of processed rows", EXAMPLE_MS)] })
}

#[derive(Serialize, JsonSchema)]
struct Replayed {
    replayed: u64,
}

#[derive(Serialize, JsonSchema)]
struct Deleted {
    deleted: u64,
}
