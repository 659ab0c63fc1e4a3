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

/// Each level adds the jobs that touched the data found so far, and all the data that they touched.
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
            candidates.extend(jobs(txn, data)?.into_iter().filter(|job| !known.contains(job)));
        }
        for job in candidates {
            let mut done = Vec::new();
            for run in runs(txn, &job, window_ms)? {
                done.push((accesses(txn, &run.id)?, run));
            }
            // It may have touched this data only at other times.
            if !done.iter().flat_map(|(accesses, _)| accesses).any(|access| level.contains(&access.data)) {
                continue;
            }
            known.insert(job);
            for (accesses, run) in done {
                for access in accesses.into_iter().filter(|access| access.data.is_data()) {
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
