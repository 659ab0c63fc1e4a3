//! Lets a read wait for the PostgreSQL store without blocking an event loop.
//!
//! Reads are synchronous, and in a cluster they may have to ask the database. A future that is wrapped in
//! [`Suspendable`] is polled on a stack of its own. When it reads, that stack is set aside until the answer has come,
//! and the thread serves its other tasks meanwhile.
//!
//! So a read is like an `await`: **no blocking lock may be held across it**, or another task of the same thread could
//! wait for that lock for ever.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::ptr::NonNull;
use std::task::{Context, Poll, Waker, ready};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::sync::oneshot;

/// As large as a thread's. Only the pages that are used take memory.
const STACK_BYTES: usize = 2 << 20;
const SPARE_STACKS_MAX: usize = 16;

/// The signal that a read has its answer. It resolves when its sender is dropped.
pub type Signal = oneshot::Receiver<()>;

thread_local! {
    /// The handle that suspends the running coroutine, if one is running.
    static YIELDER: Cell<Option<NonNull<Yielder<(), Signal>>>> = const { Cell::new(None) };
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
    static FORBIDS_BLOCKING: Cell<bool> = const { Cell::new(false) };
}

/// Makes a debug build panic if a read would block this thread.
pub fn forbid_blocking() {
    FORBIDS_BLOCKING.set(true);
}

/// Within a [`Suspendable`], returns once the signal has come. Elsewhere it returns at once, and the caller blocks.
pub(super) fn until(signal: Signal) {
    let Some(yielder) = YIELDER.get() else {
        debug_assert!(!FORBIDS_BLOCKING.get(), "a read of the store would block an event loop");
        return;
    };
    // SAFETY: the pointer is set only while its coroutine runs, so this call is on that coroutine's stack.
    unsafe { yielder.as_ref() }.suspend(signal);
    YIELDER.set(Some(yielder));
}

/// Puts the outer yielder back when a coroutine suspends, returns or panics.
struct RestoreYielder(Option<NonNull<Yielder<(), Signal>>>);

impl Drop for RestoreYielder {
    fn drop(&mut self) {
        YIELDER.set(self.0);
    }
}

type Polled<T> = (LocalBoxFuture<'static, T>, Poll<T>);

/// One poll of a future, which ends when the reads in it have their answers.
struct OnePoll<T> {
    coroutine: Coroutine<(), Signal, Polled<T>>,
    /// The signal that the poll waits for, or last waited for.
    signal: Option<Signal>,
}

impl<T: 'static> OnePoll<T> {
    fn new(stack: DefaultStack, mut future: LocalBoxFuture<'static, T>, waker: Waker) -> Self {
        let coroutine = Coroutine::with_stack(stack, move |yielder, ()| {
            YIELDER.set(Some(NonNull::from(yielder)));
            let poll = future.poll_unpin(&mut Context::from_waker(&waker));
            (future, poll)
        });
        Self { coroutine, signal: None }
    }

    fn resume(&mut self, context: &mut Context<'_>) -> Poll<Polled<T>> {
        loop {
            if let Some(signal) = &mut self.signal {
                let _ = ready!(signal.poll_unpin(context));
            }
            let _outer = RestoreYielder(YIELDER.take());
            match self.coroutine.resume(()) {
                CoroutineResult::Yield(signal) => self.signal = Some(signal),
                CoroutineResult::Return(polled) => return Poll::Ready(polled),
            }
        }
    }
}

/// A future whose reads of the store suspend its task and not its thread.
pub struct Suspendable<T: 'static> {
    /// The future, while no poll is under way.
    future: Option<LocalBoxFuture<'static, T>>,
    /// The poll that is under way, which owns the future meanwhile.
    polling: Option<OnePoll<T>>,
}

impl<T> Suspendable<T> {
    pub fn new(future: impl Future<Output = T> + 'static) -> Self {
        Self { future: Some(Box::pin(future)), polling: None }
    }
}

impl<T> Future for Suspendable<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let this = self.get_mut();
        loop {
            if let Some(mut future) = this.future.take() {
                let Some(stack) =
                    SPARE_STACKS.with_borrow_mut(Vec::pop).or_else(|| DefaultStack::new(STACK_BYTES).ok())
                else {
                    // Without memory for a stack, blocking is better than failing.
                    let poll = future.poll_unpin(context);
                    this.future = Some(future);
                    return poll;
                };
                this.polling = Some(OnePoll::new(stack, future, context.waker().clone()));
            }
            let Some(mut polling) = this.polling.take() else { return Poll::Pending };
            let Poll::Ready((future, poll)) = polling.resume(context) else {
                this.polling = Some(polling);
                return Poll::Pending;
            };
            let OnePoll { coroutine, signal } = polling;
            SPARE_STACKS.with_borrow_mut(|spare| {
                spare.extend((spare.len() < SPARE_STACKS_MAX).then(|| coroutine.into_stack()));
            });
            this.future = Some(future);
            // A wake-up that came during a read has been used up, so the future must look again.
            if poll.is_ready() || signal.is_none() {
                return poll;
            }
        }
    }
}

impl<T> Drop for Suspendable<T> {
    /// A future expects to be dropped only at an `await`, so a poll that has begun is finished first.
    fn drop(&mut self) {
        if let Some(mut polling) = self.polling.take() {
            tokio::task::spawn_local(std::future::poll_fn(move |context| polling.resume(context).map(drop)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::panic::AssertUnwindSafe;
    use std::rc::Rc;

    use super::*;

    #[test]
    fn other_tasks_run_during_a_read_and_no_wake_up_is_lost() {
        actix::System::new().block_on(async {
            let ((answer, signal), (early, awaited)) = (oneshot::channel(), oneshot::channel());
            let reader = actix::spawn(Suspendable::new(async { tokio::join!(awaited, async { until(signal) }).0 }));
            tokio::task::yield_now().await;
            early.send(7).unwrap();
            tokio::task::yield_now().await;
            assert!(!reader.is_finished());
            drop(answer);
            assert_eq!(reader.await.unwrap(), Ok(7));
        });
    }

    #[test]
    fn a_future_that_is_dropped_during_a_read_runs_to_its_next_await() {
        actix::System::new().block_on(async {
            let ((answer, signal), (alive, dropped)) = (oneshot::channel(), oneshot::channel::<()>());
            let steps = Rc::new(Cell::new(0));
            let counted = steps.clone();
            let reader = Suspendable::new(async move {
                let _alive = alive;
                until(signal);
                counted.set(1);
                std::future::pending::<()>().await;
                counted.set(2);
            });
            assert_eq!((reader.now_or_never(), steps.get()), (None, 0));
            drop(answer);
            assert_eq!((dropped.await.ok(), steps.get()), (None, 1));
        });
    }

    #[test]
    fn a_panic_reaches_the_caller_and_leaves_no_yielder_behind() {
        let failing = Suspendable::<()>::new(async { panic!("on purpose") });
        assert!(AssertUnwindSafe(failing).catch_unwind().now_or_never().unwrap().is_err());
        assert!(YIELDER.get().is_none());
    }
}
