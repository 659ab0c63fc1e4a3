//! Thin wrappers of the C functions that make, walk and call values.

use std::ffi::CStr;

use rquickjs::qjs::{self, JSAtom, JSContext, JSValue};
use rquickjs::{Ctx, Error, Result, Value};

/// # Safety
/// `value` must be owned by the caller, and belong to `js`.
pub unsafe fn adopt<'js>(js: &Ctx<'js>, value: JSValue) -> Result<Value<'js>> {
    // SAFETY: as the caller promises.
    unsafe { if qjs::JS_IsException(value) { Err(Error::Exception) } else { Ok(Value::from_raw(js.clone(), value)) } }
}

/// # Safety
/// `raw` must be a live context.
pub unsafe fn string(raw: *mut JSContext, text: &str) -> JSValue {
    // SAFETY: the text is valid UTF-8 of this length, and is copied.
    unsafe { qjs::JS_NewStringLen(raw, text.as_ptr().cast(), text.len() as _) }
}

/// # Safety
/// `raw` must be a live context.
pub unsafe fn new_atom(raw: *mut JSContext, name: &str) -> Option<JSAtom> {
    // SAFETY: the context is alive, and the string is freed once the atom has its own reference.
    unsafe {
        let name = Some(string(raw, name)).filter(|name| !qjs::JS_IsException(*name))?;
        let atom = qjs::JS_ValueToAtom(raw, name);
        qjs::JS_FreeValue(raw, name);
        (atom != qjs::JS_ATOM_NULL).then_some(atom)
    }
}

/// Calls `visit` with the name and value of each of an object's own enumerable members.
pub fn for_each_member<'js>(object: &Value<'js>, mut visit: impl FnMut(&[u8], Value<'js>) -> Result<()>) -> Result<()> {
    let (js, raw) = (object.ctx(), object.ctx().as_raw().as_ptr());
    let (mut names, mut count) = (std::ptr::null_mut(), 0);
    // SAFETY: `names` holds `count` entries, and each name's bytes are valid, until they are freed.
    unsafe {
        let flags = (qjs::JS_GPN_STRING_MASK | qjs::JS_GPN_ENUM_ONLY) as _;
        if qjs::JS_GetOwnPropertyNames(raw, &raw mut names, &raw mut count, object.as_raw(), flags) < 0 {
            return Err(Error::Exception);
        }
        let visited = (0..count as usize).map(|index| (*names.add(index)).atom).try_for_each(|atom| {
            let (value, mut length) = (adopt(js, qjs::JS_GetProperty(raw, object.as_raw(), atom))?, 0);
            let name = Some(qjs::JS_AtomToCStringLen(raw, &raw mut length, atom))
                .filter(|name| !name.is_null())
                .ok_or(Error::Exception)?;
            let visited = visit(std::slice::from_raw_parts(name.cast(), length as _), value);
            qjs::JS_FreeCString(raw, name);
            visited
        });
        qjs::JS_FreePropertyEnum(raw, names, count);
        visited
    }
}

/// Calls a function without the safe bindings' copies of its arguments.
pub fn call<'js, const N: usize>(
    function: &Value<'js>,
    this: &Value<'js>,
    arguments: &[Value<'js>; N],
    last: &Value<'js>,
) -> Result<Value<'js>> {
    const { assert!(N < 4) };
    let mut raw = [last.as_raw(); 4];
    raw.iter_mut().zip(arguments).for_each(|(raw, argument)| *raw = argument.as_raw());
    let js = function.ctx();
    // SAFETY: all values are alive and of this context, and the first N + 1 of `raw` are the arguments.
    unsafe {
        adopt(js, qjs::JS_Call(js.as_raw().as_ptr(), function.as_raw(), this.as_raw(), N as i32 + 1, raw.as_mut_ptr()))
    }
}

pub type Method = unsafe extern "C" fn(*mut JSContext, JSValue, i32, *mut JSValue) -> JSValue;

pub fn method<'js>(js: &Ctx<'js>, name: &CStr, method: Method) -> Result<Value<'js>> {
    // SAFETY: `Method` is the signature of a generic C function.
    unsafe {
        adopt(
            js,
            qjs::JS_NewCFunction2(
                js.as_raw().as_ptr(),
                Some(method),
                name.as_ptr(),
                0,
                qjs::JSCFunctionEnum_JS_CFUNC_generic,
                0,
            ),
        )
    }
}
