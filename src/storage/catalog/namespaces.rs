//! Namespaces. `default` always exists, without a record.

use crate::model::error::{Error, Result};
use crate::model::names::Namespace;
use crate::storage::records::keys;
use crate::storage::records::namespaces::NamespaceRecord;
use crate::storage::txn::Txn;

pub fn get(txn: &mut Txn, name: &Namespace) -> Result<NamespaceRecord> {
    if name.as_str() == Namespace::DEFAULT {
        return Ok(NamespaceRecord::default());
    }
    txn.load(&keys::namespace(name))?.ok_or_else(|| Error::not_found(format!("{name} does not exist")))
}

/// Fails unless the namespace exists. The read also makes the commit conflict with the namespace's deletion.
pub fn check_exists(txn: &mut Txn, name: &Namespace) -> Result<()> {
    get(txn, name).map(drop)
}

pub fn list(txn: &mut Txn) -> Result<Vec<NamespaceRecord>> {
    Ok([NamespaceRecord::default()].into_iter().chain(txn.load_all(&keys::namespaces())?).collect())
}

/// Leaves an existing namespace as it is.
pub fn create(txn: &mut Txn, record: &NamespaceRecord) -> Result<()> {
    if record.name.as_str() == "system" {
        return Err(Error::invalid("the namespace name system is reserved"));
    }
    if record.name.as_str() != Namespace::DEFAULT && txn.load(&keys::namespace(&record.name))?.is_none() {
        txn.save_entity("namespaces", &keys::namespace(&record.name), record)?;
    }
    Ok(())
}
