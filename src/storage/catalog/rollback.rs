//! Lets a rollback find the flowlets of an earlier version, whatever has been renamed or removed since.
//!
//! A flowlet's read positions are stored under its id, which a rename keeps. Each kept version knows the ids of its
//! flowlets, and the positions under an id are deleted only once no kept version has that id.

use std::collections::{BTreeMap, BTreeSet};

use super::backlog;
use crate::model::error::{Error, Result};
use crate::model::names::{AppId, Name, ProgramKind};
use crate::model::spec::{AppSpec, FlowletSpec, NewNames, Renames, renamed};
use crate::storage::checkpoint::positions::{self, Positions};
use crate::storage::records::apps::{AppRecord, FlowletIds};
use crate::storage::records::checkpoints::FlowletId;
use crate::storage::txn::Txn;

fn current_ids(app: &AppRecord) -> FlowletIds {
    let flows = app.wiring.iter();
    flows
        .map(|(name, flow)| (name.clone(), flow.flowlets.iter().map(|(name, own)| (name.clone(), own.id)).collect()))
        .collect()
}

fn each_id(ids: &FlowletIds) -> impl Iterator<Item = FlowletId> {
    ids.values().flat_map(BTreeMap::values).copied()
}

/// The ids that the flowlets of a kept revision had.
pub(super) fn ids_at(app: &AppRecord, revision: u64) -> FlowletIds {
    let from_then_on = app.versions.iter().rev().filter(|version| version.revision >= revision);
    from_then_on.filter_map(|version| version.flowlet_ids.clone()).next().unwrap_or_else(|| current_ids(app))
}

/// A flow or a flowlet can't take back a name that another has now, since the records of both would lie under that
/// name.
fn check_names_are_free<T>(what: &str, new_names: &NewNames, present: &BTreeMap<Name, T>) -> Result<()> {
    match new_names.iter().find(|(_, name)| present.contains_key(*name)) {
        None => Ok(()),
        Some((present_name, name)) => Err(Error::conflict(format!(
            "{what} {present_name} was called {name} in that version, and another {what} has that name now; \
             first roll back to a version in between, or deploy one without {name}"
        ))),
    }
}

/// The renames that lead from the present version back to one whose flowlets had the ids `then`.
pub(super) fn renames(app: &AppRecord, target: &AppSpec, then: &FlowletIds) -> Result<Renames> {
    let (now, mut renames) = (current_ids(app), Renames::default());
    for (name, flowlets) in &now {
        let shares_flowlet = |(_, others): &(&Name, &BTreeMap<Name, FlowletId>)| {
            others.values().any(|id| flowlets.values().any(|own| own == id))
        };
        let declared = || {
            let mut earlier_names = app.spec.flows[name].renamed_from.iter();
            earlier_names.find(|earlier| target.flows.contains_key(*earlier) && !target.flows.contains_key(name))
        };
        let old_name = then.iter().find(shares_flowlet).map(|(old_name, _)| old_name).or_else(declared);
        let is_new = |old_name: &&Name| *old_name != name && renames.flows.values().all(|taken| taken != *old_name);
        if let Some(old_name) = old_name.filter(is_new).filter(|old_name| target.flows.contains_key(*old_name)) {
            renames.flows.insert(name.clone(), old_name.clone());
        }
    }
    check_names_are_free("flow", &renames.flows, &now)?;
    for (name, flowlets) in &now {
        let flow = renamed(&renames.flows, name);
        let Some((old_flowlets, spec)) = then.get(flow).zip(target.flows.get(flow)) else { continue };
        let old_name = |(name, id): (&Name, &FlowletId)| {
            let (old_name, _) = old_flowlets.iter().find(|(_, old_id)| *old_id == id)?;
            (old_name != name && spec.flowlets.contains_key(old_name)).then(|| (name.clone(), old_name.clone()))
        };
        let new_names = flowlets.iter().filter_map(old_name).collect();
        check_names_are_free("flowlet", &new_names, flowlets).map_err(|error| error.at(format!("flows.{flow}")))?;
        renames.flowlets.insert(flow.clone(), new_names);
    }
    Ok(renames)
}

/// A flowlet with windows starts all of its instances at one offset, so it can't take over positions that differ.
fn check_can_resume(txn: &mut Txn, id: FlowletId, spec: &FlowletSpec) -> Result<()> {
    let positions = Positions::load(txn, id)?;
    if spec.window.is_none() || positions.key_group_progress().next().is_some() || positions.are_even(txn)? {
        return Ok(());
    }
    Err(Error::conflict(
        "it was removed while it had no window and its instances were at different places; \
         first roll back to the last version that had it, and let the flow drain",
    ))
}

/// Gives the flowlets of a rollback the positions that they had under the ids `then`. `old` is the version that `new`
/// replaces, with the new names.
pub(super) fn restore_positions(
    txn: &mut Txn,
    app: &AppId,
    old: &AppRecord,
    new: &mut AppRecord,
    then: &FlowletIds,
) -> Result<()> {
    let (in_use, mut merged): (BTreeSet<_>, _) = (each_id(&current_ids(new)).collect(), Vec::new());
    for (flow, wiring) in &mut new.wiring {
        for (name, own) in &mut wiring.flowlets {
            let id = then.get(flow).and_then(|ids| ids.get(name)).filter(|id| !in_use.contains(id));
            let (Some(&id), spec) = (id, &new.spec.flows[flow].flowlets[name]) else { continue };
            if old.wiring.get(flow).is_some_and(|wiring| wiring.flowlets.contains_key(name)) {
                // A later flowlet has the name. Its queues and windows belong to its own id, so that id stays.
                let flowlet = app.program(ProgramKind::Flow, flow.clone()).component(name.clone());
                for stream in backlog::streams_read(txn, &flowlet, &spec.from)? {
                    let earlier = Positions::load(txn, id)?;
                    Positions::load(txn, own.id)?.catch_up_with(txn, &earlier, stream.log)?;
                }
                merged.push((id, own.id));
            } else {
                check_can_resume(txn, id, spec)
                    .map_err(|error| error.at(format!("flowlet {flow}.{name} can't go on from where it was")))?;
                own.id = id;
            }
        }
    }
    merged.into_iter().for_each(|(earlier, later)| replace_id(new, earlier, later));
    Ok(())
}

/// Replaces the id `earlier` with `later` in the kept versions, except in a version that has both flowlets.
fn replace_id(app: &mut AppRecord, earlier: FlowletId, later: FlowletId) {
    for ids in app.versions.iter_mut().filter_map(|version| version.flowlet_ids.as_mut()) {
        if each_id(ids).all(|id| id != later) {
            ids.values_mut().flat_map(BTreeMap::values_mut).filter(|id| **id == earlier).for_each(|id| *id = later);
        }
    }
}

/// Stores the flowlet ids of the version that `new` replaces, unless they are the same as those of `new`.
pub(super) fn remember_ids(old: &AppRecord, new: &mut AppRecord) {
    let (old_ids, new_ids) = (current_ids(old), current_ids(new));
    if let Some(replaced) = new.versions.get_mut(1).filter(|_| new.archive.is_some() && old_ids != new_ids) {
        replaced.flowlet_ids = Some(old_ids);
    }
}

fn kept_ids(app: &AppRecord) -> BTreeSet<FlowletId> {
    let earlier = app.versions.iter().filter_map(|version| version.flowlet_ids.as_ref());
    earlier.chain([&current_ids(app)]).flat_map(each_id).collect()
}

/// Deletes the positions that `old` could use and `new` can't. Without `new` that is all of them.
pub(super) fn forget_unused_positions(txn: &mut Txn, old: &AppRecord, new: Option<&AppRecord>) -> Result<()> {
    let kept = new.map(kept_ids).unwrap_or_default();
    kept_ids(old).difference(&kept).try_for_each(|id| positions::forget(txn, *id))
}
