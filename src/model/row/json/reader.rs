//! Reads the tokens of JSON text, and checks its syntax and its UTF-8 on the way.

use std::borrow::Cow;

use crate::model::error::{Error, Result, quoted};

/// The most arrays and objects that may enclose each other in a `JSONB` value, or in a member that no column reads.
pub(super) const DEPTH_MAX: usize = 100;

pub(super) struct Reader<'a> {
    pub json: &'a [u8],
    pub at: usize,
}

/// What stands between the quotes of a valid string.
#[derive(Clone, Copy)]
pub(super) struct RawString<'a> {
    pub bytes: &'a [u8],
    pub has_escapes: bool,
}

/// The number of bytes at the start that are ASCII and stand for themselves in a string.
#[inline(always)]
pub(super) fn plain_length(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    // A control character and a byte that is not ASCII are both less than a space when they are signed.
    let is_special = |byte: &u8| (*byte == b'"') | (*byte == b'\\') | (byte.cast_signed() < 0x20);
    let mut length = 0;
    while let Some(word) = bytes[length..].first_chunk() {
        // A subtraction that borrows may also mark later bytes, but the first mark is right.
        let word = u64::from_le_bytes(*word);
        let [quotes, backslashes] = [b'"', b'\\'].map(|byte| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES));
        let marks = (quotes | backslashes | word.wrapping_sub(ONES * 0x20) | word) & (ONES * 0x80);
        if marks != 0 {
            return length + marks.trailing_zeros() as usize / 8;
        }
        length += 8;
        if length == 16 {
            // The compiler turns this test without branches into vector instructions.
            let is_plain = |block: &&[u8; 32]| !block.iter().fold(false, |found, byte| found | is_special(byte));
            length += 32 * bytes[length..].as_chunks().0.iter().take_while(is_plain).count();
        }
    }
    length + bytes[length..].iter().take_while(|byte| !is_special(byte)).count()
}

fn hex_unit(digits: &[u8]) -> Option<u16> {
    digits.get(..4)?.iter().try_fold(0, |unit, digit| Some(unit << 4 | char::from(*digit).to_digit(16)? as u16))
}

impl<'a> RawString<'a> {
    /// The UTF-8 that the string stands for, or `None` if it holds half a surrogate pair.
    #[inline(always)]
    pub fn text(self) -> Option<Cow<'a, [u8]>> {
        if self.has_escapes { self.unescaped().map(Cow::Owned) } else { Some(Cow::Borrowed(self.bytes)) }
    }

    fn unescaped(self) -> Option<Vec<u8>> {
        let (mut rest, mut text) = (self.bytes, Vec::with_capacity(self.bytes.len()));
        while let Some(backslash) = memchr::memchr(b'\\', rest) {
            text.extend_from_slice(&rest[..backslash]);
            let letter = rest[backslash + 1];
            rest = &rest[backslash + 2..];
            let character = match letter {
                b'b' => '\x08',
                b'f' => '\x0c',
                b'n' => '\n',
                b'r' => '\r',
                b't' => '\t',
                b'u' => {
                    let second = rest[4..].strip_prefix(b"\\u").and_then(hex_unit);
                    let character = char::decode_utf16([hex_unit(rest)?].into_iter().chain(second)).next()?.ok()?;
                    rest = &rest[6 * character.len_utf16() - 2..];
                    character
                }
                _ => char::from(letter),
            };
            text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        }
        text.extend_from_slice(rest);
        Some(text)
    }
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(json: &'a [u8]) -> Self {
        Self { json, at: if json.starts_with(b"\xef\xbb\xbf") { 3 } else { 0 } }
    }

    #[inline(always)]
    pub fn rest(&self) -> &'a [u8] {
        &self.json[self.at..]
    }

    #[cold]
    pub fn expected(&self, what: &str) -> Error {
        let found = if self.rest().is_empty() { "the end".to_owned() } else { quoted(self.rest()) };
        Error::invalid(format!("not JSON: expected {what} at byte {}, but found {found}", self.at + 1))
    }

    /// Skips white space, and returns the byte behind it, or 0 at the end.
    #[inline(always)]
    pub fn peek(&mut self) -> u8 {
        loop {
            match self.json.get(self.at) {
                Some(byte @ b'!'..) => return *byte,
                Some(b' ' | b'\t' | b'\n' | b'\r') => self.at += 1,
                _ => return 0,
            }
        }
    }

    #[inline(always)]
    pub fn take(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == byte;
        self.at += usize::from(is_next);
        is_next
    }

    #[inline]
    pub fn end(&mut self) -> Result<()> {
        self.peek();
        if self.rest().is_empty() { Ok(()) } else { Err(self.expected("the end")) }
    }

    /// Passes the bracket that [`Self::peek`] has shown, and returns whether an item comes before `close`.
    #[inline(always)]
    pub fn open(&mut self, close: u8) -> bool {
        self.at += 1;
        !self.take(close)
    }

    /// Passes what follows an item, and returns whether another item comes.
    #[inline(always)]
    pub fn has_more(&mut self, close: u8) -> Result<bool> {
        let next = self.peek();
        if next != b',' && next != close {
            return Err(self.expected(if close == b'}' { "a comma or }" } else { "a comma or ]" }));
        }
        self.at += 1;
        Ok(next == b',')
    }

    /// Reads a member's name with its colon.
    #[inline]
    pub fn name(&mut self) -> Result<RawString<'a>> {
        if self.peek() != b'"' {
            return Err(self.expected("a name in quotes"));
        }
        let name = self.string()?;
        if self.take(b':') { Ok(name) } else { Err(self.expected("a colon")) }
    }

    /// Reads the string whose quote [`Self::peek`] has shown.
    #[inline(always)]
    pub fn string(&mut self) -> Result<RawString<'a>> {
        let start = self.at + 1;
        let end = start + plain_length(&self.json[start..]);
        if self.json.get(end) != Some(&b'"') {
            self.at = end;
            return self.rest_of_string(start);
        }
        self.at = end + 1;
        Ok(RawString { bytes: &self.json[start..end], has_escapes: false })
    }

    #[inline(never)]
    fn rest_of_string(&mut self, start: usize) -> Result<RawString<'a>> {
        let mut has_escapes = false;
        loop {
            let rest = self.rest();
            let (length, is_escape) = match rest {
                [b'"', ..] => break,
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => (2, true),
                [b'\\', b'u', digits @ ..] if hex_unit(digits).is_some() => (6, true),
                [b'\\', ..] => return Err(self.expected("a valid escape")),
                [0x80..=0xff, ..] => {
                    let length = rest.iter().take_while(|byte| !byte.is_ascii()).count();
                    (str::from_utf8(&rest[..length]).map_err(|_| self.expected("UTF-8"))?.len(), false)
                }
                _ => return Err(self.expected("a closing quote")),
            };
            has_escapes |= is_escape;
            self.at += length + plain_length(&rest[length..]);
        }
        self.at += 1;
        Ok(RawString { bytes: &self.json[start..self.at - 1], has_escapes })
    }

    /// Reads a number that has up to 18 digits and nothing else. Anything else is left unread.
    #[inline(always)]
    pub fn short_integer(&mut self) -> Option<i64> {
        let is_negative = self.json.get(self.at) == Some(&b'-');
        let digits = &self.json[self.at + usize::from(is_negative)..];
        let (mut size, mut count) = (0i64, 0);
        while let Some(digit @ b'0'..=b'9') = digits.get(count) {
            size = size.wrapping_mul(10).wrapping_add(i64::from(digit - b'0'));
            count += 1;
        }
        if !(1..=18).contains(&count) || matches!(digits.get(count), Some(b'.' | b'e' | b'E')) {
            return None;
        }
        (digits[0] != b'0' || count == 1).then(|| {
            self.at += usize::from(is_negative) + count;
            if is_negative { -size } else { size }
        })
    }

    #[inline]
    fn take_adjacent(&mut self, bytes: &[u8]) -> bool {
        let is_next = self.json.get(self.at).is_some_and(|next| bytes.contains(next));
        self.at += usize::from(is_next);
        is_next
    }

    #[inline]
    fn digits(&mut self) -> Result<()> {
        let count = self.rest().iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count > 0 { Ok(()) } else { Err(self.expected("a digit")) }
    }

    /// Reads a number, `true`, `false` or `null`, and returns its text.
    #[inline]
    pub fn literal(&mut self) -> Result<&'a [u8]> {
        let start = self.at;
        match self.rest() {
            [b'-' | b'0'..=b'9', ..] => {
                self.take_adjacent(b"-");
                if !self.take_adjacent(b"0") {
                    self.digits()?;
                }
                if self.take_adjacent(b".") {
                    self.digits()?;
                }
                if self.take_adjacent(b"eE") {
                    self.take_adjacent(b"+-");
                    self.digits()?;
                }
            }
            [b'n', b'u', b'l', b'l', ..] | [b't', b'r', b'u', b'e', ..] => self.at += 4,
            [b'f', b'a', b'l', b's', b'e', ..] => self.at += 5,
            _ => return Err(self.expected("a value")),
        }
        Ok(&self.json[start..self.at])
    }

    /// Passes a value in which arrays and objects may be nested `depth_left` deep.
    pub fn skip_value(&mut self, depth_left: usize) -> Result<()> {
        let close = match self.peek() {
            b'"' => return self.string().map(drop),
            b'{' => b'}',
            b'[' => b']',
            _ => return self.literal().map(drop),
        };
        let (depth_left, mut has_more) = (deeper(depth_left)?, self.open(close));
        while has_more {
            if close == b'}' {
                self.name()?;
            }
            self.skip_value(depth_left)?;
            has_more = self.has_more(close)?;
        }
        Ok(())
    }
}

pub(super) fn deeper(depth_left: usize) -> Result<usize> {
    depth_left.checked_sub(1).ok_or_else(|| Error::invalid(format!("JSON may be nested at most {DEPTH_MAX} deep")))
}

#[cold]
pub(super) fn half_surrogate(string: RawString<'_>) -> Error {
    Error::invalid(format!("the string {} holds half a surrogate pair", quoted(string.bytes)))
}

/// Writes UTF-8 as a JSON string, with the escapes that serde_json uses. Bytes that are not UTF-8 become U+FFFD.
#[inline]
pub(super) fn write_string(text: &[u8], out: &mut Vec<u8>) {
    if plain_length(text) == text.len() {
        out.push(b'"');
        out.extend_from_slice(text);
        out.push(b'"');
    } else {
        // Writing a string to a vector can't fail.
        let _ = serde_json::to_writer(out, &String::from_utf8_lossy(text));
    }
}
