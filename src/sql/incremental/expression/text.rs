//! Functions of text.

use memchr::memmem::Finder;

use super::scratch::{Fault, Scratch};
use crate::model::row::Datum;

/// Matching may compare each byte of a text with each byte of the pattern.
const PATTERN_BYTES_MAX: usize = 128;

#[derive(Debug)]
pub enum TextFunction {
    Length,
    Lower,
    Upper,
    StartsWith(Vec<u8>),
    EndsWith(Vec<u8>),
    Contains(Box<Finder<'static>>),
    Like(Vec<Token>),
    /// The part with this index, from 0, between the delimiters.
    SplitPart(Box<Finder<'static>>, usize),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Token {
    Byte(u8),
    AnyCharacter,
    AnyText,
}

pub fn finder(needle: &[u8]) -> Box<Finder<'static>> {
    Finder::new(needle).into_owned().into()
}

fn starts_character(byte: u8) -> bool {
    byte & 0xc0 != 0x80
}

impl TextFunction {
    pub fn like(pattern: &[u8]) -> Option<Self> {
        let (mut tokens, mut bytes) = (Vec::new(), pattern.iter().copied());
        while let Some(byte) = bytes.next() {
            tokens.push(match byte {
                b'%' => Token::AnyText,
                b'_' => Token::AnyCharacter,
                b'\\' => Token::Byte(bytes.next().unwrap_or(byte)),
                _ => Token::Byte(byte),
            });
        }
        let plain = |tokens: &[Token]| -> Option<Vec<u8>> {
            tokens.iter().map(|token| if let Token::Byte(byte) = token { Some(*byte) } else { None }).collect()
        };
        let simple = match &tokens[..] {
            [Token::AnyText, inner @ .., Token::AnyText] => plain(inner).map(|inner| Self::Contains(finder(&inner))),
            [Token::AnyText, end @ ..] => plain(end).map(Self::EndsWith),
            [start @ .., Token::AnyText] => plain(start).map(Self::StartsWith),
            _ => None,
        };
        simple.or_else(|| (tokens.len() <= PATTERN_BYTES_MAX).then_some(Self::Like(tokens)))
    }

    #[inline]
    pub fn apply<'a>(&self, text: &'a [u8], scratch: &mut Scratch<'a>) -> Result<Datum<'a>, Fault> {
        Ok(match self {
            Self::Length => Datum::Int(text.iter().filter(|byte| starts_character(**byte)).count() as i64),
            Self::Lower => Datum::Bytes(with_case(text, scratch, u8::to_ascii_lowercase, str::to_lowercase)?),
            Self::Upper => Datum::Bytes(with_case(text, scratch, u8::to_ascii_uppercase, str::to_uppercase)?),
            Self::StartsWith(start) => Datum::Bool(text.starts_with(start)),
            Self::EndsWith(end) => Datum::Bool(text.ends_with(end)),
            Self::Contains(part) => Datum::Bool(part.find(text).is_some()),
            Self::Like(pattern) => Datum::Bool(is_like(text, pattern)),
            Self::SplitPart(delimiter, index) => Datum::Bytes(split_part(text, delimiter, *index).unwrap_or_default()),
        })
    }
}

#[inline]
fn with_case<'a>(
    text: &[u8],
    scratch: &mut Scratch<'a>,
    of_ascii: impl Fn(&u8) -> u8,
    of_unicode: fn(&str) -> String,
) -> Result<&'a [u8], Fault> {
    let changed = scratch.take(text.len())?;
    if !text.is_ascii() {
        // The room that was taken pays for this allocation.
        return scratch.joined(of_unicode(&String::from_utf8_lossy(text)).as_bytes(), &[]);
    }
    changed.iter_mut().zip(text).for_each(|(changed, byte)| *changed = of_ascii(byte));
    Ok(changed)
}

fn split_part<'a>(mut text: &'a [u8], delimiter: &Finder<'_>, index: usize) -> Option<&'a [u8]> {
    for _ in 0..index {
        text = &text[delimiter.find(text)? + delimiter.needle().len()..];
    }
    Some(&text[..delimiter.find(text).unwrap_or(text.len())])
}

fn without_first_character(text: &[u8]) -> &[u8] {
    &text[1 + text[1..].iter().take_while(|byte| !starts_character(**byte)).count()..]
}

fn is_like(mut text: &[u8], mut pattern: &[Token]) -> bool {
    // After a mismatch it is enough to let the last `%` take one more character.
    let mut retry = None;
    loop {
        (text, pattern) = match (text, pattern) {
            ([], []) => return true,
            (_, [Token::AnyText, rest @ ..]) => *retry.insert((text, rest)),
            ([_, ..], [Token::AnyCharacter, rest @ ..]) => (without_first_character(text), rest),
            ([byte, after @ ..], [Token::Byte(wanted), rest @ ..]) if byte == wanted => (after, rest),
            _ => match retry {
                Some((start @ [_, ..], rest)) => *retry.insert((without_first_character(start), rest)),
                _ => return false,
            },
        };
    }
}
