//! Kiji tables, from outside any program.

use std::sync::Arc;

use super::datasets::Datasets;
use crate::actors::off_thread;
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::{Error, Result};
use crate::model::kiji::layout::Layout;
use crate::model::names::DatasetName;
use crate::storage::catalog::datasets;
use crate::storage::dataset::Dataset;
use crate::storage::dataset::kiji::Table;
use crate::storage::records::datasets::DatasetRecord;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

fn record(txn: &mut Txn, name: &DatasetName) -> Result<DatasetRecord> {
    let missing = || Error::not_found(format!("instance {} has no table {}", name.namespace.as_str(), name.name));
    txn.load(&keys::dataset(name))?.filter(|record| record.spec.kind == DatasetType::KijiTable).ok_or_else(missing)
}

pub fn layout(datasets: &Datasets, name: &DatasetName) -> Result<Arc<Layout>> {
    Dataset::new(record(&mut datasets.database.read(), name)?)?.layout().cloned()
}

/// Creates the table, or changes its layout.
pub async fn set_layout(datasets: &Datasets, name: &DatasetName, descriptor: String) -> Result<()> {
    let declared = DatasetSpec::new(DatasetType::KijiTable, [("layout".to_owned(), descriptor)].into())?;
    let now_ms = datasets.clock.now_ms();
    let change = datasets.database.transact(|txn| {
        let Some(stored) = txn.load(&keys::dataset(name))? else {
            return datasets::create(txn, name, &declared, now_ms);
        };
        let spec = stored.spec.redeclared(name.name.as_str(), &declared)?;
        datasets::redefine(txn, name, spec, now_ms)
    });
    change.await
}

fn open<T>(
    txn: &mut Txn,
    name: &DatasetName,
    now_ms: u64,
    work: impl FnOnce(&mut Table<'_, '_>) -> Result<T>,
) -> Result<T> {
    work(&mut Dataset::new(record(txn, name)?)?.access(txn, &mut Vec::new(), now_ms).kiji()?)
}

/// Runs `work` on one snapshot, on a thread where it may block.
pub async fn read<T: Send + 'static>(
    datasets: &Datasets,
    name: &DatasetName,
    work: impl FnOnce(&mut Table<'_, '_>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (database, clock, table) = (datasets.database.clone(), datasets.clock.clone(), name.clone());
    let read = move || open(&mut Txn::new(database.store().frozen_snapshot(), false), &table, clock.now_ms(), work);
    datasets.workers.run(read).await.inspect(|_| datasets.count(name, 1, 0, 0))
}

/// Runs `work` as one transaction, on a thread where it may block. `writes` and `bytes` are for the dataset's metrics.
pub async fn change<T: Send + 'static>(
    datasets: &Datasets,
    name: &DatasetName,
    (writes, bytes): (usize, usize),
    work: impl Fn(&mut Table<'_, '_>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (database, clock, table, runtime) =
        (datasets.database.clone(), datasets.clock.clone(), name.clone(), tokio::runtime::Handle::current());
    let change =
        off_thread(move || runtime.block_on(database.transact(|txn| open(txn, &table, clock.now_ms(), &work))));
    change.await.inspect(|_| datasets.count(name, 0, writes, bytes))
}
