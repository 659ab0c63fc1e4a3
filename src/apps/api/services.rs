//! Custom services: long-running runnables that answer requests over HTTP and from other programs.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Instant;

use futures_util::future::LocalBoxFuture;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::handlers::{Reply, unmarked};
use crate::apps::context::Context;
use crate::apps::failure::{Failure, Result};
use crate::model::event::check_key_size;
use crate::model::names::{Name, ProgramId, ProgramKind};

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

/// A request to a service.
#[derive(Debug, Default)]
pub struct Request {
    pub(crate) method: String,
    pub(crate) path: String,
    pub(crate) query: BTreeMap<String, String>,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) body: Vec<u8>,
    /// Whether the call must fail if it writes, because its caller may only read.
    pub(crate) is_read_only: bool,
}

impl Request {
    /// The HTTP method. A program's call is a `POST` if it has a body, and otherwise a `GET`.
    pub fn method(&self) -> &str {
        &self.method
    }

    /// The decoded path within the runnable, without a leading slash.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The query's parameters.
    pub fn query(&self) -> &BTreeMap<String, String> {
        &self.query
    }

    /// The headers, with lower-case names and without credentials.
    pub fn headers(&self) -> &BTreeMap<String, String> {
        &self.headers
    }

    /// The body.
    pub fn bytes(&self) -> &[u8] {
        &self.body
    }

    /// The body without a byte-order mark, and with U+FFFD for whatever is not UTF-8.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(unmarked(&self.body))
    }

    /// The body parsed as JSON. If it does not fit `T`, the failure has the status 400.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        serde_json::from_slice(unmarked(&self.body))
            .map_err(|error| Failure::with_status(400, format!("bad body: {error}")))
    }
}

/// A service's reply, or the HTTP status and message of its failure. It needs no runtime to be polled.
pub type ServiceCall = LocalBoxFuture<'static, std::result::Result<Reply, (u16, String)>>;

/// Sends a request to a service.
pub type ServiceClient = Box<dyn Fn(ProgramId, Request) -> ServiceCall>;

impl Context {
    /// Calls a service of this application, or `App.Service`, and waits for its reply on this thread. The
    /// service works in a transaction of its own, and may be called again if this one is repeated.
    #[track_caller]
    pub fn call_service<T: DeserializeOwned>(&self, service: &str, path: &str, body: Option<&[u8]>) -> Result<T> {
        struct Unpark(std::thread::Thread);
        impl Wake for Unpark {
            fn wake(self: Arc<Self>) {
                self.0.unpark();
            }
        }
        let (mut call, timeout) = (self.begin_service_call(service, path, body)?, self.settings().call_timeout());
        let (waker, deadline) = (Waker::from(Arc::new(Unpark(std::thread::current()))), Instant::now() + timeout);
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            match call.as_mut().poll(&mut std::task::Context::from_waker(&waker)) {
                Poll::Ready(Ok(reply)) => return Ok(serde_json::from_slice(&reply.0)?),
                Poll::Ready(Err((_, message))) => return Err(Failure::new(message)),
                Poll::Pending => std::thread::park_timeout(left),
            }
        }
        Err(Failure::new(format!(
            "service {service} did not answer within {} ms (call_timeout_ms)",
            timeout.as_millis()
        )))
    }

    pub(crate) fn begin_service_call(
        &self,
        service: &str,
        path: &str,
        body: Option<&[u8]>,
    ) -> crate::model::error::Result<ServiceCall> {
        let (app, name) = match service.split_once('.') {
            Some((app, name)) => (self.namespace().app(Name::parse("application", app)?), name),
            None => (self.component().program.app.clone(), service),
        };
        let id = app.program(ProgramKind::Service, Name::parse("service", name)?);
        check_key_size("path", path.as_bytes())?;
        let (method, body) = body.map_or(("GET", [].as_slice()), |body| ("POST", body));
        self.check_value_size("body", body)?;
        const CALL_OVERHEAD_BYTES: usize = 1024;
        self.operate(|txn, _| {
            txn.charge(CALL_OVERHEAD_BYTES + path.len() + body.len());
            Ok(())
        })?;
        let path = path.strip_prefix('/').unwrap_or(path).to_owned();
        Ok(self.service_client()(
            id,
            Request { method: method.to_owned(), path, body: body.to_vec(), ..Request::default() },
        ))
    }
}
