//! The traits of flowlets and procedures.

use crate::apps::context::Context;
use crate::apps::failure::{Failure, Result};
use crate::apps::payload::{Call, Input, Reply};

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
