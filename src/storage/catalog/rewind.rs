//! Changes to a stopped flow: moving it within its streams, and discarding its queues, timers or windows.

use super::{apps, pipelines, streams, wiring};
use crate::model::clock::TimeMs;
use crate::model::consumer::Seek;
use crate::model::error::{Error, Result, listed};
use crate::model::event::Offset;
use crate::model::names::{ComponentId, Name, ProgramId};
use crate::model::spec::InputSource;
use crate::storage::checkpoint::keyed_state;
use crate::storage::checkpoint::positions::Positions;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::checkpoints::StateId;
use crate::storage::records::keys;
use crate::storage::records::wiring::{FlowWiring, FlowletWiring};
use crate::storage::txn::Txn;

fn app_of_stopped_flow(txn: &mut Txn, flow: &ProgramId) -> Result<AppRecord> {
    let app = apps::get(txn, &flow.app)?;
    app.flow(&flow.name)?;
    txn.load(&keys::run(flow))?.map_or(Ok(app), |_| Err(Error::conflict(format!("{flow} is running; first stop it"))))
}

pub fn clear_queues(txn: &mut Txn, flow: &ProgramId) -> Result<()> {
    app_of_stopped_flow(txn, flow)?.flow(&flow.name).map(|(_, wiring)| wiring::clear_queues(txn, wiring))
}

fn replace_state(txn: &mut Txn, id: &ComponentId, state: fn(&mut FlowletWiring) -> &mut StateId) -> Result<()> {
    let (mut app, mut flowlet) = (app_of_stopped_flow(txn, &id.program)?, apps::flowlet(txn, id)?);
    let old = std::mem::replace(state(&mut flowlet), keyed_state::new_id(txn)?);
    keyed_state::discard(txn, old);
    app.wiring.entry(id.program.name.clone()).or_default().flowlets.insert(id.name.clone(), flowlet);
    txn.save(&keys::app(&id.program.app), &app);
    Ok(())
}

pub fn clear_timers(txn: &mut Txn, id: &ComponentId) -> Result<()> {
    replace_state(txn, id, |flowlet| &mut flowlet.timers)
}

/// Discards the flowlet's open windows, and resets its watermark.
pub fn clear_windows(txn: &mut Txn, id: &ComponentId) -> Result<()> {
    replace_state(txn, id, |flowlet| &mut flowlet.windows)?;
    let flowlet = apps::flowlet(txn, id)?.id;
    Positions::load(txn, flowlet).map(|positions| positions.forget_time(txn))
}

/// Moves every flowlet that reads `only`, or without `only` any stream or topic. Returns the new offset in each input.
pub fn seek(
    txn: &mut Txn,
    id: &ProgramId,
    only: Option<&InputSource>,
    seek: Seek,
    now_ms: TimeMs,
) -> Result<Vec<(InputSource, Offset)>> {
    let (app, namespace) = (app_of_stopped_flow(txn, id)?, &id.app.namespace);
    let ((flow, flow_wiring), bindings) = (app.flow(&id.name)?, pipelines::bindings(txn, id)?);
    let (mut moved, mut rewound) = (indexmap::IndexMap::new(), Vec::new());
    for (name, flowlet) in &flow.flowlets {
        for source in flowlet.from.iter().filter(|source| only.is_none_or(|only| only == *source)) {
            for stream in wiring::streams_of(txn, namespace, &bindings, source)? {
                let (offset, positions) = (
                    streams::offset_at(&**txn.snapshot(), &stream, seek, now_ms)?,
                    Positions::load(txn, flow_wiring.flowlets[name].id)?,
                );
                rewound.extend((offset < positions.frontier(txn, stream.log)?).then_some(name));
                positions.seek(txn, stream.log, offset)?;
                moved.insert(stream.log, (source.clone(), offset));
            }
        }
    }
    let names_changes = |source: &InputSource| source.changed_dataset().is_some() && only.is_none_or(|it| it == source);
    if moved.is_empty() && flow.sources().any(names_changes) {
        return Err(Error::invalid("a flow can seek only in streams and topics, not in a dataset's changes"));
    }
    if moved.is_empty() || moved.len() > 1 && matches!(seek, Seek::Offset(_)) {
        let sources: std::collections::BTreeSet<_> = flow.sources().filter(|source| source.has_events()).collect();
        return Err(Error::invalid(format!(
            "`from` must name one of the flow's inputs, which are {}",
            listed(sources)
        )));
    }
    // Replayed events would lie behind the watermark and be late, so the windows that they reach are cleared.
    for (name, flowlet) in flow.flowlets.iter().filter(|(_, flowlet)| flowlet.window.is_some()) {
        let feeding: Vec<&Name> = flowlet.from.iter().flat_map(|source| flow.upstream(source)).chain([name]).collect();
        if feeding.iter().any(|flowlet| rewound.contains(flowlet)) {
            check_drained(txn, flow_wiring, &feeding)?;
            clear_windows(txn, &id.component(name.clone()))?;
        }
    }
    Ok(moved.into_values().collect())
}

fn check_drained(txn: &mut Txn, flow_wiring: &FlowWiring, flowlets: &[&Name]) -> Result<()> {
    for name in flowlets {
        let positions = Positions::load(txn, flow_wiring.flowlets[*name].id)?;
        for queue in flow_wiring.queues.iter().filter(|queue| queue.consumers.contains(name)) {
            if let count @ 1.. = wiring::unread(txn, &positions, queue.log)? {
                return Err(Error::conflict(format!(
                    "{count} events of {} wait for {name}, and would make the replayed ones late for their windows; \
                     let the flow drain, or DELETE its queues",
                    queue.source
                )));
            }
        }
    }
    Ok(())
}
