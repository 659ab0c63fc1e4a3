//! The actor that runs the flowlet instances which are assigned to this node, and writes their health to their
//! assignments.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use uuid::Uuid;

use super::code_loader::CodeLoader;
use crate::actors::flow::flowlet::{Flowlet, FlowletArgs};
use crate::actors::flow::key_cache::KeyCache;
use crate::actors::flow::plan::FlowletPlan;
use crate::actors::instance::InstanceArgs;
use crate::actors::instance::runtime::InstanceRuntime;
use crate::actors::supervision::{Actor, ActorHandle, Exit, Health, Placement, Supervision, Wake, stop_all};
use crate::apps::package::code::AppCode;
use crate::model::error::Result;
use crate::model::histograms::Histograms;
use crate::model::names::AppId;
use crate::storage::catalog::assignments;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::checkpoints::FlowletId;
use crate::storage::records::cluster::{Assignment, AssignmentState};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

type LoadedApps = HashMap<AppId, (AppRecord, Arc<dyn AppCode>)>;

#[derive(Clone)]
pub struct NodeAgentArgs {
    pub runtime: Arc<InstanceRuntime>,
    pub supervision: Supervision,
    pub code_loader: CodeLoader,
    pub histograms: Arc<Histograms>,
}

pub struct NodeAgent {
    args: NodeAgentArgs,
    /// The instances on this node, by the tickets of their assignments.
    instances: HashMap<Uuid, ActorHandle>,
    /// The keys that this node's instances of a flowlet share. They are kept by run, since a run has one key function.
    key_caches: HashMap<(Uuid, FlowletId), Weak<KeyCache>>,
}

impl Actor for NodeAgent {
    const ROLE: &str = "guests";
    type Args = NodeAgentArgs;

    async fn start(args: NodeAgentArgs) -> Result<Self, Exit> {
        Ok(Self { args, instances: HashMap::new(), key_caches: HashMap::new() })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let InstanceRuntime { database, cluster, .. } = &*self.args.runtime.clone();
        let mut wakes =
            vec![Wake::on_change(&database.watch(&keys::all_assignments())), Wake::on_change(&cluster.changes())];
        let mut assignments = database.read().load_all(&keys::all_assignments())?;
        assignments.retain(|assignment| {
            Some(assignment.node) == cluster.node_id()
                && !matches!(assignment.state, AssignmentState::Stopped | AssignmentState::Failed(_))
        });
        self.instances.retain(|ticket, _| assignments.iter().any(|assignment| assignment.ticket == *ticket));
        let (mut loaded, mut changed_states) = (LoadedApps::new(), Vec::new());
        for assignment in &assignments {
            let state = match self.reconcile(assignment, &mut loaded, &mut wakes).await {
                Err(error) if !error.is_transient() => AssignmentState::Failed(error.to_string()),
                state => state?,
            };
            changed_states.extend((state != assignment.state).then_some((assignment, state)));
        }
        let save_states = |txn: &mut Txn| {
            for (assignment, state) in &changed_states {
                assignments::reload(txn, assignment)?
                    .into_iter()
                    .for_each(|assignment| assignments::save(txn, &Assignment { state: state.clone(), ..assignment }));
            }
            Ok(())
        };
        database.transact(save_states).await?;
        Ok(Wake::first_of(wakes))
    }

    async fn stop(&mut self) {
        stop_all(self.instances.values()).await;
    }
}

impl NodeAgent {
    async fn reconcile(
        &mut self,
        assignment: &Assignment,
        loaded: &mut LoadedApps,
        wakes: &mut Vec<Wake>,
    ) -> Result<AssignmentState> {
        if assignment.is_wanted && !self.instances.contains_key(&assignment.ticket) {
            let instance = self.spawn(assignment, loaded).await?;
            self.instances.extend(instance.map(|instance| (assignment.ticket, instance)));
        }
        let Some(instance) = self.instances.get(&assignment.ticket) else { return Ok(AssignmentState::Stopped) };
        if !assignment.is_wanted {
            instance.ask_to_stop();
        }
        let mut health = instance.watch_health();
        let state = match health.borrow_and_update().clone() {
            Health::Starting => AssignmentState::Starting,
            // By the time that this state can be stored, the outage is over. It must not fail a run that is starting.
            Health::Restarting(reason) if reason.is_outage() => AssignmentState::Starting,
            Health::Running => AssignmentState::Running,
            Health::Restarting(reason) => AssignmentState::Restarting(reason.to_string()),
            Health::Stopped => return Ok(AssignmentState::Stopped),
            Health::Failed(reason) => return Ok(AssignmentState::Failed(reason.to_string())),
        };
        wakes.push(Wake::on_change(&health));
        Ok(state)
    }

    /// `None` if the assignment has gone meanwhile. While it exists its run does too, and so the loaded code is that
    /// run's.
    async fn spawn(&mut self, assignment: &Assignment, loaded: &mut LoadedApps) -> Result<Option<ActorHandle>> {
        let program = &assignment.flowlet.program;
        if !loaded.contains_key(&program.app) {
            loaded.insert(program.app.clone(), self.args.code_loader.load(&program.app).await?);
        }
        let ((app, code), mut txn) = (&loaded[&program.app], self.args.runtime.database.read());
        let Some((run, _)) = txn.load(&keys::run(program))?.zip(assignments::reload(&mut txn, assignment)?) else {
            return Ok(None);
        };
        let mut plan = FlowletPlan::load(&mut txn, app, &run, &assignment.flowlet.name, assignment.instances)?;
        (plan.assignment, plan.timers.is_distributed) = (Some(assignment.clone()), true);
        self.key_caches.retain(|_, cache| cache.strong_count() > 0);
        let shared = self.key_caches.entry((run.id, plan.wiring.id)).or_default();
        plan.key_cache = shared.upgrade().unwrap_or_default();
        *shared = Arc::downgrade(&plan.key_cache);
        let NodeAgentArgs { runtime, supervision, histograms, .. } = self.args.clone();
        let (run, code, component) = (Arc::new(run), code.clone(), assignment.flowlet.clone());
        let instance = InstanceArgs { runtime, run, code, component, index: assignment.instance };
        let (name, args) = (instance.name(), FlowletArgs { instance, plan: Arc::new(plan), histograms });
        Ok(Some(supervision.spawn::<Flowlet>(name, Placement::UserPool, args).handle))
    }
}
