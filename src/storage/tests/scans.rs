//! What scans read, counted in the keys that the snapshot yields.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;

use super::Rig;
use super::datasets::{change, dataset};
use crate::model::dataset::DatasetType;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::dataset::cells::{self, Scan};
use crate::storage::dataset::{DatasetAccess, RowCollector, staged_writes};
use crate::storage::engine::chunk::{Chunk, Selection};
use crate::storage::engine::store::{KeyRange, LogId, LogState, Partitions, Snapshot, Visitor, Write};
use crate::storage::records::datasets::{StagedWrites, StagedWritesId};
use crate::storage::txn::Txn;

pub(super) struct Counting {
    snapshot: Arc<dyn Snapshot>,
    keys: AtomicUsize,
    pub heads: AtomicUsize,
    pub piece_bytes: AtomicUsize,
}

impl Counting {
    pub fn new(snapshot: Arc<dyn Snapshot>) -> Self {
        Self { snapshot, keys: 0.into(), heads: 0.into(), piece_bytes: 0.into() }
    }
}

impl Snapshot for Counting {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.snapshot.get(key)
    }

    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()> {
        self.snapshot.scan(range, &mut |key, value| {
            self.keys.fetch_add(1, Ordering::Relaxed);
            visit(key, value)
        })
    }

    fn log(&self, log: LogId) -> Result<Option<LogState>> {
        self.snapshot.log(log)
    }

    fn partitions(&self, log: LogId) -> Result<Partitions> {
        self.snapshot.partitions(log)
    }

    fn head(&self, log: LogId, offset: Offset) -> Result<Chunk> {
        self.heads.fetch_add(1, Ordering::Relaxed);
        self.snapshot.head(log, offset)
    }

    fn pieces(&self, log: LogId, head: &Chunk, selection: Selection) -> Result<Vec<Bytes>> {
        let pieces = self.snapshot.pieces(log, head, selection)?;
        self.piece_bytes.fetch_add(pieces.iter().map(Bytes::len).sum(), Ordering::Relaxed);
        Ok(pieces)
    }
}

fn keys_scanned(rig: &Rig, work: impl FnOnce(&mut Txn)) -> usize {
    let snapshot = Arc::new(Counting::new(rig.database.store().snapshot()));
    work(&mut Txn::new(snapshot.clone(), false));
    snapshot.keys.load(Ordering::Relaxed)
}

fn key(number: u16) -> Vec<u8> {
    [&b"q"[..], &number.to_be_bytes()].concat()
}

fn first_keys(txn: &mut Txn, range: KeyRange, limit: usize) -> Vec<Vec<u8>> {
    let mut keys = Vec::new();
    let scanned = txn.scan(range, &mut |key, _| {
        keys.push(key.to_vec());
        Ok(if keys.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    });
    scanned.map(|()| keys).unwrap()
}

async fn with_keys(count: u16) -> Rig {
    let rig = Rig::new();
    let fill = |txn: &mut Txn| {
        (0..count).for_each(|number| txn.put(&key(number), Bytes::new()));
        Ok(())
    };
    rig.database.transact(fill).await.unwrap();
    rig
}

#[tokio::test]
async fn a_transaction_that_works_off_a_backlog_does_not_cross_its_deletes_again() {
    let rig = with_keys(500).await;
    // The queue is worked off from its head, and then from behind a key that stays.
    for (kept, keys_per_event_max) in [(0, 5), (1, 40)] {
        let scanned = keys_scanned(&rig, |txn| {
            for number in kept..500 {
                txn.set_savepoint();
                if number % 10 == 0 {
                    txn.delete(&key(number));
                    first_keys(txn, key(0)..key(500), 2);
                    txn.rollback_to_savepoint();
                }
                assert_eq!(first_keys(txn, key(0)..key(500), usize::from(kept) + 1).pop(), Some(key(number)));
                txn.delete(&key(number));
            }
        });
        assert!(scanned < 500 * keys_per_event_max, "{scanned} keys");
    }
}

#[tokio::test]
async fn scans_see_what_is_put_or_rolled_back_into_a_run_of_deleted_keys() {
    let rig = with_keys(120).await;
    for seed in 0..40 {
        let (mut random, mut txn) = (fastrand::Rng::with_seed(seed), rig.database.read());
        let mut model: BTreeSet<_> = (0..120).map(key).collect();
        let mut saved = model.clone();
        for _ in 0..60 {
            let (first, count) = (random.u16(..130), random.u16(1..60));
            match random.u8(..8) {
                0 | 1 => (first..first + count).map(key).for_each(|key| {
                    txn.delete(&key);
                    model.remove(&key);
                }),
                2 => {
                    txn.put(&key(first), Bytes::new());
                    model.insert(key(first));
                }
                3 => {
                    txn.set_savepoint();
                    saved = model.clone();
                }
                4 => {
                    txn.rollback_to_savepoint();
                    model = saved.clone();
                }
                _ => {
                    let range = key(first / 2)..key(first + count);
                    let expected: Vec<_> = model.range(range.clone()).take(count.into()).cloned().collect();
                    assert_eq!(first_keys(&mut txn, range, count.into()), expected, "seed {seed}");
                }
            }
        }
    }
}

#[tokio::test]
async fn a_scan_with_a_small_limit_reads_no_whole_page() {
    let (rig, staged) = (Rig::new(), StagedWrites::staged(StagedWritesId(9)));
    let expiring = dataset(1, DatasetType::Table, &[("ttl", "100")], None);
    let indexed = dataset(2, DatasetType::IndexedTable, &[("columnsToIndex", "c")], None);
    let overlaid = dataset(3, DatasetType::Table, &[], Some(staged));
    for dataset in [&expiring, &indexed] {
        change(&rig, dataset, 0, |access| (0..300).try_for_each(|row| access.set(&key(row), b"c", Some(b"v")))).await;
    }
    let stage = |access: &mut DatasetAccess<'_>| {
        (0..300).try_for_each(|row| {
            let mut cell = Vec::new();
            cells::write_key(&mut cell, overlaid.record.id, &key(row), b"c");
            staged_writes::stage(access.txn, staged, &cell, &Write::Put("v".into()))
        })
    };
    change(&rig, &overlaid, 0, stage).await;
    for (dataset, limit) in [&expiring, &indexed, &overlaid].into_iter().flat_map(|it| [(it, 1), (it, 290)]) {
        let (scan, mut rows) = (Scan::all().limit(limit), RowCollector::new(limit, usize::MAX, usize::MAX));
        let scanned = keys_scanned(&rig, |txn| {
            let (mut scratch, take) = (Vec::new(), &mut |row: &_, column: &_, value: &_| rows.take(row, column, value));
            let mut access = dataset.access(txn, &mut scratch, 0);
            match dataset.kind() {
                DatasetType::IndexedTable => access.visit_matches(b"c", b"v", &scan, take).unwrap(),
                _ => access.visit_rows(&scan, take).unwrap(),
            }
        });
        assert!(rows.rows.into_iter().map(|(row, _)| row).eq((0..).map(key).take(limit)));
        assert!(scanned < 20 * limit, "{scanned} keys of {:?}", dataset.record.id);
    }
}
