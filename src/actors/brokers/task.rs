//! The actor of a topic's inbound or outbound task. The work blocks, so it has a thread of its own, which the actor
//! watches. When the broker fails the actor crashes, and the supervisor's backoff is the retry.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::actors::supervision::{Actor, Exit, Wake};
use crate::connectors::brokers::run_task;
use crate::connectors::brokers::task::{TaskArgs, ThreadControl};
use crate::model::error::{Error, Result};

/// How long a stop waits for a step to end. After that the thread is left to its time-out.
const STOP_WAIT: Duration = Duration::from_secs(2);
/// A step makes several requests. A task that shows no progress for this many time-outs, and a minute, is stuck.
const TIMEOUTS_UNTIL_STUCK: u32 = 8;
const STUCK_MIN: Duration = Duration::from_secs(60);

pub struct BrokerTask {
    stuck_limit: Duration,
    /// Dropped to stop the thread.
    alive: Option<watch::Sender<()>>,
    seen: Arc<Mutex<Instant>>,
    /// The thread's result. The sender is dropped when the thread ends, even by a panic.
    outcome: watch::Receiver<Option<Result<()>>>,
}

impl Actor for BrokerTask {
    const ROLE: &str = "broker task";
    type Args = TaskArgs;

    async fn start(args: TaskArgs) -> Result<Self, Exit> {
        let ((alive, is_alive), (tell, outcome)) = (watch::channel(()), watch::channel(None));
        let (stuck_limit, seen) = (
            STUCK_MIN.max(args.settings.broker_timeout() * TIMEOUTS_UNTIL_STUCK),
            Arc::new(Mutex::new(Instant::now())),
        );
        let control = ThreadControl { alive: is_alive, seen: seen.clone() };
        let thread = std::thread::Builder::new()
            .name("broker".to_owned())
            .spawn(move || tell.send_replace(Some(run_task(&args, &control))));
        thread.map_err(|error| Error::unavailable(format!("can't start a thread: {error}")))?;
        Ok(Self { stuck_limit, alive: Some(alive), seen, outcome })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let (has_ended, silence) = (self.outcome.has_changed().is_err(), self.seen.lock().elapsed());
        let outcome = self.outcome.borrow_and_update().clone();
        match (outcome, self.stuck_limit.checked_sub(silence)) {
            (Some(Ok(())), _) => Err(Exit::Done),
            (Some(Err(error)), _) => Err(error.into()),
            (None, _) if has_ended => Err(Exit::Crashed("the task's thread panicked".to_owned())),
            (None, None) => Err(Exit::Crashed(format!("it made no progress for {} ms", silence.as_millis()))),
            (None, Some(left)) => Ok(Wake::first_of([Wake::on_change(&self.outcome), Wake::after(left)])),
        }
    }

    async fn stop(&mut self) {
        self.alive = None;
        let _ = tokio::time::timeout(STOP_WAIT, self.outcome.wait_for(Option::is_some)).await;
    }
}
