//! The Run actors of this node, by program. The run directory has the states of the same runs, for instances of user
//! code, which have no business with the actors. Both are changed only here, and only by the Programs actor.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::run::Run;
use crate::actors::instance::run_state::RunState;
use crate::actors::instance::runtime::InstanceRuntime;
use crate::actors::supervision::Child;
use crate::model::names::ProgramId;

pub struct ActiveRun {
    pub child: Child<Run>,
    pub run_state: Arc<RunState>,
}

#[derive(Clone)]
pub struct ActiveRuns {
    runtime: Arc<InstanceRuntime>,
    runs: Arc<RwLock<HashMap<ProgramId, Arc<ActiveRun>>>>,
}

impl ActiveRuns {
    pub fn new(runtime: Arc<InstanceRuntime>) -> Self {
        Self { runtime, runs: Arc::default() }
    }

    /// The program's run, unless that has ended.
    pub fn get(&self, id: &ProgramId) -> Option<Arc<ActiveRun>> {
        self.runs.read().get(id).filter(|run| !run.run_state.has_ended()).cloned()
    }

    /// All runs, including any that have ended since the last insert.
    pub fn all(&self) -> Vec<Arc<ActiveRun>> {
        self.runs.read().values().cloned().collect()
    }

    /// Replaces the program's earlier run, and forgets the runs that have ended.
    pub fn insert(&self, run: ActiveRun) {
        self.retain(|run| !run.has_ended());
        let mut runs = self.runs.write();
        self.runtime.runs.insert(run.run_state.clone());
        runs.insert(run.run_state.record.program.clone(), Arc::new(run));
    }

    /// Removes the other runs from both maps. A run's actor stops once no one else holds its `ActiveRun`.
    pub fn retain(&self, is_kept: impl Fn(&RunState) -> bool) {
        let mut runs = self.runs.write();
        self.runtime.runs.retain(&is_kept);
        runs.retain(|_, run| is_kept(&run.run_state));
    }
}
