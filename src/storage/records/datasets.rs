//! Datasets, their changelogs and staged writes, and the garbage that waits for the dataset cleaner.

use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::checkpoints::{FlowletId, StateId, ViewId};
use crate::model::clock::TimeMs;
use crate::model::dataset::DatasetSpec;
use crate::model::names::{DatasetName, Name, ProgramId};
use crate::storage::engine::store::LogId;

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
    /// The log to which writers append their changes, while the dataset has a [`ChangelogRecord`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changelog: Option<LogId>,
    /// Whether this is a materialized view whose rows must not be shown yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_filling: bool,
}

impl DatasetRecord {
    pub fn new(name: DatasetName, id: DatasetId, spec: DatasetSpec) -> Self {
        Self { name, id, spec, staged_writes: None, changelog: None, is_filling: false }
    }
}

/// The readers of a dataset's changelog. See [`crate::storage::catalog::changelogs`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ChangelogRecord {
    pub dataset: DatasetName,
    pub log: LogId,
    /// A random number by which clients know this log. Its id would not do, since a restored store uses ids again.
    pub generation: u32,
    pub flowlets: Vec<FlowletReader>,
    #[serde(default)]
    pub views: Vec<ViewId>,
    /// The log's time when staged writes were last folded. The changes up to an earlier time may hold a part of them.
    #[serde(default)]
    pub folded_ms: TimeMs,
    /// The end of the clients' lease, or 0 if there has been no client.
    pub leased_until_ms: TimeMs,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FlowletReader {
    pub id: FlowletId,
    pub app: Name,
    pub flow: Name,
    pub flowlet: Name,
}

impl fmt::Display for FlowletReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.app, self.flow, self.flowlet)
    }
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
    /// The entries of an index that has been dropped, by the id of that index.
    Index(DatasetId, u64),
    ViewState(ViewId),
}
