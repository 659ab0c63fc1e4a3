//! The lineage graph around some data.

use std::collections::HashSet;
use std::ops::Range;

use super::{accesses, jobs, runs};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};
use crate::model::lineage::relations::{Collapse, Relations};
use crate::model::metadata::entity::Entity;
use crate::storage::metadata;
use crate::storage::txn::Txn;

const RELATIONS_MAX: usize = 100_000;

/// Each level adds the jobs that touched the data found so far, and all the data that they touched. A workflow that
/// is rolled up counts as one job.
pub fn around(
    txn: &mut Txn,
    start: &Entity,
    window_ms: &Range<TimeMs>,
    levels: u64,
    collapse: Collapse,
) -> Result<Relations> {
    if jobs(txn, start)?.is_empty() && metadata::get(txn, start)?.system.is_empty() {
        return Err(Error::not_found(format!("{} {} does not exist", start.identity(None).0, quoted(start.name()))));
    }
    let (mut relations, mut known, mut next) =
        (Relations::new(collapse), HashSet::from([start.clone()]), vec![start.clone()]);
    for _ in 0..levels {
        let (level, mut candidates) = (HashSet::<Entity>::from_iter(std::mem::take(&mut next)), HashSet::new());
        if level.is_empty() {
            break;
        }
        for data in &level {
            // A job that is known for its own runs may have others as a step.
            candidates.extend(jobs(txn, data)?.into_iter().filter(|job| collapse.workflow || !known.contains(job)));
        }
        let mut found = Vec::new();
        for job in candidates {
            for run in runs(txn, &job, window_ms)? {
                let job = &collapse.shown(&run).job;
                // It may have touched this data only at other times.
                if !known.contains(job) && accesses(txn, &run.id)?.iter().any(|access| level.contains(&access.data)) {
                    known.insert(job.clone());
                    found.push(job.clone());
                }
            }
        }
        for job in found {
            // The steps of a workflow are jobs of its application.
            let mut scope = job.clone();
            if collapse.rolls_up(&job) {
                scope.parts.pop();
            }
            for run in runs(txn, &scope, window_ms)?.into_iter().filter(|run| collapse.shown(run).job == job) {
                for access in accesses(txn, &run.id)?.into_iter().filter(|access| access.data.is_data()) {
                    next.extend(known.insert(access.data.clone()).then(|| access.data.clone()));
                    relations.add(&run, access);
                }
            }
            if relations.len() > RELATIONS_MAX {
                return Err(Error::too_large(format!(
                    "the lineage has over {RELATIONS_MAX} relations; give collapse=run, fewer levels or a shorter time"
                )));
            }
        }
    }
    Ok(relations)
}
