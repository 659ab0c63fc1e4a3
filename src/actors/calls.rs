//! The calls that wait for a procedure. All of its instances take from one queue, so a call never waits
//! behind a slow one while another instance is free, and rescaling drops none.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::supervision::Wake;
use crate::apps::failure::Failure;
use crate::apps::handlers::Reply;
use crate::model::error::{Error, Result};

/// The outer error is the runtime's, and the inner one the handler's.
pub type Answer = Result<Result<Reply, Failure>>;

pub struct WaitingCall {
    pub method: String,
    /// A JSON object.
    pub arguments: String,
    pub reply: oneshot::Sender<Answer>,
}

#[derive(Clone)]
pub struct Calls {
    /// `None` once the procedure has stopped.
    waiting: Arc<Mutex<Option<VecDeque<WaitingCall>>>>,
    arrived: Arc<Notify>,
    waiting_max: usize,
}

impl Calls {
    pub fn new(waiting_max: usize) -> Self {
        Self { waiting: Arc::new(Mutex::new(Some(VecDeque::new()))), arrived: Arc::default(), waiting_max }
    }

    /// A call to a stopped procedure is dropped, which its caller sees.
    pub fn push(&self, call: WaitingCall) -> Result<()> {
        if let Some(waiting) = &mut *self.waiting.lock() {
            if waiting.len() >= self.waiting_max {
                return Err(Error::unavailable(format!(
                    "{} calls are waiting (calls_waiting_max); try again",
                    waiting.len()
                )));
            }
            waiting.push_back(call);
        }
        self.arrived.notify_one();
        Ok(())
    }

    /// The next call whose caller still waits.
    pub fn pop(&self) -> Option<WaitingCall> {
        let mut waiting = self.waiting.lock();
        let waiting = waiting.as_mut()?;
        let call = std::iter::from_fn(|| waiting.pop_front()).find(|call| !call.reply.is_closed());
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
