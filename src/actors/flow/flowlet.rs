//! The actor of one flowlet instance. Each turn is at most one tick, one batch of inputs and one batch of timers, and
//! each of those is a commit of its own. Between turns the actor sleeps until a commit or the clock wakes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::batch::{BatchEnding, BatchReport, InputReader};
use super::batch_duration::{BatchSizer, BatchTimes};
use super::batch_runner::{BatchKind, BatchOutcome, BatchRunner, PreparedBatch};
use super::contention::Turns;
use super::keyed_reader::KeyedReader;
use super::plan::FlowletPlan;
use super::retry_policy::retry_pause;
use super::timers::Timers;
use super::windows::Windows;
use crate::actors::instance::{Instance, InstanceArgs, Ticker, build_handler, init_failed};
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::apps::api::handlers;
use crate::apps::context::open_windows::OpenWindows;
use crate::apps::context::{Context, Emits};
use crate::apps::{failure, input_key};
use crate::model::clock::manual::ClockFollower;
use crate::model::error::Result;
use crate::model::histograms::Histograms;
use crate::model::incidents::{IncidentKind, IncidentRecorder};
use crate::model::log_line::Level;
use crate::model::meters::{BUSY_MICROS, Meter};
use crate::model::spec::{KeySpec, OnFailure, Partition};
use crate::storage::catalog::{assignments, outbox};
use crate::storage::checkpoint::positions::OwnedCheckpoint;
use crate::storage::log;
use crate::storage::txn::Txn;

/// How much an instance claims while the instances take turns. Each change of turns waits for a commit.
const TURN_DURATION: Duration = Duration::from_secs(4);
const BATCHES_PER_TURN: u64 = 4;

#[derive(Clone)]
pub struct FlowletArgs {
    pub instance: InstanceArgs,
    pub plan: Arc<FlowletPlan>,
    pub histograms: Arc<Histograms>,
}

pub struct Flowlet {
    args: InstanceArgs,
    plan: Arc<FlowletPlan>,
    runner: BatchRunner,
    /// Rotated after each batch that commits, so that a busy input starves no other.
    readers: Vec<InputReader>,
    keyed: KeyedReader,
    arrivals: Vec<watch::Receiver<()>>,
    sizer: BatchSizer,
    turns: Turns,
    ticker: Ticker,
    timers: Timers,
    windows: Option<Windows>,
    /// The window functions and their cache, for a flowlet with windows. They are rebuilt with the handler.
    open_windows: Option<Box<dyn OpenWindows>>,
    meters: FlowletMeters,
    histograms: Arc<Histograms>,
    skipped_inputs: IncidentRecorder,
    /// Timers have their own recorder, since an input that succeeds says nothing about `onTimer`.
    skipped_timers: IncidentRecorder,
    follower: Option<ClockFollower>,
}

struct FlowletMeters {
    read: Meter,
    processed: Meter,
    bytes: Meter,
    errors: Meter,
    dead_letters: Meter,
    missed: Meter,
    busy_micros: Meter,
}

type Callback = fn(&mut (dyn handlers::Flowlet + 'static), &Context) -> failure::Result;

fn has_ranges(checkpoint: &OwnedCheckpoint) -> bool {
    checkpoint.checkpoint.inputs.values().any(|ranges| !ranges.is_empty())
}

impl Actor for Flowlet {
    const ROLE: &str = "flowlet";
    type Args = FlowletArgs;

    async fn start(FlowletArgs { instance: args, plan, histograms }: FlowletArgs) -> Result<Self, Exit> {
        let instance = Instance::new(&args, Emits::Values(plan.outputs.clone(), plan.timers.clone()));
        let take = |txn: &mut Txn| {
            plan.assignment.iter().try_for_each(|assignment| assignments::check_held(txn, assignment))?;
            OwnedCheckpoint::take(txn, plan.wiring.id, args.index)
        };
        let checkpoint = instance.transact(async |ctx| ctx.with_txn(take)).await?;
        let store = args.runtime.database.store();
        let failure_tracker = plan.failure_isolation[args.index].begin_incarnation();
        let mut flowlet = Self {
            runner: BatchRunner::new(plan.clone(), instance, checkpoint, failure_tracker),
            readers: plan.inputs.iter().cloned().map(InputReader::new).collect(),
            keyed: KeyedReader::load(&mut args.runtime.database.read(), &plan, args.index)?,
            arrivals: plan.inputs.iter().map(|input| store.watch(input.log)).collect(),
            sizer: BatchSizer::default(),
            turns: Turns::new(plan.contention.clone(), args.index),
            ticker: Ticker::new(&args, plan.spec.tick_ms),
            timers: Timers::new(args.runtime.database.clone(), args.index, plan.timers.clone())?,
            windows: plan.spec.window.map(|spec| Windows::new(&args, &plan, spec)).transpose()?,
            open_windows: None,
            skipped_inputs: args.recorder(IncidentKind::SkippedInput),
            skipped_timers: args.recorder_in_group(IncidentKind::SkippedInput, 1),
            follower: args.runtime.clock.follower(),
            meters: FlowletMeters {
                read: args.meter("process.events.in"),
                processed: args.meter("process.events.processed"),
                bytes: args.meter("process.bytes"),
                errors: args.meter("process.errors"),
                dead_letters: args.meter("process.dead.letters"),
                missed: args.meter("process.events.missed"),
                busy_micros: args.meter(BUSY_MICROS),
            },
            histograms,
            args,
            plan,
        };
        flowlet.build_handler().await?;
        Ok(flowlet)
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        self.follower.iter_mut().for_each(ClockFollower::begin_turn);
        if let Some(fill) = self.runner.instance.wait_for_fill()? {
            self.turns.pass();
            return Ok(fill);
        }
        if self.runner.handler.is_none() && !self.build_handler().await? {
            return Ok(Wake::soon());
        }
        if let Some(capacity) = self.wait_for_capacity()? {
            self.finish_overlapped().await?;
            self.turns.pass();
            return Ok(capacity);
        }
        if self.ticker.is_due() && !self.tick().await? {
            return Ok(Wake::soon());
        }
        if let Some(turn) = self.turns.wait() {
            self.finish_overlapped().await?;
            // A turn may be long, so timers and ticks don't wait for it.
            self.fire_timers().await?;
            let timer = self.timers.wake(self.args.runtime.clock.now_ms());
            return Ok(Wake::first_of([turn, timer].into_iter().chain(self.ticker.wake())));
        }
        // Marked before the snapshot is taken, so that no later commit goes unnoticed.
        self.arrivals.iter_mut().for_each(watch::Receiver::mark_unchanged);
        let claims = self.plan.spec.partition == Partition::Fifo && self.plan.instances > 1 && self.windows.is_none();
        let has_claim = claims && self.claim().await?;
        // An instance that takes turns keeps its turn until it has finished its claim.
        let ending = self.run_batch(claims || !self.turns.are_on()).await?;
        if !claims || ending != BatchEnding::Full || !has_ranges(&self.runner.checkpoint) {
            self.turns.pass();
        }
        if !matches!(ending, BatchEnding::Halt(_)) {
            self.fire_timers().await?;
        }
        Ok(match ending {
            BatchEnding::Halt(reason) => return Err(Exit::GaveUp(reason)),
            BatchEnding::Retry { failures, .. } => Wake::after(retry_pause(failures)),
            BatchEnding::CaughtUp if !has_claim && self.runner.handler.is_some() => self.wake_on_work(),
            BatchEnding::CaughtUp | BatchEnding::Full => Wake::soon(),
        })
    }

    async fn stop(&mut self) {
        if let Err(error) = self.finish_overlapped().await {
            self.runner.instance.report(Level::Warn, format_args!("the last batch may not have committed: {error}"));
        }
        if self.runner.handler.is_some() {
            let outcome = self.run_callback(|handler, ctx| handler.destroy(ctx)).await;
            self.runner.instance.report_destroy(outcome);
        }
    }

    fn restarting(FlowletArgs { instance: args, plan, .. }: &FlowletArgs, reason: &str, is_stall: bool) {
        args.report_restart(reason);
        if is_stall {
            plan.failure_isolation[args.index].blame_current(reason);
        }
    }
}

impl Flowlet {
    /// Wakes at the first thing that can give the instance work: an input, a tick, a timer or a watermark.
    fn wake_on_work(&mut self) -> Wake {
        let timer = self.timers.wake(self.args.runtime.clock.now_ms());
        let watermark = self.windows.as_mut().and_then(|windows| windows.wake.take());
        let clock_round = self.follower.as_ref().map(|follower| {
            let watermark_ms = self.windows.as_ref().and_then(|windows| windows.due_ms);
            Wake::on(follower.end_turn(self.ticker.due_ms().into_iter().chain(watermark_ms).min()))
        });
        let others = [self.ticker.wake(), Some(timer), watermark, clock_round].into_iter().flatten();
        Wake::first_of(self.arrivals.iter().map(Wake::on_change).chain(others))
    }

    /// Returns false, and leaves no handler, if `init` must wait for a view to fill.
    async fn build_handler(&mut self) -> Result<bool, Exit> {
        let InstanceArgs { code, component, .. } = &self.args;
        (self.open_windows, self.keyed.key) = (None, None);
        let (handler, open_windows, key) =
            build_handler(|| code.flowlet(&component.program.name, &component.name, &self.runner.instance.ctx))?;
        (self.runner.handler, self.open_windows) = (Some(handler), open_windows);
        self.keyed.key = match &self.plan.spec.key {
            _ if self.plan.instances == 1 => None,
            Some(KeySpec::Member(name)) => Some(input_key::of_member(name.clone())),
            Some(KeySpec::Function) | None => key,
        };
        let outcome = self.run_callback(|handler, ctx| handler.init(ctx)).await;
        if self.runner.instance.ctx.awaited_dataset().is_some() {
            self.runner.handler = None;
            return Ok(false);
        }
        outcome?.map(|()| true).map_err(init_failed)
    }

    /// Runs a callback that has no input, such as `init`, in a transaction of its own.
    async fn run_callback(&mut self, callback: Callback) -> Result<failure::Result> {
        self.finish_overlapped().await?;
        let fence = |txn: &mut Txn, _: &failure::Result| {
            self.runner.checkpoint.fence(txn);
            Ok(())
        };
        self.runner.instance.call(&mut self.runner.handler, callback, fence).await
    }

    /// Returns false, and leaves the tick due, if it must wait for a view to fill.
    async fn tick(&mut self) -> Result<bool, Exit> {
        let began = Instant::now();
        let outcome = self.run_callback(|handler, ctx| handler.on_tick(ctx)).await;
        if self.runner.instance.ctx.awaited_dataset().is_some() {
            return Ok(false);
        }
        self.count_busy(began.elapsed());
        match self.ticker.ticked(outcome?) {
            Some(reason) if self.plan.spec.on_failure == OnFailure::Stop => return Err(Exit::GaveUp(reason)),
            Some(reason) => self.runner.instance.report(Level::Error, reason),
            None => {}
        }
        Ok(true)
    }

    fn count_busy(&self, time: Duration) {
        self.meters.busy_micros.count(time.as_micros() as u64 / self.plan.instances as u64);
    }

    /// Backpressure: what to wait for while one of the flowlet's output queues is full, or the outbox of a topic that
    /// it has sent to.
    fn wait_for_capacity(&self) -> Result<Option<Wake>> {
        let (store, limit) = (self.args.runtime.database.store(), self.args.runtime.settings.queue_bytes_max);
        let is_full = |queue| log::state(&*store.snapshot(), queue).map(|state| state.size_bytes() >= limit);
        for (_, queue) in &self.plan.outputs {
            if is_full(*queue)? {
                let changed = store.watch(*queue);
                // A trim may have come just before the watch began.
                return Ok(Some(if is_full(*queue)? { Wake::on_change(&changed) } else { Wake::soon() }));
            }
        }
        for log in self.runner.instance.ctx.outboxes() {
            if let Some(changed) = outbox::wait_for_capacity(store, log, self.args.runtime.settings.outbox_bytes_max)? {
                return Ok(Some(Wake::on_change(&changed)));
            }
        }
        Ok(None)
    }

    /// Under `fifo`, claims some of the input that no instance has claimed, unless earlier claims are unfinished.
    /// Returns whether the checkpoint has any input range.
    async fn claim(&mut self) -> Result<bool> {
        if has_ranges(&self.runner.checkpoint) {
            return Ok(true);
        }
        self.finish_overlapped().await?;
        let InstanceArgs { runtime, component, .. } = &self.args;
        // No more than a fair part, so that a short backlog of slow inputs is spread too. Instances that take turns gain
        // nothing by that, and claim several batches, whose commits can overlap.
        let count = |available: u64| match self.turns.are_on() {
            true => available.min(self.sizer.inputs_in(TURN_DURATION)).min(BATCHES_PER_TURN * self.plan.spec.batch),
            false => available.div_ceil(self.plan.instances as u64).min(self.sizer.claim).min(self.plan.spec.batch),
        };
        let claim = self.runner.instance.transact(async |ctx| {
            ctx.with_txn(|txn| {
                let mut checkpoint = self.runner.checkpoint.clone();
                checkpoint.fence(txn);
                for reader in &self.readers {
                    let live = reader.live(txn, &component.program.app.namespace, runtime.clock.now_ms())?;
                    checkpoint.claim(txn, reader.wiring.log, live, count)?;
                }
                if has_ranges(&checkpoint) {
                    checkpoint.save(txn);
                }
                Ok(checkpoint)
            })
        });
        self.runner.checkpoint = claim.await?;
        Ok(has_ranges(&self.runner.checkpoint))
    }

    async fn run_batch(&mut self, may_overlap: bool) -> Result<BatchEnding> {
        let Self { runner, readers, keyed, sizer, windows, open_windows, .. } = self;
        if runner.handler.is_none() {
            return Ok(BatchEnding::Full);
        }
        let began = Instant::now();
        if let (Some(windows), Some(open_windows)) = (windows, open_windows) {
            let committed = Box::pin(windows.run(runner, &mut **open_windows, readers, sizer.duration)).await?;
            let commit = committed
                .as_ref()
                .map_or(Duration::ZERO, |(report, _)| began.elapsed().saturating_sub(report.busy + report.paused));
            return Ok(self.end_batch(committed, began, commit));
        }
        let prepared = runner.prepare(BatchKind::Inputs, sizer.duration, async |batch, checkpoint| {
            let mut readers_used = 0;
            while let Some(reader) =
                readers.get_mut(readers_used).filter(|_| batch.report.ending == BatchEnding::CaughtUp)
            {
                keyed.read(batch, reader, checkpoint).await?;
                readers_used += 1;
            }
            keyed.settle_deferred(batch).await.map(|()| readers_used)
        });
        let prepared = prepared.await;
        self.commit_or_overlap(prepared, began, may_overlap).await
    }

    /// Follows a batch that was not overlapped. If it has committed, it comes with the number of readers that it used.
    fn end_batch(&mut self, committed: Option<(BatchReport, usize)>, began: Instant, commit: Duration) -> BatchEnding {
        let (report, readers_used) = committed.unzip();
        self.readers.rotate_left(readers_used.unwrap_or(0));
        self.after_commit(BatchOutcome { report, began, commit })
    }

    /// Sees a batch of inputs to its end, after the overlapped one before it.
    async fn commit_or_overlap(
        &mut self,
        prepared: Result<Option<(PreparedBatch, usize)>>,
        began: Instant,
        may_overlap: bool,
    ) -> Result<BatchEnding> {
        let last_has_committed = self.finish_overlapped().await?;
        if last_has_committed == Some(false) {
            // It has worked on writes that never took effect, so its failure means nothing either.
            prepared.into_iter().flatten().for_each(|(batch, _)| self.runner.discard(batch));
            return Ok(BatchEnding::Full);
        }
        let commit_began = Instant::now();
        let committed = match prepared? {
            Some((batch, readers_used)) if may_overlap && self.runner.may_overlap(&batch) => {
                self.runner.overlap(batch, readers_used).await;
                self.readers.rotate_left(readers_used);
                return Ok(BatchEnding::Full);
            }
            Some((batch, readers_used)) => self.runner.commit(batch).await?.map(|report| (report, readers_used)),
            None => None,
        };
        Ok(match self.end_batch(committed, began, commit_began.elapsed()) {
            // This batch's snapshot is older than the turn, so it has not seen all arrivals.
            BatchEnding::CaughtUp if last_has_committed.is_some() => BatchEnding::Full,
            ending => ending,
        })
    }

    /// Waits for the commit of the last batch, if that was overlapped, and returns whether it has succeeded.
    async fn finish_overlapped(&mut self) -> Result<Option<bool>> {
        let Some((outcome, readers_used)) = self.runner.finish_overlapped().await? else { return Ok(None) };
        let has_committed = outcome.report.is_some();
        if has_committed {
            self.args.meter("process.batches.overlapped").count(1);
        } else {
            self.readers.rotate_right(readers_used);
        }
        self.after_commit(outcome);
        Ok(Some(has_committed))
    }

    fn after_commit(&mut self, BatchOutcome { report, began, commit }: BatchOutcome) -> BatchEnding {
        let Some(report) = report else {
            // A batch that must run again eagerly has lost nothing to others.
            if !self.runner.input_attempts().is_eager() || self.runner.input_attempts().conflicts() > 0 {
                self.sizer.after_conflict();
            }
            self.count_conflict(began);
            return BatchEnding::Full;
        };
        match report.ending {
            BatchEnding::Full => self
                .sizer
                .after_full_batch(report.processed, BatchTimes { busy: report.busy, coding: report.coding, commit }),
            _ => self.sizer.after_short_batch(report.processed),
        }
        self.turns.committed(report.busy);
        self.record_metrics(&report);
        report.skips.record(report.processed, &self.skipped_inputs, &self.args.runtime.clock);
        report.ending
    }

    /// Follows a batch that must run again, and reports it if the instances begin to take turns.
    fn count_conflict(&self, began: Instant) {
        // In a cluster each instance has a plan of its own, and so no one to take turns with.
        let has_siblings = self.plan.instances > 1 && self.plan.assignment.is_none();
        if has_siblings && self.runner.input_attempts().conflicts() > 0 && self.turns.conflicted(began) {
            let advice = "they read and write the same data, and so are no faster than one; \
                to divide the work, key the inputs by what they change, with the flowlet's `key`";
            self.args.recorder(IncidentKind::Contention).failed(1, advice, self.args.runtime.clock.now_ms());
        }
    }

    async fn fire_timers(&mut self) -> Result<(), Exit> {
        if !self.timers.are_due(self.args.runtime.clock.now_ms())? {
            return Ok(());
        }
        self.finish_overlapped().await?;
        let Some(report) = self.timers.fire(&mut self.runner, self.args.runtime.clock.now_ms()).await? else {
            return Ok(());
        };
        if report.processed > 0 {
            self.args.meter("process.timers.fired").count(report.processed);
            self.count_busy(report.busy);
        }
        self.record_metrics(&BatchReport {
            errors: report.errors,
            dead_letters: report.dead_letters,
            ..BatchReport::default()
        });
        report.skips.record(report.processed, &self.skipped_timers, &self.args.runtime.clock);
        if let BatchEnding::Halt(reason) = report.ending { Err(Exit::GaveUp(reason)) } else { Ok(()) }
    }

    fn record_metrics(&self, report: &BatchReport) {
        let meters = &self.meters;
        meters.read.count(report.processed);
        meters.processed.count(report.processed);
        meters.bytes.count(report.bytes);
        meters.errors.count(report.errors);
        meters.dead_letters.count(report.dead_letters);
        if report.processed + report.errors > 0 {
            self.count_busy(report.busy);
        }
        if let Some(origin_ms) = report.origin_ms.filter(|_| self.plan.outputs.is_empty()) {
            let latency_ms = self.args.runtime.clock.now_ms().saturating_sub(origin_ms);
            self.histograms.end_to_end_seconds.record(Duration::from_millis(latency_ms));
        }
        if report.late > 0 {
            self.args.meter("process.events.late").count(report.late);
        }
        if report.missed > 0 {
            meters.missed.count(report.missed);
            let (cause, now_ms) =
                ("they expired or were truncated before it read them", self.args.runtime.clock.now_ms());
            self.args.recorder(IncidentKind::MissedEvents).failed(report.missed, cause, now_ms);
            self.runner
                .instance
                .report(Level::Warn, format_args!("{} events expired or were truncated unread", report.gap));
        }
    }
}
