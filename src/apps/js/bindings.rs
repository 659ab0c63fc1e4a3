//! The globals, the stream event and the `ctx` object that JavaScript sees.

use std::collections::BTreeMap;
use std::rc::Rc;

use encoding_rs::Encoding;
use futures_util::FutureExt;
use rquickjs::object::Property;
use rquickjs::{Ctx, Exception, Function, IntoJs, Module, Object, Result, Value};

use super::convert::{self, Args, define, optional};
use super::engine::{CallState, users_frames};
use super::limits::Limits;
use super::{datasets, ffi};
use crate::apps::api::handlers::Reply;
use crate::apps::api::jobs::Group;
use crate::apps::api::services::Request;
use crate::apps::context::pending_metrics::Change;
use crate::apps::context::program_log::ProgramLog;
use crate::apps::context::{Context, Route};
use crate::apps::failure::Failure;
use crate::model::error::{Kind, quoted};
use crate::model::event::{Attributes, Entry, HEADERS_BYTES_MAX, Record};
use crate::model::log_line::Level;
use crate::model::manual_clock::ManualClock;
use crate::model::names::ProgramKind;

pub const PRELUDE_NAME: &str = "flowstead:prelude";

/// Runs the prelude, and keeps the helpers that it returns where user code can't reach them.
pub fn install_globals<'js>(js: &Ctx<'js>, log: Option<ProgramLog>) -> Result<()> {
    let host = Object::new(js.clone())?;
    define(&host, "log", move |args| {
        let level = Level::parse(convert::text(&args.get(0), "the level")?.as_str()).unwrap_or(Level::Info);
        if let Some(log) = &log {
            log.write(level, &convert::text(&args.get(1), "the message")?.as_str(), || caller(args.js()));
        }
        Ok(())
    })?;
    define(&host, "parse", |args| convert::from_json(args.js(), &convert::blob(&args.get(0), "the JSON")?))?;
    define(&host, "encode", |args| convert::from_bytes(args.js(), &convert::blob(&args.get(0), "the text")?))?;
    define(&host, "encodingName", |args| Ok(encoding(args)?.name().to_ascii_lowercase()))?;
    define(&host, "decode", decode)?;

    let (prelude, evaluated) = Module::declare(js.clone(), PRELUDE_NAME, include_str!("prelude.js"))?.eval()?;
    evaluated.finish::<()>()?;
    let helpers: Object = prelude.get::<_, Function>("default")?.call((host,))?;
    ffi::install_event(js, helpers.get("finishEvent")?)?;
    ffi::install_date(js, helpers.get("toPrimitive")?, helpers.get("replaceDate")?)?;
    js.store_userdata(helpers).map(drop).map_err(|_| rquickjs::Error::Unknown)
}

/// Makes `Date` tell the dial's time.
pub fn follow_manual_clock(js: &Ctx<'_>, manual_clock: ManualClock) -> Result<()> {
    helper(js, "replaceClock")?.call((Function::new(js.clone(), move || manual_clock.now_ms() as f64)?,))
}

/// The file and line of the user's innermost frame, which reads `at name (file:line:column)` or `at file:line:column`.
fn caller(js: &Ctx<'_>) -> Option<(String, u32)> {
    let stack = Exception::from_message(js.clone(), "").ok()?.stack()?;
    let frame = users_frames(&stack).next()?.strip_prefix("at ")?;
    let place = frame.strip_suffix(')').and_then(|frame| frame.split_once(" (")).map_or(frame, |(_, place)| place);
    let (file, line) = place.rsplit_once(':')?.0.rsplit_once(':')?;
    Some((file.to_owned(), line.parse().ok()?))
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

pub fn request<'js>(js: &Ctx<'js>, request: &Request) -> Result<Value<'js>> {
    let body =
        ffi::event(js, &Entry { offset: 0, time_ms: 0, record: Record { body: &request.body, ..Record::default() } })?;
    helper(js, "makeRequest")?.call((
        body,
        request.method(),
        request.path(),
        strings(js, &request.query)?,
        strings(js, &request.headers)?,
    ))
}

/// The iterator over a group's values. Each value that it gives starts the call's time limit anew.
pub fn values<'js>(js: &Ctx<'js>, group: Group, limits: Rc<Limits>) -> Result<Value<'js>> {
    let source = Object::new(js.clone())?;
    define(&source, "next", move |args| {
        let value = args.check(group.next_value(|json| convert::from_json(args.js(), json)))?.transpose()?;
        Ok(value.inspect(|_| limits.start_call()))
    })?;
    helper(js, "makeValues")?.call((source,))
}

pub fn settle_service_call(js: &Ctx<'_>, number: u32, answer: std::result::Result<Reply, (u16, String)>) -> Result<()> {
    match answer {
        Ok(reply) => helper(js, "settleCall")?.call((number, 200, convert::from_json(js, &reply.0)?)),
        Err((status, message)) => helper(js, "settleCall")?.call((number, status, message)),
    }
}

fn strings<'js>(js: &Ctx<'js>, map: &BTreeMap<String, String>) -> Result<Object<'js>> {
    record(js, map.iter().map(|(name, value)| Ok((name, value.as_str()))))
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

pub fn context<'js>(
    js: &Ctx<'js>,
    ctx: &Context,
    call_state: &Rc<CallState>,
    has_on_timer: bool,
) -> Result<Object<'js>> {
    let object = Object::new(js.clone())?;
    let metrics = Object::new(js.clone())?;
    let method = |object: &Object<'js>, name, call: fn(&Context, &Args<'_, 'js>) -> Result<()>| {
        let ctx = ctx.share();
        define(object, name, move |args| call(&ctx, args))
    };
    method(&object, "emit", if ctx.component().program.kind == ProgramKind::MapReduce { emit_pair } else { emit })?;
    let (sender, senders_call_state) = (ctx.share(), call_state.clone());
    define(&object, "send", move |args| send(&sender, args, &senders_call_state))?;
    method(&object, "setTimer", if has_on_timer || ctx.alarms().is_none() { set_timer } else { refuse_timer })?;
    method(&object, "clearTimer", |ctx, args| {
        args.check(ctx.change_timer(convert::key_text(&args.get(0), "the key")?.as_str(), None))
    })?;
    method(&object, "lineage", |ctx, args| {
        args.check(ctx.declare_lineage(&convert::to_plain_json(&args.get(0), "the operations")?))
    })?;
    method(&metrics, "count", |ctx, args| {
        let amount = optional(&args.get(1), |amount| convert::integer(amount, "the amount"))?;
        change_metric(ctx, args, Change::Add(amount.unwrap_or(1)))
    })?;
    method(&metrics, "gauge", |ctx, args| {
        change_metric(ctx, args, Change::Set(convert::integer(&args.get(1), "the value")?))
    })?;
    let reader = ctx.share();
    define(&object, "config", move |args| {
        match args.check(reader.read_config(convert::text(&args.get(0), "the key")?.as_str()))? {
            Some(value) => value.into_js(args.js()),
            None => Ok(Value::new_null(args.js().clone())),
        }
    })?;
    let opener = ctx.share();
    define(&object, "dataset", move |args| datasets::open(&opener, args))?;
    let (caller, call_state, failing) = (ctx.share(), call_state.clone(), call_state.clone());
    define(&object, "fail", move |args| fail(args, &failing))?;
    define(&object, "service", move |args| call_service(&caller, args, &call_state))?;
    object.set("metrics", metrics)?;
    object.set("args", strings(js, ctx.args())?)?;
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

fn set_timer(ctx: &Context, args: &Args<'_, '_>) -> Result<()> {
    let (key, time) = (convert::key_text(&args.get(0), "the key")?, args.get(1));
    let time_ms = match time.as_number() {
        Some(time_ms) if time_ms.is_finite() => time_ms.ceil() as u64,
        _ => convert::integer(&time, "the time")?.max(0).cast_unsigned(),
    };
    args.check(ctx.change_timer(key.as_str(), Some(time_ms)))
}

fn refuse_timer(_: &Context, args: &Args<'_, '_>) -> Result<()> {
    Err(Exception::throw_type(args.js(), "a flowlet that sets a timer needs `onTimer`"))
}

fn emit_pair(ctx: &Context, args: &Args<'_, '_>) -> Result<()> {
    let key = convert::to_stored_json(&args.get(0), "the emitted key")?;
    args.check(ctx.emit_json_pair(&key, &convert::to_stored_json(&args.get(1), "the emitted value")?))
}

/// `service(name, path, body, number)`, which the prelude wraps.
fn call_service(ctx: &Context, args: &Args<'_, '_>, call_state: &CallState) -> Result<()> {
    let (service, path) = (convert::text(&args.get(0), "the service")?, convert::key_text(&args.get(1), "the path")?);
    let (body, number) = (optional(&args.get(2), convert::body)?, args.get(3).get::<u32>()?);
    let call = args.check(ctx.begin_service_call(service.as_str(), path.as_str(), body.as_deref()))?;
    call_state.calls.borrow().push(Box::pin(call.map(move |answer| (number, answer))));
    Ok(())
}

fn send(ctx: &Context, args: &Args<'_, '_>, call_state: &CallState) -> Result<()> {
    let (stream, body) = (convert::text(&args.get(0), "the stream")?, convert::body(&args.get(1))?);
    let options = args.options(2, &["key", "headers"])?;
    let key = options.get("key", convert::key_text)?;
    let headers = options.get("headers", |value, what| {
        let object = convert::plain_object(value).ok_or_else(|| convert::wrong_type(value, what, "an object"))?;
        let (mut headers, mut size_bytes) = (Vec::new(), 0);
        // One string can stand under many names, so copying stops once the headers are too large anyway.
        for property in object.props::<String, Value>() {
            let (name, value) = property?;
            let value = convert::key_text(&value, "a header's value")?.as_str().to_owned();
            size_bytes += name.len() + value.len();
            headers.push((name, value));
            if size_bytes > HEADERS_BYTES_MAX {
                break;
            }
        }
        Ok(headers)
    })?;
    let headers = headers.iter().flatten().map(|(name, value)| (name.as_str(), value.as_str()));
    let attributes = args.check(Attributes::new(key.as_ref().map(|key| key.as_str()), headers))?;
    let sent = ctx.send_event(stream.as_str(), &body, &attributes);
    if let Some(error) = sent.as_ref().err().filter(|error| error.kind == Kind::Unavailable) {
        call_state.refusal.replace(Some(Failure::with_status(503, error)));
    }
    args.check(sent)
}

fn change_metric(ctx: &Context, args: &Args<'_, '_>, change: Change) -> Result<()> {
    args.check(ctx.change_metric(convert::text(&args.get(0), "the metric's name")?.as_str(), change))
}

fn fail(args: &Args<'_, '_>, call_state: &CallState) -> Result<()> {
    let status = convert::integer(&args.get(0), "the status")?;
    let Ok(status @ 400..600) = u16::try_from(status) else {
        return Err(Exception::throw_range(args.js(), &format!("the status must be from 400 to 599, not {status}")));
    };
    let message =
        optional(&args.get(1), |message| message.get::<rquickjs::Coerced<rquickjs::String>>()?.0.to_string_lossy())?;
    let message = message.unwrap_or_default();
    call_state.refusal.replace(Some(Failure::with_status(status, &message)));
    Err(Exception::throw_message(args.js(), &message))
}
