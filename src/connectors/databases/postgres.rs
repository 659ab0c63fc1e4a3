//! PostgreSQL. Values go in as text, which the server reads by the type of their column, and come out as text or JSON.
//!
//! Nothing outlasts a transaction: settings are local to it, and statements have no names. Behind a pooler such as
//! PgBouncer, the next transaction in the same session is another client's.

use std::error::Error as StdError;
use std::pin::pin;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::DbError;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Config};

use super::address::ServerAddress;
use super::connection::{Connection, Parameter, Purpose, RowVisitor, base64_cell, failure, server_timeouts};
use crate::connectors::rows::Cell;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};
use crate::storage::engine::postgres;

type BoxedError = Box<dyn StdError + Send + Sync>;

/// The classes of SQLSTATE for a violation of cardinality, bad data, a constraint, a trigger's change, a routine's
/// refusal in SQL and in other languages, a view's check, a limit on a row, and a refusal in PL/pgSQL.
const ROW_CLASSES: [&str; 9] = ["21", "22", "23", "27", "2F", "38", "44", "54", "P0"];
/// The classes of SQLSTATE for a lost connection, a conflict, a lack of resources, a lock and a shutdown.
const TRANSIENT_CLASSES: [&str; 5] = ["08", "40", "53", "55", "57"];
/// The server's routines that refuse a row under any code: by a row security policy, and by a trigger's `RAISE`.
const ROW_ROUTINES: [&str; 2] = ["ExecWithCheckOptions", "exec_stmt_raise"];
/// What types such as `hstore`, `ltree`, `tsquery` and `regclass` report for text that they can't read.
const INPUT_CODES: [&str; 8] = ["XX000", "3F000", "42601", "42602", "42704", "42725", "42883", "42P01"];
/// The input codes that blame a value even while the statement runs, as when a generated column calls `to_tsquery`.
const SYNTAX_CODES: [&str; 2] = ["42601", "42602"];

pub struct Postgres<'a> {
    task: &'a Task,
    client: Client,
    /// The statements that open a transaction.
    opening: String,
    schema: Option<String>,
}

fn database_error(error: tokio_postgres::Error) -> Error {
    failure(&error, false)
}

/// Decides whether an insert's values are at fault. `is_binding` says that the statement had not begun to run; an error
/// in the statement's own text then has a position.
fn insert_error(error: &tokio_postgres::Error, is_binding: bool) -> Error {
    let is_refusal = |error: &DbError| {
        let is_among = |codes: &[&str]| codes.iter().any(|code| error.code().code().starts_with(code));
        // PL/pgSQL reports some faults in a trigger's own code as syntax errors without a position.
        let is_of_plpgsql = error.file().is_some_and(|file| file.starts_with("pl_"));
        is_among(&ROW_CLASSES)
            || (error.position().is_none() && is_among(&SYNTAX_CODES) && !is_of_plpgsql)
            || (error.routine().is_some_and(|routine| ROW_ROUTINES.contains(&routine)) && !is_among(&TRANSIENT_CLASSES))
            || (is_binding && error.position().is_none() && is_among(&INPUT_CODES))
    };
    failure(error, error.as_db_error().is_some_and(is_refusal))
}

pub fn connect(task: &Task, address: ServerAddress, purpose: Purpose) -> Result<Postgres<'_>> {
    let mut config = Config::new();
    config
        .host(address.host)
        .port(address.port.unwrap_or(5432))
        .dbname(address.database)
        .user(address.user)
        .application_name("flowstead");
    config
        .ssl_mode(if address.uses_tls { SslMode::Require } else { SslMode::Disable })
        .password(address.password.unwrap_or_default());
    let (client, connection) =
        task.with_timeout(config.connect(postgres::tls(address.uses_tls)?))?.map_err(|error| failure(&error, false))?;
    // The connection is driven while the task waits for the client, and ends with the task's runtime.
    task.runtime.spawn(connection);
    let begin = match purpose {
        // With other styles, a value's text may lose digits, or mean something else to the next server.
        Purpose::Read => {
            "BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL extra_float_digits = 3; SET LOCAL DateStyle = ISO; \
             SET LOCAL IntervalStyle = postgres; SET LOCAL bytea_output = hex"
        }
        // A constraint that waited for the commit could not be narrowed to its row.
        Purpose::Write => "BEGIN; SET CONSTRAINTS ALL IMMEDIATE",
    };
    let (lock, idle) = server_timeouts(task);
    let opening = format!(
        "{begin}; SET LOCAL lock_timeout = '{lock}s'; SET LOCAL idle_in_transaction_session_timeout = '{idle}s'; \
         SET LOCAL jit = off"
    );
    Ok(Postgres { task, client, opening, schema: address.schema })
}

impl ToSql for Parameter {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxedError> {
        match self {
            Self::Null => return Ok(IsNull::Yes),
            Self::Text(text) | Self::ServerTime(text) => out.extend_from_slice(text.as_bytes()),
            Self::Integer(number) => out.extend_from_slice(number.to_string().as_bytes()),
            Self::Real(number) => out.extend_from_slice(number.to_string().as_bytes()),
            Self::Bytes(bytes) => out.extend_from_slice(bytes),
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        if let Self::Bytes(_) = self { Format::Binary } else { Format::Text }
    }

    to_sql_checked!();
}

impl FromSql<'_> for Cell {
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Self, BoxedError> {
        Ok(match *kind {
            Type::JSON => Self::from_json(str::from_utf8(raw)?.trim())?,
            Type::BYTEA => base64_cell(raw),
            _ => Self::Text(str::from_utf8(raw)?.to_owned()),
        })
    }

    fn from_sql_null(_: &Type) -> Result<Self, BoxedError> {
        Ok(Self::Null)
    }

    fn accepts(kind: &Type) -> bool {
        matches!(*kind, Type::JSON | Type::BYTEA | Type::TEXT)
    }
}

impl Connection for Postgres<'_> {
    fn begin(&mut self) -> Result<()> {
        self.run(&self.opening.clone())?;
        self.schema.clone().map_or(Ok(()), |schema| {
            self.query("SELECT set_config('search_path', $1, true)", &[Parameter::Text(schema)], &mut |_| Ok(()))
        })
    }

    fn insert(&mut self, sql: &str, parameters: &[&Parameter]) -> Result<()> {
        // This returns once the parameters are bound, and the rest of the answer is that of running the statement.
        let bound = self.client.query_typed_raw(sql, parameters.iter().map(|parameter| (*parameter, Type::UNKNOWN)));
        let rest = self.task.with_timeout(bound)?.map_err(|error| insert_error(&error, true))?;
        self.task.with_timeout(rest.try_collect::<Vec<_>>())?.map(drop).map_err(|error| insert_error(&error, false))
    }

    fn run(&mut self, sql: &str) -> Result<()> {
        self.task.with_timeout(self.client.batch_execute(sql))?.map_err(database_error)
    }

    fn query(&mut self, sql: &str, parameters: &[Parameter], visit: RowVisitor<'_>) -> Result<()> {
        let parameters = parameters.iter().map(|parameter| (parameter, Type::UNKNOWN));
        let mut rows =
            pin!(self.task.with_timeout(self.client.query_typed_raw(sql, parameters))?.map_err(database_error)?);
        while let Some(row) = self.task.with_timeout(rows.try_next())?.map_err(database_error)? {
            visit((0..row.len()).map(|index| row.try_get(index)).collect::<Result<_, _>>().map_err(database_error)?)?;
        }
        Ok(())
    }
}
