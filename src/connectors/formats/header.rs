//! Finds a CSV file's delimiter and its header, from its first records.

use super::lines::Lines;
use super::records::{self, Record};
use crate::connectors::columns::{self, Columns};
use crate::connectors::numbers::{self, Reading};
use crate::model::error::{Error, Result, quoted};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
const SAMPLE_RECORDS: usize = 200;
const SAMPLE_BYTES: usize = 1 << 20;
pub const TITLE_RECORDS_MAX: usize = 20;

pub struct Header {
    pub delimiter: char,
    /// Whether it has a space after each delimiter, and no other.
    pub is_spaced: bool,
    pub line: u64,
    /// Trimmed; some may be empty.
    pub names: Vec<String>,
}

/// The first records under one delimiter, as far as they can be read with it.
struct Sample {
    delimiter: char,
    records: Vec<Record>,
    error: Option<Error>,
}

impl Sample {
    fn take(mut lines: Lines<'_>, delimiter: char, skips_first: bool) -> Result<Self> {
        let (mut sample, mut size) = (Self { delimiter, records: Vec::new(), error: None }, 0);
        if skips_first {
            lines.next()?;
        }
        while sample.records.len() < SAMPLE_RECORDS && size < SAMPLE_BYTES && sample.error.is_none() {
            match records::next(&mut lines, delimiter, false) {
                Ok(Some(record)) if record.is_blank() => {}
                Ok(Some(record)) => {
                    size += sample.records.push_mut(record).cells.iter().map(|cell| cell.len() + 1).sum::<usize>()
                }
                Ok(None) => break,
                Err(error) if error.is_of_environment() => return Err(error),
                Err(error) => sample.error = Some(error),
            }
        }
        Ok(sample)
    }

    fn header(&self, record: &Record) -> Header {
        Header {
            delimiter: self.delimiter,
            is_spaced: !record.cells[0].starts_with(' ')
                && record.cells[1..].iter().all(|name| name.strip_prefix(' ') == Some(name.trim())),
            line: record.line,
            names: record.cells.iter().map(|name| name.trim().to_owned()).collect(),
        }
    }

    /// Whether the records from `from` on have numbers, and else only gaps, in a column where the one before has a word.
    fn changes_kind(&self, from: usize) -> bool {
        let is_number = |record: &Record, place: usize| {
            record.cells.get(place).is_some_and(|cell| numbers::read(cell.trim()) != Reading::NoNumber)
        };
        let [above, below @ ..] = &self.records[from - 1..] else { return false };
        let mut words =
            (0..above.cells.len()).filter(|place| !above.cells[*place].is_empty() && !is_number(above, *place));
        let is_empty =
            |record: &Record, place: usize| record.cells.get(place).is_some_and(|cell| cell.trim().is_empty());
        words.any(|place| {
            below.iter().any(|record| is_number(record, place))
                && below.iter().all(|record| is_number(record, place) || is_empty(record, place))
        })
    }

    /// Whether the record that was guessed to be the header could as well be a title, or a row.
    fn is_unclear(&self, index: usize) -> bool {
        let (header, is_apart) = (&self.records[index], |pair: &[Record]| pair[1].line > pair[0].line + 1);
        let gaps: Vec<_> = self.records[index..].windows(2).map(is_apart).take(2).collect();
        let may_be_title = (gaps == [true, false] && (header.filled().count() == 1 || self.changes_kind(index + 2)))
            || (is_comment(&header.cells[0]) && !gaps.is_empty() && self.changes_kind(index + 2));
        // Like `Smith, John` under the name of a single column, or a row under a header with one name.
        let may_be_row = index > 0 && !is_apart(&self.records[index - 1..]) && !self.changes_kind(index + 1) && {
            let above = &self.records[index - 1];
            let is_padded_title = above.cells.len() > 1 && !above.cells[0].trim().is_empty();
            (above.cells.len() == 1 && header.cells[1..].iter().all(|cell| cell.starts_with(' ')))
                || (index == 1 && !is_padded_title && above.filled().all(is_like_name))
        };
        may_be_title || may_be_row
    }

    /// The first record that could be a header by its form, and how many records from there on are as wide.
    fn guess(&self) -> Option<(usize, usize)> {
        let as_wide = |from: usize| {
            self.records[from..].iter().filter(|record| record.cells.len() == self.records[from].cells.len()).count()
        };
        // A title that has several cells is told from a header that does not fit its rows by the blank line under it.
        let is_title = |index: usize| match &self.records[index..] {
            [title, next, ..] => {
                title.filled().count() == 1
                    || (next.line > title.line + 1
                        && as_wide(index + 1) > as_wide(index)
                        && next.filled().count() > title.filled().count())
            }
            _ => false,
        };
        let index = (0..self.records.len().min(TITLE_RECORDS_MAX)).find(|index| !is_title(*index))?;
        (self.records[index].filled().count() > 1).then(|| (index, as_wide(index)))
    }
}

pub fn is_comment(line: &str) -> bool {
    ["# ", "//", "```"].iter().any(|mark| line.starts_with(mark))
}

/// A word or two, without the dates and punctuation that titles have.
fn is_like_name(text: &str) -> bool {
    let is_word = |word: &str| {
        word.starts_with(char::is_alphabetic) && word.chars().all(|char| char.is_alphanumeric() || "_-.".contains(char))
    };
    text.split_whitespace().count() <= 2 && text.split_whitespace().all(is_word)
}

/// Excel's own way to name the delimiter.
fn declared(first_line: &str) -> Option<char> {
    first_line.trim_matches(['"', ' ']).strip_prefix("sep=")?.parse().ok()
}

/// `None` for a file without rows. With `columns`, the header is the first record that has all their names.
pub fn find<'a>(
    open: &dyn Fn() -> Result<Lines<'a>>,
    delimiter: Option<char>,
    columns: &Columns,
) -> Result<Option<Header>> {
    let declared = open()?.next()?.and_then(declared);
    let delimiters = declared.or(delimiter).map_or(DELIMITERS.to_vec(), |delimiter| vec![delimiter]);
    let mut samples = delimiters
        .into_iter()
        .map(|delimiter| Sample::take(open()?, delimiter, declared.is_some()))
        .collect::<Result<Vec<_>>>()?;
    if let Some(empty) = samples
        .iter()
        .position(|sample| sample.records.is_empty() && sample.error.is_none())
        .or(samples.iter().all(|sample| sample.records.is_empty()).then_some(0))
    {
        return samples.swap_remove(empty).error.map_or(Ok(None), Err);
    }
    if !columns.0.is_empty() {
        let has_all = |record: &&Record| {
            columns
                .0
                .iter()
                .all(|column| columns::position(&column.name, record.cells.iter().map(|name| name.trim())).is_ok())
        };
        let found = samples
            .iter()
            .filter_map(|sample| Some((sample, sample.records.iter().take(TITLE_RECORDS_MAX).find(has_all)?)));
        // A single column reads under every delimiter, and best under one that its values do not hold.
        let fitting = |sample: &Sample, header: &Record| {
            sample.records.iter().filter(|record| record.cells.len() == header.cells.len()).count()
        };
        if let Some((sample, header)) = found.min_by_key(|(sample, header)| {
            (std::cmp::Reverse(header.cells.len()), std::cmp::Reverse(fitting(sample, header)))
        }) {
            return Ok(Some(sample.header(header)));
        }
    }
    by_form(&samples).map(Some)
}

fn by_form(samples: &[Sample]) -> Result<Header> {
    let mut guesses: Vec<_> =
        samples.iter().filter_map(|sample| sample.guess().map(|(index, fitting)| (sample, index, fitting))).collect();
    guesses.sort_by_key(|(_, index, fitting)| (std::cmp::Reverse(*fitting), *index));
    let (sample, index, is_alone) = match guesses.as_slice() {
        [(first, index, fitting), (second, other_index, other_fitting), ..]
            if (index, fitting) == (other_index, other_fitting) =>
        {
            let (line, one, other) = (first.records[*index].line, first.delimiter, second.delimiter);
            return Err(Error::invalid(format!(
                "line {line}: its cells may be separated by {one:?} or by {other:?}; set csv.delimiter"
            )));
        }
        [(sample, index, fitting), ..] => (*sample, *index, *fitting == 1),
        [] => (samples.iter().max_by_key(|sample| sample.records.len()).unwrap_or(&samples[0]), 0, false),
    };
    let header = &sample.records[index];
    // What lies above it would be lost if it were the true header.
    let number = header.filled().find(|name| index > 0 && numbers::read(name) != Reading::NoNumber);
    match number.or(header.filled().next().filter(|_| (index > 0 && is_alone) || sample.is_unclear(index))) {
        Some(cell) => Err(Error::invalid(format!(
            "line {}: {} may or may not be a column's name, so the header is unclear; set columns",
            header.line,
            quoted(cell)
        ))),
        None => Ok(sample.header(header)),
    }
}
