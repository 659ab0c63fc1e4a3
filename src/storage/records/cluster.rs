//! The nodes of a cluster, their heartbeats, and the assignments of flowlet instances to them.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::incidents::Incident;
use crate::model::names::ComponentId;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub id: Uuid,
    /// Where the others reach it.
    pub url: String,
    /// Its machine and its data directory, by which a node that restarts knows its predecessor.
    #[serde(rename = "seat")]
    pub location: String,
}

/// What a node says of itself each second.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct NodeHeartbeat {
    pub beats: u64,
    /// Its system services that are down, each with the reason.
    #[serde(rename = "troubles")]
    pub down_services: Vec<(String, String)>,
    pub tasks: Vec<TaskStatus>,
    #[serde(default)]
    pub incidents: Vec<Incident>,
}

/// Of a task of a connector's run.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TaskStatus {
    pub run: Uuid,
    #[serde(rename = "trouble")]
    pub blocking_error: Option<String>,
    pub last_error: Option<(TimeMs, String)>,
    pub last_progress: Option<TimeMs>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub flowlet: ComponentId,
    pub instance: usize,
    pub instances: usize,
    /// Who has written it, of those that have stood for this instance.
    #[serde(rename = "envoy")]
    pub remote_instance: Uuid,
    pub node: Uuid,
    /// New each time that the instance is placed.
    pub ticket: Uuid,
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
