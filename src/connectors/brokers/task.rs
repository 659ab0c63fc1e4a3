//! What a topic's inbound or outbound task runs with. Each incarnation takes the task's record under a new epoch, which
//! is a condition of all its commits, so any node may start one at any time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use uuid::Uuid;

use super::client::BrokerClient;
use super::connect::connect;
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};
use crate::model::log_line::one_line;
use crate::model::meters::{Meters, MetricPath};
use crate::model::names::StreamId;
use crate::model::settings::Settings;
use crate::storage::catalog::brokers;
use crate::storage::records::brokers::{BrokerLink, BrokerRecord, LinkTaskState};
use crate::storage::records::keys::Path;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// The longest deliberate wait, so that an idle task still shows this often that it is alive.
pub(super) const PAUSE_MAX: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Inbound,
    Outbound,
}

#[derive(Clone)]
pub struct TaskArgs {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub settings: Arc<Settings>,
    pub broker: Arc<BrokerRecord>,
    pub topic: StreamId,
    pub link: BrokerLink,
    pub direction: Direction,
}

/// The state that a task's thread shares with its actor.
pub struct ThreadControl {
    /// The actor drops this channel's sender to stop the task.
    pub alive: watch::Receiver<()>,
    /// When the task last showed progress.
    pub seen: Arc<Mutex<Instant>>,
}

/// One incarnation of a task. `T` is the progress that it stores.
pub(super) struct Task<'a, T> {
    args: &'a TaskArgs,
    control: &'a ThreadControl,
    runtime: &'a Runtime,
    path: Path<LinkTaskState<T>>,
    epoch: Uuid,
}

impl<T> std::ops::Deref for Task<'_, T> {
    type Target = TaskArgs;

    fn deref(&self) -> &TaskArgs {
        self.args
    }
}

impl<'a, T: Serialize + DeserializeOwned + Clone + PartialEq> Task<'a, T> {
    /// Takes the record at `path` under a new epoch, and calls `run`. An error is stored in the record, to be shown.
    pub fn run(
        args: &'a TaskArgs,
        control: &'a ThreadControl,
        runtime: &'a Runtime,
        path: Path<LinkTaskState<T>>,
        run: fn(&Self) -> Result<()>,
    ) -> Result<()> {
        let task = Self { args, control, runtime, path, epoch: Uuid::new_v4() };
        let take = args.database.transact(|txn| {
            brokers::task_state(txn, &task.path)
                .map(|side| txn.save(&task.path, &LinkTaskState { epoch: task.epoch, ..side }))
        });
        match runtime.block_on(take).and_then(|_| run(&task)) {
            Err(error) if task.check_running().is_ok() => {
                let message = format!("{:.1000}", one_line(&error.message).to_string());
                // If this fails too, the task has been replaced or the store is away, and the first error says more.
                let _ = task.commit(|_, side| {
                    side.error = Some(message.clone());
                    Ok(())
                });
                Err(error)
            }
            _ => Ok(()),
        }
    }

    pub fn connect(&self) -> Result<Box<dyn BrokerClient + 'a>> {
        connect(self.runtime, &self.broker, self.settings.broker_timeout())
    }

    /// Records that the task is making progress, and fails if it has been stopped.
    pub fn check_running(&self) -> Result<()> {
        *self.control.seen.lock() = Instant::now();
        self.control.alive.has_changed().map(drop).map_err(|_| Error::unavailable("the task has been stopped"))
    }

    /// Waits for a change, a stop or [`PAUSE_MAX`], whichever comes first.
    pub fn wait(&self, changes: &mut [watch::Receiver<()>]) -> Result<()> {
        let mut alive = self.control.alive.clone();
        let changes = changes.iter_mut().chain([&mut alive]).map(|change| Box::pin(change.changed()));
        drop(self.runtime.block_on(tokio::time::timeout(PAUSE_MAX, futures_util::future::select_all(changes))));
        self.check_running()
    }

    /// The task's stored record. Fails if another incarnation has taken it over.
    pub fn side(&self, txn: &mut Txn) -> Result<LinkTaskState<T>> {
        Some(brokers::task_state(txn, &self.path)?)
            .filter(|side| side.epoch == self.epoch)
            .ok_or_else(|| Error::unavailable("the task has been started elsewhere"))
    }

    /// Runs a transaction that may change the task's record, and returns the record as committed.
    pub fn commit(
        &self,
        mut work: impl FnMut(&mut Txn, &mut LinkTaskState<T>) -> Result<()>,
    ) -> Result<LinkTaskState<T>> {
        self.runtime.block_on(self.database.transact(|txn| {
            let before = self.side(txn)?;
            let mut side = before.clone();
            work(txn, &mut side)?;
            if side != before {
                txn.save(&self.path, &side);
            }
            Ok(side)
        }))
    }

    pub fn count(&self, metric: &str, amount: u64) {
        if amount > 0 {
            self.meters.system(&MetricPath::of_stream(&self.topic), metric).count(amount);
        }
    }
}
