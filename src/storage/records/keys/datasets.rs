//! The keys of the records of datasets, of their changelogs, of staged writes, of garbage and of plain views.

use uuid::Uuid;

use super::path::Path;
use super::tag::Tag;
use crate::model::names::{DatasetName, Name, Namespace};
use crate::storage::records::checkpoints::StateId;
use crate::storage::records::datasets::{
    ChangelogRecord, DatasetId, DatasetRecord, Garbage, StagedWritesId, StagingOwner,
};
use crate::storage::records::materialized_views::ViewId;
use crate::storage::records::plain_views::PlainView;

pub fn all_datasets() -> Path<DatasetRecord> {
    Path::new(Tag::Dataset)
}

pub fn datasets(namespace: &Namespace) -> Path<DatasetRecord> {
    all_datasets().name(namespace.as_str())
}

pub fn dataset(name: &DatasetName) -> Path<DatasetRecord> {
    datasets(&name.namespace).name(name.name.as_str())
}

pub fn plain_views(namespace: &Namespace) -> Path<PlainView> {
    Path::new(Tag::PlainView).name(namespace.as_str())
}

pub fn plain_view(namespace: &Namespace, name: &Name) -> Path<PlainView> {
    plain_views(namespace).name(name.as_str())
}

pub fn all_changelogs() -> Path<ChangelogRecord> {
    Path::new(Tag::Changelog)
}

pub fn changelogs(namespace: &Namespace) -> Path<ChangelogRecord> {
    all_changelogs().name(namespace.as_str())
}

pub fn changelog(dataset: &DatasetName) -> Path<ChangelogRecord> {
    changelogs(&dataset.namespace).name(dataset.name.as_str())
}

pub fn all_garbage() -> Path<Garbage> {
    Path::new(Tag::Garbage)
}

pub fn garbage(garbage: Garbage) -> Path<Garbage> {
    let (Garbage::Cells(DatasetId(id))
    | Garbage::StagedWrites(StagedWritesId(id))
    | Garbage::State(StateId(id))
    | Garbage::ViewState(ViewId(id))
    | Garbage::Index(_, id)) = garbage;
    all_garbage().number(id)
}

/// The unpublished staged writes of all SQL queries.
pub fn staged_by_queries() -> Path<StagedWritesId> {
    Path::new(Tag::StagedByQuery)
}

/// The unpublished staged writes of one node's queries. A query's handle begins with the same 8 characters as its
/// node's id.
pub fn staged_by_node(node: Uuid) -> Path<StagedWritesId> {
    staged_by_queries().raw(&node.to_string().as_bytes()[..8])
}

pub fn staged_by(owner: StagingOwner<'_>) -> Path<StagedWritesId> {
    match owner {
        StagingOwner::Job(job) => Path::new(Tag::StagedByJob).program(job),
        StagingOwner::Query(handle) => staged_by_queries().name(&handle.to_string()),
    }
}

pub fn staged_entry(owner: StagingOwner<'_>, staged: StagedWritesId) -> Path<StagedWritesId> {
    staged_by(owner).number(staged.0)
}
