//! A client of the databases that a `jdbc:` URL can name: PostgreSQL, MySQL and MariaDB, and SQLite. Names are always
//! quoted, and values are always parameters.

pub mod address;
pub mod catalog;
pub mod connection;
mod dialect;
pub mod field;
pub mod mysql;
mod postgres;
mod sqlite;

use self::address::{ServerAddress, SettingKeys};
use self::connection::{Connection, Parameter, Purpose};
pub use self::dialect::Dialect;
use super::rows::Cell;
use super::task::Task;
use crate::model::error::{Error, Result};

pub struct DatabaseClient<'a> {
    pub dialect: Dialect,
    keys: &'static SettingKeys,
    pub connection: Box<dyn Connection + 'a>,
}

impl<'a> DatabaseClient<'a> {
    pub fn connect(task: &'a Task, keys: &'static SettingKeys, purpose: Purpose) -> Result<Self> {
        let address = || ServerAddress::parse(&task.config, keys);
        let (dialect, connection): (_, Box<dyn Connection>) =
            match keys.url(&task.config).split_once(':').unwrap_or_default() {
                ("sqlite", file) => (Dialect::Sqlite, Box::new(sqlite::connect(task, file, purpose)?)),
                ("postgresql", _) => (Dialect::Postgres, Box::new(postgres::connect(task, address()?, purpose)?)),
                _ => (Dialect::Mysql, Box::new(mysql::connect(task, address()?, purpose)?)),
            };
        Ok(Self { dialect, keys, connection })
    }

    pub fn rows(&mut self, sql: &str, parameters: &[Parameter]) -> Result<Vec<Vec<Cell>>> {
        let mut rows = Vec::new();
        self.connection.query(sql, parameters, &mut |row| {
            rows.push(row);
            Ok(())
        })?;
        Ok(rows)
    }

    /// Runs a query and returns each cell as text, which is empty for null.
    fn texts<const N: usize>(&mut self, sql: &str, parameters: &[Parameter]) -> Result<Vec<[String; N]>> {
        let texts = |row: Vec<Cell>| {
            std::array::from_fn(|index| row.get(index).and_then(Cell::text).unwrap_or_default().to_owned())
        };
        Ok(self.rows(sql, parameters)?.into_iter().map(texts).collect())
    }

    /// Runs `SELECT expression rest`, and returns the value in the first row unless there is none or it is null.
    pub fn value(&mut self, expression: &str, rest: &str) -> Result<Option<String>> {
        let rows = self.rows(&format!("SELECT {} {rest}", self.dialect.as_cell(expression)), &[])?;
        Ok(rows.first().and_then(|row| row.first()?.text()).map(str::to_owned))
    }

    pub fn integer(&mut self, expression: &str) -> Result<i64> {
        let integer = self.value(expression, "")?.and_then(|text| text.parse().ok());
        integer.ok_or_else(|| Error::unavailable(format!("the database gives no integer for {expression}")))
    }
}
