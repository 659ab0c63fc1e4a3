//! The metadata of entities. A record and its entries in the search index change in one commit.

pub mod search;
pub mod system;
pub mod upgrade;

use super::records::keys;
use super::records::metadata::IndexEntry;
use super::txn::Txn;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};
use crate::model::lineage::RunId;
use crate::model::metadata::entity::{Entity, EntityKind};
use crate::model::metadata::terms::Terms;
use crate::model::metadata::{Annotations, CREATED_PROPERTY, Change, Metadata, NAME_PROPERTY};
use crate::model::names::StreamId;

/// The entity of a stream, which is of the kind `topic` if the stream belongs to a topic.
pub fn of_stream(txn: &mut Txn, id: &StreamId) -> Result<Entity> {
    let key = if txn.get(keys::topic(id).bytes())?.is_some() { "topic" } else { "stream" };
    Ok(Entity::new(&id.namespace, key, &id.name))
}

pub fn get(txn: &mut Txn, entity: &Entity) -> Result<Metadata> {
    Ok(txn.load(&keys::metadata(entity))?.unwrap_or_else(|| Metadata::empty(entity.clone())))
}

fn replace(txn: &mut Txn, old: &Metadata, new: &Metadata) {
    if old == new {
        return;
    }
    let (key, kind) = (keys::metadata(&new.entity), new.entity.kind());
    let [(old_terms, was_hidden), (new_terms, is_hidden)] =
        [old, new].map(|record| (Terms::of(record).0, record.name().starts_with('_')));
    for term in old_terms.keys().filter(|term| !new_terms.contains_key(*term)) {
        txn.delete(keys::index_entry(&new.entity, term).bytes());
    }
    for (term, weight) in
        new_terms.iter().filter(|(term, weight)| was_hidden != is_hidden || old_terms.get(*term) != Some(weight))
    {
        txn.save(&keys::index_entry(&new.entity, term), &IndexEntry(*weight, kind, is_hidden));
    }
    if new_terms.is_empty() { txn.delete(key.bytes()) } else { drop(txn.save(&key, new)) }
}

/// Changes the user scope. The entity need not exist yet, and keeps this metadata once it is created.
pub fn change(txn: &mut Txn, entity: &Entity, custom_type: Option<&str>, change: &Change) -> Result<()> {
    let old = get(txn, entity)?;
    let custom_type = custom_type.map(str::to_owned).or(old.custom_type.clone());
    let new = Metadata { user: change.apply(old.user.clone())?, custom_type, ..old.clone() };
    if new.user != old.user {
        // A topic's metadata is stored under its id, so a topic that is created later with this name would not get the
        // change.
        let is_unknown = |(key, name): &&(String, String)| key == "topic" && uuid::Uuid::try_parse(name).is_err();
        if let Some((_, name)) = entity.parts.first().filter(is_unknown) {
            return Err(Error::not_found(format!("topic {} does not exist", quoted(name))));
        }
        copy_to_current_runs(txn, &old)?;
    }
    replace(txn, &old, &new);
    Ok(())
}

/// Sets the system scope. The time of creation stays, and the name is the entity's unless one is given.
pub fn describe(txn: &mut Txn, entity: &Entity, mut system: Annotations, now_ms: TimeMs) -> Result<()> {
    let old = get(txn, entity)?;
    let created = old.system.properties.get(CREATED_PROPERTY).cloned().unwrap_or_else(|| now_ms.to_string());
    system.properties.entry(NAME_PROPERTY.to_owned()).or_insert_with(|| entity.name().to_owned());
    replace(txn, &old, &Metadata { system: system.with(CREATED_PROPERTY, created), ..old.clone() });
    Ok(())
}

/// Gives a renamed entity the tags and properties that users gave it under its old name.
pub fn copy_user_scope(txn: &mut Txn, from: &Entity, to: &Entity) -> Result<()> {
    let (user, old) = (get(txn, from)?.user, get(txn, to)?);
    if !user.is_empty() {
        replace(txn, &old, &Metadata { user, ..old.clone() });
    }
    Ok(())
}

/// Removes the metadata of the entity, and of all entities within it.
pub fn forget(txn: &mut Txn, entity: &Entity) -> Result<()> {
    for old in txn.load_all(&keys::metadata(entity))? {
        if !old.user.is_empty() {
            copy_to_current_runs(txn, &old)?;
        }
        replace(txn, &old, &Metadata::empty(old.entity.clone()));
    }
    Ok(())
}

/// Copies the user scope of `old`, which is about to change, to each current run that may need it and has no copy yet.
/// See [`super::lineage::as_of`].
fn copy_to_current_runs(txn: &mut Txn, old: &Metadata) -> Result<()> {
    let entity = &old.entity;
    if !entity.is_data() && !matches!(entity.kind(), EntityKind::Application | EntityKind::Program) {
        return Ok(());
    }
    for run in txn.load_all(&keys::runs(&entity.namespace))?.iter().map(RunId::from) {
        let key = keys::kept_metadata(&run, entity);
        if (entity.is_data() || run.job.parts.starts_with(&entity.parts)) && txn.get(key.bytes())?.is_none() {
            txn.save(&key, &old.user);
        }
    }
    Ok(())
}
