//! The Programs actor, which supervises a Run for each run that the store records for this node. It never waits for
//! user code, so one program can't hold up another.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::active_runs::{ActiveRun, ActiveRuns};
use super::code_loader::CodeLoader;
use super::run::RunArgs;
use crate::actors::cluster::ShardKey;
use crate::actors::instance::run_state::{RunPhase, RunState};
use crate::actors::instance::runtime::InstanceRuntime;
use crate::actors::supervision::{Actor, Exit, Placement, Supervision, Wake, stop_all};
use crate::model::error::Result;
use crate::model::histograms::Histograms;
use crate::model::names::ProgramKind;
use crate::storage::catalog::programs;
use crate::storage::records::keys;
use crate::storage::records::programs::RunRecord;
use crate::storage::txn::Txn;

#[derive(Clone)]
pub struct ProgramsArgs {
    pub runtime: Arc<InstanceRuntime>,
    pub supervision: Supervision,
    pub code_loader: CodeLoader,
    pub histograms: Arc<Histograms>,
    pub job_permits: Arc<Semaphore>,
}

#[derive(Clone)]
pub struct ProgramsActor {
    pub args: ProgramsArgs,
    pub runs: ActiveRuns,
}

impl Actor for ProgramsActor {
    const ROLE: &str = "program";
    type Args = Self;

    async fn start(actor: Self) -> Result<Self, Exit> {
        actor.runs.retain(|_| false);
        actor.launch_recorded().await?;
        Ok(actor)
    }

    /// The scheduler and the workflows begin a run by recording it.
    async fn turn(&mut self) -> Result<Wake, Exit> {
        let changes = [self.args.runtime.database.watch(&keys::all_runs()), self.args.runtime.cluster.changes()];
        self.launch_recorded().await?;
        Ok(Wake::first_of(changes.iter().map(Wake::on_change)))
    }

    async fn stop(&mut self) {
        // Services go last, since the others may be calling them.
        let runs = self.runs.all();
        for is_service in [false, true] {
            let runs =
                runs.iter().filter(|run| (run.run_state.record.program.kind == ProgramKind::Service) == is_service);
            stop_all(runs.map(|run| &run.child.handle)).await;
        }
    }
}

impl ProgramsActor {
    /// The records of this node's runs. It first adopts the runs that have no node and whose application's home is this
    /// node.
    async fn own_records(&self) -> Result<Vec<RunRecord>> {
        let InstanceRuntime { database, cluster, .. } = &*self.args.runtime;
        let me = cluster.node_id();
        self.runs.retain(|run| run.record.node == me);
        let adopt = |txn: &mut Txn| {
            let mut own = Vec::new();
            for record in txn.untracked().load_all(&keys::all_runs())? {
                if record.node == me {
                    own.push(record);
                } else if cluster.owns_in(&mut txn.untracked(), &ShardKey::Application(record.program.app.clone()))?
                    && cluster.claim(txn, &record.program.app)? == me
                {
                    own.push(programs::set_node(txn, record, me)?);
                }
            }
            Ok(own)
        };
        database.transact(adopt).await
    }

    pub async fn launch_recorded(&self) -> Result<()> {
        let records = self.own_records().await?;
        // A workflow that ends takes its job's record with it, even if that job was launched only just now.
        for run in self.runs.all() {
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
            if self.runs.get(&record.program).is_none_or(|run| run.run_state.record.id != record.id) {
                self.launch(record, RunPhase::Running, None)?;
            }
        }
        Ok(())
    }

    /// Spawns a Run actor. After an upgrade, `before` is the program's earlier run, whose waiting calls the new one
    /// takes over.
    pub fn launch(&self, record: RunRecord, phase: RunPhase, before: Option<&RunState>) -> Result<Arc<RunState>> {
        let ProgramsArgs { runtime, supervision, code_loader, histograms, job_permits } = self.args.clone();
        let (name, mut call_queues) = (record.program.to_string(), runtime.runs.new_call_queues(&record.program)?);
        before.inspect(|before| before.hand_over(&mut call_queues));
        let run_state = Arc::new(RunState::new(record, phase, call_queues));
        let args = RunArgs { runtime, supervision, code_loader, histograms, job_permits, run_state: run_state.clone() };
        let child = self.args.supervision.spawn(name, Placement::WithParent, args);
        self.runs.insert(ActiveRun { child, run_state: run_state.clone() });
        Ok(run_state)
    }
}
