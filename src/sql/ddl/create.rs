//! The `CREATE` statements.

use std::collections::HashSet;

use super::objects::{self, Applied};
use crate::model::clock::{TimeMs, Ttl};
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::{Error, Result, listed};
use crate::model::names::{Name, Namespace};
use crate::model::sql_type::SqlField;
use crate::model::table_schema::TableColumn;
use crate::sql::catalog;
use crate::sql::definition::{IfExists, Inputs, NewObject, ObjectKind, Relation};
use crate::storage::catalog::materialized_views::{self, ViewDefinition};
use crate::storage::catalog::{datasets, indexes, plain_views, streams};
use crate::storage::records::keys;
use crate::storage::records::plain_views::{PlainView, RelationName};
use crate::storage::txn::Txn;

const COLUMNS_MAX: usize = 1000;
const COLUMN_NAME_BYTES_MAX: usize = 128;

/// Members of JSON match columns without regard to case, so that can't tell two columns apart.
pub fn check_columns(columns: &[TableColumn]) -> Result<()> {
    if !(1..=COLUMNS_MAX).contains(&columns.len()) {
        return Err(Error::invalid(format!("there must be from 1 to {COLUMNS_MAX} columns, not {}", columns.len())));
    }
    let mut seen = HashSet::new();
    for TableColumn { name, .. } in columns {
        if !(1..=COLUMN_NAME_BYTES_MAX).contains(&name.len()) {
            return Err(Error::invalid(format!("the name of a column must have 1 to {COLUMN_NAME_BYTES_MAX} bytes")));
        }
        if !seen.insert(name.to_lowercase()) {
            return Err(Error::invalid(format!("the column {name} comes twice")));
        }
    }
    Ok(())
}

pub fn create(
    txn: &mut Txn,
    namespace: &Namespace,
    written: &str,
    object: &NewObject,
    if_exists: IfExists,
    now_ms: TimeMs,
) -> Result<Applied> {
    let (kind, mut name) = (object.kind(), Name::parse(&object.kind().to_string(), written)?);
    if let NewObject::Index { table, columns, is_unique } = object {
        return index(txn, namespace, &name, (table, columns, *is_unique), if_exists);
    }
    catalog::check_unreserved(&name)?;
    match objects::find(txn, namespace, written)? {
        None => {}
        Some(old) if old.kind == Some(kind) && if_exists == IfExists::Keep => return Ok(Applied::default()),
        Some(old) if old.kind == Some(kind) && if_exists == IfExists::Replace => name = old.relation.into_name(),
        Some(old) => return Err(Error::conflict(format!("{written} exists already, and is {}", old.description))),
    }
    match object {
        NewObject::Stream { schema, partitions, ttl_seconds } => {
            check_columns(&schema.columns)?;
            let id = catalog::stream(txn, namespace, written)?.map_or_else(|| namespace.stream(name), |old| old.id);
            streams::check_ordinary(&id)?;
            streams::declare(txn, &id, schema.clone(), ttl_seconds.map(Ttl::from_seconds), now_ms)?;
            partitions.map_or(Ok(()), |count| streams::raise_partitions(txn, &id, count))?;
        }
        NewObject::Table(schema) => {
            check_columns(&schema.columns)?;
            let spec = DatasetSpec::of_table(DatasetType::SqlTable, schema.clone());
            datasets::create(txn, &namespace.dataset(name), &spec, now_ms)?;
        }
        NewObject::View { view, inputs } => {
            check_inputs(txn, namespace, inputs)?;
            plain_view(txn, namespace, PlainView { name, ..view.clone() }, inputs)?;
        }
        NewObject::MaterializedView { sql, plan, lineage, inputs } => {
            check_inputs(txn, namespace, inputs)?;
            let definition = ViewDefinition { sql: sql.clone(), plan: plan.clone(), lineage: lineage.clone() };
            let (name, replaces) = (namespace.dataset(name), if_exists == IfExists::Replace);
            let expanded: Vec<_> = inputs.iter().map(|(_, relation)| relation.name()).collect();
            plain_views::set_expanded_by(txn, &name, &expanded)?;
            materialized_views::create(txn, &name, definition, replaces, now_ms)?;
        }
        NewObject::Index { .. } => unreachable!("an index has been created above"),
    }
    Ok(Applied::default())
}

/// Fails unless each name still means what a query was planned on.
fn check_inputs(txn: &mut Txn, namespace: &Namespace, inputs: &Inputs) -> Result<()> {
    for (name, planned) in inputs {
        let is_same = match (planned, catalog::relation(txn, namespace, name)?) {
            (Relation::Table(planned), Some(Relation::Table(table))) => planned.has_same_rows(&table),
            (Relation::View(planned), Some(Relation::View(view))) => {
                *planned == PlainView { materialized_readers: planned.materialized_readers.clone(), ..view }
            }
            _ => false,
        };
        if !is_same {
            return Err(Error::conflict(format!("{name} was changed while the statement was planned; try again")));
        }
    }
    Ok(())
}

fn plain_view(txn: &mut Txn, namespace: &Namespace, view: PlainView, inputs: &Inputs) -> Result<()> {
    let name = &view.name;
    if inputs.iter().any(|(_, input)| input.name() == RelationName::View(name.clone())) {
        return Err(Error::invalid(format!("the view {name} would read itself")));
    }
    let key = keys::plain_view(namespace, name);
    if let Some(old) = txn.load(&key)? {
        let readers = plain_views::materialized_readers(txn, namespace, &old)?;
        if !readers.is_empty() {
            return Err(Error::conflict(format!(
                "the view {name} can't be replaced while materialized views hold its query; first drop {}",
                listed(readers)
            )));
        }
        let is_kept =
            |old: &SqlField| view.columns.iter().any(|new| (&new.name, &new.sql_type) == (&old.name, &old.sql_type));
        if let Some(lost) = old.columns.iter().find(|old| !is_kept(old)) {
            return Err(Error::conflict(format!(
                "the view {name} must keep its column {} of the type {}; to change that, first drop the view",
                lost.name, lost.sql_type
            )));
        }
    }
    txn.save_entity("views", &key, &view)
}

fn index(
    txn: &mut Txn,
    namespace: &Namespace,
    name: &Name,
    (table, columns, is_unique): (&str, &[String], bool),
    if_exists: IfExists,
) -> Result<Applied> {
    match objects::find_index(txn, namespace, name.as_str())? {
        // The statement that began this index did not live to see it fail.
        Some((dataset, old)) if old.failure.is_some() => indexes::remove(txn, &dataset, old.id)?,
        Some((dataset, old)) if if_exists == IfExists::Keep => {
            return Ok(Applied { index: Some((dataset, old.id)), ..Applied::default() });
        }
        Some((dataset, _)) => {
            return Err(Error::conflict(format!("the index {name} exists already, on {}", dataset.name)));
        }
        None => {}
    }
    let (dataset, indexed) = match catalog::relation(txn, namespace, table)? {
        Some(Relation::Table(indexed)) if indexed.schema.is_some() => (RelationName::from(&indexed.origin), indexed),
        Some(_) => {
            return Err(Error::invalid(format!(
                "{table} is no SQL table or materialized view, so it can't have an index"
            )));
        }
        None => return Err(objects::missing(ObjectKind::Table, table)),
    };
    let mut positions = Vec::new();
    for column in columns {
        let position = indexed.columns.iter().position(|it| it.name == *column).filter(|it| !positions.contains(it));
        positions
            .push(position.ok_or_else(|| Error::invalid(format!("{column} is no column of {table}, or comes twice")))?);
    }
    let dataset = namespace.dataset(dataset.into_name());
    let id = indexes::add(txn, &dataset, name.as_str(), positions, is_unique)?;
    Ok(Applied { index: Some((dataset, id)), has_added_index: true, ..Applied::default() })
}
