//! The sink's positions in the table `flowstead_offsets`. A partition has two rows: one for its next offset, and one
//! for the time of the event before that. A second row needs no change to a table that an earlier release has created.

use crate::connectors::databases::{DatabaseClient, Dialect};
use crate::connectors::delivery::RemotePosition;
use crate::model::error::Result;

pub const TABLE: &str = "flowstead_offsets";
pub const DEFINITION: &str = "lane VARCHAR(100) PRIMARY KEY, next_offset BIGINT NOT NULL";

pub struct Offsets<'d, 'a> {
    pub database: &'d mut DatabaseClient<'a>,
    pub schema: Option<&'a str>,
    pub partition: String,
}

impl Offsets<'_, '_> {
    fn time_row(&self) -> String {
        format!("{}/time", self.partition)
    }

    fn read(&mut self, row: &str) -> Result<Option<u64>> {
        let (table, placeholder) =
            (self.database.dialect.table(self.schema, TABLE), self.database.dialect.placeholder(0));
        let (value, lock) = match self.database.dialect {
            Dialect::Postgres => ("next_offset::text", " FOR UPDATE"),
            Dialect::Mysql => ("next_offset", " FOR UPDATE"),
            Dialect::Sqlite => ("next_offset", ""),
        };
        let found = self
            .database
            .rows(&format!("SELECT {value} FROM {table} WHERE lane = {placeholder}{lock}"), &[row.into()])?;
        Ok(found.first().and_then(|row| row[0].text()?.parse().ok()))
    }

    fn write(&mut self, row: &str, exists: bool, value: u64) -> Result<()> {
        let (table, placeholder) =
            (self.database.dialect.table(self.schema, TABLE), self.database.dialect.placeholder(0));
        let sql = match exists {
            true => format!("UPDATE {table} SET next_offset = {value} WHERE lane = {placeholder}"),
            false => format!("INSERT INTO {table} (lane, next_offset) VALUES ({placeholder}, {value})"),
        };
        self.database.rows(&sql, &[row.into()]).map(drop)
    }

    /// Reads the position, and locks its rows until the transaction ends.
    pub fn lock(&mut self) -> Result<Option<RemotePosition>> {
        let Some(next) = self.read(&self.partition.clone())? else { return Ok(None) };
        Ok(Some(RemotePosition { time_ms: self.read(&self.time_row())?, next }))
    }

    /// `before` is what [`Self::lock`] has found.
    pub fn replace(&mut self, before: Option<RemotePosition>, after: RemotePosition) -> Result<()> {
        self.write(&self.partition.clone(), before.is_some(), after.next)?;
        // Someone may have deleted the offset's row and left the time's.
        let has_time = before.is_some_and(|before| before.time_ms.is_some()) || self.read(&self.time_row())?.is_some();
        after.time_ms.map_or(Ok(()), |time_ms| self.write(&self.time_row(), has_time, time_ms))
    }
}
