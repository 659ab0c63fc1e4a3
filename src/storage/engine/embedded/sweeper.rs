//! The thread that gives back the disk space of trimmed and dropped logs. It deletes their chunks, and later merges the
//! trees that are mostly dead. Readers go by a log's start, so sweeping is invisible, and is simply done again after a
//! crash.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use fjall::OwnedWriteBatch;
use tokio::sync::oneshot;

use super::dead_bytes::{self, DeadBytes, MergeFit, SLACK_BYTES, STATE_TREE};
use super::dedicated_trees::BUSY_BYTES;
use super::layout::{CHUNK_TREES, COMMON, log_key};
use super::published::Published;
use super::trees::Trees;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::engine::commit_queue::CommitRequest;
use crate::storage::engine::staged_log::{StoredLog, words};
use crate::storage::engine::store::{Commit, LogId, Snapshot};

/// Each head and each piece counts. It is more than one chunk can have, so every batch gets further.
const KEYS_PER_BATCH: usize = 1024;
/// After a trim of this size, the journals are worth deleting too.
const LARGE_TRIM_BYTES: u64 = 64 << 20;
/// A busy tree compacts by itself, so a merge waits for a pause this long in which at most [`TRICKLE_BYTES`] are
/// deleted.
const PAUSE_TO_COMPACT: Duration = Duration::from_secs(2);
const TRICKLE_BYTES: u64 = 128 << 10;

const PAUSE_FOR_SNAPSHOTS: Duration = Duration::from_millis(100);
/// How often the sweeper checks whether the disk has become so short of space that fewer dead bytes are worth a merge,
/// or has enough space for a pending merge.
const PAUSE_FOR_SPACE: Duration = Duration::from_secs(10);

/// A step in giving disk space back, which first waits for older snapshots. fjall drops a deleted value only in a
/// compaction that no snapshot predates. It removes the old files and journals only at a later rotation of the
/// memtables, again if no snapshot predates the compaction.
enum ReclaimStep {
    Merge,
    Release(ReleaseScope),
}

/// What a rotation of memtables is to make fjall remove from the disk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ReleaseScope {
    /// The trees' obsolete files, for which rotating any one memtable is enough.
    Files,
    /// The old journals as well as the files, for which every memtable must be flushed.
    Journals,
}

pub enum SweepRequest {
    /// The log has been trimmed or dropped.
    Log(LogId),
    /// The committer has deleted this many bytes in the common tree.
    DeadBytes(u64),
    /// The committer has deleted keys while the disk is short of space.
    DeletedKeys,
    Close,
}

pub struct Sweeper {
    trees: Arc<Trees>,
    published: Arc<Published>,
    requests: Sender<CommitRequest>,
    /// For each log, the offset at which its remaining chunks begin in each tree, so that a sweep need not cross old
    /// tombstones, and the bytes before the log's start at its last sweep.
    swept: HashMap<LogId, ([Offset; CHUNK_TREES], u64)>,
    dead_bytes: DeadBytes,
    /// The release that is due because files were dropped.
    release: Option<ReleaseScope>,
    /// The step to take once the snapshots of a generation are gone.
    next: Option<(ReclaimStep, Weak<()>)>,
}

impl Sweeper {
    pub fn new(trees: Arc<Trees>, published: Arc<Published>, requests: Sender<CommitRequest>) -> Result<Self> {
        let dead_bytes = DeadBytes::load(&trees)?;
        Ok(Self { trees, published, requests, swept: HashMap::new(), dead_bytes, release: None, next: None })
    }

    pub fn run(mut self, sweeps: &Receiver<SweepRequest>) {
        let snapshot = self.published.snapshot.read().clone();
        let mut due_logs: BTreeSet<LogId> = snapshot.log_ids().inspect_err(log_failure).into_iter().flatten().collect();
        drop(snapshot);
        let (mut quiet_since, mut dead_bytes_then) = (Instant::now(), 0);
        loop {
            let pause = match self.next {
                Some(_) => PAUSE_FOR_SNAPSHOTS,
                None if self.release.is_some() || !self.dead_bytes.due_merges(&self.trees).is_empty() => {
                    PAUSE_TO_COMPACT
                }
                None if self.dead_bytes.total() > 0 || !self.dead_bytes.pending_merges().is_empty() => PAUSE_FOR_SPACE,
                None => Duration::MAX,
            };
            let left = pause.saturating_sub(quiet_since.elapsed());
            if left.is_zero() && due_logs.is_empty() {
                drop(self.advance_reclaim().inspect_err(log_failure));
                (quiet_since, dead_bytes_then) = (Instant::now(), self.dead_bytes.total());
                continue;
            }
            match sweeps.recv_timeout(if due_logs.is_empty() { left } else { Duration::ZERO }) {
                Ok(SweepRequest::Log(log)) => drop(due_logs.insert(log)),
                Ok(SweepRequest::DeadBytes(bytes)) => self.dead_bytes.by_tree[COMMON] += bytes,
                Ok(SweepRequest::DeletedKeys) => self.dead_bytes.has_dead_keys = true,
                Ok(SweepRequest::Close) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) if due_logs.is_empty() => continue,
                Err(RecvTimeoutError::Timeout) => {
                    due_logs.retain(|log| self.sweep(*log).inspect_err(log_failure).unwrap_or(false))
                }
            }
            // Work that has begun, or that a full disk needs, does not wait for a pause in the deletes.
            let can_wait = self.next.is_none() && self.release.is_none() && !self.trees.disk.is_short();
            if can_wait && self.dead_bytes.total() > dead_bytes_then + TRICKLE_BYTES {
                (quiet_since, dead_bytes_then) = (Instant::now(), self.dead_bytes.total());
            }
        }
    }

    /// Deletes up to one batch of chunks from each tree; returns whether there may be more.
    fn sweep(&mut self, log: LogId) -> Result<bool> {
        let snapshot = self.published.snapshot.read().clone();
        let Some(StoredLog { state, dropped, .. }) = snapshot.stored_log(log)? else { return Ok(false) };
        let live = if state.start == 0 || state.len() == 0 {
            state.start
        } else {
            snapshot.head(log, state.start)?.header.first
        };
        drop(snapshot);
        let (mut starts, bytes_before) = self.swept.get(&log).copied().unwrap_or_default();
        let is_large_trim = state.start_bytes.saturating_sub(bytes_before) >= LARGE_TRIM_BYTES;
        let was_large = state.end_bytes >= BUSY_BYTES;
        let (mut batch, mut more) = (self.trees.batch(), false);
        for (tree, from) in starts.iter_mut().enumerate().filter(|(tree, _)| *tree == COMMON || was_large) {
            // While a log has live chunks in a dedicated tree, only whole files are dropped from that tree, since a
            // tombstone would set off merges.
            let is_dedicated = tree != COMMON && self.trees.has_chunks(tree, log, live)? && !self.trees.disk.is_short();
            let has_dropped = was_large && self.trees.drop_files(tree, log, live)?;
            if has_dropped {
                let frees_journals = if tree == COMMON { is_large_trim } else { !is_dedicated };
                self.release =
                    self.release.max(Some(if frees_journals { ReleaseScope::Journals } else { ReleaseScope::Files }));
                // The dropped files may have held the tombstones of chunks in other files.
                *from = 0;
            }
            if is_dedicated {
                continue;
            }
            let before = batch.len();
            let rest = self.remove_chunks(&mut batch, tree, log, live.min(*from)..live)?;
            if has_dropped || batch.len() > before {
                self.trees.anchor(&mut batch, tree);
            }
            (*from, more) = (rest.unwrap_or(live), more || rest.is_some());
        }
        if !batch.is_empty() {
            self.dead_bytes.store(&self.trees, &mut batch);
        }
        if dropped && !more {
            return self.remove_log_record(log, batch, was_large).map(|()| false);
        }
        self.trees.write_synced(batch)?;
        self.swept.insert(log, (starts, state.start_bytes));
        Ok(more)
    }

    /// Adds the removal of dead chunks to the batch. If they are too many, returns the offset at which the rest begin.
    fn remove_chunks(
        &mut self,
        batch: &mut OwnedWriteBatch,
        tree: usize,
        log: LogId,
        dead: Range<Offset>,
    ) -> Result<Option<Offset>> {
        for (count, entry) in self.trees.chunk_keys(tree, log, dead).enumerate() {
            let (key, size_bytes) = entry?;
            if count == KEYS_PER_BATCH {
                return words(&key).map(|[_, first]| Some(first));
            }
            batch.remove(&self.trees.chunks[tree], key);
            self.dead_bytes.by_tree[tree] += size_bytes;
        }
        Ok(None)
    }

    /// Removes the record of a dropped log, with or after the last batch of its sweep.
    fn remove_log_record(&mut self, log: LogId, mut batch: OwnedWriteBatch, was_large: bool) -> Result<()> {
        if was_large {
            // Until the anchors are flushed, a restart may replay the chunks of dropped files, and only the log's
            // record leads the sweeper to them.
            self.trees.write_synced(std::mem::replace(&mut batch, self.trees.batch()))?;
            self.trees.chunks.iter().try_for_each(|tree| self.trees.flush(tree))?;
        }
        batch.remove(&self.trees.logs, log_key(log));
        self.swept.remove(&log);
        self.trees.write_synced(batch)
    }

    /// An upper bound on what a merge of the tree would write.
    fn kept_bytes(&self, tree: usize) -> Result<u64> {
        let (snapshot, mut bytes) = (self.published.snapshot.read().clone(), SLACK_BYTES);
        let disk_bytes = dead_bytes::keyspace(&self.trees, tree).disk_space();
        if tree == STATE_TREE {
            return Ok(disk_bytes);
        }
        for log in snapshot.log_ids()? {
            let state = snapshot.log(log)?.unwrap_or_default();
            if state.end_bytes >= BUSY_BYTES {
                // This is not the log's start: a dedicated tree may have dead chunks without tombstones, which a merge
                // keeps.
                let from = self.swept.get(&log).map_or(0, |(starts, _)| starts[tree]);
                bytes += self.trees.span_bytes(tree, log, from)?;
            } else if tree == COMMON {
                bytes += state.size_bytes();
            }
        }
        Ok(bytes.min(disk_bytes))
    }

    fn merge_fit(&self, tree: usize) -> Result<MergeFit> {
        self.kept_bytes(tree).map(|bytes| dead_bytes::merge_fit(&self.trees, bytes))
    }

    fn run_pending_merges(&mut self) -> Result<()> {
        for tree in self.dead_bytes.pending_merges() {
            let merge_fit = self.merge_fit(tree)?;
            if merge_fit == MergeFit::WithMoreSpace {
                tracing::info!("a merge that gives back the disk of deleted data waits for more room");
                continue;
            }
            // A merge that fails is not tried again.
            self.dead_bytes.clear_pending_merge(tree);
            if merge_fit == MergeFit::Now {
                dead_bytes::keyspace(&self.trees, tree)
                    .major_compact()
                    .map_err(|error| self.trees.record_error(error))?;
            }
        }
        Ok(())
    }

    /// Takes the next step towards giving disk space back, unless an older snapshot is in its way.
    fn advance_reclaim(&mut self) -> Result<()> {
        if self.next.is_none()
            && let Some(release) = self.release.take()
        {
            return self.await_snapshots(ReclaimStep::Release(release));
        }
        match self.next.take() {
            None => {
                let mut should_merge = self.dead_bytes.schedule_due_merges(&self.trees);
                for tree in self.dead_bytes.pending_merges() {
                    should_merge = should_merge || self.merge_fit(tree)? != MergeFit::WithMoreSpace;
                }
                if should_merge { self.await_snapshots(ReclaimStep::Merge) } else { Ok(()) }
            }
            Some((step, generation)) if generation.strong_count() > 0 => {
                self.next = Some((step, generation));
                Ok(())
            }
            Some((ReclaimStep::Merge, _)) => {
                self.rotate_memtables(ReleaseScope::Journals)?;
                self.run_pending_merges()?;
                self.await_snapshots(ReclaimStep::Release(ReleaseScope::Journals))
            }
            Some((ReclaimStep::Release(release), _)) => self.rotate_memtables(release),
        }
    }

    fn await_snapshots(&mut self, step: ReclaimStep) -> Result<()> {
        // This write moves fjall's sequence number past all earlier writes.
        self.store_dead_bytes()?;
        self.next = Some((step, self.trees.end_generation()));
        // An empty commit makes the committer replace the published snapshot.
        let _ = self.requests.send(CommitRequest::Commit(Commit::default(), oneshot::channel().0));
        Ok(())
    }

    fn store_dead_bytes(&self) -> Result<()> {
        let mut batch = self.trees.batch();
        self.dead_bytes.store(&self.trees, &mut batch);
        self.trees.write_synced(batch)
    }

    fn rotate_memtables(&self, release: ReleaseScope) -> Result<()> {
        // An empty memtable does not rotate.
        self.store_dead_bytes()?;
        match release {
            ReleaseScope::Files => self.trees.flush(&self.trees.logs),
            ReleaseScope::Journals => self.trees.rotate_memtables(),
        }
    }
}

fn log_failure(error: &crate::model::error::Error) {
    tracing::warn!("can't reclaim disk space: {error}");
}
