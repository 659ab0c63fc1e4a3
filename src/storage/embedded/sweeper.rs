//! Gives back the disk of trimmed and dropped logs. A log's start is what readers obey, so sweeping is
//! invisible, needs no sync, and is simply done again after a crash.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use tokio::sync::oneshot;

use super::Published;
use super::committer::Request;
use super::trees::{NO_LOG, StoredLog, Trees, chunk_key, engine_error, log_key};
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::store::{Commit, LogId, Snapshot};

const CHUNKS_PER_BATCH: usize = 1024;
/// Compaction is worth its cost once this much is dead, and that is half of the chunks' disk.
const DEAD_BYTES_TO_COMPACT: u64 = 16 << 20;
/// A busy store compacts by itself, so this waits for a pause in trimming.
const PAUSE_TO_COMPACT: Duration = Duration::from_secs(2);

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
}

impl Sweeper {
    pub fn new(trees: Arc<Trees>, published: Arc<Published>, requests: Sender<Request>) -> Self {
        Self { trees, published, requests, swept: HashMap::new(), dead_bytes: 0 }
    }

    pub fn run(mut self, sweeps: &Receiver<Sweep>) {
        let view = self.published.view.read().clone();
        let mut due: BTreeSet<LogId> = view.log_ids().inspect_err(report).into_iter().flatten().collect();
        drop(view);
        loop {
            let wait = match due.is_empty() {
                false => Duration::ZERO,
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

    /// fjall drops a deleted value only in a compaction that no snapshot predates, and removes the old
    /// files and journals only at a later memtable rotation.
    fn compact(&mut self) -> Result<()> {
        self.dead_bytes = 0;
        self.rotate_memtables()?;
        self.trees.chunks.major_compact().map_err(engine_error)?;
        self.rotate_memtables()
    }

    fn rotate_memtables(&self) -> Result<()> {
        // The tombstone is there because an empty memtable does not rotate.
        self.trees.chunks.remove(chunk_key(NO_LOG, 0)).map_err(engine_error)?;
        // An empty commit makes the committer replace the published snapshot.
        let (reply, renewed) = oneshot::channel();
        let _ = self.requests.send(Request::Commit(Commit::default(), reply));
        let _ = renewed.blocking_recv();
        let Trees { state, logs, chunks, .. } = &*self.trees;
        [state, logs, chunks].into_iter().try_for_each(|tree| tree.rotate_memtable_and_wait()).map_err(engine_error)
    }
}

fn report(error: &crate::model::error::Error) {
    tracing::warn!("can't reclaim disk space: {error}");
}
