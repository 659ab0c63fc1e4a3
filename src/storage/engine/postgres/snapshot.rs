//! A snapshot of the PostgreSQL store. A read that misses the node's cache queries the database, while the caller
//! waits.
//!
//! A revoked snapshot no longer holds the horizon back. A read that is under way then is still right or fails, because
//! each query for values checks the horizon, and a chunk never changes.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::connection::{Connection, SqlFailure};
use super::health::STALL;
use super::journal::{HorizonHold, SnapshotVersion};
use super::node::NodeState;
use super::runtime::wait_for;
use super::{reads, schema};
use crate::model::clock::Deadline;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::chunk::{Chunk, Selection};
use crate::storage::engine::revocation::revoked;
use crate::storage::engine::staged_log::StoredLog;
use crate::storage::engine::store::{Key, KeyRange, LogId, LogState, Partitions, Snapshot, Visitor};
use crate::storage::engine::write_history::WriteHistory;

/// Most scans stop early, so their pages grow between these numbers of rows.
const PAGE_ROWS_MIN: i64 = 32;
const PAGE_ROWS_MAX: i64 = 2048;
/// A query for pieces also reads those of the following chunks whose heads are cached, within these limits.
const AHEAD_CHUNKS_MAX: usize = 15;
const AHEAD_BYTES_MAX: usize = 1 << 20;

pub struct PostgresSnapshot {
    node: Arc<NodeState>,
    version: Arc<SnapshotVersion>,
    /// A frozen snapshot has a hold of its own, until it is revoked. Any other shares that of its version.
    frozen_hold: Option<Mutex<Option<HorizonHold>>>,
}

impl PostgresSnapshot {
    pub(super) fn new(node: Arc<NodeState>, can_commit: bool) -> Self {
        let (version, hold) = node.journal.version_with_hold();
        Self { node, version, frozen_hold: (!can_commit).then(|| Mutex::new(hold)) }
    }

    fn check_not_revoked(&self) -> Result<()> {
        if self.is_revoked() { Err(revoked()) } else { Ok(()) }
    }

    /// What was written after this snapshot, or `None` if no commit may be based on the snapshot.
    pub fn write_history(&self) -> Option<Arc<WriteHistory>> {
        self.version.write_history.lock().clone().filter(|_| self.frozen_hold.is_none())
    }

    fn stored_log(&self, log: LogId) -> Result<Option<StoredLog>> {
        self.get(&schema::log_key(log))?.map(|bytes| StoredLog::decode(&bytes)).transpose()
    }

    /// The selected pieces of the chunks after `head` that are worth reading in the same query.
    fn pieces_ahead(&self, log: LogId, head: &Chunk, selection: Selection) -> Vec<(Offset, u8)> {
        let next = |chunk: &Chunk| self.node.journal.cached_chunk(log, chunk.offsets().end);
        let (mut wanted, mut bytes) = (Vec::new(), 0);
        for chunk in std::iter::successors(next(head), next).take(AHEAD_CHUNKS_MAX) {
            bytes += chunk.selected(selection).map(|(_, size_bytes)| size_bytes).sum::<usize>();
            if bytes > AHEAD_BYTES_MAX {
                break;
            }
            wanted.extend(chunk.selected(selection).map(|(partition, _)| (chunk.header.first, partition)));
        }
        wanted
    }

    /// Runs a read on a pooled connection and waits for it. It is tried once more after a lost connection or a
    /// transient failure, and given up when the database is found to be unreachable.
    fn query<T: Send + 'static>(
        &self,
        read: impl Fn(Arc<Connection>) -> BoxFuture<'static, Result<T, SqlFailure>> + Send + Sync + 'static,
    ) -> Result<T> {
        let node = self.node.clone();
        node.health.check_reads()?;
        let began = Instant::now();
        let answer = wait_for(&self.node.runtime, async move {
            let with_retry = async {
                match read(node.pool.get().await?).await {
                    Err(SqlFailure::Lost(_) | SqlFailure::Transient(_)) => read(node.pool.get().await?).await,
                    outcome => outcome,
                }
            };
            tokio::select! {
                outcome = with_retry => Ok(outcome?),
                outage = node.health.outage() => Err(outage),
            }
        });
        if began.elapsed() > STALL {
            Deadline::postpone_all(began.elapsed());
        }
        answer
    }
}

impl Snapshot for PostgresSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.check_not_revoked()?;
        if let Some(value) = self.node.journal.cached_value(key, &self.version) {
            return Ok(value);
        }
        let (wanted, seq) = (Key::from(key), self.version.seq);
        let values = self.query(move |connection| {
            let keys = [wanted.clone()];
            Box::pin(async move { reads::values(&connection, &keys, seq).await })
        });
        let value = values?.pop().flatten();
        self.node.journal.cache_value(key.into(), &self.version, value.clone());
        Ok(value)
    }

    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()> {
        let (mut rest, mut rows_max, seq) = (range.clone(), PAGE_ROWS_MIN, self.version.seq);
        while !rest.is_empty() {
            self.check_not_revoked()?;
            let asked = rest.clone();
            let page = self.query(move |connection| {
                let range = asked.clone();
                Box::pin(async move { reads::page(&connection, &range, seq, rows_max).await })
            })?;
            rest.start =
                page.get(rows_max as usize - 1).map_or(rest.end.clone(), |(last, _)| [last.as_slice(), &[0]].concat());
            for (key, value) in page {
                let value = value.map_or_else(|| self.get(&key), |value| Ok(Some(value.into())))?;
                if visit(&key, &value.ok_or_else(|| Error::internal("a value that was scanned is missing"))?)?
                    .is_break()
                {
                    return Ok(());
                }
            }
            rows_max = PAGE_ROWS_MAX.min(4 * rows_max);
        }
        Ok(())
    }

    fn log(&self, log: LogId) -> Result<Option<LogState>> {
        Ok(self.stored_log(log)?.map(|stored| stored.state))
    }

    fn partitions(&self, log: LogId) -> Result<Partitions> {
        Ok(self.stored_log(log)?.unwrap_or_default().partitions)
    }

    fn head(&self, log: LogId, offset: Offset) -> Result<Chunk> {
        self.check_not_revoked()?;
        let journal = &self.node.journal;
        if let Some(chunk) = journal.cached_chunk(log, offset) {
            return Ok(chunk);
        }
        let is_in_order = offset.checked_sub(1).is_some_and(|before| journal.cached_chunk(log, before).is_some());
        let mut chunks = self.query(move |connection| {
            Box::pin(async move { reads::chunks(&connection, log, offset, is_in_order).await })
        })?;
        chunks.iter().for_each(|chunk| journal.cache_chunk(log, chunk.clone()));
        Ok(chunks.swap_remove(0))
    }

    fn pieces(&self, log: LogId, head: &Chunk, selection: Selection) -> Result<Vec<Bytes>> {
        self.check_not_revoked()?;
        let journal = &self.node.journal;
        let own: Vec<_> = head.selected(selection).map(|(partition, _)| (head.header.first, partition)).collect();
        let cached = |&(first, partition): &(Offset, u8)| journal.cached_piece((log, first, partition));
        if let Some(pieces) = own.iter().map(cached).collect() {
            return Ok(pieces);
        }
        let ahead = self.pieces_ahead(log, head, selection).into_iter().filter(|piece| cached(piece).is_none());
        let wanted: Arc<[_]> = own.iter().copied().chain(ahead).collect();
        let asked = wanted.clone();
        let mut pieces = self.query(move |connection| {
            let wanted = asked.clone();
            Box::pin(async move { reads::pieces(&connection, log, &wanted).await })
        })?;
        for (&(first, partition), piece) in wanted.iter().zip(&pieces) {
            journal.cache_piece((log, first, partition), piece.clone());
        }
        pieces.truncate(own.len());
        Ok(pieces)
    }

    fn is_revoked(&self) -> bool {
        self.frozen_hold.as_ref().unwrap_or(&self.version.hold).lock().is_none()
    }

    fn revoke_frozen(&self) {
        self.frozen_hold.iter().for_each(|hold| *hold.lock() = None);
    }
}
