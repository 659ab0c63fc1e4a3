//! What a run shows to the rest of the server, without a message to its actor: its phase, its instances, and the queues
//! that take its calls.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::call_queue::{CallQueue, CallTicket};
use crate::actors::supervision::{ActorHandle, Health};
use crate::apps::payload::Request;
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::{Name, ProgramId, ProgramKind};
use crate::model::spec::AppSpec;
use crate::storage::records::programs::RunRecord;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum RunPhase {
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
    NoCalls,
    Methods(BTreeSet<String>, Arc<CallQueue<MethodCall>>),
    Runnables(IndexMap<Name, Arc<CallQueue<Request>>>),
}

impl CallQueues {
    pub(super) fn new(app: &AppSpec, id: &ProgramId, waiting_max: usize) -> Result<Self> {
        app.components(id.kind, &id.name).ok_or_else(|| Error::not_found(format!("{id} does not exist")))?;
        Ok(match id.kind {
            ProgramKind::Procedure => {
                Self::Methods(app.procedures[&id.name].methods.clone(), CallQueue::new(waiting_max))
            }
            ProgramKind::Service => {
                let handling = app.services[&id.name].runnables.iter().filter(|(_, runnable)| runnable.handles);
                Self::Runnables(handling.map(|(name, _)| (name.clone(), CallQueue::new(waiting_max))).collect())
            }
            _ => Self::NoCalls,
        })
    }

    fn close(&self) {
        match self {
            Self::NoCalls => {}
            Self::Methods(_, calls) => calls.close(),
            Self::Runnables(runnables) => runnables.values().for_each(|calls| calls.close()),
        }
    }

    pub fn call(&self, call: MethodCall) -> Result<CallTicket> {
        match self {
            Self::Methods(methods, calls) if methods.contains(&call.method) => calls.push(call),
            Self::Methods(methods, _) => {
                Err(Error::not_found(format!("it has no method {}; it has {}", quoted(&call.method), listed(methods))))
            }
            _ => Err(Error::not_found("it has no methods")),
        }
    }

    /// The only runnable that takes requests gets them all. Among several, the path's first segment chooses.
    pub fn request(&self, mut request: Request) -> Result<CallTicket> {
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
pub struct InstanceHealth {
    pub component: Name,
    pub index: usize,
    health: watch::Receiver<Health>,
}

impl InstanceHealth {
    /// Why the instance is down, if it is.
    pub fn down_reason(&self) -> Option<String> {
        if let Health::Restarting(reason) | Health::Failed(reason) = &*self.health.borrow() {
            Some(reason.to_string())
        } else {
            None
        }
    }
}

pub struct RunState {
    pub record: Arc<RunRecord>,
    pub phase: watch::Sender<RunPhase>,
    pub instances: Mutex<Vec<InstanceHealth>>,
    pub call_queues: CallQueues,
    /// Whether a run of another version has taken its calls over.
    pub has_successor: AtomicBool,
    /// The run's part of `instances_max`, reserved before the instances are spawned.
    pub reserved_instances: AtomicUsize,
}

impl RunState {
    pub fn new(record: RunRecord, phase: RunPhase, call_queues: CallQueues) -> Self {
        let (instances, has_successor, reserved_instances) = Default::default();
        Self {
            record: Arc::new(record),
            phase: watch::Sender::new(phase),
            instances,
            call_queues,
            has_successor,
            reserved_instances,
        }
    }

    pub fn close_call_queues(&self) {
        if !self.has_successor.load(Ordering::SeqCst) {
            self.call_queues.close();
        }
    }

    /// Gives the next run the calls that wait, and any that are on their way.
    pub fn hand_over(&self, next: &mut CallQueues) {
        self.has_successor.store(true, Ordering::SeqCst);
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
        matches!(*self.phase.borrow(), RunPhase::Ended { .. })
    }

    pub fn is_stopping(&self) -> bool {
        *self.phase.borrow() == RunPhase::Stopping
    }

    pub fn publish_instances<'a, T: IntoIterator<Item = &'a ActorHandle>>(
        &self,
        components: impl IntoIterator<Item = (&'a Name, T)>,
    ) {
        let mut instances = Vec::new();
        for (name, handles) in components {
            let instance = |(index, handle): (usize, &ActorHandle)| InstanceHealth {
                component: name.clone(),
                index,
                health: handle.watch_health(),
            };
            instances.extend(handles.into_iter().enumerate().map(instance));
        }
        *self.instances.lock() = instances;
    }

    pub async fn wait_for(&self, is_reached: fn(&RunPhase) -> bool) -> Option<RunPhase> {
        self.phase.subscribe().wait_for(is_reached).await.ok().map(|phase| phase.clone())
    }

    pub fn ask_to_stop(&self) {
        self.phase.send_modify(|phase| {
            if matches!(phase, RunPhase::Starting | RunPhase::Running) {
                *phase = RunPhase::Stopping;
            }
        });
    }

    /// Asks the run to end, and waits until it has.
    pub async fn stop(&self) {
        self.ask_to_stop();
        self.wait_for(|phase| matches!(phase, RunPhase::Ended { .. })).await;
    }
}
