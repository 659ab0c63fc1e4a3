//! The calls that wait for a procedure or a runnable. All of its instances take from one queue, so a call never
//! waits behind a slow one while another instance is free, and rescaling drops none.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::actors::supervision::Wake;
use crate::apps::failure::Failure;
use crate::apps::payload::Reply;
use crate::model::error::{Error, Result};

/// The outer error is the runtime's, and the inner one the handler's.
pub type Answer = Result<Result<Reply, Failure>>;

pub struct WaitingCall<T> {
    pub request: T,
    pub reply: oneshot::Sender<Answer>,
    is_claimed: Arc<AtomicBool>,
}

/// The caller's side of a call. Dropping it withdraws a call that has not begun.
pub struct CallTicket {
    answer: oneshot::Receiver<Answer>,
    /// Set by the instance that takes the call, or by the caller that gives up: whichever comes first.
    is_claimed: Arc<AtomicBool>,
    /// The queue's flag of the same name. It is `Some` while the call may be in the queue.
    has_withdrawn: Option<Arc<AtomicBool>>,
}

impl Drop for CallTicket {
    fn drop(&mut self) {
        if let Some(has_withdrawn) = &self.has_withdrawn {
            self.answer.close();
            has_withdrawn.store(true, Ordering::SeqCst);
        }
    }
}

impl CallTicket {
    pub async fn answer(&mut self) -> Answer {
        let answer = (&mut self.answer).await;
        self.has_withdrawn = None;
        answer.unwrap_or_else(|_| Err(Error::unavailable("it stopped before it answered")))
    }

    /// Waits `limit` for an instance to take the call, and as long again for the answer if one has taken it.
    pub async fn answer_within(mut self, limit: Duration) -> Answer {
        let limit_ms = limit.as_millis();
        match tokio::time::timeout(limit, self.answer()).await {
            Ok(answer) => answer,
            Err(_) if !self.is_claimed.swap(true, Ordering::SeqCst) => {
                Err(Error::unavailable(format!("no instance was free within {limit_ms} ms; the call was not run")))
            }
            Err(_) => {
                let answer = tokio::time::timeout(limit, self.answer()).await;
                answer.unwrap_or_else(|_| Err(Error::unavailable(format!("it did not answer within {limit_ms} ms"))))
            }
        }
    }
}

pub struct CallQueue<T> {
    /// `None` once the program has stopped.
    waiting: Mutex<Option<VecDeque<WaitingCall<T>>>>,
    arrived: Arc<Notify>,
    waiting_max: usize,
    /// Whether a caller has given up since the last push. The next push then removes the withdrawn calls.
    has_withdrawn: Arc<AtomicBool>,
}

impl<T> CallQueue<T> {
    pub fn new(waiting_max: usize) -> Arc<Self> {
        Arc::new(Self {
            waiting: Mutex::new(Some(VecDeque::new())),
            arrived: Arc::default(),
            waiting_max,
            has_withdrawn: Arc::default(),
        })
    }

    /// A call to a stopped program is dropped, which its caller sees.
    pub fn push(&self, request: T) -> Result<CallTicket> {
        let ((reply, answer), is_claimed) = (oneshot::channel(), Arc::<AtomicBool>::default());
        if let Some(waiting) = &mut *self.waiting.lock() {
            if self.has_withdrawn.load(Ordering::SeqCst) && self.has_withdrawn.swap(false, Ordering::SeqCst) {
                waiting.retain(|call| !call.reply.is_closed());
            }
            if waiting.len() >= self.waiting_max {
                return Err(Error::unavailable(format!(
                    "{} calls are waiting (calls_waiting_max); try again",
                    waiting.len()
                )));
            }
            waiting.push_back(WaitingCall { request, reply, is_claimed: is_claimed.clone() });
        }
        self.arrived.notify_one();
        Ok(CallTicket { answer, is_claimed, has_withdrawn: Some(self.has_withdrawn.clone()) })
    }

    /// The next call whose caller still waits.
    pub fn pop(&self) -> Option<WaitingCall<T>> {
        let mut waiting = self.waiting.lock();
        let waiting = waiting.as_mut()?;
        let claim = |call: &WaitingCall<T>| !call.reply.is_closed() && !call.is_claimed.swap(true, Ordering::SeqCst);
        let call = std::iter::from_fn(|| waiting.pop_front()).find(claim);
        if !waiting.is_empty() {
            // Notifications do not add up, so each taker wakes the next.
            self.arrived.notify_one();
        }
        call
    }

    pub fn arrival(&self) -> Wake {
        Wake::on(self.arrived.clone().notified_owned())
    }

    pub fn close(&self) {
        self.waiting.lock().take();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::error::Kind;
    use crate::model::settings::Settings;

    #[tokio::test]
    async fn a_call_that_no_instance_takes_in_time_is_refused_and_never_runs() {
        let limit = Settings::from_flags(&["--call-timeout-ms=5", "--stall-timeout-ms=100"]).stall_limit();
        let calls = CallQueue::<()>::new(1);
        let refusal = calls.push(()).unwrap().answer_within(limit).await.err().unwrap();
        assert_eq!(refusal.kind, Kind::Unavailable);
        assert_eq!(refusal.message, "no instance was free within 110 ms; the call was not run");
        assert!(calls.pop().is_none());
    }
}
