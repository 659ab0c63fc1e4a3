//! The keys of the records of datasets, of staged writes and of garbage.

use uuid::Uuid;

use super::path::Path;
use super::tag::Tag;
use crate::model::names::{DatasetName, Namespace};
use crate::storage::records::checkpoints::StateId;
use crate::storage::records::datasets::{DatasetId, DatasetRecord, Garbage, Owner, StagedWritesId};

pub fn all_datasets() -> Path<DatasetRecord> {
    Path::new(Tag::Dataset)
}

pub fn datasets(namespace: &Namespace) -> Path<DatasetRecord> {
    all_datasets().name(namespace.as_str())
}

pub fn dataset(name: &DatasetName) -> Path<DatasetRecord> {
    datasets(&name.namespace).name(name.name.as_str())
}

pub fn all_garbage() -> Path<Garbage> {
    Path::new(Tag::Garbage)
}

pub fn garbage(garbage: Garbage) -> Path<Garbage> {
    let (Garbage::Cells(DatasetId(id)) | Garbage::StagedWrites(StagedWritesId(id)) | Garbage::State(StateId(id))) =
        garbage;
    all_garbage().number(id)
}

/// Those of SQL queries.
pub fn layers_of_queries() -> Path<StagedWritesId> {
    Path::new(Tag::StagedByQuery)
}

/// A node's handles begin as its id does.
pub fn layers_of_node(node: Uuid) -> Path<StagedWritesId> {
    layers_of_queries().raw(&node.to_string().as_bytes()[..8])
}

pub fn staged_layers(owner: Owner<'_>) -> Path<StagedWritesId> {
    match owner {
        Owner::Job(job) => Path::new(Tag::StagedByJob).program(job),
        Owner::Query(handle) => layers_of_queries().name(&handle.to_string()),
    }
}

pub fn staged_layer(owner: Owner<'_>, layer: StagedWritesId) -> Path<StagedWritesId> {
    staged_layers(owner).number(layer.0)
}
