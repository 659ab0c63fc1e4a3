//! Where a flowlet commits: the transaction around each batch of inputs, timers or windows.
//!
//! A batch's writes and the checkpoint after it are one commit, on the condition that the stored checkpoint is still
//! the one that this instance last wrote. The checkpoint in memory advances only once that commit has succeeded.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batch::{Batch, BatchEnding, BatchReport};
use super::deferred::DeferredInputs;
use super::failure_isolation::FailureTracker;
use super::plan::FlowletPlan;
use super::retry_policy::SharingPolicy;
use super::shared_retries::{self, retry_handler};
use crate::actors::instance::Instance;
use crate::apps::api::handlers::Flowlet;
use crate::model::clock::Deadline;
use crate::model::error::Result;
use crate::model::log_line::Level;
use crate::storage::checkpoint::positions::OwnedCheckpoint;
use crate::storage::records::checkpoints::Checkpoint;
use crate::storage::txn::database::Attempts;

pub struct BatchRunner {
    pub plan: Arc<FlowletPlan>,
    /// The user's code. `None` after a failure that requires it to be rebuilt.
    pub handler: Option<Box<dyn Flowlet>>,
    pub instance: Instance,
    pub checkpoint: OwnedCheckpoint,
    pub attempts: Attempts,
    pub failure_tracker: FailureTracker,
    /// By [`BatchKind`], since inputs that succeed say nothing about timers.
    pub sharing: [SharingPolicy; 2],
}

#[derive(Clone, Copy)]
pub enum BatchKind {
    Inputs,
    Timers,
}

impl BatchRunner {
    /// Runs one batch, and commits it together with the checkpoint as `work` leaves that. `None` means that nothing was
    /// applied, as after a conflict, and the batch must run again.
    pub async fn run<T>(
        &mut self,
        kind: BatchKind,
        duration: Duration,
        work: impl AsyncFnOnce(&mut Batch<'_>, &mut Checkpoint) -> Result<T>,
    ) -> Result<Option<(BatchReport, T)>> {
        let Self { plan, handler, instance, checkpoint, attempts, failure_tracker, sharing } = self;
        let (policy, mut deferred) = (&mut sharing[kind as usize], DeferredInputs::default());
        let attempt = instance.attempt(attempts, async |ctx| {
            let (mut advanced, began, deadline) = (checkpoint.clone(), Instant::now(), Deadline::about(duration));
            let mut batch = Batch {
                instance,
                failure_tracker,
                plan,
                handler,
                deadline,
                report: BatchReport::default(),
                deferred: DeferredInputs { policy: *policy, ..DeferredInputs::default() },
                log_lines: Vec::new(),
            };
            let mut value = work(&mut batch, &mut advanced.checkpoint).await;
            if value.is_ok() && !batch.deferred.inputs.is_empty() {
                value = Box::pin(shared_retries::settle(&mut batch, retry_handler)).await.and(value);
            }
            deferred = batch.deferred;
            let value = value?;
            batch.log_lines.iter().for_each(|line| instance.report(Level::Error, line));
            batch.report.busy = began.elapsed().saturating_sub(batch.report.paused);
            ctx.with_txn(|txn| {
                checkpoint.fence(txn);
                txn.set_origin(batch.report.origin_ms);
                if advanced.checkpoint != checkpoint.checkpoint {
                    advanced.save(txn);
                }
                Ok((advanced, batch.report, value))
            })
        });
        let outcome = attempt.await;
        let Some((advanced, report, value)) = (if deferred.is_refuted { None } else { outcome? }) else {
            if deferred.has_shared {
                policy.after_discard();
            }
            return Ok(None);
        };
        *policy = deferred.policy;
        policy.after_commit(deferred.has_shared);
        if advanced.checkpoint != checkpoint.checkpoint {
            plan.progress.notify_one();
        }
        *checkpoint = advanced;
        // A failure counts only once its batch has committed, so that a conflict uses up no retry.
        if let BatchEnding::Retry { input_id: (log, offset), failures } = report.ending {
            failure_tracker.failure_counts.insert(log, (offset, failures));
        }
        Ok(Some((report, value)))
    }
}
