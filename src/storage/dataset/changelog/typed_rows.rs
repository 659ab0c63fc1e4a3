//! The changes of SQL tables and materialized views, whose cells hold whole rows.

use crate::model::error::{Error, Result};
use crate::model::row::json::write_object;
use crate::model::row::{Changes, cell_rows};
use crate::model::table_schema::{RowLayout, TableSchema};

/// Each copy of a row is a record, so a small cell can stand for any number of bytes. This bounds the bytes of the
/// repeated records in one commit, or in one page of the present rows.
const REPEATED_BYTES_MAX: usize = 256 << 20;

/// Writes the bodies of records.
#[derive(Default)]
pub(super) struct TypedChanges {
    body: Vec<u8>,
    repeated_bytes: usize,
}

impl TypedChanges {
    /// Visits the records for the change of one cell, where an absent cell is empty. In a layout with one row a cell
    /// that is at most one record. Otherwise it is a delete or an insert for each copy that differs, deletes first.
    pub fn visit(
        &mut self,
        table: &TableSchema,
        before: &[u8],
        after: &[u8],
        mut visit: impl FnMut(&[u8]),
    ) -> Result<()> {
        let (old, new) = (cell_rows(before), cell_rows(after));
        if before.is_empty() || after.is_empty() {
            let deleted = old.map(|(row, copies)| (row, -copies.cast_signed()));
            let mut rows = deleted.chain(new.map(|(row, copies)| (row, copies.cast_signed())));
            return rows.try_for_each(|(row, weight)| self.visit_copies(table, row, weight, &mut visit));
        }
        if matches!(table.layout, RowLayout::Keyed(_) | RowLayout::Numbered) {
            old.zip(new).for_each(|((old, _), (new, _))| self.visit_update(table, old, new, &mut visit));
            return Ok(());
        }
        let deleted = old.map(|(row, copies)| (row, -copies.cast_signed()));
        let all: Changes = deleted.chain(new.map(|(row, copies)| (row, copies.cast_signed()))).collect();
        let changes = all.consolidated();
        let (deletes, inserts) = (changes.iter().filter(|it| it.1 < 0), changes.iter().filter(|it| it.1 > 0));
        deletes.chain(inserts).try_for_each(|(row, weight)| self.visit_copies(table, row, weight, &mut visit))
    }

    /// The rows are compared as JSON, since one from before a column was added is shorter but may be the same.
    fn visit_update(&mut self, table: &TableSchema, old: &[u8], new: &[u8], visit: &mut impl FnMut(&[u8])) {
        self.body.clear();
        let [before, after] = [(r#"{"op":"update","before":"#, old), (r#","after":"#, new)].map(|(label, row)| {
            self.body.extend_from_slice(label.as_bytes());
            let start = self.body.len();
            write_object(&table.columns, row, &mut self.body);
            start..self.body.len()
        });
        self.body.push(b'}');
        if self.body[before] != self.body[after] {
            visit(&self.body);
        }
    }

    fn visit_copies(
        &mut self,
        table: &TableSchema,
        row: &[u8],
        weight: i64,
        visit: &mut impl FnMut(&[u8]),
    ) -> Result<()> {
        let (start, end) = match weight {
            ..0 => (r#"{"op":"delete","before":"#, r#","after":null}"#),
            _ => (r#"{"op":"insert","before":null,"after":"#, "}"),
        };
        self.body.clear();
        self.body.extend_from_slice(start.as_bytes());
        write_object(&table.columns, row, &mut self.body);
        self.body.extend_from_slice(end.as_bytes());
        let copies = weight.unsigned_abs() as usize;
        self.repeated_bytes =
            self.repeated_bytes.saturating_add(self.body.len().saturating_mul(copies.saturating_sub(1)));
        if self.repeated_bytes > REPEATED_BYTES_MAX {
            return Err(Error::too_large(format!(
                "the changes of identical rows would take over {REPEATED_BYTES_MAX} bytes at once; \
                 count such rows with GROUP BY, or use DISTINCT"
            )));
        }
        (0..copies).for_each(|_| visit(&self.body));
        Ok(())
    }
}
