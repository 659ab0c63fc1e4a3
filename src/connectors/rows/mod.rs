//! A row: named cells in order. In a topic it is a JSON object, and numbers keep their digits throughout.

pub mod columns;
pub mod dates;
pub mod numbers;

use std::sync::Arc;

use indexmap::IndexMap;
use serde_json::value::RawValue;

use crate::model::error::{Error, Result, quoted};
use crate::model::text::{as_str, without_lone_surrogates};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Cell {
    Null,
    Text(String),
    /// A number, a boolean, an array or an object.
    Json(String),
}

impl Cell {
    pub fn from_json(json: &str) -> Result<Self> {
        Self::from_sanitized_json(&without_lone_surrogates(json))
    }

    fn from_sanitized_json(json: &str) -> Result<Self> {
        Ok(match json.as_bytes().first() {
            Some(b'n') => Self::Null,
            Some(b'"') => Self::Text(
                serde_json::from_str(json).map_err(|error| Error::invalid(format!("{}: {error}", quoted(json))))?,
            ),
            // Line breaks can stand only between JSON's tokens.
            _ => Self::Json(json.replace(['\r', '\n'], "")),
        })
    }

    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) | Self::Json(text) = self { Some(text) } else { None }
    }

    pub fn write_json(&self, out: &mut Vec<u8>) {
        match self {
            Self::Null => out.extend(b"null"),
            Self::Json(json) => out.extend(json.bytes()),
            Self::Text(text) => write_string(text, out),
        }
    }
}

fn write_string(text: &str, out: &mut Vec<u8>) {
    // Serializing a string into a vector can't fail.
    let _ = serde_json::to_writer(out, text);
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Row(pub Vec<(Arc<str>, Cell)>);

impl Row {
    pub fn parse(json: &[u8]) -> Result<Self> {
        let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
        let sanitized = as_str(json).map(without_lone_surrogates);
        // For bytes that are not UTF-8, the parser says where they go wrong.
        let members: IndexMap<Arc<str>, &RawValue> = sanitized
            .as_deref()
            .map_or_else(|| serde_json::from_slice(json), serde_json::from_str)
            .map_err(|error| Error::invalid(format!("{} is not a JSON object: {error}", quoted(json))))?;
        members
            .into_iter()
            .map(|(name, json)| Ok((name, Cell::from_sanitized_json(json.get())?)))
            .collect::<Result<_>>()
            .map(Self)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.iter().map(|(name, _)| &**name)
    }

    pub fn get(&self, name: &str) -> Option<&Cell> {
        self.0.iter().find(|(own, _)| **own == *name).map(|(_, cell)| cell)
    }

    /// The text of a cell that must be there.
    pub fn required(&self, name: &str) -> Result<&str> {
        self.get(name)
            .and_then(Cell::text)
            .ok_or_else(|| Error::invalid(format!("the row has no value in the column {}", quoted(name))))
    }

    pub fn write_json(&self, out: &mut Vec<u8>) {
        out.push(b'{');
        for (index, (name, cell)) in self.0.iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            write_string(name, out);
            out.push(b':');
            cell.write_json(out);
        }
        out.push(b'}');
    }
}
