//! Reads CSV and JSON Lines as people save them. Where a file could mean two things, the error names the line, the
//! cause, and the setting that decides it.

pub mod csv_settings;
mod header;
#[cfg(test)]
mod header_tests;
mod kinds;
pub mod lines;
mod quotes;
pub mod records;
mod row_mapping;
mod sample;
#[cfg(test)]
mod tests;

use std::cell::Cell;

use encoding_rs::Encoding;
use serde::de::IgnoredAny;

use self::csv_settings::CsvSettings;
pub use self::lines::FileContent;
use self::lines::Lines;
use self::row_mapping::RowMapping;
use self::sample::{TITLE_RECORDS_MAX, is_comment};
use super::rows::Row;
use super::rows::columns::{self, Columns, Notation};
use crate::model::error::Result;

const ROWS_BETWEEN_CHECKS: u64 = 4096;

#[derive(Clone, Copy)]
pub struct ReadOptions<'a> {
    pub encoding: &'static Encoding,
    /// Whether the file is JSON Lines; `None` to detect that.
    pub is_json: Option<bool>,
    pub csv: CsvSettings,
    pub notation: &'a Notation,
    pub columns: &'a Columns,
    pub row_bytes_max: usize,
    /// Is called now and then during long work. Its error ends the reading.
    pub check_running: &'a dyn Fn() -> Result<()>,
}

/// A file of which every row has been read once without an error.
pub struct ValidatedFile<'a> {
    file: FileContent<'a>,
    options: ReadOptions<'a>,
    format: Format<'a>,
    notation: Notation,
    /// The names in `columns` that no JSON row has had so far.
    absent: Vec<&'a str>,
}

enum Format<'a> {
    Empty,
    JsonLines,
    Csv(RowMapping<'a>),
}

type RowVisitor<'a> = &'a mut dyn FnMut(&Row) -> Result<()>;

/// Whether the file begins like JSON. That includes JSON that is not one object a line, or has comments above it, so
/// that such a file is refused and not read as CSV.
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

/// Wraps `check_running` for a loop over rows, so that only every [`ROWS_BETWEEN_CHECKS`]th call reaches it.
fn throttled(check_running: &dyn Fn() -> Result<()>) -> impl Fn() -> Result<()> {
    let count = Cell::new(0_u64);
    move || {
        count.update(|count| count + 1);
        if count.get().is_multiple_of(ROWS_BETWEEN_CHECKS) { check_running() } else { Ok(()) }
    }
}

impl<'a> Format<'a> {
    fn of(file: FileContent<'a>, options: ReadOptions<'a>) -> Result<Self> {
        let (open, check_running) =
            (|| Lines::new(file, options.encoding, options.row_bytes_max), throttled(options.check_running));
        if options.is_json.map_or_else(|| looks_like_json(open()?), Ok)? {
            return Ok(Self::JsonLines);
        }
        let Some(mut header) = header::find(&open, options.csv, options.columns)? else { return Ok(Self::Empty) };
        header.dialect.has_quotes =
            options.csv.has_quotes.map_or_else(|| quotes::enclose_cells(&open, &header, &check_running), Ok)?;
        RowMapping::new(open()?, header, options.columns, &check_running).map(Self::Csv)
    }
}

impl<'a> ValidatedFile<'a> {
    /// Detects the file's format and reads all its rows. `check` may refuse a row too, and may be called twice with it.
    pub fn new(file: FileContent<'a>, mut options: ReadOptions<'a>, check: RowVisitor<'_>) -> Result<Self> {
        options.encoding =
            Lines::choose_encoding(file, options.encoding, options.row_bytes_max, options.check_running)?;
        let (format, mut notation) = (Format::of(file, options)?, options.notation.clone());
        notation.marks.doubts_point =
            matches!(&format, Format::Csv(mapping) if mapping.header.dialect.delimiter == ';');
        notation.begin_learning();
        let listed = options.columns.0.iter().map(|column| column.name.as_str());
        let absent = listed.filter(|_| matches!(format, Format::JsonLines)).collect();
        let mut validated = Self { file, options, format, notation, absent };
        validated.read(check)?;
        if validated.notation.end_learning() {
            validated.read(check)?;
        }
        Ok(validated)
    }

    /// The columns that are null throughout because no JSON row has them, which may be a misspelling.
    pub fn absent_columns(&self) -> &[&'a str] {
        &self.absent
    }

    pub fn read(&mut self, visit: RowVisitor<'_>) -> Result<()> {
        let (columns, check_running) = (self.options.columns, throttled(self.options.check_running));
        let mut lines = Lines::new(self.file, self.options.encoding, self.options.row_bytes_max)?;
        let mut take = |line: u64, row: Result<Row>| {
            check_running()?;
            row.and_then(|row| visit(&row))
                .map_err(|error| if error.is_of_environment() { error } else { error.at(format_args!("line {line}")) })
        };
        match &self.format {
            Format::Empty => Ok(()),
            Format::Csv(mapping) => row_mapping::for_each_record(lines, &mapping.header, |record| {
                take(record.line, mapping.row(record.cells, &mut self.notation))
            }),
            Format::JsonLines => {
                while let Some(line) = lines.next()?.map(str::trim) {
                    if line.is_empty() {
                        continue;
                    }
                    let row = Row::parse(line.as_bytes()).and_then(|row| {
                        self.absent.retain(|name| columns::find(name, row.names()) == Ok(None));
                        columns.apply_to_json(row, &mut self.notation)
                    });
                    take(lines.number, row)?;
                }
                Ok(())
            }
        }
    }
}
