//! Runs one incarnation of an [`Actor`] as an actix actor, and shows its supervisor whether it makes progress.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use actix::{ActorContext, ActorFutureExt, Addr, AsyncContext, Context, Handler, Message, WrapFuture};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::sync::oneshot;

use super::actor::{Actor, Exit, Wake};
use crate::apps::failure::describe_panic;

/// Counts entries into and exits from a section, so it is odd inside. The same odd count seen again means
/// that the section has not ended; the hot path reads no clock.
#[derive(Default)]
pub struct SectionCounter(AtomicU64);

impl SectionCounter {
    fn advance(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }

    /// Identifies the section in progress.
    pub fn inside(&self) -> Option<u64> {
        Some(self.0.load(Ordering::Relaxed)).filter(|count| count % 2 == 1)
    }
}

#[derive(Default)]
pub struct ProgressCounters {
    /// Its section is each stretch in which the actor holds its thread.
    pub running: SectionCounter,
    /// Its section is the actor's start, and each message and turn, waiting included.
    pub working: SectionCounter,
}

thread_local! {
    /// The progress counters of the actor that has the thread.
    static CURRENT: RefCell<Option<Arc<ProgressCounters>>> = const { RefCell::new(None) };
}

/// Tells the supervisor that the actor which has this thread is getting on with long work.
pub fn show_progress() {
    CURRENT.with_borrow(|counters| {
        for counter in counters.iter().flat_map(|counters| [&counters.running, &counters.working]) {
            counter.0.fetch_add(2, Ordering::Relaxed);
        }
    });
}

type Work<A> = Box<dyn for<'a> FnOnce(&'a mut A) -> LocalBoxFuture<'a, Result<Option<Wake>, Exit>> + Send>;

/// A message: a function to run with the actor.
pub struct ActorMessage<A>(Work<A>);

impl<A: Actor> ActorMessage<A> {
    pub fn new(read: impl AsyncFnOnce(&mut A) + Send + 'static) -> Self {
        Self(Box::new(|actor| Box::pin(read(actor).map(|()| Ok(None)))))
    }

    pub fn stop() -> Self {
        Self(Box::new(|actor| Box::pin(actor.stop().map(|()| Err(Exit::Done)))))
    }

    fn turn() -> Self {
        Self(Box::new(|actor| Box::pin(actor.turn().map(|wake| wake.map(Some)))))
    }
}

impl<A> Message for ActorMessage<A> {
    type Result = ();
}

pub struct Host<A> {
    /// `None` while a message is being handled, and the context then holds every other message back.
    actor: Option<A>,
    /// actix may poll a wake between taking a message and holding all else back. The turn then follows that message.
    is_turn_due: bool,
    counters: Arc<ProgressCounters>,
    exit: Rc<Cell<Option<Exit>>>,
}

impl<A: Actor> actix::Actor for Host<A> {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.handle(ActorMessage::turn(), ctx);
    }
}

impl<A: Actor> Handler<ActorMessage<A>> for Host<A> {
    type Result = ();

    fn handle(&mut self, ActorMessage(work): ActorMessage<A>, ctx: &mut Context<Self>) {
        let Some(mut actor) = self.actor.take() else {
            self.is_turn_due = true;
            return;
        };
        self.counters.working.advance();
        let done = async move {
            let outcome = work(&mut actor).await;
            (actor, outcome)
        };
        ctx.wait(done.into_actor(self).map(|(actor, outcome), host, ctx| {
            host.counters.working.advance();
            host.actor = Some(actor);
            match outcome {
                Ok(None) if std::mem::take(&mut host.is_turn_due) => host.handle(ActorMessage::turn(), ctx),
                Ok(None) => {}
                Ok(Some(Wake(event))) => {
                    ctx.spawn(event.into_actor(host).map(|(), host, ctx| host.handle(ActorMessage::turn(), ctx)));
                }
                Err(exit) => {
                    host.exit.set(Some(exit));
                    ctx.stop();
                }
            }
        }));
    }
}

/// Runs one incarnation of an actor on the current thread. `started` gets its address once it has started.
pub async fn run_incarnation<A: Actor>(
    args: A::Args,
    counters: Arc<ProgressCounters>,
    started: oneshot::Sender<Addr<Host<A>>>,
) -> Exit {
    let incarnation = async {
        counters.working.advance();
        let actor = match A::start(args).await {
            Ok(actor) => actor,
            Err(exit) => return exit,
        };
        counters.working.advance();
        let (ctx, exit) = (Context::new(), Rc::new(Cell::new(None)));
        let _ = started.send(ctx.address());
        ctx.into_future(Host {
            actor: Some(actor),
            is_turn_due: false,
            counters: counters.clone(),
            exit: exit.clone(),
        })
        .await;
        exit.take().unwrap_or(Exit::Done)
    };
    let mut incarnation = pin!(AssertUnwindSafe(incarnation).catch_unwind());
    let watched = poll_fn(|task| {
        counters.running.advance();
        CURRENT.set(Some(counters.clone()));
        let poll = incarnation.as_mut().poll(task);
        CURRENT.set(None);
        counters.running.advance();
        poll
    });
    watched.await.unwrap_or_else(|panic| Exit::Crashed(describe_panic(&*panic)))
}
