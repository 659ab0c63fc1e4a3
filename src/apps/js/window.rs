//! A flowlet's `window` object, as [`WindowFunctions`]. Accumulators stay JavaScript values until their transaction
//! ends, and those that are plain (`ffi/plain.rs`) may be cached beyond that.

use std::ops::Range;

use rquickjs::{Ctx, Exception, IntoJs, Object, Persistent, Value};

use super::instance::JsInstance;
use super::prelude::helper;
use super::{convert, ffi};
use crate::apps::context::Context;
use crate::apps::context::window_functions::WindowFunctions;
use crate::apps::failure::Result;
use crate::apps::payload::Input;
use crate::model::window::EventMs;

type SavedValue = Persistent<Value<'static>>;

/// The window's object and its functions. `instance` is the last field, so that the runtime outlives the values.
pub struct JsWindow {
    this: SavedValue,
    time: SavedValue,
    /// The key function, or `undefined` if all inputs have one key.
    key: SavedValue,
    initial: SavedValue,
    add: SavedValue,
    merge: SavedValue,
    instance: JsInstance,
}

/// The accumulator after a handler has returned. `add` and `merge` may change an object in place, and return nothing.
fn next_accumulator<'js>(before: Value<'js>, returned: Value<'js>, handler: &str) -> rquickjs::Result<SavedValue> {
    let js = before.ctx().clone();
    match returned {
        _ if returned.is_undefined() && before.is_object() => Ok(Persistent::save(&js, before)),
        _ if returned.is_undefined() || returned.is_promise() => {
            Err(convert::wrong_type(&returned, &format!("what `{handler}` returns"), "the accumulator"))
        }
        _ => Ok(Persistent::save(&js, returned)),
    }
}

fn event_time(time: &Value<'_>) -> rquickjs::Result<EventMs> {
    match time.as_number() {
        Some(time_ms) if time_ms.is_finite() => Ok(time_ms.floor() as EventMs),
        Some(time_ms) => {
            Err(Exception::throw_range(time.ctx(), &format!("the event time must be a number, not {time_ms}")))
        }
        None if time.is_big_int() => convert::integer(time, "the event time"),
        None => Err(convert::wrong_type(time, "the event time", "a number")),
    }
}

impl JsWindow {
    pub fn of(instance: &JsInstance) -> Result<Option<Self>> {
        instance.run(|js, flowlet| {
            let Some(window) = flowlet.get::<_, Option<Object>>("window")? else { return Ok(None) };
            helper(js, "shareJson")?.call::<_, ()>(())?;
            let member = |name| window.get::<_, Value>(name).map(|value| Persistent::save(js, value));
            Ok(Some(Self {
                time: member("time")?,
                key: member("key")?,
                initial: member("initial")?,
                add: member("add")?,
                merge: member("merge")?,
                this: Persistent::save(js, window.into_value()),
                instance: instance.clone(),
            }))
        })
    }

    #[inline]
    fn call<'js, const N: usize>(
        &self,
        handler: &SavedValue,
        first: &[Value<'js>; N],
        last: &Value<'js>,
    ) -> rquickjs::Result<Value<'js>> {
        let js = last.ctx();
        ffi::call(&handler.clone().restore(js)?, &self.this.clone().restore(js)?, first, last)
    }

    fn fold(&self, handler: &SavedValue, name: &str, accumulator: &mut SavedValue, other: &SavedValue) -> Result {
        *accumulator = self.instance.engine().run(|js| {
            let before = [accumulator.clone().restore(js)?];
            let returned = self.call(handler, &before, &other.clone().restore(js)?)?;
            let [before] = before;
            next_accumulator(before, returned, name)
        })?;
        Ok(())
    }
}

/// Whether a number may have a capital `E`, with which the prelude writes the values that JSON lacks.
fn may_have_codes(json: &[u8]) -> bool {
    memchr::memchr_iter(b'E', json).any(|at| {
        let after = json[at + 1..].strip_prefix(b"0").or_else(|| json[at + 1..].strip_prefix(b"999"));
        json[..at].last().is_some_and(u8::is_ascii_digit)
            && after.is_some_and(|after| after.first().is_none_or(|next| b",]}".contains(next)))
    })
}

fn span<'js>(js: &Ctx<'js>, Range { start, end }: Range<EventMs>) -> rquickjs::Result<Value<'js>> {
    let span = Object::new(js.clone())?;
    span.set("start", start as f64).and_then(|()| span.set("end", end as f64)).map(|()| span.into_value())
}

impl WindowFunctions for JsWindow {
    type Event<'a> = SavedValue;
    type Accumulator = SavedValue;

    fn locate(&self, input: &Input<'_>, key: &mut String) -> Result<(SavedValue, EventMs)> {
        self.instance.engine().run(|js| {
            let event = JsInstance::input(js, input)?;
            let time_ms = event_time(&self.call(&self.time, &[], &event)?)?;
            if !self.key.clone().restore(js)?.is_undefined() {
                key.push_str(convert::key_text(&self.call(&self.key, &[], &event)?, "the window's key")?.as_str());
            }
            Ok((Persistent::save(js, event), time_ms))
        })
    }

    fn initial(&self) -> Result<SavedValue> {
        self.instance.engine().run(|js| {
            let nothing = Value::new_undefined(js.clone());
            next_accumulator(nothing.clone(), self.call(&self.initial, &[], &nothing)?, "initial")
        })
    }

    fn add(&self, accumulator: &mut SavedValue, event: &SavedValue) -> Result {
        self.fold(&self.add, "add", accumulator, event)
    }

    fn merge(&self, earlier: &mut SavedValue, later: SavedValue) -> Result {
        self.fold(&self.merge, "merge", earlier, &later)
    }

    fn close(&self, key: &str, accumulator: SavedValue, times: Range<EventMs>, ctx: &Context) -> Result {
        self.instance.call_member(&self.this, "close", ctx, |js| {
            Ok([key.into_js(js)?, accumulator.restore(js)?, span(js, times)?])
        })
    }

    fn forget_input(&self) -> Result {
        self.instance.engine().run(|js| helper(js, "forgetJson")?.call(()))
    }

    fn encode(&self, accumulator: &SavedValue, json: &mut Vec<u8>) -> Result<bool> {
        let is_plain = self.instance.engine().run(|js| {
            let accumulator = accumulator.clone().restore(js)?;
            let plain = ffi::check_plain(&accumulator)?;
            let needs_codes = match plain {
                Some(plain) => plain.has_non_finite || plain.has_big_int,
                None if accumulator.is_object() => helper(js, "checkStorable")?.call((accumulator.clone(),))?,
                None => false,
            };
            let mut text = convert::to_stored_json(&accumulator, "the accumulator")?;
            if needs_codes {
                text = convert::written_by("stringifyAccumulator", &accumulator)?;
            }
            json.extend_from_slice(&text);
            match plain {
                Some(plain) if plain.has_big_int => helper(js, "keepsBigInts")?.call(()),
                plain => Ok(plain.is_some()),
            }
        })?;
        Ok(is_plain && self.instance.engine().limits.admits_to_cache())
    }

    fn free_heap_bytes(&self) -> usize {
        self.instance.engine().limits.free_bytes()
    }

    fn on_memory_pressure(&self, clear_cache: Box<dyn Fn()>) {
        self.instance.engine().limits.set_cache(clear_cache);
    }

    fn decode(&self, json: &[u8]) -> Result<SavedValue> {
        self.instance.engine().run(|js| {
            let accumulator = match may_have_codes(json) {
                true => helper(js, "parseAccumulator")?.call((&*String::from_utf8_lossy(json),)),
                false => convert::from_json(js, json),
            };
            accumulator.map(|value| Persistent::save(js, value))
        })
    }
}
