//! Deploying and deleting applications. A deploy is one commit: the archive, the streams, the datasets, the SQL objects
//! and the wiring.

use std::collections::BTreeMap;

use super::archives::{self, Archive};
use super::programs::{self, Ending};
use super::{
    apps, changelogs, datasets, materialized_views, namespaces, rollback, schedules, streams, versions, wiring,
};
use crate::model::clock::TimeMs;
use crate::model::dataset::DatasetSpec;
use crate::model::error::{Error, Kind, Result};
use crate::model::names::{AppId, DatasetName, Name, Namespace, ProgramKind};
use crate::model::registry::FEED_STREAM;
use crate::model::spec::{AppSpec, InputSource, JobInput, Renames};
use crate::storage::metadata;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::keys;
use crate::storage::records::programs::RunRecord;
use crate::storage::records::wiring::FlowWiring;
use crate::storage::txn::Txn;

/// A version of an application that is to be deployed.
#[derive(Clone, Copy)]
pub struct Deployment<'a> {
    pub id: &'a AppId,
    pub spec: &'a AppSpec,
    /// `None` for a Rust application.
    pub archive: Option<&'a Archive>,
    pub sql: Option<&'a dyn SqlObjects>,
    pub options: DeployOptions,
}

/// The planned statements of [`AppSpec::sql`], which the folder `sql` knows how to carry out.
pub trait SqlObjects: Sync {
    /// Makes the catalog agree with the statements, and returns what that took.
    fn declare(&self, txn: &mut Txn, namespace: &Namespace, now_ms: TimeMs) -> Result<Vec<SqlChange>>;
}

pub struct SqlChange {
    pub kind: String,
    pub name: String,
    pub action: SqlAction,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SqlAction {
    Created,
    Altered,
    Replaced,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct DeployOptions {
    /// Refuses the deploy unless the application is at this revision, which is 0 if it does not exist.
    pub if_revision: Option<u64>,
    /// The revision that a rollback goes back to, whose flowlets get the positions that they had.
    pub rollback_to: Option<u64>,
}

impl Deployment<'_> {
    /// The renames that the deployment would make in the present version.
    pub fn renames(&self, present: &AppRecord) -> Result<Renames> {
        match self.options.rollback_to {
            Some(revision) => rollback::renames(present, self.spec, &rollback::ids_at(present, revision)),
            None => Ok(Renames::declared(&present.spec, self.spec)),
        }
    }
}

/// Creates or replaces an application, and returns the renames that this made. The caller must make sure that none of
/// the application's code is running.
pub fn deploy(txn: &mut Txn, deployment: Deployment<'_>, now_ms: TimeMs) -> Result<Renames> {
    let Deployment { id, spec, archive, options, .. } = deployment;
    namespaces::check_exists(txn, &id.namespace)?;
    apps::check_revision(txn, id, options.if_revision)?;
    declare_data(txn, deployment, now_ms)?;
    declare_datasets(txn, deployment, true, now_ms)?;
    check_inputs(txn, &id.namespace, spec)?;
    let stored = txn.load(&keys::app(id))?;
    check_changes_last(txn, &id.namespace, spec, stored.as_ref())?;
    let renames = stored.as_ref().map(|stored| deployment.renames(stored)).transpose()?.unwrap_or_default();
    let interrupted = move_renamed_flows(txn, id, &renames, now_ms)?;
    // With the renames applied, the old and the new version are matched by name.
    let old = stored.as_ref().map(|stored| stored.with_new_names(&renames));
    let wiring = rewire(txn, old.as_ref(), spec)?;
    if let Some(old) = &old {
        forget_removed_programs(txn, id, old, now_ms, |kind, name| spec.components(kind, name).is_some())?;
    }
    schedules::declare(txn, id, spec, now_ms)?;
    let archive = archive.map(|archive| archives::write(txn, archive)).transpose()?;
    let earlier = old.as_ref().map(|old| old.versions.clone()).unwrap_or_default();
    let versions = versions::add(txn, earlier, spec, archive.clone(), now_ms);
    let mut app = AppRecord { spec: spec.clone(), archive, wiring, versions };
    if let Some((stored, old)) = stored.as_ref().zip(old.as_ref()) {
        if let Some(revision) = options.rollback_to {
            rollback::restore_positions(txn, id, old, &mut app, &rollback::ids_at(stored, revision))?;
        }
        rollback::remember_ids(stored, &mut app);
    }
    // A new reader may take over the position of a flowlet that is removed.
    changelogs::subscribe(txn, id, &app)?;
    if let Some(stored) = &stored {
        rollback::forget_unused_positions(txn, stored, Some(&app))?;
    }
    txn.save_entity("applications", &keys::app(id), &app)?;
    metadata::system::app(txn, id, &app, now_ms)?;
    old.map_or(Ok(()), |old| metadata::system::release_artifact(txn, &id.namespace, &old))?;
    restart_runs(txn, spec, &renames, interrupted, now_ms).map(|_| renames)
}

/// Ends the application's runs, which fences their instances, deploys, and begins a run with the same arguments for
/// each program that `is_resumed` and that the new version still has.
pub fn replace(
    txn: &mut Txn,
    deployment: Deployment<'_>,
    is_resumed: impl Fn(&RunRecord) -> bool,
    now_ms: TimeMs,
) -> Result<Vec<RunRecord>> {
    let mut runs = txn.load_all(&keys::runs_of_app(deployment.id))?;
    if let Some(run) = runs.iter().find(|run| run.program.kind.is_batch()) {
        return Err(Error::conflict(format!("{} can't go on with other code; let it end, or stop it", run.program)));
    }
    runs.iter().try_for_each(|run| programs::end_run(txn, run, &Ending::Stopped, now_ms))?;
    let renames = deploy(txn, deployment, now_ms)?;
    runs.retain(is_resumed);
    restart_runs(txn, deployment.spec, &renames, runs, now_ms)
}

/// Deletes the application with its queues, positions and dead letters. Streams and datasets stay.
pub fn delete_app(txn: &mut Txn, id: &AppId) -> Result<()> {
    let app = apps::get(txn, id)?;
    apps::check_stopped(txn, id, "")?;
    app.versions.iter().for_each(|version| archives::delete(txn, &version.archive));
    // No run is left to end, so the time is not used.
    forget_removed_programs(txn, id, &app, 0, |_, _| false)?;
    changelogs::release(txn, id, None)?;
    txn.delete(keys::app(id).bytes());
    metadata::forget(txn, &id.into())?;
    metadata::system::release_artifact(txn, &id.namespace, &app)?;
    app.wiring.values().for_each(|flow| wiring::drop_all_but(txn, flow, &FlowWiring::default()));
    rollback::forget_unused_positions(txn, &app, None)
}

fn rewire(txn: &mut Txn, old: Option<&AppRecord>, spec: &AppSpec) -> Result<BTreeMap<Name, FlowWiring>> {
    let mut wiring = old.map(|old| old.wiring.clone()).unwrap_or_default();
    for name in spec.flows.keys() {
        wiring.entry(name.clone()).or_default();
    }
    for (name, flow) in &mut wiring {
        let (was, will_be) = (old.and_then(|old| old.spec.flows.get(name)), spec.flows.get(name));
        let fits = was.map_or(Ok(()), |was| wiring::check_state_fits(txn, flow, was, will_be));
        *flow = fits
            .and_then(|()| wiring::rewire(txn, flow, will_be))
            .map_err(|error| error.at(format!("flows.{name}")))?;
    }
    wiring.retain(|name, _| spec.flows.contains_key(name));
    Ok(wiring)
}

/// Moves the records of programs to the new names, and returns the runs that it had to end for that. Only an
/// application in Rust has such runs, since they outlast the restart that upgrades it.
fn move_renamed_flows(txn: &mut Txn, id: &AppId, renames: &Renames, now_ms: TimeMs) -> Result<Vec<RunRecord>> {
    let (flow, mut ended) = (|name: &Name| id.program(ProgramKind::Flow, name.clone()), Vec::new());
    for (old_name, name) in &renames.flows {
        if let Some(run) = txn.load(&keys::run(&flow(old_name)))? {
            programs::end_run(txn, ended.push_mut(run), &Ending::Stopped, now_ms)?;
        }
        programs::rename(txn, &flow(old_name), &flow(name), now_ms)?;
    }
    for (name, new_names) in renames.flowlets.iter().filter(|(_, new_names)| !new_names.is_empty()) {
        programs::rename_components(txn, &flow(name), new_names)?;
    }
    Ok(ended)
}

/// Begins a run with the same arguments for each ended run whose program the deployed version has.
fn restart_runs(
    txn: &mut Txn,
    spec: &AppSpec,
    renames: &Renames,
    ended: Vec<RunRecord>,
    now_ms: TimeMs,
) -> Result<Vec<RunRecord>> {
    let mut begun = Vec::new();
    for run in ended {
        let program = renames.program(&run.program);
        if spec.components(program.kind, &program.name).is_some() {
            begun.push(programs::begin_run(txn, &program, &run.arguments, None, now_ms)?);
        }
    }
    Ok(begun)
}

/// Creates the dataset, or overrides its properties with the declared ones unless another application relies on the old
/// properties.
fn declare_dataset(
    txn: &mut Txn,
    app: &Name,
    name: &DatasetName,
    declared: &DatasetSpec,
    now_ms: TimeMs,
) -> Result<()> {
    let Some(stored) = txn.load(&keys::dataset(name))? else { return datasets::create(txn, name, declared, now_ms) };
    let spec = stored.spec.redeclared(name.name.as_str(), declared)?;
    if spec == stored.spec {
        return Ok(());
    }
    let apps = txn.load_all(&keys::apps(&name.namespace))?;
    let differs =
        |(key, value): (&String, &String)| key != "description" && stored.spec.properties.get(key) != Some(value);
    if spec.properties.iter().any(differs)
        && let Some(other) =
            apps.iter().find(|other| other.spec.name != *app && other.spec.known_datasets().contains(&name.name))
    {
        return Err(Error::conflict(format!("application {} uses it with other properties", other.spec.name)));
    }
    datasets::redefine(txn, name, spec, now_ms)
}

/// Declares either the datasets of the types that only SQL creates, or the others.
fn declare_datasets(txn: &mut Txn, deployment: Deployment<'_>, are_of_sql: bool, now_ms: TimeMs) -> Result<()> {
    let Deployment { id, spec, .. } = deployment;
    for (name, dataset) in spec.datasets.iter().filter(|(_, it)| it.kind.creating_statement().is_some() == are_of_sql) {
        declare_dataset(txn, &spec.name, &id.namespace.dataset(name.clone()), dataset, now_ms)
            .map_err(|error| error.at(format!("datasets.{name}")))?;
    }
    Ok(())
}

/// The first part of a deploy: the streams and the datasets, and then the SQL objects, which may read those.
pub fn declare_data(txn: &mut Txn, deployment: Deployment<'_>, now_ms: TimeMs) -> Result<Vec<SqlChange>> {
    let Deployment { id: id @ AppId { namespace, .. }, spec, sql, .. } = deployment;
    namespaces::check_exists(txn, namespace)?;
    changelogs::release(txn, id, Some(spec))?;
    let inputs = spec.programs().flat_map(|(kind, program, _)| spec.input_streams(kind, program));
    for name in spec.streams.iter().chain(inputs.filter(|name| name.as_str() == FEED_STREAM)) {
        streams::create(txn, &namespace.stream(name.clone()), now_ms)?;
    }
    declare_datasets(txn, deployment, false, now_ms)?;
    sql.map_or(Ok(Vec::new()), |sql| sql.declare(txn, namespace, now_ms))
}

/// Refuses a new reader of a view's changes that would make a replacement fail once that has filled.
fn check_changes_last(txn: &mut Txn, namespace: &Namespace, spec: &AppSpec, old: Option<&AppRecord>) -> Result<()> {
    let read_before = old.map(|old| old.spec.changelogs_read()).unwrap_or_default();
    for name in spec.changelogs_read().difference(&read_before) {
        if let Some(view) = materialized_views::replacement_at_or_above(txn, &namespace.dataset((*name).clone()))? {
            return Err(Error::conflict(format!(
                "no flow can begin to read changes:{name} while {view} is being replaced; \
                 deploy the changed view first, and the flow after a FLUSH"
            )));
        }
    }
    Ok(())
}

fn check_inputs(txn: &mut Txn, namespace: &Namespace, spec: &AppSpec) -> Result<()> {
    for (flow_name, flow) in &spec.flows {
        for (flowlet, source) in
            flow.flowlets.iter().flat_map(|(name, flowlet)| flowlet.from.iter().map(move |from| (name, from)))
        {
            if let InputSource::Stream(name) = source
                && txn.load(&keys::stream(&namespace.stream(name.clone())))?.is_none()
            {
                return Err(Error::invalid(format!(
                    "flows.{flow_name}.flowlets.{flowlet}: `from` names the unknown stream {name}; add it to `streams`"
                )));
            }
            if let InputSource::Changes(name) = source
                && txn.load(&keys::dataset(&namespace.dataset(name.clone())))?.is_none()
            {
                return Err(Error::invalid(format!(
                    "flows.{flow_name}.flowlets.{flowlet}: `from` names the unknown dataset {name}; add it to `datasets`"
                )));
            }
        }
    }
    for (name, job) in &spec.mapreduce {
        let found = match &job.input {
            JobInput::Stream(stream) => streams::get(txn, &namespace.stream(stream.clone())).map(drop),
            JobInput::Dataset(dataset) => datasets::get(txn, &namespace.dataset(dataset.clone())).map(drop),
        };
        found.map_err(|error| match error.kind {
            Kind::NotFound => Error::invalid(format!("mapreduce.{name}.input: {error}; declare it")),
            _ => error,
        })?;
    }
    Ok(())
}

/// Removes the records of the programs that are not kept.
fn forget_removed_programs(
    txn: &mut Txn,
    id: &AppId,
    old: &AppRecord,
    now_ms: TimeMs,
    is_kept: impl Fn(ProgramKind, &Name) -> bool,
) -> Result<()> {
    for (kind, name, _) in old.spec.programs().filter(|(kind, name, _)| !is_kept(*kind, name)) {
        programs::forget(txn, &id.program(kind, name.clone()), now_ms)?;
    }
    Ok(())
}
