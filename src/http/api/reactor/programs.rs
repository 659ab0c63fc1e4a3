//! The lifecycle, arguments, instances and history of programs.

use std::collections::BTreeMap;

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;
use uuid::Uuid;

use super::apps::ProgramType;
use crate::actors::programs::Status;
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Shape};
use crate::http::server::body::{Body, SMALL_JSON};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::names::{Name, ProgramId, ProgramKind};
use crate::model::spec::{Arguments, INSTANCES_MAX};
use crate::storage::records::programs::FinishedRun;

const TAG: &str = "Programs";

/// Turns an object's values into strings. A number or a boolean stands for its text, as written.
pub fn as_strings(what: &str, members: BTreeMap<String, Box<RawValue>>) -> Result<BTreeMap<String, String>> {
    let as_text = |(name, value): (String, Box<RawValue>)| match value.get().as_bytes().first() {
        Some(b'"') => serde_json::from_str(value.get())
            .map(|text| (name, text))
            .map_err(|error| Error::invalid(error.to_string())),
        Some(b'{' | b'[' | b'n') => {
            Err(Error::invalid(format!("the {what} {} must be a string, not {:.80}", quoted(name), value.get())))
        }
        _ => Ok((name, value.get().to_owned())),
    };
    members.into_iter().map(as_text).collect()
}

fn arguments_shape() -> Shape {
    Shape::map(json!({ "threshold": "10" }))
}

/// Reactor takes no body, or `null`, for no arguments.
fn parse_arguments(body: &Body) -> Result<Arguments> {
    if body.text()?.is_none_or(|text| text.trim() == "null") {
        return Ok(Arguments::new());
    }
    as_strings("argument", body.json(r#"{"name": "value"}"#)?)
}

pub const START: About = |it| {
    it.is(TAG, "start {owner}", "Start a {owner}")
        .note("The body overlays the saved arguments for this run.")
        .note("Answers once every instance is ready, 409 if it runs already, and 422 if it can't start.")
        .may_take(arguments_shape())
};

pub async fn start(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let arguments = parse_arguments(&state.bodies.read(&request, payload, SMALL_JSON).await?)?;
    state.root.programs.start_program(&params::program(&request)?, arguments).await?;
    done()
}

pub const STOP: About =
    |it| it.is(TAG, "stop {owner}", "Stop a {owner}").note("Answers once every instance has finished its transaction.");

pub async fn stop(state: State, request: HttpRequest) -> Reply {
    state.root.programs.stop_program(&params::program(&request)?).await?;
    done()
}

#[derive(Serialize, JsonSchema)]
struct StatusJson {
    status: ProgramState,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
enum ProgramState {
    Running,
    Starting,
    Stopping,
    Stopped,
    Failed,
}

pub const STATUS: About = |it| {
    let status = json!({ "status": "RUNNING", "error": "an instance is down" });
    it.is(TAG, "get {owner} status", "Get the status of a {owner}")
        .gives(Shape::derived::<StatusJson>(status).named("ProgramStatus"))
};

pub async fn status(state: State, request: HttpRequest) -> Reply {
    let (status, error) = match state.root.programs.status(&params::program(&request)?)? {
        Status::Starting => (ProgramState::Starting, None),
        Status::Running(error) => (ProgramState::Running, error),
        Status::Stopping => (ProgramState::Stopping, None),
        Status::Stopped => (ProgramState::Stopped, None),
        Status::Failed(error) => (ProgramState::Failed, Some(error)),
    };
    json(StatusJson { status, error })
}

pub const ARGUMENTS: About =
    |it| it.is(TAG, "get {owner} arguments", "Get the saved arguments of a {owner}").gives(arguments_shape());

pub async fn arguments(state: State, request: HttpRequest) -> Reply {
    json(state.root.programs.arguments(&params::program(&request)?)?)
}

pub const SAVE_ARGUMENTS: About = |it| {
    it.is(TAG, "save {owner} arguments", "Replace the saved arguments of a {owner}")
        .note("Without a body it clears them.")
        .may_take(arguments_shape())
};

pub async fn save_arguments(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let arguments = parse_arguments(&state.bodies.read(&request, payload, SMALL_JSON).await?)?;
    state.root.programs.save_arguments(&params::program(&request)?, &arguments).await?;
    done()
}

#[derive(Serialize, JsonSchema)]
struct Instances {
    instances: usize,
}

#[derive(Serialize, JsonSchema)]
struct RunnableInstances {
    requested: usize,
    provisioned: usize,
}

pub const INSTANCES: About = |it| {
    let shape = match it.owner() {
        "runnable" => Shape::derived::<RunnableInstances>(json!({ "requested": 2, "provisioned": 2 })),
        _ => Shape::derived::<Instances>(json!({ "instances": 2 })),
    };
    it.is(TAG, "get {owner} instances", "Get a {owner}'s number of instances").gives(shape)
};

pub async fn instances(state: State, request: HttpRequest) -> Reply {
    let id = params::component(&request)?;
    let requested = state.root.programs.instances(&id)?;
    if id.program.kind != ProgramKind::Service {
        return json(Instances { instances: requested });
    }
    let members = state.root.programs.current_run(&id.program)?.map(|(_, members)| members).unwrap_or_default();
    let provisioned =
        members.iter().filter(|member| member.component == id.name && member.down_reason().is_none()).count();
    json(RunnableInstances { requested, provisioned })
}

pub fn instances_shape(max: usize) -> Shape {
    Shape::derived::<Instances>(json!({ "instances": 2 })).member("instances", json!({ "minimum": 1, "maximum": max }))
}

/// The number in a body like `{"instances": 2}`; `max` is for the message.
pub fn parse_instances(body: &Body, max: usize) -> Result<usize> {
    #[derive(Deserialize)]
    struct Scale {
        instances: serde_json::Value,
    }
    let Scale { instances } = body.json(r#"{"instances": 2}"#)?;
    let count = instances.as_u64().and_then(|count| count.try_into().ok());
    count.ok_or_else(|| Error::invalid(format!("instances must be from 1 to {max}, not {:.80}", instances.to_string())))
}

pub const SET_INSTANCES: About = |it| {
    it.is(TAG, "scale {owner}", "Set a {owner}'s number of instances, at once and for later runs")
        .takes(instances_shape(INSTANCES_MAX))
};

pub async fn set_instances(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let count = parse_instances(&state.bodies.read(&request, payload, SMALL_JSON).await?, INSTANCES_MAX)?;
    state.root.programs.set_instances(params::component(&request)?, count).await?;
    done()
}

/// The path's program, and its runnable if the path names one. That runnable must exist.
pub fn program_or_runnable(state: &State, request: &HttpRequest) -> Result<(ProgramId, Option<Name>)> {
    if params::segment(request, "runnable").is_empty() {
        return Ok((params::program(request)?, None));
    }
    let runnable = params::component(request)?;
    state.root.programs.instances(&runnable).map(|_| (runnable.program, Some(runnable.name)))
}

#[derive(Serialize, JsonSchema)]
struct RunJson {
    #[schemars(with = "String")]
    runid: Uuid,
    start: u64,
    end: u64,
    status: RunStatus,
    outcome: RunOutcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
enum RunStatus {
    Error,
    Stopped,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum RunOutcome {
    Failed,
    Completed,
    Stopped,
    Unknown,
}

pub const HISTORY: About = |it| {
    let start = EXAMPLE_MS / 1000;
    let run = json!({
    "runid": EXAMPLE_ID, "start": start, "end": start + 60, "status": "ERROR",
    "outcome": "failed", "error": "init failed",
    });
    it.is(TAG, "list {owner} runs", "List a {owner}'s finished runs, newest first")
        .query("limit", Shape::count(100, i32::MAX as usize), "The most runs")
        .query("after", Shape::time(), "Only those that started from then on")
        .query("before", Shape::time(), "Only those that started before then")
        .gives(Shape::derived::<RunJson>(run).named("Run").list())
};

pub async fn history(state: State, request: HttpRequest) -> Reply {
    let (query, now_ms) = (Query::of(&request, &["limit", "after", "before"])?, state.root.clock.now_ms());
    let (after, before) = (query.seconds("after", now_ms)?, query.end_seconds("before", now_ms)?);
    let started_ms = after.unwrap_or(0) * 1000..before.map_or(u64::MAX, |before| before * 1000);
    let (program, _) = program_or_runnable(&state, &request)?;
    let render = |FinishedRun { id, started_ms, ended_ms, failure, is_complete }| {
        let status = if failure.is_some() { RunStatus::Error } else { RunStatus::Stopped };
        let outcome = match is_complete {
            _ if failure.is_some() => RunOutcome::Failed,
            Some(true) => RunOutcome::Completed,
            None if program.kind.is_batch() => RunOutcome::Unknown,
            _ => RunOutcome::Stopped,
        };
        RunJson { runid: id, start: started_ms / 1000, end: ended_ms / 1000, status, outcome, error: failure }
    };
    let runs = state.root.programs.history(&program, started_ms, query.count("limit", 100, i32::MAX as usize)?)?;
    json(runs.into_iter().map(render).collect::<Vec<_>>())
}

#[derive(Serialize, JsonSchema)]
struct LiveInfo<'a> {
    app: &'a Name,
    #[serde(rename = "type")]
    kind: ProgramType,
    id: &'a Name,
    #[serde(flatten)]
    run: Option<LiveRun<'a>>,
}

#[derive(Serialize, JsonSchema)]
struct LiveRun<'a> {
    runtime: &'static str,
    #[schemars(with = "String")]
    runid: Uuid,
    start: u64,
    containers: Vec<Container<'a>>,
}

#[derive(Serialize, JsonSchema)]
struct Container<'a> {
    #[serde(rename = "type")]
    kind: &'static str,
    name: &'a Name,
    instance: usize,
    #[schemars(with = "String")]
    host: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
}

pub const LIVE_INFO: About = |it| {
    let container = json!({ "type": "flowlet", "name": "reader", "instance": 0, "host": "127.0.0.1", "node": "http://127.0.0.1:10000", "error": "down" });
    let info = json!({
    "app": "PurchaseHistory", "type": "Flow", "id": "PurchaseFlow",
    "runtime": "in-memory", "runid": EXAMPLE_ID, "start": EXAMPLE_MS / 1000, "containers": [container],
    });
    it.is(TAG, "get {owner} live info", "Get a {owner}'s current run and its instances")
        .gives(Shape::derived::<LiveInfo>(info).named("LiveInfo"))
};

pub async fn live_info(state: State, request: HttpRequest) -> Reply {
    let (id, runnable) = program_or_runnable(&state, &request)?;
    let info = LiveInfo { app: &id.app.name, kind: id.kind.into(), id: &id.name, run: None };
    let Some((run, members)) = state.root.programs.current_run(&id)? else { return json(info) };
    let host = request.app_config().local_addr().ip().to_string();
    let members = members.iter().filter(|member| runnable.as_ref().is_none_or(|name| *name == member.component));
    let containers = members.map(|member| {
        let node = state.root.programs.node_of(&run, member)?;
        let host = match &node {
            Some(node) => url::Url::parse(node).ok().and_then(|url| url.host_str().map(str::to_owned)),
            None => Some(host.clone()),
        };
        let (name, instance) = (&member.component, member.index);
        Ok(Container { kind: id.kind.component_noun(), name, instance, host, error: member.down_reason(), node })
    });
    let containers = containers.collect::<Result<_>>()?;
    let run = LiveRun { runtime: "in-memory", runid: run.id, start: run.started_ms / 1000, containers };
    json(LiveInfo { run: Some(run), ..info })
}

pub const CLEAR_QUEUES: About =
    |it| it.is(TAG, "clear flow queues", "Discard what waits between the flowlets of a stopped flow");

pub async fn clear_queues(state: State, request: HttpRequest) -> Reply {
    state.root.programs.clear_queues(&params::program(&request)?).await?;
    done()
}
