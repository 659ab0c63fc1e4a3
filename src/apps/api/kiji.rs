//! A Kiji table as Rust sees it.

use std::ops::Range;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::apps::context::Context;
use crate::apps::context::dataset_handle::DatasetHandle;
use crate::apps::failure::Result;
use crate::model::dataset::DatasetType;

impl Context {
    /// Opens a dataset of the type `kijiTable`.
    #[track_caller]
    pub fn kiji_table(&self, name: &str) -> Result<KijiTable> {
        Ok(KijiTable(DatasetHandle::open(self, name)?.expect(DatasetType::KijiTable)?))
    }
}

/// Versioned cells by entity id. An id is a tuple of its components, or one by itself. A column is `family:qualifier`.
pub struct KijiTable(DatasetHandle);

impl KijiTable {
    /// The newest value of a cell.
    #[track_caller]
    pub fn get<T: DeserializeOwned>(&self, id: impl Serialize, column: &str) -> Result<Option<T>> {
        Ok(self
            .0
            .kiji_get(&serde_json::to_value(id)?, column)?
            .map(|json| serde_json::from_slice(&json))
            .transpose()?)
    }

    /// Up to `limit` versions of a cell within `times`, with their timestamps, newest first.
    #[track_caller]
    pub fn versions<T: DeserializeOwned>(
        &self,
        id: impl Serialize,
        column: &str,
        times: Range<i64>,
        limit: usize,
    ) -> Result<Vec<(i64, T)>> {
        let versions = self.0.kiji_versions(&serde_json::to_value(id)?, column, times, limit)?.into_iter();
        Ok(versions
            .map(|version| serde_json::from_slice(&version.json).map(|value| (version.timestamp, value)))
            .collect::<Result<_, _>>()?)
    }

    /// Writes a version, at a timestamp or else as the newest.
    #[track_caller]
    pub fn put(&self, id: impl Serialize, column: &str, value: impl Serialize, timestamp: Option<i64>) -> Result {
        Ok(self.0.kiji_put(
            &serde_json::to_value(id)?,
            &[(column.to_owned(), serde_json::to_value(value)?)],
            timestamp,
        )?)
    }

    /// Adds to a counter without reading it, which never conflicts.
    #[track_caller]
    pub fn increment(&self, id: impl Serialize, column: &str, amount: i64) -> Result {
        Ok(self.0.kiji_increment(&serde_json::to_value(id)?, column, amount)?)
    }

    /// Deletes every version of a column, of a family, or with `*` of the row.
    #[track_caller]
    pub fn delete(&self, id: impl Serialize, columns: &str) -> Result {
        Ok(self.0.kiji_delete(&serde_json::to_value(id)?, &[columns.to_owned()])?)
    }
}
