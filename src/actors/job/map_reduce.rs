//! The actor of a running MapReduce job. It takes a snapshot, runs the tasks of each phase in turn, and publishes
//! what they staged in the commit that ends the run. A job that is resumed begins again.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::sync::Semaphore;

use super::hook::{Hook, HookKind};
use super::job_state::JobState;
use super::task::{Task, TaskKind};
use crate::actors::instance::InstanceArgs;
use crate::actors::instance::run_state::RunState;
use crate::actors::instance::runtime::InstanceRuntime;
use crate::actors::off_thread;
use crate::actors::supervision::{Actor, ActorHandle, Exit, Placement, Supervision, Wake, stop_all};
use crate::model::error::{Error, Result};
use crate::model::meters::COMPLETION;
use crate::model::names::Name;
use crate::model::spec::MapReduceSpec;
use crate::storage::catalog::programs::{self, Ending};
use crate::storage::catalog::{datasets, outbox};
use crate::storage::engine::store::Commit;
use crate::storage::job::splits;
use crate::storage::job::staging::{Stager, Staging};
use crate::storage::records::datasets::StagingOwner;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

const PROGRESS_PAUSE: Duration = Duration::from_millis(100);
/// How long instances may take to resume after an outage of the store.
const OUTAGE_AFTERMATH: Duration = Duration::from_secs(15);
/// The component under which `before` and `after` run.
const HOOKS: &str = "job";
const MAPPERS: &str = "mappers";
const REDUCERS: &str = "reducers";

#[derive(Clone)]
pub struct JobArgs {
    pub instance: InstanceArgs,
    pub spec: MapReduceSpec,
    pub run_state: Arc<RunState>,
    pub supervision: Supervision,
    /// A permit for each job that may hold a snapshot.
    pub job_permits: Arc<Semaphore>,
}

pub struct Job(Rc<JobExecution>);

/// The job's work runs between the actor's turns, so that it can be stopped at any point.
struct JobExecution {
    args: InstanceArgs,
    spec: MapReduceSpec,
    run_state: Arc<RunState>,
    supervision: Supervision,
    job_permits: Arc<Semaphore>,
    job_state: RefCell<Option<Arc<JobState>>>,
    children: RefCell<Vec<Rc<ActorHandle>>>,
    began: Instant,
    outcome: Cell<Option<Result<()>>>,
}

impl Actor for Job {
    const ROLE: &str = "job";
    type Args = JobArgs;

    async fn start(
        JobArgs { instance: args, spec, run_state, supervision, job_permits }: JobArgs,
    ) -> Result<Self, Exit> {
        let begin = |txn: &mut Txn| match programs::is_current(txn, &args.run)? {
            true => {
                datasets::discard_staged(txn, &keys::staged_by(StagingOwner::Job(&args.run.program))).map(|()| true)
            }
            false => Ok(false),
        };
        if !args.runtime.database.transact(begin).await? {
            return Err(Exit::Done);
        }
        let (job_state, children, outcome) = Default::default();
        let execution = JobExecution {
            args,
            spec,
            run_state,
            supervision,
            job_permits,
            job_state,
            children,
            began: Instant::now(),
            outcome,
        };
        execution.show_progress([0, 0]);
        Ok(Self(Rc::new(execution)))
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let execution = self.0.clone();
        match execution.outcome.take() {
            None => Ok(Wake::on(async move { execution.outcome.set(Some(execution.run().await)) })),
            Some(Ok(())) => Err(Exit::Done),
            Some(Err(error)) if execution.may_be_due_to_outage(&error) => {
                execution.stop_tasks().await;
                Err(error.into())
            }
            Some(Err(error)) => {
                execution.abandon(Ending::Failed(error.message.clone())).await;
                Err(Exit::GaveUp(error.to_string()))
            }
        }
    }

    /// When the server drains, the job has not ended, and so `after` is not called.
    async fn stop(&mut self) {
        if self.0.run_state.is_stopping() { self.0.abandon(Ending::Stopped).await } else { self.0.stop_tasks().await }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.0.job_state.borrow().iter().for_each(|job_state| job_state.cancel());
    }
}

impl JobExecution {
    /// A call to a service that meets an outage fails like any other, so the job runs again after any failure just
    /// after an outage.
    fn may_be_due_to_outage(&self, error: &Error) -> bool {
        let is_recent = |last: Instant| last > self.began && last.elapsed() < OUTAGE_AFTERMATH;
        error.is_outage() || self.args.runtime.database.store().last_outage().is_some_and(is_recent)
    }

    fn args_of(&self, component: &'static str, index: usize) -> InstanceArgs {
        InstanceArgs {
            component: self.args.run.program.component(Name::literal(component)),
            index,
            ..self.args.clone()
        }
    }

    fn show_progress(&self, percents: [i64; 2]) {
        for (component, percent) in [MAPPERS, REDUCERS].into_iter().zip(percents) {
            self.args_of(component, 0).meter(COMPLETION).set(percent);
        }
    }

    async fn run(&self) -> Result<()> {
        let InstanceRuntime { settings, database, clock, .. } = &*self.args.runtime;
        let open = database.once_folded(async || {
            let permit = self.job_permits.acquire().await;
            Ok(Staging::open(database, Stager::Job(self.args.run.clone()), settings.batch_bytes_max, clock.now_ms())?
                .map(|staging| (permit, staging)))
        });
        let (_permit, staging) = open.await?;
        let job_state = Arc::new(JobState::new(staging, self.spec.clone(), settings));
        self.job_state.replace(Some(job_state.clone()));
        let late =
            |_| Error::unavailable(format!("the job ran for over {} ms (job_timeout_ms)", settings.job_timeout_ms));
        tokio::time::timeout(Duration::from_millis(settings.job_timeout_ms), self.run_phases(&job_state))
            .await
            .map_err(late)??;
        self.wait_for_brokers(&job_state.staging).await?;

        let publish = |txn: &mut Txn| {
            programs::check_current(txn, &self.args.run)?;
            let is_published = job_state.staging.publish(txn, clock.now_ms())?;
            is_published.then(|| programs::end_run(txn, &self.args.run, &Ending::Completed, clock.now_ms())).transpose()
        };
        database.once_folded(async || database.transact(publish).await).await
    }

    /// Waits while a topic that the job has sent to has too much to publish.
    async fn wait_for_brokers(&self, staging: &Staging) -> Result<()> {
        let InstanceRuntime { settings, database, .. } = &*self.args.runtime;
        let streams = database.read().load_all(&keys::streams(&self.args.run.program.app.namespace))?;
        for log in streams.iter().filter_map(|stream| stream.outbox).filter(|log| staging.has_sent_to(*log)) {
            while let Some(mut changed) = outbox::wait_for_capacity(database.store(), log, settings.outbox_bytes_max)? {
                let _ = changed.changed().await;
            }
        }
        Ok(())
    }

    async fn run_phases(&self, job_state: &Arc<JobState>) -> Result<()> {
        self.run_tasks(job_state, HOOKS, [TaskKind::Before]).await?;
        let (planner, namespace, now_ms) =
            (job_state.clone(), self.args.run.program.app.namespace.clone(), job_state.staging.now_ms);
        let plan = move || {
            splits::plan(planner.staging.frozen(), &namespace, &planner.spec.input, now_ms, || planner.check_wanted())
        };
        let splits = off_thread(plan).await?;
        let mappers = splits.len().min(self.args.runtime.settings.mapreduce_tasks);
        job_state.mapped.total.store(splits.len() as u64, Relaxed);
        *job_state.splits.lock() = splits.into();
        self.run_tasks(job_state, MAPPERS, vec![TaskKind::Map; mappers]).await?;

        job_state.mapped.finish();
        let partitions = std::mem::take(&mut *job_state.partitions.lock());
        job_state.reduced.total.store(partitions.iter().flatten().map(|segment| segment.size_bytes()).sum(), Relaxed);
        self.run_tasks(
            job_state,
            REDUCERS,
            partitions.into_iter().filter(|segments| !segments.is_empty()).map(TaskKind::Reduce),
        )
        .await?;
        job_state.reduced.finish();
        self.run_tasks(job_state, HOOKS, [TaskKind::After]).await
    }

    /// Returns once all of the tasks are done, or one has failed.
    async fn run_tasks(
        &self,
        job_state: &Arc<JobState>,
        component: &'static str,
        kinds: impl IntoIterator<Item = TaskKind>,
    ) -> Result<()> {
        let spawn = |(index, kind)| {
            let args = self.args_of(component, index);
            Rc::new(
                self.supervision
                    .spawn::<Task>(args.name(), Placement::UserPool, (args, job_state.clone(), kind))
                    .handle,
            )
        };
        let tasks: Vec<_> = kinds.into_iter().enumerate().map(spawn).collect();
        self.run_state.publish_instances([(&Name::literal(component), tasks.iter().map(|task| &**task))]);
        self.children.replace(tasks.clone());
        let ended = try_join_all(tasks.iter().map(async |task| {
            task.ended().await;
            task.failure().map_or(Ok(()), Err)
        }));
        let mut ended = std::pin::pin!(ended);
        loop {
            let outcome = tokio::time::timeout(PROGRESS_PAUSE, &mut ended).await;
            self.show_progress([job_state.mapped.percent(), job_state.reduced.percent()]);
            if let Ok(outcome) = outcome {
                return outcome.map(drop);
            }
        }
    }

    async fn stop_tasks(&self) {
        self.job_state.take().inspect(|job_state| job_state.cancel());
        stop_all(self.children.take().iter().map(|task| &**task)).await;
    }

    /// Ends the run without its output, in the transaction of `after(false)`.
    async fn abandon(&self, ending: Ending) {
        self.stop_tasks().await;
        // The publishing commit may be under way. An empty commit returns only after that one has.
        let database = &self.args.runtime.database;
        let _ = database.apply(Commit::default()).await;
        if programs::is_current(&mut database.read(), &self.args.run) == Ok(false) {
            return;
        }
        let args = self.args_of(HOOKS, 0);
        let hook = self.supervision.spawn::<Hook>(args.name(), Placement::UserPool, (args, HookKind::JobEnded(ending)));
        hook.handle.ended().await;
    }
}
