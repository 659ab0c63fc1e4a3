//! The contract of the store, and of transactions on top of it. With `TEST_STORE` it runs on the PostgreSQL store.

mod apps;
mod bitmaps;
mod brokers;
mod changelogs;
mod datasets;
mod kiji;
mod overlap;
mod partitions;
mod postgres;
mod registry;
mod revocation;
mod scans;
#[path = "../../../tests/server/schema.rs"]
mod schema;
mod series;
mod sql_rows;
mod users;

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryFutureExt;
use tempfile::TempDir;

use super::catalog::streams;
use super::engine::chunk::BlockWriter;
use super::engine::embedded::EmbeddedStore;
use super::engine::postgres::{PostgresAddress, PostgresStore};
use super::engine::store::{Commit, LogId, LogOp, ReadSet, Rejection, Store, Write};
use super::log::{self, LogReader};
use super::records::streams::StreamRecord;
use super::txn::Txn;
use super::txn::database::{Attempts, CommitOutcome, Database};
use crate::model::clock::manual::ManualClock;
use crate::model::clock::{Clock, Ttl};
use crate::model::dataset::{counter_bytes, counter_of};
use crate::model::event::Record;
use crate::model::names::{Name, Namespace};

const LOG: LogId = LogId(1 << 40);

struct Rig {
    database: Database,
    manual_clock: ManualClock,
    directory: TempDir,
    /// The URL of the PostgreSQL store, or `None` for the embedded store.
    url: Option<String>,
}

impl Rig {
    fn new() -> Self {
        Self::open(TempDir::new().unwrap(), schema::of_this_run(), ManualClock::new(1_000_000))
    }

    fn open(directory: TempDir, url: Option<String>, manual_clock: ManualClock) -> Self {
        let (cache_bytes, clock) = (128 << 10, Clock::of_manual_clock(&manual_clock));
        let store: Arc<dyn Store> = match &url {
            Some(url) => {
                Arc::new(PostgresStore::open(&PostgresAddress::parse(url).unwrap(), cache_bytes, clock).unwrap())
            }
            None => Arc::new(EmbeddedStore::open(directory.path(), cache_bytes, clock).unwrap()),
        };
        Self { database: Database::new(store, metrics::Histogram::noop()), manual_clock, directory, url }
    }

    fn reopen(self) -> Self {
        drop(self.database);
        Self::open(self.directory, self.url, self.manual_clock)
    }

    fn commit(&self, commit: Commit) -> impl Future<Output = Result<(), Rejection>> + use<> {
        self.database.store().commit(commit).map_ok(drop)
    }

    fn get(&self, key: &str) -> Option<Bytes> {
        self.database.store().snapshot().get(key.as_bytes()).unwrap()
    }

    fn reads(&self, keys: &[&str], ranges: &[(&str, &str)]) -> Option<ReadSet> {
        let keys = keys.iter().map(|key| key.as_bytes().into()).collect();
        let ranges = ranges.iter().map(|(start, end)| start.as_bytes().to_vec()..end.as_bytes().to_vec()).collect();
        Some(ReadSet { except: None, snapshot: self.database.store().snapshot(), keys, ranges })
    }

    fn bodies(&self, log: LogId) -> Vec<String> {
        let (snapshot, mut reader) = (self.database.store().snapshot(), LogReader::new(log));
        let state = log::state(&*snapshot, log).unwrap();
        (state.start..state.end)
            .map(|at| String::from_utf8_lossy(reader.entry(&*snapshot, at).unwrap().record.body).into_owned())
            .collect()
    }
}

fn writing(writes: &[(&str, Write)]) -> Commit {
    Commit {
        writes: writes.iter().map(|(key, write)| (key.as_bytes().into(), write.clone())).collect(),
        ..Commit::default()
    }
}

fn put(value: &'static str) -> Write {
    Write::Put(value.into())
}

fn on_log(log: LogId, op: LogOp) -> Commit {
    Commit { logs: vec![(log, op)], ..Commit::default() }
}

fn append(bodies: &[&str]) -> LogOp {
    let mut writer = BlockWriter::default();
    bodies.iter().for_each(|body| writer.push(Record { body: body.as_bytes(), ..Record::default() }));
    LogOp::Append { producer: Default::default(), blocks: writer.into_blocks() }
}

#[tokio::test]
async fn a_snapshot_never_changes_and_commits_outlast_the_process() {
    let rig = Rig::new();
    rig.commit(writing(&[("a", put("1")), ("b", put("1"))])).await.unwrap();
    let before = rig.database.store().snapshot();
    let logs = vec![(LOG, LogOp::Create), (LOG, append(&["x"]))];
    rig.commit(Commit { logs, ..writing(&[("a", put("2")), ("b", Write::Delete)]) }).await.unwrap();
    assert_eq!((before.get(b"a").unwrap(), before.log(LOG).unwrap()), (Some("1".into()), None));
    drop(before);
    let rig = rig.reopen();
    assert_eq!((rig.get("a"), rig.get("b"), rig.bodies(LOG)), (Some("2".into()), None, vec!["x".to_owned()]));
}

#[tokio::test]
async fn long_keys_and_large_values_scan_in_order_as_of_each_snapshot() {
    let (rig, mut random) = (Rig::new(), fastrand::Rng::with_seed(3));
    let (mut model, mut snapshots) = (BTreeMap::<Vec<u8>, Bytes>::new(), Vec::new());
    for _ in 0..6 {
        let mut writes = BTreeMap::new();
        for _ in 0..60 {
            let key = [
                vec![b'k'; random.choice([1, 1023, 1024, 16_000]).unwrap()],
                vec![random.u8(..20) * 13; random.usize(..3)],
            ]
            .concat();
            let size = random.choice([None, Some(0), Some(9), Some(20_000)]).unwrap();
            writes.insert(key, size.map(|size| Bytes::from(vec![random.u8(..); size])));
        }
        let write = |(key, value): (Vec<u8>, Option<Bytes>)| {
            model.remove(&key);
            model.extend(value.clone().map(|value| (key.clone(), value)));
            (key.as_slice().into(), value.map_or(Write::Delete, Write::Put))
        };
        rig.commit(Commit { writes: writes.into_iter().map(write).collect(), ..Commit::default() }).await.unwrap();
        snapshots.push((rig.database.store().frozen_snapshot(), model.clone()));
    }
    for (snapshot, model) in &snapshots {
        let keys: Vec<_> = model.keys().cloned().collect();
        for range in [b"k".to_vec()..b"l".to_vec(), keys[keys.len() / 2].clone()..keys[keys.len() - 2].clone()] {
            let mut found = Vec::new();
            let visit = &mut |key: &[u8], value: &[u8]| {
                found.push((key.to_vec(), Bytes::copy_from_slice(value)));
                Ok(ControlFlow::Continue(()))
            };
            snapshot.scan(&range, visit).unwrap();
            assert!(found.iter().map(|(key, value)| (key, value)).eq(model.range(range)));
        }
        assert!(snapshots[5].1.keys().all(|key| snapshot.get(key).unwrap().as_ref() == model.get(key)));
    }
}

#[tokio::test]
async fn only_a_write_to_what_was_read_conflicts() {
    let rig = Rig::new();
    let cases = [
        (rig.reads(&["a", "m"], &[]), Err(Rejection::Conflict)),
        (rig.reads(&["a", "l", "n", "z"], &[]), Ok(())),
        (rig.reads(&[], &[("m", "n")]), Err(Rejection::Conflict)),
        (rig.reads(&[], &[("c", "m"), ("m\0", "y")]), Ok(())),
    ];
    rig.commit(writing(&[("b", put("")), ("m", Write::Add(1)), ("y", Write::Delete)])).await.unwrap();
    for (index, (reads, expected)) in cases.into_iter().enumerate() {
        let key = format!("~{index}");
        assert_eq!(rig.commit(Commit { reads, ..writing(&[(&key, put(""))]) }).await, expected, "case {index}");
        assert_eq!(rig.get(&key).is_some(), expected.is_ok(), "case {index}");
    }
}

#[tokio::test]
async fn a_transaction_conflicts_after_five_minutes() {
    let rig = Rig::open(TempDir::new().unwrap(), schema::of_this_run(), ManualClock::new(0));
    let old = [(300_000, Ok(())), (300_001, Err(Rejection::Conflict))].map(|case| (rig.reads(&["a"], &[]), case));
    rig.commit(writing(&[("b", put(""))])).await.unwrap();
    for (reads, (age_ms, expected)) in old {
        rig.manual_clock.set(age_ms);
        rig.commit(writing(&[("b", put(""))])).await.unwrap();
        assert_eq!(rig.commit(Commit { reads, ..writing(&[("c", put(""))]) }).await, expected);
    }
}

#[tokio::test]
async fn commits_that_wait_together_are_checked_against_each_other() {
    let rig = Rig::new();
    rig.commit(writing(&[("epoch", put("1"))])).await.unwrap();
    let readers: Vec<_> =
        (0..50).map(|_| Commit { reads: rig.reads(&["k"], &[]), ..writing(&[("k", put(""))]) }).collect();
    let owners = (0..50)
        .map(|_| Commit { fences: vec![(b"epoch".as_slice().into(), "1".into())], ..writing(&[("epoch", put("2"))]) });
    let adders = (0..50).map(|_| writing(&[("n", Write::Add(2))]));
    let outcomes = futures_util::future::join_all(
        readers.into_iter().chain(owners).chain(adders).map(|commit| rig.commit(commit)),
    )
    .await;
    let count = |outcome: Result<(), Rejection>| outcomes.iter().filter(|other| **other == outcome).count();
    assert_eq!([count(Ok(())), count(Err(Rejection::Conflict)), count(Err(Rejection::Fenced))], [52, 49, 49]);
    assert_eq!(rig.get("n"), Some(counter_bytes(100)));
}

#[tokio::test]
async fn a_bad_delta_fails_its_own_commit_whole_and_names_the_key() {
    let rig = Rig::new();
    rig.commit(Commit {
        logs: vec![(LOG, LogOp::Create)],
        ..writing(&[("max", Write::Add(i64::MAX)), ("was", Write::Add(1))])
    })
    .await
    .unwrap();
    rig.commit(writing(&[("was", put("text"))])).await.unwrap();
    for key in ["max", "was"] {
        let bad = rig.commit(Commit {
            logs: vec![(LOG, append(&["x"]))],
            ..writing(&[("a", Write::Add(100)), (key, Write::Add(1))])
        });
        let good = rig.commit(writing(&[("a", Write::Add(1))]));
        assert_eq!((bad.await, good.await), (Err(Rejection::BadDelta(key.as_bytes().into())), Ok(())));
    }
    assert_eq!((rig.get("a"), rig.bodies(LOG).len()), (Some(counter_bytes(2)), 0));
}

#[tokio::test]
async fn a_log_is_appended_watched_trimmed_and_dropped() {
    let rig = Rig::new();
    assert_eq!(rig.commit(on_log(LOG, append(&["early"]))).await, Err(Rejection::Conflict));
    rig.commit(on_log(LOG, LogOp::Create)).await.unwrap();
    let watcher = rig.database.store().watch(LOG);
    for bodies in [["a", "b"], ["c", "d"]] {
        rig.commit(on_log(LOG, append(&bodies))).await.unwrap();
    }
    assert!(watcher.has_changed().unwrap());
    for before in [3, 1] {
        rig.commit(on_log(LOG, LogOp::Trim { before })).await.unwrap();
    }
    let rig = rig.reopen();
    assert_eq!(rig.bodies(LOG), ["d"]);
    assert_eq!(rig.database.store().snapshot().log(LOG).unwrap().unwrap().size_bytes(), 6, "the second chunk");
    rig.commit(on_log(LOG, LogOp::Drop)).await.unwrap();
    assert_eq!(rig.commit(on_log(LOG, append(&["late"]))).await, Err(Rejection::Conflict));
    assert_eq!(rig.database.store().snapshot().log(LOG).unwrap(), None);
}

#[tokio::test]
async fn events_expire_exactly_at_their_ttl_even_if_the_clock_steps_back() {
    let rig = Rig::new();
    let id = Namespace::default().stream(Name::parse("stream", "s").unwrap());
    let create = |txn: &mut Txn| streams::create(txn, &id, 0).and_then(|()| streams::get(txn, &id));
    let stream = StreamRecord { ttl: Ttl::from_seconds(10), ..rig.database.transact(create).await.unwrap() };
    for time_ms in [100_000, 101_000, 50_000, 105_000] {
        rig.manual_clock.set(time_ms);
        rig.commit(on_log(stream.log, append(&["", ""]))).await.unwrap();
    }
    let live = |now_ms| streams::live_offsets(&*rig.database.store().snapshot(), &stream, now_ms).unwrap();
    assert_eq!([5, 109_999, 110_000, 110_999, 111_000, 115_000].map(live), [0..8, 0..8, 2..8, 2..8, 6..8, 8..8]);
}

#[tokio::test]
async fn a_scan_that_stopped_early_depends_only_on_what_it_saw() {
    let rig = Rig::new();
    rig.commit(writing(&[("b", put("")), ("d", put(""))])).await.unwrap();
    for (intruder, expected) in
        [("c", CommitOutcome::Committed), ("b", CommitOutcome::Retry), ("a", CommitOutcome::Retry)]
    {
        let mut attempts = Attempts::default();
        let (mut txn, priority) = rig.database.begin(&attempts).await;
        txn.scan(b"a".to_vec()..b"x".to_vec(), &mut |_, _| Ok(ControlFlow::Break(()))).unwrap();
        txn.put(b"z", Bytes::new());
        rig.commit(writing(&[(intruder, put(""))])).await.unwrap();
        assert_eq!(rig.database.commit(txn, priority, &mut attempts).await.unwrap(), expected, "{intruder}");
    }
}

#[tokio::test]
async fn a_transaction_behaves_like_a_map_with_a_savepoint() {
    let rig = Rig::new();
    let mut model = BTreeMap::<u8, i64>::new();
    for seed in 0..150 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let run = |txn: &mut Txn| {
            let mut saved = model.clone();
            for _ in 0..40 {
                let (key, number) = (rng.u8(1..12), rng.i64(-9..9));
                match rng.u8(..7) {
                    0 => {
                        txn.put(&[key], counter_bytes(number));
                        model.insert(key, number);
                    }
                    1 => {
                        txn.delete(&[key]);
                        model.remove(&key);
                    }
                    2 => {
                        txn.add(&[key], number)?;
                        *model.entry(key).or_default() += number;
                    }
                    3 => assert_eq!(txn.get(&[key])?, model.get(&key).copied().map(counter_bytes), "seed {seed}"),
                    4 => {
                        let (mut seen, limit) = (Vec::new(), rng.usize(1..6));
                        txn.scan(vec![key]..vec![key + 6], &mut |key, value| {
                            seen.push((key[0], counter_of(Some(value))?));
                            Ok(if seen.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
                        })?;
                        assert_eq!(
                            seen,
                            model.range(key..key + 6).take(limit).map(|(k, v)| (*k, *v)).collect::<Vec<_>>(),
                            "seed {seed}"
                        );
                    }
                    5 => {
                        txn.set_savepoint();
                        saved = model.clone();
                    }
                    _ => {
                        txn.rollback_to_savepoint();
                        model = saved.clone();
                    }
                }
            }
            Ok(())
        };
        rig.database.transact(run).await.unwrap();
    }
}

#[tokio::test]
async fn counters_in_memory_read_like_any_value_through_snapshots_dumps_retirement_and_restarts() {
    let (mut rig, mut model) = (Rig::new(), BTreeMap::<[u8; 3], i64>::new());
    let mut random = fastrand::Rng::with_seed(1);
    let contents = |snapshot: &dyn super::engine::store::Snapshot| {
        let mut found = BTreeMap::new();
        let scanned = snapshot.scan(&(b"k".to_vec()..b"l".to_vec()), &mut |key, value| {
            found.insert(<[u8; 3]>::try_from(key).unwrap(), counter_of(Some(value))?);
            Ok(ControlFlow::Continue(()))
        });
        scanned.unwrap();
        for (key, value) in found.iter().step_by(50) {
            assert_eq!(snapshot.get(key).unwrap(), Some(counter_bytes(*value)));
        }
        found
    };
    // The table holds 1,024 counters, so it fills again and again.
    for round in 0..40 {
        let (before, earlier) = (rig.database.store().snapshot(), model.clone());
        let mut commits = Vec::new();
        for _ in 0..3 {
            let keys: std::collections::BTreeSet<_> = (0..300).map(|_| 30_000f32.powf(random.f32()) as u16).collect();
            let write = |number: u16| {
                let key = [b'k', (number >> 8) as u8, number as u8];
                let (value, amount) = (model.remove(&key).unwrap_or(0), random.i64(-9..9));
                let (write, value) = match random.u8(..40) {
                    0 => (Write::Delete, None),
                    1 => (Write::Put(counter_bytes(amount)), Some(amount)),
                    2 if value < 0 => (Write::Add(i64::MIN - value), Some(i64::MIN)),
                    _ if value.checked_add(amount).is_none() => (Write::Add(0), Some(value)),
                    _ => (Write::Add(amount), Some(value + amount)),
                };
                model.extend(value.map(|value| (key, value)));
                (key.as_slice().into(), write)
            };
            commits.push(rig.commit(Commit { writes: keys.into_iter().map(write).collect(), ..Commit::default() }));
        }
        futures_util::future::try_join_all(commits).await.unwrap();
        assert!(contents(&*before) == earlier, "round {round}");
        drop(before);
        if round % 3 == 0 {
            rig = rig.reopen();
        }
        assert!(contents(&*rig.database.store().snapshot()) == model, "round {round}");
    }
}

#[test]
#[cfg(debug_assertions)]
#[should_panic(expected = "each key once, in order")]
fn a_commit_whose_writes_are_out_of_order_is_a_bug() {
    drop(Rig::new().commit(writing(&[("b", put("")), ("a", put(""))])));
}
