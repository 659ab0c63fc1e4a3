//! A connector's `columns`, which select, rename, order and convert the cells of each row.

use std::sync::Arc;

use base64::Engine;
use serde::Deserialize;
use serde_json::Value;

use super::dates::DateStyle;
use super::numbers::{self, DecimalMarks};
use super::{Cell, Row};
use crate::model::error::{Error, Result, listed, quoted};

pub const COLUMNS_MAX: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum DataType {
    Bytes,
    Boolean,
    Byte,
    Short,
    Int,
    Long,
    Float,
    Double,
    String,
    Object,
    Row,
    /// Text like `2024-06-01`.
    Date,
    /// Text like `12:00:00`, with 3, 6 or 9 more digits if it has a fraction.
    Time,
    /// Text like `2024-06-01T12:00:00`, with `Z` or an offset only if it was given one.
    Timestamp,
    /// A JSON number with all its digits, and without an exponent.
    Decimal,
}

impl DataType {
    /// The types' names in the setting `columns`.
    pub const NAMES: [&str; 15] = [
        "STRING",
        "BOOLEAN",
        "BYTE",
        "SHORT",
        "INT",
        "LONG",
        "FLOAT",
        "DOUBLE",
        "DECIMAL",
        "DATE",
        "TIME",
        "TIMESTAMP",
        "BYTES",
        "ROW",
        "OBJECT",
    ];

    /// The type's name with an example, for the error about a value that is not of this type.
    fn expected(self) -> String {
        let example = match self {
            Self::Bytes => " in base64",
            Self::Date => " like 2024-06-01",
            Self::Time => " like 12:00:00",
            Self::Timestamp => " like 2024-06-01 12:00:00 or 2024-06-01T12:00:00+02:00",
            _ => "",
        };
        format!("{self:?}").to_uppercase() + example
    }
}

#[derive(Debug, Clone)]
pub struct Column {
    pub name: String,
    pub new_name: Arc<str>,
    pub kind: DataType,
}

/// The setting `columns`. An empty list leaves rows as they are.
#[derive(Debug, Clone, Default)]
pub struct Columns(pub Vec<Column>);

/// How a file writes its numbers and dates, for those that don't tell by themselves.
#[derive(Debug, Clone, Default)]
pub struct Notation {
    pub marks: DecimalMarks,
    pub dates: DateStyle,
}

impl Notation {
    /// Until the learning ends, ambiguous values pass, so that later ones can decide them.
    pub fn begin_learning(&mut self) {
        (self.marks.is_learning, self.dates.is_learning) = (true, true);
    }

    /// Returns whether an ambiguous value has passed.
    pub fn end_learning(&mut self) -> bool {
        self.marks.end_learning();
        self.dates.is_learning = false;
        self.marks.has_met_ambiguous || self.dates.has_met_ambiguous
    }
}

/// A name without its letter case, and with spaces, `-` and `_` all alike.
pub fn folded(name: &str) -> String {
    name.to_lowercase()
        .split(|char: char| char.is_whitespace() || "-_".contains(char))
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_")
}

/// The index of a name among `names`. An exact match wins, and otherwise the names are compared [`folded`].
pub fn position<'a>(name: &str, names: impl Iterator<Item = &'a str> + Clone) -> Result<usize> {
    find(name, names.clone())?.ok_or_else(|| {
        Error::invalid(format!("there is no column {}, only {:.300}", quoted(name), listed(names.map(quoted))))
    })
}

/// [`position`] for a name that may be absent.
pub fn find<'a>(name: &str, names: impl Iterator<Item = &'a str> + Clone) -> Result<Option<usize>> {
    if let Some(exact) = names.clone().position(|other| other == name) {
        return Ok(Some(exact));
    }
    let wanted = folded(name);
    match names.enumerate().filter(|(_, other)| folded(other) == wanted).collect::<Vec<_>>().as_slice() {
        [(index, _)] => Ok(Some(*index)),
        [] => Ok(None),
        alike => Err(Error::invalid(format!(
            "the column {} could be any of {}",
            quoted(name),
            listed(alike.iter().map(|(_, name)| quoted(name)))
        ))),
    }
}

impl Column {
    pub fn convert(&self, cell: Cell, notation: &mut Notation) -> Result<Cell> {
        let converted = match (self.kind, cell) {
            (_, cell @ Cell::Null) | (DataType::Object, cell) => Ok(cell),
            (DataType::String, Cell::Text(text) | Cell::Json(text)) => Ok(Cell::Text(text)),
            (_, Cell::Text(text)) if text.trim().is_empty() => Ok(Cell::Null),
            (_, Cell::Text(text)) => self.parse(text.trim(), notation),
            (DataType::Decimal, Cell::Json(json)) => numbers::with_mark(&json, '.')
                .and_then(|json| numbers::decimal(&json))
                .map(Cell::Json)
                .ok_or_else(|| self.refusal(&json)),
            (_, Cell::Json(json)) => {
                self.parse(&json, &mut Notation { marks: DecimalMarks::new(Some('.')), ..Notation::default() })
            }
        };
        converted.map_err(|error| error.at(format_args!("column {}", quoted(&self.name))))
    }

    fn refusal(&self, text: &str) -> Error {
        Error::invalid(format!("{} is no {}", quoted(text), self.kind.expected()))
    }

    fn parse(&self, text: &str, Notation { marks, dates }: &mut Notation) -> Result<Cell> {
        let mut integer = |bits: u32| -> Result<_> {
            let number = marks.number(text, true)?.and_then(|json| numbers::whole(&json));
            Ok(number
                .filter(|number| matches!(number >> (bits - 1), 0 | -1))
                .map(|number| Cell::Json(number.to_string())))
        };
        let cell = match self.kind {
            DataType::Byte => integer(8)?,
            DataType::Short => integer(16)?,
            DataType::Int => integer(32)?,
            DataType::Long => integer(64)?,
            DataType::Float | DataType::Double => {
                let max = if self.kind == DataType::Float { f32::MAX.into() } else { f64::MAX };
                marks
                    .number(text, false)?
                    .filter(|json| json.parse::<f64>().is_ok_and(|number| number.abs() <= max))
                    .map(Cell::Json)
            }
            DataType::Decimal => {
                let exact = marks.number(text, false)?.filter(|json| !numbers::is_shortened(json));
                exact.and_then(|json| numbers::decimal(&json)).map(Cell::Json)
            }
            DataType::Date => dates.read(text)?.and_then(|parsed| parsed.as_date()).map(Cell::Text),
            DataType::Time => dates.read(text)?.and_then(|parsed| parsed.as_time()).map(Cell::Text),
            DataType::Timestamp => dates.read(text)?.and_then(|parsed| parsed.as_timestamp()).map(Cell::Text),
            DataType::Boolean => match &*text.to_lowercase() {
                "true" | "yes" | "1" | "t" | "y" => Some(Cell::Json("true".to_owned())),
                "false" | "no" | "0" | "f" | "n" => Some(Cell::Json("false".to_owned())),
                _ => None,
            },
            DataType::Bytes => {
                base64::engine::general_purpose::STANDARD.decode(text).ok().map(|_| Cell::Text(text.to_owned()))
            }
            _ => {
                let json = text.trim_start_matches(|char: char| char == '\u{feff}' || char.is_whitespace());
                Row::parse(json.as_bytes()).and_then(|_| Cell::from_json(json)).ok()
            }
        };
        cell.ok_or_else(|| self.refusal(text))
    }
}

/// A column's `order`, which Ohara's client sends in quotes.
fn order<'de, D: serde::Deserializer<'de>>(json: D) -> Result<Option<std::num::NonZeroU32>, D::Error> {
    let given = Option::<Value>::deserialize(json)?;
    let text = given.map(|given| given.as_str().map_or_else(|| given.to_string(), str::to_owned));
    let wrong = |text| serde::de::Error::custom(format!("order must be a whole number from 1, not {}", quoted(text)));
    text.as_deref().map(|text| text.parse().map_err(|_| wrong(text))).transpose()
}

impl Columns {
    pub fn parse(json: &Value) -> Result<Self> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Given {
            name: String,
            new_name: Option<String>,
            data_type: DataType,
            #[serde(default, deserialize_with = "order")]
            order: Option<std::num::NonZeroU32>,
        }
        let wrong = |cause: &dyn std::fmt::Display| {
            Error::invalid(format!(
                r#"columns must be a list like [{{"name": "a", "newName": "b", "dataType": "INT", "order": 1}}]: {cause}"#
            ))
        };
        let mut given = Vec::<Given>::deserialize(json).map_err(|error| wrong(&error))?;
        given.sort_by_key(|column| column.order.map_or(u32::MAX, u32::from));
        if given.len() > COLUMNS_MAX {
            return Err(wrong(&format_args!("there may be {COLUMNS_MAX}")));
        }
        if let Some([first, _]) = given.array_windows().find(|[a, b]| a.order.is_some() && a.order == b.order) {
            return Err(wrong(&format_args!("{} shares its order with another", quoted(&first.name))));
        }
        let column = |Given { name, new_name, data_type, .. }| Column {
            new_name: new_name.unwrap_or_else(|| name.clone()).into(),
            name,
            kind: data_type,
        };
        let columns: Vec<_> = given.into_iter().map(column).collect();
        match columns.iter().enumerate().find(|(index, column)| {
            column.new_name.is_empty() || columns[..*index].iter().any(|other| other.new_name == column.new_name)
        }) {
            Some((_, column)) => {
                Err(wrong(&format_args!("the newName {} is empty or used twice", quoted(&*column.new_name))))
            }
            None => Ok(Self(columns)),
        }
    }

    /// Applies the columns to a row of a table, which must have every one of them.
    pub fn apply(&self, row: Row, notation: &mut Notation) -> Result<Row> {
        self.select(row, notation, |name, row| position(name, row.names()).map(Some))
    }

    /// Applies the columns to a JSON object, whose writer may have left out the members that are null.
    pub fn apply_to_json(&self, row: Row, notation: &mut Notation) -> Result<Row> {
        self.select(row, notation, |name, row| find(name, row.names()))
    }

    fn select(
        &self,
        row: Row,
        notation: &mut Notation,
        index_of: fn(&str, &Row) -> Result<Option<usize>>,
    ) -> Result<Row> {
        if self.0.is_empty() {
            return Ok(row);
        }
        let cell = |column: &Column| {
            let cell = index_of(&column.name, &row)?.map_or(Cell::Null, |index| row.0[index].1.clone());
            Ok((column.new_name.clone(), column.convert(cell, notation)?))
        };
        self.0.iter().map(cell).collect::<Result<_>>().map(Row)
    }
}
