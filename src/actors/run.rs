//! The actor of one run of a program: keeps the right number of instances, trims the flow's queues, and
//! ends the run when it is stopped or an instance gives up.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use tokio::sync::{Notify, watch};

use super::applications::Applications;
use super::calls::Calls;
use super::fabric::Services;
use super::flowlet::{Flowlet, FlowletPlan};
use super::instance::InstanceSeed;
use super::procedure::Procedure;
use super::supervision::{Actor, Exit, Health, Placement, Tether, Wake, stop_all};
use crate::apps::handlers::Code;
use crate::apps::program_log::one_line;
use crate::model::error::{Error, Kind, Result};
use crate::model::names::{ComponentId, Name, ProgramKind};
use crate::storage::catalog::apps::AppRecord;
use crate::storage::catalog::programs::{self, RunRecord};
use crate::storage::positions::Positions;
use crate::storage::store::{Commit, LogOp};
use crate::storage::{keys, log};

/// Progress within this time is trimmed in one commit.
const TRIM_PAUSE: Duration = Duration::from_millis(50);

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

#[derive(Clone)]
pub struct RunSeed {
    pub services: Services,
    pub applications: Applications,
    pub record: Arc<RunRecord>,
    pub phase: watch::Sender<Phase>,
    pub calls: Calls,
}

pub struct Run {
    seed: RunSeed,
    app: AppRecord,
    code: Arc<dyn Code>,
    instances: IndexMap<Name, Vec<Tether>>,
    progress: Arc<Notify>,
}

impl RunSeed {
    /// Records the end of the run, whose instances have stopped.
    async fn end(&self, failure: Option<String>) -> Exit {
        let end = self.services.database.transact(|txn| programs::end_run(txn, &self.record, failure.as_deref()));
        if let Err(error) = end.await {
            return error.into();
        }
        match &failure {
            Some(failure) => tracing::error!("{} failed: {}", self.record.program, one_line(failure)),
            None => tracing::info!("{} stopped", self.record.program),
        }
        self.calls.close();
        self.phase.send_modify(|phase| {
            *phase = Phase::Ended { start_failure: failure.filter(|_| *phase == Phase::Starting) }
        });
        Exit::Done
    }
}

impl Actor for Run {
    type Seed = RunSeed;

    async fn start(seed: RunSeed) -> Result<Self, Exit> {
        if *seed.phase.borrow() == Phase::Stopping {
            return Err(seed.end(None).await);
        }
        match Self::launch(seed.clone()).await {
            Ok(run) => Ok(run),
            // The store may recover; nothing else here will.
            Err(error) if error.kind == Kind::Unavailable => Err(error.into()),
            Err(error) => Err(seed.end(Some(error.message)).await),
        }
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let phase = self.seed.phase.subscribe();
        let failure = self.tethers().find_map(|tether| match tether.health() {
            Health::Failed(reason) => Some(format!("{}: {reason}", tether.name())),
            _ => None,
        });
        if failure.is_some() || *phase.borrow() == Phase::Stopping {
            stop_all(self.tethers()).await;
            self.trim_queues().await?;
            return Err(self.seed.end(failure).await);
        }
        if !self.is_whole() {
            self.rescale().await?;
        }
        self.trim_queues().await?;
        let progress = self.progress.clone().notified_owned();
        let progress = Wake::on(async {
            progress.await;
            tokio::time::sleep(TRIM_PAUSE).await;
        });
        let ends = self.tethers().map(Tether::ended).map(Wake::on);
        Ok(Wake::first_of(ends.chain([progress, Wake::on_change(&phase)])))
    }

    async fn stop(&mut self) {
        stop_all(self.tethers()).await;
        self.seed.calls.close();
    }
}

impl Run {
    async fn launch(seed: RunSeed) -> Result<Self> {
        let (app, code) = seed.applications.load(&seed.record.program.app).await?;
        let mut run = Self { seed, app, code, instances: IndexMap::new(), progress: Arc::default() };
        let mut outcome = run.rescale().await;
        if outcome.is_ok() && *run.seed.phase.borrow() == Phase::Starting {
            outcome = run.wait_for_instances().await;
        }
        if let Err(error) = outcome {
            stop_all(run.tethers()).await;
            return Err(error);
        }
        run.seed.phase.send_modify(|phase| {
            if *phase == Phase::Starting {
                *phase = Phase::Running;
            }
        });
        tracing::info!("{} is running", run.seed.record.program);
        Ok(run)
    }

    fn tethers(&self) -> impl Iterator<Item = &Tether> {
        self.instances.values().flatten()
    }

    async fn wait_for_instances(&self) -> Result<()> {
        for tether in self.tethers() {
            tether.started().await.map_err(|reason| Error::unrunnable(format!("{}: {reason}", tether.name())))?;
        }
        Ok(())
    }

    /// Brings every component to the number of instances that the catalog asks for.
    pub async fn rescale(&mut self) -> Result<()> {
        // A turn must follow, to watch the new instances or to finish what fails here.
        self.progress.notify_one();
        let program = self.seed.record.program.clone();
        for (name, count) in programs::get(&mut self.seed.services.database.read(), &program)?.instances {
            if self.instances.get(&name).map(Vec::len) != Some(count) {
                let component = ComponentId { program: program.clone(), name };
                match program.kind {
                    ProgramKind::Flow => self.rescale_flowlet(component, count).await?,
                    ProgramKind::Procedure => self.rescale_procedure(component, count).await,
                }
            }
        }
        Ok(())
    }

    /// A failed [`Self::rescale`] may have left a flowlet without instances.
    fn is_whole(&self) -> bool {
        self.instances.values().all(|instances| !instances.is_empty())
    }

    fn spawn<A: Actor<Seed = (InstanceSeed, T)>, T>(&self, component: &ComponentId, index: usize, shared: T) -> Tether {
        let RunSeed { services, record, .. } = &self.seed;
        let seed = InstanceSeed {
            services: services.clone(),
            run: record.clone(),
            code: self.code.clone(),
            component: component.clone(),
            index,
        };
        services.supervision.spawn::<A>(format!("{component} #{index}"), Placement::Pool, (seed, shared)).tether
    }

    /// The old instances drain first, and dealing the positions again fences any that could not.
    async fn rescale_flowlet(&mut self, component: ComponentId, count: usize) -> Result<()> {
        let ComponentId { program, name } = &component;
        stop_all(&self.instances.insert(name.clone(), Vec::new()).unwrap_or_default()).await;
        let (flow, wiring) = self.app.flow(&program.name)?;
        let (spec, flowlet) = (&flow.flowlets[name], wiring.flowlets[name]);
        let deal = self.seed.services.database.transact(|txn| {
            if txn.load(&keys::run(program))?.as_ref() != Some(&self.seed.record) {
                return Err(Error::conflict(format!("{program} has been stopped")));
            }
            let inlets = wiring.inlets(txn, &program.app.namespace, flow, name)?;
            let logs: Vec<_> = inlets.iter().map(|inlet| inlet.log).collect();
            Positions::load(txn, flowlet.id)?.deal(txn, &logs, spec.partition, count)?;
            Ok(inlets)
        });
        let (inlets, outlets) = (deal.await?, wiring.outlets(name));
        let plan = Arc::new(FlowletPlan {
            spec: spec.clone(),
            wiring: flowlet,
            inlets,
            outlets,
            instances: count,
            progress: self.progress.clone(),
        });
        let instances = (0..count).map(|index| self.spawn::<Flowlet, _>(&component, index, plan.clone())).collect();
        self.instances.insert(component.name, instances);
        Ok(())
    }

    async fn rescale_procedure(&mut self, component: ComponentId, count: usize) {
        let mut instances = self.instances.swap_remove(&component.name).unwrap_or_default();
        stop_all(&instances.split_off(count.min(instances.len()))).await;
        for index in instances.len()..count {
            instances.push(self.spawn::<Procedure, _>(&component, index, self.seed.calls.clone()));
        }
        self.instances.insert(component.name, instances);
    }

    async fn trim_queues(&self) -> Result<()> {
        let program = &self.seed.record.program;
        if program.kind != ProgramKind::Flow {
            return Ok(());
        }
        let database = &self.seed.services.database;
        let (mut txn, mut logs) = (database.read(), Vec::new());
        for (queue, before) in self.app.flow(&program.name)?.1.consumed(&mut txn)? {
            if before > log::state(&**txn.snapshot(), queue)?.start {
                logs.push((queue, LogOp::Trim { before }));
            }
        }
        drop(txn);
        if logs.is_empty() {
            return Ok(());
        }
        // Positions only advance, so the commit need not check them; it would rarely pass if it did.
        let trim = database.store().commit(Commit { logs, ..Commit::default() }).await;
        trim.map_err(|rejection| Error::unavailable(format!("can't trim the queues: {rejection:?}")))
    }
}
