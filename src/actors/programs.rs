//! The Programs actor, which supervises a Run for each running program, and the handle that starts, stops,
//! scales and calls them. The actor itself never waits for user code, so one program can't hold up another.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::{oneshot, watch};

use super::applications::Applications;
use super::calls::{Answer, Calls, WaitingCall};
use super::fabric::Services;
use super::run::{Phase, Run, RunSeed};
use super::supervision::{Actor, Child, Exit, Placement, stop_all};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::{ComponentId, Name, ProgramId, ProgramKind};
use crate::model::spec::Arguments;
use crate::storage::catalog::programs::{self, RunRecord};
use crate::storage::catalog::{apps, wiring};
use crate::storage::keys;
use crate::storage::positions::Positions;

struct ActiveRun {
    child: Child<Run>,
    phase: watch::Sender<Phase>,
    calls: Calls,
    methods: BTreeSet<String>,
}

impl ActiveRun {
    fn has_ended(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Ended { .. })
    }
}

/// Written by the actor alone. Handles read it, so that a procedure call takes no hop through the actor.
type Directory = Arc<RwLock<HashMap<ProgramId, Arc<ActiveRun>>>>;

#[derive(Clone)]
struct ProgramsActor {
    services: Services,
    applications: Applications,
    runs: Directory,
}

impl Actor for ProgramsActor {
    type Seed = Self;

    async fn start(actor: Self) -> Result<Self, Exit> {
        actor.runs.write().clear();
        for record in actor.services.database.read().load_all(&keys::all_runs())? {
            actor.launch(record, Phase::Running)?;
        }
        Ok(actor)
    }

    async fn stop(&mut self) {
        let runs: Vec<_> = self.runs.read().values().cloned().collect();
        stop_all(runs.iter().map(|run| &run.child.tether)).await;
    }
}

impl ProgramsActor {
    fn launch(&self, record: RunRecord, phase: Phase) -> Result<Arc<ActiveRun>> {
        let (services, id) = (&self.services, record.program.clone());
        let methods = methods_of(services, &id)?;
        let (phase, calls) = (watch::Sender::new(phase), Calls::new(services.settings.calls_waiting_max));
        let seed = RunSeed {
            services: services.clone(),
            applications: self.applications.clone(),
            record: Arc::new(record),
            phase: phase.clone(),
            calls: calls.clone(),
        };
        let child = services.supervision.spawn(id.to_string(), Placement::Here, seed);
        let run = Arc::new(ActiveRun { child, phase, calls, methods });
        let mut runs = self.runs.write();
        runs.retain(|_, run| !run.has_ended());
        runs.insert(id, run.clone());
        Ok(run)
    }
}

fn methods_of(services: &Services, id: &ProgramId) -> Result<BTreeSet<String>> {
    if id.kind != ProgramKind::Procedure {
        return Ok(BTreeSet::new());
    }
    let procedure = apps::get(&mut services.database.read(), &id.app)?.spec.procedures.swap_remove(&id.name);
    procedure.map(|procedure| procedure.methods).ok_or_else(|| Error::not_found(format!("{id} does not exist")))
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Status {
    Starting,
    Running,
    Stopping,
    Stopped,
    Failed(String),
}

pub struct Programs {
    services: Services,
    actor: Child<ProgramsActor>,
    runs: Directory,
}

impl Programs {
    pub(super) async fn start(services: Services, applications: Applications) -> Result<Self> {
        let runs = Directory::default();
        let seed = ProgramsActor { services: services.clone(), applications, runs: runs.clone() };
        let actor = services.supervision.spawn("the program service".to_owned(), Placement::Here, seed);
        actor.tether.started().await.map_err(Error::internal)?;
        Ok(Self { services, actor, runs })
    }

    pub(super) async fn drain(&self) {
        stop_all([&self.actor.tether]).await;
    }

    fn active(&self, id: &ProgramId) -> Option<Arc<ActiveRun>> {
        self.runs.read().get(id).filter(|run| !run.has_ended()).cloned()
    }

    async fn wait_for(&self, id: &ProgramId, run: &ActiveRun, is_reached: fn(&Phase) -> bool) -> Result<Phase> {
        let (mut phase, limit) = (run.phase.subscribe(), 2 * self.services.supervision.stall_limit);
        let reached = tokio::time::timeout(limit, phase.wait_for(is_reached)).await;
        let late = || Error::unavailable(format!("{id} has not finished its change of state yet; watch its status"));
        reached.ok().and_then(Result::ok).map(|phase| phase.clone()).ok_or_else(late)
    }

    /// Returns once every instance has been built and has run its `init`.
    pub async fn start_program(&self, id: &ProgramId, arguments: Arguments) -> Result<()> {
        let program = id.clone();
        let begin = async move |actor: &mut ProgramsActor| {
            let Services { database, clock, .. } = &actor.services;
            let record =
                database.transact(|txn| programs::begin_run(txn, &program, &arguments, clock.now_ms())).await?;
            actor.launch(record, Phase::Starting)
        };
        let run = self.actor.ask(begin).await?;
        match self.wait_for(id, &run, |phase| *phase != Phase::Starting).await? {
            Phase::Ended { start_failure: Some(failure) } => {
                Err(Error::unrunnable(format!("{id} can't start: {failure}")))
            }
            _ => Ok(()),
        }
    }

    /// Returns once every instance has finished its transaction and has run its `destroy`.
    pub async fn stop_program(&self, id: &ProgramId) -> Result<()> {
        // Through the actor, so that a start which is under way is seen.
        self.actor.ask(async |_| Ok(())).await?;
        let Some(run) = self.active(id) else {
            programs::get(&mut self.services.database.read(), id)?;
            return Err(Error::conflict(format!("{id} is not running")));
        };
        run.phase.send_modify(|phase| {
            if matches!(phase, Phase::Starting | Phase::Running) {
                *phase = Phase::Stopping;
            }
        });
        self.wait_for(id, &run, |phase| matches!(phase, Phase::Ended { .. })).await.map(drop)
    }

    pub fn status(&self, id: &ProgramId) -> Result<Status> {
        let phase = self.active(id).map(|run| run.phase.borrow().clone());
        let mut txn = self.services.database.read();
        let failure = programs::get(&mut txn, id)?.record.failure;
        Ok(match (txn.load(&keys::run(id))?, phase) {
            (Some(_), Some(Phase::Running)) => Status::Running,
            (Some(_), Some(Phase::Stopping)) => Status::Stopping,
            (Some(_), _) => Status::Starting,
            (None, _) => failure.map_or(Status::Stopped, Status::Failed),
        })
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
        // Through the actor, so that a run which starts meanwhile either reads the count or is found below.
        let save = async move |actor: &mut ProgramsActor| {
            actor.services.database.transact(|txn| programs::set_instances(txn, &id, count)).await
        };
        self.actor.ask(save).await?;
        let Some(run) = self.active(&program) else { return Ok(()) };
        let rescaled = run.child.ask(async |run| run.rescale().await).await;
        if run.has_ended() { Ok(()) } else { rescaled }
    }

    /// Discards what waits in a stopped flow's queues.
    pub async fn clear_queues(&self, id: &ProgramId) -> Result<()> {
        let clear = self.services.database.transact(|txn| {
            apps::get(txn, &id.app)?.flow(&id.name)?.1.clear_queues(txn);
            txn.load(&keys::run(id))?
                .map_or(Ok(()), |_| Err(Error::conflict(format!("{id} is running; first stop it"))))
        });
        clear.await
    }

    /// How many inputs of each flowlet lie at or after its slowest instance's position.
    pub fn backlog(&self, id: &ProgramId) -> Result<Vec<(Name, u64)>> {
        let mut txn = self.services.database.read();
        let app = apps::get(&mut txn, &id.app)?;
        let (flow, wired) = app.flow(&id.name)?;
        let of_flowlet = |name: &Name| {
            let positions = Positions::load(&mut txn, wired.flowlets[name].id)?;
            let inlets = wired.inlets(&mut txn, &id.app.namespace, flow, name)?;
            let unread = inlets.iter().map(|inlet| wiring::unread(&mut txn, &positions, inlet.log));
            Ok((name.clone(), unread.sum::<Result<u64>>()?))
        };
        flow.flowlets.keys().map(of_flowlet).collect()
    }

    /// `arguments` is a JSON object.
    pub async fn call(&self, id: &ProgramId, method: String, arguments: String) -> Answer {
        let check_method = |methods: &BTreeSet<String>| match methods.contains(&method) {
            true => Ok(()),
            false => {
                Err(Error::not_found(format!("{id} has no method {}; it has {}", quoted(&method), listed(methods))))
            }
        };
        let Some(run) = self.active(id) else {
            check_method(&methods_of(&self.services, id)?)?;
            return Err(Error::unavailable(format!("{id} is not running; start it first")));
        };
        check_method(&run.methods)?;
        let (reply, answer) = oneshot::channel();
        run.calls.push(WaitingCall { method, arguments, reply }).map_err(|error| error.at(id))?;
        let limit = self.services.supervision.stall_limit;
        match tokio::time::timeout(limit, answer).await {
            Ok(answer) => {
                answer.unwrap_or_else(|_| Err(Error::unavailable(format!("{id} stopped before it answered"))))
            }
            Err(_) => Err(Error::unavailable(format!("{id} did not answer within {} ms", limit.as_millis()))),
        }
    }
}
