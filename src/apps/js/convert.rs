//! Values crossing between JavaScript and Rust. Nothing is rounded or re-encoded in silence.

use std::ops::Deref;

use rquickjs::object::Property;
use rquickjs::{BigInt, Coerced, Ctx, Exception, IntoJs, Object, Result, Type, TypedArray, Value, qjs};

use super::ffi::{self, Argument, Arguments, LargeNumbers, Text};
use super::prelude::helper;
use crate::model::error::{Error, listed, quoted};
use crate::model::text::as_str;

/// The largest integer that a JavaScript number holds without a neighbour rounding to it.
const SAFE_INTEGER_MAX: i64 = (1 << 53) - 1;

pub fn throw(js: &Ctx<'_>, error: Error) -> rquickjs::Error {
    Exception::throw_message(js, &error.message)
}

/// A value's type, for a message.
pub fn kind_of(value: &Value<'_>) -> &'static str {
    match value.type_of() {
        Type::Undefined | Type::Uninitialized => "undefined",
        Type::Null => "null",
        Type::Bool => "a boolean",
        Type::Int | Type::Float => "a number",
        Type::BigInt => "a BigInt",
        Type::String => "a string",
        Type::Symbol => "a symbol",
        Type::Array => "an array",
        Type::Function | Type::Constructor => "a function",
        Type::Promise => "a promise",
        _ if value.as_object().is_some_and(is_opaque) => "bytes, a Map or a Set",
        _ => "an object",
    }
}

pub fn wrong_type(value: &Value<'_>, what: &str, expected: &str) -> rquickjs::Error {
    Exception::throw_type(value.ctx(), &format!("{what} must be {expected}, not {}", kind_of(value)))
}

/// The arguments of a host call. One that is missing is `undefined`.
pub struct Args<'a, 'js>(Arguments<'a, 'js>);

impl<'a, 'js> Args<'a, 'js> {
    #[inline]
    pub fn js(&self) -> &Ctx<'js> {
        self.0.js
    }

    pub fn count(&self) -> usize {
        self.0.count()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Argument<'a, 'js> {
        self.0.get(index)
    }

    /// Turns the runtime's error into an exception.
    #[inline]
    pub fn check<T>(&self, result: crate::model::error::Result<T>) -> Result<T> {
        result.map_err(|error| throw(self.js(), error))
    }

    /// An optional object of options, which may have only the `known` members.
    pub fn options(&self, index: usize, known: &'static [&'static str]) -> Result<Options<'js>> {
        let (value, mut options) = (self.get(index), Options(Vec::new()));
        if is_absent(&value) {
            return Ok(options);
        }
        let object = plain_object(&value).ok_or_else(|| wrong_type(&value, "the options", "an object"))?;
        ffi::for_each_member(&object, |name, value| {
            let Some(known) = known.iter().find(|known| known.as_bytes() == name) else {
                let message = format!("unknown option {}; the options are {}", quoted(name), listed(known));
                return Err(Exception::throw_type(self.js(), &message));
            };
            options.0.push((known, value));
            Ok(())
        })?;
        Ok(options)
    }
}

pub struct Options<'js>(Vec<(&'static str, Value<'js>)>);

impl<'js> Options<'js> {
    /// `None` for an option that is absent, `undefined` or `null`.
    pub fn get<T>(&self, name: &str, convert: impl FnOnce(&Value<'js>, &str) -> Result<T>) -> Result<Option<T>> {
        let Some((_, value)) = self.0.iter().find(|(known, _)| *known == name) else { return Ok(None) };
        optional(value, |value| convert(value, name))
    }
}

fn is_absent(value: &Value<'_>) -> bool {
    value.is_undefined() || value.is_null()
}

pub fn optional<'js, T>(value: &Value<'js>, convert: impl FnOnce(&Value<'js>) -> Result<T>) -> Result<Option<T>> {
    if is_absent(value) { Ok(None) } else { convert(value).map(Some) }
}

pub fn plain_object<'js>(value: &Value<'js>) -> Option<Object<'js>> {
    value
        .as_object()
        .filter(|object| ffi::is_ordinary(value) || (value.type_of() == Type::Object && !is_opaque(object)))
        .cloned()
}

/// Whether an object's content is not in its members, as with bytes, a `Map` or a `Set`.
fn is_opaque(object: &Object<'_>) -> bool {
    let raw = object.as_raw();
    // SAFETY: these only read the class of a live value.
    unsafe {
        qjs::JS_IsArrayBuffer(raw)
            || qjs::JS_IsDataView(raw)
            || qjs::JS_GetTypedArrayType(raw) >= 0
            || qjs::JS_IsMap(raw)
            || qjs::JS_IsSet(raw)
    }
}

/// Gives `object` a method. `call` must hold no JavaScript value, since the garbage collector can't see into it.
pub fn define<'js, R: IntoJs<'js>>(
    object: &Object<'js>,
    name: &str,
    call: impl Fn(&Args<'_, 'js>) -> Result<R> + 'js,
) -> Result<()> {
    object.set(
        name,
        ffi::host_function(object.ctx(), name, move |arguments| call(&Args(arguments))?.into_js(arguments.js))?,
    )
}

/// Bytes that came from JavaScript. An ASCII string is borrowed, not copied.
pub enum Blob<'js> {
    Text(Text<'js>),
    Owned(Vec<u8>),
}

impl Deref for Blob<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Owned(bytes) => bytes,
        }
    }
}

#[inline]
pub fn text<'js>(value: &Value<'js>, what: &str) -> Result<Text<'js>> {
    if !value.is_string() {
        return Err(wrong_type(value, what, "a string"));
    }
    Text::of(value)?.ok_or_else(|| unpaired_surrogate(value, what))
}

#[cold]
pub fn unpaired_surrogate(value: &Value<'_>, what: &str) -> rquickjs::Error {
    Exception::throw_type(value.ctx(), &format!("{what} has an unpaired surrogate; use toWellFormed()"))
}

/// A string, or a number as its decimal text.
pub fn key_text<'js>(value: &Value<'js>, what: &str) -> Result<Text<'js>> {
    if value.is_big_int() || value.as_number().is_some_and(f64::is_finite) {
        return text(&value.get::<Coerced<rquickjs::String>>()?.0.into_value(), what);
    }
    text(value, what)
}

fn byte_array(value: &Value<'_>) -> Option<Vec<u8>> {
    let array = value.as_object()?.as_typed_array::<u8>()?;
    // SAFETY: the bytes are copied before any JavaScript runs that could change or detach them.
    unsafe { array.as_bytes() }.map(<[u8]>::to_vec)
}

/// A string or a `Uint8Array`.
#[inline]
pub fn blob<'js>(value: &Value<'js>, what: &str) -> Result<Blob<'js>> {
    if value.is_string() {
        return text(value, what).map(Blob::Text);
    }
    byte_array(value).map(Blob::Owned).ok_or_else(|| wrong_type(value, what, "a string or a Uint8Array"))
}

/// A string, a `Uint8Array`, or a number as its decimal text.
#[inline]
pub fn key<'js>(value: &Value<'js>, what: &str) -> Result<Blob<'js>> {
    if value.is_number() || value.is_big_int() { key_text(value, what).map(Blob::Text) } else { blob(value, what) }
}

pub fn integer(value: &Value<'_>, what: &str) -> Result<i64> {
    let is_exact = |number: &f64| number.fract() == 0.0 && number.abs() <= SAFE_INTEGER_MAX as f64;
    if let Some(number) = value.as_number().filter(is_exact) {
        return Ok(number as i64);
    }
    if !value.is_number() && !value.is_big_int() {
        return Err(wrong_type(value, what, "an integer"));
    }
    let digits = value.get::<Coerced<String>>()?.0;
    digits.parse().ok().filter(|_| value.is_big_int()).ok_or_else(|| {
        let rule = "an integer that fits 64 bits, and a BigInt past 2^53";
        Exception::throw_range(value.ctx(), &format!("{what} must be {rule}, not {digits:.40}"))
    })
}

pub fn from_integer<'js>(js: &Ctx<'js>, integer: i64) -> Result<Value<'js>> {
    if (-SAFE_INTEGER_MAX..=SAFE_INTEGER_MAX).contains(&integer) {
        return Ok(Value::new_number(js.clone(), integer as f64));
    }
    BigInt::from_i64(js.clone(), integer).map(BigInt::into_value)
}

pub fn from_bytes<'js>(js: &Ctx<'js>, bytes: &[u8]) -> Result<Value<'js>> {
    TypedArray::<u8>::new_copy(js.clone(), bytes).map(TypedArray::into_value)
}

/// A string if the bytes are UTF-8.
pub fn from_text_or_bytes<'js>(js: &Ctx<'js>, bytes: &[u8]) -> Result<Value<'js>> {
    str::from_utf8(bytes).map_or_else(|_| from_bytes(js, bytes), |text| text.into_js(js))
}

/// An object with these members. They are defined, not assigned, so any of them may be named `__proto__`.
pub fn object_from<'js, V: IntoJs<'js>>(
    js: &Ctx<'js>,
    members: impl IntoIterator<Item = Result<(impl AsRef<str>, V)>>,
) -> Result<Object<'js>> {
    let object = Object::new(js.clone())?;
    for member in members {
        let (name, value) = member?;
        object.prop(name.as_ref(), Property::from(value).writable().enumerable().configurable())?;
    }
    Ok(object)
}

/// The body of an event or a request: text and bytes as they are, and anything else as JSON.
pub fn body<'js>(value: &Value<'js>) -> Result<Blob<'js>> {
    let is_raw = value.is_string() || value.as_object().is_some_and(Object::is_typed_array::<u8>);
    if is_raw { blob(value, "the body") } else { to_plain_json(value, "the body") }
}

/// A value's JSON, as `JSON.stringify` writes it. `None` for a value that JSON has no form for, such as `undefined`.
pub fn to_json<'js>(value: &Value<'js>) -> Result<Option<Blob<'js>>> {
    write_json(value, LargeNumbers::Plain)
}

fn write_json<'js>(value: &Value<'js>, large_numbers: LargeNumbers) -> Result<Option<Blob<'js>>> {
    if let Some(json) = ffi::stringify(value, large_numbers)? {
        return Ok(Some(Blob::Owned(json)));
    }
    let Some(json) = value.ctx().json_stringify(value.clone())? else { return Ok(None) };
    let json = text(&json, "the JSON")?;
    if large_numbers == LargeNumbers::WithFraction && has_long_integer(json.as_bytes()) {
        return written_by("stringifyState", value).map(Some);
    }
    Ok(Some(Blob::Text(json)))
}

/// The JSON that one of the prelude's helpers makes of a value.
pub fn written_by<'js>(name: &str, value: &Value<'js>) -> Result<Blob<'js>> {
    text(&helper(value.ctx(), name)?.call((value.clone(),))?, "the JSON").map(Blob::Text)
}

/// JSON for a value that JavaScript is to get back, in which a number can be told from a `BigInt`.
pub fn to_stored_json<'js>(value: &Value<'js>, what: &str) -> Result<Blob<'js>> {
    to_required_json(value, what, LargeNumbers::WithFraction)
}

/// JSON for other readers, to which `1700000000000000000.0` may not be an integer.
pub fn to_plain_json<'js>(value: &Value<'js>, what: &str) -> Result<Blob<'js>> {
    to_required_json(value, what, LargeNumbers::Plain)
}

fn to_required_json<'js>(value: &Value<'js>, what: &str, large_numbers: LargeNumbers) -> Result<Blob<'js>> {
    if value.is_promise() || value.as_object().is_some_and(is_opaque) {
        let message = format!(
            "{what} must be a JSON value; await a promise, turn bytes into text, and a Map or Set into an array"
        );
        return Err(Exception::throw_type(value.ctx(), &message));
    }
    write_json(value, large_numbers)?.ok_or_else(|| wrong_type(value, what, "a JSON value"))
}

/// Parses JSON; an integer past 2^53 becomes a `BigInt`.
pub fn from_json<'js>(js: &Ctx<'js>, json: &[u8]) -> Result<Value<'js>> {
    if let Some(value) = as_str(json).and_then(|json| ffi::parse(js, json)) {
        return value;
    }
    if has_long_integer(json) {
        return helper(js, "parseExactly")?.call((&*String::from_utf8_lossy(json),));
    }
    js.json_parse(json)
}

/// Whether the JSON may hold an integer past 2^53: 16 digits in a row that do not follow a decimal point.
fn has_long_integer(json: &[u8]) -> bool {
    let mut digits = 0usize;
    json.iter().enumerate().any(|(index, byte)| {
        digits = if byte.is_ascii_digit() { digits + 1 } else { 0 };
        digits == 16 && index.checked_sub(16).is_none_or(|before| json[before] != b'.')
    })
}
