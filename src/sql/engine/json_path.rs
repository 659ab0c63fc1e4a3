//! Hive's `get_json_object(json, '$.a.b[0]')`, for bodies and objects that have no schema.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use indexmap::IndexMap;
use serde_json::value::RawValue;

use super::link::said;
use crate::model::error::quoted;

pub fn function() -> ScalarUDF {
    let call = |arguments: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(arguments)?;
        let rows = arrays[0].as_string::<i32>().iter().zip(arrays[1].as_string::<i32>());
        let values = rows.map(|(json, path)| json.zip(path).map_or(Ok(None), |(json, path)| find(json, path)));
        Ok(ColumnarValue::Array(Arc::new(values.collect::<Result<StringArray>>()?)))
    };
    create_udf("get_json_object", vec![DataType::Utf8; 2], DataType::Utf8, Volatility::Immutable, Arc::new(call))
}

/// A string as its text, and anything else as JSON. `None` for null, or if it is not there.
fn find(json: &str, path: &str) -> Result<Option<String>> {
    let wrong = || said(format!("{} is not a path like $.name[0]", quoted(path)));
    let mut rest = path.strip_prefix('$').ok_or_else(wrong)?;
    let mut value = serde_json::from_str::<&RawValue>(json.trim_start_matches('\u{feff}')).ok();
    while !rest.is_empty() {
        if let Some(name) = rest.strip_prefix('.') {
            let (name, after) = name.split_at(name.find(['.', '[']).unwrap_or(name.len()));
            value = value.and_then(|value| {
                serde_json::from_str::<IndexMap<String, &RawValue>>(value.get()).ok()?.get(name).copied()
            });
            rest = after;
        } else {
            let (index, after) = rest.strip_prefix('[').and_then(|rest| rest.split_once(']')).ok_or_else(wrong)?;
            let index: usize = index.parse().map_err(|_| wrong())?;
            value =
                value.and_then(|value| serde_json::from_str::<Vec<&RawValue>>(value.get()).ok()?.get(index).copied());
            rest = after;
        }
    }
    Ok(value.and_then(|value| serde_json::from_str(value.get()).unwrap_or_else(|_| Some(value.get().to_owned()))))
}
