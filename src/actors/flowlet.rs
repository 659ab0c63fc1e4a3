//! The actor of one flowlet instance. Each turn is at most one tick and one batch; between turns it sleeps
//! until a commit wakes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};

use super::batch::{Batch, Ending, Feed, Pace, Report, retry_pause};
use super::instance::{Instance, InstanceSeed};
use super::supervision::{Actor, Exit, Wake};
use crate::apps::context::Context;
use crate::apps::failure::{self, Failure, catch_panic};
use crate::apps::handlers;
use crate::apps::program_log::Level;
use crate::model::error::Result;
use crate::model::meters::Meter;
use crate::model::names::Name;
use crate::model::spec::{FlowletSpec, OnFailure, Partition};
use crate::storage::catalog::wiring::{FlowletWiring, Inlet};
use crate::storage::database::Attempts;
use crate::storage::log;
use crate::storage::positions::HeldHand;
use crate::storage::store::LogId;

/// What all instances of a flowlet are given.
pub struct FlowletPlan {
    pub spec: FlowletSpec,
    pub wiring: FlowletWiring,
    pub inlets: Vec<Inlet>,
    pub outlets: Vec<(Option<Name>, LogId)>,
    pub instances: usize,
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
    next_tick: Option<Instant>,
    meters: Meters,
}

struct Meters {
    read: Meter,
    processed: Meter,
    bytes: Meter,
    errors: Meter,
    dead_letters: Meter,
    missed: Meter,
    ticks: Meter,
}

type Hook = fn(&mut dyn handlers::Flowlet, &Context) -> failure::Result;

impl Actor for Flowlet {
    type Seed = (InstanceSeed, Arc<FlowletPlan>);

    async fn start((seed, plan): Self::Seed) -> Result<Self, Exit> {
        let instance = Instance::new(&seed, plan.outlets.clone());
        let hand = instance.transact(|ctx| ctx.with_txn(|txn| HeldHand::take(txn, plan.wiring.id, seed.index))).await?;
        let store = seed.services.database.store();
        let mut flowlet = Self {
            handler: None,
            instance,
            hand,
            feeds: plan.inlets.iter().cloned().map(Feed::new).collect(),
            arrivals: plan.inlets.iter().map(|inlet| store.watch(inlet.log)).collect(),
            attempts: Attempts::default(),
            pace: Pace::default(),
            next_tick: plan.spec.tick_ms.map(|_| Instant::now()),
            meters: Meters {
                read: seed.meter("process.events.in"),
                processed: seed.meter("process.events.processed"),
                bytes: seed.meter("process.bytes"),
                errors: seed.meter("process.errors"),
                dead_letters: seed.meter("process.dead.letters"),
                missed: seed.meter("process.events.missed"),
                ticks: seed.meter("process.ticks.processed"),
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
        if self.next_tick.is_some_and(|due| due <= Instant::now()) {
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
                let tick = self.next_tick.map(|due| Wake::after(due.saturating_duration_since(Instant::now())));
                Wake::first_of(self.arrivals.iter().map(Wake::on_change).chain(tick))
            }
            Ending::CaughtUp | Ending::Full => Wake::soon(),
        })
    }

    async fn stop(&mut self) {
        let result = self.run_hook(|handler, ctx| handler.destroy(ctx)).await;
        if let Err(failure) = result.map_err(|error| Failure::traced(&error.message, "")).flatten() {
            self.instance.ctx.log(Level::Error, format_args!("destroy failed: {failure}"));
        }
    }
}

impl Flowlet {
    async fn build(&mut self) -> Result<(), Exit> {
        let InstanceSeed { code, component, .. } = &self.seed;
        let handler = catch_panic(|| code.flowlet(&component.program.name, &component.name, &self.instance.ctx));
        self.handler = Some(handler.map_err(|failure| Exit::Crashed(failure.to_string()))?);
        self.run_hook(|handler, ctx| handler.init(ctx))
            .await?
            .map_err(|failure| Exit::Crashed(format!("init failed: {failure}")))
    }

    /// Runs a handler that has no input, in a transaction of its own.
    async fn run_hook(&mut self, hook: Hook) -> Result<failure::Result> {
        let Self { instance, handler, hand, .. } = self;
        let run = instance.transact(|ctx| {
            ctx.with_txn(|txn| {
                hand.fence(txn);
                Ok(())
            })?;
            let result = handler.as_deref_mut().map_or(Ok(()), |handler| ctx.call(|| hook(handler, ctx)));
            handler.take_if(|_| result.as_ref().is_err_and(Failure::spoils_instance));
            Ok(result)
        });
        run.await
    }

    async fn tick(&mut self) -> Result<(), Exit> {
        let result = self.run_hook(|handler, ctx| handler.on_tick(ctx)).await?;
        self.next_tick = self.plan.spec.tick_ms.map(|pause_ms| Instant::now() + Duration::from_millis(pause_ms));
        let Err(failure) = result else {
            self.meters.ticks.count(1);
            return Ok(());
        };
        self.meters.errors.count(1);
        let reason = format!("a tick failed: {failure}");
        if self.plan.spec.on_failure == OnFailure::Stop {
            return Err(Exit::GaveUp(reason));
        }
        self.instance.ctx.log(Level::Error, reason);
        Ok(())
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
        let claim = self.instance.transact(|ctx| {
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
        let Self { seed, plan, handler, instance, hand, feeds, attempts, pace, .. } = self;
        if handler.is_none() {
            return Ok(Ending::Full);
        }
        let began = Instant::now();
        let attempt = instance.attempt(attempts, |ctx| {
            let (mut moved, mut last_feed) = (hand.clone(), 0);
            let deadline = Instant::now() + pace.duration;
            let mut batch =
                Batch { ctx, spec: &plan.spec, wiring: &plan.wiring, handler, deadline, report: Report::default() };
            let (namespace, now_ms) = (&seed.component.program.app.namespace, seed.services.clock.now_ms());
            while last_feed < feeds.len() && batch.report.ending == Ending::CaughtUp {
                let feed = &mut feeds[last_feed];
                let (snapshot, live) =
                    ctx.with_txn(|txn| Ok((txn.snapshot().clone(), feed.live(txn, namespace, now_ms)?)))?;
                let shares = moved.hand.inputs.entry(feed.inlet.log).or_default();
                batch.read(&*snapshot, feed, live, shares)?;
                last_feed += 1;
            }
            ctx.with_txn(|txn| {
                hand.fence(txn);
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
        if report.missed > 0 {
            meters.missed.count(report.missed);
            self.instance
                .ctx
                .log(Level::Warn, format_args!("{} events expired or were truncated unread", report.missed));
        }
    }
}
