//! Lists, replays and deletes the dead letters of a flowlet, whether or not its flow is running.

use crate::actors::root::Root;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::model::names::ComponentId;
use crate::storage::catalog::apps;
use crate::storage::log::pages::LogPages;
use crate::storage::log::{self, dead_letters};

pub fn list(root: &Root, id: &ComponentId, from: Offset, limit: u64) -> Result<LogPages> {
    let mut txn = root.database.read();
    let letters = apps::flowlet(&mut txn, id)?.dead_letters;
    let state = log::state(&**txn.snapshot(), letters)?;
    let from = from.max(state.start);
    Ok(LogPages::new(root.database.clone(), letters, from..state.end.min(from.saturating_add(limit))))
}

/// Gives the flowlet its present dead letters again, and returns how many. An input that fails again during the replay
/// is a new dead letter, and stays.
pub async fn replay(root: &Root, id: &ComponentId) -> Result<u64> {
    let (mut end, mut replayed) = (None, 0);
    loop {
        let some = root.database.transact(|txn| {
            let flowlet = apps::flowlet(txn, id)?;
            let end = *end.get_or_insert(log::state(&**txn.snapshot(), flowlet.dead_letters)?.end);
            dead_letters::replay_some(txn, &flowlet, end)
        });
        match some.await? {
            0 => return Ok(replayed),
            count => replayed += count,
        }
    }
}

pub async fn delete(root: &Root, id: &ComponentId) -> Result<u64> {
    root.database
        .transact(|txn| apps::flowlet(txn, id).and_then(|flowlet| dead_letters::delete_all(txn, &flowlet)))
        .await
}
