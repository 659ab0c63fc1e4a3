//! Writes rows to a table, exactly once: each partition's position is in the table `flowstead_offsets`, and moves in
//! the transaction that inserts its rows.

mod cell_text;
mod inference;
mod insertion;
mod literals;
mod offsets;
mod statements;
mod values;

use std::time::{Duration, Instant};

use chrono::{FixedOffset, TimeDelta};

use self::insertion::{Insertion, Refusals, RowValues};
use self::offsets::Offsets;
use self::values::{Encoder, JsonStrings};
use crate::connectors::config::Config;
use crate::connectors::connector::{Connector, ConnectorKind};
use crate::connectors::databases::address::{JDBC_URL, JDBC_URL_FORMS, SettingKeys};
use crate::connectors::databases::catalog::TableName;
use crate::connectors::databases::connection::{IDLE_MAX, Purpose};
use crate::connectors::databases::field::{Field, FieldKind};
use crate::connectors::databases::mysql::SERVER_ZONE;
use crate::connectors::databases::{DatabaseClient, Dialect};
use crate::connectors::definition::{Definition, ValueKind};
use crate::connectors::delivery::{self, BatchLimits, Partition, RemotePosition, Sink, SinkBatch};
use crate::connectors::lineage::OtherSide;
use crate::connectors::rows::columns::{self, Column};
use crate::connectors::rows::{Cell, Row};
use crate::connectors::task::Task;
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::event::Offset;
use crate::model::settings::Settings;
use crate::storage::records::connectors::ConnectionKind;

const SETTINGS: &[Definition] = &[
    Definition::optional(
        "jdbc.id",
        ValueKind::Connection(
            ConnectionKind::Jdbc,
            &[("url", "sink.db.url"), ("user", "sink.db.username"), ("password", "sink.db.password")],
        ),
        "A saved JDBC connection, which supplies the URL, user and password.",
    ),
    Definition::required("sink.db.url", JDBC_URL, JDBC_URL_FORMS),
    Definition::optional("sink.db.username", ValueKind::Text, "The user to log in as."),
    Definition::optional("sink.db.password", ValueKind::Password, "The password to log in with."),
    Definition::required(
        "sink.table.name",
        ValueKind::Text,
        "The table to write to. If it is missing and columns is set, it is created.",
    ),
    Definition::with_default(
        "sink.auto.create",
        ValueKind::Boolean,
        "false",
        "Whether a missing table is created from the first rows when columns is not set.",
    ),
    Definition::optional("sink.schema.name", ValueKind::Text, "The table's schema, or in MySQL its database."),
    Definition::optional(
        "sink.key.columns",
        ValueKind::Text,
        "The columns of a unique key, separated by commas. A row replaces the one that has the same values in them.",
    ),
    Definition::optional(
        "sink.json.strings",
        ValueKind::Choice(&["documents", "keep", "parse"]),
        "Which strings are parsed when they go into a JSON column: objects and arrays (documents, the default), none (keep), or any valid JSON (parse).",
    ),
];

const KEYS: &SettingKeys = &SettingKeys {
    url: "sink.db.url",
    user: "sink.db.username",
    password: "sink.db.password",
    schema: "sink.schema.name",
    table: "sink.table.name",
};

const LIMITS: BatchLimits = BatchLimits { rows: 2000, bytes: 1 << 20, linger: Duration::ZERO };

pub struct JdbcSink;

impl Connector for JdbcSink {
    fn short_name(&self) -> &'static str {
        "jdbc-sink"
    }

    fn ohara_name(&self) -> &'static str {
        "jdbc.sink.JDBCSinkConnector"
    }

    fn kind(&self) -> ConnectorKind {
        ConnectorKind::Sink
    }

    fn settings(&self) -> &'static [&'static [Definition]] {
        &[SETTINGS]
    }

    fn check(&self, config: &Config, server: &Settings) -> Result<()> {
        KEYS.check_url(config, server)
    }

    fn other_side(&self, config: &Config) -> OtherSide {
        KEYS.table_in_lineage(config)
    }

    fn run(&self, task: &Task) -> Result<()> {
        delivery::run(task, LIMITS, &mut TableWriter::open(task)?)
    }
}

struct TableWriter<'a> {
    task: &'a Task,
    database: DatabaseClient<'a>,
    last_used: Instant,
    table: TableName<'a>,
    /// The table's columns. This is empty while the table is yet to be created from its first rows.
    fields: Vec<Field>,
    /// The indexes of the fields by which a row replaces another.
    keys: Vec<usize>,
    /// Whether to report the next string that is stored as JSON. That is done once, and only if `sink.json.strings` is
    /// not set.
    must_warn_of_json: bool,
}

impl<'a> TableWriter<'a> {
    /// Connects, and creates the table and the table of offsets if they are missing.
    fn open(task: &'a Task) -> Result<Self> {
        let config = &task.config;
        let mut writer = Self {
            task,
            database: DatabaseClient::connect(task, KEYS, Purpose::Write)?,
            last_used: Instant::now(),
            table: TableName { schema: config.optional("sink.schema.name"), name: config.text("sink.table.name") },
            fields: Vec::new(),
            keys: Vec::new(),
            must_warn_of_json: config.optional("sink.json.strings").is_none(),
        };
        writer.database.connection.begin()?;
        let is_missing = writer.database.fields(writer.table)?.is_empty();
        let waits_for_rows = is_missing && config.columns.0.is_empty();
        if is_missing {
            writer.check_may_create()?;
        }
        if is_missing && !waits_for_rows {
            writer.create_table(&config.columns.0)?;
        }
        if writer.database.fields(TableName { name: offsets::TABLE, ..writer.table })?.is_empty() {
            writer.create(offsets::TABLE, offsets::DEFINITION)?;
        }
        if !waits_for_rows {
            writer.read_fields()?;
            writer.check_keys()?;
        }
        writer.database.connection.run("COMMIT")?;
        task.report_contact();
        Ok(writer)
    }

    /// Creates a table unless it exists. Tasks that do so at the same time may collide, and then try again.
    fn create(&mut self, name: &str, definition: &str) -> Result<()> {
        let table = self.database.dialect.table(self.table.schema, name);
        self.database
            .connection
            .run(&format!("CREATE TABLE IF NOT EXISTS {table} ({definition})"))
            .map_err(|error| Error::unavailable(format!("can't create the table {}: {error}", quoted(name))))
    }

    fn check_may_create(&mut self) -> Result<()> {
        let (config, database) = (&self.task.config, &mut self.database);
        if config.columns.0.is_empty() && !config.is("sink.auto.create", "true") {
            let missing = database.no_table(self.table);
            return Err(Error::invalid(format!(
                "{missing}; to create it, give columns or set sink.auto.create to true"
            )));
        }
        if let Some((schema, _)) = database.schema_advice(self.table).filter(|_| self.table.schema.is_none())
            && database.has_schema(schema)?
        {
            return Err(database.no_table(self.table));
        }
        Ok(())
    }

    fn create_table(&mut self, columns: &[Column]) -> Result<()> {
        let (config, database) = (&self.task.config, &mut self.database);
        let collation = match database.dialect {
            Dialect::Mysql => database.value("CAST(collation_name AS CHAR)", statements::EXACT_COLLATIONS)?,
            _ => None,
        };
        let (keys, collation) = (config.names("sink.key.columns"), collation.as_deref().unwrap_or("utf8mb4_bin"));
        let definition = statements::definition(database.dialect, columns, &keys, collation);
        self.create(self.table.name, &definition)
    }

    /// Creates the table from a batch's rows. Returns false, having rejected the rows, if none of them has a column.
    fn create_table_for(&mut self, batch: &mut SinkBatch<'_>) -> Result<bool> {
        let rows = batch.rows()?;
        let columns = inference::columns(rows.iter().map(|(_, row)| row), self.database.dialect);
        if columns.is_empty() {
            rows.iter().for_each(|(offset, _)| batch.reject(*offset, "the row has no column that takes a value"));
            return Ok(false);
        }
        let is_absent = |key: &&str| columns.iter().all(|column| *column.new_name != **key);
        if let Some(key) = self.task.config.names("sink.key.columns").into_iter().find(is_absent) {
            return Err(Error::invalid(format!(
                "sink.key.columns names {}, but the first rows have only {:.300}",
                quoted(key),
                listed(columns.iter().map(|column| quoted(&column.name)))
            )));
        }
        self.begin()?;
        self.create_table(&columns)?;
        // Another task may have created the table meanwhile, with other columns.
        self.read_fields()?;
        self.check_keys()?;
        self.database.connection.run("COMMIT").map(|()| true)
    }

    fn index_of(&self, name: &str) -> Result<usize> {
        columns::position(name, self.fields.iter().map(|field| field.name.as_str()))
            .map_err(|error| error.at(format_args!("table {}", quoted(self.table.name))))
    }

    fn read_fields(&mut self) -> Result<()> {
        self.fields = self.database.fields(self.table)?;
        if self.fields.is_empty() {
            return Err(Error::unavailable(self.database.no_table(self.table).to_string()));
        }
        self.task.config.columns.0.iter().try_for_each(|column| self.index_of(&column.new_name).map(drop))?;
        let keys = self.task.config.names("sink.key.columns");
        self.keys = keys.into_iter().map(|name| self.index_of(name)).collect::<Result<_>>()?;
        Ok(())
    }

    /// Checks that the key columns are a unique key in MySQL, which would otherwise add a row instead of replacing one.
    /// The other databases refuse such an upsert by themselves.
    fn check_keys(&mut self) -> Result<()> {
        if self.keys.is_empty() || self.database.dialect != Dialect::Mysql {
            return Ok(());
        }
        let names: Vec<_> = self.keys.iter().map(|field_index| &self.fields[*field_index].name).collect();
        match self.database.mysql_unique_keys(self.table)? {
            Some(unique) if !unique.iter().any(|key| key.iter().all(|column| names.contains(&column))) => {
                Err(Error::invalid(format!(
                    "sink.key.columns must be a unique key of the table {}, which has none on {}",
                    quoted(self.table.name),
                    listed(names.into_iter().map(quoted))
                )))
            }
            _ => Ok(()),
        }
    }

    /// In a zone where an hour happens twice, MySQL can't be told which of the two a TIMESTAMP means. So the session
    /// gets the fixed offset that the server has now, which also leaves defaults such as `NOW()` as they would be.
    fn fix_session_offset(&mut self) -> Result<TimeDelta> {
        if self.database.dialect != Dialect::Mysql || self.fields.iter().all(|field| field.kind != FieldKind::Instant) {
            return Ok(TimeDelta::zero());
        }
        self.database.connection.run(&format!("SET time_zone = {SERVER_ZONE}"))?;
        let seconds = self.database.integer("timestampdiff(SECOND, utc_timestamp(), now())")?;
        let offset = i32::try_from(seconds).ok().and_then(FixedOffset::east_opt);
        let offset = offset.ok_or_else(|| Error::unavailable(format!("the database is {seconds} s ahead of UTC")))?;
        self.database.connection.run(&format!("SET time_zone = '{offset}'")).map(|()| TimeDelta::seconds(seconds))
    }

    fn values(&mut self, encoder: Encoder, offset: Offset, row: Row) -> Result<RowValues> {
        let mut values = RowValues { offset, field_indexes: Vec::new(), parameters: Vec::new() };
        for (index, (name, cell)) in row.0.into_iter().enumerate() {
            let field_index = self.index_of(&name)?;
            let field = &self.fields[field_index];
            if field.is_generated {
                continue;
            }
            if self.must_warn_of_json
                && matches!((&field.kind, &cell), (FieldKind::Json, Cell::Text(text)) if values::is_document(text))
            {
                self.must_warn_of_json = false;
                self.task.report_error(format_args!(
                    "a string for the column {} holds a JSON object or array, and is stored as that; \
                     set sink.json.strings to keep if it is to stay a string, or else to documents",
                    quoted(&field.name)
                ));
            }
            // With `columns`, a row has exactly their cells, in their order.
            let declared = self.task.config.columns.0.get(index).map(|column| column.kind);
            let parameter = encoder.encode(field, declared, cell);
            values.parameters.push(parameter.map_err(|error| error.at(format_args!("column {}", quoted(&*name))))?);
            values.field_indexes.push(field_index);
        }
        let field_indexes = &values.field_indexes;
        if field_indexes.is_empty()
            || field_indexes.iter().enumerate().any(|(index, field_index)| field_indexes[..index].contains(field_index))
        {
            return Err(Error::invalid("the row has no column that takes a value, or two that mean the same"));
        }
        Ok(values)
    }

    fn offsets(&mut self, partition: &Partition) -> Offsets<'_, 'a> {
        Offsets {
            database: &mut self.database,
            schema: self.table.schema,
            partition: partition.id(&self.task.connector),
        }
    }

    /// Opens a transaction, on a new connection if the last has been idle.
    fn begin(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.last_used, Instant::now()).elapsed() > IDLE_MAX {
            self.database = DatabaseClient::connect(self.task, KEYS, Purpose::Write)?;
        }
        self.database.connection.begin()
    }

    fn encoder(&mut self) -> Result<Encoder> {
        let json_strings = match &*self.task.config.text("sink.json.strings").to_lowercase() {
            "keep" => JsonStrings::Keep,
            "parse" => JsonStrings::Parse,
            _ => JsonStrings::Documents,
        };
        Ok(Encoder { dialect: self.database.dialect, session_offset: self.fix_session_offset()?, json_strings })
    }

    fn write(&mut self, batch: &mut SinkBatch<'_>) -> Result<()> {
        let before = self.offsets(batch.partition).lock()?;
        let ((delivered, after), encoder, mut rows) = (batch.reconcile(before)?, self.encoder()?, Vec::new());
        self.offsets(batch.partition).replace(before, after)?;
        for (offset, row) in batch.rows()?.into_iter().filter(|(offset, _)| *offset >= delivered) {
            match self.values(encoder, offset, row) {
                Ok(values) => rows.push(values),
                Err(error) => batch.reject(offset, error),
            }
        }
        let fields = self.fields.clone();
        let mut insertion = Insertion {
            task: self.task,
            table: self.table.sql(self.database.dialect),
            fields: &fields,
            keys: self.keys.iter().map(|field_index| &fields[*field_index]).collect(),
            refusals: Refusals::default(),
        };
        while insertion.attempt(&mut self.database, &rows)?.is_break() {
            self.begin()?;
            if self.offsets(batch.partition).lock()? != before {
                return Err(Error::unavailable("another task has moved the position in the database"));
            }
            self.offsets(batch.partition).replace(before, after)?;
        }
        insertion.refusals.refused.into_iter().for_each(|(offset, error)| batch.reject(offset, error));
        batch.prepare().and_then(|()| self.database.connection.run("COMMIT"))
    }
}

impl Sink for TableWriter<'_> {
    fn key_columns(&self) -> Vec<&str> {
        self.task.config.names("sink.key.columns")
    }

    fn remote_position(&mut self, partition: &Partition) -> Result<Option<RemotePosition>> {
        // A connection stays with its file when a backup is moved into that file's place.
        if self.database.dialect == Dialect::Sqlite {
            self.database = DatabaseClient::connect(self.task, KEYS, Purpose::Write)?;
        }
        self.begin()?;
        let found = self.offsets(partition).lock()?;
        self.database.connection.run("ROLLBACK").map(|()| found)
    }

    fn deliver(&mut self, batch: &mut SinkBatch<'_>) -> Result<()> {
        if self.fields.is_empty() && !self.create_table_for(batch)? {
            return batch.commit(None, |_| Ok(Vec::new()));
        }
        self.begin()?;
        // The table may have gained a column.
        self.read_fields()?;
        // No single row is at fault for an error here. The task restarts, and closing the connection rolls everything
        // back.
        self.write(batch).map_err(|error| Error::unavailable(error.to_string()))?;
        batch.commit(None, |_| Ok(Vec::new()))
    }
}
