//! One group of commits, checked under the lock against the store's newest state and each other.

use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;

use super::connection::{Connection, SqlFailure};
use super::journal::SnapshotVersion;
use super::node::NodeState;
use super::reads;
use super::schema::log_key;
use super::snapshot::PostgresSnapshot;
use crate::model::clock::TimeMs;
use crate::model::dataset::{counter_bytes, counter_of};
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::staged_log::{StagedLog, StoredLog, commit_time};
use crate::storage::engine::store::{
    COMMIT_NUMBER_KEY, Commit, Committed, Key, LogId, LogOp, ReadSet, Rejection, Write,
};
use crate::storage::engine::write_history::WriteHistory;

#[derive(Default)]
pub struct CommitGroup {
    /// The number of the commit before the group, which is the group's position in the node's write history.
    last_seq: i64,
    /// The stored value of every key that the checks need.
    stored: HashMap<Key, Option<Bytes>>,
    /// The bytes before each offset that a log is trimmed to.
    trim_bytes: HashMap<(LogId, Offset), u64>,
    /// The start and the end of the group's own write history, against which its later commits are checked.
    history: Option<(Arc<WriteHistory>, Arc<WriteHistory>)>,
    pub values: BTreeMap<Key, Option<Bytes>>,
    pub logs: BTreeMap<LogId, StagedLog>,
}

impl CommitGroup {
    /// Reads all that staging these commits will ask for.
    pub async fn prepare(
        node: &NodeState,
        connection: &Connection,
        at: &SnapshotVersion,
        commits: &[Commit],
    ) -> Result<Self, SqlFailure> {
        let (mut group, mut missing) = (Self { last_seq: at.seq, ..Self::default() }, Vec::new());
        for commit in commits {
            let counters =
                commit.writes.iter().filter(|(_, write)| matches!(write, Write::Add(_))).map(|(key, _)| key.clone());
            let logs = commit.logs.iter().map(|(log, _)| log_key(*log));
            for key in commit.fences.iter().map(|(key, _)| key.clone()).chain(counters).chain(logs) {
                group.stored.entry(key).or_insert_with_key(|key| {
                    let cached = node.journal.cached_value(key, at);
                    missing.extend(cached.is_none().then(|| key.clone()));
                    cached.flatten()
                });
            }
        }
        if !missing.is_empty() {
            for (value, key) in reads::values(connection, &missing, at.seq).await?.into_iter().zip(missing) {
                node.journal.cache_value(key.clone(), at, value.clone());
                group.stored.insert(key, value);
            }
        }
        for (log, op) in commits.iter().flat_map(|commit| &commit.logs) {
            let LogOp::Trim { before } = *op else { continue };
            let cached = || node.journal.cached_chunk(*log, before).map(|chunk| chunk.header.bytes_before);
            let bytes = match group.stored_log(*log)?.unwrap_or_default().state.bytes_before(before).or_else(cached) {
                Some(bytes) => bytes,
                None => reads::chunks(connection, *log, before, false).await?[0].header.bytes_before,
            };
            group.trim_bytes.insert((*log, before), bytes);
        }
        Ok(group)
    }

    fn current(&self, key: &Key) -> Option<&Bytes> {
        self.values.get(key).or_else(|| self.stored.get(key))?.as_ref()
    }

    fn stored_log(&self, log: LogId) -> Result<Option<StoredLog>> {
        self.current(&log_key(log)).map(|bytes| StoredLog::decode(bytes)).transpose()
    }

    fn check_unchanged(&self, ReadSet { snapshot, except, keys, ranges }: &ReadSet) -> Result<(), Rejection> {
        let snapshot = (&**snapshot as &dyn Any).downcast_ref::<PostgresSnapshot>();
        let since = snapshot
            .ok_or_else(|| Error::internal("a commit came with the snapshot of another store"))?
            .write_history();
        let is_touched = since.is_none_or(|since| since.touches_except(except.as_deref(), keys, ranges))
            || self.history.as_ref().is_some_and(|(start, _)| start.touches(keys, ranges));
        if is_touched { Err(Rejection::Conflict) } else { Ok(()) }
    }

    /// Checks the commit's conditions and, if they hold, adds its effects to the group. It is staged whole or not at
    /// all.
    pub fn stage(&mut self, commit: &Commit, now_ms: TimeMs) -> Result<Committed, Rejection> {
        if commit.fences.iter().any(|(key, expected)| self.current(key) != Some(expected)) {
            return Err(Rejection::Fenced);
        }
        commit.reads.iter().try_for_each(|reads| self.check_unchanged(reads))?;
        let mut logs = BTreeMap::new();
        for (log, op) in &commit.logs {
            if let Some(staged) = self.logs.get(log) {
                if staged.stored.dropped {
                    return Err(Rejection::Conflict);
                }
            } else if !logs.contains_key(log) {
                let stored = self.stored_log(*log)?.or_else(|| matches!(op, LogOp::Create).then(StoredLog::default));
                logs.insert(*log, StagedLog::new(stored.ok_or(Rejection::Conflict)?));
            }
        }
        let value = |(key, write): &(Key, Write)| match write {
            Write::Put(value) => Ok(Some(value.clone())),
            Write::Delete => Ok(None),
            Write::Add(delta) => {
                let sum = counter_of(self.current(key).map(|value| &**value))
                    .ok()
                    .and_then(|counter| counter.checked_add(*delta));
                sum.map(|sum| Some(counter_bytes(sum))).ok_or_else(|| Rejection::BadDelta(key.clone()))
            }
        };
        let values = commit.writes.iter().map(value).collect::<Result<Vec<_>, _>>()?;
        let number = counter_of(self.current(&COMMIT_NUMBER_KEY.into()).map(|last| &**last))? + 1;

        // Nothing below can fail.
        let keys: Vec<_> = commit.writes.iter().map(|(key, _)| key.clone()).collect();
        self.values.extend(keys.iter().cloned().zip(values));
        let (start, end) = self.history.get_or_insert_with(|| {
            let start = Arc::<WriteHistory>::default();
            (start.clone(), start)
        });
        commit.place.iter().for_each(|place| place.set_in_group(self.last_seq, start, end));
        *end = end.extend(keys);
        self.logs.extend(logs);
        let (mut committed, time_ms) = (Committed::default(), commit_time(&self.logs, &commit.logs, now_ms));
        for (log, op) in &commit.logs {
            let trim_bytes = if let LogOp::Trim { before } = op { self.trim_bytes[&(*log, *before)] } else { 0 };
            let op = op.clone().with_commit_number(number);
            committed.appends.extend(self.logs.entry(*log).or_default().apply(*log, op, trim_bytes, time_ms));
        }
        Ok(committed)
    }

    /// Adds the states of the logs to the values.
    pub fn finish(&mut self) {
        for (log, StagedLog { stored, .. }) in &self.logs {
            self.values.insert(log_key(*log), (!stored.dropped).then(|| stored.encode().into()));
        }
    }
}
