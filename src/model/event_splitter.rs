//! Splits a batch, or a file that is sent as batches, into events: one for each line, or for each item of a JSON array.

use std::collections::VecDeque;
use std::io::BufRead;

use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::error::{Error, Result, listed, quoted};
use super::text::{Lines, Text, read_error};

/// How many lines after the first are searched for one that is not blank.
const LINES_AHEAD_MAX: usize = 16;

/// How the text of a batch is divided into events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BatchFormat {
    Lines,
    JsonArray,
}

impl BatchFormat {
    pub const NAMES: [&str; 2] = ["lines", "json-array"];

    pub fn parse(name: &str) -> Result<Self> {
        let format = [Self::Lines, Self::JsonArray].into_iter().find(|format| Self::NAMES[*format as usize] == name);
        format.ok_or_else(|| {
            Error::invalid(format!("format must be one of {}, not {}", listed(Self::NAMES), quoted(name)))
        })
    }
}

/// Reads the events of a batch one at a time.
pub enum EventSplitter<'a> {
    Lines(CheckedLines<'a>),
    Items(ArrayItems<'a>),
}

/// Whether the text is the beginning of a JSON array or object.
fn is_unfinished_json(text: &[u8]) -> bool {
    matches!(text.trim_ascii_start(), [b'[' | b'{', ..])
        && serde_json::from_slice::<IgnoredAny>(text).is_err_and(|error| error.is_eof())
}

/// Whether the first lines, of which none is blank, are parts of one JSON value. `None` if it takes another line to
/// tell.
fn are_one_value(lines: &[&[u8]]) -> Option<bool> {
    let is_whole = |text: &[u8]| serde_json::from_slice::<IgnoredAny>(text).is_ok();
    let all = lines.join(&b'\n');
    match lines {
        // The items need not be valid, as with the `NaN` that Python writes.
        [first, second] if first.trim_ascii() == b"[" && second.trim_ascii().starts_with(b"{") => Some(true),
        // The first line may be a line of JSON Lines that was cut short.
        [first, second] if first.trim_ascii().len() > 1 && is_whole(second) && is_unfinished_json(&all) => None,
        _ => Some(is_unfinished_json(&all) || is_whole(&all)),
    }
}

impl<'a> EventSplitter<'a> {
    /// Without a format the splitter gives lines, but refuses JSON that is spread over several. No event may be longer
    /// than the limit on a line.
    pub fn new(lines: Lines<'a>, format: Option<BatchFormat>) -> Self {
        if format == Some(BatchFormat::JsonArray) {
            let (text, bytes_max) = lines.into_text();
            return Self::Items(ArrayItems { text, bytes_max, bytes_read: 0, scanner: ArrayScanner::default() });
        }
        Self::Lines(CheckedLines { lines, ahead: VecDeque::new(), current: Vec::new(), is_checked: format.is_some() })
    }

    /// The next event. The caller skips an empty event, which only lets it check [`Self::bytes_read`] amid blank text.
    pub fn next_event(&mut self) -> Result<Option<&[u8]>> {
        match self {
            Self::Items(items) => items.next_item(),
            Self::Lines(lines) => lines.next_line(),
        }
    }

    /// Bytes taken so far, after decompression.
    pub fn bytes_read(&self) -> u64 {
        match self {
            Self::Lines(checked) => checked.lines.bytes_read(),
            Self::Items(items) => items.bytes_read,
        }
    }
}

/// Lines, of which the first are checked not to be parts of one JSON value.
pub struct CheckedLines<'a> {
    lines: Lines<'a>,
    /// The lines that were read for the check and have not been returned yet.
    ahead: VecDeque<Vec<u8>>,
    /// The line from `ahead` that was returned last.
    current: Vec<u8>,
    is_checked: bool,
}

impl CheckedLines<'_> {
    fn next_line(&mut self) -> Result<Option<&[u8]>> {
        if !self.is_checked {
            self.is_checked = check_start(&mut self.lines, &mut self.ahead)?;
        } else if self.ahead.is_empty() {
            return self.lines.next_line();
        }
        let Some(line) = self.ahead.pop_front() else { return Ok(None) };
        self.current = line;
        Ok(Some(&self.current))
    }
}

/// Reads a line into `ahead`, and more only if that line opens JSON, so that a pipe's lines do not wait. Returns
/// whether the check is done, which it is not after a blank line.
fn check_start(lines: &mut Lines<'_>, ahead: &mut VecDeque<Vec<u8>>) -> Result<bool> {
    let Some(first) = lines.next_line()?.map(<[u8]>::to_vec) else { return Ok(true) };
    let (is_blank, is_open) = (first.trim_ascii().is_empty(), is_unfinished_json(&first));
    ahead.push_back(first);
    while is_open && ahead.len() <= LINES_AHEAD_MAX {
        let Some(line) = lines.next_line()? else { break };
        ahead.push_back(line.to_vec());
        if line.trim_ascii().is_empty() {
            continue;
        }
        let filled: Vec<_> = ahead.iter().map(Vec::as_slice).filter(|line| !line.trim_ascii().is_empty()).collect();
        match are_one_value(&filled) {
            None => continue,
            Some(false) => break,
            Some(true) => {}
        }
        return Err(Error::invalid(
            "the text is JSON that is spread over several lines, and each line would be an event; set format to \
             json-array for an event for each item of an array, or put each value on one line, or set format to lines",
        ));
    }
    Ok(!is_blank)
}

/// The items of a JSON array, each without the white space between its tokens. Only one item is in memory at a time.
pub struct ArrayItems<'a> {
    text: Text<'a>,
    bytes_max: usize,
    bytes_read: u64,
    scanner: ArrayScanner,
}

impl ArrayItems<'_> {
    fn next_item(&mut self) -> Result<Option<&[u8]>> {
        let block = self.text.fill_buf().map_err(read_error)?;
        if block.is_empty() {
            return self.scanner.finish().map(|()| None);
        }
        let (taken, is_complete) = self.scanner.scan(block)?;
        self.text.consume(taken);
        self.bytes_read += taken as u64;
        let (item, number, limit) = (&self.scanner.item, self.scanner.items_before + 1, self.bytes_max);
        if item.len() > limit {
            return Err(Error::too_large(format!("item {number} is longer than {limit} bytes (event_bytes_max)")));
        }
        if !is_complete {
            return Ok(Some(&[]));
        }
        match serde_json::from_slice::<&RawValue>(item) {
            Ok(_) => Ok(Some(item)),
            Err(error) => Err(Error::invalid(format!("item {number}, {}, is not JSON: {error}", quoted(item)))),
        }
    }
}

#[derive(Default, Clone, Copy, PartialEq, Eq)]
enum ScanState {
    #[default]
    BeforeArray,
    BetweenTokens,
    InString,
    AfterBackslash,
    AfterArray,
}

/// Finds where the items end. Whether they are JSON is left to a parser.
#[derive(Default)]
struct ArrayScanner {
    state: ScanState,
    /// How many arrays and objects are open within the item.
    depth: usize,
    item: Vec<u8>,
    is_item_complete: bool,
    items_before: u64,
    is_after_space: bool,
}

impl ArrayScanner {
    /// Takes bytes up to the end of an item. Returns how many it took, and whether the item is complete.
    fn scan(&mut self, block: &[u8]) -> Result<(usize, bool)> {
        if std::mem::take(&mut self.is_item_complete) {
            self.item.clear();
            self.items_before += 1;
        }
        for (index, byte) in block.iter().copied().enumerate() {
            match (self.state, byte) {
                (ScanState::InString | ScanState::AfterBackslash, _) => self.push_in_string(byte),
                (_, b' ' | b'\t' | b'\r' | b'\n') => self.is_after_space = true,
                (ScanState::BeforeArray, b'[') => self.state = ScanState::BetweenTokens,
                (ScanState::BeforeArray, _) => {
                    return Err(Error::invalid(format!("a JSON array begins with [, not {}", quoted(&block[index..]))));
                }
                (ScanState::AfterArray, _) => {
                    return Err(Error::invalid(format!("{} follows the end of the array", quoted(&block[index..]))));
                }
                (_, b']') if self.item.is_empty() && self.items_before == 0 => self.state = ScanState::AfterArray,
                (_, b',' | b']') if self.depth == 0 => {
                    self.state = if byte == b']' { ScanState::AfterArray } else { ScanState::BetweenTokens };
                    self.is_item_complete = true;
                    return Ok((index + 1, true));
                }
                _ => self.push_token_byte(byte),
            }
        }
        Ok((block.len(), false))
    }

    fn push_in_string(&mut self, byte: u8) {
        self.item.push(byte);
        self.state = match (self.state, byte) {
            (ScanState::InString, b'"') => ScanState::BetweenTokens,
            (ScanState::InString, b'\\') => ScanState::AfterBackslash,
            _ => ScanState::InString,
        };
    }

    fn push_token_byte(&mut self, byte: u8) {
        // Without its space, the malformed `1 2` would become `12`.
        let is_of_word = |byte: &u8| !b"[]{}:,\"".contains(byte);
        if std::mem::take(&mut self.is_after_space) && is_of_word(&byte) && self.item.last().is_some_and(is_of_word) {
            self.item.push(b' ');
        }
        self.item.push(byte);
        match byte {
            b'"' => self.state = ScanState::InString,
            b'[' | b'{' => self.depth += 1,
            b']' | b'}' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }

    fn finish(&self) -> Result<()> {
        match self.state {
            ScanState::AfterArray => Ok(()),
            ScanState::BeforeArray => Err(Error::invalid("the text is empty, and so no JSON array")),
            _ => Err(Error::invalid("the JSON array is never closed")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn events(text: &str, format: Option<BatchFormat>) -> Result<Vec<String>> {
        let (mut events, mut found) = (EventSplitter::new(Lines::new(text.as_bytes(), 40)?, format), Vec::new());
        while let Some(event) = events.next_event()? {
            found.extend((!event.is_empty()).then(|| String::from_utf8(event.to_vec()).unwrap()));
        }
        Ok(found)
    }

    #[test]
    fn each_item_of_an_array_is_an_event_on_one_line() {
        let items = |text: &str| events(text, Some(BatchFormat::JsonArray)).unwrap();
        let array = "\u{feff}[\r\n  {\n \"a\": [1, 2.50],\n \"b\": \" ],\\\"\\\\\" },\n  [ ], \"é\" , null, 1e999\n]\n";
        assert_eq!(items(array), [r#"{"a":[1,2.50],"b":" ],\"\\"}"#, "[]", "\"é\"", "null", "1e999"]);
        assert_eq!(items(" [ ] "), [""; 0]);
        assert_eq!(
            items(&format!("[{}0]", r#"{"a": "b\"c"}, "#.repeat(20_000)))[..20_000],
            [r#"{"a":"b\"c"}"#; 20_000]
        );
    }

    #[test]
    fn a_malformed_array_is_refused_with_the_cause() {
        for (text, cause) in [
            ("", "the text is empty"),
            ("{}", "a JSON array begins with [, not \"{}\""),
            ("[1, 2", "never closed"),
            ("[1][2]", "\"[2]\" follows the end"),
            ("[1, 2 3]", "item 2, \"2 3\", is not JSON"),
            ("[1,]", "item 2, \"\", is not JSON"),
            ("[,1]", "item 1, \"\", is not JSON"),
            ("[{]}]", "item 1, "),
            (&format!("[1, \"{}\"]", "x".repeat(39)), "item 2 is longer than 40 bytes"),
        ] {
            let error = events(text, Some(BatchFormat::JsonArray)).unwrap_err();
            assert!(error.message.contains(cause), "{error} for {text}");
        }
    }

    #[test]
    fn json_that_is_spread_over_lines_is_split_only_on_request() {
        for text in ["[\n  {\n", "\n[\n\n1\n]", "[{\"a\": 1},\n{\"a\": 2}]", "{\n  \"a\": 1\n}\n{\n  \"a\": 2\n}"] {
            assert!(events(text, None).unwrap_err().message.contains("json-array"), "{text}");
            assert!(events(text, Some(BatchFormat::Lines)).unwrap().len() > 1);
        }
        for text in ["[\n{\"a\":NaN},\n{}\n]", "{\"a\":\n{}\n}"] {
            assert!(events(text, None).is_err(), "{text}");
        }
        assert_eq!(events("{\"a\":1,\"b\":\n{}\n{}\n", None).unwrap().len(), 3);
        for text in ["[1]\n[2]", "[INFO] a\n[WARN] b", "[\n\nINFO\nc", "{\"a\": \"cut\n{}", "[", "a\n[\n1\n]"] {
            assert_eq!(
                events(text, None).unwrap(),
                text.split('\n').filter(|line| !line.is_empty()).collect::<Vec<_>>()
            );
        }
    }
}
