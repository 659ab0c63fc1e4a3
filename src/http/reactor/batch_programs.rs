//! The specifications of MapReduce jobs and workflows. Reactor's parser requires a `className` in each. No program
//! here has a Java class, so that repeats its name.

use actix_web::HttpRequest;
use serde_json::{Value, json};

use super::apps::TAG;
use super::workflows::step_type;
use crate::http::error::{Reply, json};
use crate::http::openapi::{About, Shape};
use crate::http::{State, params};
use crate::model::error::Error;
use crate::model::names::Name;
use crate::model::schedule::Schedule;
use crate::model::spec::{JobInput, MapReduceSpec, Step};

fn render_job(name: &Name, job: &MapReduceSpec) -> Value {
    let input = match &job.input {
        JobInput::Dataset(dataset) => dataset.to_string(),
        JobInput::Stream(stream) => format!("stream://{stream}"),
    };
    json!({ "className": name, "name": name, "description": job.description, "inputDataSet": input })
}

fn job_example() -> Value {
    json!({ "className": "Totals", "name": "Totals", "description": "Adds up purchases", "inputDataSet": "purchases" })
}

pub const JOB: About = |it| {
    it.is(TAG, "get mapreduce", "Get a MapReduce job with its input")
        .note("An input that is a stream is `stream://NAME`.")
        .gives(Shape::like(job_example()).named("MapReduce"))
};

pub async fn job(state: State, request: HttpRequest) -> Reply {
    let id = params::program(&request)?;
    let app = state.fabric.applications.get(&id.app)?;
    let job = app.mapreduce.get(&id.name).ok_or_else(|| Error::not_found(format!("{id} does not exist")))?;
    json(render_job(&id.name, job))
}

pub const WORKFLOW: About = |it| {
    let workflow = json!({
    "className": "Nightly", "name": "Nightly", "description": "Runs every night",
    "actions": [{ "className": "Totals", "name": "Totals", "description": "Adds up purchases", "type": "Mapreduce|Action" }],
    "mapReduces*": { "Totals": job_example() },
    "schedules": [{ "name": "Daily", "description": "At four", "cronEntry": "0 4 * * *", "timezone": "UTC", "action": "START" }],
    });
    it.is(TAG, "get workflow", "Get a workflow with its steps and schedules")
        .gives(Shape::like(workflow).named("Workflow"))
};

pub async fn workflow(state: State, request: HttpRequest) -> Reply {
    let id = params::program(&request)?;
    let app = state.fabric.applications.get(&id.app)?;
    let workflow = app.workflows.get(&id.name).ok_or_else(|| Error::not_found(format!("{id} does not exist")))?;
    let job_of = |step: &Step| app.mapreduce.get(step.name()).filter(|_| matches!(step, Step::MapReduce(_)));
    let actions = workflow.steps.iter().map(|step| {
        let description = job_of(step).map_or("", |job| &job.description);
        json!({ "className": step.name(), "name": step.name(), "description": description, "type": step_type(step) })
    });
    let jobs =
        workflow.steps.iter().filter_map(|step| Some((step.name().as_str(), render_job(step.name(), job_of(step)?))));
    let schedules = workflow.schedules.iter().map(|(name, Schedule { cron, timezone, description })| {
        json!({ "name": name, "description": description, "cronEntry": cron, "timezone": timezone, "action": "START" })
    });
    json(json!({
        "className": id.name,
        "name": id.name,
        "description": workflow.description,
        "actions": actions.collect::<Value>(),
        "mapReduces": jobs.collect::<Value>(),
        "schedules": schedules.collect::<Value>(),
    }))
}
