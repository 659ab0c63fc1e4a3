//! The handle that starts, stops, scales and calls programs. A program runs exactly while the store has a run record
//! for it: the Programs actor (`actor.rs`) launches a Run actor (`run.rs`) for each, and that supervises the instances.

mod active_runs;
mod actor;
pub mod code_loader;
mod init_check;
mod key_faults;
pub(super) mod node_agent;
pub mod release;
mod remote_instance;
mod run;
pub mod scheduler;
mod upgrade;

use std::ops::Range;
use std::sync::Arc;

use self::active_runs::{ActiveRun, ActiveRuns};
use self::actor::ProgramsActor;
pub(super) use self::actor::ProgramsArgs;
use super::cluster::{Cluster, PeerRequest, ShardKey};
use super::instance::call_queue::{Answer, CallTicket};
use super::instance::run_state::{CallQueues, RunPhase, RunState};
pub use super::instance::run_state::{InstanceHealth, MethodCall};
use super::instance::runtime::InstanceRuntime;
use super::supervision::{ActorHandle, Child, Placement, Supervision};
use crate::apps::payload::Request;
use crate::model::clock::{Clock, TimeMs};
use crate::model::consumer::Seek;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::names::{ComponentId, ProgramId, ProgramKind};
use crate::model::spec::{Arguments, InputSource, Step};
use crate::model::text::to_json;
use crate::storage::catalog::backlog::{self, Backlog};
use crate::storage::catalog::{apps, programs, rewind, workflows};
use crate::storage::records::cluster::AssignmentState;
use crate::storage::records::keys;
use crate::storage::records::programs::{FinishedRun, RunRecord};
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Status {
    Starting,
    /// The program runs. The text says why an instance is down, if one is.
    Running(Option<String>),
    Stopping,
    Stopped,
    Failed(String),
}

pub struct Programs {
    database: Database,
    clock: Clock,
    cluster: Cluster,
    supervision: Supervision,
    runtime: Arc<InstanceRuntime>,
    runs: ActiveRuns,
    actor: Child<ProgramsActor>,
}

impl Programs {
    pub(super) async fn start(args: ProgramsArgs) -> Result<Self> {
        let ProgramsArgs { runtime, supervision, .. } = args.clone();
        let (database, clock, cluster) = (runtime.database.clone(), runtime.clock.clone(), runtime.cluster.clone());
        let runs = ActiveRuns::new(runtime.clone());
        let actor = supervision.start(Placement::WithParent, ProgramsActor { args, runs: runs.clone() }).await?;
        Ok(Self { database, clock, cluster, supervision, runtime, runs, actor })
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.actor.handle
    }

    async fn within_time_limit<T>(&self, id: &ProgramId, change: impl Future<Output = T>) -> Result<T> {
        let late = |_| Error::unavailable(format!("{id} has not finished its change of state yet; watch its status"));
        tokio::time::timeout(2 * self.supervision.stall_limit, change).await.map_err(late)
    }

    /// Has the node that runs the program do the action, through its HTTP route. Returns false if that is this node.
    async fn delegate(&self, id: &ProgramId, method: &str, action: &str, body: Vec<u8>) -> Result<bool> {
        let peer_request = || PeerRequest::new(method, format!("{}/{action}", id.path()), body);
        self.cluster.delegate(&ShardKey::Application(id.app.clone()), peer_request).await
    }

    /// Returns once every instance has been built and has run its `init`.
    pub async fn start_program(&self, id: &ProgramId, arguments: Arguments) -> Result<()> {
        if self.delegate(id, "POST", "start", to_json(&arguments)).await? {
            return Ok(());
        }
        let program = id.clone();
        let begin = async move |actor: &mut ProgramsActor| {
            let InstanceRuntime { database, clock, cluster, .. } = &*actor.args.runtime;
            let begin = database.transact(|txn| {
                let node = cluster.claim(txn, &program.app)?;
                programs::begin_run(txn, &program, &arguments, None, clock.now_ms())
                    .and_then(|run| programs::set_node(txn, run, node))
            });
            actor.launch(begin.await?, RunPhase::Starting, None)
        };
        let run_state = self.actor.ask(begin).await?;
        match self.within_time_limit(id, run_state.wait_for(|phase| *phase != RunPhase::Starting)).await? {
            Some(RunPhase::Ended { start_failure: Some(failure) }) => {
                Err(Error::unrunnable(format!("{id} can't start: {failure}")))
            }
            _ => Ok(()),
        }
    }

    /// Returns once every instance has finished its transaction and has run its `destroy`.
    pub async fn stop_program(&self, id: &ProgramId) -> Result<()> {
        if self.delegate(id, "POST", "stop", Vec::new()).await? {
            return Ok(());
        }
        let program = id.clone();
        // This goes through the actor, so that a start or an upgrade which is under way is seen.
        let ask = async move |actor: &mut ProgramsActor| {
            actor.launch_recorded().await?;
            Ok(actor.runs.get(&program).inspect(|run| run.run_state.ask_to_stop()))
        };
        let Some(run) = self.actor.ask(ask).await? else {
            programs::get(&mut self.database.read(), id)?;
            return Err(Error::conflict(format!("{id} is not running")));
        };
        self.within_time_limit(id, run.run_state.stop()).await
    }

    pub fn status(&self, id: &ProgramId) -> Result<Status> {
        // In this order, a run that ends meanwhile is never taken for one that starts.
        let run = self.runs.get(id);
        let mut txn = self.database.read();
        programs::get(&mut txn, id)?;
        self.status_of(&mut txn, id, run)
    }

    /// [`Self::status`] of a program that is known to exist in the transaction.
    pub fn status_in(&self, txn: &mut Txn, id: &ProgramId) -> Result<Status> {
        self.status_of(txn, id, self.runs.get(id))
    }

    fn status_of(&self, txn: &mut Txn, id: &ProgramId, run: Option<Arc<ActiveRun>>) -> Result<Status> {
        let failure = txn.load(&keys::program(id))?.and_then(|record| record.failure);
        let down_reason = |run: &ActiveRun| {
            let instances = run.run_state.instances.lock();
            instances.iter().find_map(|instance| {
                Some(format!("{} #{}: {}", instance.component, instance.index, instance.down_reason()?))
            })
        };
        let phase = run.as_ref().map(|run| run.run_state.phase.borrow().clone());
        Ok(match (phase, txn.load(&keys::run(id))?) {
            (Some(RunPhase::Running), _) => Status::Running(run.as_deref().and_then(down_reason)),
            (Some(RunPhase::Stopping), _) => Status::Stopping,
            (None, Some(run)) if run.node.is_some_and(|node| Some(node) != self.cluster.node_id()) => {
                Status::Running(txn.load_all(&keys::assignments(id))?.into_iter().find_map(|assignment| {
                    match assignment.state {
                        AssignmentState::Restarting(reason) => {
                            Some(format!("{} #{}: {reason}", assignment.flowlet.name, assignment.instance))
                        }
                        _ => None,
                    }
                }))
            }
            (_, Some(_)) => Status::Starting,
            (_, None) => failure.map_or(Status::Stopped, Status::Failed),
        })
    }

    /// The current run with its instances, if there is one.
    pub fn current_run(&self, id: &ProgramId) -> Result<Option<(Arc<RunRecord>, Vec<InstanceHealth>)>> {
        programs::get(&mut self.database.read(), id)?;
        Ok(self.runs.get(id).map(|run| (run.run_state.record.clone(), run.run_state.instances.lock().clone())))
    }

    /// Whether a run on this node has yet to end, although its record is not among `recorded`.
    pub fn has_ending_run(&self, recorded: &[RunRecord]) -> bool {
        let is_ending = |run: &RunState| !run.has_ended() && recorded.iter().all(|record| record.id != run.record.id);
        self.runs.all().iter().any(|run| is_ending(&run.run_state))
    }

    /// In a cluster, the URL of the node that an instance is on.
    pub fn node_of(&self, run: &RunRecord, instance: &InstanceHealth) -> Result<Option<String>> {
        let assignment = self
            .database
            .read()
            .load(&keys::assignment(&run.program.component(instance.component.clone()), instance.index))?;
        let id = assignment.map(|assignment| assignment.node).or(run.node);
        Ok(self.cluster.nodes()?.into_iter().find(|node| Some(node.id) == id).map(|node| node.url))
    }

    pub fn history(&self, id: &ProgramId, started_ms: Range<TimeMs>, limit: usize) -> Result<Vec<FinishedRun>> {
        programs::history(&mut self.database.read(), id, started_ms, limit)
    }

    /// The step that a running workflow is at, with its number from 0.
    pub fn current_step(&self, id: &ProgramId) -> Result<(usize, Step)> {
        let mut txn = self.database.read();
        programs::get(&mut txn, id)?;
        txn.load(&keys::run(id))?.ok_or_else(|| Error::not_found(format!("{id} is not running")))?;
        let mut steps = apps::get(&mut txn, &id.app)?.spec.workflows[&id.name].steps.clone();
        let number = workflows::progress(&mut txn, id)?.steps_done.min(steps.len() - 1);
        Ok((number, steps.swap_remove(number)))
    }

    pub fn arguments(&self, id: &ProgramId) -> Result<Arguments> {
        programs::get(&mut self.database.read(), id).map(|program| program.record.arguments)
    }

    pub async fn save_arguments(&self, id: &ProgramId, arguments: &Arguments) -> Result<()> {
        self.database.transact(|txn| programs::save_arguments(txn, id, arguments)).await
    }

    pub fn instances(&self, id: &ComponentId) -> Result<usize> {
        programs::instances(&mut self.database.read(), id)
    }

    /// Saves the count, and applies it if the program is running.
    pub async fn set_instances(&self, id: ComponentId, count: usize) -> Result<()> {
        let program = id.program.clone();
        let part = if program.kind == ProgramKind::Procedure {
            String::new()
        } else {
            format!("{}s/{}/", program.kind.component_noun(), id.name)
        };
        if self
            .delegate(&program, "PUT", &format!("{part}instances"), format!(r#"{{"instances":{count}}}"#).into())
            .await?
        {
            return Ok(());
        }
        // This goes through the actor, so that a run which starts meanwhile either reads the count or is found below.
        let save = async move |actor: &mut ProgramsActor| {
            let InstanceRuntime { database, runs, settings, .. } = &*actor.args.runtime;
            let save = database.transact(|txn| {
                programs::set_instances(txn, &id, count)?;
                let total = programs::get(txn, &id.program)?.instances.values().sum();
                runs.active(&id.program).map_or(Ok(()), |run| runs.reserve(&run, total, settings.instances_max))
            });
            save.await
        };
        self.actor.ask(save).await?;
        let Some(run) = self.runs.get(&program) else { return Ok(()) };
        let rescaled = run.child.ask(async |run| run.rescale().await).await;
        if run.run_state.has_ended() { Ok(()) } else { rescaled }
    }

    /// Discards what waits in a stopped flow's queues.
    pub async fn clear_queues(&self, id: &ProgramId) -> Result<()> {
        self.database.transact(|txn| rewind::clear_queues(txn, id)).await
    }

    /// Moves a stopped flow's read position in `only`, or in all of its streams and topics.
    pub async fn seek(
        &self,
        id: &ProgramId,
        only: Option<&InputSource>,
        seek: Seek,
    ) -> Result<Vec<(InputSource, Offset)>> {
        self.database.transact(|txn| rewind::seek(txn, id, only, seek, self.clock.now_ms())).await
    }

    /// The backlog of each flowlet that `is_wanted`.
    pub fn backlogs(&self, is_wanted: impl Fn(&ComponentId) -> bool) -> Result<Vec<Backlog>> {
        backlog::of_flowlets(&mut self.database.read(), self.clock.now_ms(), is_wanted)
    }

    async fn submit(&self, id: &ProgramId, push: impl FnOnce(&CallQueues) -> Result<CallTicket>) -> Answer {
        self.runtime.runs.await_arrival(id).await;
        let ticket = self.runtime.runs.submit(id, push)?;
        ticket.answer_within(self.supervision.stall_limit).await.map_err(|error| error.at(id))
    }

    pub async fn call(&self, procedure: &ProgramId, call: MethodCall) -> Answer {
        self.submit(procedure, |call_queues| call_queues.call(call)).await
    }

    pub async fn request(&self, service: &ProgramId, request: Request) -> Answer {
        self.submit(service, |call_queues| call_queues.request(request)).await
    }
}
