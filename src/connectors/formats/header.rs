//! Finds a CSV file's delimiter and its header from its first records, and gives each column a name of its own.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use super::csv_settings::CsvSettings;
use super::kinds;
use super::lines::Lines;
use super::records::Record;
use super::sample::{HeaderGuess, Sample, TITLE_RECORDS_MAX};
use crate::connectors::rows::columns::{self, Columns};
use crate::model::csv::Dialect;
use crate::model::error::{Error, Result, quoted};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];

pub struct Header {
    pub dialect: Dialect,
    /// The line number of the header, or of the first row if the file has no header.
    pub line: u64,
    pub is_in_file: bool,
    /// The trimmed column names. Some may be empty, or the same as others.
    pub names: Vec<String>,
}

impl Header {
    fn of(sample: &Sample, index: usize) -> Self {
        let Record { line, cells } = &sample.records[index];
        let is_spaced =
            !cells[0].starts_with(' ') && cells[1..].iter().all(|name| name.strip_prefix(' ') == Some(name.trim()));
        let names = cells.iter().map(|name| name.trim().to_owned()).collect();
        Self { dialect: Dialect { is_spaced, ..sample.dialect }, line: *line, is_in_file: true, names }
    }

    /// Makes a header for a file that has none. The columns are `0`, `1` and so on, unless `columns` has other names
    /// for them.
    fn generated(sample: &Sample, columns: &Columns) -> Self {
        let first = &sample.records[0];
        let names = if columns.0.iter().all(|column| column.name.parse::<usize>().is_ok()) {
            (0..first.cells.len()).map(|column_index| column_index.to_string()).collect()
        } else {
            columns.0.iter().map(|column| column.name.clone()).collect()
        };
        Self { dialect: sample.dialect, line: first.line, is_in_file: false, names }
    }

    /// The number of cells up to the last one that has a name.
    pub fn width(&self) -> usize {
        self.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1)
    }

    /// Whether these cells can be a row: there is one for each name, and those beyond the header are blank.
    pub fn fits(&self, cells: impl Iterator<Item = impl AsRef<str>> + Clone) -> bool {
        cells.clone().count() >= self.width()
            && cells.skip(self.names.len()).all(|cell| cell.as_ref().trim().is_empty())
    }

    /// The index of a column. The empty name stands for the first column that has no name.
    pub fn position(&self, name: &str, unique_names: &[String]) -> Result<usize> {
        let nameless = self.names.iter().position(|own| own.is_empty() && name.is_empty());
        nameless.map_or_else(|| columns::position(name, unique_names.iter().map(String::as_str)), Ok)
    }

    /// The names that pandas gives: `Unnamed: 2` for a blank one in the third place, and `a.1` for the second `a`.
    /// A name that the file itself has is never given to another column.
    pub fn unique_names(&self) -> Vec<String> {
        let own = |(column_index, name): (usize, &String)| {
            if name.is_empty() { format!("Unnamed: {column_index}") } else { name.clone() }
        };
        let mut names: Vec<_> = self.names.iter().enumerate().map(own).collect();
        let mut taken: HashSet<_> = names.iter().cloned().collect();
        let (named, nameless): (Vec<_>, Vec<_>) =
            (0..names.len()).partition(|column_index| !self.names[*column_index].is_empty());
        let mut next_suffix = HashMap::new();
        for column_index in named.into_iter().chain(nameless) {
            let suffix = next_suffix.entry(names[column_index].clone()).or_insert(0_usize);
            if *suffix > 0 {
                while !taken.insert(format!("{}.{suffix}", names[column_index])) {
                    *suffix += 1;
                }
                names[column_index] = format!("{}.{suffix}", names[column_index]);
            }
            *suffix += 1;
        }
        names
    }
}

/// The delimiter in a first line like `sep=;`, which is how Excel names it.
fn declared(first_line: &str) -> Option<char> {
    first_line.trim_matches(['"', ' ']).strip_prefix("sep=")?.parse().ok()
}

/// Finds the delimiter and the header. `None` for a file without rows.
pub fn find<'a>(open: &dyn Fn() -> Result<Lines<'a>>, csv: CsvSettings, columns: &Columns) -> Result<Option<Header>> {
    let declared = open()?.next()?.and_then(declared);
    let delimiters = declared.or(csv.delimiter).map_or(DELIMITERS.to_vec(), |delimiter| vec![delimiter]);
    let take = |dialect| Sample::take(open()?, dialect, declared.is_some());
    let mut samples = delimiters
        .into_iter()
        .map(|delimiter| Sample::with_best_quoting(&take, delimiter, csv.has_quotes))
        .collect::<Result<Vec<_>>>()?;
    if let Some(empty) = samples
        .iter()
        .position(|sample| sample.records.is_empty() && sample.error.is_none())
        .or(samples.iter().all(|sample| sample.records.is_empty()).then_some(0))
    {
        return samples.swap_remove(empty).error.map_or(Ok(None), Err);
    }
    let header = match csv.has_header {
        Some(false) => Header::generated(by_first_record(&samples)?, columns),
        _ if !columns.0.is_empty()
            && let Some(header) = by_names(&samples, columns) =>
        {
            header
        }
        Some(true) => Header::of(by_first_record(&samples)?, 0),
        None => by_shape(&samples)?,
    };
    Ok(Some(header))
}

/// The first record that has all the names of `columns`.
fn by_names(samples: &[Sample], columns: &Columns) -> Option<Header> {
    let has_all = |sample: &Sample, index: usize| {
        let header = Header::of(sample, index);
        let names = header.unique_names();
        columns.0.iter().all(|column| header.position(&column.name, &names).is_ok())
    };
    let found = samples.iter().filter_map(|sample| {
        Some((sample, (0..sample.records.len().min(TITLE_RECORDS_MAX)).find(|index| has_all(sample, *index))?))
    });
    // A single column reads under every delimiter, and best under one that its values do not hold.
    let best =
        found.min_by_key(|(sample, index)| Reverse((sample.records[*index].cells.len(), sample.fitting(*index))));
    best.map(|(sample, index)| Header::of(sample, index))
}

/// The delimiter under which most records fit. `None` if the file has a single column under each.
fn best_guess(samples: &[Sample], guess: fn(&Sample) -> Option<HeaderGuess>) -> Result<Option<(&Sample, HeaderGuess)>> {
    let mut guesses: Vec<_> = samples.iter().filter_map(|sample| Some((sample, guess(sample)?))).collect();
    guesses.sort_by_key(|(_, guess)| (Reverse(guess.fitting), guess.index));
    match guesses.as_slice() {
        [(first, guess), (second, other_guess), ..] if guess == other_guess => {
            let (line, one, other) =
                (first.records[guess.index].line, first.dialect.delimiter, second.dialect.delimiter);
            Err(Error::invalid(format!(
                "line {line}: its cells may be separated by {one:?} or by {other:?}; set csv.delimiter"
            )))
        }
        guesses => Ok(guesses.first().copied()),
    }
}

fn single_column(samples: &[Sample]) -> &Sample {
    samples.iter().max_by_key(|sample| sample.records.len()).unwrap_or(&samples[0])
}

/// Chooses the delimiter by the first record, for a file that is known to have no title.
fn by_first_record(samples: &[Sample]) -> Result<&Sample> {
    if let Some((sample, _)) = best_guess(samples, Sample::first)? {
        return Ok(sample);
    }
    match samples.iter().find_map(|sample| Some((sample, sample.guess()?))) {
        Some((sample, guess)) => Err(Error::invalid(format!(
            "line {}: it has several cells, and the first line has one; remove the title, or for a single column set \
             csv.delimiter to one that no value has",
            sample.records[guess.index].line
        ))),
        None => Ok(single_column(samples)),
    }
}

fn by_shape(samples: &[Sample]) -> Result<Header> {
    let best = best_guess(samples, Sample::guess)?;
    let (sample, index) = best.map_or((single_column(samples), 0), |(sample, guess)| (sample, guess.index));
    let (header, below) = (&sample.records[index], &sample.records[index + 1..]);
    // If the true header lay above this record, the lines above it would be lost, so a number in it raises a doubt.
    let number = header.filled().find(|name| index > 0 && kinds::is_number(name));
    let number = number.filter(|_| !kinds::has_numbers_for_names(header, below));
    let is_unclear = (index > 0 && sample.fitting(index) == 1) || sample.is_unclear(index);
    if let Some(cell) = number.or(header.filled().next().filter(|_| is_unclear)) {
        return Err(Error::invalid(format!(
            "line {}: {} may or may not be a column's name, so the header is unclear; set columns or csv.header",
            header.line,
            quoted(cell)
        )));
    }
    match sample.value_in(index) {
        Some(value) => Err(Error::invalid(format!(
            "line {}: {} looks like a value and not a column's name; set csv.header to false if the file has no header, \
             or else to true",
            header.line,
            quoted(value)
        ))),
        None => Ok(Header::of(sample, index)),
    }
}
