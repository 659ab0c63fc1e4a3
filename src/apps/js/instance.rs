//! Implements the handlers' traits by calling one object of an application's definition, in a runtime of its own.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use rquickjs::{Ctx, Function, IntoJs, Object, Persistent, Value};

use super::engine::{Engine, settled_value};
use super::{bindings, convert, datasets, ffi, globals, modules};
use crate::apps::api::handlers::{Flowlet, Procedure};
use crate::apps::api::jobs::{Group, Item, ItemContent, MapReduce};
use crate::apps::api::services::Runnable;
use crate::apps::context::Context;
use crate::apps::failure::{Failure, Result};
use crate::apps::package::archive::Sources;
use crate::apps::payload::{Call, Input, Reply, Request};

#[derive(Clone)]
pub struct JsInstance(Rc<Inner>);

/// `engine` is the last field, since a `Persistent` that outlives its runtime aborts the process.
struct Inner {
    this: Persistent<Object<'static>>,
    context: Persistent<Object<'static>>,
    /// The handler that was called last, with its name.
    last_handler: RefCell<Option<(String, Persistent<Function<'static>>)>>,
    has_on_timer: bool,
    engine: Engine,
}

/// What becomes of the value that a handler returns.
#[derive(Clone)]
enum ReturnUse {
    Nothing,
    Reply,
    /// The value is emitted under this key, unless it is `undefined`.
    Pair(Rc<[u8]>),
}

/// Where a call stands once its handler has returned.
enum CallProgress {
    Done(Reply),
    /// The value that the handler returned, while it is a promise or services have yet to answer.
    Waiting(Persistent<Value<'static>>),
}

impl Inner {
    fn handler<'js>(&self, this: &Object<'js>, name: &str) -> rquickjs::Result<Option<Function<'js>>> {
        let js = this.ctx();
        if let Some((_, handler)) = self.last_handler.borrow().as_ref().filter(|(last, _)| last == name) {
            return handler.clone().restore(js).map(Some);
        }
        let handler: Option<Function> = this.get(name)?;
        self.last_handler.replace(handler.clone().map(|handler| (name.to_owned(), Persistent::save(js, handler))));
        Ok(handler)
    }

    fn locating_errors<T>(&self, js: &Ctx<'_>, name: &str, result: rquickjs::Result<T>) -> rquickjs::Result<T> {
        result.inspect_err(|_| {
            self.engine
                .locate_handler(js, name, || self.handler(&self.this.clone().restore(js).ok()?, name).ok().flatten())
        })
    }

    fn finish(
        &self,
        ctx: &Context,
        name: &str,
        returned: Value<'_>,
        return_use: &ReturnUse,
    ) -> rquickjs::Result<Reply> {
        let js = returned.ctx().clone();
        let value = self.locating_errors(&js, name, settled_value(returned))?;
        match return_use {
            ReturnUse::Reply => {
                return Ok(Reply(convert::to_json(&value)?.map_or_else(|| b"null".to_vec(), |json| json.to_vec())));
            }
            ReturnUse::Pair(key) if !value.is_undefined() => {
                let emitted = ctx.emit_json_pair(key, &convert::to_stored_json(&value, "the combined value")?);
                emitted.map_err(|error| convert::throw(&js, error))?;
            }
            ReturnUse::Pair(_) | ReturnUse::Nothing => {}
        }
        Ok(Reply(Vec::new()))
    }
}

impl JsInstance {
    /// An instance of the object at `path` in the definition.
    pub fn new(sources: &Arc<Sources>, path: &[&str], ctx: &Context) -> Result<Self> {
        let engine = Engine::new(sources.clone(), ctx.settings(), Some(ctx.program_log().clone()))?;
        let (this, context, has_on_timer) = engine.run(|js| {
            ctx.manual_clock().map_or(Ok(()), |manual_clock| globals::follow_manual_clock(js, manual_clock.clone()))?;
            let definition = modules::evaluate(js, &sources.entry)?.get::<Object>()?;
            let this = path.iter().try_fold(definition, |object, member| object.get::<_, Object>(*member))?;
            let has_on_timer = this.get::<_, Value>("onTimer")?.is_function();
            let context = bindings::context(js, ctx, &engine.call_state, has_on_timer)?;
            Ok((Persistent::save(js, this), Persistent::save(js, context), has_on_timer))
        })?;
        Ok(Self(Rc::new(Inner { this, context, last_handler: RefCell::default(), has_on_timer, engine })))
    }

    /// Calls a handler with `arguments` and then the context. A handler that is not defined does nothing. If the
    /// handler has to wait for a service, the rest of the call is left in `ctx` as its continuation.
    fn invoke<const N: usize>(
        &self,
        name: &str,
        ctx: &Context,
        return_use: ReturnUse,
        arguments: impl for<'js> FnOnce(&Ctx<'js>) -> rquickjs::Result<[Value<'js>; N]>,
    ) -> Result<Reply> {
        self.invoke_on(None, name, ctx, return_use, arguments)
    }

    /// [`Self::invoke`] for a handler of `member`, or else of the instance's own object.
    #[inline]
    fn invoke_on<const N: usize>(
        &self,
        member: Option<&Persistent<Value<'static>>>,
        name: &str,
        ctx: &Context,
        return_use: ReturnUse,
        arguments: impl for<'js> FnOnce(&Ctx<'js>) -> rquickjs::Result<[Value<'js>; N]>,
    ) -> Result<Reply> {
        let (inner, engine) = (&self.0, &self.0.engine);
        engine.limits.start_call();
        let progress = engine.step(|js| {
            let this =
                member.map_or_else(|| inner.this.clone().restore(js), |member| member.clone().restore(js)?.get())?;
            let Some(handler) = inner.handler(&this, name)? else { return Ok(CallProgress::Done(Reply(Vec::new()))) };
            let context = inner.context.clone().restore(js)?;
            let returned = inner.locating_errors(js, name, ffi::call(&handler, &this, &arguments(js)?, &context))?;
            // A promise job may yet call a service.
            if returned.is_promise() || engine.is_waiting() {
                return Ok(CallProgress::Waiting(Persistent::save(js, returned)));
            }
            inner.finish(ctx, name, returned, &return_use).map(CallProgress::Done)
        });
        match progress {
            Ok(CallProgress::Done(reply)) if !engine.is_waiting() => engine.end_call(Ok(reply)),
            Ok(progress) => {
                let rest = WaitingCall {
                    progress: Some(progress),
                    name: name.to_owned(),
                    return_use,
                    ctx: ctx.clone_ref(),
                    inner: inner.clone(),
                };
                ctx.continue_with(Box::pin(rest.run()));
                Ok(Reply(Vec::new()))
            }
            Err(thrown) => engine.end_call(Err(thrown)),
        }
    }

    pub fn call_member<const N: usize>(
        &self,
        member: &Persistent<Value<'static>>,
        name: &str,
        ctx: &Context,
        arguments: impl for<'js> FnOnce(&Ctx<'js>) -> rquickjs::Result<[Value<'js>; N]>,
    ) -> Result {
        self.invoke_on(Some(member), name, ctx, ReturnUse::Nothing, arguments).map(drop)
    }

    pub fn engine(&self) -> &Engine {
        &self.0.engine
    }

    /// Runs `call` on the instance's object, under the limits. It can't wait for a service.
    pub fn run<T>(&self, call: impl for<'js> FnOnce(&Ctx<'js>, Object<'js>) -> rquickjs::Result<T>) -> Result<T> {
        self.0.engine.run(|js| call(js, self.0.this.clone().restore(js)?))
    }

    #[inline]
    pub fn input<'js>(js: &Ctx<'js>, input: &Input<'_>) -> rquickjs::Result<Value<'js>> {
        match input {
            Input { is_event: true, entry, .. } => ffi::event(js, entry),
            Input { is_typed_change: true, .. } => datasets::from_change(js, input.bytes()),
            _ => convert::from_json(js, input.bytes()),
        }
    }

    pub fn call_hook(&self, name: &str, ctx: &Context) -> Result {
        self.invoke(name, ctx, ReturnUse::Nothing, |_| Ok([])).map(drop)
    }

    fn invoke_with_group(&self, name: &str, group: &Group, ctx: &Context, return_use: ReturnUse) -> Result {
        let limits = self.0.engine.limits.clone();
        self.invoke(name, ctx, return_use, |js| {
            Ok([convert::from_json(js, &group.key)?, bindings::values(js, group.clone_ref(), limits)?])
        })
        .map(drop)
    }
}

/// The rest of a call that waits. `inner` is the last field, so that the runtime outlives the value in `progress`.
struct WaitingCall {
    progress: Option<CallProgress>,
    name: String,
    return_use: ReturnUse,
    ctx: Context,
    inner: Rc<Inner>,
}

impl WaitingCall {
    async fn run(mut self) -> Result<Reply> {
        let waited = self.inner.engine.wait_for_services().await;
        let (progress, Self { name, return_use, ctx, inner, .. }) = (self.progress.take(), &self);
        inner.engine.end_call(waited.and_then(|()| match progress {
            Some(CallProgress::Waiting(returned)) => {
                inner.engine.step(|js| inner.finish(ctx, name, returned.restore(js)?, return_use))
            }
            Some(CallProgress::Done(reply)) => Ok(reply),
            None => Ok(Reply(Vec::new())),
        }))
    }
}

impl Flowlet for JsInstance {
    fn init(&mut self, ctx: &Context) -> Result {
        self.call_hook("init", ctx)
    }

    fn process(&mut self, input: &Input<'_>, ctx: &Context) -> Result {
        self.invoke("process", ctx, ReturnUse::Nothing, |js| Ok([Self::input(js, input)?])).map(drop)
    }

    fn on_timer(&mut self, key: &str, time_ms: u64, ctx: &Context) -> Result {
        if !self.0.has_on_timer {
            return Err(Failure::traced("the flowlet has a timer but no `onTimer`", ""));
        }
        self.invoke("onTimer", ctx, ReturnUse::Nothing, |js| Ok([key.into_js(js)?, (time_ms as f64).into_js(js)?]))
            .map(drop)
    }

    fn on_tick(&mut self, ctx: &Context) -> Result {
        self.call_hook("onTick", ctx)
    }

    fn destroy(&mut self, ctx: &Context) -> Result {
        self.call_hook("destroy", ctx)
    }
}

impl Procedure for JsInstance {
    fn call(&mut self, call: &Call<'_>, ctx: &Context) -> Result<Reply> {
        let mut is_defined = false;
        let reply = self.invoke(call.method, ctx, ReturnUse::Reply, |js| {
            is_defined = true;
            Ok([convert::from_json(js, call.arguments.as_bytes())?])
        })?;
        // A call may have waited through an upgrade that removed its method.
        is_defined
            .then_some(reply)
            .ok_or_else(|| Failure::with_status(404, format!("it has no method {}", call.method)))
    }
}

impl Runnable for JsInstance {
    fn init(&mut self, ctx: &Context) -> Result {
        self.call_hook("init", ctx)
    }

    fn handle(&mut self, request: &Request, ctx: &Context) -> Result<Reply> {
        self.invoke("handle", ctx, ReturnUse::Reply, |js| Ok([bindings::request(js, request)?]))
    }

    fn on_tick(&mut self, ctx: &Context) -> Result {
        self.call_hook("onTick", ctx)
    }

    fn destroy(&mut self, ctx: &Context) -> Result {
        self.call_hook("destroy", ctx)
    }
}

impl MapReduce for JsInstance {
    fn before(&mut self, ctx: &Context) -> Result {
        self.call_hook("before", ctx)
    }

    fn map(&mut self, item: &Item<'_>, ctx: &Context) -> Result {
        let reply = self.invoke("map", ctx, ReturnUse::Nothing, |js| match &item.0 {
            ItemContent::Event(event) => Ok([(event.offset() as f64).into_js(js)?, ffi::event(js, event.entry)?]),
            ItemContent::Row(dataset, key, columns) => datasets::map_arguments(js, dataset, key, columns),
        });
        reply.map(drop)
    }

    fn combine(&mut self, group: &Group, ctx: &Context) -> Result {
        self.invoke_with_group("combine", group, ctx, ReturnUse::Pair(group.key.clone()))
    }

    fn reduce(&mut self, group: &Group, ctx: &Context) -> Result {
        self.invoke_with_group("reduce", group, ctx, ReturnUse::Nothing)
    }

    fn after(&mut self, succeeded: bool, ctx: &Context) -> Result {
        self.invoke("after", ctx, ReturnUse::Nothing, |js| Ok([succeeded.into_js(js)?])).map(drop)
    }
}
