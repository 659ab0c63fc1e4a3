//! Adds and drops the indexes of SQL tables and materialized views. The dataset cleaner fills a new index in the
//! background, so a restart only delays it. [`crate::storage::dataset::index_entries`] says why writers can go on.

use std::sync::Arc;

use super::datasets;
use crate::model::dataset::DatasetType;
use crate::model::error::{Error, Result, quoted};
use crate::model::names::DatasetName;
use crate::model::table_schema::TableIndex;
use crate::storage::dataset::Dataset;
use crate::storage::engine::store::KeyRange;
use crate::storage::records::datasets::{DatasetRecord, Garbage};
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

const INDEXES_MAX: usize = 32;

fn indexes_of(record: &mut DatasetRecord) -> Result<&mut Vec<TableIndex>> {
    let (name, kind) = (&record.name, record.spec.kind);
    let refused = || Error::invalid(format!("{name} is a {kind}; only tables that SQL has created can have an index"));
    Ok(&mut Arc::make_mut(record.spec.table.as_mut().ok_or_else(refused)?).indexes)
}

/// Adds an index that is not built yet, and returns its id. `columns` are positions in the table.
pub fn add(txn: &mut Txn, dataset: &DatasetName, name: &str, columns: Vec<usize>, is_unique: bool) -> Result<u64> {
    let mut record = datasets::get(txn, dataset)?;
    if is_unique && record.spec.kind == DatasetType::MaterializedView {
        return Err(Error::invalid("a materialized view can't refuse a row, so its index can't be UNIQUE"));
    }
    let count = record.spec.table.as_ref().map_or(0, |table| table.columns.len());
    let indexes = indexes_of(&mut record)?;
    if columns.is_empty() || columns.iter().any(|column| *column >= count) {
        return Err(Error::invalid(format!("the index {} must have some columns of {dataset}", quoted(name))));
    }
    if indexes.iter().any(|index| index.name == name) {
        return Err(Error::conflict(format!("{dataset} already has an index {}", quoted(name))));
    }
    if indexes.len() >= INDEXES_MAX {
        return Err(Error::invalid(format!("{dataset} may have {INDEXES_MAX} indexes; drop one first")));
    }
    let id = txn.next_id()?;
    indexes.push(TableIndex { name: name.to_owned(), id, columns, is_unique, is_built: false, failure: None });
    txn.save(&keys::dataset(dataset), &record);
    Ok(id)
}

/// Drops an index if it exists, and leaves its entries to the dataset cleaner.
pub fn remove(txn: &mut Txn, dataset: &DatasetName, id: u64) -> Result<()> {
    let mut record = datasets::get(txn, dataset)?;
    indexes_of(&mut record)?.retain(|index| index.id != id);
    datasets::discard(txn, Garbage::Index(record.id, id));
    txn.save(&keys::dataset(dataset), &record);
    Ok(())
}

/// Fills a page of an index, and shortens `cells`, which is what the fill has not read yet of the dataset's cells. When
/// nothing is left of it, the index is built, has failed or is gone.
pub fn fill_some(txn: &mut Txn, mut record: DatasetRecord, id: u64, cells: &mut KeyRange) -> Result<()> {
    let dataset = Dataset::new(record.clone())?;
    let Some(index) = indexes_of(&mut record)?.iter_mut().find(|index| index.id == id && index.is_filling()) else {
        cells.start.clone_from(&cells.end);
        return Ok(());
    };
    match dataset.access(txn, &mut Vec::new(), 0).fill_index_some(index, cells) {
        Ok(()) if !cells.is_empty() => return Ok(()),
        Ok(()) => index.is_built = true,
        Err(error) if error.is_of_environment() => return Err(error),
        Err(error) => index.failure = Some(error.to_string()),
    }
    cells.start.clone_from(&cells.end);
    txn.save(&keys::dataset(&record.name), &record);
    Ok(())
}

/// Waits until an index is built. If it fails, this drops it and returns the reason.
pub async fn wait_until_built(database: &Database, dataset: &DatasetName, id: u64) -> Result<()> {
    loop {
        let mut changed = database.watch(&keys::all_datasets());
        let mut record = datasets::get(&mut database.read(), dataset)?;
        match indexes_of(&mut record)?.iter().find(|index| index.id == id) {
            None => {
                return Err(Error::conflict(format!("the index of {dataset} was dropped while it was being built")));
            }
            Some(TableIndex { is_built: true, .. }) => return Ok(()),
            Some(TableIndex { failure: Some(failure), .. }) => {
                database.transact(|txn| remove(txn, dataset, id)).await?;
                return Err(Error::conflict(failure.clone()));
            }
            Some(_) => drop(changed.changed().await),
        }
    }
}
