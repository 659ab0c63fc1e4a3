//! Connectors for the databases that a `jdbc:` URL can name. Names are always quoted, and values always parameters.

mod mysql;
mod offsets;
mod postgres;
mod sink;
mod source;
mod sqlite;

pub use self::sink::run as run_sink;
pub use self::source::run as run_source;
use super::config::Config;
use super::files::within_roots;
use super::row::Cell;
use super::task::Task;
use crate::model::error::{Error, Result, quoted};
use crate::model::settings::Settings;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Dialect {
    Postgres,
    Mysql,
    Sqlite,
}

#[derive(Debug, Clone)]
enum Parameter {
    Cell(Cell),
    Bytes(Vec<u8>),
}

impl From<&str> for Parameter {
    fn from(text: &str) -> Self {
        Self::Cell(Cell::Text(text.to_owned()))
    }
}

type Visitor<'a> = &'a mut dyn FnMut(Vec<Cell>) -> Result<()>;

/// An error of the kind `Invalid` means that the database refused the values; others are `Unavailable`.
trait Connection {
    /// A statement without parameters, which need not be one that can be prepared.
    fn run(&mut self, sql: &str) -> Result<()>;

    /// Shows `visit` the rows as they arrive. Bytes are base64.
    fn query(&mut self, sql: &str, parameters: &[Parameter], visit: Visitor<'_>) -> Result<()>;
}

struct Database<'a> {
    dialect: Dialect,
    connection: Box<dyn Connection + 'a>,
}

/// Where a server is, and how to log in.
struct Address {
    host: String,
    port: Option<u16>,
    database: String,
    user: String,
    password: Option<String>,
    uses_tls: bool,
    schema: Option<String>,
}

impl Address {
    fn parse(config: &Config, prefix: &str, url: &str) -> Result<Self> {
        let invalid = || Error::invalid(format!("{prefix}.db.url must be like jdbc:postgresql://host:5432/database"));
        let url = url::Url::parse(url).map_err(|_| invalid())?;
        let decoded = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let option = |name: &str| {
            url.query_pairs().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.into_owned())
        };
        let setting = |name: &str| config.optional(&format!("{prefix}.db.{name}")).map(str::to_owned);
        let is_optional = |mode: &str| {
            ["false", "disable", "disabled", "allow", "prefer", "preferred"].contains(&&*mode.to_lowercase())
        };
        Ok(Self {
            host: url.host_str().ok_or_else(invalid)?.trim_matches(['[', ']']).to_owned(),
            port: url.port(),
            database: decoded(url.path().trim_start_matches('/')),
            user: setting("username").or_else(|| option("user")).unwrap_or_else(|| decoded(url.username())),
            password: setting("password").or_else(|| option("password")).or_else(|| url.password().map(decoded)),
            uses_tls: ["sslmode", "ssl", "useSSL", "requireSSL"]
                .into_iter()
                .filter_map(option)
                .any(|mode| !is_optional(&mode)),
            schema: option("currentSchema"),
        })
    }
}

/// `prefix` is that of the settings: `source` or `sink`.
pub fn check(config: &Config, server: &Settings, prefix: &str) -> Result<()> {
    let key = format!("{prefix}.db.url");
    let url = config.text(&key).trim_start_matches("jdbc:");
    match url.strip_prefix("sqlite:") {
        Some(path) => within_roots(path, server).map(drop).map_err(|error| error.at(&key)),
        None => Address::parse(config, prefix, url).map(drop),
    }
}

/// A column of a table.
struct Field {
    name: String,
    /// In lower case.
    kind: String,
    is_key: bool,
}

impl Field {
    fn is_binary(&self) -> bool {
        ["bytea", "blob", "binary"].iter().any(|kind| self.kind.contains(kind))
    }
}

impl<'a> Database<'a> {
    /// `prefix` is that of the settings: `source` or `sink`.
    fn connect(task: &'a Task, prefix: &str) -> Result<Self> {
        let url = task.config.text(&format!("{prefix}.db.url")).trim_start_matches("jdbc:");
        let (dialect, mut connection): (_, Box<dyn Connection>) = match url.split_once(':').unwrap_or_default() {
            ("sqlite", path) => (Dialect::Sqlite, Box::new(sqlite::connect(task, path, prefix == "sink")?)),
            ("postgresql", _) => {
                (Dialect::Postgres, Box::new(postgres::connect(task, Address::parse(&task.config, prefix, url)?)?))
            }
            _ => (Dialect::Mysql, Box::new(mysql::connect(task, Address::parse(&task.config, prefix, url)?)?)),
        };
        // The server does not notice that a client has given up, and would keep its locks and its place in their queues.
        let (seconds, is_sink) = (task.timeout().as_secs() + 1, prefix == "sink");
        let idle = 4 * seconds + sink::IDLE_MAX.as_secs();
        let limits = match dialect {
            Dialect::Postgres => {
                format!("SET lock_timeout = '{seconds}s'; SET idle_in_transaction_session_timeout = '{idle}s'")
            }
            Dialect::Mysql if is_sink => format!(
                "SET lock_wait_timeout = {seconds}, innodb_lock_wait_timeout = {seconds}, wait_timeout = {idle}"
            ),
            Dialect::Mysql => format!("SET lock_wait_timeout = {seconds}"),
            Dialect::Sqlite => "PRAGMA foreign_keys = ON".to_owned(),
        };
        connection.run(&limits).map(|()| Self { dialect, connection })
    }

    fn quote(&self, name: &str) -> String {
        let quote = if self.dialect == Dialect::Mysql { "`" } else { "\"" };
        format!("{quote}{}{quote}", name.replace(quote, &quote.repeat(2)))
    }

    fn table(&self, schema: Option<&str>, name: &str) -> String {
        schema
            .filter(|_| self.dialect != Dialect::Sqlite)
            .into_iter()
            .chain([name])
            .map(|name| self.quote(name))
            .collect::<Vec<_>>()
            .join(".")
    }

    /// The mark for the parameter with this index.
    fn mark(&self, index: usize) -> String {
        if self.dialect == Dialect::Postgres { format!("${}", index + 1) } else { "?".to_owned() }
    }

    fn rows(&mut self, sql: &str, parameters: &[Parameter]) -> Result<Vec<Vec<Cell>>> {
        let mut rows = Vec::new();
        self.connection.query(sql, parameters, &mut |row| {
            rows.push(row);
            Ok(())
        })?;
        Ok(rows)
    }

    /// In their order; none if there is no such table.
    fn fields(&mut self, schema: Option<&str>, name: &str) -> Result<Vec<Field>> {
        let rows = match self.dialect {
            Dialect::Postgres => self.rows(
                "SELECT attname::text, format_type(atttypid, NULL), \
                 (SELECT count(*) FROM pg_index WHERE indrelid = attrelid AND indisprimary AND attnum = ANY (indkey))::text \
                 FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
                &[self.table(schema, name).as_str().into()],
            ),
            Dialect::Mysql => self.rows(
                "SELECT CAST(column_name AS CHAR), CAST(data_type AS CHAR), column_key = 'PRI' FROM information_schema.columns \
                 WHERE table_schema = coalesce(?, database()) AND table_name = ? ORDER BY ordinal_position",
                &[schema.map_or(Parameter::Cell(Cell::Null), Parameter::from), name.into()],
            ),
            Dialect::Sqlite => self.rows("SELECT name, type, pk FROM pragma_table_info(?) ORDER BY cid", &[name.into()]),
        };
        let field = |row: Vec<Cell>| {
            let text = |place: usize| row.get(place).and_then(Cell::text).unwrap_or_default();
            Field { name: text(0).to_owned(), kind: text(1).to_lowercase(), is_key: text(2) != "0" }
        };
        Ok(rows?.into_iter().map(field).collect())
    }
}

fn no_table(name: &str) -> Error {
    Error::invalid(format!("the table {} does not exist; its name is taken exactly as it is written", quoted(name)))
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
