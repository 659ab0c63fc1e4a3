//! Group commit. The committer takes every waiting commit, writes one batch, syncs once, publishes a new
//! snapshot and only then answers. After a failed write it accepts nothing more, because what the disk
//! holds is then unknown.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};

use super::commit_group::{Changes, CommitGroup};
use super::counters::Counters;
use super::dedicated_trees::DedicatedTrees;
use super::published::Published;
use super::snapshot::EmbeddedSnapshot;
use super::sweeper::Sweep;
use super::sync_marker::SyncMarker;
use super::trees::Trees;
use crate::model::clock::{Clock, TimeMs};
use crate::storage::engine::commit_queue::{GROUP_BYTES_MAX, GROUP_COMMITS_MAX, Reply, Request};
use crate::storage::engine::store::{Commit, Rejection};
use crate::storage::engine::write_history::{TRANSACTION_AGE_MS_MAX, WriteHistory};

pub struct Committer {
    trees: Arc<Trees>,
    published: Arc<Published>,
    sweeps: Sender<Sweep>,
    counters: Counters,
    tracks: DedicatedTrees,
    history_end: Arc<WriteHistory>,
    /// Snapshots that transactions may still hold, with the time when each was replaced.
    replaced: VecDeque<(TimeMs, Weak<EmbeddedSnapshot>)>,
    clock: Clock,
    /// The number of the last group that is synced.
    group: u64,
    was_short_of_room: bool,
}

impl Committer {
    pub fn new(
        trees: Arc<Trees>,
        published: Arc<Published>,
        sweeps: Sender<Sweep>,
        counters: Counters,
        clock: Clock,
        group: u64,
    ) -> Self {
        let history_end = published.view.read().write_history.lock().clone().unwrap_or_default();
        Self {
            trees,
            published,
            sweeps,
            counters,
            tracks: DedicatedTrees::default(),
            history_end,
            replaced: VecDeque::new(),
            clock,
            group,
            was_short_of_room: false,
        }
    }

    pub fn run(mut self, requests: &Receiver<Request>, mut mark: SyncMarker) {
        loop {
            let request = match mark.due_in(self.group) {
                Some(wait) if wait.is_zero() => Err(RecvTimeoutError::Timeout),
                Some(wait) => requests.recv_timeout(wait),
                None => requests.recv().map_err(RecvTimeoutError::from),
            };
            let failure = self.trees.failure.borrow().clone();
            match (request, failure) {
                (Err(RecvTimeoutError::Timeout), _) => mark.write(self.group),
                (Ok(Request::Commit(_, reply)), Some(error)) => drop(reply.send(Err(error.into()))),
                (Ok(Request::Commit(commit, reply)), None) => {
                    if !self.commit_group(commit, reply, requests) {
                        break;
                    }
                }
                (Ok(Request::Close) | Err(RecvTimeoutError::Disconnected), _) => break,
            }
        }
        mark.write(self.group);
    }

    fn check_room(&mut self) -> Result<(), Rejection> {
        let room = self.trees.disk.room().map_or(Ok(()), |room| room.check());
        match (std::mem::replace(&mut self.was_short_of_room, room.is_err()), &room) {
            (false, Err(error)) => tracing::error!("{error}"),
            (true, Ok(())) => tracing::info!("the disk has room again"),
            _ => {}
        }
        Ok(room?)
    }

    /// Returns whether to go on.
    fn commit_group(&mut self, first: Commit, reply: Reply, requests: &Receiver<Request>) -> bool {
        let room = self.check_room();
        let durable = self.published.view.read().clone();
        let admit = |commit: &Commit| if room.is_err() && commit.needs_room() { room.clone() } else { Ok(()) };
        let mut group = CommitGroup::new(&durable, &mut self.counters, &mut self.history_end, self.clock.now_ms());
        let mut answers = vec![(reply, admit(&first).and_then(|()| group.stage(first)))];
        let mut open = true;
        while open && group.size_bytes() < GROUP_BYTES_MAX && answers.len() < GROUP_COMMITS_MAX {
            match requests.try_recv() {
                Ok(Request::Commit(commit, reply)) => {
                    answers.push((reply, admit(&commit).and_then(|()| group.stage(commit))))
                }
                Ok(Request::Close) => open = false,
                Err(_) => break,
            }
        }
        let written = group.write(&self.trees, &mut self.tracks, &mut self.group);
        match &written {
            Ok(changes) => self.publish(changes),
            Err(error) => self.trees.fail(error.clone()),
        }
        // A rejection also waits for the sync, so that its retry sees the commit that it lost to.
        for (reply, answer) in answers {
            let _ = reply.send(written.as_ref().map_or_else(|error| Err(error.clone().into()), |_| answer));
        }
        open
    }

    fn publish(&mut self, changes: &Changes) {
        let view = Arc::new(EmbeddedSnapshot::new(&self.trees, self.history_end.clone(), self.counters.view.clone()));
        let old = std::mem::replace(&mut *self.published.view.write(), view);
        let now_ms = self.clock.now_ms();
        self.replaced.push_back((now_ms, Arc::downgrade(&old)));
        while let Some((_, view)) = self
            .replaced
            .pop_front_if(|(since_ms, view)| view.strong_count() == 0 || *since_ms + TRANSACTION_AGE_MS_MAX < now_ms)
        {
            view.upgrade().inspect(|view| drop(view.write_history.lock().take()));
        }
        self.published.watchers.keys_changed(&changes.tags);
        if changes.dead_bytes > 0 {
            let _ = self.sweeps.send(Sweep::Dead(changes.dead_bytes));
        }
        if changes.has_deleted && self.was_short_of_room {
            let _ = self.sweeps.send(Sweep::Keys);
        }
        for change in &changes.logs {
            self.published.watchers.log_changed(change.log, change.dropped);
            if change.trimmed {
                let _ = self.sweeps.send(Sweep::Log(change.log));
            }
        }
    }
}
