//! The object that `ctx.dataset(name)` returns for a Kiji table.

use rquickjs::{Ctx, IntoJs, Result, Value};

use super::tables::{Method, entries, limit};
use crate::apps::context::dataset_handle::DatasetHandle;
use crate::apps::context::kiji::EntityScan;
use crate::apps::js::convert::{self, Args, Options, object_from, throw};
use crate::model::error::Error;
use crate::model::text::to_json;

pub const METHODS: &[(&str, Method)] = &[
    ("get", get),
    ("getRow", get_row),
    ("versions", versions),
    ("put", put),
    ("increment", increment),
    ("delete", delete),
    ("scan", scan),
];

fn parsed<T: serde::de::DeserializeOwned>(value: &Value<'_>, what: &str) -> Result<T> {
    serde_json::from_slice(&convert::to_plain_json(value, what)?)
        .map_err(|error| throw(value.ctx(), Error::invalid(format!("{what}: {error}"))))
}

fn id(args: &Args<'_, '_>) -> Result<serde_json::Value> {
    parsed(&args.get(0), "the entity id")
}

fn column(args: &Args<'_, '_>) -> Result<String> {
    Ok(convert::text(&args.get(1), "the column")?.as_str().to_owned())
}

fn selected_columns(options: &Options<'_>) -> Result<Vec<String>> {
    Ok(options.get("columns", parsed)?.unwrap_or_default())
}

fn columns<'js>(js: &Ctx<'js>, cells: &[(String, Vec<u8>)]) -> Result<Value<'js>> {
    Ok(object_from(js, cells.iter().map(|(column, json)| Ok((column, convert::from_json(js, json)?))))?.into_value())
}

fn get<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    convert::from_json(
        args.js(),
        args.check(handle.kiji_get(&id(args)?, &column(args)?))?.as_deref().unwrap_or(b"null"),
    )
}

fn get_row<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    columns(args.js(), &args.check(handle.kiji_row(&id(args)?, &selected_columns(&args.options(1, &["columns"])?)?))?.1)
}

fn versions<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let (js, options) = (args.js(), args.options(2, &["start", "stop", "limit"])?);
    let times = options.get("start", convert::integer)?.unwrap_or(0)
        ..options.get("stop", convert::integer)?.unwrap_or(i64::MAX);
    let versions = args.check(handle.kiji_versions(
        &id(args)?,
        &column(args)?,
        times,
        options.get("limit", limit)?.unwrap_or(usize::MAX),
    ))?;
    let pairs = versions
        .iter()
        .map(|version| Ok([convert::from_integer(js, version.timestamp)?, convert::from_json(js, &version.json)?]));
    entries(js, ["timestamp", "value"], pairs)
}

fn put<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let (values, options_at): (Vec<_>, _) = match convert::plain_object(&args.get(1)) {
        Some(_) => (parsed::<serde_json::Map<_, _>>(&args.get(1), "the columns")?.into_iter().collect(), 2),
        None => (vec![(column(args)?, parsed(&args.get(2), "the value")?)], 3),
    };
    let timestamp = args.options(options_at, &["timestamp"])?.get("timestamp", convert::integer)?;
    args.check(handle.kiji_put(&id(args)?, &values, timestamp))?.into_js(args.js())
}

fn increment<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let amount = if args.count() > 2 { convert::integer(&args.get(2), "the amount")? } else { 1 };
    args.check(handle.kiji_increment(&id(args)?, &column(args)?, amount))?.into_js(args.js())
}

fn delete<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let column = (args.count() > 1).then(|| column(args)).transpose()?;
    args.check(handle.kiji_delete(&id(args)?, column.as_slice()))?.into_js(args.js())
}

fn scan<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let (js, options) = (args.js(), args.options(0, &["prefix", "start", "limit", "columns"])?);
    let entities = EntityScan {
        prefix: options.get("prefix", parsed)?.unwrap_or_default(),
        start: options.get("start", parsed)?,
        limit: options.get("limit", limit)?,
    };
    let found = args.check(handle.kiji_scan(&entities, &selected_columns(&options)?))?;
    entries(
        js,
        ["entityId", "columns"],
        found.iter().map(|(id, cells)| Ok([convert::from_json(js, &to_json(id))?, columns(js, cells)?])),
    )
}
