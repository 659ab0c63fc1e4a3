//! Watches one actor through all of its incarnations.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use actix::Addr;
use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::time::MissedTickBehavior;

use super::actor::{Actor, Exit};
use super::child::{ActorHandle, Child, Health, MESSAGES_MAX};
use super::host::{ActorMessage, Host, ProgressCounters, SectionCounter, run_incarnation};
use super::pool::{ThreadLease, ThreadPool};
use crate::model::error::{Error, Result};
use crate::model::log_line::one_line;
use crate::storage::engine::store::Store;

const BACKOFF_MIN: Duration = Duration::from_millis(50);
const BACKOFF_MAX: Duration = Duration::from_secs(10);
/// A thread that is stuck can't be ended, only left behind, so an actor gives up once it has this many.
const STUCK_THREADS_MAX: usize = 3;
/// Enough threads for each actor that is placed in the system pool to have its own.
const SYSTEM_THREADS_MAX: usize = 10;
/// An actor's progress counters are checked this often within one stall limit.
const CHECKS_PER_STALL: u32 = 4;
/// An actor that waits may be waiting for a slow disk or for its own children, so it gets this many limits.
const WAITING_STALLS_MAX: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// On the parent's thread; the actor must not block it.
    WithParent,
    /// On a thread apart from user code, for housekeeping that reads the disk or must be on time.
    SystemPool,
    /// On a thread for user code.
    UserPool,
}

#[derive(Clone)]
pub struct Supervision {
    pub user_pool: ThreadPool,
    system_pool: ThreadPool,
    /// The number of restarts, by the actors' role.
    restarts: Arc<Mutex<BTreeMap<&'static str, u64>>>,
    /// How long an actor may hold its thread.
    pub stall_limit: Duration,
    /// The time in which this store does not answer counts against no actor.
    store: Option<Arc<dyn Store>>,
}

impl Supervision {
    pub fn new(threads_max: usize, stall_limit: Duration) -> Self {
        Self {
            user_pool: ThreadPool::new(threads_max),
            system_pool: ThreadPool::new(SYSTEM_THREADS_MAX).with_io(),
            restarts: Arc::default(),
            stall_limit,
            store: None,
        }
    }

    pub fn with_store(self, store: Arc<dyn Store>) -> Self {
        Self { store: Some(store), ..self }
    }

    /// How often actors of each role have been restarted.
    pub fn restarts(&self) -> BTreeMap<&'static str, u64> {
        self.restarts.lock().clone()
    }

    /// Spawns one of the server's own services, and waits until it has started.
    pub async fn start<A: Actor>(&self, placement: Placement, args: A::Args) -> Result<Child<A>> {
        let child = self.spawn(format!("the {} service", A::ROLE), placement, args);
        child.handle.started().await.map_err(|reason| Error::internal(&reason.message)).map(|()| child)
    }

    pub fn spawn<A: Actor>(&self, name: String, placement: Placement, args: A::Args) -> Child<A> {
        self.restarts.lock().entry(A::ROLE).or_default();
        let (health, health_seen) = watch::channel(Health::Starting);
        let (address, address_seen) = watch::channel(None);
        let (first_start, first_start_seen) = watch::channel(None);
        let (stop, stop_asked) = watch::channel(false);
        let supervisor = Supervisor::<A> {
            name: name.clone(),
            supervision: self.clone(),
            placement,
            args,
            health,
            first_start,
            address,
            stop_asked,
        };
        // The actor's handle sees this task end, through the health channel.
        actix::spawn(supervisor.run());
        let handle = ActorHandle { name, health: health_seen, first_start: first_start_seen, stop };
        Child { handle, address: address_seen, admission: Arc::new(Semaphore::new(MESSAGES_MAX)) }
    }
}

struct Supervisor<A: Actor> {
    name: String,
    supervision: Supervision,
    placement: Placement,
    args: A::Args,
    health: watch::Sender<Health>,
    first_start: watch::Sender<Option<Result<()>>>,
    address: watch::Sender<Option<Addr<Host<A>>>>,
    stop_asked: watch::Receiver<bool>,
}

/// Resolves once the parent asks for a stop, or is gone.
async fn stop_asked(mut asked: watch::Receiver<bool>) {
    let _ = asked.wait_for(|stop| *stop).await;
}

impl<A: Actor> Supervisor<A> {
    async fn run(self) {
        let (mut backoff, mut stuck) = (BACKOFF_MIN, Vec::<Weak<ProgressCounters>>::new());
        let end = loop {
            let began = Instant::now();
            let stuck_before = stuck.len();
            let exit = self.watch_incarnation(&mut stuck).await;
            let is_stall = stuck.len() > stuck_before;
            // An incarnation's counters are freed when its thread is no longer stuck.
            stuck.retain(|counters| counters.strong_count() > 0);
            self.address.send_replace(None);
            let (reason, restarts) = match exit {
                Exit::Done => break Health::Stopped,
                Exit::Crashed(reason) => (Error::unrunnable(reason), A::RESTARTS),
                Exit::Outage(reason) => (Error::outage(reason), A::RESTARTS),
                Exit::GaveUp(reason) => (Error::unrunnable(reason), false),
            };
            self.report_start(Err(reason.clone()));
            if !restarts || stuck.len() >= STUCK_THREADS_MAX {
                break Health::Failed(reason);
            }
            if began.elapsed() > BACKOFF_MAX {
                backoff = BACKOFF_MIN;
            }
            tracing::warn!(
                "{} ended, and restarts in {} ms: {}",
                self.name,
                backoff.as_millis(),
                one_line(&reason.message)
            );
            *self.supervision.restarts.lock().entry(A::ROLE).or_default() += 1;
            A::restarting(&self.args, &reason.message, is_stall);
            self.health.send_replace(Health::Restarting(reason));
            if tokio::time::timeout(backoff, stop_asked(self.stop_asked.clone())).await.is_ok() {
                break Health::Stopped;
            }
            backoff = BACKOFF_MAX.min(backoff * 2);
        };
        self.health.send_replace(end);
    }

    fn report_start(&self, outcome: Result<()>) {
        self.first_start.send_modify(|first| *first = first.take().or(Some(outcome)));
    }

    async fn watch_incarnation(&self, stuck: &mut Vec<Weak<ProgressCounters>>) -> Exit {
        let pool = match self.placement {
            Placement::WithParent => None,
            Placement::SystemPool => Some(&self.supervision.system_pool),
            Placement::UserPool => Some(&self.supervision.user_pool),
        };
        let lease = match pool.map(ThreadPool::lease_thread).transpose() {
            Ok(lease) => lease,
            Err(error) => return error.into(),
        };
        let counters = Arc::new(ProgressCounters::default());
        let (started, mut address) = oneshot::channel();
        let mut ended = begin_incarnation::<A>(lease.as_ref(), self.args.clone(), counters.clone(), started);

        let limit = self.supervision.stall_limit;
        let mut checks = tokio::time::interval(limit / CHECKS_PER_STALL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut running, mut working) = (StallCounter::default(), StallCounter::default());
        let (mut is_starting, mut is_stopping) = (true, false);
        loop {
            tokio::select! {
                // In this order, so that an actor which ends right after its start still counts as started.
                biased;
                address = &mut address, if is_starting => {
                    is_starting = false;
                    if let Ok(address) = address {
                        self.address.send_replace(Some(address));
                        self.health.send_replace(Health::Running);
                        self.report_start(Ok(()));
                    }
                }
                exit = &mut ended => return exit.unwrap_or_else(|_| Exit::Crashed("its thread ended".to_owned())),
                () = stop_asked(self.stop_asked.clone()), if !is_starting && !is_stopping => {
                    is_stopping = true;
                    self.address.borrow().iter().for_each(|address| address.do_send(ActorMessage::stop()));
                }
                Some(()) = OptionFuture::from(lease.as_ref().map(ThreadLease::lost)) => {
                    return Exit::Crashed("another instance blocked the thread that they share".to_owned());
                }
                _ = checks.tick() => {
                    if self.supervision.store.as_ref().is_some_and(|store| store.is_stalled()) {
                        continue;
                    }
                    if running.check(&counters.running) >= CHECKS_PER_STALL {
                        stuck.push(Arc::downgrade(&counters));
                        lease.iter().for_each(ThreadLease::abandon);
                        return Exit::Crashed(format!("it held its thread for over {} ms without returning", limit.as_millis()));
                    }
                    if working.check(&counters.working) >= CHECKS_PER_STALL * WAITING_STALLS_MAX {
                        return Exit::Crashed(format!("it made no progress for {} ms", (limit * WAITING_STALLS_MAX).as_millis()));
                    }
                }
            }
        }
    }
}

/// Dropping the returned receiver ends the incarnation at its next await.
fn begin_incarnation<A: Actor>(
    lease: Option<&ThreadLease>,
    args: A::Args,
    counters: Arc<ProgressCounters>,
    started: oneshot::Sender<Addr<Host<A>>>,
) -> oneshot::Receiver<Exit> {
    let (mut report, ended) = oneshot::channel();
    let begin = move || {
        actix::spawn(async move {
            let exit = tokio::select! {
                biased;
                () = report.closed() => return,
                exit = run_incarnation::<A>(args, counters, started) => exit,
            };
            let _ = report.send(exit);
        });
    };
    match lease {
        Some(lease) => lease.spawn(begin),
        None => begin(),
    }
    ended
}

/// Counts the checks for which an actor has stayed inside the same section.
#[derive(Default)]
struct StallCounter {
    section: Option<u64>,
    checks: u32,
}

impl StallCounter {
    fn check(&mut self, counter: &SectionCounter) -> u32 {
        let section = counter.inside();
        self.checks = if section.is_some() && section == self.section { self.checks + 1 } else { 0 };
        self.section = section;
        self.checks
    }
}
