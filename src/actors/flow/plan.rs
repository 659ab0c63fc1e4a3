//! What the instances of one flowlet are given, and the assignment of its unread input to them.

use std::sync::Arc;

use tokio::sync::Notify;

use super::contention::Contention;
use super::failure_isolation::FailureIsolation;
use super::key_cache::KeyCache;
use crate::apps::context::timers::FlowletTimers;
use crate::apps::payload::Input;
use crate::model::error::Result;
use crate::model::event::{Entry, Record};
use crate::model::names::Name;
use crate::model::row::json::ChangeKeys;
use crate::model::spec::FlowletSpec;
use crate::model::spec::InputSource;
use crate::storage::catalog::datasets;
use crate::storage::catalog::wiring::{self, InputWiring};
use crate::storage::checkpoint::positions::Positions;
use crate::storage::engine::store::LogId;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::checkpoints::FlowletId;
use crate::storage::records::cluster::Assignment;
use crate::storage::records::programs::RunRecord;
use crate::storage::records::wiring::FlowletWiring;
use crate::storage::txn::Txn;

/// What all instances of a flowlet are given.
pub struct FlowletPlan {
    pub spec: FlowletSpec,
    pub wiring: FlowletWiring,
    pub inputs: Vec<InputWiring>,
    /// The inputs that are the changes of SQL tables or of materialized views.
    pub typed_changes: Vec<(Name, ChangeKeys)>,
    pub outputs: Vec<(Option<Name>, LogId)>,
    /// For each input of a flowlet with windows, the flowlets that lead to that input.
    pub upstream: Vec<Vec<UpstreamStage>>,
    pub instances: usize,
    /// Each instance's record of stalled inputs, by the instance's index.
    pub failure_isolation: Vec<FailureIsolation>,
    pub timers: FlowletTimers,
    pub contention: Arc<Contention>,
    /// In a cluster, the plans of one node share it.
    pub key_cache: Arc<KeyCache>,
    /// Notified when a checkpoint has advanced, so that the Run actor trims the queues.
    pub progress: Arc<Notify>,
    /// The record that assigns the instance to this node. It is set only in a cluster, where each instance has a plan
    /// of its own.
    pub assignment: Option<Assignment>,
}

impl FlowletPlan {
    /// Calls `visit` with an input as the flowlet's code gets it.
    #[inline]
    pub fn with_input<T>(&self, source: &InputSource, entry: &Entry<'_>, visit: impl FnOnce(&Input<'_>) -> T) -> T {
        let is_source = |name: &Name| matches!(source, InputSource::Changes(dataset) if dataset == name);
        let Some((_, keys)) = self.typed_changes.iter().find(|(name, _)| is_source(name)) else {
            return visit(&Input { entry, is_event: source.has_events(), is_typed_change: false });
        };
        let key = keys.text(entry.record.body);
        let entry = Entry { record: Record { key: key.as_deref(), ..entry.record }, ..*entry };
        visit(&Input { entry: &entry, is_event: false, is_typed_change: true })
    }

    pub fn load(txn: &mut Txn, app: &AppRecord, run: &RunRecord, name: &Name, instances: usize) -> Result<Self> {
        let (flow, wiring) = app.flow(&run.program.name)?;
        let (spec, inputs) = (flow.flowlets[name].clone(), wiring::inputs(txn, wiring, run, flow, name)?);
        let mut stage = |name: &Name| {
            let mut inputs = wiring::inputs(txn, wiring, run, flow, name)?;
            inputs.retain(|input| input.source.is_some());
            Ok(UpstreamStage { flowlet: wiring.flowlets[name].id, inputs })
        };
        let stages = |input: &InputWiring| {
            input.source.iter().flat_map(|source| flow.upstream(source)).map(&mut stage).collect()
        };
        let upstream = inputs.iter().filter(|_| spec.window.is_some()).map(stages).collect::<Result<_>>()?;
        let mut typed_changes = Vec::new();
        for source in &spec.from {
            if let InputSource::Changes(dataset) = source {
                let table = datasets::get(txn, &run.program.app.namespace.dataset(dataset.clone()))?.spec.table;
                typed_changes.extend(table.map(|table| (dataset.clone(), ChangeKeys::new(&table))));
            }
        }
        Ok(Self {
            upstream,
            typed_changes,
            spec,
            wiring: wiring.flowlets[name],
            inputs,
            outputs: wiring.outputs(name),
            instances,
            timers: FlowletTimers::new(wiring.flowlets[name].timers, instances),
            failure_isolation: (0..instances).map(|_| FailureIsolation::default()).collect(),
            contention: Arc::default(),
            key_cache: Arc::default(),
            progress: Arc::default(),
            assignment: None,
        })
    }

    /// Divides the flowlet's unread input among new checkpoints, one for each instance. That fences all earlier
    /// instances, and keeps the order within each key group.
    pub fn assign(&self, txn: &mut Txn) -> Result<()> {
        let (positions, logs): (_, Vec<_>) =
            (Positions::load(txn, self.wiring.id)?, self.inputs.iter().map(|input| input.log).collect());
        match self.spec.window {
            Some(_) => positions.assign_key_groups(txn, &logs, self.instances),
            None if self.spec.key.is_some() => positions.assign_by_computed_key(txn, &logs, self.instances),
            None => positions.assign(txn, &logs, self.spec.partition, self.instances),
        }
    }
}

/// A flowlet on the way to a window.
#[derive(Clone)]
pub struct UpstreamStage {
    pub flowlet: FlowletId,
    /// The flowlet's inputs, except its replayed dead letters.
    pub inputs: Vec<InputWiring>,
}
