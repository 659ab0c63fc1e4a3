//! Users' metadata as it was when a run began. Nothing is copied then, since what the run will touch is not known.
//! A change first leaves the old value with each program that is running, and a run's end keeps what it needs.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::lookup::{accesses, runs};
use crate::model::error::{Error, Result, quoted};
use crate::model::lineage::{Run, RunId};
use crate::model::metadata::Annotations;
use crate::model::metadata::entity::{Entity, EntityKind};
use crate::storage::metadata;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// Of the application, the program, and the data that the run has touched.
fn annotations_of(txn: &mut Txn, run: &RunId, has_ended: bool) -> Result<Vec<(Entity, Annotations)>> {
    let touched: BTreeSet<_> = accesses(txn, run)?.into_iter().map(|access| access.data).collect();
    let annotated = |entity: Entity| {
        let user = match txn.load(&keys::kept_metadata(run, &entity))? {
            None if !has_ended => metadata::get(txn, &entity)?.user,
            kept => kept.unwrap_or_default(),
        };
        Ok((entity, user))
    };
    [run.job.ancestor(1), run.job.clone()].into_iter().chain(touched).map(annotated).collect()
}

/// For a run that is ending. It reads outside the transaction, so that no stream of changes can keep a run from its end.
pub fn finish_run(txn: &mut Txn, run: &RunId) -> Result<()> {
    if run.job.kind() == EntityKind::Program {
        let (needed, snapshot) = (annotations_of(&mut txn.untracked(), run, false)?, txn.snapshot().clone());
        snapshot.scan(&keys::all_kept_metadata(run).range(), &mut |key, _| {
            txn.delete(key);
            Ok(ControlFlow::Continue(()))
        })?;
        for (entity, user) in needed.iter().filter(|(_, user)| !user.is_empty()) {
            txn.save(&keys::kept_metadata(run, entity), user);
        }
    }
    Ok(())
}

/// The run that an entity of the kind `Run` is.
pub fn find(txn: &mut Txn, entity: &Entity) -> Result<Option<Run>> {
    let id = entity.name().parse().ok();
    Ok(runs(txn, &entity.ancestor(2), &(0..u64::MAX))?.into_iter().find(|run| Some(run.id.id) == id))
}

pub fn get(txn: &mut Txn, entity: &Entity) -> Result<Vec<(Entity, Annotations)>> {
    let missing = || Error::not_found(format!("{} has no run {}", entity.ancestor(2).name(), quoted(entity.name())));
    find(txn, entity)?.ok_or_else(missing).and_then(|run| annotations_of(txn, &run.id, run.ended.is_some()))
}
