//! What an actor implements, how it ends, and how it asks for its next turn.

use std::time::Duration;

use futures_util::future::{LocalBoxFuture, pending, select_all};
use tokio::sync::watch;

use crate::model::error::Error;

/// An actor does one thing at a time: a message, or a turn of its own work.
pub trait Actor: Sized + Unpin + 'static {
    /// What every start of this actor begins from.
    type Args: Clone + Send + 'static;

    /// Names this kind of actor in metrics.
    const ROLE: &'static str;

    /// False for an actor whose work can't be taken up from committed state. Its crash is then its parent's business.
    const RESTARTS: bool = true;

    async fn start(args: Self::Args) -> Result<Self, Exit>;

    /// Does a bounded piece of work, and says when there will be more. Messages are handled between turns.
    async fn turn(&mut self) -> Result<Wake, Exit> {
        Ok(Wake::never())
    }

    /// Runs when the actor is asked to stop, and not when it exits by itself.
    async fn stop(&mut self) {}

    /// Runs on the parent's thread before each restart. `is_stall` means that the actor held its thread too long.
    fn restarting(_args: &Self::Args, _reason: &str, _is_stall: bool) {}
}

/// Why an actor ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Exit {
    Done,
    /// The actor has failed, and is started again.
    Crashed(String),
    /// Like a crash, but the store is at fault and not the actor's work.
    Outage(String),
    /// Starting again would not help; its parent decides what follows.
    GaveUp(String),
}

impl From<Error> for Exit {
    fn from(error: Error) -> Self {
        if error.is_outage() { Self::Outage(error.to_string()) } else { Self::Crashed(error.to_string()) }
    }
}

/// When an actor wants its next turn.
pub struct Wake(pub(super) LocalBoxFuture<'static, ()>);

impl Wake {
    pub fn on(event: impl Future<Output = ()> + 'static) -> Self {
        Self(Box::pin(event))
    }

    pub fn never() -> Self {
        Self::on(pending())
    }

    /// As soon as the other actors on this thread have had their turn.
    pub fn soon() -> Self {
        Self::on(tokio::task::yield_now())
    }

    pub fn after(delay: Duration) -> Self {
        Self::on(tokio::time::sleep(delay))
    }

    /// At the first change that `receiver` has not seen, or when its sender is gone.
    pub fn on_change<T: 'static>(receiver: &watch::Receiver<T>) -> Self {
        let mut receiver = receiver.clone();
        Self::on(async move { drop(receiver.changed().await) })
    }

    pub fn first_of(wakes: impl IntoIterator<Item = Self>) -> Self {
        let events: Vec<_> = wakes.into_iter().map(|wake| wake.0).collect();
        if events.is_empty() { Self::never() } else { Self::on(async { drop(select_all(events).await) }) }
    }
}
