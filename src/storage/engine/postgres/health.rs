//! Whether the database answers and takes commits, as the journal's follower and the committer find it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::model::error::{Error, Result};
use crate::storage::engine::commit_queue::closed;

/// A read that takes longer has waited for the database, and its caller is not to blame for the time.
pub const STALL: Duration = Duration::from_millis(250);
/// A poll of the journal that takes longer counts as an outage, even if it succeeds.
const OUTAGE: Duration = Duration::from_secs(2);
/// A node whose commit has been under way for longer is not ready.
const COMMIT_TIME_MAX: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Health {
    /// Why the last poll of the journal failed.
    read_error: watch::Sender<Option<Error>>,
    state: Mutex<HealthState>,
}

#[derive(Default)]
struct HealthState {
    poll_began: Option<Instant>,
    commit_began: Option<Instant>,
    /// Why the last group of commits failed.
    commit_error: Option<Error>,
    last_outage: Option<Instant>,
}

fn has_taken(began: Option<Instant>, limit: Duration) -> bool {
    began.is_some_and(|began| began.elapsed() > limit)
}

impl Health {
    pub fn check_reads(&self) -> Result<()> {
        self.read_error.borrow().clone().map_or(Ok(()), Err)
    }

    /// Resolves once a poll finds the database unreachable.
    pub async fn outage(&self) -> Error {
        let error = self.read_error.subscribe().wait_for(Option::is_some).await.ok().and_then(|error| error.clone());
        error.unwrap_or_else(closed)
    }

    /// A database that answers reads may still take no writes, as when it waits for a standby.
    pub fn check_commits(&self) -> Result<()> {
        self.check_reads()?;
        let state = self.state.lock();
        if has_taken(state.commit_began, COMMIT_TIME_MAX) {
            let seconds = COMMIT_TIME_MAX.as_secs();
            return Err(Error::outage(format!("the store has not confirmed a commit for over {seconds} s")));
        }
        state.commit_error.clone().map_or(Ok(()), Err)
    }

    pub fn is_stalled(&self) -> bool {
        self.check_reads().is_err() || has_taken(self.state.lock().poll_began, STALL)
    }

    pub fn last_outage(&self) -> Option<Instant> {
        let state = self.state.lock();
        if has_taken(state.poll_began, OUTAGE) { Some(Instant::now()) } else { state.last_outage }
    }

    /// Runs one poll of the journal, and records its duration and outcome.
    pub async fn track_poll<T>(&self, poll: impl Future<Output = Result<T>>) -> Result<T> {
        self.state.lock().poll_began = Some(Instant::now());
        let outcome = poll.await;
        let error = outcome.as_ref().err().cloned();
        let earlier = self.check_reads().err();
        {
            let mut state = self.state.lock();
            if has_taken(state.poll_began.take(), OUTAGE) || error.is_some() || earlier.is_some() {
                state.last_outage = Some(Instant::now());
            }
        }
        match (earlier, &error) {
            (None, None) => return outcome,
            (None, Some(error)) => tracing::error!("{error}"),
            (Some(_), None) => tracing::info!("the store is back"),
            (Some(_), Some(_)) => {}
        }
        self.read_error.send_replace(error);
        outcome
    }

    /// Runs the commit of one group, and records its duration and outcome.
    pub async fn track_commit<T>(&self, commit: impl Future<Output = Result<T>>) -> Result<T> {
        self.state.lock().commit_began = Some(Instant::now());
        let outcome = commit.await;
        let mut state = self.state.lock();
        (state.commit_began, state.commit_error) = (None, outcome.as_ref().err().cloned());
        outcome
    }
}
