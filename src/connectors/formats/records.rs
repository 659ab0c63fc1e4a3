//! Reads the records of a CSV file from its lines, with errors that name the line.

use super::lines::Lines;
use crate::model::csv::{Dialect, SplitError, Splitter};
use crate::model::error::{Error, Result};

/// An empty cell takes a byte in the file, and far more in memory.
const CELLS_MAX: usize = 1_000_000;

pub struct Record {
    /// The number of the line on which the record begins.
    pub line: u64,
    pub cells: Vec<String>,
}

impl Record {
    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| cell.trim()).filter(|cell| !cell.is_empty())
    }

    pub fn is_blank(&self) -> bool {
        self.filled().next().is_none()
    }
}

pub fn may_be_plain(delimiter: char) -> bool {
    matches!(delimiter, '\t' | '|')
}

pub fn is_enclosed(cell: &str) -> bool {
    let cell = cell.trim();
    cell.len() > 1 && cell.starts_with('"') && cell.ends_with('"')
}

/// Reads the next record. A line break within quotes becomes LF, whatever the file has.
pub fn next(lines: &mut Lines<'_>, dialect: Dialect) -> Result<Option<Record>> {
    let (first, bytes_max, mut size) = (lines.number + 1, lines.bytes_max, 0);
    let mut splitter = Splitter::strict(dialect, CELLS_MAX);
    let explained = |fault| match fault {
        SplitError::TooManyCells => Error::too_large(format!("line {first}: it has more than {CELLS_MAX} cells")),
        SplitError::TextAfterQuote => Error::invalid(format!(
            "line {first}: text follows a closing quote; double the quotes within a quoted cell, or set csv.quotes to false"
        )),
    };
    while let Some(line) = lines.next()? {
        size += line.len() + 1;
        if size > bytes_max {
            return Err(Error::too_large(format!(
                "line {first}: the row is longer than {bytes_max} bytes (event_bytes_max), or a quote in it is never closed"
            )));
        }
        splitter.push_line(line.as_bytes()).map_err(explained)?;
        if !splitter.is_in_quotes() {
            let text = |cell| String::from_utf8(cell).expect("text is split only between its characters");
            return Ok(Some(Record { line: first, cells: splitter.into_cells().into_iter().map(text).collect() }));
        }
    }
    if splitter.is_in_quotes() {
        return Err(Error::invalid(format!(
            "line {first}: a quote is opened and never closed; if it is text, set csv.quotes to false"
        )));
    }
    Ok(None)
}
