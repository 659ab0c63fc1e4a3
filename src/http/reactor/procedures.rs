//! Calls to procedures.

use actix_web::{HttpRequest, HttpResponse, web};
use serde::de::IgnoredAny;
use serde_json::Value;

use super::State;
use super::error::Reply;
use super::params::{self, Query};
use crate::http::body::{Limit, parse_object};

async fn call(state: &State, request: &HttpRequest, arguments: String) -> Reply {
    let method = params::segment(request, "method").to_owned();
    let reply = state.fabric.programs.call(&params::program(request)?, method, arguments).await??;
    Ok(HttpResponse::Ok().content_type("application/json").body(reply.0))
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
