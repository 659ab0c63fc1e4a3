//! Reads text as people save it: with a byte-order mark, as UTF-16, with any line ending, or gzipped.
//! Every file that a user hands in comes through here.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};
use flate2::read::MultiGzDecoder;
use serde::Serialize;

use super::error::{Error, Result};

pub const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
const BLOCK_BYTES: usize = 64 << 10;
const JSON_VALUES_MAX: usize = 1_000_000;

/// Serializes one of our own types, for which serializing can't fail.
pub fn to_json<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    serde_json::to_vec(value).expect("the type has only string or integer map keys")
}

/// How many items and members some JSON has at all depths, where an empty array or object counts as having one.
pub fn count_json_values(json: &str) -> Result<usize> {
    let (mut bytes, mut is_in_string, mut count) = (json.bytes(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => drop(bytes.next()),
            b',' | b'[' | b'{' if !is_in_string => count += 1,
            _ => {}
        }
    }
    if count > JSON_VALUES_MAX {
        return Err(Error::too_large(format!("the JSON has {count} values; the limit is {JSON_VALUES_MAX}")));
    }
    Ok(count)
}

/// JSON with `\ufffd` for each escape of a surrogate that lacks its other half, as when an emoji was cut in two.
/// JSON's grammar allows such an escape, but it is no character, so serde_json and databases refuse it.
pub fn without_lone_surrogates(json: &str) -> Cow<'_, str> {
    const ESCAPE_BYTES: usize = r"\ud83d".len();
    let unit_at = |at: usize| u16::from_str_radix(json.get(at..at + ESCAPE_BYTES)?.strip_prefix(r"\u")?, 16).ok();
    let (mut repaired, mut next) = (Cow::Borrowed(json), 0);
    for at in memchr::memchr_iter(b'\\', json.as_bytes()) {
        if at < next {
            continue;
        }
        // The escaped character may itself be a backslash.
        next = at + 2;
        match unit_at(at) {
            Some(0xd800..0xdc00) if matches!(unit_at(at + ESCAPE_BYTES), Some(0xdc00..0xe000)) => {
                next = at + 2 * ESCAPE_BYTES
            }
            Some(0xd800..0xe000) => repaired.to_mut().replace_range(at..at + ESCAPE_BYTES, r"\ufffd"),
            _ => {}
        }
    }
    repaired
}

/// `str::from_utf8` for hot paths, where most text is short and ASCII.
#[inline]
pub fn as_str(bytes: &[u8]) -> Option<&str> {
    // SAFETY: ASCII is UTF-8.
    if bytes.is_ascii() { Some(unsafe { str::from_utf8_unchecked(bytes) }) } else { str::from_utf8(bytes).ok() }
}

/// Decodes a whole file, which must be UTF-8, or UTF-16 with a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let not_utf8 = |valid: &[u8]| {
        let line = memchr::memchr_iter(b'\n', valid).count() + 1;
        Error::invalid(format!("line {line} is not valid UTF-8; save the text as UTF-8"))
    };
    refuse_unreadable_encoding(bytes).map_err(read_error)?;
    if let Some((encoding, _)) = Encoding::for_bom(bytes).filter(|(encoding, _)| *encoding != UTF_8) {
        let mut text = String::new();
        Transcoded::new(bytes, encoding).read_to_string(&mut text).map_err(read_error)?;
        return Ok(Cow::Owned(text));
    }
    let text = str::from_utf8(bytes).map_err(|error| not_utf8(&bytes[..error.valid_up_to()]))?;
    Ok(Cow::Borrowed(text.trim_start_matches('\u{feff}')))
}

/// UTF-16 with its byte-order mark, read as UTF-8. It fails where the text is damaged, rather than alter it.
struct Transcoded<R> {
    source: R,
    decoder: Decoder,
    text: Cursor<String>,
    lines_before: usize,
    end: Option<DecoderResult>,
}

impl<R: BufRead> Transcoded<R> {
    fn new(source: R, encoding: &'static Encoding) -> Self {
        let decoder = encoding.new_decoder_with_bom_removal();
        Self { source, decoder, text: Cursor::default(), lines_before: 0, end: None }
    }

    fn decode_more(&mut self) -> io::Result<()> {
        let bytes = self.source.fill_buf()?;
        let (mut text, is_last) = (String::with_capacity(2 * bytes.len() + 16), bytes.is_empty());
        let (result, read) = self.decoder.decode_to_string_without_replacement(bytes, &mut text, is_last);
        self.source.consume(read);
        self.lines_before += memchr::memchr_iter(b'\n', text.as_bytes()).count();
        self.end = Some(result).filter(|result| is_last || matches!(result, DecoderResult::Malformed(..)));
        self.text = Cursor::new(text);
        Ok(())
    }
}

impl<R: BufRead> Read for Transcoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.text.fill_buf()?.is_empty() {
            match self.end {
                None => self.decode_more()?,
                Some(DecoderResult::Malformed(..)) => {
                    return Err(io::Error::other(format!("line {} is not valid UTF-16", self.lines_before + 1)));
                }
                Some(_) => break,
            }
        }
        self.text.read(buffer)
    }
}

/// Refuses the encodings that would otherwise pass for text with NULs in it.
fn refuse_unreadable_encoding(start: &[u8]) -> io::Result<()> {
    let pairs = start[..start.len().min(64)].as_chunks::<2>().0;
    let half_zero = |zero: usize| pairs.iter().all(|pair| pair[zero] == 0 && pair[1 - zero] != 0);
    let encoding = if start.starts_with(&[0xff, 0xfe, 0, 0]) || start.starts_with(&[0, 0, 0xfe, 0xff]) {
        "UTF-32"
    } else if pairs.len() >= 4 && (half_zero(0) || half_zero(1)) {
        "UTF-16 without a byte-order mark"
    } else {
        return Ok(());
    };
    Err(io::Error::other(format!("it looks like {encoding}; save it as UTF-8")))
}

pub(super) fn read_error(error: io::Error) -> Error {
    Error::invalid(format!("the text can't be read: {error}"))
}

type ByteReader<'a> = Box<dyn Read + Send + 'a>;
/// A file's bytes once it is unpacked and any UTF-16 is UTF-8.
pub type Text<'a> = BufReader<ByteReader<'a>>;

/// Shows `look` the first block of `source`, and returns the source with nothing consumed. Of a live source it shows
/// only what has arrived with the first LF.
fn peek<'a, T>(
    mut source: ByteReader<'a>,
    is_live: bool,
    look: impl FnOnce(&[u8]) -> T,
) -> io::Result<(T, ByteReader<'a>)> {
    let mut start = Vec::new();
    if is_live {
        let mut buffered = BufReader::new(source);
        buffered.by_ref().take(BLOCK_BYTES as u64).read_until(b'\n', &mut start)?;
        start.extend(buffered.buffer());
        source = buffered.into_inner();
    } else {
        source.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut start)?;
    }
    Ok((look(&start), Box::new(Cursor::new(start).chain(source))))
}

/// Splits a file into lines in constant memory. Bytes that are not UTF-8 pass through unchanged.
pub struct Lines<'a> {
    source: Text<'a>,
    ending: u8,
    line: Vec<u8>,
    line_bytes_max: usize,
    number: u64,
    bytes_read: u64,
}

impl<'a> Lines<'a> {
    pub fn new(source: impl Read + Send + 'a, line_bytes_max: usize) -> Result<Self> {
        Self::open(Box::new(source), line_bytes_max, false)
    }

    /// Like [`Self::new`], but for a pipe, whose first line must not wait for later ones.
    pub fn live(source: impl Read + Send + 'a, line_bytes_max: usize) -> Result<Self> {
        Self::open(Box::new(source), line_bytes_max, true)
    }

    fn open(source: ByteReader<'a>, line_bytes_max: usize, is_live: bool) -> Result<Self> {
        let open = || -> io::Result<(u8, ByteReader<'a>)> {
            let (gzipped, mut source) = peek(source, is_live, |start| start.starts_with(GZIP_MAGIC))?;
            if gzipped {
                source = Box::new(MultiGzDecoder::new(source));
            }
            // A lone CR ends a line only in a file that shows no LF.
            let ending = |start: &[u8]| {
                let only_cr = !start.contains(&b'\n') && start[..start.len().saturating_sub(1)].contains(&b'\r');
                if only_cr { b'\r' } else { b'\n' }
            };
            let look =
                |start: &[u8]| refuse_unreadable_encoding(start).map(|()| (ending(start), Encoding::for_bom(start)));
            let (found, mut source) = peek(source, is_live, look)?;
            let (seen, bom) = found?;
            match bom {
                None => return Ok((seen, source)),
                Some((encoding, _)) if encoding != UTF_8 => {
                    source = Box::new(Transcoded::new(BufReader::with_capacity(BLOCK_BYTES, source), encoding))
                }
                Some((_, bom_bytes)) => source.read_exact(&mut [0; 3][..bom_bytes])?,
            }
            // On a live source, peeking again might block.
            if is_live { Ok((seen, source)) } else { peek(source, false, ending) }
        };
        let (ending, source) = open().map_err(read_error)?;
        let source = BufReader::with_capacity(BLOCK_BYTES, source);
        Ok(Self { source, ending, line: Vec::new(), line_bytes_max, number: 0, bytes_read: 0 })
    }

    /// The next line without its ending. An empty line is returned too.
    pub fn next_line(&mut self) -> Result<Option<&[u8]>> {
        self.line.clear();
        let mut bounded = self.source.by_ref().take(self.line_bytes_max as u64 + 3);
        let size = bounded.read_until(self.ending, &mut self.line).map_err(read_error)?;
        if size == 0 {
            return Ok(None);
        }
        self.number += 1;
        self.bytes_read += size as u64;
        let line = self.line.strip_suffix(&[self.ending]).unwrap_or(&self.line);
        // A line that was converted twice ends in CR CR LF.
        let line = line.strip_suffix(b"\r\r").or(line.strip_suffix(b"\r")).unwrap_or(line);
        if line.len() > self.line_bytes_max {
            let (number, limit) = (self.number, self.line_bytes_max);
            return Err(Error::too_large(format!("line {number} is longer than {limit} bytes (event_bytes_max)")));
        }
        Ok(Some(line))
    }

    /// Gives up splitting lines. Returns the rest of the text, and the limit on the length of a line.
    pub fn into_text(self) -> (Text<'a>, usize) {
        (self.source, self.line_bytes_max)
    }

    /// Bytes taken so far, after decompression.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(file: &[u8]) -> Result<Vec<Vec<u8>>> {
        let mut lines = Lines::new(file, 8)?;
        let mut found = Vec::new();
        while let Some(line) = lines.next_line()? {
            found.push(line.to_vec());
        }
        Ok(found)
    }

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let files = [
            "één\ntwo".into(),
            "één\ntwo\n".into(),
            "\u{feff}één\r\ntwo\r\n".into(),
            "één\rtwo\r".into(),
            "één\r\r\ntwo\r\r\n".into(),
            utf16("\u{feff}één\r\ntwo\r\n", u16::to_le_bytes),
            utf16("\u{feff}één\ntwo", u16::to_be_bytes),
        ];
        for file in files {
            assert_eq!(lines(&file).unwrap(), ["één".as_bytes(), b"two"], "{file:?}");
            assert!(decode(&file).unwrap().starts_with("één"), "{file:?}");
        }
    }

    #[test]
    fn only_a_surrogate_without_its_other_half_is_replaced() {
        for (json, repaired) in [
            (r#""x\ud83d""#, r#""x\ufffd""#),
            (r#"{"\uDE00":["\ud83d\ud83d\ude00\n"]}"#, r#"{"\ufffd":["\ufffd\ud83d\ude00\n"]}"#),
            (r#""\\\ud83d\\ude00""#, r#""\\\ufffd\\ude00""#),
        ] {
            assert_eq!(without_lone_surrogates(json), repaired);
        }
        for json in [r#""é\ud83d\ude00\u00e9""#, r#""\\ud83d""#, r#""\ud8é"#, r#""\uéé€"#, "\\"] {
            assert!(matches!(without_lone_surrogates(json), Cow::Borrowed(_)), "{json}");
        }
    }

    #[test]
    fn other_bytes_stay_as_they_are() {
        assert_eq!(lines(b"a\rb\n\xe9\n").unwrap(), [b"a\rb".as_slice(), b"\xe9"]);
        assert_eq!(lines(b"a").unwrap(), [b"a"]);
    }

    #[test]
    fn errors_name_the_line_or_the_encoding() {
        assert_eq!(lines(b"12345678\r\n12345678\r\r\n").unwrap(), [b"12345678"; 2]);
        assert!(lines(b"12345678\r\r9\n").unwrap_err().message.starts_with("line 1 is longer"));
        for damaged in [&b"\xff\xfea\0\n\0\0\xd8b\0"[..], b"\xfe\xff\0a\0\n\0"] {
            for error in [lines(damaged).unwrap_err(), decode(damaged).unwrap_err()] {
                assert!(error.message.ends_with("line 2 is not valid UTF-16"), "{error}");
            }
        }
        assert!(lines(b"ok\n123456789\n").unwrap_err().message.starts_with("line 2 is longer"));
        assert!(decode(b"ok\n\xe9").unwrap_err().message.starts_with("line 2 is not valid UTF-8"));
        assert!(lines(&utf16("no mark", u16::to_le_bytes)).unwrap_err().message.contains("UTF-16"));
        assert!(lines(b"\xff\xfe\0\0a\0\0\0").unwrap_err().message.contains("UTF-32"));
    }
}
