//! What a connector's task runs with: its settings, its commits, its waits, and what it tells of itself.

use std::cell::{OnceCell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::select_all;
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use uuid::Uuid;

use super::config::Config;
use super::rows::Row;
use crate::model::clock::{Clock, TimeMs};
use crate::model::error::{Error, Result};
use crate::model::event::Attributes;
use crate::model::log_line::one_line;
use crate::model::meters::{Meters, Place};
use crate::model::names::{Name, Namespace};
use crate::model::settings::Settings;
use crate::storage::catalog::connectors::{self, ConnectorRecord, ConnectorRun, Counter};
use crate::storage::catalog::{outbox, streams};
use crate::storage::engine::chunk::BlockWriter;
use crate::storage::lineage;
use crate::storage::records::keys::{self, Path};
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// A source commits once it has gathered this much.
const OUTBOX_BYTES: usize = 1 << 20;

/// What a task tells of itself. It outlasts the task's restarts.
#[derive(Debug, Clone, Default)]
pub struct Report {
    /// Why it is not getting on, until it does again.
    pub trouble: Option<String>,
    pub last_error: Option<(TimeMs, String)>,
    /// When it last committed rows.
    pub last_progress: Option<TimeMs>,
    /// When it was last seen to get on, unless it is waiting by choice.
    pub busy_since: Option<Instant>,
}

#[derive(Clone)]
pub struct TaskArgs {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub server: Arc<Settings>,
    pub connector: Arc<ConnectorRecord>,
    pub run: ConnectorRun,
    pub index: usize,
    pub report: Arc<Mutex<Report>>,
}

pub struct Task {
    seed: TaskArgs,
    pub config: Config,
    /// Tells this life of the task from every other, which it has fenced.
    pub epoch: Uuid,
    pub runtime: Runtime,
    /// Its sender is dropped to stop the task.
    alive: watch::Receiver<()>,
    /// What the transaction that is being built has counted.
    counted: RefCell<[u64; Counter::ALL.len()]>,
    /// The columns of the first row that it sent.
    names: OnceCell<Vec<Arc<str>>>,
    /// The topics whose lineage this life has recorded.
    traced: RefCell<Vec<Name>>,
}

impl std::ops::Deref for Task {
    type Target = TaskArgs;

    fn deref(&self) -> &TaskArgs {
        &self.seed
    }
}

pub fn place(connector: &ConnectorRecord) -> Place {
    Place::new(&connector.namespace, ["connectors", &connector.id.to_string()])
}

fn stopped() -> Error {
    Error::unavailable("the task has been stopped")
}

impl TaskArgs {
    /// Runs one life of the task, which ends well only by a stop.
    pub fn live(self, alive: watch::Receiver<()>) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| super::trouble("can't start", &error))?;
        let config = Config::load(&mut self.database.read(), &self.connector, &self.server)?;
        let (counted, names, traced) = Default::default();
        let task = Task { seed: self, config, epoch: Uuid::new_v4(), runtime, alive, counted, names, traced };
        let outcome = task.runtime.block_on(
            task.database.transact(|txn| task.check_run(txn).map(|()| txn.save(&task.epoch_key(), &task.epoch))),
        );
        outcome
            .and_then(|_| (task.config.class.run)(&task))
            .or_else(|error| if task.is_stopped() { Ok(()) } else { Err(error) })
    }

    pub fn namespace(&self) -> &Namespace {
        &self.connector.namespace
    }

    pub fn state<T>(&self, names: &[&str]) -> Path<T> {
        keys::connector_state(self.connector.id, names)
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_millis(self.server.connector_timeout_ms)
    }

    pub fn unanswered(&self) -> Error {
        let timeout_ms = self.server.connector_timeout_ms;
        Error::unavailable(format!("the other side has not answered for {timeout_ms} ms (connector_timeout_ms)"))
    }

    /// For something that holds the task up until it is mended.
    pub fn note_trouble(&self, message: impl std::fmt::Display) {
        self.note_error(&message);
        self.report.lock().trouble = Some(message.to_string());
    }

    /// For something that the task has got past.
    pub fn note_error(&self, message: impl std::fmt::Display) {
        let (message, last) = (one_line(&message.to_string()).to_string(), &mut self.report.lock().last_error);
        if last.as_ref().is_none_or(|(_, last)| *last != message) {
            // Labels need not be unique, so the log has the id as well.
            tracing::warn!(id = %self.connector.id, "{}: {message}", self.connector);
        }
        *last = Some((self.clock.now_ms(), message));
    }
}

impl Task {
    fn epoch_key(&self) -> Path<Uuid> {
        self.state(&["epoch", &self.index.to_string()])
    }

    fn check_run(&self, txn: &mut Txn) -> Result<()> {
        let run = connectors::get(txn, self.namespace(), self.connector.id).ok().and_then(|connector| connector.run);
        run.filter(|run| run.id == self.run.id && run.is_active()).map(drop).ok_or_else(stopped)
    }

    fn is_stopped(&self) -> bool {
        self.alive.has_changed().is_err()
    }

    /// Shows that long work is getting on, and ends it if the task has been stopped.
    pub fn go_on(&self) -> Result<()> {
        if self.is_stopped() {
            return Err(stopped());
        }
        self.report.lock().busy_since = Some(Instant::now());
        Ok(())
    }

    /// Says that the other side has answered as it should.
    pub fn note_contact(&self) {
        self.report.lock().trouble = None;
    }

    /// Waits for a change or for the time, whichever comes first. Fails once the task is stopped.
    pub fn wait(&self, time: Duration, changes: &mut [watch::Receiver<()>]) -> Result<()> {
        self.go_on()?;
        self.report.lock().busy_since = None;
        let mut alive = self.alive.clone();
        let changed = select_all(changes.iter_mut().chain([&mut alive]).map(|change| Box::pin(change.changed())));
        self.runtime.block_on(async { drop(tokio::time::timeout(time, changed).await) });
        self.go_on()
    }

    /// Waits for the other side, but no longer than the time-out.
    pub fn within_time<T>(&self, request: impl Future<Output = T>) -> Result<T> {
        self.go_on()?;
        self.runtime
            .block_on(async { tokio::time::timeout(self.timeout(), request).await })
            .map_err(|_| self.unanswered())
    }

    /// Runs a transaction that commits only while this life is the task's current one.
    pub fn commit<T>(&self, mut work: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let value = self.runtime.block_on(self.database.transact(|txn| {
            self.check_run(txn)?;
            txn.load(&self.epoch_key())?.filter(|epoch| *epoch == self.epoch).ok_or_else(stopped)?;
            self.counted.take();
            work(txn)
        }))?;
        for (counter, amount) in Counter::ALL.into_iter().zip(self.counted.take()).filter(|(_, amount)| *amount > 0) {
            self.meters.system(&place(&self.connector), &format!("connector.{}", counter.name())).count(amount);
            if counter == Counter::Rows {
                self.report.lock().last_progress = Some(self.clock.now_ms());
                self.note_contact();
            }
        }
        Ok(value)
    }

    /// Whether lineage has yet to hear of rows that go to or come from this topic.
    pub fn is_untraced(&self, topic: &Name) -> bool {
        self.server.lineage && !self.traced.borrow().contains(topic)
    }

    /// Records that rows with these columns are about to go to or come from these topics, unless it has.
    pub fn trace(&self, topics: &[Name], names: &[Arc<str>]) -> Result<()> {
        if topics.iter().any(|topic| self.is_untraced(topic)) {
            let (run, now_ms) = (self.connector.run_id(&self.run), self.clock.now_ms());
            self.commit(|txn| {
                super::lineage::deeds(txn, self, topics, names)
                    .and_then(|deeds| lineage::note(txn, &run, &deeds, now_ms))
            })?;
            self.traced.borrow_mut().extend_from_slice(topics);
        }
        Ok(())
    }

    pub fn count(&self, txn: &mut Txn, counter: Counter, amount: u64) -> Result<()> {
        self.counted.borrow_mut()[counter as usize] += amount;
        if amount == 0 { Ok(()) } else { txn.add(counter.key(self.connector.id).bytes(), amount.cast_signed()) }
    }

    /// Waits while a topic on an external broker has too much to publish.
    fn wait_for_broker(&self, topic: &Name) -> Result<()> {
        let stream = streams::get(&mut self.database.read(), &self.namespace().stream(topic.clone()))?;
        let Some(log) = stream.outbox else { return Ok(()) };
        while let Some(changed) = outbox::wait_for_room(self.database.store(), log, self.server.outbox_bytes_max)? {
            self.wait(self.timeout(), &mut [changed])?;
        }
        Ok(())
    }

    /// Sends the rows to every topic, in one commit with what `remember` writes.
    pub fn send(&self, outbox: &mut Outbox, mut remember: impl FnMut(&mut Txn) -> Result<()>) -> Result<()> {
        let Outbox { events, bytes, .. } = std::mem::take(outbox);
        let (rows, blocks) = (events.count(), events.into_blocks());
        self.names.get().map_or(Ok(()), |names| self.trace(&self.run.topics, names))?;
        self.run.topics.iter().filter(|_| rows > 0).try_for_each(|topic| self.wait_for_broker(topic))?;
        self.commit(|txn| {
            for topic in self.run.topics.iter().filter(|_| rows > 0) {
                let log = streams::get(txn, &self.namespace().stream(topic.clone()))?.written_log();
                txn.append_blocks(log, blocks.clone());
            }
            self.count(txn, Counter::Rows, rows)
                .and(self.count(txn, Counter::Bytes, bytes as u64))
                .and_then(|()| remember(txn))
        })
    }
}

/// The rows that a source has gathered for its next commit.
#[derive(Default)]
pub struct Outbox {
    events: BlockWriter,
    bytes: usize,
    scratch: Vec<u8>,
}

impl Outbox {
    /// Fails if the row can't be an event.
    pub fn check(&mut self, task: &Task, row: &Row) -> Result<Attributes> {
        self.scratch.clear();
        row.write_json(&mut self.scratch);
        if self.scratch.len() > task.server.event_bytes_max {
            return Err(Error::too_large(format!(
                "the row has over {} bytes (event_bytes_max)",
                task.server.event_bytes_max
            )));
        }
        let key = task.config.optional("key.column").map(|column| row.required(column)).transpose()?;
        Attributes::new(key, [])
    }

    pub fn push(&mut self, task: &Task, row: &Row) -> Result<()> {
        let attributes = self.check(task, row)?;
        task.names.get_or_init(|| super::lineage::names(row));
        self.events.push(attributes.record(&self.scratch));
        self.bytes += self.scratch.len();
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= OUTBOX_BYTES
    }
}
