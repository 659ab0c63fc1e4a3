//! Reads the streams and datasets that were not made by SQL. Their bytes go through the pages and the decoder of ad-hoc
//! queries, so that a view sees exactly the values that a query does.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::model::dataset::{DatasetType, ValueType};
use crate::model::error::{Error, Result};
use crate::model::kiji::layout::Layout;
use crate::model::row::Changes;
use crate::model::sql_type::SqlField;
use crate::model::text::to_json;
use crate::sql::ranges::Ranges;
use crate::sql::table::{PageLayout, Table, id_columns};
use crate::sql::worker_protocol::{ScanRequest, push_field};
use crate::storage::dataset::Dataset;
use crate::storage::dataset::cells::{VALUE_COLUMN, time_column};

pub struct UntypedRows {
    pub scan: ScanRequest,
}

/// A row as a changelog shows it, with the members of all formats.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LoggedRow<'a> {
    #[serde(alias = "row")]
    key: Option<&'a RawValue>,
    column: Option<&'a RawValue>,
    time: Option<i64>,
    value: Option<&'a RawValue>,
    entity_id: Option<Value>,
    #[serde(borrow, default)]
    columns: IndexMap<String, &'a RawValue>,
}

pub fn damaged_change(cause: impl std::fmt::Display) -> Error {
    Error::internal(format!("a change is damaged: {cause}"))
}

/// The stored bytes that a changelog shows as this JSON.
fn stored_bytes(json: Option<&RawValue>, kind: ValueType) -> Result<Vec<u8>> {
    let base64 = |text: &str| STANDARD.decode(text).map_err(damaged_change);
    match serde_json::from_str(json.map_or("null", RawValue::get)).map_err(damaged_change)? {
        Value::String(text) if kind == ValueType::Bytes => base64(&text),
        Value::String(text) => Ok(text.into()),
        Value::Number(counter) => Ok(counter.as_i64().ok_or_else(|| damaged_change(&counter))?.to_be_bytes().into()),
        other => base64(other["base64"].as_str().ok_or_else(|| damaged_change(&other))?),
    }
}

impl LoggedRow<'_> {
    /// The column of the row's cell, or none if a row has several cells.
    pub fn cell_column(&self, page_layout: PageLayout) -> Result<Vec<u8>> {
        Ok(match page_layout {
            PageLayout::Values | PageLayout::Objects => VALUE_COLUMN.into(),
            PageLayout::Cells => stored_bytes(self.column, ValueType::String)?,
            PageLayout::Series => time_column(self.time.unwrap_or_default()).into(),
            _ => Vec::new(),
        })
    }
}

impl UntypedRows {
    pub fn new(table: Table, used: &[SqlField]) -> Result<Self> {
        let index_of = |used: &SqlField| {
            table.columns.iter().position(|column| column == used).ok_or_else(|| {
                let (table, column) = (&table.name, &used.name);
                Error::unrunnable(format!("{table} no longer has the column {column} as it was; replace the view"))
            })
        };
        let (columns, ranges) = (used.iter().map(index_of).collect::<Result<_>>()?, vec![Ranges::all(); table.keys]);
        Ok(Self { scan: ScanRequest { table, columns, index: None, ranges, rows_max: usize::MAX, cursor: Vec::new() } })
    }

    /// A row for each entry of a page.
    #[cfg(feature = "sql")]
    pub fn decode(&self, page: &[u8]) -> Result<Changes> {
        crate::sql::engine::page_rows(&self.scan, page).map_err(|error| Error::unrunnable(error.to_string()))
    }

    #[cfg(not(feature = "sql"))]
    pub fn decode(&self, _: &[u8]) -> Result<Changes> {
        Err(Error::unrunnable("this build has no SQL"))
    }

    /// Adds a row to a page. A page must not have two rows in a row with the same key, which would read as one.
    pub fn push_entry(&self, dataset: &Dataset, row: &LoggedRow<'_>, page: &mut Vec<u8>) -> Result<()> {
        let page_layout = self.scan.table.page_layout;
        if page_layout == PageLayout::Entities {
            return self.push_entity(dataset.layout()?, row, page);
        }
        let key = stored_bytes(row.key, ValueType::String)?;
        if let PageLayout::Rows { .. } = page_layout {
            for (column, value) in &row.columns {
                let fields = [&*key, column.as_bytes(), &stored_bytes(Some(value), dataset.value_type)?];
                fields.into_iter().for_each(|field| push_field(page, field));
            }
            return Ok(());
        }
        push_field(page, &key);
        if matches!(page_layout, PageLayout::Cells | PageLayout::Series) {
            push_field(page, &row.cell_column(page_layout)?);
        }
        match dataset.kind() {
            DatasetType::ObjectStore => push_field(page, row.value.map_or("null", RawValue::get).as_bytes()),
            _ => push_field(page, &stored_bytes(row.value, dataset.value_type)?),
        }
        Ok(())
    }

    fn push_entity(&self, layout: &Layout, row: &LoggedRow<'_>, page: &mut Vec<u8>) -> Result<()> {
        let id = match row.entity_id.clone().unwrap_or_default() {
            Value::Array(components) => components,
            hidden @ Value::Object(_) => vec![layout.keys.show(&layout.keys.key(&hidden)?).into()],
            text => vec![text],
        };
        push_field(page, &[]);
        for index in &self.scan.columns {
            let Some(slot) = index.checked_sub(id_columns(layout)).and_then(|index| layout.slots().nth(index)) else {
                push_field(page, &to_json(&id.get(*index)));
                continue;
            };
            let of_family = row
                .columns
                .iter()
                .filter_map(|(name, json)| Some((name.strip_prefix(&slot.family.name)?.strip_prefix(':')?, *json)));
            let cells: IndexMap<_, _> = of_family.collect();
            push_field(page, &slot.column.map_or_else(|| to_json(&cells), |column| to_json(&cells.get(&*column.name))));
        }
        Ok(())
    }
}
