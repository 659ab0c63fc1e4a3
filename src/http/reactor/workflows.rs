//! A workflow's current step and its schedules.

use actix_web::HttpRequest;
use serde_json::json;

use crate::http::error::{Reply, json};
use crate::http::{State, params};
use crate::model::error::{Error, Result, quoted};
use crate::model::spec::Step;
use crate::storage::catalog::schedules::ScheduleRecord;

fn id(ScheduleRecord { workflow, name, .. }: &ScheduleRecord) -> String {
    format!("WORKFLOW:developer:{}:{}:0:{name}", workflow.app.name, workflow.name)
}

fn all(state: &State, request: &HttpRequest) -> Result<Vec<ScheduleRecord>> {
    state.fabric.scheduler.list(&params::program(request)?)
}

/// The schedule in the path, by its id or its name.
fn chosen(state: &State, request: &HttpRequest) -> Result<Option<ScheduleRecord>> {
    let wanted = params::segment(request, "schedule");
    let wanted = wanted.strip_prefix("DEFAULT.").unwrap_or(wanted);
    Ok(all(state, request)?.into_iter().find(|schedule| schedule.name.as_str() == wanted || id(schedule) == wanted))
}

pub async fn current(state: State, request: HttpRequest) -> Reply {
    let (number, step) = state.fabric.programs.current_step(&params::program(&request)?)?;
    let kind = if matches!(step, Step::MapReduce(_)) { "Mapreduce" } else { "Action" };
    json(json!({ "state": "RUNNING", "currentAction": { "name": step.name(), "type": kind }, "currentStep": number }))
}

pub async fn schedules(state: State, request: HttpRequest) -> Reply {
    json(all(&state, &request)?.iter().map(id).collect::<Vec<_>>())
}

pub async fn next_run_times(state: State, request: HttpRequest) -> Reply {
    let next = |schedule: &ScheduleRecord| schedule.next_ms.map(|time| json!({ "id": id(schedule), "time": time }));
    json(all(&state, &request)?.iter().filter_map(next).collect::<Vec<_>>())
}

pub async fn schedule_status(state: State, request: HttpRequest) -> Reply {
    let status = match chosen(&state, &request)? {
        Some(schedule) if schedule.is_suspended => "SUSPENDED",
        Some(_) => "SCHEDULED",
        None => "NOT_FOUND",
    };
    json(json!({ "status": status }))
}

pub async fn change_schedule(state: State, request: HttpRequest) -> Reply {
    let missing =
        || Error::not_found(format!("the workflow has no schedule {}", quoted(params::segment(&request, "schedule"))));
    let ScheduleRecord { workflow, name, .. } = chosen(&state, &request)?.ok_or_else(missing)?;
    state.fabric.scheduler.set_suspended(&workflow, &name, params::segment(&request, "change") == "suspend").await?;
    json("OK")
}
