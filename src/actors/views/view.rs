//! The actor of one version of a materialized view. Each turn takes one step. Under a backlog, a step commits while the
//! next one works.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{Semaphore, watch};

use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::clock::Clock;
use crate::model::error::{Error, Kind, Result};
use crate::model::names::DatasetName;
use crate::sql::incremental::map::Evaluator;
use crate::sql::views::maintainer::{Maintainer, StepEnd, StepLimits};
use crate::storage::catalog::materialized_views;
use crate::storage::engine::store::LogId;
use crate::storage::records::keys;
use crate::storage::records::materialized_views::ViewId;
use crate::storage::txn::Txn;
use crate::storage::txn::database::{Attempts, CommitOutcome, Database};
use crate::storage::txn::overlap::PendingCommit;

/// The wall clock may jump, so a long wait for a time is cut into parts.
const TIMER_PAUSE_MAX: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct ViewArgs {
    pub database: Database,
    pub clock: Clock,
    pub evaluator: Arc<dyn Evaluator + Send>,
    pub limits: StepLimits,
    /// A step with much input takes one of these, which bounds the memory of all such steps.
    pub large_steps: Arc<Semaphore>,
    pub name: DatasetName,
    pub id: ViewId,
    pub inputs: Vec<LogId>,
    /// The parent keeps this current as views come and go.
    pub keeps_ticks: Arc<AtomicBool>,
}

pub struct View {
    args: ViewArgs,
    /// Made by the first turn, so that a plan which can't run stops the view like any other fault.
    maintainer: Option<Maintainer>,
    attempts: Attempts,
    pending: Option<PendingCommit>,
    has_backlog: bool,
}

impl Actor for View {
    const ROLE: &str = "view";
    type Args = ViewArgs;

    async fn start(args: ViewArgs) -> Result<Self, Exit> {
        Ok(Self { args, maintainer: None, attempts: Attempts::default(), pending: None, has_backlog: true })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let error = match self.advance().await {
            Ok(wake) => return Ok(wake),
            Err(error) if error.is_outage() => return Err(error.into()),
            Err(error) => error,
        };
        let ViewArgs { database, clock, name, id, .. } = &self.args;
        let (cause, retries) = (error.to_string(), error.is_transient());
        database
            .transact(|txn| materialized_views::report_error(txn, name, *id, &cause, retries, clock.now_ms()))
            .await?;
        if retries {
            return Err(error.into());
        }
        tracing::warn!("the materialized view {} has failed: {cause}", name.name);
        Ok(Wake::soon())
    }

    async fn stop(&mut self) {
        let _ = self.finish_pending().await;
    }
}

/// A fault of the store says nothing about the view, which takes the step again and must not fail for good.
fn of_commit(error: Error) -> Error {
    if error.kind == Kind::Internal { Error::unavailable(&error.message) } else { error }
}

impl View {
    async fn advance(&mut self) -> Result<Wake> {
        let database = self.args.database.clone();
        let large_steps = self.args.large_steps.clone();
        let permit = if self.has_backlog { large_steps.acquire().await.ok() } else { None };
        let (changes, progress) = (self.watch_inputs(), database.watch(&keys::all_view_progress()));
        let (mut txn, priority) = match &self.pending {
            Some(pending) => (pending.next_txn(), Default::default()),
            None => database.begin(&self.attempts).await,
        };
        let end = self.step(&mut txn, permit.is_some());
        drop(permit);
        // A step that has seen the writes of a commit that failed means nothing, whatever its end.
        let was_overlapped = self.pending.is_some();
        if !self.finish_pending().await? || txn.is_revoked() {
            return Ok(Wake::soon());
        }
        let (changed, end) = (changes.iter().map(Wake::on_change), end?);
        self.has_backlog = matches!(end, StepEnd::Again | StepEnd::Taken { has_backlog: true });
        Ok(match end {
            StepEnd::Taken { has_backlog: true } if self.attempts.conflicts() == 0 => {
                self.pending = Some(PendingCommit::begin(&database, txn).await);
                Wake::soon()
            }
            StepEnd::Taken { .. } => {
                let _ = database.commit(txn, priority, &mut self.attempts).await.map_err(of_commit)?;
                Wake::soon()
            }
            StepEnd::Again => Wake::soon(),
            // Its snapshot is older than the watches.
            _ if was_overlapped => Wake::soon(),
            StepEnd::Gone | StepEnd::Idle { due_us: None } => Wake::first_of(changed),
            StepEnd::Idle { due_us: Some(due_us) } => Wake::first_of(changed.chain([self.wake_at(due_us)])),
            StepEnd::Waiting => Wake::first_of(changed.chain([Wake::on_change(&progress)])),
        })
    }

    fn step(&mut self, txn: &mut Txn, may_be_large: bool) -> Result<StepEnd> {
        let ViewArgs { clock, evaluator, limits, name, id, keeps_ticks, .. } = &self.args;
        let step = || {
            let mut maintainer = match self.maintainer.take() {
                Some(maintainer) => maintainer,
                None => Maintainer::new(&mut txn.untracked(), (name.clone(), *id), evaluator.clone(), *limits)?,
            };
            maintainer.keeps_ticks = keeps_ticks.load(Ordering::Relaxed);
            self.maintainer.insert(maintainer).step(txn, may_be_large, clock.now_ms())
        };
        // The same step would panic again after a restart.
        catch_unwind(AssertUnwindSafe(step)).unwrap_or_else(|panic| {
            let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
            Err(Error::internal(format!("a step has panicked: {}", message.unwrap_or("no reason is given"))))
        })
    }

    /// Returns false if a commit was under way and has been rejected.
    async fn finish_pending(&mut self) -> Result<bool> {
        let Some(pending) = self.pending.take() else { return Ok(true) };
        Ok(pending.end(&mut self.attempts).await.map_err(of_commit)?.0 == CommitOutcome::Committed)
    }

    fn watch_inputs(&self) -> Vec<watch::Receiver<()>> {
        let ViewArgs { database, inputs, .. } = &self.args;
        let records = [database.watch(&keys::all_materialized_views()), database.watch(&keys::all_datasets())];
        inputs.iter().map(|log| database.store().watch(*log)).chain(records).collect()
    }

    fn wake_at(&self, due_us: i64) -> Wake {
        let due_ms = due_us.max(0).cast_unsigned().div_ceil(1000);
        match self.args.clock.manual_clock() {
            Some(manual_clock) => Wake::on(manual_clock.reached(due_ms)),
            None => {
                let left = Duration::from_millis(due_ms.saturating_sub(self.args.clock.now_ms()));
                Wake::after(left.min(TIMER_PAUSE_MAX))
            }
        }
    }
}
