//! One QuickJS runtime under its limits. A call ends only when all the work that it started has, so
//! nothing of one call can leak into the transaction of the next.

use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use indexmap::IndexMap;
use rquickjs::{Coerced, Ctx, Exception, Function, Persistent, Runtime, Value, qjs};

use super::limits::{Limits, MeteredAllocator, STACK_BYTES_MAX};
use super::modules::Modules;
use super::prelude::{helper, user_frames};
use super::{convert, ffi, globals};
use crate::apps::context::ServiceCall;
use crate::apps::context::program_log::ProgramLog;
use crate::apps::failure::{Failure, Result};
use crate::apps::package::archive::Sources;
use crate::model::settings::Settings;

/// What the host functions leave for the engine during a call.
#[derive(Default)]
pub struct CallState {
    /// The failure that `ctx.fail` or a refused `ctx.send` has set. It fails the call even if the exception is caught.
    pub forced_failure: RefCell<Option<Failure>>,
    /// Calls to services, each under the number of its promise.
    pub calls: RefCell<FuturesUnordered<LocalBoxFuture<'static, ServiceAnswer>>>,
}

type ServiceAnswer = (u32, <ServiceCall as Future>::Output);

/// Rejections by the identity of their promise. Each promise is kept alive, so that no other takes its identity.
type Rejections = IndexMap<u64, (Thrown, Persistent<Value<'static>>), BuildHasherDefault<DefaultHasher>>;

const REJECTIONS_MAX: usize = 10_000;

pub struct Engine {
    context: rquickjs::Context,
    pub limits: Rc<Limits>,
    countdown: Rc<ffi::PollCountdown>,
    pub call_state: Rc<CallState>,
    /// Rejected promises that nothing handles so far, by identity.
    rejections: Rc<RefCell<Rejections>>,
    /// Where the failing handler is defined, for exceptions that carry no trace.
    handler_location: Cell<String>,
}

impl Engine {
    pub fn new(sources: Arc<Sources>, settings: &Settings, log: Option<ProgramLog>) -> Result<Self> {
        let unstarted = |error: rquickjs::Error| Failure::traced(&format!("JavaScript can't start: {error}"), "");
        let limits = Limits::new(settings);
        let runtime = Runtime::new_with_alloc(MeteredAllocator(limits.clone())).map_err(unstarted)?;
        runtime.set_max_stack_size(STACK_BYTES_MAX);
        runtime.set_loader(Modules(sources.clone()), Modules(sources));
        let context = rquickjs::Context::full(&runtime).map_err(unstarted)?;
        // SAFETY: only the engine, which holds the context, and the handler that the context calls use the countdown.
        let countdown = Rc::new(context.with(|js| unsafe { ffi::PollCountdown::find(&js) }).map_err(unstarted)?);
        let engine = Self {
            context,
            limits,
            countdown,
            call_state: Rc::default(),
            rejections: Rc::default(),
            handler_location: Cell::default(),
        };

        // SAFETY: the engine holds the runtime through its context, and takes the pointer back when it is dropped.
        engine.context.with(|js| unsafe {
            engine.limits.set_runtime(NonNull::new(qjs::JS_GetRuntime(js.as_raw().as_ptr())));
        });
        let (limits, countdown) = (engine.limits.clone(), engine.countdown.clone());
        countdown.plan_next_poll();
        runtime.set_interrupt_handler(Some(Box::new(move || {
            let should_interrupt = limits.should_interrupt();
            if !should_interrupt {
                countdown.plan_next_poll();
            }
            should_interrupt
        })));
        let rejections = engine.rejections.clone();
        runtime.set_host_promise_rejection_tracker(Some(Box::new(move |js, promise, reason, is_handled| {
            let identity = rejections.borrow().hasher().hash_one(&promise);
            if is_handled {
                rejections.borrow_mut().swap_remove(&identity);
            } else if rejections.borrow().len() < REJECTIONS_MAX {
                // Describing the reason can run a getter, which can reject another promise, so nothing is borrowed
                // meanwhile.
                let thrown = Thrown::describe(&reason);
                rejections.borrow_mut().entry(identity).or_insert((thrown, Persistent::save(&js, promise)));
            }
        })));
        engine.context.with(|js| ffi::install(&js)).map_err(unstarted)?;
        engine.run(|js| globals::install(js, log))?;
        Ok(engine)
    }

    /// Remembers where a failing handler is defined, for an exception that carries no trace.
    pub fn locate_handler<'js>(&self, js: &Ctx<'js>, handler: &str, function: impl FnOnce() -> Option<Function<'js>>) {
        self.allow_describing();
        // The pending exception is set aside, since reading a property may throw another.
        let pending = js.has_exception().then(|| js.catch());
        if let Some(function) = function()
            && let (Ok(file), Ok(line)) = (function.get::<_, String>("fileName"), function.get::<_, u32>("lineNumber"))
        {
            self.handler_location.set(format!("\n    at {handler} ({file}:{line})"));
        }
        if let Some(pending) = pending {
            let _ = js.throw(pending);
        }
    }

    /// Keeps the next poll from interrupting the description of an error after a breach.
    fn allow_describing(&self) {
        if self.limits.is_breached() {
            self.countdown.postpone_next_poll();
        }
    }

    /// Makes one whole call under the limits. The call can't wait for a service.
    pub fn run<T>(&self, call: impl for<'js> FnOnce(&Ctx<'js>) -> rquickjs::Result<T>) -> Result<T> {
        self.limits.start_call();
        self.end_call(self.step(call))
    }

    /// Runs a part of a call, and then every promise job that is ready.
    pub fn step<T>(&self, call: impl for<'js> FnOnce(&Ctx<'js>) -> rquickjs::Result<T>) -> Result<T, Thrown> {
        self.context.with(|js| {
            let mut result =
                call(&js).inspect_err(|_| self.allow_describing()).map_err(|error| Thrown::catch(&js, error));
            while !self.limits.is_breached()
                && let Err(error) = js.drain_jobs()
            {
                let thrown = error
                    .into_value(&js)
                    .map_or_else(|error| Thrown::catch(&js, error), |value| Thrown::describe(&value));
                result = result.and(Err(thrown));
            }
            ffi::resume_host_panic();
            result
        })
    }

    pub fn is_waiting(&self) -> bool {
        !self.call_state.calls.borrow().is_empty() && !self.limits.is_breached()
    }

    /// Hands JavaScript the services' answers as they come, until none is outstanding or time is up.
    pub async fn wait_for_services(&self) -> Result<(), Thrown> {
        let next = || std::future::poll_fn(|task| self.call_state.calls.borrow_mut().poll_next_unpin(task));
        while self.is_waiting() {
            match tokio::time::timeout(self.limits.time_left().max(Duration::from_millis(1)), next()).await {
                Ok(Some((number, answer))) => self.step(|js| settle_service_call(js, number, answer))?,
                _ => drop(self.limits.should_interrupt()),
            }
        }
        Ok(())
    }

    /// Ends a call whose last step had this result.
    #[inline]
    pub fn end_call<T>(&self, result: Result<T, Thrown>) -> Result<T> {
        // The clock is read again, since a few slow built-ins can pass the time limit without QuickJS asking.
        let is_clean = !self.limits.should_interrupt()
            && self.call_state.forced_failure.borrow().is_none()
            && self.rejections.borrow().is_empty();
        match result {
            Ok(value) if is_clean && !self.is_waiting() => Ok(value),
            result => self.end_unclean_call(result),
        }
    }

    #[cold]
    fn end_unclean_call<T>(&self, mut result: Result<T, Thrown>) -> Result<T> {
        if !self.call_state.calls.borrow().is_empty() {
            self.call_state.calls.borrow_mut().clear();
            drop(self.step(|js| helper(js, "forgetCalls")?.call::<_, ()>(())));
        }
        if let Some((_, (unhandled, _))) = self.rejections.borrow_mut().drain(..).next() {
            result = result.and(Err(unhandled));
        }

        let (forced_failure, handler_location) = (self.call_state.forced_failure.take(), self.handler_location.take());
        let trace = result
            .as_ref()
            .err()
            .map(|thrown| thrown.0.trace.as_str())
            .filter(|trace| !trace.is_empty())
            .unwrap_or(&handler_location);
        match (self.limits.breach(), forced_failure, &result) {
            (Some(breach), ..) => Err(Failure::traced(&breach, trace).requiring_rebuild()),
            (None, Some(forced_failure), _) => Err(forced_failure),
            (None, None, Err(thrown)) => Err(Failure::traced(&thrown.0.message, trace)),
            (None, None, Ok(_)) => result.map_err(|thrown| Failure::traced(&thrown.0.message, "")),
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.rejections.borrow_mut().clear();
        self.context.with(|js| ffi::uninstall(&js));
        // SAFETY: this only makes the limits forget the runtime.
        unsafe { self.limits.set_runtime(None) };
    }
}

/// The value itself, or what it settles to if it is a promise.
pub fn settled_value(value: Value<'_>) -> rquickjs::Result<Value<'_>> {
    match value.as_promise() {
        Some(promise) => promise.finish(),
        None => Ok(value),
    }
}

/// An exception as text, with only the user's frames in its trace.
pub struct Thrown(Box<Description>);

struct Description {
    message: String,
    trace: String,
}

impl Thrown {
    fn catch(js: &Ctx<'_>, error: rquickjs::Error) -> Self {
        let message = match error {
            rquickjs::Error::Exception => return Self::describe(&js.catch()),
            rquickjs::Error::WouldBlock => "the handler waits for a promise that nothing will settle".to_owned(),
            other => other.to_string(),
        };
        Self(Box::new(Description { message, trace: String::new() }))
    }

    fn describe(value: &Value<'_>) -> Self {
        let exception = value.as_object().cloned().and_then(Exception::from_object);
        let as_json = || convert::to_json(value).ok().flatten().map(|json| String::from_utf8_lossy(&json).into_owned());
        let as_text = || value.get::<Coerced<rquickjs::String>>().ok()?.0.to_string_lossy().ok();
        let message = (exception.is_none() && value.is_object()).then(as_json).flatten().or_else(as_text);
        let stack = exception.and_then(|exception| exception.stack()).unwrap_or_default();
        let trace = user_frames(&stack).flat_map(|frame| ["\n    ", frame]).collect();
        // An exception that was thrown while describing this one must not be mistaken for the next.
        drop(value.ctx().catch());
        Self(Box::new(Description {
            message: message.unwrap_or_else(|| "an exception that can't be shown".to_owned()),
            trace,
        }))
    }
}

fn settle_service_call(js: &Ctx<'_>, number: u32, answer: <ServiceCall as Future>::Output) -> rquickjs::Result<()> {
    match answer {
        Ok(reply) => helper(js, "settleCall")?.call((number, 200, convert::from_json(js, &reply.0)?)),
        Err((status, message)) => helper(js, "settleCall")?.call((number, status, message)),
    }
}
