//! What a window knows of the flowlets before one of its inputs.
//!
//! A stream is in order, and so is the queue of a chain of single instances: there each event's time moves the watermark
//! at once. Any other queue mixes its producers, and an event may have overtaken earlier ones. Its time is trusted
//! only after a wave: each flowlet in turn has consumed all that was before that event, and then the window has.

use crate::actors::flow::plan::Stage;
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

struct Wave {
    seen_ms: EventMs,
    /// When the newest event that any stage had read was taken in.
    cut_ms: TimeMs,
    /// The one that it waits for. After the last, that is the window.
    stage: usize,
    /// The offset that the stage must pass in each of its inputs.
    goals: Vec<(LogId, Offset)>,
    /// Up to where a stage that has windows itself must then have closed them.
    closed_ms: Option<EventMs>,
}

pub struct Upstream {
    pub log: LogId,
    /// Each after those that lead to it.
    stages: Vec<Stage>,
    wave: Option<Wave>,
}

/// Whether an input holds the watermark back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    Unread,
    /// It is idle from then on, unless more arrives.
    QuietUntil(TimeMs),
    /// It is silent, but a flowlet before it has a backlog.
    HeldUp,
    Idle,
}

fn newest_watermark(positions: &Positions) -> EventMs {
    positions.lanes().map(|lane| lane.watermark_ms).max().unwrap_or(NEVER)
}

impl Upstream {
    pub fn new(log: LogId, stages: Vec<Stage>) -> Self {
        Self { log, stages, wave: None }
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
        self.wave.is_some()
    }

    fn cut_ms(&self, txn: &mut Txn) -> Result<TimeMs> {
        let (snapshot, mut cut_ms) = (txn.snapshot().clone(), 0);
        for stage in &self.stages {
            for inlet in stage.inputs.iter().filter(|inlet| inlet.stream.is_some()) {
                let (frontier, state) = (
                    Positions::load(txn, stage.flowlet)?.frontier(txn, inlet.log)?,
                    log::state(&*snapshot, inlet.log)?,
                );
                cut_ms = cut_ms.max(match frontier {
                    0 => 0,
                    _ if frontier > state.start => snapshot.chunk(inlet.log, frontier - 1)?.header.time_ms,
                    _ => state.time_ms,
                });
            }
        }
        Ok(cut_ms)
    }

    /// The wave as it reaches a stage.
    fn enter(&self, txn: &Txn, seen_ms: EventMs, cut_ms: TimeMs, stage: usize) -> Result<Wave> {
        let snapshot = &**txn.snapshot();
        let goal = |log, is_stream| {
            let state = log::state(snapshot, log)?;
            Ok((log, if is_stream { log::first_since(snapshot, log, &state, cut_ms + 1)? } else { state.end }))
        };
        let goals: Result<_> = match self.stages.get(stage) {
            Some(stage) => stage.inputs.iter().map(|inlet| goal(inlet.log, inlet.stream.is_some())).collect(),
            None => goal(self.log, false).map(|goal| vec![goal]),
        };
        Ok(Wave { seen_ms, cut_ms, stage, goals: goals?, closed_ms: None })
    }

    fn has_passed(&self, txn: &mut Txn, wave: &mut Wave, mark: &InputProgress) -> Result<bool> {
        let Some(stage) = self.stages.get(wave.stage) else {
            return Ok(wave.goals.iter().all(|(_, goal)| mark.offset >= *goal));
        };
        let positions = Positions::load(txn, stage.flowlet)?;
        for (log, goal) in &wave.goals {
            if positions.consumed(txn, *log)? < *goal {
                return Ok(false);
            }
        }
        let closed_ms = *wave.closed_ms.get_or_insert_with(|| newest_watermark(&positions));
        Ok(positions.lanes().all(|lane| lane.closed_ms >= closed_ms))
    }

    /// Trusts as much of what the mark has seen as the snapshot allows.
    pub fn advance(&mut self, txn: &mut Txn, mark: &mut InputProgress) -> Result<()> {
        while mark.trusted_ms < mark.seen_ms {
            let mut wave = match self.wave.take() {
                Some(wave) => wave,
                None => self.cut_ms(txn).and_then(|cut_ms| self.enter(txn, mark.seen_ms, cut_ms, 0))?,
            };
            if !self.has_passed(txn, &mut wave, mark)? {
                self.wave = Some(wave);
                return Ok(());
            } else if wave.stage < self.stages.len() {
                self.wave = Some(self.enter(txn, wave.seen_ms, wave.cut_ms, wave.stage + 1)?);
            } else {
                mark.trusted_ms = mark.trusted_ms.max(wave.seen_ms);
            }
        }
        self.wave = None;
        Ok(())
    }

    /// Silence counts from `since_ms` at the earliest.
    pub fn activity(
        &self,
        txn: &mut Txn,
        mark: &InputProgress,
        since_ms: TimeMs,
        idle_ms: u64,
        now_ms: TimeMs,
    ) -> Result<Activity> {
        let snapshot = txn.snapshot().clone();
        let state = log::state(&*snapshot, self.log)?;
        let due_ms = state.time_ms.max(since_ms) + idle_ms;
        if mark.offset < state.end {
            return Ok(Activity::Unread);
        } else if now_ms < due_ms {
            return Ok(Activity::QuietUntil(due_ms));
        }
        for stage in &self.stages {
            let positions = Positions::load(txn, stage.flowlet)?;
            for inlet in &stage.inputs {
                let state = log::state(&*snapshot, inlet.log)?;
                let next = positions.consumed(txn, inlet.log)?.max(state.start);
                if next < state.end
                    && snapshot.chunk(inlet.log, next)?.header.origin_ms
                        <= due_ms.max(now_ms.saturating_sub(BACKLOG_MS))
                {
                    return Ok(Activity::HeldUp);
                }
            }
            if positions.lanes().any(|lane| lane.closed_ms < lane.watermark_ms) {
                return Ok(Activity::HeldUp);
            }
        }
        Ok(Activity::Idle)
    }
}
