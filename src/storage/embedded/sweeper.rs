//! Gives back the disk of trimmed and dropped logs. A log's start is what readers obey, so sweeping is
//! invisible, needs no sync, and is simply done again after a crash.

use std::collections::{BTreeSet, HashMap};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::oneshot;

use super::Published;
use super::committer::Request;
use super::trees::{NO_LOG, Trees, chunk_key, engine_error, log_key};
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::staged_log::StoredLog;
use crate::storage::store::{Commit, LogId, Snapshot};

const CHUNKS_PER_BATCH: usize = 1024;
/// Compaction is worth its cost once this much is dead, and that is half of the chunks' disk.
const DEAD_BYTES_TO_COMPACT: u64 = 16 << 20;
/// A busy store compacts by itself, so this waits for a pause in trimming.
const PAUSE_TO_COMPACT: Duration = Duration::from_secs(2);

const PAUSE_FOR_SNAPSHOTS: Duration = Duration::from_millis(100);

/// fjall drops a deleted value only in a compaction that no snapshot predates. It removes the old files and journals
/// only at a later rotation of the memtables, again if no snapshot predates the compaction.
enum Step {
    Compact,
    Release,
}

pub enum Sweep {
    Log(LogId),
    /// The committer has deleted this many bytes among the chunks.
    Dead(u64),
    Close,
}

pub struct Sweeper {
    trees: Arc<Trees>,
    published: Arc<Published>,
    requests: Sender<Request>,
    /// Where each log's remaining chunks begin, so that a sweep need not cross old tombstones.
    swept: HashMap<LogId, Offset>,
    dead_bytes: u64,
    /// What is to be done once the snapshots of an era are gone.
    next: Option<(Step, Weak<()>)>,
}

impl Sweeper {
    pub fn new(trees: Arc<Trees>, published: Arc<Published>, requests: Sender<Request>) -> Self {
        Self { trees, published, requests, swept: HashMap::new(), dead_bytes: 0, next: None }
    }

    pub fn run(mut self, sweeps: &Receiver<Sweep>) {
        let view = self.published.view.read().clone();
        let mut due: BTreeSet<LogId> = view.log_ids().inspect_err(report).into_iter().flatten().collect();
        drop(view);
        loop {
            let wait = match due.is_empty() {
                false => Duration::ZERO,
                true if self.next.is_some() => PAUSE_FOR_SNAPSHOTS,
                true if self.should_compact() => PAUSE_TO_COMPACT,
                true => Duration::MAX,
            };
            match sweeps.recv_timeout(wait) {
                Ok(Sweep::Log(log)) => drop(due.insert(log)),
                Ok(Sweep::Dead(bytes)) => self.dead_bytes += bytes,
                Ok(Sweep::Close) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) if due.is_empty() => drop(self.compact().inspect_err(report)),
                Err(RecvTimeoutError::Timeout) => {
                    due.retain(|log| self.sweep(*log).inspect_err(report).unwrap_or(false))
                }
            }
        }
    }

    /// Deletes one batch of chunks; returns whether there may be more.
    fn sweep(&mut self, log: LogId) -> Result<bool> {
        let view = self.published.view.read().clone();
        let Some(StoredLog { state, dropped }) = view.stored_log(log)? else { return Ok(false) };
        let live =
            if state.start == 0 || state.len() == 0 { state.start } else { view.chunk(log, state.start)?.stamp.first };
        let mut from = self.swept.get(&log).copied().unwrap_or(0).min(live);
        let mut batch = self.trees.database.batch();
        for chunk in view.chunk_starts(log, from, live).take(CHUNKS_PER_BATCH) {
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
        batch.commit().map_err(engine_error)?;
        match finished {
            true => self.swept.remove(&log),
            false => self.swept.insert(log, if more { from } else { live }),
        };
        Ok(more)
    }

    fn should_compact(&self) -> bool {
        self.dead_bytes >= DEAD_BYTES_TO_COMPACT.max(self.trees.chunks.disk_space() / 2)
    }

    /// Takes the next step towards giving the disk back, if no snapshot is in its way.
    fn compact(&mut self) -> Result<()> {
        match self.next.take() {
            None => {
                self.dead_bytes = 0;
                self.await_snapshots(Step::Compact)
            }
            Some((step, era)) if era.strong_count() > 0 => {
                self.next = Some((step, era));
                Ok(())
            }
            Some((Step::Compact, _)) => {
                self.rotate_memtables()?;
                self.trees.chunks.major_compact().map_err(engine_error)?;
                self.await_snapshots(Step::Release)
            }
            Some((Step::Release, _)) => self.rotate_memtables(),
        }
    }

    fn await_snapshots(&mut self, step: Step) -> Result<()> {
        // The tombstone moves the sequence number past what came before.
        self.touch_chunks()?;
        self.next = Some((step, self.trees.end_era()));
        // An empty commit makes the committer replace the published snapshot.
        let _ = self.requests.send(Request::Commit(Commit::default(), oneshot::channel().0));
        Ok(())
    }

    fn touch_chunks(&self) -> Result<()> {
        self.trees.chunks.remove(chunk_key(NO_LOG, 0)).map_err(engine_error)
    }

    fn rotate_memtables(&self) -> Result<()> {
        // An empty memtable does not rotate.
        self.touch_chunks()?;
        let Trees { state, logs, chunks, .. } = &*self.trees;
        [state, logs, chunks].into_iter().try_for_each(|tree| tree.rotate_memtable_and_wait()).map_err(engine_error)
    }
}

fn report(error: &crate::model::error::Error) {
    tracing::warn!("can't reclaim disk space: {error}");
}
