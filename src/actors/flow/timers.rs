//! Fires the timers of one instance, in the order of their times. The store has all of a flowlet's timers in one
//! sequence, and each instance keeps a cursor into that in memory and fires the timers of its own key groups.
//!
//! A timer that is set before its owner's cursor must move that cursor back. On one node the setter notifies the owner
//! after its commit, whatever the outcome. The notifier keeps the time and the wake-up until the owner takes them, so it
//! does not matter whether the owner is asleep yet. A setter that is abandoned while it commits notifies no one, so its
//! successor notifies all. In a cluster the notification is a counter in the setter's own commit, and can't be lost.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::watch;

use super::batch::{Batch, BatchEnding, BatchReport};
use super::batch_runner::{BatchKind, BatchRunner};
use super::failure_isolation::input_id_in_state;
use super::retry_policy::retry_pause;
use crate::actors::supervision::Wake;
use crate::apps::context::timers::FlowletTimers;
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::{Entry, Record};
use crate::model::key_groups::{has_key, owned_key_groups};
use crate::model::spec::InputSource;
use crate::storage::checkpoint::keyed_state::{self, split_key};
use crate::storage::records::keys;
use crate::storage::txn::database::Database;

const BATCH_DURATION: Duration = Duration::from_millis(100);
const PAGE_KEYS: usize = 4096;
/// A batch is one page, so a page is longer while the pauses of failing timers are added to each.
const SHARING_PAGE_KEYS: usize = 8 * PAGE_KEYS;
const PAGE_BYTES: usize = 4 << 20;
/// How far ahead a scan looks. That also bounds a sleep, which matters because the wall clock can jump.
const HORIZON_MS: i64 = 10_000;

pub struct Timers {
    timers: FlowletTimers,
    instance: usize,
    /// The cursor: a time and a key, before which this instance has no timer.
    next: (i64, Vec<u8>),
    /// When a timer that has failed is tried again.
    retry: Option<Instant>,
    database: Database,
    /// In a cluster, an instance that sets a timer for another one increments the flowlet's counter in the store. This
    /// is a watch that signals a change of any flowlet's counter, and the value that this flowlet's had last.
    remote_notifier: Option<(watch::Receiver<()>, Option<Bytes>)>,
}

impl Timers {
    /// The instance must have taken its checkpoint. Any commit of its predecessor is then visible, or will be refused.
    pub fn new(database: Database, instance: usize, timers: FlowletTimers) -> Result<Self> {
        let counter_key = keys::remote_timer_count(timers.state);
        let changes = (timers.is_distributed && timers.notifiers.len() > 1).then(|| database.watch(&counter_key));
        let snapshot = database.store().snapshot();
        let remote_notifier =
            changes.map(|changes| snapshot.get(counter_key.bytes()).map(|count| (changes, count))).transpose()?;
        let first_ms = keyed_state::count_and_first(&*snapshot, timers.state, 1)?.1;
        first_ms.inspect(|first_ms| timers.wake_all(*first_ms));
        let next = (first_ms.unwrap_or(i64::MAX), Vec::new());
        Ok(Self { timers, instance, next, retry: None, database, remote_notifier })
    }

    /// The time of the flowlet's first timer, if the counter in the store has changed since the last call. Otherwise
    /// `i64::MAX`.
    fn earliest_set_remotely(&mut self) -> Result<i64> {
        let Some((changes, last_count)) =
            self.remote_notifier.as_mut().filter(|(changes, _)| changes.has_changed().unwrap_or(false))
        else {
            return Ok(i64::MAX);
        };
        changes.mark_unchanged();
        let snapshot = self.database.store().snapshot();
        let count = snapshot.get(keys::remote_timer_count(self.timers.state).bytes())?;
        if std::mem::replace(last_count, count) == *last_count {
            return Ok(i64::MAX);
        }
        Ok(keyed_state::count_and_first(&*snapshot, self.timers.state, 1)?.1.unwrap_or(i64::MAX))
    }

    /// Moves the cursor back to the timers that were set since the last call, and returns whether any may be due.
    pub fn are_due(&mut self, now_ms: TimeMs) -> Result<bool> {
        let earliest_set = (self.earliest_set_remotely()?.min(self.timers.notifiers[self.instance].take()), Vec::new());
        if earliest_set < self.next {
            self.next = earliest_set;
        }
        self.retry.take_if(|retry| *retry <= Instant::now());
        Ok(self.next.0 <= now_ms.cast_signed() && self.retry.is_none())
    }

    /// Fires and commits one batch of the timers that are due. `None` if no batch was committed.
    pub async fn fire(&mut self, runner: &mut BatchRunner, now_ms: TimeMs) -> Result<Option<BatchReport>> {
        if !self.are_due(now_ms)? || runner.handler.is_none() {
            return Ok(None);
        }
        let fired = runner
            .run(BatchKind::Timers, BATCH_DURATION, async |batch, _| self.fire_page(batch, now_ms.cast_signed()).await);
        let Some((report, next)) = fired.await? else { return Ok(None) };
        if let BatchEnding::Retry { failures, .. } = report.ending {
            self.retry = Some(Instant::now() + retry_pause(failures));
        }
        self.next = next;
        Ok(Some(report))
    }

    /// Fires the due timers of one page, and returns the new cursor.
    async fn fire_page(&self, batch: &mut Batch<'_>, now_ms: i64) -> Result<(i64, Vec<u8>)> {
        let (state, key_groups, ctx) =
            (self.timers.state, owned_key_groups(self.instance, self.timers.notifiers.len()), &batch.instance.ctx);
        let (mut due, mut next, mut scanned, mut bytes) = (Vec::new(), (now_ms + HORIZON_MS, Vec::new()), 0, 0);
        let page_keys = if batch.deferred.policy.shares(0) { SHARING_PAGE_KEYS } else { PAGE_KEYS };
        let range = keyed_state::by_time(state, self.next.0, &self.next.1)..keyed_state::by_time(state, next.0, b"");
        ctx.with_txn(|txn| Ok(txn.snapshot().clone()))?.scan(&range, &mut |stored, _| {
            let (time_ms, key) = split_key(stored)?;
            if time_ms > now_ms || scanned == page_keys || bytes > PAGE_BYTES {
                next = (time_ms, key.to_vec());
                return Ok(ControlFlow::Break(()));
            }
            (scanned, bytes) = (scanned + 1, bytes + key.len());
            due.extend(has_key(key_groups, key).then(|| (time_ms, key.to_vec())));
            Ok(ControlFlow::Continue(()))
        })?;
        for (fired, (time_ms, key)) in (0..).zip(due) {
            if fired > 0 && (batch.is_exhausted()? || fired == batch.plan.spec.batch || batch.deadline.has_passed()) {
                return Ok((time_ms, key));
            }
            // An earlier timer's call may have moved this timer. The read also makes this commit conflict with any
            // other that moves it.
            if ctx.with_txn(|txn| keyed_state::timer(txn, state, &key))? != Some(time_ms) {
                continue;
            }
            let (input_id, clear) = (input_id_in_state(state, &keyed_state::by_time(state, time_ms, &key)), || {
                ctx.with_txn(|txn| keyed_state::set_timer(txn, state, &key, None))
            });
            let status = batch.enter_call(input_id, |handler, ctx| {
                clear()?;
                handler.on_timer(&String::from_utf8_lossy(&key), time_ms.cast_unsigned(), ctx)
            })?;
            if let Err(failure) = batch.finish_call(status).await {
                let record = Record { key: Some(&key), ..Record::default() };
                let entry = Entry { offset: 0, time_ms: time_ms.cast_unsigned(), record };
                if !batch.defer(batch.report.processed, input_id, &InputSource::Timer, &entry, &failure, true)?
                    && !batch.handle_failure(input_id, &InputSource::Timer, &entry, &failure)?
                {
                    return Ok((time_ms, key));
                }
                clear()?;
            }
            batch.report.processed += 1;
        }
        Ok(next)
    }

    pub fn wake(&self, now_ms: TimeMs) -> Wake {
        let wait = (self.next.0 < i64::MAX).then(|| (self.next.0 - now_ms.cast_signed()).clamp(0, HORIZON_MS));
        let due = match (self.retry, wait) {
            (Some(retry), _) => Wake::after(retry.saturating_duration_since(Instant::now())),
            (None, Some(0)) => Wake::soon(),
            (None, Some(wait_ms)) => Wake::after(Duration::from_millis(wait_ms.cast_unsigned())),
            (None, None) => Wake::never(),
        };
        let notified = Wake::on(self.timers.notifiers[self.instance].notify.clone().notified_owned());
        Wake::first_of(
            [due, notified]
                .into_iter()
                .chain(self.remote_notifier.as_ref().map(|(changes, _)| Wake::on_change(changes))),
        )
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures_util::FutureExt;

    use super::*;
    use crate::model::clock::Clock;
    use crate::storage::engine::embedded::EmbeddedStore;

    #[tokio::test]
    async fn a_restarted_instance_wakes_the_owner_of_a_timer_that_its_predecessor_set() {
        let directory = tempfile::tempdir().unwrap();
        let store = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
        let database = Database::new(store, metrics::Histogram::noop());
        let timers = FlowletTimers::new(database.transact(keyed_state::new_id).await.unwrap(), 2);
        let owner = Timers::new(database.clone(), 1, timers.clone()).unwrap();
        assert_eq!(owner.next.0, i64::MAX);

        // The commit of an instance that is dropped before it can wake anyone.
        database.transact(|txn| keyed_state::set_timer(txn, timers.state, b"key", Some(7))).await.unwrap();
        Timers::new(database, 0, timers.clone()).unwrap();
        assert!(timers.notifiers[1].notify.notified().now_or_never().is_some());
        assert_eq!(timers.notifiers[1].take(), 7);
    }
}
