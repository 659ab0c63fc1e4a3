//! The actor of one task of a job: a mapper, a reducer, or a hook. It works in batches, each a transaction
//! that is staged, and sorts what it emits within its part of the job's memory.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::job_state::JobState;
use super::task_input::{GroupInput, MapInput, SingleCall, TaskInput};
use crate::actors::instance::{Instance, InstanceArgs, build_handler};
use crate::actors::supervision::{Actor, Exit, Wake, show_progress};
use crate::apps::api::jobs::MapReduce;
use crate::apps::context::Emits;
use crate::apps::context::lineage_recorder::LineageTarget;
use crate::model::clock::Deadline;
use crate::model::error::{Error, Result};
use crate::model::meters::MetricPath;
use crate::model::spec::JobInput;
use crate::storage::job::shuffle::{FAN_IN, Merger, Segment, Sorter, SpillFile};
use crate::storage::job::staging::{StagedOutput, StagingAttempts};

const BATCH_DURATION: Duration = Duration::from_millis(100);
const BATCH_BYTES_MAX: usize = 4 << 20;

#[derive(Clone)]
pub enum TaskKind {
    Before,
    Map,
    Reduce(Vec<Segment>),
    After,
}

enum TaskStage {
    Hook(SingleCall),
    Mapping(Box<MapInput>, Sorter),
    Merging(VecDeque<Segment>),
    Reducing(GroupInput),
}

pub struct Task {
    stage: TaskStage,
    worker: TaskWorker,
}

struct TaskWorker {
    args: InstanceArgs,
    job_state: Arc<JobState>,
    job: Box<dyn MapReduce>,
    instance: Instance,
    file: Option<SpillFile>,
}

impl Actor for Task {
    const ROLE: &str = "task";
    const RESTARTS: bool = false;
    type Args = (InstanceArgs, Arc<JobState>, TaskKind);

    async fn start((args, job_state, kind): Self::Args) -> Result<Self, Exit> {
        let emits = if matches!(kind, TaskKind::Map) && job_state.spec.reduces { Emits::Pairs } else { Emits::Nothing };
        let stage = match kind {
            TaskKind::Before | TaskKind::After => {
                TaskStage::Hook(SingleCall { is_before: matches!(kind, TaskKind::Before), is_done: false })
            }
            TaskKind::Map => TaskStage::Mapping(MapInput::new(job_state.clone()).into(), Sorter::default()),
            TaskKind::Reduce(segments) => TaskStage::Merging(segments.into()),
        };
        let instance = Instance::new(&args, emits);
        if let TaskStage::Mapping(..) = stage {
            instance.ctx.record_read(match job_state.spec.input.clone() {
                JobInput::Dataset(name) => LineageTarget::Dataset(name),
                JobInput::Stream(name) => LineageTarget::Stream(name),
            });
            instance.record_lineage().await?;
        }
        let job = build_handler(|| args.code.mapreduce(&args.run.program.name, &instance.ctx))?;
        Ok(Self { stage, worker: TaskWorker { args, job_state, job, instance, file: None } })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let worker = &mut self.worker;
        let has_more = match &mut self.stage {
            TaskStage::Hook(call) => worker.run_batch(call).await?.is_some(),
            TaskStage::Mapping(items, sorter) => worker.map(items, sorter).await?,
            TaskStage::Merging(segments) if segments.len() > FAN_IN => worker.merge(segments).map(|()| true)?,
            TaskStage::Merging(segments) => {
                self.stage = TaskStage::Reducing(GroupInput::new(
                    worker.job_state.clone(),
                    std::mem::take(segments).into(),
                    false,
                )?);
                true
            }
            TaskStage::Reducing(groups) => worker.reduce(groups).await?,
        };
        if has_more { Ok(Wake::soon()) } else { Err(Exit::Done) }
    }
}

/// Waits without being taken for stalled: another task may hold the turn to stage for as long as it makes progress.
async fn wait_showing_progress<T>(wait: impl Future<Output = T>) -> T {
    let mut wait = std::pin::pin!(wait);
    loop {
        match tokio::time::timeout(BATCH_DURATION, &mut wait).await {
            Ok(value) => return value,
            Err(_) => show_progress(),
        }
    }
}

impl TaskWorker {
    /// Stages one batch, and returns it with the number of entries that it took. `None` at the end of the input.
    async fn run_batch(&mut self, input: &mut impl TaskInput) -> Result<Option<(StagedOutput, u64)>> {
        let Self { job_state, job, instance, .. } = self;
        let ctx = &instance.ctx;
        let (mut attempts, bytes_max) = (StagingAttempts::default(), job_state.sorter_bytes_max().min(BATCH_BYTES_MAX));
        while let Some(position) = input.position()? {
            let deadline = Deadline::about(BATCH_DURATION);
            let calls = async {
                let mut entries = 0;
                loop {
                    job_state.check_wanted()?;
                    let taken = input.call_next(&mut **job, ctx).await?;
                    entries += taken;
                    if taken == 0 || deadline.has_passed() || ctx.with_txn(|txn| Ok(txn.size_bytes() >= bytes_max))? {
                        return Ok::<_, Error>(entries);
                    }
                }
            };
            let (txn, entries) = ctx.within(job_state.staging.begin(&attempts), job_state.staging.now_ms, calls).await;
            instance.record_lineage().await?;
            // A call that met an earlier call's bad increment is not the one to blame; the next attempt finds that.
            let entries = if txn.is_doomed() { 0 } else { entries? };
            let staged = wait_showing_progress(job_state.staging.commit(txn, &mut attempts)).await?;
            ctx.end_txn(staged.is_some());
            show_progress();
            match staged {
                Some(staged) => return Ok(Some((staged, entries))),
                None => input.rewind(position)?,
            }
        }
        Ok(None)
    }

    fn count(&self, entries_in: u64, entries_out: u64) {
        self.args.meter("process.entries.in").count(entries_in);
        self.args.meter("process.entries.out").count(entries_out);
    }

    /// Returns whether there may be more.
    async fn map(&mut self, items: &mut MapInput, sorter: &mut Sorter) -> Result<bool> {
        let batch = self.run_batch(items).await?;
        if let Some((StagedOutput { pairs, outputs }, entries)) = &batch {
            self.count(
                *entries,
                if self.job_state.spec.reduces { pairs.iter().map(|block| block.count).sum() } else { *outputs },
            );
            if let JobInput::Dataset(name) = &self.job_state.spec.input {
                self.args.runtime.meters.count_dataset_use(
                    &MetricPath::of_component(&self.args.component),
                    name,
                    *entries,
                    0,
                    0,
                );
            }
            sorter.extend(pairs);
        }
        let bytes_max = self.job_state.sorter_bytes_max();
        if batch.is_some() && sorter.size_bytes() < bytes_max {
            return Ok(true);
        }
        if self.job_state.spec.combines {
            let mut groups = GroupInput::new(self.job_state.clone(), vec![sorter.take_segment()?], true)?;
            while let Some((combined, _)) = self.run_batch(&mut groups).await? {
                sorter.extend(&combined.pairs);
                if sorter.size_bytes() >= bytes_max {
                    self.spill(sorter)?;
                }
            }
        }
        // What a combiner has made small stays in memory, to be combined again.
        if batch.is_none() || sorter.size_bytes() >= bytes_max / 2 {
            self.spill(sorter)?;
        }
        Ok(batch.is_some())
    }

    fn file(&mut self) -> Result<&mut SpillFile> {
        self.args.runtime.database.store().free_space().map_or(Ok(()), |free_space| free_space.check())?;
        match &mut self.file {
            Some(file) => Ok(file),
            none => Ok(none.insert(SpillFile::create(&self.args.runtime.settings.data_dir)?)),
        }
    }

    fn spill(&mut self, sorter: &mut Sorter) -> Result<()> {
        if sorter.size_bytes() == 0 {
            return Ok(());
        }
        let mut spilled = vec![Vec::new(); self.args.runtime.settings.mapreduce_tasks];
        sorter.spill(self.file()?, &mut spilled)?;
        self.args.meter("shuffle.spills").count(1);
        self.args.meter("shuffle.bytes").count(spilled.iter().flatten().map(Segment::size_bytes).sum());
        for (partition, segments) in self.job_state.partitions.lock().iter_mut().zip(spilled) {
            partition.extend(segments);
        }
        Ok(())
    }

    /// Replaces the oldest segments by one.
    fn merge(&mut self, segments: &mut VecDeque<Segment>) -> Result<()> {
        let (job_state, count) = (self.job_state.clone(), FAN_IN.min(segments.len() - FAN_IN + 1));
        let (mut merger, file) =
            (Merger::new(segments.drain(..count).collect(), job_state.task_bytes_max)?, self.file()?);
        while let Some((key, value)) = merger.peek() {
            file.push(key, value)?;
            merger.advance()?;
            show_progress();
            job_state.check_wanted()?;
        }
        segments.extend(file.end_segment()?);
        Ok(())
    }

    /// Returns whether there may be more.
    async fn reduce(&mut self, groups: &mut GroupInput) -> Result<bool> {
        let unread = groups.unread_bytes();
        let Some((staged, entries)) = self.run_batch(groups).await? else { return Ok(false) };
        self.count(entries, staged.outputs);
        self.job_state.reduced.done.fetch_add(unread - groups.unread_bytes(), Relaxed);
        Ok(true)
    }
}
