//! Finds the rows for `FOR SYSTEM_TIME AS OF PROCTIME()` in the snapshot of a step.

use super::dataset_input::{indices_in, push_columns};
use super::untyped_rows::UntypedRows;
use crate::model::error::Result;
use crate::model::row::Datum;
use crate::model::view_plan::Lookup;
use crate::sql::catalog::Catalog;
use crate::sql::incremental::stateless::LookupTables;
use crate::sql::ranges::{self, Ranges};
use crate::sql::scan;
use crate::sql::table::Table;
use crate::storage::dataset::sql_rows;

impl LookupTables for Catalog {
    fn find(&self, lookup: &Lookup, keys: &[Vec<Datum<'_>>]) -> Result<Vec<Option<Vec<u8>>>> {
        let dataset = self.dataset(&lookup.dataset)?;
        let Some(schema) = &dataset.record.spec.table else {
            let mut untyped = UntypedRows::new(Table::of_dataset(&dataset)?, &lookup.columns)?;
            let find = |key: &Vec<Datum<'_>>| {
                let [Datum::Bytes(key)] = **key else { return Ok(None) };
                untyped.scan.ranges[0] = Ranges::of([(key.to_vec(), Some(ranges::after(key)))]);
                let rows = untyped.decode(&scan::read_page(self, &untyped.scan)?.0)?;
                Ok(rows.iter().next().map(|(row, _)| row.to_vec()))
            };
            return keys.iter().map(find).collect();
        };
        let (indices, mut txn, mut scratch) = (indices_in(schema, &lookup.columns, &dataset)?, self.txn(), Vec::new());
        let mut access = dataset.access(&mut txn, &mut scratch, self.now_ms);
        let find = |values: &Vec<Datum<'_>>| {
            let mut key = Vec::new();
            sql_rows::push_view_key(&mut key, values.iter().copied());
            Ok(access.get_row(&key)?.map(|stored| {
                let mut row = Vec::new();
                push_columns(&stored, &indices, &mut row);
                row
            }))
        };
        keys.iter().map(find).collect()
    }
}
