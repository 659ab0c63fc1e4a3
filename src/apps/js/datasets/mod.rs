//! The objects that `ctx.dataset(name)` returns.

mod kiji;
mod sql_tables;
mod sql_values;
mod tables;

use std::rc::Rc;

use rquickjs::{Ctx, Object, Result, Value};

pub use self::sql_values::from_change;
use super::convert::{self, Args, define};
use crate::apps::context::Context;
use crate::apps::context::dataset_handle::DatasetHandle;
use crate::model::dataset::DatasetType;
use crate::storage::dataset::{Columns, Dataset};

/// The key and value that `map` gets for a row.
pub fn map_arguments<'js>(js: &Ctx<'js>, dataset: &Dataset, key: &[u8], cells: &Columns) -> Result<[Value<'js>; 2]> {
    match (dataset.table(), cells.as_slice()) {
        (Some(table), [(_, json)]) => sql_tables::map_arguments(js, dataset, table, json),
        _ => tables::map_arguments(js, dataset, key, cells),
    }
}

pub fn open<'js>(ctx: &Context, args: &Args<'_, 'js>) -> Result<Object<'js>> {
    let handle =
        Rc::new(args.check(DatasetHandle::open(ctx, convert::text(&args.get(0), "the dataset's name")?.as_str()))?);
    let methods = match handle.kind {
        DatasetType::Table => tables::TABLE,
        DatasetType::KeyValueTable => tables::KEY_VALUE_TABLE,
        DatasetType::IndexedTable => tables::INDEXED_TABLE,
        DatasetType::TimeseriesTable => tables::TIMESERIES_TABLE,
        DatasetType::ObjectStore => tables::OBJECT_STORE,
        DatasetType::KijiTable => [kiji::METHODS, &[]],
        DatasetType::SqlTable | DatasetType::MaterializedView => [sql_tables::METHODS, &[]],
    };
    let object = Object::new(args.js().clone())?;
    for (name, method) in methods.concat() {
        let handle = handle.clone();
        define(&object, name, move |args| method(&handle, args))?;
    }
    Ok(object)
}
