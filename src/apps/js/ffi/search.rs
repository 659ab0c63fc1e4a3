//! String search in linear time.
//!
//! QuickJS compares the word with the text at every position, and polls for no interrupt meanwhile. So each built-in
//! that searches is replaced by a function that looks at the two lengths. It hands a search that could take long to
//! `search.js`, which builds on [`find`], and every other call to the built-in, unchanged.

use std::ffi::CString;
use std::ops::Range;

use rquickjs::function::This;
use rquickjs::qjs::{self, JSContext, JSValue};
use rquickjs::{Ctx, Error, Function, Object, Result, Value};

use super::values::adopt;

/// With a word of up to this many UTF-16 units, QuickJS's own search is linear enough.
const SHORT_WORD_UNITS_MAX: i64 = 64;
/// QuickJS's own search is also kept if it makes no more than this many comparisons at worst.
const COMPARISONS_MAX: i64 = 1 << 22;
/// The text is copied in blocks of this length, so that a search costs what it crosses and not the whole text.
const BLOCK_UNITS: usize = 2048;

/// Replaces each method of `prototype` for which `linear` has a function of the same name.
pub fn install_search<'js>(js: &Ctx<'js>, prototype: &Object<'js>, linear: &Object<'js>) -> Result<()> {
    for member in linear.props::<String, Value>() {
        let (name, linear) = member?;
        let original: Object = prototype.get(&name)?;
        let (c_name, length) = (CString::new(&*name)?, original.get("length")?);
        let (raw, mut data) = (js.as_raw().as_ptr(), [original.as_raw(), linear.as_raw()]);
        // SAFETY: the function takes references of its own to the two values, which are those that `dispatch` expects.
        let replacement = unsafe {
            adopt(js, qjs::JS_NewCFunctionData2(raw, Some(dispatch), c_name.as_ptr(), length, 0, 2, data.as_mut_ptr()))?
        };
        prototype.set(name, replacement)?;
    }
    Ok(())
}

unsafe extern "C" fn dispatch(
    raw: *mut JSContext,
    text: JSValue,
    count: i32,
    arguments: *mut JSValue,
    _: i32,
    data: *mut JSValue,
) -> JSValue {
    // SAFETY: QuickJS passes `count` live arguments, and the values that the function was made with. Reading the length
    // of a string runs no code.
    unsafe {
        let length = |string| {
            let mut length = 0;
            qjs::JS_GetLength(raw, string, &raw mut length);
            length
        };
        let may_take_long = count > 0 && qjs::JS_IsString(*arguments) && qjs::JS_IsString(text) && {
            let word = length(*arguments);
            word > SHORT_WORD_UNITS_MAX && (length(text) - word) * word > COMPARISONS_MAX
        };
        qjs::JS_Call(raw, *data.add(usize::from(may_take_long)), text, count, arguments)
    }
}

/// The index of the first occurrence of `word` within a range of `text`, or of the last one. `word` must not be empty,
/// and `slice` must be the built-in of that name.
pub fn find<'js>(
    slice: &Function<'js>,
    text: &Value<'js>,
    word: &Value<'js>,
    mut range: Range<usize>,
    is_backward: bool,
) -> Result<Option<usize>> {
    let read = |string: &Value<'js>| {
        let mut units = units_of(string)?;
        if is_backward {
            units.reverse();
        }
        Ok::<_, Error>(units)
    };
    let mut matcher = Matcher::new(read(word)?);
    while !range.is_empty() {
        let length = range.len().min(BLOCK_UNITS);
        let block = if is_backward { range.end - length..range.end } else { range.start..range.start + length };
        if let Some(taken) = matcher.feed(&read(&slice.call((This(text.clone()), block.start, block.end))?)?) {
            return Ok(Some(if is_backward { block.end - taken } else { block.start + taken - matcher.word.len() }));
        }
        range = if is_backward { range.start..block.start } else { block.end..range.end };
    }
    Ok(None)
}

fn units_of(string: &Value<'_>) -> Result<Vec<u16>> {
    let (raw, mut length) = (string.ctx().as_raw().as_ptr(), 0);
    // SAFETY: the units are valid for their length until they are freed.
    unsafe {
        let start = qjs::JS_ToCStringLenUTF16(raw, &raw mut length, string.as_raw());
        if start.is_null() {
            return Err(Error::Exception);
        }
        let units = std::slice::from_raw_parts(start, length as _).to_vec();
        qjs::JS_FreeCStringUTF16(raw, start);
        Ok(units)
    }
}

/// The search of Knuth, Morris and Pratt, which reads each unit of the text once, and so can take it in blocks.
struct Matcher {
    word: Vec<u16>,
    /// For each prefix of the word, the length of the longest shorter prefix that it ends with.
    borders: Vec<u32>,
    /// How much of the word the text so far ends with.
    matched: usize,
}

impl Matcher {
    fn new(word: Vec<u16>) -> Self {
        let mut matcher = Self { borders: vec![0; word.len()], word, matched: 0 };
        for index in 1..matcher.word.len() {
            matcher.borders[index] = matcher.advance(matcher.borders[index - 1] as usize, matcher.word[index]) as u32;
        }
        matcher
    }

    #[inline]
    fn advance(&self, mut matched: usize, unit: u16) -> usize {
        while matched > 0 && self.word[matched] != unit {
            matched = self.borders[matched - 1] as usize;
        }
        matched + usize::from(self.word[matched] == unit)
    }

    /// If the word ends within the block, returns how many of the block's units it took to get there.
    fn feed(&mut self, block: &[u16]) -> Option<usize> {
        let (mut taken, first) = (0, self.word[0]);
        while taken < block.len() {
            if self.matched == 0 {
                taken += block[taken..].iter().position(|unit| *unit == first)?;
            }
            (self.matched, taken) = (self.advance(self.matched, block[taken]), taken + 1);
            if self.matched == self.word.len() {
                return Some(taken);
            }
        }
        None
    }
}
