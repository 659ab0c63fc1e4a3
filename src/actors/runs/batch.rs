//! One batch of a flowlet instance: as many inputs as fit its bounds, in one transaction with the
//! positions after them. An input that fails is taken back alone, and the ones before it go through.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::instance::Instance;
use crate::apps::context::{Called, Continuation};
use crate::apps::failure::{self, Failure};
use crate::apps::handlers::{Flowlet, Input};
use crate::model::clock::{Deadline, TimeMs};
use crate::model::error::{Error, Result};
use crate::model::event::{Entry, Offset};
use crate::model::log_line::Level;
use crate::model::names::Namespace;
use crate::model::shares::Share;
use crate::model::spec::{FlowletSpec, OnFailure, Source};
use crate::storage::catalog::streams;
use crate::storage::catalog::wiring::{FlowletWiring, Inlet};
use crate::storage::dead_letters::{self, Label};
use crate::storage::log::{self, LogReader};
use crate::storage::store::{LogId, Snapshot};
use crate::storage::txn::Txn;

/// A batch takes no more inputs once its transaction is this large.
const TXN_BYTES: usize = 16 << 20;
/// The input that a call is handling: its log, which is 0 between calls, and its offset.
#[derive(Default)]
pub struct Current(AtomicU64, AtomicU64);

/// Outlives an instance, so that the next one knows which input cost it its thread.
#[derive(Default)]
pub struct Suspects {
    current: Mutex<Arc<Current>>,
    stalled: Mutex<Vec<Stall>>,
}

pub type Stall = (LogId, Offset, String);

impl Suspects {
    /// For a new life of the instance, which must not share the cell with a thread that was left behind.
    pub fn begin_life(&self) -> (Arc<Current>, Vec<Stall>) {
        let current = Arc::<Current>::default();
        self.current.lock().clone_from(&current);
        (current, self.stalled.lock().clone())
    }

    pub fn blame_current(&self, reason: &str) {
        let current = self.current.lock();
        self.stalled.lock().push((LogId(current.0.load(Relaxed)), current.1.load(Relaxed), reason.to_owned()));
    }
}

/// An input with its reader.
pub struct Feed {
    pub inlet: Inlet,
    reader: LogReader,
    /// The record that is being retried, and how often it has failed.
    pub strikes: Option<(Offset, u64)>,
}

impl Feed {
    pub fn new(inlet: Inlet) -> Self {
        Self { reader: LogReader::new(inlet.log), inlet, strikes: None }
    }

    /// The offsets that can be read now.
    pub fn live(&self, txn: &mut Txn, namespace: &Namespace, now_ms: TimeMs) -> Result<Range<Offset>> {
        if let Some(name) = &self.inlet.stream {
            return streams::get(txn, &namespace.stream(name.clone()))?.live(&**txn.snapshot(), now_ms);
        }
        log::state(&**txn.snapshot(), self.inlet.log).map(|state| state.start..state.end)
    }
}

/// Why a batch ended.
#[derive(Debug, Default, PartialEq, Eq)]
pub enum Ending {
    #[default]
    CaughtUp,
    Full,
    /// The batch stops before an input that failed and has retries left.
    Retry {
        offset: Offset,
        failures: u64,
    },
    /// The batch stops before an input that must stop the flow.
    Halt(String),
}

#[derive(Debug, Default)]
pub struct Report {
    pub ending: Ending,
    /// Inputs that were applied or given up on.
    pub processed: u64,
    pub bytes: u64,
    pub errors: u64,
    pub dead_letters: u64,
    /// Stream events that expired or were truncated before this instance reached them.
    pub gap: u64,
    /// Its part of those.
    pub missed: u64,
    /// When the oldest event behind the inputs was taken in.
    pub origin_ms: Option<TimeMs>,
    /// Time spent on the inputs, without the commit.
    pub busy: Duration,
}

pub struct Batch<'a> {
    pub instance: &'a Instance,
    pub current: &'a Current,
    /// Inputs that are not tried again, since each try costs a thread.
    pub stalled: &'a [Stall],
    pub spec: &'a FlowletSpec,
    pub wiring: &'a FlowletWiring,
    /// Emptied by a call that spoils it, which ends the batch.
    pub handler: &'a mut Option<Box<dyn Flowlet>>,
    pub deadline: Deadline,
    pub report: Report,
}

impl Batch<'_> {
    /// Works off `shares` in order, moving each past what the batch has dealt with.
    pub async fn read(
        &mut self,
        snapshot: &dyn Snapshot,
        feed: &mut Feed,
        live: Range<Offset>,
        shares: &mut Vec<Share>,
    ) -> Result<()> {
        while let Some(share) = shares.first_mut() {
            let first_live = live.start.clamp(share.from, share.to);
            if feed.inlet.stream.is_some() {
                self.report.gap += first_live - share.from;
                self.report.missed += share.part_of(first_live - share.from);
            }
            share.from = first_live;
            while let Some(rest) = self.work(snapshot, feed, share, live.end)? {
                let result = self.instance.ctx.finish_call(rest).await;
                let entry = feed.reader.entry(snapshot, share.from)?;
                share.from += u64::from(self.end_input(&feed.inlet, feed.strikes, &entry, result)?);
            }
            if share.from < share.to {
                break;
            }
            shares.remove(0);
        }
        Ok(())
    }

    /// Goes through a share until it or the batch ends, or until a call has to wait, whose rest it returns.
    #[inline(never)]
    fn work(
        &mut self,
        snapshot: &dyn Snapshot,
        feed: &mut Feed,
        share: &mut Share,
        end: Offset,
    ) -> Result<Option<Continuation>> {
        let Feed { inlet, reader, strikes } = feed;
        while share.from < share.to.min(end) && self.report.ending == Ending::CaughtUp {
            let chunk = reader.chunk(snapshot, share.from)?;
            let (origin_ms, end) = (chunk.stamp.origin_ms, chunk.offsets().end.min(share.to).min(end));
            while share.from < end && matches!(self.report.ending, Ending::CaughtUp) {
                let entry = chunk.entry(share.from)?;
                if share.holds(&entry) {
                    self.report.origin_ms =
                        Some(self.report.origin_ms.map_or(origin_ms, |oldest| oldest.min(origin_ms)));
                    let result = match self.begin_input(inlet, &entry)? {
                        Called::Done(result) => result,
                        Called::Waiting(rest) => return Ok(Some(rest)),
                    };
                    share.from += u64::from(self.end_input(inlet, *strikes, &entry, result)?);
                } else {
                    share.from += 1;
                }
            }
            // Passing the records of other instances takes time too.
            if self.report.ending == Ending::CaughtUp && self.deadline.has_passed() {
                self.report.ending = Ending::Full;
            }
        }
        Ok(None)
    }

    /// Returns whether the input is done with.
    #[inline]
    fn end_input(
        &mut self,
        inlet: &Inlet,
        strikes: Option<(Offset, u64)>,
        entry: &Entry<'_>,
        result: failure::Result,
    ) -> Result<bool> {
        self.current.0.store(0, Relaxed);
        if let Err(failure) = result {
            let failures = strikes.filter(|(offset, _)| *offset == entry.offset).map_or(0, |(_, failures)| failures);
            if !self.give_up(inlet, entry, failures + 1, &failure)? {
                return Ok(false);
            }
        }
        self.report.processed += 1;
        self.report.bytes += entry.record.body.len() as u64;
        if self.is_full()? {
            self.report.ending = Ending::Full;
        }
        Ok(true)
    }

    #[inline]
    fn is_full(&self) -> Result<bool> {
        let txn_is_full = self.instance.ctx.with_txn(|txn| Ok(txn.size_bytes() >= TXN_BYTES || txn.is_doomed()))?;
        Ok(txn_is_full
            || self.handler.is_none()
            || self.instance.is_contending()
            || self.report.processed >= self.spec.batch
            || self.deadline.has_passed())
    }

    fn stall(&self, inlet: &Inlet, offset: Offset) -> Option<&str> {
        self.stalled
            .iter()
            .find(|(log, stalled, _)| (*log, *stalled) == (inlet.log, offset))
            .map(|(.., reason)| reason.as_str())
    }

    #[inline]
    fn begin_input(&mut self, inlet: &Inlet, entry: &Entry<'_>) -> Result<Called<()>> {
        if let Some(reason) = self.stall(inlet, entry.offset) {
            return Ok(Called::Done(Err(Failure::traced(reason, ""))));
        }
        let (ctx, handler) =
            (&self.instance.ctx, self.handler.as_mut().ok_or_else(|| Error::internal("a batch has no handler"))?);
        self.current.1.store(entry.offset, Relaxed);
        self.current.0.store(inlet.log.0, Relaxed);
        with_original(inlet, entry, |source, entry| {
            let input = Input { entry, is_event: source.has_events() };
            Ok(ctx.begin_call(|| handler.process(&input, ctx)))
        })
    }

    /// Deals with an input that has failed. Returns false if the batch must stop before it.
    #[cold]
    fn give_up(&mut self, inlet: &Inlet, entry: &Entry<'_>, failures: u64, failure: &Failure) -> Result<bool> {
        self.handler.take_if(|_| failure.spoils_instance());
        self.report.errors += 1;
        if failures <= self.spec.retries && self.stall(inlet, entry.offset).is_none() {
            self.report.ending = Ending::Retry { offset: entry.offset, failures };
            return Ok(false);
        }
        with_original(inlet, entry, |source, original| {
            let what = format!("input {} of {source}", original.offset);
            match self.spec.on_failure {
                OnFailure::Stop => self.report.ending = Ending::Halt(format!("{what} failed: {failure}")),
                OnFailure::Skip => self.instance.report(Level::Error, format_args!("{what} is skipped: {failure}")),
                OnFailure::DeadLetter => {
                    self.instance.report(Level::Error, format_args!("{what} is now a dead letter: {failure}"));
                    self.instance.ctx.with_txn(|txn| {
                        dead_letters::add(txn, self.wiring, source, original, failures, failure.to_string());
                        Ok(())
                    })?;
                    self.report.dead_letters += 1;
                }
            }
            Ok(self.spec.on_failure != OnFailure::Stop)
        })
    }
}

/// Shows `visit` an input as it first arrived, which for a replayed dead letter is in its label.
#[inline]
fn with_original<T>(
    inlet: &Inlet,
    entry: &Entry<'_>,
    visit: impl FnOnce(&Source, &Entry<'_>) -> Result<T>,
) -> Result<T> {
    match &inlet.source {
        Some(source) => visit(source, entry),
        None => Label::of(entry).and_then(|label| visit(&label.source, &label.original(entry))),
    }
}

/// Adapts the size of batches. Under a backlog they grow, since a long batch merges more writes and
/// syncs less. They shrink after a conflict, since a long batch loses more, and after a slow commit,
/// since every other commit waits behind it.
pub struct Pace {
    pub duration: Duration,
    /// How many inputs to claim at once under `fifo`: about what one batch takes.
    pub claim: u64,
}

impl Default for Pace {
    fn default() -> Self {
        Self { duration: Self::DURATION_MIN, claim: 1 }
    }
}

impl Pace {
    const DURATION_MIN: Duration = Duration::from_millis(5);
    const DURATION_MAX: Duration = Duration::from_millis(500);
    const COMMIT_MAX: Duration = Duration::from_millis(100);

    /// `elapsed` covers the batch and its commit.
    pub fn after_commit(&mut self, report: &Report, elapsed: Duration) {
        if report.ending == Ending::Full {
            let is_slow = elapsed > self.duration + Self::COMMIT_MAX;
            self.duration =
                self.duration.mul_f32(if is_slow { 0.8 } else { 2.5 }).clamp(Self::DURATION_MIN, Self::DURATION_MAX);
            self.claim = report.processed.max(1);
        } else {
            self.claim = self.claim.max(report.processed * 2);
        }
    }

    pub fn after_conflict(&mut self) {
        self.duration = Self::DURATION_MIN.max(self.duration / 4);
    }
}

/// The pause before an input is tried again: 1 ms, and four times longer each time, up to a second.
pub fn retry_pause(failures: u64) -> Duration {
    Duration::from_millis(4u64.pow(failures.clamp(1, 6) as u32 - 1).min(1000))
}
