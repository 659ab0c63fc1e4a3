//! Deployed applications. A deploy is one commit: the archive, the streams, the datasets and the wiring.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::versions::{self, Version};
use super::wiring::{FlowWiring, FlowletWiring};
use super::{datasets, namespaces, programs, schedules, streams};
use crate::model::clock::TimeMs;
use crate::model::dataset::DatasetSpec;
use crate::model::error::{Error, Kind, Result, listed};
use crate::model::event::Record;
use crate::model::names::{AppId, ComponentId, DatasetName, Name, Namespace, ProgramKind};
use crate::model::registry::FEED_STREAM;
use crate::model::spec::{AppSpec, FlowSpec, JobInput, Source};
use crate::storage::chunk::CHUNK_BYTES;
use crate::storage::log::{self, LogReader};
use crate::storage::store::{LogId, LogOp};
use crate::storage::txn::Txn;
use crate::storage::{keys, metadata};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AppRecord {
    pub spec: AppSpec,
    /// `None` for a Rust application, whose code is in the binary.
    pub archive: Option<StoredArchive>,
    pub wiring: BTreeMap<Name, FlowWiring>,
    /// The deploys whose archives are kept, newest first. The first is this one.
    pub versions: Vec<Version>,
}

/// An archive is kept in pieces, as a log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoredArchive {
    pub name: String,
    log: LogId,
}

/// An application's file as it was uploaded.
#[derive(Debug, Clone)]
pub struct Archive {
    pub name: String,
    pub bytes: Vec<u8>,
}

impl StoredArchive {
    fn write(txn: &mut Txn, archive: &Archive) -> Result<Self> {
        let log = txn.create_log()?;
        for body in archive.bytes.chunks(CHUNK_BYTES) {
            txn.append(log, Record { body, ..Record::default() });
        }
        Ok(Self { name: archive.name.clone(), log })
    }

    pub(super) fn delete(&self, txn: &mut Txn) {
        txn.change_log(self.log, LogOp::Drop);
    }

    pub fn read(&self, txn: &Txn) -> Result<Archive> {
        let (snapshot, mut reader, mut bytes) = (&**txn.snapshot(), LogReader::new(self.log), Vec::new());
        for offset in 0..log::state(snapshot, self.log)?.end {
            bytes.extend_from_slice(reader.entry(snapshot, offset)?.record.body);
        }
        Ok(Archive { name: self.name.clone(), bytes })
    }
}

impl AppRecord {
    pub fn flow(&self, name: &Name) -> Result<(&FlowSpec, &FlowWiring)> {
        let missing = || Error::not_found(format!("application {} has no flow {name}", self.spec.name));
        self.spec.flows.get(name).zip(self.wiring.get(name)).ok_or_else(missing)
    }
}

pub fn get(txn: &mut Txn, id: &AppId) -> Result<AppRecord> {
    txn.load(&keys::app(id))?.ok_or_else(|| Error::not_found(format!("{id} does not exist")))
}

pub fn flowlet(txn: &mut Txn, id: &ComponentId) -> Result<FlowletWiring> {
    let app = get(txn, &id.program.app)?;
    let wiring = app.flow(&id.program.name)?.1.flowlets.get(&id.name).copied();
    wiring.ok_or_else(|| Error::not_found(format!("{id} does not exist")))
}

pub fn check_stopped(txn: &mut Txn, id: &AppId, advice: &str) -> Result<()> {
    let runs = txn.load_all(&keys::runs_of_app(id))?;
    if runs.is_empty() {
        return Ok(());
    }
    Err(Error::conflict(format!("{id} is running; first stop {}{advice}", listed(runs.iter().map(|run| &run.program)))))
}

/// Creates or replaces an application. The caller sees to it that none of its code is running.
pub fn deploy(
    txn: &mut Txn,
    namespace: &Namespace,
    spec: &AppSpec,
    archive: Option<&Archive>,
    now_ms: TimeMs,
) -> Result<()> {
    namespaces::check_exists(txn, namespace)?;
    let id = namespace.app(spec.name.clone());
    declare_data(txn, namespace, spec, now_ms)?;
    let old = txn.load(&keys::app(&id))?;
    let mut wiring = old.as_ref().map(|old| old.wiring.clone()).unwrap_or_default();
    for name in spec.flows.keys() {
        wiring.entry(name.clone()).or_default();
    }
    for (name, flow) in &mut wiring {
        let (was, will_be) = (old.as_ref().and_then(|old| old.spec.flows.get(name)), spec.flows.get(name));
        let fits = was.map_or(Ok(()), |was| flow.check_state_fits(txn, was, will_be));
        *flow = fits.and_then(|()| flow.rewire(txn, will_be)).map_err(|error| error.at(format!("flows.{name}")))?;
    }
    wiring.retain(|name, _| spec.flows.contains_key(name));
    if let Some(old) = &old {
        retire(txn, &id, old, now_ms, |kind, name| spec.components(kind, name).is_some())?;
    }
    schedules::declare(txn, &id, spec, now_ms)?;
    let archive = archive.map(|archive| StoredArchive::write(txn, archive)).transpose()?;
    let earlier = old.as_ref().map(|old| old.versions.clone()).unwrap_or_default();
    let versions = versions::add(txn, earlier, spec, archive.clone(), now_ms);
    let app = AppRecord { spec: spec.clone(), archive, wiring, versions };
    txn.save_entity("applications", &keys::app(&id), &app)?;
    metadata::system::app(txn, &id, &app, now_ms)?;
    old.map_or(Ok(()), |old| metadata::system::release_artifact(txn, namespace, &old))
}

/// Creates the dataset, or lays the declared properties over its own, unless another application relies on those.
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
    datasets::define(txn, &datasets::DatasetRecord { spec, ..stored }, now_ms)
}

fn declare_data(txn: &mut Txn, namespace: &Namespace, spec: &AppSpec, now_ms: TimeMs) -> Result<()> {
    let inputs = spec.programs().flat_map(|(kind, program, _)| spec.input_streams(kind, program));
    for name in spec.streams.iter().chain(inputs.filter(|name| name.as_str() == FEED_STREAM)) {
        streams::create(txn, &namespace.stream(name.clone()), now_ms)?;
    }
    for (name, dataset) in &spec.datasets {
        declare_dataset(txn, &spec.name, &namespace.dataset(name.clone()), dataset, now_ms)
            .map_err(|error| error.at(format!("datasets.{name}")))?;
    }
    for (flow_name, flow) in &spec.flows {
        for (flowlet, source) in
            flow.flowlets.iter().flat_map(|(name, flowlet)| flowlet.from.iter().map(move |from| (name, from)))
        {
            if let Source::Stream(name) = source
                && txn.load(&keys::stream(&namespace.stream(name.clone())))?.is_none()
            {
                return Err(Error::invalid(format!(
                    "flows.{flow_name}.flowlets.{flowlet}: `from` names the unknown stream {name}; add it to `streams`"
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
fn retire(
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

/// Deletes the application with its queues, positions and dead letters. Streams and datasets stay.
pub fn delete(txn: &mut Txn, id: &AppId) -> Result<()> {
    let app = get(txn, id)?;
    check_stopped(txn, id, "")?;
    app.versions.iter().for_each(|version| version.archive.delete(txn));
    // No run is left to be given an end.
    retire(txn, id, &app, 0, |_, _| false)?;
    txn.delete(keys::app(id).bytes());
    metadata::forget(txn, &id.into())?;
    metadata::system::release_artifact(txn, &id.namespace, &app)?;
    app.wiring.values().try_for_each(|flow| flow.drop_all_but(txn, &FlowWiring::default()))
}
