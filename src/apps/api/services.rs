//! Custom services: long-running runnables that answer requests over HTTP and from other programs.

use crate::apps::context::Context;
use crate::apps::failure::{Failure, Result};
use crate::apps::payload::{Reply, Request};

/// One part of a service. Each instance is built on its own thread, and each call is one transaction.
pub trait Runnable: 'static {
    /// Runs whenever the instance is built.
    fn init(&mut self, _ctx: &Context) -> Result {
        Ok(())
    }

    /// Answers a request. A runnable that takes requests must implement it.
    fn handle(&mut self, _request: &Request, _ctx: &Context) -> Result<Reply> {
        Err(Failure::traced("this runnable takes requests but does not implement `handle`", ""))
    }

    /// Runs at each tick. A runnable that has `tick` must implement it.
    fn on_tick(&mut self, _ctx: &Context) -> Result {
        Err(Failure::traced("this runnable has a tick but does not implement `on_tick`", ""))
    }

    /// Runs when the instance is stopped, but not after a crash.
    fn destroy(&mut self, _ctx: &Context) -> Result {
        Ok(())
    }
}
