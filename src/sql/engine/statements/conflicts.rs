//! `ON CONFLICT DO UPDATE`. The rows that have the proposed keys are read one by one, and are then updated as if by
//! `UPDATE … FROM excluded`. A join with the whole table would cost a scan, and conflict with every other writer.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use indexmap::IndexMap;

use super::new_rows::ChangeSender;
use super::updates::{ChangedRows, Selection};
use crate::model::row::{Changes, Datum, cell_rows, sort_key};
use crate::sql::engine::binding::Binder;
use crate::sql::engine::errors::user_error;
use crate::sql::engine::runner::Runner;
use crate::sql::engine::{key_ranges, stored_rows};
use crate::sql::table::{SortKey, Table};
use crate::sql::worker_protocol::{self, Answer, Question, ScanRequest};
use crate::storage::dataset::index_entries::shown_values;

const KEYS_PER_SCAN: usize = 1024;
const ROWS_PER_BATCH: usize = 8192;

pub struct Upsert {
    /// The key on which rows conflict.
    pub key: SortKey,
    pub selection: Selection,
}

/// A row that exists: the key of its cell, its values, and the row that was proposed in its place.
type Conflict<'a> = (Vec<u8>, Vec<u8>, &'a [u8]);

impl Upsert {
    pub async fn plan_update(
        &self,
        binder: &mut Binder<'_>,
        table: &Table,
        conflicts: &[Conflict<'_>],
    ) -> Result<ChangedRows> {
        let (schema, columns): (_, Vec<_>) = (stored_rows::schema(table, true), (0..=table.columns.len()).collect());
        let side = |is_excluded: bool| -> Result<Arc<dyn TableProvider>> {
            let batch = |conflicts: &[Conflict<'_>]| {
                let rows =
                    conflicts.iter().map(|(key, old, new)| (&key[..], if is_excluded { *new } else { &old[..] }));
                stored_rows::batch(schema.clone(), &columns, table.columns.len(), rows)
            };
            let batches = conflicts.chunks(ROWS_PER_BATCH).map(batch).collect::<Result<Vec<RecordBatch>>>()?;
            Ok(Arc::new(MemTable::try_new(schema.clone(), vec![batches])?))
        };
        ChangedRows::plan(binder, table, self.selection.clone(), side(false)?, Some(side(true)?)).await
    }

    pub async fn run(
        &self,
        binder: &mut Binder<'_>,
        runner: &Runner<'_>,
        table: &Table,
        proposed: &Changes,
        changes: &mut ChangeSender<'_>,
    ) -> Result<()> {
        let (columns, mut new) = (&self.key.columns, IndexMap::new());
        for (row, _) in proposed.iter() {
            if columns.iter().any(|column| Datum::at(row, *column).is_null()) {
                changes.push(&[], row);
            } else if new.insert(sort_key::of_columns(row, columns), row).is_some() {
                let key = table.schema.as_ref().map(|schema| shown_values(schema, columns, row)).unwrap_or_default();
                return Err(user_error(format!(
                    "ON CONFLICT DO UPDATE can't change a row twice, and {key} comes twice"
                )));
            }
        }
        let (keys, mut conflicts): (Vec<_>, _) = (new.keys().cloned().collect(), Vec::new());
        for keys in keys.chunks(KEYS_PER_SCAN) {
            let found = self.existing(binder, table, keys).await?.into_iter();
            conflicts.extend(found.filter_map(|(key, old)| {
                let proposed = new.swap_remove(&sort_key::of_columns(&old, columns))?;
                Some((key, old, proposed))
            }));
        }
        // A table without a primary key numbers its rows in the order in which they come.
        let mut new: Vec<_> = new.into_values().collect();
        new.sort_by_key(|row| row.as_ptr());
        new.into_iter().for_each(|row| changes.push(&[], row));
        if conflicts.is_empty() {
            return Ok(());
        }
        self.plan_update(binder, table, &conflicts).await?.run(runner, changes).await
    }

    /// The rows that have these values of the sort key, each with the key of its cell.
    async fn existing(&self, binder: &Binder<'_>, table: &Table, keys: &[Vec<u8>]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let (mut cursor, mut rows) = (Some(Vec::new()), Vec::new());
        while let Some(from) = cursor {
            let scan = ScanRequest {
                table: table.clone(),
                columns: (0..=table.columns.len()).collect(),
                ranges: vec![key_ranges::whole_keys(keys.iter().cloned())],
                index: self.key.index.clone(),
                rows_max: usize::MAX,
                cursor: from,
            };
            let (answer, page) = binder.server.ask(binder.server.query_number(), Question::Page(scan)).await?;
            let Answer::Page(next) = answer else { return Err(user_error("the server sent no page")) };
            for (key, cell) in worker_protocol::pairs(&page) {
                rows.extend(cell_rows(cell).map(|(row, _)| (key.to_vec(), row.to_vec())));
            }
            cursor = next;
        }
        Ok(rows)
    }
}
