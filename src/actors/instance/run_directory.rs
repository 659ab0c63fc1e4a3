//! The state of each run on this node, by program. A call finds its program's queue here, with no message to an actor.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::RwLock;
use tokio::sync::watch;

use super::call_queue::CallTicket;
use super::run_state::{CallQueues, RunState};
use crate::actors::cluster::{self, Cluster};
use crate::model::error::{Error, Kind, Result};
use crate::model::names::ProgramId;
use crate::storage::catalog::apps;
use crate::storage::records::keys;
use crate::storage::txn::database::Database;

const ARRIVAL_PAUSE: Duration = Duration::from_millis(20);
const ARRIVAL_PAUSES_MAX: u32 = 150;

pub struct RunDirectory {
    database: Database,
    cluster: Cluster,
    stopping: watch::Receiver<bool>,
    calls_waiting_max: usize,
    /// Only the Programs actor adds and removes runs.
    runs: RwLock<HashMap<ProgramId, Arc<RunState>>>,
}

impl RunDirectory {
    pub fn new(
        database: Database,
        cluster: Cluster,
        stopping: watch::Receiver<bool>,
        calls_waiting_max: usize,
    ) -> Self {
        Self { database, cluster, stopping, calls_waiting_max, runs: RwLock::default() }
    }

    pub fn insert(&self, run: Arc<RunState>) {
        self.runs.write().insert(run.record.program.clone(), run);
    }

    pub fn retain(&self, is_kept: impl Fn(&RunState) -> bool) {
        self.runs.write().retain(|_, run| is_kept(run));
    }

    /// The program's run, unless that has ended.
    pub fn active(&self, id: &ProgramId) -> Option<Arc<RunState>> {
        self.runs.read().get(id).filter(|run| !run.has_ended()).cloned()
    }

    /// Sets the number of instances that a run may have, if the other runs leave enough of `instances_max`.
    pub fn reserve(&self, run_state: &RunState, instances: usize, instances_max: usize) -> Result<()> {
        let runs = self.runs.write();
        let others = runs.iter().filter(|(id, run)| **id != run_state.record.program && !run.has_ended());
        let total = instances + others.map(|(_, run)| run.reserved_instances.load(Ordering::SeqCst)).sum::<usize>();
        if total > instances_max {
            let message = format!("{total} instances would run; the limit is {instances_max} (instances_max)");
            return Err(Error::new(Kind::Exhausted, message));
        }
        run_state.reserved_instances.store(instances, Ordering::SeqCst);
        Ok(())
    }

    /// Empty queues for the program, as it is deployed.
    pub fn new_call_queues(&self, id: &ProgramId) -> Result<CallQueues> {
        CallQueues::new(&apps::get(&mut self.database.read(), &id.app)?.spec, id, self.calls_waiting_max)
    }

    /// In a cluster, waits a while for a run that is moving to this node.
    pub async fn await_arrival(&self, id: &ProgramId) {
        let is_moving = || {
            let is_awaited = self.cluster.is_enabled() && self.active(id).is_none() && !*self.stopping.borrow();
            is_awaited && self.database.read().load(&keys::run(id)).is_ok_and(|run| run.is_some())
        };
        for _ in (0..ARRIVAL_PAUSES_MAX).take_while(|_| is_moving()) {
            cluster::pause(ARRIVAL_PAUSE).await;
        }
    }

    /// Queues a call to a program. A call to a method or runnable that does not exist gets that error even while the
    /// program is stopped.
    pub fn submit(&self, id: &ProgramId, push: impl FnOnce(&CallQueues) -> Result<CallTicket>) -> Result<CallTicket> {
        match self.active(id) {
            Some(run) => push(&run.call_queues).map_err(|error| error.at(id)),
            None => {
                push(&self.new_call_queues(id)?).map_err(|error| error.at(id))?;
                let is_recorded = self.database.read().load(&keys::run(id))?.is_some();
                Err(Error::unavailable(format!(
                    "{id} is {}",
                    if is_recorded { "starting; try again" } else { "not running; start it first" }
                )))
            }
        }
    }
}
