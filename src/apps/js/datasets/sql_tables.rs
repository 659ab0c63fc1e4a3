//! The methods of a SQL table and of a materialized view.

use rquickjs::{Ctx, IntoJs, Result, Value};

use super::sql_values::{JsonWriter, array_from, from_key, from_row};
use super::tables::{Method, limit};
use crate::apps::context::dataset_handle::DatasetHandle;
use crate::apps::context::sql_table::key_columns;
use crate::apps::js::convert::{self, Args, throw};
use crate::model::row::json::KeyColumns;
use crate::model::table_schema::TableSchema;
use crate::storage::dataset::Dataset;
use crate::storage::dataset::cells::Scan;

pub const METHODS: &[(&str, Method)] =
    &[("get", get), ("put", put), ("delete", delete), ("scan", scan), ("lookup", look_up)];

/// The JSON of a key of an index, or else of the primary key.
fn key_json(handle: &DatasetHandle, args: &Args<'_, '_>, index: Option<&str>, key: &Value<'_>) -> Result<Vec<u8>> {
    let dataset = args.check(handle.dataset())?;
    JsonWriter::key(handle, args.check(key_columns(&dataset, index))?, key)
}

fn get<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    match args.check(handle.get_table_row(&key_json(handle, args, None, &args.get(0))?))? {
        Some(row) => from_row(args.js(), &args.check(args.check(handle.dataset())?.expect_table())?.columns, &row),
        None => Ok(Value::new_null(args.js().clone())),
    }
}

fn put<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let dataset = args.check(handle.dataset())?;
    let json = JsonWriter::row(handle, &args.check(dataset.writable_table())?.columns, &args.get(0))?;
    args.check(handle.put_table_row(&json))?.into_js(args.js())
}

fn delete<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    args.check(args.check(handle.dataset())?.writable_table())?;
    args.check(handle.delete_table_row(&key_json(handle, args, None, &args.get(0))?))?.into_js(args.js())
}

fn from_rows<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>, rows: &[Vec<u8>]) -> Result<Value<'js>> {
    let dataset = args.check(handle.dataset())?;
    let columns = &args.check(dataset.expect_table())?.columns;
    array_from(args.js(), rows.iter().map(|row| from_row(args.js(), columns, row)))
}

fn scan<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let options = args.options(0, &["start", "stop", "prefix", "limit", "index"])?;
    let index = options.get("index", convert::text)?;
    let index = index.as_ref().map(|index| index.as_str());
    let bound = |name| options.get(name, |key, _| key_json(handle, args, index, key));
    let scan = Scan::all().start(bound("start")?.unwrap_or_default()).prefix(bound("prefix")?.unwrap_or_default());
    let scan = bound("stop")?.into_iter().fold(scan, Scan::stop);
    let scan = options.get("limit", limit)?.into_iter().fold(scan, Scan::limit);
    from_rows(handle, args, &args.check(handle.scan_table(index, &scan))?)
}

fn look_up<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let index = convert::text(&args.get(0), "the index")?;
    let values = key_json(handle, args, Some(index.as_str()), &args.get(1))?;
    let limit = args.options(2, &["limit"])?.get("limit", limit)?;
    from_rows(handle, args, &args.check(handle.look_up_table_rows(index.as_str(), &values, limit))?)
}

/// The key and value that `map` gets for the JSON of a row.
pub fn map_arguments<'js>(
    js: &Ctx<'js>,
    dataset: &Dataset,
    table: &TableSchema,
    json: &[u8],
) -> Result<[Value<'js>; 2]> {
    let mut row = Vec::new();
    dataset.row_decoder().decode(json, &mut row).map_err(|error| throw(js, error))?;
    let key = KeyColumns::primary(table).map_or_else(|| Ok(Value::new_null(js.clone())), |key| from_key(js, key, &row));
    Ok([key?, from_row(js, &table.columns, &row)?])
}
