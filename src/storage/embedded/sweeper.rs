//! Gives back the disk of trimmed and dropped logs. A log's start is what readers obey, so sweeping is
//! invisible, and is simply done again after a crash.

use std::collections::{BTreeSet, HashMap};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::Published;
use super::committer::Request;
use super::trees::{GROUP_KEY, NO_LOG, Trees, chunk_key, log_key};
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::staged_log::StoredLog;
use crate::storage::store::{Commit, LogId, Room, Snapshot};

const CHUNKS_PER_BATCH: usize = 1024;
/// Compaction is worth its cost once this much is dead, and that is half of the chunks' disk.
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
    /// With whether keys have been deleted.
    Compact(bool),
    Release,
}

pub enum Sweep {
    Log(LogId),
    /// The committer has deleted this many bytes among the chunks.
    Dead(u64),
    /// It has deleted keys while the disk is short of room.
    Keys,
    Close,
}

pub struct Sweeper {
    trees: Arc<Trees>,
    published: Arc<Published>,
    requests: Sender<Request>,
    /// Where each log's remaining chunks begin, so that a sweep need not cross old tombstones, and the bytes before that.
    swept: HashMap<LogId, (Offset, u64)>,
    dead_bytes: u64,
    has_dead_keys: bool,
    has_dropped_files: bool,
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
            dead_bytes: 0,
            has_dead_keys: false,
            has_dropped_files: false,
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
                None if self.dead_bytes > 0 => PAUSE_FOR_SHORTAGE,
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
                Ok(Sweep::Dead(bytes)) => self.dead_bytes += bytes,
                Ok(Sweep::Keys) => self.has_dead_keys = true,
                Ok(Sweep::Close) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) if due.is_empty() => continue,
                Err(RecvTimeoutError::Timeout) => {
                    due.retain(|log| self.sweep(*log).inspect_err(report).unwrap_or(false))
                }
            }
            // What is begun, or badly needed, does not wait for a pause.
            if self.next.is_none() && !self.has_dropped_files && !self.is_short() {
                quiet_since = Instant::now();
            }
        }
    }

    fn is_short(&self) -> bool {
        self.trees.disk.room().is_some_and(Room::is_short)
    }

    /// Deletes one batch of chunks; returns whether there may be more.
    fn sweep(&mut self, log: LogId) -> Result<bool> {
        let view = self.published.view.read().clone();
        let Some(StoredLog { state, dropped }) = view.stored_log(log)? else { return Ok(false) };
        let live =
            if state.start == 0 || state.len() == 0 { state.start } else { view.chunk(log, state.start)?.stamp.first };
        let (from, bytes_before) = self.swept.get(&log).copied().unwrap_or_default();
        let (mut from, mut batch) = (from.min(live), self.trees.batch());
        if state.start_bytes.saturating_sub(bytes_before) >= DEAD_BYTES_TO_DROP {
            let size_bytes = self.trees.chunks.disk_space();
            self.trees.drop_files(chunk_key(log, from)..chunk_key(log, live))?;
            self.has_dropped_files |= self.trees.chunks.disk_space() < size_bytes;
        }
        for chunk in self.trees.chunk_starts(log, from, live).take(CHUNKS_PER_BATCH) {
            let (first, size_bytes) = chunk?;
            batch.remove(&self.trees.chunks, chunk_key(log, first));
            self.dead_bytes += size_bytes;
            from = first + 1;
        }
        let more = batch.len() == CHUNKS_PER_BATCH;
        let finished = dropped && !more;
        if finished {
            batch.remove(&self.trees.logs, log_key(log));
        }
        self.trees.commit(batch)?;
        match finished {
            true => self.swept.remove(&log),
            false => self.swept.insert(log, (if more { from } else { live }, state.start_bytes)),
        };
        Ok(more)
    }

    fn is_worth_merging(&self) -> bool {
        let enough = DEAD_BYTES_TO_COMPACT.max(self.trees.chunks.disk_space() / 2);
        self.has_dead_keys || self.dead_bytes >= if self.is_short() { DEAD_BYTES_WHEN_SHORT } else { enough }
    }

    fn should_compact(&self) -> bool {
        self.has_dropped_files || self.is_worth_merging()
    }

    /// A merge writes all that is alive anew before it frees anything, so it is left out if that may not fit.
    fn merge(&self, has_dead_keys: bool) -> Result<()> {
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
        if fits(live_bytes.min(chunks.disk_space())) {
            chunks.major_compact().map_err(|error| self.trees.error(error))?;
        }
        if has_dead_keys && fits(state.disk_space()) {
            state.major_compact().map_err(|error| self.trees.error(error))?;
        }
        Ok(())
    }

    /// Takes the next step towards giving the disk back, if no snapshot is in its way.
    fn compact(&mut self) -> Result<()> {
        match self.next.take() {
            None if std::mem::take(&mut self.has_dropped_files) => self.await_snapshots(Step::Release),
            None if self.is_worth_merging() => {
                let step = Step::Compact(self.has_dead_keys);
                (self.dead_bytes, self.has_dead_keys) = (0, false);
                self.await_snapshots(step)
            }
            None => Ok(()),
            Some((step, era)) if era.strong_count() > 0 => {
                self.next = Some((step, era));
                Ok(())
            }
            Some((Step::Compact(has_dead_keys), _)) => {
                self.rotate_memtables()?;
                self.merge(has_dead_keys)?;
                self.await_snapshots(Step::Release)
            }
            Some((Step::Release, _)) => self.rotate_memtables(),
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
        batch.remove(&self.trees.chunks, chunk_key(NO_LOG, 0));
        batch.remove(&self.trees.state, GROUP_KEY);
        self.trees.commit(batch)
    }

    fn rotate_memtables(&self) -> Result<()> {
        // An empty memtable does not rotate.
        self.touch()?;
        self.trees.rotate_memtables()
    }
}

fn report(error: &crate::model::error::Error) {
    tracing::warn!("can't reclaim disk space: {error}");
}
