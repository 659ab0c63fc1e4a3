//! What is particular to the embedded store: dedicated trees, giving disk space back, restores and frozen snapshots.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use fjall::AbstractTree;
use tempfile::TempDir;

use super::layout::{CHUNK_TREES, COMMON, DEDICATED_TREES, log_key};
use super::reader::BYTES_BEFORE_RELEASE;
use super::trees::LEVEL_ZERO_RUNS_MAX;
use super::{EmbeddedStore, import};
use crate::model::clock::Clock;
use crate::model::clock::manual::ManualClock;
use crate::model::event::{Offset, Record};
use crate::storage::engine::chunk::{BlockWriter, Selection};
use crate::storage::engine::dump::{self, ItemVisitor};
use crate::storage::engine::store::{Commit, Key, LogId, LogOp, Snapshot, Store, Write};

/// The number of records that make a MiB, since each has a KiB.
const MIB: u64 = 1024;
const LOGS_MAX: u64 = 6;

struct Rig {
    store: EmbeddedStore,
    manual_clock: ManualClock,
    directory: TempDir,
}

fn body(log: u64, offset: Offset) -> Vec<u8> {
    [log, offset].map(u64::to_be_bytes).concat().repeat(64)
}

impl Rig {
    async fn with_logs(count: u64) -> Self {
        assert!(count <= LOGS_MAX);
        let rig = Self::open(TempDir::new().unwrap(), ManualClock::new(1_000_000));
        for log in 1..=count {
            rig.apply(log, LogOp::Create).await;
        }
        rig.write([(Key::from(&b"#"[..]), Write::Put(count.to_string().into()))]).await;
        rig
    }

    fn open(directory: TempDir, manual_clock: ManualClock) -> Self {
        Self {
            store: EmbeddedStore::open(directory.path(), 1 << 20, Clock::of_manual_clock(&manual_clock)).unwrap(),
            manual_clock,
            directory,
        }
    }

    fn reopen(self) -> Self {
        drop(self.store);
        Self::open(self.directory, self.manual_clock)
    }

    fn restore(self) -> Self {
        let directory = TempDir::new().unwrap();
        let source = |visit: ItemVisitor<'_>| {
            let snapshot = self.store.frozen_snapshot();
            dump::walk_values(&*snapshot, visit)?;
            dump::walk_logs(&*snapshot, LOGS_MAX, visit)
        };
        import::run(&source, directory.path()).unwrap();
        Self::open(directory, self.manual_clock)
    }

    async fn write(&self, writes: impl IntoIterator<Item = (Key, Write)>) {
        let mut writes: Vec<_> = writes.into_iter().collect();
        writes.sort_by(|(a, _), (b, _)| a.cmp(b));
        self.store.commit(Commit { writes, ..Commit::default() }).await.unwrap();
    }

    async fn apply(&self, log: u64, op: LogOp) {
        self.store.commit(Commit { logs: vec![(LogId(log), op)], ..Commit::default() }).await.unwrap();
    }

    fn pass_a_minute(&self) {
        self.manual_clock.set(self.manual_clock.now_ms() + 60_000);
    }

    fn end(&self, log: u64) -> Offset {
        self.store.snapshot().log(LogId(log)).unwrap().unwrap().end
    }

    /// Appends records, and returns the tree that has taken them.
    async fn append(&self, log: u64, records: u64) -> usize {
        let (first, mut writer) = (self.end(log), BlockWriter::default());
        (first..first + records).for_each(|at| writer.push(Record { body: &body(log, at), ..Record::default() }));
        self.apply(log, LogOp::Append { producer: Default::default(), blocks: writer.into_blocks() }).await;
        let has = |tree: &usize| self.store.trees.chunk_keys(*tree, LogId(log), first..first + 1).count() > 0;
        (0..CHUNK_TREES).find(has).unwrap()
    }

    fn chunks_of(&self, log: u64) -> usize {
        (0..CHUNK_TREES).map(|tree| self.store.trees.chunk_keys(tree, LogId(log), 0..Offset::MAX).count()).sum()
    }

    fn is_forgotten(&self, log: u64) -> bool {
        !self.store.trees.logs.contains_key(log_key(LogId(log))).unwrap()
    }

    fn files(&self, tree: usize) -> Vec<u64> {
        self.store.trees.chunks[tree].tree.current_version().iter_tables().map(|table| table.id()).collect()
    }
}

fn assert_reads(snapshot: &dyn Snapshot, log: u64) {
    let state = snapshot.log(LogId(log)).unwrap().unwrap();
    let partitions = u64::from(snapshot.partitions(LogId(log)).unwrap().count());
    for offset in (state.start..state.end).step_by(211).chain((state.len() > 0).then(|| state.end - 1)) {
        let mut chunk =
            snapshot.chunk_with(LogId(log), offset, Selection::Partition((offset % partitions) as u32)).unwrap();
        assert!(chunk.entry(offset).unwrap().record.body == body(log, offset), "{offset} of log {log}");
    }
}

fn wait_for(what: &str, is_done: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < Duration::from_secs(60), "{what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[tokio::test]
async fn only_a_log_that_is_large_and_busy_has_a_dedicated_tree_and_only_while_it_is() {
    let rig = Rig::with_logs(6).await;
    for _ in 0..5 {
        assert_eq!(rig.append(6, 4 * MIB).await, COMMON, "a queue whose reader keeps up");
        rig.apply(6, LogOp::Trim { before: Offset::MAX }).await;
    }
    for log in 1..=5 {
        assert_eq!(rig.append(log, 8 * MIB).await, if log <= DEDICATED_TREES as u64 { log as usize } else { COMMON });
    }
    rig.pass_a_minute();
    assert_eq!([rig.append(1, 8 * MIB).await, rig.append(2, 1).await], [1, 2]);
    rig.pass_a_minute();
    assert_eq!([rig.append(1, 1).await, rig.append(2, 1).await], [1, COMMON]);
    assert_eq!(rig.append(3, 8 * MIB).await, 3, "its old track");
    assert_eq!(rig.append(5, 8 * MIB).await, 2);
    let rig = rig.reopen();
    (1..=6).for_each(|log| assert_reads(&*rig.store.snapshot(), log));
    assert_eq!(rig.append(4, 8 * MIB).await, 4, "its old track, after a restart");
}

#[tokio::test]
async fn a_log_with_a_small_part_of_the_writes_has_no_dedicated_tree() {
    let rig = Rig::with_logs(2).await;
    for _ in 0..8 {
        rig.append(1, 32 * MIB).await;
    }
    assert_eq!([rig.append(2, 8 * MIB).await, rig.append(2, MIB).await], [COMMON, 2]);
}

#[tokio::test]
async fn a_format_file_that_was_set_back_discards_no_dedicated_tree() {
    for is_flushed in [false, true] {
        let rig = Rig::with_logs(1).await;
        rig.append(1, 8 * MIB).await;
        if is_flushed {
            rig.store.trees.rotate_memtables().unwrap();
        }
        let (Rig { store, directory, manual_clock }, set) = (rig, std::fs::write);
        drop(store);
        set(directory.path().join("FORMAT"), "1").unwrap();
        let refusal = EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).err().unwrap();
        assert!(refusal.message.contains("a newer format than its FORMAT file says"), "{refusal}");
        set(directory.path().join("FORMAT"), "2").unwrap();
        assert_reads(&*Rig::open(directory, manual_clock).store.snapshot(), 1);
    }
}

#[tokio::test]
async fn a_dedicated_tree_rewrites_nothing_though_other_logs_grow_and_its_own_is_trimmed() {
    let rig = Rig::with_logs(3).await;
    for round in 0..12 {
        assert_eq!(
            [rig.append(1, 8 * MIB).await, rig.append(2, 8 * MIB).await, rig.append(3, 1).await],
            [1, 2, COMMON]
        );
        rig.apply(1, LogOp::Trim { before: (round * 8 * MIB).saturating_sub(1) }).await;
        rig.store.trees.rotate_memtables().unwrap();
    }
    wait_for("dropped files", || !rig.files(1).contains(&0));
    // A merge would have used up more numbers than the flushes have.
    assert_eq!(rig.files(2).into_iter().max(), Some(11));
    assert_eq!(rig.files(1).into_iter().max(), Some(11));
    assert_eq!(rig.store.trees.chunks[1].tree.tombstone_count(), 0);
    assert!(rig.store.trees.chunks[2].disk_space() < 16 << 20, "96 MiB that repeat themselves are compressed");
    (1..=3).for_each(|log| assert_reads(&*rig.store.snapshot(), log));
}

#[tokio::test]
async fn a_dropped_log_stays_gone_from_its_dedicated_tree_and_keeps_no_journal() {
    let rig = Rig::with_logs(2).await;
    assert_eq!(rig.append(1, 8 * MIB).await, 1);
    rig.store.trees.rotate_memtables().unwrap();
    let frozen = rig.store.frozen_snapshot();
    rig.apply(1, LogOp::Drop).await;
    wait_for("the sweep", || rig.is_forgotten(1));
    assert_reads(&*frozen, 1);
    drop(frozen);
    let rig = rig.reopen();
    assert_eq!(rig.chunks_of(1), 0);

    for _ in 0..9 {
        rig.append(2, 8 * MIB).await;
    }
    wait_for("a second journal", || rig.directory.path().join("store/1.jnl").exists());
    let rig = rig.reopen();
    rig.append(2, 1).await;
    rig.store.trees.rotate_memtables().unwrap();
    wait_for("the first to go", || !rig.directory.path().join("store/0.jnl").exists());
}

#[tokio::test]
async fn small_trims_drop_a_large_logs_files_from_the_common_tree() {
    let rig = Rig::with_logs(1).await;
    for _ in 0..3 {
        assert_eq!(rig.append(1, 4 * MIB).await, COMMON);
        rig.store.trees.rotate_memtables().unwrap();
        rig.pass_a_minute();
    }
    for step in 1..=5 {
        let chunks = rig.chunks_of(1);
        rig.apply(1, LogOp::Trim { before: step * MIB }).await;
        wait_for("the sweep", || rig.chunks_of(1) < chunks);
    }
    wait_for("the first file to go", || !rig.files(COMMON).contains(&0));
    assert!([1, 2].iter().all(|file| rig.files(COMMON).contains(file)), "nothing was merged");
    assert_reads(&*rig.store.snapshot(), 1);
}

#[tokio::test]
async fn deleted_logs_give_their_disk_back_through_a_restart_and_beside_endless_trims() {
    let rig = Rig::with_logs(5).await;
    for log in 1..=4 {
        rig.append(log, 6 * MIB).await;
    }
    rig.store.trees.rotate_memtables().unwrap();
    // This snapshot keeps the merge from running before the restart.
    let frozen = rig.store.frozen_snapshot();
    for log in 1..=4 {
        rig.apply(log, LogOp::Drop).await;
    }
    wait_for("the sweep", || (1..=4).all(|log| rig.is_forgotten(log)));
    assert!(rig.store.trees.chunks[COMMON].disk_space() > 24 << 20);
    rig.store.close();
    drop(frozen);

    let (rig, start) = (rig.reopen(), Instant::now());
    while rig.store.trees.chunks[COMMON].disk_space() > 4 << 20 {
        assert!(start.elapsed() < Duration::from_secs(60));
        rig.append(5, 1).await;
        rig.apply(5, LogOp::Trim { before: Offset::MAX }).await;
        std::thread::sleep(Duration::from_millis(100));
    }
}

#[tokio::test]
async fn commits_go_on_when_no_flush_is_left_to_set_off_a_compaction() {
    let (rig, keys) = (Rig::with_logs(0).await, [b"a", b"z"].map(|key| Key::from(&key[..])));
    let state = &rig.store.trees.state.tree;
    for round in 0..=LEVEL_ZERO_RUNS_MAX {
        assert_eq!(state.l0_run_count(), round);
        rig.write(keys.clone().map(|key| (key, Write::Put(round.to_string().into())))).await;
        // This flush bypasses fjall's workers, so it sets off no compaction.
        state.flush_active_memtable(0).unwrap();
    }
    assert_eq!(state.l0_run_count(), 1);
    assert_eq!(rig.store.snapshot().get(b"z").unwrap().unwrap(), LEVEL_ZERO_RUNS_MAX.to_string());
}

#[tokio::test]
async fn a_restored_store_is_compressed_and_what_is_written_later_wins() {
    let (rig, key) = (Rig::with_logs(1).await, |number: u64| Key::from(format!("c{number}").as_bytes()));
    rig.append(1, 8 * MIB).await;
    rig.write((0..4 * MIB).map(|number| (key(number), Write::Put(body(0, number).into())))).await;
    let mut rig = rig.restore();
    let sizes = [&rig.store.trees.state, &rig.store.trees.chunks[COMMON]].map(|tree| tree.disk_space());
    assert!(sizes.iter().all(|size| (1..2 << 20).contains(size)), "{sizes:?}");

    rig.write([(key(0), Write::Put("new".into())), (key(1), Write::Delete)]).await;
    rig.append(1, 1).await;
    for step in ["written", "replayed", "flushed", "merged"] {
        match step {
            "flushed" => rig.store.trees.rotate_memtables().unwrap(),
            "merged" => rig.store.trees.keyspaces().for_each(|tree| tree.major_compact().unwrap()),
            _ => {}
        }
        if step != "written" {
            rig = rig.reopen();
        }
        let snapshot = rig.store.snapshot();
        let values = [0, 1, 2].map(|number| snapshot.get(&key(number)).unwrap().map(|value| value.to_vec()));
        assert_eq!((values, rig.end(1)), ([Some("new".into()), None, Some(body(0, 2))], 8 * MIB + 1), "{step}");
        assert_reads(&*snapshot, 1);
    }
}

#[tokio::test]
async fn logs_read_whole_and_leave_nothing_through_trims_changes_of_dedicated_tree_restarts_and_restores() {
    let (mut rig, mut random) = (Rig::with_logs(6).await, fastrand::Rng::with_seed(7));
    for (log, count) in [(2, 2), (4, 7), (6, 128)] {
        rig.apply(log, LogOp::Partition { count }).await;
    }
    let mut frozen = rig.store.frozen_snapshot();
    for _ in 0..120 {
        let log = random.u64(1..=6);
        match random.u8(..21) {
            0..5 => _ = rig.append(log, random.u64(8 * MIB..10 * MIB)).await,
            5..11 => _ = rig.append(log, random.u64(1..200)).await,
            11..14 => rig.apply(log, LogOp::Trim { before: random.u64(..=rig.end(log) * 5 / 4) }).await,
            14..16 => rig.pass_a_minute(),
            16..18 => frozen = rig.store.frozen_snapshot(),
            18 => rig.store.trees.rotate_memtables().unwrap(),
            _ => {
                drop(frozen);
                rig = if random.bool() { rig.reopen() } else { rig.restore() };
                frozen = rig.store.frozen_snapshot();
            }
        }
        [&frozen, &rig.store.snapshot()].into_iter().for_each(|snapshot| assert_reads(&**snapshot, log));
    }
    drop(frozen);
    for log in 1..=6 {
        assert_reads(&*rig.store.snapshot(), log);
        rig.apply(log, LogOp::Drop).await;
    }
    wait_for("the sweep", || (1..=6).all(|log| rig.is_forgotten(log)));
    let rig = rig.reopen();
    assert_eq!((1..=6).map(|log| rig.chunks_of(log)).sum::<usize>(), 0);
}

#[tokio::test]
async fn a_frozen_snapshot_keeps_its_contents_and_no_later_memtable() {
    let directory = tempfile::tempdir().unwrap();
    let store = EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap();
    let write = async |key: &[u8], write| {
        store.commit(Commit { writes: vec![(key.into(), write)], ..Commit::default() }).await.unwrap()
    };
    for key in [b"a", b"b", b"c"] {
        write(key, Write::Put("old".into())).await;
        if key == b"b" {
            store.trees.rotate_memtables().unwrap();
        }
    }
    write(b"a", Write::Delete).await;
    let frozen = store.frozen_snapshot();
    write(b"b", Write::Delete).await;
    for key in [b"a", b"c", b"d"].iter().cycle().take(12) {
        write(*key, Write::Put(vec![0; BYTES_BEFORE_RELEASE / 4].into())).await;
        store.trees.rotate_memtables().unwrap();
    }
    store.trees.state.major_compact().unwrap();
    assert!(store.trees.state.tree.get_version_history_lock().memtable_size_sum() < BYTES_BEFORE_RELEASE as u64);

    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        found.push([key, value].concat());
        Ok(ControlFlow::Continue(()))
    };
    frozen.scan(&(b"a".to_vec()..b"z".to_vec()), &mut visit).unwrap();
    assert_eq!(found, [b"bold", b"cold"]);
    assert_eq!([b"a", b"b", b"c", b"d"].map(|key| frozen.get(key).unwrap().is_some()), [false, true, true, false]);
}

#[tokio::test]
async fn a_stuck_reader_keeps_no_later_memtable_and_at_last_nothing() {
    let rig = Rig::with_logs(0).await;
    let trees = &rig.store.trees;
    let write = async |key: &[u8], value: Vec<u8>| rig.write([(key.into(), Write::Put(value.into()))]).await;
    write(b"a", b"old".to_vec()).await;
    let stuck = rig.store.published.snapshot.read().clone();
    let history = std::sync::Arc::downgrade(stuck.write_history.lock().as_ref().unwrap());
    let generation = trees.end_generation();
    write(b"a", Vec::new()).await;
    rig.manual_clock.set(rig.manual_clock.now_ms() + 1000);
    for _ in 0..9 {
        write(b"a", vec![0; BYTES_BEFORE_RELEASE / 4]).await;
        trees.rotate_memtables().unwrap();
    }
    trees.state.major_compact().unwrap();
    assert!(trees.state.tree.get_version_history_lock().memtable_size_sum() < BYTES_BEFORE_RELEASE as u64);
    assert_eq!((generation.strong_count(), stuck.get(b"a")), (0, Ok(Some("old".into()))));

    rig.manual_clock.set(rig.manual_clock.now_ms() + 300_000);
    wait_for("the revocation", || stuck.is_revoked() && history.strong_count() == 0);
}

#[tokio::test]
async fn a_new_snapshot_seeks_past_the_dead_entries_that_scans_of_older_ones_met() {
    const COMMITS: u32 = 1000;
    let rig = Rig::with_logs(0).await;
    let key = |number: u32| Key::from(&[&b"q"[..], &number.to_be_bytes()].concat()[..]);
    let range = b"q".to_vec()..b"r".to_vec();
    // Each commit rewrites the key 0, and replaces the eight keys of a queue.
    for first in (1..=COMMITS).map(|commit| 8 * commit + 1) {
        let put = |number| (key(number), Write::Put("".into()));
        let deletes = (first - 8..first).map(|number| (key(number), Write::Delete));
        let writes = [put(0)].into_iter().chain(deletes).chain((first..first + 8).map(put)).collect();
        let before = rig.store.snapshot();
        rig.store.commit(Commit { writes, ..Commit::default() }).await.unwrap();
        before.scan(&range, &mut |_, _| Ok(ControlFlow::Continue(()))).unwrap();
        if first == 4 * COMMITS + 1 {
            rig.store.trees.rotate_memtables().unwrap();
        }
    }
    let (snapshot, state) = (rig.store.published.snapshot.read().clone(), &rig.store.trees.state);
    let (iterated, mut seen) = (std::cell::RefCell::new(Vec::new()), Vec::new());
    let entries = |range: std::ops::Range<&[u8]>| {
        iterated.borrow_mut().push(Key::from(range.start)..Key::from(range.end));
        Ok(state.range(range).map(|entry| Ok(entry.into_inner().unwrap())))
    };
    let scanned = snapshot.gaps.scan(&range, |key| Ok(state.get(key).unwrap()), entries, &mut |key, _| {
        seen.push(Key::from(key));
        Ok(ControlFlow::Continue(()))
    });
    scanned.unwrap();
    assert!(seen.into_iter().eq([0].into_iter().chain(8 * COMMITS + 1..8 * COMMITS + 9).map(key)));
    let is_crossed = |number: &u32| iterated.borrow().iter().any(|range| range.contains(&key(*number)));
    assert!(!is_crossed(&0), "the old versions are crossed");
    assert!((1..8 * COMMITS).filter(is_crossed).count() < 1000, "the tombstones are crossed");
}
