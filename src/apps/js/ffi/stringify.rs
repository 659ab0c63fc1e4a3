//! Writes plain values as `JSON.stringify` would. Anything large or unusual is declined and left to `JSON.stringify`.

use rquickjs::qjs::{self, JSAtom, JSContext, JSValue};
use rquickjs::{Error, Value};

use super::cache::{Cache, cache};
use super::flat::flatten_raw;

const DEPTH_MAX: usize = 32;
/// The bound on the output, whose memory is outside the runtime's limit.
const BYTES_MAX: usize = 256 << 10;
const CACHED_NAMES_MAX: usize = 512;
const CACHED_NAME_BYTES_MAX: usize = 64;
/// The numbers whose JSON looks like that of a `BigInt`. Larger numbers have an exponent.
const AMBIGUOUS: std::ops::Range<f64> = (1u64 << 53) as f64..1e21;

/// How to write a number past 2^53, whose digits alone are read back as a `BigInt`.
#[derive(Clone, Copy, PartialEq)]
pub enum LargeNumbers {
    Plain,
    /// The digits are followed by `.0`.
    WithFraction,
}

pub fn stringify(value: &Value<'_>, large_numbers: LargeNumbers) -> rquickjs::Result<Option<Vec<u8>>> {
    let raw = value.ctx().as_raw().as_ptr();
    // SAFETY: the engine has installed the cache, and the value is alive.
    unsafe {
        let cache = cache(raw);
        let mut writer = Writer { raw, cache: &cache, large_numbers, json: Vec::with_capacity(128) };
        match writer.value(value.as_raw(), 0) {
            Ok(()) => Ok(Some(writer.json)),
            Err(Stop::Declined) => Ok(None),
            Err(Stop::Threw) => Err(Error::Exception),
        }
    }
}

enum Stop {
    Declined,
    Threw,
}

struct Writer<'a> {
    raw: *mut JSContext,
    cache: &'a Cache,
    large_numbers: LargeNumbers,
    json: Vec<u8>,
}

/// The unsafe functions here need `raw` to be a live context, and their values to be alive in it.
impl Writer<'_> {
    /// Runs `work` on a value that was just made or read, and frees it.
    unsafe fn with(
        &mut self,
        value: JSValue,
        work: impl FnOnce(&mut Self, JSValue) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        // SAFETY: the caller hands the value over.
        unsafe {
            let result = if qjs::JS_IsException(value) { Err(Stop::Threw) } else { work(self, value) };
            qjs::JS_FreeValue(self.raw, value);
            result
        }
    }

    /// Writes a string with its quotes, or a number as JavaScript shows it.
    unsafe fn text(&mut self, value: JSValue, is_quoted: bool) -> Result<(), Stop> {
        let mut length = 0;
        // SAFETY: the bytes are valid for their length until they are freed.
        unsafe {
            let start = qjs::JS_ToCStringLen(self.raw, &raw mut length, value);
            if start.is_null() {
                return Err(Stop::Threw);
            }
            // An unpaired surrogate comes out as bytes that are not UTF-8.
            let text = str::from_utf8(std::slice::from_raw_parts(start.cast(), length as _))
                .ok()
                .filter(|text| text.len() < BYTES_MAX);
            let written = text.and_then(|text| match is_quoted {
                true => serde_json::to_writer(&mut self.json, text).ok(),
                false => std::io::Write::write_all(&mut self.json, text.as_bytes()).ok(),
            });
            qjs::JS_FreeCString(self.raw, start);
            written.ok_or(Stop::Declined)
        }
    }

    unsafe fn value(&mut self, value: JSValue, depth: usize) -> Result<(), Stop> {
        // SAFETY: each accessor follows the check of its tag.
        unsafe {
            match qjs::JS_VALUE_GET_NORM_TAG(value) {
                qjs::JS_TAG_INT => self.plain(qjs::JS_VALUE_GET_INT(value)),
                qjs::JS_TAG_BOOL => self.plain(qjs::JS_VALUE_GET_BOOL(value)),
                qjs::JS_TAG_NULL => self.plain(()),
                qjs::JS_TAG_FLOAT64 => match qjs::JS_VALUE_GET_FLOAT64(value) {
                    number if number.fract() == 0.0 && number.abs() < 1e15 => self.plain(number as i64),
                    number if AMBIGUOUS.contains(&number.abs()) && self.large_numbers == LargeNumbers::WithFraction => {
                        self.text(value, false).map(|()| self.json.extend(b".0"))
                    }
                    number if number.is_finite() => self.text(value, false),
                    _ => self.plain(()),
                },
                _ if qjs::JS_IsString(value) => self.text(value, true),
                qjs::JS_TAG_OBJECT if depth < DEPTH_MAX => self.container(value, depth + 1),
                _ => Err(Stop::Declined),
            }
        }
    }

    fn plain(&mut self, value: impl serde::Serialize) -> Result<(), Stop> {
        serde_json::to_writer(&mut self.json, &value).map_err(|_| Stop::Declined)
    }

    /// Writes a member's name and its colon.
    unsafe fn name(&mut self, atom: JSAtom) -> Result<(), Stop> {
        if let Some(written) = self.cache.member_names.borrow().get(&atom) {
            self.json.extend_from_slice(written);
            return Ok(());
        }
        let start = self.json.len();
        // SAFETY: the atom is alive, and the cache takes a reference of its own, so that its number is not reused.
        unsafe {
            self.with(qjs::JS_AtomToString(self.raw, atom), |writer, name| writer.text(name, true))?;
            self.json.push(b':');
            let (names, written) = (&mut *self.cache.member_names.borrow_mut(), &self.json[start..]);
            if names.len() < CACHED_NAMES_MAX && written.len() <= CACHED_NAME_BYTES_MAX {
                names.entry(atom).or_insert_with(|| {
                    qjs::JS_DupAtom(self.raw, atom);
                    written.into()
                });
            }
        }
        Ok(())
    }

    /// Writes a comma unless the list has just been opened.
    fn separate(&mut self) -> Result<(), Stop> {
        if !matches!(self.json.last(), Some(b'[' | b'{')) {
            self.json.push(b',');
        }
        if self.json.len() > BYTES_MAX { Err(Stop::Declined) } else { Ok(()) }
    }

    unsafe fn container(&mut self, value: JSValue, depth: usize) -> Result<(), Stop> {
        let (raw, mut length, mut names, mut count) = (self.raw, 0, std::ptr::null_mut(), 0);
        // SAFETY: `names` holds `count` entries until it is freed, and `with` frees each value that is read.
        unsafe {
            let class = qjs::JS_GetClassID(value);
            if class != self.cache.object_class && class != self.cache.array_class {
                return Err(Stop::Declined);
            }
            if let Some(flat) = flatten_raw(raw, value).map_err(|_| Stop::Threw)? {
                flat.write_json(&mut self.json);
                return Ok(());
            }
            let own_form = qjs::JS_GetProperty(raw, value, self.cache.to_json);
            self.with(own_form, |_, method| if qjs::JS_IsUndefined(method) { Ok(()) } else { Err(Stop::Declined) })?;
            if class == self.cache.array_class {
                qjs::JS_GetLength(raw, value, &raw mut length);
                self.json.push(b'[');
                for index in 0..length {
                    self.separate()?;
                    self.with(qjs::JS_GetPropertyUint32(raw, value, index as u32), |writer, item| {
                        writer.value(item, depth)
                    })?;
                }
                self.json.push(b']');
                return Ok(());
            }
            let flags = (qjs::JS_GPN_STRING_MASK | qjs::JS_GPN_ENUM_ONLY) as _;
            if qjs::JS_GetOwnPropertyNames(raw, &raw mut names, &raw mut count, value, flags) < 0 {
                return Err(Stop::Threw);
            }
            self.json.push(b'{');
            let members = (0..count as usize).map(|index| (*names.add(index)).atom).try_for_each(|name| {
                self.with(qjs::JS_GetProperty(raw, value, name), |writer, member| {
                    if qjs::JS_IsUndefined(member) {
                        return Ok(());
                    }
                    writer.separate()?;
                    writer.name(name)?;
                    writer.value(member, depth)
                })
            });
            if members.is_ok() && count > 0 {
                self.learn_shape(std::slice::from_raw_parts(names, count as usize));
            }
            qjs::JS_FreePropertyEnum(raw, names, count);
            self.json.push(b'}');
            members
        }
    }

    /// Adds an object's members to the cache of shapes, so that the next such object is faster to make and to write.
    unsafe fn learn_shape(&self, names: &[qjs::JSPropertyEnum]) -> Option<usize> {
        let (raw, mut shapes) = (self.raw, self.cache.shapes.try_borrow_mut().ok()?);
        // SAFETY: the shapes are this context's, and a name's bytes are valid until they are freed.
        unsafe {
            shapes.renew_if_useless(raw);
            names.iter().try_fold(None, |cursor, name| {
                let node = shapes.step_by_atom(cursor, name.atom).or_else(|| {
                    let mut length = 0;
                    let start =
                        shapes.has_room(cursor).then(|| qjs::JS_AtomToCStringLen(raw, &raw mut length, name.atom));
                    let start = start.filter(|start| !start.is_null())?;
                    let text = str::from_utf8(std::slice::from_raw_parts(start.cast(), length as _)).ok();
                    let node = text.and_then(|text| shapes.step(raw, cursor, text));
                    qjs::JS_FreeCString(raw, start);
                    node
                });
                node.map(Some)
            })?
        }
    }
}
