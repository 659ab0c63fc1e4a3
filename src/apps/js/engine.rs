//! One QuickJS runtime under its limits. A call ends only when all the work that it started has, so
//! nothing of one call can leak into the transaction of the next.

use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::rc::Rc;
use std::sync::Arc;

use indexmap::IndexMap;
use rquickjs::{Coerced, Ctx, Exception, Function, Runtime, Value};

use super::limits::{Limits, Metered, STACK_BYTES_MAX};
use super::modules::Modules;
use super::{bindings, convert};
use crate::apps::archive::Sources;
use crate::apps::failure::{Failure, Result};
use crate::apps::program_log::ProgramLog;
use crate::model::settings::Settings;

/// The failure that `ctx.fail` asked for. It stands even if the exception is caught.
pub type Refusal = Rc<Cell<Option<Failure>>>;

const REJECTIONS_MAX: usize = 10_000;

pub struct Engine {
    context: rquickjs::Context,
    limits: Rc<Limits>,
    refusal: Refusal,
    /// Rejected promises that nothing handles so far, by identity.
    rejections: Rc<RefCell<IndexMap<u64, Thrown, BuildHasherDefault<DefaultHasher>>>>,
    /// Where the failing handler is defined, for exceptions that carry no trace.
    blamed: Cell<String>,
}

impl Engine {
    pub fn new(sources: Arc<Sources>, settings: &Settings, log: Rc<ProgramLog>) -> Result<Self> {
        let unstarted = |error: rquickjs::Error| Failure::traced(&format!("JavaScript can't start: {error}"), "");
        let limits = Limits::new(settings);
        let runtime = Runtime::new_with_alloc(Metered(limits.clone())).map_err(unstarted)?;
        runtime.set_max_stack_size(STACK_BYTES_MAX);
        runtime.set_loader(Modules(sources.clone()), Modules(sources));
        let context = rquickjs::Context::full(&runtime).map_err(unstarted)?;
        let engine =
            Self { context, limits, refusal: Rc::default(), rejections: Rc::default(), blamed: Cell::default() };

        let limits = engine.limits.clone();
        runtime.set_interrupt_handler(Some(Box::new(move || limits.should_interrupt())));
        let rejections = engine.rejections.clone();
        runtime.set_host_promise_rejection_tracker(Some(Box::new(move |_, promise, reason, is_handled| {
            let identity = rejections.borrow().hasher().hash_one(&promise);
            if is_handled {
                rejections.borrow_mut().swap_remove(&identity);
            } else if rejections.borrow().len() < REJECTIONS_MAX {
                // Describing can run a getter, which can reject another promise, so nothing is borrowed.
                let thrown = Thrown::describe(&reason);
                rejections.borrow_mut().entry(identity).or_insert(thrown);
            }
        })));
        engine.run(|js| bindings::install_globals(js, log))?;
        Ok(engine)
    }

    pub fn refusal(&self) -> Refusal {
        self.refusal.clone()
    }

    pub fn blame(&self, handler: &str, function: &Function<'_>) {
        // The pending exception is set aside, since reading a property may throw another.
        let js = function.ctx();
        let pending = js.has_exception().then(|| js.catch());
        if let (Ok(file), Ok(line)) = (function.get::<_, String>("fileName"), function.get::<_, u32>("lineNumber")) {
            self.blamed.set(format!("\n    at {handler} ({file}:{line})"));
        }
        if let Some(pending) = pending {
            let _ = js.throw(pending);
        }
    }

    /// Makes one call under the limits.
    pub fn run<T>(&self, call: impl for<'js> FnOnce(&Ctx<'js>) -> rquickjs::Result<T>) -> Result<T> {
        self.limits.start_call();
        let mut result = self.context.with(|js| {
            let mut result = call(&js).map_err(|error| Thrown::catch(&js, error));
            while self.limits.breach().is_none()
                && let Err(error) = js.drain_jobs()
            {
                let thrown = error
                    .into_value(&js)
                    .map_or_else(|error| Thrown::catch(&js, error), |value| Thrown::describe(&value));
                result = result.and(Err(thrown));
            }
            result
        });
        if let Some((_, unhandled)) = self.rejections.borrow_mut().drain(..).next() {
            result = result.and(Err(unhandled));
        }
        let (refusal, blamed) = (self.refusal.take(), self.blamed.take());
        let trace = result
            .as_ref()
            .err()
            .map(|thrown| thrown.trace.as_str())
            .filter(|trace| !trace.is_empty())
            .unwrap_or(&blamed);
        match (self.limits.breach(), refusal, &result) {
            (Some(breach), ..) => Err(Failure::traced(&breach, trace).spoiling()),
            (None, Some(refusal), _) => Err(refusal),
            (None, None, Err(thrown)) => Err(Failure::traced(&thrown.message, trace)),
            (None, None, Ok(_)) => result.map_err(|thrown| Failure::traced(&thrown.message, "")),
        }
    }
}

/// The value itself, or what it settles to if it is a promise.
pub fn settle(value: Value<'_>) -> rquickjs::Result<Value<'_>> {
    match value.as_promise() {
        Some(promise) => promise.finish(),
        None => Ok(value),
    }
}

/// An exception as text, with only the user's frames in its trace.
struct Thrown {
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
        Self { message, trace: String::new() }
    }

    fn describe(value: &Value<'_>) -> Self {
        let exception = value.as_object().cloned().and_then(Exception::from_object);
        let as_json = || convert::to_json(value).ok().flatten().map(|json| String::from_utf8_lossy(&json).into_owned());
        let as_text = || value.get::<Coerced<rquickjs::String>>().ok()?.0.to_string_lossy().ok();
        let message = (exception.is_none() && value.is_object()).then(as_json).flatten().or_else(as_text);
        let stack = exception.and_then(|exception| exception.stack()).unwrap_or_default();
        let is_users = |frame: &&str| !frame.ends_with("(native)") && !frame.contains(bindings::PRELUDE_NAME);
        let trace = stack.lines().map(str::trim).filter(is_users).flat_map(|frame| ["\n    ", frame]).collect();
        // Whatever describing threw must not pass for the next exception.
        drop(value.ctx().catch());
        Self { message: message.unwrap_or_else(|| "an exception that can't be shown".to_owned()), trace }
    }
}
