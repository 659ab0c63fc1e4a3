//! The few things that JavaScript does for every input, written against QuickJS's C interface: reading JSON,
//! writing it, the stream event, and `new Date`. Through the safe bindings and QuickJS's own JSON they took most of a call.
//!
//! Here a `JSValue` that is returned is owned by the caller, and one that is passed is borrowed.

mod date;
mod event;
mod parse;
mod stringify;

use std::cell::RefCell;
use std::ffi::CStr;
use std::rc::Rc;

use rquickjs::qjs::{self, JSAtom, JSClassID, JSContext, JSValue};
use rquickjs::{Ctx, Error, Result, Value};

pub use self::date::install_date;
pub use self::event::{event, install_event};
pub use self::parse::parse;
pub use self::stringify::{LargeNumbers, stringify};

/// What a context keeps for this module.
struct Cache {
    shapes: RefCell<parse::Shapes>,
    to_json: JSAtom,
    object_class: JSClassID,
    array_class: JSClassID,
    event_class: JSClassID,
}

thread_local! {
    /// By context, whose own opaque pointer belongs to the bindings. A thread seldom has more than one.
    static CACHES: RefCell<Vec<(*mut JSContext, Rc<Cache>)>> = const { RefCell::new(Vec::new()) };
}

/// Must be called before anything else here, and [`uninstall`] before the context goes.
pub fn install(js: &Ctx<'_>) -> Result<()> {
    let (object, array) = (rquickjs::Object::new(js.clone())?, rquickjs::Array::new(js.clone())?);
    let raw = js.as_raw().as_ptr();
    // SAFETY: the context and both values are alive.
    unsafe {
        let cache = Cache {
            shapes: RefCell::default(),
            to_json: qjs::JS_NewAtom(raw, c"toJSON".as_ptr()),
            object_class: qjs::JS_GetClassID(object.as_raw()),
            array_class: qjs::JS_GetClassID(array.as_raw()),
            event_class: qjs::JS_NewClassID(qjs::JS_GetRuntime(raw), &mut 0),
        };
        CACHES.with_borrow_mut(|caches| caches.push((raw, Rc::new(cache))));
    }
    Ok(())
}

pub fn uninstall(js: &Ctx<'_>) {
    let raw = js.as_raw().as_ptr();
    let own = CACHES.try_with(|caches| caches.borrow_mut().extract_if(.., |(context, _)| *context == raw).next());
    if let Ok(Some((_, cache))) = own {
        // SAFETY: both were made in this context, which is still alive.
        unsafe {
            cache.shapes.take().free(raw);
            qjs::JS_FreeAtom(raw, cache.to_json);
        }
    }
}

#[inline]
fn cache(raw: *mut JSContext) -> Rc<Cache> {
    let own =
        CACHES.with_borrow(|caches| caches.iter().find(|(context, _)| *context == raw).map(|(_, cache)| cache.clone()));
    own.expect("an engine installs its cache before it runs any code")
}

/// # Safety
/// `value` must be owned by the caller, and belong to `js`.
unsafe fn adopt<'js>(js: &Ctx<'js>, value: JSValue) -> Result<Value<'js>> {
    // SAFETY: as the caller promises.
    unsafe { if qjs::JS_IsException(value) { Err(Error::Exception) } else { Ok(Value::from_raw(js.clone(), value)) } }
}

/// # Safety
/// `raw` must be a live context.
unsafe fn string(raw: *mut JSContext, text: &str) -> JSValue {
    // SAFETY: the text is valid UTF-8 of this length, and is copied.
    unsafe { qjs::JS_NewStringLen(raw, text.as_ptr().cast(), text.len() as _) }
}

/// Whether it is an object of no built-in class.
pub fn is_ordinary(value: &Value<'_>) -> bool {
    // SAFETY: this only reads the class of a live value.
    unsafe { qjs::JS_GetClassID(value.as_raw()) == cache(value.ctx().as_raw().as_ptr()).object_class }
}

/// Shows `visit` the name and value of each of an object's own enumerable members.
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

type Method = unsafe extern "C" fn(*mut JSContext, JSValue, i32, *mut JSValue) -> JSValue;

fn method<'js>(js: &Ctx<'js>, name: &CStr, method: Method) -> Result<Value<'js>> {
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
