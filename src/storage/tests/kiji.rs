//! The versions of Kiji cells, and the sweep that reclaims them.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use serde_json::json;

use super::Rig;
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::kiji::cell_schema::CellInput;
use crate::model::names::{Name, Namespace};
use crate::storage::dataset::kiji::{ALL_TIME, Put, ReadRequest, Table};
use crate::storage::dataset::{Dataset, cells};
use crate::storage::records::datasets::{DatasetId, DatasetRecord};
use crate::storage::txn::Txn;

const ID: DatasetId = DatasetId(1);

/// A table with the map families `f`, of numbers, and `n`, of counters.
fn table(max_versions: u32, ttl_seconds: u32, deletes: bool, old: Option<&Dataset>) -> Dataset {
    let families = json!([{"name": "f", "delete": deletes, "map_schema": {"type": "INLINE", "value": "\"long\""}}, {"name": "n", "map_schema": {"type": "COUNTER"}}]);
    let group = json!({"name": "g", "max_versions": max_versions, "ttl_seconds": ttl_seconds, "families": families});
    let layout = json!({"keys_format": {"encoding": "RAW"}, "locality_groups": [group]});
    let spec = DatasetSpec::new(DatasetType::KijiTable, [("layout".to_owned(), layout.to_string())].into()).unwrap();
    let spec = spec.with_resolved_layout("t", old.and_then(|old| old.record.spec.layout.as_deref())).unwrap();
    Dataset::new(DatasetRecord {
        name: Namespace::default().dataset(Name::literal("t")),
        id: ID,
        spec,
        staged_writes: None,
        changelog: None,
        is_filling: false,
    })
    .unwrap()
}

fn with<T>(txn: &mut Txn, dataset: &Dataset, now_ms: u64, work: impl FnOnce(&mut Table<'_, '_>) -> T) -> T {
    work(&mut dataset.access(txn, &mut Vec::new(), now_ms).kiji().unwrap())
}

fn put(table: &mut Table<'_, '_>, column: &str, timestamp: i64, value: i64) {
    table
        .put(
            b"row",
            &[Put { column, timestamp: Some(timestamp), value: CellInput::Json(&value.into()), schema: None }],
            99,
            &mut 999,
        )
        .unwrap();
}

/// Sweeps, and counts the keys that are left.
fn swept(txn: &mut Txn, dataset: &Dataset, now_ms: u64) -> usize {
    let (mut range, mut count) = (cells::all_sections(ID), 0);
    while !range.is_empty() {
        with(txn, dataset, now_ms, |table| table.sweep_some(&mut range)).unwrap();
    }
    txn.scan(cells::all_sections(ID), &mut |_, _| {
        count += 1;
        Ok(ControlFlow::Continue(()))
    })
    .unwrap();
    count
}

#[test]
fn versions_behave_like_a_bounded_map_and_a_sweep_leaves_only_them() {
    let rig = Rig::new();
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let max_versions = [1, 2, 5, 101, 280, i32::MAX as u32][seed as usize % 6];
        let (dataset, mut txn, mut model) =
            (table(max_versions, 1, false, None), rig.database.read(), [BTreeMap::new(), BTreeMap::new()]);
        for step in 0..if seed < 12 { 1200 } else { 60 } {
            let (cell, time) = (random.usize(..2), random.i64(..).rem_euclid(1000));
            let (column, versions) = (["f:a", "f:ab"][cell], &mut model[cell]);
            if random.u8(..20) == 0 {
                let times = time..time + random.i64(1..30);
                with(&mut txn, &dataset, 0, |table| {
                    table.delete(b"row", Some(&table.layout.select(column).unwrap()), &times, 1 << 30)
                })
                .unwrap();
                versions.retain(|time, _| !times.contains(time));
            } else {
                with(&mut txn, &dataset, 0, |table| put(table, column, time, step));
                versions.insert(time, step);
                if versions.len() > max_versions as usize {
                    versions.pop_first();
                }
            }
        }
        let (oldest, start) = (random.i64(0..400), random.i64(0..1000));
        let now_ms = oldest as u64 + 999;
        let check = |txn: &mut Txn| {
            for (times, versions_max) in [(ALL_TIME, usize::MAX), (start..start + 300, 3)] {
                let request = ReadRequest { columns: None, versions_max, times: times.clone(), bytes_max: usize::MAX };
                for (column, versions) in ["f:a", "f:ab"].into_iter().zip(&model) {
                    let found = with(txn, &dataset, now_ms, |table| {
                        table.versions(b"row", table.layout.column(column).unwrap(), &request)
                    })
                    .unwrap();
                    let expected =
                        versions.range(oldest..).rev().filter(|(time, _)| times.contains(time)).take(versions_max);
                    let expected: Vec<_> =
                        expected.map(|(time, value)| (*time, value.to_string().into_bytes())).collect();
                    assert_eq!(
                        found.into_iter().map(|version| (version.timestamp, version.json)).collect::<Vec<_>>(),
                        expected,
                        "seed {seed}"
                    );
                }
            }
        };
        check(&mut txn);
        assert_eq!(
            swept(&mut txn, &dataset, now_ms),
            model.iter().map(|versions| versions.range(oldest..).count()).sum::<usize>(),
            "seed {seed}"
        );
        check(&mut txn);
    }
}

#[test]
fn a_changed_layout_and_an_expired_counter_are_swept() {
    let rig = Rig::new();
    let (mut txn, wide) = (rig.database.read(), table(1000, 10, false, None));
    with(&mut txn, &wide, 0, |table| (0..600).for_each(|time| put(table, "f:a", time, time)));
    let count = |txn: &mut Txn, now_ms| {
        with(txn, &wide, now_ms, |table| {
            table.increment(b"row", "n:a", 1).unwrap();
            table
                .versions(b"row", table.layout.column("n:a").unwrap(), &ReadRequest::newest(None, 999))
                .unwrap()
                .remove(0)
                .json
        })
    };
    assert_eq!([0, 9999, 19_999].map(|now_ms| count(&mut txn, now_ms)), [b"1", b"2", b"1"]);
    assert_eq!(swept(&mut txn, &table(2, 10, false, Some(&wide)), 0), 2 + 2);
    assert_eq!(swept(&mut txn, &table(2, 10, true, Some(&wide)), 0), 2);
    assert_eq!(swept(&mut txn, &wide, 29_999), 0);
}

#[test]
fn versions_that_a_job_has_written_over_do_not_come_back() {
    let (rig, dataset) = (Rig::new(), table(9, 9, false, None));
    for (job_deletes, expected) in [(false, vec![40, 10]), (true, vec![40])] {
        let (mut txn, mut newest) = (rig.database.read(), None);
        with(&mut txn, &dataset, 0, |table| put(table, "f:a", 10, 0));
        txn.scan(cells::all_sections(ID), &mut |key, value| {
            newest = Some((key.to_vec(), value.to_vec()));
            Ok(ControlFlow::Break(()))
        })
        .unwrap();
        with(&mut txn, &dataset, 0, |table| [20, 30].map(|time| put(table, "f:a", time, 0)));
        // This is what folding in the job's staged writes does.
        let (key, value) = newest.unwrap();
        if job_deletes {
            txn.delete(&key)
        } else {
            txn.put(&key, value.into())
        }
        let versions = with(&mut txn, &dataset, 0, |table| {
            put(table, "f:a", 40, 0);
            table
                .versions(
                    b"row",
                    table.layout.column("f:a").unwrap(),
                    &ReadRequest { versions_max: 9, ..ReadRequest::newest(None, 999) },
                )
                .unwrap()
        });
        assert_eq!(versions.iter().map(|version| version.timestamp).collect::<Vec<_>>(), expected);
    }
}
