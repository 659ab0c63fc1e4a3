//! How the descriptions of datasets and streams show the columns that SQL has given them.

use schemars::JsonSchema;
use serde::Serialize;

use crate::model::table_schema::{RowLayout, TableColumn, TableSchema};

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SqlColumnJson {
    name: String,
    /// As in `CREATE TABLE`.
    #[serde(rename = "type")]
    sql_type: String,
    is_not_null: bool,
}

pub fn render_columns(columns: &[TableColumn]) -> Vec<SqlColumnJson> {
    let render = |column: &TableColumn| SqlColumnJson {
        name: column.name.clone(),
        sql_type: column.sql_type.to_string(),
        is_not_null: column.is_not_null,
    };
    columns.iter().map(render).collect()
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SqlTableJson {
    columns: Vec<SqlColumnJson>,
    /// The columns by which programs get a row. It is left out if there is no such key.
    #[serde(skip_serializing_if = "Option::is_none")]
    primary_key: Option<Vec<String>>,
    indexes: Vec<SqlIndexJson>,
    /// Whether it is a materialized view whose rows can't be read yet.
    is_filling: bool,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct SqlIndexJson {
    name: String,
    columns: Vec<String>,
    is_unique: bool,
    is_built: bool,
}

pub fn render_table(table: &TableSchema, is_filling: bool) -> SqlTableJson {
    let names = |positions: &[usize]| positions.iter().map(|at| table.columns[*at].name.clone()).collect::<Vec<_>>();
    let indexes = table.indexes.iter().map(|index| SqlIndexJson {
        name: index.name.clone(),
        columns: names(&index.columns),
        is_unique: index.is_unique,
        is_built: index.is_built,
    });
    SqlTableJson {
        columns: render_columns(&table.columns),
        primary_key: if let RowLayout::Keyed(key) = &table.layout { Some(names(key)) } else { None },
        indexes: indexes.collect(),
        is_filling,
    }
}
