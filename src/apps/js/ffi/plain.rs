//! Tells whether a value is plain: a tree of ordinary objects, arrays and primitives that its JSON describes in full,
//! and to which nothing else refers. Such a value can stand in for a decoded copy of itself. Checking runs no user code.

use rquickjs::qjs::{self, JSContext, JSPropertyEnum, JSValue};
use rquickjs::{Error, Value};

use super::cache::{Cache, cache};

const DEPTH_MAX: usize = 64;

/// What a plain value holds that JSON has no form for.
#[derive(Default, Clone, Copy)]
pub struct PlainValue {
    pub has_non_finite: bool,
    pub has_big_int: bool,
}

/// Returns `None` if the value is not plain. It may have two references: `value`, and the one that was copied from.
pub fn check_plain(value: &Value<'_>) -> rquickjs::Result<Option<PlainValue>> {
    let raw = value.ctx().as_raw().as_ptr();
    let cache = cache(raw);
    let mut checker = Checker { raw, cache: &cache, found: PlainValue::default() };
    // SAFETY: the engine has installed the cache, and the value is alive.
    match unsafe { checker.value(value.as_raw(), 0) } {
        Ok(()) => Ok(Some(checker.found)),
        Err(Stop::NotPlain) => Ok(None),
        Err(Stop::Threw) => Err(Error::Exception),
    }
}

enum Stop {
    NotPlain,
    Threw,
}

fn require(condition: bool) -> Result<(), Stop> {
    if condition { Ok(()) } else { Err(Stop::NotPlain) }
}

/// The answer of a C function for which a negative number means an exception.
fn answer(code: i32) -> Result<bool, Stop> {
    if code < 0 { Err(Stop::Threw) } else { Ok(code > 0) }
}

/// Whether an object has no references but its owner's and the caller's.
///
/// QuickJS has no function for this. It keeps the count in the four bytes before the object (`JSMallocBlockHeader`).
/// Should a later version move it, the number there does not follow a new reference, and no object is plain.
///
/// # Safety
/// `object` must be a live object of `raw`.
unsafe fn is_unshared(raw: *mut JSContext, object: JSValue) -> bool {
    // SAFETY: the allocator puts a header of its own before each block, so these bytes are allocated in any version.
    unsafe {
        let count = qjs::JS_VALUE_GET_PTR(object).cast::<i32>().sub(1);
        let (before, copy, after) = (count.read(), qjs::JS_DupValue(raw, object), count.read());
        qjs::JS_FreeValue(raw, copy);
        (before, after) == (2, 3)
    }
}

struct Checker<'a> {
    raw: *mut JSContext,
    cache: &'a Cache,
    found: PlainValue,
}

/// The functions here need `raw` to be a live context, and their values to be alive in it.
impl Checker<'_> {
    unsafe fn value(&mut self, value: JSValue, depth: usize) -> Result<(), Stop> {
        // SAFETY: each accessor follows the check of its tag.
        unsafe {
            match qjs::JS_VALUE_GET_NORM_TAG(value) {
                qjs::JS_TAG_INT | qjs::JS_TAG_BOOL | qjs::JS_TAG_NULL => Ok(()),
                qjs::JS_TAG_FLOAT64 => {
                    let number = qjs::JS_VALUE_GET_FLOAT64(value);
                    self.found.has_non_finite |= !number.is_finite();
                    require(number.to_bits() != (-0.0_f64).to_bits())
                }
                qjs::JS_TAG_OBJECT if depth < DEPTH_MAX => self.container(value, depth + 1),
                qjs::JS_TAG_BIG_INT | qjs::JS_TAG_SHORT_BIG_INT => {
                    self.found.has_big_int = true;
                    Ok(())
                }
                _ => require(qjs::JS_IsString(value)),
            }
        }
    }

    unsafe fn container(&mut self, value: JSValue, depth: usize) -> Result<(), Stop> {
        let (raw, mut names, mut count) = (self.raw, std::ptr::null_mut(), 0);
        // SAFETY: both prototypes are freed once they are compared, and `names` holds `count` entries until it is freed.
        unsafe {
            let class = qjs::JS_GetClassID(value);
            let is_array = class == self.cache.array_class;
            require((is_array || class == self.cache.object_class) && is_unshared(raw, value))?;
            let (own, usual) = (qjs::JS_GetPrototype(raw, value), qjs::JS_GetClassProto(raw, class));
            let is_usual = qjs::JS_IsStrictEqual(raw, own, usual);
            qjs::JS_FreeValue(raw, own);
            qjs::JS_FreeValue(raw, usual);
            require(is_usual && answer(qjs::JS_IsExtensible(raw, value))?)?;
            require(!answer(qjs::JS_HasProperty(raw, value, self.cache.to_json))?)?;

            let flags = (qjs::JS_GPN_STRING_MASK | qjs::JS_GPN_SYMBOL_MASK) as _;
            answer(qjs::JS_GetOwnPropertyNames(raw, &raw mut names, &raw mut count, value, flags))?;
            let checked = match count {
                0 => Ok(()),
                _ => self.members(value, is_array, std::slice::from_raw_parts(names, count as usize), depth),
            };
            qjs::JS_FreePropertyEnum(raw, names, count);
            checked
        }
    }

    /// Names come in the language's order: indexes, then other strings from the oldest on, then symbols. So the last
    /// name shows whether there is a symbol, and an array without holes or further members ends with `length`.
    unsafe fn members(
        &mut self,
        object: JSValue,
        is_array: bool,
        names: &[JSPropertyEnum],
        depth: usize,
    ) -> Result<(), Stop> {
        let (raw, last, mut length) = (self.raw, names.len() - 1, 0);
        // SAFETY: the name and the three values of each descriptor are freed once they are checked.
        unsafe {
            let last_name = qjs::JS_AtomToValue(raw, names[last].atom);
            let (has_thrown, is_string) = (qjs::JS_IsException(last_name), qjs::JS_IsString(last_name));
            qjs::JS_FreeValue(raw, last_name);
            if has_thrown {
                return Err(Stop::Threw);
            }
            require(is_string)?;
            if is_array {
                answer(qjs::JS_GetLength(raw, object, &raw mut length))?;
                require(length == last as i64)?;
            }
            for (index, name) in names.iter().enumerate() {
                let usual_flags = if is_array && index == last { qjs::JS_PROP_WRITABLE } else { qjs::JS_PROP_C_W_E };
                let none = qjs::JS_UNDEFINED;
                let mut member = qjs::JSPropertyDescriptor { flags: 0, value: none, getter: none, setter: none };
                answer(qjs::JS_GetOwnProperty(raw, &raw mut member, object, name.atom))?;
                let checked =
                    require(member.flags == usual_flags as i32).and_then(|()| self.value(member.value, depth));
                for part in [member.value, member.getter, member.setter] {
                    qjs::JS_FreeValue(raw, part);
                }
                checked?;
            }
            Ok(())
        }
    }
}
