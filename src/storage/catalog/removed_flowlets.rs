//! The read positions of flowlets that a deploy has removed. They are kept as long as a version that has the flowlet
//! is, so that a rollback goes on from them and reads no event twice.

use serde::{Deserialize, Serialize};

use super::apps::AppRecord;
use crate::model::error::{Error, Result};
use crate::model::names::Name;
use crate::model::spec::FlowletSpec;
use crate::storage::positions::{self, FlowletId, Positions};
use crate::storage::txn::Txn;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RemovedFlowlet {
    /// Each has the last name, and then the earlier ones.
    flow: Vec<Name>,
    flowlet: Vec<Name>,
    pub id: FlowletId,
    /// The newest revision of the application that had it.
    revision: u64,
}

fn all_names(name: &Name, earlier: &[Name]) -> Vec<Name> {
    [name].into_iter().chain(earlier).cloned().collect()
}

/// Every flowlet of the application, as it would be recorded if it were removed.
fn flowlets_of(app: &AppRecord) -> Vec<RemovedFlowlet> {
    let (revision, mut all) = (app.revision(), Vec::new());
    for (flow_name, flow) in &app.spec.flows {
        all.extend(flow.flowlets.iter().map(|(name, flowlet)| RemovedFlowlet {
            flow: all_names(flow_name, &flow.renamed_from),
            flowlet: all_names(name, &flowlet.renamed_from),
            id: app.wiring[flow_name].flowlets[name].id,
            revision,
        }));
    }
    all
}

/// Takes out the entry of a flowlet that comes back. One with exactly its name wins, and then the newest.
fn take_entry(removed: &mut Vec<RemovedFlowlet>, added: &RemovedFlowlet) -> Option<FlowletId> {
    let overlap = |some: &[Name], others: &[Name]| some.iter().any(|name| others.contains(name));
    let (place, _) = removed
        .iter()
        .enumerate()
        .filter(|(_, entry)| overlap(&entry.flow, &added.flow) && overlap(&entry.flowlet, &added.flowlet))
        .max_by_key(|(_, entry)| {
            (entry.flow[0] == added.flow[0], entry.flowlet[0] == added.flowlet[0], entry.revision)
        })?;
    Some(removed.remove(place).id)
}

/// A window starts all of its instances at one offset, so it can't take over positions that differ.
fn check_can_resume(txn: &mut Txn, id: FlowletId, spec: &FlowletSpec) -> Result<()> {
    let positions = Positions::load(txn, id)?;
    if spec.window.is_none() || positions.lanes().next().is_some() || positions.are_even(txn)? {
        return Ok(());
    }
    Err(Error::conflict(
        "it was removed while it had no window and its instances were at different places; \
         first roll back to the last version that had it, and let the flow drain",
    ))
}

/// Records the flowlets that `new` lacks, and deletes the positions that no kept version could use. For a rollback it
/// first gives each added flowlet the positions that it had.
pub(super) fn update(txn: &mut Txn, old: &AppRecord, new: &mut AppRecord, is_rollback: bool) -> Result<()> {
    let (before, after, mut removed) = (flowlets_of(old), flowlets_of(new), old.removed_flowlets.clone());
    let ids = |flowlets: &[RemovedFlowlet]| flowlets.iter().map(|flowlet| flowlet.id).collect::<Vec<_>>();
    let (ids_before, ids_after) = (ids(&before), ids(&after));
    for added in after.iter().filter(|flowlet| is_rollback && !ids_before.contains(&flowlet.id)) {
        let Some(id) = take_entry(&mut removed, added) else { continue };
        let (flow, name) = (&added.flow[0], &added.flowlet[0]);
        check_can_resume(txn, id, &new.spec.flows[flow].flowlets[name])
            .map_err(|error| error.at(format!("flowlet {flow}.{name} can't go on from where it was")))?;
        if let Some(wiring) = new.wiring.get_mut(flow).and_then(|wiring| wiring.flowlets.get_mut(name)) {
            wiring.id = id;
        }
    }
    removed.extend(before.into_iter().filter(|flowlet| !ids_after.contains(&flowlet.id)));
    let oldest_revision = new.versions.last().map_or(u64::MAX, |version| version.revision);
    for outdated in removed.extract_if(.., |flowlet| flowlet.revision < oldest_revision) {
        positions::forget(txn, outdated.id)?;
    }
    new.removed_flowlets = removed;
    Ok(())
}

/// Deletes the positions of all flowlets that the application has or had.
pub(super) fn forget_all(txn: &mut Txn, app: &AppRecord) -> Result<()> {
    flowlets_of(app).iter().chain(&app.removed_flowlets).try_for_each(|flowlet| positions::forget(txn, flowlet.id))
}
