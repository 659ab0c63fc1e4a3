//! Materialized views: their status, their plans, their logs and their dead letters.

use actix_web::HttpRequest;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use super::dead_letters::{self, Deleted};
use crate::control::{materialized_views, topics};
use crate::http::openapi::{About, EXAMPLE_MS, Operation, Shape};
use crate::http::server::listing::{self, Framing};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::state::State;
use crate::model::error::Result;
use crate::model::names::{DatasetName, Name};
use crate::model::table_schema::RowLayout;
use crate::model::text::to_json;
use crate::model::view_plan::ViewPlan;
use crate::sql::incremental::operators::describe_state;
use crate::sql::views::maintainer::watermarks;
use crate::sql::views::status::{VersionStatus, ViewState, ViewStatus};
use crate::storage::catalog::program_logs;
use crate::storage::records::materialized_views::{InputKind, ViewDefinition, ViewVersion};

const TAG: &str = "Materialized views";

fn name(request: &HttpRequest) -> Result<DatasetName> {
    Ok(params::namespace(request).dataset(Name::parse_dotted("view", params::segment(request, "view"))?))
}

fn of_view(it: Operation) -> Operation {
    it.variable("view", Shape::name().example("revenue"), "The materialized view's name")
}

#[derive(Serialize, JsonSchema)]
struct ViewJson {
    name: String,
    #[serde(flatten)]
    current: VersionJson,
    /// The version that `CREATE OR REPLACE` is filling.
    #[serde(skip_serializing_if = "Option::is_none")]
    replacement: Option<VersionJson>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct VersionJson {
    status: ViewState,
    /// Why the view has failed, or why it keeps trying.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    waits_for: Option<String>,
    created_at: u64,
    /// The events and changes that the view has not read yet.
    lag: u64,
    /// How long the oldest of them has waited.
    lag_ms: u64,
    rows: i64,
    row_bytes: i64,
    state_bytes: i64,
    dead_letters: u64,
    inputs: Vec<InputJson>,
    /// A listing leaves out the query, the columns and the plan.
    #[serde(skip_serializing_if = "Option::is_none")]
    query: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    columns: Option<Vec<ColumnJson>>,
    /// The columns by which a program gets a row, if the view has such a key.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<Vec<String>>,
    /// The operators. Each comes after its inputs, and the last gives the view's rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    plan: Option<Vec<OperatorJson>>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct InputJson {
    name: String,
    /// `stream`, `table` or `view`.
    #[serde(rename = "type")]
    kind: &'static str,
    /// The events, changes and rows that the view has read.
    read: u64,
    lag: u64,
    /// Whether the view has yet to read some of the rows that a table had at first.
    is_scanning: bool,
    late: u64,
    /// The events that were removed before the view could read them.
    missed: u64,
    /// In milliseconds. A listing leaves it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    watermark: Option<i64>,
}

#[derive(Serialize, JsonSchema)]
struct ColumnJson {
    name: String,
    #[serde(rename = "type")]
    sql_type: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct OperatorJson {
    operator: &'static str,
    detail: String,
    /// Positions in the plan.
    inputs: Vec<usize>,
    /// How many inserts and deletes the operator has ever given.
    changes: u64,
    state_bytes: i64,
    /// What the operator's state holds, if it has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    keeps: Option<String>,
}

impl VersionJson {
    fn new(version: &ViewVersion, status: VersionStatus, definition: Option<&ViewDefinition>) -> Self {
        let (progress, plan) = (&status.progress, definition.map(|definition| &definition.plan));
        let watermarks = plan.map(|plan| watermarks(plan, progress)).unwrap_or_default();
        let input = |index: usize| {
            let (input, position) = (&version.inputs[index], &progress.inputs[index]);
            InputJson {
                name: input.name.to_string(),
                kind: match input.kind {
                    InputKind::Stream => "stream",
                    InputKind::Table => "table",
                    InputKind::View => "view",
                },
                read: position.read,
                lag: status.lags[index],
                is_scanning: position.scan_from.is_some(),
                late: position.late,
                missed: position.missed,
                watermark: watermarks.get(index).copied().flatten().map(|micros| micros.div_euclid(1000)),
            }
        };
        Self {
            status: status.state,
            created_at: version.created_ms,
            lag: status.lag(),
            lag_ms: status.lag_ms,
            rows: progress.rows,
            row_bytes: progress.row_bytes,
            state_bytes: status.state_bytes(),
            dead_letters: status.dead_letters,
            inputs: (0..version.inputs.len()).map(input).collect(),
            query: definition.map(|definition| definition.sql.clone()),
            columns: plan.map(columns),
            key: plan.and_then(key),
            plan: plan.map(|plan| operators(plan, &status)),
            error: status.error,
            waits_for: status.waits_for,
        }
    }
}

fn columns(plan: &ViewPlan) -> Vec<ColumnJson> {
    let columns = plan.schema.columns.iter();
    columns.map(|column| ColumnJson { name: column.name.clone(), sql_type: column.sql_type.to_string() }).collect()
}

fn key(plan: &ViewPlan) -> Option<Vec<String>> {
    let RowLayout::Keyed(key) = &plan.schema.layout else { return None };
    Some(key.iter().map(|index| plan.schema.columns[*index].name.clone()).collect())
}

fn operators(plan: &ViewPlan, status: &VersionStatus) -> Vec<OperatorJson> {
    let nodes = plan.nodes.iter().zip(&status.progress.nodes).enumerate();
    nodes
        .map(|(index, (node, totals))| OperatorJson {
            operator: node.operator.name(),
            detail: node.detail.clone(),
            inputs: node.inputs.clone(),
            changes: totals.changes,
            state_bytes: totals.state_bytes,
            keeps: describe_state(plan, index),
        })
        .collect()
}

impl ViewJson {
    fn new(ViewStatus { record, current, replacement }: ViewStatus, definitions: &[ViewDefinition]) -> Self {
        let replacement = record.replacement.as_ref().zip(replacement);
        Self {
            name: record.name.name.to_string(),
            current: VersionJson::new(&record.current, current, definitions.first()),
            replacement: replacement.map(|(version, status)| VersionJson::new(version, status, definitions.get(1))),
        }
    }
}

fn example() -> Value {
    let input =
        json!({ "name": "orders", "type": "stream", "read": 3, "lag": 0, "isScanning": false, "late": 0, "missed": 0 });
    json!({
        "name": "revenue", "status": "RUNNING", "createdAt": EXAMPLE_MS, "lag": 0, "lagMs": 0, "rows": 2, "rowBytes": 14,
        "stateBytes": 62, "deadLetters": 0, "inputs": [input],
    })
}

fn view_shape() -> Shape {
    Shape::derived::<ViewJson>(example()).named("MaterializedView")
}

pub const LIST: About = |it| {
    it.is(TAG, "list materialized views", "List the materialized views with their status").gives(view_shape().list())
};

pub async fn list(state: State, request: HttpRequest) -> Reply {
    let views = materialized_views::list(&state.root, Some(&params::namespace(&request)))?;
    json(views.into_iter().map(|view| ViewJson::new(view, &[])).collect::<Vec<_>>())
}

pub const GET: About =
    |it| of_view(it.is(TAG, "get materialized view", "Get a materialized view's status and plan")).gives(view_shape());

pub async fn get(state: State, request: HttpRequest) -> Reply {
    let (status, definitions) = materialized_views::get(&state.root, &name(&request)?)?;
    json(ViewJson::new(status, &definitions))
}

pub const START: About =
    |it| of_view(it.is(TAG, "start materialized view", "Start a materialized view that is stopped or has failed"));

pub async fn start(state: State, request: HttpRequest) -> Reply {
    materialized_views::set_running(&state.root, &name(&request)?, true).await?;
    done()
}

pub const STOP: About = |it| {
    of_view(it.is(TAG, "stop materialized view", "Stop a materialized view"))
        .note("Its rows stay readable, and it goes on from where it was when it is started.")
};

pub async fn stop(state: State, request: HttpRequest) -> Reply {
    materialized_views::set_running(&state.root, &name(&request)?, false).await?;
    done()
}

#[derive(Serialize, JsonSchema)]
struct LineJson<'a> {
    offset: u64,
    time: u64,
    level: &'static str,
    message: &'a str,
}

pub const LOGS: About = |it| {
    let line = json!({ "offset": 1, "time": EXAMPLE_MS, "level": "INFO", "message": "the view has filled" });
    of_view(it.is(TAG, "get materialized view log", "Get the last 1,000 lines of a materialized view's log"))
        .query("from", Shape::number(), "The first offset")
        .gives(Shape::derived::<LineJson>(line).list())
};

pub async fn logs(state: State, request: HttpRequest) -> Reply {
    let from = Query::of(&request, &["from"])?.number("from")?.unwrap_or(0);
    let lines = materialized_views::log_lines(&state.root, &name(&request)?, from)?;
    let respond = listing::respond(lines, Framing::JSON, |entry| {
        let line = program_logs::parse(&entry)?;
        let (offset, level) = (entry.offset, line.level.label());
        Ok(to_json(&LineJson { offset, time: line.time_ms, level, message: &line.message }))
    });
    respond.await
}

pub const DEAD_LETTERS: About = |it| {
    let it = it.is(TAG, "list materialized view dead letters", "List the inputs that a materialized view has left out");
    dead_letters::describe_listing(of_view(it))
};

pub async fn list_dead_letters(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["from", "limit"])?;
    let (from, limit) = (query.number("from")?.unwrap_or(0), query.number("limit")?.unwrap_or(u64::MAX));
    let topic_names = topics::names_by_source(&state.root, &params::namespace(&request))?;
    let letters = materialized_views::dead_letters(&state.root, &name(&request)?, from, limit)?;
    listing::respond(letters, Framing::JSON, move |letter| dead_letters::render(letter, &topic_names)).await
}

pub const DELETE_DEAD_LETTERS: About = |it| {
    of_view(it.is(TAG, "delete materialized view dead letters", "Delete a materialized view's dead letters"))
        .gives(Shape::derived::<Deleted>(json!({ "deleted": 2 })))
};

pub async fn delete_dead_letters(state: State, request: HttpRequest) -> Reply {
    Query::of(&request, &[])?;
    json(Deleted { deleted: materialized_views::delete_dead_letters(&state.root, &name(&request)?).await? })
}
