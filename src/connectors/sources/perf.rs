//! A source of made-up rows, for trying a pipeline out. Their values come from the clock.

use base64::Engine;
use chrono::DateTime;

use super::batch::{self, SourceBatch};
use crate::connectors::config::Config;
use crate::connectors::connector::{Connector, ConnectorKind};
use crate::connectors::definition::{Definition, ValueKind};
use crate::connectors::lineage::OtherSide;
use crate::connectors::rows::columns::{Column, DataType};
use crate::connectors::rows::{Cell, Row};
use crate::connectors::task::Task;
use crate::model::error::Result;

const SETTINGS: &[Definition] = &[
    Definition::with_default(
        "perf.batch",
        ValueKind::Number(1_000_000),
        "10",
        "Each task generates this many rows at a time.",
    ),
    Definition::with_default(
        "perf.frequence",
        ValueKind::Duration,
        "1 second",
        "Each task waits this long between batches.",
    ),
];

pub struct PerfSource;

impl Connector for PerfSource {
    fn short_name(&self) -> &'static str {
        "perf-source"
    }

    fn ohara_name(&self) -> &'static str {
        "perf.PerfSource"
    }

    fn kind(&self) -> ConnectorKind {
        ConnectorKind::Source
    }

    fn settings(&self) -> &'static [&'static [Definition]] {
        &[SETTINGS, batch::SETTINGS]
    }

    fn needs_columns(&self) -> bool {
        true
    }

    fn other_side(&self, _: &Config) -> OtherSide {
        OtherSide::external("flowstead", self.short_name())
    }

    fn run(&self, task: &Task) -> Result<()> {
        loop {
            let (now_ms, mut batch) = (task.clock.now_ms(), SourceBatch::default());
            let row = Row(task
                .config
                .columns
                .0
                .iter()
                .map(|column| (column.new_name.clone(), cell(column, now_ms)))
                .collect());
            for left in (0..task.config.number("perf.batch")).rev() {
                batch.push(task, &row)?;
                if left == 0 || batch.is_full() {
                    task.check_running().and_then(|()| batch.send(task, |_| Ok(())))?;
                }
            }
            task.wait(task.config.duration("perf.frequence"), &mut [])?;
        }
    }
}

fn cell(column: &Column, now_ms: u64) -> Cell {
    let now = |format: &str| {
        let time = DateTime::from_timestamp_millis(now_ms.cast_signed()).unwrap_or_default();
        Cell::Text(time.format(format).to_string())
    };
    match column.kind {
        DataType::Date => now("%F"),
        DataType::Time => now("%T%.f"),
        DataType::Timestamp => now("%FT%T%.fZ"),
        DataType::Decimal => Cell::Json(format!("{}.{:03}", now_ms / 1000, now_ms % 1000)),
        DataType::Boolean => Cell::Json("false".to_owned()),
        DataType::Byte => Cell::Json((now_ms as i8).to_string()),
        DataType::Short => Cell::Json((now_ms as i16).to_string()),
        DataType::Int => Cell::Json((now_ms as i32).to_string()),
        DataType::Long | DataType::Float | DataType::Double | DataType::Object => Cell::Json(now_ms.to_string()),
        DataType::String => Cell::Text(now_ms.to_string()),
        DataType::Bytes => Cell::Text(base64::engine::general_purpose::STANDARD.encode(now_ms.to_be_bytes())),
        DataType::Row => Cell::Json(format!(r#"{{"time":{now_ms}}}"#)),
    }
}
