//! What a flowlet instance works with, and the transaction around each of its batches: of inputs, timers or windows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::batch::{Batch, Ending, FailureIsolation, Report, Troubles};
use super::windows::Stage;
use crate::actors::instance::Instance;
use crate::apps::api::handlers::Flowlet;
use crate::apps::context::timers::FlowletTimers;
use crate::model::clock::Deadline;
use crate::model::error::Result;
use crate::model::names::Name;
use crate::model::spec::FlowletSpec;
use crate::storage::catalog::wiring::{self, InputWiring};
use crate::storage::checkpoint::positions::{OwnedCheckpoint, Positions};
use crate::storage::engine::store::LogId;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::checkpoints::Checkpoint;
use crate::storage::records::cluster::Assignment;
use crate::storage::records::programs::RunRecord;
use crate::storage::records::wiring::FlowletWiring;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Attempts;

/// What all instances of a flowlet are given.
pub struct FlowletPlan {
    pub spec: FlowletSpec,
    pub wiring: FlowletWiring,
    pub inputs: Vec<InputWiring>,
    pub outlets: Vec<(Option<Name>, LogId)>,
    /// For each inlet of a flowlet with windows, the flowlets that lead to it.
    pub upstream: Vec<Vec<Stage>>,
    pub instances: usize,
    /// One for each instance.
    pub suspects: Vec<FailureIsolation>,
    pub alarms: FlowletTimers,
    /// Tells the run that queues can be trimmed.
    pub progress: Arc<Notify>,
    /// In a cluster, where each instance has a plan of its own.
    pub assignment: Option<Assignment>,
}

impl FlowletPlan {
    pub fn load(txn: &mut Txn, app: &AppRecord, run: &RunRecord, name: &Name, instances: usize) -> Result<Self> {
        let (flow, wiring) = app.flow(&run.program.name)?;
        let (spec, inputs) = (flow.flowlets[name].clone(), wiring::inputs(txn, wiring, run, flow, name)?);
        let mut stage = |name: &Name| {
            let mut inputs = wiring::inputs(txn, wiring, run, flow, name)?;
            inputs.retain(|inlet| inlet.source.is_some());
            Ok(Stage { flowlet: wiring.flowlets[name].id, inputs })
        };
        let stages = |inlet: &InputWiring| {
            inlet.source.iter().flat_map(|source| flow.upstream(source)).map(&mut stage).collect()
        };
        Ok(Self {
            upstream: inputs.iter().filter(|_| spec.window.is_some()).map(stages).collect::<Result<_>>()?,
            spec,
            wiring: wiring.flowlets[name],
            inputs,
            outlets: wiring.outlets(name),
            instances,
            alarms: FlowletTimers::new(wiring.flowlets[name].timers, instances),
            suspects: (0..instances).map(|_| FailureIsolation::default()).collect(),
            progress: Arc::default(),
            assignment: None,
        })
    }

    /// Gives the instances their parts of the inputs, and fences all earlier ones.
    pub fn assign(&self, txn: &mut Txn) -> Result<()> {
        let (positions, logs): (_, Vec<_>) =
            (Positions::load(txn, self.wiring.id)?, self.inputs.iter().map(|inlet| inlet.log).collect());
        match self.spec.window {
            Some(_) => positions.assign_key_groups(txn, &logs, self.instances),
            None => positions.assign(txn, &logs, self.spec.partition, self.instances),
        }
    }
}

pub struct BatchRunner {
    pub plan: Arc<FlowletPlan>,
    /// Absent after a call has spoilt it.
    pub handler: Option<Box<dyn Flowlet>>,
    pub instance: Instance,
    pub checkpoint: OwnedCheckpoint,
    pub attempts: Attempts,
    pub troubles: Troubles,
}

impl BatchRunner {
    /// Runs a batch once, and commits it with the hand as `work` leaves it. `None` means that it must run again.
    pub async fn run<T>(
        &mut self,
        duration: Duration,
        work: impl AsyncFnOnce(&mut Batch<'_>, &mut Checkpoint) -> Result<T>,
    ) -> Result<Option<(Report, T)>> {
        let Self { plan, handler, instance, checkpoint, attempts, troubles } = self;
        let attempt = instance.attempt(attempts, async |ctx| {
            let (mut moved, began, deadline) = (checkpoint.clone(), Instant::now(), Deadline::about(duration));
            let mut batch = Batch { instance, troubles, plan, handler, deadline, report: Report::default() };
            let value = work(&mut batch, &mut moved.checkpoint).await?;
            batch.report.busy = began.elapsed();
            ctx.with_txn(|txn| {
                checkpoint.fence(txn);
                txn.set_origin(batch.report.origin_ms);
                if moved.checkpoint != checkpoint.checkpoint {
                    moved.save(txn);
                }
                Ok((moved, batch.report, value))
            })
        });
        let Some((moved, report, value)) = attempt.await? else { return Ok(None) };
        if moved.checkpoint != checkpoint.checkpoint {
            plan.progress.notify_one();
        }
        *checkpoint = moved;
        // A failure counts only now: a batch that conflicted uses up no retry.
        if let Ending::Retry { place: (log, offset), failures } = report.ending {
            troubles.strikes.insert(log, (offset, failures));
        }
        Ok(Some((report, value)))
    }
}
