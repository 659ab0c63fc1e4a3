//! A dataset, stream or view as a table: its columns, and how they lie in the pages that a scan gives.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::dataset::{DatasetType, ValueType};
use crate::model::error::Result;
use crate::model::kiji::entity::ComponentType;
use crate::model::kiji::layout::Layout;
use crate::model::names::Name;
use crate::model::sql_type::{SqlField, SqlType, sql_fields};
use crate::model::table_schema::{RowLayout, StreamSchema, TableColumn, TableIndex, TableSchema};
use crate::model::view::{StreamView, ViewFormat};
use crate::storage::dataset::Dataset;
use crate::storage::records::plain_views::RelationName;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum TableOrigin {
    Dataset(Name),
    Stream(Name),
}

impl From<&TableOrigin> for RelationName {
    fn from(origin: &TableOrigin) -> Self {
        match origin {
            TableOrigin::Dataset(name) => Self::Dataset(name.clone()),
            TableOrigin::Stream(name) => Self::Stream(name.clone()),
        }
    }
}

/// Some columns by which the rows of a SQL table or a materialized view can be found.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SortKey {
    /// `None` for the key of the cells themselves.
    pub index: Option<Box<TableIndex>>,
    pub columns: Vec<usize>,
    /// Whether values that are not NULL have at most one cell or entry.
    pub is_unique: bool,
}

/// The fields that each entry of a page has.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum PageLayout {
    /// Key and value.
    Values,
    /// Row, column and value.
    Cells,
    /// Key, time and value.
    Series,
    /// Key, and a JSON object that has the other columns.
    Objects,
    /// Row, column and value, where the cells of one row together make one row of the table.
    Rows { are_counters: bool },
    /// The JSON of each column that is asked for.
    Entities,
    /// Time, headers and body.
    Events { format: ViewFormat, delimiter: u8 },
    /// The key and the value of a cell of a SQL table or a materialized view.
    SqlRows,
    /// The body of an event of a typed stream.
    Bodies,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Table {
    pub name: String,
    pub origin: TableOrigin,
    pub view: Option<Box<StreamView>>,
    #[serde(rename = "form")]
    pub page_layout: PageLayout,
    pub columns: Vec<SqlField>,
    /// How many of the first columns a scan can be narrowed by.
    pub keys: usize,
    /// Set for a SQL table and for a materialized view.
    pub schema: Option<Arc<TableSchema>>,
    /// Set for a stream that is read with its declared columns.
    pub stream_schema: Option<Arc<StreamSchema>>,
}

impl Table {
    fn of_columns(name: &Name, origin: TableOrigin, page_layout: PageLayout, columns: &[TableColumn]) -> Self {
        let field = |TableColumn { name, sql_type, .. }: &TableColumn| SqlField {
            name: name.clone(),
            stored_name: name.clone(),
            sql_type: sql_type.clone(),
        };
        let (name, columns) = (name.to_string(), columns.iter().map(field).collect());
        Self { name, origin, view: None, page_layout, columns, keys: 0, schema: None, stream_schema: None }
    }

    pub fn of_sql_rows(name: &Name, schema: Arc<TableSchema>) -> Self {
        let table = Self::of_columns(name, TableOrigin::Dataset(name.clone()), PageLayout::SqlRows, &schema.columns);
        Self { schema: Some(schema), ..table }
    }

    pub fn of_typed_stream(name: &Name, schema: Arc<StreamSchema>) -> Self {
        let table = Self::of_columns(name, TableOrigin::Stream(name.clone()), PageLayout::Bodies, &schema.columns);
        Self { stream_schema: Some(schema), ..table }
    }

    /// The columns of a SQL table, a materialized view or a typed stream. Other tables have none.
    pub fn declared_columns(&self) -> &[TableColumn] {
        let of_stream = self.stream_schema.as_ref().map(|schema| &schema.columns[..]);
        self.schema.as_ref().map(|schema| &schema.columns[..]).or(of_stream).unwrap_or_default()
    }

    /// The key of the cells if it is made of columns, and then each index that is built.
    pub fn sort_keys(&self) -> Vec<SortKey> {
        let Some(schema) = &self.schema else { return Vec::new() };
        let own = match &schema.layout {
            RowLayout::Keyed(columns) => Some(columns.clone()),
            RowLayout::Counted => Some((0..schema.columns.len()).collect()),
            RowLayout::Numbered | RowLayout::Blocks => None,
        };
        let indexes = schema.indexes.iter().filter(|index| index.is_built).map(|index| SortKey {
            index: Some(index.clone().into()),
            columns: index.columns.clone(),
            is_unique: index.is_unique,
        });
        own.map(|columns| SortKey { index: None, columns, is_unique: true }).into_iter().chain(indexes).collect()
    }

    /// Whether a plan that was made for this table is right for the other. Indexes make no difference to that.
    pub fn has_same_rows(&self, other: &Self) -> bool {
        let layout = |table: &Self| table.schema.as_ref().map(|schema| schema.layout.clone());
        (&self.origin, &self.view, self.page_layout) == (&other.origin, &other.view, other.page_layout)
            && (&self.columns, self.declared_columns()) == (&other.columns, other.declared_columns())
            && (&self.stream_schema, layout(self)) == (&other.stream_schema, layout(other))
    }

    pub fn of_dataset(dataset: &Dataset) -> Result<Self> {
        if let Some(schema) = dataset.table() {
            return Ok(Self::of_sql_rows(&dataset.record.name.name, schema.clone()));
        }
        let value = match dataset.value_type {
            _ if dataset.kind() == DatasetType::ObjectStore => SqlType::Json,
            ValueType::String => SqlType::String,
            ValueType::Counter => SqlType::Long,
            ValueType::Bytes => SqlType::Binary,
        };
        let fields = dataset.schema.as_ref().map(|schema| schema.fields()).filter(|fields| !fields.is_empty());
        let keyed = |key: &str, fields| sql_fields([vec![(key.to_owned(), SqlType::String)], fields].concat(), 1);
        let (page_layout, keys, columns) = match (dataset.kind(), fields) {
            (DatasetType::KijiTable, _) => {
                let layout = dataset.layout()?;
                (PageLayout::Entities, id_columns(layout), entity_columns(layout)?)
            }
            (DatasetType::TimeseriesTable, _) => (
                PageLayout::Series,
                2,
                sql_fields([("key", SqlType::String), ("time", SqlType::Long), ("value", value)], 0),
            ),
            (DatasetType::ObjectStore, Some(fields)) => (PageLayout::Objects, 1, keyed("key", fields)),
            (DatasetType::ObjectStore | DatasetType::KeyValueTable, _) => {
                (PageLayout::Values, 1, sql_fields([("key", SqlType::String), ("value", value)], 0))
            }
            (_, Some(fields)) => {
                (PageLayout::Rows { are_counters: dataset.value_type == ValueType::Counter }, 1, keyed("row", fields))
            }
            (_, None) => (
                PageLayout::Cells,
                1,
                sql_fields([("row", SqlType::String), ("column", SqlType::String), ("value", value)], 0),
            ),
        };
        let name = &dataset.record.name.name;
        Ok(Self {
            name: name.to_string(),
            origin: TableOrigin::Dataset(name.clone()),
            view: None,
            page_layout,
            columns,
            keys,
            schema: None,
            stream_schema: None,
        })
    }

    pub fn of_stream(name: String, stream: &Name, view: Option<&StreamView>) -> Result<Self> {
        let fields = view.map_or_else(|| Ok(vec![("body".to_owned(), SqlType::String)]), StreamView::fields)?;
        let own = vec![("ts".to_owned(), SqlType::Long), ("headers".to_owned(), SqlType::Map(SqlType::String.into()))];
        let (format, delimiter) =
            (view.map_or(ViewFormat::Text, |view| view.format), view.and_then(|view| view.delimiter).unwrap_or(','));
        let page_layout = PageLayout::Events { format, delimiter: delimiter as u8 };
        Ok(Self {
            name,
            origin: TableOrigin::Stream(stream.clone()),
            view: view.cloned().map(Box::new),
            page_layout,
            columns: sql_fields([own, fields].concat(), 2),
            keys: 1,
            schema: None,
            stream_schema: None,
        })
    }
}

/// Whether each component of a Kiji table's entity id is a column. Otherwise the id is one column of text.
pub fn shows_components(layout: &Layout) -> bool {
    !layout.keys.components.is_empty() && !layout.keys.hides_id
}

pub fn id_columns(layout: &Layout) -> usize {
    if shows_components(layout) { layout.keys.components.len() } else { 1 }
}

/// The columns of a Kiji table: the components of the id, and then a column for each of the layout's slots.
fn entity_columns(layout: &Layout) -> Result<Vec<SqlField>> {
    let sql_type = |kind| match kind {
        ComponentType::String => SqlType::String,
        ComponentType::Integer => SqlType::Int,
        ComponentType::Long => SqlType::Long,
    };
    let mut columns: Vec<_> = layout
        .keys
        .components
        .iter()
        .filter(|_| shows_components(layout))
        .map(|component| (component.name.clone(), sql_type(component.kind)))
        .collect();
    if columns.is_empty() {
        columns.push(("entity_id".to_owned(), SqlType::String));
    }
    for slot in layout.slots() {
        let sql_type = if slot.schema.is_counter() {
            SqlType::Long
        } else {
            slot.schema.avro()?.map_or(SqlType::Json, SqlType::of_avro)
        };
        columns.push(match slot.column {
            Some(column) => (format!("{}_{}", slot.family.name, column.name), sql_type),
            None => (slot.family.name.clone(), SqlType::Map(sql_type.into())),
        });
    }
    Ok(sql_fields(columns, 0))
}
