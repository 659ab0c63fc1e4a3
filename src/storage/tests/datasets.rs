//! Datasets under staged writes and under a TTL.

use std::collections::BTreeMap;

use super::Rig;
use crate::model::dataset::{DatasetSpec, DatasetType, counter_bytes, counter_of};
use crate::model::error::Result;
use crate::model::names::{Name, Namespace};
use crate::storage::dataset::cells::{self, Scan, Section};
use crate::storage::dataset::{Dataset, DatasetAccess, staged_writes};
use crate::storage::engine::store::Write;
use crate::storage::records::datasets::{DatasetId, DatasetRecord, StagedWrites, StagedWritesId};
use crate::storage::txn::Txn;

pub fn dataset(id: u64, kind: DatasetType, properties: &[(&str, &str)], layer: Option<StagedWrites>) -> Dataset {
    let spec =
        DatasetSpec::new(kind, properties.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect())
            .unwrap();
    Dataset::new(DatasetRecord {
        name: Namespace::default().dataset(Name::literal("d")),
        id: DatasetId(id),
        spec,
        staged_writes: layer,
        changelog: None,
        is_filling: false,
    })
    .unwrap()
}

pub async fn change<T>(
    rig: &Rig,
    dataset: &Dataset,
    now_ms: u64,
    mut work: impl FnMut(&mut DatasetAccess<'_>) -> Result<T>,
) -> T {
    rig.database.transact(|txn| work(&mut dataset.access(txn, &mut Vec::new(), now_ms))).await.unwrap()
}

fn counters(access: &mut DatasetAccess<'_>) -> Result<BTreeMap<u16, i64>> {
    let mut found = BTreeMap::new();
    access.visit_rows(&Scan::all(), &mut |row, _, value| {
        found.insert(u16::from_be_bytes(row.try_into().unwrap()), counter_of(Some(value)).unwrap()).is_none()
    })?;
    Ok(found)
}

/// Makes a random write to the model, and returns it with its row.
fn random_write(random: &mut fastrand::Rng, rows: u16, model: &mut BTreeMap<u16, i64>) -> ([u8; 2], Write) {
    let (row, number) = (random.u16(..rows), random.i64(-99..99));
    let (write, value) = match random.u8(..3) {
        0 => (Write::Put(counter_bytes(number)), Some(number)),
        1 => (Write::Add(number), Some(model.get(&row).unwrap_or(&0) + number)),
        _ => (Write::Delete, None),
    };
    model.remove(&row);
    model.extend(value.map(|value| (row, value)));
    (row.to_be_bytes(), write)
}

#[tokio::test]
async fn staged_writes_are_unseen_until_published_and_then_read_the_same_at_every_stage_of_folding() {
    let rig = Rig::new();
    for seed in 0..12 {
        // Some sets of staged writes take several pages to fold in.
        let (mut random, rows) = (fastrand::Rng::with_seed(seed), if seed % 4 == 0 { 3000 } else { 10 });
        let (layer, mut model) = (StagedWrites::staged(StagedWritesId(seed)), BTreeMap::new());
        let (plain, overlaid) =
            (dataset(seed, DatasetType::Table, &[], None), dataset(seed, DatasetType::Table, &[], Some(layer)));
        let write = async |dataset: &Dataset, random: &mut fastrand::Rng, model: &mut BTreeMap<u16, i64>| {
            let writes: Vec<_> = (0..rows / 3).map(|_| random_write(random, rows, model)).collect();
            let apply = |access: &mut DatasetAccess<'_>| {
                writes.iter().try_for_each(|(row, write)| match write {
                    Write::Put(value) => access.set(row, b"c", Some(value)),
                    Write::Add(delta) => access.increment(row, b"c", *delta),
                    Write::Delete => access.set(row, b"c", None),
                })
            };
            change(&rig, dataset, 0, apply).await;
        };
        write(&plain, &mut random, &mut model).await;

        let before = model.clone();
        let staged: Vec<_> = (0..2 * rows).map(|_| random_write(&mut random, rows, &mut model)).collect();
        let stage = |txn: &mut Txn| {
            staged.iter().try_for_each(|(row, write)| {
                let mut key = Vec::new();
                cells::write_key(&mut key, DatasetId(seed), row, b"c");
                staged_writes::stage(txn, layer, &key, write)
            })
        };
        rig.database.transact(stage).await.unwrap();
        assert_eq!(change(&rig, &plain, 0, counters).await, before, "seed {seed}");

        let mut rest = cells::all_sections(DatasetId(seed));
        while !rest.is_empty() {
            assert_eq!(change(&rig, &overlaid, 0, counters).await, model, "seed {seed}");
            write(&overlaid, &mut random, &mut model).await;
            let row = random.u16(..rows);
            let read = change(&rig, &overlaid, 0, |access| access.get(&row.to_be_bytes(), b"c")).await;
            assert_eq!(read, model.get(&row).copied().map(counter_bytes), "seed {seed}");
            rest = rig.database.transact(|txn| staged_writes::fold_some(txn, layer, &rest)).await.unwrap();
        }
        assert_eq!(change(&rig, &plain, 0, counters).await, model, "seed {seed}");
    }
}

#[tokio::test]
async fn a_cell_expires_exactly_at_its_ttl_and_is_then_reclaimed_with_its_index_entry() {
    let (rig, dataset) =
        (Rig::new(), dataset(1, DatasetType::IndexedTable, &[("ttl", "10"), ("columnsToIndex", "c")], None));
    for (now_ms, row, column) in [(0, 1u16, b"c"), (0, 2, b"n"), (5000, 2, b"n")] {
        change(&rig, &dataset, now_ms, |access| access.increment(&row.to_be_bytes(), column, 1)).await;
    }
    for (now_ms, live) in [(9999, vec![(1, 1), (2, 2)]), (10_000, vec![(2, 2)]), (15_000, vec![])] {
        assert_eq!(change(&rig, &dataset, now_ms, counters).await, live.into_iter().collect(), "{now_ms}");
    }
    for (now_ms, keys_left) in [(9999, 5), (10_000, 2), (15_000, 0)] {
        change(&rig, &dataset, now_ms, |access| access.expire_some(&mut cells::section(DatasetId(1), Section::Stamps)))
            .await;
        let mut count = 0;
        let all = cells::all_sections(DatasetId(1));
        rig.database
            .read()
            .scan(all, &mut |_, _| {
                count += 1;
                Ok(std::ops::ControlFlow::Continue(()))
            })
            .unwrap();
        assert_eq!(count, keys_left, "{now_ms}");
    }
}

#[tokio::test]
async fn staged_cells_live_from_their_publication_on() {
    let (rig, id) = (Rig::new(), StagedWritesId(9));
    let with = |layer| dataset(1, DatasetType::Table, &[("ttl", "10")], layer);
    let mut written = rig.database.read();
    with(None).access(&mut written, &mut Vec::new(), 0).increment(&[0, 1], b"c", 5).unwrap();
    let writes = written.into_commit().unwrap().unwrap().writes;
    let stage = |txn: &mut Txn| {
        writes.iter().try_for_each(|(key, write)| staged_writes::stage(txn, StagedWrites::staged(id), key, write))
    };
    rig.database.transact(stage).await.unwrap();

    let published = StagedWrites { id, published_ms: Some(60_000) };
    for layer in [Some(published), None] {
        assert_eq!(change(&rig, &with(layer), 69_999, counters).await, [(1, 5)].into());
        assert_eq!(change(&rig, &with(layer), 70_000, counters).await, [].into());
        rig.database
            .transact(|txn| staged_writes::fold_some(txn, published, &cells::all_sections(DatasetId(1))))
            .await
            .unwrap();
    }
}
