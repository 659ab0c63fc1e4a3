//! A connector's `columns`, which select, rename, order and convert the cells of each row.

use std::sync::Arc;

use base64::Engine;
use serde::Deserialize;
use serde_json::Value;

use super::numbers::{self, Reading};
use super::row::{Cell, Row};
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
}

#[derive(Debug, Clone)]
pub struct Column {
    pub name: String,
    pub new_name: Arc<str>,
    pub kind: DataType,
}

/// Empty leaves rows as they are.
#[derive(Debug, Clone, Default)]
pub struct Columns(pub Vec<Column>);

/// Which decimal mark a file uses, for the numbers that don't tell by themselves.
#[derive(Debug, Clone, Default)]
pub struct Marks {
    pub known: Option<char>,
    /// Set while a file is first read through: ambiguous numbers then pass, and are noted.
    pub is_learning: bool,
    /// Whether some number has proved the point to be in use, and the comma.
    pub proved: [bool; 2],
    pub has_met_ambiguous: bool,
    /// Semicolons are the delimiter where the comma is the decimal mark.
    pub doubts_point: bool,
}

impl Marks {
    pub fn end_learning(&mut self) {
        self.is_learning = false;
        self.known =
            self.known.or((self.proved[0] != self.proved[1]).then_some(if self.proved[0] { '.' } else { ',' }));
    }

    fn number(&mut self, text: &str, is_whole: bool) -> Result<Option<String>> {
        match (self.known, numbers::read(text)) {
            (_, Reading::NoNumber) => Ok(None),
            (_, Reading::Plain(json, mark)) => {
                mark.into_iter().for_each(|mark| self.proved[usize::from(mark == ',')] = true);
                Ok(Some(json))
            }
            (Some(mark), _) => Ok(numbers::with_mark(text, mark)),
            _ if self.is_learning => {
                self.has_met_ambiguous = true;
                Ok(Some("0".to_owned()))
            }
            // That is how a program writes it.
            (_, Reading::Ambiguous('.')) if !is_whole && !self.proved[1] && !self.doubts_point => {
                Ok(numbers::with_mark(text, '.'))
            }
            (_, Reading::Ambiguous(mark)) => Err(Error::invalid(format!(
                "in {} the {mark:?} may be a decimal mark or group thousands; set decimal.mark",
                quoted(text)
            ))),
        }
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

/// Where a name is among some others: as it stands, or else folded.
pub fn position<'a>(name: &str, names: impl Iterator<Item = &'a str> + Clone) -> Result<usize> {
    if let Some(exact) = names.clone().position(|other| other == name) {
        return Ok(exact);
    }
    let wanted = folded(name);
    match names.clone().enumerate().filter(|(_, other)| folded(other) == wanted).collect::<Vec<_>>().as_slice() {
        [(place, _)] => Ok(*place),
        [] => {
            Err(Error::invalid(format!("there is no column {}, only {:.300}", quoted(name), listed(names.map(quoted)))))
        }
        alike => Err(Error::invalid(format!(
            "the column {} could be any of {}",
            quoted(name),
            listed(alike.iter().map(|(_, name)| quoted(name)))
        ))),
    }
}

/// A JSON number without a fraction, also one like `5.0` or `1.2e3`.
fn whole(json: &str) -> Option<i64> {
    let digits = json
        .split_once('.')
        .filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'))
        .map_or(json, |(digits, _)| digits);
    // A spreadsheet writes a long number in this way once it has lost its last digits.
    digits.parse().ok().or_else(|| {
        json.parse::<f64>()
            .ok()
            .filter(|number| json.contains(['e', 'E']) && number.fract() == 0.0 && number.abs() < 1e11)
            .map(|number| number as i64)
    })
}

impl Column {
    pub fn convert(&self, cell: Cell, marks: &mut Marks) -> Result<Cell> {
        let converted = match (self.kind, cell) {
            (_, cell @ Cell::Null) | (DataType::Object, cell) => Ok(cell),
            (DataType::String, Cell::Text(text) | Cell::Json(text)) => Ok(Cell::Text(text)),
            (_, Cell::Text(text)) if text.trim().is_empty() => Ok(Cell::Null),
            (_, Cell::Text(text)) => self.parse(text.trim(), marks),
            (_, Cell::Json(json)) => self.parse(&json, &mut Marks { known: Some('.'), ..Marks::default() }),
        };
        converted.map_err(|error| error.at(format_args!("column {}", quoted(&self.name))))
    }

    fn parse(&self, text: &str, marks: &mut Marks) -> Result<Cell> {
        let mut integer = |bits: u32| -> Result<_> {
            let number = marks.number(text, true)?.and_then(|json| whole(&json));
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
        let expected = || {
            if self.kind == DataType::Bytes {
                "BYTES in base64".to_owned()
            } else {
                format!("{:?}", self.kind).to_uppercase()
            }
        };
        cell.ok_or_else(|| Error::invalid(format!("{} is no {}", quoted(text), expected())))
    }
}

impl Columns {
    pub fn parse(json: &Value) -> Result<Self> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Given {
            name: String,
            new_name: Option<String>,
            data_type: DataType,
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

    pub fn apply(&self, row: Row, marks: &mut Marks) -> Result<Row> {
        if self.0.is_empty() {
            return Ok(row);
        }
        let cell = |column: &Column| {
            let place = position(&column.name, row.0.iter().map(|(name, _)| &**name))?;
            Ok((column.new_name.clone(), column.convert(row.0[place].1.clone(), marks)?))
        };
        self.0.iter().map(cell).collect::<Result<_>>().map(Row)
    }
}
