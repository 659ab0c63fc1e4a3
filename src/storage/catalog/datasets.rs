//! The records of datasets. Cells are stored under a dataset's id, never its name.

use serde::{Deserialize, Serialize};

use crate::model::dataset::DatasetSpec;
use crate::model::error::Result;
use crate::model::names::{Name, Namespace};
use crate::storage::keys;
use crate::storage::txn::Txn;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct DatasetId(pub u64);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DatasetRecord {
    pub name: Name,
    pub id: DatasetId,
    pub spec: DatasetSpec,
}

/// Creates the dataset, or lays the declared properties over those of the existing one.
pub fn declare(txn: &mut Txn, namespace: &Namespace, name: &Name, spec: &DatasetSpec) -> Result<()> {
    let path = keys::dataset(namespace, name);
    let record = match txn.load(&path)? {
        Some(stored) => DatasetRecord { spec: stored.spec.redeclared(spec)?, ..stored },
        None => DatasetRecord { name: name.clone(), id: DatasetId(txn.next_id()?), spec: spec.clone() },
    };
    txn.save(&path, &record);
    Ok(())
}
