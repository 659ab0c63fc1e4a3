//! SQL tables and materialized views as Rust sees them.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::apps::context::Context;
use crate::apps::context::dataset_handle::DatasetHandle;
use crate::apps::failure::Result;
use crate::model::row::json::write_object;
use crate::storage::dataset::cells::Scan;

impl Context {
    /// Opens a table that `CREATE TABLE` has made, or a materialized view, which is read-only.
    #[track_caller]
    pub fn sql_table(&self, name: &str) -> Result<SqlTable> {
        let handle = DatasetHandle::open(self, name)?;
        handle.dataset()?.expect_table()?;
        Ok(SqlTable(handle))
    }
}

/// Rows of typed columns. A row is whatever serde writes as a JSON object, and a key of several columns is a tuple.
///
/// Times are ISO 8601 text, and `BYTEA` is base64. A `NUMERIC` is a JSON number with all its digits, which a
/// `Box<serde_json::value::RawValue>` keeps and an `f64` may not. NaN and the infinities are the strings `"NaN"`,
/// `"Infinity"` and `"-Infinity"`, since serde writes such an `f64` as NULL.
pub struct SqlTable(DatasetHandle);

impl SqlTable {
    /// The row with this primary key.
    #[track_caller]
    pub fn get<T: DeserializeOwned>(&self, key: impl Serialize) -> Result<Option<T>> {
        Ok(self.parse(self.0.get_table_row(&serde_json::to_vec(&key)?)?)?.pop())
    }

    /// Adds a row, or replaces the one with its primary key. A column that is left out gets its default.
    #[track_caller]
    pub fn put(&self, row: impl Serialize) -> Result {
        Ok(self.0.put_table_row(&serde_json::to_vec(&row)?)?)
    }

    /// Deletes the row with this primary key, if there is one.
    #[track_caller]
    pub fn delete(&self, key: impl Serialize) -> Result {
        Ok(self.0.delete_table_row(&serde_json::to_vec(&key)?)?)
    }

    /// The rows in the order of their keys. Each bound is a key or its first columns in JSON, as in
    /// `Scan::all().prefix(r#"["DE"]"#)`.
    #[track_caller]
    pub fn scan<T: DeserializeOwned>(&self, keys: Scan) -> Result<Vec<T>> {
        self.parse(self.0.scan_table(None, &keys)?)
    }

    /// Like [`Self::scan`], but by the columns of an index.
    #[track_caller]
    pub fn scan_index<T: DeserializeOwned>(&self, index: &str, keys: Scan) -> Result<Vec<T>> {
        self.parse(self.0.scan_table(Some(index), &keys)?)
    }

    #[track_caller]
    fn parse<T: DeserializeOwned>(&self, rows: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<T>> {
        let (dataset, mut json, mut parsed) = (self.0.dataset()?, Vec::new(), Vec::new());
        for row in rows {
            json.clear();
            write_object(&dataset.expect_table()?.columns, row.as_ref(), &mut json);
            parsed.push(serde_json::from_slice(&json)?);
        }
        Ok(parsed)
    }
}
