//! The rows of SQL tables and materialized views, with their indexes and their changelogs.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::Rig;
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::Result;
use crate::model::names::{DatasetName, Name, Namespace};
use crate::model::row::{Datum, cell_rows, push_cell_row, sort_key};
use crate::model::sql_type::SqlType;
use crate::model::table_schema::{RowLayout, TableColumn, TableIndex, TableSchema};
use crate::storage::catalog::changelogs::{self, ClientRetention};
use crate::storage::catalog::{datasets, indexes};
use crate::storage::dataset::cells::{self, Scan, Section, VALUE_COLUMN};
use crate::storage::dataset::changelog::{RowFormat, visit_as_inserts};
use crate::storage::dataset::{Dataset, DatasetAccess};
use crate::storage::engine::store::LogId;
use crate::storage::txn::Txn;
use crate::storage::txn::database::{Attempts, CommitOutcome};

fn name() -> DatasetName {
    Namespace::default().dataset(Name::literal("t"))
}

async fn create(kind: DatasetType, layout: RowLayout) -> Rig {
    let id = TableColumn { is_not_null: true, ..TableColumn::new("id", SqlType::Long) };
    let spec = DatasetSpec::of_table(kind, TableSchema::new(vec![id, TableColumn::new("n", SqlType::Int)], layout));
    let rig = Rig::new();
    rig.database.transact(|txn| datasets::create(txn, &name(), &spec, 0)).await.unwrap();
    rig
}

fn row(id: i64, n: Option<i64>) -> Vec<u8> {
    let mut row = Vec::new();
    [Datum::Int(id), n.map_or(Datum::Null, Datum::Int)].iter().for_each(|datum| datum.push(&mut row));
    row
}

fn key(id: i64) -> Vec<u8> {
    sort_key::of_columns(&row(id, None), &[0])
}

fn with<T>(txn: &mut Txn, work: impl FnOnce(&mut DatasetAccess<'_>) -> Result<T>) -> Result<T> {
    work(&mut Dataset::new(datasets::get(txn, &name())?)?.access(txn, &mut Vec::new(), 0))
}

async fn change<T>(rig: &Rig, mut work: impl FnMut(&mut DatasetAccess<'_>) -> Result<T>) -> Result<T> {
    rig.database.transact(|txn| with(txn, &mut work)).await
}

async fn follow(rig: &Rig) -> LogId {
    let retention = ClientRetention { time_ms: 1000, bytes_max: 1 << 20 };
    let lease =
        |txn: &mut Txn| changelogs::lease(txn, &name(), retention, 0).and_then(|()| changelogs::log_of(txn, &name()));
    rig.database.transact(lease).await.unwrap()
}

fn index(rig: &Rig) -> TableIndex {
    datasets::get(&mut rig.database.read(), &name()).unwrap().spec.table.unwrap().indexes[0].clone()
}

/// Adds an index on `n`, and calls `between` before each commit of its fill.
async fn build_index(rig: &Rig, is_unique: bool, mut between: impl AsyncFnMut()) -> Result<()> {
    let id = rig.database.transact(|txn| indexes::add(txn, &name(), "by_n", vec![1], is_unique)).await?;
    let mut rest = cells::section(datasets::get(&mut rig.database.read(), &name())?.id, Section::Cells);
    while !rest.is_empty() {
        between().await;
        let page = |txn: &mut Txn| {
            let (record, mut rest) = (datasets::get(txn, &name())?, rest.clone());
            indexes::fill_some(txn, record, id, &mut rest).map(|()| rest)
        };
        rest = rig.database.transact(page).await?;
    }
    indexes::wait_until_built(&rig.database, &name(), id).await
}

/// The `n` and the `id` of each copy of a row, in the order of the index.
fn indexed(rig: &Rig, scan: &Scan) -> Vec<(Option<i64>, i64)> {
    let mut found = Vec::new();
    let visit = |_: &[u8], _: &[u8], cell: &[u8]| {
        for (row, copies) in cell_rows(cell) {
            found.extend((0..copies).map(|_| (Datum::at(row, 1).as_int(), Datum::at(row, 0).as_int().unwrap())));
        }
        true
    };
    with(&mut rig.database.read(), |access| access.visit_index(&index(rig), scan, visit)).unwrap();
    found
}

#[tokio::test]
async fn a_table_takes_only_valid_rows_and_a_view_none() {
    let rig = create(DatasetType::SqlTable, RowLayout::Keyed(vec![0])).await;
    change(&rig, |access| access.insert_row(&row(1, Some(2)))).await.unwrap();
    for (row, expected) in [
        (row(1, None), "already has a row with the key (id) = (1)"),
        (vec![0, 0], "\"id\" is NOT NULL"),
        (row(2, Some(1 << 40)), "does not fit the type INT"),
        ([row(2, None), vec![0]].concat(), "more than a value for each column"),
    ] {
        let error = change(&rig, |access| access.insert_row(&row)).await.unwrap_err();
        assert!(error.message.contains(expected), "{error}");
    }
    assert!(change(&rig, |access| access.set(b"k", VALUE_COLUMN, Some(b"v"))).await.is_err());
    assert!(change(&rig, |access| access.set(&key(1), VALUE_COLUMN, None)).await.is_err());
    assert!(change(&rig, |access| access.increment(b"k", VALUE_COLUMN, 1)).await.is_err());
    assert_eq!(change(&rig, |access| access.get_row(&key(1))).await.unwrap().unwrap(), row(1, Some(2)));

    let view = create(DatasetType::MaterializedView, RowLayout::Keyed(vec![0])).await;
    assert!(change(&view, |access| access.put_row(&row(1, None))).await.unwrap_err().message.contains("read-only"));
    assert!(change(&view, |access| access.delete_row(&key(1))).await.is_err());
}

#[tokio::test]
async fn racing_inserts_conflict_only_over_a_key_or_a_unique_value() {
    for (layout, has_index, second_id, conflicts) in [
        (RowLayout::Numbered, false, 1, false),
        (RowLayout::Numbered, true, 1, true),
        (RowLayout::Keyed(vec![0]), false, 1, true),
        (RowLayout::Keyed(vec![0]), false, 2, false),
        (RowLayout::Keyed(vec![0]), true, 2, true),
    ] {
        let rig = create(DatasetType::SqlTable, layout).await;
        if has_index {
            build_index(&rig, true, async || {}).await.unwrap();
        }
        let mut attempts = Attempts::default();
        let (mut txn, priority) = rig.database.begin(&attempts).await;
        with(&mut txn, |access| access.insert_row(&row(second_id, Some(5)))).unwrap();
        change(&rig, |access| access.insert_row(&row(1, Some(5)))).await.unwrap();
        let outcome = rig.database.commit(txn, priority, &mut attempts).await.unwrap();
        assert_eq!(outcome != CommitOutcome::Committed, conflicts);
    }
}

#[tokio::test]
async fn an_index_that_is_filled_while_writers_go_on_has_exactly_the_rows() {
    for (seed, is_unique) in [(1, false), (2, true)] {
        let (rig, mut random) =
            (create(DatasetType::SqlTable, RowLayout::Keyed(vec![0])).await, fastrand::Rng::with_seed(seed));
        let mut model: BTreeMap<i64, Option<i64>> = (0..9000).map(|id| (id, Some(-id))).collect();
        change(&rig, |access| model.iter().try_for_each(|(id, n)| access.put_row(&row(*id, *n)).map(drop)))
            .await
            .unwrap();
        let mut rounds = 0;
        let mut write = async || {
            rounds += 1;
            for _ in 0..5 {
                let (id, deletes) = (random.i64(..9100).rem_euclid(9100), random.u8(..3) == 0);
                let n = random.bool().then_some(if is_unique { id + 1 } else { 7 });
                let write = |access: &mut DatasetAccess<'_>| match deletes {
                    true => access.delete_row(&key(id)),
                    false => access.put_row(&row(id, n)).map(drop),
                };
                change(&rig, write).await.unwrap();
                model.remove(&id);
                model.extend((!deletes).then_some((id, n)));
            }
        };
        build_index(&rig, is_unique, &mut write).await.unwrap();
        write().await;
        assert!(rounds > 2, "the fill takes several commits");
        let mut expected: Vec<_> = model.iter().map(|(id, n)| (*n, *id)).collect();
        expected.sort_by_key(|(n, id)| (n.is_none(), *n, *id));
        assert!(indexed(&rig, &Scan::all()) == expected, "seed {seed}");
        expected.retain(|(n, _)| n.is_some_and(|n| (-3..8).contains(&n)));
        assert_eq!(indexed(&rig, &Scan::all().start(key(-3)).stop(key(8))), expected, "seed {seed}");
    }
}

#[tokio::test]
async fn a_unique_index_fails_on_a_duplicate_that_a_writer_could_not_see() {
    let rig = create(DatasetType::SqlTable, RowLayout::Keyed(vec![0])).await;
    let put = async |id, n| change(&rig, |access| access.put_row(&row(id, n)).map(drop)).await;
    put(1, Some(5)).await.unwrap();
    let error = build_index(&rig, true, async || put(2, Some(5)).await.unwrap()).await.unwrap_err();
    assert!(error.message.contains("only one row with (n) = (5)"), "{error}");

    put(2, None).await.unwrap();
    let swap = async || {
        put(3, Some(5)).await.unwrap();
        put(1, None).await.unwrap();
        assert!(put(4, Some(5)).await.is_err(), "the entry of row 3 outlives its duplicate");
    };
    build_index(&rig, true, swap).await.unwrap();
    assert_eq!(indexed(&rig, &Scan::all()), [(Some(5), 3), (None, 1), (None, 2)]);
    let staged = &mut rig.database.read().without_commit_hooks();
    assert!(with(staged, |access| access.put_row(&row(9, None))).unwrap_err().message.contains("a job can't write"));
}

fn parsed(bodies: Vec<String>) -> Vec<Value> {
    bodies.iter().map(|body| body.parse().unwrap()).collect()
}

#[tokio::test]
async fn a_keyed_row_is_logged_as_an_update_and_a_new_column_keeps_the_log() {
    let rig = create(DatasetType::SqlTable, RowLayout::Keyed(vec![0])).await;
    let log = follow(&rig).await;
    for n in [None, Some(2), Some(2)] {
        change(&rig, |access| access.put_row(&row(1, n))).await.unwrap();
    }
    let mut table = (*datasets::get(&mut rig.database.read(), &name()).unwrap().spec.table.unwrap()).clone();
    table.columns.push(TableColumn::new("more", SqlType::String));
    let spec = DatasetSpec::of_table(DatasetType::SqlTable, table);
    rig.database.transact(|txn| datasets::redefine(txn, &name(), spec.clone(), 0)).await.unwrap();
    change(&rig, |access| access.put_row(&[row(1, Some(2)), vec![0]].concat())).await.unwrap();
    change(&rig, |access| access.delete_row(&key(1))).await.unwrap();
    let expected = [
        json!({"op": "insert", "before": null, "after": {"id": 1, "n": null}}),
        json!({"op": "update", "before": {"id": 1, "n": null}, "after": {"id": 1, "n": 2}}),
        json!({"op": "delete", "before": {"id": 1, "n": 2, "more": null}, "after": null}),
    ];
    assert_eq!(parsed(rig.bodies(log)), expected);
}

#[tokio::test]
async fn a_cell_of_several_rows_is_logged_and_indexed_by_the_copies_that_differ() {
    let rig = create(DatasetType::MaterializedView, RowLayout::Blocks).await;
    let set = async |rows: &[(i64, u64)]| {
        let mut cell = Vec::new();
        rows.iter().for_each(|(id, copies)| push_cell_row(&mut cell, &row(*id, Some(id % 2)), *copies));
        change(&rig, |access| access.set_cell_rows(b"k", Some(&cell))).await
    };
    set(&[(1, 1), (2, 3), (3, 1)]).await.unwrap();
    build_index(&rig, false, async || {}).await.unwrap();
    let log = follow(&rig).await;
    set(&[(1, 3), (2, 2), (3, 1)]).await.unwrap();
    let insert = |id: i64| json!({"op": "insert", "before": null, "after": {"id": id, "n": id % 2}});
    let delete = json!({"op": "delete", "before": {"id": 2, "n": 0}, "after": null});
    assert_eq!(parsed(rig.bodies(log)), [delete, insert(1), insert(1)]);
    assert_eq!(indexed(&rig, &Scan::all().prefix(key(0))), [(Some(0), 2); 2]);
    assert!(set(&[(1, 1 << 40)]).await.unwrap_err().message.contains("identical rows"));

    set(&[(1, 2), (3, 1)]).await.unwrap();
    assert_eq!(indexed(&rig, &Scan::all()), [(Some(1), 1), (Some(1), 1), (Some(1), 3)]);
    let (mut txn, mut bodies) = (rig.database.read(), Vec::new());
    let record = datasets::get(&mut txn, &name()).unwrap();
    let (format, mut rest) = (RowFormat::of(&record.spec).unwrap(), cells::section(record.id, Section::Cells));
    visit_as_inserts(&mut txn, &format, &mut rest, usize::MAX, |body| {
        bodies.push(String::from_utf8(body.into()).unwrap())
    })
    .unwrap();
    assert_eq!(parsed(bodies), [insert(1), insert(1), insert(3)]);
}
