//! The keys of the registry's services and configuration values.

use super::path::Path;
use super::tag::Tag;
use crate::model::names::{Namespace, ProgramId};
use crate::model::registry::ServiceId;
use crate::storage::records::registry::{ServiceRecord, ValueRecord};

pub fn all_services() -> Path<ServiceRecord> {
    Path::new(Tag::Service)
}

pub fn services(namespace: &Namespace) -> Path<ServiceRecord> {
    all_services().name(namespace.as_str())
}

pub fn service(namespace: &Namespace, id: &str) -> Path<ServiceRecord> {
    services(namespace).name(id)
}

/// The id under which a running custom service is in the registry.
pub fn announced(program: &ProgramId) -> Path<ServiceId> {
    Path::new(Tag::AnnouncedService).program(program)
}

pub fn values(namespace: &Namespace) -> Path<ValueRecord> {
    Path::new(Tag::ConfigValue).name(namespace.as_str())
}

pub fn value(namespace: &Namespace, id: &str) -> Path<ValueRecord> {
    values(namespace).name(id)
}

/// Counters of a namespace's services and values, which are not JSON.
pub fn registry_counts(namespace: &Namespace) -> Path<()> {
    Path::new(Tag::RegistryCount).name(namespace.as_str())
}

pub fn registry_count(namespace: &Namespace, what: &str) -> Path<()> {
    registry_counts(namespace).name(what)
}
