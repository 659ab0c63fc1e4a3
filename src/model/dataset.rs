//! What a dataset is declared to be, and the encoding of counters.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::error::{Error, Result, quoted};
use super::schema::Schema;

/// The type of a dataset.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum DatasetType {
    /// Sorted rows of sorted columns.
    Table,
    /// One value under each key.
    KeyValueTable,
    /// One JSON value under each key.
    ObjectStore,
}

impl fmt::Display for DatasetType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Table => "table",
            Self::KeyValueTable => "keyValueTable",
            Self::ObjectStore => "objectStore",
        })
    }
}

/// What the values of a table are: the property `valueType`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum ValueType {
    #[default]
    String,
    Counter,
    Bytes,
}

impl ValueType {
    pub fn parse(text: &str) -> Result<Self> {
        match text {
            "string" => Ok(Self::String),
            "counter" => Ok(Self::Counter),
            "bytes" => Ok(Self::Bytes),
            _ => Err(Error::invalid(format!("{} is not a value type: use string, counter or bytes", quoted(text)))),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DatasetSpec {
    pub kind: DatasetType,
    pub properties: BTreeMap<String, String>,
}

impl DatasetSpec {
    pub fn new(kind: DatasetType, properties: BTreeMap<String, String>) -> Result<Self> {
        if let Some(unknown) = properties.keys().find(|name| !["valueType", "schema"].contains(&name.as_str())) {
            return Err(Error::invalid(format!(
                "unknown property {}; a dataset has valueType and schema",
                quoted(unknown)
            )));
        }
        let spec = Self { kind, properties };
        spec.value_type().map_err(|error| error.at("valueType"))?;
        spec.schema().map_err(|error| error.at("schema"))?;
        Ok(spec)
    }

    pub fn value_type(&self) -> Result<Option<ValueType>> {
        self.properties.get("valueType").map(|text| ValueType::parse(text)).transpose()
    }

    pub fn schema(&self) -> Result<Option<Schema>> {
        self.properties.get("schema").map(|text| Schema::parse(text)).transpose()
    }

    /// This stored dataset after another declaration of it, which may not change what its bytes mean.
    pub fn redeclared(&self, declared: &Self) -> Result<Self> {
        if self.kind != declared.kind {
            return Err(Error::conflict(format!("it exists with the type {}, not {}", self.kind, declared.kind)));
        }
        if let (Some(old), Some(new)) = (self.properties.get("valueType"), declared.properties.get("valueType"))
            && old != new
        {
            return Err(Error::conflict(format!("it exists with the valueType {old}, not {new}")));
        }
        let mut spec = self.clone();
        spec.properties.extend(declared.properties.clone());
        Ok(spec)
    }
}

/// Reads a counter: eight big-endian bytes, and 0 when absent.
pub fn counter_of(value: Option<&[u8]>) -> Result<i64> {
    let Some(bytes) = value else { return Ok(0) };
    let not_counter = |_| Error::invalid(format!("the value {} is not an 8-byte counter", quoted(bytes)));
    bytes.try_into().map(i64::from_be_bytes).map_err(not_counter)
}

pub fn counter_sum(counter: i64, delta: i64) -> Result<i64> {
    counter
        .checked_add(delta)
        .ok_or_else(|| Error::invalid(format!("adding {delta} to {counter} overflows the counter")))
}
