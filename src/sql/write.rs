//! Applies the changes of an `INSERT`, an `UPDATE` or a `DELETE` on a SQL table or a typed stream to a transaction.
//!
//! The worker computes the changes from the transaction's own snapshot, through a
//! [`TrackedSnapshot`](crate::storage::txn::tracked::TrackedSnapshot). So the commit depends on all that the statement
//! has read, and the statement is serializable like a flow's batch. Each change is two fields of a page: the key of the
//! cell that it replaces, which is empty for a new row, and the row, which is empty for a deletion.
//!
//! Keys need only be unique once the whole statement is done, as in `SET id = id + 1`. So a row that may take over
//! another's key is deleted at once, and written again at the end.

use super::ranges::after;
use super::table::{SortKey, TableOrigin};
use super::worker_protocol::{Write, pairs};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, grouped};
use crate::model::event::Record;
use crate::model::names::Namespace;
use crate::model::row::json::write_object;
use crate::model::row::{Datum, check_row, sort_key};
use crate::model::settings::Settings;
use crate::storage::catalog::{datasets, outbox, streams};
use crate::storage::dataset::cells::{Scan, all_sections};
use crate::storage::dataset::sql_rows::cell_key;
use crate::storage::dataset::{Dataset, DatasetAccess};
use crate::storage::records::streams::StreamRecord;
use crate::storage::txn::Txn;

enum Target {
    Table(Box<Dataset>),
    Stream(StreamRecord),
}

pub struct Changer {
    write: Write,
    target: Target,
    now_ms: TimeMs,
    row_bytes_max: usize,
    statement_bytes_max: usize,
    /// The rows that are written at the end, each after the key that it had.
    deferred: Vec<(Vec<u8>, Vec<u8>)>,
    /// How many rows have been inserted, updated or deleted.
    pub rows: u64,
    /// The size of the bodies that have been appended to a stream.
    pub body_bytes: usize,
}

impl Changer {
    /// Fails if the table takes no writes.
    pub fn new(
        txn: &mut Txn,
        namespace: &Namespace,
        write: Write,
        settings: &Settings,
        now_ms: TimeMs,
    ) -> Result<Self> {
        let (target, statement_bytes_max) = match &write.table.origin {
            TableOrigin::Dataset(name) => {
                let dataset = Dataset::new(datasets::get(txn, &namespace.dataset(name.clone()))?)?;
                dataset.writable_table()?;
                (Target::Table(dataset.into()), settings.query_memory_bytes_max)
            }
            TableOrigin::Stream(name) => {
                let stream = streams::get(txn, &namespace.stream(name.clone()))?;
                if let Some(log) = stream.outbox {
                    outbox::check_capacity(&**txn.snapshot(), &stream.id, log, settings.outbox_bytes_max)?;
                }
                (Target::Stream(stream), settings.batch_bytes_max)
            }
        };
        let (row_bytes_max, deferred) = (settings.event_bytes_max, Vec::new());
        Ok(Self { write, target, now_ms, row_bytes_max, statement_bytes_max, deferred, rows: 0, body_bytes: 0 })
    }

    pub fn apply(&mut self, txn: &mut Txn, changes: &[u8]) -> Result<()> {
        let mut scratch = Vec::new();
        for (old_key, row) in pairs(changes) {
            match &self.target {
                Target::Table(dataset) => {
                    self.check_row_size(row)?;
                    let mut access = dataset.access(txn, &mut scratch, self.now_ms);
                    let is_applied =
                        change_row(&mut access, &self.write.skipping_keys, old_key, row, &mut self.deferred)?;
                    self.rows += u64::from(is_applied);
                }
                Target::Stream(stream) => {
                    let columns = self.write.table.declared_columns();
                    check_row(columns, row).map_err(|error| error.at(&stream.id))?;
                    scratch.clear();
                    write_object(columns, row, &mut scratch);
                    self.check_row_size(&scratch)?;
                    txn.append(stream.written_log(), Record { body: &scratch, ..Record::default() });
                    (self.rows, self.body_bytes) = (self.rows + 1, self.body_bytes + scratch.len());
                }
            }
            self.check_size(txn)?;
        }
        Ok(())
    }

    /// Must follow the last change.
    pub fn finish(&mut self, txn: &mut Txn) -> Result<()> {
        let (Target::Table(dataset), mut scratch) = (&self.target, Vec::new()) else { return Ok(()) };
        for (old_key, row) in std::mem::take(&mut self.deferred) {
            let mut access = dataset.access(txn, &mut scratch, self.now_ms);
            match cell_key(dataset.expect_table()?, &row) {
                Some(_) => access.insert_row(&row).map(drop)?,
                None => access.replace_row(&old_key, &row)?,
            }
            self.check_size(txn)?;
        }
        Ok(())
    }

    fn check_row_size(&self, row: &[u8]) -> Result<()> {
        if row.len() > self.row_bytes_max {
            return Err(Error::too_large(format!("a row is over {} bytes (event_bytes_max)", self.row_bytes_max)));
        }
        Ok(())
    }

    fn check_size(&self, txn: &mut Txn) -> Result<()> {
        let limit = self.statement_bytes_max;
        let (is_over, setting) = match &self.target {
            Target::Table(_) if txn.size_bytes() <= limit => return Ok(()),
            // Almost half of a large insert is its reads of the keys. Unless that leaves some room, this would run
            // again for every row.
            Target::Table(dataset) => {
                txn.widen_reads(all_sections(dataset.record.id));
                (txn.size_bytes() > limit - limit / 16, "query_memory_bytes_max")
            }
            Target::Stream(_) => (self.body_bytes > limit, "batch_bytes_max"),
        };
        if is_over {
            return Err(Error::too_large(format!(
                "the statement's changes reach {} bytes ({setting}) after {} rows; divide it into several",
                self.statement_bytes_max,
                grouped(self.rows)
            )));
        }
        Ok(())
    }
}

/// Returns false for a new row that is left out.
fn change_row(
    access: &mut DatasetAccess<'_>,
    skipping_keys: &[SortKey],
    old_key: &[u8],
    row: &[u8],
    deferred: &mut Vec<(Vec<u8>, Vec<u8>)>,
) -> Result<bool> {
    let table = access.dataset.expect_table()?;
    if old_key.is_empty() {
        for key in skipping_keys {
            if has_row_like(access, key, row)? {
                return check_row(&table.columns, row).map(|()| false);
            }
        }
        access.insert_row(row)?;
    } else if row.is_empty() {
        access.delete_row(old_key)?;
    } else if table.indexes.iter().any(|index| index.is_unique)
        || cell_key(table, row).is_some_and(|key| key != old_key)
    {
        access.delete_row(old_key)?;
        access.txn.charge(old_key.len() + row.len());
        deferred.push((old_key.to_vec(), row.to_vec()));
    } else {
        access.replace_row(old_key, row)?;
    }
    Ok(true)
}

/// Whether a row has the same values of a unique key. NULL is the same as nothing.
fn has_row_like(access: &mut DatasetAccess<'_>, key: &SortKey, row: &[u8]) -> Result<bool> {
    if key.columns.iter().any(|column| Datum::at(row, *column).is_null()) {
        return Ok(false);
    }
    let (values, mut is_found) = (sort_key::of_columns(row, &key.columns), false);
    let Some(index) = &key.index else { return Ok(access.get_row(&values)?.is_some()) };
    access.visit_index(index, &Scan::all().start(&values).stop(after(&values)).limit(1), |_, _, _| {
        is_found = true;
        false
    })?;
    Ok(is_found)
}
