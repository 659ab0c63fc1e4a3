//! What the lineage stores beside its runs, whose type is [`crate::model::lineage::Run`].

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::lineage::{Access, RunId};
use crate::model::metadata::entity::Entity;

#[derive(Serialize, Deserialize)]
pub enum LineageEvent {
    Access(Access),
    /// The hash under which the job keeps them for all its runs.
    Operations(Uuid),
}

/// What some runs of a job share: its operations, or under a key of some data, that it has touched that.
#[derive(Serialize, Deserialize)]
pub struct SharedByRuns<T> {
    pub job: Entity,
    /// No run that began after this needs it.
    pub used_ms: TimeMs,
    pub value: T,
}

/// An event that has not gone to the OpenLineage endpoint: a run's start, or else its state.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct UnsentEvent {
    pub run: RunId,
    pub is_start: bool,
    /// Tells one change of the state from the next.
    pub(in crate::storage) change: Uuid,
}
