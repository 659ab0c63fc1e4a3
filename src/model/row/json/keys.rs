//! Keys as programs write them. The key of one column is its value, and the key of several is an array of theirs.

use super::decoder::{RowDecoder, decode_value};
use super::reader::{DEPTH_MAX, Reader};
use super::writer::write_value;
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::row::datum::{Datum, datums};
use crate::model::row::{sort_key, text};
use crate::model::sql_type::{SqlField, SqlType};
use crate::model::table_schema::{RowLayout, TableColumn, TableSchema};

/// The columns of a primary key or of an index.
#[derive(Clone, Copy)]
pub struct KeyColumns<'a> {
    pub table: &'a [TableColumn],
    pub positions: &'a [usize],
}

impl<'a> KeyColumns<'a> {
    pub fn primary(table: &'a TableSchema) -> Option<Self> {
        let RowLayout::Keyed(positions) = &table.layout else { return None };
        Some(Self { table: &table.columns, positions })
    }

    pub fn columns(self) -> impl Iterator<Item = &'a TableColumn> {
        self.positions.iter().map(move |position| &self.table[*position])
    }

    /// Whether an array lists the values of columns, as opposed to being the value of the only column.
    pub fn takes_array_of_values(self) -> bool {
        !matches!(self.positions, [only] if matches!(self.table[*only].sql_type, SqlType::Array(_) | SqlType::Json))
    }

    /// The sort key of a value for each column.
    pub fn whole(self, json: &[u8]) -> Result<Vec<u8>> {
        let (key, count) = self.sort_key(json)?;
        if count == self.positions.len() { Ok(key) } else { Err(self.wrong_count(json)) }
    }

    /// The sort key of values for the first columns.
    pub fn leading(self, json: &[u8]) -> Result<Vec<u8>> {
        self.sort_key(json).map(|(key, _)| key)
    }

    /// What the sort keys under a prefix begin with. A string by itself is the beginning of a text.
    pub fn prefix(self, json: &[u8]) -> Result<Vec<u8>> {
        let (mut key, first) = (self.leading(json)?, self.columns().next());
        if Reader::new(json).peek() == b'"' && first.is_some_and(|column| column.sql_type == SqlType::String) {
            key.truncate(key.len() - sort_key::BYTES_END.len());
        }
        Ok(key)
    }

    fn sort_key(self, json: &[u8]) -> Result<(Vec<u8>, usize)> {
        let (mut reader, mut values, mut row) = (Reader::new(json), Vec::new(), Vec::new());
        if reader.peek() == b'[' && self.takes_array_of_values() {
            let mut has_more = reader.open(b']');
            while has_more && values.len() <= self.positions.len() {
                let start = reader.at;
                reader.skip_value(DEPTH_MAX)?;
                reader.peek();
                values.push(&json[start..reader.at]);
                has_more = reader.has_more(b']')?;
            }
        } else {
            values.push(json);
        }
        if values.len() > self.positions.len() {
            return Err(self.wrong_count(json));
        }
        for (column, value) in self.columns().zip(&values) {
            let decoded = decode_value(&column.sql_type, value, &mut row);
            decoded.map_err(|error| error.at(format!("the column {}", quoted(&column.name))))?;
        }
        let mut key = Vec::new();
        datums(&row).for_each(|datum| sort_key::push(&mut key, datum));
        Ok((key, values.len()))
    }

    fn wrong_count(self, json: &[u8]) -> Error {
        let names = listed(self.columns().map(|column| &column.name));
        Error::invalid(format!("{} is not a value for each of the key's columns, which are {names}", quoted(json)))
    }

    /// A row's key as text: the text of its only value, or else JSON.
    pub fn text(self, row: &[u8]) -> Vec<u8> {
        let mut shown = Vec::new();
        if let [only] = self.positions {
            match (Datum::at(row, *only), &self.table[*only].sql_type) {
                (datum @ (Datum::Null | Datum::List(_)), sql_type) => write_value(sql_type, datum, &mut shown),
                (datum, sql_type) => text::write(sql_type, datum, &mut shown),
            }
            return shown;
        }
        shown.push(b'[');
        for (index, position) in self.positions.iter().enumerate() {
            shown.extend((index > 0).then_some(b','));
            write_value(&self.table[*position].sql_type, Datum::at(row, *position), &mut shown);
        }
        shown.push(b']');
        shown
    }
}

/// Finds [`KeyColumns::text`] in the changes of a table or a view, whose records have sort keys that nobody can read.
pub struct ChangeKeys {
    /// The columns of the key, and a decoder that gives them after the change and before it. `None` without a key.
    key: Option<(TableSchema, RowDecoder)>,
}

impl ChangeKeys {
    pub fn new(table: &TableSchema) -> Self {
        let of_key = |key: KeyColumns<'_>| {
            let field = |it: &TableColumn| SqlField {
                name: it.name.clone(),
                stored_name: it.name.clone(),
                sql_type: it.sql_type.clone(),
            };
            let row = SqlType::Struct(key.columns().map(field).collect());
            let layout = RowLayout::Keyed((0..key.positions.len()).collect());
            let decoder = RowDecoder::of_all(&["after", "before"].map(|name| TableColumn::new(name, row.clone())));
            (TableSchema::new(key.columns().cloned().collect(), layout), decoder)
        };
        Self { key: KeyColumns::primary(table).map(of_key) }
    }

    pub fn text(&self, change: &[u8]) -> Option<Vec<u8>> {
        let ((table, decoder), mut rows) = (self.key.as_ref()?, Vec::new());
        decoder.decode(change, &mut rows).ok()?;
        let row = datums(&rows).find_map(|row| if let Datum::List(row) = row { Some(row) } else { None })?;
        Some(KeyColumns::primary(table)?.text(row))
    }
}
