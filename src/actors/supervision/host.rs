//! Runs one life of an [`Actor`] as an actix actor, and shows its supervisor whether it makes progress.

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
pub struct Pulse(AtomicU64);

impl Pulse {
    fn beat(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }

    /// Identifies the section in progress.
    pub fn inside(&self) -> Option<u64> {
        Some(self.0.load(Ordering::Relaxed)).filter(|count| count % 2 == 1)
    }
}

#[derive(Default)]
pub struct Vitals {
    /// Around each stretch in which the actor holds its thread.
    pub running: Pulse,
    /// Around its start, and each message and turn, waiting included.
    pub working: Pulse,
}

thread_local! {
    /// The vitals of the actor that has the thread.
    static CURRENT: RefCell<Option<Arc<Vitals>>> = const { RefCell::new(None) };
}

/// Tells the supervisor that the actor which has this thread is getting on with long work.
pub fn show_progress() {
    CURRENT.with_borrow(|vitals| {
        for pulse in vitals.iter().flat_map(|vitals| [&vitals.running, &vitals.working]) {
            pulse.0.fetch_add(2, Ordering::Relaxed);
        }
    });
}

type Work<A> = Box<dyn for<'a> FnOnce(&'a mut A) -> LocalBoxFuture<'a, Result<Option<Wake>, Exit>> + Send>;

/// A message: a function to run with the actor.
pub struct Letter<A>(Work<A>);

impl<A: Actor> Letter<A> {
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

impl<A> Message for Letter<A> {
    type Result = ();
}

pub struct Host<A> {
    /// Absent while a letter has it, and the context then holds every other letter back.
    actor: Option<A>,
    /// actix may poll a wake between taking a letter and holding all else back. The turn then follows that letter.
    is_turn_due: bool,
    vitals: Arc<Vitals>,
    exit: Rc<Cell<Option<Exit>>>,
}

impl<A: Actor> actix::Actor for Host<A> {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.handle(Letter::turn(), ctx);
    }
}

impl<A: Actor> Handler<Letter<A>> for Host<A> {
    type Result = ();

    fn handle(&mut self, Letter(work): Letter<A>, ctx: &mut Context<Self>) {
        let Some(mut actor) = self.actor.take() else {
            self.is_turn_due = true;
            return;
        };
        self.vitals.working.beat();
        let done = async move {
            let outcome = work(&mut actor).await;
            (actor, outcome)
        };
        ctx.wait(done.into_actor(self).map(|(actor, outcome), host, ctx| {
            host.vitals.working.beat();
            host.actor = Some(actor);
            match outcome {
                Ok(None) if std::mem::take(&mut host.is_turn_due) => host.handle(Letter::turn(), ctx),
                Ok(None) => {}
                Ok(Some(Wake(event))) => {
                    ctx.spawn(event.into_actor(host).map(|(), host, ctx| host.handle(Letter::turn(), ctx)));
                }
                Err(exit) => {
                    host.exit.set(Some(exit));
                    ctx.stop();
                }
            }
        }));
    }
}

/// One life of an actor, on the current thread. `started` gets its address once it has started.
pub async fn live<A: Actor>(args: A::Args, vitals: Arc<Vitals>, started: oneshot::Sender<Addr<Host<A>>>) -> Exit {
    let life = async {
        vitals.working.beat();
        let actor = match A::start(args).await {
            Ok(actor) => actor,
            Err(exit) => return exit,
        };
        vitals.working.beat();
        let (ctx, exit) = (Context::new(), Rc::new(Cell::new(None)));
        let _ = started.send(ctx.address());
        ctx.into_future(Host { actor: Some(actor), is_turn_due: false, vitals: vitals.clone(), exit: exit.clone() })
            .await;
        exit.take().unwrap_or(Exit::Done)
    };
    let mut life = pin!(AssertUnwindSafe(life).catch_unwind());
    let watched = poll_fn(|task| {
        vitals.running.beat();
        CURRENT.set(Some(vitals.clone()));
        let poll = life.as_mut().poll(task);
        CURRENT.set(None);
        vitals.running.beat();
        poll
    });
    watched.await.unwrap_or_else(|panic| Exit::Crashed(describe_panic(&*panic)))
}
