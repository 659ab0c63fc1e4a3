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
    /// A published layer that is not yet folded into the cells.
    #[serde(rename = "layer")]
    pub staged_writes: Option<StagedWrites>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct StagedWritesId(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct StagedWrites {
    pub id: StagedWritesId,
    /// Once it is published, its cells count as written at this time.
    pub published_ms: Option<TimeMs>,
}

impl StagedWrites {
    pub fn staged(id: StagedWritesId) -> Self {
        Self { id, published_ms: None }
    }
}

/// Who stages a layer.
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
