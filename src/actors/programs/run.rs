//! The actor of one run of a program: keeps the right number of instances, trims the flow's queues, and
//! ends the run when it is stopped, when an instance gives up, or when its job or workflow is done.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use indexmap::IndexMap;
use tokio::sync::{Notify, Semaphore};

use super::code_loader::CodeLoader;
use super::key_faults::{self, Verdict};
use super::remote_instance::RemoteInstance;
use crate::actors::flow::flowlet::{Flowlet, FlowletArgs};
use crate::actors::flow::plan::FlowletPlan;
use crate::actors::instance::InstanceArgs;
use crate::actors::instance::run_state::{CallQueues, RunPhase, RunState};
use crate::actors::instance::runtime::InstanceRuntime;
use crate::actors::job::map_reduce::{Job, JobArgs};
use crate::actors::job::workflow::{Workflow, WorkflowArgs};
use crate::actors::serving::procedure::Procedure;
use crate::actors::serving::runnable::{Runnable, RunnablePlan};
use crate::actors::supervision::{Actor, ActorHandle, Exit, Health, Placement, Supervision, Wake, stop_all};
use crate::apps::package::code::AppCode;
use crate::model::error::{Error, Result};
use crate::model::histograms::Histograms;
use crate::model::log_line::Level;
use crate::model::names::{ComponentId, Name, ProgramId, ProgramKind};
use crate::storage::catalog::programs::{self, Ending};
use crate::storage::catalog::{wiring, workflows};
use crate::storage::checkpoint::key_check;
use crate::storage::engine::store::{Commit, LogOp};
use crate::storage::log;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::checkpoints::FlowletId;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// Progress within this time is trimmed in one commit.
const TRIM_PAUSE: Duration = Duration::from_millis(50);
const JOB_STOP_RECHECK: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct RunArgs {
    pub runtime: Arc<InstanceRuntime>,
    pub supervision: Supervision,
    pub code_loader: CodeLoader,
    pub histograms: Arc<Histograms>,
    pub job_permits: Arc<Semaphore>,
    pub run_state: Arc<RunState>,
}

pub struct Run {
    args: RunArgs,
    app: AppRecord,
    code: Arc<dyn AppCode>,
    instances: IndexMap<Name, Vec<ActorHandle>>,
    /// The Job or Workflow actor, for a program of those kinds.
    driver: Option<ActorHandle>,
    /// Whether an upgrade has stopped the instances. Calls wait until the upgrade replaces the run or fails.
    is_drained: bool,
    progress: Arc<Notify>,
    /// A flowlet whose instances have disagreed on a key, and the failure with which the run therefore ends.
    key_fault: Option<(FlowletId, String)>,
    /// The flowlets whose keys need no check until the next assignment.
    without_bitmaps: HashSet<FlowletId>,
}

impl RunArgs {
    fn program(&self) -> &ProgramId {
        &self.run_state.record.program
    }

    /// Records the end of the run, whose instances have stopped. If the ending reports the inputs that the flowlet
    /// `faulty` has repeated, the same commit forgets them, so that they fail no later run.
    async fn end(&self, ending: Ending, faulty: Option<FlowletId>) -> Exit {
        let (InstanceRuntime { database, clock, log_buffer, .. }, run_state) = (&*self.runtime, &self.run_state);
        let end = |txn: &mut Txn| {
            faulty.map_or(Ok(()), |flowlet| key_check::forget_repeats(txn, flowlet))?;
            programs::end_run(txn, &run_state.record, &ending, clock.now_ms())
        };
        if let Err(error) = database.transact(end).await {
            return error.into();
        }
        match &ending {
            Ending::Failed(failure) => {
                log_buffer.report(self.program(), Level::Error, format_args!("the run failed: {failure}"))
            }
            Ending::Stopped => tracing::info!("{} stopped", self.program()),
            Ending::Completed => tracing::info!("{} completed", self.program()),
        }
        run_state.close_call_queues();
        run_state.phase.send_modify(|phase| {
            *phase = RunPhase::Ended {
                start_failure: ending.failure().filter(|_| *phase == RunPhase::Starting).map(str::to_owned),
            }
        });
        Exit::Done
    }
}

impl Actor for Run {
    const ROLE: &str = "run";
    type Args = RunArgs;

    async fn start(args: RunArgs) -> Result<Self, Exit> {
        if args.run_state.is_stopping() {
            return Err(args.end(Ending::Stopped, None).await);
        }
        match Self::launch(args.clone()).await {
            Ok(run) => Ok(run),
            // The store may recover; nothing else here will.
            Err(error) if error.is_transient() => Err(error.into()),
            Err(error) => Err(args.end(Ending::Failed(error.to_string()), None).await),
        }
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let phase = self.args.run_state.phase.subscribe();
        if let Some(ending) = self.ending() {
            stop_all(self.handles()).await;
            let job = workflows::running_job(&mut self.args.runtime.database.read(), self.args.program())?;
            // A run that leaves the directory while it waits to restart never reaches its end, so look again at times.
            while let Some(job) = job.as_ref().and_then(|job| self.args.runtime.runs.active(&job.program))
                && tokio::time::timeout(JOB_STOP_RECHECK, job.stop()).await.is_err()
            {}
            self.trim_queues().await?;
            return Err(self.args.end(ending, self.key_fault.as_ref().map(|(flowlet, _)| *flowlet)).await);
        }
        if !self.every_component_has_instances() {
            self.rescale().await?;
        }
        // Instances on other nodes show their progress only in the store.
        let InstanceRuntime { cluster, database, .. } = &*self.args.runtime;
        let is_distributed = cluster.is_enabled() && self.args.program().kind == ProgramKind::Flow;
        let mut checkpoints = is_distributed.then(|| database.watch(&keys::all_checkpoints()));
        if self.args.program().kind == ProgramKind::Flow && !self.is_drained {
            let RunArgs { runtime, run_state, .. } = &self.args;
            match key_faults::check(runtime, &self.app, &run_state.record, &mut self.without_bitmaps).await? {
                Verdict::Done => {}
                Verdict::HasMore => self.progress.notify_one(),
                Verdict::Failed(flowlet, reason) => {
                    self.key_fault = Some((flowlet, reason));
                    return Ok(Wake::soon());
                }
            }
        }
        self.trim_queues().await?;
        let progress = self.progress.clone().notified_owned();
        let progress = Wake::on(async move {
            tokio::select! {
                () = progress => {}
                Some(_) = OptionFuture::from(checkpoints.as_mut().map(|checkpoints| checkpoints.changed())) => {}
            }
            tokio::time::sleep(TRIM_PAUSE).await;
        });
        let ends = self.handles().map(ActorHandle::ended).map(Wake::on);
        Ok(Wake::first_of(ends.chain([progress, Wake::on_change(&phase)])))
    }

    async fn stop(&mut self) {
        stop_all(self.handles()).await;
        self.args.run_state.close_call_queues();
        self.args.run_state.phase.send_replace(RunPhase::Ended { start_failure: None });
    }
}

impl Run {
    async fn launch(args: RunArgs) -> Result<Self> {
        let (app, code) = args.code_loader.load(&args.program().app).await?;
        let mut run = Self {
            args,
            app,
            code,
            instances: IndexMap::new(),
            driver: None,
            is_drained: false,
            progress: Arc::default(),
            key_fault: None,
            without_bitmaps: HashSet::new(),
        };
        run.driver = run.spawn_driver();
        let mut outcome = run.rescale().await;
        if outcome.is_ok() && *run.args.run_state.phase.borrow() == RunPhase::Starting {
            outcome = run.wait_for_instances().await;
        }
        if let Err(error) = outcome {
            stop_all(run.handles()).await;
            return Err(error);
        }
        run.args.run_state.phase.send_modify(|phase| {
            if *phase == RunPhase::Starting {
                *phase = RunPhase::Running;
            }
        });
        tracing::info!("{} is running", run.args.program());
        Ok(run)
    }

    fn handles(&self) -> impl Iterator<Item = &ActorHandle> {
        self.instances.values().flatten().chain(&self.driver)
    }

    /// How the run must end now, if it must.
    fn ending(&self) -> Option<Ending> {
        if let Some((_, reason)) = &self.key_fault {
            return Some(Ending::Failed(reason.clone()));
        }
        match self.driver.as_ref().map(ActorHandle::health) {
            Some(Health::Stopped) => Some(Ending::Completed),
            Some(Health::Failed(reason)) => Some(Ending::Failed(reason.to_string())),
            _ => self
                .handles()
                .find_map(ActorHandle::failure)
                .map(|reason| Ending::Failed(reason.to_string()))
                .or(self.args.run_state.is_stopping().then_some(Ending::Stopped)),
        }
    }

    pub async fn wait_for_instances(&self) -> Result<()> {
        for handle in self.handles() {
            handle.started().await.map_err(|reason| reason.at(handle.name()))?;
        }
        Ok(())
    }

    pub async fn drain(&mut self) {
        stop_all(self.handles()).await;
        self.instances.clear();
        self.is_drained = true;
    }

    pub async fn resume(&mut self) -> Result<()> {
        self.is_drained = false;
        self.rescale().await
    }

    /// Brings every component to the number of instances that the catalog asks for.
    pub async fn rescale(&mut self) -> Result<()> {
        if self.is_drained {
            return Ok(());
        }
        // A turn must follow, to watch the new instances or to finish what fails here.
        self.progress.notify_one();
        let program = self.args.program().clone();
        let InstanceRuntime { database, runs, settings, .. } = &*self.args.runtime;
        let counts = programs::get(&mut database.read(), &program)?.instances;
        runs.reserve(&self.args.run_state, counts.values().sum(), settings.instances_max)?;
        for (name, count) in counts {
            if self.instances.get(&name).map(Vec::len) != Some(count) {
                let component = program.component(name);
                match program.kind {
                    ProgramKind::Flow => self.rescale_flowlet(component, count).await?,
                    _ => self.rescale_serving(component, count).await,
                }
                self.args.run_state.publish_instances(&self.instances);
            }
        }
        Ok(())
    }

    /// A failed [`Self::rescale`] may have left a flowlet without instances.
    fn every_component_has_instances(&self) -> bool {
        self.instances.values().all(|instances| !instances.is_empty())
    }

    fn instance_args(&self, component: &ComponentId, index: usize) -> InstanceArgs {
        let (run, code, component) = (self.args.run_state.record.clone(), self.code.clone(), component.clone());
        InstanceArgs { runtime: self.args.runtime.clone(), run, code, component, index }
    }

    fn spawn<A: Actor>(&self, name: String, placement: Placement, args: A::Args) -> ActorHandle {
        self.args.supervision.spawn::<A>(name, placement, args).handle
    }

    /// A job or a workflow runs no user code itself, and so needs no thread from the pool.
    fn spawn_driver(&self) -> Option<ActorHandle> {
        let (program, app) = (self.args.program(), &self.app.spec);
        let instance = self.instance_args(&program.component(program.name.clone()), 0);
        let RunArgs { supervision, job_permits, run_state, .. } = self.args.clone();
        match program.kind {
            ProgramKind::MapReduce => {
                let spec = app.mapreduce[&program.name].clone();
                let args = JobArgs { instance, spec, run_state, supervision, job_permits };
                Some(self.spawn::<Job>(program.to_string(), Placement::WithParent, args))
            }
            ProgramKind::Workflow => {
                let args = WorkflowArgs { instance, steps: app.workflows[&program.name].steps.clone(), supervision };
                Some(self.spawn::<Workflow>(program.to_string(), Placement::WithParent, args))
            }
            ProgramKind::Flow | ProgramKind::Procedure | ProgramKind::Service => None,
        }
    }

    /// In a cluster the run supervises a proxy, and the NodeAgent of the chosen node runs the instance.
    fn spawn_flowlet(&self, instance: InstanceArgs, plan: &Arc<FlowletPlan>) -> ActorHandle {
        let name = instance.name();
        if self.args.runtime.cluster.is_enabled() {
            let (id, stop_timeout) = (uuid::Uuid::new_v4(), self.args.supervision.stall_limit);
            let proxy = RemoteInstance { args: instance, instances: plan.instances, id, stop_timeout };
            self.spawn::<RemoteInstance>(name, Placement::WithParent, proxy)
        } else {
            let args = FlowletArgs { instance, plan: plan.clone(), histograms: self.args.histograms.clone() };
            self.spawn::<Flowlet>(name, Placement::UserPool, args)
        }
    }

    /// Replaces all instances of a flowlet. The old ones stop first. One commit then divides their unread input ranges
    /// among the new ones, which keeps each key group's order, and fences any old instance that did not stop.
    async fn rescale_flowlet(&mut self, component: ComponentId, count: usize) -> Result<()> {
        stop_all(&self.instances.insert(component.name.clone(), Vec::new()).unwrap_or_default()).await;
        self.without_bitmaps.clear();
        let RunArgs { runtime, run_state, .. } = &self.args;
        let assign = runtime.database.transact(|txn| {
            programs::check_current(txn, &run_state.record)?;
            let plan = FlowletPlan::load(txn, &self.app, &run_state.record, &component.name, count)?;
            // A RemoteInstance that was stopped while it waited to restart has left its assignment behind.
            txn.delete_range(keys::assignments_of_flowlet(&component).range())?;
            let (flow, wiring) = self.app.flow(&component.program.name)?;
            let counts = programs::get(txn, &component.program)?.instances;
            wiring::partition_queues(txn, flow, wiring, |name| counts.get(name).copied().unwrap_or(1))?;
            plan.assign(txn).map(|()| FlowletPlan { progress: self.progress.clone(), ..plan })
        });
        let plan = Arc::new(assign.await?);
        let instances =
            (0..count).map(|index| self.spawn_flowlet(self.instance_args(&component, index), &plan)).collect();
        self.instances.insert(component.name, instances);
        Ok(())
    }

    /// Adds or stops instances of a procedure or a runnable. The others go on, since they hold nothing that must move.
    async fn rescale_serving(&mut self, component: ComponentId, count: usize) {
        let mut instances = self.instances.swap_remove(&component.name).unwrap_or_default();
        stop_all(&instances.split_off(count.min(instances.len()))).await;
        for index in instances.len()..count {
            let args = self.instance_args(&component, index);
            instances.extend(match &self.args.run_state.call_queues {
                CallQueues::Methods(_, calls) => {
                    Some(self.spawn::<Procedure>(args.name(), Placement::UserPool, (args, calls.clone())))
                }
                CallQueues::Runnables(queues) => {
                    let tick_ms = self.app.spec.services[&component.program.name].runnables[&component.name].tick_ms;
                    let plan = RunnablePlan { tick_ms, calls: queues.get(&component.name).cloned() };
                    Some(self.spawn::<Runnable>(args.name(), Placement::UserPool, (args, plan)))
                }
                CallQueues::NoCalls => None,
            });
        }
        self.instances.insert(component.name, instances);
    }

    async fn trim_queues(&self) -> Result<()> {
        let program = self.args.program();
        if program.kind != ProgramKind::Flow || self.is_drained {
            return Ok(());
        }
        let database = &self.args.runtime.database;
        let (mut txn, mut logs) = (database.read(), Vec::new());
        for (queue, before) in wiring::consumed(&mut txn, self.app.flow(&program.name)?.1)? {
            if before > log::state(&**txn.snapshot(), queue)?.start {
                logs.push((queue, LogOp::Trim { before }));
            }
        }
        drop(txn);
        if logs.is_empty() {
            return Ok(());
        }
        // Checkpoints only advance, so the commit need not check them; it would rarely pass if it did.
        let trim = database.apply(Commit { logs, ..Commit::default() }).await;
        trim.map(drop).map_err(|rejection| Error::unavailable(format!("can't trim the queues: {rejection:?}")))
    }
}
