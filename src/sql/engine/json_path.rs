//! Hive's `get_json_object(json, '$.a[*].b')`, for bodies and objects that have no schema.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use indexmap::IndexMap;
use serde_json::value::RawValue;

use super::errors::user_error;
use crate::model::error::quoted;
use crate::model::text::without_lone_surrogates;

pub fn function() -> ScalarUDF {
    let call = |arguments: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(arguments)?;
        let rows = arrays[0].as_string::<i32>().iter().zip(arrays[1].as_string::<i32>());
        let values = rows.map(|(json, path)| json.zip(path).map_or(Ok(None), |(json, path)| find(json, path)));
        Ok(ColumnarValue::Array(Arc::new(values.collect::<Result<StringArray>>()?)))
    };
    create_udf("get_json_object", vec![DataType::Utf8; 2], DataType::Utf8, Volatility::Immutable, Arc::new(call))
}

#[derive(Clone, Copy)]
enum PathStep<'a> {
    Member(&'a str),
    /// `None` stands for `[*]`.
    Item(Option<usize>),
}

fn steps(path: &str) -> Option<Vec<PathStep<'_>>> {
    let (mut rest, mut steps) = (path.strip_prefix('$')?, Vec::new());
    // Hive also writes the first item of an outermost array as `$.[0]`.
    rest = rest.strip_prefix('.').filter(|rest| rest.starts_with('[')).unwrap_or(rest);
    while !rest.is_empty() {
        let inner;
        if let Some(name) = rest.strip_prefix('.') {
            (inner, rest) = name.split_at(name.find(['.', '[']).unwrap_or(name.len()));
            steps.push(PathStep::Member(inner));
        } else if let Some(name) = rest.strip_prefix("['") {
            (inner, rest) = name.split_once("']")?;
            steps.push(PathStep::Member(inner));
        } else {
            (inner, rest) = rest.strip_prefix('[')?.split_once(']')?;
            steps.push(PathStep::Item(if inner == "*" { None } else { Some(inner.parse().ok()?) }));
        }
    }
    Some(steps)
}

/// The member of the outermost object that a path begins with.
pub fn first_member(path: &str) -> Option<&str> {
    match steps(path)?.first()? {
        PathStep::Member(name) => Some(name),
        PathStep::Item(_) => None,
    }
}

/// What the steps so far have led to: a value of the document, or an array that is made of several.
enum Matched<'a> {
    Value(&'a str),
    Gathered(Vec<&'a str>),
}

impl<'a> Matched<'a> {
    fn items(self) -> Option<Vec<&'a str>> {
        match self {
            Self::Value(json) => items(json),
            Self::Gathered(items) => Some(items),
        }
    }

    /// Steps to a member. In an array that is the member of each of its objects, and members that are arrays are
    /// flattened.
    fn member(self, name: &str) -> Option<Self> {
        if let Self::Value(json) = self
            && json.starts_with('{')
        {
            return member(json, name).map(Self::Value);
        }
        let members = self.items()?.into_iter().filter_map(|item| member(item, name)).filter(|json| *json != "null");
        let gathered: Vec<_> = members.flat_map(|json| items(json).unwrap_or_else(|| vec![json])).collect();
        (!gathered.is_empty()).then_some(Self::Gathered(gathered))
    }

    /// Applies subscripts that follow each other. A single match is not put in an array.
    fn subscripted(self, subscripts: &[PathStep<'_>]) -> Option<Self> {
        let (mut arrays, mut matches) = (vec![self.items()?], Vec::new());
        for (index, subscript) in subscripts.iter().enumerate() {
            if index > 0 {
                arrays = matches.iter().copied().filter_map(items).collect();
            }
            matches = match subscript {
                PathStep::Item(Some(index)) => arrays.iter().filter_map(|array| array.get(*index).copied()).collect(),
                _ => arrays.concat(),
            };
        }
        match matches[..] {
            [] => None,
            [json] => Some(Self::Value(json)),
            _ => Some(Self::Gathered(matches)),
        }
    }
}

fn items(json: &str) -> Option<Vec<&str>> {
    let items: Vec<&RawValue> = json.starts_with('[').then(|| serde_json::from_str(json).ok())??;
    Some(items.into_iter().map(RawValue::get).collect())
}

fn member<'a>(json: &'a str, name: &str) -> Option<&'a str> {
    Some(serde_json::from_str::<IndexMap<String, &'a RawValue>>(json).ok()?.get(name).copied()?.get())
}

/// Removes the `.0` that JavaScript stores after a number past 2^53, which has 16 digits, so that the number still
/// casts to a BIGINT.
fn without_empty_fraction(json: &str) -> &str {
    let is_long = |digits: &str| digits.len() >= 16 && digits.bytes().all(|byte| byte.is_ascii_digit());
    json.strip_suffix(".0").filter(|number| is_long(number.trim_start_matches('-'))).unwrap_or(json)
}

/// The value at `path`: a string as its text, and anything else as JSON. `None` if it is null or absent.
fn find(json: &str, path: &str) -> Result<Option<String>> {
    let steps = steps(path)
        .ok_or_else(|| user_error(format!("{} is not a path like $.name[0] or $.items[*].name", quoted(path))))?;
    let json = without_lone_surrogates(json.trim_start_matches('\u{feff}'));
    let root = serde_json::from_str::<&RawValue>(&json).ok().map(RawValue::get);
    // Only within the document does Hive look for a member in an array.
    let root = root.filter(|root| root.starts_with('{') || !matches!(steps.first(), Some(PathStep::Member(_))));
    let runs = steps.chunk_by(|a, b| matches!((a, b), (PathStep::Item(_), PathStep::Item(_))));
    let found = runs.fold(root.map(Matched::Value), |found, run| match run {
        [PathStep::Member(name)] => found?.member(name),
        subscripts => found?.subscripted(subscripts),
    });
    Ok(found.and_then(|found| match found {
        Matched::Value(json) => {
            serde_json::from_str(json).unwrap_or_else(|_| Some(without_empty_fraction(json).to_owned()))
        }
        Matched::Gathered(items) => Some(format!("[{}]", items.join(","))),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_finds_what_it_finds_in_hive() {
        let json = r#"{"items": [{"p": 1, "t": ["a","b"]}, {"p": null}, {"p": 2.50, "t": ["c"]}, 7], "one": [{"p": 3}],
            "grid": [[1,2],[3],4], "none": [], "a.b": "dot", "\ud83d": "x\ud83d"}"#;
        for (path, expected) in [
            ("$.items[*].p", Some("[1,2.50]")),
            ("$.items.p", Some("[1,2.50]")),
            ("$.items[*].t", Some(r#"["a","b","c"]"#)),
            ("$.items[*].t[2]", Some("c")),
            ("$.items[0].t[*]", Some(r#"["a","b"]"#)),
            ("$.items[*].absent", None),
            ("$.one[*].p", Some("3")),
            ("$.one.p", Some("[3]")),
            ("$.grid[*][0]", Some("[1,3]")),
            ("$.grid[*][1]", Some("2")),
            ("$.grid[*][*]", Some("[1,2,3]")),
            ("$.none[*]", None),
            ("$.items[1].p", None),
            ("$['a.b']", Some("dot")),
            ("$.\u{fffd}", Some("x\u{fffd}")),
        ] {
            assert_eq!(find(json, path).unwrap().as_deref(), expected, "{path}");
        }
        for (path, expected) in [("$[*].p", Some("[1,2]")), ("$.[1].p", Some("2")), ("$.p", None)] {
            assert_eq!(find(r#"[{"p":1},{"p":2}]"#, path).unwrap().as_deref(), expected, "{path}");
        }
        for path in ["items", "$.items[", "$.items[-1]", "$.items[0:2]", "$['a"] {
            assert!(find(json, path).is_err(), "{path}");
        }
    }
}
