//! One batch of a flowlet instance: as many inputs as fit its bounds, in one transaction. An input that fails is rolled
//! back alone, and the inputs before it still commit. `batch_runner.rs` does the commit.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::deferred::{DeferredInput, DeferredInputs, OwnedEntry};
use super::failure_isolation::{FailureTracker, InputId};
use super::plan::FlowletPlan;
use super::retry_policy::allows_sharing;
use super::skips::SkippedInputs;
use crate::actors::instance::Instance;
use crate::apps::api::handlers::Flowlet;
use crate::apps::context::calls::CallStatus;
use crate::apps::context::lineage_recorder::LineageTarget;
use crate::apps::context::{Context, Continuation};
use crate::apps::failure::{self, Failure};
use crate::apps::payload::Input;
use crate::model::clock::{Deadline, TimeMs};
use crate::model::error::{Error, Result, quoted};
use crate::model::event::{Entry, Offset};
use crate::model::input_ranges::InputRange;
use crate::model::names::Namespace;
use crate::model::spec::{InputSource, OnFailure};
use crate::storage::catalog::streams;
use crate::storage::catalog::wiring::InputWiring;
use crate::storage::dataset::changelog::unlogged_reason;
use crate::storage::engine::chunk::Selection;
use crate::storage::engine::store::Snapshot;
use crate::storage::log::dead_letters::{self, DeadLetterLabel};
use crate::storage::log::{self, LogReader};
use crate::storage::txn::Txn;
use crate::storage::txn::overlap::PendingCommit;

/// A batch takes no more inputs once its transaction is this large.
const TXN_BYTES: usize = 16 << 20;

/// One input of the flowlet, with a reader of its log.
pub struct InputReader {
    pub wiring: InputWiring,
    pub log_reader: LogReader,
}

impl InputReader {
    pub fn new(wiring: InputWiring) -> Self {
        Self { log_reader: LogReader::new(wiring.log), wiring }
    }

    /// The offsets that can be read now.
    pub fn live(&self, txn: &mut Txn, namespace: &Namespace, now_ms: TimeMs) -> Result<Range<Offset>> {
        if let Some(name) = &self.wiring.stream {
            let stream = streams::get(txn, &namespace.stream(name.clone()))?;
            return streams::live_offsets(&**txn.snapshot(), &stream, now_ms);
        }
        log::state(&**txn.snapshot(), self.wiring.log).map(|state| state.start..state.end)
    }
}

/// Why a batch ended.
#[derive(Debug, Default, PartialEq, Eq)]
pub enum BatchEnding {
    #[default]
    CaughtUp,
    Full,
    /// The batch stops before an input that failed and has retries left.
    Retry {
        input_id: InputId,
        failures: u64,
    },
    /// The batch stops before an input that must stop the flow.
    Halt(String),
}

#[derive(Debug, Default)]
pub struct BatchReport {
    pub ending: BatchEnding,
    /// Inputs that were applied or given up on.
    pub processed: u64,
    pub bytes: u64,
    pub errors: u64,
    pub dead_letters: u64,
    pub skips: SkippedInputs,
    pub late: u64,
    /// Offsets of streams that expired or were truncated before this instance reached them.
    pub gap: u64,
    /// This instance's estimated part of the events in `gap`.
    pub missed: u64,
    /// The ingestion time of the oldest stream event from which the inputs derive.
    pub origin_ms: Option<TimeMs>,
    /// Time spent on the inputs, without the commit.
    pub busy: Duration,
    /// Time spent in shared pauses, which is no part of `busy`.
    pub paused: Duration,
    /// The part of `busy` that went into decoding and encoding large accumulators.
    pub coding: Duration,
}

impl BatchReport {
    #[inline]
    pub fn include_origin(&mut self, origin_ms: TimeMs) {
        self.origin_ms = Some(self.origin_ms.map_or(origin_ms, |oldest| oldest.min(origin_ms)));
    }
}

pub struct Batch<'a> {
    pub instance: &'a Instance,
    pub failure_tracker: &'a FailureTracker,
    pub plan: &'a FlowletPlan,
    /// The user's code. A failure that requires it to be rebuilt sets this to `None`, which ends the batch.
    pub handler: &'a mut Option<Box<dyn Flowlet>>,
    pub deadline: Deadline,
    /// The commit of the batch before, if this one overlaps it.
    pub pending_commit: Option<&'a mut PendingCommit>,
    pub report: BatchReport,
    pub deferred: DeferredInputs,
    /// The errors to log just before the commit, so that a batch that a successful retry discards logs none.
    pub log_lines: Vec<String>,
}

impl Batch<'_> {
    /// The snapshot to read an input from, and its offsets there.
    pub fn open(&self, reader: &InputReader) -> Result<(Arc<dyn Snapshot>, Range<Offset>)> {
        let ctx = &self.instance.ctx;
        ctx.with_txn(|txn| Ok((txn.snapshot().clone(), reader.live(txn, ctx.namespace(), ctx.now_ms())?)))
    }

    /// Records in the run's lineage that this input has been read.
    pub fn record_read(&self, wiring: &InputWiring) {
        wiring.stream.iter().for_each(|stream| self.instance.ctx.record_read(LineageTarget::Stream(stream.clone())));
        if let Some(InputSource::Changes(dataset)) = &wiring.source {
            self.instance.ctx.record_read(LineageTarget::Dataset(dataset.clone()));
        }
    }

    /// A replayed dead letter counts as a read of the input that it first came from.
    #[cold]
    pub fn record_replayed_read(&self, source: &InputSource) {
        let inputs = self.plan.inputs.iter().filter(|wiring| wiring.source.as_ref() == Some(source));
        inputs.for_each(|wiring| self.record_read(wiring));
    }

    /// Moves a range past the records that its input has lost to retention, and counts them if the input is a stream.
    pub fn skip_gap(&mut self, wiring: &InputWiring, range: &mut InputRange, live_start: Offset) {
        let first_live = live_start.clamp(range.from, range.to);
        if wiring.stream.is_some() {
            self.report.gap += first_live - range.from;
            self.report.missed += range.part_of(first_live - range.from);
        }
        range.from = first_live;
    }

    /// Processes `ranges` in order, and advances each past the records that the batch is done with. A range is begun
    /// only once the one before it is finished, which keeps the order within a key group after a rescale.
    pub async fn read(&mut self, reader: &mut InputReader, ranges: &mut Vec<InputRange>) -> Result<()> {
        let ((snapshot, live), inputs_before) = (self.open(reader)?, self.report.processed + self.report.errors);
        let snapshot = &*snapshot;
        while let Some(range) = ranges.first_mut() {
            self.skip_gap(&reader.wiring, range, live.start);
            reader.log_reader.select(range.groups_of_stored_keys().map_or(Selection::All, Selection::KeyGroups));
            while let Some(rest) = self.process_range(snapshot, reader, range, live.end)? {
                let result = self.instance.ctx.finish_call(rest).await;
                let entry = reader.log_reader.entry(snapshot, range.from)?;
                range.from += u64::from(self.end_input(&reader.wiring, &entry, result)?);
            }
            if range.from < range.to {
                break;
            }
            ranges.remove(0);
        }
        if self.report.processed + self.report.errors > inputs_before {
            self.record_read(&reader.wiring);
        }
        Ok(())
    }

    /// Processes a range until it or the batch ends. If a call has to wait, this returns that call's continuation.
    #[inline(never)]
    fn process_range(
        &mut self,
        snapshot: &dyn Snapshot,
        reader: &mut InputReader,
        range: &mut InputRange,
        end: Offset,
    ) -> Result<Option<Continuation>> {
        let InputReader { wiring, log_reader } = reader;
        while range.from < range.to.min(end) && self.report.ending == BatchEnding::CaughtUp {
            let chunk = log_reader.chunk(snapshot, range.from)?;
            let (origin_ms, end) = (chunk.header.origin_ms, chunk.offsets().end.min(range.to).min(end));
            while range.from < end && matches!(self.report.ending, BatchEnding::CaughtUp) {
                // The pieces that are not loaded have no record of this range.
                range.from = chunk.next_loaded(range.from).min(end);
                if range.from == end {
                    break;
                }
                let entry = chunk.entry(range.from)?;
                if range.holds(&entry) {
                    self.report.include_origin(origin_ms);
                    let result = match self.begin_input(wiring, &entry)? {
                        CallStatus::Done(result) => result,
                        CallStatus::Waiting(rest) => return Ok(Some(rest)),
                    };
                    range.from += u64::from(self.end_input(wiring, &entry, result)?);
                } else {
                    range.from += 1;
                }
            }
            // Skipping the records of other instances takes time too.
            if self.report.ending == BatchEnding::CaughtUp && self.deadline.has_passed() {
                self.report.ending = BatchEnding::Full;
            }
        }
        Ok(None)
    }

    /// Accounts for the result of an input's call. Returns false if the batch must stop before this input.
    #[inline]
    pub fn end_input(&mut self, wiring: &InputWiring, entry: &Entry<'_>, result: failure::Result) -> Result<bool> {
        self.leave_call();
        if let Err(failure) = result {
            let input_id = (wiring.log, entry.offset);
            if !with_original(wiring, entry, |source, original| {
                Ok(self.defer(self.report.processed, input_id, source, original, &failure, true)?
                    || self.handle_failure(input_id, source, original, &failure)?)
            })? {
                return Ok(false);
            }
        }
        self.report.processed += 1;
        self.report.bytes += entry.record.body.len() as u64;
        if self.is_exhausted()? || self.report.processed >= self.plan.spec.batch || self.deadline.has_passed() {
            self.report.ending = BatchEnding::Full;
        }
        Ok(true)
    }

    /// Whether the batch's transaction or its handler can take no more inputs.
    #[inline]
    pub fn is_exhausted(&self) -> Result<bool> {
        let txn_is_full = self.instance.ctx.with_txn(|txn| Ok(txn.live_bytes() >= TXN_BYTES || txn.is_doomed()))?;
        Ok(txn_is_full || self.handler.is_none() || self.instance.is_contending())
    }

    pub fn stall_reason(&self, input_id: InputId) -> Option<&str> {
        self.failure_tracker.stalled.iter().find(|(stalled, _)| *stalled == input_id).map(|(_, reason)| reason.as_str())
    }

    /// Begins a call on behalf of an input, which is blamed if the thread stalls before [`Self::leave_call`].
    #[inline]
    pub fn enter_call(
        &mut self,
        input_id: InputId,
        call: impl FnOnce(&mut dyn Flowlet, &Context) -> failure::Result,
    ) -> Result<CallStatus<()>> {
        if let Some(reason) = self.stall_reason(input_id) {
            return Ok(CallStatus::Done(Err(Failure::traced(reason, ""))));
        }
        let (ctx, handler) =
            (&self.instance.ctx, self.handler.as_mut().ok_or_else(|| Error::internal("a batch has no handler"))?);
        self.failure_tracker.current.offset.store(input_id.1, Relaxed);
        self.failure_tracker.current.log.store(input_id.0.0, Relaxed);
        Ok(ctx.begin_call(|| call(&mut **handler, ctx)))
    }

    #[inline]
    pub fn leave_call(&self) {
        self.failure_tracker.current.log.store(0, Relaxed);
    }

    /// Waits for the end of a call that [`Self::enter_call`] has begun, and leaves it.
    pub async fn finish_call(&self, status: CallStatus<()>) -> failure::Result {
        let result = match status {
            CallStatus::Done(result) => result,
            CallStatus::Waiting(rest) => self.instance.ctx.finish_call(rest).await,
        };
        self.leave_call();
        result
    }

    #[inline]
    pub fn begin_input(&mut self, wiring: &InputWiring, entry: &Entry<'_>) -> Result<CallStatus<()>> {
        let input_id = (wiring.log, entry.offset);
        with_original(wiring, entry, |source, entry| {
            if wiring.source.is_none() {
                self.record_replayed_read(source);
            }
            let plan = self.plan;
            self.enter_call(input_id, |handler, ctx| call_handler(plan, handler, source, entry, ctx))
        })
    }

    /// How often an input has failed in batches that have committed.
    fn earlier_failures(&self, (log, offset): InputId) -> u64 {
        let earlier = self.failure_tracker.failure_counts.get(&log).filter(|(failed, _)| *failed == offset);
        earlier.map_or(0, |(_, failures)| *failures)
    }

    /// Puts off the retries of an input that has just failed, if they can be shared (`shared_retries.rs`). The batch
    /// then goes on as if the input had been given up on. `position` is the number of inputs before it in the batch.
    #[cold]
    pub fn defer(
        &mut self,
        position: u64,
        id: InputId,
        source: &InputSource,
        input: &Entry<'_>,
        failure: &Failure,
        is_own: bool,
    ) -> Result<bool> {
        let (earlier, instance) = (self.earlier_failures(id), self.instance);
        if earlier >= self.plan.spec.retries {
            self.deferred.policy.give_up(position);
            return Ok(false);
        }
        // With priority, the batch would pause while it holds up the very writes that a retry may need.
        let must_be_alone = earlier > 0
            || failure.needs_rebuild()
            || self.stall_reason(id).is_some()
            || instance.ctx.last_call_used_service()
            || instance.has_priority();
        if must_be_alone || !self.deferred.policy.shares(position) || !allows_sharing(&self.plan.spec) {
            return Ok(false);
        }
        instance.ctx.write_back_objects();
        let step = instance.ctx.with_txn(|txn| {
            txn.charge(input.record.size_bytes() + failure.to_string().len());
            Ok(self.deferred.journal.end_step(txn))
        })?;
        let (source, entry, failure) = (source.clone(), OwnedEntry::new(input), failure.clone());
        let processed = self.report.processed;
        self.deferred.inputs.push(DeferredInput { id, source, entry, failure, is_own, processed, step });
        self.deferred.policy.give_up(position);
        Ok(true)
    }

    /// Returns how often an input has failed, once it has no retries left. Until then this returns `None`, and ends the
    /// batch before the input.
    pub fn count_failure(&mut self, input_id: InputId, failure: &Failure) -> Option<u64> {
        self.handler.take_if(|_| failure.needs_rebuild());
        let failures = self.earlier_failures(input_id) + 1;
        // While the server stops, a service that the flowlet calls may have stopped first. That is not the input's
        // fault.
        if (failures <= self.plan.spec.retries || *self.instance.server_stopping.borrow())
            && self.stall_reason(input_id).is_none()
        {
            self.report.ending = BatchEnding::Retry { input_id, failures };
            return None;
        }
        Some(failures)
    }

    /// Retries a failed input, or else applies the flowlet's `onFailure`. Returns false if the batch must stop before
    /// the input.
    #[cold]
    pub fn handle_failure(
        &mut self,
        input_id: InputId,
        source: &InputSource,
        input: &Entry<'_>,
        failure: &Failure,
    ) -> Result<bool> {
        self.report.errors += 1;
        let Some(failures) = self.count_failure(input_id, failure) else { return Ok(false) };
        self.give_up(self.report.processed, source, input, failures, failure)?;
        Ok(self.plan.spec.on_failure != OnFailure::Stop)
    }

    fn log_later(&mut self, line: String) -> Result<()> {
        self.instance.ctx.with_txn(|txn| {
            txn.charge(line.len());
            self.log_lines.push(line);
            Ok(())
        })
    }

    /// Applies the flowlet's `onFailure` to an input, before which the batch had processed `processed`.
    pub fn give_up(
        &mut self,
        processed: u64,
        source: &InputSource,
        input: &Entry<'_>,
        failures: u64,
        failure: &Failure,
    ) -> Result<()> {
        let what = match source {
            InputSource::Timer | InputSource::Window => {
                format!("a {source} of {}", quoted(input.record.key.unwrap_or_default()))
            }
            _ => format!("input {} of {source}", input.offset),
        };
        match self.plan.spec.on_failure {
            OnFailure::Stop => self.report.ending = BatchEnding::Halt(format!("{what} failed: {failure}")),
            OnFailure::Skip => {
                self.log_later(format!("{what} is skipped: {failure}"))?;
                self.report.skips.add(processed, failure);
            }
            OnFailure::DeadLetter => {
                self.log_later(format!("{what} is now a dead letter: {failure}"))?;
                self.instance.ctx.with_txn(|txn| {
                    dead_letters::add(txn, &self.plan.wiring, source, input, failures, failure.to_string());
                    Ok(())
                })?;
                self.report.dead_letters += 1;
            }
        }
        Ok(())
    }
}

#[inline]
pub fn call_handler(
    plan: &FlowletPlan,
    handler: &mut dyn Flowlet,
    source: &InputSource,
    entry: &Entry<'_>,
    ctx: &Context,
) -> failure::Result {
    let input = Input { entry, is_event: source.has_events(), is_typed_change: false };
    match source {
        InputSource::Timer => handler.on_timer(input.key().unwrap_or_default(), entry.time_ms, ctx),
        InputSource::Changes(_) => match unlogged_reason(entry.record.body) {
            Some(reason) => Err(Failure::traced(reason, "")),
            None => plan.with_input(source, entry, |input| handler.process(input, ctx)),
        },
        _ => handler.process(&input, ctx),
    }
}

/// Calls `visit` with an input and its source as they first arrived. Two kinds of record keep those in a label: a
/// replayed dead letter, and a stream event that a window has passed on as late. The latter is the only record in a
/// queue that has headers.
#[inline]
pub fn with_original<T>(
    wiring: &InputWiring,
    entry: &Entry<'_>,
    visit: impl FnOnce(&InputSource, &Entry<'_>) -> Result<T>,
) -> Result<T> {
    match &wiring.source {
        Some(source) if entry.record.headers.is_empty() || source.has_events() => visit(source, entry),
        _ => DeadLetterLabel::of(entry).and_then(|label| visit(&label.source, &label.original(entry))),
    }
}
