//! Gives back the disk of trimmed and dropped logs. A log's start is what readers obey, so sweeping is
//! invisible, and is simply done again after a crash.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use fjall::OwnedWriteBatch;
use tokio::sync::oneshot;

use super::Published;
use super::committer::Request;
use super::tracks::{BUSY_BYTES, COMMON};
use super::trees::{CHUNK_TREES, NO_LOG, Trees, chunk_key, log_key};
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::staged_log::StoredLog;
use crate::storage::store::{Commit, LogId, Room, Snapshot};

const CHUNKS_PER_BATCH: usize = 1024;
/// Compaction is worth its cost once this much is dead, in trees of whose disk it is half.
const DEAD_BYTES_TO_COMPACT: u64 = 16 << 20;
const DEAD_BYTES_WHEN_SHORT: u64 = 1 << 20;
/// A merge holds up all other compactions, and in the end the commits.
const MERGE_BYTES_MAX: u64 = 2 << 30;
/// So much of a log may fill whole files.
const DEAD_BYTES_TO_DROP: u64 = 64 << 20;
/// A busy store compacts by itself, so this waits for a pause in trimming.
const PAUSE_TO_COMPACT: Duration = Duration::from_secs(2);

const PAUSE_FOR_SNAPSHOTS: Duration = Duration::from_millis(100);
/// How often it looks whether the disk has become so short that fewer dead bytes count.
const PAUSE_FOR_SHORTAGE: Duration = Duration::from_secs(10);

/// fjall drops a deleted value only in a compaction that no snapshot predates. It removes the old files and journals
/// only at a later rotation of the memtables, again if no snapshot predates the compaction.
enum Step {
    /// With the trees of chunks to merge, and whether keys have been deleted.
    Compact(Vec<usize>, bool),
    Release(Release),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Release {
    /// The rotation of any one memtable does for these.
    Files,
    /// And the files.
    Journals,
}

pub enum Sweep {
    Log(LogId),
    /// The committer has deleted this many bytes in the common tree.
    Dead(u64),
    /// It has deleted keys while the disk is short of room.
    Keys,
    Close,
}

pub struct Sweeper {
    trees: Arc<Trees>,
    published: Arc<Published>,
    requests: Sender<Request>,
    /// Where each log's remaining chunks begin in each tree, so that a sweep need not cross old tombstones, and the bytes
    /// before its start.
    swept: HashMap<LogId, ([Offset; CHUNK_TREES], u64)>,
    dead_bytes: [u64; CHUNK_TREES],
    has_dead_keys: bool,
    /// What dropping files has made due.
    release: Option<Release>,
    /// What is to be done once the snapshots of an era are gone.
    next: Option<(Step, Weak<()>)>,
}

impl Sweeper {
    pub fn new(trees: Arc<Trees>, published: Arc<Published>, requests: Sender<Request>) -> Self {
        Self {
            trees,
            published,
            requests,
            swept: HashMap::new(),
            dead_bytes: [0; CHUNK_TREES],
            has_dead_keys: false,
            release: None,
            next: None,
        }
    }

    pub fn run(mut self, sweeps: &Receiver<Sweep>) {
        let view = self.published.view.read().clone();
        let mut due: BTreeSet<LogId> = view.log_ids().inspect_err(report).into_iter().flatten().collect();
        drop(view);
        let mut quiet_since = Instant::now();
        loop {
            let pause = match self.next {
                Some(_) => PAUSE_FOR_SNAPSHOTS,
                None if self.should_compact() => PAUSE_TO_COMPACT,
                None if self.dead_bytes != [0; CHUNK_TREES] => PAUSE_FOR_SHORTAGE,
                None => Duration::MAX,
            };
            let left = pause.saturating_sub(quiet_since.elapsed());
            if left.is_zero() && due.is_empty() {
                drop(self.compact().inspect_err(report));
                quiet_since = Instant::now();
                continue;
            }
            match sweeps.recv_timeout(if due.is_empty() { left } else { Duration::ZERO }) {
                Ok(Sweep::Log(log)) => drop(due.insert(log)),
                Ok(Sweep::Dead(bytes)) => self.dead_bytes[COMMON] += bytes,
                Ok(Sweep::Keys) => self.has_dead_keys = true,
                Ok(Sweep::Close) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) if due.is_empty() => continue,
                Err(RecvTimeoutError::Timeout) => {
                    due.retain(|log| self.sweep(*log).inspect_err(report).unwrap_or(false))
                }
            }
            // What is begun, or badly needed, does not wait for a pause.
            if self.next.is_none() && self.release.is_none() && !self.is_short() {
                quiet_since = Instant::now();
            }
        }
    }

    fn is_short(&self) -> bool {
        self.trees.disk.room().is_some_and(Room::is_short)
    }

    /// Deletes up to one batch of chunks from each tree; returns whether there may be more.
    fn sweep(&mut self, log: LogId) -> Result<bool> {
        let view = self.published.view.read().clone();
        let Some(StoredLog { state, dropped }) = view.stored_log(log)? else { return Ok(false) };
        let live =
            if state.start == 0 || state.len() == 0 { state.start } else { view.chunk(log, state.start)?.stamp.first };
        drop(view);
        let (mut starts, bytes_before) = self.swept.get(&log).copied().unwrap_or_default();
        let is_much = state.start_bytes.saturating_sub(bytes_before) >= DEAD_BYTES_TO_DROP;
        let was_large = state.end_bytes >= BUSY_BYTES;
        let (mut batch, mut more) = (self.trees.batch(), false);
        for (tree, from) in starts.iter_mut().enumerate().filter(|(tree, _)| *tree == COMMON || was_large) {
            let dead = live.min(*from)..live;
            // While a log is on a track, only whole files go, since a tombstone would set off merges.
            let stays = tree != COMMON && self.trees.has_chunks(tree, log, live)? && !self.is_short();
            let has_dropped = (is_much || tree != COMMON) && self.trees.drop_files(tree, log, dead.clone())?;
            if has_dropped {
                self.release = self.release.max(Some(if stays { Release::Files } else { Release::Journals }));
            }
            if stays {
                continue;
            }
            let before = batch.len();
            let rest = self.remove_chunks(&mut batch, tree, log, dead)?;
            if has_dropped || batch.len() > before {
                self.trees.anchor(&mut batch, tree);
            }
            (*from, more) = (rest.unwrap_or(live), more || rest.is_some());
        }
        if dropped && !more {
            return self.forget(log, batch, was_large).map(|()| false);
        }
        self.trees.commit(batch)?;
        self.swept.insert(log, (starts, state.start_bytes));
        Ok(more)
    }

    /// Returns where the rest begins, if they were too many.
    fn remove_chunks(
        &mut self,
        batch: &mut OwnedWriteBatch,
        tree: usize,
        log: LogId,
        dead: Range<Offset>,
    ) -> Result<Option<Offset>> {
        for (count, chunk) in self.trees.chunk_starts(tree, log, dead).enumerate() {
            let (first, size_bytes) = chunk?;
            if count == CHUNKS_PER_BATCH {
                return Ok(Some(first));
            }
            batch.remove(&self.trees.chunks[tree], chunk_key(log, first));
            self.dead_bytes[tree] += size_bytes;
        }
        Ok(None)
    }

    /// Removes the record of a dropped log, with or after the last batch of its sweep.
    fn forget(&mut self, log: LogId, mut batch: OwnedWriteBatch, was_large: bool) -> Result<()> {
        if was_large {
            // Until the anchors are flushed, a restart may replay the chunks of dropped files, and only the record leads to them.
            self.trees.commit(std::mem::replace(&mut batch, self.trees.batch()))?;
            self.trees.chunks.iter().try_for_each(|tree| self.trees.flush(tree))?;
        }
        batch.remove(&self.trees.logs, log_key(log));
        self.swept.remove(&log);
        self.trees.commit(batch)
    }

    fn trees_to_merge(&self) -> Vec<usize> {
        let is_short = self.is_short();
        let is_worth = |tree: &usize| {
            self.dead_bytes[*tree] > if is_short { 0 } else { self.trees.chunks[*tree].disk_space() / 2 }
        };
        let trees: Vec<_> = (0..CHUNK_TREES).filter(is_worth).collect();
        let enough = if is_short { DEAD_BYTES_WHEN_SHORT } else { DEAD_BYTES_TO_COMPACT };
        if trees.iter().map(|tree| self.dead_bytes[*tree]).sum::<u64>() >= enough { trees } else { Vec::new() }
    }

    fn is_worth_merging(&self) -> bool {
        self.has_dead_keys || !self.trees_to_merge().is_empty()
    }

    fn should_compact(&self) -> bool {
        self.release.is_some() || self.is_worth_merging()
    }

    /// A merge writes all that is alive anew before it frees anything, so it is left out if that may not fit.
    fn merge(&self, trees: &[usize], has_dead_keys: bool) -> Result<()> {
        let (view, mut live_bytes) = (self.published.view.read().clone(), DEAD_BYTES_TO_COMPACT);
        for log in view.log_ids()? {
            live_bytes += view.log(log)?.map_or(0, |state| state.size_bytes());
        }
        drop(view);
        let Trees { state, chunks, disk, .. } = &*self.trees;
        // Unless writes are refused, they may take all but the reserve meanwhile.
        let margin = |room: Room| if room.is_short() { DEAD_BYTES_TO_COMPACT } else { room.reserve_bytes };
        let fits = |bytes: u64| {
            bytes <= MERGE_BYTES_MAX && disk.room().is_none_or(|room| bytes + margin(room) < room.free_bytes)
        };
        // A track may also have dead chunks without tombstones, which a merge keeps.
        let kept = trees.iter().map(|tree| (&chunks[*tree], if *tree == COMMON { live_bytes } else { u64::MAX }));
        for (tree, kept_bytes) in kept.chain(has_dead_keys.then_some((state, u64::MAX))) {
            if fits(kept_bytes.min(tree.disk_space())) {
                tree.major_compact().map_err(|error| self.trees.error(error))?;
            }
        }
        Ok(())
    }

    /// Takes the next step towards giving the disk back, if no snapshot is in its way.
    fn compact(&mut self) -> Result<()> {
        if self.next.is_none()
            && let Some(release) = self.release.take()
        {
            return self.await_snapshots(Step::Release(release));
        }
        match self.next.take() {
            None if self.is_worth_merging() => {
                let trees = self.trees_to_merge();
                trees.iter().for_each(|tree| self.dead_bytes[*tree] = 0);
                let step = Step::Compact(trees, std::mem::take(&mut self.has_dead_keys));
                self.await_snapshots(step)
            }
            None => Ok(()),
            Some((step, era)) if era.strong_count() > 0 => {
                self.next = Some((step, era));
                Ok(())
            }
            Some((Step::Compact(trees, has_dead_keys), _)) => {
                self.rotate_memtables(Release::Journals)?;
                self.merge(&trees, has_dead_keys)?;
                self.await_snapshots(Step::Release(Release::Journals))
            }
            Some((Step::Release(release), _)) => self.rotate_memtables(release),
        }
    }

    fn await_snapshots(&mut self, step: Step) -> Result<()> {
        // The tombstone moves the sequence number past what came before.
        self.touch()?;
        self.next = Some((step, self.trees.end_era()));
        // An empty commit makes the committer replace the published snapshot.
        let _ = self.requests.send(Request::Commit(Commit::default(), oneshot::channel().0));
        Ok(())
    }

    fn touch(&self) -> Result<()> {
        let mut batch = self.trees.batch();
        batch.remove(&self.trees.logs, log_key(NO_LOG));
        self.trees.commit(batch)
    }

    fn rotate_memtables(&self, release: Release) -> Result<()> {
        // An empty memtable does not rotate.
        self.touch()?;
        match release {
            Release::Files => self.trees.flush(&self.trees.logs),
            Release::Journals => self.trees.rotate_memtables(),
        }
    }
}

fn report(error: &crate::model::error::Error) {
    tracing::warn!("can't reclaim disk space: {error}");
}
