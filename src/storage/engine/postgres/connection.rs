//! Connections to the database, each with its prepared statements.
//!
//! All connections of a node go to the one host that takes writes. When another host takes over, they are closed.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::types::ToSql;
use tokio_postgres::{AsyncMessage, Client, Row, Statement};

use super::address::{Host, PostgresAddress};
use crate::model::error::{Error, Result};

const POOL_SIZE: usize = 4;
/// The time limit for a read or a small write.
pub const TIMEOUT: Duration = Duration::from_secs(10);

/// A write that changes nothing. Its commit waits for the synchronous standbys, which then have all that was visible
/// before it. While the standbys are down, one such write waits, and its lock makes the others fail instead of piling
/// up.
const AWAIT_STANDBYS: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    UPDATE flowstead_marks SET value = value WHERE name = 'format'";
/// The function of PostgreSQL that warns when its wait for a standby is cancelled. The commit then reports success.
const STANDBY_WAIT_ROUTINE: &str = "SyncRepWaitForLSN";

/// A node that freezes while it has the lock must lose it before the others' leases run out.
const SETTINGS: &str = "SET idle_in_transaction_session_timeout = 4000";
/// Settings that are tried one by one and may fail, since other databases that speak this protocol lack some. Every
/// statement of the store is meant to walk an index, even while the tables have no statistics.
const OPTIONAL_SETTINGS: [&str; 8] = [
    "SET lock_timeout = 2000",
    "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'",
    "SET jit = off",
    "SET enable_seqscan = off",
    "SET enable_bitmapscan = off",
    "SET enable_hashjoin = off",
    "SET enable_mergejoin = off",
    "SET plan_cache_mode = force_generic_plan",
];

pub type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// Why a statement failed.
pub enum SqlFailure {
    /// The connection is gone, so the outcome of what was under way is unknown.
    Lost(Error),
    /// A serialization failure, or another of the kind that goes away when the transaction is run again.
    Transient(Error),
    Refused(Error),
}

fn away(cause: impl std::fmt::Display) -> SqlFailure {
    SqlFailure::Lost(Error::outage(format!("the store is away: {cause}")))
}

fn timed_out(limit: Duration) -> String {
    format!("it did not answer within {} s", limit.as_secs())
}

impl From<tokio_postgres::Error> for SqlFailure {
    fn from(error: tokio_postgres::Error) -> Self {
        match error
            .as_db_error()
            .filter(|error| error.parsed_severity().is_none_or(|severity| severity == Severity::Error))
        {
            None => away(causes(&error)),
            Some(refusal) => {
                let error =
                    Error::outage(format!("the store failed: {} ({})", refusal.message(), refusal.code().code()));
                let is_transient =
                    refusal.code().code().starts_with("40") || *refusal.code() == SqlState::LOCK_NOT_AVAILABLE;
                if is_transient { Self::Transient(error) } else { Self::Refused(error) }
            }
        }
    }
}

impl From<Error> for SqlFailure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<SqlFailure> for Error {
    fn from((SqlFailure::Lost(error) | SqlFailure::Transient(error) | SqlFailure::Refused(error)): SqlFailure) -> Self {
        error
    }
}

/// Opens connections, to whichever of an address's hosts takes writes.
pub struct ConnectionFactory {
    address: PostgresAddress,
    /// The index of the host in use. Each change, even to the same value, closes all connections.
    current_host: watch::Sender<usize>,
}

impl ConnectionFactory {
    pub fn new(address: &PostgresAddress) -> Self {
        Self { address: address.clone(), current_host: watch::Sender::new(0) }
    }

    /// Tries each host in turn, beginning with the one in use.
    pub async fn open(&self) -> Result<Connection, SqlFailure> {
        let PostgresAddress { hosts, connect_timeout, .. } = &self.address;
        let (first, mut failures) = (*self.current_host.borrow(), Vec::new());
        for index in (first..hosts.len()).chain(0..first) {
            let opened = tokio::time::timeout(*connect_timeout, self.open_at(&hosts[index])).await;
            match opened.unwrap_or_else(|_| Err(timed_out(*connect_timeout))) {
                Ok(mut connection) => {
                    if self
                        .current_host
                        .send_if_modified(|current_host| std::mem::replace(current_host, index) != index)
                    {
                        tracing::info!("the store is now at {}", hosts[index].shown);
                    }
                    connection.host_changes.mark_unchanged();
                    return Ok(connection);
                }
                Err(cause) if hosts.len() == 1 => failures.push(cause),
                Err(cause) => failures.push(format!("{}: {cause}", hosts[index].shown)),
            }
        }
        Err(away(failures.join("; ")))
    }

    async fn open_at(&self, host: &Host) -> Result<Connection, String> {
        let failed = |error: tokio_postgres::Error| causes(&error);
        let tls = self.address.tls.connector().map_err(|error| error.to_string())?;
        let (client, mut socket) = host.config.connect(tls).await.map_err(failed)?;
        let has_skipped_standby = Arc::new(AtomicBool::new(false));
        let warned = has_skipped_standby.clone();
        let driver = tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| socket.poll_message(context)).await {
                if matches!(message, AsyncMessage::Notice(notice) if notice.routine() == Some(STANDBY_WAIT_ROUTINE)) {
                    warned.store(true, Ordering::SeqCst);
                }
            }
        });
        let connection = Connection {
            client,
            statements: Mutex::default(),
            driver: driver.abort_handle(),
            has_skipped_standby,
            current_host: self.current_host.clone(),
            host_changes: self.current_host.subscribe(),
        };
        let client = &connection.client;
        let is_read_only = client.query_typed_one("SHOW transaction_read_only", &[]).await.map_err(failed)?;
        if is_read_only.try_get::<_, &str>(0).map_err(failed)? == "on" {
            return Err("it is read-only, as a standby is".to_owned());
        }
        client.batch_execute(SETTINGS).await.map_err(failed)?;
        futures_util::future::join_all(OPTIONAL_SETTINGS.map(|setting| client.batch_execute(setting))).await;
        Ok(connection)
    }
}

pub struct Connection {
    pub client: Client,
    statements: Mutex<HashMap<&'static str, Statement>>,
    driver: AbortHandle,
    /// A commit has returned without the confirmation of a synchronous standby.
    has_skipped_standby: Arc<AtomicBool>,
    /// The [`ConnectionFactory`]'s channel, on which this connection can report that its host no longer takes writes.
    current_host: watch::Sender<usize>,
    /// A receiver of `current_host`. Any change after the connection was opened makes the connection count as closed.
    host_changes: watch::Receiver<usize>,
}

impl Connection {
    pub fn is_closed(&self) -> bool {
        self.client.is_closed() || self.driver.is_finished() || self.host_changes.has_changed().unwrap_or(true)
    }

    fn hang_up(&self, cause: impl std::fmt::Display) -> SqlFailure {
        self.driver.abort();
        away(cause)
    }

    /// Classifies an error. A host that has become read-only is given up, for reads too, which closes all connections.
    fn failure(&self, error: tokio_postgres::Error) -> SqlFailure {
        if error.code() != Some(&SqlState::READ_ONLY_SQL_TRANSACTION) {
            return error.into();
        }
        self.current_host.send_modify(|_| ());
        self.hang_up("it has become read-only")
    }

    /// Hangs up if the database does not answer in time, or the node turns to another host.
    pub async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T, SqlFailure>>,
    ) -> Result<T, SqlFailure> {
        let mut host_changes = self.host_changes.clone();
        tokio::select! {
            biased;
            outcome = tokio::time::timeout(limit, work) => outcome.unwrap_or_else(|_| Err(self.hang_up(timed_out(limit)))),
            _ = host_changes.changed() => Err(self.hang_up("its host no longer takes writes")),
        }
    }

    pub async fn prepared(&self, sql: &'static str) -> Result<Statement, SqlFailure> {
        if let Some(statement) = self.statements.lock().get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(sql).await?;
        self.statements.lock().insert(sql, statement.clone());
        Ok(statement)
    }

    /// Runs a statement with no time limit. Once prepared, it is sent at the future's first poll, so the statements of
    /// joined futures go out together, in order.
    pub async fn send(&self, sql: &'static str, parameters: Parameters<'_>) -> Result<Vec<Row>, SqlFailure> {
        self.client.query(&self.prepared(sql).await?, parameters).await.map_err(|error| self.failure(error))
    }

    pub async fn query(&self, sql: &'static str, parameters: Parameters<'_>) -> Result<Vec<Row>, SqlFailure> {
        self.within(TIMEOUT, self.send(sql, parameters)).await
    }

    /// Runs SQL without parameters. A commit that no standby has confirmed counts as one whose answer was lost.
    pub async fn run(&self, sql: &str) -> Result<(), SqlFailure> {
        self.client.batch_execute(sql).await.map_err(|error| self.failure(error))?;
        if self.has_skipped_standby.load(Ordering::SeqCst) {
            return Err(self.hang_up("its wait for a synchronous standby was cancelled"));
        }
        Ok(())
    }

    /// Returns once all that is visible is as durable as a commit would be. A primary that restarts, or whose wait is
    /// cancelled, shows commits that a failover would lose.
    pub async fn await_standbys(&self) -> Result<(), SqlFailure> {
        self.within(TIMEOUT, self.run(AWAIT_STANDBYS)).await.map_err(|failure| {
            self.hang_up(format_args!(
                "it confirms no write, as when a synchronous standby is down ({})",
                Error::from(failure)
            ))
        })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// A place for one connection, which is opened when it is needed, and again after it has closed.
#[derive(Default)]
pub struct ConnectionSlot {
    connection: tokio::sync::Mutex<Option<Arc<Connection>>>,
    awaits_standbys: bool,
}

impl ConnectionSlot {
    /// A slot for a task that reads the journal, and so decides which commits the node shows. Each new connection first
    /// waits for the standbys. That covers a restart of the database, after which every connection is new.
    pub fn for_journal() -> Self {
        Self { awaits_standbys: true, ..Self::default() }
    }

    pub async fn get(&self, factory: &ConnectionFactory) -> Result<Arc<Connection>, SqlFailure> {
        let mut slot = self.connection.lock().await;
        if let Some(connection) = slot.as_ref().filter(|connection| !connection.is_closed()) {
            return Ok(connection.clone());
        }
        *slot = None;
        let connection = factory.open().await?;
        if self.awaits_standbys {
            connection.await_standbys().await?;
        }
        Ok(slot.insert(Arc::new(connection)).clone())
    }
}

/// Connections for statements outside a transaction, any number of which may share a connection.
pub struct Pool {
    pub factory: ConnectionFactory,
    slots: [ConnectionSlot; POOL_SIZE],
    next_slot: AtomicUsize,
}

impl Pool {
    pub fn new(address: &PostgresAddress) -> Self {
        Self { factory: ConnectionFactory::new(address), slots: Default::default(), next_slot: AtomicUsize::new(0) }
    }

    /// An idle connection if there is one, or else each connection in turn.
    pub async fn get(&self) -> Result<Arc<Connection>, SqlFailure> {
        let is_free = |slot: &&ConnectionSlot| {
            slot.connection.try_lock().is_ok_and(|slot| slot.as_ref().is_none_or(|used| Arc::strong_count(used) == 1))
        };
        let slot = self.slots.iter().find(is_free);
        slot.unwrap_or_else(|| &self.slots[self.next_slot.fetch_add(1, Ordering::Relaxed) % POOL_SIZE])
            .get(&self.factory)
            .await
    }
}
