//! Writes rows to a table, exactly once: each lane's position is in the table `flowstead_offsets`, and moves in the
//! transaction that inserts its rows.

use std::time::{Duration, Instant};

use base64::Engine;

use super::offsets::{self, Offsets};
use super::{Database, Dialect, Field, Parameter, no_table};
use crate::connectors::columns::{self, DataType};
use crate::connectors::row::{Cell, Row};
use crate::connectors::sink::{self, Batch, Delivered, Lane, Limits, Sink};
use crate::connectors::task::Task;
use crate::model::error::{Error, Result, quoted};
use crate::model::event::Offset;

const LIMITS: Limits = Limits { rows: 2000, bytes: 1 << 20, linger: Duration::ZERO };
/// Below the limit of each database.
const PARAMETERS_MAX: usize = 20_000;
/// Servers and firewalls hang up on a connection that has been idle.
pub const IDLE_MAX: Duration = Duration::from_secs(60);

struct JdbcSink<'a> {
    task: &'a Task,
    database: Database<'a>,
    used: Instant,
    schema: Option<&'a str>,
    name: &'a str,
    fields: Vec<Field>,
    /// The places of the fields by which a row replaces another.
    keys: Vec<usize>,
}

/// The places of some fields, and a value for each.
type Values = (Vec<usize>, Vec<Parameter>);

pub fn run(task: &Task) -> Result<()> {
    let (database, schema, name) = (
        Database::connect(task, "sink")?,
        task.config.optional("sink.schema.name"),
        task.config.text("sink.table.name"),
    );
    let mut sink =
        JdbcSink { task, database, used: Instant::now(), schema, name, fields: Vec::new(), keys: Vec::new() };
    if sink.database.fields(schema, name)?.is_empty() {
        sink.create_table()?;
    }
    if sink.database.fields(schema, offsets::TABLE)?.is_empty() {
        sink.create(offsets::TABLE, offsets::DEFINITION)?;
    }
    sink.read_fields()?;
    task.note_contact();
    sink::run(task, LIMITS, &mut sink)
}

fn sql_type(kind: DataType, dialect: Dialect, is_key: bool) -> &'static str {
    match (kind, dialect) {
        (DataType::Boolean, _) => "BOOLEAN",
        (DataType::Byte | DataType::Short, _) => "SMALLINT",
        (DataType::Int, _) => "INTEGER",
        (DataType::Long, _) => "BIGINT",
        (DataType::Float | DataType::Double, _) => "DOUBLE PRECISION",
        (DataType::Bytes, Dialect::Postgres) => "BYTEA",
        (DataType::Bytes, _) => "LONGBLOB",
        // Its usual collation would take keys that differ in letter case for one.
        (_, Dialect::Mysql) if is_key => "VARCHAR(255) CHARACTER SET utf8mb4 COLLATE utf8mb4_bin",
        (_, Dialect::Mysql) => "LONGTEXT CHARACTER SET utf8mb4",
        _ => "TEXT",
    }
}

impl<'a> JdbcSink<'a> {
    /// Tasks that create it at the same time may collide, and then try again.
    fn create(&mut self, name: &str, definition: &str) -> Result<()> {
        let sql = format!("CREATE TABLE IF NOT EXISTS {} ({definition})", self.database.table(self.schema, name));
        self.database
            .connection
            .run(&sql)
            .map_err(|error| Error::unavailable(format!("can't create the table {}: {error}", quoted(name))))
    }

    fn create_table(&mut self) -> Result<()> {
        let (columns, keys, database) =
            (&self.task.config.columns.0, self.task.config.names("sink.key.columns"), &self.database);
        if columns.is_empty() {
            return Err(no_table(self.name).at("without columns to create it from"));
        }
        let columns = columns.iter().map(|column| {
            format!(
                "{} {}",
                database.quote(&column.new_name),
                sql_type(column.kind, database.dialect, keys.contains(&&*column.new_name))
            )
        });
        let key = (!keys.is_empty()).then(|| {
            format!("PRIMARY KEY ({})", keys.iter().map(|key| database.quote(key)).collect::<Vec<_>>().join(", "))
        });
        self.create(self.name, &columns.chain(key).collect::<Vec<_>>().join(", "))
    }

    fn place(&self, name: &str) -> Result<usize> {
        columns::position(name, self.fields.iter().map(|field| field.name.as_str()))
            .map_err(|error| error.at(format_args!("table {}", quoted(self.name))))
    }

    fn read_fields(&mut self) -> Result<()> {
        self.fields = self.database.fields(self.schema, self.name)?;
        if self.fields.is_empty() {
            return Err(Error::unavailable(no_table(self.name).to_string()));
        }
        self.task.config.columns.0.iter().try_for_each(|column| self.place(&column.new_name).map(drop))?;
        self.keys = self
            .task
            .config
            .names("sink.key.columns")
            .into_iter()
            .map(|name| self.place(name))
            .collect::<Result<_>>()?;
        Ok(())
    }

    fn values(&self, row: Row) -> Result<Values> {
        let value = |(name, cell): (std::sync::Arc<str>, Cell)| {
            let place = self.place(&name)?;
            let Some(text) = cell.text().filter(|_| self.fields[place].is_binary()) else {
                return Ok((place, Parameter::Cell(cell)));
            };
            let bytes = base64::engine::general_purpose::STANDARD.decode(text);
            Ok((
                place,
                Parameter::Bytes(bytes.map_err(|_| {
                    Error::invalid(format!("column {}: {} is not base64", quoted(&*name), quoted(text)))
                })?),
            ))
        };
        let (places, values): Values = row.0.into_iter().map(value).collect::<Result<_>>()?;
        if places.is_empty() || places.iter().enumerate().any(|(index, place)| places[..index].contains(place)) {
            return Err(Error::invalid("the row has no columns, or two that mean the same"));
        }
        Ok((places, values))
    }

    fn statement(&self, places: &[usize], rows: usize) -> String {
        let database = &self.database;
        let list = |places: &[usize], show: &dyn Fn(String) -> String| {
            places.iter().map(|place| show(database.quote(&self.fields[*place].name))).collect::<Vec<_>>().join(", ")
        };
        let marks = |row: usize| {
            format!(
                "({})",
                (0..places.len())
                    .map(|column| database.mark(row * places.len() + column))
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        };
        let replacing = match database.dialect {
            _ if self.keys.is_empty() => String::new(),
            Dialect::Mysql => {
                format!(" ON DUPLICATE KEY UPDATE {}", list(places, &|name| format!("{name} = VALUES({name})")))
            }
            _ => format!(
                " ON CONFLICT ({}) DO UPDATE SET {}",
                list(&self.keys, &|name| name),
                list(places, &|name| format!("{name} = excluded.{name}"))
            ),
        };
        format!(
            "INSERT INTO {} ({}) VALUES {}{replacing}",
            database.table(self.schema, self.name),
            list(places, &|name| name),
            (0..rows).map(marks).collect::<Vec<_>>().join(", ")
        )
    }

    /// The rows have the same columns. A part that is refused is halved, down to the rows at fault.
    fn insert(&mut self, batch: &mut Batch<'_>, rows: &[(Offset, Values)]) -> Result<()> {
        let (sql, parameters) = (
            self.statement(&rows[0].1.0, rows.len()),
            rows.iter().flat_map(|(_, (_, values))| values).cloned().collect::<Vec<_>>(),
        );
        self.task.go_on().and_then(|()| self.database.connection.run("SAVEPOINT part"))?;
        let Err(error) = self.database.rows(&sql, &parameters) else {
            return self.database.connection.run("RELEASE SAVEPOINT part");
        };
        if error.is_of_environment() {
            return Err(error);
        }
        ["ROLLBACK TO SAVEPOINT part", "RELEASE SAVEPOINT part"]
            .into_iter()
            .try_for_each(|sql| self.database.connection.run(sql))?;
        if let [(offset, _)] = rows {
            batch.reject(*offset, error);
            return Ok(());
        }
        rows.chunks(rows.len().div_ceil(2)).try_for_each(|half| self.insert(batch, half))
    }

    fn offsets(&mut self, lane: &Lane) -> Offsets<'_, 'a> {
        Offsets { database: &mut self.database, schema: self.schema, lane: lane.id(&self.task.connector) }
    }

    fn reconnect_if_idle(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.used, Instant::now()).elapsed() > IDLE_MAX {
            self.database = Database::connect(self.task, "sink")?;
        }
        Ok(())
    }

    fn write(&mut self, batch: &mut Batch<'_>) -> Result<()> {
        self.database.connection.run(match self.database.dialect {
            // A constraint that waited for the commit could not be narrowed to its row.
            Dialect::Postgres => "BEGIN; SET CONSTRAINTS ALL IMMEDIATE",
            Dialect::Mysql => "START TRANSACTION",
            Dialect::Sqlite => "BEGIN IMMEDIATE",
        })?;
        let before = self.offsets(batch.lane).lock()?;
        let (delivered, after) = batch.compare(before)?;
        self.offsets(batch.lane).replace(before, after)?;
        let mut rows = Vec::new();
        for (offset, row) in batch.rows()?.into_iter().filter(|(offset, _)| *offset >= delivered) {
            match self.values(row) {
                Ok(values) => rows.push((offset, values)),
                Err(error) => batch.reject(offset, error),
            }
        }
        for alike in rows.chunk_by(|(_, (a, _)), (_, (b, _))| a == b) {
            alike.chunks((PARAMETERS_MAX / alike[0].1.0.len()).max(1)).try_for_each(|part| self.insert(batch, part))?;
        }
        batch.promise().and_then(|()| self.database.connection.run("COMMIT"))
    }
}

impl Sink for JdbcSink<'_> {
    fn delivered(&mut self, lane: &Lane) -> Result<Option<Delivered>> {
        self.reconnect_if_idle()?;
        self.database.connection.run("BEGIN")?;
        let found = self.offsets(lane).lock()?;
        self.database.connection.run("ROLLBACK").map(|()| found)
    }

    fn deliver(&mut self, batch: &mut Batch<'_>) -> Result<()> {
        self.reconnect_if_idle()?;
        // The table may have gained a column.
        self.read_fields()?;
        // What is refused here is not one of the rows, and ending the connection rolls it all back.
        self.write(batch).map_err(|error| Error::unavailable(error.to_string()))?;
        batch.finish(None, |_| Ok(Vec::new()))
    }
}
