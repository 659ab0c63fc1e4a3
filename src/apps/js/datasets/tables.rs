//! The methods of every type of dataset but the Kiji table and those of SQL.

use std::rc::Rc;

use rquickjs::{Array, Ctx, IntoJs, Object, Result, Value};

use crate::apps::context::dataset_handle::DatasetHandle;
use crate::apps::context::object_cache::{DecodedObject, ReadFor, StoredObject};
use crate::apps::js::convert::{self, Args, Blob, Options, object_from, throw};
use crate::apps::js::ffi::{self, Argument};
use crate::model::dataset::{DatasetType, ValueType, counter_of};
use crate::model::error::{Error, quoted};
use crate::storage::dataset::cells::{Scan, VALUE_COLUMN, column_time, time_column};
use crate::storage::dataset::{Columns, Dataset, KeyedRow};

pub type Method = for<'js> fn(&DatasetHandle, &Args<'_, 'js>) -> Result<Value<'js>>;

const CELL_METHODS: &[(&str, Method)] = &[
    ("get", get),
    ("getBytes", get_bytes),
    ("getCounter", get_counter),
    ("put", put),
    ("delete", delete),
    ("increment", increment),
    ("incrementAndGet", increment_and_get),
    ("compareAndSwap", compare_and_swap),
];

/// The methods of one type of dataset, in two lists so that types can share the first.
pub type Methods = [&'static [(&'static str, Method)]; 2];

pub const TABLE: Methods = [CELL_METHODS, &[("getRow", get_row), ("scan", scan_rows)]];
pub const KEY_VALUE_TABLE: Methods = [CELL_METHODS, &[("scan", scan_values)]];
pub const INDEXED_TABLE: Methods = [CELL_METHODS, &[("getRow", get_row), ("scan", scan_rows), ("lookup", look_up)]];
pub const TIMESERIES_TABLE: Methods = [CELL_METHODS, &[("read", read_entries)]];
pub const OBJECT_STORE: Methods =
    [&[("get", get_object), ("put", put_object), ("delete", delete)], &[("scan", scan_values)]];

/// The cell that a call's first arguments name: a key, a row and a column, or a key and a time.
struct CellAddress<'js> {
    row: Blob<'js>,
    column: Option<Blob<'js>>,
}

impl<'js> CellAddress<'js> {
    fn of(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Self> {
        Ok(match handle.kind {
            DatasetType::TimeseriesTable => Self {
                row: convert::key(&args.get(0), "the key")?,
                column: Some(Blob::Owned(time_column(convert::integer(&args.get(1), "the time")?).into())),
            },
            DatasetType::Table | DatasetType::IndexedTable => Self {
                row: convert::key(&args.get(0), "the row")?,
                column: Some(convert::key(&args.get(1), "the column")?),
            },
            _ => Self { row: convert::key(&args.get(0), "the key")?, column: None },
        })
    }

    fn column(&self) -> &[u8] {
        self.column.as_deref().unwrap_or(VALUE_COLUMN)
    }

    /// An argument after the address.
    fn rest<'a>(&self, args: &Args<'a, 'js>, index: usize) -> Argument<'a, 'js> {
        args.get(1 + usize::from(self.column.is_some()) + index)
    }

    fn amount(&self, args: &Args<'_, 'js>) -> Result<i64> {
        // Only a missing amount means 1: `increment(key, order.amount)` with no such field is a mistake.
        let is_given = args.count() > 1 + usize::from(self.column.is_some());
        if is_given { convert::integer(&self.rest(args, 0), "the amount") } else { Ok(1) }
    }
}

/// Converts a stored value for JavaScript, as the type `read_as`. An object store's values are always parsed as JSON.
fn from_stored<'js>(
    js: &Ctx<'js>,
    dataset: &Dataset,
    (row, column): (&[u8], &[u8]),
    value: &[u8],
    read_as: ValueType,
) -> Result<Value<'js>> {
    let located = |error| throw(js, dataset.locate(error, row, column));
    match read_as {
        _ if dataset.kind() == DatasetType::ObjectStore => convert::from_json(js, value),
        ValueType::Bytes => convert::from_bytes(js, value),
        ValueType::Counter => convert::from_integer(js, counter_of(Some(value)).map_err(located)?),
        ValueType::String => {
            let not_text = |_| located(Error::invalid("the value is not UTF-8 text; read it as a counter or as bytes"));
            str::from_utf8(value).map_err(not_text)?.into_js(js)
        }
    }
}

fn get_bytes<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let at = CellAddress::of(handle, args)?;
    match args.check(handle.get(&at.row, at.column()))? {
        Some(value) => convert::from_bytes(args.js(), &value),
        None => Ok(Value::new_null(args.js().clone())),
    }
}

fn get<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let (js, at) = (args.js(), CellAddress::of(handle, args)?);
    let Some(value) = args.check(handle.get(&at.row, at.column()))? else { return Ok(Value::new_null(js.clone())) };
    let dataset = args.check(handle.dataset())?;
    let read_as = |value_type| from_stored(js, &dataset, (&at.row, at.column()), &value, value_type);
    match dataset.value_type {
        ValueType::Counter => convert::key_text(&read_as(ValueType::Counter)?, "a counter")?.as_str().into_js(js),
        _ => read_as(ValueType::String),
    }
}

fn get_object<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let (js, key) = (args.js(), convert::key(&args.get(0), "the key")?);
    match args.check(handle.get_object(&key, ReadFor::Copying))? {
        StoredObject::Missing => Ok(Value::new_null(js.clone())),
        StoredObject::Json(json) => convert::from_json(js, &json),
        StoredObject::Decoded(object, _) => {
            let value = if let DecodedObject::Flat(flat) = &object { ffi::unflatten(js, flat) } else { None };
            value.unwrap_or_else(|| convert::from_json(js, &args.check(object.to_json())?))
        }
    }
}

fn get_counter<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let at = CellAddress::of(handle, args)?;
    convert::from_integer(args.js(), args.check(handle.get_counter(&at.row, at.column()))?)
}

/// A value to store: text or bytes, or an integer where the dataset's `valueType` is `counter`.
fn to_stored<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>, value: &Value<'js>) -> Result<Blob<'js>> {
    if !value.is_object() && args.check(handle.dataset())?.value_type == ValueType::Counter {
        return Ok(Blob::Owned(convert::integer(value, "a counter")?.to_be_bytes().into()));
    }
    convert::blob(value, "the value")
}

fn put<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    if let Some(columns) = convert::plain_object(&args.get(1)).filter(|_| handle.kind.has_columns()) {
        let row = convert::key(&args.get(0), "the row")?;
        // Everything is converted first, so that a bad value leaves the row as it was.
        let mut size_bytes = 0;
        let mut column = |(name, value): (String, Value<'js>)| {
            let value = to_stored(handle, args, &value)?;
            size_bytes += name.len() + value.len();
            args.check(handle.check_call_bytes(size_bytes)).map(|()| (name, value))
        };
        for (name, value) in
            columns.props().map(|property| property.and_then(&mut column)).collect::<Result<Vec<_>>>()?
        {
            args.check(handle.set(&row, name.as_bytes(), Some(&value)))?;
        }
        return ().into_js(args.js());
    }
    let at = CellAddress::of(handle, args)?;
    args.check(handle.set(&at.row, at.column(), Some(&to_stored(handle, args, &at.rest(args, 0))?)))?.into_js(args.js())
}

fn put_object<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let (key, value) = (convert::key(&args.get(0), "the key")?, args.get(1));
    if let Some(flat) = ffi::flatten(&value)? {
        return args.check(handle.put_object(&key, DecodedObject::Flat(flat)))?.into_js(args.js());
    }
    let json = convert::to_stored_json(&value, "the value")?;
    let stored = match &json {
        Blob::Owned(json) => handle.set_serialized(&key, json),
        // This text has passed through JavaScript, where an application can replace the functions that made it.
        Blob::Text(_) => handle.set(&key, VALUE_COLUMN, Some(&json)),
    };
    args.check(stored)?.into_js(args.js())
}

fn delete<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    if args.count() < 2 && (handle.kind.has_columns() || handle.kind == DatasetType::TimeseriesTable) {
        return args.check(handle.delete_row(&convert::key(&args.get(0), "the row")?))?.into_js(args.js());
    }
    let at = CellAddress::of(handle, args)?;
    args.check(handle.set(&at.row, at.column(), None))?.into_js(args.js())
}

fn increment<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let at = CellAddress::of(handle, args)?;
    args.check(handle.increment(&at.row, at.column(), at.amount(args)?))?.into_js(args.js())
}

fn increment_and_get<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let at = CellAddress::of(handle, args)?;
    convert::from_integer(args.js(), args.check(handle.increment_and_get(&at.row, at.column(), at.amount(args)?))?)
}

fn compare_and_swap<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let at = CellAddress::of(handle, args)?;
    let value_at = |index| {
        Some(at.rest(args, index))
            .filter(|value| !value.is_null())
            .map(|value| to_stored(handle, args, &value))
            .transpose()
    };
    args.check(handle.compare_and_swap(&at.row, at.column(), value_at(0)?.as_deref(), value_at(1)?.as_deref()))?
        .into_js(args.js())
}

/// The options of a scan.
struct ScanOptions {
    dataset: Rc<Dataset>,
    scan: Scan,
    values: ValueType,
    keys_as_bytes: bool,
}

impl ScanOptions {
    fn parse<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>, options: &Options<'js>) -> Result<Self> {
        let mut scan = Scan::all();
        type Bound = fn(Scan, &[u8]) -> Scan;
        let bounds: [(&str, Bound); 3] =
            [("start", |s, key| s.start(key)), ("stop", |s, key| s.stop(key)), ("prefix", |s, key| s.prefix(key))];
        for (name, bound) in bounds {
            if let Some(key) = options.get(name, convert::key)? {
                scan = bound(scan, &key);
            }
        }
        if let Some(limit) = options.get("limit", limit)? {
            scan = scan.limit(limit);
        }
        let keys_as_bytes = match options.get("keyType", value_type)? {
            Some(ValueType::Counter) => return args.check(Err(Error::invalid("keyType must be string or bytes"))),
            read_as => read_as == Some(ValueType::Bytes),
        };
        let dataset = args.check(handle.dataset())?;
        let values = options.get("valueType", value_type)?.unwrap_or(dataset.value_type);
        Ok(Self { dataset, scan, values, keys_as_bytes })
    }

    /// Parses the options object at this index among the arguments.
    fn of_scan(handle: &DatasetHandle, args: &Args<'_, '_>, index: usize) -> Result<Self> {
        Self::parse(handle, args, &args.options(index, &["start", "stop", "prefix", "limit", "valueType", "keyType"])?)
    }

    fn key<'js>(&self, js: &Ctx<'js>, key: &[u8]) -> Result<Value<'js>> {
        if self.keys_as_bytes {
            return convert::from_bytes(js, key);
        }
        name_text(js, key, "; scan with keyType: \"bytes\"")?.into_js(js)
    }

    fn rows<'js>(&self, js: &Ctx<'js>, rows: Vec<KeyedRow>) -> Result<Value<'js>> {
        let entry =
            |(row, cells): KeyedRow| Ok([self.key(js, &row)?, columns(js, &self.dataset, &row, &cells, self.values)?]);
        entries(js, ["row", "columns"], rows.into_iter().map(entry))
    }
}

pub fn limit(value: &Value<'_>, what: &str) -> Result<usize> {
    let limit = convert::integer(value, what)?;
    limit
        .try_into()
        .map_err(|_| throw(value.ctx(), Error::invalid(format!("limit must not be negative, as {limit} is"))))
}

fn value_type(value: &Value<'_>, what: &str) -> Result<ValueType> {
    ValueType::parse(convert::text(value, what)?.as_str()).map_err(|error| throw(value.ctx(), error))
}

fn columns<'js>(
    js: &Ctx<'js>,
    dataset: &Dataset,
    row: &[u8],
    columns: &Columns,
    read_as: ValueType,
) -> Result<Value<'js>> {
    let members = columns
        .iter()
        .map(|(name, value)| Ok((name_text(js, name, "")?, from_stored(js, dataset, (row, name), value, read_as)?)));
    object_from(js, members).map(Object::into_value)
}

/// The key and value that `map` gets for a row.
pub fn map_arguments<'js>(js: &Ctx<'js>, dataset: &Dataset, key: &[u8], cells: &Columns) -> Result<[Value<'js>; 2]> {
    if dataset.kind() == DatasetType::KijiTable {
        let cells = cells.iter().map(|(column, json)| Ok((name_text(js, column, "")?, convert::from_json(js, json)?)));
        return Ok([convert::from_json(js, key)?, object_from(js, cells)?.into_value()]);
    }
    let read_as = dataset.value_type;
    let value = match cells.as_slice() {
        [(column, value)] if dataset.kind() == DatasetType::TimeseriesTable => {
            let entry = [
                ("time", convert::from_integer(js, column_time(column))?),
                ("value", from_stored(js, dataset, (key, column), value, read_as)?),
            ];
            object_from(js, entry.map(Ok))?.into_value()
        }
        [(column, value)] if !dataset.kind().has_columns() => from_stored(js, dataset, (key, column), value, read_as)?,
        _ => columns(js, dataset, key, cells, read_as)?,
    };
    Ok([convert::from_text_or_bytes(js, key)?, value])
}

fn name_text<'a>(js: &Ctx<'_>, name: &'a [u8], advice: &str) -> Result<&'a str> {
    str::from_utf8(name)
        .map_err(|_| throw(js, Error::invalid(format!("the key {} is not UTF-8 text{advice}", quoted(name)))))
}

fn get_row<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let row = convert::key(&args.get(0), "the row")?;
    let options =
        ScanOptions::parse(handle, args, &args.options(1, &["start", "stop", "prefix", "limit", "valueType"])?)?;
    columns(args.js(), &options.dataset, &row, &args.check(handle.columns(&row, &options.scan))?, options.values)
}

pub fn entries<'js>(
    js: &Ctx<'js>,
    names: [&str; 2],
    pairs: impl Iterator<Item = Result<[Value<'js>; 2]>>,
) -> Result<Value<'js>> {
    let array = Array::new(js.clone())?;
    for (index, pair) in pairs.enumerate() {
        array.set(index, object_from(js, names.into_iter().zip(pair?).map(Ok))?)?;
    }
    Ok(array.into_value())
}

fn scan_rows<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let options = ScanOptions::of_scan(handle, args, 0)?;
    options.rows(args.js(), args.check(handle.rows(&options.scan))?)
}

fn look_up<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let (column, value) = (convert::key(&args.get(0), "the column")?, to_stored(handle, args, &args.get(1))?);
    let options = ScanOptions::of_scan(handle, args, 2)?;
    options.rows(args.js(), args.check(handle.look_up(&column, &value, &options.scan))?)
}

fn read_entries<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let (js, key, dataset) = (args.js(), convert::key(&args.get(0), "the key")?, args.check(handle.dataset())?);
    let options = args.options(1, &["start", "stop", "limit", "valueType"])?;
    let (start, stop) = (options.get("start", convert::integer)?, options.get("stop", convert::integer)?);
    let read_as = options.get("valueType", value_type)?.unwrap_or(dataset.value_type);
    let found = args.check(handle.entries(&key, start, stop, options.get("limit", limit)?))?.into_iter();
    let entry = |(time, value): (i64, Vec<u8>)| {
        Ok([convert::from_integer(js, time)?, from_stored(js, &dataset, (&key, &[]), &value, read_as)?])
    };
    entries(js, ["time", "value"], found.map(entry))
}

fn scan_values<'js>(handle: &DatasetHandle, args: &Args<'_, 'js>) -> Result<Value<'js>> {
    let (js, options) = (args.js(), ScanOptions::of_scan(handle, args, 0)?);
    let values = args.check(handle.values(&options.scan))?.into_iter();
    entries(
        js,
        ["key", "value"],
        values.map(|(key, value)| {
            Ok([
                options.key(js, &key)?,
                from_stored(js, &options.dataset, (&key, VALUE_COLUMN), &value, options.values)?,
            ])
        }),
    )
}
