//! Decides when the event times in one input of a windowed flowlet may move its watermark.
//!
//! A stream is in order, and so is the queue behind a chain of single instances: there each event's time moves the
//! watermark at once. Any other queue mixes its producers, and an event may have overtaken earlier ones. Its time is
//! trusted only after a barrier has passed: each upstream flowlet in turn has consumed all that came before that event,
//! and then the windowed flowlet has. No record marks a barrier; it is followed through the flowlets' checkpoints.

use crate::actors::flow::plan::UpstreamStage;
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::model::window::{EventMs, InputProgress, NEVER};
use crate::storage::checkpoint::positions::Positions;
use crate::storage::engine::store::LogId;
use crate::storage::log;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// A busy flowlet that emits nothing is seldom quite caught up. It has a backlog once an input has waited this long.
const BACKLOG_MS: u64 = 100;

struct Barrier {
    /// The event time that is trusted once the barrier has passed every stage.
    seen_ms: EventMs,
    /// The ingestion time of the newest stream event that any stage had read when the barrier began.
    cut_ms: TimeMs,
    /// The index of the stage that the barrier waits for. One past the last stage means the windowed flowlet itself.
    stage: usize,
    /// The offset that the stage must pass in each of its inputs.
    targets: Vec<(LogId, Offset)>,
    /// If the stage has windows itself, the event time up to which it must then have closed them.
    closed_ms: Option<EventMs>,
}

pub struct Upstream {
    pub log: LogId,
    /// The upstream flowlets, in topological order.
    stages: Vec<UpstreamStage>,
    barrier: Option<Barrier>,
}

/// Whether an input holds the watermark back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InputActivity {
    Unread,
    /// The input is idle from this time on, unless more arrives.
    QuietUntil(TimeMs),
    /// The input is silent, but a flowlet before it has a backlog.
    UpstreamBacklog,
    Idle,
}

fn newest_watermark(positions: &Positions) -> EventMs {
    positions.key_group_progress().map(|progress| progress.watermark_ms).max().unwrap_or(NEVER)
}

impl Upstream {
    pub fn new(log: LogId, stages: Vec<UpstreamStage>) -> Self {
        Self { log, stages, barrier: None }
    }

    pub fn is_in_order(&self, txn: &mut Txn) -> Result<bool> {
        for stage in &self.stages {
            if stage.inputs.len() > 1
                || txn.load(&keys::checkpoint(stage.flowlet, 0))?.is_some_and(|checkpoint| checkpoint.was_shared)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn is_waiting(&self) -> bool {
        self.barrier.is_some()
    }

    fn cut_ms(&self, txn: &mut Txn) -> Result<TimeMs> {
        let (snapshot, mut cut_ms) = (txn.snapshot().clone(), 0);
        for stage in &self.stages {
            for input in stage.inputs.iter().filter(|input| input.is_external()) {
                let (frontier, state) = (
                    Positions::load(txn, stage.flowlet)?.frontier(txn, input.log)?,
                    log::state(&*snapshot, input.log)?,
                );
                cut_ms = cut_ms.max(match frontier {
                    0 => 0,
                    _ if frontier > state.start => snapshot.head(input.log, frontier - 1)?.header.time_ms,
                    _ => state.time_ms,
                });
            }
        }
        Ok(cut_ms)
    }

    /// The barrier as it reaches a stage.
    fn enter(&self, txn: &Txn, seen_ms: EventMs, cut_ms: TimeMs, stage: usize) -> Result<Barrier> {
        let snapshot = &**txn.snapshot();
        let target = |log, is_external| {
            let state = log::state(snapshot, log)?;
            Ok((log, if is_external { log::first_since(snapshot, log, &state, cut_ms + 1)? } else { state.end }))
        };
        let targets: Result<_> = match self.stages.get(stage) {
            Some(stage) => stage.inputs.iter().map(|input| target(input.log, input.is_external())).collect(),
            None => target(self.log, false).map(|target| vec![target]),
        };
        Ok(Barrier { seen_ms, cut_ms, stage, targets: targets?, closed_ms: None })
    }

    fn has_passed(&self, txn: &mut Txn, barrier: &mut Barrier, input_progress: &InputProgress) -> Result<bool> {
        let Some(stage) = self.stages.get(barrier.stage) else {
            return Ok(barrier.targets.iter().all(|(_, target)| input_progress.offset >= *target));
        };
        let positions = Positions::load(txn, stage.flowlet)?;
        for (log, target) in &barrier.targets {
            if positions.consumed(txn, *log)? < *target {
                return Ok(false);
            }
        }
        let closed_ms = *barrier.closed_ms.get_or_insert_with(|| newest_watermark(&positions));
        Ok(positions.key_group_progress().all(|progress| progress.closed_ms >= closed_ms))
    }

    /// Moves barriers on as far as the snapshot allows, and raises the input's trusted time for each that has passed.
    pub fn advance(&mut self, txn: &mut Txn, input_progress: &mut InputProgress) -> Result<()> {
        while input_progress.trusted_ms < input_progress.seen_ms {
            let mut barrier = match self.barrier.take() {
                Some(barrier) => barrier,
                None => self.cut_ms(txn).and_then(|cut_ms| self.enter(txn, input_progress.seen_ms, cut_ms, 0))?,
            };
            if !self.has_passed(txn, &mut barrier, input_progress)? {
                self.barrier = Some(barrier);
                return Ok(());
            } else if barrier.stage < self.stages.len() {
                self.barrier = Some(self.enter(txn, barrier.seen_ms, barrier.cut_ms, barrier.stage + 1)?);
            } else {
                input_progress.trusted_ms = input_progress.trusted_ms.max(barrier.seen_ms);
            }
        }
        self.barrier = None;
        Ok(())
    }

    /// Whether the input holds the watermark back. Its silence counts from `since_ms` at the earliest.
    pub fn activity(
        &self,
        txn: &mut Txn,
        input_progress: &InputProgress,
        since_ms: TimeMs,
        idle_ms: u64,
        now_ms: TimeMs,
    ) -> Result<InputActivity> {
        let snapshot = txn.snapshot().clone();
        let state = log::state(&*snapshot, self.log)?;
        let due_ms = state.time_ms.max(since_ms) + idle_ms;
        if input_progress.offset < state.end {
            return Ok(InputActivity::Unread);
        } else if now_ms < due_ms {
            return Ok(InputActivity::QuietUntil(due_ms));
        }
        for stage in &self.stages {
            let positions = Positions::load(txn, stage.flowlet)?;
            for input in &stage.inputs {
                let state = log::state(&*snapshot, input.log)?;
                let next = positions.consumed(txn, input.log)?.max(state.start);
                if next < state.end
                    && snapshot.head(input.log, next)?.header.origin_ms <= due_ms.max(now_ms.saturating_sub(BACKLOG_MS))
                {
                    return Ok(InputActivity::UpstreamBacklog);
                }
            }
            if positions.key_group_progress().any(|progress| progress.closed_ms < progress.watermark_ms) {
                return Ok(InputActivity::UpstreamBacklog);
            }
        }
        Ok(InputActivity::Idle)
    }
}
