//! Connectors for the databases that a `jdbc:` URL can name. Names are always quoted, and values always parameters.

mod address;
pub mod catalog;
pub mod field;
pub mod mysql;
mod postgres;
mod sqlite;

use self::address::{Address, SqliteFile};
use super::config::Config;
use super::rows::Cell;
pub use super::sinks::jdbc::run as run_sink;
pub use super::sources::jdbc::run as run_source;
use super::task::Task;
use crate::model::error::{Error, Result};
use crate::model::settings::Settings;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Postgres,
    Mysql,
    Sqlite,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Source,
    Sink,
}

impl Side {
    /// The key of one of this side's settings.
    fn key(self, name: &str) -> String {
        format!("{}.{name}", if self == Self::Source { "source" } else { "sink" })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Parameter {
    Null,
    /// A server reads it by the type of its column.
    Text(String),
    Bytes(Vec<u8>),
    /// For SQLite, where a value has a type of its own.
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

type Visitor<'a> = &'a mut dyn FnMut(Vec<Cell>) -> Result<()>;

/// All work is done in transactions, since a pooler may give each of them another session.
pub trait Connection {
    /// A source's transaction sees the database as it was at one moment.
    fn begin(&mut self) -> Result<()>;

    /// A statement without parameters, which need not be one that can be prepared.
    fn run(&mut self, sql: &str) -> Result<()>;

    /// Shows `visit` the rows as they arrive. Bytes are base64.
    fn query(&mut self, sql: &str, parameters: &[Parameter], visit: Visitor<'_>) -> Result<()>;

    /// An error of the kind `Invalid` means that the values are at fault. The database's other errors are `Unavailable`.
    fn insert(&mut self, sql: &str, parameters: &[&Parameter]) -> Result<()>;

    /// Whether a refused row has taken the whole transaction with it.
    fn has_rolled_back(&self) -> bool {
        false
    }

    /// Whether a constraint that waits for the commit would refuse it.
    fn has_deferred_violation(&self) -> bool {
        false
    }
}

pub struct Database<'a> {
    pub dialect: Dialect,
    side: Side,
    pub connection: Box<dyn Connection + 'a>,
}

fn url(config: &Config, side: Side) -> &str {
    config.text(&side.key("db.url")).trim_start_matches("jdbc:")
}

fn check(config: &Config, server: &Settings, side: Side) -> Result<()> {
    match url(config, side).strip_prefix("sqlite:") {
        Some(file) => SqliteFile::parse(file, server).map(drop).map_err(|error| error.at(side.key("db.url"))),
        None => Address::parse(config, side).map(drop),
    }
}

pub fn check_source(config: &Config, server: &Settings) -> Result<()> {
    check(config, server, Side::Source).and_then(|()| super::sources::jdbc::time_zone(config).map(drop))
}

pub fn check_sink(config: &Config, server: &Settings) -> Result<()> {
    check(config, server, Side::Sink)
}

/// The seconds after which a server is to end a wait for a lock, and a transaction in which nothing happens. It does
/// not notice that a client has given up, and would keep that client's locks and its place in their queues.
fn server_timeouts(task: &Task) -> (u64, u64) {
    let lock = task.timeout().as_secs() + 1;
    (lock, 4 * lock + super::sinks::jdbc::IDLE_MAX.as_secs())
}

impl<'a> Database<'a> {
    pub fn connect(task: &'a Task, side: Side) -> Result<Self> {
        let address = || Address::parse(&task.config, side);
        let (dialect, connection): (_, Box<dyn Connection>) =
            match url(&task.config, side).split_once(':').unwrap_or_default() {
                ("sqlite", file) => (Dialect::Sqlite, Box::new(sqlite::connect(task, file, side)?)),
                ("postgresql", _) => (Dialect::Postgres, Box::new(postgres::connect(task, address()?, side)?)),
                _ => (Dialect::Mysql, Box::new(mysql::connect(task, address()?, side)?)),
            };
        Ok(Self { dialect, side, connection })
    }

    pub fn rows(&mut self, sql: &str, parameters: &[Parameter]) -> Result<Vec<Vec<Cell>>> {
        let mut rows = Vec::new();
        self.connection.query(sql, parameters, &mut |row| {
            rows.push(row);
            Ok(())
        })?;
        Ok(rows)
    }

    /// Each cell as text, with an empty one for null.
    fn texts<const N: usize>(&mut self, sql: &str, parameters: &[Parameter]) -> Result<Vec<[String; N]>> {
        let texts = |row: Vec<Cell>| {
            std::array::from_fn(|place| row.get(place).and_then(Cell::text).unwrap_or_default().to_owned())
        };
        Ok(self.rows(sql, parameters)?.into_iter().map(texts).collect())
    }

    /// The first value of an expression, if it has one. `rest` follows it in the query.
    pub fn value(&mut self, expression: &str, rest: &str) -> Result<Option<String>> {
        let rows = self.rows(&format!("SELECT {} {rest}", self.dialect.as_cell(expression)), &[])?;
        Ok(rows.first().and_then(|row| row.first()?.text()).map(str::to_owned))
    }

    pub fn integer(&mut self, expression: &str) -> Result<i64> {
        let integer = self.value(expression, "")?.and_then(|text| text.parse().ok());
        integer.ok_or_else(|| Error::unavailable(format!("the database gives no integer for {expression}")))
    }
}

impl Dialect {
    pub fn quote(self, name: &str) -> String {
        let quote = if self == Self::Mysql { "`" } else { "\"" };
        format!("{quote}{}{quote}", name.replace(quote, &quote.repeat(2)))
    }

    pub fn table(self, schema: Option<&str>, name: &str) -> String {
        let names = schema.filter(|_| self != Self::Sqlite).into_iter().chain([name]);
        names.map(|name| self.quote(name)).collect::<Vec<_>>().join(".")
    }

    /// The mark for the parameter with this index.
    pub fn mark(self, index: usize) -> String {
        if self == Self::Postgres { format!("${}", index + 1) } else { "?".to_owned() }
    }

    /// What to select so that the value of an expression can be read, whatever its type.
    pub fn as_cell(self, expression: &str) -> String {
        if self == Self::Postgres { format!("to_json({expression})") } else { expression.to_owned() }
    }
}

/// The database's error, of the kind that says who is at fault.
fn failure(error: &dyn std::error::Error, are_values_at_fault: bool) -> Error {
    let error = super::trouble("the database", error);
    if are_values_at_fault { Error::invalid(&error.message) } else { error }
}

fn base64_cell(bytes: &[u8]) -> Cell {
    Cell::Text(base64::Engine::encode(&base64::engine::general_purpose::STANDARD, bytes))
}

fn float_cell(number: impl ToString + Into<f64> + Copy) -> Cell {
    if number.into().is_finite() { Cell::Json(number.to_string()) } else { Cell::Text(number.to_string()) }
}

/// The fraction of a second, without the zeros at its end.
pub fn fraction(micros: u32) -> String {
    format!(".{micros:06}").trim_end_matches('0').trim_end_matches('.').to_owned()
}
