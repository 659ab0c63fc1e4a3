//! Carries out the statements that change what exists. Each is a plain function over one transaction, so it happens
//! whole or not at all, and is serializable with everything else that uses the catalog.

mod create;
mod objects;
mod remove;
pub mod show;

use std::sync::Arc;

use self::objects::find_of_kind;
pub use self::objects::{Applied, find, find_index};
use super::definition::{Definition, IfExists, ObjectKind};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::names::Namespace;
use crate::model::table_schema::TableColumn;
use crate::storage::catalog::{datasets, namespaces, streams};
use crate::storage::records::plain_views::RelationName;
use crate::storage::txn::Txn;

pub fn apply(txn: &mut Txn, namespace: &Namespace, definition: &Definition, now_ms: TimeMs) -> Result<Applied> {
    namespaces::check_exists(txn, namespace)?;
    match definition {
        Definition::Create { name, object, if_exists } => {
            create::create(txn, namespace, name, object, *if_exists, now_ms)
        }
        Definition::AddColumns { kind, name, may_be_missing, columns } => {
            if let Some(relation) = find_of_kind(txn, namespace, *kind, name, *may_be_missing)? {
                add_columns(txn, namespace, relation, columns, now_ms)?;
            }
            Ok(Applied::default())
        }
        Definition::Drop { kind: ObjectKind::Index, names, may_be_missing, .. } => {
            remove::drop_indexes(txn, namespace, names, *may_be_missing).map(|()| Applied::default())
        }
        Definition::Drop { kind, names, may_be_missing, cascades } => {
            let found = names.iter().map(|name| find_of_kind(txn, namespace, *kind, name, *may_be_missing).transpose());
            let relations = found.flatten().collect::<Result<Vec<_>>>()?;
            remove::drop_relations(txn, namespace, &relations, *cascades, now_ms)
        }
        Definition::Truncate(names) => {
            names.iter().try_for_each(|name| remove::truncate(txn, namespace, name)).map(|()| Applied::default())
        }
    }
}

fn add_columns(
    txn: &mut Txn,
    namespace: &Namespace,
    relation: RelationName,
    added: &[(TableColumn, IfExists)],
    now_ms: TimeMs,
) -> Result<()> {
    let extend = |columns: &mut Vec<TableColumn>| {
        for (column, if_exists) in added {
            match columns.iter().any(|old| old.name.to_lowercase() == column.name.to_lowercase()) {
                false => columns.push(column.clone()),
                true if *if_exists == IfExists::Keep => {}
                true => return Err(Error::conflict(format!("the column {} exists already", column.name))),
            }
        }
        create::check_columns(columns)
    };
    match relation {
        RelationName::Stream(name) => {
            let id = namespace.stream(name);
            let schema = streams::get(txn, &id)?.schema.map(Arc::unwrap_or_clone);
            let mut schema =
                schema.ok_or_else(|| Error::invalid(format!("{id} has no columns; CREATE STREAM gives it some")))?;
            extend(&mut schema.columns)?;
            streams::declare(txn, &id, schema, None, now_ms)
        }
        RelationName::Dataset(name) | RelationName::View(name) => {
            let name = namespace.dataset(name);
            let mut spec = datasets::get(txn, &name)?.spec;
            spec.table.iter_mut().try_for_each(|table| extend(&mut Arc::make_mut(table).columns))?;
            datasets::redefine(txn, &name, spec, now_ms)
        }
    }
}
