//! Lineage: which run of which job read or wrote which data. A job is a program, a connector, or the SQL inserts
//! into one dataset.

pub mod open_lineage;
pub mod operations;
pub mod relations;

use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use self::operations::Operations;
use super::clock::TimeMs;
use super::metadata::entity::Entity;
use super::names::Namespace;

/// The key of the entity for data in another system, whose value names that system.
pub const EXTERNAL: &str = "external";

/// `system` is like `postgres://host:5432`, as OpenLineage names one.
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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunId {
    pub job: Entity,
    pub id: Uuid,
    pub started_ms: TimeMs,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Completed,
    Aborted,
    Failed(String),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub id: RunId,
    /// The run of the workflow that it is a step of.
    pub parent: Option<RunId>,
    pub ended: Option<(TimeMs, Outcome)>,
    /// The beginning of an insert's statement.
    pub sql: Option<String>,
}

impl Run {
    pub fn new(id: RunId) -> Self {
        Self { id, parent: None, ended: None, sql: None }
    }

    pub fn is_active_in(&self, window_ms: &Range<TimeMs>) -> bool {
        !window_ms.is_empty()
            && self.id.started_ms < window_ms.end
            && self.ended.as_ref().is_none_or(|(ended_ms, _)| *ended_ms >= window_ms.start)
    }
}

/// What a run has done.
#[derive(Debug, Clone, Default)]
pub struct RunActivity {
    pub accesses: Vec<Access>,
    pub operations: Vec<Operations>,
}
