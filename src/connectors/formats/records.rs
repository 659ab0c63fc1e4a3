//! Splits lines into the records of CSV. The csv crate would take a quote that is never closed for a very long field,
//! and hides blank lines, which tell a title from a header.

use super::lines::Lines;
use crate::model::error::{Error, Result};

/// An empty cell takes a byte in the file, and far more in memory.
const CELLS_MAX: usize = 1_000_000;

/// How a file separates its cells.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: char,
    /// Whether a space after a delimiter is part of it.
    pub is_spaced: bool,
    /// Whether a quote at the start of a cell encloses it. Otherwise it is a character like any other.
    pub has_quotes: bool,
}

pub struct Record {
    /// Where it begins.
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

/// A line break within quotes becomes LF, whatever the file has.
pub fn next(lines: &mut Lines<'_>, Dialect { delimiter, is_spaced, has_quotes }: Dialect) -> Result<Option<Record>> {
    let (first, bytes_max, mut size) = (lines.number + 1, lines.bytes_max, 0);
    let (mut record, mut open) = (Record { line: first, cells: Vec::new() }, None::<String>);
    let unclosed = || {
        Error::invalid(format!(
            "line {first}: a quote is opened and never closed; if it is text, set csv.quotes to false"
        ))
    };
    loop {
        let Some(mut rest) = lines.next()? else { return open.map_or(Ok(None), |_| Err(unclosed())) };
        size += rest.len() + 1;
        if size > bytes_max {
            return Err(Error::too_large(format!(
                "line {first}: the row is longer than {bytes_max} bytes (event_bytes_max), or a quote in it is never closed"
            )));
        }
        loop {
            if record.cells.len() >= CELLS_MAX {
                return Err(Error::too_large(format!("line {first}: it has more than {CELLS_MAX} cells")));
            }
            let Some(cell) = &mut open else {
                if let Some(inside) = rest.trim_start_matches(' ').strip_prefix('"').filter(|_| has_quotes) {
                    (open, rest) = (Some(String::new()), inside);
                    continue;
                }
                rest = rest.strip_prefix(' ').filter(|_| is_spaced && !record.cells.is_empty()).unwrap_or(rest);
                let Some((cell, after)) = rest.split_once(delimiter) else {
                    record.cells.push(rest.to_owned());
                    return Ok(Some(record));
                };
                record.cells.push(cell.to_owned());
                rest = after;
                continue;
            };
            let Some((part, after)) = rest.split_once('"') else {
                cell.extend([rest, "\n"]);
                break;
            };
            cell.push_str(part);
            if let Some(after) = after.strip_prefix('"') {
                cell.push('"');
                rest = after;
                continue;
            }
            record.cells.extend(open.take());
            match after.trim_start_matches(' ') {
                "" => return Ok(Some(record)),
                after => {
                    rest = after.strip_prefix(delimiter).ok_or_else(|| {
                        Error::invalid(format!(
                            "line {first}: text follows a closing quote; double the quotes within a quoted cell, or set csv.quotes to false"
                        ))
                    })?
                }
            }
        }
    }
}
