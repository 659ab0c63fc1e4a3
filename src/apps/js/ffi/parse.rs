//! Parses JSON straight into JavaScript values. Whatever is invalid or unusual is declined and left to QuickJS's own
//! parser, so that all error messages come from there.

use rquickjs::qjs::{self, JSContext, JSValue};
use rquickjs::{Ctx, Result, Value};

use super::cache::cache;
use super::shapes::{ShapeCursor, Shapes};
use super::values::{adopt, new_atom, string};

const DEPTH_MAX: usize = 64;
/// Any integer with this many digits is below 2^53.
const EXACT_DIGITS_MAX: usize = 15;

/// Returns `None` if the parser declines the text, which it also does when memory runs out.
pub fn parse<'js>(js: &Ctx<'js>, json: &str) -> Option<Result<Value<'js>>> {
    // SAFETY: the engine has installed the cache, and the parser returns an owned value.
    unsafe { parse_raw(js.as_raw().as_ptr(), json).map(|value| adopt(js, value)) }
}

/// # Safety
/// `raw` must be a context with a cache.
pub(super) unsafe fn parse_raw(raw: *mut JSContext, json: &str) -> Option<JSValue> {
    // SAFETY: as the caller promises.
    unsafe {
        // Running out of memory can run a user's `Error.prepareStackTrace`, which could come here again.
        let cache = cache(raw);
        let mut parser = Parser { raw, shapes: &mut *cache.shapes.try_borrow_mut().ok()?, json, at: 0 };
        parser.shapes.renew_if_useless(raw);
        let value = parser.value(0)?;
        if parser.peek().is_some() {
            qjs::JS_FreeValue(raw, value);
            return None;
        }
        Some(value)
    }
}

/// Finds the first quote, backslash or control character, eight bytes at a time.
#[inline]
fn special_byte(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7);
    let (words, rest) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().map(|word| u64::from_le_bytes(*word)).enumerate() {
        let found =
            below(word, b' ') | below(word ^ (ONES * u64::from(b'"')), 1) | below(word ^ (ONES * u64::from(b'\\')), 1);
        if found != 0 {
            return Some(8 * index + found.trailing_zeros() as usize / 8);
        }
    }
    rest.iter().position(|byte| matches!(byte, b'"' | b'\\' | ..b' ')).map(|index| 8 * words.len() + index)
}

/// How many digits the bytes begin with, and their number if it fits. Long numbers are read eight digits at a time.
#[inline(always)]
fn leading_digits(bytes: &[u8]) -> (usize, u64) {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let (mut count, mut number) = (0, 0u64);
    if let Some(word) = bytes.first_chunk().map(|word| u64::from_le_bytes(*word) ^ (ONES * u64::from(b'0')))
        && (word | word.wrapping_add(ONES * 6)) & (ONES * 0xf0) == 0
    {
        let pairs = (word * 10 + (word >> 8)) & 0x00ff_00ff_00ff_00ff;
        let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
        (count, number) = (8, fours.wrapping_mul(10_000).wrapping_add(fours >> 32) & 0xffff_ffff);
    }
    while let Some(digit) = bytes.get(count).filter(|byte| byte.is_ascii_digit()) {
        (count, number) = (count + 1, number.wrapping_mul(10).wrapping_add((digit - b'0').into()));
    }
    (count, number)
}

struct Parser<'a> {
    raw: *mut JSContext,
    shapes: &'a mut Shapes,
    json: &'a str,
    at: usize,
}

/// The unsafe functions here need `raw` to be a live context, and free what they have built when they decline.
impl<'a> Parser<'a> {
    /// The next byte that is not white space.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.json.as_bytes().get(self.at)? {
                b' ' | b'\t' | b'\n' | b'\r' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    #[inline]
    fn eat(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.at += usize::from(is_next);
        is_next
    }

    fn word(&mut self, word: &str, value: JSValue) -> Option<JSValue> {
        self.json[self.at..].starts_with(word).then(|| self.at += word.len()).map(|()| value)
    }

    /// The rest of a string whose opening quote has been read.
    #[inline(always)]
    fn text(&mut self) -> Option<std::borrow::Cow<'a, str>> {
        let start = self.at;
        let end = start + special_byte(self.json.as_bytes().get(start..)?)?;
        if self.json.as_bytes()[end] != b'"' {
            return self.text_with_escapes();
        }
        self.at = end + 1;
        self.json.get(start..end).map(Into::into)
    }

    #[inline(never)]
    fn text_with_escapes(&mut self) -> Option<std::borrow::Cow<'a, str>> {
        let start = self.at;
        loop {
            self.at += special_byte(self.json.as_bytes().get(self.at..)?)? + 1;
            match self.json.as_bytes()[self.at - 1] {
                b'"' => {
                    return serde_json::from_str::<String>(&self.json[start - 1..self.at]).ok().map(Into::into);
                }
                b'\\' => self.at += 1,
                _ => return None,
            }
        }
    }

    #[inline(always)]
    fn number(&mut self) -> Option<JSValue> {
        let rest = &self.json.as_bytes()[self.at..];
        let sign = usize::from(rest[0] == b'-');
        let (count, size) = leading_digits(&rest[sign..]);
        let (digits, size) = (&rest[sign..sign + count], size as f64);
        if digits.is_empty() || (digits[0] == b'0' && digits.len() > 1) {
            return None;
        }
        if let Some(b'.' | b'e' | b'E') = rest.get(sign + digits.len()) {
            return self.number_with_fraction();
        }
        if digits.len() > EXACT_DIGITS_MAX {
            return None;
        }
        self.at += sign + digits.len();
        Some(qjs::JS_NewFloat64(if sign == 1 { -size } else { size }))
    }

    #[inline(never)]
    fn number_with_fraction(&mut self) -> Option<JSValue> {
        let rest = &self.json.as_bytes()[self.at..];
        let length =
            rest.iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E')).count();
        self.at += length;
        serde_json::from_slice(&rest[..length]).ok().map(qjs::JS_NewFloat64)
    }

    #[inline(always)]
    unsafe fn value(&mut self, depth: usize) -> Option<JSValue> {
        // SAFETY: the context is alive.
        unsafe {
            let value = match self.peek()? {
                b'-' | b'0'..=b'9' => self.number()?,
                b't' => self.word("true", qjs::JS_TRUE)?,
                b'f' => self.word("false", qjs::JS_FALSE)?,
                b'n' => self.word("null", qjs::JS_NULL)?,
                _ if self.eat(b'"') => string(self.raw, &self.text()?),
                _ if depth == DEPTH_MAX => return None,
                _ if self.eat(b'{') => self.object(depth + 1)?,
                _ if self.eat(b'[') => self.array(depth + 1)?,
                _ => return None,
            };
            (!qjs::JS_IsException(value)).then_some(value)
        }
    }

    /// Reads items with commas between them, up to `close`.
    #[inline]
    fn list(&mut self, close: u8, mut item: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        if self.eat(close) {
            return Some(());
        }
        loop {
            item(self)?;
            if !self.eat(b',') {
                return self.eat(close).then_some(());
            }
        }
    }

    #[inline(never)]
    unsafe fn array(&mut self, depth: usize) -> Option<JSValue> {
        let mut items = Vec::new();
        // SAFETY: the array takes the items, or else they are freed.
        unsafe {
            if self.list(b']', |parser| parser.value(depth).map(|item| items.push(item))).is_none() {
                items.into_iter().for_each(|item| qjs::JS_FreeValue(self.raw, item));
                return None;
            }
            Some(qjs::JS_NewArrayFrom(self.raw, items.len() as _, items.as_ptr()))
        }
    }

    /// Collects the values while the members' names follow a known shape, and then builds the object at once.
    #[inline(never)]
    unsafe fn object(&mut self, depth: usize) -> Option<JSValue> {
        let (raw, first) = (self.raw, self.shapes.pending_values.len());
        // `object` is set once a member has left the known shapes.
        let (mut cursor, mut object): (ShapeCursor, Option<JSValue>) = (None, None);
        // SAFETY: the object takes the values. After a failure both it and the pending values are freed.
        unsafe {
            let members = self.list(b'}', |parser| {
                let rest = parser.peek().map(|_| &parser.json.as_bytes()[parser.at..])?;
                let node = match object.is_none().then(|| parser.shapes.step_by_label(cursor, rest)).flatten() {
                    Some((node, length)) => {
                        parser.at += length;
                        node
                    }
                    None => match parser.unforeseen_member(cursor, &mut object, depth)? {
                        Some(node) => node,
                        None => return Some(()),
                    },
                };
                let value = parser.value(depth)?;
                parser.shapes.pending_values.push(value);
                cursor = Some(node);
                Some(())
            });
            if members.is_none() {
                self.shapes.discard_pending(raw, first);
                object.inspect(|object| qjs::JS_FreeValue(raw, *object));
                return None;
            }
            object.or_else(|| self.shapes.build(raw, cursor))
        }
    }

    /// Reads a member's name, and returns its node. If it can have none, this builds `object` and defines the member.
    #[inline(never)]
    unsafe fn unforeseen_member(
        &mut self,
        cursor: ShapeCursor,
        object: &mut Option<JSValue>,
        depth: usize,
    ) -> Option<Option<usize>> {
        let (raw, name) = (self.raw, self.eat(b'"').then(|| self.text()).flatten().filter(|_| self.eat(b':'))?);
        // SAFETY: defining a member takes its value even when it fails, and borrows its atom.
        unsafe {
            let object = match *object {
                Some(object) => object,
                None => match self.shapes.step(raw, cursor, &name) {
                    Some(node) => return Some(Some(node)),
                    None => *object.insert(self.shapes.build(raw, cursor)?),
                },
            };
            let atom = new_atom(raw, &name)?;
            let define = |value| qjs::JS_DefinePropertyValue(raw, object, atom, value, qjs::JS_PROP_C_W_E as _);
            let defined = self.value(depth).map(define);
            qjs::JS_FreeAtom(raw, atom);
            defined.filter(|outcome| *outcome > 0).map(|_| None)
        }
    }
}
