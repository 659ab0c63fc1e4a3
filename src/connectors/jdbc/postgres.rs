//! PostgreSQL. Values go in as text, which the server reads by the type of their column, and come out as text or JSON.

use std::error::Error as StdError;
use std::pin::pin;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Config};

use super::{Address, Connection, Parameter, Visitor, failure};
use crate::connectors::row::Cell;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};
use crate::storage::shared;

type Boxed = Box<dyn StdError + Send + Sync>;

pub struct Postgres<'a> {
    task: &'a Task,
    client: Client,
}

/// The classes of SQLSTATE for a violation of cardinality, bad data, a constraint, a limit on a row, and a trigger's refusal.
fn failed(error: tokio_postgres::Error) -> Error {
    let is_refusal = error
        .code()
        .is_some_and(|state| ["21", "22", "23", "54", "P0"].iter().any(|class| state.code().starts_with(class)));
    failure(&error, is_refusal)
}

pub fn connect(task: &Task, address: Address) -> Result<Postgres<'_>> {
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
        task.within_time(config.connect(shared::tls(address.uses_tls)?))?.map_err(|error| failure(&error, false))?;
    // It runs while the task waits for the client, and ends with the task's runtime.
    task.runtime.spawn(connection);
    let mut postgres = Postgres { task, client };
    if let Some(schema) = address.schema {
        postgres.query("SELECT set_config('search_path', $1, false)", &[schema.as_str().into()], &mut |_| Ok(()))?;
    }
    Ok(postgres)
}

impl ToSql for Parameter {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, Boxed> {
        match self {
            Self::Cell(Cell::Null) => return Ok(IsNull::Yes),
            Self::Cell(Cell::Text(text))
                if matches!(*kind, Type::JSON | Type::JSONB) && text.parse::<serde_json::Value>().is_err() =>
            {
                out.extend_from_slice(&serde_json::to_vec(text)?);
            }
            Self::Cell(Cell::Text(text) | Cell::Json(text)) => out.extend_from_slice(text.as_bytes()),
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
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Self, Boxed> {
        Ok(match *kind {
            Type::JSON => Self::from_json(str::from_utf8(raw)?.trim())?,
            Type::BYTEA => super::base64_cell(raw),
            _ => Self::Text(str::from_utf8(raw)?.to_owned()),
        })
    }

    fn from_sql_null(_: &Type) -> Result<Self, Boxed> {
        Ok(Self::Null)
    }

    fn accepts(kind: &Type) -> bool {
        matches!(*kind, Type::JSON | Type::BYTEA | Type::TEXT)
    }
}

impl Connection for Postgres<'_> {
    fn run(&mut self, sql: &str) -> Result<()> {
        self.task.within_time(self.client.batch_execute(sql))?.map_err(failed)
    }

    fn query(&mut self, sql: &str, parameters: &[Parameter], visit: Visitor<'_>) -> Result<()> {
        let mut rows = pin!(self.task.within_time(self.client.query_raw(sql, parameters))?.map_err(failed)?);
        while let Some(row) = self.task.within_time(rows.try_next())?.map_err(failed)? {
            visit((0..row.len()).map(|place| row.try_get(place)).collect::<Result<_, _>>().map_err(failed)?)?;
        }
        Ok(())
    }
}
