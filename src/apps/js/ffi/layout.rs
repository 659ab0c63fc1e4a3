//! Reads and writes the members of an ordinary object directly, where QuickJS's functions would look each one up.
//!
//! An object is a shape, which lists the names of its members, and an array of slots with their values. Objects with the
//! same prototype and members share one shape, and QuickJS copies a shared shape before it changes it. These fields are
//! private, so they are touched only in the version of QuickJS whose source this file follows.

use std::ffi::{CStr, c_void};
use std::ptr::NonNull;

use rquickjs::qjs::{self, JSContext, JSValue};

const KNOWN_VERSION: &CStr = c"0.18.0";

/// The beginning of QuickJS's `JSObject`.
#[repr(C)]
struct ObjectFields {
    gc_links: [*mut c_void; 2],
    flags_and_class: u32,
    shape: *mut c_void,
    slots: *mut JSValue,
}

/// The proof that QuickJS is laid out as this file expects. Its functions need their objects to be alive.
#[derive(Clone, Copy)]
pub struct KnownLayout(());

unsafe fn fields(object: JSValue) -> *mut ObjectFields {
    // SAFETY: the value is an object.
    unsafe { qjs::JS_VALUE_GET_PTR(object).cast() }
}

/// A shape's count of references lies just before it, in the header of its allocation.
fn references(shape: *mut c_void) -> *mut i32 {
    shape.cast::<i32>().wrapping_sub(1)
}

impl KnownLayout {
    pub fn check() -> Option<Self> {
        // SAFETY: the version is a constant string.
        let version = unsafe { CStr::from_ptr(qjs::JS_GetVersion()) };
        (version == KNOWN_VERSION && size_of::<JSValue>() == 2 * size_of::<usize>()).then_some(Self(()))
    }

    /// Tells the object's shape from every other that is alive.
    #[inline]
    pub unsafe fn shape_address(self, object: JSValue) -> usize {
        // SAFETY: the object is alive.
        unsafe { (*fields(object)).shape.addr() }
    }

    /// The values of an object that has `count` members, none of them an accessor. They are valid until it changes.
    #[inline]
    pub unsafe fn slots<'a>(self, object: JSValue, count: usize) -> &'a [JSValue] {
        // SAFETY: as the caller promises.
        unsafe { std::slice::from_raw_parts((*fields(object)).slots, count) }
    }

    /// The size of an object's array of slots, which may be more than its members need.
    pub unsafe fn slots_bytes(self, raw: *mut JSContext, object: JSValue) -> usize {
        // SAFETY: the slots are an allocation of this context.
        unsafe { qjs::js_malloc_usable_size(raw, (*fields(object)).slots.cast_const().cast()) as usize }
    }

    /// Gives a new, empty object the members of `example` with these values, which it takes. `slots_bytes` is that of
    /// the example. Returns false, and takes nothing, if that can't be done.
    #[inline]
    pub unsafe fn fill(
        self,
        raw: *mut JSContext,
        object: JSValue,
        (example, slots_bytes): (JSValue, usize),
        values: &[JSValue],
    ) -> bool {
        // SAFETY: the slots have room for the example's shape before the object gets it, and nothing is allocated, and
        // so nothing collected, between the two. The empty shape has another reference, and so need not be freed.
        unsafe {
            let (object, shape) = (fields(object), (*fields(example)).shape);
            if *references((*object).shape) < 2 {
                return false;
            }
            let Some(slots) = NonNull::new(qjs::js_realloc(raw, (*object).slots.cast(), slots_bytes as _)) else {
                return false;
            };
            (*object).slots = slots.as_ptr().cast();
            (*object).slots.copy_from_nonoverlapping(values.as_ptr(), values.len());
            *references(shape) += 1;
            *references(std::mem::replace(&mut (*object).shape, shape)) -= 1;
            true
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn this_is_the_version_of_quickjs_whose_layout_is_known() {
        assert!(super::KnownLayout::check().is_some(), "compare `JSObject` with this file, and update the version");
    }
}
