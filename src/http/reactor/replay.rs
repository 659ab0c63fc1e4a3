//! Moving a flow within its streams, and the timers and windows of its flowlets.

use actix_web::{HttpRequest, web};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::actors::flowlet_state::{self, Windows};
use crate::http::body::SMALL_JSON;
use crate::http::error::{Reply, done, json};
use crate::http::params::Query;
use crate::http::{State, params};
use crate::model::consumer::Seek;
use crate::model::error::{Error, Result};
use crate::model::spec::Source;

/// Where to go, and within which of a flow's inputs.
pub async fn read_seek(state: &State, request: &HttpRequest, payload: web::Payload) -> Result<(Seek, Option<Source>)> {
    const SHAPE: &str = r#"{"to": "start"}, {"to": "end"}, {"offset": 100} or {"time": 1797750000000}"#;
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Given {
        to: Option<String>,
        offset: Option<u64>,
        time: Option<u64>,
        from: Option<String>,
    }
    Query::of(request, &[])?;
    let Given { to, offset, time, from } = state.bodies.read(request, payload, SMALL_JSON).await?.json(SHAPE)?;
    let seek = match (to.as_deref(), offset, time) {
        (Some("start"), None, None) => Seek::Start,
        (Some("end"), None, None) => Seek::End,
        (None, Some(offset), None) => Seek::Offset(offset),
        (None, None, Some(time_ms)) => Seek::Time(time_ms),
        _ => return Err(Error::invalid(format!("the body must be one of {SHAPE}"))),
    };
    Ok((seek, from.as_deref().map(Source::parse).transpose()?))
}

pub async fn seek(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (seek, from) = read_seek(&state, &request, payload).await?;
    let moved = state.fabric.programs.seek(&params::program(&request)?, from.as_ref(), seek).await?;
    json(
        moved.iter().map(|(source, offset)| json!({ "from": source.to_string(), "offset": offset })).collect::<Value>(),
    )
}

pub async fn timers(state: State, request: HttpRequest) -> Reply {
    let (pending, next_ms) = flowlet_state::timers(&state.fabric.services, &params::component(&request)?).await?;
    json(json!({ "pending": pending, "next": next_ms }))
}

pub async fn windows(state: State, request: HttpRequest) -> Reply {
    let Windows { watermark_ms, open, first_end_ms } =
        flowlet_state::windows(&state.fabric.services, &params::component(&request)?).await?;
    json(json!({ "watermark": watermark_ms, "open": open, "next": first_end_ms }))
}

pub async fn clear_timers(state: State, request: HttpRequest) -> Reply {
    Query::of(&request, &[])?;
    flowlet_state::clear_timers(&state.fabric.services, &params::component(&request)?).await?;
    done()
}

pub async fn clear_windows(state: State, request: HttpRequest) -> Reply {
    Query::of(&request, &[])?;
    flowlet_state::clear_windows(&state.fabric.services, &params::component(&request)?).await?;
    done()
}
