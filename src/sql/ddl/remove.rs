//! `DROP` and `TRUNCATE`.

use indexmap::IndexSet;

use super::objects::{self, Applied, Object};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, listed};
use crate::model::names::Namespace;
use crate::sql::definition::ObjectKind;
use crate::storage::catalog::{datasets, indexes, materialized_views, plain_views, streams};
use crate::storage::records::keys;
use crate::storage::records::plain_views::{PlainView, RelationName};
use crate::storage::txn::Txn;

pub fn drop_indexes(txn: &mut Txn, namespace: &Namespace, names: &[String], may_be_missing: bool) -> Result<()> {
    names.iter().try_for_each(|name| match objects::find_index(txn, namespace, name)? {
        Some((dataset, index)) => indexes::remove(txn, &dataset, index.id),
        None if may_be_missing => Ok(()),
        None => Err(objects::missing(ObjectKind::Index, name)),
    })
}

/// The views of either kind that read a relation. `views` are all plain views.
fn dependents(
    txn: &mut Txn,
    namespace: &Namespace,
    views: &[PlainView],
    relation: &RelationName,
) -> Result<Vec<RelationName>> {
    let materialized = match relation {
        RelationName::Dataset(name) => materialized_views::readers_of_dataset(txn, &namespace.dataset(name.clone()))?,
        RelationName::Stream(name) => materialized_views::readers_of_stream(txn, &namespace.stream(name.clone()))?,
        RelationName::View(name) => match views.iter().find(|view| view.name == *name) {
            Some(view) => plain_views::materialized_readers(txn, namespace, view)?,
            None => Vec::new(),
        },
    };
    let plain = views.iter().filter(|view| view.inputs.iter().any(|input| input.relation == *relation));
    let plain = plain.map(|view| RelationName::View(view.name.clone()));
    Ok(materialized.into_iter().map(RelationName::Dataset).chain(plain).collect())
}

pub fn drop_relations(
    txn: &mut Txn,
    namespace: &Namespace,
    named: &[RelationName],
    cascades: bool,
    now_ms: TimeMs,
) -> Result<Applied> {
    // A search in depth, which lists each relation behind all that depend on it.
    let (views, mut seen, mut order) = (txn.load_all(&keys::plain_views(namespace))?, IndexSet::new(), Vec::new());
    let mut stack: Vec<_> = named.iter().map(|relation| (relation.clone(), false)).collect();
    while let Some((relation, is_searched)) = stack.pop() {
        if is_searched {
            order.push(relation);
        } else if seen.insert(relation.clone()) {
            let dependents = dependents(txn, namespace, &views, &relation)?;
            stack.push((relation, true));
            stack.extend(dependents.into_iter().map(|dependent| (dependent, false)));
        }
    }
    let names =
        |are_named| listed(seen.iter().filter(|it| named.contains(it) == are_named).map(|it| it.clone().into_name()));
    if !cascades && seen.iter().any(|relation| !named.contains(relation)) {
        return Err(Error::conflict(format!(
            "{} can't be dropped while these views depend on it: {}; first drop them, or add CASCADE",
            names(true),
            names(false)
        )));
    }
    let mut applied = Applied::default();
    order.into_iter().try_for_each(|relation| drop_one(txn, namespace, relation, &mut applied, now_ms))?;
    Ok(applied)
}

fn drop_one(
    txn: &mut Txn,
    namespace: &Namespace,
    relation: RelationName,
    applied: &mut Applied,
    now_ms: TimeMs,
) -> Result<()> {
    match relation {
        RelationName::View(name) => txn.delete(keys::plain_view(namespace, &name).bytes()),
        RelationName::Stream(name) => {
            let id = namespace.stream(name);
            streams::check_ordinary(&id)?;
            streams::delete(txn, &id)?;
            applied.dropped_streams.push(id);
        }
        RelationName::Dataset(name) => {
            let name = namespace.dataset(name);
            match txn.load(&keys::materialized_view(&name))? {
                Some(_) => materialized_views::drop(txn, &name, now_ms)?,
                None => datasets::delete(txn, &name)?,
            }
            applied.dropped_datasets.push(name);
        }
    }
    Ok(())
}

pub fn truncate(txn: &mut Txn, namespace: &Namespace, name: &str) -> Result<()> {
    match objects::find(txn, namespace, name)?.ok_or_else(|| objects::missing(ObjectKind::Table, name))? {
        Object { kind: Some(ObjectKind::Table), relation, .. } => {
            datasets::truncate(txn, &namespace.dataset(relation.into_name()))
        }
        Object { kind: Some(ObjectKind::Stream), relation, .. } => {
            streams::truncate(txn, &namespace.stream(relation.into_name()))
        }
        Object { description, .. } => {
            Err(Error::invalid(format!("{name} is {description}; TRUNCATE takes a SQL table or a typed stream")))
        }
    }
}
