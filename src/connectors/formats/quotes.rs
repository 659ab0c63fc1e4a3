//! Decides whether the quotes in a file enclose cells. With commas and semicolons they do, by RFC 4180. With tabs and
//! bars, spreadsheets quote in the same way, but many programs write each row on one line and leave quotes as they are.
//! Read as enclosing, two such quotes would join all the rows between them into one.

use super::header::Header;
use super::lines::Lines;
use super::records::{self, Record, is_enclosed, may_be_plain};
use crate::model::csv::Dialect;
use crate::model::error::{Error, Result};

/// What a file's lines show when they are split at every delimiter, without regard to quotes.
struct QuoteEvidence {
    has_opening_quote: bool,
    /// Whether each line has the header's width, and nothing that only a writer who quotes would write.
    reads_as_plain: bool,
    /// Whether a cell is enclosed, or lines end in a bare LF under a header that ends in CR LF. Either is likely, but
    /// not certain, to come from a writer who quotes.
    hints_at_quoting: bool,
}

fn gather_evidence(
    mut lines: Lines<'_>,
    header: &Header,
    check_running: &dyn Fn() -> Result<()>,
) -> Result<QuoteEvidence> {
    let mut evidence = QuoteEvidence { has_opening_quote: false, reads_as_plain: true, hints_at_quoting: false };
    lines.skip_to(header.line)?;
    let (mut is_header, mut first_ends_in_crlf, mut has_other_ending) = (header.is_in_file, None, false);
    while let Some(line) = check_running().and_then(|()| lines.next())? {
        // The last line need not have an ending.
        evidence.hints_at_quoting |= has_other_ending;
        let mut cells = line.split(header.dialect.delimiter);
        evidence.reads_as_plain &= line.trim().is_empty() || header.fits(cells.clone());
        if line.contains('"') {
            evidence.has_opening_quote |= cells.clone().any(|cell| cell.trim_start().starts_with('"'));
            evidence.hints_at_quoting |= cells.clone().any(is_enclosed);
            evidence.reads_as_plain &= !cells.any(|cell| is_enclosed(cell) && (is_header || cell.contains("\"\"")));
        }
        is_header = false;
        has_other_ending = *first_ends_in_crlf.get_or_insert(lines.ends_in_crlf) && !lines.ends_in_crlf;
    }
    Ok(evidence)
}

/// Whether a record has several lines, each of which is as wide as a row.
fn joins_rows(record: &Record, header: &Header) -> bool {
    let delimiter = header.dialect.delimiter;
    record.cells.iter().any(|cell| cell.contains('\n')) && {
        let text = record.cells.join(&delimiter.to_string());
        text.split('\n').filter(|line| !line.is_empty()).all(|line| header.fits(line.split(delimiter)))
    }
}

fn joined_by_quote(first: u64, last: u64) -> Error {
    Error::invalid(format!(
        "line {first}: a quote joins it to line {last}, though each of the lines looks like a row; set csv.quotes"
    ))
}

/// Whether the file's quotes enclose cells. It reads the whole file, since the deciding quote may be anywhere.
pub fn enclose_cells<'a>(
    open: &dyn Fn() -> Result<Lines<'a>>,
    header: &Header,
    check_running: &dyn Fn() -> Result<()>,
) -> Result<bool> {
    if !may_be_plain(header.dialect.delimiter) || header.width() < 2 {
        return Ok(true);
    }
    let QuoteEvidence { has_opening_quote: true, reads_as_plain, hints_at_quoting } =
        gather_evidence(open()?, header, check_running)?
    else {
        return Ok(true);
    };
    let (mut lines, mut doubt) = (open()?, None);
    lines.skip_to(header.line)?;
    loop {
        match check_running().and_then(|()| records::next(&mut lines, Dialect { has_quotes: true, ..header.dialect })) {
            Ok(None) => return doubt.map_or(Ok(true), Err),
            Ok(Some(record)) if record.is_blank() => {}
            Ok(Some(record)) if reads_as_plain => {
                let has_several_lines = lines.number > record.line;
                if !header.fits(record.cells.iter()) || (has_several_lines && !hints_at_quoting) {
                    return Ok(false);
                }
                doubt = doubt.or_else(|| has_several_lines.then(|| joined_by_quote(record.line, lines.number)));
            }
            Ok(Some(record)) if joins_rows(&record, header) => return Err(joined_by_quote(record.line, lines.number)),
            Ok(Some(_)) => {}
            Err(error) if error.is_of_environment() => return Err(error),
            // If neither way fits, the reading of the rows reports it.
            Err(_) => return Ok(!reads_as_plain),
        }
    }
}
