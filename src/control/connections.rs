//! The stored connections to FTP servers, HDFS and databases.

use serde_json::{Map, Value};
use uuid::Uuid;

use crate::actors::root::Root;
use crate::model::error::Result;
use crate::model::names::Namespace;
use crate::storage::catalog::{connectors, namespaces};
use crate::storage::records::connectors::{ConnectionKind, ConnectionRecord};
use crate::storage::records::keys;

pub fn list(root: &Root, namespace: &Namespace, kind: ConnectionKind) -> Result<Vec<ConnectionRecord>> {
    Ok(root
        .database
        .read()
        .load_all(&keys::connections(namespace))?
        .into_iter()
        .filter(|connection| connection.kind == kind)
        .collect())
}

pub fn get(root: &Root, namespace: &Namespace, kind: ConnectionKind, id: Uuid) -> Result<ConnectionRecord> {
    connectors::connection(&mut root.database.read(), namespace, kind, id)
}

/// Creates a connection, or replaces its fields. A running connector takes them up when it next connects.
pub async fn put(
    root: &Root,
    namespace: &Namespace,
    kind: ConnectionKind,
    id: Option<Uuid>,
    fields: Map<String, Value>,
) -> Result<ConnectionRecord> {
    let connection =
        ConnectionRecord { id: id.unwrap_or_else(Uuid::new_v4), kind, fields, modified_ms: root.clock.now_ms() };
    let put = root.database.transact(|txn| {
        namespaces::check_exists(txn, namespace)?;
        id.map(|id| connectors::connection(txn, namespace, kind, id)).transpose()?;
        txn.save_entity("connections", &keys::connection(namespace, connection.id), &connection)
    });
    put.await.map(|()| connection)
}

pub async fn delete(root: &Root, namespace: &Namespace, kind: ConnectionKind, id: Uuid) -> Result<ConnectionRecord> {
    let delete = root.database.transact(|txn| {
        let connection = connectors::connection(txn, namespace, kind, id)?;
        connectors::delete_connection(txn, namespace, &connection).map(|()| connection)
    });
    delete.await
}
