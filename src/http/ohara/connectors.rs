//! Connectors, and their dead letters.

use actix_web::{HttpRequest, web};
use serde_json::{Value, json};

use super::clusters::{self, CLUSTER};
use super::{counter, id, metrics_example, of_object, of_put, optional_id, sees_secrets, without_nulls};
use crate::actors::connectors::{Action, Status};
use crate::actors::topics;
use crate::connectors::columns::DataType;
use crate::connectors::config::{self, masked};
use crate::connectors::dead_letters::Label;
use crate::http::body::SMALL_JSON;
use crate::http::error::{Reply, json};
use crate::http::listing::{self, EventJson, Frame};
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Shape};
use crate::http::params::Query;
use crate::http::{State, params};
use crate::model::text::to_json;
use crate::storage::catalog::connectors::Counter;

pub const TAG: &str = "Connectors";
const COMMON: [&str; 6] = ["connector.name", "connector.class", "topics", "columns", "tasks.max", "workerClusterName"];

/// What a pipeline shows of a connector too.
pub fn summary(status: &Status) -> Value {
    let (record, run) = (&status.record, status.record.run.as_ref());
    let state = run.map(|run| {
        if run.failure.is_some() {
            "FAILED"
        } else if run.is_paused {
            "PAUSED"
        } else {
            "RUNNING"
        }
    });
    let trouble = || status.tasks.iter().find_map(|task| task.trouble.clone()).filter(|_| state == Some("RUNNING"));
    let count = |of: Counter| {
        let (unit, document) = match of {
            Counter::Rows => ("rows", "number of processed rows"),
            Counter::Bytes => ("bytes", "size of the processed rows in the topic"),
            Counter::Rejected => ("errors", "rows that became dead letters, or files that were refused"),
            Counter::Missed => ("events", "events that expired unread"),
        };
        run.map(|run| counter(of.name(), status.counts[of as usize], unit, document, run.started_ms))
    };
    let last_error = status.tasks.iter().filter_map(|task| task.last_error.as_ref()).max();
    without_nulls(json!({
        "id": record.id,
        "name": record.name(),
        "className": config::class_name(&record.settings),
        "lastModified": record.modified_ms,
        "state": state,
        "runningTopics": run.map(|run| &run.topics),
        "error": run.and_then(|run| run.failure.clone()).or_else(trouble),
        "lastError": last_error.map(|(time_ms, message)| json!({ "time": time_ms, "message": message })),
        "lastProgress": status.tasks.iter().filter_map(|task| task.last_progress).max(),
        "lag": status.lag,
        "deadLetters": Some(status.dead_letters).filter(|count| *count > 0),
        "rejectedFiles": Some(status.rejected_files).filter(|count| *count > 0),
        "metrics": { "counters": Counter::ALL.into_iter().filter_map(count).collect::<Value>() },
    }))
}

fn render(request: &HttpRequest, status: Status) -> Value {
    let mut shown = summary(&status);
    let settings = if sees_secrets(request) { status.record.settings } else { masked(status.record.settings) };
    // Older clients read the settings from these members.
    for (member, key) in [("topics", "topics"), ("schema", "columns")] {
        shown[member] = settings.get(key).cloned().unwrap_or_else(|| json!([]));
    }
    (shown["numberOfTasks"], shown["workerClusterName"]) = (config::tasks(&settings).ok().into(), CLUSTER.into());
    shown["configs"] = settings
        .iter()
        .filter(|(key, _)| !COMMON.contains(&key.as_str()))
        .map(|(key, value)| (key, value.clone()))
        .collect();
    shown["settings"] = settings.into();
    shown
}

fn settings_example() -> Value {
    json!({ "connector.class": "dataset-sink", "topics": ["orders"], "dataset.name": "prices", "dataset.key.column": "item" })
}

fn connector_shape() -> Shape {
    let connector = json!({
    "id": EXAMPLE_ID, "name": "saver", "className?": "dataset-sink", "lastModified": EXAMPLE_MS,
    "state?": "RUNNING|PAUSED|FAILED", "runningTopics?": [EXAMPLE_ID], "error?": "what holds it up",
    "lastError?": { "time": EXAMPLE_MS, "message": "what went wrong" }, "lastProgress?": EXAMPLE_MS,
    "lag?": 0, "deadLetters?": 1, "rejectedFiles?": 1, "metrics": metrics_example(),
    "topics": ["orders"], "schema": null,
    "numberOfTasks~": 1, "workerClusterName": CLUSTER, "configs": {}, "settings": {},
    });
    Shape::like(connector).named("Connector")
}

pub const LIST: About = |it| it.is(TAG, "list connectors", "List the connectors").gives(connector_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(
        state
            .fabric
            .connectors
            .list(Some(&params::namespace(&request)))?
            .into_iter()
            .map(|status| render(&request, status))
            .collect::<Value>(),
    )
}

pub const GET: About =
    |it| of_object(it, TAG, "get connector", "Get a connector's settings and state").gives(connector_shape());

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(render(&request, state.fabric.connectors.get(&params::namespace(&request), id(&request)?)?))
}

pub const PUT: About = |it| {
    let common = json!({
    "connector.class?": "dataset-sink", "connector.name?": "saver", "topics?": ["orders"], "numberOfTasks?": 1,
    "columns?": [{ "name": "Unit Price", "newName?": "price", "dataType": DataType::NAMES.join("|"), "order?": 1 }], "…": null,
    });
    let settings = Shape::like(common).member("numberOfTasks", json!({ "minimum": 1, "maximum": config::TASKS_MAX }));
    let quotable = json!({ "type": ["integer", "string"], "pattern": "^[1-9][0-9]*$" });
    let settings = settings.nested("/properties/columns/items/properties/order", quotable);
    of_put(it, TAG, "a connector")
        .note("`GET /v0/workers` defines the settings of each class. They may be incomplete until it is started.")
        .takes(settings.example(settings_example()).named("ConnectorSettings"))
        .gives(connector_shape())
};

pub async fn put(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let given = state
        .bodies
        .read(&request, payload, SMALL_JSON)
        .await?
        .secret_json(r#"{"connector.class": "ftp-source", "topics": ["…"]}"#)?;
    let (namespace, id) = (params::namespace(&request), optional_id(&request)?);
    let old = id.map(|id| state.fabric.connectors.get(&namespace, id)).transpose()?;
    let mut settings = config::normalize(given, old.as_ref().map(|old| &old.record))?;
    clusters::check(
        &request,
        "workerClusterName",
        settings.get("workerClusterName").map(|name| name.as_str().unwrap_or("?")),
    )?;
    settings.insert("workerClusterName".to_owned(), CLUSTER.into());
    json(render(&request, state.fabric.connectors.put(&namespace, id, settings).await?))
}

pub const DELETE: About =
    |it| of_object(it, TAG, "delete connector", "Delete a stopped connector").gives(connector_shape());

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    json(render(&request, state.fabric.connectors.delete(&params::namespace(&request), id(&request)?).await?))
}

pub const ACT: About = |it| of_object(it, TAG, "{action} connector", "{action} a connector").gives(connector_shape());

pub async fn act(state: State, request: HttpRequest) -> Reply {
    let action = match params::segment(&request, "action") {
        "start" => Action::Start,
        "pause" => Action::Pause,
        "resume" => Action::Resume,
        _ => Action::Stop,
    };
    json(render(&request, state.fabric.connectors.act(&params::namespace(&request), id(&request)?, action).await?))
}

pub const DEAD_LETTERS: About = |it| {
    let letter = json!({
    "id": 0, "failedAt": EXAMPLE_MS, "source": "orders", "topicName?": "orders", "offset?": 7,
    "error": "item is missing", "body?": "{}", "bodyBase64?": "e30=",
    });
    of_object(it, TAG, "list connector dead letters", "List a connector's dead letters")
        .query("from", Shape::number(), "The first id")
        .query("limit", Shape::number(), "The most letters")
        .gives(Shape::like(letter).named("ConnectorDeadLetter").list())
};

pub async fn dead_letters(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["from", "limit"])?;
    let (from, limit) = (query.number("from")?.unwrap_or(0), query.number("limit")?.unwrap_or(u64::MAX));
    let names = topics::names_by_source(&state.fabric.services, &params::namespace(&request))?;
    let letters = listing::respond(
        state.fabric.connectors.dead_letters(&params::namespace(&request), id(&request)?, from, limit)?,
        Frame::JSON,
        move |entry| {
            let (Label { source, offset, error }, event) = (Label::of(&entry)?, json!(EventJson::from(entry)));
            let letter = json!({
                "id": entry.offset,
                "failedAt": entry.time_ms,
                "source": source,
                "topicName": names.get(&source),
                "offset": offset,
                "error": error,
                "body": event["body"],
                "bodyBase64": event["bodyBase64"],
            });
            Ok(to_json(&without_nulls(letter)))
        },
    );
    letters.await
}

pub const REPLAY: About = |it| {
    of_object(it, TAG, "replay connector dead letters", "Have a sink try its dead letters again")
        .gives(Shape::like(json!({ "replayed": 2 })))
};

pub async fn replay(state: State, request: HttpRequest) -> Reply {
    json(
        json!({ "replayed": state.fabric.connectors.take_dead_letters(&params::namespace(&request), id(&request)?, true).await? }),
    )
}

pub const DELETE_DEAD_LETTERS: About = |it| {
    of_object(it, TAG, "delete connector dead letters", "Delete a connector's dead letters")
        .gives(Shape::like(json!({ "deleted": 2 })))
};

pub async fn delete_dead_letters(state: State, request: HttpRequest) -> Reply {
    json(
        json!({ "deleted": state.fabric.connectors.take_dead_letters(&params::namespace(&request), id(&request)?, false).await? }),
    )
}
