//! SQLite, in a file within the server's roots.

use rusqlite::types::ValueRef;
use rusqlite::{ErrorCode, OpenFlags, params_from_iter};

use super::{Connection, Parameter, Visitor, base64_cell, failure, float_cell};
use crate::connectors::files::within_roots;
use crate::connectors::row::Cell;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};

fn failed(error: rusqlite::Error) -> Error {
    failure(
        &error,
        matches!(
            error.sqlite_error_code(),
            Some(ErrorCode::ConstraintViolation | ErrorCode::TypeMismatch | ErrorCode::TooBig)
        ),
    )
}

pub fn connect(task: &Task, path: &str, may_create: bool) -> Result<rusqlite::Connection> {
    let flags =
        OpenFlags::SQLITE_OPEN_READ_WRITE | if may_create { OpenFlags::SQLITE_OPEN_CREATE } else { OpenFlags::empty() };
    let connection = rusqlite::Connection::open_with_flags(within_roots(path, &task.server)?, flags).map_err(failed)?;
    connection.busy_timeout(task.timeout()).map_err(failed)?;
    Ok(connection)
}

fn value(parameter: &Parameter) -> ValueRef<'_> {
    match parameter {
        Parameter::Cell(Cell::Null) => ValueRef::Null,
        Parameter::Cell(Cell::Text(text)) => ValueRef::Text(text.as_bytes()),
        // A column's affinity makes a number of the digits, and a column of text keeps them all.
        Parameter::Cell(Cell::Json(json)) => {
            let integer = json.parse().or_else(|_| json.parse::<bool>().map(i64::from)).map(ValueRef::Integer);
            let real = json.parse().ok().filter(|real: &f64| real.to_string() == *json).map(ValueRef::Real);
            integer.ok().or(real).unwrap_or(ValueRef::Text(json.as_bytes()))
        }
        Parameter::Bytes(bytes) => ValueRef::Blob(bytes),
    }
}

fn cell(value: ValueRef<'_>) -> Cell {
    match value {
        ValueRef::Null => Cell::Null,
        ValueRef::Integer(number) => Cell::Json(number.to_string()),
        ValueRef::Real(number) => float_cell(number),
        ValueRef::Text(text) => Cell::Text(String::from_utf8_lossy(text).into_owned()),
        ValueRef::Blob(bytes) => base64_cell(bytes),
    }
}

impl Connection for rusqlite::Connection {
    fn run(&mut self, sql: &str) -> Result<()> {
        self.execute_batch(sql).map_err(failed)
    }

    fn query(&mut self, sql: &str, parameters: &[Parameter], visit: Visitor<'_>) -> Result<()> {
        let mut statement = self.prepare(sql).map_err(failed)?;
        let (width, mut rows) = (
            statement.column_count(),
            statement.query(params_from_iter(parameters.iter().map(value))).map_err(failed)?,
        );
        while let Some(row) = rows.next().map_err(failed)? {
            visit((0..width).map(|place| row.get_ref(place).map(cell)).collect::<Result<_, _>>().map_err(failed)?)?;
        }
        Ok(())
    }
}
