//! Reads CSV and JSON Lines as people save them. Where a file could mean two things, the error names the line, the
//! cause, and the setting that decides it.

mod header;
pub mod lines;
pub mod records;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use encoding_rs::Encoding;
use serde::de::IgnoredAny;

use self::header::{Header, TITLE_RECORDS_MAX, is_comment};
pub use self::lines::Content;
use self::lines::Lines;
use super::columns::{self, Columns, Notation};
use super::row::{Cell, Row};
use crate::model::error::{Error, Result, quoted};

const ROWS_BETWEEN_CHECKS: u64 = 4096;

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub encoding: &'static Encoding,
    /// `None` lets the file tell, as does the next.
    pub is_json: Option<bool>,
    pub delimiter: Option<char>,
    pub notation: &'a Notation,
    pub columns: &'a Columns,
    pub row_bytes_max: usize,
    /// Its error ends the reading.
    pub go_on: &'a dyn Fn() -> Result<()>,
}

/// A file of which every row has been read once without an error.
pub struct Checked<'a> {
    file: Content<'a>,
    options: Options<'a>,
    form: Form,
    notation: Notation,
}

enum Form {
    Empty,
    JsonLines,
    Csv(Header),
}

type Visitor<'a> = &'a mut dyn FnMut(&Row) -> Result<()>;

/// Also JSON that is not one object a line, or has comments above it, so that it is refused and not read as CSV.
fn looks_like_json(mut lines: Lines<'_>) -> Result<bool> {
    let mut comments = 0;
    while comments <= TITLE_RECORDS_MAX
        && let Some(line) = lines.next()?.map(str::trim)
    {
        let is_whole = || line.starts_with(['{', '[']) && serde_json::from_str::<IgnoredAny>(line).is_ok();
        let opens = |rest: &str| rest.is_empty() || rest.starts_with(['{', '[']);
        match line {
            "" => {}
            _ if is_comment(line) => comments += 1,
            _ if comments > 0 => return Ok(is_whole() || ["{", "["].contains(&line)),
            _ => {
                let is_list = line.strip_prefix('[').is_some_and(|rest| opens(rest.trim_start()));
                return Ok(line.starts_with('{') || is_list || is_whole());
            }
        }
    }
    Ok(false)
}

impl<'a> Checked<'a> {
    /// `check` may refuse a row too, and may be shown it twice.
    pub fn new(file: Content<'a>, mut options: Options<'a>, check: Visitor<'_>) -> Result<Self> {
        options.encoding = Lines::choose_encoding(file, options.encoding, options.row_bytes_max, options.go_on)?;
        let open = || Lines::new(file, options.encoding, options.row_bytes_max);
        let form = match options.is_json.map_or_else(|| looks_like_json(open()?), Ok)? {
            true => Form::JsonLines,
            false => header::find(&open, options.delimiter, options.columns)?.map_or(Form::Empty, Form::Csv),
        };
        let mut notation = options.notation.clone();
        notation.marks.doubts_point = matches!(&form, Form::Csv(header) if header.delimiter == ';');
        notation.begin_learning();
        let mut checked = Self { file, options, form, notation };
        checked.read(check)?;
        if checked.notation.end_learning() {
            checked.read(check)?;
        }
        Ok(checked)
    }

    pub fn read(&mut self, visit: Visitor<'_>) -> Result<()> {
        let Options { columns, go_on, .. } = self.options;
        let mut lines = Lines::new(self.file, self.options.encoding, self.options.row_bytes_max)?;
        let mut count = 0_u64;
        let mut take = |line: u64, row: Result<Row>| {
            count += 1;
            if count.is_multiple_of(ROWS_BETWEEN_CHECKS) {
                go_on()?;
            }
            row.and_then(|row| visit(&row))
                .map_err(|error| if error.is_of_environment() { error } else { error.at(format_args!("line {line}")) })
        };
        match &self.form {
            Form::Empty => {}
            Form::JsonLines => {
                while let Some(line) = lines.next()? {
                    if let Some(row) =
                        Some(line.trim()).filter(|line| !line.is_empty()).map(|line| Row::parse(line.as_bytes()))
                    {
                        take(lines.number, row.and_then(|row| columns.apply_to_json(row, &mut self.notation)))?;
                    }
                }
            }
            Form::Csv(header) => {
                let plan =
                    Plan::new(header, columns).map_err(|error| error.at(format_args!("line {}", header.line)))?;
                // What lies above the header need not be CSV.
                while lines.number + 1 < header.line && lines.next()?.is_some() {}
                records::next(&mut lines, header.delimiter, header.is_spaced)?;
                while let Some(record) = records::next(&mut lines, header.delimiter, header.is_spaced)? {
                    if !record.is_blank() {
                        take(record.line, plan.row(record.cells, &mut self.notation))?;
                    }
                }
            }
        }
        Ok(())
    }
}

/// How the cells of a CSV record become a row.
struct Plan<'a> {
    header: &'a Header,
    columns: &'a Columns,
    /// The place and name of each of the row's cells.
    cells: Vec<(usize, Arc<str>)>,
    /// Up to the last cell that has a name.
    width: usize,
}

impl<'a> Plan<'a> {
    fn new(header: &'a Header, columns: &'a Columns) -> Result<Self> {
        let names = header.names.iter().map(String::as_str);
        let mut seen = std::collections::HashSet::new();
        let is_used = |name: &&str| {
            !name.is_empty() && (columns.0.is_empty() || columns.0.iter().any(|column| column.name == *name))
        };
        if let Some(twice) = names.clone().filter(is_used).find(|name| !seen.insert(*name)) {
            return Err(Error::invalid(format!("the header has the name {} twice", quoted(twice))));
        }
        let cells = match columns.0.as_slice() {
            [] => names
                .enumerate()
                .filter(|(_, name)| !name.is_empty())
                .map(|(place, name)| (place, name.into()))
                .collect(),
            chosen => chosen
                .iter()
                .map(|column| Ok((columns::position(&column.name, names.clone())?, column.new_name.clone())))
                .collect::<Result<_>>()?,
        };
        Ok(Self {
            header,
            columns,
            cells,
            width: header.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1),
        })
    }

    fn row(&self, mut cells: Vec<String>, notation: &mut Notation) -> Result<Row> {
        let names = &self.header.names;
        if cells.len() < self.width || cells.iter().skip(names.len()).any(|cell| !cell.trim().is_empty()) {
            return Err(Error::invalid(format!(
                "it has {} cells, and the header on line {} has {}",
                cells.len(),
                self.header.line,
                self.width
            )));
        }
        if !self.columns.0.is_empty() {
            let cell = |((place, name), column): (&(usize, Arc<str>), &columns::Column)| {
                // A row may end before the header's last cells if they have no names.
                let text = cells.get(*place).cloned().unwrap_or_default();
                Ok((name.clone(), column.convert(Cell::Text(text), notation)?))
            };
            return self.cells.iter().zip(&self.columns.0).map(cell).collect::<Result<_>>().map(Row);
        }
        if let Some(place) =
            names.iter().zip(&cells).position(|(name, cell)| name.is_empty() && !cell.trim().is_empty())
        {
            return Err(Error::invalid(format!(
                "cell {} has a value, and no name in the header; name it, or set columns",
                place + 1
            )));
        }
        Ok(Row(self
            .cells
            .iter()
            .map(|(place, name)| (name.clone(), Cell::Text(std::mem::take(&mut cells[*place]))))
            .collect()))
    }
}
