//! The keys of connections, connectors and their state, pipelines and stream apps.

use uuid::Uuid;

use super::path::Path;
use super::tag::Tag;
use crate::model::names::Namespace;
use crate::storage::records::connectors::{ConnectionRecord, ConnectorRecord, RejectedFile, RejectedFileTotals};
use crate::storage::records::pipelines::{PipelineRecord, StreamAppRecord};

pub fn connections(namespace: &Namespace) -> Path<ConnectionRecord> {
    Path::new(Tag::Connection).name(namespace.as_str())
}

pub fn connection(namespace: &Namespace, id: Uuid) -> Path<ConnectionRecord> {
    connections(namespace).uuid(id)
}

pub fn all_connectors() -> Path<ConnectorRecord> {
    Path::new(Tag::Connector)
}

pub fn connectors(namespace: &Namespace) -> Path<ConnectorRecord> {
    all_connectors().name(namespace.as_str())
}

pub fn connector(namespace: &Namespace, id: Uuid) -> Path<ConnectorRecord> {
    connectors(namespace).uuid(id)
}

/// A key of the state of a connector's tasks. Each kind of state has a type of its own.
pub fn connector_state<T>(connector: Uuid, names: &[&str]) -> Path<T> {
    names.iter().fold(Path::new(Tag::ConnectorState).uuid(connector), |path, name| path.name(name))
}

pub fn rejected_totals(connector: Uuid) -> Path<RejectedFileTotals> {
    connector_state(connector, &["rejected totals"])
}

pub fn rejected_files(connector: Uuid) -> Path<RejectedFile> {
    connector_state(connector, &["rejected file"])
}

/// Later rejections sort first.
pub fn rejected_file(connector: Uuid, id: u64) -> Path<RejectedFile> {
    rejected_files(connector).number(!id)
}

/// The ids of the rejected files that had this name.
pub fn rejections_of_name(connector: Uuid, name: &str) -> Path<u64> {
    connector_state(connector, &["rejected name", name])
}

pub fn rejection_of_name(connector: Uuid, name: &str, id: u64) -> Path<u64> {
    rejections_of_name(connector, name).number(id)
}

pub fn pipelines(namespace: &Namespace) -> Path<PipelineRecord> {
    Path::new(Tag::Pipeline).name(namespace.as_str())
}

pub fn pipeline(namespace: &Namespace, id: Uuid) -> Path<PipelineRecord> {
    pipelines(namespace).uuid(id)
}

pub fn stream_apps(namespace: &Namespace) -> Path<StreamAppRecord> {
    Path::new(Tag::StreamApp).name(namespace.as_str())
}

pub fn stream_app(namespace: &Namespace, id: Uuid) -> Path<StreamAppRecord> {
    stream_apps(namespace).uuid(id)
}
