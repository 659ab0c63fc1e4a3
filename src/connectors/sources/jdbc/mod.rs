//! Reads the new rows of a table, each once. A row's *position* is its value in the timestamp column, as an integer.
//! Every poll reads again from the *floor*, which lies an overlap before the newest position, so it finds rows that
//! share a timestamp or committed late. The rows from the floor on are remembered by position and key, in the commit
//! that sends them.

mod cursor;
mod fingerprint;
mod history;
mod sent;
mod table;

use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64;

use self::cursor::{CursorUnit, MINUTE, time_zone};
use self::history::{History, RestoreCheck};
use self::sent::{RowMatch, SentRows};
use self::table::{SelectedRow, SourceTable};
use super::batch::{self, SourceBatch};
use crate::connectors::config::Config;
use crate::connectors::connector::{Connector, ConnectorKind};
use crate::connectors::databases::address::{JDBC_URL, JDBC_URL_FORMS, SettingKeys};
use crate::connectors::databases::catalog::TableName;
use crate::connectors::databases::connection::Purpose;
use crate::connectors::databases::{DatabaseClient, Dialect};
use crate::connectors::dead_letters::{self, DeadLetterLabel};
use crate::connectors::definition::{DAY_MS, Definition, ValueKind};
use crate::connectors::lineage::OtherSide;
use crate::connectors::rows::Row;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result, quoted};
use crate::model::settings::Settings;
use crate::storage::catalog::connectors::ConnectorCounter;
use crate::storage::records::connectors::ConnectionKind;
use crate::storage::records::keys::Path;

const SETTINGS: &[Definition] = &[
    Definition::optional(
        "jdbc.id",
        ValueKind::Connection(
            ConnectionKind::Jdbc,
            &[("url", "source.db.url"), ("user", "source.db.username"), ("password", "source.db.password")],
        ),
        "A saved JDBC connection, which supplies the URL, user and password.",
    ),
    Definition::required("source.db.url", JDBC_URL, JDBC_URL_FORMS),
    Definition::optional("source.db.username", ValueKind::Text, "The user to log in as."),
    Definition::optional("source.db.password", ValueKind::Password, "The password to log in with."),
    Definition::required("source.table.name", ValueKind::Text, "The table or view to read."),
    Definition::required(
        "source.timestamp.column.name",
        ValueKind::Text,
        "The column by which new rows are found. Its timestamp, date or integer must grow with each new or changed row.",
    ),
    Definition::optional(
        "source.time.zone",
        ValueKind::Text,
        "The time zone of the timestamp column, like Asia/Tokyo. Set it if it differs from the database's.",
    ),
    Definition::optional(
        "source.schema.pattern",
        ValueKind::Text,
        "The table's schema, or in MySQL its database. It is an exact name, not a pattern.",
    ),
    Definition::optional(
        "source.schema.catalog",
        ValueKind::Text,
        "In MySQL and MariaDB, the table's database. It is used only if source.schema.pattern is not set.",
    ),
    Definition::with_default(
        "mode",
        ValueKind::Choice(&["timestamp"]),
        "timestamp",
        "New rows are found by the timestamp column. There is no other mode.",
    ),
    Definition::with_default(
        "source.overlap.ms",
        ValueKind::Number(30 * DAY_MS),
        "60000",
        "Each poll goes back this far from the newest row, to find rows that committed late. It counts milliseconds, or the units of an integer column.",
    ),
    Definition::with_default(
        "poll.interval.ms",
        ValueKind::Number(DAY_MS),
        "1000",
        "The source waits this many milliseconds between checks for new rows.",
    ),
];

const KEYS: &SettingKeys = &SettingKeys {
    url: "source.db.url",
    user: "source.db.username",
    password: "source.db.password",
    schema: "source.schema.pattern",
    table: "source.table.name",
};

const ROWS_PER_COMMIT: usize = 5000;
/// A commit has about this many bytes of dead letters at most, and as many of fingerprints.
const BYTES_PER_COMMIT: usize = 1 << 20;
/// A poll that finds no new rows is followed by a pause of at least this many times its length, so that a wide overlap
/// does not burden the database.
const PAUSE_FACTOR: u32 = 5;
/// The greatest difference between two time zones, in microseconds.
const ZONES_APART_MAX: i64 = 26 * 60 * MINUTE;
const UNDATED: &str =
    "some rows have no time or integer of 64 bits in the timestamp column, and are not read until they do";
const UPDATED: &str = "a row has changed since it was sent, and is not sent again, since its value in the timestamp \
    column is the same";
const REUSED: &str =
    "the table has other rows under values that were sent before, as after a restore; they are sent too";
const FUTURE: &str = "some rows are dated in the future, and wait until then";

pub struct JdbcSource;

impl Connector for JdbcSource {
    fn short_name(&self) -> &'static str {
        "jdbc-source"
    }

    fn ohara_name(&self) -> &'static str {
        "jdbc.source.JDBCSourceConnector"
    }

    fn kind(&self) -> ConnectorKind {
        ConnectorKind::Source
    }

    fn settings(&self) -> &'static [&'static [Definition]] {
        &[SETTINGS, batch::SETTINGS]
    }

    fn is_parallel(&self) -> bool {
        false
    }

    fn check(&self, config: &Config, server: &Settings) -> Result<()> {
        KEYS.check_url(config, server).and_then(|()| time_zone(config).map(drop))
    }

    fn other_side(&self, config: &Config) -> OtherSide {
        KEYS.table_in_lineage(config)
    }

    fn run(&self, task: &Task) -> Result<()> {
        let (config, mut database) = (&task.config, DatabaseClient::connect(task, KEYS, Purpose::Read)?);
        let schema = config
            .optional("source.schema.pattern")
            .or(config.optional("source.schema.catalog").filter(|_| database.dialect == Dialect::Mysql));
        let mut reader =
            TableReader::open(task, &mut database, TableName { schema, name: config.text("source.table.name") })?;
        let mut is_first = true;
        loop {
            let began = Instant::now();
            let has_new_rows = reader.poll(&mut database, std::mem::take(&mut is_first))?;
            task.wait(
                config.duration("poll.interval.ms").max(began.elapsed() * if has_new_rows { 0 } else { PAUSE_FACTOR }),
                &mut [],
            )?;
        }
    }
}

struct TableReader<'a> {
    task: &'a Task,
    name: TableName<'a>,
    /// A hash of the table's name and the cursor's column. It is part of the keys of the stored progress, so a
    /// connector that is given another table or column starts over.
    scope: String,
    unit: CursorUnit,
    sent: SentRows,
    progress: TableProgress,
    /// The progress as it was last committed.
    stored: TableProgress,
    /// The key up to which the sent rows before the floor have been deleted.
    forgotten: Vec<u8>,
    pending: PendingCommit,
    /// The floor stays at or below this position during this poll, since the next will find a row there.
    floor_max: i64,
    /// The messages that this incarnation has reported, and need not repeat.
    reported: Vec<&'static str>,
}

#[derive(Clone, PartialEq)]
struct TableProgress {
    /// Rows before this position are not looked for any more.
    floor: Option<i64>,
    /// What detects a restore. Only an integer cursor has it.
    history: Option<History>,
}

/// What the next commit holds.
#[derive(Default)]
struct PendingCommit {
    batch: SourceBatch,
    /// The position of the last row in the batch.
    newest: Option<i64>,
    /// The position, key and fingerprint of each row to remember.
    seen: Vec<(i64, Vec<u8>, Vec<u8>)>,
    rejected: Vec<(String, Vec<u8>)>,
    bytes: usize,
}

fn floor_key(task: &Task, scope: &str) -> Path<i64> {
    task.state_key(&["floor", scope])
}

fn history_key(task: &Task, scope: &str) -> Path<History> {
    task.state_key(&["history", scope])
}

impl<'a> TableReader<'a> {
    fn open(task: &'a Task, database: &mut DatabaseClient<'_>, name: TableName<'a>) -> Result<Self> {
        // Only the URL's last segment identifies the database, since the same database can get another address.
        let last_segment = task.config.text("source.db.url").split('?').next().and_then(|url| url.rsplit('/').next());
        let table_name = format!("{} {}", last_segment.unwrap_or_default(), name.sql(database.dialect));
        let known = task.state_key::<String>(&["table"]);
        let is_known = task.database.read().load(&known)?.as_ref() == Some(&table_name);
        database.connection.begin()?;
        let Some(table) = SourceTable::read(database, name, &task.config)? else {
            // A table that was there before is probably being restored or made anew.
            let error = database.no_table(name);
            return Err(if is_known { Error::unavailable(error.to_string()) } else { error });
        };
        let scope = format!("{:016x}", xxh3_64(format!("{table_name} {}", table.column).as_bytes()));
        let (floor, sent, unit) =
            (task.database.read().load(&floor_key(task, &scope))?, SentRows::load(task, &scope)?, table.cursor.unit);
        let history = task.database.read().load(&history_key(task, &scope))?;
        let history = history.or_else(|| Some(History::new(sent.highest.unwrap_or(i64::MIN))));
        let progress = TableProgress { floor, history: history.filter(|_| unit == CursorUnit::Integer) };
        let undated = format!("{} WHERE {} IS NULL LIMIT 1", table.from, table.cursor.position);
        if floor.is_none() && database.value("1", &undated).is_ok_and(|found| found.is_some()) {
            task.report_error(UNDATED);
        }
        database.connection.run("ROLLBACK")?;
        if database.dialect == Dialect::Mysql && unit == CursorUnit::Instant {
            // MySQL shows a TIMESTAMP in the session's zone, where an hour can happen twice.
            database.connection.run("SET time_zone = '+00:00'")?;
        }
        if !is_known {
            task.commit(|txn| Ok(txn.save(&known, &table_name)))?;
        }
        let (stored, (forgotten, pending, reported)) = (progress.clone(), Default::default());
        Ok(Self { task, name, scope, unit, sent, progress, stored, forgotten, pending, floor_max: i64::MAX, reported })
    }

    fn report_once(&mut self, message: &'static str) {
        if !self.reported.contains(&message) {
            self.reported.push(message);
            self.task.report_error(message);
        }
    }

    /// Reads the table once, and returns whether there were new rows.
    fn poll(&mut self, database: &mut DatabaseClient<'_>, is_first_poll: bool) -> Result<bool> {
        let task = self.task;
        database.connection.begin()?;
        let table = SourceTable::read(database, self.name, &task.config)?;
        let table = table.ok_or_else(|| Error::unavailable(database.no_table(self.name).to_string()))?;
        if table.cursor.unit != self.unit {
            return Err(Error::unavailable(format!("the column {} has changed its type", quoted(&table.column))));
        }
        if let Some(history) = &mut self.progress.history {
            let version = database.table_version(self.name)?;
            let check = RestoreCheck { task, database, table: &table, sent: &self.sent, version, is_first_poll };
            self.progress.floor = history.check(check, self.progress.floor)?;
            if self.progress.floor < self.stored.floor {
                self.forgotten.clear();
            }
        }
        let now = table.cursor.now(database)?;
        let has_new_rows = self.read(database, &table, now)?;
        let is_ahead = now.map_or(Ok(false), |now| {
            let soon = table.cursor.between(Some(now + MINUTE), Some(now + ZONES_APART_MAX));
            database.value("1", &format!("{} WHERE {soon} LIMIT 1", table.from)).map(|found| found.is_some())
        })?;
        database.connection.run("COMMIT")?;
        if !self.pending.seen.is_empty() || self.progress != self.stored {
            self.commit(&table)?;
        }
        if is_ahead && self.unit == CursorUnit::LocalTime && table.cursor.zone.is_none() {
            task.report_blocked(format_args!(
                "some rows wait because the column {} is ahead of the database's clock; if it holds the times of \
                 another zone, set source.time.zone to that, such as UTC",
                quoted(&table.column)
            ));
        } else {
            task.report_contact();
            if is_ahead {
                self.report_once(FUTURE);
            }
        }
        Ok(has_new_rows)
    }

    /// Goes through the rows from the floor to `now`, and returns whether there were new ones.
    fn read(&mut self, database: &mut DatabaseClient<'_>, table: &SourceTable, now: Option<i64>) -> Result<bool> {
        let (mut lookup, floor) = (self.sent.lookup(self.task, table), self.progress.floor);
        let (mut has_new_rows, mut last) = (false, floor.map(|floor| floor.saturating_sub(1)));
        self.floor_max = i64::MAX;
        table.select(database, &table.cursor.between(floor, now), "", |row| {
            self.task.check_running()?;
            let Some(position) = row.position else {
                self.task.report_error(UNDATED);
                return Ok(());
            };
            last = Some(position);
            has_new_rows |= self.process_row(table, position, lookup.find(position, &row)?, row);
            let PendingCommit { batch, seen, bytes, .. } = &self.pending;
            if batch.is_full() || seen.len() == ROWS_PER_COMMIT || *bytes >= BYTES_PER_COMMIT {
                // More rows may follow at this position.
                self.verify(position.saturating_sub(1));
                self.commit(table)?;
            }
            Ok(())
        })?;
        last.into_iter().for_each(|last| self.verify(last));
        Ok(has_new_rows)
    }

    fn verify(&mut self, position: i64) {
        self.progress.history.iter_mut().for_each(|history| history.verified = history.verified.max(position));
    }

    /// Adds a row to the next commit if it is new, and its fingerprint if that has changed. Returns whether it is new.
    fn process_row(&mut self, table: &SourceTable, position: i64, found: RowMatch, row: SelectedRow) -> bool {
        let (kept, mut is_new) = (table.stored_fingerprint(&found.fingerprint), found.earlier.is_none());
        if found.was_mistaken {
            self.floor_max = self.floor_max.min(position);
        }
        if let Some(history) = &self.progress.history
            && found.earlier.as_ref().is_some_and(|earlier| !history.is_same(table, &kept, earlier))
        {
            is_new = position > history.verified;
            if is_new { self.task.report_error(REUSED) } else { self.report_once(UPDATED) }
        }
        if let Some(history) = &mut self.progress.history {
            if is_new {
                history.record_sent(table, position, &kept);
            }
            history.sample(position, &kept, table.cursor.overlap / 2);
        }
        // A fingerprint follows the row's updates, so that they are not later taken for new rows.
        if is_new || (found.is_under_key && found.earlier.as_ref() != Some(&kept)) {
            let bytes = kept.to_bytes();
            self.pending.bytes += bytes.len();
            self.pending.seen.push((position, found.key, bytes));
        }
        if is_new {
            self.pending.newest = Some(position);
            self.send(&table.row(row));
        }
        is_new
    }

    fn send(&mut self, row: &Row) {
        let (config, pending) = (&self.task.config, &mut self.pending);
        let converted = config.columns.apply(row.clone(), &mut config.notation());
        if let Err(error) = converted.and_then(|row| pending.batch.push(self.task, &row)) {
            let mut json = Vec::new();
            row.write_json(&mut json);
            pending.bytes += json.len();
            pending.rejected.push((error.to_string(), json));
        }
    }

    fn commit(&mut self, table: &SourceTable) -> Result<()> {
        let (task, PendingCommit { mut batch, newest, seen, rejected, .. }) =
            (self.task, std::mem::take(&mut self.pending));
        let reached = newest.map(|newest| table.cursor.floor(newest).min(self.floor_max));
        self.progress.floor = self.progress.floor.max(reached);
        self.progress.history.iter_mut().for_each(History::thin);
        let floor = self.progress.floor.unwrap_or(i64::MIN);
        let mut stale = self.sent.keys(task, &self.forgotten, floor, 2 * ROWS_PER_COMMIT)?;
        batch.send(task, |txn| {
            stale.iter().for_each(|key| txn.delete(key));
            for (_, key, fingerprint) in seen.iter().filter(|(position, ..)| *position >= floor) {
                txn.put(key, fingerprint.clone().into());
            }
            for (error, row) in &rejected {
                let label =
                    DeadLetterLabel { source: format!("table:{}", self.name.name), offset: None, error: error.clone() };
                dead_letters::add(txn, &task.connector, &label, row);
            }
            if let Some(floor) = &self.progress.floor {
                txn.save(&floor_key(task, &self.scope), floor);
            }
            if let Some(history) = &self.progress.history {
                txn.save(&history_key(task, &self.scope), history);
            }
            task.count(txn, ConnectorCounter::Rejected, rejected.len() as u64)
        })?;
        if let Some((error, _)) = rejected.last() {
            task.report_error(format_args!("a row is now a dead letter: {error}"));
        }
        (self.sent.highest, self.stored) = (self.sent.highest.max(newest), self.progress.clone());
        self.forgotten = stale.pop().unwrap_or_else(|| std::mem::take(&mut self.forgotten));
        Ok(())
    }
}
