//! Finds the lineage that is past its limits, and removes it.

use std::collections::HashMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use serde::de::IgnoredAny;

use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::lineage::{Run, RunId};
use crate::model::metadata::entity::{Entity, EntityKind};
use crate::storage::engine::store::Snapshot;
use crate::storage::metadata;
use crate::storage::records::keys;
use crate::storage::records::lineage::SharedByRuns;
use crate::storage::txn::{Txn, decode};

pub enum StaleRecord {
    Run(RunId),
    /// The key and the value of a shared record that only stale runs needed.
    Shared(Vec<u8>, Bytes),
}

/// Finds the stale records. A job keeps every run that has not ended, and its newest `runs_max` runs unless they ended
/// before `oldest_ms`.
pub fn find(snapshot: &dyn Snapshot, runs_max: usize, oldest_ms: TimeMs) -> Result<Vec<StaleRecord>> {
    // For each job, how many runs are kept, and when the first of them began.
    let (mut stale, mut kept) = (Vec::new(), HashMap::<Entity, (usize, TimeMs)>::new());
    snapshot.scan(&keys::all_lineage_runs().range(), &mut |key, value| {
        let run: Run = decode(key, value)?;
        let (count, first_ms) = kept.entry(run.id.job.clone()).or_insert((0, TimeMs::MAX));
        match run.ended {
            Some((ended_ms, _)) if *count >= runs_max || ended_ms < oldest_ms => stale.push(StaleRecord::Run(run.id)),
            _ => (*count, *first_ms) = (*count + 1, run.id.started_ms),
        }
        Ok(ControlFlow::Continue(()))
    })?;
    for range in keys::shared_by_runs() {
        snapshot.scan(&range, &mut |key, value| {
            let SharedByRuns::<IgnoredAny> { job, used_ms, .. } = decode(key, value)?;
            if kept.get(&job).is_none_or(|(_, first_ms)| used_ms < *first_ms) {
                stale.push(StaleRecord::Shared(key.to_vec(), Bytes::copy_from_slice(value)));
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(stale)
}

pub fn remove(txn: &mut Txn, stale: &StaleRecord) -> Result<()> {
    match stale {
        StaleRecord::Run(run) => {
            for key in [keys::lineage_run(run).key(), keys::unsent(run, true).key(), keys::unsent(run, false).key()] {
                txn.delete(&key);
            }
            if run.job.kind() == EntityKind::Program {
                metadata::forget(txn, &run.job.clone().child("run", run.id))?;
            }
            txn.delete_range(keys::lineage_events(run).range())
                .and_then(|()| txn.delete_range(keys::all_kept_metadata(run).range()))
        }
        // A new run may have used the record since it was found.
        StaleRecord::Shared(key, value) => {
            txn.get(key).map(|now| now.filter(|now| now == value).map_or((), |_| txn.delete(key)))
        }
    }
}
