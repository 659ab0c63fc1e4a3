//! Pipelines.

use actix_web::{HttpRequest, web};
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::clusters::{self, CLUSTER};
use super::{check_name, connectors, id, optional_id, stream_apps};
use crate::actors::pipelines::{self, Object, Pipeline};
use crate::http::body::SMALL_JSON;
use crate::http::error::{Reply, json};
use crate::http::{State, params};
use crate::model::error::{Error, Result, quoted};
use crate::storage::catalog::pipelines::Link;

fn object(object: &Object) -> Value {
    let (mut shown, kind) = match object {
        Object::Topic(topic) => (
            json!({ "name": topic.name, "lastModified": topic.modified_ms, "id": topic.id.name, "metrics": { "counters": [] } }),
            "topic",
        ),
        Object::StreamApp(app) => (stream_apps::render(app), "streamApp"),
        Object::Connector(connector) => (
            connectors::summary(connector),
            connector.class.map_or("connector", |class| if class.is_source { "source" } else { "sink" }),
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

fn render(Pipeline { record, objects }: Pipeline) -> Value {
    let mut rules = IndexMap::<_, Vec<_>>::new();
    record.links.iter().for_each(|link| rules.entry(link.from).or_default().extend(link.to.iter().copied()));
    json!({
        "name": record.name,
        "lastModified": record.modified_ms,
        "workerClusterName": CLUSTER,
        "flows": record.links,
        "rules": rules,
        "id": record.id,
        "objects": objects.iter().map(object).collect::<Value>(),
    })
}

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(pipelines::list(&state.fabric, &params::namespace(&request))?.into_iter().map(render).collect::<Value>())
}

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(render(pipelines::get(&state.fabric, &params::namespace(&request), id(&request)?)?))
}

pub async fn put(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    #[derive(Deserialize)]
    struct Flow {
        from: String,
        #[serde(default)]
        to: Vec<String>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Given {
        name: Option<String>,
        flows: Option<Vec<Flow>>,
        rules: Option<IndexMap<String, Vec<String>>>,
        worker_cluster_name: Option<String>,
    }
    let given: Given = state
        .bodies
        .read(&request, payload, SMALL_JSON)
        .await?
        .json(r#"{"name": "orders", "flows": [{"from": "…", "to": ["…"]}]}"#)?;
    clusters::check(&request, "workerClusterName", given.worker_cluster_name.as_deref())?;
    let member = |id: &String| {
        id.parse().map_err(|_| Error::invalid(format!("{} is no topic, connector or stream app", quoted(id))))
    };
    let link = |Flow { from, to }| Ok(Link { from: member(&from)?, to: to.iter().map(member).collect::<Result<_>>()? });
    let flows =
        given.flows.or(given.rules.map(|rules| rules.into_iter().map(|(from, to)| Flow { from, to }).collect()));
    let links = flows.map(|flows| flows.into_iter().map(link).collect::<Result<_>>()).transpose()?;
    json(render(
        pipelines::put(
            &state.fabric,
            &params::namespace(&request),
            optional_id(&request)?,
            check_name(given.name)?,
            links,
        )
        .await?,
    ))
}

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    json(render(pipelines::delete(&state.fabric, &params::namespace(&request), id(&request)?).await?))
}

pub async fn switch(state: State, request: HttpRequest) -> Reply {
    json(render(
        pipelines::switch(
            &state.fabric,
            &params::namespace(&request),
            id(&request)?,
            params::segment(&request, "action") == "start",
        )
        .await?,
    ))
}
