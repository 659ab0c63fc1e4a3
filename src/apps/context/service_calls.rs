//! A handler's calls to services.

use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Instant;

use serde::de::DeserializeOwned;

use super::{Context, ServiceCall};
use crate::apps::failure::{Failure, Result};
use crate::apps::payload::Request;
use crate::model::event::check_key_size;
use crate::model::names::{Name, ProgramKind};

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

    /// Whether the call that has just ended called a service.
    pub(crate) fn last_call_used_service(&self) -> bool {
        let state = self.0.state.borrow();
        state.last_service_user == state.pending_metrics.calls_ended()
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
        self.operate(|txn, state| {
            state.last_service_user = state.pending_metrics.calls_ended() + 1;
            txn.charge(CALL_OVERHEAD_BYTES + path.len() + body.len());
            Ok(())
        })?;
        let path = path.strip_prefix('/').unwrap_or(path).to_owned();
        Ok((self.0.env.service_client)(
            id,
            Request { method: method.to_owned(), path, body: body.to_vec(), ..Request::default() },
        ))
    }
}
