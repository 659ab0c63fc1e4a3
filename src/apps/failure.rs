//! How a call into user code fails.

use std::any::Any;
use std::cell::Cell;
use std::fmt;
use std::panic::{self, AssertUnwindSafe, Location};
use std::sync::Once;

const MESSAGE_BYTES_MAX: usize = 8 << 10;

/// The result of a handler, and of what it asks of its [`Context`](crate::Context).
pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

/// Fails a call and rolls back its writes. `?` makes one from any error, and records the file and line.
#[derive(Debug, Clone)]
pub struct Failure(Box<Details>);

#[derive(Debug, Clone)]
struct Details {
    message: String,
    status: Option<u16>,
    needs_rebuild: bool,
}

impl Failure {
    /// A failure with this message and the caller's file and line.
    #[track_caller]
    pub fn new(message: impl fmt::Display) -> Self {
        Self::traced(&message.to_string(), &format!("\n    at {}", Location::caller()))
    }

    /// Ends a call to a procedure or a service with this HTTP status, which must be from 400 to 599, and this message.
    #[track_caller]
    pub fn with_status(status: u16, message: impl fmt::Display) -> Self {
        if !(400..600).contains(&status) {
            return Self::new(format!("a call fails with a status from 400 to 599, not {status}: {message}"));
        }
        let mut failure = Self::traced(&message.to_string(), "");
        failure.0.status = Some(status);
        failure
    }

    /// A failure with this stack trace. The two parts are truncated separately, so that a long message never displaces
    /// the trace.
    pub(crate) fn traced(message: &str, trace: &str) -> Self {
        let message = [message, trace].map(|part| &part[..part.floor_char_boundary(MESSAGE_BYTES_MAX)]).concat();
        Self(Box::new(Details { message, status: None, needs_rebuild: false }))
    }

    /// Marks the handler's memory as untrustworthy, so that the handler is built anew before its next call.
    pub(crate) fn requiring_rebuild(mut self) -> Self {
        self.0.needs_rebuild = true;
        self
    }

    pub(crate) fn needs_rebuild(&self) -> bool {
        self.0.needs_rebuild
    }

    pub(crate) fn status(&self) -> Option<u16> {
        self.0.status
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl<E: std::error::Error> From<E> for Failure {
    #[track_caller]
    fn from(error: E) -> Self {
        Self::new(error)
    }
}

thread_local! {
    static PANIC_TRACE: Cell<String> = const { Cell::new(String::new()) };
}

/// Runs user code, and turns a panic in it into a failure.
#[inline]
pub fn catch_panic<T>(call: impl FnOnce() -> Result<T>) -> Result<T> {
    // A panic's payload does not say where it happened; only a hook is told.
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let earlier = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let trace = info.location().map(|location| format!("\n    at {location}")).unwrap_or_default();
            let _ = PANIC_TRACE.try_with(|last| last.set(trace));
            earlier(info);
        }));
    });
    panic::catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(|payload| {
        Err(Failure::traced(&describe_panic(&*payload), &PANIC_TRACE.take()).requiring_rebuild())
    })
}

pub fn describe_panic(payload: &(dyn Any + Send)) -> String {
    let text = payload.downcast_ref::<&str>().copied().or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    format!("panic: {}", text.unwrap_or("(no message)"))
}
