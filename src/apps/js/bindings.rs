//! The globals, the stream event and the `ctx` object that JavaScript sees.

use std::rc::Rc;

use encoding_rs::Encoding;
use rquickjs::object::Property;
use rquickjs::{Ctx, Exception, Function, IntoJs, Module, Object, Result, Value};

use super::convert::{self, Args, define, optional};
use super::datasets;
use super::engine::Refusal;
use crate::apps::context::{Context, Route};
use crate::apps::failure::Failure;
use crate::apps::handlers::Input;
use crate::apps::program_log::{Level, ProgramLog};
use crate::apps::tally::Change;
use crate::model::error::quoted;
use crate::model::event::Attributes;

pub const PRELUDE_NAME: &str = "flowstead:prelude";

/// Runs the prelude, and keeps the helpers that it returns where user code can't reach them.
pub fn install_globals<'js>(js: &Ctx<'js>, log: Rc<ProgramLog>) -> Result<()> {
    let host = Object::new(js.clone())?;
    define(&host, "log", move |args| {
        let level = match convert::text(&args.get(0), "the level")?.as_str() {
            "debug" => Level::Debug,
            "warn" => Level::Warn,
            "error" => Level::Error,
            _ => Level::Info,
        };
        log.write(level, &convert::text(&args.get(1), "the message")?.as_str());
        Ok(())
    })?;
    define(&host, "parse", |args| convert::from_json(args.js(), &convert::blob(&args.get(0), "the JSON")?))?;
    define(&host, "encode", |args| convert::from_bytes(args.js(), &convert::blob(&args.get(0), "the text")?))?;
    define(&host, "encodingName", |args| Ok(encoding(args)?.name().to_ascii_lowercase()))?;
    define(&host, "decode", decode)?;

    let (prelude, evaluated) = Module::declare(js.clone(), PRELUDE_NAME, include_str!("prelude.js"))?.eval()?;
    evaluated.finish::<()>()?;
    let helpers: Object = prelude.get::<_, Function>("default")?.call((host,))?;
    js.store_userdata(helpers).map(drop).map_err(|_| rquickjs::Error::Unknown)
}

pub fn helper<'js>(js: &Ctx<'js>, name: &str) -> Result<Function<'js>> {
    js.userdata::<Object>().ok_or(rquickjs::Error::Unknown)?.get(name)
}

fn encoding(args: &Args<'_, '_>) -> Result<&'static Encoding> {
    let label = convert::text(&args.get(0), "the encoding")?;
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| Exception::throw_range(args.js(), &format!("unknown encoding {}", quoted(label.as_bytes()))))
}

/// `decode(encoding, bytes, fatal, ignoreBOM)`
fn decode(args: &Args<'_, '_>) -> Result<String> {
    let (encoding, bytes) = (encoding(args)?, convert::blob(&args.get(1), "the input")?);
    let (text, is_malformed) = match args.get(3).as_bool() {
        Some(true) => encoding.decode_without_bom_handling(&bytes),
        _ => encoding.decode_with_bom_removal(&bytes),
    };
    if is_malformed && args.get(2).as_bool() == Some(true) {
        return Err(Exception::throw_type(args.js(), &format!("the input is not valid {}", encoding.name())));
    }
    Ok(text.into_owned())
}

pub fn event<'js>(js: &Ctx<'js>, input: &Input<'_>) -> Result<Value<'js>> {
    // Most bodies are text and are read as text, so those cross once, as a string.
    let body = str::from_utf8(input.bytes())
        .map_or_else(|_| convert::from_bytes(js, input.bytes()), |text| text.into_js(js))?;
    let headers = str::from_utf8(input.entry.record.headers).ok().filter(|headers| !headers.is_empty());
    helper(js, "makeEvent")?.call((body, headers, input.key(), input.timestamp() as f64, input.offset() as f64))
}

/// An object with these members, any of which may be named `__proto__`.
pub fn record<'js, V: IntoJs<'js>>(
    js: &Ctx<'js>,
    members: impl IntoIterator<Item = Result<(impl AsRef<str>, V)>>,
) -> Result<Object<'js>> {
    let object = Object::new(js.clone())?;
    for member in members {
        let (name, value) = member?;
        object.prop(name.as_ref(), Property::from(value).writable().enumerable().configurable())?;
    }
    Ok(object)
}

pub fn context<'js>(js: &Ctx<'js>, ctx: &Context, refusal: Refusal) -> Result<Object<'js>> {
    let object = Object::new(js.clone())?;
    let metrics = Object::new(js.clone())?;
    let method = |object: &Object<'js>, name, call: fn(&Context, &Args<'_, 'js>) -> Result<()>| {
        let ctx = ctx.share();
        define(object, name, move |args| call(&ctx, args))
    };
    method(&object, "emit", emit)?;
    method(&object, "send", send)?;
    method(&metrics, "count", |ctx, args| {
        let amount = optional(&args.get(1), |amount| convert::integer(amount, "the amount"))?;
        change_metric(ctx, args, Change::Add(amount.unwrap_or(1)))
    })?;
    method(&metrics, "gauge", |ctx, args| {
        change_metric(ctx, args, Change::Set(convert::integer(&args.get(1), "the value")?))
    })?;
    let opener = ctx.share();
    define(&object, "dataset", move |args| datasets::open(&opener, args))?;
    define(&object, "fail", move |args| fail(args, &refusal))?;
    object.set("metrics", metrics)?;
    object.set("args", record(js, ctx.args().iter().map(|(name, value)| Ok((name, value.as_str()))))?)?;
    object.set("instance", ctx.instance())?;
    helper(js, "finishContext")?.call((object,))
}

fn emit(ctx: &Context, args: &Args<'_, '_>) -> Result<()> {
    let json = convert::to_stored_json(&args.get(0), "the emitted value")?;
    let options = args.options(1, &["key", "output"])?;
    let (key, output) = (options.get("key", convert::key_text)?, options.get("output", convert::text)?);
    let route =
        Route { key: key.as_ref().map(|key| key.as_str()), output: output.as_ref().map(|output| output.as_str()) };
    args.check(ctx.emit_json(&json, route))
}

fn send(ctx: &Context, args: &Args<'_, '_>) -> Result<()> {
    let (stream, body) = (convert::text(&args.get(0), "the stream")?, args.get(1));
    let is_raw = body.is_string() || body.as_object().is_some_and(Object::is_typed_array::<u8>);
    let body = if is_raw { convert::blob(&body, "the body")? } else { convert::to_stored_json(&body, "the body")? };
    let options = args.options(2, &["key", "headers"])?;
    let key = options.get("key", convert::key_text)?;
    let headers = options.get("headers", |value, what| {
        let object = convert::plain_object(value).ok_or_else(|| convert::wrong_type(value, what, "an object"))?;
        let header = |(name, value): (String, Value)| {
            Ok((name, convert::key_text(&value, "a header's value")?.as_str().to_owned()))
        };
        object.props().map(|property| property.and_then(header)).collect::<Result<Vec<_>>>()
    })?;
    let headers = headers.iter().flatten().map(|(name, value)| (name.as_str(), value.as_str()));
    let attributes = args.check(Attributes::new(key.as_ref().map(|key| key.as_str()), headers))?;
    args.check(ctx.send_event(stream.as_str(), &body, &attributes))
}

fn change_metric(ctx: &Context, args: &Args<'_, '_>, change: Change) -> Result<()> {
    args.check(ctx.change_metric(convert::text(&args.get(0), "the metric's name")?.as_str(), change))
}

fn fail(args: &Args<'_, '_>, refusal: &Refusal) -> Result<()> {
    let status = convert::integer(&args.get(0), "the status")?;
    let Ok(status @ 400..600) = u16::try_from(status) else {
        return Err(Exception::throw_range(args.js(), &format!("the status must be from 400 to 599, not {status}")));
    };
    let message =
        optional(&args.get(1), |message| message.get::<rquickjs::Coerced<rquickjs::String>>()?.0.to_string_lossy())?;
    let message = message.unwrap_or_default();
    refusal.set(Some(Failure::with_status(status, &message)));
    Err(Exception::throw_message(args.js(), &message))
}
