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
    pub queues: Vec<Queue>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct FlowletWiring {
    pub id: FlowletId,
    pub dead_letters: LogId,
    pub replays: LogId,
    pub timers: StateId,
    pub windows: StateId,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Queue {
    pub source: InputSource,
    pub log: LogId,
    pub consumers: Vec<Name>,
}

impl FlowWiring {
    pub fn queue(&self, source: &InputSource) -> Option<&Queue> {
        self.queues.iter().find(|queue| queue.source == *source)
    }

    /// The queue of each of a flowlet's outputs that something reads.
    pub fn outlets(&self, flowlet: &Name) -> Vec<(Option<Name>, LogId)> {
        let outlet = |queue: &Queue| match &queue.source {
            InputSource::Flowlet { name, output } if name == flowlet => Some((output.clone(), queue.log)),
            _ => None,
        };
        self.queues.iter().filter_map(outlet).collect()
    }

    pub fn rename_flowlets(&mut self, new_names: &NewNames) {
        self.flowlets = self.flowlets.iter().map(|(name, own)| (renamed(new_names, name).clone(), *own)).collect();
        for queue in &mut self.queues {
            queue.source.rename_flowlet(new_names);
            queue.consumers.iter_mut().for_each(|name| *name = renamed(new_names, name).clone());
        }
    }
}
