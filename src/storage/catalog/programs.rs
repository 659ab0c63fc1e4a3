//! The lifecycle of programs. A program runs exactly while it has a run record, so that is what a
//! restart resumes and what fences the commits of its instances.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{apps, streams};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Kind, Result};
use crate::model::names::{ComponentId, Name, ProgramId, ProgramKind};
use crate::model::spec::{Arguments, Source, check_instances};
use crate::storage::keys;
use crate::storage::txn::Txn;

/// What outlasts a run, and a redeploy.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ProgramRecord {
    pub arguments: Arguments,
    /// Counts set over HTTP, which win over the declared ones.
    instances: BTreeMap<Name, usize>,
    /// Why the last run ended, if it failed.
    pub failure: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunRecord {
    pub program: ProgramId,
    pub id: Uuid,
    pub arguments: Arguments,
    pub started_ms: TimeMs,
}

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

/// Records a new run, with `arguments` laid over the saved ones.
pub fn begin_run(txn: &mut Txn, id: &ProgramId, arguments: &Arguments, now_ms: TimeMs) -> Result<RunRecord> {
    let mut merged = update(txn, id, |record| record.failure = None)?.arguments;
    if txn.load(&keys::run(id))?.is_some() {
        return Err(Error::conflict(format!("{id} is already running")));
    }
    if id.kind == ProgramKind::Flow {
        check_streams_exist(txn, id)?;
    }
    merged.extend(arguments.clone());
    let run = RunRecord { program: id.clone(), id: Uuid::new_v4(), arguments: merged, started_ms: now_ms };
    txn.save(&keys::run(id), &run);
    Ok(run)
}

fn check_streams_exist(txn: &mut Txn, id: &ProgramId) -> Result<()> {
    for source in apps::get(txn, &id.app)?.flow(&id.name)?.0.sources() {
        if let Source::Stream(name) = source {
            streams::get(txn, &id.app.namespace.stream(name.clone())).map_err(|error| match error.kind {
                Kind::NotFound => Error::unrunnable(format!("{id} can't start: {error}; create it, or deploy again")),
                _ => error,
            })?;
        }
    }
    Ok(())
}

/// Does nothing unless `run` is still the program's current one.
pub fn end_run(txn: &mut Txn, run: &RunRecord, failure: Option<&str>) -> Result<()> {
    if txn.load(&keys::run(&run.program))?.is_none_or(|current| current.id != run.id) {
        return Ok(());
    }
    txn.delete(keys::run(&run.program).bytes());
    update(txn, &run.program, |record| record.failure = failure.map(str::to_owned)).map(drop)
}
