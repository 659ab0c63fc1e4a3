//! The record of runs and of what they did. Each lineage event has a key of its own that is written without a read, so
//! the instances of a run never conflict, and recording an event again changes nothing. The lineage outlasts the jobs
//! and the data that it describes.

pub mod as_of;
pub mod fields;
pub mod graph;
mod lookup;
pub mod sweep;

use serde::Serialize;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_128;

pub use self::lookup::{activity, runs};
use super::records::keys;
use super::records::lineage::{LineageEvent, SharedByRuns, UnsentEvent};
use super::txn::Txn;
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::lineage::{Mode, Outcome, Run, RunActivity, RunId};
use crate::model::names::Namespace;
use crate::model::text::to_json;

fn queue_for_export(txn: &mut Txn, run: &RunId, is_start: bool) {
    txn.save(&keys::unsent(run, is_start), &UnsentEvent { run: run.clone(), is_start, change: Uuid::new_v4() });
}

fn hash(value: &impl Serialize) -> Uuid {
    Uuid::from_u128(xxh3_128(&to_json(value)))
}

pub fn begin(txn: &mut Txn, run: &Run) {
    txn.save(&keys::lineage_run(&run.id), run);
    queue_for_export(txn, &run.id, true);
}

/// Removes the writes of a MapReduce job that did not complete, since what its mappers and reducers wrote was never
/// published. The component `job` includes the hook `after`, whose writes stay.
fn retract_output(txn: &mut Txn, run: &RunId) -> Result<()> {
    for event in txn.untracked().load_all(&keys::lineage_events(run))? {
        match event {
            LineageEvent::Access(access) if access.mode == Mode::Read || access.component.as_deref() == Some("job") => {
            }
            LineageEvent::Access(access) => txn.delete(keys::lineage_event(run, hash(&access)).bytes()),
            LineageEvent::Operations(hash) => txn.delete(keys::lineage_event(run, hash).bytes()),
        }
    }
    Ok(())
}

/// Records the end of a run, unless it has ended already.
pub fn end(txn: &mut Txn, id: &RunId, outcome: Outcome, now_ms: TimeMs) -> Result<()> {
    let Some(run) = txn.load(&keys::lineage_run(id))?.filter(|run| run.ended.is_none()) else { return Ok(()) };
    as_of::finish_run(txn, id)?;
    if outcome != Outcome::Completed && id.job.parts.get(1).is_some_and(|(kind, _)| kind == "mapreduce") {
        retract_output(txn, id)?;
    }
    txn.save(&keys::lineage_run(id), &Run { ended: Some((now_ms, outcome)), ..run });
    queue_for_export(txn, id, false);
    Ok(())
}

/// Records what a run did. Does nothing if the run has ended, since its instances can commit nothing either.
pub fn record_activity(txn: &mut Txn, run: &RunId, activity: &RunActivity, now_ms: TimeMs) -> Result<()> {
    if txn.load(&keys::lineage_run(run))?.is_none_or(|run| run.ended.is_some()) {
        return Ok(());
    }
    // The clock may have been set back.
    let now_ms = now_ms.max(run.started_ms);
    let of_fields = activity
        .operations
        .iter()
        .flat_map(|operations| operations.fields(Mode::Read).chain(operations.fields(Mode::Write)));
    for data in of_fields.map(|(data, _)| data).chain(activity.accesses.iter().map(|access| &access.data)) {
        txn.save(&keys::touch(data, &run.job), &SharedByRuns { job: run.job.clone(), used_ms: now_ms, value: () });
    }
    for access in &activity.accesses {
        txn.save(&keys::lineage_event(run, hash(access)), &LineageEvent::Access(access.clone()));
    }
    for operations in &activity.operations {
        let (hash, shared) =
            (hash(operations), SharedByRuns { job: run.job.clone(), used_ms: now_ms, value: operations.clone() });
        txn.save(&keys::operations(&run.job, hash), &shared);
        txn.save(&keys::lineage_event(run, hash), &LineageEvent::Operations(hash));
    }
    queue_for_export(txn, run, false);
    Ok(())
}

/// Records a run that begins and completes in this one transaction.
pub fn record_completed(txn: &mut Txn, run: &Run, activity: &RunActivity, now_ms: TimeMs) -> Result<()> {
    begin(txn, run);
    record_activity(txn, &run.id, activity, now_ms)?;
    end(txn, &run.id, Outcome::Completed, now_ms)
}

pub fn forget(txn: &mut Txn, namespace: &Namespace) -> Result<()> {
    keys::lineage_of(namespace).into_iter().try_for_each(|range| txn.delete_range(range))
}
