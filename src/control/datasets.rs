//! The handle for datasets, and for reading and writing their rows from outside any program.

use std::sync::Arc;

use crate::actors::root::Root;
use crate::actors::supervision::concurrency_limit::ConcurrencyLimit;
use crate::model::clock::Clock;
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::{Error, Result};
use crate::model::meters::Meters;
use crate::model::meters::MetricPath;
use crate::model::names::{DatasetName, Namespace, ProgramId};
use crate::model::settings::Settings;
use crate::model::spec::AppSpec;
use crate::storage::catalog::{changelogs, dataset_users, datasets, materialized_views};
use crate::storage::dataset::cells::Scan;
use crate::storage::dataset::{CellVisitor, Columns, Dataset, DatasetAccess, RowCollector};
use crate::storage::engine::store::LogState;
use crate::storage::records::datasets::{ChangelogRecord, DatasetRecord};
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// A page of rows ends once it is this large.
const PAGE_BYTES: usize = 4 << 20;

/// Some columns of a row.
pub enum ColumnChoice {
    Listed(Vec<Vec<u8>>),
    Range(Scan),
}

pub struct Datasets {
    pub(super) database: Database,
    pub(super) clock: Clock,
    settings: Arc<Settings>,
    meters: Meters,
    pub(super) workers: ConcurrencyLimit,
}

impl Datasets {
    pub fn new(root: &Root) -> Result<Self> {
        Ok(Self {
            database: root.database.clone(),
            clock: root.clock.clone(),
            settings: root.settings.clone(),
            meters: root.meters.clone(),
            workers: ConcurrencyLimit::load(&root.database, "dataset.executor", 4)?,
        })
    }

    pub fn list(&self, namespace: &Namespace) -> Result<Vec<DatasetRecord>> {
        self.database.read().load_all(&keys::datasets(namespace))
    }

    pub fn get(&self, name: &DatasetName) -> Result<DatasetRecord> {
        datasets::get(&mut self.database.read(), name)
    }

    /// Each changelog of the server, with the state of its log.
    pub fn changelogs(&self) -> Result<Vec<(ChangelogRecord, LogState)>> {
        changelogs::list(&mut self.database.read())
    }

    pub fn changelog(&self, name: &DatasetName) -> Result<Option<(ChangelogRecord, LogState)>> {
        let mut txn = self.database.read();
        txn.load(&keys::changelog(name))?.map(|changelog| changelogs::with_state(&txn, changelog)).transpose()
    }

    pub async fn create(&self, name: &DatasetName, spec: &DatasetSpec) -> Result<()> {
        self.database.transact(|txn| datasets::create(txn, name, spec, self.clock.now_ms())).await
    }

    /// Leaves an existing table as it is.
    pub async fn ensure_table(&self, name: &DatasetName) -> Result<()> {
        let spec = DatasetSpec::new(DatasetType::Table, Default::default())?;
        let ensure = self.database.transact(|txn| match txn.load(&keys::dataset(name))? {
            Some(existing) if existing.spec.kind == spec.kind => Ok(()),
            _ => datasets::create(txn, name, &spec, self.clock.now_ms()),
        });
        ensure.await
    }

    pub async fn truncate(&self, name: &DatasetName) -> Result<()> {
        self.database.transact(|txn| refuse_view(txn, name).and_then(|()| datasets::truncate(txn, name))).await
    }

    /// Whether the program's application declares the dataset, or the program has ever opened it.
    pub fn is_used_by(&self, name: &DatasetName, app: &AppSpec, program: &ProgramId) -> bool {
        dataset_users::is_used_by(&self.meters, name, app, program)
    }

    pub async fn delete(&self, name: DatasetName) -> Result<()> {
        self.delete_together(&[name], None).await
    }

    /// Deletes every dataset of the namespace, and so its materialized views too.
    pub async fn delete_all(&self, namespace: &Namespace) -> Result<()> {
        let names: Vec<_> = self.list(namespace)?.into_iter().map(|dataset| dataset.name).collect();
        self.delete_together(&names, Some(namespace)).await
    }

    /// Deletes all of the datasets or none.
    async fn delete_together(&self, names: &[DatasetName], views_of: Option<&Namespace>) -> Result<()> {
        let delete = |txn: &mut Txn, name: &DatasetName| {
            datasets::delete(txn, name)?;
            dataset_users::check_unused(txn, &self.meters, name)
        };
        let delete_all = |txn: &mut Txn| {
            views_of.map_or(Ok(()), |namespace| materialized_views::remove_all(txn, namespace, self.clock.now_ms()))?;
            names.iter().try_for_each(|name| delete(txn, name))
        };
        self.database.transact(delete_all).await?;
        names.iter().for_each(|name| dataset_users::forget(&self.meters, name));
        Ok(())
    }

    pub(super) fn count(&self, name: &DatasetName, reads: usize, writes: usize, bytes: usize) {
        let user = MetricPath::new(&name.namespace, ["tables"]);
        self.meters.count_dataset_use(&user, &name.name, reads as u64, writes as u64, bytes as u64);
    }

    async fn read(
        &self,
        name: &DatasetName,
        mut rows: RowCollector,
        take: fn(&mut RowCollector, &[u8], &[u8], &[u8]) -> bool,
        visit: impl FnOnce(&mut DatasetAccess<'_>, CellVisitor<'_>) -> Result<()> + Send + 'static,
    ) -> Result<RowCollector> {
        let (database, clock, dataset) = (self.database.clone(), self.clock.clone(), name.clone());
        let read = self.workers.run(move || {
            let mut txn = Txn::new(database.store().frozen_snapshot(), false);
            open(&mut txn, &clock, &dataset, |access| {
                visit(access, &mut |row, column, value| take(&mut rows, row, column, value))
            })?;
            rows.check_whole().map(|()| rows)
        });
        read.await.inspect(|_| self.count(name, 1, 0, 0))
    }

    pub async fn read_row(
        &self,
        name: &DatasetName,
        row: Vec<u8>,
        choice: ColumnChoice,
        limit: usize,
    ) -> Result<Columns> {
        let cells = RowCollector::new(limit, usize::MAX, self.settings.call_bytes_max);
        let cells = self.read(name, cells, RowCollector::take_cell, move |access, visit| match choice {
            ColumnChoice::Range(columns) => access.visit_columns(&row, &columns, visit),
            ColumnChoice::Listed(mut columns) => {
                columns.sort();
                columns.dedup();
                for column in columns {
                    if access.get(&row, &column)?.is_some_and(|value| !visit(&row, &column, &value)) {
                        break;
                    }
                }
                Ok(())
            }
        });
        Ok(cells.await?.rows.into_iter().flat_map(|(_, cell)| cell).collect())
    }

    /// A page of the rows that `scan` covers, and of those only the ones whose indexed column holds a value, if given.
    pub async fn scan(
        &self,
        name: &DatasetName,
        scan: Scan,
        matching: Option<(Vec<u8>, Vec<u8>)>,
        limit: usize,
    ) -> Result<RowCollector> {
        let rows = RowCollector::new(limit, PAGE_BYTES, usize::MAX);
        let page = self.read(name, rows, RowCollector::take_until_full, move |access, visit| match matching {
            Some((column, value)) => access.visit_matches(&column, &value, &scan, visit),
            None => access.visit_rows(&scan, visit),
        });
        page.await
    }

    async fn change<T>(&self, name: &DatasetName, work: impl Fn(&mut DatasetAccess<'_>) -> Result<T>) -> Result<T> {
        self.database.transact(|txn| open(txn, &self.clock, name, &work)).await
    }

    pub async fn write_row(&self, name: &DatasetName, row: &[u8], columns: &Columns) -> Result<()> {
        self.change(name, |access| columns.iter().try_for_each(|(column, value)| access.set(row, column, Some(value))))
            .await?;
        self.count(name, 0, columns.len(), columns.iter().map(|(_, value)| value.len()).sum());
        Ok(())
    }

    /// Returns the new value of each counter.
    pub async fn increment(&self, name: &DatasetName, row: &[u8], amounts: &[(Vec<u8>, i64)]) -> Result<Vec<i64>> {
        let add = |access: &mut DatasetAccess<'_>| {
            amounts.iter().map(|(column, amount)| access.increment_and_get(row, column, *amount)).collect()
        };
        let sums = self.change(name, add).await?;
        self.count(name, amounts.len(), amounts.len(), amounts.len() * size_of::<i64>());
        Ok(sums)
    }

    pub async fn delete_cells(&self, name: &DatasetName, row: &[u8], choice: &ColumnChoice) -> Result<()> {
        let delete = self.change(name, |access| match choice {
            ColumnChoice::Range(columns) => access.delete_columns(row, columns, self.settings.call_bytes_max).map(drop),
            ColumnChoice::Listed(columns) => columns.iter().try_for_each(|column| access.set(row, column, None)),
        });
        delete.await.map(|()| self.count(name, 0, 1, 0))
    }
}

fn refuse_view(txn: &mut Txn, name: &DatasetName) -> Result<()> {
    if datasets::get(txn, name)?.spec.kind != DatasetType::MaterializedView {
        return Ok(());
    }
    Err(Error::conflict(format!("{name} is a materialized view, which is read-only; use DROP MATERIALIZED VIEW")))
}

fn open<T>(
    txn: &mut Txn,
    clock: &Clock,
    name: &DatasetName,
    work: impl FnOnce(&mut DatasetAccess<'_>) -> Result<T>,
) -> Result<T> {
    let dataset = Dataset::new(datasets::get(txn, name)?)?;
    if dataset.kind() == DatasetType::KijiTable {
        let path = format!("/v1/instances/{}/tables/{}/rows", name.namespace.as_str(), name.name);
        return Err(Error::invalid(format!("{name} is a kijiTable; its rows are under {path}")));
    }
    if dataset.table().is_some() {
        let is = match dataset.kind() {
            DatasetType::SqlTable => "a SQL table; read and write",
            _ => "a materialized view, which is read-only; read",
        };
        return Err(Error::invalid(format!("{name} is {is} its rows with SQL or from a program")));
    }
    work(&mut dataset.access(txn, &mut Vec::new(), clock.now_ms()))
}
