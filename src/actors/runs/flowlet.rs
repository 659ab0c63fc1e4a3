//! The actor of one flowlet instance. Each turn is at most one tick and one batch; between turns it sleeps
//! until a commit wakes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};

use super::batch::{Batch, Current, Ending, Feed, Pace, Report, Stall, Suspects, retry_pause};
use super::instance::{Instance, InstanceSeed, Ticker, build, init_failed};
use crate::actors::fabric::Services;
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::apps::context::{Context, Emits};
use crate::apps::failure;
use crate::apps::handlers;
use crate::apps::trail::Data;
use crate::model::clock::Deadline;
use crate::model::error::Result;
use crate::model::log_line::Level;
use crate::model::meters::{BUSY_MICROS, Meter};
use crate::model::names::Name;
use crate::model::spec::{FlowletSpec, OnFailure, Partition};
use crate::storage::catalog::wiring::{FlowletWiring, Inlet};
use crate::storage::database::Attempts;
use crate::storage::log;
use crate::storage::positions::HeldHand;
use crate::storage::store::LogId;
use crate::storage::txn::Txn;

/// What all instances of a flowlet are given.
pub struct FlowletPlan {
    pub spec: FlowletSpec,
    pub wiring: FlowletWiring,
    pub inlets: Vec<Inlet>,
    pub outlets: Vec<(Option<Name>, LogId)>,
    pub instances: usize,
    /// One for each instance.
    pub suspects: Vec<Suspects>,
    /// Tells the run that queues can be trimmed.
    pub progress: Arc<Notify>,
}

pub struct Flowlet {
    seed: InstanceSeed,
    plan: Arc<FlowletPlan>,
    /// Absent after a call has spoilt it.
    handler: Option<Box<dyn handlers::Flowlet>>,
    instance: Instance,
    hand: HeldHand,
    /// Rotated after each batch, so that a busy input starves no other.
    feeds: Vec<Feed>,
    arrivals: Vec<watch::Receiver<()>>,
    attempts: Attempts,
    pace: Pace,
    ticker: Ticker,
    current: Arc<Current>,
    stalled: Vec<Stall>,
    meters: Meters,
}

struct Meters {
    read: Meter,
    processed: Meter,
    bytes: Meter,
    errors: Meter,
    dead_letters: Meter,
    missed: Meter,
    busy_micros: Meter,
}

type Hook = fn(&mut (dyn handlers::Flowlet + 'static), &Context) -> failure::Result;

impl Actor for Flowlet {
    const ROLE: &str = "flowlet";
    type Seed = (InstanceSeed, Arc<FlowletPlan>);

    async fn start((seed, plan): Self::Seed) -> Result<Self, Exit> {
        let instance = Instance::new(&seed, Emits::Values(plan.outlets.clone()));
        let hand =
            instance.transact(async |ctx| ctx.with_txn(|txn| HeldHand::take(txn, plan.wiring.id, seed.index))).await?;
        let store = seed.services.database.store();
        let (current, stalled) = plan.suspects[seed.index].begin_life();
        let mut flowlet = Self {
            handler: None,
            instance,
            hand,
            feeds: plan.inlets.iter().cloned().map(Feed::new).collect(),
            arrivals: plan.inlets.iter().map(|inlet| store.watch(inlet.log)).collect(),
            attempts: Attempts::default(),
            pace: Pace::default(),
            ticker: Ticker::new(&seed, plan.spec.tick_ms),
            current,
            stalled,
            meters: Meters {
                read: seed.meter("process.events.in"),
                processed: seed.meter("process.events.processed"),
                bytes: seed.meter("process.bytes"),
                errors: seed.meter("process.errors"),
                dead_letters: seed.meter("process.dead.letters"),
                missed: seed.meter("process.events.missed"),
                busy_micros: seed.meter(BUSY_MICROS),
            },
            seed,
            plan,
        };
        flowlet.build().await?;
        Ok(flowlet)
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        if self.handler.is_none() {
            self.build().await?;
        }
        if let Some(room) = self.wait_for_room()? {
            return Ok(room);
        }
        if self.ticker.is_due() {
            self.tick().await?;
        }
        // Marked before the snapshot is taken, so that no later commit goes unnoticed.
        self.arrivals.iter_mut().for_each(watch::Receiver::mark_unchanged);
        let claims = self.plan.spec.partition == Partition::Fifo && self.plan.instances > 1;
        let has_claim = claims && self.claim().await?;
        Ok(match self.run_batch().await? {
            Ending::Halt(reason) => return Err(Exit::GaveUp(reason)),
            Ending::Retry { failures, .. } => Wake::after(retry_pause(failures)),
            Ending::CaughtUp if !has_claim => {
                Wake::first_of(self.arrivals.iter().map(Wake::on_change).chain(self.ticker.wake()))
            }
            Ending::CaughtUp | Ending::Full => Wake::soon(),
        })
    }

    async fn stop(&mut self) {
        if self.handler.is_some() {
            let outcome = self.run_hook(|handler, ctx| handler.destroy(ctx)).await;
            self.instance.report_destroy(outcome);
        }
    }

    fn restarting((seed, plan): &Self::Seed, reason: &str, is_stall: bool) {
        seed.report_restart(reason);
        if is_stall {
            plan.suspects[seed.index].blame_current(reason);
        }
    }
}

impl Flowlet {
    async fn build(&mut self) -> Result<(), Exit> {
        let InstanceSeed { code, component, .. } = &self.seed;
        self.handler = Some(build(|| code.flowlet(&component.program.name, &component.name, &self.instance.ctx))?);
        self.run_hook(|handler, ctx| handler.init(ctx)).await?.map_err(init_failed)
    }

    /// Runs a handler that has no input, in a transaction of its own.
    async fn run_hook(&mut self, hook: Hook) -> Result<failure::Result> {
        let fence = |txn: &mut Txn, _: &failure::Result| {
            self.hand.fence(txn);
            Ok(())
        };
        self.instance.call(&mut self.handler, hook, fence).await
    }

    async fn tick(&mut self) -> Result<(), Exit> {
        let began = Instant::now();
        let result = self.run_hook(|handler, ctx| handler.on_tick(ctx)).await?;
        self.count_busy(began.elapsed());
        match self.ticker.ticked(result) {
            Some(reason) if self.plan.spec.on_failure == OnFailure::Stop => return Err(Exit::GaveUp(reason)),
            Some(reason) => self.instance.report(Level::Error, reason),
            None => {}
        }
        Ok(())
    }

    fn count_busy(&self, time: Duration) {
        self.meters.busy_micros.count(time.as_micros() as u64 / self.plan.instances as u64);
    }

    /// What to wait for, if one of this flowlet's queues is full.
    fn wait_for_room(&self) -> Result<Option<Wake>> {
        let (store, limit) = (self.seed.services.database.store(), self.seed.services.settings.queue_bytes_max);
        let is_full = |queue| log::state(&*store.snapshot(), queue).map(|state| state.size_bytes() >= limit);
        for (_, queue) in &self.plan.outlets {
            if is_full(*queue)? {
                let changed = store.watch(*queue);
                // A trim may have come just before the watch began.
                return Ok(Some(if is_full(*queue)? { Wake::on_change(&changed) } else { Wake::soon() }));
            }
        }
        Ok(None)
    }

    /// Under `fifo`, takes some of what no instance has claimed, unless earlier claims are unfinished.
    /// Returns whether the hand holds anything.
    async fn claim(&mut self) -> Result<bool> {
        let is_empty = |hand: &HeldHand| hand.hand.inputs.values().all(Vec::is_empty);
        if !is_empty(&self.hand) {
            return Ok(true);
        }
        let InstanceSeed { services, component, .. } = &self.seed;
        // No more than a fair part, so that a short backlog of slow inputs is spread too.
        let count = |available: u64| {
            available.div_ceil(self.plan.instances as u64).min(self.pace.claim).min(self.plan.spec.batch)
        };
        let claim = self.instance.transact(async |ctx| {
            ctx.with_txn(|txn| {
                let mut hand = self.hand.clone();
                hand.fence(txn);
                for feed in &self.feeds {
                    let live = feed.live(txn, &component.program.app.namespace, services.clock.now_ms())?;
                    hand.claim(txn, feed.inlet.log, live, count)?;
                }
                if !is_empty(&hand) {
                    hand.save(txn);
                }
                Ok(hand)
            })
        });
        self.hand = claim.await?;
        Ok(!is_empty(&self.hand))
    }

    async fn run_batch(&mut self) -> Result<Ending> {
        let Self { seed, plan, handler, instance, hand, feeds, attempts, pace, current, stalled, .. } = self;
        if handler.is_none() {
            return Ok(Ending::Full);
        }
        let began = Instant::now();
        let attempt = instance.attempt(attempts, async |ctx| {
            let (mut moved, mut last_feed) = (hand.clone(), 0);
            let working_since = Instant::now();
            let deadline = Deadline::about(pace.duration);
            let mut batch = Batch {
                instance,
                current,
                stalled,
                spec: &plan.spec,
                wiring: &plan.wiring,
                handler,
                deadline,
                report: Report::default(),
            };
            let (namespace, now_ms) = (&seed.component.program.app.namespace, seed.services.clock.now_ms());
            while last_feed < feeds.len() && batch.report.ending == Ending::CaughtUp {
                let feed = &mut feeds[last_feed];
                let (snapshot, live) =
                    ctx.with_txn(|txn| Ok((txn.snapshot().clone(), feed.live(txn, namespace, now_ms)?)))?;
                let shares = moved.hand.inputs.entry(feed.inlet.log).or_default();
                let inputs_before = batch.report.processed + batch.report.errors;
                batch.read(&*snapshot, feed, live, shares).await?;
                if let Some(stream) =
                    feed.inlet.stream.as_ref().filter(|_| batch.report.processed + batch.report.errors > inputs_before)
                {
                    ctx.note_read(Data::Stream(stream.clone()));
                }
                last_feed += 1;
            }
            batch.report.busy = working_since.elapsed();
            ctx.with_txn(|txn| {
                hand.fence(txn);
                txn.set_origin(batch.report.origin_ms);
                if moved.hand != hand.hand {
                    moved.save(txn);
                }
                Ok((moved, batch.report, last_feed))
            })
        });
        let Some((moved, report, feeds_read)) = attempt.await? else {
            pace.after_conflict();
            return Ok(Ending::Full);
        };
        if moved.hand != hand.hand {
            plan.progress.notify_one();
        }
        *hand = moved;
        pace.after_commit(&report, began.elapsed());
        feeds.rotate_left(feeds_read);
        // A failure counts only now: a batch that conflicted uses up no retry.
        if let (Ending::Retry { offset, failures }, Some(feed)) = (&report.ending, feeds.last_mut()) {
            feed.strikes = Some((*offset, *failures));
        }
        self.account(&report);
        Ok(report.ending)
    }

    fn account(&self, report: &Report) {
        let meters = &self.meters;
        meters.read.count(report.processed);
        meters.processed.count(report.processed);
        meters.bytes.count(report.bytes);
        meters.errors.count(report.errors);
        meters.dead_letters.count(report.dead_letters);
        if report.processed + report.errors > 0 {
            self.count_busy(report.busy);
        }
        if let Some(origin_ms) = report.origin_ms.filter(|_| self.plan.outlets.is_empty()) {
            let Services { telemetry, clock, .. } = &self.seed.services;
            telemetry.end_to_end_seconds.record(Duration::from_millis(clock.now_ms().saturating_sub(origin_ms)));
        }
        if report.missed > 0 {
            meters.missed.count(report.missed);
            self.instance.report(Level::Warn, format_args!("{} events expired or were truncated unread", report.gap));
        }
    }
}
