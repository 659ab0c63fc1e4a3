//! The datasets that an instance has opened. Each transaction reads a dataset's record again, so that its commit
//! depends on the record, but parses it only if it has changed.

use std::rc::Rc;

use bytes::Bytes;

use super::lineage_recorder::AccessId;
use super::object_cache::ObjectCache;
use super::pending_metrics::MeterSlot;
use crate::model::error::{Error, Result};
use crate::model::names::DatasetName;
use crate::storage::dataset::Dataset;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// The open datasets, at indexes that never change.
#[derive(Default)]
pub struct OpenDatasets {
    pub slots: Vec<OpenDataset>,
    /// A buffer that is reused for every cell key, so that a repeated key allocates nothing.
    pub key: Vec<u8>,
    pub objects: ObjectCache,
}

pub struct OpenDataset {
    pub dataset: Rc<Dataset>,
    /// The record that `dataset` was parsed from.
    pub stored: Bytes,
    /// Whether the current transaction has read the record.
    pub looked_up: bool,
    /// The meters of reads, writes, all operations, and bytes written.
    pub meters: [MeterSlot; 4],
    /// The lineage's ids for reading the dataset and for writing it.
    pub accesses: [AccessId; 2],
}

/// Reads and parses a dataset's record. Returns `None` if the record's bytes are the `known` ones.
pub fn load_if_changed(
    txn: &mut Txn,
    name: &DatasetName,
    known: Option<&Bytes>,
) -> Result<Option<(Rc<Dataset>, Bytes)>> {
    let path = keys::dataset(name);
    let stored = txn.get(path.bytes())?;
    if known.is_some() && stored.as_ref() == known {
        return Ok(None);
    }
    let missing = || {
        Error::not_found(format!(
            "{name} does not exist; add it to the application's `datasets`, or create it with SQL"
        ))
    };
    let (record, stored) = txn.load(&path)?.zip(stored).ok_or_else(missing)?;
    Ok(Some((Rc::new(Dataset::new(record)?), stored)))
}

impl OpenDatasets {
    pub fn forget_lookups(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.looked_up = false);
    }
}

impl OpenDataset {
    #[inline]
    pub fn refresh(&mut self, txn: &mut Txn) -> Result<()> {
        if !self.looked_up {
            if let Some(changed) = load_if_changed(txn, &self.dataset.record.name, Some(&self.stored))? {
                (self.dataset, self.stored) = changed;
            }
            self.looked_up = true;
        }
        Ok(())
    }
}
