//! Connections to the database, each with its prepared statements.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config, Row, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::model::error::{Error, Result};

const POOL_SIZE: usize = 4;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For a read, or a small write.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A node that freezes while it has the lock must lose it before the others' leases run out.
const SETTINGS: &str = "SET idle_in_transaction_session_timeout = 4000";
/// They are tried one by one, since other servers of this protocol lack some. Every statement here is meant to walk
/// an index, also while the tables have no statistics.
const WISHES: [&str; 8] = [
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

/// It shows no password.
#[derive(Clone)]
pub struct Address {
    config: Config,
    shown: String,
}

impl Address {
    /// With `sslmode=require`, `verify-ca` or `verify-full` it uses TLS, and always checks the certificate.
    pub fn parse(url: &str) -> Result<Self> {
        let wrong = |cause: &dyn fmt::Display| {
            Error::invalid(format!("the store must be a URL like postgres://user:password@host/database: {cause}"))
        };
        let parsed = url::Url::parse(url).map_err(|error| wrong(&error))?;
        if !matches!(parsed.scheme(), "postgres" | "postgresql") {
            return Err(wrong(&"it has another scheme"));
        }
        let url = ["verify-ca", "verify-full"]
            .iter()
            .fold(url.to_owned(), |url, mode| url.replace(&format!("sslmode={mode}"), "sslmode=require"));
        let mut config: Config = url.parse().map_err(|error| wrong(&causes(&error)))?;
        if config.get_ssl_mode() != SslMode::Require {
            config.ssl_mode(SslMode::Disable);
        }
        config.application_name("flowstead").keepalives_idle(TIMEOUT);
        // From what is really used, since another parser may take a part of the password for the host.
        let host = config.get_hosts().first().map_or(String::new(), |host| match host {
            Host::Tcp(name) => name.clone(),
            Host::Unix(path) => path.display().to_string(),
        });
        let port = config.get_ports().first().map_or(String::new(), |port| format!(":{port}"));
        Ok(Self { shown: format!("postgres://{host}{port}/{}", config.get_dbname().unwrap_or_default()), config })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shown)
    }
}

pub fn tls(has_roots: bool) -> Result<MakeRustlsConnect> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(
        has_roots.then(|| rustls_native_certs::load_native_certs().certs).into_iter().flatten(),
    );
    let tls = rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    let tls = tls.with_safe_default_protocol_versions().map_err(|error| Error::internal(error.to_string()))?;
    Ok(MakeRustlsConnect::new(tls.with_root_certificates(roots).with_no_client_auth()))
}

fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// Why a statement failed.
pub enum Fault {
    /// The connection is gone, and with it the news of what was under way.
    Lost(Error),
    /// A serialization failure, or another of the kind that goes away when the transaction is run again.
    Transient(Error),
    Refused(Error),
}

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Self {
        match error
            .as_db_error()
            .filter(|error| error.parsed_severity().is_none_or(|severity| severity == Severity::Error))
        {
            None => Self::Lost(Error::unavailable(format!("the store is away: {}", causes(&error)))),
            Some(refusal) => {
                let error =
                    Error::unavailable(format!("the store failed: {} ({})", refusal.message(), refusal.code().code()));
                let is_transient =
                    refusal.code().code().starts_with("40") || *refusal.code() == SqlState::LOCK_NOT_AVAILABLE;
                if is_transient { Self::Transient(error) } else { Self::Refused(error) }
            }
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Fault> for Error {
    fn from((Fault::Lost(error) | Fault::Transient(error) | Fault::Refused(error)): Fault) -> Self {
        error
    }
}

pub struct Connection {
    pub client: Client,
    statements: Mutex<HashMap<&'static str, Statement>>,
    driver: AbortHandle,
}

impl Connection {
    pub async fn open(address: &Address) -> Result<Self, Fault> {
        let open = async {
            let (client, driver) =
                address.config.connect(tls(address.config.get_ssl_mode() == SslMode::Require)?).await?;
            let connection = Self { client, statements: Mutex::default(), driver: tokio::spawn(driver).abort_handle() };
            connection.client.batch_execute(SETTINGS).await?;
            futures_util::future::join_all(WISHES.map(|wish| connection.client.batch_execute(wish))).await;
            Ok(connection)
        };
        tokio::time::timeout(CONNECT_TIMEOUT, open).await.unwrap_or_else(|_| Err(silence(CONNECT_TIMEOUT)))
    }

    pub fn is_closed(&self) -> bool {
        self.client.is_closed() || self.driver.is_finished()
    }

    /// Hangs up if the database does not answer in time.
    pub async fn within<T>(&self, limit: Duration, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
            self.driver.abort();
            Err(silence(limit))
        })
    }

    pub async fn prepared(&self, sql: &'static str) -> Result<Statement, Fault> {
        if let Some(statement) = self.statements.lock().get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(sql).await?;
        self.statements.lock().insert(sql, statement.clone());
        Ok(statement)
    }

    /// Once the statement is prepared, this sends it at its first poll. So those that are joined go out together, in order.
    pub async fn send(&self, sql: &'static str, parameters: Parameters<'_>) -> Result<Vec<Row>, Fault> {
        Ok(self.client.query(&self.prepared(sql).await?, parameters).await?)
    }

    pub async fn query(&self, sql: &'static str, parameters: Parameters<'_>) -> Result<Vec<Row>, Fault> {
        self.within(TIMEOUT, self.send(sql, parameters)).await
    }

    pub async fn run(&self, sql: &str) -> Result<(), Fault> {
        Ok(self.client.batch_execute(sql).await?)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

fn silence(limit: Duration) -> Fault {
    Fault::Lost(Error::unavailable(format!("the store is away: it did not answer within {} s", limit.as_secs())))
}

/// One connection, which is opened when it is needed.
#[derive(Default)]
pub struct Line(tokio::sync::Mutex<Option<Arc<Connection>>>);

impl Line {
    pub async fn get(&self, address: &Address) -> Result<Arc<Connection>, Fault> {
        let mut line = self.0.lock().await;
        match line.as_ref().filter(|connection| !connection.is_closed()) {
            Some(connection) => Ok(connection.clone()),
            None => Ok(line.insert(Arc::new(Connection::open(address).await?)).clone()),
        }
    }
}

/// For statements outside a transaction, any number of which may share a connection.
pub struct Pool {
    pub address: Address,
    lines: [Line; POOL_SIZE],
    turns: AtomicUsize,
}

impl Pool {
    pub fn new(address: &Address) -> Self {
        Self { address: address.clone(), lines: Default::default(), turns: AtomicUsize::new(0) }
    }

    /// One that no one else is using, if there is any.
    pub async fn get(&self) -> Result<Arc<Connection>, Fault> {
        let is_free = |line: &&Line| {
            line.0.try_lock().is_ok_and(|line| line.as_ref().is_none_or(|used| Arc::strong_count(used) == 1))
        };
        let line = self.lines.iter().find(is_free);
        line.unwrap_or_else(|| &self.lines[self.turns.fetch_add(1, Ordering::Relaxed) % POOL_SIZE])
            .get(&self.address)
            .await
    }
}
