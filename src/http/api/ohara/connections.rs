//! The stored connections to FTP servers, HDFS and databases.

use std::convert::identity;

use actix_web::{HttpRequest, web};
use serde_json::{Map, Value, json};

use super::objects::{id, object_operation, optional_id, put_operation, sees_secrets};
use crate::connectors::masking::masked;
use crate::control::connections;
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Operation, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::params;
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result};
use crate::storage::records::connectors::{ConnectionKind, ConnectionRecord};

const TAG: &str = "Connections";

fn kind(request: &HttpRequest) -> (ConnectionKind, &'static [&'static str]) {
    match params::segment(request, "kind") {
        "ftp" => (ConnectionKind::Ftp, &["name", "hostname", "port", "user", "password"]),
        "hdfs" => (ConnectionKind::Hdfs, &["name", "uri"]),
        _ => (ConnectionKind::Jdbc, &["name", "url", "user", "password"]),
    }
}

fn render(request: &HttpRequest, ConnectionRecord { id, fields, modified_ms, .. }: ConnectionRecord) -> Value {
    let mut shown = Value::from(if sees_secrets(request) { fields } else { masked(fields) });
    (shown["lastModified"], shown["id"]) = (modified_ms.into(), id.to_string().into());
    shown
}

/// A name for the path's kind of connection, and its fields.
fn example(it: &Operation) -> (&'static str, Value) {
    if it.path_has("/ftp") {
        (
            "Ftp",
            json!({ "name": "drop", "hostname": "ftp.example.net", "port": 21, "user": "shop", "password": "secret" }),
        )
    } else if it.path_has("/hdfs") {
        ("Hdfs", json!({ "name": "lake", "uri": "hdfs://example.net:9000" }))
    } else {
        (
            "Jdbc",
            json!({ "name": "shop", "url": "jdbc:postgresql://example.net/shop", "user": "shop", "password": "secret" }),
        )
    }
}

fn gives_connection(it: Operation, form: fn(Shape) -> Shape) -> Operation {
    let (kind, mut fields) = example(&it);
    (fields["id"], fields["lastModified"]) = (EXAMPLE_ID.into(), EXAMPLE_MS.into());
    it.note("Only an admin sees secrets.").gives(form(Shape::like(fields).named(&format!("{kind}Connection"))))
}

pub const LIST: About =
    |it| gives_connection(it.is(TAG, "list {kind} connections", "List the {kind} connections"), Shape::list);

pub async fn list(state: State, request: HttpRequest) -> Reply {
    let connections = connections::list(&state.root, &params::namespace(&request), kind(&request).0)?;
    json(connections.into_iter().map(|connection| render(&request, connection)).collect::<Value>())
}

pub const GET: About =
    |it| gives_connection(object_operation(it, TAG, "get {kind} connection", "Get the {kind} connection"), identity);

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(render(
        &request,
        connections::get(&state.root, &params::namespace(&request), kind(&request).0, id(&request)?)?,
    ))
}

pub const PUT: About = |it| {
    let (kind, fields) = example(&it);
    gives_connection(put_operation(it, TAG, "the {kind} connection"), identity)
        .takes(Shape::like(fields).named(&format!("{kind}Fields")))
};

pub async fn put(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (kind, names) = kind(&request);
    let given: Value = state
        .bodies
        .read(&request, payload, SMALL_JSON)
        .await?
        .secret_json(&format!("{{\"{}\": …}}", names.join("\": …, \"")))?;
    let field = |name: &&str| match (*name, &given[name]) {
        (_, Value::Null) => Err(Error::invalid(format!("{name} is missing"))),
        ("port", port) if !port.as_u64().is_some_and(|port| (1..=65_535).contains(&port)) => {
            Err(Error::invalid("port must be a number from 1 to 65535"))
        }
        ("port", value) => Ok(((*name).to_owned(), value.clone())),
        (_, Value::String(text)) if text.is_empty() && kind == ConnectionKind::Ftp => {
            Err(Error::invalid(format!("{name} can't be empty")))
        }
        (_, value @ Value::String(_)) => Ok(((*name).to_owned(), value.clone())),
        _ => Err(Error::invalid(format!("{name} must be a string"))),
    };
    let fields = names.iter().map(field).collect::<Result<Map<_, _>>>()?;
    json(render(
        &request,
        connections::put(&state.root, &params::namespace(&request), kind, optional_id(&request)?, fields).await?,
    ))
}

pub const DELETE: About = |it| {
    gives_connection(object_operation(it, TAG, "delete {kind} connection", "Delete the {kind} connection"), identity)
};

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    json(render(
        &request,
        connections::delete(&state.root, &params::namespace(&request), kind(&request).0, id(&request)?).await?,
    ))
}
