//! The lineage graph around some data.

use std::collections::HashSet;
use std::ops::Range;

use super::lookup::{accesses, jobs, runs};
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
    around_within(txn, start, window_ms, levels, collapse, RELATIONS_MAX)
}

fn around_within(
    txn: &mut Txn,
    start: &Entity,
    window_ms: &Range<TimeMs>,
    levels: u64,
    collapse: Collapse,
    relations_max: usize,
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
            // A job that is known for its own runs may also have runs as a step of a workflow.
            candidates.extend(jobs(txn, data)?.into_iter().filter(|job| collapse.workflow || !known.contains(job)));
        }
        let mut found = Vec::new();
        for job in candidates {
            for run in runs(txn, &job, window_ms)? {
                let job = &collapse.shown(&run).job;
                // The job may have touched this data only in other runs.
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
                if relations.len() > relations_max {
                    let remedy = "give collapse=run, fewer levels or a shorter time";
                    return Err(Error::too_large(format!("the lineage has over {relations_max} relations; {remedy}")));
                }
            }
        }
    }
    Ok(relations)
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;
    use crate::model::clock::Clock;
    use crate::model::error::Kind;
    use crate::model::lineage::{Access, Mode, Run, RunActivity, RunId};
    use crate::model::names::Namespace;
    use crate::storage::engine::embedded::EmbeddedStore;
    use crate::storage::engine::store::Store;
    use crate::storage::lineage::{begin, record_activity};

    #[test]
    fn a_graph_with_a_relation_too_many_is_refused_until_it_is_collapsed() {
        let directory = tempfile::tempdir().unwrap();
        let store = EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap();
        let mut txn = Txn::new(store.snapshot(), false);
        let [data, job] = ["dataset", "insert"].map(|key| Entity::new(&Namespace::default(), key, "d"));
        let access = Access { data: data.clone(), mode: Mode::Write, component: None };
        let activity = RunActivity { accesses: vec![access], operations: Vec::new() };
        for started_ms in 1..=3 {
            let run = Run::new(RunId { job: job.clone(), id: Uuid::new_v4(), started_ms });
            begin(&mut txn, &run);
            record_activity(&mut txn, &run.id, &activity, started_ms).unwrap();
        }
        let mut count = |run: bool, relations_max: usize| {
            let collapse = Collapse { run, ..Collapse::default() };
            around_within(&mut txn, &data, &(0..10), 1, collapse, relations_max).map(|relations| relations.len())
        };
        assert_eq!([count(false, 3), count(true, 2)], [Ok(3), Ok(1)]);
        let error = count(false, 2).unwrap_err();
        assert!(error.kind == Kind::TooLarge && error.message.contains("over 2 relations"), "{error}");
    }
}
