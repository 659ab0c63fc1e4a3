//! The keys of the lineage. After its tag, each begins with a namespace.

use uuid::Uuid;

use super::path::Path;
use super::tag::Tag;
use crate::model::lineage::operations::Operations;
use crate::model::lineage::{Run, RunId};
use crate::model::metadata::Annotations;
use crate::model::metadata::entity::Entity;
use crate::model::names::Namespace;
use crate::storage::engine::store::KeyRange;
use crate::storage::records::lineage::{LineageEvent, SharedByRuns, UnsentEvent};

pub fn all_lineage_runs() -> Path<Run> {
    Path::new(Tag::LineageRun)
}

/// The runs of a job, or of all jobs within an entity.
pub fn lineage_runs(scope: &Entity) -> Path<Run> {
    all_lineage_runs().entity(scope)
}

/// Later runs sort first.
pub fn lineage_run(run: &RunId) -> Path<Run> {
    lineage_runs(&run.job).name("").number(!run.started_ms).uuid(run.id)
}

pub fn lineage_events(run: &RunId) -> Path<LineageEvent> {
    Path::new(Tag::LineageEvent).run(run)
}

pub fn lineage_event(run: &RunId, hash: Uuid) -> Path<LineageEvent> {
    lineage_events(run).uuid(hash)
}

/// The jobs that have touched the data.
pub fn touches(data: &Entity) -> Path<SharedByRuns<()>> {
    Path::new(Tag::JobByData).entity(data).name("")
}

pub fn touch(data: &Entity, job: &Entity) -> Path<SharedByRuns<()>> {
    touches(data).entity(job)
}

pub fn operations(job: &Entity, hash: Uuid) -> Path<SharedByRuns<Operations>> {
    Path::new(Tag::FieldOperations).entity(job).name("").uuid(hash)
}

/// The ranges of all [`SharedByRuns`] records.
pub fn shared_by_runs() -> [KeyRange; 2] {
    [Tag::JobByData, Tag::FieldOperations].map(|tag| Path::<()>::new(tag).range())
}

/// The users' metadata as it was when the run began.
pub fn all_kept_metadata(run: &RunId) -> Path<Annotations> {
    Path::new(Tag::MetadataAsOfRun).run(run)
}

pub fn kept_metadata(run: &RunId, entity: &Entity) -> Path<Annotations> {
    all_kept_metadata(run).entity(entity)
}

pub fn all_unsent() -> Path<UnsentEvent> {
    Path::new(Tag::UnsentLineage)
}

/// The event of a run's start sorts before the event of its latest state.
pub fn unsent(run: &RunId, is_start: bool) -> Path<UnsentEvent> {
    all_unsent().name(run.job.namespace.as_str()).number(run.started_ms).uuid(run.id).number(u64::from(!is_start))
}

pub fn lineage_of(namespace: &Namespace) -> [KeyRange; 6] {
    [Tag::LineageRun, Tag::LineageEvent, Tag::JobByData, Tag::FieldOperations, Tag::MetadataAsOfRun, Tag::UnsentLineage]
        .map(|tag| Path::<()>::new(tag).name(namespace.as_str()).range())
}
