//! The records of connectors, and of the connections that they may refer to. A connector is started exactly while
//! its record has a run.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};
use crate::model::lineage::{Outcome, Run, RunId};
use crate::model::metadata::entity::Entity;
use crate::model::names::{Name, Namespace};
use crate::storage::engine::store::{LogId, LogOp};
use crate::storage::records::keys::{self, Path};
use crate::storage::txn::Txn;
use crate::storage::{lineage, metadata};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ConnectionKind {
    Ftp,
    Hdfs,
    Jdbc,
}

/// It has no `Debug`, since it may hold a password.
#[derive(Clone, Serialize, Deserialize)]
pub struct ConnectionRecord {
    pub id: Uuid,
    pub kind: ConnectionKind,
    pub fields: Map<String, Value>,
    pub modified_ms: TimeMs,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ConnectorRecord {
    pub namespace: Namespace,
    pub id: Uuid,
    pub settings: Map<String, Value>,
    pub modified_ms: TimeMs,
    pub run: Option<ConnectorRun>,
    /// The rows that a sink could not deliver, and those of them that are to be tried again.
    pub dead_letters: LogId,
    pub replays: LogId,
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

/// For messages, which name a connector by its id only if it has no label.
impl fmt::Display for ConnectorRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "connector {}",
            self.label().filter(|name| !name.is_empty()).map_or_else(|| self.id.to_string(), quoted)
        )
    }
}

impl fmt::Display for ConnectionRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.fields.get("name").and_then(Value::as_str).filter(|name| !name.is_empty());
        write!(f, "connection {}", name.map_or_else(|| self.id.to_string(), quoted))
    }
}

impl ConnectorRecord {
    fn label(&self) -> Option<&str> {
        self.settings.get("connector.name")?.as_str()
    }

    /// Its label, or else its id.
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

impl ConnectorRun {
    pub fn is_active(&self) -> bool {
        !self.is_paused && self.failure.is_none()
    }
}

/// What a run counts, in the commits of its work.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Counter {
    Rows,
    Bytes,
    /// Rows that a sink made dead letters, or files that a source refused.
    Rejected,
    /// Rows that expired before a sink read them.
    Missed,
}

impl Counter {
    pub const ALL: [Self; 4] = [Self::Rows, Self::Bytes, Self::Rejected, Self::Missed];

    pub fn name(self) -> &'static str {
        ["rows", "bytes", "rejected", "missed"][self as usize]
    }

    /// Its value is a counter, and not JSON.
    pub fn key(self, connector: Uuid) -> Path<()> {
        keys::connector_state(connector, &["count", self.name()])
    }
}

pub fn get(txn: &mut Txn, namespace: &Namespace, id: Uuid) -> Result<ConnectorRecord> {
    txn.load(&keys::connector(namespace, id))?.ok_or_else(|| Error::not_found(format!("connector {id} does not exist")))
}

/// Lineage follows the run that it has.
pub fn save(txn: &mut Txn, connector: &ConnectorRecord, now_ms: TimeMs) -> Result<()> {
    let key = keys::connector(&connector.namespace, connector.id);
    match (txn.load(&key)?.and_then(|old| old.run), &connector.run) {
        (Some(old), None) => lineage::end(txn, &connector.run_id(&old), Outcome::Completed, now_ms)?,
        (_, Some(run @ ConnectorRun { failure: Some(failure), .. })) => {
            lineage::end(txn, &connector.run_id(run), Outcome::Failed(failure.clone()), now_ms)?;
        }
        (old, Some(run)) if old.as_ref().is_none_or(|old| old.id != run.id) => {
            lineage::begin(txn, &Run::new(connector.run_id(run)))
        }
        _ => {}
    }
    txn.save_entity("connectors", &key, connector)
}

pub fn check_stopped(connector: &ConnectorRecord) -> Result<()> {
    connector.run.as_ref().map_or(Ok(()), |_| Err(Error::conflict(format!("{connector} is started; first stop it"))))
}

pub fn delete(txn: &mut Txn, connector: &ConnectorRecord) -> Result<()> {
    check_stopped(connector)?;
    metadata::forget(txn, &connector.entity())?;
    txn.delete(keys::connector(&connector.namespace, connector.id).bytes());
    [connector.dead_letters, connector.replays].into_iter().for_each(|log| txn.change_log(log, LogOp::Drop));
    txn.delete_range(keys::connector_state::<()>(connector.id, &[]).range())
}

pub fn connection(txn: &mut Txn, namespace: &Namespace, kind: ConnectionKind, id: Uuid) -> Result<ConnectionRecord> {
    let missing = || Error::not_found(format!("{} connection {id} does not exist", format!("{kind:?}").to_uppercase()));
    txn.load(&keys::connection(namespace, id))?.filter(|connection| connection.kind == kind).ok_or_else(missing)
}

pub fn delete_connection(txn: &mut Txn, namespace: &Namespace, connection: &ConnectionRecord) -> Result<()> {
    let id = connection.id;
    let refers = |connector: &ConnectorRecord| {
        connector.settings.values().any(|value| value.as_str().and_then(|text| text.parse().ok()) == Some(id))
    };
    if let Some(user) = txn
        .load_all(&keys::connectors(namespace))?
        .iter()
        .find(|connector| connector.run.is_some() && refers(connector))
    {
        return Err(Error::conflict(format!("{connection} is in use; first stop {user}")));
    }
    txn.delete(keys::connection(namespace, id).bytes());
    Ok(())
}
