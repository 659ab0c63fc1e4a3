//! Where a flowlet commits: the transaction around each batch of inputs, timers or windows.
//!
//! A batch's writes and the checkpoint after it are one commit, on the condition that the stored checkpoint is still
//! the one that this instance last wrote. The checkpoint in memory advances only once that commit has succeeded.
//!
//! Under a backlog a batch of inputs may be **overlapped**: it commits while the next one works, which begins where it
//! ended and sees its writes (`storage/txn/overlap.rs`). The overlapped commit must be finished before another batch or
//! callback commits. If it has failed, the next batch is discarded, and both run again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batch::{Batch, BatchEnding, BatchReport};
use super::deferred::DeferredInputs;
use super::failure_isolation::FailureTracker;
use super::plan::FlowletPlan;
use super::retry_policy::SharingPolicy;
use super::shared_retries::{self, retry_handler};
use crate::actors::instance::{Instance, PreparedTxn};
use crate::apps::api::handlers::Flowlet;
use crate::model::clock::Deadline;
use crate::model::error::Result;
use crate::model::log_line::Level;
use crate::storage::checkpoint::positions::OwnedCheckpoint;
use crate::storage::records::checkpoints::Checkpoint;
use crate::storage::txn::database::{Attempts, CommitOutcome};
use crate::storage::txn::overlap::PendingCommit;

/// A conflict of an overlapped batch loses two, so this many must have committed in a row before one is overlapped.
const COMMITS_BEFORE_OVERLAP: u32 = 3;

pub struct BatchRunner {
    pub plan: Arc<FlowletPlan>,
    /// The user's code. `None` after a failure that requires it to be rebuilt.
    pub handler: Option<Box<dyn Flowlet>>,
    pub instance: Instance,
    pub checkpoint: OwnedCheckpoint,
    pub failure_tracker: FailureTracker,
    /// By [`BatchKind`], since inputs that succeed say nothing about timers.
    sharing: [SharingPolicy; 2],
    /// By [`BatchKind`] too, or each commit of one kind would wipe out what the other has learnt.
    attempts: [Attempts; 2],
    overlapped: Option<OverlappedBatch>,
    commits_in_a_row: u32,
}

#[derive(Clone, Copy)]
pub enum BatchKind {
    Inputs,
    Timers,
}

/// What holds once a batch has committed.
struct BatchResult {
    kind: BatchKind,
    began: Instant,
    checkpoint: OwnedCheckpoint,
    report: BatchReport,
    policy: SharingPolicy,
    has_shared_retries: bool,
}

/// A batch that has done its work, and is to be committed, overlapped or discarded.
pub struct PreparedBatch {
    txn: PreparedTxn,
    result: BatchResult,
}

/// A batch whose commit is under way.
struct OverlappedBatch {
    pending: PendingCommit,
    result: BatchResult,
    readers_used: usize,
}

/// How a batch's commit has ended.
pub struct BatchOutcome {
    /// `None` if the batch must run again.
    pub report: Option<BatchReport>,
    pub began: Instant,
    pub commit: Duration,
}

impl BatchRunner {
    pub fn new(
        plan: Arc<FlowletPlan>,
        instance: Instance,
        checkpoint: OwnedCheckpoint,
        failure_tracker: FailureTracker,
    ) -> Self {
        let (handler, attempts, sharing, overlapped, commits_in_a_row) = Default::default();
        Self { plan, handler, instance, checkpoint, attempts, failure_tracker, sharing, overlapped, commits_in_a_row }
    }

    pub fn input_attempts(&self) -> &Attempts {
        &self.attempts[BatchKind::Inputs as usize]
    }

    /// Runs one batch, and commits it together with the checkpoint as `work` leaves that. `None` means that nothing was
    /// applied, as after a conflict, and the batch must run again.
    pub async fn run<T>(
        &mut self,
        kind: BatchKind,
        duration: Duration,
        work: impl AsyncFnOnce(&mut Batch<'_>, &mut Checkpoint) -> Result<T>,
    ) -> Result<Option<(BatchReport, T)>> {
        let Some((batch, value)) = self.prepare(kind, duration, work).await? else { return Ok(None) };
        Ok(self.commit(batch).await?.map(|report| (report, value)))
    }

    /// The first half of [`Self::run`].
    pub async fn prepare<T>(
        &mut self,
        kind: BatchKind,
        duration: Duration,
        work: impl AsyncFnOnce(&mut Batch<'_>, &mut Checkpoint) -> Result<T>,
    ) -> Result<Option<(PreparedBatch, T)>> {
        let Self { plan, handler, instance, checkpoint, attempts, failure_tracker, sharing, overlapped, .. } = self;
        let (policy, mut deferred) = (&mut sharing[kind as usize], DeferredInputs::default());
        let (pending, checkpoint) = match overlapped {
            Some(OverlappedBatch { pending, result, .. }) => (Some(pending), &result.checkpoint),
            None => (None, &*checkpoint),
        };
        let (next_txn, began) = (pending.as_ref().map(|pending| pending.next_txn()), Instant::now());
        let prepared = instance.prepare(next_txn, &attempts[kind as usize], async |ctx| {
            let (mut advanced, work_began, deadline) = (checkpoint.clone(), Instant::now(), Deadline::about(duration));
            let mut batch = Batch {
                instance,
                failure_tracker,
                plan,
                handler,
                deadline,
                pending_commit: pending,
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
            ctx.write_back_objects();
            let is_doomed = ctx.with_txn(|txn| Ok(txn.is_doomed()))?;
            batch.log_lines.iter().filter(|_| !is_doomed).for_each(|line| instance.report(Level::Error, line));
            batch.report.busy = work_began.elapsed().saturating_sub(batch.report.paused);
            ctx.with_txn(|txn| {
                checkpoint.fence(txn);
                txn.set_origin(batch.report.origin_ms);
                if advanced.checkpoint != checkpoint.checkpoint {
                    advanced.save(txn);
                }
                Ok((advanced, batch.report, value))
            })
        });
        let prepared = prepared.await;
        if deferred.is_refuted {
            policy.after_discard();
            self.commits_in_a_row = 0;
            return Ok(None);
        }
        let (txn, (checkpoint, report, value)) = prepared?;
        deferred.policy.after_commit(deferred.has_shared);
        let result = BatchResult {
            kind,
            began,
            checkpoint,
            report,
            policy: deferred.policy,
            has_shared_retries: deferred.has_shared,
        };
        Ok(Some((PreparedBatch { txn, result }, value)))
    }

    /// The second half of [`Self::run`].
    pub async fn commit(&mut self, PreparedBatch { txn, result }: PreparedBatch) -> Result<Option<BatchReport>> {
        assert!(self.overlapped.is_none(), "a batch commits only after the one before it");
        let outcome = self.instance.commit(txn, &mut self.attempts[result.kind as usize]).await?;
        if outcome == CommitOutcome::Committed {
            self.sharing[result.kind as usize] = result.policy;
        }
        Ok(self.conclude(result, outcome))
    }

    pub fn discard(&mut self, PreparedBatch { result, .. }: PreparedBatch) {
        self.instance.ctx.end_txn(false);
        self.conclude(result, CommitOutcome::Retry);
    }

    /// Whether a batch has left a backlog, and nothing speaks against working on that while it commits.
    pub fn may_overlap(&self, PreparedBatch { txn, result }: &PreparedBatch) -> bool {
        // An application that bounds its batches may count on each being committed before the next begins.
        result.report.ending == BatchEnding::Full
            && !self.plan.spec.ends_batch_by_count(result.report.processed)
            && self.handler.is_some()
            && self.commits_in_a_row >= COMMITS_BEFORE_OVERLAP
            && self.instance.may_overlap(txn)
    }

    /// Begins a batch's commit, which [`Self::finish_overlapped`] must end.
    pub async fn overlap(&mut self, PreparedBatch { txn, result }: PreparedBatch, readers_used: usize) {
        assert!(self.overlapped.is_none(), "a batch commits only after the one before it");
        // The next batch must know of the inputs that this one has given up on.
        self.sharing[result.kind as usize] = result.policy;
        self.overlapped =
            Some(OverlappedBatch { pending: self.instance.begin_commit(txn).await, result, readers_used });
    }

    /// Waits for the overlapped commit, if there is one. It also returns how many readers that batch has used.
    pub async fn finish_overlapped(&mut self) -> Result<Option<(BatchOutcome, usize)>> {
        let Some(OverlappedBatch { pending, result, readers_used }) = self.overlapped.take() else { return Ok(None) };
        let ((outcome, commit), began) =
            (self.instance.end_commit(pending, &mut self.attempts[result.kind as usize]).await?, result.began);
        Ok(Some((BatchOutcome { report: self.conclude(result, outcome), began, commit }, readers_used)))
    }

    fn conclude(&mut self, result: BatchResult, outcome: CommitOutcome) -> Option<BatchReport> {
        let BatchResult { kind, checkpoint, report, has_shared_retries, .. } = result;
        if outcome == CommitOutcome::Retry {
            if has_shared_retries {
                self.sharing[kind as usize].after_discard();
            }
            self.commits_in_a_row = 0;
            return None;
        }
        if checkpoint.checkpoint != self.checkpoint.checkpoint {
            self.plan.progress.notify_one();
        }
        (self.checkpoint, self.commits_in_a_row) = (checkpoint, self.commits_in_a_row.saturating_add(1));
        // A failure counts only once its batch has committed, so that a conflict uses up no retry.
        if let BatchEnding::Retry { input_id: (log, offset), failures } = report.ending {
            self.failure_tracker.failure_counts.insert(log, (offset, failures));
        }
        Some(report)
    }
}
