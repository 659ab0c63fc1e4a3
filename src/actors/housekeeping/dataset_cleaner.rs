//! The actor that does the background work of datasets, a page at a time: it folds published staged writes into the
//! cells, fills new indexes, deletes garbage, and deletes expired cells and surplus versions. Readers depend on none of
//! it.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use crate::actors::cluster::Cluster;
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::clock::Clock;
use crate::model::error::{Kind, Result};
use crate::storage::catalog::{changelogs, indexes};
use crate::storage::dataset::cells::{self, Section};
use crate::storage::dataset::{Dataset, kiji};
use crate::storage::engine::store::KeyRange;
use crate::storage::records::datasets::{DatasetId, DatasetRecord, Garbage, StagedWritesId};
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

const GARBAGE_KEYS_PER_COMMIT: usize = 4096;
const PAUSE_WHEN_DISK_FULL: Duration = Duration::from_secs(2);
/// A dataset is searched for expired cells twice within its TTL, within these bounds.
const EXPIRY_PAUSE_MIN: Duration = Duration::from_secs(5);
const EXPIRY_PAUSE_MAX: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct DatasetCleanerArgs {
    pub database: Database,
    pub clock: Clock,
    pub cluster: Cluster,
}

pub struct DatasetCleaner {
    args: DatasetCleanerArgs,
    /// What is left of each unfinished chore, so that no page crosses the tombstones of the last.
    cursors: HashMap<Chore, KeyRange>,
    /// When each dataset is to be searched, if ever, and the revision of its layout by which that was planned.
    next_expiry: HashMap<DatasetId, (Option<Instant>, u32)>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Chore {
    Fold(StagedWritesId),
    Collect(Garbage),
    Expire(DatasetId),
    FillIndex(DatasetId, u64),
}

impl Actor for DatasetCleaner {
    const ROLE: &str = "dataset";
    type Args = DatasetCleanerArgs;

    async fn start(args: DatasetCleanerArgs) -> Result<Self, Exit> {
        Ok(Self { args, cursors: HashMap::new(), next_expiry: HashMap::new() })
    }

    /// Does a page of each kind of chore.
    async fn turn(&mut self) -> Result<Wake, Exit> {
        if let Some(wake) = self.args.cluster.stand_by(Self::ROLE)? {
            return Ok(wake);
        }
        let database = &self.args.database;
        let changes = [database.watch(&keys::all_datasets()), database.watch(&keys::all_garbage())];
        let datasets = database.read().load_all(&keys::all_datasets())?;
        let garbage = database.read().load_all(&keys::all_garbage())?;
        let exists = |id: &DatasetId| datasets.iter().any(|dataset| dataset.id == *id);
        let filling = oldest_filling_index(&datasets);
        // Another node may have finished a chore while this one stood by.
        self.cursors.retain(|chore, _| match chore {
            Chore::Fold(id) => datasets.iter().filter_map(|dataset| dataset.staged_writes).any(|it| it.id == *id),
            Chore::Collect(begun) => garbage.contains(begun),
            Chore::Expire(id) => exists(id),
            Chore::FillIndex(id, index) => filling.is_some_and(|(dataset, next)| (dataset.id, next) == (*id, *index)),
        });
        self.next_expiry.retain(|id, _| exists(id));

        let mut expiring = None;
        for dataset in &datasets {
            let layout = dataset.spec.layout.as_deref();
            let pause = dataset
                .spec
                .ttl()?
                .map(|ttl| Duration::from_secs(ttl.seconds()) / 2)
                .or_else(|| layout.and_then(kiji::pause_between_sweeps));
            let revision = layout.map_or(1, |layout| layout.revision);
            if pause.is_none() && revision == 1 {
                continue;
            }
            if self.next_expiry.get(&dataset.id).is_none_or(|(_, planned_by)| *planned_by != revision) {
                self.next_expiry.insert(dataset.id, (Some(Instant::now() + EXPIRY_PAUSE_MIN), revision));
                self.cursors.remove(&Chore::Expire(dataset.id));
            }
            if self.next_expiry[&dataset.id].0.is_some_and(|due| due <= Instant::now()) {
                expiring = expiring.or(Some((dataset, pause, revision)));
            }
        }
        let mut when_disk_has_room = None;
        if let Some((dataset, staged)) = datasets.iter().find_map(|dataset| Some((dataset, dataset.staged_writes?))) {
            match self.fold(dataset, staged.id).await {
                Err(error) if error.kind == Kind::Full => when_disk_has_room = Some(Wake::after(PAUSE_WHEN_DISK_FULL)),
                folded => drop(folded?),
            }
        }
        if let Some((dataset, index)) = filling {
            match self.fill_index(dataset, index).await {
                Err(error) if error.kind == Kind::Full => when_disk_has_room = Some(Wake::after(PAUSE_WHEN_DISK_FULL)),
                filled => drop(filled?),
            }
        }
        if let Some(garbage) = garbage.first() {
            self.collect(*garbage).await?;
        }
        if let Some((dataset, pause, revision)) = expiring
            && self.expire(dataset).await?
        {
            let due = pause.map(|pause| Instant::now() + pause.clamp(EXPIRY_PAUSE_MIN, EXPIRY_PAUSE_MAX));
            self.next_expiry.insert(dataset.id, (due, revision));
        }
        if !self.cursors.is_empty() {
            return Ok(Wake::soon());
        }
        let due = self
            .next_expiry
            .values()
            .filter_map(|(due, _)| *due)
            .min()
            .map(|due| Wake::after(due.saturating_duration_since(Instant::now())));
        Ok(Wake::first_of(changes.iter().map(Wake::on_change).chain(due).chain(when_disk_has_room)))
    }
}

impl DatasetCleaner {
    /// Commits one page of a chore. `page` shortens the range by what it has done. Returns whether that was all.
    async fn advance(
        &mut self,
        chore: Chore,
        whole: KeyRange,
        page: impl Fn(&mut Txn, &mut KeyRange) -> Result<()>,
    ) -> Result<bool> {
        let range = self.cursors.remove(&chore).unwrap_or(whole);
        let rest = self.args.database.transact(|txn| {
            let mut rest = range.clone();
            if !matches!(chore, Chore::Fold(_) | Chore::FillIndex(..)) {
                txn.use_reserve();
            }
            page(txn, &mut rest).map(|()| rest)
        });
        self.cursors.extend(Some((chore, rest.await?)).filter(|(_, rest)| !rest.is_empty()));
        Ok(!self.cursors.contains_key(&chore))
    }

    async fn fold(&mut self, dataset: &DatasetRecord, staged: StagedWritesId) -> Result<bool> {
        let now_ms = self.args.clock.now_ms();
        let page = |txn: &mut Txn, rest: &mut KeyRange| {
            let Some(current) = reload(txn, dataset, rest)? else { return Ok(()) };
            if current.staged_writes != dataset.staged_writes {
                // Another node has finished these, and the cursor says nothing about later ones.
                rest.start.clone_from(&rest.end);
                return Ok(());
            }
            let last = rest.clone();
            Dataset::new(current.clone())?.access(txn, &mut Vec::new(), now_ms).fold_some(rest)?;
            if rest.is_empty() && current.changelog.is_some() && txn.has_writes() {
                // The time of this commit's changes is not known yet, so a further commit ends the fold.
                *rest = last;
            } else if rest.is_empty() {
                changelogs::note_folded(txn, &current.name)?;
                txn.save(&keys::dataset(&current.name), &DatasetRecord { staged_writes: None, ..current.clone() });
            }
            Ok(())
        };
        self.advance(Chore::Fold(staged), cells::all_sections(dataset.id), page).await
    }

    async fn fill_index(&mut self, dataset: &DatasetRecord, index: u64) -> Result<bool> {
        let page = |txn: &mut Txn, rest: &mut KeyRange| match reload(txn, dataset, rest)? {
            Some(current) => indexes::fill_some(txn, current, index, rest),
            None => Ok(()),
        };
        self.advance(Chore::FillIndex(dataset.id, index), cells::section(dataset.id, Section::Cells), page).await
    }

    async fn expire(&mut self, dataset: &DatasetRecord) -> Result<bool> {
        let (now_ms, is_kiji) = (self.args.clock.now_ms(), dataset.spec.layout.is_some());
        let page = |txn: &mut Txn, rest: &mut KeyRange| {
            let Some(current) = reload(txn, dataset, rest)? else { return Ok(()) };
            let (dataset, mut key) = (Dataset::new(current)?, Vec::new());
            let mut access = dataset.access(txn, &mut key, now_ms);
            if is_kiji { access.kiji()?.sweep_some(rest) } else { access.expire_some(rest) }
        };
        let keys = if is_kiji { cells::all_sections(dataset.id) } else { cells::section(dataset.id, Section::Stamps) };
        self.advance(Chore::Expire(dataset.id), keys, page).await
    }

    async fn collect(&mut self, garbage: Garbage) -> Result<bool> {
        let prefix = match garbage {
            Garbage::Cells(dataset) => {
                self.args.database.forget_priority_lock(dataset);
                keys::cells(dataset).into()
            }
            Garbage::StagedWrites(staged) => keys::staged_cells(staged).into(),
            Garbage::Index(dataset, index) => cells::ordered_index_key(dataset, index, &[]),
            Garbage::State(state) => {
                self.args.database.forget_priority_lock(DatasetId(state.0));
                keys::state(state).into()
            }
            Garbage::ViewState(view) => keys::view_state(view).into(),
        };
        let page = |txn: &mut Txn, rest: &mut KeyRange| {
            let mut found = Vec::new();
            txn.snapshot().scan(rest, &mut |key, _| {
                found.push(key.to_vec());
                Ok(if found.len() > GARBAGE_KEYS_PER_COMMIT {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                })
            })?;
            rest.start = found.get(GARBAGE_KEYS_PER_COMMIT).unwrap_or(&rest.end).clone();
            found.iter().for_each(|key| txn.delete(key));
            if rest.is_empty() {
                txn.delete(keys::garbage(garbage).bytes());
            }
            Ok(())
        };
        self.advance(Chore::Collect(garbage), keys::prefix_range(prefix), page).await
    }
}

fn oldest_filling_index(datasets: &[DatasetRecord]) -> Option<(&DatasetRecord, u64)> {
    let of_tables = datasets.iter().filter_map(|dataset| Some((dataset, &dataset.spec.table.as_ref()?.indexes)));
    let all = of_tables.flat_map(|(dataset, indexes)| indexes.iter().map(move |index| (dataset, index)));
    all.filter(|(_, index)| index.is_filling()).map(|(dataset, index)| (dataset, index.id)).min_by_key(|(_, id)| *id)
}

/// The dataset's record in this transaction. If it has been truncated or deleted, nothing is left to do.
fn reload(txn: &mut Txn, dataset: &DatasetRecord, rest: &mut KeyRange) -> Result<Option<DatasetRecord>> {
    let current = txn.load(&keys::dataset(&dataset.name))?.filter(|current| current.id == dataset.id);
    if current.is_none() {
        rest.start.clone_from(&rest.end);
    }
    Ok(current)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::actors::supervision::{Placement, Supervision};
    use crate::model::dataset::{DatasetSpec, DatasetType};
    use crate::model::names::{DatasetName, Name, Namespace};
    use crate::model::settings::Settings;
    use crate::storage::catalog::datasets;
    use crate::storage::dataset::staged_writes;
    use crate::storage::engine::embedded::EmbeddedStore;
    use crate::storage::engine::store::Write;
    use crate::storage::records::datasets::StagedWrites;

    /// The arguments of a cleaner whose store has one empty table, and that table's name.
    async fn with_table(directory: &tempfile::TempDir) -> (DatasetCleanerArgs, DatasetName) {
        let store = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
        let database = Database::new(store, metrics::Histogram::noop());
        let name = Namespace::default().dataset(Name::literal("d"));
        let spec = DatasetSpec::new(DatasetType::Table, Default::default()).unwrap();
        database.transact(|txn| datasets::create(txn, &name, &spec, 0)).await.unwrap();
        let cluster = Cluster::new(database.clone(), &Settings::from_flags(&[]));
        (DatasetCleanerArgs { database, clock: Clock::system(), cluster }, name)
    }

    /// Takes turns until the cleaner has no unfinished chore.
    async fn finish_chores(cleaner: &mut DatasetCleaner) {
        for _ in 0..10 {
            assert!(cleaner.turn().await.is_ok());
            if cleaner.cursors.is_empty() {
                return;
            }
        }
        panic!("the cleaner does not come to rest");
    }

    #[test]
    fn a_fold_that_another_node_has_finished_leaves_no_cursor_for_the_next() {
        const CELLS: u16 = 1500;
        actix::System::new().block_on(async {
            let directory = tempfile::tempdir().unwrap();
            let (args, name) = with_table(&directory).await;
            let publish = |value: &'static str| {
                let name = &name;
                args.database.transact(move |txn| {
                    let (record, mut key) = (datasets::get(txn, name)?, Vec::new());
                    let staged = StagedWrites::staged(StagedWritesId(txn.next_id()?));
                    for column in 0..CELLS {
                        cells::write_key(&mut key, record.id, b"row", &column.to_be_bytes());
                        staged_writes::stage(txn, staged, &key, &Write::Put(value.into()))?;
                    }
                    txn.save(&keys::dataset(name), &DatasetRecord { staged_writes: Some(staged), ..record });
                    Ok(())
                })
            };
            let mut one = DatasetCleaner::start(args.clone()).await.ok().unwrap();
            let mut other = DatasetCleaner::start(args.clone()).await.ok().unwrap();
            publish("first").await.unwrap();
            assert!(one.turn().await.is_ok() && !one.cursors.is_empty());
            finish_chores(&mut other).await;
            publish("second").await.unwrap();
            finish_chores(&mut one).await;

            let (mut txn, mut folded) = (args.database.read(), 0);
            let cells = cells::all_sections(datasets::get(&mut txn, &name).unwrap().id);
            let mut count = |_: &[u8], value: &[u8]| {
                folded += u16::from(value == b"second");
                Ok(ControlFlow::Continue(()))
            };
            txn.scan(cells, &mut count).unwrap();
            assert_eq!(folded, CELLS);
        });
    }

    #[test]
    fn the_cells_of_a_truncated_dataset_are_deleted_in_the_background() {
        actix::System::new().block_on(async {
            let directory = tempfile::tempdir().unwrap();
            let (args, name) = with_table(&directory).await;
            let (database, settings) = (args.database.clone(), Settings::from_flags(&[]));
            let supervision = Supervision::new(settings.threads_max, settings.stall_limit());
            let _cleaner = supervision.start::<DatasetCleaner>(Placement::SystemPool, args).await.unwrap();
            let fill = database.transact(|txn| {
                let (dataset, mut key) = (Dataset::new(datasets::get(txn, &name)?)?, Vec::new());
                let mut access = dataset.access(txn, &mut key, 0);
                (0..3 * GARBAGE_KEYS_PER_COMMIT)
                    .try_for_each(|column| access.set(b"row", &column.to_be_bytes(), Some(&[])))
            });
            fill.await.unwrap();
            let cells = cells::all_sections(datasets::get(&mut database.read(), &name).unwrap().id);

            let mut changed = database.watch(&keys::all_garbage());
            database.transact(|txn| datasets::truncate(txn, &name)).await.unwrap();
            while !database.read().load_all(&keys::all_garbage()).unwrap().is_empty() {
                tokio::time::timeout(Duration::from_secs(60), changed.changed()).await.unwrap().unwrap();
            }
            database.read().scan(cells, &mut |key, _| panic!("{key:?} is left")).unwrap();
        });
    }
}
