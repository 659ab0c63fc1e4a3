//! Datasets, their staged writes, and the garbage that waits for the dataset cleaner.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::checkpoints::StateId;
use crate::model::clock::TimeMs;
use crate::model::dataset::DatasetSpec;
use crate::model::names::{DatasetName, ProgramId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct DatasetId(pub u64);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DatasetRecord {
    pub name: DatasetName,
    pub id: DatasetId,
    pub spec: DatasetSpec,
    /// Staged writes that are published but not yet folded into the cells.
    #[serde(rename = "layer")]
    pub staged_writes: Option<StagedWrites>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct StagedWritesId(pub u64);

/// One owner's staged writes to one dataset. See [`crate::storage::dataset::staged_writes`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct StagedWrites {
    pub id: StagedWritesId,
    /// The time of publication, at which all of the cells count as written.
    pub published_ms: Option<TimeMs>,
}

impl StagedWrites {
    pub fn staged(id: StagedWritesId) -> Self {
        Self { id, published_ms: None }
    }
}

/// The job or the SQL query that stages writes.
#[derive(Clone, Copy)]
pub enum StagingOwner<'a> {
    Job(&'a ProgramId),
    Query(Uuid),
}

/// Keys that nothing refers to any more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Garbage {
    Cells(DatasetId),
    #[serde(rename = "Layer")]
    StagedWrites(StagedWritesId),
    State(StateId),
}
