//! The keys of the nodes of a cluster and of the work that is assigned to them.

use uuid::Uuid;

use super::path::Path;
use super::tag::Tag;
use crate::model::names::{ComponentId, ProgramId};
use crate::storage::records::checkpoints::StateId;
use crate::storage::records::cluster::{Assignment, NodeHeartbeat, NodeRecord};

/// The members of a cluster, by their ids.
pub fn nodes() -> Path<Vec<NodeRecord>> {
    Path::new(Tag::Nodes)
}

pub fn heartbeat(node: Uuid) -> Path<NodeHeartbeat> {
    Path::new(Tag::Heartbeat).uuid(node)
}

/// The secret with which the nodes authenticate to each other.
pub fn node_secret() -> Path<String> {
    Path::new(Tag::NodeSecret)
}

pub fn all_assignments() -> Path<Assignment> {
    Path::new(Tag::Assignment)
}

pub fn assignments(flow: &ProgramId) -> Path<Assignment> {
    all_assignments().program(flow)
}

pub fn assignments_of_flowlet(flowlet: &ComponentId) -> Path<Assignment> {
    assignments(&flowlet.program).name(flowlet.name.as_str())
}

pub fn assignment(flowlet: &ComponentId, instance: usize) -> Path<Assignment> {
    assignments_of_flowlet(flowlet).number(instance as u64)
}

/// In a cluster, counts the timers that a flowlet's instances have set for each other. The value is not JSON.
pub fn remote_timer_count(timers: StateId) -> Path<()> {
    Path::new(Tag::RemoteTimerCount).number(timers.0)
}

/// Counts the services that were registered on a node other than the node that watches their deadline. The value is not
/// JSON.
pub fn stray_services() -> Path<()> {
    Path::new(Tag::StrayServiceCount)
}

/// Whether the key describes the nodes that run now, and so belongs in no backup or migration.
pub fn is_of_nodes(key: &[u8]) -> bool {
    key.first().is_some_and(|tag| {
        [Tag::Nodes as u8, Tag::Heartbeat as u8, Tag::NodeSecret as u8, Tag::Assignment as u8].contains(tag)
    })
}
