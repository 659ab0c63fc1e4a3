//! The stream event. It is one block of the runtime's own memory, an [`EventHeader`] and then the event's bytes, and
//! becomes JavaScript values only as far as it is read.

use std::ptr::NonNull;

use rquickjs::qjs::{self, JSContext, JSRuntime, JSValue};
use rquickjs::{Ctx, Error, Function, Object, Result, Value};

use super::cache::cache;
use super::parse::parse_raw;
use super::values::{Method, adopt, method, string};
use crate::apps::payload::without_bom;
use crate::model::event::{Entry, Record};
use crate::model::text::as_str;

#[derive(Clone, Copy)]
struct EventHeader {
    offset: u64,
    time_ms: u64,
    key_bytes: Option<usize>,
    headers_bytes: usize,
    body_bytes: usize,
}

pub fn event<'js>(js: &Ctx<'js>, &Entry { offset, time_ms, record }: &Entry<'_>) -> Result<Value<'js>> {
    let raw = js.as_raw().as_ptr();
    let header = EventHeader {
        offset,
        time_ms,
        key_bytes: record.key.map(<[u8]>::len),
        headers_bytes: record.headers.len(),
        body_bytes: record.body.len(),
    };
    // SAFETY: the block has room for all that is written to it, and the object's finalizer frees it.
    unsafe {
        let object = adopt(js, qjs::JS_NewObjectClass(raw, cache(raw).event_class))?;
        let block = NonNull::new(qjs::js_malloc(raw, (size_of::<EventHeader>() + record.size_bytes()) as _))
            .ok_or(Error::Exception)?;
        block.cast().write_unaligned(header);
        let mut end = block.cast::<u8>().add(size_of::<EventHeader>()).as_ptr();
        for part in [record.key.unwrap_or_default(), record.headers, record.body] {
            end.copy_from_nonoverlapping(part.as_ptr(), part.len());
            end = end.add(part.len());
        }
        qjs::JS_SetOpaque(object.as_raw(), block.as_ptr());
        Ok(object)
    }
}

unsafe extern "C" fn finalize(runtime: *mut JSRuntime, object: JSValue) {
    // SAFETY: QuickJS calls this once, for an object of this class, whose block is null or from `js_malloc`.
    unsafe { qjs::js_free_rt(runtime, qjs::JS_GetOpaque(object, qjs::JS_GetClassID(object))) }
}

/// Calls `read` with the event that `this` holds, or throws if `this` is no event.
unsafe fn read(raw: *mut JSContext, this: JSValue, read: impl FnOnce(Entry<'_>) -> JSValue) -> JSValue {
    // SAFETY: an object of this class has the block that `event` wrote, and the caller keeps the object alive.
    unsafe {
        let Some(block) = NonNull::new(qjs::JS_GetOpaque2(raw, this, cache(raw).event_class)) else {
            return qjs::JS_EXCEPTION;
        };
        let EventHeader { offset, time_ms, key_bytes, headers_bytes, body_bytes } = block.cast().read_unaligned();
        let start = block.cast::<u8>().add(size_of::<EventHeader>()).as_ptr();
        let bytes = std::slice::from_raw_parts(start, key_bytes.unwrap_or(0) + headers_bytes + body_bytes);
        let (key, rest) = bytes.split_at(key_bytes.unwrap_or(0));
        let (headers, body) = rest.split_at(headers_bytes);
        read(Entry { offset, time_ms, record: Record { key: key_bytes.map(|_| key), headers, body } })
    }
}

/// Parses the body, or leaves that to the prototype's `exactJson` if our parser declines it.
unsafe extern "C" fn json(raw: *mut JSContext, this: JSValue, _: i32, _: *mut JSValue) -> JSValue {
    // SAFETY: QuickJS passes its live context, which has a cache while JavaScript can run.
    unsafe {
        read(raw, this, |entry| {
            as_str(entry.record.body)
                .and_then(|json| parse_raw(raw, json))
                .unwrap_or_else(|| qjs::JS_Invoke(raw, this, cache(raw).exact_json, 0, std::ptr::null_mut()))
        })
    }
}

macro_rules! readers {
    ($($name:literal: |$raw:ident, $entry:ident| $value:expr),* $(,)?) => {
        [$({
            unsafe extern "C" fn reader($raw: *mut JSContext, this: JSValue, _: i32, _: *mut JSValue) -> JSValue {
                // SAFETY: QuickJS passes its live context, which has a cache while JavaScript can run.
                unsafe { read($raw, this, |$entry| $value) }
            }
            ($name, reader as Method)
        }),*]
    };
}

/// Defines the class. `finish` turns an object with the readers below into its prototype.
pub fn install_event<'js>(js: &Ctx<'js>, finish: Function<'js>) -> Result<()> {
    let readers = readers! {
        c"text": |raw, entry| string(raw, &String::from_utf8_lossy(without_bom(entry.record.body))),
        c"bytes": |raw, entry| qjs::JS_NewUint8ArrayCopy(raw, entry.record.body.as_ptr(), entry.record.body.len() as _),
        c"headersJson": |raw, entry| string(raw, &String::from_utf8_lossy(entry.record.headers)),
        c"key": |raw, entry| entry.record.key.map_or(qjs::JS_NULL, |key| string(raw, &String::from_utf8_lossy(key))),
        c"timestamp": |raw, entry| qjs::JS_NewFloat64(entry.time_ms as f64),
        c"offset": |raw, entry| qjs::JS_NewFloat64(entry.offset as f64),
    };
    let natives = Object::new(js.clone())?;
    for (name, reader) in readers.into_iter().chain([(c"json", json as Method)]) {
        natives.set(&*name.to_string_lossy(), method(js, name, reader)?)?;
    }
    let (raw, prototype) = (js.as_raw().as_ptr(), finish.call::<_, Value>((natives,))?);
    let class = qjs::JSClassDef {
        class_name: c"StreamEvent".as_ptr(),
        finalizer: Some(finalize),
        gc_mark: None,
        call: None,
        exotic: std::ptr::null_mut(),
    };
    // SAFETY: the id is this runtime's and unused, and the class takes a reference of its own to the prototype.
    unsafe {
        if qjs::JS_NewClass(qjs::JS_GetRuntime(raw), cache(raw).event_class, &raw const class) < 0 {
            return Err(Error::Allocation);
        }
        qjs::JS_SetClassProto(raw, cache(raw).event_class, qjs::JS_DupValue(raw, prototype.as_raw()));
    }
    Ok(())
}
