//! The keys of metadata and of its search index.

use super::path::Path;
use super::tag::Tag;
use crate::model::metadata::Metadata;
use crate::model::metadata::entity::Entity;
use crate::model::names::Namespace;
use crate::storage::records::metadata::IndexEntry;

pub fn metadata(entity: &Entity) -> Path<Metadata> {
    Path::new(Tag::Metadata).entity(entity)
}

/// The metadata of the entities whose paths begin with `first_key`.
pub fn metadata_under(namespace: &Namespace, first_key: &str) -> Path<Metadata> {
    metadata(&Entity::root(namespace)).name(first_key)
}

pub fn index(namespace: &Namespace) -> Path<IndexEntry> {
    Path::new(Tag::SearchIndex).name(namespace.as_str())
}

/// An entry of the search index. Its key ends in the key of the entity's metadata.
pub fn index_entry(entity: &Entity, term: &str) -> Path<IndexEntry> {
    index(&entity.namespace).name(term).raw(metadata(entity).bytes())
}
