//! The objects that JavaScript handlers are given: `ctx`, a service's request, and the iterator over a group's values.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::FutureExt;
use rquickjs::{Ctx, Exception, IntoJs, Object, Result, Value};

use super::convert::{self, Args, define, object_from, optional};
use super::engine::CallState;
use super::limits::Limits;
use super::prelude::helper;
use super::{datasets, ffi};
use crate::apps::api::jobs::Group;
use crate::apps::context::Context;
use crate::apps::context::outputs::Route;
use crate::apps::context::pending_metrics::Change;
use crate::apps::failure::Failure;
use crate::apps::payload::Request;
use crate::model::error::Kind;
use crate::model::event::{Attributes, Entry, HEADERS_BYTES_MAX, Record};
use crate::model::names::ProgramKind;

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

/// The iterator over a group's values. Each value that it yields restarts the call's time limit.
pub fn values<'js>(js: &Ctx<'js>, group: Group, limits: Rc<Limits>) -> Result<Value<'js>> {
    let source = Object::new(js.clone())?;
    define(&source, "next", move |args| {
        let value = args.check(group.next_value(|json| convert::from_json(args.js(), json)))?.transpose()?;
        Ok(value.inspect(|_| limits.start_call()))
    })?;
    helper(js, "makeValues")?.call((source,))
}

fn strings<'js>(js: &Ctx<'js>, map: &BTreeMap<String, String>) -> Result<Object<'js>> {
    object_from(js, map.iter().map(|(name, value)| Ok((name, value.as_str()))))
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
        let ctx = ctx.clone_ref();
        define(object, name, move |args| call(&ctx, args))
    };
    method(&object, "emit", if ctx.component().program.kind == ProgramKind::MapReduce { emit_pair } else { emit })?;
    let (sender, send_state) = (ctx.clone_ref(), call_state.clone());
    define(&object, "send", move |args| send(&sender, args, &send_state))?;
    method(&object, "setTimer", if has_on_timer || ctx.timers().is_none() { set_timer } else { refuse_timer })?;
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
    let reader = ctx.clone_ref();
    define(&object, "config", move |args| {
        match args.check(reader.read_config(convert::text(&args.get(0), "the key")?.as_str()))? {
            Some(value) => value.into_js(args.js()),
            None => Ok(Value::new_null(args.js().clone())),
        }
    })?;
    let opener = ctx.clone_ref();
    define(&object, "dataset", move |args| datasets::open(&opener, args))?;
    let (caller, call_state, failing) = (ctx.clone_ref(), call_state.clone(), call_state.clone());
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
        call_state.forced_failure.replace(Some(Failure::with_status(503, error)));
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
    call_state.forced_failure.replace(Some(Failure::with_status(status, &message)));
    Err(Exception::throw_message(args.js(), &message))
}
