//! Reports on materialized views, stops and starts them, and reads their logs and dead letters. SQL creates and drops
//! them.

use crate::actors::root::Root;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::model::names::{DatasetName, Namespace};
use crate::sql::views::status::ViewStatus;
use crate::storage::catalog::materialized_views;
use crate::storage::engine::store::{LogId, LogOp};
use crate::storage::log::{self, pages::LogPages};
use crate::storage::records::keys;
use crate::storage::records::materialized_views::{MaterializedViewRecord, ViewDefinition};
use crate::storage::txn::Txn;

/// The views of one namespace, or of all.
pub fn list(root: &Root, namespace: Option<&Namespace>) -> Result<Vec<ViewStatus>> {
    let (mut txn, now_ms, mut statuses) = (root.database.read(), root.clock.now_ms(), Vec::new());
    let all = txn.load_all(&namespace.map_or_else(keys::all_materialized_views, keys::materialized_views))?;
    for views in all.chunk_by(|a, b| a.name.namespace == b.name.namespace) {
        for view in views {
            statuses.push(ViewStatus::of(&mut txn, views, view, now_ms)?);
        }
    }
    Ok(statuses)
}

/// A view's status, and the definition of each of its versions.
pub fn get(root: &Root, name: &DatasetName) -> Result<(ViewStatus, Vec<ViewDefinition>)> {
    let mut txn = root.database.read();
    let (view, views) =
        (materialized_views::get(&mut txn, name)?, txn.load_all(&keys::materialized_views(&name.namespace))?);
    let definitions = view.versions().map(|version| materialized_views::definition_of(&mut txn, version.id));
    let definitions = definitions.collect::<Result<_>>()?;
    Ok((ViewStatus::of(&mut txn, &views, &view, root.clock.now_ms())?, definitions))
}

/// Each step reads the view's record, so none commits once a stop has returned.
pub async fn set_running(root: &Root, name: &DatasetName, runs: bool) -> Result<()> {
    root.database.transact(|txn| materialized_views::set_running(txn, name, runs, root.clock.now_ms())).await
}

fn pages(
    root: &Root,
    name: &DatasetName,
    log_of: fn(&MaterializedViewRecord) -> LogId,
    from: Offset,
    limit: u64,
) -> Result<LogPages> {
    let mut txn = root.database.read();
    let log = log_of(&materialized_views::get(&mut txn, name)?);
    let state = log::state(&**txn.snapshot(), log)?;
    let from = from.max(state.start);
    Ok(LogPages::new(root.database.clone(), log, from..state.end.min(from.saturating_add(limit))))
}

pub fn log_lines(root: &Root, name: &DatasetName, from: Offset) -> Result<LogPages> {
    pages(root, name, |view| view.log, from, u64::MAX)
}

pub fn dead_letters(root: &Root, name: &DatasetName, from: Offset, limit: u64) -> Result<LogPages> {
    pages(root, name, |view| view.current.dead_letters, from, limit)
}

/// Deletes every dead letter, and returns how many there were.
pub async fn delete_dead_letters(root: &Root, name: &DatasetName) -> Result<u64> {
    let delete = |txn: &mut Txn| {
        let log = materialized_views::get(txn, name)?.current.dead_letters;
        let state = log::state(&**txn.snapshot(), log)?;
        txn.change_log(log, LogOp::Trim { before: state.end });
        Ok(state.len())
    };
    root.database.transact(delete).await
}
