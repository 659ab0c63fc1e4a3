//! What a dataset is declared to be, and the encoding of counters.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::clock::Ttl;
use super::error::{Error, Result, listed, quoted};
use super::kiji::layout::Layout;
use super::schema::Schema;
use super::table_schema::TableSchema;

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
    /// A table whose rows can also be found by the values of the columns in `columnsToIndex`.
    IndexedTable,
    /// Values under a key and a time, read by time range.
    TimeseriesTable,
    /// Versioned, typed cells by entity id, as the property `layout` describes them.
    KijiTable,
    /// Rows of typed columns. Only `CREATE TABLE` creates one, but an application may declare one that exists.
    SqlTable,
    /// The rows of a query, which are read-only. Only `CREATE MATERIALIZED VIEW` creates one.
    MaterializedView,
}

impl DatasetType {
    /// Whether the dataset's users name columns, as opposed to having one value or a time under each key.
    pub(crate) fn has_columns(self) -> bool {
        matches!(self, Self::Table | Self::IndexedTable)
    }

    /// The statement that creates such a dataset, if only SQL can.
    pub(crate) fn creating_statement(self) -> Option<&'static str> {
        match self {
            Self::SqlTable => Some("CREATE TABLE"),
            Self::MaterializedView => Some("CREATE MATERIALIZED VIEW"),
            _ => None,
        }
    }
}

impl fmt::Display for DatasetType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Table => "table",
            Self::KeyValueTable => "keyValueTable",
            Self::ObjectStore => "objectStore",
            Self::IndexedTable => "indexedTable",
            Self::TimeseriesTable => "timeseriesTable",
            Self::KijiTable => "kijiTable",
            Self::SqlTable => "sqlTable",
            Self::MaterializedView => "materializedView",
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
    /// The layout that a Kiji table's property `layout` was resolved to. A declaration has only the property.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Arc<Layout>>,
    /// The columns of a stored SQL table or materialized view. An application's declaration has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<Arc<TableSchema>>,
}

impl DatasetSpec {
    /// The properties that mean something to the runtime.
    pub const PROPERTIES: [&str; 5] = ["valueType", "schema", "ttl", "columnsToIndex", "layout"];

    /// Like [`Self::new`], but for an application's declaration, where an unknown property is refused as a misspelling.
    pub fn declared(kind: DatasetType, properties: BTreeMap<String, String>) -> Result<Self> {
        if let Some(unknown) = properties.keys().find(|name| !Self::PROPERTIES.contains(&name.as_str())) {
            return Err(Error::invalid(format!(
                "unknown property {}; a dataset has {}",
                quoted(unknown),
                listed(Self::PROPERTIES)
            )));
        }
        Self::new(kind, properties)
    }

    pub fn of_table(kind: DatasetType, table: TableSchema) -> Self {
        debug_assert!(kind.creating_statement().is_some());
        Self { kind, properties: BTreeMap::new(), layout: None, table: Some(Arc::new(table)) }
    }

    pub fn new(kind: DatasetType, properties: BTreeMap<String, String>) -> Result<Self> {
        let spec = Self { kind, properties, layout: None, table: None };
        if let Some(statement) = kind.creating_statement()
            && let Some(name) = Self::PROPERTIES.iter().find(|name| spec.properties.contains_key(**name))
        {
            return Err(Error::invalid(format!("a {kind} has no property {name}; {statement} defines it")));
        }
        if kind == DatasetType::KijiTable {
            if let Some(other) = Self::PROPERTIES[..4].iter().find(|name| spec.properties.contains_key(**name)) {
                return Err(Error::invalid(format!("a kijiTable has no property {other}; its layout says all")));
            }
            spec.layout_over(None, None)?;
        } else if spec.properties.contains_key("layout") {
            return Err(Error::invalid("only a kijiTable has the property layout"));
        }
        spec.value_type().map_err(|error| error.at("valueType"))?;
        spec.schema().map_err(|error| error.at("schema"))?;
        spec.ttl()?;
        match (kind == DatasetType::IndexedTable, spec.indexed_columns().is_empty()) {
            (true, true) => {
                Err(Error::invalid("an indexedTable needs the property columnsToIndex, such as \"city,age\""))
            }
            (false, false) => Err(Error::invalid("only an indexedTable has the property columnsToIndex")),
            _ => Ok(spec),
        }
    }

    fn layout_over(&self, name: Option<&str>, old: Option<&Layout>) -> Result<Arc<Layout>> {
        let text =
            self.properties.get("layout").ok_or_else(|| Error::invalid("a kijiTable needs the property layout"))?;
        Layout::describe(text, name, old).map(Arc::new)
    }

    /// This declaration as the dataset `name` stores it. A Kiji table's layout is resolved against `old`, the layout
    /// that the table has if it exists.
    pub fn with_resolved_layout(mut self, name: &str, old: Option<&Layout>) -> Result<Self> {
        if self.kind == DatasetType::KijiTable && self.layout.is_none() {
            let layout = self.layout_over(Some(name), old)?;
            self.properties.insert("layout".to_owned(), layout.show(name).to_string());
            self.layout = Some(layout);
        }
        Ok(self)
    }

    pub fn ttl(&self) -> Result<Option<Ttl>> {
        let parse = |text: &String| {
            let seconds = text.parse().ok().filter(|seconds| *seconds > 0);
            seconds.map(Ttl::from_seconds).ok_or_else(|| {
                Error::invalid(format!("ttl must be a positive whole number of seconds, not {}", quoted(text)))
            })
        };
        self.properties.get("ttl").map(parse).transpose()
    }

    pub fn indexed_columns(&self) -> BTreeSet<&str> {
        let columns = self.properties.get("columnsToIndex").into_iter().flat_map(|columns| columns.split(','));
        columns.map(str::trim).filter(|column| !column.is_empty()).collect()
    }

    pub fn value_type(&self) -> Result<Option<ValueType>> {
        self.properties.get("valueType").map(|text| ValueType::parse(text)).transpose()
    }

    pub fn schema(&self) -> Result<Option<Schema>> {
        self.properties.get("schema").map(|text| Schema::parse(text)).transpose()
    }

    /// This stored dataset after another declaration of it, which may not change what its bytes mean.
    pub fn redeclared(&self, name: &str, declared: &Self) -> Result<Self> {
        if self.kind != declared.kind {
            return Err(Error::conflict(format!("it exists with the type {}, not {}", self.kind, declared.kind)));
        }
        if self.kind == DatasetType::MaterializedView && !declared.properties.is_empty() {
            return Err(Error::conflict("it is a materialized view, which only SQL defines; declare just its type"));
        }
        for name in ["valueType", "ttl", "columnsToIndex"] {
            let (old, new) = (self.properties.get(name), declared.properties.get(name));
            // Existing cells have no timestamps and no index entries, so `ttl` and `columnsToIndex` can't even be
            // added.
            if let Some(new) = new.filter(|new| old != Some(new) && (old.is_some() || name != "valueType")) {
                let old = old.map_or("none", String::as_str);
                return Err(Error::conflict(format!(
                    "it exists with the {name} {old}, not {new}; delete it, or use another name"
                )));
            }
        }
        let mut spec = Self { layout: None, ..self.clone() };
        spec.properties.extend(declared.properties.clone());
        spec.with_resolved_layout(name, self.layout.as_deref())
    }
}

/// Reads a counter: eight big-endian bytes, and 0 when absent.
pub fn counter_of(value: Option<&[u8]>) -> Result<i64> {
    let Some(bytes) = value else { return Ok(0) };
    let not_counter = |_| Error::invalid(format!("the value {} is not an 8-byte counter", quoted(bytes)));
    bytes.try_into().map(i64::from_be_bytes).map_err(not_counter)
}

pub fn counter_bytes(counter: i64) -> Bytes {
    Bytes::copy_from_slice(&counter.to_be_bytes())
}

pub fn counter_sum(counter: i64, delta: i64) -> Result<i64> {
    counter
        .checked_add(delta)
        .ok_or_else(|| Error::invalid(format!("adding {delta} to {counter} overflows the counter")))
}
