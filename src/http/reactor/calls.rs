//! Calls to procedures and services.

use actix_web::{HttpRequest, HttpResponse, web};
use percent_encoding::percent_decode_str;
use serde::de::IgnoredAny;
use serde_json::Value;

use crate::actors::programs::MethodCall;
use crate::apps::handlers;
use crate::apps::services::Request;
use crate::http::State;
use crate::http::body::{Body, Limit, parse_object};
use crate::http::error::Reply;
use crate::http::gate;
use crate::http::params::{self, Query};
use crate::model::error::Error;

fn render(reply: handlers::Reply) -> Reply {
    Ok(HttpResponse::Ok().content_type("application/json").body(reply.0))
}

async fn call(state: &State, request: &HttpRequest, arguments: String) -> Reply {
    let method = params::segment(request, "method").to_owned();
    render(
        state
            .fabric
            .programs
            .call(
                &params::program(request)?,
                MethodCall { method, arguments, is_read_only: gate::is_read_only(request) },
            )
            .await??,
    )
}

pub async fn post(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let limit = Limit(state.fabric.services.settings.event_bytes_max, "event_bytes_max");
    let body = state.bodies.read(&request, payload, limit).await?;
    let Some(arguments) = body.text()? else { return get(state, request).await };
    parse_object::<IgnoredAny>(&arguments, r#"{"word": "a"}"#)?;
    call(&state, &request, arguments.into_owned()).await
}

/// The query's parameters are the arguments.
pub async fn get(state: State, request: HttpRequest) -> Reply {
    let arguments: Value = Query::any(&request)?.0.into_iter().collect();
    call(&state, &request, arguments.to_string()).await
}

pub async fn service(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let limit = Limit(state.fabric.services.settings.event_bytes_max, "event_bytes_max");
    let Body { bytes: body, lease: _lease } = state.bodies.read(&request, payload, limit).await?;
    let path = percent_decode_str(params::segment(&request, "path")).decode_utf8();
    let path = path.map_err(|_| Error::invalid("the path is not UTF-8"))?.into_owned();
    // A caller's credentials are for this server, and not for the code that it runs.
    let headers = request.headers().iter().filter(|(name, _)| !gate::is_credential(name.as_str()));
    let headers = headers
        .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()))
        .collect();
    let (method, query) = (request.method().to_string(), Query::any(&request)?.0.into_iter().collect());
    render(
        state
            .fabric
            .programs
            .request(
                &params::program(&request)?,
                Request { method, path, query, headers, body, is_read_only: gate::is_read_only(&request) },
            )
            .await??,
    )
}
