//! Reads the new rows of a table, each once. Every poll reads again from an overlap before the newest timestamp, so
//! it finds rows that share a timestamp or committed late. The rows within the overlap are remembered by timestamp and
//! key, in the commit that sends them.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::{Database, Dialect, Field, no_table};
use crate::connectors::columns;
use crate::connectors::dead_letters::{self, Label};
use crate::connectors::row::{Cell, Row};
use crate::connectors::task::{Outbox, Task};
use crate::model::error::{Error, Result, quoted};
use crate::storage::catalog::connectors::Counter;
use crate::storage::cells::time_column;
use crate::storage::keys::Path;

const ROWS_PER_COMMIT: usize = 5000;
/// A poll is followed by a pause of at least this many times its length, so that a wide overlap is no burden.
const REST_FACTOR: u32 = 5;
const UNDATED: &str = "some rows have no time or integer in the timestamp column, and are not read until they do";

/// SQL for the timestamp column.
struct Clock {
    /// Its value as an integer.
    position: String,
    /// What is compared with a position, and the two halves of the expression that makes one comparable.
    compared: (String, &'static str, &'static str),
    /// A row that is dated in the future would make all before it late.
    is_past: String,
    units_per_ms: i64,
}

impl Clock {
    fn of(database: &Database<'_>, field: &Field) -> Result<Self> {
        let (name, kind) = (database.quote(&field.name), field.kind.as_str());
        let is_time = kind.starts_with("timestamp") || kind.starts_with("date");
        let (position, compared, is_past) = match database.dialect {
            _ if kind.contains("int") && !["interval", "point"].contains(&kind) => {
                return Ok(Self {
                    position: name.clone(),
                    is_past: format!("{name} IS NOT NULL"),
                    compared: (name, "", ""),
                    units_per_ms: 1,
                });
            }
            Dialect::Sqlite => {
                // An integer is seconds since 1970, or milliseconds as Java writes them.
                let position = format!(
                    "iif(typeof({name}) = 'integer', {name} * iif({name} < 100000000000, 1000, 1), \
                     CAST(round(unixepoch({name}, 'subsec') * 1000) AS INTEGER)) * 1000"
                );
                let now = "max(unixepoch('now', 'subsec'), unixepoch('now', 'localtime', 'subsec')) * 1000000";
                (position.clone(), (position.clone(), "", ""), format!("{position} <= {now}"))
            }
            Dialect::Postgres if is_time => {
                let epoch = if kind.contains("with time zone") {
                    "'epoch'::timestamptz + interval '1 microsecond' * "
                } else {
                    "'epoch'::timestamp + interval '1 microsecond' * "
                };
                (
                    format!("(extract(epoch FROM {name}) * 1000000)::bigint"),
                    (name.clone(), epoch, ""),
                    format!("{name} <= now() AND isfinite({name})"),
                )
            }
            Dialect::Mysql if is_time => (
                format!("timestampdiff(MICROSECOND, '1970-01-01', {name})"),
                (name.clone(), "timestampadd(MICROSECOND, ", ", timestamp('1970-01-01'))"),
                format!("{name} <= now(6)"),
            ),
            _ => {
                return Err(Error::invalid(format!(
                    "the column {} has the type {kind}, which is no time and no integer",
                    quoted(&field.name)
                )));
            }
        };
        Ok(Self { position, compared, is_past, units_per_ms: 1000 })
    }
}

struct Source<'a> {
    task: &'a Task,
    fields: Vec<Field>,
    names: Vec<Arc<str>>,
    overlap: i64,
    /// Of the table and its column, so that a connector which is given another begins anew.
    scope: String,
    /// Rows before this position are not looked for any more.
    floor: Option<i64>,
    /// Up to where the rows before the floor have been forgotten.
    forgotten: Vec<u8>,
    /// For the next commit.
    outbox: Outbox,
    seen: Vec<(i64, Vec<u8>)>,
    rejected: Vec<(String, Vec<u8>)>,
}

pub fn run(task: &Task) -> Result<()> {
    let (config, mut database) = (&task.config, Database::connect(task, "source")?);
    let (name, column) = (config.text("source.table.name"), config.text("source.timestamp.column.name"));
    let schema = config
        .optional("source.schema.pattern")
        .or(config.optional("source.schema.catalog").filter(|_| database.dialect == Dialect::Mysql));
    let fields =
        Some(database.fields(schema, name)?).filter(|fields| !fields.is_empty()).ok_or_else(|| no_table(name))?;
    let names = fields.iter().map(|field| field.name.as_str());
    config.columns.0.iter().try_for_each(|column| columns::position(&column.name, names.clone()).map(drop))?;
    let field = &fields[columns::position(column, names.clone())?];
    if database.dialect == Dialect::Mysql && field.kind == "timestamp" {
        // Such a column is shown in the session's zone, where an hour can happen twice.
        database.connection.run("SET time_zone = '+00:00'")?;
    }
    let (clock, table) = (Clock::of(&database, field)?, database.table(schema, name));
    let as_cell = |sql: String| if database.dialect == Dialect::Postgres { format!("to_json({sql})") } else { sql };
    let selected = fields.iter().map(|field| {
        if field.is_binary() { database.quote(&field.name) } else { as_cell(database.quote(&field.name)) }
    });
    let selected = selected.chain([as_cell(clock.position.clone())]).collect::<Vec<_>>().join(", ");

    // Not the whole URL: the same database can get another address.
    let place = config.text("source.db.url").split('?').next().and_then(|place| place.rsplit('/').next());
    let scope = format!("{:016x}", xxh3_64(format!("{} {table} {}", place.unwrap_or_default(), field.name).as_bytes()));
    let (overlap, names) =
        (config.number("source.overlap.ms").cast_signed() * clock.units_per_ms, names.map(Arc::from).collect());
    let mut source = Source {
        task,
        fields,
        names,
        overlap,
        scope,
        floor: None,
        forgotten: Vec::new(),
        outbox: Outbox::default(),
        seen: Vec::new(),
        rejected: Vec::new(),
    };
    source.floor = task.database.read().load(&source.floor_key())?;
    let undated = format!("SELECT {} FROM {table} WHERE {} IS NULL LIMIT 1", as_cell("1".to_owned()), clock.position);
    if source.floor.is_none() && database.rows(&undated, &[]).is_ok_and(|rows| !rows.is_empty()) {
        task.note_error(UNDATED);
    }
    loop {
        let (began, (compared, before, after)) = (Instant::now(), &clock.compared);
        let from = source.floor.map(|floor| format!(" AND {compared} >= {before}({floor}){after}")).unwrap_or_default();
        let sql = format!(
            "SELECT {selected} FROM {table} AS source WHERE {}{from} ORDER BY {}",
            clock.is_past,
            if database.dialect == Dialect::Sqlite { compared.clone() } else { format!("source.{compared}") }
        );
        let has_news = source.poll(&mut database, &sql)?;
        task.note_contact();
        task.wait(
            config.duration("poll.interval.ms").max(began.elapsed() * if has_news { 0 } else { REST_FACTOR }),
            &mut [],
        )?;
    }
}

impl Source<'_> {
    fn floor_key(&self) -> Path<i64> {
        self.task.state(&["floor", &self.scope])
    }

    fn seen_key(&self, position: i64, identity: &[u8]) -> Vec<u8> {
        [self.task.state::<()>(&["seen", &self.scope]).bytes(), &time_column(position), identity].concat()
    }

    /// Returns whether there were new rows.
    fn poll(&mut self, database: &mut Database<'_>, sql: &str) -> Result<bool> {
        let (sent, has_key) =
            (self.task.database.store().frozen_snapshot(), self.fields.iter().any(|field| field.is_key));
        let (mut has_news, mut twins, mut twins_position) = (false, HashMap::new(), 0);
        let visit = &mut |mut cells: Vec<Cell>| {
            self.task.go_on()?;
            let Some(position) = cells.pop().and_then(|position| position.text()?.parse().ok()) else {
                self.task.note_error(UNDATED);
                return Ok(());
            };
            let mut identity = Vec::new();
            for (cell, _) in cells.iter().zip(&self.fields).filter(|(_, field)| field.is_key || !has_key) {
                cell.write_json(&mut identity);
                identity.push(b',');
            }
            // Without a primary key, rows that are alike are told apart by counting them.
            if has_key || std::mem::replace(&mut twins_position, position) != position {
                twins.clear();
            }
            let hash = xxh3_128(&identity);
            let twin: &mut u32 = twins.entry(hash).and_modify(|count| *count += 1).or_default();
            let key = self.seen_key(position, &[hash.to_be_bytes().as_slice(), &twin.to_be_bytes()].concat());
            if sent.get(&key)?.is_none() {
                has_news = true;
                self.add(position, key, Row(self.names.iter().cloned().zip(cells).collect()))?;
            }
            Ok(())
        };
        database.connection.query(sql, &[], visit)?;
        if !self.seen.is_empty() {
            self.commit()?;
        }
        Ok(has_news)
    }

    fn add(&mut self, position: i64, key: Vec<u8>, row: Row) -> Result<()> {
        self.seen.push((position, key));
        let converted = self.task.config.columns.apply(row.clone(), &mut self.task.config.marks());
        if let Err(error) = converted.and_then(|row| self.outbox.push(self.task, &row)) {
            row.write_json(&mut self.rejected.push_mut((error.to_string(), Vec::new())).1);
        }
        if self.outbox.is_full() || self.seen.len() == ROWS_PER_COMMIT || self.rejected.len() == 100 {
            self.commit()
        } else {
            Ok(())
        }
    }

    fn commit(&mut self) -> Result<()> {
        let (seen, rejected, mut outbox) =
            (std::mem::take(&mut self.seen), std::mem::take(&mut self.rejected), std::mem::take(&mut self.outbox));
        let floor = seen
            .iter()
            .map(|(position, _)| position.saturating_sub(self.overlap))
            .chain(self.floor)
            .max()
            .unwrap_or(i64::MIN);
        let (task, mut stale) = (self.task, Vec::new());
        let below = self.forgotten.clone().max(self.seen_key(i64::MIN, &[]))..self.seen_key(floor, &[]);
        if !below.is_empty() {
            task.database.store().snapshot().scan(&below, &mut |key, _| {
                stale.push(key.to_vec());
                Ok(if stale.len() == 2 * ROWS_PER_COMMIT { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
        }
        task.send(&mut outbox, |txn| {
            stale.iter().for_each(|key| txn.delete(key));
            seen.iter().filter(|(position, _)| *position >= floor).for_each(|(_, key)| txn.put(key, Bytes::new()));
            for (error, row) in &rejected {
                let label = Label {
                    source: format!("table:{}", task.config.text("source.table.name")),
                    offset: None,
                    error: error.clone(),
                };
                dead_letters::add(txn, &task.connector, &label, row);
            }
            txn.save(&self.floor_key(), &floor);
            task.count(txn, Counter::Rejected, rejected.len() as u64)
        })?;
        rejected
            .last()
            .into_iter()
            .for_each(|(error, _)| task.note_error(format_args!("a row is now a dead letter: {error}")));
        (self.floor, self.forgotten) =
            (Some(floor), stale.pop().unwrap_or_else(|| std::mem::take(&mut self.forgotten)));
        Ok(())
    }
}
