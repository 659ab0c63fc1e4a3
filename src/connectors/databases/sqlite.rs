//! SQLite, in a file within the server's roots.

use rusqlite::types::ValueRef;
use rusqlite::{ErrorCode, OpenFlags, ffi, params_from_iter};

use super::address::SqliteFile;
use super::connection::{Connection, Parameter, Purpose, RowVisitor, base64_cell, failure, float_cell};
use crate::connectors::rows::Cell;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};

pub struct Sqlite<'a> {
    task: &'a Task,
    /// The file's path and parameters, as the URL has them.
    file: String,
    purpose: Purpose,
    connection: rusqlite::Connection,
}

fn database_error(error: rusqlite::Error) -> Error {
    failure(&error, false)
}

/// Classifies the error of an insert that has been prepared. SQLite's general error then means that a function has
/// failed on a value.
fn insert_error(error: rusqlite::Error) -> Error {
    use ErrorCode::{ConstraintViolation, TooBig, TypeMismatch, Unknown};
    failure(&error, matches!(error.sqlite_error_code(), Some(ConstraintViolation | TypeMismatch | TooBig | Unknown)))
}

pub fn connect<'a>(task: &'a Task, file: &str, purpose: Purpose) -> Result<Sqlite<'a>> {
    let SqliteFile { path, pragmas, may_write, may_create } = SqliteFile::parse(file, &task.server)?;
    let mut flags = if may_write { OpenFlags::SQLITE_OPEN_READ_WRITE } else { OpenFlags::SQLITE_OPEN_READ_ONLY };
    flags.set(OpenFlags::SQLITE_OPEN_CREATE, may_create && purpose == Purpose::Write);
    let connection = rusqlite::Connection::open_with_flags(path, flags).map_err(database_error)?;
    connection.busy_timeout(task.timeout()).map_err(database_error)?;
    for (name, mut value) in [("foreign_keys", "on".to_owned())].into_iter().chain(pragmas) {
        if name == "busy_timeout" {
            value = value.parse::<u64>().unwrap_or(0).min(task.server.connector_timeout_ms).to_string();
        }
        connection.execute_batch(&format!("PRAGMA {name} = {value}")).map_err(database_error)?;
    }
    Ok(Sqlite { task, file: file.to_owned(), purpose, connection })
}

fn value(parameter: &Parameter) -> ValueRef<'_> {
    match parameter {
        Parameter::Null => ValueRef::Null,
        Parameter::Text(text) | Parameter::ServerTime(text) => ValueRef::Text(text.as_bytes()),
        Parameter::Bytes(bytes) => ValueRef::Blob(bytes),
        Parameter::Integer(number) => ValueRef::Integer(*number),
        Parameter::Real(number) => ValueRef::Real(*number),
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

impl Connection for Sqlite<'_> {
    fn begin(&mut self) -> Result<()> {
        // Each transaction gets a new connection. An old one would keep its file, and the pages in its cache, after a
        // backup had been put in the file's place.
        let mut fresh = connect(self.task, &self.file, self.purpose)?;
        // The new connection reads before the old one closes, since the last connection to close folds the write-ahead
        // log into the file.
        fresh.run(if self.purpose == Purpose::Write { "BEGIN IMMEDIATE" } else { "BEGIN; PRAGMA schema_version" })?;
        *self = fresh;
        Ok(())
    }

    fn insert(&mut self, sql: &str, parameters: &[&Parameter]) -> Result<()> {
        let mut statement = self.connection.prepare(sql).map_err(database_error)?;
        statement.execute(params_from_iter(parameters.iter().copied().map(value))).map(drop).map_err(insert_error)
    }

    fn has_rolled_back(&self) -> bool {
        self.connection.is_autocommit()
    }

    fn has_deferred_violation(&self) -> bool {
        let (mut now, mut most) = (0, 0);
        // SAFETY: the handle is that of an open connection, and both pointers are to integers that outlive the call.
        unsafe {
            ffi::sqlite3_db_status(self.connection.handle(), ffi::SQLITE_DBSTATUS_DEFERRED_FKS, &mut now, &mut most, 0)
        };
        now != 0
    }

    fn run(&mut self, sql: &str) -> Result<()> {
        self.connection.execute_batch(sql).map_err(database_error)
    }

    fn query(&mut self, sql: &str, parameters: &[Parameter], visit: RowVisitor<'_>) -> Result<()> {
        let mut statement = self.connection.prepare(sql).map_err(database_error)?;
        let (width, mut rows) = (
            statement.column_count(),
            statement.query(params_from_iter(parameters.iter().map(value))).map_err(database_error)?,
        );
        while let Some(row) = rows.next().map_err(database_error)? {
            visit(
                (0..width)
                    .map(|index| row.get_ref(index).map(cell))
                    .collect::<Result<_, _>>()
                    .map_err(database_error)?,
            )?;
        }
        Ok(())
    }
}
