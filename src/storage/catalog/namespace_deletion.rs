//! Deletes a namespace with all that it holds, in one commit.

use super::{brokers, datasets, deploy, materialized_views, namespaces, pipelines, registry, streams};
use crate::model::error::{Error, Result};
use crate::model::metadata::entity::Entity;
use crate::model::names::Namespace;
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::{lineage, metadata};

pub fn delete(txn: &mut Txn, name: &Namespace) -> Result<()> {
    if name.as_str() == Namespace::DEFAULT {
        return Err(Error::conflict("the default namespace can't be deleted"));
    }
    namespaces::check_exists(txn, name)?;
    for app in txn.load_all(&keys::apps(name))? {
        deploy::delete_app(txn, &name.app(app.spec.name))?;
    }
    // The time would only go into the lineage, which is deleted too.
    materialized_views::remove_all(txn, name, 0)?;
    txn.delete_range(keys::plain_views(name).range())?;
    brokers::forget(txn, name)?;
    pipelines::forget(txn, name)?;
    for stream in txn.load_all(&keys::streams(name))? {
        streams::delete(txn, &stream.id)?;
    }
    for dataset in txn.load_all(&keys::datasets(name))? {
        datasets::delete(txn, &dataset.name)?;
    }
    metadata::forget(txn, &Entity::root(name))?;
    lineage::forget(txn, name)?;
    txn.delete(keys::namespace(name).bytes());
    registry::forget(txn, name)
}
