//! Where a flowlet commits: the transaction around each batch of inputs, timers or windows.
//!
//! A batch's writes and the checkpoint after it are one commit, on the condition that the stored checkpoint is still
//! the one that this instance last wrote. The checkpoint in memory advances only once that commit has succeeded.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batch::{Batch, BatchEnding, BatchReport};
use super::failure_isolation::FailureTracker;
use super::plan::FlowletPlan;
use crate::actors::instance::Instance;
use crate::apps::api::handlers::Flowlet;
use crate::model::clock::Deadline;
use crate::model::error::Result;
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
}

impl BatchRunner {
    /// Runs one batch, and commits it together with the checkpoint as `work` leaves that. `None` means that nothing was
    /// applied, as after a conflict, and the batch must run again.
    pub async fn run<T>(
        &mut self,
        duration: Duration,
        work: impl AsyncFnOnce(&mut Batch<'_>, &mut Checkpoint) -> Result<T>,
    ) -> Result<Option<(BatchReport, T)>> {
        let Self { plan, handler, instance, checkpoint, attempts, failure_tracker } = self;
        let attempt = instance.attempt(attempts, async |ctx| {
            let (mut advanced, began, deadline) = (checkpoint.clone(), Instant::now(), Deadline::about(duration));
            let mut batch =
                Batch { instance, failure_tracker, plan, handler, deadline, report: BatchReport::default() };
            let value = work(&mut batch, &mut advanced.checkpoint).await?;
            batch.report.busy = began.elapsed();
            ctx.with_txn(|txn| {
                checkpoint.fence(txn);
                txn.set_origin(batch.report.origin_ms);
                if advanced.checkpoint != checkpoint.checkpoint {
                    advanced.save(txn);
                }
                Ok((advanced, batch.report, value))
            })
        });
        let Some((advanced, report, value)) = attempt.await? else { return Ok(None) };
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
