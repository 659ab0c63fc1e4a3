//! Pipelines.

use std::collections::BTreeMap;

use actix_web::{HttpRequest, web};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::clusters::{self, CLUSTER};
use super::counters::metrics_example;
use super::objects::{check_name, id, object_operation, optional_id, put_operation};
use super::{connectors, stream_apps};
use crate::control::pipelines::{self, Pipeline, PipelineObject};
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::params;
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::storage::records::pipelines::PipelineLink;

const TAG: &str = "Pipelines";

fn object(object: &PipelineObject) -> Value {
    let (mut shown, kind) = match object {
        PipelineObject::Topic(topic) => (
            json!({ "name": topic.name, "lastModified": topic.modified_ms, "id": topic.id.name, "metrics": { "counters": [] } }),
            "topic",
        ),
        PipelineObject::StreamApp(app) => (json!(stream_apps::render(app)), "streamApp"),
        PipelineObject::Connector(connector) => (
            json!(connectors::summary(connector)),
            connector.class.map_or("connector", |class| if class.is_source() { "source" } else { "sink" }),
        ),
    };
    if kind == "connector" {
        shown["error"] = format!(
            "the connector's class is {}, so its kind is unknown",
            shown["className"]
                .as_str()
                .map_or("missing".to_owned(), |name| format!("{}, which does not exist", quoted(name)))
        )
        .into();
    }
    shown["kind"] = kind.into();
    shown
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct PipelineJson {
    name: String,
    last_modified: u64,
    worker_cluster_name: &'static str,
    flows: Vec<FlowJson>,
    #[schemars(with = "BTreeMap<String, Vec<String>>")]
    rules: IndexMap<Uuid, Vec<Uuid>>,
    #[schemars(with = "String")]
    id: Uuid,
    objects: Vec<Value>,
}

#[derive(Serialize, JsonSchema)]
struct FlowJson {
    #[schemars(with = "String")]
    from: Uuid,
    #[schemars(with = "Vec<String>")]
    to: Vec<Uuid>,
}

fn render(Pipeline { record, objects }: Pipeline) -> PipelineJson {
    let mut rules = IndexMap::<_, Vec<_>>::new();
    record.links.iter().for_each(|link| rules.entry(link.from).or_default().extend(link.to.iter().copied()));
    PipelineJson {
        name: record.name,
        last_modified: record.modified_ms,
        worker_cluster_name: CLUSTER,
        flows: record.links.into_iter().map(|PipelineLink { from, to }| FlowJson { from, to }).collect(),
        rules,
        id: record.id,
        objects: objects.iter().map(object).collect(),
    }
}

fn pipeline_shape() -> Shape {
    let object = json!({
    "id": EXAMPLE_ID, "name": "orders", "kind": "topic|streamApp|source|sink|connector", "lastModified": EXAMPLE_MS,
    "state?": "RUNNING|PAUSED|FAILED", "error?": "what holds it up", "metrics": metrics_example(), "…": null,
    });
    let pipeline = json!({
    "id": EXAMPLE_ID, "name": "shop", "lastModified": EXAMPLE_MS, "workerClusterName": CLUSTER,
    "flows": [{ "from": EXAMPLE_ID, "to": [EXAMPLE_ID] }], "rules": { EXAMPLE_ID: [EXAMPLE_ID] },
    });
    Shape::derived::<PipelineJson>(pipeline).member_like("objects", Shape::like(object).list()).named("Pipeline")
}

pub const LIST: About = |it| it.is(TAG, "list pipelines", "List the pipelines").gives(pipeline_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(pipelines::list(&state.root, &params::namespace(&request))?.into_iter().map(render).collect::<Vec<_>>())
}

pub const GET: About = |it| {
    object_operation(it, TAG, "get pipeline", "Get a pipeline with the state of its objects").gives(pipeline_shape())
};

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(render(pipelines::get(&state.root, &params::namespace(&request), id(&request)?)?))
}

#[derive(Deserialize, JsonSchema)]
struct Flow {
    from: String,
    #[serde(default)]
    to: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct PipelineChange {
    name: Option<String>,
    /// Over the ids of topics, connectors and stream apps.
    flows: Option<Vec<Flow>>,
    /// The older form of `flows`.
    #[schemars(with = "Option<std::collections::BTreeMap<String, Vec<String>>>")]
    rules: Option<IndexMap<String, Vec<String>>>,
    worker_cluster_name: Option<String>,
}

pub const PUT: About = |it| {
    put_operation(it, TAG, "a pipeline")
        .takes(Shape::of::<PipelineChange>(json!({ "name": "shop", "flows": [] })))
        .gives(pipeline_shape())
};

pub async fn put(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let given: PipelineChange = state
        .bodies
        .read(&request, payload, SMALL_JSON)
        .await?
        .json(r#"{"name": "orders", "flows": [{"from": "…", "to": ["…"]}]}"#)?;
    clusters::check(&request, "workerClusterName", given.worker_cluster_name.as_deref())?;
    let member = |id: &String| {
        id.parse().map_err(|_| Error::invalid(format!("{} is no topic, connector or stream app", quoted(id))))
    };
    let link = |Flow { from, to }| {
        Ok(PipelineLink { from: member(&from)?, to: to.iter().map(member).collect::<Result<_>>()? })
    };
    let flows =
        given.flows.or(given.rules.map(|rules| rules.into_iter().map(|(from, to)| Flow { from, to }).collect()));
    let links = flows.map(|flows| flows.into_iter().map(link).collect::<Result<_>>()).transpose()?;
    json(render(
        pipelines::put(
            &state.root,
            &params::namespace(&request),
            optional_id(&request)?,
            check_name(given.name)?,
            links,
        )
        .await?,
    ))
}

pub const DELETE: About = |it| {
    object_operation(it, TAG, "delete pipeline", "Delete a stopped pipeline; its objects stay").gives(pipeline_shape())
};

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    json(render(pipelines::delete(&state.root, &params::namespace(&request), id(&request)?).await?))
}

pub const SWITCH: About =
    |it| object_operation(it, TAG, "{action} pipeline", "{action} all of a pipeline's objects").gives(pipeline_shape());

pub async fn switch(state: State, request: HttpRequest) -> Reply {
    json(render(
        pipelines::switch(
            &state.root,
            &params::namespace(&request),
            id(&request)?,
            params::segment(&request, "action") == "start",
        )
        .await?,
    ))
}
