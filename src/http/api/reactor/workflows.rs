//! A workflow's current step and its schedules.

use actix_web::HttpRequest;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::http::openapi::{About, EXAMPLE_MS, Operation, Shape};
use crate::http::server::params;
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::names::Name;
use crate::model::spec::Step;
use crate::storage::records::programs::ScheduleRecord;

const TAG: &str = "Workflows";

const ID_EXAMPLE: &str = "WORKFLOW:developer:PurchaseHistory:PurchaseHistoryWorkflow:0:DailySchedule";

fn id(ScheduleRecord { workflow, name, .. }: &ScheduleRecord) -> String {
    format!("WORKFLOW:developer:{}:{}:0:{name}", workflow.app.name, workflow.name)
}

fn all(state: &State, request: &HttpRequest) -> Result<Vec<ScheduleRecord>> {
    state.root.scheduler.list(&params::program(request)?)
}

fn schedule_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable("schedule", Shape::text().example("DailySchedule"), "The schedule's id or name")
}

/// The schedule in the path, by its id or its name.
fn chosen(state: &State, request: &HttpRequest) -> Result<Option<ScheduleRecord>> {
    let wanted = params::segment(request, "schedule");
    let wanted = wanted.strip_prefix("DEFAULT.").unwrap_or(wanted);
    Ok(all(state, request)?.into_iter().find(|schedule| schedule.name.as_str() == wanted || id(schedule) == wanted))
}

#[derive(Serialize, JsonSchema)]
pub enum StepType {
    Mapreduce,
    Action,
}

impl From<&Step> for StepType {
    fn from(step: &Step) -> Self {
        if matches!(step, Step::MapReduce(_)) { Self::Mapreduce } else { Self::Action }
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Progress<'a> {
    state: &'static str,
    current_action: CurrentAction<'a>,
    current_step: usize,
}

#[derive(Serialize, JsonSchema)]
struct CurrentAction<'a> {
    name: &'a Name,
    #[serde(rename = "type")]
    kind: StepType,
}

pub const CURRENT: About = |it| {
    let action = json!({ "name": "PurchaseHistoryBuilder", "type": "Mapreduce" });
    it.is(TAG, "get workflow step", "Get the step that a workflow is at")
        .note("Steps count from 0. Answers 404 when it is not running.")
        .gives(Shape::derived::<Progress>(json!({ "state": "RUNNING", "currentAction": action, "currentStep": 0 })))
};

pub async fn current(state: State, request: HttpRequest) -> Reply {
    let (number, step) = state.root.programs.current_step(&params::program(&request)?)?;
    let current_action = CurrentAction { name: step.name(), kind: StepType::from(&step) };
    json(Progress { state: "RUNNING", current_action, current_step: number })
}

pub const SCHEDULES: About = |it| {
    it.is(TAG, "list schedules", "List the ids of a workflow's schedules")
        .gives(Shape::text().example(ID_EXAMPLE).list())
};

pub async fn schedules(state: State, request: HttpRequest) -> Reply {
    json(all(&state, &request)?.iter().map(id).collect::<Vec<_>>())
}

#[derive(Serialize, JsonSchema)]
struct NextRun {
    id: String,
    time: u64,
}

pub const NEXT_RUN_TIMES: About = |it| {
    it.is(TAG, "list next run times", "List when each active schedule fires next")
        .gives(Shape::derived::<Vec<NextRun>>(json!([{ "id": ID_EXAMPLE, "time": EXAMPLE_MS }])))
};

pub async fn next_run_times(state: State, request: HttpRequest) -> Reply {
    let next = |schedule: &ScheduleRecord| schedule.next_ms.map(|time| NextRun { id: id(schedule), time });
    json(all(&state, &request)?.iter().filter_map(next).collect::<Vec<_>>())
}

#[derive(Serialize, JsonSchema)]
struct ScheduleStatus {
    status: ScheduleState,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum ScheduleState {
    Scheduled,
    Suspended,
    NotFound,
}

pub const SCHEDULE_STATUS: About = |it| {
    schedule_operation(it, "get schedule status", "Get a schedule's status")
        .gives(Shape::derived::<ScheduleStatus>(json!({ "status": "SCHEDULED" })))
};

pub async fn schedule_status(state: State, request: HttpRequest) -> Reply {
    let status = match chosen(&state, &request)? {
        Some(schedule) if schedule.is_suspended => ScheduleState::Suspended,
        Some(_) => ScheduleState::Scheduled,
        None => ScheduleState::NotFound,
    };
    json(ScheduleStatus { status })
}

pub const CHANGE_SCHEDULE: About = |it| {
    schedule_operation(it, "{change} schedule", "{change} a schedule")
        .note("Answers 409 if it is in that state already.")
        .gives(Shape::text().example("OK"))
};

pub async fn change_schedule(state: State, request: HttpRequest) -> Reply {
    let missing =
        || Error::not_found(format!("the workflow has no schedule {}", quoted(params::segment(&request, "schedule"))));
    let ScheduleRecord { workflow, name, .. } = chosen(&state, &request)?.ok_or_else(missing)?;
    state.root.scheduler.set_suspended(&workflow, &name, params::segment(&request, "change") == "suspend").await?;
    json("OK")
}
