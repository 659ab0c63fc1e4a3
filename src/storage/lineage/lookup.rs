//! Reads the recorded runs, and what each of them did.

use std::ops::{ControlFlow, Range};

use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::lineage::operations::Operations;
use crate::model::lineage::{Access, Run, RunActivity, RunId};
use crate::model::metadata::entity::Entity;
use crate::storage::records::keys;
use crate::storage::records::lineage::LineageEvent;
use crate::storage::txn::{Txn, decode};

/// The runs that were active within the window, of all jobs within `scope`. The runs of one job come newest first.
pub fn runs(txn: &mut Txn, scope: &Entity, window_ms: &Range<TimeMs>) -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    txn.scan(keys::lineage_runs(scope).range(), &mut |key, value| {
        runs.extend(Some(decode::<Run>(key, value)?).filter(|run| run.is_active_in(window_ms)));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(runs)
}

/// The jobs that may have touched the data.
pub(super) fn jobs(txn: &mut Txn, data: &Entity) -> Result<Vec<Entity>> {
    Ok(txn.load_all(&keys::touches(data))?.into_iter().map(|touch| touch.job).collect())
}

pub(super) fn accesses(txn: &mut Txn, run: &RunId) -> Result<Vec<Access>> {
    let access = |event| if let LineageEvent::Access(access) = event { Some(access) } else { None };
    Ok(txn.load_all(&keys::lineage_events(run))?.into_iter().filter_map(access).collect())
}

pub(super) fn operations(txn: &mut Txn, job: &Entity, hash: Uuid) -> Result<Option<Operations>> {
    Ok(txn.load(&keys::operations(job, hash))?.map(|shared| shared.value))
}

pub fn activity(txn: &mut Txn, run: &RunId) -> Result<RunActivity> {
    let mut activity = RunActivity::default();
    for event in txn.load_all(&keys::lineage_events(run))? {
        match event {
            LineageEvent::Access(access) => activity.accesses.push(access),
            LineageEvent::Operations(hash) => activity.operations.extend(operations(txn, &run.job, hash)?),
        }
    }
    Ok(activity)
}
