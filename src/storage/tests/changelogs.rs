//! Changelogs: their invariant under random writes, their commit numbers, and their conflicts.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::Rig;
use crate::model::dataset::{DatasetSpec, DatasetType, counter_bytes};
use crate::model::error::Result;
use crate::model::names::{DatasetName, Name, Namespace};
use crate::storage::catalog::changelogs::{self, ClientRetention};
use crate::storage::catalog::datasets;
use crate::storage::dataset::cells::{self, Section};
use crate::storage::dataset::changelog::{RowFormat, unlogged_reason, visit_as_inserts};
use crate::storage::dataset::{Dataset, DatasetAccess, staged_writes};
use crate::storage::engine::store::{LogId, Write};
use crate::storage::log::{self, LogReader};
use crate::storage::records::datasets::{DatasetRecord, StagedWrites, StagedWritesId};
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::{Attempts, CommitOutcome};

const RETENTION: ClientRetention = ClientRetention { time_ms: 1000, bytes_max: 1 << 20 };
const SCHEMA: (&str, &str) = ("schema", r#"{"a": "long"}"#);

async fn create(rig: &Rig, name: &'static str, properties: &[(&str, &str)]) -> DatasetName {
    let name = Namespace::default().dataset(Name::literal(name));
    let properties = properties.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    let spec = DatasetSpec::new(DatasetType::Table, properties).unwrap();
    rig.database.transact(|txn| datasets::create(txn, &name, &spec, 0)).await.unwrap();
    name
}

async fn follow(rig: &Rig, name: &DatasetName) -> LogId {
    let lease = |txn: &mut Txn| changelogs::lease(txn, name, RETENTION, 0).and_then(|()| changelogs::log_of(txn, name));
    rig.database.transact(lease).await.unwrap()
}

fn with<T>(txn: &mut Txn, name: &DatasetName, now_ms: u64, work: impl FnOnce(&mut DatasetAccess<'_>) -> T) -> T {
    work(&mut Dataset::new(datasets::get(txn, name).unwrap()).unwrap().access(txn, &mut Vec::new(), now_ms))
}

fn commit_numbers(rig: &Rig, log: LogId) -> Vec<u64> {
    let snapshot = rig.database.store().snapshot();
    let state = log::state(&*snapshot, log).unwrap();
    (state.start..state.end).map(|offset| snapshot.chunk(log, offset).unwrap().header.producer).collect()
}

fn rows_as_inserts(rig: &Rig, name: &DatasetName) -> Vec<String> {
    let (mut txn, mut bodies) = (rig.database.read(), Vec::new());
    let record = datasets::get(&mut txn, name).unwrap();
    let (format, mut cells) = (RowFormat::of(&record.spec).unwrap(), cells::section(record.id, Section::Cells));
    while !cells.is_empty() {
        let keep = |body: &[u8]| bodies.push(String::from_utf8(body.into()).unwrap());
        visit_as_inserts(&mut txn, &format, &mut cells, 1000, keep).unwrap();
    }
    bodies
}

/// A copy of a table that is built from changes alone.
#[derive(Default)]
struct Replica(BTreeMap<String, Value>);

impl Replica {
    fn apply(&mut self, body: &[u8]) {
        let Value::Object(change) = serde_json::from_slice(body).unwrap() else { panic!("no object") };
        let (before, after) = (&change["before"], &change["after"]);
        let row = if after.is_null() { before } else { after };
        let key = json!([row["row"], row["column"]]).to_string();
        let old = if after.is_null() { self.0.remove(&key) } else { self.0.insert(key, after.clone()) };
        assert!(old.unwrap_or_default() == *before && before != after, "{change:?}");
    }

    fn cells(&self) -> BTreeMap<(String, String), i64> {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let cells_of = |row: &Value| match row["columns"].as_object() {
            Some(columns) => columns.iter().map(|(column, value)| (column.clone(), value.as_i64().unwrap())).collect(),
            None => vec![(text(&row["column"]), row["value"].as_i64().unwrap())],
        };
        let cells = self.0.values().flat_map(|row| cells_of(row).into_iter().map(move |cell| (row, cell)));
        cells.map(|(row, (column, value))| ((text(&row["row"]), column), value)).collect()
    }
}

fn random_cell(random: &mut fastrand::Rng) -> (&'static [u8], &'static [u8]) {
    (random.choice(["r", "r\0", "s", ""]).unwrap().as_bytes(), random.choice(["a", "b", ""]).unwrap().as_bytes())
}

fn write_at_random(access: &mut DatasetAccess<'_>, random: &mut fastrand::Rng) -> Result<()> {
    for _ in 0..random.usize(1..6) {
        let ((row, column), number) = (random_cell(random), random.i64(0..3));
        access.txn.set_savepoint();
        match random.u8(..3) {
            0 => access.set(row, column, Some(&number.to_be_bytes()))?,
            1 => access.set(row, column, None)?,
            _ => access.increment(row, column, number)?,
        }
        if random.u8(..4) == 0 {
            access.txn.rollback_to_savepoint();
        }
    }
    Ok(())
}

/// Publishes staged writes, or folds those that are published.
fn stage_or_fold(access: &mut DatasetAccess<'_>, random: &mut fastrand::Rng, now_ms: u64) -> Result<()> {
    let record = access.dataset.record.clone();
    let mut staged_writes = None;
    if record.staged_writes.is_some() {
        let mut rest = cells::all_sections(record.id);
        access.fold_some(&mut rest)?;
        assert!(rest.is_empty());
    } else {
        let staged = StagedWrites { id: StagedWritesId(access.txn.next_id()?), published_ms: Some(now_ms) };
        for _ in 0..5 {
            let ((row, column), mut key) = (random_cell(random), Vec::new());
            cells::write_key(&mut key, record.id, row, column);
            let write = random.choice([Write::Put(counter_bytes(7)), Write::Add(1), Write::Delete]).unwrap();
            staged_writes::stage(access.txn, staged, &key, &write)?;
        }
        staged_writes = Some(staged);
    }
    access.txn.save(&keys::dataset(&record.name), &DatasetRecord { staged_writes, ..record.clone() });
    Ok(())
}

#[tokio::test]
async fn a_snapshot_and_the_changes_after_it_give_the_rows_that_reads_show() {
    let rig = Rig::new();
    let (counters, ttl) = (("valueType", "counter"), ("ttl", "5"));
    let tables: [(_, &[_]); 4] =
        [("a", &[counters]), ("b", &[counters, SCHEMA]), ("c", &[counters, ttl]), ("d", &[counters, ttl, SCHEMA])];
    for (seed, (name, properties)) in tables.into_iter().enumerate() {
        let (name, mut random) = (create(&rig, name, properties).await, fastrand::Rng::with_seed(seed as u64));
        let (mut replica, mut log, mut next, mut comparisons) = (Replica::default(), None, 0, 0);
        for now_ms in (0..100).map(|step| step * 1000) {
            if now_ms == 10_000 {
                log = Some(follow(&rig, &name).await);
                rows_as_inserts(&rig, &name).iter().for_each(|body| replica.apply(body.as_bytes()));
            }
            let action = random.u8(..6);
            let step = |access: &mut DatasetAccess<'_>, random: &mut fastrand::Rng| match action {
                0 => stage_or_fold(access, random, now_ms),
                1 | 2 => access.expire_some(&mut cells::section(access.dataset.record.id, Section::Stamps)),
                _ => write_at_random(access, random),
            };
            rig.database.transact(|txn| with(txn, &name, now_ms, |access| step(access, &mut random))).await.unwrap();
            let (Some(log), mut txn) = (log, rig.database.read()) else { continue };
            let (snapshot, mut reader) = (txn.snapshot().clone(), LogReader::new(log));
            while next < log::state(&*snapshot, log).unwrap().end {
                replica.apply(reader.entry(&*snapshot, next).unwrap().record.body);
                next += 1;
            }
            // The log lags while staged writes or expired cells wait for the cleaner.
            let mut shown = BTreeMap::new();
            let is_clean = with(&mut txn, &name, now_ms, |access| {
                let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
                let mut keep = |row: &[u8], column: &[u8], value: &[u8]| {
                    shown.insert((text(row), text(column)), i64::from_be_bytes(value.try_into().unwrap())).is_none()
                };
                access.visit_rows(&cells::Scan::all(), &mut keep).unwrap();
                access.dataset.record.staged_writes.is_none()
                    && (access.dataset.ttl.is_none() || matches!(action, 1 | 2))
            });
            if is_clean {
                assert_eq!(replica.cells(), shown, "seed {seed} at {now_ms}");
                comparisons += 1;
            }
        }
        assert!(next > 40 && comparisons > 5, "seed {seed}: {next} changes and {comparisons} comparisons");
    }
}

#[tokio::test]
async fn commit_numbers_are_equal_within_a_commit_and_rise_through_a_restart() {
    let mut rig = Rig::new();
    let (a, b) = (create(&rig, "a", &[]).await, create(&rig, "b", &[]).await);
    let logs = [follow(&rig, &a).await, follow(&rig, &b).await];
    let commit = |rig: &Rig, names: &[&DatasetName], row: &str| {
        // A transaction that checks its deltas must not come to depend on the last number either.
        let mut txn = Txn::new(rig.database.store().snapshot(), true);
        for name in names {
            with(&mut txn, name, 0, |access| access.set(row.as_bytes(), b"c", Some(b"v"))).unwrap();
        }
        txn.into_commit().unwrap().unwrap()
    };
    let commits = [commit(&rig, &[&a, &b], "1"), commit(&rig, &[&a], "2"), commit(&rig, &[&b, &a], "3")];
    for outcome in futures_util::future::join_all(commits.map(|commit| rig.commit(commit))).await {
        outcome.unwrap();
    }
    rig = rig.reopen();
    rig.commit(commit(&rig, &[&b], "4")).await.unwrap();
    assert_eq!(logs.map(|log| commit_numbers(&rig, log)), [[1, 2, 3], [1, 3, 4]]);
}

#[tokio::test]
async fn a_blind_write_conflicts_with_the_opening_of_the_log_and_with_another_write_of_its_row() {
    let rig = Rig::new();
    let name = create(&rig, "d", &[("valueType", "counter")]).await;
    let increment = |txn: &mut Txn| with(txn, &name, 0, |access| access.increment(b"r", b"c", 1));
    for is_open in [false, true] {
        let mut attempts = Attempts::default();
        let (mut txn, priority) = rig.database.begin(&attempts).await;
        increment(&mut txn).unwrap();
        if is_open {
            rig.database.transact(increment).await.unwrap();
        } else {
            follow(&rig, &name).await;
        }
        assert_eq!(rig.database.commit(txn, priority, &mut attempts).await.unwrap(), CommitOutcome::Retry);
    }
}

#[tokio::test]
async fn a_row_is_logged_with_all_of_its_staged_writes_or_none() {
    let rig = Rig::new();
    let name = create(&rig, "d", &[SCHEMA]).await;
    let log = follow(&rig, &name).await;
    let publish = rig.database.transact(|txn| {
        let (record, staged) = (datasets::get(txn, &name)?, StagedWrites::staged(StagedWritesId(txn.next_id()?)));
        for column in [b"a", b"b"] {
            let mut key = Vec::new();
            cells::write_key(&mut key, record.id, b"r", column);
            staged_writes::stage(txn, staged, &key, &Write::Put("staged".into()))?;
        }
        Ok(txn.save(&keys::dataset(&name), &DatasetRecord { staged_writes: Some(staged), ..record }))
    });
    publish.await.unwrap();
    rig.database.transact(|txn| with(txn, &name, 0, |access| access.set(b"r", b"a", Some(b"own")))).await.unwrap();
    let insert = r#"{"op":"insert","before":null,"after":{"row":"r","columns":{"a":"own","b":"staged"}}}"#;
    assert_eq!([rig.bodies(log), rows_as_inserts(&rig, &name)], [[insert], [insert]]);
}

#[tokio::test]
async fn an_oversized_row_is_named_in_its_place_and_can_still_be_written() {
    let rig = Rig::new();
    let name = create(&rig, "d", &[SCHEMA]).await;
    let (log, large) = (follow(&rig, &name).await, vec![b'x'; 17 << 20]);
    let set = async |row: &[u8], value: Option<&[u8]>| {
        rig.database.transact(|txn| with(txn, &name, 0, |access| access.set(row, b"a", value))).await.unwrap()
    };
    set(b"large", Some(&large)).await;
    set(b"small", Some(b"x")).await;
    let rows = rows_as_inserts(&rig, &name);
    set(b"large", None).await;
    let reasons = |bodies: Vec<String>| -> Vec<_> {
        bodies.iter().map(|body| unlogged_reason(body.as_bytes()).map(str::to_owned)).collect()
    };
    let reason = Some(r#"the change of the row "large" is not logged: the row has over 16777216 bytes"#.to_owned());
    assert_eq!(reasons(rows), [reason.clone(), None]);
    assert_eq!(reasons(rig.bodies(log)), [reason.clone(), None, reason]);
}

#[tokio::test]
async fn clients_hold_only_recent_changes_and_only_while_their_lease_lasts() {
    let rig = Rig::new();
    let name = create(&rig, "d", &[]).await;
    let log = follow(&rig, &name).await;
    for (time_ms, row) in [(2_000_000, b"a"), (2_000_500, b"b"), (2_001_000, b"c")] {
        rig.manual_clock.set(time_ms);
        rig.database.transact(|txn| with(txn, &name, 0, |access| access.set(row, b"c", Some(b"v")))).await.unwrap();
    }
    rig.database.transact(|txn| changelogs::lease(txn, &name, RETENTION, 2_001_000)).await.unwrap();
    let kept = async |retention, now_ms| {
        rig.database.transact(|txn| changelogs::trim(txn, &name, retention, now_ms)).await.unwrap();
        rig.database.store().snapshot().log(log).unwrap().map(|state| state.len())
    };
    assert_eq!(kept(RETENTION, 2_001_000).await, Some(3));
    assert_eq!(kept(RETENTION, 2_001_001).await, Some(2));
    assert_eq!(kept(ClientRetention { bytes_max: 100, ..RETENTION }, 2_001_001).await, Some(1));
    assert_eq!(kept(RETENTION, 2_002_499).await, Some(0));
    assert_eq!(kept(RETENTION, 2_002_500).await, None);
    assert_eq!(datasets::get(&mut rig.database.read(), &name).unwrap().changelog, None);
}
