//! What a run shows to the rest of the server, without a message to its actor: its phase, its instances, and
//! the queues that take its calls. The directory has every run that is active.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use foldhash::HashMap;
use indexmap::IndexMap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::call_queue::{Calls, Ticket};
use crate::actors::cluster;
use crate::actors::programs::run::Run;
use crate::actors::root::Services;
use crate::actors::supervision::{ActorHandle, Child, Health};
use crate::apps::payload::Request;
use crate::model::error::{Error, Kind, Result, listed, quoted};
use crate::model::names::{Name, ProgramId, ProgramKind};
use crate::model::spec::AppSpec;
use crate::storage::catalog::apps;
use crate::storage::records::keys;
use crate::storage::records::programs::RunRecord;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Phase {
    /// Someone waits to hear whether the instances start, and the run fails if they don't. A run that
    /// is resumed skips this phase, and keeps trying instead.
    Starting,
    Running,
    /// Set from outside, to ask the run to end.
    Stopping,
    Ended {
        start_failure: Option<String>,
    },
}

pub struct MethodCall {
    pub method: String,
    /// A JSON object.
    pub arguments: String,
    /// Whether the call must fail if it writes, because its caller may only read.
    pub is_read_only: bool,
}

/// Where a program takes calls.
pub enum CallQueues {
    Nowhere,
    Methods(BTreeSet<String>, Arc<Calls<MethodCall>>),
    Runnables(IndexMap<Name, Arc<Calls<Request>>>),
}

impl CallQueues {
    fn new(app: &AppSpec, id: &ProgramId, waiting_max: usize) -> Result<Self> {
        app.components(id.kind, &id.name).ok_or_else(|| Error::not_found(format!("{id} does not exist")))?;
        Ok(match id.kind {
            ProgramKind::Procedure => Self::Methods(app.procedures[&id.name].methods.clone(), Calls::new(waiting_max)),
            ProgramKind::Service => {
                let handling = app.services[&id.name].runnables.iter().filter(|(_, runnable)| runnable.handles);
                Self::Runnables(handling.map(|(name, _)| (name.clone(), Calls::new(waiting_max))).collect())
            }
            _ => Self::Nowhere,
        })
    }

    pub fn load(services: &Services, id: &ProgramId) -> Result<Self> {
        Self::new(&apps::get(&mut services.database.read(), &id.app)?.spec, id, services.settings.calls_waiting_max)
    }

    fn close(&self) {
        match self {
            Self::Nowhere => {}
            Self::Methods(_, calls) => calls.close(),
            Self::Runnables(runnables) => runnables.values().for_each(|calls| calls.close()),
        }
    }

    pub fn call(&self, call: MethodCall) -> Result<Ticket> {
        match self {
            Self::Methods(methods, calls) if methods.contains(&call.method) => calls.push(call),
            Self::Methods(methods, _) => {
                Err(Error::not_found(format!("it has no method {}; it has {}", quoted(&call.method), listed(methods))))
            }
            _ => Err(Error::not_found("it has no methods")),
        }
    }

    /// The only runnable that takes requests gets them all. Among several, the path's first segment chooses.
    pub fn request(&self, mut request: Request) -> Result<Ticket> {
        let runnables = match self {
            Self::Runnables(runnables) if runnables.len() == 1 => return runnables[0].push(request),
            Self::Runnables(runnables) if !runnables.is_empty() => runnables,
            _ => return Err(Error::not_found("none of its runnables has `handle`")),
        };
        let (name, path) = request.path.split_once('/').unwrap_or((&request.path, ""));
        let calls = runnables.get(name).ok_or_else(|| {
            Error::not_found(format!(
                "the path must begin with one of {}, not {}",
                listed(runnables.keys()),
                quoted(name)
            ))
        })?;
        request.path = path.to_owned();
        calls.push(request)
    }
}

/// One instance of a run.
#[derive(Clone)]
pub struct Member {
    pub component: Name,
    pub index: usize,
    health: watch::Receiver<Health>,
}

impl Member {
    /// Why it is down, if it is.
    pub fn trouble(&self) -> Option<String> {
        if let Health::Restarting(reason) | Health::Failed(reason) = &*self.health.borrow() {
            Some(reason.to_string())
        } else {
            None
        }
    }
}

pub struct RunState {
    pub record: Arc<RunRecord>,
    pub phase: watch::Sender<Phase>,
    pub members: Mutex<Vec<Member>>,
    pub call_queues: CallQueues,
    /// Whether a run of another version has taken its calls over.
    pub is_succeeded: AtomicBool,
    /// Its share of `instances_max`, taken before the instances are made.
    pub reserved: AtomicUsize,
}

impl RunState {
    pub fn close_call_queues(&self) {
        if !self.is_succeeded.load(Ordering::SeqCst) {
            self.call_queues.close();
        }
    }

    /// Gives the next run the calls that wait, and any that are on their way.
    pub fn hand_over(&self, next: &mut CallQueues) {
        self.is_succeeded.store(true, Ordering::SeqCst);
        match (&self.call_queues, next) {
            (CallQueues::Methods(_, calls), CallQueues::Methods(_, next)) => *next = calls.clone(),
            (CallQueues::Runnables(runnables), CallQueues::Runnables(next)) => {
                for (name, calls) in runnables {
                    next.get_mut(name).map_or_else(|| calls.close(), |next| *next = calls.clone());
                }
            }
            _ => {}
        }
    }

    pub fn has_ended(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Ended { .. })
    }

    pub fn is_stopping(&self) -> bool {
        *self.phase.borrow() == Phase::Stopping
    }

    pub fn show_members<'a, T: IntoIterator<Item = &'a ActorHandle>>(
        &self,
        components: impl IntoIterator<Item = (&'a Name, T)>,
    ) {
        let mut members = Vec::new();
        for (name, handles) in components {
            let member = |(index, handle): (usize, &ActorHandle)| Member {
                component: name.clone(),
                index,
                health: handle.watch_health(),
            };
            members.extend(handles.into_iter().enumerate().map(member));
        }
        *self.members.lock() = members;
    }

    pub async fn wait_for(&self, is_reached: fn(&Phase) -> bool) -> Option<Phase> {
        self.phase.subscribe().wait_for(is_reached).await.ok().map(|phase| phase.clone())
    }

    pub fn ask_to_stop(&self) {
        self.phase.send_modify(|phase| {
            if matches!(phase, Phase::Starting | Phase::Running) {
                *phase = Phase::Stopping;
            }
        });
    }

    /// Asks the run to end, and waits until it has.
    pub async fn stop(&self) {
        self.ask_to_stop();
        self.wait_for(|phase| matches!(phase, Phase::Ended { .. })).await;
    }
}

pub struct ActiveRun {
    pub child: Child<Run>,
    pub run_state: Arc<RunState>,
}

/// Written by the Programs actor alone.
#[derive(Clone, Default)]
pub struct Directory(pub Arc<RwLock<HashMap<ProgramId, Arc<ActiveRun>>>>);

impl Directory {
    pub fn active(&self, id: &ProgramId) -> Option<Arc<ActiveRun>> {
        self.0.read().get(id).filter(|run| !run.run_state.has_ended()).cloned()
    }

    /// Sets the number of instances that a run may have, if the others leave room for it.
    pub fn reserve(&self, run_state: &RunState, instances: usize, instances_max: usize) -> Result<()> {
        let runs = self.0.write();
        let others = runs.iter().filter(|(id, run)| **id != run_state.record.program && !run.run_state.has_ended());
        let total = instances + others.map(|(_, run)| run.run_state.reserved.load(Ordering::SeqCst)).sum::<usize>();
        if total > instances_max {
            let message = format!("{total} instances would run; the limit is {instances_max} (instances_max)");
            return Err(Error::new(Kind::Exhausted, message));
        }
        run_state.reserved.store(instances, Ordering::SeqCst);
        Ok(())
    }
}

/// In a cluster, waits a while for a run that is moving to this node.
pub async fn await_arrival(services: &Services, id: &ProgramId) {
    const PAUSE: Duration = Duration::from_millis(20);
    const PAUSES_MAX: u32 = 150;
    let is_moving = || {
        let is_awaited =
            services.cluster.is_shared() && services.runs.active(id).is_none() && !*services.stopping.borrow();
        is_awaited && services.database.read().load(&keys::run(id)).is_ok_and(|run| run.is_some())
    };
    for _ in (0..PAUSES_MAX).take_while(|_| is_moving()) {
        cluster::pause(PAUSE).await;
    }
}

/// Hands a call to a program. One that could never be answered is told so even while the program is stopped.
pub fn submit(services: &Services, id: &ProgramId, push: impl FnOnce(&CallQueues) -> Result<Ticket>) -> Result<Ticket> {
    match services.runs.active(id) {
        Some(run) => push(&run.run_state.call_queues).map_err(|error| error.at(id)),
        None => {
            push(&CallQueues::load(services, id)?).map_err(|error| error.at(id))?;
            let is_recorded = services.database.read().load(&keys::run(id))?.is_some();
            Err(Error::unavailable(format!(
                "{id} is {}",
                if is_recorded { "starting; try again" } else { "not running; start it first" }
            )))
        }
    }
}
