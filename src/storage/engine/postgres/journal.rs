//! A node's place in the order of commits, and the task that keeps it at the end.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_postgres::Row;

use super::Node;
use super::cache::{Chunks, Values};
use super::changes::{self, Change};
use super::connection::{Connection, Fault, Line, TIMEOUT};
use super::schema::LOG_TAG;
use crate::model::clock::{Clock, TimeMs};
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::chunk::Chunk;
use crate::storage::engine::staged_log::words;
use crate::storage::engine::store::{Key, LogId};
use crate::storage::engine::watchers::Watchers;
use crate::storage::engine::write_history::{TRANSACTION_AGE_MS_MAX, WriteHistory};

/// The pause between two looks at the journal doubles while other nodes commit nothing.
const PAUSE_MIN: Duration = Duration::from_millis(4);
const PAUSE_MAX: Duration = Duration::from_millis(64);
const PAGE_ROWS: usize = 32;

/// The first row must be the one that the node has read last.
pub const ROWS_SINCE: &str = "SELECT seq, id, CASE WHEN seq = $1 THEN ''::bytea ELSE changes END
    FROM flowstead_journal WHERE seq >= $1 ORDER BY seq LIMIT 32";

/// The state of the store after one commit.
pub struct SnapshotVersion {
    pub seq: i64,
    id: i64,
    /// What was written since, unless that is too much or is not known.
    pub write_history: Mutex<Option<Arc<WriteHistory>>>,
}

struct State {
    moment: Arc<SnapshotVersion>,
    history_end: Arc<WriteHistory>,
    /// Moments that snapshots may still hold, with the time when each was replaced.
    replaced: VecDeque<(TimeMs, Weak<SnapshotVersion>)>,
    values: Values,
}

pub struct Journal {
    state: Mutex<State>,
    chunks: Mutex<Chunks>,
    chunk_bytes_max: usize,
    clock: Clock,
    pub watchers: Watchers,
}

impl State {
    fn move_to(&mut self, seq: i64, id: i64, now_ms: TimeMs) {
        let moment = Arc::new(SnapshotVersion { seq, id, write_history: Mutex::new(Some(self.history_end.clone())) });
        self.replaced.push_back((now_ms, Arc::downgrade(&std::mem::replace(&mut self.moment, moment))));
        self.cut_histories(now_ms.saturating_sub(TRANSACTION_AGE_MS_MAX));
    }

    fn cut_histories(&mut self, before_ms: TimeMs) {
        let old = self.replaced.iter().take_while(|(since_ms, _)| *since_ms < before_ms);
        old.filter_map(|(_, moment)| moment.upgrade()).for_each(|moment| drop(moment.write_history.lock().take()));
    }
}

impl Journal {
    pub fn new(cache_bytes_max: usize, clock: Clock) -> Self {
        let moment = Arc::new(SnapshotVersion { seq: -1, id: 0, write_history: Mutex::default() });
        let values = Values::new(cache_bytes_max / 2);
        Self {
            state: Mutex::new(State { moment, history_end: Arc::default(), replaced: VecDeque::new(), values }),
            chunks: Mutex::default(),
            chunk_bytes_max: cache_bytes_max / 2,
            clock,
            watchers: Watchers::default(),
        }
    }

    pub fn moment(&self) -> Arc<SnapshotVersion> {
        self.state.lock().moment.clone()
    }

    /// The oldest commit that a snapshot is at.
    pub fn oldest_seq(&self) -> i64 {
        let mut state = self.state.lock();
        state.replaced.retain(|(_, moment)| moment.strong_count() > 0);
        state.replaced.iter().find_map(|(_, moment)| moment.upgrade()).map_or(state.moment.seq, |moment| moment.seq)
    }

    pub fn cached(&self, key: &[u8], at: &SnapshotVersion) -> Option<Option<Bytes>> {
        self.state.lock().values.get(key, at.seq)
    }

    /// Keeps a value that was read at a moment, unless it has changed since.
    pub fn remember(&self, key: Key, at: &SnapshotVersion, value: Option<Bytes>) {
        let mut state = self.state.lock();
        if at.write_history.lock().as_ref().is_some_and(|since| !since.touches(std::slice::from_ref(&key), &[])) {
            state.values.put(key, at.seq, value);
        }
    }

    pub fn cached_chunk(&self, log: LogId, offset: Offset) -> Option<Chunk> {
        self.chunks.lock().get(log, offset)
    }

    pub fn remember_chunk(&self, log: LogId, chunk: Chunk) {
        self.chunks.lock().put(log, chunk, self.chunk_bytes_max);
    }

    /// Does nothing unless it is the next commit: the committer and the follower may both bring it.
    pub fn apply(&self, seq: i64, id: i64, changes: Vec<(Key, Change)>) {
        let (mut state, mut tags, mut logs, mut keys) = (self.state.lock(), [false; 256], Vec::new(), Vec::new());
        if seq != state.moment.seq + 1 {
            return;
        }
        for (key, change) in changes {
            tags[usize::from(key[0])] = true;
            if let (LOG_TAG, Ok([log])) = (key[0], words(&key[1..])) {
                logs.push((LogId(log), matches!(change, Change::To(None))));
            }
            match change {
                Change::To(value) => state.values.put(key.clone(), seq, value),
                Change::ToSomethingLarge => drop(state.values.remove(&key)),
            }
            keys.push(key);
        }
        state.history_end = state.history_end.extend(keys);
        state.move_to(seq, id, self.clock.now_ms());
        drop(state);
        self.watchers.keys_changed(&tags);
        logs.into_iter().for_each(|(log, is_dropped)| self.watchers.log_changed(log, is_dropped));
    }

    /// Forgets all that it knows, and goes on from this commit. Every open transaction will conflict.
    fn skip(&self, from: &Arc<SnapshotVersion>, seq: i64, id: i64) {
        let mut state = self.state.lock();
        if Arc::ptr_eq(&state.moment, from) {
            state.values.clear();
            state.history_end = Arc::default();
            state.move_to(seq, id, self.clock.now_ms());
            state.cut_histories(TimeMs::MAX);
            *self.chunks.lock() = Chunks::default();
            drop(state);
            self.watchers.anything_changed();
        }
    }
}

impl Node {
    /// Takes the answer to [`ROWS_SINCE`] for a moment. Returns whether there may be more.
    pub async fn take_rows(
        &self,
        connection: &Connection,
        since: &Arc<SnapshotVersion>,
        rows: &[Row],
    ) -> Result<bool, Fault> {
        if rows.first().is_none_or(|first| (first.get(0), first.get(1)) != (since.seq, since.id)) {
            // The node is new, or was away for longer than the journal is kept, or the database has lost commits.
            let last = connection.query("SELECT seq, id FROM flowstead_journal ORDER BY seq DESC LIMIT 1", &[]).await?;
            let last = last.first().ok_or_else(|| Error::internal("the store's journal is empty"))?;
            // The journal ends before the node's commit, or has another under its number.
            let has_lost_commits = last.get::<_, i64>(0) < since.seq
                || rows.first().is_some_and(|first| first.get::<_, i64>(0) == since.seq);
            if has_lost_commits {
                tracing::error!(
                    "the database has lost commits that this node had seen, as after a restore or a failover to an \
                     asynchronous standby; the node goes on from what is left"
                );
            }
            self.journal.skip(since, last.get(0), last.get(1));
            return Ok(true);
        }
        for row in &rows[1..] {
            self.journal.apply(row.get(0), row.get(1), changes::decode(row.get(2))?);
        }
        Ok(rows.len() == PAGE_ROWS)
    }

    /// Returns whether it has found any commit.
    pub async fn catch_up(&self, connection: &Connection) -> Result<bool, Fault> {
        let mut has_found = false;
        loop {
            let since = self.journal.moment();
            let rows = connection.query(ROWS_SINCE, &[&since.seq]).await?;
            has_found |= rows.len() > 1;
            if !self.take_rows(connection, &since, &rows).await? {
                return Ok(has_found);
            }
        }
    }
}

/// One look answers all who asked before it began.
pub async fn follow(node: Arc<Node>, mut asks: mpsc::UnboundedReceiver<oneshot::Sender<Result<()>>>) {
    let (line, mut pause) = (Line::for_journal(), PAUSE_MIN);
    loop {
        let mut askers = Vec::new();
        if tokio::time::timeout(pause, asks.recv_many(&mut askers, usize::MAX)).await == Ok(0) {
            return;
        }
        let look = async || node.catch_up(&*line.get(&node.pool.connector).await?).await;
        let outcome = node.health.watch_look(async {
            let began = Instant::now();
            Ok(match look().await {
                // The connection may have been cut without the database being away.
                Err(_) if node.health.check_reads().is_ok() && began.elapsed() < TIMEOUT => look().await,
                outcome => outcome,
            }?)
        });
        let outcome = outcome.await;
        pause = if matches!(outcome, Ok(true)) { PAUSE_MIN } else { PAUSE_MAX.min(2 * pause) };
        let outcome = outcome.map(drop);
        askers.into_iter().for_each(|asker| drop(asker.send(outcome.clone())));
    }
}
