//! Group commit. The committer thread stages every waiting commit in a [`CommitGroup`], writes that as one batch, syncs
//! once, publishes a new snapshot and only then answers. After a failed write it accepts nothing more, because what the
//! disk holds is then unknown.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use super::commit_group::{CommitGroup, GroupChanges};
use super::counters::Counters;
use super::dedicated_trees::DedicatedTrees;
use super::key_filter::FilterBuilder;
use super::published::Published;
use super::snapshot::EmbeddedSnapshot;
use super::sweeper::SweepRequest;
use super::sync_marker::SyncMarker;
use super::trees::Trees;
use crate::model::clock::Clock;
use crate::storage::engine::commit_queue::{CommitReply, CommitRequest, GROUP_BYTES_MAX, GROUP_COMMITS_MAX};
use crate::storage::engine::store::{Commit, Rejection};
use crate::storage::engine::write_history::WriteHistory;

/// How often an idle committer looks for old snapshots that have become due.
const PAUSE_FOR_OLD_SNAPSHOTS: Duration = Duration::from_secs(1);

pub struct Committer {
    trees: Arc<Trees>,
    published: Arc<Published>,
    sweeps: Sender<SweepRequest>,
    counters: Counters,
    dedicated_trees: DedicatedTrees,
    filter_builder: FilterBuilder,
    history_end: Arc<WriteHistory>,
    clock: Clock,
    /// The number of the last group that is synced.
    last_group: u64,
    was_short_of_space: bool,
}

impl Committer {
    pub fn new(
        trees: Arc<Trees>,
        published: Arc<Published>,
        sweeps: Sender<SweepRequest>,
        counters: Counters,
        clock: Clock,
        last_group: u64,
    ) -> Self {
        let history_end = published.snapshot.read().write_history.lock().clone().unwrap_or_default();
        Self {
            filter_builder: FilterBuilder::new(trees.key_filters.clone()),
            trees,
            published,
            sweeps,
            counters,
            dedicated_trees: DedicatedTrees::default(),
            history_end,
            clock,
            last_group,
            was_short_of_space: false,
        }
    }

    /// Commits groups until the store closes, and tends the sync marker and the old snapshots between them.
    pub fn run(mut self, requests: &Receiver<CommitRequest>, mut sync_marker: SyncMarker) {
        loop {
            let marker_due_in = sync_marker.due_in(self.last_group);
            let snapshots_due_in =
                || self.published.old_snapshots.lock().may_become_due().then_some(PAUSE_FOR_OLD_SNAPSHOTS);
            let request = match marker_due_in.or_else(snapshots_due_in) {
                Some(wait) if wait.is_zero() => Err(RecvTimeoutError::Timeout),
                Some(wait) => requests.recv_timeout(wait),
                None => requests.recv().map_err(RecvTimeoutError::from),
            };
            let failure = self.trees.failure.borrow().clone();
            match (request, failure) {
                (Err(RecvTimeoutError::Timeout), _) if marker_due_in.is_none() => self.release_old_snapshots(),
                (Err(RecvTimeoutError::Timeout), _) => sync_marker.write(self.last_group),
                (Ok(CommitRequest::Commit(_, reply)), Some(error)) => drop(reply.send(Err(error.into()))),
                (Ok(CommitRequest::Commit(commit, reply)), None) => {
                    if !self.commit_group(commit, reply, requests) {
                        break;
                    }
                }
                (Ok(CommitRequest::Close) | Err(RecvTimeoutError::Disconnected), _) => break,
            }
        }
        sync_marker.write(self.last_group);
    }

    fn release_old_snapshots(&self) {
        let due = self.published.old_snapshots.lock().take_due(self.clock.now_ms());
        due.to_revoke.iter().for_each(|snapshot| snapshot.revoke());
        due.to_pin.iter().for_each(|snapshot| snapshot.pin());
    }

    fn check_free_space(&mut self) -> Result<(), Rejection> {
        let space_check = self.trees.disk.free_space().map_or(Ok(()), |space| space.check());
        match (std::mem::replace(&mut self.was_short_of_space, space_check.is_err()), &space_check) {
            (false, Err(error)) => tracing::error!("{error}"),
            (true, Ok(())) => tracing::info!("the disk has room again"),
            _ => {}
        }
        Ok(space_check?)
    }

    /// Commits `first` and the commits that wait behind it as one group. Returns false if the store is closing.
    fn commit_group(&mut self, first: Commit, reply: CommitReply, requests: &Receiver<CommitRequest>) -> bool {
        let space_check = self.check_free_space();
        let durable = self.published.snapshot.read().clone();
        let admit = |commit: &Commit| {
            if space_check.is_err() && commit.needs_free_space() { space_check.clone() } else { Ok(()) }
        };
        let mut group = CommitGroup::new(&durable, &mut self.counters, &mut self.history_end, self.clock.now_ms());
        let mut answers = vec![(reply, admit(&first).and_then(|()| group.stage(first)))];
        let mut is_open = true;
        while is_open && group.size_bytes() < GROUP_BYTES_MAX && answers.len() < GROUP_COMMITS_MAX {
            match requests.try_recv() {
                Ok(CommitRequest::Commit(commit, reply)) => {
                    answers.push((reply, admit(&commit).and_then(|()| group.stage(commit))))
                }
                Ok(CommitRequest::Close) => is_open = false,
                Err(_) => break,
            }
        }
        let written = group.write_and_sync(&self.trees, &mut self.dedicated_trees, &mut self.last_group);
        match &written {
            Ok(changes) => self.publish(changes),
            Err(error) => self.trees.fail(error.clone()),
        }
        // A rejection also waits for the sync, so that its retry sees the commit that it lost to.
        for (reply, answer) in answers {
            let _ = reply.send(written.as_ref().map_or_else(|error| Err(error.clone().into()), |_| answer));
        }
        self.filter_builder.build_if_due(&self.trees.state);
        is_open
    }

    /// Shows a synced group to readers, and tells the watchers and the sweeper what has changed.
    fn publish(&mut self, changes: &GroupChanges) {
        let snapshot = Arc::new(EmbeddedSnapshot::new(
            &self.trees,
            self.last_group,
            self.history_end.clone(),
            self.counters.snapshot.clone(),
        ));
        let old = std::mem::replace(&mut *self.published.snapshot.write(), snapshot);
        let GroupChanges { written_bytes, history_bytes, .. } = *changes;
        self.published.old_snapshots.lock().add_replaced(&old, self.clock.now_ms(), written_bytes, history_bytes);
        self.release_old_snapshots();
        self.published.watchers.keys_changed(&changes.tags);
        if changes.dead_bytes > 0 {
            let _ = self.sweeps.send(SweepRequest::DeadBytes(changes.dead_bytes));
        }
        if changes.has_deleted && self.was_short_of_space {
            let _ = self.sweeps.send(SweepRequest::DeletedKeys);
        }
        for change in &changes.logs {
            self.published.watchers.log_changed(change.log, change.dropped);
            if change.trimmed {
                let _ = self.sweeps.send(SweepRequest::Log(change.log));
            }
        }
    }
}
