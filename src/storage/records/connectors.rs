//! Connectors, the connections that they refer to, and the files that they have rejected.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::error::quoted;
use crate::model::lineage::RunId;
use crate::model::metadata::entity::Entity;
use crate::model::names::{Name, Namespace};
use crate::storage::engine::store::LogId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ConnectionKind {
    Ftp,
    Hdfs,
    Jdbc,
}

/// The settings of an external system that connectors refer to. The type has no `Debug`, since it may hold a password.
#[derive(Clone, Serialize, Deserialize)]
pub struct ConnectionRecord {
    pub id: Uuid,
    pub kind: ConnectionKind,
    pub fields: Map<String, Value>,
    pub modified_ms: TimeMs,
}

impl fmt::Display for ConnectionRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.fields.get("name").and_then(Value::as_str).filter(|name| !name.is_empty());
        write!(f, "connection {}", name.map_or_else(|| self.id.to_string(), quoted))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ConnectorRecord {
    pub namespace: Namespace,
    pub id: Uuid,
    pub settings: Map<String, Value>,
    pub modified_ms: TimeMs,
    pub run: Option<ConnectorRun>,
    /// The rows that a sink could not deliver.
    pub dead_letters: LogId,
    /// The dead letters that are to be tried again.
    pub replays: LogId,
}

/// Names the connector by its label, or by its id if it has no label.
impl fmt::Display for ConnectorRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "connector {}",
            self.label().filter(|name| !name.is_empty()).map_or_else(|| self.id.to_string(), quoted)
        )
    }
}

impl ConnectorRecord {
    fn label(&self) -> Option<&str> {
        self.settings.get("connector.name")?.as_str()
    }

    /// The connector's label, or else its id.
    pub fn name(&self) -> String {
        self.label().map_or_else(|| self.id.to_string(), str::to_owned)
    }

    pub fn entity(&self) -> Entity {
        Entity::new(&self.namespace, "connector", self.id)
    }

    pub fn run_id(&self, run: &ConnectorRun) -> RunId {
        RunId { job: self.entity(), id: run.id, started_ms: run.started_ms }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ConnectorRun {
    pub id: Uuid,
    pub started_ms: TimeMs,
    pub topics: Vec<Name>,
    pub tasks: usize,
    pub is_paused: bool,
    pub failure: Option<String>,
}

impl ConnectorRun {
    pub fn is_active(&self) -> bool {
        !self.is_paused && self.failure.is_none()
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RejectedFile {
    /// Counts a connector's rejections, from 1.
    pub id: u64,
    pub name: String,
    pub error: String,
    pub time_ms: TimeMs,
    /// The file's path in the error folder, once it has been moved there.
    pub moved_to: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct RejectedFileTotals {
    pub(in crate::storage) last_id: u64,
    pub listed: u64,
    /// How many entries the limit has pushed out since the list was last empty.
    pub dropped: u64,
}
