//! What a flowlet instance works with, and the transaction around each of its batches: of inputs, timers or windows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::batch::{Batch, Ending, Report, Suspects, Troubles};
use super::windows::Stage;
use crate::actors::instance::Instance;
use crate::apps::api::handlers::Flowlet;
use crate::apps::context::timers::Alarms;
use crate::model::clock::Deadline;
use crate::model::error::Result;
use crate::model::names::Name;
use crate::model::spec::FlowletSpec;
use crate::storage::catalog::apps::AppRecord;
use crate::storage::catalog::assignments::Post;
use crate::storage::catalog::programs::RunRecord;
use crate::storage::catalog::wiring::{FlowletWiring, Inlet};
use crate::storage::checkpoint::positions::{Hand, HeldHand, Positions};
use crate::storage::engine::store::LogId;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Attempts;

/// What all instances of a flowlet are given.
pub struct FlowletPlan {
    pub spec: FlowletSpec,
    pub wiring: FlowletWiring,
    pub inlets: Vec<Inlet>,
    pub outlets: Vec<(Option<Name>, LogId)>,
    /// For each inlet of a flowlet with windows, the flowlets that lead to it.
    pub upstream: Vec<Vec<Stage>>,
    pub instances: usize,
    /// One for each instance.
    pub suspects: Vec<Suspects>,
    pub alarms: Alarms,
    /// Tells the run that queues can be trimmed.
    pub progress: Arc<Notify>,
    /// In a cluster, where each instance has a plan of its own.
    pub post: Option<Post>,
}

impl FlowletPlan {
    pub fn load(txn: &mut Txn, app: &AppRecord, run: &RunRecord, name: &Name, instances: usize) -> Result<Self> {
        let (flow, wiring) = app.flow(&run.program.name)?;
        let (spec, inlets) = (flow.flowlets[name].clone(), wiring.inlets(txn, run, flow, name)?);
        let mut stage = |name: &Name| {
            let mut inlets = wiring.inlets(txn, run, flow, name)?;
            inlets.retain(|inlet| inlet.source.is_some());
            Ok(Stage { flowlet: wiring.flowlets[name].id, inlets })
        };
        let stages =
            |inlet: &Inlet| inlet.source.iter().flat_map(|source| flow.upstream(source)).map(&mut stage).collect();
        Ok(Self {
            upstream: inlets.iter().filter(|_| spec.window.is_some()).map(stages).collect::<Result<_>>()?,
            spec,
            wiring: wiring.flowlets[name],
            inlets,
            outlets: wiring.outlets(name),
            instances,
            alarms: Alarms::new(wiring.flowlets[name].timers, instances),
            suspects: (0..instances).map(|_| Suspects::default()).collect(),
            progress: Arc::default(),
            post: None,
        })
    }

    /// Gives the instances their parts of the inputs, and fences all earlier ones.
    pub fn deal(&self, txn: &mut Txn) -> Result<()> {
        let (positions, logs): (_, Vec<_>) =
            (Positions::load(txn, self.wiring.id)?, self.inlets.iter().map(|inlet| inlet.log).collect());
        match self.spec.window {
            Some(_) => positions.deal_lanes(txn, &logs, self.instances),
            None => positions.deal(txn, &logs, self.spec.partition, self.instances),
        }
    }
}

pub struct Desk {
    pub plan: Arc<FlowletPlan>,
    /// Absent after a call has spoilt it.
    pub handler: Option<Box<dyn Flowlet>>,
    pub instance: Instance,
    pub hand: HeldHand,
    pub attempts: Attempts,
    pub troubles: Troubles,
}

impl Desk {
    /// Runs a batch once, and commits it with the hand as `work` leaves it. `None` means that it must run again.
    pub async fn run<T>(
        &mut self,
        duration: Duration,
        work: impl AsyncFnOnce(&mut Batch<'_>, &mut Hand) -> Result<T>,
    ) -> Result<Option<(Report, T)>> {
        let Self { plan, handler, instance, hand, attempts, troubles } = self;
        let attempt = instance.attempt(attempts, async |ctx| {
            let (mut moved, began, deadline) = (hand.clone(), Instant::now(), Deadline::about(duration));
            let mut batch = Batch { instance, troubles, plan, handler, deadline, report: Report::default() };
            let value = work(&mut batch, &mut moved.hand).await?;
            batch.report.busy = began.elapsed();
            ctx.with_txn(|txn| {
                hand.fence(txn);
                txn.set_origin(batch.report.origin_ms);
                if moved.hand != hand.hand {
                    moved.save(txn);
                }
                Ok((moved, batch.report, value))
            })
        });
        let Some((moved, report, value)) = attempt.await? else { return Ok(None) };
        if moved.hand != hand.hand {
            plan.progress.notify_one();
        }
        *hand = moved;
        // A failure counts only now: a batch that conflicted uses up no retry.
        if let Ending::Retry { place: (log, offset), failures } = report.ending {
            troubles.strikes.insert(log, (offset, failures));
        }
        Ok(Some((report, value)))
    }
}
