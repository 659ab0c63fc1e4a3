//! The batches of an instance that has windows, and its watermark.
//!
//! A window's key is known only to the user's code, so every instance reads every input, and keeps the inputs of its
//! own key groups. All instances therefore see the same times in the same order, and agree on what is late without
//! coordination.
//!
//! After a rescale an instance may own key groups that have come unequally far, each set with a `KeyGroupProgress` of
//! its own. A batch advances the one that is furthest behind, until they meet and are merged.
//!
//! This is exactly once only while the key of an input stays the same. So the instances note the inputs that they keep
//! (`storage/checkpoint/bitmaps.rs`), and the run reports any that were missed or repeated.

mod upstream;
mod window_batch;

use std::time::Duration;

use self::upstream::{InputActivity, Upstream};
use self::window_batch::WindowBatch;
use super::batch::{BatchEnding, BatchReport, InputReader};
use super::batch_duration::DURATION_MAX;
use super::batch_runner::{BatchKind, BatchRunner};
use super::plan::FlowletPlan;
use crate::actors::instance::InstanceArgs;
use crate::actors::supervision::Wake;
use crate::apps::context::open_windows::OpenWindows;
use crate::model::clock::{Clock, TimeMs};
use crate::model::error::{Error, Result};
use crate::model::meters::Meter;
use crate::model::window::{self, EventMs, KeyGroupProgress, NEVER, WindowSpec};
use crate::storage::checkpoint::bitmaps::Bitmaps;
use crate::storage::checkpoint::positions::Positions;
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// The wall clock can jump, so no wait for it is longer.
const WAIT_MAX_MS: u64 = 60_000;

pub struct Windows {
    spec: WindowSpec,
    instance: usize,
    /// Whether the instance notes the inputs that it keeps in bitmaps.
    writes_bitmaps: bool,
    database: Database,
    clock: Clock,
    /// How far an event time may be ahead of the time at which its input was appended.
    ahead_ms_max: u64,
    /// The flowlets before each input, except the input of replayed dead letters.
    upstream: Vec<Upstream>,
    /// When this incarnation began. Idleness counts from then, so a producer gets the whole idle time to come back
    /// after a restart.
    started_ms: TimeMs,
    /// The most steps that the next batch may take. It is lowered to isolate a step that fails, and then doubles again.
    steps_max: u64,
    /// The key groups whose closing of windows the last batch left unfinished, and the stored key at which it goes on.
    resume: Option<(u128, Vec<u8>)>,
    /// A batch that large accumulators have lengthened must still not look like a stall.
    duration_max: Duration,
    watermark: Meter,
    /// Wakes the actor when something other than an input may move the watermark.
    pub wake: Option<Wake>,
    /// The wall-clock time at which `wake` fires, if it waits for a time. A manual clock stops there.
    pub due_ms: Option<TimeMs>,
}

/// What can move a watermark besides an input: the wall clock reaching a time, or the progress of upstream flowlets.
#[derive(Default)]
struct WatermarkWait {
    time_ms: Option<TimeMs>,
    upstream: bool,
}

fn slowest_watermark_ms(runner: &BatchRunner) -> Option<EventMs> {
    runner.checkpoint.checkpoint.key_group_progress.iter().map(|progress| progress.watermark_ms).min()
}

impl Windows {
    pub fn new(args: &InstanceArgs, plan: &FlowletPlan, spec: WindowSpec) -> Result<Self> {
        // An assignment begins the bitmaps of all inputs or of none.
        let span =
            Bitmaps { flowlet: plan.wiring.id, input: plan.wiring.replays }.span(&mut args.runtime.database.read())?;
        let inputs = plan.inputs.iter().zip(&plan.upstream).filter(|(input, _)| input.source.is_some());
        Ok(Self {
            spec,
            instance: args.index,
            writes_bitmaps: span.is_some_and(|span| span.complete_from.is_some()),
            database: args.runtime.database.clone(),
            clock: args.runtime.clock.clone(),
            ahead_ms_max: args.runtime.settings.event_time_ahead_ms_max,
            upstream: inputs.map(|(input, stages)| Upstream::new(input.log, stages.clone())).collect(),
            started_ms: args.runtime.clock.now_ms(),
            steps_max: plan.spec.batch,
            resume: None,
            duration_max: DURATION_MAX.max(args.runtime.settings.stall_limit() / 4),
            watermark: args.meter("process.watermark"),
            wake: None,
            due_ms: None,
        })
    }

    /// Runs and commits one batch. Returns its report and how many of `readers` it got to, or `None` if it must run
    /// again.
    pub async fn run(
        &mut self,
        runner: &mut BatchRunner,
        open_windows: &mut dyn OpenWindows,
        readers: &mut [InputReader],
        duration: Duration,
    ) -> Result<Option<(BatchReport, usize)>> {
        let (checkpoints_changed, mut retry_steps) = (self.database.watch(&keys::all_checkpoints()), None);
        let duration = duration.min(self.duration_max);
        let watermark_ms = slowest_watermark_ms(runner);
        let batch = runner.run(BatchKind::Inputs, duration, async |batch, checkpoint| {
            let has_several = checkpoint.key_group_progress.len() > 1;
            let (progress, ahead) = checkpoint
                .key_group_progress
                .split_first_mut()
                .ok_or_else(|| Error::internal("an instance has no lane"))?;
            let resume =
                self.resume.take().filter(|(key_groups, _)| *key_groups == progress.key_groups).map(|(_, key)| key);
            let mut window_batch =
                WindowBatch::new(batch, open_windows, progress, self.spec, self.ahead_ms_max, self.steps_max, resume);
            window_batch.consumed = self.writes_bitmaps.then(Vec::new);
            let done = self.work(&mut window_batch, readers, ahead.first()).await;
            retry_steps = window_batch.retry_steps;
            let consumed = window_batch.consumed.take();
            let done =
                done.map(|done| (done, window_batch.resume.take().map(|key| (window_batch.progress.key_groups, key))))?;
            for (input, offsets) in consumed.into_iter().flatten() {
                let bitmaps = Bitmaps { flowlet: batch.plan.wiring.id, input };
                batch.instance.ctx.with_txn(|txn| offsets.save(txn, bitmaps, self.instance, checkpoint))?;
            }
            if has_several && batch.report.ending == BatchEnding::CaughtUp {
                batch.report.ending = BatchEnding::Full;
            }
            window::merge_caught_up(&mut checkpoint.key_group_progress);
            Ok(done)
        });
        let outcome = batch.await;
        let coding = open_windows.take_coding_time();
        if !matches!(outcome, Ok(Some(_))) {
            open_windows.clear();
        }
        if let Some(steps) = retry_steps {
            self.steps_max = steps;
            return Ok(None);
        }
        let Some((report, ((readers_used, waits_for), resume))) = outcome? else { return Ok(None) };
        (self.steps_max, self.resume) = ((2 * self.steps_max).min(runner.plan.spec.batch), resume);
        let wait = |time_ms: TimeMs| time_ms.saturating_sub(self.clock.now_ms()).min(WAIT_MAX_MS);
        self.due_ms = waits_for.time_ms;
        let time = waits_for.time_ms.map(|time_ms| Wake::after(Duration::from_millis(wait(time_ms))));
        self.wake = Some(Wake::first_of(
            time.into_iter().chain(waits_for.upstream.then(|| Wake::on_change(&checkpoints_changed))),
        ));
        if slowest_watermark_ms(runner) != watermark_ms {
            let all = Positions::load(&mut self.database.read(), runner.plan.wiring.id)?;
            all.watermark_ms().into_iter().for_each(|time_ms| self.watermark.set(time_ms));
        }
        Ok(Some((BatchReport { coding, ..report }, readers_used)))
    }

    /// The key groups that are behind read no further than those `ahead`, so that the two meet.
    async fn work(
        &mut self,
        window_batch: &mut WindowBatch<'_, '_>,
        readers: &mut [InputReader],
        ahead: Option<&KeyGroupProgress>,
    ) -> Result<(usize, WatermarkWait)> {
        let (ctx, mut readers_used) = (&window_batch.batch.instance.ctx, 0);
        let mut txn = ctx.with_txn(|txn| Ok(txn.untracked()))?;
        window_batch.close_due().await?;
        while let Some(reader) =
            readers.get_mut(readers_used).filter(|_| window_batch.batch.report.ending == BatchEnding::CaughtUp)
        {
            let log = reader.wiring.log;
            let until = ahead
                .and_then(|progress| progress.inputs.get(&log.0))
                .map_or(u64::MAX, |input_progress| input_progress.offset);
            let (own, others): (Vec<_>, Vec<_>) = self.upstream.iter().partition(|upstream| upstream.log == log);
            let is_in_order = own.first().map_or(Ok(false), |upstream| upstream.is_in_order(&mut txn))?;
            let others_ms =
                others.iter().map(|upstream| window_batch.progress.inputs[&upstream.log.0].trusted_ms).min();
            window_batch.read(reader, until, is_in_order.then_some(others_ms.unwrap_or(i64::MAX))).await?;
            readers_used += 1;
        }
        let waits_for = self.move_watermark(&mut txn, window_batch.progress, ctx.now_ms())?;
        window_batch.close_due().await?;
        window_batch.store_open_windows()?;
        window_batch.settle_deferred().await.map(|()| (readers_used, waits_for))
    }

    fn move_watermark(
        &mut self,
        txn: &mut Txn,
        progress: &mut KeyGroupProgress,
        now_ms: TimeMs,
    ) -> Result<WatermarkWait> {
        let WindowSpec { shape, lateness_ms, idle_ms } = self.spec;
        let (mut waits_for, mut active_ms, mut newest_ms) = (WatermarkWait::default(), None, NEVER);
        for upstream in &mut self.upstream {
            let Some(input_progress) = progress.inputs.get_mut(&upstream.log.0) else { continue };
            upstream.advance(txn, input_progress)?;
            let activity = idle_ms
                .map(|idle_ms| upstream.activity(txn, input_progress, self.started_ms, idle_ms, now_ms))
                .transpose()?;
            waits_for.upstream |= upstream.is_waiting() || activity == Some(InputActivity::UpstreamBacklog);
            if let Some(InputActivity::QuietUntil(due_ms)) = activity {
                waits_for.time_ms = Some(waits_for.time_ms.map_or(due_ms, |first_ms| first_ms.min(due_ms)));
            }
            if activity != Some(InputActivity::Idle) {
                active_ms = Some(input_progress.trusted_ms.min(active_ms.unwrap_or(i64::MAX)));
            }
            newest_ms = newest_ms.max(input_progress.seen_ms);
        }
        progress.watermark_ms = progress.watermark_ms.max(active_ms.unwrap_or(newest_ms).saturating_sub(lateness_ms));
        if active_ms.is_none() && newest_ms > NEVER {
            // With every input idle the watermark follows the wall clock, but only as far as is needed to close the
            // open windows.
            let (last_end_ms, wall_ms) = (shape.last_end(newest_ms), now_ms.cast_signed() - lateness_ms);
            let reached_ms = if wall_ms >= last_end_ms { last_end_ms } else { shape.steps_around(wall_ms).0 };
            progress.watermark_ms = progress.watermark_ms.max(reached_ms);
            let next_ms = shape.steps_around(progress.watermark_ms).1.min(last_end_ms);
            waits_for.time_ms =
                (progress.watermark_ms < last_end_ms).then_some((next_ms + lateness_ms).cast_unsigned());
        }
        Ok(waits_for)
    }
}
