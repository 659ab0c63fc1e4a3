//! What becomes of a handler whose client hangs up.

use std::pin::Pin;
use std::task::{Context, Poll};

use actix_web::HttpResponse;
use futures_util::future::LocalBoxFuture;

use super::state::State;
use super::tasks;
use crate::control::admission::Permit;

/// A handler at work, with its permit. When a client hangs up, actix drops this future. Unless the handler
/// `is_cancellable`, it then goes on as a task and keeps the permit.
pub struct RunningHandler {
    unfinished: Option<(LocalBoxFuture<'static, HttpResponse>, Permit)>,
    is_cancellable: bool,
    state: State,
}

impl RunningHandler {
    pub fn new(
        handler: LocalBoxFuture<'static, HttpResponse>,
        permit: Permit,
        is_cancellable: bool,
        state: State,
    ) -> Self {
        Self { unfinished: Some((handler, permit)), is_cancellable, state }
    }
}

impl Future for RunningHandler {
    type Output = HttpResponse;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<HttpResponse> {
        // The handler is taken out while it is polled, so that after a panic it does not go on as a task.
        let Some((mut handler, permit)) = self.unfinished.take() else { return Poll::Pending };
        let response = handler.as_mut().poll(context);
        self.unfinished = response.is_pending().then_some((handler, permit));
        response
    }
}

impl Drop for RunningHandler {
    fn drop(&mut self) {
        if let Some((handler, permit)) = self.unfinished.take()
            && !(self.is_cancellable || *self.state.root.stopping.borrow())
        {
            tasks::spawn(&self.state, async move {
                handler.await;
                drop(permit);
            });
        }
    }
}
