//! Writes rows to a dataset, exactly once: they commit together with the sink's position.

use std::time::Duration;

use serde_json::Value;

use crate::connectors::config::Config;
use crate::connectors::connector::{Connector, ConnectorKind};
use crate::connectors::definition::{Definition, ValueKind};
use crate::connectors::delivery::{self, BatchLimits, Sink, SinkBatch};
use crate::connectors::lineage::{ColumnRoles, OtherSide};
use crate::connectors::rows::{Cell, Row};
use crate::connectors::task::{Task, metric_path};
use crate::model::dataset::{DatasetType, ValueType};
use crate::model::error::{Error, Result, quoted};
use crate::model::event::check_keys_size;
use crate::model::kiji::cell_schema::CellInput;
use crate::model::kiji::entity::ComponentType;
use crate::model::names::{DatasetName, Name};
use crate::storage::catalog::datasets;
use crate::storage::dataset::cells::{VALUE_COLUMN, time_column};
use crate::storage::dataset::kiji::{Put, Table};
use crate::storage::dataset::{Dataset, DatasetAccess};

const SETTINGS: &[Definition] = &[
    Definition::required("dataset.name", ValueKind::Dataset, "The dataset to write to, which must exist."),
    Definition::required(
        "dataset.key.column",
        ValueKind::Text,
        "The column that holds the key. For a Kiji table, list the columns of the entity id, separated by commas.",
    ),
    Definition::with_default(
        "dataset.value.column",
        ValueKind::Text,
        "value",
        "The column that holds the value, if the dataset is a key-value table or a time series.",
    ),
    Definition::with_default(
        "dataset.time.column",
        ValueKind::Text,
        "time",
        "The column that holds the time, if the dataset is a time series.",
    ),
];

const LIMITS: BatchLimits = BatchLimits { rows: 5000, bytes: 2 << 20, linger: Duration::ZERO };

pub struct DatasetSink;

impl Connector for DatasetSink {
    fn short_name(&self) -> &'static str {
        "dataset-sink"
    }

    fn ohara_name(&self) -> &'static str {
        "dataset.DatasetSink"
    }

    fn kind(&self) -> ConnectorKind {
        ConnectorKind::Sink
    }

    fn settings(&self) -> &'static [&'static [Definition]] {
        &[SETTINGS]
    }

    fn other_side(&self, config: &Config) -> OtherSide {
        let text = |key| config.text(key).to_owned();
        let roles = ColumnRoles {
            key: text("dataset.key.column"),
            value: text("dataset.value.column"),
            time: text("dataset.time.column"),
        };
        OtherSide::Dataset { name: text("dataset.name"), roles }
    }

    fn run(&self, task: &Task) -> Result<()> {
        let name = task.namespace().dataset(Name::parse_dotted("dataset", task.config.text("dataset.name"))?);
        delivery::run(task, LIMITS, &mut DatasetWriter(name))
    }
}

struct DatasetWriter(DatasetName);

fn integer(text: &str) -> Result<i64> {
    text.parse().map_err(|_| Error::invalid(format!("{} is not a 64-bit integer", quoted(text))))
}

/// Milliseconds since the epoch, from that number or from a date or a timestamp.
fn time_ms(task: &Task, text: &str) -> Result<i64> {
    text.parse().or_else(|_| {
        let time_ms = task.config.notation().dates.read(text)?.and_then(|parsed| parsed.epoch_ms());
        time_ms.ok_or_else(|| Error::invalid(format!("{} is neither a 64-bit integer nor a timestamp", quoted(text))))
    })
}

/// Writes a row to a Kiji table. The columns other than those of the entity id are named `family:qualifier`.
fn write_entity(task: &Task, table: &mut Table<'_, '_>, row: &Row) -> Result<usize> {
    let (names, keys) = (task.config.names("dataset.key.column"), &table.layout.keys);
    let component = |(index, name): (usize, &&str)| match keys.components.get(index).map(|component| component.kind) {
        None | Some(ComponentType::String) => row.required(name).map(Value::from),
        Some(_) => row.required(name).and_then(integer).map(Value::from),
    };
    let mut id = names.iter().enumerate().map(component).collect::<Result<Vec<_>>>()?;
    let key = keys.key(&if id.len() == 1 { id.remove(0) } else { id.into() })?;
    let cells = row.0.iter().filter(|(name, _)| !names.contains(&&**name));
    let bytes: usize = cells.clone().filter_map(|(_, cell)| cell.text()).map(str::len).sum();
    let puts: Vec<_> = cells
        .filter_map(|(column, cell)| {
            Some(Put { column, timestamp: None, value: CellInput::Text(cell.text()?), schema: None })
        })
        .collect();
    table.put(&key, &puts, task.server.event_bytes_max, &mut { task.server.call_bytes_max }).map(|()| bytes)
}

/// Writes a row, and returns the size of the written values in bytes.
fn write(task: &Task, access: &mut DatasetAccess<'_>, row: &Row) -> Result<usize> {
    if access.dataset.kind() == DatasetType::KijiTable {
        return write_entity(task, &mut access.kiji()?, row);
    }
    if access.dataset.table().is_some() {
        let mut json = Vec::new();
        row.write_json(&mut json);
        return access.put_json_row(&json).map(|()| json.len());
    }
    let (config, kind, is_counter) =
        (&task.config, access.dataset.kind(), access.dataset.value_type == ValueType::Counter);
    let (key_column, mut json) = (config.text("dataset.key.column"), Vec::new());
    let key = row.required(key_column)?.as_bytes();
    let mut set = |column: &[u8], cell: Option<&Cell>| {
        let cell = cell.ok_or_else(|| {
            Error::invalid(format!("the row has no column {}", quoted(config.text("dataset.value.column"))))
        })?;
        let value = cell.text().map(|text| {
            if is_counter { integer(text).map(|counter| counter.to_be_bytes().into()) } else { Ok(Vec::from(text)) }
        });
        let value = value.transpose()?;
        access.set(key, column, value.as_deref()).map(|()| value.as_ref().map_or(0, Vec::len))
    };
    let value = row.get(config.text("dataset.value.column"));
    match kind {
        DatasetType::KeyValueTable => set(VALUE_COLUMN, value),
        DatasetType::TimeseriesTable => {
            set(&time_column(time_ms(task, row.required(config.text("dataset.time.column"))?)?), value)
        }
        DatasetType::ObjectStore => {
            row.write_json(&mut json);
            access.set(key, VALUE_COLUMN, Some(&json)).map(|()| json.len())
        }
        _ => {
            check_keys_size(key, row.0.len() - 1, task.server.call_bytes_max)?;
            let cells = row.0.iter().filter(|(name, _)| **name != *key_column);
            cells.map(|(name, cell)| set(name.as_bytes(), Some(cell))).sum()
        }
    }
}

impl Sink for DatasetWriter {
    fn deliver(&mut self, batch: &mut SinkBatch<'_>) -> Result<()> {
        let (task, rows) = (batch.task, batch.rows()?);
        let (mut writes, mut bytes) = (0, 0);
        batch.commit(None, |txn| {
            (writes, bytes) = (0, 0);
            let (dataset, mut key, mut rejected) =
                (Dataset::new(datasets::get(txn, &self.0)?)?, Vec::new(), Vec::new());
            // A materialized view fails the sink, since no row is at fault.
            if dataset.table().is_some() {
                dataset.writable_table()?;
            }
            for (offset, row) in &rows {
                txn.set_savepoint();
                match write(task, &mut dataset.access(txn, &mut key, task.clock.now_ms()), row) {
                    Err(error) if !error.is_of_environment() => {
                        txn.rollback_to_savepoint();
                        rejected.push((*offset, error.to_string()));
                    }
                    written => (writes, bytes) = (writes + 1, bytes + written? as u64),
                }
            }
            Ok(rejected)
        })?;
        task.meters.count_dataset_use(&metric_path(&task.connector), &self.0.name, 0, writes, bytes);
        Ok(())
    }
}
