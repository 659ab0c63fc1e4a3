//! Lets the failing inputs of one batch share the pauses between their tries.
//!
//! Ordinarily a failure ends its batch, and the instance sleeps before each retry. When `retry_policy.rs` allows it,
//! the batch instead goes past the input as if it had been given up on. Before the batch commits, all such inputs get
//! their retries in rounds, with the usual pause before each round.
//!
//! **The batch commits only if every retry fails.** Its result is then that of giving up on each input in its place,
//! after the same number of tries. Otherwise the whole batch is discarded, as after a conflict, and runs again with
//! failures handled one at a time. So nothing that a retry writes is ever committed, and no input changes its place.
//!
//! Each round has a new snapshot, over which lie the batch's writes from before the input and none from after it. But a
//! retry can't see the effects of work that the open batch holds up. So an input is handled on its own if it calls a
//! service, or if it reads a dataset while the batch holds up work that may write one: the flowlet's other sources, its
//! timers, or the readers of its output and of its changes to datasets.

use std::time::{Duration, Instant};

use super::batch::{Batch, call_handler};
use super::deferred::DeferredInput;
use super::plan::FlowletPlan;
use super::retry_policy::retry_pause;
use crate::actors::supervision::show_progress;
use crate::apps::context::calls::CallStatus;
use crate::model::clock::Deadline;
use crate::model::error::{Error, Result};
use crate::storage::checkpoint::keyed_state;
use crate::storage::txn::Txn;
use crate::storage::txn::journal::WriteJournal;

/// The first tries fitted into one batch, so a round that takes this long is not failing as they did.
const ROUND_DURATION_MAX: Duration = Duration::from_secs(5);
/// A timer that is due within this time may fall within a batch and its pauses.
const TIMER_MARGIN_MS: i64 = 1000;

/// Begins the retry of an input or a timer.
pub fn retry_handler(batch: &mut Batch<'_>, input: &DeferredInput) -> Result<CallStatus<()>> {
    let plan = batch.plan;
    batch.enter_call(input.id, |handler, ctx| call_handler(plan, handler, &input.source, &input.entry.as_entry(), ctx))
}

/// Gives the batch's deferred inputs their retries, each begun by `retry`, and then gives up on them. An error means
/// that the batch must not commit.
pub async fn settle<'a>(
    batch: &mut Batch<'a>,
    mut retry: impl FnMut(&mut Batch<'a>, &DeferredInput) -> Result<CallStatus<()>>,
) -> Result<()> {
    let (instance, retries) = (batch.instance, batch.plan.spec.retries);
    let (mut inputs, journal) =
        (std::mem::take(&mut batch.deferred.inputs), std::mem::take(&mut batch.deferred.journal));
    // A doomed batch can't commit, so it need not pause.
    if instance.ctx.with_txn(|txn| Ok(txn.is_doomed()))? {
        return Ok(());
    }
    // Retries read the newest snapshot, which must show the batch before.
    if let Some(pending_commit) = &mut batch.pending_commit
        && !pending_commit.wait().await
    {
        return Err(Error::conflict("the batch before has failed, so both run again"));
    }
    batch.deferred.has_shared = true;
    for failures in 1..=retries {
        let pause_began = Instant::now();
        tokio::time::sleep(retry_pause(failures)).await;
        batch.report.paused += pause_began.elapsed();
        let (round, all_failed) = instance.rehearse(run_round(batch, &mut inputs, &journal, &mut retry)).await?;
        // While the server stops, no input is given up on.
        if !all_failed?
            || round.is_doomed()
            || may_depend_on_held_work(batch, &round)?
            || *instance.server_stopping.borrow()
        {
            batch.deferred.is_refuted = true;
            return Err(Error::conflict("the batch runs again"));
        }
    }
    for input in inputs.iter().filter(|input| input.is_own) {
        batch.report.errors += retries + 1;
        batch.give_up(input.processed, &input.source, &input.entry.as_entry(), retries + 1, &input.failure)?;
    }
    Ok(())
}

/// Tries each input once. Returns whether all failed in a way that lets them go on sharing.
async fn run_round<'a>(
    batch: &mut Batch<'a>,
    inputs: &mut [DeferredInput],
    journal: &WriteJournal,
    retry: &mut impl FnMut(&mut Batch<'a>, &DeferredInput) -> Result<CallStatus<()>>,
) -> Result<bool> {
    let (ctx, deadline) = (&batch.instance.ctx, Deadline::about(ROUND_DURATION_MAX));
    for input in inputs {
        if batch.handler.is_none() || deadline.has_passed() {
            return Ok(false);
        }
        show_progress();
        ctx.with_txn(|txn| {
            journal.apply(input.step.clone(), txn);
            Ok(())
        })?;
        let status = retry(batch, input)?;
        let Err(failure) = batch.finish_call(status).await else { return Ok(false) };
        batch.handler.take_if(|_| failure.needs_rebuild());
        if failure.needs_rebuild() || ctx.last_call_used_service() {
            return Ok(false);
        }
        input.failure = failure;
    }
    Ok(true)
}

/// Whether the retries of a round read a dataset while the batch holds up work that may write it.
fn may_depend_on_held_work(batch: &Batch<'_>, round: &Txn) -> Result<bool> {
    if !round.has_read_cells() {
        return Ok(false);
    }
    let FlowletPlan { spec, wiring, .. } = batch.plan;
    let (_, first_timer_ms) = keyed_state::count_and_first(&**round.snapshot(), wiring.timers, 1)?;
    let pauses_end_ms = batch.instance.ctx.now_ms().cast_signed() + TIMER_MARGIN_MS;
    batch.instance.ctx.with_txn(|txn| {
        Ok(spec.from.len() > 1
            || first_timer_ms.is_some_and(|time_ms| time_ms <= pauses_end_ms)
            || txn.has_written_state(wiring.timers)
            || txn.has_appends_except_to(wiring.dead_letters)
            // A changelog gets its records from a hook, and so only at the commit.
            || txn.has_commit_hooks())
    })
}
