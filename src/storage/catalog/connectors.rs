//! The records of connectors, and of the connections that they may refer to. A connector is started exactly while
//! its record has a run.

use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::lineage::{Outcome, Run};
use crate::model::names::Namespace;
use crate::storage::engine::store::LogOp;
use crate::storage::records::connectors::{ConnectionKind, ConnectionRecord, ConnectorRecord, ConnectorRun};
use crate::storage::records::keys::{self, Path};
use crate::storage::txn::Txn;
use crate::storage::{lineage, metadata};

/// What a run counts, in the commits of its work.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ConnectorCounter {
    Rows,
    Bytes,
    /// Rows that a sink made dead letters, or files that a source refused.
    Rejected,
    /// Rows that expired before a sink read them.
    Missed,
}

impl ConnectorCounter {
    pub const ALL: [Self; 4] = [Self::Rows, Self::Bytes, Self::Rejected, Self::Missed];

    pub fn name(self) -> &'static str {
        ["rows", "bytes", "rejected", "missed"][self as usize]
    }

    /// The counter's key, whose value is not JSON.
    pub fn key(self, connector: Uuid) -> Path<()> {
        keys::connector_state(connector, &["count", self.name()])
    }
}

pub fn get(txn: &mut Txn, namespace: &Namespace, id: Uuid) -> Result<ConnectorRecord> {
    txn.load(&keys::connector(namespace, id))?.ok_or_else(|| Error::not_found(format!("connector {id} does not exist")))
}

/// Saves the connector, and records in the lineage that its run has begun, ended or failed.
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
