//! A JavaScript string as UTF-8. One that is ASCII is borrowed, not copied.

use std::marker::PhantomData;
use std::ptr::NonNull;

use rquickjs::qjs::{self, JSContext};
use rquickjs::{Ctx, Error, Result, Value};

use crate::model::text::as_str;

pub struct Text<'js> {
    raw: *mut JSContext,
    bytes: NonNull<[u8]>,
    _context: PhantomData<Ctx<'js>>,
}

impl<'js> Text<'js> {
    /// The text of a string, or `None` if that has an unpaired surrogate.
    #[inline]
    pub fn of(string: &Value<'js>) -> Result<Option<Self>> {
        let (raw, mut length) = (string.ctx().as_raw().as_ptr(), 0);
        // SAFETY: the value is alive, and the bytes are valid for their length until the text frees them.
        let start = unsafe { qjs::JS_ToCStringLen(raw, &raw mut length, string.as_raw()) };
        let start = NonNull::new(start.cast_mut().cast()).ok_or(Error::Exception)?;
        let text = Self { raw, bytes: NonNull::slice_from_raw_parts(start, length), _context: PhantomData };
        Ok(as_str(text.as_bytes()).is_some().then_some(text))
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        // SAFETY: the bytes live as long as the text.
        unsafe { self.bytes.as_ref() }
    }

    #[inline]
    pub fn as_str(&self) -> &str {
        // SAFETY: `of` returns no text that is not UTF-8.
        unsafe { str::from_utf8_unchecked(self.as_bytes()) }
    }
}

impl Drop for Text<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the context outlives `'js`, and the bytes are from `JS_ToCStringLen`.
        unsafe { qjs::JS_FreeCString(self.raw, self.bytes.as_ptr().cast()) }
    }
}
