//! Functions of the host that JavaScript calls. They borrow their arguments, where the safe bindings would count a
//! reference to each and to the context.

use std::any::Any;
use std::cell::Cell;
use std::ffi::c_void;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::NonNull;

use rquickjs::qjs::{self, JSContext, JSValue};
use rquickjs::{Ctx, Error, Exception, Result, Value};

use super::values::adopt;

thread_local! {
    /// A panic can't unwind through QuickJS, so it waits here until that has returned.
    static PANIC: Cell<Option<Box<dyn Any + Send>>> = const { Cell::new(None) };
}

/// Goes on with the panic of a host function, even if JavaScript has caught the exception that stood for it.
#[inline]
pub fn resume_host_panic() {
    if let Some(panic) = PANIC.take() {
        resume_unwind(panic);
    }
}

/// The arguments of one call.
#[derive(Clone, Copy)]
pub struct Arguments<'a, 'js> {
    pub js: &'a Ctx<'js>,
    values: &'a [JSValue],
}

/// A value that the caller keeps alive.
pub struct Argument<'a, 'js>(ManuallyDrop<Value<'js>>, PhantomData<&'a ()>);

impl<'js> Deref for Argument<'_, 'js> {
    type Target = Value<'js>;

    fn deref(&self) -> &Value<'js> {
        &self.0
    }
}

impl<'a, 'js> Arguments<'a, 'js> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    /// An argument that is missing is `undefined`.
    #[inline]
    pub fn get(&self, index: usize) -> Argument<'a, 'js> {
        let value = self.values.get(index).copied().unwrap_or(qjs::JS_UNDEFINED);
        // SAFETY: the copies of the context and the value are never dropped, and are only lent out within the call.
        Argument(ManuallyDrop::new(unsafe { Value::from_raw(std::ptr::read(self.js), value) }), PhantomData)
    }
}

/// `call` must hold no JavaScript value, since the garbage collector can't see into it.
pub fn host_function<'js, F>(js: &Ctx<'js>, name: &str, call: F) -> Result<Value<'js>>
where
    F: Fn(Arguments<'_, 'js>) -> Result<Value<'js>> + 'js,
{
    let (name, call) = (std::ffi::CString::new(name)?, Box::into_raw(Box::new(call)).cast());
    // SAFETY: the function owns the box, which `enter` and `finalize` take for an `F`.
    unsafe {
        let (enter, finalize): (qjs::JSCClosure, qjs::JSCClosureFinalizerFunc) =
            (Some(enter::<F>), Some(finalize::<F>));
        adopt(js, qjs::JS_NewCClosure(js.as_raw().as_ptr(), enter, name.as_ptr(), finalize, 0, 0, call))
    }
}

unsafe extern "C" fn finalize<F>(call: *mut c_void) {
    // SAFETY: QuickJS calls this once, with the box that `host_function` made.
    drop(unsafe { Box::from_raw(call.cast::<F>()) });
}

unsafe extern "C" fn enter<'js, F: Fn(Arguments<'_, 'js>) -> Result<Value<'js>>>(
    raw: *mut JSContext,
    _this: JSValue,
    count: i32,
    values: *mut JSValue,
    _magic: i32,
    call: *mut c_void,
) -> JSValue {
    // SAFETY: QuickJS passes its live context, `count` values and the function's box. The caller owns what is returned.
    unsafe {
        let js = Ctx::from_raw(NonNull::new_unchecked(raw));
        let values = if count > 0 { std::slice::from_raw_parts(values, count as usize) } else { &[] };
        match catch_unwind(AssertUnwindSafe(|| (*call.cast::<F>())(Arguments { js: &js, values }))) {
            Ok(Ok(value)) => return qjs::JS_DupValue(raw, value.as_raw()),
            Ok(Err(error)) => throw(&js, &error),
            Err(panic) => {
                drop(Exception::throw_internal(&js, "the host has failed"));
                PANIC.set(Some(panic));
            }
        }
        qjs::JS_EXCEPTION
    }
}

#[cold]
fn throw(js: &Ctx<'_>, error: &Error) {
    match error {
        Error::Exception => {}
        // SAFETY: the context is alive.
        Error::Allocation => _ = unsafe { qjs::JS_ThrowOutOfMemory(js.as_raw().as_ptr()) },
        Error::InvalidString(_) | Error::Utf8(_) | Error::FromJs { .. } | Error::IntoJs { .. } => {
            drop(Exception::throw_type(js, &error.to_string()))
        }
        _ => drop(Exception::throw_message(js, &error.to_string())),
    }
}
