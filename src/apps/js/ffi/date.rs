//! A `Date` that reads text and finds local times with [`dates`], and leaves all else to QuickJS's own.

use rquickjs::qjs::{self, JSContext, JSValue};
use rquickjs::{Ctx, Function, Result, Value};

use super::values::{adopt, method};
use crate::apps::js::dates;

/// How many arguments `Date` declares.
const LENGTH: i32 = 7;

/// Builds a new `Date` constructor and `Date.parse`, and hands both to `replace`.
pub fn install_date<'js>(js: &Ctx<'js>, to_primitive: Function<'js>, replace: Function<'js>) -> Result<()> {
    let (raw, original) = (js.as_raw().as_ptr(), js.globals().get::<_, Value>("Date")?);
    let utc: Value = original.get::<rquickjs::Object>()?.get("UTC")?;
    let mut data = [original.as_raw(), to_primitive.as_raw(), utc.as_raw()];
    // SAFETY: the function takes references of its own to the three values, which are those that `construct` expects.
    let constructor = unsafe {
        let function =
            qjs::JS_NewCFunctionData2(raw, Some(construct), c"Date".as_ptr(), LENGTH, 0, 3, data.as_mut_ptr());
        adopt(js, function).inspect(|_| _ = qjs::JS_SetConstructorBit(raw, function, true))?
    };
    replace.call((constructor, method(js, c"parse", parse)?))
}

/// # Safety
/// `raw` must be a live context, and `text` alive in it.
unsafe fn time_of(raw: *mut JSContext, text: JSValue) -> JSValue {
    let mut length = 0;
    // SAFETY: the bytes are valid for their length until they are freed.
    unsafe {
        let start = qjs::JS_ToCStringLen(raw, &raw mut length, text);
        if start.is_null() {
            return qjs::JS_EXCEPTION;
        }
        let time_ms = dates::parse(&String::from_utf8_lossy(std::slice::from_raw_parts(start.cast(), length as _)));
        qjs::JS_FreeCString(raw, start);
        qjs::JS_NewFloat64(time_ms.map_or(f64::NAN, |time_ms| time_ms as f64))
    }
}

unsafe extern "C" fn parse(raw: *mut JSContext, _: JSValue, count: i32, arguments: *mut JSValue) -> JSValue {
    // SAFETY: QuickJS passes `count` live arguments.
    unsafe { time_of(raw, if count > 0 { *arguments } else { qjs::JS_UNDEFINED }) }
}

/// The `Date` constructor. When it is called with `new`, `target` is the class that is being built.
unsafe extern "C" fn construct(
    raw: *mut JSContext,
    target: JSValue,
    count: i32,
    arguments: *mut JSValue,
    _: i32,
    data: *mut JSValue,
) -> JSValue {
    // SAFETY: QuickJS passes `count` live arguments, and the values that the function was made with. The one value that
    // is made here and is not a number is freed.
    unsafe {
        let (original, to_primitive, utc) = (*data, *data.add(1), *data.add(2));
        if !qjs::JS_IsConstructor(raw, target) {
            return qjs::JS_Call(raw, original, qjs::JS_UNDEFINED, 0, arguments);
        }
        let build = |count, arguments| qjs::JS_CallConstructor2(raw, original, target, count, arguments);
        let build_from = |value: JSValue| {
            let mut time = if qjs::JS_IsString(value) { time_of(raw, value) } else { value };
            if qjs::JS_IsException(time) { time } else { build(1, &raw mut time) }
        };
        if count == 0 {
            return build(count, arguments);
        }
        // QuickJS looks the zone's offset up at the wrong time, and so is an hour off near a clock change.
        if count > 1 {
            let (clock, mut clock_ms) = (qjs::JS_Call(raw, utc, qjs::JS_UNDEFINED, count, arguments), f64::NAN);
            if qjs::JS_IsException(clock) {
                return clock;
            }
            qjs::JS_ToFloat64(raw, &raw mut clock_ms, clock);
            let time_ms = if clock_ms.is_nan() { clock_ms } else { dates::local_time(clock_ms as i64) as f64 };
            return build_from(qjs::JS_NewFloat64(time_ms));
        }
        if !qjs::JS_IsObject(*arguments) || qjs::JS_IsDate(*arguments) {
            return build_from(*arguments);
        }
        let primitive = qjs::JS_Call(raw, to_primitive, qjs::JS_UNDEFINED, 1, arguments);
        let date = build_from(primitive);
        qjs::JS_FreeValue(raw, primitive);
        date
    }
}
