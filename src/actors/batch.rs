//! One batch of a flowlet instance: as many inputs as fit its bounds, in one transaction with the
//! positions after them. An input that fails is taken back alone, and the ones before it go through.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::apps::context::Context;
use crate::apps::handlers::{Flowlet, Input};
use crate::apps::program_log::Level;
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::{Entry, Offset};
use crate::model::names::Namespace;
use crate::model::shares::Share;
use crate::model::spec::{FlowletSpec, OnFailure, Source};
use crate::storage::catalog::streams;
use crate::storage::catalog::wiring::{FlowletWiring, Inlet};
use crate::storage::dead_letters::{self, Label};
use crate::storage::log::{self, LogReader};
use crate::storage::store::Snapshot;
use crate::storage::txn::Txn;

/// A batch takes no more inputs once its transaction is this large.
const TXN_BYTES: usize = 8 << 20;
/// Records of other instances that a batch passes between looks at the clock.
const PASSED_PER_LOOK: u64 = 4096;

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
        if let Some(Source::Stream(name)) = &self.inlet.source {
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
    /// Stream events that expired or were truncated before they were read.
    pub missed: u64,
}

pub struct Batch<'a> {
    pub ctx: &'a Context,
    pub spec: &'a FlowletSpec,
    pub wiring: &'a FlowletWiring,
    /// Emptied by a call that spoils it, which ends the batch.
    pub handler: &'a mut Option<Box<dyn Flowlet>>,
    pub deadline: Instant,
    pub report: Report,
}

impl Batch<'_> {
    /// Works off `shares` in order, moving each past what the batch has dealt with.
    pub fn read(
        &mut self,
        snapshot: &dyn Snapshot,
        feed: &mut Feed,
        live: Range<Offset>,
        shares: &mut Vec<Share>,
    ) -> Result<()> {
        while let Some(share) = shares.first_mut() {
            let first_live = live.start.clamp(share.from, share.to);
            if matches!(feed.inlet.source, Some(Source::Stream(_))) {
                self.report.missed += share.part_of(first_live - share.from);
            }
            share.from = first_live;
            while share.from < share.to.min(live.end) && self.report.ending == Ending::CaughtUp {
                let entry = feed.reader.entry(snapshot, share.from)?;
                let is_ours = share.holds(&entry);
                let failures =
                    feed.strikes.filter(|(offset, _)| *offset == entry.offset).map_or(0, |(_, failures)| failures);
                if is_ours && !self.deliver(feed.inlet.source.as_ref(), entry, failures)? {
                    return Ok(());
                }
                share.from += 1;
                if (is_ours || share.from.is_multiple_of(PASSED_PER_LOOK)) && self.is_full()? {
                    self.report.ending = Ending::Full;
                }
            }
            if share.from < share.to {
                break;
            }
            shares.remove(0);
        }
        Ok(())
    }

    fn is_full(&self) -> Result<bool> {
        let txn_is_full = self.ctx.with_txn(|txn| Ok(txn.size_bytes() >= TXN_BYTES || txn.is_doomed()))?;
        Ok(txn_is_full
            || self.handler.is_none()
            || self.report.processed >= self.spec.batch
            || Instant::now() >= self.deadline)
    }

    /// Returns whether the input is done with.
    fn deliver(&mut self, source: Option<&Source>, entry: Entry<'_>, earlier_failures: u64) -> Result<bool> {
        let label;
        let (source, original) = match source {
            Some(source) => (source, entry),
            None => {
                label = Label::of(&entry)?;
                (&label.source, label.original(&entry))
            }
        };
        let Some(handler) = self.handler else { return Ok(false) };
        let input = Input { entry: original, is_event: matches!(source, Source::Stream(_)) };
        if let Err(failure) = self.ctx.call(|| handler.process(&input, self.ctx)) {
            self.handler.take_if(|_| failure.spoils_instance());
            self.report.errors += 1;
            let failures = earlier_failures + 1;
            if failures <= self.spec.retries {
                self.report.ending = Ending::Retry { offset: entry.offset, failures };
                return Ok(false);
            }
            let what = format!("input {} of {source}", original.offset);
            match self.spec.on_failure {
                OnFailure::Stop => {
                    self.report.ending = Ending::Halt(format!("{what} failed: {failure}"));
                    return Ok(false);
                }
                OnFailure::Skip => self.ctx.log(Level::Error, format_args!("{what} is skipped: {failure}")),
                OnFailure::DeadLetter => {
                    self.ctx.log(Level::Error, format_args!("{what} is now a dead letter: {failure}"));
                    self.ctx.with_txn(|txn| {
                        dead_letters::add(txn, self.wiring, source, &original, failures, failure.to_string());
                        Ok(())
                    })?;
                    self.report.dead_letters += 1;
                }
            }
        }
        self.report.processed += 1;
        self.report.bytes += original.record.body.len() as u64;
        Ok(true)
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
    const DURATION_MAX: Duration = Duration::from_millis(250);
    const COMMIT_MAX: Duration = Duration::from_millis(100);

    /// `elapsed` covers the batch and its commit.
    pub fn after_commit(&mut self, report: &Report, elapsed: Duration) {
        if report.ending == Ending::Full {
            let is_slow = elapsed > self.duration + Self::COMMIT_MAX;
            self.duration =
                self.duration.mul_f32(if is_slow { 0.8 } else { 1.5 }).clamp(Self::DURATION_MIN, Self::DURATION_MAX);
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
