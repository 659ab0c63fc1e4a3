//! The backlog of each flowlet, whether or not its flow is running.

use super::{changelogs, pipelines, streams, topics, wiring};
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::model::names::{ComponentId, Namespace, ProgramKind};
use crate::model::spec::InputSource;
use crate::storage::checkpoint::positions::Positions;
use crate::storage::log;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::keys;
use crate::storage::records::streams::StreamRecord;
use crate::storage::txn::Txn;

pub struct Backlog {
    pub flowlet: ComponentId,
    /// The number of inputs at and after the position of the flowlet's slowest instance.
    pub inputs: u64,
    pub dead_letters: u64,
}

pub fn of_flowlets(txn: &mut Txn, now_ms: TimeMs, is_wanted: impl Fn(&ComponentId) -> bool) -> Result<Vec<Backlog>> {
    let mut backlogs = Vec::new();
    for namespace in super::namespaces::list(txn)? {
        for app in txn.load_all(&keys::apps(&namespace.name))? {
            for flowlet in flowlets(&namespace.name, &app).filter(&is_wanted) {
                backlogs.push(of_flowlet(txn, &app, flowlet, now_ms)?);
            }
        }
    }
    Ok(backlogs)
}

pub fn flowlets(namespace: &Namespace, app: &AppRecord) -> impl Iterator<Item = ComponentId> {
    app.spec.flows.iter().flat_map(|(name, flow)| {
        let program = namespace.app(app.spec.name.clone()).program(ProgramKind::Flow, name.clone());
        flow.flowlets.keys().map(move |name| program.component(name.clone()))
    })
}

fn of_flowlet(txn: &mut Txn, app: &AppRecord, flowlet: ComponentId, now_ms: TimeMs) -> Result<Backlog> {
    let (flow, flow_wiring) = app.flow(&flowlet.program.name)?;
    let own = flow_wiring.flowlets[&flowlet.name];
    let positions = Positions::load(txn, own.id)?;
    let mut inputs = wiring::unread(txn, &positions, own.replays)?;
    for queue in flow_wiring.queues.iter().filter(|queue| queue.consumers.contains(&flowlet.name)) {
        inputs += wiring::unread(txn, &positions, queue.log)?;
    }
    for stream in streams_read(txn, &flowlet, &flow.flowlets[&flowlet.name].from)? {
        inputs += unread_events(txn, &positions, &stream, now_ms)?;
    }
    for dataset in flow.flowlets[&flowlet.name].from.iter().filter_map(InputSource::changed_dataset) {
        let log = changelogs::log_of(txn, &flowlet.program.app.namespace.dataset(dataset.clone()))?;
        inputs += wiring::unread(txn, &positions, log)?;
    }
    Ok(Backlog { dead_letters: dead_letters(txn, app, &flowlet)?, flowlet, inputs })
}

pub fn dead_letters(txn: &Txn, app: &AppRecord, flowlet: &ComponentId) -> Result<u64> {
    let log = app.flow(&flowlet.program.name)?.1.flowlets[&flowlet.name].dead_letters;
    Ok(log::state(&**txn.snapshot(), log)?.len())
}

pub(super) fn unread_events(
    txn: &mut Txn,
    positions: &Positions,
    stream: &StreamRecord,
    now_ms: TimeMs,
) -> Result<u64> {
    let live = streams::live_offsets(&**txn.snapshot(), stream, now_ms)?;
    Ok(live.end - positions.consumed(txn, stream.log)?.clamp(live.start, live.end))
}

/// For each flowlet that reads the stream, the offset below which it has consumed every event.
pub fn positions_in(txn: &mut Txn, stream: &StreamRecord) -> Result<Vec<Offset>> {
    let mut positions = Vec::new();
    for app in txn.load_all(&keys::apps(&stream.id.namespace))? {
        for flowlet in flowlets(&stream.id.namespace, &app) {
            let (flow, flow_wiring) = app.flow(&flowlet.program.name)?;
            if streams_read(txn, &flowlet, &flow.flowlets[&flowlet.name].from)?
                .iter()
                .any(|read| read.log == stream.log)
            {
                positions
                    .push(Positions::load(txn, flow_wiring.flowlets[&flowlet.name].id)?.consumed(txn, stream.log)?);
            }
        }
    }
    Ok(positions)
}

pub(super) fn streams_read(txn: &mut Txn, flowlet: &ComponentId, sources: &[InputSource]) -> Result<Vec<StreamRecord>> {
    let (namespace, program, mut streams) = (&flowlet.program.app.namespace, &flowlet.program, Vec::new());
    for source in sources {
        streams.extend(match source {
            InputSource::Stream(name) => Vec::from_iter(txn.load(&keys::stream(&namespace.stream(name.clone())))?),
            InputSource::Topic(name) => {
                let bindings = txn
                    .load(&keys::run(program))?
                    .map_or_else(|| pipelines::bindings(txn, program), |run| Ok(run.topics))?;
                topics::resolve(txn, namespace, &bindings, name).unwrap_or_default()
            }
            _ => continue,
        });
    }
    Ok(streams)
}
