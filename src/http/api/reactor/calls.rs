//! Calls to procedures and services.

use actix_web::http::Method;
use actix_web::{HttpRequest, HttpResponse, web};
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::actors::programs::MethodCall;
use crate::apps::payload::{self, Request};
use crate::http::openapi::{About, Operation, Shape};
use crate::http::server::auth;
use crate::http::server::body::{Body, Limit, parse_object};
use crate::http::server::content_encoding::Coding;
use crate::http::server::params::{self, Query};
use crate::http::server::reply::Reply;
use crate::http::server::state::State;

const TAG: &str = "Calls";

fn call_operation(it: Operation) -> Operation {
    it.note("A call is one transaction, and fails with 403 if it writes for a reader.")
        .note("Answers 503 unless the program runs, 500 if its code throws, and any status given to `ctx.fail`.")
        .variable("method", Shape::name().example("history"), "The method's name")
        .gives(Shape::any())
}

fn render(reply: payload::Reply) -> Reply {
    Ok(HttpResponse::Ok().content_type("application/json").body(reply.0))
}

async fn call(state: &State, request: &HttpRequest, arguments: String) -> Reply {
    let method = params::segment(request, "method").to_owned();
    render(
        state
            .root
            .programs
            .call(
                &params::program(request)?,
                MethodCall { method, arguments, is_read_only: auth::is_read_only(request) },
            )
            .await??,
    )
}

pub const POST: About = |it| {
    call_operation(it.is(TAG, "call procedure", "Call a procedure with the body as its arguments"))
        .may_take(Shape::object().example(json!({ "customer": "joe" })))
};

pub async fn post(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let limit = Limit(state.root.settings.event_bytes_max, "event_bytes_max");
    let body = state.bodies.read(&request, payload, limit).await?;
    let Some(arguments) = body.text()? else { return get(state, request).await };
    parse_object::<IgnoredAny>(&arguments, r#"{"word": "a"}"#)?;
    call(&state, &request, arguments.into_owned()).await
}

pub const GET: About = |it| {
    call_operation(it.is(TAG, "call procedure by query", "Call a procedure with the query as its arguments")).query(
        "arguments",
        Shape::map(json!({ "customer": "joe" })),
        "Each is a parameter of its own",
    )
};

/// The query's parameters are the arguments.
pub async fn get(state: State, request: HttpRequest) -> Reply {
    let arguments: Value = Query::any(&request)?.0.into_iter().collect();
    call(&state, &request, arguments.to_string()).await
}

pub const SERVICE: About = |it| {
    let (id, summary) = match it.path_has("{path}") {
        true => ("{method} service path", "Send a {method} request to a service"),
        false => ("{method} service root", "Send a {method} request to a service, with an empty path"),
    };
    let it = call_operation(it.is(TAG, id, summary)).variable(
        "path",
        Shape::text().example("apple"),
        "The path that the handler sees, which may have slashes",
    );
    if matches!(it.method, Method::GET | Method::DELETE) {
        it
    } else {
        it.may_take(Shape::any().example(json!({ "count": 3 })))
    }
};

pub async fn service(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let limit = Limit(state.root.settings.event_bytes_max, "event_bytes_max");
    // A handler may know an encoding that the server does not, so it gets such a body with its header.
    let is_unpacked = matches!(Coding::of(&request), Ok(Some(_)));
    let Body { bytes: body, lease: _lease } = match is_unpacked {
        true => state.bodies.read(&request, payload, limit).await?,
        false => state.bodies.read_as_sent(&request, payload, limit).await?,
    };
    let path = params::decoded(params::segment(&request, "path"))?;
    // A caller's credentials are for this server, and not for the code that it runs.
    let headers = request.headers().iter().filter(|(name, _)| !auth::is_credential(name.as_str()));
    let headers = headers
        .filter(|(name, _)| !is_unpacked || !["content-encoding", "content-length"].contains(&name.as_str()))
        .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()))
        .collect();
    let (method, query) = (request.method().to_string(), Query::any(&request)?.0.into_iter().collect());
    render(
        state
            .root
            .programs
            .request(
                &params::program(&request)?,
                Request { method, path, query, headers, body, is_read_only: auth::is_read_only(&request) },
            )
            .await??,
    )
}
