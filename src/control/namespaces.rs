//! Creates, lists and deletes namespaces.

use crate::actors::root::Services;
use crate::model::error::Result;
use crate::model::meters::Place;
use crate::model::names::Namespace;
use crate::storage::catalog::namespaces::{self, NamespaceRecord};

pub fn list(services: &Services) -> Result<Vec<NamespaceRecord>> {
    namespaces::list(&mut services.database.read())
}

pub fn get(services: &Services, name: &Namespace) -> Result<NamespaceRecord> {
    namespaces::get(&mut services.database.read(), name)
}

pub async fn create(services: &Services, record: &NamespaceRecord) -> Result<()> {
    services.database.transact(|txn| namespaces::create(txn, record)).await
}

pub async fn delete(services: &Services, name: &Namespace) -> Result<()> {
    services.database.transact(|txn| namespaces::delete(txn, name)).await?;
    services.rates.forget(name);
    services.log_buffer.forget(|program| program.app.namespace == *name);
    services.meters.forget_within(&Place::new(name, []));
    Ok(())
}
