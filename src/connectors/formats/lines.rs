//! The lines of a file in any encoding, with any line ending, gzipped or not, in constant memory.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek};

use encoding_rs::{Decoder, DecoderResult, Encoding, ISO_2022_JP, UTF_8, UTF_16BE, UTF_16LE};
use flate2::read::MultiGzDecoder;

use crate::model::error::{Error, Result};
use crate::model::text::GZIP_MAGIC;

const BLOCK_BYTES: usize = 64 << 10;
const START_BYTES: u64 = 256;
/// After this many invalid sequences, the test of whether a file is UTF-8 ends.
const DECODE_ERRORS_MAX: usize = 100;

/// A file and the size that it had when it was listed. Only that much is read, since the file may grow.
#[derive(Clone, Copy)]
pub struct FileContent<'a> {
    pub file: &'a File,
    pub size_bytes: u64,
}

pub struct Lines<'a> {
    source: BufReader<Box<dyn Read + 'a>>,
    decoder: Decoder,
    text: String,
    /// How much of `text` has been returned.
    taken: usize,
    end: Option<DecoderResult>,
    pub number: u64,
    /// Whether the last line ended in CR LF.
    pub ends_in_crlf: bool,
    pub bytes_max: usize,
}

fn unreadable(error: io::Error) -> Error {
    match error.raw_os_error() {
        Some(_) => crate::connectors::external_failure("the file can't be read", &error),
        None => Error::invalid(format!("its gzip is damaged: {error}")),
    }
}

/// Returns the first bytes of a source, and a reader that still has all of it. A single read would give only as much as
/// gzip's first member has.
fn peek<'a>(mut source: Box<dyn Read + 'a>) -> Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    source.by_ref().take(START_BYTES).read_to_end(&mut start).map_err(unreadable)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

/// The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one.
fn shown_encoding(start: &[u8]) -> Result<Option<&'static Encoding>> {
    let other = [
        (&b"\xff\xfe\0\0"[..], "UTF-32"),
        (b"\0\0\xfe\xff", "UTF-32"),
        (b"PK\x03\x04", "a workbook or a zip"),
        (b"\xd0\xcf\x11\xe0", "a workbook"),
    ];
    if let Some((_, what)) = other.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(Error::invalid(format!("line 1: the file is {what}; save it as CSV in UTF-8")));
    }
    let pairs = start.as_chunks::<2>().0;
    let is_half_zero =
        |zero: usize| 2 * pairs.iter().filter(|pair| pair[zero] == 0 && pair[1 - zero] != 0).count() > pairs.len();
    Ok(Encoding::for_bom(start)
        .map(|(encoding, _)| encoding)
        .or(is_half_zero(1).then_some(UTF_16LE))
        .or(is_half_zero(0).then_some(UTF_16BE)))
}

impl<'a> Lines<'a> {
    /// Reads from the file's beginning. `encoding` is for a file that does not show its own.
    pub fn new(
        FileContent { mut file, size_bytes }: FileContent<'a>,
        encoding: &'static Encoding,
        bytes_max: usize,
    ) -> Result<Self> {
        file.rewind().map_err(unreadable)?;
        let (mut start, mut source) = peek(Box::new(file.take(size_bytes)))?;
        if start.starts_with(GZIP_MAGIC) {
            (start, source) = peek(Box::new(MultiGzDecoder::new(source)))?;
        }
        let decoder = shown_encoding(&start)?.unwrap_or(encoding).new_decoder_with_bom_removal();
        let source = BufReader::with_capacity(BLOCK_BYTES, source);
        Ok(Self {
            source,
            decoder,
            text: String::new(),
            taken: 0,
            end: None,
            number: 0,
            ends_in_crlf: false,
            bytes_max,
        })
    }

    /// Chooses between UTF-8 and the encoding that is set. Most bytes are valid in an older encoding, so that must not
    /// be used on a file that is in fact UTF-8.
    pub fn choose_encoding(
        file: FileContent<'_>,
        encoding: &'static Encoding,
        bytes_max: usize,
        check_running: &dyn Fn() -> Result<()>,
    ) -> Result<&'static Encoding> {
        if [UTF_8, ISO_2022_JP].contains(&encoding) {
            return Ok(encoding);
        }
        let (mut lines, mut decode_errors, mut beyond_ascii) = (Lines::new(file, UTF_8, bytes_max)?, 0, 0);
        while lines.end.is_none() && decode_errors < DECODE_ERRORS_MAX {
            lines.taken = lines.text.len();
            check_running().and_then(|()| lines.decode_more())?;
            beyond_ascii += lines.text.bytes().filter(|byte| *byte >= 0xc0).count();
            decode_errors += usize::from(lines.end != Some(DecoderResult::InputEmpty) && lines.end.is_some());
            lines.end.take_if(|_| lines.source.fill_buf().is_ok_and(|rest| !rest.is_empty()));
        }
        // UTF-8 with a stray byte is refused at that byte, where a code page would garble all the rest.
        Ok(if decode_errors == 0 || (encoding.is_single_byte() && beyond_ascii > decode_errors) {
            UTF_8
        } else {
            encoding
        })
    }

    fn decode_more(&mut self) -> Result<()> {
        self.text.drain(..std::mem::take(&mut self.taken));
        let bytes = self.source.fill_buf().map_err(unreadable)?;
        let is_last = bytes.is_empty();
        self.text.reserve(3 * bytes.len() + 16);
        let (result, read) = self.decoder.decode_to_string_without_replacement(bytes, &mut self.text, is_last);
        self.source.consume(read);
        self.end = Some(result).filter(|result| is_last || matches!(result, DecoderResult::Malformed(..)));
        Ok(())
    }

    /// Goes forward so that this line is the next.
    pub fn skip_to(&mut self, line: u64) -> Result<()> {
        while self.number + 1 < line && self.next()?.is_some() {}
        Ok(())
    }

    /// The next line, without its ending.
    pub fn next(&mut self) -> Result<Option<&str>> {
        let mut searched = 0;
        let (length, ending) = loop {
            let rest = &self.text.as_bytes()[self.taken..];
            let found = memchr::memchr2(b'\n', b'\r', &rest[searched..]).map(|at| searched + at);
            if found.unwrap_or(rest.len()) > self.bytes_max {
                return Err(Error::too_large(format!(
                    "line {}: it is longer than {} bytes (event_bytes_max)",
                    self.number + 1,
                    self.bytes_max
                )));
            }
            // A line that was converted twice ends in CR CR LF, so two more bytes must be in sight.
            match (found, &self.end) {
                (Some(at), end) if at + 2 < rest.len() || end.is_some() => {
                    break (
                        at,
                        [&b"\r\r\n"[..], b"\r\n"]
                            .iter()
                            .find(|ending| rest[at..].starts_with(ending))
                            .map_or(1, |ending| ending.len()),
                    );
                }
                (_, Some(DecoderResult::Malformed(..))) => {
                    let (line, name) = (self.number + 1, self.decoder.encoding().name());
                    return Err(Error::invalid(format!(
                        "line {line}: it is not valid {name}; save the file as UTF-8, or set its encoding, such as windows-1252"
                    )));
                }
                // Old programs end a file with Ctrl-Z.
                (_, Some(_)) if matches!(rest, [] | [0x1a]) => return Ok(None),
                (_, Some(_)) => break (rest.len(), 0),
                (_, None) => searched = found.unwrap_or(rest.len()),
            }
            self.decode_more()?;
        };
        let line = &self.text[self.taken..self.taken + length];
        (self.taken, self.number) = (self.taken + length + ending, self.number + 1);
        self.ends_in_crlf = ending > 1;
        if memchr::memchr(0, line.as_bytes()).is_some() {
            return Err(Error::invalid(format!("line {}: it has a zero byte, so the file is not text", self.number)));
        }
        Ok(Some(line))
    }
}
