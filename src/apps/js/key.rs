//! A flowlet's `key`, if it is a function.

use rquickjs::{Persistent, Value};

use super::instance::JsInstance;
use super::{convert, ffi};
use crate::apps::failure::Result;
use crate::apps::input_key::{KeyFunction, checked_key_group};
use crate::apps::payload::Input;

/// `instance` is the last field, so that the runtime outlives the value.
struct JsKey {
    function: Persistent<Value<'static>>,
    instance: JsInstance,
}

impl JsKey {
    fn key_group(&self, input: &Input<'_>) -> Result<u8> {
        self.instance.run(|js, flowlet| {
            let key = ffi::call(&self.function.clone().restore(js)?, &flowlet, &[], &JsInstance::input(js, input)?)?;
            convert::key_text(&key, "what `key` returns").map(|key| checked_key_group(key.as_str()))
        })?
    }
}

pub fn function_of(instance: &JsInstance) -> Result<Option<KeyFunction>> {
    instance.run(|js, flowlet| {
        let function = flowlet.get::<_, Value>("key")?;
        Ok(function.is_function().then(|| {
            let key = JsKey { function: Persistent::save(js, function), instance: instance.clone() };
            Box::new(move |input: &Input<'_>| key.key_group(input)) as KeyFunction
        }))
    })
}
