//! The actor of one task of a job: a mapper, a reducer, or a hook. It works in batches, each a transaction
//! that is staged, and sorts what it emits within its part of the job's memory.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::job_state::Shared;
use super::task_input::{Groups, Items, Once, TaskInput};
use crate::actors::instance::{Instance, InstanceArgs, build};
use crate::actors::supervision::{Actor, Exit, Wake, show_progress};
use crate::apps::api::jobs::MapReduce;
use crate::apps::context::Emits;
use crate::apps::context::lineage_recorder::LineageTarget;
use crate::model::clock::Deadline;
use crate::model::error::{Error, Result};
use crate::model::meters::MetricPath;
use crate::model::spec::JobInput;
use crate::storage::job::shuffle::{FAN_IN, Merger, Segment, Sorter, SpillFile};
use crate::storage::job::staging::{Attempts, Staged};

const BATCH_DURATION: Duration = Duration::from_millis(100);
const BATCH_BYTES_MAX: usize = 4 << 20;

#[derive(Clone)]
pub enum TaskKind {
    Before,
    Map,
    Reduce(Vec<Segment>),
    After,
}

enum Stage {
    Hook(Once),
    Mapping(Box<Items>, Sorter),
    Merging(VecDeque<Segment>),
    Reducing(Groups),
}

pub struct Task {
    stage: Stage,
    worker: Worker,
}

struct Worker {
    args: InstanceArgs,
    shared: Arc<Shared>,
    job: Box<dyn MapReduce>,
    instance: Instance,
    file: Option<SpillFile>,
}

impl Actor for Task {
    const ROLE: &str = "task";
    const RESTARTS: bool = false;
    type Args = (InstanceArgs, Arc<Shared>, TaskKind);

    async fn start((args, shared, kind): Self::Args) -> Result<Self, Exit> {
        let emits = if matches!(kind, TaskKind::Map) && shared.spec.reduces { Emits::Pairs } else { Emits::Nothing };
        let stage = match kind {
            TaskKind::Before | TaskKind::After => {
                Stage::Hook(Once { is_before: matches!(kind, TaskKind::Before), is_done: false })
            }
            TaskKind::Map => Stage::Mapping(Items::new(shared.clone()).into(), Sorter::default()),
            TaskKind::Reduce(segments) => Stage::Merging(segments.into()),
        };
        let instance = Instance::new(&args, emits);
        if let Stage::Mapping(..) = stage {
            instance.ctx.record_read(match shared.spec.input.clone() {
                JobInput::Dataset(name) => LineageTarget::Dataset(name),
                JobInput::Stream(name) => LineageTarget::Stream(name),
            });
            instance.record_lineage().await?;
        }
        let job = build(|| args.code.mapreduce(&args.run.program.name, &instance.ctx))?;
        Ok(Self { stage, worker: Worker { args, shared, job, instance, file: None } })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let worker = &mut self.worker;
        let goes_on = match &mut self.stage {
            Stage::Hook(once) => worker.run_batch(once).await?.is_some(),
            Stage::Mapping(items, sorter) => worker.map(items, sorter).await?,
            Stage::Merging(segments) if segments.len() > FAN_IN => worker.merge(segments).map(|()| true)?,
            Stage::Merging(segments) => {
                self.stage =
                    Stage::Reducing(Groups::new(worker.shared.clone(), std::mem::take(segments).into(), false)?);
                true
            }
            Stage::Reducing(groups) => worker.reduce(groups).await?,
        };
        if goes_on { Ok(Wake::soon()) } else { Err(Exit::Done) }
    }
}

/// Waits without being taken for stuck: another task may hold the turn to stage for as long as it makes progress.
async fn patiently<T>(wait: impl Future<Output = T>) -> T {
    let mut wait = std::pin::pin!(wait);
    loop {
        match tokio::time::timeout(BATCH_DURATION, &mut wait).await {
            Ok(value) => return value,
            Err(_) => show_progress(),
        }
    }
}

impl Worker {
    /// Stages one batch, and returns it with the number of entries that it took. `None` at the end of the input.
    async fn run_batch(&mut self, input: &mut impl TaskInput) -> Result<Option<(Staged, u64)>> {
        let Self { shared, job, instance, .. } = self;
        let ctx = &instance.ctx;
        let (mut attempts, bytes_max) = (Attempts::default(), shared.sorter_bytes_max().min(BATCH_BYTES_MAX));
        while let Some(mark) = input.mark()? {
            let deadline = Deadline::about(BATCH_DURATION);
            let calls = async {
                let mut entries = 0;
                loop {
                    shared.check_wanted()?;
                    let taken = input.call_next(&mut **job, ctx).await?;
                    entries += taken;
                    if taken == 0 || deadline.has_passed() || ctx.with_txn(|txn| Ok(txn.size_bytes() >= bytes_max))? {
                        return Ok::<_, Error>(entries);
                    }
                }
            };
            let (txn, entries) = ctx.within(shared.staging.begin(&attempts), shared.staging.now_ms, calls).await;
            instance.record_lineage().await?;
            // A call that met an earlier call's bad increment is not the one to blame; the next attempt finds that.
            let entries = if txn.is_doomed() { 0 } else { entries? };
            let staged = patiently(shared.staging.commit(txn, &mut attempts)).await?;
            ctx.end_txn(staged.is_some());
            show_progress();
            match staged {
                Some(staged) => return Ok(Some((staged, entries))),
                None => input.rewind(mark)?,
            }
        }
        Ok(None)
    }

    fn count(&self, entries_in: u64, entries_out: u64) {
        self.args.meter("process.entries.in").count(entries_in);
        self.args.meter("process.entries.out").count(entries_out);
    }

    /// Returns whether there may be more.
    async fn map(&mut self, items: &mut Items, sorter: &mut Sorter) -> Result<bool> {
        let batch = self.run_batch(items).await?;
        if let Some((Staged { pairs, outputs }, entries)) = &batch {
            self.count(
                *entries,
                if self.shared.spec.reduces { pairs.iter().map(|block| block.count).sum() } else { *outputs },
            );
            if let JobInput::Dataset(name) = &self.shared.spec.input {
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
        let bytes_max = self.shared.sorter_bytes_max();
        if batch.is_some() && sorter.size_bytes() < bytes_max {
            return Ok(true);
        }
        if self.shared.spec.combines {
            let mut groups = Groups::new(self.shared.clone(), vec![sorter.take_segment()?], true)?;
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
        self.args.runtime.database.store().free_space().map_or(Ok(()), |room| room.check())?;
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
        for (partition, segments) in self.shared.partitions.lock().iter_mut().zip(spilled) {
            partition.extend(segments);
        }
        Ok(())
    }

    /// Replaces the oldest segments by one.
    fn merge(&mut self, segments: &mut VecDeque<Segment>) -> Result<()> {
        let (shared, count) = (self.shared.clone(), FAN_IN.min(segments.len() - FAN_IN + 1));
        let (mut merger, file) = (Merger::new(segments.drain(..count).collect(), shared.task_bytes_max)?, self.file()?);
        while let Some((key, value)) = merger.peek() {
            file.push(key, value)?;
            merger.advance()?;
            show_progress();
            shared.check_wanted()?;
        }
        segments.extend(file.end_segment()?);
        Ok(())
    }

    /// Returns whether there may be more.
    async fn reduce(&mut self, groups: &mut Groups) -> Result<bool> {
        let unread = groups.unread_bytes();
        let Some((staged, entries)) = self.run_batch(groups).await? else { return Ok(false) };
        self.count(entries, staged.outputs);
        self.shared.reduced.done.fetch_add(unread - groups.unread_bytes(), Relaxed);
        Ok(true)
    }
}
