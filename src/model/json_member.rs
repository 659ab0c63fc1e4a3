//! Finds the key that a top-level member of a JSON object gives, without parsing the rest.
//!
//! For valid JSON the result is the key that `event.json()[name]` is in JavaScript. Invalid JSON is not
//! always noticed, but the same bytes always give the same result.

use std::borrow::Cow;
use std::ops::Range;

use serde::de::IgnoredAny;

use super::error::{Error, Result, quoted};
use super::text::as_str;

/// The member `name` of the object `json`, which must be a string or a number, as text.
#[inline]
pub fn key_of<'a>(json: &'a [u8], name: &str) -> Result<Cow<'a, str>> {
    let value = Scanner { json, at: 0, has_escape: false }.last_member(name);
    value.and_then(|(value, has_escape)| text_of(&json[value], has_escape)).ok_or_else(|| no_key(json, name))
}

#[cold]
fn no_key(json: &[u8], name: &str) -> Error {
    let name = quoted(name);
    Error::invalid(match serde_json::from_str::<IgnoredAny>(&String::from_utf8_lossy(json)) {
        Ok(_) => format!("the input has no key: it must be a JSON object whose member {name} is a string or a number"),
        Err(error) => format!("the input has no key {name}, since it is not JSON: {error}"),
    })
}

#[inline]
fn text_of(value: &[u8], has_escape: bool) -> Option<Cow<'_, str>> {
    match value {
        [b'"', ..] if has_escape => unescape(value).map(Cow::Owned),
        [b'"', text @ .., b'"'] => Some(as_str(text).map_or_else(|| String::from_utf8_lossy(text), Cow::Borrowed)),
        // JavaScript keeps an integer exact, as a BigInt if need be.
        [b'1'..=b'9', digits @ ..] | [b'-', b'1'..=b'9', digits @ ..] if digits.iter().all(u8::is_ascii_digit) => {
            as_str(value).map(Cow::Borrowed)
        }
        _ => serde_json::from_slice(value).ok().map(|number| Cow::Owned(number_text(number))),
    }
}

#[cold]
fn unescape(string: &[u8]) -> Option<String> {
    serde_json::from_str(&String::from_utf8_lossy(string)).ok()
}

/// A finite number as JavaScript writes it, which is with an exponent only below 1e-6 and from 1e21 on.
fn number_text(number: f64) -> String {
    match number.abs() {
        0.0 => "0".to_owned(),
        ..1e-6 => format!("{number:e}"),
        1e21.. => format!("{number:e}").replace('e', "e+"),
        _ => number.to_string(),
    }
}

struct Scanner<'a> {
    json: &'a [u8],
    at: usize,
    /// Whether the last string had an escape.
    has_escape: bool,
}

impl Scanner<'_> {
    /// Where the member's value lies, and whether it has an escape. Of several members with one name, the last counts.
    #[inline]
    fn last_member(&mut self, name: &str) -> Option<(Range<usize>, bool)> {
        let mut found = None;
        self.expect(b'{')?;
        loop {
            self.expect(b'"')?;
            let start = self.at;
            self.skip_string()?;
            let is_wanted = match self.has_escape {
                false => self.json[start..self.at - 1] == *name.as_bytes(),
                true => unescape(&self.json[start - 1..self.at]).is_some_and(|unescaped| unescaped == name),
            };
            self.expect(b':')?;
            let value = self.skip_value()?;
            if is_wanted {
                found = Some((value, self.has_escape));
            }
            match self.next_token()? {
                b',' => {}
                b'}' if self.next_token().is_none() => return found,
                _ => return None,
            }
        }
    }

    /// Takes the next byte that is not white space.
    #[inline]
    fn next_token(&mut self) -> Option<u8> {
        loop {
            let byte = *self.json.get(self.at)?;
            self.at += 1;
            if byte > b' ' {
                return Some(byte);
            }
        }
    }

    #[inline]
    fn expect(&mut self, token: u8) -> Option<()> {
        (self.next_token()? == token).then_some(())
    }

    /// Moves past the end of a string whose opening quote has been taken.
    #[inline]
    fn skip_string(&mut self) -> Option<()> {
        self.has_escape = false;
        loop {
            // Most strings are too short for `memchr` to pay, so this tests eight bytes at a time.
            while let Some(word) = self.json.get(self.at..)?.first_chunk().map(|word| u64::from_le_bytes(*word)) {
                let found = first_equal(word, b'"') | first_equal(word, b'\\');
                self.at += found.trailing_zeros() as usize / 8;
                if found != 0 {
                    break;
                }
            }
            let byte = *self.json.get(self.at)?;
            self.at += 1;
            match byte {
                b'"' => return Some(()),
                b'\\' => (self.at, self.has_escape) = (self.at + 1, true),
                _ => {}
            }
        }
    }

    #[inline]
    fn skip_value(&mut self) -> Option<Range<usize>> {
        let (token, start) = (self.next_token()?, self.at - 1);
        match token {
            b'"' => self.skip_string()?,
            b'{' | b'[' => {
                let mut depth = 1usize;
                while depth > 0 {
                    match self.next_token()? {
                        b'"' => self.skip_string()?,
                        b'{' | b'[' => depth += 1,
                        b'}' | b']' => depth -= 1,
                        _ => {}
                    }
                }
            }
            _ => self.at += self.json[self.at..].iter().position(|byte| matches!(byte, b',' | b'}' | ..=b' '))?,
        }
        Some(start..self.at)
    }
}

/// A word whose lowest set bit is the top bit of the first byte of `word` that equals `byte`.
#[inline]
fn first_equal(word: u64, byte: u8) -> u64 {
    const ONES: u64 = u64::MAX / 255;
    let differences = word ^ (ONES * u64::from(byte));
    differences.wrapping_sub(ONES) & !differences & (ONES << 7)
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn random_value(rng: &mut fastrand::Rng, depth: u32) -> String {
        const PIECES: [&str; 12] =
            ["k", "é", "\\\"", "\\\\", "\\u006b", "\\ud83d\\ude00", "}", "]", "{", ",", ":", "a longer text"];
        match rng.u8(..if depth == 0 { 3 } else { 5 }) {
            0 => rng.i64(..).to_string(),
            1 => ["null", "true", "false", "[]", "{}"][rng.usize(..5)].to_owned(),
            2 => format!("\"{}\"", (0..rng.u8(..5)).map(|_| PIECES[rng.usize(..12)]).collect::<String>()),
            3 => format!("[{} ,{}]", random_value(rng, depth - 1), random_value(rng, depth - 1)),
            _ => random_object(rng, depth - 1),
        }
    }

    fn random_object(rng: &mut fastrand::Rng, depth: u32) -> String {
        let member = |_| {
            let name = ["k", "\\u006b", "kk", "", "\\\"k", "k\\\\"][rng.usize(..6)];
            let space = ["", " ", "\r\n\t"][rng.usize(..3)];
            format!("{space}\"{name}\"{space}:{space}{}{space}", random_value(rng, depth))
        };
        format!(" {{{}}}\n", (0..4).map(member).collect::<Vec<_>>().join(","))
    }

    #[test]
    fn the_scan_agrees_with_a_parser_and_refuses_what_is_cut_short() {
        for seed in 0..3000 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let json = random_object(rng, 2);
            let expected = match &serde_json::from_str::<Value>(&json).unwrap()["k"] {
                Value::String(text) => Some(text.clone()),
                Value::Number(number) => Some(number.to_string()),
                _ => None,
            };
            assert_eq!(key_of(json.as_bytes(), "k").ok().as_deref(), expected.as_deref(), "seed {seed}: {json}");
            assert!(key_of(&json.as_bytes()[..rng.usize(..json.len() - 1)], "k").is_err(), "seed {seed}: {json}");
        }
    }

    #[test]
    fn numbers_are_written_as_in_javascript() {
        let key = |number: &str| key_of(format!(r#"{{"k":{number}}}"#).as_bytes(), "k").ok().map(Cow::into_owned);
        for (number, text) in [
            ("-0", "0"),
            ("1.0", "1"),
            ("-1.50e2", "-150"),
            ("1e20", "100000000000000000000"),
            ("1e21", "1e+21"),
            ("0.000001", "0.000001"),
            ("-0.00000012", "-1.2e-7"),
            ("123456789012345678901234567890", "123456789012345678901234567890"),
        ] {
            assert_eq!(key(number).as_deref(), Some(text));
        }
        assert_eq!([key("1e999"), key(r#""\ud800""#), key("01")], [None, None, None]);
    }
}
