//! What a parent holds of a supervised actor. Dropping it stops the actor.

use std::sync::Arc;
use std::time::Duration;

use actix::Addr;
use tokio::sync::{Semaphore, oneshot, watch};

use super::actor::Actor;
use super::host::{ActorMessage, Host};
use crate::model::error::{Error, Result};

/// actix does not bound a mailbox, so a semaphore bounds the messages that wait.
pub(super) const MESSAGES_MAX: usize = 4096;
/// How long a message waits for an actor that is starting.
const START_WAIT: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Health {
    Starting,
    Running,
    /// It crashed for this reason, and will be started again.
    Restarting(Error),
    Stopped,
    /// The reason is an outage, or else of the kind `Unrunnable`.
    Failed(Error),
}

impl Health {
    fn has_ended(&self) -> bool {
        matches!(self, Self::Stopped | Self::Failed(_))
    }
}

/// Watches and stops an actor, whatever its type. Sending it messages takes a [`Child`].
pub struct ActorHandle {
    pub(super) name: String,
    pub(super) health: watch::Receiver<Health>,
    pub(super) first_start: watch::Receiver<Option<Result<()>>>,
    pub(super) stop: watch::Sender<bool>,
}

impl ActorHandle {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn health(&self) -> Health {
        self.health.borrow().clone()
    }

    pub fn watch_health(&self) -> watch::Receiver<Health> {
        self.health.clone()
    }

    /// Why the actor gave up, with its name.
    pub fn failure(&self) -> Option<Error> {
        if let Health::Failed(reason) = self.health() { Some(reason.at(&self.name)) } else { None }
    }

    /// Waits for the outcome of the first start, and gives the reason if it failed.
    pub async fn started(&self) -> Result<()> {
        let mut outcome = self.first_start.clone();
        outcome.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone()).unwrap_or(Ok(()))
    }

    pub fn ask_to_stop(&self) {
        self.stop.send_replace(true);
    }

    pub fn ended(&self) -> impl Future<Output = ()> + use<> {
        let mut health = self.health.clone();
        async move { drop(health.wait_for(Health::has_ended).await) }
    }
}

/// Stops the actors together, and returns once each has finished its work or been given up on.
pub async fn stop_all<'a>(handles: impl IntoIterator<Item = &'a ActorHandle>) {
    let stopping: Vec<_> = handles.into_iter().collect();
    stopping.iter().for_each(|handle| handle.ask_to_stop());
    for handle in stopping {
        handle.ended().await;
    }
}

pub struct Child<A: Actor> {
    pub handle: ActorHandle,
    pub(super) address: watch::Receiver<Option<Addr<Host<A>>>>,
    pub(super) admission: Arc<Semaphore>,
}

impl<A: Actor> Child<A> {
    /// Runs `question` with the actor. Once sent it runs to its end, even if the caller goes away.
    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl AsyncFnOnce(&mut A) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let unavailable = |state: &str| Error::unavailable(format!("{} {state}; try again", self.handle.name));
        let permit = self.admission.clone().try_acquire_owned();
        let permit = permit.map_err(|_| unavailable(&format!("is overloaded with {MESSAGES_MAX} requests")))?;
        let mut address = self.address.clone();
        let address = tokio::time::timeout(START_WAIT, address.wait_for(Option::is_some)).await;
        let address =
            address.ok().and_then(|address| address.ok()?.clone()).ok_or_else(|| unavailable("is not running"))?;
        let (reply, answer) = oneshot::channel();
        address.do_send(ActorMessage::new(async move |actor| {
            let _ = reply.send(question(actor).await);
            drop(permit);
        }));
        answer.await.unwrap_or_else(|_| Err(unavailable("stopped before it answered")))
    }
}
