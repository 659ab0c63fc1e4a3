//! The keys of the records of materialized views.

use super::path::Path;
use super::tag::Tag;
use crate::model::names::{DatasetName, Namespace};
use crate::storage::records::materialized_views::{MaterializedViewRecord, ViewDefinition, ViewId, ViewProgress};

pub fn all_materialized_views() -> Path<MaterializedViewRecord> {
    Path::new(Tag::MaterializedView)
}

pub fn materialized_views(namespace: &Namespace) -> Path<MaterializedViewRecord> {
    all_materialized_views().name(namespace.as_str())
}

pub fn materialized_view(name: &DatasetName) -> Path<MaterializedViewRecord> {
    materialized_views(&name.namespace).name(name.name.as_str())
}

pub fn view_definition(view: ViewId) -> Path<ViewDefinition> {
    Path::new(Tag::ViewDefinition).number(view.0)
}

pub fn all_view_progress() -> Path<ViewProgress> {
    Path::new(Tag::ViewProgress)
}

pub fn view_progress(view: ViewId) -> Path<ViewProgress> {
    all_view_progress().number(view.0)
}
