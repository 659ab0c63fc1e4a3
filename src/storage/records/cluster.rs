//! The nodes of a cluster, their heartbeats, and the assignments of flowlet instances to them.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::incidents::Incident;
use crate::model::names::ComponentId;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub id: Uuid,
    /// The URL at which the other nodes reach this node.
    pub url: String,
    /// The node's machine and data directory, by which a restarted node recognizes its previous record.
    #[serde(rename = "seat")]
    pub location: String,
}

/// The status that a node writes each second.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct NodeHeartbeat {
    pub beats: u64,
    /// The node's system services that are down, each with the reason.
    #[serde(rename = "troubles")]
    pub down_services: Vec<(String, String)>,
    pub tasks: Vec<TaskStatus>,
    #[serde(default)]
    pub incidents: Vec<Incident>,
}

/// The status of one task of a connector's run.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TaskStatus {
    pub run: Uuid,
    /// The error that keeps the task from making progress, if there is one.
    #[serde(rename = "trouble")]
    pub blocking_error: Option<String>,
    pub last_error: Option<(TimeMs, String)>,
    pub last_progress: Option<TimeMs>,
}

/// The placement of one flowlet instance on a node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub flowlet: ComponentId,
    pub instance: usize,
    pub instances: usize,
    /// The id of the remote-instance actor that wrote the assignment, which tells that actor from its predecessors.
    #[serde(rename = "envoy")]
    pub remote_instance: Uuid,
    pub node: Uuid,
    /// An id that is new each time that the instance is placed.
    pub ticket: Uuid,
    /// False once the instance is to stop.
    pub is_wanted: bool,
    pub state: AssignmentState,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum AssignmentState {
    Starting,
    Running,
    Restarting(String),
    Stopped,
    Failed(String),
}
