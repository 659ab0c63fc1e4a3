//! The operations on a Kiji table that both languages share. Entity ids and values cross as JSON.

use std::ops::Range;

use serde_json::Value;

use super::dataset_handle::{DatasetHandle, Usage};
use crate::model::error::Result;
use crate::model::kiji::cell_schema::CellInput;
use crate::model::kiji::layout::Selection;
use crate::storage::dataset::cells::Scan;
use crate::storage::dataset::kiji::{ALL_TIME, CellVersion, Put, ReadRequest, Row, Table};

/// An entity's id, and the newest JSON under each `family:qualifier`.
pub type Entity = (Value, Vec<(String, Vec<u8>)>);

/// Which entities a scan covers, in the order of their row keys.
#[derive(Default)]
pub struct EntityScan {
    /// The first components of the entities' ids.
    pub prefix: Vec<Value>,
    /// The id at which the scan starts.
    pub start: Option<Value>,
    pub limit: Option<usize>,
}

/// Selects families and columns by name. An empty list gives `None`, which stands for all columns.
fn select(table: &Table<'_, '_>, names: &[String]) -> Result<Option<Selection>> {
    let selections = names.iter().map(|name| table.layout.select(name)).collect::<Result<Vec<_>>>()?;
    Ok((!names.is_empty()).then(|| selections.concat()))
}

fn entity(table: &Table<'_, '_>, row: &Row<'_>) -> Entity {
    (table.layout.keys.id(&row.key), row.newest().map(|(column, json)| (column, json.to_vec())).collect())
}

impl DatasetHandle {
    /// Runs an operation, which is given the bytes that the call may still use and returns how many its result takes.
    fn kiji<T>(
        &self,
        usage: Usage,
        operation: impl FnOnce(&mut Table<'_, '_>, usize) -> Result<(T, usize)>,
    ) -> Result<T> {
        self.operate(usage, |access| {
            let bytes_left = self.ctx.check_call_bytes(access.txn, 0)?;
            let (value, size_bytes) = operation(&mut access.kiji()?, bytes_left)?;
            if size_bytes > 0 {
                access.txn.charge(size_bytes);
            }
            Ok(value)
        })
    }

    pub fn kiji_versions(
        &self,
        id: &Value,
        column: &str,
        times: Range<i64>,
        versions_max: usize,
    ) -> Result<Vec<CellVersion>> {
        self.kiji(Usage::Read, |table, bytes_max| {
            let request =
                ReadRequest { columns: None, versions_max, times: times.start.max(0)..times.end.max(0), bytes_max };
            let versions = table.versions(&table.layout.keys.key(id)?, table.layout.column(column)?, &request)?;
            let size_bytes = versions.iter().skip(1).map(|version| version.json.len()).sum();
            Ok((versions, size_bytes))
        })
    }

    pub fn kiji_get(&self, id: &Value, column: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.kiji_versions(id, column, ALL_TIME, 1)?.pop().map(|version| version.json))
    }

    pub fn kiji_row(&self, id: &Value, columns: &[String]) -> Result<Entity> {
        self.kiji(Usage::Read, |table, bytes_left| {
            let row =
                table.row(&table.layout.keys.key(id)?, &ReadRequest::newest(select(table, columns)?, bytes_left))?;
            Ok((entity(table, &row), row.size_bytes))
        })
    }

    pub fn kiji_scan(
        &self,
        EntityScan { prefix, start, limit }: &EntityScan,
        columns: &[String],
    ) -> Result<Vec<Entity>> {
        self.kiji(Usage::Read, |table, bytes_left| {
            let (keys, limit) = (&table.layout.keys, limit.unwrap_or(usize::MAX));
            let scan = Scan::all().prefix(if prefix.is_empty() { Vec::new() } else { keys.prefix(prefix)? });
            let mut cells = table.cells_of(&scan.start(start.as_ref().map_or(Ok(Vec::new()), |id| keys.key(id))?));
            let (request, mut entities, mut size_bytes) =
                (ReadRequest::newest(select(table, columns)?, bytes_left), Vec::new(), 0);
            // A scan that passes the call's limit stops here, and the call fails when the size is charged.
            while !cells.is_empty() && entities.len() < limit && size_bytes <= bytes_left {
                let page = table.page(cells, &request, limit - entities.len())?;
                size_bytes += page.rows.iter().map(|row| row.size_bytes).sum::<usize>();
                entities.extend(page.rows.iter().map(|row| entity(table, row)));
                cells = page.rest;
            }
            Ok((entities, size_bytes))
        })
    }

    /// Checks every value first, so that a bad one leaves the row as it was.
    pub fn kiji_put(&self, id: &Value, cells: &[(String, Value)], timestamp: Option<i64>) -> Result<()> {
        let (bytes, value_bytes_max) =
            (cells.iter().map(|(_, value)| value.to_string().len()).sum(), self.ctx.settings().event_bytes_max);
        self.kiji(Usage::Write { bytes }, |table, mut bytes_left| {
            let puts: Vec<_> = cells
                .iter()
                .map(|(column, value)| Put { column, timestamp, value: CellInput::Json(value), schema: None })
                .collect();
            table.put(&table.layout.keys.key(id)?, &puts, value_bytes_max, &mut bytes_left).map(|()| ((), 0))
        })
    }

    pub fn kiji_increment(&self, id: &Value, column: &str, amount: i64) -> Result<()> {
        self.kiji(Usage::Write { bytes: size_of::<i64>() }, |table, _| {
            table.increment(&table.layout.keys.key(id)?, column, amount).map(|()| ((), 0))
        })
    }

    pub fn kiji_delete(&self, id: &Value, columns: &[String]) -> Result<()> {
        self.kiji(Usage::Write { bytes: 0 }, |table, bytes_left| {
            table
                .delete(&table.layout.keys.key(id)?, select(table, columns)?.as_ref(), &ALL_TIME, bytes_left)
                .map(|()| ((), 0))
        })
    }
}
