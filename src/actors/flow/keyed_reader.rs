//! Reads an input that the flowlet's `key` divides among several instances, or did before the last assignment.
//!
//! An instance takes the records whose keys are in its key groups, notes them in its bitmaps, and skips those that an
//! earlier assignment has consumed. `storage/checkpoint/bitmaps.rs` has the reasons why that is exactly once.
//!
//! A record whose key fails belongs to the key group of its offset. The instance that owns that group calls `key` again
//! at each try, and treats its failure like one of `process`. The other instances go straight past the record.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::batch::{Batch, BatchEnding, InputReader, with_original};
use super::failure_isolation::InputId;
use super::key_cache::{ChunkKeys, FAILED, UNKNOWN};
use super::plan::FlowletPlan;
use super::shared_retries::{self, retry_handler};
use crate::apps::context::Continuation;
use crate::apps::context::calls::CallStatus;
use crate::apps::failure::{self, Failure, catch_panic};
use crate::apps::input_key::KeyFunction;
use crate::apps::payload::Input;
use crate::model::error::{Error, Result};
use crate::model::event::{Entry, Offset};
use crate::model::input_ranges::InputRange;
use crate::model::key_groups::key_group_of;
use crate::model::offset_bitmap::OffsetBitmap;
use crate::model::spec::InputSource;
use crate::storage::catalog::wiring::InputWiring;
use crate::storage::checkpoint::bitmaps::{Bitmaps, ConsumedOffsets};
use crate::storage::dataset::changelog::unlogged_reason;
use crate::storage::engine::chunk::{Chunk, Selection};
use crate::storage::engine::store::{LogId, Snapshot};
use crate::storage::records::checkpoints::Checkpoint;
use crate::storage::txn::Txn;

pub struct KeyedReader {
    /// The user's code. It is rebuilt with the handler, and must not be called while there is none.
    pub key: Option<KeyFunction>,
    instance: usize,
    /// For each input that has bitmaps, the offset before which earlier assignments may have consumed records.
    earlier_ends: BTreeMap<LogId, Offset>,
}

/// The reading of one input in one batch.
struct Pass<'a> {
    snapshot: &'a dyn Snapshot,
    bitmaps: Bitmaps,
    live: Range<Offset>,
    earlier_end: Offset,
    /// What has been consumed of the block that is being read, if that begins before `earlier_end`.
    earlier: Option<OffsetBitmap>,
    consumed: ConsumedOffsets,
    /// The first key of a pass is computed even if the batch is past its time, so that the instance gets on.
    has_computed: bool,
}

impl Pass<'_> {
    #[inline]
    fn was_consumed_earlier(&mut self, batch: &Batch<'_>, offset: Offset) -> Result<bool> {
        if offset >= self.earlier_end {
            return Ok(false);
        }
        if !self.earlier.as_ref().is_some_and(|earlier| earlier.block().contains(&offset)) {
            // The bits that matter were committed before this instance began, and stay until it has passed them.
            let load = |txn: &mut Txn| self.bitmaps.consumed_around(&mut txn.untracked(), offset);
            self.earlier = Some(batch.instance.ctx.with_txn(load)?);
        }
        Ok(self.earlier.as_ref().is_some_and(|earlier| earlier.contains(offset)))
    }

    /// Moves a range past the records that are lost to retention. Those that were consumed before are not missed.
    fn skip_gap(&mut self, batch: &mut Batch<'_>, wiring: &InputWiring, range: &mut InputRange) -> Result<()> {
        let first_live = self.live.start.clamp(range.from, range.to);
        if first_live == range.from {
            return Ok(());
        }
        let earlier = range.from..self.earlier_end.clamp(range.from, first_live);
        let unread = batch.instance.ctx.with_txn(|txn| self.bitmaps.missing(&mut txn.untracked(), earlier.clone()))?;
        range.from = earlier.end - unread.count;
        batch.skip_gap(wiring, range, first_live);
        self.consumed.leave_unchecked_before(first_live);
        Ok(())
    }

    /// Moves a range past the input at its start, if the batch is done with that.
    #[inline]
    fn advance(&mut self, range: &mut InputRange, is_done: bool) {
        if is_done && range.is_by_computed_key() {
            self.consumed.insert(range.from);
        }
        range.from += u64::from(is_done);
    }
}

/// The id that is blamed if `key` stalls. It is not the input's own, since an input that has stalled `process` still
/// has its key.
fn key_call_id((log, offset): InputId) -> InputId {
    (log, offset | 1 << 63)
}

#[inline]
fn key_group(plan: &FlowletPlan, key: &KeyFunction, source: &InputSource, entry: &Entry<'_>) -> failure::Result<u8> {
    match source {
        InputSource::Timer => Ok(key_group_of(entry.record.key) as u8),
        InputSource::Changes(_) => match unlogged_reason(entry.record.body) {
            Some(reason) => Err(Failure::traced(reason, "")),
            None => plan.with_input(source, entry, key),
        },
        _ => key(&Input { entry, is_event: source.has_events(), is_typed_change: false }),
    }
}

impl KeyedReader {
    pub fn load(txn: &mut Txn, plan: &FlowletPlan, instance: usize) -> Result<Self> {
        let mut earlier_ends = BTreeMap::new();
        for input in plan.inputs.iter().map(|input| input.log) {
            let span = Bitmaps { flowlet: plan.wiring.id, input }.span(txn)?;
            earlier_ends.extend(span.map(|span| (input, span.earlier_end)));
        }
        Ok(Self { key: None, instance, earlier_ends })
    }

    fn key(&self) -> Result<&KeyFunction> {
        self.key.as_ref().ok_or_else(|| Error::internal("the flowlet's code has no key function"))
    }

    /// [`Batch::read`] for any input of a flowlet without windows.
    pub async fn read(&self, batch: &mut Batch<'_>, reader: &mut InputReader, saved: &mut Checkpoint) -> Result<()> {
        let input = reader.wiring.log;
        let (ranges, earlier_end) =
            (saved.inputs.entry(input).or_default(), self.earlier_ends.get(&input).copied().unwrap_or(0));
        if !ranges.iter().any(|range| range.is_by_computed_key() || range.from < earlier_end) {
            return batch.read(reader, ranges).await;
        }
        let (bitmaps, (snapshot, live)) = (Bitmaps { flowlet: batch.plan.wiring.id, input }, batch.open(reader)?);
        let mut pass = Pass {
            snapshot: &*snapshot,
            bitmaps,
            live,
            earlier_end,
            earlier: None,
            consumed: Default::default(),
            has_computed: false,
        };
        reader.log_reader.select(Selection::All);
        let inputs_before = batch.report.processed + batch.report.errors;
        while let Some(range) = ranges.first_mut() {
            pass.skip_gap(batch, &reader.wiring, range)?;
            while let Some(rest) = self.process_range(batch, &mut pass, reader, range)? {
                let result = batch.instance.ctx.finish_call(rest).await;
                let entry = reader.log_reader.entry(pass.snapshot, range.from)?;
                pass.advance(range, batch.end_input(&reader.wiring, &entry, result)?);
            }
            if range.from < range.to {
                break;
            }
            ranges.remove(0);
        }
        if batch.report.processed + batch.report.errors > inputs_before {
            batch.record_read(&reader.wiring);
        }
        batch.instance.ctx.with_txn(|txn| pass.consumed.save(txn, bitmaps, self.instance, saved))
    }

    /// Processes a range until it or the batch ends. If a call has to wait, this returns that call's continuation.
    #[inline(never)]
    fn process_range(
        &self,
        batch: &mut Batch<'_>,
        pass: &mut Pass<'_>,
        InputReader { wiring, log_reader }: &mut InputReader,
        range: &mut InputRange,
    ) -> Result<Option<Continuation>> {
        let end = range.to.min(pass.live.end);
        while range.from < end && batch.report.ending == BatchEnding::CaughtUp {
            let chunk = log_reader.chunk(pass.snapshot, range.from)?;
            let (origin_ms, end) = (chunk.header.origin_ms, chunk.offsets().end.min(end));
            let keys = range.is_by_computed_key().then(|| batch.plan.key_cache.of_chunk(wiring.log, chunk.offsets()));
            while range.from < end && matches!(batch.report.ending, BatchEnding::CaughtUp) {
                if pass.was_consumed_earlier(batch, range.from)? {
                    range.from += 1;
                    continue;
                }
                let key_group = keys.as_ref().map(|keys| (keys, keys.get(range.from)));
                let is_own = match key_group {
                    Some((keys, UNKNOWN)) => {
                        self.compute_or_work_ahead(batch, pass, wiring, chunk, keys, range.from)?;
                        continue;
                    }
                    None | Some((_, FAILED)) => range.holds(&chunk.entry(range.from)?),
                    Some((_, key_group)) => range.has_key_group(key_group),
                };
                if !is_own {
                    range.from += 1;
                    continue;
                }
                let entry = chunk.entry(range.from)?;
                batch.report.include_origin(origin_ms);
                let status = match key_group {
                    Some((_, FAILED)) => self.begin_input_without_key(batch, wiring, &entry, range)?,
                    _ => batch.begin_input(wiring, &entry)?,
                };
                match status {
                    CallStatus::Done(result) => pass.advance(range, batch.end_input(wiring, &entry, result)?),
                    CallStatus::Waiting(rest) => return Ok(Some(rest)),
                }
            }
            // Skipping the records of other instances takes time too.
            if batch.report.ending == BatchEnding::CaughtUp && batch.deadline.has_passed() {
                batch.report.ending = BatchEnding::Full;
            }
        }
        Ok(None)
    }

    /// Computes the key at `from` and those after it, or else ends the batch. If another instance is computing them,
    /// this first computes a later chunk, and then what the other has not got to.
    fn compute_or_work_ahead(
        &self,
        batch: &mut Batch<'_>,
        pass: &mut Pass<'_>,
        wiring: &InputWiring,
        chunk: &Chunk,
        keys: &ChunkKeys,
        from: Offset,
    ) -> Result<()> {
        if std::mem::replace(&mut pass.has_computed, true) && batch.deadline.has_passed() {
            batch.report.ending = BatchEnding::Full;
            return Ok(());
        }
        let cache = &batch.plan.key_cache;
        if keys.is_claimed.swap(true, Relaxed)
            && let Some(next) = cache.first_absent(wiring.log, chunk.offsets().end, batch.plan.instances)
            && next < pass.live.end
        {
            let later = pass.snapshot.chunk(wiring.log, next)?;
            self.compute(batch, wiring, &later, &cache.of_chunk(wiring.log, later.offsets()), next)?;
        }
        self.compute(batch, wiring, chunk, keys, from)
    }

    /// Computes the unknown keys of a chunk from `from` on: at least one, and more while the batch has time.
    fn compute(
        &self,
        batch: &mut Batch<'_>,
        wiring: &InputWiring,
        chunk: &Chunk,
        keys: &ChunkKeys,
        from: Offset,
    ) -> Result<()> {
        let (key, instance, current) = (self.key()?, batch.instance, &batch.failure_tracker.current);
        // The copy shares the chunk's bytes, and leaves its read position where it is.
        let mut chunk = chunk.clone();
        keys.is_claimed.store(true, Relaxed);
        current.log.store(wiring.log.0, Relaxed);
        let computed = instance.ctx.without_txn(|| {
            for offset in (from..chunk.offsets().end).filter(|offset| keys.get(*offset) == UNKNOWN) {
                if batch.handler.is_none() {
                    break;
                }
                let id = key_call_id((wiring.log, offset));
                current.offset.store(id.1, Relaxed);
                let result = match batch.stall_reason(id) {
                    Some(_) => Ok(FAILED),
                    None => with_original(wiring, &chunk.entry(offset)?, |source, original| {
                        Ok(catch_panic(|| key_group(batch.plan, key, source, original)))
                    })?,
                };
                if result.as_ref().is_err_and(Failure::needs_rebuild) {
                    (*batch.handler, batch.report.ending) = (None, BatchEnding::Full);
                }
                keys.set(offset, result.unwrap_or(FAILED));
                if batch.deadline.has_passed() {
                    break;
                }
            }
            Ok(())
        });
        batch.leave_call();
        keys.is_claimed.store(false, Relaxed);
        computed
    }

    /// Calls `key` as a call of its own.
    fn try_key(
        &self,
        batch: &mut Batch<'_>,
        id: InputId,
        source: &InputSource,
        entry: &Entry<'_>,
    ) -> Result<failure::Result<u8>> {
        let (plan, key, mut found) = (batch.plan, self.key()?, FAILED);
        let status = batch.enter_call(key_call_id(id), |_, ctx| {
            ctx.without_txn(|| key_group(plan, key, source, entry)).map(|key_group| found = key_group)
        })?;
        batch.leave_call();
        match status {
            CallStatus::Done(result) => Ok(result.map(|()| found)),
            CallStatus::Waiting(_) => Err(Error::internal("a key function waited")),
        }
    }

    /// Tries an input whose key has failed. If the key now belongs to another instance, that one has gone past the
    /// input, and processing it here would break the key's order in silence.
    #[cold]
    fn begin_input_without_key(
        &self,
        batch: &mut Batch<'_>,
        wiring: &InputWiring,
        entry: &Entry<'_>,
        range: &InputRange,
    ) -> Result<CallStatus<()>> {
        const UNSTEADY: &str = "`key` failed for this input at first, so the instance that owns its key has gone past \
            it; `key` must depend only on the input, and stay well within the limits of a call";
        let id = (wiring.log, entry.offset);
        match with_original(wiring, entry, |source, original| self.try_key(batch, id, source, original))? {
            Ok(key_group) if range.has_key_group(key_group) => batch.begin_input(wiring, entry),
            Ok(_) => Ok(CallStatus::Done(Err(Failure::traced(UNSTEADY, "")))),
            Err(failure) => Ok(CallStatus::Done(Err(failure))),
        }
    }

    /// Gives the inputs that the batch has deferred their retries, each of which begins with `key`.
    pub async fn settle_deferred(&self, batch: &mut Batch<'_>) -> Result<()> {
        if self.key.is_none() || batch.deferred.inputs.is_empty() {
            return Ok(());
        }
        let settled = shared_retries::settle(batch, |batch, input| {
            match self.try_key(batch, input.id, &input.source, &input.entry.as_entry())? {
                Ok(_) => retry_handler(batch, input),
                Err(failure) => Ok(CallStatus::Done(Err(failure))),
            }
        });
        Box::pin(settled).await
    }
}
