//! The keys of applications, their programs and their runs.

use super::path::Path;
use super::tag::Tag;
use crate::model::names::{AppId, Name, Namespace, ProgramId};
use crate::storage::engine::store::LogId;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::programs::{FinishedRun, ProgramRecord, RunRecord, ScheduleRecord, WorkflowProgress};

pub fn all_apps() -> Path<AppRecord> {
    Path::new(Tag::App)
}

pub fn apps(namespace: &Namespace) -> Path<AppRecord> {
    all_apps().name(namespace.as_str())
}

pub fn app(id: &AppId) -> Path<AppRecord> {
    apps(&id.namespace).name(id.name.as_str())
}

pub fn program(id: &ProgramId) -> Path<ProgramRecord> {
    Path::new(Tag::Program).program(id)
}

pub fn all_runs() -> Path<RunRecord> {
    Path::new(Tag::Run)
}

pub fn runs(namespace: &Namespace) -> Path<RunRecord> {
    all_runs().name(namespace.as_str())
}

pub fn runs_of_app(id: &AppId) -> Path<RunRecord> {
    all_runs().app(id)
}

pub fn run(id: &ProgramId) -> Path<RunRecord> {
    all_runs().program(id)
}

pub fn finished_runs(id: &ProgramId) -> Path<FinishedRun> {
    Path::new(Tag::FinishedRun).program(id)
}

/// Later runs sort first.
pub fn finished_run(id: &ProgramId, number: u64) -> Path<FinishedRun> {
    finished_runs(id).number(!number)
}

pub fn workflow_progress(workflow: &ProgramId) -> Path<WorkflowProgress> {
    Path::new(Tag::WorkflowProgress).program(workflow)
}

pub fn all_schedules() -> Path<ScheduleRecord> {
    Path::new(Tag::Schedule)
}

pub fn schedules_of_app(id: &AppId) -> Path<ScheduleRecord> {
    all_schedules().app(id)
}

pub fn schedules(workflow: &ProgramId) -> Path<ScheduleRecord> {
    all_schedules().program(workflow)
}

pub fn schedule(workflow: &ProgramId, name: &Name) -> Path<ScheduleRecord> {
    schedules(workflow).name(name.as_str())
}

pub fn all_program_logs() -> Path<LogId> {
    Path::new(Tag::ProgramLog)
}

pub fn program_log(id: &ProgramId) -> Path<LogId> {
    all_program_logs().program(id)
}
