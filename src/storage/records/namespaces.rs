//! Namespaces. `default` has no record.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::names::Namespace;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct NamespaceRecord {
    pub name: Namespace,
    pub description: String,
    /// Tells the namespace from a deleted namespace of the same name. It is nil for `default`, and for a namespace that
    /// an earlier release created.
    #[serde(default)]
    pub generation: Uuid,
}

impl NamespaceRecord {
    pub fn new(name: Namespace, description: String) -> Self {
        Self { name, description, generation: Uuid::new_v4() }
    }
}
