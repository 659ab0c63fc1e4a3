//! The first records of a CSV file under one delimiter, and what their shape says about where its header is.

use super::kinds::{self, is_number};
use super::lines::Lines;
use super::records::{self, Record, is_enclosed, may_be_plain};
use crate::model::csv::Dialect;
use crate::model::error::{Error, Result};

const SAMPLE_RECORDS: usize = 200;
const SAMPLE_BYTES: usize = 1 << 20;
pub const TITLE_RECORDS_MAX: usize = 20;

pub struct Sample {
    pub dialect: Dialect,
    /// The records, without the blank ones.
    pub records: Vec<Record>,
    /// Why no more could be read in this dialect.
    pub error: Option<Error>,
}

/// A record that could be the header by its shape.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct HeaderGuess {
    pub index: usize,
    /// How many records from there on are as wide.
    pub fitting: usize,
}

pub fn is_comment(line: &str) -> bool {
    ["# ", "//", "```"].iter().any(|mark| line.starts_with(mark))
}

/// Whether the text is a word or two, without the dates and punctuation that titles have.
fn is_like_name(text: &str) -> bool {
    let is_word = |word: &str| {
        word.starts_with(char::is_alphabetic) && word.chars().all(|char| char.is_alphanumeric() || "_-.".contains(char))
    };
    text.split_whitespace().count() <= 2 && text.split_whitespace().all(is_word)
}

impl Sample {
    pub fn take(mut lines: Lines<'_>, dialect: Dialect, skips_first: bool) -> Result<Self> {
        let (mut sample, mut size) = (Self { dialect, records: Vec::new(), error: None }, 0);
        if skips_first {
            lines.next()?;
        }
        while sample.records.len() < SAMPLE_RECORDS && size < SAMPLE_BYTES && sample.error.is_none() {
            match records::next(&mut lines, dialect) {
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

    /// Samples the file with quotes as enclosing or as plain text, whichever gives the more regular records.
    /// `has_quotes` is the setting `csv.quotes`.
    pub fn with_best_quoting(
        take: &dyn Fn(Dialect) -> Result<Self>,
        delimiter: char,
        has_quotes: Option<bool>,
    ) -> Result<Self> {
        let dialect = Dialect { delimiter, is_spaced: false, has_quotes: has_quotes.unwrap_or(true) };
        let enclosed = take(dialect)?;
        if has_quotes.is_some() || !may_be_plain(delimiter) {
            return Ok(enclosed);
        }
        let plain = take(Dialect { has_quotes: false, ..dialect })?;
        let is_better = plain.guess().is_some_and(|guess| {
            guess.index + guess.fitting == plain.records.len()
                && enclosed.guess().is_none_or(|other| other.fitting < guess.fitting)
                && !plain.records[guess.index].cells.iter().any(|cell| is_enclosed(cell))
        });
        Ok(if is_better { plain } else { enclosed })
    }

    /// How many records from this one on are as wide as it is.
    pub fn fitting(&self, index: usize) -> usize {
        self.records[index..].iter().filter(|record| record.cells.len() == self.records[index].cells.len()).count()
    }

    /// The first record that is no title, if it has several cells.
    pub fn guess(&self) -> Option<HeaderGuess> {
        let index = (0..self.records.len().min(TITLE_RECORDS_MAX)).find(|index| !self.is_title(*index))?;
        let has_several = self.records[index].filled().count() > 1 || self.is_header_with_one_name(index);
        has_several.then(|| HeaderGuess { index, fitting: self.fitting(index) })
    }

    /// The first record, if it has several cells.
    pub fn first(&self) -> Option<HeaderGuess> {
        (self.records.first()?.cells.len() > 1).then(|| HeaderGuess { index: 0, fitting: self.fitting(0) })
    }

    /// Whether the record that was guessed to be the header could as well be a title, or the row under a header.
    pub fn is_unclear(&self, index: usize) -> bool {
        self.may_be_title(index)
            || self.may_be_comment(index)
            || self.may_be_group_names(index)
            || (index > 0 && self.may_be_under_header(index))
    }

    /// Whether a blank line lies between this record and the next. `None` for the last.
    fn has_gap_below(&self, index: usize) -> Option<bool> {
        Some(self.records.get(index + 1)?.line > self.records[index].line + 1)
    }

    /// Whether the record has a word in a column where those below it have numbers, and else only gaps.
    fn heads_numbers(&self, index: usize) -> bool {
        let Some([above, below @ ..]) = self.records.get(index..) else { return false };
        let is_word = |column_index: &usize| {
            !kinds::is_missing(&above.cells[*column_index]) && !is_number(&above.cells[*column_index])
        };
        (0..above.cells.len()).filter(is_word).any(|column_index| {
            let mut cells = below.iter().map(|record| record.cells.get(column_index));
            cells.clone().flatten().any(|cell| is_number(cell))
                && cells.all(|cell| cell.is_some_and(|cell| is_number(cell) || cell.trim().is_empty()))
        })
    }

    fn is_title(&self, index: usize) -> bool {
        let [title, next, ..] = &self.records[index..] else { return false };
        if title.filled().count() == 1 {
            return !self.is_header_with_one_name(index);
        }
        // A title that has several cells is told from a header that does not fit its rows by the blank line under it.
        self.has_gap_below(index) == Some(true)
            && self.fitting(index + 1) > self.fitting(index)
            && next.filled().count() > title.filled().count()
    }

    /// Whether the record is like `name,` above `ann,1`, which can't be a header itself.
    fn is_header_with_one_name(&self, index: usize) -> bool {
        let [header, row, _, ..] = &self.records[index..] else { return self.is_indexed_header(index) };
        let is_above_rows = header.cells.len() > 1
            && header.cells.len() == row.cells.len()
            && header.filled().all(is_like_name)
            && self.has_gap_below(index) == Some(false)
            && self.value_in(index + 1).is_some();
        is_above_rows || self.is_indexed_header(index)
    }

    /// Whether the record is like `,city` above `ann,Oslo`, which is how pandas and R write one column beside its
    /// nameless index.
    fn is_indexed_header(&self, index: usize) -> bool {
        let [header, row, ..] = &self.records[index..] else { return false };
        let ([corner, name], [key, _]) = (header.cells.as_slice(), row.cells.as_slice()) else { return false };
        corner.trim().is_empty()
            && !key.trim().is_empty()
            && self.has_gap_below(index) == Some(false)
            && !self.heads_numbers(index + 1)
            && (is_like_name(name) || row.filled().any(is_number))
    }

    /// Whether the record stands apart from a block of records whose first could be the header.
    fn may_be_title(&self, index: usize) -> bool {
        self.has_gap_below(index) == Some(true)
            && self.has_gap_below(index + 1) == Some(false)
            && (self.records[index].filled().count() == 1 || self.heads_numbers(index + 1))
    }

    fn may_be_comment(&self, index: usize) -> bool {
        is_comment(&self.records[index].cells[0]) && self.heads_numbers(index + 1)
    }

    /// Whether the record is like `Details,,Values,` above `id,name,price,weight`, which is what merged cells above a
    /// header become.
    fn may_be_group_names(&self, index: usize) -> bool {
        let [groups, names, ..] = &self.records[index..] else { return false };
        let mut pairs = groups.cells.iter().zip(&names.cells).skip(1);
        pairs.any(|(group, name)| group.trim().is_empty() && !name.trim().is_empty())
            && !names.filled().any(is_number)
            && self.heads_numbers(index + 1)
    }

    /// Whether the title right above the record could be a header with one name.
    fn may_be_under_header(&self, index: usize) -> bool {
        let (above, record) = (&self.records[index - 1], &self.records[index]);
        if self.has_gap_below(index - 1) == Some(true) || self.heads_numbers(index) {
            return false;
        }
        // A record like `Smith, John` may be one value that holds the delimiter.
        let is_one_value = above.cells.len() == 1 && record.cells[1..].iter().all(|cell| cell.starts_with(' '));
        let is_padded_title = above.cells.len() > 1 && !above.cells[0].trim().is_empty();
        is_one_value || (index == 1 && !is_padded_title && above.filled().all(is_like_name))
    }

    /// A cell that shows the record to be a row like those below it, and so no header.
    pub fn value_in(&self, index: usize) -> Option<&str> {
        kinds::value_among_names(&self.records[index], &self.records[index + 1..])
    }
}
