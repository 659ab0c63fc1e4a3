//! Copies objects of a known shape to and from a [`FlatObject`].

use rquickjs::qjs::{self, JSContext, JSValue};
use rquickjs::{Ctx, Error, Result, Value};

use super::cache::cache;
use super::values::{adopt, string};
use crate::apps::context::flat_object::{FlatObject, FlatValue, FlatWriter};

/// Returns false for a value that is not flat.
#[inline]
unsafe fn push_value(raw: *mut JSContext, value: JSValue, writer: &mut FlatWriter) -> Result<bool> {
    // SAFETY: each accessor follows the check of its tag, and a string's bytes are valid until they are freed.
    unsafe {
        Ok(match qjs::JS_VALUE_GET_NORM_TAG(value) {
            qjs::JS_TAG_INT => writer.push(FlatValue::Integer(qjs::JS_VALUE_GET_INT(value))),
            qjs::JS_TAG_FLOAT64 => writer.push(FlatValue::Number(qjs::JS_VALUE_GET_FLOAT64(value))),
            qjs::JS_TAG_NULL => writer.push(FlatValue::Null),
            qjs::JS_TAG_BOOL => writer.push(FlatValue::Bool(qjs::JS_VALUE_GET_BOOL(value))),
            _ if qjs::JS_IsString(value) => {
                let mut length = 0;
                let start = qjs::JS_ToCStringLen(raw, &raw mut length, value);
                if start.is_null() {
                    return Err(Error::Exception);
                }
                let is_flat = writer.push_text(std::slice::from_raw_parts(start.cast(), length));
                qjs::JS_FreeCString(raw, start);
                is_flat
            }
            _ => false,
        })
    }
}

/// `None` for a value that is not a flat object of a known shape, or that has a `toJSON`.
#[inline]
pub fn flatten(value: &Value<'_>) -> Result<Option<FlatObject>> {
    // SAFETY: the engine has installed the cache, and the value is alive.
    unsafe { flatten_raw(value.ctx().as_raw().as_ptr(), value.as_raw()) }
}

/// # Safety
/// `raw` must be a context with a cache, in which `value` is alive.
#[inline]
pub(super) unsafe fn flatten_raw(raw: *mut JSContext, value: JSValue) -> Result<Option<FlatObject>> {
    let cache = cache(raw);
    // SAFETY: no JavaScript runs while the slots are read, unless memory runs out, which ends the reading.
    unsafe {
        if !qjs::JS_IsObject(value) || qjs::JS_GetClassID(value) != cache.object_class {
            return Ok(None);
        }
        let (Ok(shapes), Ok(mut writer)) = (cache.shapes.try_borrow(), cache.flat_writer.try_borrow_mut()) else {
            return Ok(None);
        };
        let Some((members, slots)) = shapes.view(value) else { return Ok(None) };
        // The shape's prototype is `Object.prototype`, so this asks no proxy.
        if qjs::JS_HasProperty(raw, value, cache.to_json) != 0 {
            return Ok(None);
        }
        writer.begin();
        for slot in slots {
            if !push_value(raw, *slot, &mut writer)? {
                return Ok(None);
            }
        }
        Ok(Some(writer.finish(members.clone())))
    }
}

/// A new object with these members, or `None` if the runtime no longer knows their shape.
#[inline]
pub fn unflatten<'js>(js: &Ctx<'js>, object: &FlatObject) -> Option<Result<Value<'js>>> {
    let raw = js.as_raw().as_ptr();
    let cache = cache(raw);
    let mut shapes = cache.shapes.try_borrow_mut().ok()?;
    let (node, first) = (shapes.node_of(&object.members)?, shapes.pending_values.len());
    // SAFETY: the shapes are this context's. The object takes the values, or else they are discarded.
    unsafe {
        for value in object.values() {
            let value = match value {
                FlatValue::Null => qjs::JS_NULL,
                FlatValue::Bool(true) => qjs::JS_TRUE,
                FlatValue::Bool(false) => qjs::JS_FALSE,
                FlatValue::Integer(integer) => qjs::JS_MKVAL(qjs::JS_TAG_INT, integer),
                FlatValue::Number(number) => qjs::JS_NewFloat64(number),
                FlatValue::String(text) => string(raw, text),
            };
            if qjs::JS_IsException(value) {
                shapes.discard_pending(raw, first);
                return Some(Err(Error::Exception));
            }
            shapes.pending_values.push(value);
        }
        assert_eq!(shapes.pending_values.len() - first, object.members.labels.len());
        Some(adopt(js, shapes.build(raw, Some(node)).unwrap_or(qjs::JS_EXCEPTION)))
    }
}
