//! A workflow's current step and its schedules.

use actix_web::HttpRequest;
use serde_json::json;

use crate::http::error::{Reply, json};
use crate::http::openapi::{About, EXAMPLE_MS, Operation, Shape};
use crate::http::{State, params};
use crate::model::error::{Error, Result, quoted};
use crate::model::spec::Step;
use crate::storage::catalog::schedules::ScheduleRecord;

const TAG: &str = "Workflows";

const ID_EXAMPLE: &str = "WORKFLOW:developer:PurchaseHistory:PurchaseHistoryWorkflow:0:DailySchedule";

fn id(ScheduleRecord { workflow, name, .. }: &ScheduleRecord) -> String {
    format!("WORKFLOW:developer:{}:{}:0:{name}", workflow.app.name, workflow.name)
}

fn all(state: &State, request: &HttpRequest) -> Result<Vec<ScheduleRecord>> {
    state.fabric.scheduler.list(&params::program(request)?)
}

fn of_schedule(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable("schedule", Shape::text().example("DailySchedule"), "The schedule's id or name")
}

/// The schedule in the path, by its id or its name.
fn chosen(state: &State, request: &HttpRequest) -> Result<Option<ScheduleRecord>> {
    let wanted = params::segment(request, "schedule");
    let wanted = wanted.strip_prefix("DEFAULT.").unwrap_or(wanted);
    Ok(all(state, request)?.into_iter().find(|schedule| schedule.name.as_str() == wanted || id(schedule) == wanted))
}

pub fn step_type(step: &Step) -> &'static str {
    if matches!(step, Step::MapReduce(_)) { "Mapreduce" } else { "Action" }
}

pub const CURRENT: About = |it| {
    let action = json!({ "name": "PurchaseHistoryBuilder", "type": "Mapreduce|Action" });
    it.is(TAG, "get workflow step", "Get the step that a workflow is at")
        .note("Steps count from 0. Answers 404 when it is not running.")
        .gives(Shape::like(json!({ "state": "RUNNING", "currentAction": action, "currentStep": 0 })))
};

pub async fn current(state: State, request: HttpRequest) -> Reply {
    let (number, step) = state.fabric.programs.current_step(&params::program(&request)?)?;
    let kind = step_type(&step);
    json(json!({ "state": "RUNNING", "currentAction": { "name": step.name(), "type": kind }, "currentStep": number }))
}

pub const SCHEDULES: About =
    |it| it.is(TAG, "list schedules", "List the ids of a workflow's schedules").gives(Shape::like(json!([ID_EXAMPLE])));

pub async fn schedules(state: State, request: HttpRequest) -> Reply {
    json(all(&state, &request)?.iter().map(id).collect::<Vec<_>>())
}

pub const NEXT_RUN_TIMES: About = |it| {
    it.is(TAG, "list next run times", "List when each active schedule fires next")
        .gives(Shape::like(json!([{ "id": ID_EXAMPLE, "time": EXAMPLE_MS }])))
};

pub async fn next_run_times(state: State, request: HttpRequest) -> Reply {
    let next = |schedule: &ScheduleRecord| schedule.next_ms.map(|time| json!({ "id": id(schedule), "time": time }));
    json(all(&state, &request)?.iter().filter_map(next).collect::<Vec<_>>())
}

pub const SCHEDULE_STATUS: About = |it| {
    of_schedule(it, "get schedule status", "Get a schedule's status")
        .gives(Shape::like(json!({ "status": "SCHEDULED|SUSPENDED|NOT_FOUND" })))
};

pub async fn schedule_status(state: State, request: HttpRequest) -> Reply {
    let status = match chosen(&state, &request)? {
        Some(schedule) if schedule.is_suspended => "SUSPENDED",
        Some(_) => "SCHEDULED",
        None => "NOT_FOUND",
    };
    json(json!({ "status": status }))
}

pub const CHANGE_SCHEDULE: About = |it| {
    of_schedule(it, "{change} schedule", "{change} a schedule")
        .note("Answers 409 if it is in that state already.")
        .gives(Shape::like(json!("OK")))
};

pub async fn change_schedule(state: State, request: HttpRequest) -> Reply {
    let missing =
        || Error::not_found(format!("the workflow has no schedule {}", quoted(params::segment(&request, "schedule"))));
    let ScheduleRecord { workflow, name, .. } = chosen(&state, &request)?.ok_or_else(missing)?;
    state.fabric.scheduler.set_suspended(&workflow, &name, params::segment(&request, "change") == "suspend").await?;
    json("OK")
}
