//! Moving a flow within its streams, and the timers and windows of its flowlets.

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::control::flowlet_state::{self, WindowSummary};
use crate::http::openapi::{About, EXAMPLE_MS, Nullable, Operation, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::state::State;
use crate::model::consumer::Seek;
use crate::model::error::{Error, Result};
use crate::model::spec::InputSource;

const TAG: &str = "Programs";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Position {
    /// `start` or `end`.
    to: Option<String>,
    offset: Option<u64>,
    /// In milliseconds since the epoch.
    time: Option<u64>,
    /// For a flow, the one input to move, like `stream:orders`.
    from: Option<String>,
}

pub fn takes_seek(it: Operation) -> Operation {
    it.note("Give one of `to`, `offset` and `time`.").takes(Shape::of::<Position>(json!({ "to": "start" })))
}

/// Reads from the body where to seek to, and for a flow which input to move.
pub async fn read_seek(
    state: &State,
    request: &HttpRequest,
    payload: web::Payload,
) -> Result<(Seek, Option<InputSource>)> {
    const SHAPE: &str = r#"{"to": "start"}, {"to": "end"}, {"offset": 100} or {"time": 1797750000000}"#;
    Query::of(request, &[])?;
    let Position { to, offset, time, from } = state.bodies.read(request, payload, SMALL_JSON).await?.json(SHAPE)?;
    let seek = match (to.as_deref(), offset, time) {
        (Some("start"), None, None) => Seek::Start,
        (Some("end"), None, None) => Seek::End,
        (None, Some(offset), None) => Seek::Offset(offset),
        (None, None, Some(time_ms)) => Seek::Time(time_ms),
        _ => return Err(Error::invalid(format!("the body must be one of {SHAPE}"))),
    };
    Ok((seek, from.as_deref().map(InputSource::parse).transpose()?))
}

#[derive(Serialize, JsonSchema)]
struct MovedInput {
    from: String,
    offset: u64,
}

pub const SEEK: About = |it| {
    takes_seek(it.is(TAG, "seek flow", "Move a stopped flow within its streams"))
        .gives(Shape::derived::<Vec<MovedInput>>(json!([{ "from": "stream:purchaseStream", "offset": 0 }])))
};

pub async fn seek(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (seek, from) = read_seek(&state, &request, payload).await?;
    let moved = state.root.programs.seek(&params::program(&request)?, from.as_ref(), seek).await?;
    let render = |(source, offset): (InputSource, u64)| MovedInput { from: source.to_string(), offset };
    json(moved.into_iter().map(render).collect::<Vec<_>>())
}

#[derive(Serialize, JsonSchema)]
struct TimersJson {
    pending: u64,
    next: Nullable<i64>,
}

pub const TIMERS: About = |it| {
    it.is(TAG, "get timers", "Count a flowlet's timers")
        .gives(Shape::derived::<TimersJson>(json!({ "pending": 3, "next": EXAMPLE_MS })))
};

pub async fn timers(state: State, request: HttpRequest) -> Reply {
    let (pending, next_ms) = flowlet_state::timers(&state.root, &params::component(&request)?).await?;
    json(TimersJson { pending, next: Nullable(next_ms) })
}

#[derive(Serialize, JsonSchema)]
struct WindowsJson {
    watermark: Nullable<i64>,
    open: u64,
    next: Nullable<i64>,
}

pub const WINDOWS: About = |it| {
    it.is(TAG, "get windows", "Count a flowlet's open windows")
        .note("Answers 404 for a flowlet without a window.")
        .gives(Shape::derived::<WindowsJson>(
            json!({ "watermark": EXAMPLE_MS, "open": 3, "next": EXAMPLE_MS + 60_000 }),
        ))
};

pub async fn windows(state: State, request: HttpRequest) -> Reply {
    let WindowSummary { watermark_ms, open, first_end_ms } =
        flowlet_state::windows(&state.root, &params::component(&request)?).await?;
    json(WindowsJson { watermark: Nullable(watermark_ms), open, next: Nullable(first_end_ms) })
}

pub const CLEAR_TIMERS: About = |it| it.is(TAG, "clear timers", "Discard a flowlet's timers");

pub async fn clear_timers(state: State, request: HttpRequest) -> Reply {
    Query::of(&request, &[])?;
    flowlet_state::clear_timers(&state.root, &params::component(&request)?).await?;
    done()
}

pub const CLEAR_WINDOWS: About = |it| it.is(TAG, "clear windows", "Discard a flowlet's open windows");

pub async fn clear_windows(state: State, request: HttpRequest) -> Reply {
    Query::of(&request, &[])?;
    flowlet_state::clear_windows(&state.root, &params::component(&request)?).await?;
    done()
}
