//! The logs behind a flow: a queue for each output that something reads, and each flowlet's dead letters
//! and replays. They are kept by name from one version of an application to the next, and follow a rename.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::programs::RunRecord;
use super::streams::{self, StreamRecord};
use super::topics::{self, Bindings};
use crate::model::error::{Error, Result, counted};
use crate::model::event::Offset;
use crate::model::names::{Name, Namespace};
use crate::model::spec::{FlowSpec, FlowletSpec, InputSource, NewNames, renamed};
use crate::model::window::KeyGroupProgress;
use crate::storage::checkpoint::keyed_state::StateId;
use crate::storage::checkpoint::positions::{FlowletId, Positions};
use crate::storage::engine::store::{LogId, LogOp};
use crate::storage::log;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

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

/// One input of a flowlet.
#[derive(Debug, Clone)]
pub struct InputWiring {
    /// `None` for replayed dead letters, which each name their own.
    pub source: Option<InputSource>,
    /// The stream or topic that it is, if any.
    pub stream: Option<Name>,
    pub log: LogId,
}

impl FlowWiring {
    fn queue(&self, source: &InputSource) -> Option<&Queue> {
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

    pub fn inputs(&self, txn: &mut Txn, run: &RunRecord, flow: &FlowSpec, flowlet: &Name) -> Result<Vec<InputWiring>> {
        let (namespace, mut inputs) = (
            &run.program.app.namespace,
            vec![InputWiring { source: None, stream: None, log: self.flowlets[flowlet].replays }],
        );
        for source in &flow.flowlets[flowlet].from {
            if !source.has_events() {
                let log = self.queue(source).ok_or_else(|| Error::internal(format!("{source} has no queue")))?.log;
                inputs.push(InputWiring { source: Some(source.clone()), stream: None, log });
            }
            // A topic may be named both by its id and by its name.
            for stream in streams_of(txn, namespace, &run.topics, source)? {
                if inputs.iter().all(|inlet| inlet.log != stream.log) {
                    inputs.push(InputWiring {
                        source: Some(source.clone()),
                        stream: Some(stream.id.name),
                        log: stream.log,
                    });
                }
            }
        }
        Ok(inputs)
    }

    pub fn rename_flowlets(&mut self, new_names: &NewNames) {
        self.flowlets = self.flowlets.iter().map(|(name, own)| (renamed(new_names, name).clone(), *own)).collect();
        for queue in &mut self.queues {
            queue.source.rename_flowlet(new_names);
            queue.consumers.iter_mut().for_each(|name| *name = renamed(new_names, name).clone());
        }
    }

    /// The wiring for a new version of the flow (`None` to remove it), reusing what both versions have.
    /// It is refused if it would strand queued events or dead letters.
    pub fn rewire(&self, txn: &mut Txn, flow: Option<&FlowSpec>) -> Result<Self> {
        let mut new = Self::default();
        for (name, flowlet) in flow.iter().flat_map(|flow| &flow.flowlets) {
            let wiring = match self.flowlets.get(name) {
                Some(kept) => *kept,
                None => FlowletWiring {
                    id: FlowletId(txn.next_id()?),
                    dead_letters: txn.create_log()?,
                    replays: txn.create_log()?,
                    timers: StateId::new(txn)?,
                    windows: StateId::new(txn)?,
                },
            };
            new.flowlets.insert(name.clone(), wiring);
            for source in flowlet.from.iter().filter(|source| matches!(source, InputSource::Flowlet { .. })) {
                if let Some(queue) = new.queues.iter_mut().find(|queue| queue.source == *source) {
                    queue.consumers.push(name.clone());
                } else {
                    let log = self.queue(source).map_or_else(|| txn.create_log(), |kept| Ok(kept.log))?;
                    new.queues.push(Queue { source: source.clone(), log, consumers: vec![name.clone()] });
                }
            }
        }
        self.check_nothing_stranded(txn, &new)?;
        // A new consumer begins at a queue's start, which must not hold what the old ones have all dealt with.
        for (log, before) in self.consumed(txn)? {
            if before > 0 && new.queues.iter().any(|queue| queue.log == log) {
                txn.change_log(log, LogOp::Trim { before });
            }
        }
        self.drop_all_but(txn, &new);
        Ok(new)
    }

    fn check_nothing_stranded(&self, txn: &mut Txn, new: &Self) -> Result<()> {
        for (name, flowlet) in &self.flowlets {
            let positions = Positions::load(txn, flowlet.id)?;
            let reads = |queue: &Queue| queue.consumers.contains(name);
            for queue in self.queues.iter().filter(|queue| reads(queue) && !new.queue(&queue.source).is_some_and(reads))
            {
                let count = unread(txn, &positions, queue.log)?;
                if count > 0 {
                    return Err(Error::conflict(format!(
                        "flowlet {name} would no longer read {}, where {count} events wait for it; \
                         let the flow drain, or DELETE its queues",
                        queue.source
                    )));
                }
            }
            if !new.flowlets.contains_key(name) {
                let count = log::state(&**txn.snapshot(), flowlet.dead_letters)?.len()
                    + unread(txn, &positions, flowlet.replays)?;
                if count > 0 {
                    return Err(Error::conflict(format!(
                        "flowlet {name} would be removed with {}; replay them, \
                         or DELETE its dead-letters and the flow's queues",
                        counted(count, "dead letter")
                    )));
                }
            }
        }
        Ok(())
    }

    /// Refuses a new version of the flow that could not go on with its timers or windows.
    pub fn check_state_fits(&self, txn: &mut Txn, old: &FlowSpec, new: Option<&FlowSpec>) -> Result<()> {
        for (name, was) in &old.flowlets {
            let (flowlet, will_be) = (self.flowlets[name], new.and_then(|new| new.flowlets.get(name)));
            let positions = Positions::load(txn, flowlet.id)?;
            let shape = |spec: &FlowletSpec| spec.window.map(|window| window.shape);
            let obstacle = match will_be {
                _ if shape(was) != will_be.and_then(shape)
                    && positions.lanes().any(KeyGroupProgress::has_open_windows) =>
                {
                    "has open windows that the new version could not close; let them close, or DELETE its windows"
                }
                None if flowlet.timers.survey(&**txn.snapshot(), 1)?.0 > 0 => {
                    "would be removed with pending timers; let them fire, or DELETE its timers"
                }
                Some(will_be)
                    if (was.window.is_some() != will_be.window.is_some()
                        || was.window.is_some() && was.from != will_be.from)
                        && !positions.are_even(txn)? =>
                {
                    "has instances at different places in its input; let the flow drain before this change to its window"
                }
                _ => continue,
            };
            return Err(Error::conflict(format!("flowlet {name} {obstacle}")));
        }
        Ok(())
    }

    /// Drops the logs, timers and windows that `kept` does not have. Positions stay, for a rollback.
    pub fn drop_all_but(&self, txn: &mut Txn, kept: &Self) {
        for queue in self.queues.iter().filter(|queue| kept.queue(&queue.source).is_none()) {
            txn.change_log(queue.log, LogOp::Drop);
        }
        for (_, flowlet) in self.flowlets.iter().filter(|(name, _)| !kept.flowlets.contains_key(*name)) {
            txn.change_log(flowlet.dead_letters, LogOp::Drop);
            txn.change_log(flowlet.replays, LogOp::Drop);
            txn.delete(keys::dead_letter_moves(flowlet.id).bytes());
            flowlet.timers.discard(txn);
            txn.delete(keys::bell(flowlet.timers).bytes());
            flowlet.windows.discard(txn);
        }
    }

    /// Each queue and replay log, with the offset below which all of its consumers are done.
    pub fn consumed(&self, txn: &mut Txn) -> Result<Vec<(LogId, Offset)>> {
        let mut logs = BTreeMap::new();
        for (name, flowlet) in &self.flowlets {
            let positions = Positions::load(txn, flowlet.id)?;
            let queues = self.queues.iter().filter(|queue| queue.consumers.contains(name));
            for log in queues.map(|queue| queue.log).chain([flowlet.replays]) {
                let offset = logs.entry(log).or_insert(Offset::MAX);
                *offset = positions.consumed(txn, log)?.min(*offset);
            }
        }
        Ok(logs.into_iter().collect())
    }

    pub fn clear_queues(&self, txn: &mut Txn) {
        for log in
            self.queues.iter().map(|queue| queue.log).chain(self.flowlets.values().map(|flowlet| flowlet.replays))
        {
            txn.change_log(log, LogOp::Trim { before: Offset::MAX });
        }
    }
}

/// Those that a source stands for. A flowlet's output has none.
pub fn streams_of(
    txn: &mut Txn,
    namespace: &Namespace,
    bindings: &Bindings,
    source: &InputSource,
) -> Result<Vec<StreamRecord>> {
    match source {
        InputSource::Stream(name) => Ok(vec![streams::get(txn, &namespace.stream(name.clone()))?]),
        InputSource::Topic(name) => topics::resolve(txn, namespace, bindings, name),
        _ => Ok(Vec::new()),
    }
}

/// The records of a log at and after a flowlet's slowest position.
pub fn unread(txn: &mut Txn, positions: &Positions, log: LogId) -> Result<u64> {
    let state = log::state(&**txn.snapshot(), log)?;
    Ok(state.end - positions.consumed(txn, log)?.clamp(state.start, state.end))
}
