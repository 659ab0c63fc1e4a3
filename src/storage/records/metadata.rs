//! The entries of the search index. The metadata itself is a [`crate::model::metadata::Metadata`].

use serde::{Deserialize, Serialize};

use crate::model::metadata::entity::EntityKind;

/// An entry of the index: the term's weight, and the entity's kind and whether it is hidden.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct IndexEntry(pub u32, pub EntityKind, pub bool);
