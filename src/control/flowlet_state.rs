//! Shows and discards the timers and the windows of a flowlet.

use crate::actors::off_thread;
use crate::actors::root::Root;
use crate::model::error::{Error, Result};
use crate::model::names::ComponentId;
use crate::model::window::EventMs;
use crate::storage::catalog::{apps, rewind};
use crate::storage::checkpoint::keyed_state;
use crate::storage::checkpoint::positions::Positions;
use crate::storage::records::checkpoints::StateId;

/// The most timers or windows that are counted.
const COUNT_MAX: u64 = 10_000_000;

async fn count_and_first_time(root: &Root, state: StateId) -> Result<(u64, Option<i64>)> {
    let snapshot = root.database.store().frozen_snapshot();
    off_thread(move || keyed_state::count_and_first(&*snapshot, state, COUNT_MAX)).await
}

/// How many timers are pending, and when the first is due.
pub async fn timers(root: &Root, id: &ComponentId) -> Result<(u64, Option<i64>)> {
    let state = apps::flowlet(&mut root.database.read(), id)?.timers;
    count_and_first_time(root, state).await
}

pub struct WindowSummary {
    /// The watermark of the slowest instance.
    pub watermark_ms: Option<EventMs>,
    pub open: u64,
    pub first_end_ms: Option<EventMs>,
}

pub async fn windows(root: &Root, id: &ComponentId) -> Result<WindowSummary> {
    let mut txn = root.database.read();
    let flowlet = apps::flowlet(&mut txn, id)?;
    if apps::get(&mut txn, &id.program.app)?.flow(&id.program.name)?.0.flowlets[&id.name].window.is_none() {
        return Err(Error::not_found(format!("{id} has no window")));
    }
    let watermark_ms = Positions::load(&mut txn, flowlet.id)?.watermark_ms();
    drop(txn);
    let (open, first_end_ms) = count_and_first_time(root, flowlet.windows).await?;
    Ok(WindowSummary { watermark_ms, open, first_end_ms })
}

pub async fn clear_timers(root: &Root, id: &ComponentId) -> Result<()> {
    root.database.transact(|txn| rewind::clear_timers(txn, id)).await
}

pub async fn clear_windows(root: &Root, id: &ComponentId) -> Result<()> {
    root.database.transact(|txn| rewind::clear_windows(txn, id)).await
}
