//! What the driver of each kind of database implements, and what the drivers share.

use std::time::Duration;

use crate::connectors::external_failure;
use crate::connectors::rows::Cell;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};

/// Servers and firewalls hang up on a connection that has been idle.
pub const IDLE_MAX: Duration = Duration::from_secs(60);

/// What a connection is for, which decides how its session and its transactions are set up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Read,
    Write,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Parameter {
    Null,
    /// Text that the server converts to the type of its column.
    Text(String),
    Bytes(Vec<u8>),
    /// An integer for SQLite, where a value has a type of its own.
    Integer(i64),
    Real(f64),
    /// For a TIMESTAMP in MySQL: a time in the server's zone, which the statement converts to the session's.
    ServerTime(String),
}

impl From<&str> for Parameter {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

pub type RowVisitor<'a> = &'a mut dyn FnMut(Vec<Cell>) -> Result<()>;

/// All work is done in transactions, since a pooler may give each of them another session.
pub trait Connection {
    /// Opens a transaction. One for [`Purpose::Read`] sees a single snapshot of the database.
    fn begin(&mut self) -> Result<()>;

    /// Runs SQL without parameters, which need not be a statement that can be prepared.
    fn run(&mut self, sql: &str) -> Result<()>;

    /// Calls `visit` with each row as it arrives. Binary values are given in base64.
    fn query(&mut self, sql: &str, parameters: &[Parameter], visit: RowVisitor<'_>) -> Result<()>;

    /// An error of the kind `Invalid` means that the values are at fault. The database's other errors are
    /// `Unavailable`.
    fn insert(&mut self, sql: &str, parameters: &[&Parameter]) -> Result<()>;

    /// Whether a refused row has rolled the whole transaction back.
    fn has_rolled_back(&self) -> bool {
        false
    }

    /// Whether a deferred constraint would refuse the commit.
    fn has_deferred_violation(&self) -> bool {
        false
    }
}

/// The server's time-outs in seconds, for a wait for a lock and for an idle transaction. A server does not notice that
/// a client has given up, and would keep that client's locks and its place in their queues.
pub fn server_timeouts(task: &Task) -> (u64, u64) {
    let lock = task.timeout().as_secs() + 1;
    (lock, 4 * lock + IDLE_MAX.as_secs())
}

/// The database's error: of the kind `Invalid` if the values are at fault, and otherwise `Unavailable`.
pub fn failure(error: &dyn std::error::Error, are_values_at_fault: bool) -> Error {
    let error = external_failure("the database", error);
    if are_values_at_fault { Error::invalid(&error.message) } else { error }
}

pub fn base64_cell(bytes: &[u8]) -> Cell {
    Cell::Text(base64::Engine::encode(&base64::engine::general_purpose::STANDARD, bytes))
}

pub fn float_cell(number: impl ToString + Into<f64> + Copy) -> Cell {
    if number.into().is_finite() { Cell::Json(number.to_string()) } else { Cell::Text(number.to_string()) }
}

/// The fraction of a second, without the zeros at its end.
pub fn fraction(micros: u32) -> String {
    format!(".{micros:06}").trim_end_matches('0').trim_end_matches('.').to_owned()
}
