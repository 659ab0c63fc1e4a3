//! The logs behind a flow: a queue for each output that something reads, and each flowlet's dead letters
//! and replays. They are kept by name from one version of an application to the next, and follow a rename.

use std::collections::BTreeMap;

use super::{changelogs, streams, topics};
use crate::model::error::{Error, Result, counted};
use crate::model::event::Offset;
use crate::model::key_groups::partitions_for;
use crate::model::names::{Name, Namespace};
use crate::model::spec::{FlowSpec, FlowletSpec, InputSource};
use crate::model::window::KeyGroupProgress;
use crate::storage::checkpoint::keyed_state;
use crate::storage::checkpoint::positions::Positions;
use crate::storage::engine::store::{LogId, LogOp};
use crate::storage::log;
use crate::storage::records::checkpoints::FlowletId;
use crate::storage::records::keys;
use crate::storage::records::programs::RunRecord;
use crate::storage::records::streams::{StreamRecord, TopicBindings};
use crate::storage::records::wiring::{FlowWiring, FlowletWiring, QueueWiring};
use crate::storage::txn::Txn;

/// One input of a flowlet.
#[derive(Debug, Clone)]
pub struct InputWiring {
    /// `None` for replayed dead letters, each of which names its own source.
    pub source: Option<InputSource>,
    /// The name of the stream or topic, if the input is one.
    pub stream: Option<Name>,
    pub log: LogId,
}

impl InputWiring {
    /// Whether the input comes from outside the flow.
    pub fn is_external(&self) -> bool {
        self.stream.is_some() || matches!(self.source, Some(InputSource::Changes(_)))
    }
}

pub fn inputs(
    txn: &mut Txn,
    wiring: &FlowWiring,
    run: &RunRecord,
    flow: &FlowSpec,
    flowlet: &Name,
) -> Result<Vec<InputWiring>> {
    let (namespace, mut inputs) = (
        &run.program.app.namespace,
        vec![InputWiring { source: None, stream: None, log: wiring.flowlets[flowlet].replays }],
    );
    for source in &flow.flowlets[flowlet].from {
        if let InputSource::Changes(dataset) = source {
            let log = changelogs::log_of(txn, &namespace.dataset(dataset.clone()))?;
            inputs.push(InputWiring { source: Some(source.clone()), stream: None, log });
        } else if !source.has_events() {
            let log = wiring.queue(source).ok_or_else(|| Error::internal(format!("{source} has no queue")))?.log;
            inputs.push(InputWiring { source: Some(source.clone()), stream: None, log });
        }
        // A topic may be named both by its id and by its name.
        for stream in streams_of(txn, namespace, &run.topics, source)? {
            if inputs.iter().all(|input| input.log != stream.log) {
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

/// The wiring for a new version of the flow (`None` to remove it), reusing what both versions have.
/// It is refused if it would strand queued events or dead letters.
pub fn rewire(txn: &mut Txn, wiring: &FlowWiring, flow: Option<&FlowSpec>) -> Result<FlowWiring> {
    let mut new = FlowWiring::default();
    for (name, flowlet) in flow.iter().flat_map(|flow| &flow.flowlets) {
        let own = match wiring.flowlets.get(name) {
            Some(kept) => *kept,
            None => FlowletWiring {
                id: FlowletId(txn.next_id()?),
                dead_letters: txn.create_log()?,
                replays: txn.create_log()?,
                timers: keyed_state::new_id(txn)?,
                windows: keyed_state::new_id(txn)?,
            },
        };
        new.flowlets.insert(name.clone(), own);
        for source in flowlet.from.iter().filter(|source| matches!(source, InputSource::Flowlet { .. })) {
            if let Some(queue) = new.queues.iter_mut().find(|queue| queue.source == *source) {
                queue.consumers.push(name.clone());
            } else {
                let log = wiring.queue(source).map_or_else(|| txn.create_log(), |kept| Ok(kept.log))?;
                new.queues.push(QueueWiring { source: source.clone(), log, consumers: vec![name.clone()] });
            }
        }
    }
    check_nothing_stranded(txn, wiring, &new)?;
    // A new consumer begins at a queue's start, so what the old consumers have all processed is trimmed first.
    for (log, before) in consumed(txn, wiring)? {
        if before > 0 && new.queues.iter().any(|queue| queue.log == log) {
            txn.change_log(log, LogOp::Trim { before });
        }
    }
    drop_all_but(txn, wiring, &new);
    Ok(new)
}

fn check_nothing_stranded(txn: &mut Txn, wiring: &FlowWiring, new: &FlowWiring) -> Result<()> {
    for (name, flowlet) in &wiring.flowlets {
        let positions = Positions::load(txn, flowlet.id)?;
        let reads = |queue: &QueueWiring| queue.consumers.contains(name);
        for queue in wiring.queues.iter().filter(|queue| reads(queue) && !new.queue(&queue.source).is_some_and(reads)) {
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
            let count =
                log::state(&**txn.snapshot(), flowlet.dead_letters)?.len() + unread(txn, &positions, flowlet.replays)?;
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
pub fn check_state_fits(txn: &mut Txn, wiring: &FlowWiring, old: &FlowSpec, new: Option<&FlowSpec>) -> Result<()> {
    for (name, was) in &old.flowlets {
        let (flowlet, will_be) = (wiring.flowlets[name], new.and_then(|new| new.flowlets.get(name)));
        let positions = Positions::load(txn, flowlet.id)?;
        let shape = |spec: &FlowletSpec| spec.window.map(|window| window.shape);
        let obstacle = match will_be {
            _ if shape(was) != will_be.and_then(shape)
                && positions.key_group_progress().any(KeyGroupProgress::has_open_windows) =>
            {
                "has open windows that the new version could not close; let them close, or DELETE its windows"
            }
            None if keyed_state::count_and_first(&**txn.snapshot(), flowlet.timers, 1)?.0 > 0 => {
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
pub fn drop_all_but(txn: &mut Txn, wiring: &FlowWiring, kept: &FlowWiring) {
    for queue in wiring.queues.iter().filter(|queue| kept.queue(&queue.source).is_none()) {
        txn.change_log(queue.log, LogOp::Drop);
    }
    for (_, flowlet) in wiring.flowlets.iter().filter(|(name, _)| !kept.flowlets.contains_key(*name)) {
        txn.change_log(flowlet.dead_letters, LogOp::Drop);
        txn.change_log(flowlet.replays, LogOp::Drop);
        txn.delete(keys::dead_letter_moves(flowlet.id).bytes());
        keyed_state::discard(txn, flowlet.timers);
        txn.delete(keys::remote_timer_count(flowlet.timers).bytes());
        keyed_state::discard(txn, flowlet.windows);
    }
}

/// Partitions each queue so that an instance of a `hash` flowlet finds its key groups in pieces that have no others.
/// Nothing reads a queue by partition offsets, so the number follows a rescale down as well as up.
pub fn partition_queues(
    txn: &mut Txn,
    flow: &FlowSpec,
    wiring: &FlowWiring,
    instances: impl Fn(&Name) -> usize,
) -> Result<()> {
    for queue in &wiring.queues {
        let selective = queue.consumers.iter().filter(|name| flow.flowlets[*name].reads_by_key_group());
        let count = partitions_for(selective.map(&instances)) as u32;
        if count != txn.snapshot().partitions(queue.log)?.count() {
            txn.change_log(queue.log, LogOp::Partition { count });
        }
    }
    Ok(())
}

/// Each queue and replay log, with the offset below which all of its consumers are done.
pub fn consumed(txn: &mut Txn, wiring: &FlowWiring) -> Result<Vec<(LogId, Offset)>> {
    let mut logs = BTreeMap::new();
    for (name, flowlet) in &wiring.flowlets {
        let positions = Positions::load(txn, flowlet.id)?;
        let queues = wiring.queues.iter().filter(|queue| queue.consumers.contains(name));
        for log in queues.map(|queue| queue.log).chain([flowlet.replays]) {
            let offset = logs.entry(log).or_insert(Offset::MAX);
            *offset = positions.consumed(txn, log)?.min(*offset);
        }
    }
    Ok(logs.into_iter().collect())
}

pub fn clear_queues(txn: &mut Txn, wiring: &FlowWiring) {
    for log in
        wiring.queues.iter().map(|queue| queue.log).chain(wiring.flowlets.values().map(|flowlet| flowlet.replays))
    {
        txn.change_log(log, LogOp::Trim { before: Offset::MAX });
    }
}

/// The streams that a source stands for. A flowlet's output stands for none.
pub fn streams_of(
    txn: &mut Txn,
    namespace: &Namespace,
    bindings: &TopicBindings,
    source: &InputSource,
) -> Result<Vec<StreamRecord>> {
    match source {
        InputSource::Stream(name) => Ok(vec![streams::get(txn, &namespace.stream(name.clone()))?]),
        InputSource::Topic(name) => topics::resolve(txn, namespace, bindings, name),
        _ => Ok(Vec::new()),
    }
}

/// The number of records in a log at and after a flowlet's slowest position.
pub fn unread(txn: &mut Txn, positions: &Positions, log: LogId) -> Result<u64> {
    let state = log::state(&**txn.snapshot(), log)?;
    Ok(state.end - positions.consumed(txn, log)?.clamp(state.start, state.end))
}
