//! Splits a record of CSV into its cells, for file sources and SQL views, and writes a field.
//!
//! The `csv` crate does not serve a file source, which must reject a damaged file. It reports neither text after a
//! closing quote nor a quote that is never closed, and it hides the blank lines that tell a title from a header.

use std::borrow::Cow;

/// How a file separates its cells.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: char,
    /// Whether a space after a delimiter is part of it.
    pub is_spaced: bool,
    /// Whether a quote at the start of a cell encloses it. Otherwise it is a character like any other.
    pub has_quotes: bool,
}

#[derive(Debug, PartialEq)]
pub enum SplitError {
    TooManyCells,
    TextAfterQuote,
}

/// Collects the cells of one record, which has several lines if a quoted cell does.
pub struct Splitter {
    dialect: Dialect,
    /// A strict splitter drops the spaces around a quoted cell, and refuses other text after it. A lenient splitter
    /// takes both as part of the cell.
    is_strict: bool,
    cells_max: usize,
    cells: Vec<Vec<u8>>,
    /// The cell whose closing quote is still to come.
    open: Option<Vec<u8>>,
}

impl Splitter {
    pub fn strict(dialect: Dialect, cells_max: usize) -> Self {
        Self { dialect, is_strict: true, cells_max, cells: Vec::new(), open: None }
    }

    /// Whether the record goes on in the next line.
    pub fn is_in_quotes(&self) -> bool {
        self.open.is_some()
    }

    /// Takes a line without its ending. A line break outside quotes ends the record, and what follows it is ignored.
    pub fn push_line(&mut self, mut rest: &[u8]) -> Result<(), SplitError> {
        let mut buffer = [0; 4];
        let delimiter = self.dialect.delimiter.encode_utf8(&mut buffer).as_bytes();
        if let Some(cell) = &mut self.open {
            cell.push(b'\n');
        }
        loop {
            if self.cells.len() >= self.cells_max {
                return Err(SplitError::TooManyCells);
            }
            if self.open.is_none() {
                rest = self.begin_cell(rest);
            }
            if let Some(cell) = &mut self.open {
                let Some(after) = read_quoted(rest, cell) else { return Ok(()) };
                rest = self.without_padding(after);
            }
            let (text, after) = read_unquoted(rest, delimiter);
            self.cells.push(match self.open.take() {
                None => text.to_vec(),
                Some(cell) if text.is_empty() => cell,
                Some(_) if self.is_strict => return Err(SplitError::TextAfterQuote),
                Some(cell) => [&cell, text].concat(),
            });
            let Some(after) = after else { return Ok(()) };
            rest = after;
        }
    }

    /// The cells so far. A cell whose quote is still open comes last.
    pub fn into_cells(mut self) -> Vec<Vec<u8>> {
        self.cells.extend(self.open);
        self.cells
    }

    /// Skips a cell's opening quote, or else the space that belongs to the delimiter.
    fn begin_cell<'a>(&mut self, rest: &'a [u8]) -> &'a [u8] {
        match (self.without_padding(rest), rest) {
            ([b'"', inside @ ..], _) if self.dialect.has_quotes => {
                self.open = Some(Vec::new());
                inside
            }
            (_, [b' ', after @ ..]) if self.dialect.is_spaced && !self.cells.is_empty() => after,
            _ => rest,
        }
    }

    fn without_padding<'a>(&self, text: &'a [u8]) -> &'a [u8] {
        &text[text.iter().take_while(|byte| self.is_strict && **byte == b' ').count()..]
    }
}

/// Adds the text up to the closing quote to `cell`. Returns what follows that quote, if there is one.
fn read_quoted<'a>(mut rest: &'a [u8], cell: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let end = memchr::memchr(b'"', rest).unwrap_or(rest.len());
        cell.extend_from_slice(&rest[..end]);
        match &rest[end..] {
            [] => return None,
            [b'"', b'"', after @ ..] => rest = after,
            [_, after @ ..] => return Some(after),
        }
        cell.push(b'"');
    }
}

/// The text up to the end of the cell, and what follows the delimiter, unless the record ends there.
fn read_unquoted<'a>(rest: &'a [u8], delimiter: &[u8]) -> (&'a [u8], Option<&'a [u8]>) {
    for (end, byte) in rest.iter().enumerate() {
        if *byte == delimiter[0] && (delimiter.len() == 1 || rest[end..].starts_with(delimiter)) {
            return (&rest[..end], Some(&rest[end + delimiter.len()..]));
        }
        if matches!(byte, b'\r' | b'\n') {
            return (&rest[..end], None);
        }
    }
    (rest, None)
}

/// The cells of the first record in any bytes, after a byte-order mark and empty lines. A view of a stream can't reject
/// an event, so nothing is an error here.
#[cfg(any(feature = "sql", test))]
pub fn split_leniently(bytes: &[u8], delimiter: char) -> Vec<Vec<u8>> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let Some(start) = bytes.iter().position(|byte| !matches!(byte, b'\r' | b'\n')) else { return Vec::new() };
    let dialect = Dialect { delimiter, is_spaced: false, has_quotes: true };
    let mut splitter = Splitter { is_strict: false, ..Splitter::strict(dialect, usize::MAX) };
    splitter.push_line(&bytes[start..]).map_or_else(|_| Vec::new(), |()| splitter.into_cells())
}

/// Writes `text` as a CSV field. With `guards`, text that a spreadsheet would run as a formula gets `'` before it.
/// Empty text is quoted, which tells it from null.
pub fn field(text: &str, guards: bool) -> Cow<'_, str> {
    let is_formula = guards
        && (text.starts_with(['\t', '\r', '\n'])
            || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']));
    // Some spreadsheets also split at semicolons and tabs.
    let needs_quotes = is_formula || text.is_empty() || text.contains([',', ';', '"', '\t', '\r', '\n']);
    if needs_quotes {
        format!("\"{}{}\"", if is_formula { "'" } else { "" }, text.replace('"', "\"\"")).into()
    } else {
        text.into()
    }
}

#[cfg(test)]
mod tests {
    use super::{Dialect, SplitError, Splitter, split_leniently};

    fn split_strictly(text: &str, delimiter: char) -> Result<Vec<Vec<u8>>, SplitError> {
        let mut splitter = Splitter::strict(Dialect { delimiter, is_spaced: false, has_quotes: true }, 3);
        text.lines().try_for_each(|line| splitter.push_line(line.as_bytes())).map(|()| splitter.into_cells())
    }

    fn bytes(cells: &[&str]) -> Vec<Vec<u8>> {
        cells.iter().map(|cell| cell.as_bytes().to_vec()).collect()
    }

    #[test]
    fn a_well_formed_record_is_split_alike_in_both_ways() {
        for (text, delimiter, cells) in [
            ("a,,", ',', &["a", "", ""][..]),
            ("\"a,\"\"b\"\"\n\nc\",12\"", ',', &["a,\"b\"\n\nc", "12\""]),
            // These two characters begin with the same byte.
            ("£1§\"§\"§", '§', &["£1", "§", ""]),
        ] {
            assert_eq!(split_strictly(text, delimiter), Ok(bytes(cells)), "{text}");
            assert_eq!(split_leniently(text.as_bytes(), delimiter), bytes(cells), "{text}");
        }
    }

    #[test]
    fn strict_splitting_drops_spaces_around_quotes_and_reports_faults() {
        assert_eq!(split_strictly(r#" "a" , b"#, ','), Ok(bytes(&["a", " b"])));
        assert_eq!(split_strictly(r#""a"b"#, ','), Err(SplitError::TextAfterQuote));
        assert_eq!(split_strictly("a,b,c,", ','), Err(SplitError::TooManyCells));
    }

    #[test]
    fn lenient_splitting_reads_the_first_record_of_any_bytes() {
        for (text, cells) in [
            ("\r\n", &[][..]),
            ("\u{feff}\n\na,b\rc,d", &["a", "b"]),
            (r#""a"b"c", "d""#, &["ab\"c\"", " \"d\""]),
            ("a,\"b,c", &["a", "b,c"]),
        ] {
            assert_eq!(split_leniently(text.as_bytes(), ','), bytes(cells), "{text}");
        }
        assert_eq!(split_leniently(b"\xff,\"\xfe\"", ','), [[0xff], [0xfe]]);
    }
}
