//! Creates, lists and deletes namespaces.

use crate::actors::root::Root;
use crate::model::error::Result;
use crate::model::meters::MetricPath;
use crate::model::names::Namespace;
use crate::storage::catalog::{namespace_deletion, namespaces};
use crate::storage::records::namespaces::NamespaceRecord;

pub fn list(root: &Root) -> Result<Vec<NamespaceRecord>> {
    namespaces::list(&mut root.database.read())
}

pub fn get(root: &Root, name: &Namespace) -> Result<NamespaceRecord> {
    namespaces::get(&mut root.database.read(), name)
}

pub async fn create(root: &Root, record: &NamespaceRecord) -> Result<()> {
    root.database.transact(|txn| namespaces::create(txn, record)).await
}

pub async fn delete(root: &Root, name: &Namespace) -> Result<()> {
    root.database.transact(|txn| namespace_deletion::delete(txn, name)).await?;
    root.registry.rates.forget(name);
    root.log_buffer.forget(|program| program.app.namespace == *name);
    root.meters.forget_within(&MetricPath::new(name, []));
    Ok(())
}
