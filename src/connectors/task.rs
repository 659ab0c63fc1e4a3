//! What a connector's task runs with: its settings, its commits, its waits, and its status report.
//!
//! Each start of a task is an incarnation with a new epoch. Every commit requires that epoch and the connector's run,
//! so a thread that was left behind can commit nothing.

use std::cell::{OnceCell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::select_all;
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use uuid::Uuid;

use super::config::Config;
use super::lineage::Lineage;
use crate::model::clock::{Clock, TimeMs};
use crate::model::error::{Error, Result};
use crate::model::log_line::one_line;
use crate::model::meters::{Meters, MetricPath};
use crate::model::names::{Name, Namespace};
use crate::model::settings::Settings;
use crate::storage::catalog::connectors::{self, ConnectorCounter};
use crate::storage::lineage;
use crate::storage::records::connectors::{ConnectorRecord, ConnectorRun};
use crate::storage::records::keys::{self, Path};
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// A task's status, which is shared with its actor and outlasts its restarts.
#[derive(Debug, Clone, Default)]
pub struct TaskReport {
    /// The error that blocks the task. It is cleared when the task works again.
    pub blocking_error: Option<String>,
    pub last_error: Option<(TimeMs, String)>,
    /// When the task last committed rows.
    pub last_progress: Option<TimeMs>,
    /// When the task last showed progress; `None` while it waits by choice. The actor detects a stuck task by this.
    pub busy_since: Option<Instant>,
}

/// What every incarnation of a task is started with. The task is number `index` of its run, counting from 0.
#[derive(Clone)]
pub struct TaskArgs {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub server: Arc<Settings>,
    pub connector: Arc<ConnectorRecord>,
    pub run: ConnectorRun,
    pub index: usize,
    pub report: Arc<Mutex<TaskReport>>,
}

/// One incarnation of a task, as a connector class sees it.
pub struct Task {
    args: TaskArgs,
    pub config: Config,
    lineage: Lineage,
    /// Identifies this incarnation of the task.
    pub epoch: Uuid,
    pub runtime: Runtime,
    /// The actor drops this channel's sender to stop the task.
    alive: watch::Receiver<()>,
    /// The counts of the transaction that is being built. They reach the meters only if it commits.
    pending_counts: RefCell<[u64; ConnectorCounter::ALL.len()]>,
    /// The column names of the first row that a source has gathered, for lineage.
    pub(super) first_column_names: OnceCell<Vec<Arc<str>>>,
    /// The topics whose lineage this incarnation has recorded.
    topics_in_lineage: RefCell<Vec<Name>>,
}

impl std::ops::Deref for Task {
    type Target = TaskArgs;

    fn deref(&self) -> &TaskArgs {
        &self.args
    }
}

pub fn metric_path(connector: &ConnectorRecord) -> MetricPath {
    MetricPath::new(&connector.namespace, ["connectors", &connector.id.to_string()])
}

fn stopped() -> Error {
    Error::unavailable("the task has been stopped")
}

impl TaskArgs {
    pub fn namespace(&self) -> &Namespace {
        &self.connector.namespace
    }

    pub fn state_key<T>(&self, names: &[&str]) -> Path<T> {
        keys::connector_state(self.connector.id, names)
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_millis(self.server.connector_timeout_ms)
    }

    pub fn timeout_error(&self) -> Error {
        let timeout_ms = self.server.connector_timeout_ms;
        Error::unavailable(format!("the other side has not answered for {timeout_ms} ms (connector_timeout_ms)"))
    }

    /// Reports an error that blocks the task until its cause is mended.
    pub fn report_blocked(&self, message: impl std::fmt::Display) {
        self.report_error(&message);
        self.report.lock().blocking_error = Some(message.to_string());
    }

    /// Reports an error that the task has got past. It is logged unless it repeats the last one.
    pub fn report_error(&self, message: impl std::fmt::Display) {
        let (message, last) = (one_line(&message.to_string()).to_string(), &mut self.report.lock().last_error);
        if last.as_ref().is_none_or(|(_, last)| *last != message) {
            // Connectors' names need not be unique, so the log has the id as well.
            tracing::warn!(id = %self.connector.id, "{}: {message}", self.connector);
        }
        *last = Some((self.clock.now_ms(), message));
    }
}

impl Task {
    pub(super) fn new(args: TaskArgs, config: Config, lineage: Lineage, alive: watch::Receiver<()>) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| super::external_failure("can't start", &error))?;
        let (pending_counts, first_column_names, topics_in_lineage) = Default::default();
        Ok(Self {
            args,
            config,
            lineage,
            epoch: Uuid::new_v4(),
            runtime,
            alive,
            pending_counts,
            first_column_names,
            topics_in_lineage,
        })
    }

    /// Stores this incarnation's epoch, after which no earlier incarnation can commit.
    pub(super) fn fence_predecessors(&self) -> Result<()> {
        let fence = self
            .database
            .transact(|txn| self.require_active_run(txn).map(|()| txn.save(&self.epoch_key(), &self.epoch)));
        self.runtime.block_on(fence).map(drop)
    }

    fn epoch_key(&self) -> Path<Uuid> {
        self.state_key(&["epoch", &self.index.to_string()])
    }

    fn require_active_run(&self, txn: &mut Txn) -> Result<()> {
        let run = connectors::get(txn, self.namespace(), self.connector.id).ok().and_then(|connector| connector.run);
        run.filter(|run| run.id == self.run.id && run.is_active()).map(drop).ok_or_else(stopped)
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.alive.has_changed().is_err()
    }

    /// Fails if the task has been stopped, and otherwise records that it is making progress. Long work calls this
    /// often.
    pub fn check_running(&self) -> Result<()> {
        if self.is_stopped() {
            return Err(stopped());
        }
        self.report.lock().busy_since = Some(Instant::now());
        Ok(())
    }

    /// Reports that the other side has answered as it should, so the task is not blocked.
    pub fn report_contact(&self) {
        self.report.lock().blocking_error = None;
    }

    /// Waits for a change or for the time, whichever comes first. Fails once the task is stopped.
    pub fn wait(&self, time: Duration, changes: &mut [watch::Receiver<()>]) -> Result<()> {
        self.check_running()?;
        self.report.lock().busy_since = None;
        let mut alive = self.alive.clone();
        let changed = select_all(changes.iter_mut().chain([&mut alive]).map(|change| Box::pin(change.changed())));
        self.runtime.block_on(async { drop(tokio::time::timeout(time, changed).await) });
        self.check_running()
    }

    /// Waits for a request to the other side, but no longer than `connector_timeout_ms`.
    pub fn with_timeout<T>(&self, request: impl Future<Output = T>) -> Result<T> {
        self.check_running()?;
        self.runtime
            .block_on(async { tokio::time::timeout(self.timeout(), request).await })
            .map_err(|_| self.timeout_error())
    }

    /// Runs a transaction that commits only while this incarnation is the task's current one.
    pub fn commit<T>(&self, mut work: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let value = self.runtime.block_on(self.database.transact(|txn| {
            self.require_active_run(txn)?;
            txn.load(&self.epoch_key())?.filter(|epoch| *epoch == self.epoch).ok_or_else(stopped)?;
            self.pending_counts.take();
            work(txn)
        }))?;
        for (counter, amount) in
            ConnectorCounter::ALL.into_iter().zip(self.pending_counts.take()).filter(|(_, amount)| *amount > 0)
        {
            self.meters.system(&metric_path(&self.connector), &format!("connector.{}", counter.name())).count(amount);
            if counter == ConnectorCounter::Rows {
                self.report.lock().last_progress = Some(self.clock.now_ms());
                self.report_contact();
            }
        }
        Ok(value)
    }

    /// Whether lineage is on, and this incarnation has not yet recorded its use of the topic.
    pub fn lacks_lineage(&self, topic: &Name) -> bool {
        self.server.lineage && !self.topics_in_lineage.borrow().contains(topic)
    }

    /// Records that rows with these columns are about to go to or come from these topics, unless that is recorded
    /// already.
    pub fn record_lineage(&self, topics: &[Name], names: &[Arc<str>]) -> Result<()> {
        if topics.iter().any(|topic| self.lacks_lineage(topic)) {
            let (run, now_ms) = (self.connector.run_id(&self.run), self.clock.now_ms());
            self.commit(|txn| {
                self.lineage
                    .activity(txn, self.namespace(), &self.config.columns, topics, names)
                    .and_then(|activity| lineage::record_activity(txn, &run, &activity, now_ms))
            })?;
            self.topics_in_lineage.borrow_mut().extend_from_slice(topics);
        }
        Ok(())
    }

    pub fn count(&self, txn: &mut Txn, counter: ConnectorCounter, amount: u64) -> Result<()> {
        self.pending_counts.borrow_mut()[counter as usize] += amount;
        if amount == 0 { Ok(()) } else { txn.add(counter.key(self.connector.id).bytes(), amount.cast_signed()) }
    }
}
