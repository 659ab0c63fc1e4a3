use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::task::coop::unconstrained;

use super::{Actor, Child, Exit, Health, Placement, Supervision, Wake, stop_all};
use crate::model::error::{Kind, Result};

type CallLog = Arc<Mutex<Vec<&'static str>>>;

struct Probe {
    calls: CallLog,
    count: u32,
}

impl Actor for Probe {
    const ROLE: &str = "probe";
    type Args = CallLog;

    async fn start(calls: CallLog) -> Result<Self, Exit> {
        calls.lock().push("start");
        Ok(Self { calls, count: 0 })
    }

    async fn stop(&mut self) {
        self.calls.lock().push("stop");
    }
}

fn supervision(threads_max: usize, stall_ms: u64) -> Supervision {
    Supervision::new(threads_max, Duration::from_millis(stall_ms))
}

fn probe(supervision: &Supervision, placement: Placement) -> (Child<Probe>, CallLog) {
    let calls = CallLog::default();
    (supervision.spawn("probe".to_owned(), placement, calls.clone()), calls)
}

async fn bump(child: &Child<Probe>) -> Result<u32> {
    let bump = async |probe: &mut Probe| {
        probe.count += 1;
        Ok(probe.count)
    };
    child.ask(bump).await
}

async fn until(is_reached: impl Fn() -> bool) {
    let wait = async {
        while !is_reached() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
}

async fn started(child: &Child<Probe>, calls: &CallLog, times: usize) {
    until(|| calls.lock().len() >= times && child.handle.health() == Health::Running).await;
}

/// Blocks the actor's thread until the sender of `release` is dropped.
async fn block(child: &Child<Probe>, release: Receiver<()>) {
    let blocked = child.ask(async move |_| Ok(release.recv()));
    let _ = tokio::time::timeout(Duration::from_millis(20), blocked).await;
}

#[test]
fn a_panic_restarts_the_actor_from_its_args() {
    actix::System::new().block_on(async {
        for placement in [Placement::WithParent, Placement::UserPool] {
            let (child, calls) = probe(&supervision(1, 60_000), placement);
            assert_eq!((bump(&child).await, bump(&child).await), (Ok(1), Ok(2)));
            assert_eq!(child.ask::<()>(async |_| panic!("on purpose")).await.unwrap_err().kind, Kind::Unavailable);
            started(&child, &calls, 2).await;
            assert_eq!(bump(&child).await, Ok(1));
            stop_all([&child.handle]).await;
            assert_eq!(*calls.lock(), ["start", "start", "stop"]);
            assert_eq!(bump(&child).await.unwrap_err().kind, Kind::Unavailable);
        }
    });
}

#[test]
fn dropping_a_child_stops_it() {
    actix::System::new().block_on(async {
        let (child, calls) = probe(&supervision(1, 60_000), Placement::UserPool);
        drop(child);
        until(|| *calls.lock() == ["start", "stop"]).await;
    });
}

#[test]
fn a_message_too_many_is_refused_and_never_runs() {
    actix::System::new().block_on(async {
        let (child, _) = probe(&supervision(1, 60_000), Placement::WithParent);
        child.handle.started().await.unwrap();
        // The actor shares this thread, so it reads no message before the next await.
        let send = || unconstrained(bump(&child)).now_or_never();
        (0..4096).for_each(|_| assert_eq!(send(), None));
        let refusal = send().unwrap().unwrap_err();
        assert!(refusal.kind == Kind::Unavailable && refusal.message.contains("probe is overloaded"), "{refusal}");
        until(|| child.admission.available_permits() > 0).await;
        assert_eq!(bump(&child).await, Ok(4097));
    });
}

#[test]
fn an_actor_that_waits_for_ever_is_restarted() {
    actix::System::new().block_on(async {
        let (child, calls) = probe(&supervision(1, 40), Placement::WithParent);
        assert!(child.ask::<()>(async |_| std::future::pending().await).await.is_err());
        started(&child, &calls, 2).await;
    });
}

#[test]
fn a_blocked_thread_is_left_behind_until_the_actor_has_lost_three() {
    actix::System::new().block_on(async {
        let supervision = supervision(1, 400);
        let ((stuck, stuck_calls), (neighbour, calls)) =
            (probe(&supervision, Placement::UserPool), probe(&supervision, Placement::UserPool));
        let mut releases = Vec::new();
        for incarnation in 1..=3 {
            started(&stuck, &stuck_calls, incarnation).await;
            started(&neighbour, &calls, incarnation).await;
            let (release, released) = channel();
            releases.push(release);
            block(&stuck, released).await;
        }
        stuck.handle.ended().await;
        assert!(matches!(stuck.handle.health(), Health::Failed(reason) if reason.message.contains("held its thread")));
        started(&neighbour, &calls, 4).await;
        assert_eq!(bump(&neighbour).await, Ok(1));
    });
}

/// Counts its turns, and has one for each change of its channel.
struct Ticker(tokio::sync::watch::Receiver<()>, u32);

impl Actor for Ticker {
    const ROLE: &str = "ticker";
    type Args = tokio::sync::watch::Receiver<()>;

    async fn start(changes: Self::Args) -> Result<Self, Exit> {
        Ok(Self(changes, 0))
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        self.0.mark_unchanged();
        self.1 += 1;
        Ok(Wake::on_change(&self.0))
    }
}

#[test]
fn a_wake_that_comes_together_with_a_message_is_not_lost() {
    actix::System::new().block_on(async {
        let (change, changes) = tokio::sync::watch::channel(());
        let ticker =
            Supervision::new(1, Duration::from_secs(60)).start::<Ticker>(Placement::WithParent, changes).await.unwrap();
        let turns = || ticker.ask(async |ticker| Ok(ticker.1));
        for expected in 1..4 {
            assert_eq!(turns().await, Ok(expected));
            change.send_replace(());
            turns().await.unwrap();
        }
    });
}

#[test]
fn an_abandoned_thread_runs_only_on_idle_cores() {
    // SAFETY: the call only reads a number of the calling thread.
    let policy = || unsafe { libc::sched_getscheduler(0) };
    actix::System::new().block_on(async {
        let (pool, usual) = (supervision(1, 60_000).user_pool, policy());
        let (lease, (report, reports), (release, released)) =
            (pool.lease_thread().unwrap(), channel(), channel::<()>());
        lease.spawn(move || {
            report.send(policy()).unwrap();
            released.recv().unwrap_err();
            report.send(policy()).unwrap();
        });
        assert_eq!(reports.recv(), Ok(usual));
        lease.abandon();
        drop(release);
        assert_eq!(reports.recv(), Ok(libc::SCHED_IDLE));
        assert_eq!(pool.run(Duration::from_secs(60), policy).await, Ok(Some(usual)));
    });
}
