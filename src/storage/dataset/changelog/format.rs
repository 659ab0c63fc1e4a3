//! What counts as one row of a changelog, and the JSON of a change. A row is what SQL takes for one, so a write to a
//! time series or to a table without a schema costs the same however many columns its key has.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::Serialize;

use crate::model::dataset::{DatasetSpec, DatasetType, ValueType, counter_of};
use crate::model::error::{Error, Result};
use crate::model::kiji::layout::{Column, Layout, Slot};
use crate::model::table_schema::TableSchema;
use crate::model::text::{as_str, to_json};
use crate::storage::dataset::cells::{column_time, split_key};
use crate::storage::dataset::kiji_cells::{split_column, split_version};

/// The columns and values of a row. An absent row has none.
pub(super) type Cells = Vec<(Vec<u8>, Bytes)>;

#[derive(Debug, Clone, PartialEq)]
pub enum RowFormat {
    /// `{key, value}` of a key-value table.
    Value(ValueType),
    /// `{key, value}` of an object store, whose value is JSON.
    Object,
    /// `{key, time, value}` of a time series.
    Entry(ValueType),
    /// `{row, column, value}` of a table without a schema.
    Cell(ValueType),
    /// `{row, columns}` of a table with a schema.
    Columns(ValueType),
    /// `{entityId, columns}` of a Kiji table, with the newest version of each cell.
    Entity(Arc<Layout>),
    /// The columns of a SQL table or a materialized view. [`super::typed_rows`] writes these changes.
    Typed(Arc<TableSchema>),
}

/// A row whose change can't be shown has a sentence in its place, which says why. This returns that sentence.
pub fn unlogged_reason(body: &[u8]) -> Option<&str> {
    if body.starts_with(b"{") { None } else { as_str(body) }
}

impl RowFormat {
    pub fn of(spec: &DatasetSpec) -> Result<Self> {
        if let Some(table) = &spec.table {
            return Ok(Self::Typed(table.clone()));
        }
        let value_type = spec.value_type()?.unwrap_or_default();
        Ok(match (spec.kind, &spec.layout) {
            (_, Some(layout)) => Self::Entity(layout.clone()),
            (DatasetType::KeyValueTable, _) => Self::Value(value_type),
            (DatasetType::ObjectStore, _) => Self::Object,
            (DatasetType::TimeseriesTable, _) => Self::Entry(value_type),
            _ if spec.schema()?.is_some_and(|schema| !schema.fields().is_empty()) => Self::Columns(value_type),
            _ => Self::Cell(value_type),
        })
    }

    /// Whether every row that was stored under `old` looks the same in this format, but for new columns that are NULL.
    pub fn preserves(&self, old: &Self) -> bool {
        if let (Self::Typed(new), Self::Typed(old)) = (self, old) {
            return new.layout == old.layout && new.columns.starts_with(&old.columns);
        }
        let (Self::Entity(new), Self::Entity(old)) = (self, old) else { return self == old };
        let shown = |slot: Slot<'_>| {
            let name = Column { slot, map_key: "" }.to_string();
            slot.is_enabled.then(|| (name, slot.schema.clone()))
        };
        new.keys == old.keys
            && old.all_slots().all(|slot| new.all_slots().find(|own| own.id == slot.id).and_then(shown) == shown(slot))
    }

    pub(super) fn has_one_cell(&self) -> bool {
        !matches!(self, Self::Columns(_) | Self::Entity(_))
    }

    /// The prefix that a cell's key shares with the other cells of its row, or the whole key if a row has one cell.
    pub(super) fn row_prefix<'a>(&self, cell: &'a [u8]) -> &'a [u8] {
        if self.has_one_cell() { cell } else { &cell[..cell.len() - split_key(cell).1.len()] }
    }

    /// The JSON of a change, or `None` if the row looks as it did.
    pub(super) fn change(&self, key: &[u8], before: &Cells, after: &Cells) -> Result<Option<Vec<u8>>> {
        let (before, after) = (self.row(key, before)?, self.row(key, after)?);
        let op = match (&before, &after) {
            _ if before == after => return Ok(None),
            (None, _) => "insert",
            (_, None) => "delete",
            _ => "update",
        };
        let [before, after] = [before, after].map(|row| row.unwrap_or_else(|| b"null".into()));
        Ok(Some(object([("op", to_json(op)), ("before", before), ("after", after)])))
    }

    fn row(&self, key: &[u8], cells: &Cells) -> Result<Option<Vec<u8>>> {
        let Some((column, value)) = cells.first() else { return Ok(None) };
        Ok(Some(match self {
            Self::Typed(_) => return Err(Error::internal("a cell of a SQL table is not one row")),
            Self::Value(kind) => object([("key", text(key)), ("value", typed(*kind, value))]),
            Self::Object => object([("key", text(key)), ("value", on_one_line(value))]),
            Self::Entry(kind) => {
                object([("key", text(key)), ("time", to_json(&column_time(column))), ("value", typed(*kind, value))])
            }
            Self::Cell(kind) => object([("row", text(key)), ("column", text(column)), ("value", typed(*kind, value))]),
            Self::Columns(kind) => {
                let columns = cells.iter().map(|(name, value)| (String::from_utf8_lossy(name), typed(*kind, value)));
                object([("row", text(key)), ("columns", object(columns))])
            }
            Self::Entity(layout) => {
                let columns = entity_columns(layout, cells)?;
                if columns.is_empty() {
                    return Ok(None);
                }
                object([("entityId", to_json(&layout.keys.id(key))), ("columns", object(columns))])
            }
        }))
    }
}

/// The JSON under each `family:qualifier`. The cells of deleted and disabled columns are left out.
fn entity_columns(layout: &Layout, cells: &Cells) -> Result<Vec<(String, Vec<u8>)>> {
    let mut columns = Vec::new();
    for same_slot in cells.chunk_by(|(a, _), (b, _)| a.first_chunk::<4>() == b.first_chunk::<4>()) {
        let id = split_column(&same_slot[0].0)?.0;
        let Some(slot) = layout.slots().find(|slot| slot.id == id) else { continue };
        for (column, stored) in same_slot {
            let json = if slot.schema.is_counter() {
                to_json(&counter_of(Some(stored))?)
            } else {
                let (_, revision, json) = split_version(stored)?;
                on_one_line(&slot.schema.decode(revision, json)?)
            };
            columns.push((Column { slot, map_key: split_column(column)?.1 }.to_string(), json));
        }
    }
    Ok(columns)
}

/// An object of members whose values are JSON already.
fn object(members: impl IntoIterator<Item = (impl Serialize, Vec<u8>)>) -> Vec<u8> {
    let mut json = vec![b'{'];
    for (index, (name, value)) in members.into_iter().enumerate() {
        json.extend((index > 0).then_some(b','));
        json.extend(to_json(&name));
        json.push(b':');
        json.extend(value);
    }
    json.push(b'}');
    json
}

/// In JSON a line break can only be white space, and a server-sent event must have none.
fn on_one_line(json: &[u8]) -> Vec<u8> {
    String::from_utf8_lossy(json).bytes().filter(|byte| !matches!(byte, b'\n' | b'\r')).collect()
}

fn text(bytes: &[u8]) -> Vec<u8> {
    typed(ValueType::String, bytes)
}

/// Bytes that don't fit the type are shown as `{"base64": ...}`, so that different bytes never look the same.
fn typed(kind: ValueType, bytes: &[u8]) -> Vec<u8> {
    let fitting = match kind {
        ValueType::String => as_str(bytes).map(to_json),
        ValueType::Counter => bytes.try_into().ok().map(|counter| to_json(&i64::from_be_bytes(counter))),
        ValueType::Bytes => Some(to_json(&STANDARD.encode(bytes))),
    };
    fitting.unwrap_or_else(|| object([("base64", to_json(&STANDARD.encode(bytes)))]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inserted(format: &RowFormat, key: &[u8], value: &'static [u8]) -> String {
        let json = format.change(key, &Cells::new(), &vec![(b"c".into(), value.into())]).unwrap().unwrap();
        let json = String::from_utf8(json).unwrap();
        json.strip_prefix(r#"{"op":"insert","before":null,"after":"#).unwrap().strip_suffix('}').unwrap().to_owned()
    }

    #[test]
    fn bytes_that_do_not_fit_their_type_are_not_lost() {
        let [string, counter, bytes] = [ValueType::String, ValueType::Counter, ValueType::Bytes].map(RowFormat::Value);
        assert_eq!(inserted(&string, b"\xff", b"\xfe"), r#"{"key":{"base64":"/w=="},"value":{"base64":"/g=="}}"#);
        assert_eq!(inserted(&counter, b"k", &[0xff; 8]), r#"{"key":"k","value":-1}"#);
        assert_eq!(inserted(&counter, b"k", b"a"), r#"{"key":"k","value":{"base64":"YQ=="}}"#);
        assert_eq!(inserted(&bytes, b"k", b"a"), r#"{"key":"k","value":"YQ=="}"#);
    }

    #[test]
    fn an_entry_of_a_time_series_shows_its_time() {
        let cells = vec![(crate::storage::dataset::cells::time_column(-5).into(), "v".into())];
        let row = RowFormat::Entry(ValueType::String).row(b"k", &cells).unwrap().unwrap();
        assert_eq!(row, br#"{"key":"k","time":-5,"value":"v"}"#);
    }

    #[test]
    fn a_change_has_no_line_break() {
        assert_eq!(inserted(&RowFormat::Object, b"a\nb", b"[1,\r\n\"\\n\"]"), r#"{"key":"a\nb","value":[1,"\n"]}"#);
    }
}
