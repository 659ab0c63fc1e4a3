//! Writes the changes of a view's rows to its dataset, as its [`RowLayout`] says.

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::model::error::{Error, Result};
use crate::model::row::{Changes, Datum, cell_rows, datums, push_cell_row, sort_key};
use crate::model::table_schema::RowLayout;
use crate::storage::dataset::cells::VALUE_COLUMN;
use crate::storage::dataset::{DatasetAccess, sql_rows};

const BLOCK_BYTES: usize = 32 << 10;

/// A plan that promised more than its rows keep must stop its view, and not lose rows.
fn broken(promise: &str) -> Error {
    Error::internal(format!("the view's plan is wrong: its rows do not {promise}"))
}

pub fn write(access: &mut DatasetAccess<'_>, layout: &RowLayout, changes: &Changes, step: u64) -> Result<()> {
    match layout {
        RowLayout::Blocks => append_blocks(access, changes, step),
        RowLayout::Keyed(columns) => replace_by_key(access, columns, &changes.consolidated()),
        RowLayout::Counted => add_counts(access, &changes.consolidated()),
        RowLayout::Numbered => Err(broken("have numbers")),
    }
}

fn append_blocks(access: &mut DatasetAccess<'_>, changes: &Changes, step: u64) -> Result<()> {
    let (mut block, mut blocks, mut key) = (Vec::new(), 0, Vec::new());
    for (index, (row, weight)) in changes.iter().enumerate() {
        push_cell_row(&mut block, row, weight.try_into().map_err(|_| broken("only grow"))?);
        if block.len() >= BLOCK_BYTES || index + 1 == changes.len() {
            key.clear();
            [step.cast_signed(), blocks].into_iter().for_each(|part| sort_key::push(&mut key, Datum::Int(part)));
            access.set_cell_rows(&key, Some(&block))?;
            block.clear();
            blocks += 1;
        }
    }
    Ok(())
}

/// The operators say what the old row was, so nothing is read.
fn replace_by_key(access: &mut DatasetAccess<'_>, columns: &[usize], changes: &Changes) -> Result<()> {
    let mut keys = Changes::default();
    for (row, weight) in changes.iter() {
        keys.push_with(weight, |key| sql_rows::push_view_key(key, columns.iter().map(|it| Datum::at(row, *it))));
    }
    let mut rows = IndexMap::<_, Option<&[u8]>, RandomState>::with_capacity_and_hasher(keys.len(), Default::default());
    for ((key, weight), (row, _)) in keys.iter().zip(changes.iter()) {
        let inserted = rows.entry(key).or_default();
        if weight.abs() != 1 || (weight == 1 && inserted.replace(row).is_some()) {
            return Err(broken("have a unique key"));
        }
    }
    let mut cell = Vec::new();
    rows.into_iter().try_for_each(|(key, row)| {
        cell.clear();
        row.inspect(|row| push_cell_row(&mut cell, row, 1));
        access.set_cell_rows(key, row.map(|_| &*cell))
    })
}

fn add_counts(access: &mut DatasetAccess<'_>, changes: &Changes) -> Result<()> {
    let (mut key, mut cell) = (Vec::new(), Vec::new());
    for (row, weight) in changes.iter() {
        key.clear();
        sql_rows::push_view_key(&mut key, datums(row));
        // Rows that differ only in the sign of a zero have one key.
        let (stored, mut copies) = (access.get(&key, VALUE_COLUMN)?.unwrap_or_default(), 0);
        cell.clear();
        for (other, count) in cell_rows(&stored) {
            if other == row { copies = count } else { push_cell_row(&mut cell, other, count) }
        }
        match copies.checked_add_signed(weight).ok_or_else(|| broken("exist when they are deleted"))? {
            0 => {}
            copies => push_cell_row(&mut cell, row, copies),
        }
        access.set_cell_rows(&key, Some(&*cell).filter(|cell| !cell.is_empty()))?;
    }
    Ok(())
}
