//! A query's rows as a batch of the API, as CSV, or as JSON Lines. Numbers keep their digits throughout.

use std::collections::HashSet;

use serde_json::value::RawValue;

use crate::model::csv;
use crate::model::error::{Error, Result};
use crate::model::text::to_json;
use crate::sql::worker_protocol::ResultColumn;

fn parse(rows: &[u8]) -> Result<Vec<Vec<&RawValue>>> {
    serde_json::Deserializer::from_slice(rows).into_iter().collect::<Result<_, _>>().map_err(damaged)
}

fn damaged(error: serde_json::Error) -> Error {
    Error::internal(format!("a row of the results is damaged: {error}"))
}

/// Nested values are JSON text, as Hive gives them.
pub fn batch(columns: &[ResultColumn], rows: &[u8]) -> Result<Vec<u8>> {
    let value = |(column, value): (&ResultColumn, &RawValue)| {
        if column.is_nested && value.get() != "null" { to_json(value.get()) } else { value.get().into() }
    };
    let row = |row: Vec<&RawValue>| {
        [br#"{"columns":["#, columns.iter().zip(row).map(value).collect::<Vec<_>>().join(&b',').as_slice(), b"]}"]
            .concat()
    };
    Ok([b"[", parse(rows)?.into_iter().map(row).collect::<Vec<_>>().join(&b',').as_slice(), b"]"].concat())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Download {
    Csv,
    JsonLines,
}

fn csv_text(text: &str) -> String {
    csv::field(text, true).into_owned()
}

fn csv_field(value: &RawValue) -> Result<String> {
    Ok(match value.get().as_bytes()[0] {
        b'n' => String::new(),
        b'"' => csv_text(&serde_json::from_str::<String>(value.get()).map_err(damaged)?),
        b'[' | b'{' => csv_text(value.get()),
        _ => value.get().to_owned(),
    })
}

impl Download {
    pub fn head(self, columns: &[ResultColumn]) -> Option<String> {
        (self == Self::Csv)
            .then(|| columns.iter().map(|column| csv_text(&column.name)).collect::<Vec<_>>().join(",") + "\r\n")
    }

    pub fn rows(self, columns: &[ResultColumn], rows: &[u8]) -> Result<Vec<u8>> {
        // A join can give two columns one name, and an object can't have that.
        let mut taken = HashSet::new();
        let unique = |column: &ResultColumn| {
            (1..)
                .map(|count| if count == 1 { column.name.clone() } else { format!("{}_{count}", column.name) })
                .find(|name| taken.insert(name.clone()))
        };
        let (names, mut out): (Vec<_>, _) = (columns.iter().filter_map(unique).collect(), Vec::new());
        for row in parse(rows)? {
            match self {
                Self::Csv => {
                    out.extend((row.into_iter().map(csv_field).collect::<Result<Vec<_>>>()?.join(",") + "\r\n").bytes())
                }
                Self::JsonLines => out.extend(
                    to_json(&names.iter().zip(row).collect::<indexmap::IndexMap<_, _>>()).into_iter().chain(*b"\n"),
                ),
            }
        }
        Ok(out)
    }
}
