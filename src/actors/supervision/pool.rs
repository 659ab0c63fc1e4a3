//! A pool of threads for actors. An instance of user code stays on one thread until it ends, because a JavaScript
//! runtime must. Each actor gets a thread of its own until the bound is reached, so that one that loops delays no
//! other.

use std::sync::{Arc, Weak};
use std::time::Duration;

use actix::{Arbiter, ArbiterHandle};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot, watch};

use crate::model::error::{Error, Result};

/// The allowance for stuck threads, beyond that for a full set of threads that are still ending.
const SPARE_THREADS: usize = 16;

#[derive(Clone)]
pub struct ThreadPool {
    workers: Arc<Mutex<Vec<Weak<PoolThread>>>>,
    /// Each thread holds a permit until it really ends, which a stuck one may never do.
    threads: Arc<Semaphore>,
    threads_max: usize,
    /// Without an I/O driver a thread needs no file descriptors.
    has_io: bool,
}

struct PoolThread {
    arbiter: ArbiterHandle,
    is_lost: watch::Sender<bool>,
    id: ThreadId,
}

/// The kernel's id of a thread, for as long as the thread runs. Afterwards another thread may get the same id.
type ThreadId = Arc<Mutex<Option<libc::pid_t>>>;

/// Publishes the id of the thread that makes it, until it is dropped there.
struct ThreadIdGuard(ThreadId);

impl ThreadIdGuard {
    fn new(id: ThreadId) -> Self {
        // SAFETY: the call has no arguments, and can't fail.
        *id.lock() = Some(unsafe { libc::gettid() });
        Self(id)
    }
}

impl Drop for ThreadIdGuard {
    fn drop(&mut self) {
        *self.0.lock() = None;
    }
}

impl Drop for PoolThread {
    fn drop(&mut self) {
        self.arbiter.stop();
    }
}

/// The right to run on a thread. The thread ends when its last lease is dropped.
pub struct ThreadLease(Arc<PoolThread>);

impl ThreadLease {
    pub fn spawn(&self, work: impl FnOnce() + Send + 'static) {
        self.0.arbiter.spawn_fn(work);
    }

    /// Gives the thread up as stuck: it gets no new leases, and the actors that share it restart on others. It
    /// can't be ended, but from now on it runs only when a core has nothing else to do.
    pub fn abandon(&self) {
        self.0.is_lost.send_replace(true);
        if let Some(id) = *self.0.id.lock() {
            // SAFETY: a struct of numbers may be zero, and the call only reads it. The lock keeps the thread alive.
            if unsafe { libc::sched_setscheduler(id, libc::SCHED_IDLE, &std::mem::zeroed()) } != 0 {
                tracing::warn!("can't lower the priority of a stuck thread: {}", std::io::Error::last_os_error());
            }
        }
    }

    pub async fn lost(&self) {
        let _ = self.0.is_lost.subscribe().wait_for(|is_lost| *is_lost).await;
    }
}

impl ThreadPool {
    pub fn new(threads_max: usize) -> Self {
        Self {
            workers: Arc::default(),
            threads: Arc::new(Semaphore::new(2 * threads_max + SPARE_THREADS)),
            threads_max,
            has_io: false,
        }
    }

    /// For threads whose actors use sockets.
    pub fn with_io(self) -> Self {
        Self { has_io: true, ..self }
    }

    pub fn lease_thread(&self) -> Result<ThreadLease> {
        let mut workers = self.workers.lock();
        workers.retain(|worker| worker.upgrade().is_some_and(|worker| !*worker.is_lost.borrow()));
        if workers.len() >= self.threads_max
            && let Some(least_busy) = workers.iter().min_by_key(|worker| worker.strong_count()).and_then(Weak::upgrade)
        {
            return Ok(ThreadLease(least_busy));
        }
        let worker = Arc::new(self.start_worker()?);
        workers.push(Arc::downgrade(&worker));
        Ok(ThreadLease(worker))
    }

    fn start_worker(&self) -> Result<PoolThread> {
        let stuck = |_| Error::unavailable("too many threads are stuck in user code; restart the server");
        let permit = self.threads.clone().try_acquire_owned().map_err(stuck)?;
        let has_io = self.has_io;
        let runtime = move || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            if has_io { builder.enable_all() } else { builder.enable_time() }.build()
        };
        let arbiter = Arbiter::builder().name(|_, number| format!("user-{number}")).runtime(runtime).try_build();
        let arbiter = arbiter.map_err(|error| Error::unavailable(format!("can't start a thread: {error}")))?.handle();
        let id = ThreadId::default();
        let own_id = id.clone();
        arbiter.spawn(async move {
            let _held = (permit, ThreadIdGuard::new(own_id));
            std::future::pending::<()>().await;
        });
        Ok(PoolThread { arbiter, is_lost: watch::Sender::new(false), id })
    }

    /// Runs user code once, outside any actor. `None` means that it did not return within `limit`.
    pub async fn run<T: Send + 'static>(
        &self,
        limit: Duration,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Option<T>> {
        let (lease, (reply, result)) = (self.lease_thread()?, oneshot::channel());
        lease.spawn(move || drop(reply.send(work())));
        match tokio::time::timeout(limit, result).await {
            Ok(result) => result.map(Some).map_err(|_| Error::internal("a thread for user code panicked")),
            Err(_) => {
                lease.abandon();
                Ok(None)
            }
        }
    }
}
