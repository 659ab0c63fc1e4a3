//! The traits of user code. JavaScript is one implementation of them, so the runtime has one code path.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::jobs::MapReduce;
use super::services::Runnable;
use crate::apps::context::Context;
use crate::apps::context::open_windows::Windowed;
use crate::apps::failure::{Failure, Result};
use crate::model::event::{Entry, parse_headers};
use crate::model::names::Name;
use crate::model::text::as_str;

/// One step of a flow. Each instance is built on its own thread and is called one input at a time.
///
/// A call can run again after a conflict or a crash. What it does through the [`Context`] takes effect
/// exactly once; what it does to `self` or to the outside world does not.
pub trait Flowlet: 'static {
    /// Runs in its own transaction whenever the instance is built.
    fn init(&mut self, _ctx: &Context) -> Result {
        Ok(())
    }

    /// Handles one input. A flowlet that has `from` must implement it.
    fn process(&mut self, _input: &Input<'_>, _ctx: &Context) -> Result {
        Err(Failure::traced("this flowlet has an input but does not implement `process`", ""))
    }

    /// Runs in its own transaction at each tick. A flowlet that has `tick` must implement it.
    fn on_tick(&mut self, _ctx: &Context) -> Result {
        Err(Failure::traced("this flowlet has a tick but does not implement `on_tick`", ""))
    }

    /// Handles a timer that [`Context::set_timer`] set, exactly once, and no sooner than its time.
    fn on_timer(&mut self, _key: &str, _time_ms: u64, _ctx: &Context) -> Result {
        Err(Failure::traced("this flowlet has a timer but does not implement `on_timer`", ""))
    }

    /// Runs in its own transaction when the instance is stopped, but not after a crash.
    fn destroy(&mut self, _ctx: &Context) -> Result {
        Ok(())
    }
}

/// Answers HTTP calls, each in one transaction.
pub trait Procedure: 'static {
    /// Handles a call to one of the declared methods.
    fn call(&mut self, call: &Call<'_>, ctx: &Context) -> Result<Reply>;
}

/// A workflow's step that is a function.
pub type Action = Box<dyn FnMut(&Context) -> Result>;

/// A flowlet's handlers, and its windows if it has any.
pub type Built = (Box<dyn Flowlet>, Option<Box<dyn Windowed>>);

/// Builds the instances of an application's components.
pub trait Code: Send + Sync {
    fn flowlet(&self, flow: &Name, flowlet: &Name, ctx: &Context) -> Result<Built>;

    fn procedure(&self, procedure: &Name, ctx: &Context) -> Result<Box<dyn Procedure>>;

    fn runnable(&self, service: &Name, runnable: &Name, ctx: &Context) -> Result<Box<dyn Runnable>>;

    fn mapreduce(&self, job: &Name, ctx: &Context) -> Result<Box<dyn MapReduce>>;

    fn action(&self, workflow: &Name, step: usize, ctx: &Context) -> Result<Action>;
}

#[inline]
pub fn unmarked(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
}

/// A stream event, or a value that another flowlet emitted, whose body is then its JSON.
#[derive(Debug)]
pub struct Input<'a> {
    pub(crate) entry: &'a Entry<'a>,
    pub(crate) is_event: bool,
}

impl<'a> Input<'a> {
    /// The body.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.entry.record.body
    }

    /// The body without a byte-order mark, and with U+FFFD for whatever is not UTF-8.
    pub fn text(&self) -> Cow<'a, str> {
        String::from_utf8_lossy(unmarked(self.bytes()))
    }

    /// The body parsed as JSON.
    #[track_caller]
    pub fn json<T: Deserialize<'a>>(&self) -> Result<T> {
        // Checking the whole body once is faster than checking each of its strings.
        let json = unmarked(self.bytes());
        Ok(as_str(json).map_or_else(|| serde_json::from_slice(json), serde_json::from_str)?)
    }

    /// The key that it was sent or emitted with.
    #[inline]
    pub fn key(&self) -> Option<&'a str> {
        self.entry.record.key.and_then(as_str)
    }

    /// The headers of a stream event, with lower-case names.
    pub fn headers(&self) -> BTreeMap<String, String> {
        parse_headers(self.entry.record.headers)
    }

    /// When it was written, in milliseconds since the Unix epoch.
    pub fn timestamp(&self) -> u64 {
        self.entry.time_ms
    }

    /// Its position in its stream or queue.
    pub fn offset(&self) -> u64 {
        self.entry.offset
    }
}

/// A call to a procedure.
#[derive(Debug)]
pub struct Call<'a> {
    pub(crate) method: &'a str,
    /// A JSON object.
    pub(crate) arguments: &'a str,
}

impl<'a> Call<'a> {
    /// The name of the method.
    pub fn method(&self) -> &'a str {
        self.method
    }

    /// The arguments. If they do not fit `T`, the failure has the status 400.
    pub fn args<T: Deserialize<'a>>(&self) -> Result<T> {
        serde_json::from_str(self.arguments)
            .map_err(|error| Failure::with_status(400, format!("bad arguments: {error}")))
    }
}

/// What a procedure or a service answers.
#[derive(Debug)]
pub struct Reply(pub(crate) Vec<u8>);

impl Reply {
    /// A reply with the status 200 and this value as its body.
    #[track_caller]
    pub fn json(value: &impl Serialize) -> Result<Self> {
        Ok(Self(serde_json::to_vec(value)?))
    }
}
