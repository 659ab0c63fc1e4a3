//! Resolves the entities that users name in requests for metadata, which takes look-ups in the catalog.

use super::{namespaces, topics};
use crate::model::error::{self, Result};
use crate::model::metadata::Change;
use crate::model::metadata::entity::Entity;
use crate::model::names::Name;
use crate::storage::metadata;
use crate::storage::txn::Txn;

/// The entity that a user means. A user may refer to a topic by its name, or as a stream.
pub fn resolve(txn: &mut Txn, mut entity: Entity) -> Result<Entity> {
    let first = match entity.parts.first().map(|(key, value)| (key.as_str(), value)) {
        Some(("topic", name)) => match topics::find(txn, &entity.namespace, name) {
            // The lineage of a deleted topic is still known by its id.
            Err(error) if error.kind == error::Kind::NotFound => None,
            topic => Some(topic?.id),
        },
        Some(("stream", name)) => Name::parse("stream", name).ok().map(|name| entity.namespace.stream(name)),
        _ => None,
    };
    if let Some(id) = first {
        entity.parts.splice(..1, metadata::of_stream(txn, &id)?.parts);
    }
    Ok(entity)
}

/// [`metadata::change`] for an entity as a user names it. Its namespace must exist.
pub fn change_metadata(txn: &mut Txn, entity: Entity, custom_type: Option<&str>, change: &Change) -> Result<()> {
    let entity = resolve(txn, entity)?;
    namespaces::check_exists(txn, &entity.namespace)?;
    metadata::change(txn, &entity, custom_type, change)
}
