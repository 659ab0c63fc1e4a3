//! Connectors, and their dead letters.

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::clusters::{self, CLUSTER};
use super::counters::{Metrics, counter, metrics_example};
use super::objects::{id, object_operation, optional_id, put_operation, sees_secrets};
use crate::actors::connectors::{Action, Status};
use crate::connectors::dead_letters::DeadLetterLabel;
use crate::connectors::masking::masked;
use crate::connectors::rows::columns::DataType;
use crate::connectors::{merge, stored_settings};
use crate::control::topics;
use crate::http::api::reactor::dead_letters::{Deleted, Replayed};
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Nullable, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::listing::{self, EventJson, Framing};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::names::Name;
use crate::model::text::to_json;
use crate::storage::catalog::connectors::ConnectorCounter;

pub const TAG: &str = "Connectors";
const COMMON: [&str; 6] = ["connector.name", "connector.class", "topics", "columns", "tasks.max", "workerClusterName"];

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    #[schemars(with = "String")]
    id: Uuid,
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    class_name: Option<String>,
    last_modified: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<ConnectorState>,
    #[serde(skip_serializing_if = "Option::is_none")]
    running_topics: Option<Vec<Name>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_error: Option<LastError>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_progress: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lag: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dead_letters: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rejected_files: Option<u64>,
    metrics: Metrics,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
enum ConnectorState {
    Running,
    Paused,
    Failed,
}

#[derive(Serialize, JsonSchema)]
struct LastError {
    time: u64,
    message: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ConnectorJson {
    #[serde(flatten)]
    summary: Summary,
    #[schemars(with = "Vec<String>")]
    topics: Value,
    schema: Value,
    number_of_tasks: Nullable<usize>,
    worker_cluster_name: &'static str,
    configs: Map<String, Value>,
    settings: Map<String, Value>,
}

/// The part of a connector's reply that a pipeline shows too.
pub fn summary(status: &Status) -> Summary {
    let (record, run) = (&status.record, status.record.run.as_ref());
    let state = run.map(|run| {
        if run.failure.is_some() {
            ConnectorState::Failed
        } else if run.is_paused {
            ConnectorState::Paused
        } else {
            ConnectorState::Running
        }
    });
    let is_running = matches!(state, Some(ConnectorState::Running));
    let task_error = || status.tasks.iter().find_map(|task| task.blocking_error.clone()).filter(|_| is_running);
    let count = |of: ConnectorCounter| {
        let (unit, document) = match of {
            ConnectorCounter::Rows => ("rows", "number of processed rows"),
            ConnectorCounter::Bytes => ("bytes", "size of the processed rows in the topic"),
            ConnectorCounter::Rejected => ("errors", "rows that became dead letters, or files that were refused"),
            ConnectorCounter::Missed => ("events", "events that expired unread"),
        };
        run.map(|run| counter(of.name(), status.counts[of as usize], unit, document, run.started_ms))
    };
    let last_error = status.tasks.iter().filter_map(|task| task.last_error.as_ref()).max();
    Summary {
        id: record.id,
        name: record.name(),
        class_name: stored_settings::class_name(&record.settings).map(str::to_owned),
        last_modified: record.modified_ms,
        state,
        running_topics: run.map(|run| run.topics.clone()),
        error: run.and_then(|run| run.failure.clone()).or_else(task_error),
        last_error: last_error.cloned().map(|(time, message)| LastError { time, message }),
        last_progress: status.tasks.iter().filter_map(|task| task.last_progress).max(),
        lag: status.lag,
        dead_letters: Some(status.dead_letters).filter(|count| *count > 0),
        rejected_files: Some(status.rejected_files).filter(|count| *count > 0),
        metrics: Metrics { counters: ConnectorCounter::ALL.into_iter().filter_map(count).collect() },
    }
}

fn render(request: &HttpRequest, status: Status) -> ConnectorJson {
    let summary = summary(&status);
    let settings = if sees_secrets(request) { status.record.settings } else { masked(status.record.settings) };
    let list = |key: &str| settings.get(key).cloned().unwrap_or_else(|| json!([]));
    let own = settings.iter().filter(|(key, _)| !COMMON.contains(&key.as_str()));
    ConnectorJson {
        summary,
        // Older clients read the settings from the members up to `configs`.
        topics: list("topics"),
        schema: list("columns"),
        number_of_tasks: Nullable(stored_settings::tasks(&settings).ok()),
        worker_cluster_name: CLUSTER,
        configs: own.map(|(key, value)| (key.clone(), value.clone())).collect(),
        settings,
    }
}

fn settings_example() -> Value {
    json!({ "connector.class": "dataset-sink", "topics": ["orders"], "dataset.name": "prices", "dataset.key.column": "item" })
}

fn connector_shape() -> Shape {
    let connector = json!({
    "id": EXAMPLE_ID, "name": "saver", "className": "dataset-sink", "lastModified": EXAMPLE_MS,
    "state": "RUNNING", "runningTopics": [EXAMPLE_ID], "error": "what holds it up",
    "lastError": { "time": EXAMPLE_MS, "message": "what went wrong" }, "lastProgress": EXAMPLE_MS,
    "lag": 0, "deadLetters": 1, "rejectedFiles": 1, "metrics": metrics_example(),
    "topics": ["orders"], "schema": null,
    "numberOfTasks": 1, "workerClusterName": CLUSTER, "configs": {}, "settings": {},
    });
    Shape::derived::<ConnectorJson>(connector).named("Connector")
}

pub const LIST: About = |it| it.is(TAG, "list connectors", "List the connectors").gives(connector_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(
        state
            .root
            .connectors
            .list(Some(&params::namespace(&request)))?
            .into_iter()
            .map(|status| render(&request, status))
            .collect::<Vec<_>>(),
    )
}

pub const GET: About =
    |it| object_operation(it, TAG, "get connector", "Get a connector's settings and state").gives(connector_shape());

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(render(&request, state.root.connectors.get(&params::namespace(&request), id(&request)?)?))
}

pub const PUT: About = |it| {
    let common = json!({
    "connector.class?": "dataset-sink", "connector.name?": "saver", "topics?": ["orders"], "numberOfTasks?": 1,
    "columns?": [{ "name": "Unit Price", "newName?": "price", "dataType": DataType::NAMES.join("|"), "order?": 1 }], "…": null,
    });
    let settings =
        Shape::like(common).member("numberOfTasks", json!({ "minimum": 1, "maximum": stored_settings::TASKS_MAX }));
    let quotable = json!({ "type": ["integer", "string"], "pattern": "^[1-9][0-9]*$" });
    let settings = settings.nested("/properties/columns/items/properties/order", quotable);
    put_operation(it, TAG, "a connector")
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
    let old = id.map(|id| state.root.connectors.get(&namespace, id)).transpose()?;
    let mut settings = merge::normalize(given, old.as_ref().map(|old| &old.record))?;
    clusters::check(
        &request,
        "workerClusterName",
        settings.get("workerClusterName").map(|name| name.as_str().unwrap_or("?")),
    )?;
    settings.insert("workerClusterName".to_owned(), CLUSTER.into());
    json(render(&request, state.root.connectors.put(&namespace, id, settings).await?))
}

pub const DELETE: About =
    |it| object_operation(it, TAG, "delete connector", "Delete a stopped connector").gives(connector_shape());

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    json(render(&request, state.root.connectors.delete(&params::namespace(&request), id(&request)?).await?))
}

pub const ACT: About =
    |it| object_operation(it, TAG, "{action} connector", "{action} a connector").gives(connector_shape());

pub async fn act(state: State, request: HttpRequest) -> Reply {
    let action = match params::segment(&request, "action") {
        "start" => Action::Start,
        "pause" => Action::Pause,
        "resume" => Action::Resume,
        _ => Action::Stop,
    };
    json(render(&request, state.root.connectors.act(&params::namespace(&request), id(&request)?, action).await?))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct LetterJson<'a> {
    id: u64,
    failed_at: u64,
    source: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    topic_name: Option<&'a String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
    error: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
}

pub const DEAD_LETTERS: About = |it| {
    let letter = json!({
    "id": 0, "failedAt": EXAMPLE_MS, "source": "orders", "topicName": "orders", "offset": 7,
    "error": "item is missing", "body": "{}", "bodyBase64": "e30=",
    });
    object_operation(it, TAG, "list connector dead letters", "List a connector's dead letters")
        .query("from", Shape::number(), "The first id")
        .query("limit", Shape::number(), "The most letters")
        .gives(Shape::derived::<LetterJson>(letter).named("ConnectorDeadLetter").list())
};

pub async fn dead_letters(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["from", "limit"])?;
    let (from, limit) = (query.number("from")?.unwrap_or(0), query.number("limit")?.unwrap_or(u64::MAX));
    let names = topics::names_by_source(&state.root, &params::namespace(&request))?;
    let letters = listing::respond(
        state.root.connectors.dead_letters(&params::namespace(&request), id(&request)?, from, limit)?,
        Framing::JSON,
        move |entry| {
            let (DeadLetterLabel { source, offset, error }, event) =
                (DeadLetterLabel::of(&entry)?, EventJson::from(entry));
            Ok(to_json(&LetterJson {
                id: entry.offset,
                failed_at: entry.time_ms,
                source: &source,
                topic_name: names.get(&source),
                offset,
                error,
                body: event.body,
                body_base64: event.body_base64,
            }))
        },
    );
    letters.await
}

pub const REPLAY: About = |it| {
    object_operation(it, TAG, "replay connector dead letters", "Have a sink try its dead letters again")
        .gives(Shape::derived::<Replayed>(json!({ "replayed": 2 })))
};

pub async fn replay(state: State, request: HttpRequest) -> Reply {
    let replayed = state.root.connectors.take_dead_letters(&params::namespace(&request), id(&request)?, true).await?;
    json(Replayed { replayed })
}

pub const DELETE_DEAD_LETTERS: About = |it| {
    object_operation(it, TAG, "delete connector dead letters", "Delete a connector's dead letters")
        .gives(Shape::derived::<Deleted>(json!({ "deleted": 2 })))
};

pub async fn delete_dead_letters(state: State, request: HttpRequest) -> Reply {
    let deleted = state.root.connectors.take_dead_letters(&params::namespace(&request), id(&request)?, false).await?;
    json(Deleted { deleted })
}
