//! A run as lineage records it: its job, its start and end, and what it has done.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::access::Access;
use super::operations::Operations;
use crate::model::clock::TimeMs;
use crate::model::metadata::entity::Entity;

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
    /// The run of the workflow that this run is a step of.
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
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct RunActivity {
    pub accesses: Vec<Access>,
    pub operations: Vec<Operations>,
}
