//! The lifecycle of programs. A program runs exactly while it has a run record. So the run records tell a restarted
//! server what to resume, and they fence the commits of the program's instances.

use std::ops::{ControlFlow, Range};

use indexmap::IndexMap;
use uuid::Uuid;

use super::{apps, datasets, pipelines, registry, streams, topics, workflows};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Kind, Result};
use crate::model::lineage::{Outcome, Run, RunId};
use crate::model::names::{ComponentId, Name, ProgramId, ProgramKind};
use crate::model::spec::{Arguments, FlowSpec, InputSource, NewNames, check_instances};
use crate::storage::engine::store::LogOp;
use crate::storage::records::datasets::StagingOwner;
use crate::storage::records::keys;
use crate::storage::records::pipelines::StreamAppRecord;
use crate::storage::records::programs::{FinishedRun, ProgramRecord, RunRecord};
use crate::storage::records::streams::TopicBindings;
use crate::storage::txn::{self, Txn};
use crate::storage::{lineage, metadata};

/// How many finished runs a program's history keeps.
const HISTORY_MAX: u64 = 1000;

pub struct Program {
    pub record: ProgramRecord,
    /// How many instances each component should have.
    pub instances: IndexMap<Name, usize>,
}

pub fn get(txn: &mut Txn, id: &ProgramId) -> Result<Program> {
    let declared = apps::get(txn, &id.app)?.spec.components(id.kind, &id.name);
    let mut instances = declared.ok_or_else(|| Error::not_found(format!("{id} does not exist")))?;
    let record = txn.load(&keys::program(id))?.unwrap_or_default();
    for (name, count) in &mut instances {
        *count = record.instances.get(name).copied().unwrap_or(*count);
    }
    Ok(Program { record, instances })
}

fn update(txn: &mut Txn, id: &ProgramId, change: impl FnOnce(&mut ProgramRecord)) -> Result<ProgramRecord> {
    let mut record = get(txn, id)?.record;
    change(&mut record);
    txn.save(&keys::program(id), &record);
    Ok(record)
}

pub fn save_arguments(txn: &mut Txn, id: &ProgramId, arguments: &Arguments) -> Result<()> {
    update(txn, id, |record| record.arguments = arguments.clone()).map(drop)
}

pub fn instances(txn: &mut Txn, id: &ComponentId) -> Result<usize> {
    let count = get(txn, &id.program)?.instances.get(&id.name).copied();
    count.ok_or_else(|| Error::not_found(format!("{id} does not exist")))
}

pub fn set_instances(txn: &mut Txn, id: &ComponentId, count: usize) -> Result<()> {
    instances(txn, id)?;
    check_instances(count)?;
    update(txn, &id.program, |record| record.instances.extend([(id.name.clone(), count)])).map(drop)
}

/// Records a new run. `arguments` override the program's saved arguments.
pub fn begin_run(
    txn: &mut Txn,
    id: &ProgramId,
    arguments: &Arguments,
    parent: Option<&ProgramId>,
    now_ms: TimeMs,
) -> Result<RunRecord> {
    let mut merged = update(txn, id, |record| record.failure = None)?.arguments;
    if txn.load(&keys::run(id))?.is_some() {
        return Err(Error::conflict(format!("{id} is already running")));
    }
    let topics = topics_to_run_with(txn, id)?;
    merged.extend(arguments.clone());
    let run = RunRecord {
        program: id.clone(),
        id: Uuid::new_v4(),
        arguments: merged,
        started_ms: now_ms,
        parent: parent.cloned(),
        topics,
        node: None,
    };
    txn.save(&keys::run(id), &run);
    let workflow = parent.map(|workflow| txn.load(&keys::run(workflow))).transpose()?.flatten();
    lineage::begin(txn, &Run { parent: workflow.as_ref().map(RunId::from), ..Run::new((&run).into()) });
    if id.kind == ProgramKind::Service {
        registry::announce(txn, id, run.id, now_ms)?;
    }
    Ok(run)
}

/// Begins a job as a workflow's current step, with the workflow's arguments. Does nothing while that job is running.
pub fn begin_workflow_step(txn: &mut Txn, workflow: &RunRecord, job: &ProgramId, now_ms: TimeMs) -> Result<()> {
    if txn.load(&keys::run(job))?.is_none() {
        begin_run(txn, job, &workflow.arguments, Some(&workflow.program), now_ms)?;
    }
    Ok(())
}

/// Resolves the topics that a new run would use. Fails if something that the program needs is missing.
pub fn topics_to_run_with(txn: &mut Txn, id: &ProgramId) -> Result<TopicBindings> {
    check_data_exists(txn, id).and_then(|()| resolve_topics(txn, id)).map_err(|error| match error.kind {
        Kind::NotFound => Error::unrunnable(format!("{id} can't start: {error}; create it, or deploy again")),
        Kind::Invalid => Error::unrunnable(format!("{id} can't start: {error}")),
        _ => error,
    })
}

fn check_data_exists(txn: &mut Txn, id: &ProgramId) -> Result<()> {
    let (spec, namespace) = (apps::get(txn, &id.app)?.spec, &id.app.namespace);
    for name in spec.input_streams(id.kind, &id.name) {
        streams::get(txn, &namespace.stream(name.clone()))?;
    }
    spec.known_datasets()
        .into_iter()
        .try_for_each(|name| datasets::get(txn, &namespace.dataset(name.clone())).map(drop))
}

fn resolve_topics(txn: &mut Txn, id: &ProgramId) -> Result<TopicBindings> {
    let (spec, mut bindings) = (apps::get(txn, &id.app)?.spec, pipelines::bindings(txn, id)?);
    let sources =
        spec.flows.get(&id.name).filter(|_| id.kind == ProgramKind::Flow).into_iter().flat_map(FlowSpec::sources);
    let read =
        sources.filter_map(|source| if let InputSource::Topic(name) = source { Some(name.clone()) } else { None });
    let read: Vec<_> = read.collect();
    if let Some(app) = pipelines::stream_app_of(txn, id)? {
        pipelines::check_topics(txn, &app, read.iter().any(|name| name == "from"))?;
    }
    for name in read.into_iter().chain(bindings.keys().cloned()).collect::<Vec<_>>() {
        let streams = topics::resolve(txn, &id.app.namespace, &bindings, &name)?;
        bindings.insert(name, streams.into_iter().map(|stream| stream.id.name).collect());
    }
    Ok(bindings)
}

/// Assigns the run to a node. `None` stands for a server that is in no cluster.
pub fn set_node(txn: &mut Txn, run: RunRecord, node: Option<Uuid>) -> Result<RunRecord> {
    if run.node == node {
        return Ok(run);
    }
    let run = RunRecord { node, ..run };
    txn.save(&keys::run(&run.program), &run);
    txn.delete_range(keys::assignments(&run.program).range()).map(|()| run)
}

pub fn is_current(txn: &mut Txn, run: &RunRecord) -> Result<bool> {
    Ok(txn.load(&keys::run(&run.program))?.is_some_and(|current| (current.id, current.node) == (run.id, run.node)))
}

pub fn check_current(txn: &mut Txn, run: &RunRecord) -> Result<()> {
    is_current(txn, run)?.then_some(()).ok_or_else(|| Error::conflict(format!("{} has been stopped", run.program)))
}

/// How a run ends.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Ending {
    /// A job or a workflow has done all of its work.
    Completed,
    Stopped,
    Failed(String),
}

impl Ending {
    pub fn failure(&self) -> Option<&str> {
        if let Self::Failed(failure) = self { Some(failure) } else { None }
    }
}

/// Moves the run to the history, and discards what it has staged. Does nothing if it has ended already.
pub fn end_run(txn: &mut Txn, run: &RunRecord, ending: &Ending, now_ms: TimeMs) -> Result<()> {
    if !is_current(txn, run)? {
        return Ok(());
    }
    let (id, failure) = (&run.program, ending.failure().map(str::to_owned));
    if let Some(job) = workflows::running_job(txn, id)? {
        end_run(txn, &job, &Ending::Stopped, now_ms)?;
    }
    if let Some(workflow) = &run.parent {
        let failure = match ending {
            Ending::Completed => None,
            Ending::Stopped => Some(format!("{id} was stopped")),
            Ending::Failed(failure) => Some(format!("{id} failed: {failure}")),
        };
        workflows::end_step(txn, workflow, failure)?;
    }
    let outcome = match ending {
        Ending::Failed(failure) => Outcome::Failed(format!("{failure:.1000}")),
        Ending::Stopped if id.kind.is_batch() => Outcome::Aborted,
        Ending::Stopped | Ending::Completed => Outcome::Completed,
    };
    lineage::end(txn, &run.into(), outcome, now_ms)?;
    txn.delete(keys::run(id).bytes());
    // The assignments are read untracked, since the instances may still be writing their states, which would be a
    // conflict.
    for assignment in txn.untracked().load_all(&keys::assignments(id))? {
        txn.delete(keys::assignment(&assignment.flowlet, assignment.instance).bytes());
    }
    registry::withdraw(txn, id)?;
    txn.delete(keys::workflow_progress(id).bytes());
    datasets::discard_staged(txn, &keys::staged_by(StagingOwner::Job(id)))?;
    let number =
        update(txn, id, |record| (record.failure, record.finished_runs) = (failure.clone(), record.finished_runs + 1))?
            .finished_runs;
    txn.save(
        &keys::finished_run(id, number),
        &FinishedRun {
            id: run.id,
            started_ms: run.started_ms,
            ended_ms: now_ms,
            failure,
            is_complete: Some(*ending == Ending::Completed),
        },
    );
    if let Some(oldest) = number.checked_sub(HISTORY_MAX) {
        txn.delete(keys::finished_run(id, oldest).bytes());
    }
    Ok(())
}

/// The finished runs that started within `started_ms`, newest first.
pub fn history(txn: &mut Txn, id: &ProgramId, started_ms: Range<TimeMs>, limit: usize) -> Result<Vec<FinishedRun>> {
    get(txn, id)?;
    let mut runs = Vec::new();
    txn.scan(keys::finished_runs(id).range(), &mut |key, value| {
        if runs.len() == limit {
            return Ok(ControlFlow::Break(()));
        }
        runs.extend(Some(txn::decode::<FinishedRun>(key, value)?).filter(|run| started_ms.contains(&run.started_ms)));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(runs)
}

/// Moves every record of a stopped flow, except its lineage, to the flow's new name.
pub(super) fn rename(txn: &mut Txn, old: &ProgramId, new: &ProgramId, now_ms: TimeMs) -> Result<()> {
    if let Some(record) = txn.load(&keys::program(old))? {
        txn.save(&keys::program(new), &record);
        let newest_first = txn.load_all(&keys::finished_runs(old))?;
        for (number, run) in (0..=record.finished_runs).rev().zip(&newest_first) {
            txn.save(&keys::finished_run(new, number), run);
        }
    }
    if let Some(log) = txn.load(&keys::program_log(old))? {
        txn.save(&keys::program_log(new), &log);
        txn.delete(keys::program_log(old).bytes());
    }
    if let Some(app) = pipelines::stream_app_of(txn, old)? {
        txn.save(&keys::stream_app(&new.app.namespace, app.id), &StreamAppRecord { flow: new.clone(), ..app });
    }
    metadata::copy_user_scope(txn, &old.into(), &new.into())?;
    forget(txn, old, now_ms)
}

/// Moves the numbers of instances that were set over HTTP to the new names.
pub(super) fn rename_components(txn: &mut Txn, id: &ProgramId, new_names: &NewNames) -> Result<()> {
    let Some(mut record) = txn.load(&keys::program(id))? else { return Ok(()) };
    for (old_name, name) in new_names {
        record.instances.remove(name);
        let count = record.instances.remove(old_name);
        record.instances.extend(count.map(|count| (name.clone(), count)));
    }
    txn.save(&keys::program(id), &record);
    Ok(())
}

/// Removes every record, except the lineage, of a program that its application no longer has.
pub fn forget(txn: &mut Txn, id: &ProgramId, now_ms: TimeMs) -> Result<()> {
    txn.load(&keys::run(id))?.map_or(Ok(()), |run| lineage::end(txn, &(&run).into(), Outcome::Aborted, now_ms))?;
    metadata::forget(txn, &id.into())?;
    if let Some(log) = txn.load(&keys::program_log(id))? {
        txn.change_log(log, LogOp::Drop);
    }
    for key in
        [keys::program(id).key(), keys::run(id).key(), keys::workflow_progress(id).key(), keys::program_log(id).key()]
    {
        txn.delete(&key);
    }
    datasets::discard_staged(txn, &keys::staged_by(StagingOwner::Job(id)))?;
    registry::withdraw(txn, id)?;
    pipelines::stream_app_of(txn, id)?
        .into_iter()
        .for_each(|app| txn.delete(keys::stream_app(&id.app.namespace, app.id).bytes()));
    txn.delete_range(keys::assignments(id).range())?;
    txn.delete_range(keys::schedules(id).range())?;
    txn.delete_range(keys::finished_runs(id).range())
}
