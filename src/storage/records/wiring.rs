//! The ids of the logs and the state behind each flow. They are part of an application's record.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::checkpoints::{FlowletId, StateId};
use crate::model::names::Name;
use crate::model::spec::{InputSource, NewNames, renamed};
use crate::storage::engine::store::LogId;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FlowWiring {
    pub flowlets: BTreeMap<Name, FlowletWiring>,
    pub queues: Vec<QueueWiring>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct FlowletWiring {
    pub id: FlowletId,
    pub dead_letters: LogId,
    /// The dead letters that are being replayed, which the flowlet reads as one more input.
    pub replays: LogId,
    pub timers: StateId,
    pub windows: StateId,
}

/// The log that carries one output of a flowlet to the flowlets that read it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct QueueWiring {
    pub source: InputSource,
    pub log: LogId,
    pub consumers: Vec<Name>,
}

impl FlowWiring {
    pub fn queue(&self, source: &InputSource) -> Option<&QueueWiring> {
        self.queues.iter().find(|queue| queue.source == *source)
    }

    /// The queue of each of a flowlet's outputs that something reads.
    pub fn outputs(&self, flowlet: &Name) -> Vec<(Option<Name>, LogId)> {
        let output_of = |queue: &QueueWiring| match &queue.source {
            InputSource::Flowlet { name, output } if name == flowlet => Some((output.clone(), queue.log)),
            _ => None,
        };
        self.queues.iter().filter_map(output_of).collect()
    }

    pub fn rename_flowlets(&mut self, new_names: &NewNames) {
        self.flowlets =
            self.flowlets.iter().map(|(name, flowlet)| (renamed(new_names, name).clone(), *flowlet)).collect();
        for queue in &mut self.queues {
            queue.source.rename_flowlet(new_names);
            queue.consumers.iter_mut().for_each(|name| *name = renamed(new_names, name).clone());
        }
    }
}
