//! The actor of one task of a connector. The work blocks, so it has a thread of its own, which the actor watches.
//! When the other side fails the actor crashes, and the supervisor's backoff is the retry.

use std::time::{Duration, Instant};

use tokio::sync::watch;

use crate::actors::supervision::{Actor, Exit, Wake};
use crate::connectors::classes;
use crate::connectors::task::TaskArgs;
use crate::model::error::{Error, Result};
use crate::storage::catalog::connectors;

/// How long a stop waits for a step to end. After that the thread is left to its time-out, and can commit nothing.
const STOP_WAIT: Duration = Duration::from_secs(3);
/// A task that shows no progress for this many time-outs is stuck in a call that has no time-out.
const TIMEOUTS_UNTIL_STUCK: u32 = 4;

pub struct ConnectorTask {
    args: TaskArgs,
    /// Dropped to stop the thread.
    alive: Option<watch::Sender<()>>,
    /// The thread's result. The sender is dropped when the thread ends, even by a panic.
    outcome: watch::Receiver<Option<Result<()>>>,
}

impl Actor for ConnectorTask {
    const ROLE: &str = "connector task";
    type Args = TaskArgs;

    async fn start(args: TaskArgs) -> Result<Self, Exit> {
        let ((alive, is_alive), (tell, outcome), task) = (watch::channel(()), watch::channel(None), args.clone());
        args.report.lock().busy_since = Some(Instant::now());
        let thread = std::thread::Builder::new()
            .name("connector".to_owned())
            .spawn(move || tell.send_replace(Some(classes::run_task(task, is_alive))));
        thread.map_err(|error| Error::unavailable(format!("can't start a thread: {error}")))?;
        Ok(Self { args, alive: Some(alive), outcome })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let (limit, has_ended) = (self.args.timeout() * TIMEOUTS_UNTIL_STUCK, self.outcome.has_changed().is_err());
        let outcome = self.outcome.borrow_and_update().clone();
        let error = match outcome {
            Some(Ok(())) => return Err(Exit::Done),
            Some(Err(error)) => error,
            None if has_ended => Error::unavailable("the task's thread panicked"),
            None if self.args.report.lock().busy_since.is_some_and(|since| since.elapsed() > limit) => {
                Error::unavailable(format!("it made no progress for {} ms", limit.as_millis()))
            }
            None => return Ok(Wake::first_of([Wake::on_change(&self.outcome), Wake::after(self.args.timeout())])),
        };
        if error.is_transient() {
            return Err(error.into());
        }
        self.args.report_error(&error);
        let fail = self.args.database.transact(|txn| {
            let mut connector = connectors::get(txn, self.args.namespace(), self.args.connector.id)?;
            if let Some(run) = connector.run.as_mut().filter(|run| run.id == self.args.run.id && run.is_active()) {
                run.failure = Some(error.to_string());
                connectors::save(txn, &connector, self.args.clock.now_ms())?;
            }
            Ok(())
        });
        fail.await?;
        Err(Exit::Done)
    }

    async fn stop(&mut self) {
        self.alive = None;
        let _ = tokio::time::timeout(STOP_WAIT, self.outcome.wait_for(Option::is_some)).await;
    }

    fn restarting(args: &TaskArgs, reason: &str, _: bool) {
        let mut report = args.report.lock();
        (report.blocking_error, report.last_error) =
            (Some(reason.to_owned()), Some((args.clock.now_ms(), reason.to_owned())));
    }
}
