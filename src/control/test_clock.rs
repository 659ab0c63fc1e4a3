//! Moves the manual clock of an application's test, and waits for the programs and the views to do all that is due.

use std::time::Duration;

use crate::actors::root::Root;
use crate::actors::views;
use crate::model::clock::TimeMs;
use crate::model::clock::manual::ManualClock;
use crate::model::error::Result;
use crate::storage::catalog::{apps, backlog, materialized_views};
use crate::storage::checkpoint::keyed_state;
use crate::storage::records::keys;

/// From one snapshot: when the first timer is due, or the present if a job runs, a run is ending or an input waits.
fn first_work_ms(root: &Root, now_ms: TimeMs) -> Result<Option<TimeMs>> {
    let mut txn = root.database.read();
    let runs = txn.load_all(&keys::all_runs())?;
    let is_running = |program: &_| runs.iter().any(|run| run.program == *program);
    let backlogs = backlog::of_flowlets(&mut txn, now_ms, |flowlet| is_running(&flowlet.program))?;
    let has_job = runs.iter().any(|run| run.program.kind.is_batch());
    // A run logs its failure, and changes its status, only after its record has gone.
    let has_ending = root.programs.has_ending_run(&runs);
    if has_job || has_ending || backlogs.iter().any(|backlog| backlog.inputs > 0) {
        return Ok(Some(now_ms));
    }
    let mut times = Vec::new();
    for backlog in &backlogs {
        let timers = apps::flowlet(&mut txn, &backlog.flowlet)?.timers;
        times.extend(keyed_state::count_and_first(&**txn.snapshot(), timers, 1)?.1);
    }
    Ok(times.into_iter().min().map(i64::cast_unsigned))
}

/// Waits until the views have all that has been committed, and returns when the first of them changes by itself.
async fn flush_views(root: &Root, now_ms: TimeMs) -> Result<Option<TimeMs>> {
    let all = root.database.read().load_all(&keys::all_materialized_views())?;
    for of_namespace in all.chunk_by(|a, b| a.name.namespace == b.name.namespace) {
        views::flush(&root.database, &root.clock, &of_namespace[0].name.namespace).await?;
    }
    let (mut txn, mut times) = (root.database.read(), Vec::new());
    for view in txn.load_all(&keys::all_materialized_views())? {
        let due_us = materialized_views::progress_of(&mut txn, view.current.id)?.due_us;
        times.extend(due_us.map(|due_us| due_us.max(0).cast_unsigned().div_ceil(1000)));
    }
    // A view that is still due after a flush is not running.
    Ok(times.into_iter().filter(|due_ms| *due_ms > now_ms).min())
}

/// Returns once nothing more can happen at the present time, with the next time at which something will.
pub async fn run_until_idle(root: &Root, manual_clock: &ManualClock) -> Result<Option<TimeMs>> {
    loop {
        // One flowlet's progress can move the watermark of another that has finished its turn already, and a view's
        // can give it input.
        let progress = [root.database.watch(&keys::all_checkpoints()), root.database.watch(&keys::all_view_progress())];
        let due_ms = manual_clock.round().await.into_iter().chain(first_work_ms(root, manual_clock.now_ms())?).min();
        if due_ms.is_some_and(|due_ms| due_ms <= manual_clock.now_ms()) {
            tokio::time::sleep(Duration::from_millis(1)).await;
            continue;
        }
        let views_due_ms = flush_views(root, manual_clock.now_ms()).await?;
        if !progress.iter().any(|progress| progress.has_changed().unwrap_or(false)) {
            return Ok(due_ms.into_iter().chain(views_due_ms).min());
        }
    }
}

/// Moves the clock to `to_ms`, and stops on the way at each time when something is due.
pub async fn advance(root: &Root, manual_clock: &ManualClock, to_ms: TimeMs) -> Result<()> {
    loop {
        let due_ms = run_until_idle(root, manual_clock).await?;
        if manual_clock.now_ms() >= to_ms {
            return Ok(());
        }
        manual_clock.set(due_ms.map_or(to_ms, |due_ms| due_ms.min(to_ms)));
    }
}
