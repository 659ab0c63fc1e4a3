//! Creates, replaces, stops and drops materialized views. A view runs exactly while its record says so.
//!
//! `CREATE OR REPLACE` adds a second **version**, whose rows lie under a dataset id that no dataset has yet. Once it has
//! filled, one commit gives the view's dataset that id. No changelog can show such a change, so each view that follows
//! the replaced one gets a replacement too, and keeps its rows as they are until that has filled.

use std::collections::BTreeSet;

pub use super::view_readers::{readers_of_dataset, readers_of_stream};
use super::{changelogs, datasets, streams, view_logs, view_readers};
use crate::model::clock::TimeMs;
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::{Error, Result};
use crate::model::lineage::{Outcome, Run, RunId};
use crate::model::log_line::Level;
use crate::model::metadata::entity::Entity;
use crate::model::names::{DatasetName, Name, Namespace};
use crate::model::table_schema::{RowLayout, TableSchema};
use crate::model::view_plan::{Operator, Relation, ViewPlan};
use crate::storage::dataset::Dataset;
use crate::storage::dataset::cells::{self, Section};
use crate::storage::engine::store::LogOp;
use crate::storage::lineage;
use crate::storage::records::datasets::{DatasetId, DatasetRecord, Garbage};
use crate::storage::records::keys;
pub use crate::storage::records::materialized_views::ViewDefinition;
use crate::storage::records::materialized_views::{
    InputKind, InputProgress, MaterializedViewRecord, NodeTotals, ViewId, ViewInput, ViewProgress, ViewVersion,
};
use crate::storage::txn::Txn;

const TRACED_SQL_CHARS_MAX: usize = 2000;

pub fn get(txn: &mut Txn, name: &DatasetName) -> Result<MaterializedViewRecord> {
    let view = txn.load(&keys::materialized_view(name))?;
    view.ok_or_else(|| Error::not_found(format!("the materialized view {} does not exist", name.name)))
}

fn damaged(id: ViewId) -> Error {
    Error::internal(format!("a record of the materialized view with the id {} is missing", id.0))
}

pub fn definition_of(txn: &mut Txn, id: ViewId) -> Result<ViewDefinition> {
    txn.load(&keys::view_definition(id))?.ok_or_else(|| damaged(id))
}

pub fn progress_of(txn: &mut Txn, id: ViewId) -> Result<ViewProgress> {
    txn.load(&keys::view_progress(id))?.ok_or_else(|| damaged(id))
}

/// The definition that gives the view's present rows.
pub fn definition(txn: &mut Txn, name: &DatasetName) -> Result<ViewDefinition> {
    let id = get(txn, name)?.current.id;
    definition_of(txn, id)
}

/// Like [`Dataset::check_readable`], but says so if waiting would not help.
pub fn check_readable(txn: &mut Txn, dataset: &Dataset) -> Result<()> {
    let Err(filling) = dataset.check_readable() else { return Ok(()) };
    let view = get(txn, &dataset.record.name)?;
    let reason = match view.current.failure {
        Some(cause) => format!("has failed before it had filled: {cause}"),
        None if view.is_stopped => "was stopped before it had filled; start it".to_owned(),
        None => return Err(filling),
    };
    Err(Error::conflict(format!("the materialized view {} {reason}", view.name.name)))
}

pub fn rows_spec(plan: &ViewPlan) -> DatasetSpec {
    DatasetSpec::of_table(DatasetType::MaterializedView, plan.schema.clone())
}

pub fn create(
    txn: &mut Txn,
    name: &DatasetName,
    definition: ViewDefinition,
    replaces: bool,
    now_ms: TimeMs,
) -> Result<()> {
    if let Some(view) = txn.load(&keys::materialized_view(name))?.filter(|_| replaces) {
        check_replaceable(txn, name, &definition.plan)?;
        view_logs::write(txn, &view, Level::Info, "a replacement is filling", now_ms)?;
        return begin_replacement(txn, MaterializedViewRecord { is_stopped: false, ..view }, &definition, now_ms);
    }
    datasets::create(txn, name, &rows_spec(&definition.plan), now_ms)?;
    let dataset = DatasetRecord { is_filling: true, ..datasets::get(txn, name)? };
    txn.save(&keys::dataset(name), &dataset);
    let (current, log) = (add_version(txn, name, &definition, dataset.id, now_ms)?, txn.create_log()?);
    let view = MaterializedViewRecord { name: name.clone(), current, replacement: None, is_stopped: false, log };
    txn.save(&keys::materialized_view(name), &view);
    view_logs::write(txn, &view, Level::Info, "the view is filling", now_ms)
}

fn add_version(
    txn: &mut Txn,
    name: &DatasetName,
    definition: &ViewDefinition,
    rows: DatasetId,
    now_ms: TimeMs,
) -> Result<ViewVersion> {
    let (id, plan, namespace) = (ViewId(txn.next_id()?), &definition.plan, &name.namespace);
    let (mut inputs, mut positions) = (Vec::new(), Vec::new());
    for source in &plan.sources {
        let (input, scan_from) = match &source.relation {
            Relation::TypedStream(name) | Relation::Stream(name, _) => {
                let log = streams::get(txn, &namespace.stream(name.clone()))?.log;
                (ViewInput { kind: InputKind::Stream, name: name.clone(), log }, None)
            }
            Relation::Dataset(name) => {
                let dataset = datasets::get(txn, &namespace.dataset(name.clone()))?;
                let is_view = dataset.spec.kind == DatasetType::MaterializedView;
                let log = changelogs::subscribe_view(txn, &dataset.name, id)?;
                let kind = if is_view { InputKind::View } else { InputKind::Table };
                (ViewInput { kind, name: name.clone(), log }, Some(cells::section(dataset.id, Section::Cells).start))
            }
        };
        let log = input.log;
        positions.push(InputProgress { log, offset: 0, scan_from, newest_event_us: None, read: 0, late: 0, missed: 0 });
        inputs.push(input);
    }
    let nodes = vec![NodeTotals::default(); plan.nodes.len()];
    // With this time, the view is first shown when it has all that was committed before its creation.
    let progress = ViewProgress { inputs: positions, nodes, time_ms: now_ms, ..ViewProgress::default() };
    txn.save(&keys::view_progress(id), &progress);
    txn.save(&keys::view_definition(id), definition);
    Ok(ViewVersion {
        id,
        rows,
        inputs,
        looked_up: looked_up(plan).cloned().collect::<BTreeSet<_>>().into_iter().collect(),
        dead_letters: txn.create_log()?,
        created_ms: now_ms,
        run: begin_run(txn, name, definition, now_ms)?,
        failure: None,
        blocking_error: None,
    })
}

fn looked_up(plan: &ViewPlan) -> impl Iterator<Item = &Name> {
    plan.nodes
        .iter()
        .filter_map(|node| if let Operator::Lookup(it) = &node.operator { Some(&it.dataset) } else { None })
}

fn begin_run(txn: &mut Txn, name: &DatasetName, definition: &ViewDefinition, now_ms: TimeMs) -> Result<Option<RunId>> {
    if definition.lineage.accesses.is_empty() {
        return Ok(None);
    }
    let job = Entity::new(&name.namespace, "materialized_view", &name.name);
    let id = RunId { job, id: uuid::Uuid::new_v4(), started_ms: now_ms };
    let sql = Some(format!("{:.TRACED_SQL_CHARS_MAX$}", definition.sql));
    lineage::begin(txn, &Run { sql, ..Run::new(id.clone()) });
    lineage::record_activity(txn, &id, &definition.lineage, now_ms).map(|()| Some(id))
}

/// Removes all of a version. Its rows and its state are reclaimed in the background.
fn remove_version(txn: &mut Txn, namespace: &Namespace, version: &ViewVersion, now_ms: TimeMs) -> Result<()> {
    for input in version.inputs.iter().filter(|input| input.kind != InputKind::Stream) {
        changelogs::unsubscribe_view(txn, &namespace.dataset(input.name.clone()), version.id)?;
    }
    txn.delete(keys::view_progress(version.id).bytes());
    txn.delete(keys::view_definition(version.id).bytes());
    txn.change_log(version.dead_letters, LogOp::Drop);
    for garbage in [Garbage::ViewState(version.id), Garbage::Cells(version.rows)] {
        datasets::discard(txn, garbage);
    }
    let outcome = version.failure.clone().map_or(Outcome::Completed, Outcome::Failed);
    version.run.iter().try_for_each(|run| lineage::end(txn, run, outcome.clone(), now_ms))
}

fn begin_replacement(
    txn: &mut Txn,
    mut view: MaterializedViewRecord,
    definition: &ViewDefinition,
    now_ms: TimeMs,
) -> Result<()> {
    let rows = DatasetId(txn.next_id()?);
    let version = add_version(txn, &view.name, definition, rows, now_ms)?;
    if let Some(overtaken) = view.replacement.replace(version) {
        remove_version(txn, &view.name.namespace, &overtaken, now_ms)?;
    }
    txn.save(&keys::materialized_view(&view.name), &view);
    Ok(())
}

fn live_replacement(view: &MaterializedViewRecord) -> Option<&ViewVersion> {
    view.replacement.as_ref().filter(|replacement| replacement.failure.is_none())
}

/// A view whose replacement is filling, and will make this dataset begin anew.
pub(super) fn replacement_at_or_above(txn: &mut Txn, name: &DatasetName) -> Result<Option<Name>> {
    let views = txn.load_all(&keys::materialized_views(&name.namespace))?;
    let Some(view) = views.iter().find(|view| view.name == *name) else { return Ok(None) };
    let mut at_or_above = [view].into_iter().chain(view.current.ancestors(&views));
    Ok(at_or_above.find(|view| live_replacement(view).is_some()).map(|view| view.name.name.clone()))
}

/// The views whose replacement is filling, and has other columns or another key.
pub fn being_reshaped(txn: &mut Txn, namespace: &Namespace) -> Result<Vec<Name>> {
    let mut names = Vec::new();
    for view in txn.load_all(&keys::materialized_views(namespace))? {
        if let Some(replacement) = live_replacement(&view)
            && definition_of(txn, replacement.id)?.plan.schema != definition_of(txn, view.current.id)?.plan.schema
        {
            names.push(view.name.name);
        }
    }
    Ok(names)
}

/// Fails unless all that reads the view can go on with this plan's rows.
fn check_replaceable(txn: &mut Txn, name: &DatasetName, plan: &ViewPlan) -> Result<()> {
    let views = txn.load_all(&keys::materialized_views(&name.namespace))?;
    changelogs::check_no_flowlet_reads(txn, name, "replaced")?;
    for below in views.iter().filter(|view| view.current.ancestors(&views).iter().any(|it| it.name == *name)) {
        changelogs::check_no_flowlet_reads(txn, &below.name, &format!("filled anew from a replaced {}", name.name))?;
    }
    let followed = plan.sources.iter().filter_map(|source| match &source.relation {
        Relation::Dataset(name) => Some(name),
        _ => None,
    });
    let (mut unvisited, mut visited): (Vec<_>, _) = (followed.chain(looked_up(plan)).collect(), BTreeSet::new());
    while let Some(input) = unvisited.pop() {
        if *input == name.name {
            return Err(Error::invalid(format!("the materialized view {} would read itself", name.name)));
        }
        let view = views.iter().find(|view| view.name.name == *input).filter(|_| visited.insert(input));
        for version in view.into_iter().flat_map(MaterializedViewRecord::versions) {
            unvisited.extend(version.upstream().chain(&version.looked_up));
        }
    }
    let old = definition(txn, name)?.plan.schema;
    for view in &views {
        for version in view.versions().filter(|version| version.reads_dataset(&name.name)) {
            if let Some(need) = unmet_need(&definition_of(txn, version.id)?.plan, &name.name, &old, &plan.schema) {
                return Err(Error::conflict(format!(
                    "the materialized view {} needs {} to {need}; keep that, or first drop {0}",
                    view.name.name, name.name
                )));
            }
        }
    }
    Ok(())
}

/// What the plan of a reader relies on in a view, and would lose if the view's schema became `new`.
fn unmet_need(reader: &ViewPlan, view: &Name, old: &TableSchema, new: &TableSchema) -> Option<String> {
    let key = |schema: &TableSchema| match &schema.layout {
        RowLayout::Keyed(key) => Some(key.iter().map(|index| schema.columns[*index].clone()).collect::<Vec<_>>()),
        _ => None,
    };
    reader.nodes.iter().find_map(|node| {
        let columns = match &node.operator {
            Operator::Source(index) if matches!(&reader.sources[*index].relation, Relation::Dataset(it) if it == view) => {
                if node.is_append_only && new.layout != RowLayout::Blocks {
                    return Some("only ever add rows".to_owned());
                }
                &reader.sources[*index].columns
            }
            Operator::Lookup(lookup) if lookup.dataset == *view => {
                if key(old) != key(new) {
                    return Some("have the same key".to_owned());
                }
                &lookup.columns
            }
            _ => return None,
        };
        let lost = columns.iter().find(|used| {
            !new.columns.iter().any(|column| column.name == used.stored_name && column.sql_type == used.sql_type)
        });
        lost.map(|column| format!("have the column {} of the type {}", column.name, column.sql_type))
    })
}

/// Makes the replacement the view's current version. This is part of the commit that ends its fill.
pub fn swap(txn: &mut Txn, mut view: MaterializedViewRecord, plan: &ViewPlan, now_ms: TimeMs) -> Result<()> {
    let name = view.name.clone();
    check_replaceable(txn, &name, plan)?;
    let replacement = view.replacement.take().ok_or_else(|| damaged(view.current.id))?;
    let old = std::mem::replace(&mut view.current, replacement);
    remove_version(txn, &name.namespace, &old, now_ms)?;
    changelogs::close_if_open(txn, &name)?;
    datasets::replace_rows(txn, &name, view.current.rows, plan.schema.clone(), now_ms)?;
    txn.save(&keys::materialized_view(&name), &view);
    view_logs::write(txn, &view, Level::Info, "the replacement has filled, and is now the view", now_ms)?;
    for reader in txn.load_all(&keys::materialized_views(&name.namespace))? {
        let newest = reader.replacement.as_ref().filter(|it| it.failure.is_none()).unwrap_or(&reader.current);
        if newest.follows_dataset(&name.name) {
            let (definition, why) = (definition_of(txn, newest.id)?, format!("{} has been replaced", name.name));
            view_logs::write(txn, &reader, Level::Info, format_args!("{why}, so this view fills anew"), now_ms)?;
            begin_replacement(txn, reader, &definition, now_ms)?;
        }
    }
    Ok(())
}

pub fn drop(txn: &mut Txn, name: &DatasetName, now_ms: TimeMs) -> Result<()> {
    let view = get(txn, name)?;
    view_readers::check_none(&readers_of_dataset(txn, name)?, &name.name, "dropped")?;
    remove(txn, &view, now_ms)?;
    datasets::delete(txn, name)
}

fn remove(txn: &mut Txn, view: &MaterializedViewRecord, now_ms: TimeMs) -> Result<()> {
    view.versions().try_for_each(|version| remove_version(txn, &view.name.namespace, version, now_ms))?;
    txn.change_log(view.log, LogOp::Drop);
    txn.delete(keys::materialized_view(&view.name).bytes());
    Ok(())
}

/// Removes all views of a namespace. The transaction must also delete their datasets.
pub fn remove_all(txn: &mut Txn, namespace: &Namespace, now_ms: TimeMs) -> Result<()> {
    let views = txn.load_all(&keys::materialized_views(namespace))?;
    views.iter().try_for_each(|view| remove(txn, view, now_ms))
}

/// Stops a view, or starts one that is stopped or has failed. Repeating either changes nothing.
pub fn set_running(txn: &mut Txn, name: &DatasetName, runs: bool, now_ms: TimeMs) -> Result<()> {
    let mut view = get(txn, name)?;
    let has_failed = view.versions().any(|version| version.failure.is_some());
    if view.is_stopped != runs && !(runs && has_failed) {
        return Ok(());
    }
    view.is_stopped = !runs;
    for version in view.versions_mut() {
        version.blocking_error = None;
        version.failure.take_if(|_| runs);
    }
    txn.use_reserve();
    txn.save(&keys::materialized_view(name), &view);
    view_logs::write(txn, &view, Level::Info, if runs { "the view is started" } else { "the view is stopped" }, now_ms)
}

/// Records why a running version can't take its next step. Unless it `retries`, it stops until it is started.
pub fn report_error(
    txn: &mut Txn,
    name: &DatasetName,
    id: ViewId,
    cause: &str,
    retries: bool,
    now_ms: TimeMs,
) -> Result<()> {
    let Some(mut view) = txn.load(&keys::materialized_view(name))? else { return Ok(()) };
    if view.running(id).is_none_or(|version| retries && version.blocking_error.as_deref() == Some(cause)) {
        return Ok(());
    }
    for version in view.versions_mut().filter(|version| version.id == id) {
        let cause = Some(cause.to_owned());
        (version.blocking_error, version.failure) = if retries { (cause, None) } else { (None, cause) };
    }
    txn.use_reserve();
    txn.save(&keys::materialized_view(name), &view);
    let subject = if view.current.id == id { "the view" } else { "the replacement" };
    let (level, what) = if retries { (Level::Warn, "keeps trying") } else { (Level::Error, "has failed") };
    view_logs::write(txn, &view, level, format_args!("{subject} {what}: {cause}"), now_ms)
}
