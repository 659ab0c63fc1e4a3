//! One batch of a flowlet with windows: adds inputs to their windows, and closes the windows that the watermark has
//! passed. Each input and each closing is one step.
//!
//! A call that fails may leave an accumulator half changed, which no savepoint covers. So the batch is abandoned and
//! run again up to that step, and a failure is handled only when it is the first step of its batch. A call that has
//! touched no accumulator in memory needs none of this, and its retries may be shared (`shared_retries.rs`).

use std::ops::{ControlFlow, Range};
use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::actors::flow::batch::{Batch, BatchEnding, InputReader, with_original};
use crate::actors::flow::failure_isolation::{InputId, input_id_in_state};
use crate::actors::flow::shared_retries;
use crate::actors::supervision::show_progress;
use crate::apps::context::Context;
use crate::apps::context::calls::CallStatus;
use crate::apps::context::open_windows::{InputOutcome, OpenWindows, WindowScope};
use crate::apps::failure::{self, Failure, catch_panic};
use crate::model::clock::Deadline;
use crate::model::error::{Error, Result};
use crate::model::event::{Entry, Offset, Record};
use crate::model::input_ranges::InputRange;
use crate::model::key_groups::{KEY_GROUPS, has_key};
use crate::model::log_line::Level;
use crate::model::spec::{InputSource, OnFailure};
use crate::model::text::to_json;
use crate::model::window::{EventMs, KeyGroupProgress, LATE, NEVER, WindowSpec};
use crate::storage::catalog::wiring::InputWiring;
use crate::storage::checkpoint::bitmaps::ConsumedOffsets;
use crate::storage::checkpoint::keyed_state::{self, split_key, split_time};
use crate::storage::engine::store::LogId;
use crate::storage::log::dead_letters::DeadLetterLabel;

const PAGE_KEYS: usize = 4096;
const PAGE_BYTES: usize = 4 << 20;
/// Closing goes on this long past the batch's time, since what is left must be written to the store.
const CLOSING_GRACE: Duration = Duration::from_millis(250);

pub struct WindowBatch<'a, 'b> {
    pub batch: &'a mut Batch<'b>,
    open_windows: &'a mut dyn OpenWindows,
    pub progress: &'a mut KeyGroupProgress,
    spec: WindowSpec,
    ahead_ms: u64,
    steps: u64,
    steps_max: u64,
    closing_deadline: Deadline,
    /// Whether a step has written windows to the transaction. The batch's snapshot does not show them, so the batch can
    /// then close no window.
    has_flushed: bool,
    /// Whether accumulators were cached when the batch began.
    had_cached: bool,
    /// The stored key from which windows are still to be closed.
    pub resume: Option<Vec<u8>>,
    /// Set when the batch is abandoned, to the number of steps that the next batch may take.
    pub retry_steps: Option<u64>,
    /// The records that the batch has kept of each input that it has read, if the instance writes bitmaps.
    pub consumed: Option<Vec<(LogId, ConsumedOffsets)>>,
    /// Whether the last input was this instance's own.
    was_own: bool,
}

/// The body of a window's dead letter.
#[derive(Deserialize)]
struct DeadLetterBody<'a> {
    start: EventMs,
    end: EventMs,
    #[serde(borrow)]
    accumulator: &'a RawValue,
}

/// Closes a window from the record of its dead letter.
fn close_dead_letter(open_windows: &mut dyn OpenWindows, dead_letter: &Entry<'_>, ctx: &Context) -> failure::Result {
    let key = String::from_utf8_lossy(dead_letter.record.key.unwrap_or_default());
    let DeadLetterBody { start, end, accumulator } = serde_json::from_slice(dead_letter.record.body)?;
    open_windows.close_from_json(&key, start..end, accumulator.get().as_bytes(), ctx)
}

impl<'a, 'b> WindowBatch<'a, 'b> {
    pub fn new(
        batch: &'a mut Batch<'b>,
        open_windows: &'a mut dyn OpenWindows,
        progress: &'a mut KeyGroupProgress,
        spec: WindowSpec,
        ahead_ms: u64,
        steps_max: u64,
        resume: Option<Vec<u8>>,
    ) -> Self {
        let closing_deadline = Deadline::about(batch.deadline.left() + CLOSING_GRACE);
        Self {
            had_cached: open_windows.has_cached(),
            batch,
            open_windows,
            progress,
            spec,
            ahead_ms,
            steps: 0,
            steps_max,
            closing_deadline,
            has_flushed: false,
            resume,
            retry_steps: None,
            consumed: None,
            was_own: false,
        }
    }

    /// Whether the batch may take another step. If not, this ends it.
    #[inline]
    fn can_step(&mut self, deadline: Deadline) -> Result<bool> {
        if !matches!(self.batch.report.ending, BatchEnding::CaughtUp | BatchEnding::Full) {
            return Ok(false);
        }
        let is_full =
            self.steps >= self.steps_max || self.batch.is_exhausted()? || self.steps > 0 && deadline.has_passed();
        if is_full {
            self.batch.report.ending = BatchEnding::Full;
        }
        Ok(!is_full)
    }

    #[inline]
    fn enter_call(
        &mut self,
        input_id: InputId,
        call: impl FnOnce(&mut dyn OpenWindows, &WindowScope<'_>) -> failure::Result,
    ) -> Result<CallStatus<()>> {
        let (shape, state) = (self.spec.shape, self.batch.plan.wiring.windows);
        self.batch.enter_call(input_id, |_, ctx| {
            call(self.open_windows, &WindowScope { ctx, shape, state, progress: self.progress })
        })
    }

    #[cold]
    fn retry_with_steps(&mut self, steps: u64, failure: &Failure) -> Error {
        self.batch.handler.take_if(|_| failure.needs_rebuild());
        self.retry_steps = Some(steps);
        Error::conflict("the batch runs again")
    }

    /// Isolates a failure that may have changed an accumulator. After earlier steps this abandons the batch; otherwise
    /// the failed step becomes the batch's only one.
    fn isolate(&mut self, failure: &Failure) -> Result<()> {
        // The cache may have taken memory that the call needed, so such a failure counts only if it recurs without it.
        if self.steps > 0 || self.had_cached && failure.needs_rebuild() {
            return Err(self.retry_with_steps(self.steps.max(1), failure));
        }
        self.open_windows.clear();
        self.steps_max = 1;
        Ok(())
    }

    /// Adds the inputs before the offset `until`. `others_ms` is given if this input is in order, and is the least
    /// trusted time of the other inputs. Each event time then moves the watermark at once, up to that.
    pub async fn read(&mut self, reader: &mut InputReader, until: Offset, others_ms: Option<EventMs>) -> Result<()> {
        let ((snapshot, live), log) = (self.batch.open(reader)?, reader.wiring.log.0);
        let mut input_progress = self.progress.inputs[&log];
        let mut range = InputRange::of_key_groups(self.progress.key_groups, input_progress.offset);
        self.batch.skip_gap(&reader.wiring, &mut range, live.start);
        let mut consumed = ConsumedOffsets::default();
        if range.from > input_progress.offset {
            consumed.leave_unchecked_before(range.from);
        }
        input_progress.offset = range.from;
        let end = live.end.min(until);
        while input_progress.offset < end && self.batch.report.ending == BatchEnding::CaughtUp {
            let chunk = reader.log_reader.chunk(&*snapshot, input_progress.offset)?;
            let end = chunk.offsets().end.min(end);
            self.batch.report.include_origin(chunk.header.origin_ms);
            self.batch.record_read(&reader.wiring);
            while input_progress.offset < end && self.can_step(self.batch.deadline)? {
                let entry = chunk.entry(input_progress.offset)?;
                let outcome = match reader.wiring.source {
                    Some(_) => self.add_input(&reader.wiring, &entry)?,
                    None => Box::pin(self.replay(&reader.wiring, &entry)).await?.then_some(NEVER),
                };
                let Some(time_ms) = outcome else { break };
                if self.consumed.is_some() {
                    // An instance that an input has stalled can't tell whether another has kept it too.
                    match self.batch.stall_reason((reader.wiring.log, entry.offset)) {
                        Some(_) => consumed.leave_unchecked_before(entry.offset + 1),
                        None if self.was_own => consumed.insert(entry.offset),
                        None => {}
                    }
                }
                (input_progress.offset, input_progress.seen_ms, self.steps) =
                    (input_progress.offset + 1, input_progress.seen_ms.max(time_ms), self.steps + 1);
                if let Some(others_ms) = others_ms {
                    input_progress.trusted_ms = input_progress.seen_ms;
                    let watermark_ms = input_progress.seen_ms.min(others_ms).saturating_sub(self.spec.lateness_ms);
                    self.progress.watermark_ms = self.progress.watermark_ms.max(watermark_ms);
                }
                if self.open_windows.is_full() {
                    self.batch.report.ending = BatchEnding::Full;
                    break;
                }
            }
            self.close_due().await?;
        }
        self.progress.inputs.insert(log, input_progress);
        if let Some(of_inputs) = &mut self.consumed {
            of_inputs.push((reader.wiring.log, consumed));
        }
        Ok(())
    }

    /// Adds one input to its windows. Returns its event time, which is [`NEVER`] if it has none, or `None` if the batch
    /// must stop before it.
    #[inline]
    fn add_input(&mut self, wiring: &InputWiring, entry: &Entry<'_>) -> Result<Option<EventMs>> {
        // The bound comes from the append time, which unlike the present time is the same for every instance and over a
        // backlog.
        let (input_id, latest_ms) = ((wiring.log, entry.offset), (entry.time_ms + self.ahead_ms).cast_signed());
        with_original(wiring, entry, |source, original| {
            let (plan, is_alone) = (self.batch.plan, self.steps_max == 1);
            let (mut outcome, mut stored_ms) = (InputOutcome::Unread, NEVER);
            let status = self.enter_call(input_id, |open_windows, scope| {
                plan.with_input(source, original, |input| {
                    open_windows.add_input(input, latest_ms, scope, &mut outcome)
                })?;
                if let InputOutcome::Late(_) = outcome {
                    let label =
                        if source.has_events() { to_json(&DeadLetterLabel::new(source, original)) } else { Vec::new() };
                    scope.ctx.emit_record(Record { headers: &label, ..original.record }, Some(LATE))?;
                }
                // Flushing within the call blames an accumulator that can't be stored on this input.
                if is_alone {
                    stored_ms = open_windows.flush(scope)?;
                }
                Ok(())
            })?;
            self.batch.leave_call();
            self.progress.stored_ms = self.progress.stored_ms.max(stored_ms);
            self.has_flushed |= stored_ms > NEVER;
            let is_own = match outcome {
                // No other instance knows that the input stalled this one, so this instance must own its failure.
                InputOutcome::Unread if self.batch.stall_reason(input_id).is_some() => true,
                InputOutcome::Unread => self.progress.key_groups >> (entry.offset % KEY_GROUPS as u64) & 1 == 1,
                outcome => !matches!(outcome, InputOutcome::Foreign(_)),
            };
            match status {
                CallStatus::Done(Ok(())) => {
                    self.batch.report.late += u64::from(matches!(outcome, InputOutcome::Late(_)))
                }
                CallStatus::Done(Err(failure)) => {
                    let is_harmless = outcome == InputOutcome::Unread && !failure.needs_rebuild();
                    if !is_harmless {
                        self.isolate(&failure)?;
                    }
                    // A retry takes its bound on the event time from `original`, whose append time may be an older one.
                    let is_deferred = is_harmless
                        && original.time_ms == entry.time_ms
                        && self.batch.defer(self.steps, input_id, source, original, &failure, is_own)?;
                    if !is_deferred && !self.handle_failure(input_id, source, original, &failure, is_own)? {
                        return Ok(None);
                    }
                }
                CallStatus::Waiting(_) => return Err(Error::internal("a window waited while it took an input")),
            }
            self.was_own = is_own;
            self.batch.report.processed += u64::from(is_own);
            self.batch.report.bytes += u64::from(is_own) * entry.record.body.len() as u64;
            Ok(Some(match outcome {
                InputOutcome::Unread => NEVER,
                InputOutcome::Foreign(time_ms) | InputOutcome::Own(time_ms) | InputOutcome::Late(time_ms) => time_ms,
            }))
        })
    }

    /// An input without a key or a time fails in every instance. All try it as often, and one keeps the dead letter.
    #[cold]
    fn handle_failure(
        &mut self,
        input_id: InputId,
        source: &InputSource,
        input: &Entry<'_>,
        failure: &Failure,
        is_own: bool,
    ) -> Result<bool> {
        if is_own || self.batch.plan.spec.on_failure == OnFailure::Stop {
            return self.batch.handle_failure(input_id, source, input, failure);
        }
        let is_skipped = self.batch.count_failure(input_id, failure).is_some();
        if is_skipped && failure.needs_rebuild() {
            self.batch
                .instance
                .report(Level::Warn, format_args!("input {} of {source} is passed: {failure}", input.offset));
        }
        Ok(is_skipped)
    }

    /// Runs a replayed dead letter. Returns false if the batch must stop before it.
    async fn replay(&mut self, wiring: &InputWiring, dead_letter: &Entry<'_>) -> Result<bool> {
        let (label, input_id) = (DeadLetterLabel::of(dead_letter)?, (wiring.log, dead_letter.offset));
        let key = String::from_utf8_lossy(dead_letter.record.key.unwrap_or_default());
        self.batch.record_replayed_read(&label.source);
        self.was_own = has_key(self.progress.key_groups, key.as_bytes());
        let status = match label.source {
            InputSource::Timer | InputSource::Window if !self.was_own => return Ok(true),
            InputSource::Timer => {
                self.batch.enter_call(input_id, |handler, ctx| handler.on_timer(&key, label.time_ms, ctx))?
            }
            InputSource::Window => self
                .enter_call(input_id, |open_windows, scope| close_dead_letter(open_windows, dead_letter, scope.ctx))?,
            _ => return self.add_input(wiring, dead_letter).map(|time_ms| time_ms.is_some()),
        };
        let Err(failure) = self.batch.finish_call(status).await else { return Ok(true) };
        self.isolate(&failure)?;
        self.batch.handle_failure(input_id, &label.source, &label.original(dead_letter), &failure)
    }

    /// Closes the windows that end at or before the watermark, in the order of their ends, while the batch may take
    /// steps.
    pub async fn close_due(&mut self) -> Result<()> {
        if self.has_flushed {
            return self.can_step(self.closing_deadline).map(drop);
        }
        let (ctx, state) = (&self.batch.instance.ctx, self.batch.plan.wiring.windows);
        let (watermark_ms, key_groups) = (self.progress.watermark_ms, self.progress.key_groups);
        while self.progress.closed_ms < watermark_ms.min(self.progress.stored_ms) {
            let from =
                self.resume.take().unwrap_or_else(|| keyed_state::by_time(state, self.progress.closed_ms + 1, b""));
            let (mut page, mut bytes, mut next) = (Vec::new(), 0, None);
            let range = from..keyed_state::by_time(state, watermark_ms + 1, b"");
            ctx.with_txn(|txn| {
                txn.snapshot().scan(&range, &mut |stored, value| {
                    if page.len() == PAGE_KEYS || bytes > PAGE_BYTES {
                        next = Some(stored.to_vec());
                        return Ok(ControlFlow::Break(()));
                    }
                    if has_key(key_groups, split_key(stored)?.1) && !txn.has_written(stored) {
                        bytes += stored.len() + value.len();
                        page.push((stored.to_vec(), value.to_vec()));
                    }
                    Ok(ControlFlow::Continue(()))
                })
            })?;
            for (stored, value) in page {
                let ((end_ms, key), (start_ms, json)) = (split_key(&stored)?, split_time(&value)?);
                let is_closed = self.close_in_memory(end_ms - 1).await?
                    && self.can_step(self.closing_deadline)?
                    && self.close_stored(input_id_in_state(state, &stored), key, start_ms..end_ms, json).await?;
                if !is_closed {
                    // The windows in memory will be stored too, and perhaps before this key.
                    self.resume =
                        self.open_windows.first_end().is_none_or(|first_ms| first_ms > end_ms).then_some(stored);
                    return Ok(());
                }
            }
            self.resume = next;
            if self.resume.is_none() {
                break;
            }
        }
        self.close_in_memory(watermark_ms).await.map(drop)
    }

    /// Closes the windows in memory that end up to `until_ms`. No stored window may end before that. Returns whether it
    /// closed all.
    async fn close_in_memory(&mut self, until_ms: EventMs) -> Result<bool> {
        let input_id = input_id_in_state(self.batch.plan.wiring.windows, b"");
        while self.open_windows.first_end().is_some_and(|end_ms| end_ms <= until_ms) {
            if !self.can_step(self.closing_deadline)? {
                return Ok(false);
            }
            let status = self.enter_call(input_id, |open_windows, scope| open_windows.close_first(scope))?;
            if let Err(failure) = self.batch.finish_call(status).await {
                return Err(self.retry_with_steps(self.steps.max(1), &failure));
            }
            self.steps += 1;
        }
        self.progress.closed_ms = self.progress.closed_ms.max(until_ms);
        Ok(true)
    }

    /// Closes a window from the store. Returns false if the batch must stop before it.
    async fn close_stored(&mut self, input_id: InputId, key: &[u8], span: Range<EventMs>, json: &[u8]) -> Result<bool> {
        let name = String::from_utf8_lossy(key);
        let is_only_stored = self.open_windows.first_end().is_none_or(|first_ms| first_ms > span.end);
        let status = self
            .enter_call(input_id, |open_windows, scope| open_windows.close_stored(&name, span.clone(), json, scope))?;
        if let Err(failure) = self.batch.finish_call(status).await {
            let Range { start, end } = span;
            let body = [format!(r#"{{"start":{start},"end":{end},"accumulator":"#).as_bytes(), json, b"}"].concat();
            let record = Record { key: Some(key), headers: &[], body: &body };
            let dead_letter = Entry { offset: 0, time_ms: end.max(0).cast_unsigned(), record };
            let (source, is_harmless) = (&InputSource::Window, is_only_stored && !failure.needs_rebuild());
            if !is_harmless {
                self.isolate(&failure)?;
            }
            let is_deferred =
                is_harmless && self.batch.defer(self.steps, input_id, source, &dead_letter, &failure, true)?;
            if !is_deferred && !self.batch.handle_failure(input_id, source, &dead_letter, &failure)? {
                // The window stays, but the call has taken it off its key's list of sessions in memory.
                self.isolate(&failure)?;
                return Ok(false);
            }
            self.in_scope(|open_windows, scope| open_windows.delete_stored(&name, end, scope))
                .map_err(|failure| Error::internal(failure.to_string()))?;
        }
        self.steps += 1;
        Ok(true)
    }

    /// Retries the inputs that had no valid key or time, and the stored windows that failed to close.
    pub async fn settle_deferred(&mut self) -> Result<()> {
        if self.batch.deferred.inputs.is_empty() {
            return Ok(());
        }
        let (shape, state) = (self.spec.shape, self.batch.plan.wiring.windows);
        // With no key groups an input is only parsed, and reaches no accumulator.
        let progress = &KeyGroupProgress { key_groups: 0, ..self.progress.clone() };
        let (open_windows, ahead_ms) = (&mut *self.open_windows, self.ahead_ms);
        let settled = shared_retries::settle(self.batch, |batch, deferred| {
            let (plan, entry) = (batch.plan, &deferred.entry.as_entry());
            batch.enter_call(deferred.id, |_, ctx| match &deferred.source {
                InputSource::Window => close_dead_letter(open_windows, entry, ctx),
                source => {
                    let scope = WindowScope { ctx, shape, state, progress };
                    let latest_ms = (entry.time_ms + ahead_ms).cast_signed();
                    plan.with_input(source, entry, |input| {
                        open_windows.add_input(input, latest_ms, &scope, &mut InputOutcome::Unread)
                    })
                }
            })
        });
        Box::pin(settled).await
    }

    fn in_scope<T>(
        &mut self,
        work: impl FnOnce(&mut dyn OpenWindows, &WindowScope<'_>) -> failure::Result<T>,
    ) -> failure::Result<T> {
        let (ctx, state) = (&self.batch.instance.ctx, self.batch.plan.wiring.windows);
        catch_panic(|| {
            work(self.open_windows, &WindowScope { ctx, shape: self.spec.shape, state, progress: self.progress })
        })
    }

    pub fn store_open_windows(&mut self) -> Result<()> {
        show_progress();
        match self.in_scope(|open_windows, scope| open_windows.flush(scope)) {
            Ok(last_end_ms) => self.progress.stored_ms = self.progress.stored_ms.max(last_end_ms),
            Err(failure) => return Err(self.retry_with_steps((self.steps / 2).max(1), &failure)),
        }
        Ok(())
    }
}
