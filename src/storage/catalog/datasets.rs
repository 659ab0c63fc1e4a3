//! The records of datasets. Cells are stored under a dataset's id, never its name, so truncating or
//! deleting only switches the id, and leaves the old cells as garbage to be reclaimed in the background.

use super::{changelogs, namespaces, plain_views, view_readers};
use crate::model::clock::TimeMs;
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::{Error, Result};
use crate::model::names::DatasetName;
use crate::model::table_schema::{TableIndex, TableSchema};
use crate::storage::dataset::changelog::RowFormat;
use crate::storage::metadata;
use crate::storage::records::datasets::{
    DatasetId, DatasetRecord, Garbage, StagedWrites, StagedWritesId, StagingOwner,
};
use crate::storage::records::keys::{self, Path};
use crate::storage::txn::Txn;

pub(super) fn discard(txn: &mut Txn, garbage: Garbage) {
    txn.save(&keys::garbage(garbage), &garbage);
}

pub fn get(txn: &mut Txn, name: &DatasetName) -> Result<DatasetRecord> {
    txn.load(&keys::dataset(name))?.ok_or_else(|| Error::not_found(format!("{name} does not exist")))
}

pub fn create(txn: &mut Txn, name: &DatasetName, spec: &DatasetSpec, now_ms: TimeMs) -> Result<()> {
    namespaces::check_exists(txn, &name.namespace)?;
    if let Some(existing) = txn.load(&keys::dataset(name))? {
        return Err(Error::conflict(format!("{name} exists already, with the type {}", existing.spec.kind)));
    }
    if let Some(statement) = spec.kind.creating_statement().filter(|_| spec.table.is_none()) {
        return Err(Error::invalid(format!("{name} does not exist, and only {statement} creates a {}", spec.kind)));
    }
    plain_views::check_name_is_free(txn, name)?;
    let spec = spec.clone().with_resolved_layout(name.name.as_str(), None)?;
    let id = DatasetId(txn.next_id()?);
    define(txn, &DatasetRecord::new(name.clone(), id, spec), now_ms)
}

/// Gives an existing dataset another specification.
pub fn redefine(txn: &mut Txn, name: &DatasetName, spec: DatasetSpec, now_ms: TimeMs) -> Result<()> {
    let old = get(txn, name)?;
    if old.changelog.is_some() && !RowFormat::of(&spec)?.preserves(&RowFormat::of(&old.spec)?) {
        changelogs::close_before(txn, name, "given properties under which its rows look different")?;
    }
    let record = DatasetRecord { spec, ..get(txn, name)? };
    define(txn, &record, now_ms)
}

/// Gives a materialized view the rows of its replacement. An index is built anew if its columns are still there.
pub(super) fn replace_rows(
    txn: &mut Txn,
    name: &DatasetName,
    id: DatasetId,
    mut table: TableSchema,
    now_ms: TimeMs,
) -> Result<()> {
    let old = get(txn, name)?.spec.table;
    for (old, index) in old.iter().flat_map(|old| old.indexes.iter().map(move |index| (old, index))) {
        let moved = |column: &usize| table.columns.iter().position(|new| new.name == old.columns[*column].name);
        if let Some(columns) = index.columns.iter().map(moved).collect() {
            table.indexes.push(TableIndex {
                id: txn.next_id()?,
                columns,
                is_built: false,
                failure: None,
                ..index.clone()
            });
        }
    }
    let spec = DatasetSpec::of_table(DatasetType::MaterializedView, table);
    define(txn, &DatasetRecord::new(name.clone(), id, spec), now_ms)
}

/// Stores a record whose specification is new.
fn define(txn: &mut Txn, record: &DatasetRecord, now_ms: TimeMs) -> Result<()> {
    txn.save_entity("datasets", &keys::dataset(&record.name), record)?;
    metadata::system::dataset(txn, &record.name, &record.spec, now_ms)
}

fn discard_cells(txn: &mut Txn, name: &DatasetName) -> Result<DatasetRecord> {
    let record = get(txn, name)?;
    discard(txn, Garbage::Cells(record.id));
    record.staged_writes.into_iter().for_each(|staged| discard(txn, Garbage::StagedWrites(staged.id)));
    Ok(record)
}

pub fn delete(txn: &mut Txn, name: &DatasetName) -> Result<()> {
    if txn.load(&keys::materialized_view(name))?.is_some() {
        return Err(Error::conflict(format!("{name} is a materialized view; use DROP MATERIALIZED VIEW")));
    }
    view_readers::check_none(&view_readers::readers_of_dataset(txn, name)?, name, "deleted")?;
    changelogs::close_before(txn, name, "deleted")?;
    discard_cells(txn, name)?;
    txn.delete(keys::dataset(name).bytes());
    metadata::forget(txn, &name.into())
}

pub fn truncate(txn: &mut Txn, name: &DatasetName) -> Result<()> {
    changelogs::close_before(txn, name, "truncated")?;
    let record = DatasetRecord { id: DatasetId(txn.next_id()?), staged_writes: None, ..discard_cells(txn, name)? };
    txn.save(&keys::dataset(name), &record);
    Ok(())
}

/// Begins a set of staged writes, which belongs to its owner until it is published or discarded.
pub fn begin_staging(txn: &mut Txn, owner: StagingOwner<'_>) -> Result<StagedWritesId> {
    let staged = StagedWritesId(txn.next_id()?);
    txn.save(&keys::staged_entry(owner, staged), &staged);
    Ok(staged)
}

/// Makes staged writes visible. Returns false if earlier staged writes of the dataset are still being folded.
/// `staged_for` is the dataset as the owner saw it; a truncation since then counts as an earlier write.
pub fn publish_staged(
    txn: &mut Txn,
    owner: StagingOwner<'_>,
    staged: StagedWrites,
    staged_for: &DatasetRecord,
) -> Result<bool> {
    let record = get(txn, &staged_for.name)?;
    txn.load(&keys::staged_entry(owner, staged.id))?.ok_or_else(|| Error::conflict("the work has been ended"))?;
    // A later layout of the same Kiji table reads the cells of an earlier one.
    if record.spec != staged_for.spec && (record.id != staged_for.id || record.spec.layout.is_none()) {
        return Err(Error::conflict(format!("{} was redefined while it was being written", record.name)));
    }
    if record.staged_writes.is_some() {
        return Ok(false);
    }
    txn.delete(keys::staged_entry(owner, staged.id).bytes());
    txn.save(&keys::dataset(&staged_for.name), &DatasetRecord { staged_writes: Some(staged), ..record });
    Ok(true)
}

/// Discards what has been staged under these keys and not published.
pub fn discard_staged(txn: &mut Txn, prefix: &Path<StagedWritesId>) -> Result<()> {
    txn.load_all(prefix)?.into_iter().for_each(|staged| discard(txn, Garbage::StagedWrites(staged)));
    txn.delete_range(prefix.range())
}
