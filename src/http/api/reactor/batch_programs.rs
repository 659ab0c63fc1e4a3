//! The specifications of MapReduce jobs and workflows. Reactor's parser requires a `className` in each. No program here
//! has a Java class, so that member repeats the program's name.

use std::collections::BTreeMap;

use actix_web::HttpRequest;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use super::apps::TAG;
use super::workflows::StepType;
use crate::http::openapi::{About, Shape};
use crate::http::server::params;
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::Error;
use crate::model::names::Name;
use crate::model::schedule::Schedule;
use crate::model::spec::{JobInput, MapReduceSpec, Step};

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct JobJson<'a> {
    class_name: &'a Name,
    name: &'a Name,
    description: &'a str,
    input_data_set: String,
}

fn render_job<'a>(name: &'a Name, job: &'a MapReduceSpec) -> JobJson<'a> {
    let input = match &job.input {
        JobInput::Dataset(dataset) => dataset.to_string(),
        JobInput::Stream(stream) => format!("stream://{stream}"),
    };
    JobJson { class_name: name, name, description: &job.description, input_data_set: input }
}

fn job_example() -> Value {
    json!({ "className": "Totals", "name": "Totals", "description": "Adds up purchases", "inputDataSet": "purchases" })
}

pub const JOB: About = |it| {
    it.is(TAG, "get mapreduce", "Get a MapReduce job with its input")
        .note("An input that is a stream is `stream://NAME`.")
        .gives(Shape::derived::<JobJson>(job_example()).named("MapReduce"))
};

pub async fn job(state: State, request: HttpRequest) -> Reply {
    let id = params::program(&request)?;
    let app = state.control.applications.get(&id.app)?;
    let job = app.mapreduce.get(&id.name).ok_or_else(|| Error::not_found(format!("{id} does not exist")))?;
    json(render_job(&id.name, job))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct WorkflowJson<'a> {
    class_name: &'a Name,
    name: &'a Name,
    description: &'a str,
    actions: Vec<ActionJson<'a>>,
    #[schemars(with = "BTreeMap<String, JobJson>")]
    map_reduces: IndexMap<&'a Name, JobJson<'a>>,
    schedules: Vec<ScheduleJson<'a>>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ActionJson<'a> {
    class_name: &'a Name,
    name: &'a Name,
    description: &'a str,
    #[serde(rename = "type")]
    kind: StepType,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ScheduleJson<'a> {
    name: &'a Name,
    description: &'a str,
    cron_entry: &'a str,
    timezone: &'a str,
    action: &'static str,
}

pub const WORKFLOW: About = |it| {
    let workflow = json!({
    "className": "Nightly", "name": "Nightly", "description": "Runs every night",
    "actions": [{ "className": "Totals", "name": "Totals", "description": "Adds up purchases", "type": "Mapreduce" }],
    "mapReduces": { "Totals": job_example() },
    "schedules": [{ "name": "Daily", "description": "At four", "cronEntry": "0 4 * * *", "timezone": "UTC", "action": "START" }],
    });
    it.is(TAG, "get workflow", "Get a workflow with its steps and schedules")
        .gives(Shape::derived::<WorkflowJson>(workflow).named("Workflow"))
};

pub async fn workflow(state: State, request: HttpRequest) -> Reply {
    let id = params::program(&request)?;
    let app = state.control.applications.get(&id.app)?;
    let workflow = app.workflows.get(&id.name).ok_or_else(|| Error::not_found(format!("{id} does not exist")))?;
    let job_of = |step: &Step| app.mapreduce.get(step.name()).filter(|_| matches!(step, Step::MapReduce(_)));
    let actions = workflow.steps.iter().map(|step| {
        let description = job_of(step).map_or("", |job| &job.description);
        ActionJson { class_name: step.name(), name: step.name(), description, kind: step.into() }
    });
    let jobs = workflow.steps.iter().filter_map(|step| Some((step.name(), render_job(step.name(), job_of(step)?))));
    let schedules = workflow.schedules.iter().map(|(name, Schedule { cron, timezone, description })| ScheduleJson {
        name,
        description,
        cron_entry: cron,
        timezone,
        action: "START",
    });
    json(WorkflowJson {
        class_name: &id.name,
        name: &id.name,
        description: &workflow.description,
        actions: actions.collect(),
        map_reduces: jobs.collect(),
        schedules: schedules.collect(),
    })
}
