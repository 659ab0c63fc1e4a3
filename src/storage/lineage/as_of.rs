//! Users' metadata as it was when a run began. Nothing is copied at the run's start, since what the run will touch is
//! not known. Instead a change of metadata first copies the old value to each current run (`copy_to_current_runs` in
//! [`metadata`]), and the end of a run keeps only the copies that the run needs.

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

/// The users' metadata of the run's application, of its program, and of the data that it has touched.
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

/// Stores the metadata that an ending run needs, and deletes its other copies. The reads are untracked, so that
/// constant changes of metadata can't keep the run from ending.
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

/// Finds the run that an entity of the kind `Run` names.
pub fn find(txn: &mut Txn, entity: &Entity) -> Result<Option<Run>> {
    let id = entity.name().parse().ok();
    Ok(runs(txn, &entity.ancestor(2), &(0..u64::MAX))?.into_iter().find(|run| Some(run.id.id) == id))
}

pub fn get(txn: &mut Txn, entity: &Entity) -> Result<Vec<(Entity, Annotations)>> {
    let missing = || Error::not_found(format!("{} has no run {}", entity.ancestor(2).name(), quoted(entity.name())));
    find(txn, entity)?.ok_or_else(missing).and_then(|run| annotations_of(txn, &run.id, run.ended.is_some()))
}
