//! What the lineage stores beside its runs, whose type is [`crate::model::lineage::Run`].

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::lineage::{Access, RunId};
use crate::model::metadata::entity::Entity;

/// One thing that a run did.
#[derive(Serialize, Deserialize)]
pub enum LineageEvent {
    Access(Access),
    /// Field operations, by the hash under which the job stores them once for all of its runs.
    Operations(Uuid),
}

/// A record that several runs of a job share: either field operations, or the fact that the job has touched some data.
#[derive(Serialize, Deserialize)]
pub struct SharedByRuns<T> {
    pub job: Entity,
    /// When a run last used the record. No run that began after this time needs it.
    pub used_ms: TimeMs,
    pub value: T,
}

/// An event that has not been sent to the OpenLineage endpoint: either a run's start or its latest state.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct UnsentEvent {
    pub run: RunId,
    pub is_start: bool,
    /// Tells one change of the state from the next.
    pub(in crate::storage) change: Uuid,
}
