//! The readers of datasets' changelogs. A dataset has a changelog exactly while it has a [`ChangelogRecord`], which
//! lists three kinds of reader:
//!
//! - A **flowlet** is a reader for as long as it is deployed. The log keeps all that the flowlet has not read, and
//!   whatever would change rows without a record in the log is refused.
//! - A version of a **materialized view** is a reader in the same way, for as long as it exists.
//! - **Clients** share one lease, and have no position in the store. While the lease lasts, the log keeps its recent
//!   changes. Clients prevent nothing: the log is closed under them, and they are told so.

use super::view_readers;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, listed};
use crate::model::event::Offset;
use crate::model::names::{AppId, DatasetName, Name};
use crate::model::settings::Settings;
use crate::model::spec::{AppSpec, InputSource};
use crate::storage::checkpoint::positions::Positions;
use crate::storage::engine::store::{LogId, LogOp, LogState};
use crate::storage::log;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::datasets::{ChangelogRecord, DatasetRecord, FlowletReader};
use crate::storage::records::keys;
use crate::storage::records::materialized_views::ViewId;
use crate::storage::txn::Txn;

/// How much of a changelog is kept for clients.
#[derive(Clone, Copy)]
pub struct ClientRetention {
    pub time_ms: u64,
    pub bytes_max: u64,
}

impl ClientRetention {
    pub fn of(settings: &Settings) -> Self {
        Self { time_ms: settings.changelog_retention_ms, bytes_max: settings.changelog_bytes_max }
    }
}

/// Writers read only the dataset's record, so that a change of the readers makes none of them conflict.
fn set_log(txn: &mut Txn, name: &DatasetName, changelog: Option<LogId>) -> Result<()> {
    let path = keys::dataset(name);
    let record = txn.load(&path)?.ok_or_else(|| Error::not_found(format!("{name} does not exist")))?;
    txn.save(&path, &DatasetRecord { changelog, ..record });
    Ok(())
}

/// The dataset's changelog, which is created if it has none. The caller must save it with a reader.
fn open(txn: &mut Txn, name: &DatasetName) -> Result<ChangelogRecord> {
    if let Some(changelog) = txn.load(&keys::changelog(name))? {
        return Ok(changelog);
    }
    let (log, generation) = (txn.create_log()?, uuid::Uuid::new_v4().as_fields().0);
    set_log(txn, name, Some(log))?;
    let (dataset, flowlets, views) = (name.clone(), Vec::new(), Vec::new());
    Ok(ChangelogRecord { dataset, log, generation, flowlets, views, folded_ms: 0, leased_until_ms: 0 })
}

fn close(txn: &mut Txn, changelog: &ChangelogRecord) -> Result<()> {
    txn.change_log(changelog.log, LogOp::Drop);
    txn.delete(keys::changelog(&changelog.dataset).bytes());
    set_log(txn, &changelog.dataset, None)
}

pub(super) fn close_if_open(txn: &mut Txn, name: &DatasetName) -> Result<()> {
    txn.load(&keys::changelog(name))?.map_or(Ok(()), |changelog| close(txn, &changelog))
}

/// Closes the dataset's changelog before a change that the log can't show, or refuses that change if a flowlet or a
/// view reads the log. `change` completes the words "can't be".
pub fn close_before(txn: &mut Txn, name: &DatasetName, change: &str) -> Result<()> {
    check_no_flowlet_reads(txn, name, change)?;
    if txn.load(&keys::changelog(name))?.is_some_and(|changelog| !changelog.views.is_empty()) {
        view_readers::check_none(&view_readers::readers_of_dataset(txn, name)?, name, change)?;
    }
    close_if_open(txn, name)
}

pub(super) fn check_no_flowlet_reads(txn: &mut Txn, name: &DatasetName, change: &str) -> Result<()> {
    let Some(changelog) = txn.load(&keys::changelog(name))?.filter(|it| !it.flowlets.is_empty()) else { return Ok(()) };
    Err(Error::conflict(format!(
        "{name} can't be {change} while its changes are read by {}; \
         first deploy a version without changes:{}, or delete the application",
        listed(&changelog.flowlets),
        name.name
    )))
}

/// The log of a dataset whose changes a deployed flowlet reads.
pub fn log_of(txn: &mut Txn, name: &DatasetName) -> Result<LogId> {
    let log = txn.load(&keys::dataset(name))?.and_then(|record| record.changelog);
    log.ok_or_else(|| Error::conflict(format!("{name} has no changelog; deploy again")))
}

/// Each changelog of the server, with the state of its log.
pub fn list(txn: &mut Txn) -> Result<Vec<(ChangelogRecord, LogState)>> {
    txn.load_all(&keys::all_changelogs())?.into_iter().map(|changelog| with_state(txn, changelog)).collect()
}

pub fn with_state(txn: &Txn, changelog: ChangelogRecord) -> Result<(ChangelogRecord, LogState)> {
    log::state(&**txn.snapshot(), changelog.log).map(|state| (changelog, state))
}

/// Opens the changelog for clients, and makes their lease last for at least the retention time. The lease is extended
/// by half as much again, so that most calls write nothing.
pub fn lease(txn: &mut Txn, name: &DatasetName, retention: ClientRetention, now_ms: TimeMs) -> Result<()> {
    let mut changelog = open(txn, name)?;
    if changelog.leased_until_ms < now_ms + retention.time_ms {
        changelog.leased_until_ms = now_ms + retention.time_ms + retention.time_ms / 2;
        txn.save(&keys::changelog(name), &changelog);
    }
    Ok(())
}

/// Removes an application's flowlets from the changelogs that `next`, its next version, does not read at all. This
/// comes first in a deploy, which may then redefine those datasets.
pub fn release(txn: &mut Txn, app: &AppId, next: Option<&AppSpec>) -> Result<()> {
    let still_read = next.map(AppSpec::changelogs_read).unwrap_or_default();
    for mut changelog in txn.load_all(&keys::changelogs(&app.namespace))? {
        let is_own = |reader: &FlowletReader| reader.app == app.name;
        if still_read.contains(&changelog.dataset.name) || !changelog.flowlets.iter().any(is_own) {
            continue;
        }
        changelog.flowlets.retain(|reader| !is_own(reader));
        save_or_close(txn, &changelog)?;
    }
    Ok(())
}

fn save_or_close(txn: &mut Txn, changelog: &ChangelogRecord) -> Result<()> {
    if changelog.flowlets.is_empty() && changelog.views.is_empty() && changelog.leased_until_ms == 0 {
        return close(txn, changelog);
    }
    txn.save(&keys::changelog(&changelog.dataset), changelog);
    Ok(())
}

pub(super) fn subscribe_view(txn: &mut Txn, name: &DatasetName, view: ViewId) -> Result<LogId> {
    let mut changelog = open(txn, name)?;
    changelog.views.push(view);
    save_or_close(txn, &changelog).map(|()| changelog.log)
}

pub(super) fn unsubscribe_view(txn: &mut Txn, name: &DatasetName, view: ViewId) -> Result<()> {
    let Some(mut changelog) = txn.load(&keys::changelog(name))? else { return Ok(()) };
    changelog.views.retain(|reader| *reader != view);
    save_or_close(txn, &changelog)
}

/// Notes that the log now has all of the dataset's staged writes. The transaction must fold none of them.
pub fn note_folded(txn: &mut Txn, name: &DatasetName) -> Result<()> {
    let Some(changelog) = txn.load(&keys::changelog(name))? else { return Ok(()) };
    let folded_ms = log::state(&**txn.snapshot(), changelog.log)?.time_ms;
    txn.save(&keys::changelog(name), &ChangelogRecord { folded_ms, ..changelog });
    Ok(())
}

fn readers_in(app: &AppRecord, dataset: &Name) -> Vec<FlowletReader> {
    let (source, mut readers) = (InputSource::Changes(dataset.clone()), Vec::new());
    for (flow, spec) in &app.spec.flows {
        for (name, _) in spec.flowlets.iter().filter(|(_, flowlet)| flowlet.from.contains(&source)) {
            let id = app.wiring[flow].flowlets[name].id;
            readers.push(FlowletReader { id, app: app.spec.name.clone(), flow: flow.clone(), flowlet: name.clone() });
        }
    }
    readers
}

/// Makes the flowlets of a version that is being deployed the application's readers. None of its code may be running.
///
/// A new reader begins at the log's end. If the deploy also removes readers of that log, it takes over from the slowest
/// of them, so that replacing a flowlet neither loses nor repeats a change.
pub fn subscribe(txn: &mut Txn, id: &AppId, app: &AppRecord) -> Result<()> {
    for dataset in app.spec.changelogs_read() {
        let name = id.namespace.dataset(dataset.clone());
        let (mut changelog, new) = (open(txn, &name)?, readers_in(app, dataset));
        let old: Vec<_> = changelog.flowlets.extract_if(.., |reader| reader.app == id.name).collect();
        let is_among = |readers: &[FlowletReader], reader: &FlowletReader| readers.iter().any(|it| it.id == reader.id);
        let mut removed = Vec::new();
        for reader in old.iter().filter(|reader| !is_among(&new, reader)) {
            let positions = Positions::load(txn, reader.id)?;
            removed.push((positions.consumed(txn, changelog.log)?, positions));
        }
        let slowest = removed.into_iter().min_by_key(|(consumed, _)| *consumed);
        // A log that this transaction has created is not in its snapshot.
        let end = txn.snapshot().log(changelog.log)?.map_or(0, |state| state.end);
        for added in new.iter().filter(|reader| !is_among(&old, reader)) {
            let has_window = app.spec.flows[&added.flow].flowlets[&added.flowlet].window.is_some();
            let positions = Positions::load(txn, added.id)?;
            match &slowest {
                None => positions.seek(txn, changelog.log, end)?,
                // Windows divide their input by a key of their own, and start all instances at one offset.
                Some((consumed, other)) if has_window || other.key_group_progress().next().is_some() => {
                    positions.seek(txn, changelog.log, *consumed)?
                }
                Some((_, other)) => positions.take_over(txn, other, changelog.log)?,
            }
        }
        changelog.flowlets.extend(new);
        txn.save(&keys::changelog(&name), &changelog);
    }
    Ok(())
}

/// Trims a changelog behind its slowest reader, or closes it if it has none.
pub fn trim(txn: &mut Txn, name: &DatasetName, retention: ClientRetention, now_ms: TimeMs) -> Result<()> {
    let Some(changelog) = txn.load(&keys::changelog(name))? else { return Ok(()) };
    let (log, is_leased) = (changelog.log, now_ms < changelog.leased_until_ms);
    if changelog.flowlets.is_empty() && changelog.views.is_empty() && !is_leased {
        return close(txn, &changelog);
    }
    let snapshot = txn.snapshot().clone();
    let state = log::state(&*snapshot, log)?;
    let mut before: Offset = state.end;
    if is_leased {
        let oldest_ms = now_ms.saturating_sub(retention.time_ms);
        let bytes_before = state.end_bytes.saturating_sub(retention.bytes_max);
        before = log::first_where(&*snapshot, log, &state, |chunk| {
            chunk.time_ms >= oldest_ms && chunk.bytes_before >= bytes_before
        })?;
    }
    // A reader's position only advances, so the commit need not check it. A new reader changes the record.
    let mut unchecked = txn.untracked();
    for reader in &changelog.flowlets {
        before = before.min(Positions::load(&mut unchecked, reader.id)?.consumed(&mut unchecked, log)?);
    }
    for view in &changelog.views {
        let inputs = unchecked.load(&keys::view_progress(*view))?.map(|progress| progress.inputs).unwrap_or_default();
        before = inputs.iter().filter(|input| input.log == log).fold(before, |before, input| before.min(input.offset));
    }
    if before > state.start {
        txn.change_log(log, LogOp::Trim { before });
    }
    Ok(())
}
