//! A dataset seen as a Kiji table. `read.rs`, `write.rs` and `reclaim.rs` add the operations.

use std::sync::Arc;

use super::encoding::column_prefix;
use crate::model::error::{Error, Result};
use crate::model::kiji::layout::{Column, Layout};
use crate::storage::dataset::cells::{self, Scan};
use crate::storage::dataset::{Dataset, DatasetAccess};
use crate::storage::engine::store::KeyRange;

/// A Kiji table within a transaction.
pub struct Table<'a, 'b> {
    pub(super) access: &'a mut DatasetAccess<'b>,
    pub layout: &'b Layout,
}

impl Dataset {
    pub fn layout(&self) -> Result<&Arc<Layout>> {
        let wrong = || Error::invalid(format!("{} has the type {}, not kijiTable", self.record.name, self.kind()));
        self.record.spec.layout.as_ref().ok_or_else(wrong)
    }
}

impl<'b> DatasetAccess<'b> {
    pub fn kiji(&mut self) -> Result<Table<'_, 'b>> {
        Ok(Table { layout: self.dataset.layout()?, access: self })
    }
}

impl Table<'_, '_> {
    /// The range of cells of the rows that a scan covers.
    pub fn cells_of(&self, rows: &Scan) -> KeyRange {
        rows.over_rows(self.access.dataset.record.id)
    }

    pub(super) fn key(&self, row: &[u8], column: &[u8]) -> Vec<u8> {
        let mut key = Vec::new();
        cells::write_key(&mut key, self.access.dataset.record.id, row, column);
        key
    }

    pub(super) fn cell(&self, row: &[u8], column: Column<'_>) -> Vec<u8> {
        self.key(row, &column_prefix(column.slot.id, Some(column.map_key)))
    }
}
