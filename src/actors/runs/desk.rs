//! What a flowlet instance works with, and the transaction around each of its batches: of inputs, timers or windows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::batch::{Batch, Ending, Report, Suspects, Troubles};
use super::instance::Instance;
use super::windows::Stage;
use crate::apps::handlers::Flowlet;
use crate::apps::timers::Alarms;
use crate::model::clock::Deadline;
use crate::model::error::Result;
use crate::model::names::Name;
use crate::model::spec::FlowletSpec;
use crate::storage::catalog::wiring::{FlowletWiring, Inlet};
use crate::storage::database::Attempts;
use crate::storage::positions::{Hand, HeldHand};
use crate::storage::store::LogId;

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
