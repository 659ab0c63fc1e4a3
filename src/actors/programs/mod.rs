//! The Programs actor, which supervises a Run for each run that the store records, and the handle that starts,
//! stops, scales and calls them. The actor itself never waits for user code, so one program can't hold up another.

pub mod code_loader;
pub mod init_check;
pub mod node_agent;
pub mod remote_instance;
pub mod run;
pub mod scheduler;

use std::ops::Range;
use std::sync::Arc;

use self::code_loader::CodeLoader;
use self::run::RunArgs;
use super::cluster::{PeerRequest, ShardKey};
use super::instance::call_queue::{Answer, Ticket};
use super::instance::run_state::{self, ActiveRun, CallQueues, Phase, RunState};
pub use super::instance::run_state::{Member, MethodCall};
use super::root::Services;
use super::supervision::{Actor, ActorHandle, Child, Exit, Placement, Wake, stop_all};
use crate::apps::payload::Request;
use crate::model::clock::TimeMs;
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

#[derive(Clone)]
pub struct ProgramsActor {
    pub services: Services,
    code_loader: CodeLoader,
}

impl Actor for ProgramsActor {
    const ROLE: &str = "program";
    type Args = Self;

    async fn start(actor: Self) -> Result<Self, Exit> {
        actor.services.runs.0.write().clear();
        actor.launch_recorded().await?;
        Ok(actor)
    }

    /// The scheduler and the workflows begin a run by recording it.
    async fn turn(&mut self) -> Result<Wake, Exit> {
        let changes = [self.services.database.watch(&keys::all_runs()), self.services.cluster.changes()];
        self.launch_recorded().await?;
        Ok(Wake::first_of(changes.iter().map(Wake::on_change)))
    }

    async fn stop(&mut self) {
        // Services go last, since the others may be calling them.
        let runs = self.services.runs.0.read().values().cloned().collect::<Vec<_>>();
        for is_service in [false, true] {
            let runs =
                runs.iter().filter(|run| (run.run_state.record.program.kind == ProgramKind::Service) == is_service);
            stop_all(runs.map(|run| &run.child.handle)).await;
        }
    }
}

impl ProgramsActor {
    /// The runs that are this node's, once it has taken on those that have no node and whose home it is.
    async fn own_records(&self) -> Result<Vec<RunRecord>> {
        let Services { database, cluster, runs, .. } = &self.services;
        let me = cluster.me();
        runs.0.write().retain(|_, run| run.run_state.record.node == me);
        let adopt = |txn: &mut Txn| {
            let mut own = Vec::new();
            for record in txn.untracked().load_all(&keys::all_runs())? {
                if record.node == me {
                    own.push(record);
                } else if cluster.has_in(&mut txn.untracked(), &ShardKey::Home(record.program.app.clone()))?
                    && cluster.claim(txn, &record.program.app)? == me
                {
                    own.push(programs::assign(txn, record, me)?);
                }
            }
            Ok(own)
        };
        database.transact(adopt).await
    }

    pub async fn launch_recorded(&self) -> Result<()> {
        let records = self.own_records().await?;
        // A workflow that ends takes its job's record with it, even if that job was launched only just now.
        for run in self.services.runs.0.read().values() {
            if run
                .run_state
                .record
                .parent
                .as_ref()
                .is_some_and(|parent| records.iter().all(|record| record.program != *parent))
            {
                run.run_state.ask_to_stop();
            }
        }
        for record in records {
            if self.services.runs.active(&record.program).is_none_or(|run| run.run_state.record.id != record.id) {
                self.launch(record, Phase::Running, None)?;
            }
        }
        Ok(())
    }

    pub fn launch(&self, record: RunRecord, phase: Phase, before: Option<&RunState>) -> Result<Arc<RunState>> {
        let (services, id) = (&self.services, record.program.clone());
        let (mut call_queues, phase) = (CallQueues::load(services, &id)?, tokio::sync::watch::Sender::new(phase));
        before.inspect(|before| before.hand_over(&mut call_queues));
        let (members, is_succeeded, reserved) = Default::default();
        let run_state =
            Arc::new(RunState { record: Arc::new(record), phase, members, call_queues, is_succeeded, reserved });
        let args =
            RunArgs { services: services.clone(), code_loader: self.code_loader.clone(), run_state: run_state.clone() };
        let child = services.supervision.spawn(id.to_string(), Placement::Here, args);
        let mut runs = services.runs.0.write();
        runs.retain(|_, run| !run.run_state.has_ended());
        runs.insert(id, Arc::new(ActiveRun { child, run_state: run_state.clone() }));
        Ok(run_state)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Status {
    Starting,
    /// With the reason why an instance is down, if one is.
    Running(Option<String>),
    Stopping,
    Stopped,
    Failed(String),
}

pub struct Programs {
    services: Services,
    pub actor: Child<ProgramsActor>,
}

impl Programs {
    pub async fn start(services: Services, code_loader: CodeLoader) -> Result<Self> {
        let args = ProgramsActor { services: services.clone(), code_loader };
        Ok(Self { actor: services.supervision.start(Placement::Here, args).await?, services })
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.actor.handle
    }

    async fn in_time<T>(&self, id: &ProgramId, change: impl Future<Output = T>) -> Result<T> {
        let late = |_| Error::unavailable(format!("{id} has not finished its change of state yet; watch its status"));
        tokio::time::timeout(2 * self.services.supervision.stall_limit, change).await.map_err(late)
    }

    /// Has the program's node do it by this route. Returns false if that is this one.
    async fn delegate(&self, id: &ProgramId, method: &str, action: &str, body: Vec<u8>) -> Result<bool> {
        let peer_request = || PeerRequest::new(method, format!("{}/{action}", id.path()), body);
        self.services.cluster.delegate(&ShardKey::Home(id.app.clone()), peer_request).await
    }

    /// Returns once every instance has been built and has run its `init`.
    pub async fn start_program(&self, id: &ProgramId, arguments: Arguments) -> Result<()> {
        if self.delegate(id, "POST", "start", to_json(&arguments)).await? {
            return Ok(());
        }
        let program = id.clone();
        let begin = async move |actor: &mut ProgramsActor| {
            let Services { database, clock, cluster, .. } = &actor.services;
            let begin = database.transact(|txn| {
                let node = cluster.claim(txn, &program.app)?;
                programs::begin_run(txn, &program, &arguments, None, clock.now_ms())
                    .and_then(|run| programs::assign(txn, run, node))
            });
            actor.launch(begin.await?, Phase::Starting, None)
        };
        let run_state = self.actor.ask(begin).await?;
        match self.in_time(id, run_state.wait_for(|phase| *phase != Phase::Starting)).await? {
            Some(Phase::Ended { start_failure: Some(failure) }) => {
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
        // Through the actor, so that a start or an upgrade which is under way is seen.
        let ask = async move |actor: &mut ProgramsActor| {
            actor.launch_recorded().await?;
            Ok(actor.services.runs.active(&program).inspect(|run| run.run_state.ask_to_stop()))
        };
        let Some(run) = self.actor.ask(ask).await? else {
            programs::get(&mut self.services.database.read(), id)?;
            return Err(Error::conflict(format!("{id} is not running")));
        };
        self.in_time(id, run.run_state.stop()).await
    }

    pub fn status(&self, id: &ProgramId) -> Result<Status> {
        // In this order, a run that ends meanwhile is never taken for one that starts.
        let run = self.services.runs.active(id);
        let mut txn = self.services.database.read();
        programs::get(&mut txn, id)?;
        self.status_of(&mut txn, id, run)
    }

    /// For a program that the transaction is known to have.
    pub fn status_in(&self, txn: &mut Txn, id: &ProgramId) -> Result<Status> {
        self.status_of(txn, id, self.services.runs.active(id))
    }

    fn status_of(&self, txn: &mut Txn, id: &ProgramId, run: Option<Arc<ActiveRun>>) -> Result<Status> {
        let failure = txn.load(&keys::program(id))?.and_then(|record| record.failure);
        let trouble = |run: &ActiveRun| {
            let members = run.run_state.members.lock();
            members
                .iter()
                .find_map(|member| Some(format!("{} #{}: {}", member.component, member.index, member.trouble()?)))
        };
        let phase = run.as_ref().map(|run| run.run_state.phase.borrow().clone());
        Ok(match (phase, txn.load(&keys::run(id))?) {
            (Some(Phase::Running), _) => Status::Running(run.as_deref().and_then(trouble)),
            (Some(Phase::Stopping), _) => Status::Stopping,
            (None, Some(run)) if run.node.is_some_and(|node| Some(node) != self.services.cluster.me()) => {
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
    pub fn live(&self, id: &ProgramId) -> Result<Option<(Arc<RunRecord>, Vec<Member>)>> {
        programs::get(&mut self.services.database.read(), id)?;
        Ok(self
            .services
            .runs
            .active(id)
            .map(|run| (run.run_state.record.clone(), run.run_state.members.lock().clone())))
    }

    /// In a cluster, the URL of the node that an instance is on.
    pub fn node_of(&self, run: &RunRecord, member: &Member) -> Result<Option<String>> {
        let assignment = self
            .services
            .database
            .read()
            .load(&keys::assignment(&run.program.component(member.component.clone()), member.index))?;
        let id = assignment.map(|assignment| assignment.node).or(run.node);
        Ok(self.services.cluster.nodes()?.into_iter().find(|node| Some(node.id) == id).map(|node| node.url))
    }

    pub fn history(&self, id: &ProgramId, started_ms: Range<TimeMs>, limit: usize) -> Result<Vec<FinishedRun>> {
        programs::history(&mut self.services.database.read(), id, started_ms, limit)
    }

    /// The step that a running workflow is at, with its number from 0.
    pub fn current_step(&self, id: &ProgramId) -> Result<(usize, Step)> {
        let mut txn = self.services.database.read();
        programs::get(&mut txn, id)?;
        txn.load(&keys::run(id))?.ok_or_else(|| Error::not_found(format!("{id} is not running")))?;
        let mut steps = apps::get(&mut txn, &id.app)?.spec.workflows[&id.name].steps.clone();
        let number = workflows::progress(&mut txn, id)?.steps_done.min(steps.len() - 1);
        Ok((number, steps.swap_remove(number)))
    }

    pub fn arguments(&self, id: &ProgramId) -> Result<Arguments> {
        programs::get(&mut self.services.database.read(), id).map(|program| program.record.arguments)
    }

    pub async fn save_arguments(&self, id: &ProgramId, arguments: &Arguments) -> Result<()> {
        self.services.database.transact(|txn| programs::save_arguments(txn, id, arguments)).await
    }

    pub fn instances(&self, id: &ComponentId) -> Result<usize> {
        programs::instances(&mut self.services.database.read(), id)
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
        // Through the actor, so that a run which starts meanwhile either reads the count or is found below.
        let save = async move |actor: &mut ProgramsActor| {
            let Services { database, runs, settings, .. } = &actor.services;
            let save = database.transact(|txn| {
                programs::set_instances(txn, &id, count)?;
                let total = programs::get(txn, &id.program)?.instances.values().sum();
                runs.active(&id.program)
                    .map_or(Ok(()), |run| runs.reserve(&run.run_state, total, settings.instances_max))
            });
            save.await
        };
        self.actor.ask(save).await?;
        let Some(run) = self.services.runs.active(&program) else { return Ok(()) };
        let rescaled = run.child.ask(async |run| run.rescale().await).await;
        if run.run_state.has_ended() { Ok(()) } else { rescaled }
    }

    /// Discards what waits in a stopped flow's queues.
    pub async fn clear_queues(&self, id: &ProgramId) -> Result<()> {
        self.services.database.transact(|txn| rewind::clear_queues(txn, id)).await
    }

    /// Moves a stopped flow within `only`, or within all its streams and topics.
    pub async fn seek(
        &self,
        id: &ProgramId,
        only: Option<&InputSource>,
        seek: Seek,
    ) -> Result<Vec<(InputSource, Offset)>> {
        self.services.database.transact(|txn| rewind::seek(txn, id, only, seek, self.services.clock.now_ms())).await
    }

    /// What waits for each flowlet that `is_wanted`.
    pub fn backlogs(&self, is_wanted: impl Fn(&ComponentId) -> bool) -> Result<Vec<Backlog>> {
        backlog::of_flowlets(&mut self.services.database.read(), self.services.clock.now_ms(), is_wanted)
    }

    async fn submit(&self, id: &ProgramId, push: impl FnOnce(&CallQueues) -> Result<Ticket>) -> Answer {
        run_state::await_arrival(&self.services, id).await;
        let ticket = run_state::submit(&self.services, id, push)?;
        ticket.answer_within(self.services.supervision.stall_limit).await.map_err(|error| error.at(id))
    }

    pub async fn call(&self, procedure: &ProgramId, call: MethodCall) -> Answer {
        self.submit(procedure, |call_queues| call_queues.call(call)).await
    }

    pub async fn request(&self, service: &ProgramId, request: Request) -> Answer {
        self.submit(service, |call_queues| call_queues.request(request)).await
    }
}
