//! A run's read or write of some data, which may lie in another system.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::metadata::entity::Entity;
use crate::model::names::Namespace;

/// The key of the entity for data in another system, whose value names that system.
pub const EXTERNAL: &str = "external";

/// The entity for data in another system. `system` is named as in OpenLineage, like `postgres://host:5432`.
pub fn external(namespace: &Namespace, system: &str, name: &str) -> Entity {
    Entity::new(namespace, EXTERNAL, format!("{system:.300}")).child("name", format!("{name:.1000}"))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Read,
    Write,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Access {
    pub data: Entity,
    pub mode: Mode,
    pub component: Option<String>,
}
