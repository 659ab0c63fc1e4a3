//! The columns of a SQL table, of a materialized view and of a typed stream.

use serde::{Deserialize, Serialize};

use super::sql_type::SqlType;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TableColumn {
    pub name: String,
    pub sql_type: SqlType,
    pub is_not_null: bool,
    /// What an insert that leaves the column out puts there. It does not apply to rows that are stored already.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default: Option<ColumnDefault>,
}

impl TableColumn {
    pub fn new(name: &str, sql_type: SqlType) -> Self {
        Self { name: name.to_owned(), sql_type, is_not_null: false, default: None }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ColumnDefault {
    /// One value, encoded as in a row.
    Constant(Vec<u8>),
    /// The time of the insert, for a timestamp, a date or a time.
    Now,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TableSchema {
    /// Columns are only ever added, at the end. A row that was stored before then is shorter.
    pub columns: Vec<TableColumn>,
    pub layout: RowLayout,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub indexes: Vec<TableIndex>,
}

impl TableSchema {
    pub fn new(columns: Vec<TableColumn>, layout: RowLayout) -> Self {
        Self { columns, layout, indexes: Vec::new() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TableIndex {
    pub name: String,
    /// A number that no other index has or had.
    pub id: u64,
    pub columns: Vec<usize>,
    /// Whether two rows may not have the same values, unless one of those is NULL.
    pub is_unique: bool,
    /// Whether every row has its entry. Until then nothing may read through the index.
    pub is_built: bool,
    /// Why the index can't be built. Writers ignore such an index.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
}

impl TableIndex {
    pub fn is_filling(&self) -> bool {
        !self.is_built && self.failure.is_none()
    }
}

/// How rows are divided into the cells of their dataset. Each cell's value is as in [`super::row::cell_rows`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum RowLayout {
    /// One row a cell, under the sort key of these columns, which no two rows share. A view's key may be NULL, and has
    /// no columns if the view has at most one row.
    Keyed(Vec<usize>),
    /// One row a cell, under an id of its own. This is for a table without a primary key.
    Numbered,
    /// A row with its number of copies, under the sort key of all its columns. This is for a view without a known key.
    Counted,
    /// Many rows a cell, under rising numbers. This is for a view that never deletes a row.
    Blocks,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StreamSchema {
    pub columns: Vec<TableColumn>,
    /// The column that says when an event happened.
    pub event_time: Option<usize>,
    /// How far an event's time may lie behind the newest one before the event is late.
    pub lateness_us: Option<i64>,
}
