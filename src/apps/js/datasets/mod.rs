//! The objects that `ctx.dataset(name)` returns.

mod kiji;
mod tables;

use std::rc::Rc;

use rquickjs::{Object, Result};

pub use self::tables::map_arguments;
use super::convert::{self, Args, define};
use crate::apps::context::Context;
use crate::apps::context::dataset_handle::DatasetHandle;
use crate::model::dataset::DatasetType;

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
        DatasetType::SqlTable | DatasetType::MaterializedView => [&[][..], &[]],
    };
    let object = Object::new(args.js().clone())?;
    for (name, method) in methods.concat() {
        let handle = handle.clone();
        define(&object, name, move |args| method(&handle, args))?;
    }
    Ok(object)
}
