//! What all queries share: turns to plan and to run, worker processes, and disk for results.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, watch};

use crate::actors::supervision::concurrency_limit::ConcurrencyLimit;
use crate::model::clock::Clock;
use crate::model::error::{Error, Kind, Result};
use crate::model::meters::Meters;
use crate::model::names::Namespace;
use crate::model::settings::Settings;
use crate::sql::catalog::Catalog;
use crate::sql::worker::Worker;
use crate::storage::engine::store::Snapshot;
use crate::storage::txn::database::Database;

const RUNNING_DEFAULT: usize = 4;
/// Planning has turns of its own, so that a mistake is reported at once while other queries run.
const PLANNING_MAX: usize = 2;
const IDLE_WORKERS_MAX: usize = 4;
const IDLE_MAX: Duration = Duration::from_secs(60);

pub struct QueryPool {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub settings: Arc<Settings>,
    pub running: ConcurrencyLimit,
    pub planning: Semaphore,
    pub result_bytes: Arc<AtomicU64>,
    waiting: Semaphore,
    /// The idle workers, each with the time at which it is to end, soonest first.
    idle: Mutex<Vec<(Instant, Worker)>>,
    pub idle_changed: watch::Sender<()>,
}

impl QueryPool {
    pub fn new(database: Database, clock: Clock, meters: Meters, settings: Arc<Settings>) -> Result<Self> {
        Ok(Self {
            running: ConcurrencyLimit::load(&database, "explore.service", RUNNING_DEFAULT)?,
            planning: Semaphore::new(PLANNING_MAX),
            result_bytes: Arc::default(),
            waiting: Semaphore::new(settings.queries_waiting_max),
            idle: Mutex::default(),
            idle_changed: watch::Sender::new(()),
            database,
            clock,
            meters,
            settings,
        })
    }

    /// The tables of a namespace, on a snapshot of this moment.
    pub fn catalog(&self, namespace: Namespace) -> Catalog {
        self.catalog_on(self.database.store().frozen_snapshot(), namespace)
    }

    pub fn catalog_on(&self, snapshot: Arc<dyn Snapshot>, namespace: Namespace) -> Catalog {
        Catalog { snapshot, namespace, now_ms: self.clock.now_ms(), row_bytes_max: self.settings.call_bytes_max }
    }

    pub async fn turn_to_run(&self) -> Result<SemaphorePermit<'_>> {
        if let Some(turn) = self.running.try_acquire() {
            return Ok(turn);
        }
        let limit = self.settings.queries_waiting_max;
        let full = |_| {
            Error::new(Kind::Exhausted, format!("too many queries run, and {limit} wait already (queries_waiting_max)"))
        };
        let _slot = self.waiting.try_acquire().map_err(full)?;
        self.running.acquire(1).await
    }

    pub fn take_worker(&self) -> Result<Worker> {
        let idle = std::iter::from_fn(|| self.idle.lock().pop())
            .find_map(|(_, mut worker)| worker.is_reusable().then_some(worker));
        idle.map_or_else(|| Worker::spawn(&self.settings.data_dir), Ok)
    }

    /// Keeps a worker for reuse. Its work on a query must have ended.
    pub fn give_back(&self, mut worker: Worker) {
        let mut idle = self.idle.lock();
        if idle.len() < IDLE_WORKERS_MAX && worker.is_reusable() {
            idle.push((Instant::now() + IDLE_MAX, worker));
            self.idle_changed.send_replace(());
        }
    }

    /// Ends the workers that have been idle for `IDLE_MAX`, or all idle ones. Returns when the next one is to end.
    pub fn end_idle_workers(&self, are_all_meant: bool) -> Option<Instant> {
        let mut idle = self.idle.lock();
        idle.retain(|(end, _)| !are_all_meant && *end > Instant::now());
        idle.first().map(|(end, _)| *end)
    }
}
