//! Listing, promoting and deleting applications, and showing their parts.

use std::collections::BTreeSet;

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::control::promote::{self, RemoteServer};
use crate::http::openapi::{About, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::state::State;
use crate::http::server::{audit, auth, params};
use crate::model::access::Secret;
use crate::model::error::{Error, Result};
use crate::model::names::{Name, ProgramId, ProgramKind};
use crate::model::spec::{AppSpec, InputSource, Partition};

pub const TAG: &str = "Applications";

#[derive(Serialize, JsonSchema)]
struct AppJson<'a> {
    #[serde(rename = "type")]
    kind: &'static str,
    id: &'a Name,
    name: &'a Name,
    description: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<&'a str>,
}

fn summary(AppSpec { name, description, version, .. }: &AppSpec) -> AppJson<'_> {
    AppJson { kind: "App", id: name, name, description, version: version.as_deref() }
}

fn app_shape() -> Shape {
    let app = json!({ "type": "App", "id": "Hello", "name": "Hello", "description": "Greets", "version": "1.2.0" });
    Shape::derived::<AppJson>(app).named("App")
}

#[derive(Deserialize, JsonSchema)]
struct Destination {
    /// `HOST` or `HOST:PORT`. Only loopback goes without TLS.
    hostname: String,
}

pub const PROMOTE: About = |it| {
    it.is(TAG, "promote app", "Deploy an application to another server")
        .note("Answers 502 if that server refuses, or can't be reached.")
        .header("X-Continuity-APIKey", Shape::text().example("fsk_key-of-the-target"), "An API key of the other server")
        .required()
        .takes(Shape::of::<Destination>(json!({ "hostname": "example.net:10000" })))
};

pub async fn promote(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let Destination { hostname } =
        state.bodies.read(&request, payload, SMALL_JSON).await?.json(r#"{"hostname": "example.net"}"#)?;
    let (id, target) = (params::app(&request)?, RemoteServer::parse(&hostname)?);
    state.control.applications.get(&id)?;
    let api_key = auth::api_key(&request)
        .ok_or_else(|| Error::invalid("send the target's API key in the header X-Continuity-APIKey"))?;
    audit::describe(&request, &hostname);
    promote::promote(&state.root, id, target, Secret(api_key.to_owned())).await?;
    done()
}

pub const LIST: About = |it| it.is(TAG, "list apps", "List the applications").gives(app_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(state.control.applications.list(&params::namespace(&request))?.iter().map(summary).collect::<Vec<_>>())
}

pub const GET: About = |it| it.is(TAG, "get app", "Get an application").gives(app_shape());

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(summary(&state.control.applications.get(&params::app(&request)?)?))
}

pub const DELETE: About = |it| {
    it.is(TAG, "delete app", "Delete an application")
        .note("Its streams and datasets stay. Answers 409 while a program runs.")
};

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    state.control.applications.delete(&[params::app(&request)?]).await?;
    done()
}

pub const DELETE_ALL: About = |it| it.is(TAG, "delete all apps", "Delete all applications");

pub async fn delete_all(state: State, request: HttpRequest) -> Reply {
    let (namespace, applications) = (params::namespace(&request), &state.control.applications);
    let ids: Vec<_> = applications.list(&namespace)?.into_iter().map(|app| namespace.app(app.name)).collect();
    applications.delete(&ids).await?;
    done()
}

/// The application in the path, or all of them.
fn selected(state: &State, request: &HttpRequest) -> Result<Vec<AppSpec>> {
    match params::optional_app(request)? {
        Some(id) => Ok(vec![state.control.applications.get(&id)?]),
        None => state.control.applications.list(&params::namespace(request)),
    }
}

#[derive(Serialize, JsonSchema)]
pub enum ProgramType {
    Flow,
    Procedure,
    Mapreduce,
    Workflow,
    Service,
}

impl From<ProgramKind> for ProgramType {
    fn from(kind: ProgramKind) -> Self {
        match kind {
            ProgramKind::Flow => Self::Flow,
            ProgramKind::Procedure => Self::Procedure,
            ProgramKind::MapReduce => Self::Mapreduce,
            ProgramKind::Workflow => Self::Workflow,
            ProgramKind::Service => Self::Service,
        }
    }
}

#[derive(Serialize, JsonSchema)]
struct ProgramJson<'a> {
    #[serde(rename = "type")]
    kind: ProgramType,
    app: &'a Name,
    id: &'a Name,
    name: &'a Name,
    description: &'a str,
}

/// Lists the programs of the path's kind that pass `is_wanted`.
fn list_programs(state: &State, request: &HttpRequest, is_wanted: impl Fn(&AppSpec, &ProgramId) -> bool) -> Reply {
    let (namespace, wanted, mut programs) = (params::namespace(request), params::kind(request), Vec::new());
    let apps = selected(state, request)?;
    for app in &apps {
        for (kind, name, description) in app.programs().filter(|(kind, ..)| *kind == wanted) {
            if is_wanted(app, &namespace.app(app.name.clone()).program(kind, name.clone())) {
                programs.push(ProgramJson { kind: kind.into(), app: &app.name, id: name, name, description });
            }
        }
    }
    json(programs)
}

fn programs_shape() -> Shape {
    let program = json!({
    "type": "Flow", "app": "PurchaseHistory", "id": "PurchaseFlow", "name": "PurchaseFlow",
    "description": "Stores purchases",
    });
    Shape::derived::<ProgramJson>(program).named("Program").list()
}

pub const PROGRAMS: About = |it| {
    match it.path_has("{app}") {
        true => it.is(TAG, "list {kind} of app", "List an application's programs of the kind {kind}"),
        false => it.is(TAG, "list all {kind}", "List all programs of the kind {kind}"),
    }
    .gives(programs_shape())
};

pub async fn programs(state: State, request: HttpRequest) -> Reply {
    list_programs(&state, &request, |_, _| true)
}

pub const FLOWS_OF: About =
    |it| it.is(TAG, "list flows of {owner}", "List the flows that use a {owner}").gives(programs_shape());

pub async fn flows_of_stream(state: State, request: HttpRequest) -> Reply {
    let stream = state.root.streams.get(&params::stream(&request)?)?.id.name;
    list_programs(&state, &request, |app, flow| app.input_streams(flow.kind, &flow.name).contains(&stream))
}

pub async fn flows_of_dataset(state: State, request: HttpRequest) -> Reply {
    let dataset = state.control.datasets.get(&params::dataset(&request)?)?.name;
    list_programs(&state, &request, |app, flow| state.control.datasets.is_used_by(&dataset, app, flow))
}

pub const STREAMS: About = |it| {
    it.is(TAG, "list streams of app", "List the streams that an application declares or reads")
        .gives(super::streams::summary_shape().list())
};

/// Lists the streams that the application declares or reads, and that exist.
pub async fn streams(state: State, request: HttpRequest) -> Reply {
    let app = state.control.applications.get(&params::app(&request)?)?;
    let is_its = |name: &&Name| {
        app.streams.contains(*name)
            || app.programs().any(|(kind, program, _)| app.input_streams(kind, program).contains(name))
    };
    let streams = state.root.streams.list(&params::namespace(&request))?;
    json(streams.iter().map(|stream| &stream.id.name).filter(is_its).map(super::streams::summary).collect::<Vec<_>>())
}

#[derive(Serialize, JsonSchema)]
struct ServiceJson<'a> {
    id: &'a Name,
    name: &'a Name,
    description: &'a str,
    runnables: Vec<&'a Name>,
}

pub const SERVICE: About = |it| {
    let service = json!({ "id": "Catalog", "name": "Catalog", "description": "Gives ids", "runnables": ["lookup"] });
    it.is(TAG, "get service", "Get a service with its runnables")
        .gives(Shape::derived::<ServiceJson>(service).named("Service"))
};

pub async fn service(state: State, request: HttpRequest) -> Reply {
    let id = params::program(&request)?;
    let app = state.control.applications.get(&id.app)?;
    let service = app.services.get(&id.name).ok_or_else(|| Error::not_found(format!("{id} does not exist")))?;
    let runnables = service.runnables.keys().collect();
    json(ServiceJson { id: &id.name, name: &id.name, description: &service.description, runnables })
}

#[derive(Serialize, JsonSchema)]
struct ProcedureJson<'a> {
    name: &'a Name,
    description: &'a str,
    methods: &'a BTreeSet<String>,
}

pub const PROCEDURE: About = |it| {
    let procedure = json!({ "name": "PurchaseProcedure", "description": "Gives a history", "methods": ["history"] });
    it.is(TAG, "get procedure", "Get a procedure with its methods")
        .gives(Shape::derived::<ProcedureJson>(procedure).named("Procedure"))
};

pub async fn procedure(state: State, request: HttpRequest) -> Reply {
    let id = params::program(&request)?;
    let app = state.control.applications.get(&id.app)?;
    let procedure = app.procedures.get(&id.name).ok_or_else(|| Error::not_found(format!("{id} does not exist")))?;
    json(ProcedureJson { name: &id.name, description: &procedure.description, methods: &procedure.methods })
}

#[derive(Serialize, JsonSchema)]
struct FlowJson<'a> {
    name: &'a Name,
    description: &'a str,
    flowlets: Vec<FlowletJson<'a>>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct FlowletJson<'a> {
    name: Name,
    description: &'a str,
    instances: usize,
    #[schemars(with = "String")]
    partition: Partition,
    key: bool,
    window: bool,
    lag: u64,
    dead_letters: u64,
    from: Vec<InputJson<'a>>,
}

#[derive(Serialize, JsonSchema)]
struct InputJson<'a> {
    #[serde(rename = "type")]
    kind: InputType,
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    output: Option<&'a Name>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum InputType {
    Flowlet,
    Stream,
    Topic,
    Changes,
}

fn input(source: &InputSource) -> InputJson<'_> {
    let (kind, name, output) = match source {
        InputSource::Stream(name) => (InputType::Stream, name.to_string(), None),
        InputSource::Topic(name) => (InputType::Topic, name.clone(), None),
        InputSource::Changes(name) => (InputType::Changes, name.to_string(), None),
        InputSource::Flowlet { name, output: Some(output) } => (InputType::Flowlet, name.to_string(), Some(output)),
        _ => (InputType::Flowlet, source.to_string(), None),
    };
    InputJson { kind, name, output }
}

pub const FLOW: About = |it| {
    let flowlet = json!({
    "name": "collector", "description": "Stores purchases", "instances": 2, "partition": "fifo",
    "key": false, "window": false, "lag": 0, "deadLetters": 0,
    "from": [{ "type": "flowlet", "name": "reader", "output": "large" }],
    });
    let flow = json!({ "name": "PurchaseFlow", "description": "Reads purchases", "flowlets": [flowlet] });
    let partitions = json!({ "enum": [Partition::Fifo, Partition::RoundRobin, Partition::Hash] });
    let shape = Shape::derived::<FlowJson>(flow).nested("/properties/flowlets/items/properties/partition", partitions);
    it.is(TAG, "get flow", "Get a flow's graph, with what waits at each flowlet").gives(shape.named("Flow"))
};

/// Shows the flow's graph, with each flowlet's backlog.
pub async fn flow(state: State, request: HttpRequest) -> Reply {
    let (id, programs) = (params::program(&request)?, &state.root.programs);
    let app = state.control.applications.get(&id.app)?;
    let flow = app.flows.get(&id.name).ok_or_else(|| Error::not_found(format!("{id} does not exist")))?;
    let mut flowlets = Vec::new();
    for backlog in programs.backlogs(|flowlet| flowlet.program == id)? {
        // An upgrade may have come between the two reads.
        let Some(spec) = flow.flowlets.get(&backlog.flowlet.name) else { continue };
        flowlets.push(FlowletJson {
            instances: programs.instances(&backlog.flowlet)?,
            name: backlog.flowlet.name,
            description: &spec.description,
            partition: spec.partition,
            key: spec.key.is_some(),
            window: spec.window.is_some(),
            lag: backlog.inputs,
            dead_letters: backlog.dead_letters,
            from: spec.from.iter().map(input).collect(),
        });
    }
    json(FlowJson { name: &id.name, description: &flow.description, flowlets })
}
