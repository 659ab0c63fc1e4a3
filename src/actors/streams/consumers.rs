//! The readers of streams that are outside the server: consumer groups, and tails.

use std::time::Duration;

use futures_util::future::select_all;
use tokio::sync::watch;
use tokio::time::Instant;

use super::Streams;
use super::consumer_group::{Delivery, ReadRequest};
use crate::model::clock::Clock;
use crate::model::consumer::{ConsumerGroupState, Seek};
use crate::model::error::{Error, Kind, Result};
use crate::model::event::{Event, Offset};
use crate::model::names::{ConsumerId, StreamId};
use crate::storage::catalog::{consumers, streams};
use crate::storage::log::pages::LogPages;
use crate::storage::records::keys;
use crate::storage::records::streams::StreamRecord;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

pub struct ConsumerStatus {
    pub id: ConsumerId,
    /// The first offset that the group has never been given.
    pub offset: Offset,
    pub unacknowledged: u64,
    pub lag: u64,
}

/// Waits for one of the changes, until `deadline`. Returns false if the server is stopping.
async fn await_change(
    stopping: &watch::Receiver<bool>,
    changes: &mut [watch::Receiver<()>],
    deadline: Instant,
) -> bool {
    let mut stopping = stopping.clone();
    tokio::select! {
        biased;
        _ = stopping.wait_for(|is_stopping| *is_stopping) => false,
        _ = select_all(changes.iter_mut().map(|change| Box::pin(change.changed()))) => true,
        () = tokio::time::sleep_until(deadline) => true,
    }
}

impl Streams {
    pub async fn add_consumer(&self, id: &StreamId) -> Result<ConsumerId> {
        self.database.transact(|txn| consumers::add(txn, id, self.settings.consumers_max)).await
    }

    pub async fn delete_consumer(&self, id: &StreamId, consumer: ConsumerId) -> Result<()> {
        self.database.transact(|txn| consumers::delete(txn, id, consumer)).await.map(|()| self.moved.send_replace(()))
    }

    fn statuses(
        &self,
        txn: &Txn,
        stream: &StreamRecord,
        groups: Vec<(ConsumerId, ConsumerGroupState)>,
    ) -> Result<Vec<ConsumerStatus>> {
        let live = streams::live_offsets(&**txn.snapshot(), stream, self.clock.now_ms())?;
        let status = |(id, mut group): (ConsumerId, ConsumerGroupState)| {
            group.skip_to(live.start);
            ConsumerStatus { id, offset: group.next, unacknowledged: group.unacknowledged(), lag: group.lag(&live) }
        };
        Ok(groups.into_iter().map(status).collect())
    }

    /// All groups of a stream, oldest first, or `only` one.
    pub fn consumers(&self, id: &StreamId, only: Option<ConsumerId>) -> Result<Vec<ConsumerStatus>> {
        let mut txn = self.database.read();
        let stream = streams::get(&mut txn, id)?;
        let groups = match only {
            Some(consumer) => vec![(consumer, consumers::get(&mut txn, &stream, consumer)?)],
            None => consumers::list(&mut txn, &stream)?,
        };
        self.statuses(&txn, &stream, groups)
    }

    /// The lag of each stream's newest `groups_max` consumer groups.
    pub fn lags(&self, groups_max: usize) -> Result<Vec<(StreamId, ConsumerId, u64)>> {
        let (mut txn, mut lags) = (self.database.read(), Vec::new());
        for stream in txn.load_all(&keys::all_streams())? {
            let newest = consumers::list(&mut txn, &stream)?.into_iter().rev().take(groups_max).collect();
            let statuses = self.statuses(&txn, &stream, newest)?;
            lags.extend(statuses.into_iter().map(|status| (stream.id.clone(), status.id, status.lag)));
        }
        Ok(lags)
    }

    /// The group's next event. Its position has moved past the event, durably, when this returns.
    pub async fn dequeue(&self, id: &StreamId, consumer: ConsumerId) -> Result<Option<Event>> {
        self.get(id)?;
        let read_request = ReadRequest { limit: 1, lease_ms: None, render: |entry, _| Event::from(entry) };
        match self.take(id, consumer, read_request).await {
            // The id is in a header, and not in the path.
            Err(error) if error.kind == Kind::NotFound => Err(Error::invalid(&error.message)),
            delivery => Ok(delivery?.events.pop()),
        }
    }

    async fn take<T: Send + 'static>(
        &self,
        id: &StreamId,
        consumer: ConsumerId,
        read_request: ReadRequest<T>,
    ) -> Result<Delivery<T>> {
        self.group(id, consumer).await?.ask(async move |group| group.take(read_request).await).await
    }

    /// Leases events to the group. If there is none, this waits for one to arrive or to become overdue.
    pub async fn read<T: Send + 'static>(
        &self,
        id: &StreamId,
        consumer: ConsumerId,
        read_request: ReadRequest<T>,
        wait: Duration,
    ) -> Result<Vec<T>> {
        let deadline = Instant::now() + wait;
        loop {
            let mut changes = [self.database.store().watch(self.get(id)?.log), self.moved.subscribe()];
            let Delivery { events, first_due_ms } = self.take(id, consumer, ReadRequest { ..read_request }).await?;
            let overdue = first_due_ms
                .map(|due_ms| Instant::now() + Duration::from_millis(due_ms.saturating_sub(self.clock.now_ms())));
            // A seek on another node signals nothing here, so in a cluster this polls.
            let look = self.cluster.is_enabled().then(|| Instant::now() + Duration::from_secs(1));
            let until = overdue.into_iter().chain(look).fold(deadline, Instant::min);
            if !events.is_empty()
                || Instant::now() >= deadline
                || !await_change(&self.stopping, &mut changes, until).await
            {
                return Ok(events);
            }
        }
    }

    /// Returns how many of these offsets were leased.
    pub async fn acknowledge(&self, id: &StreamId, consumer: ConsumerId, mut offsets: Vec<Offset>) -> Result<u64> {
        offsets.sort_unstable();
        self.group(id, consumer).await?.ask(async move |group| group.acknowledge(&offsets).await).await
    }

    /// The group forgets what it has not acknowledged.
    pub async fn seek(&self, id: &StreamId, consumer: ConsumerId, seek: Seek) -> Result<()> {
        self.group(id, consumer)
            .await?
            .ask(async move |group| group.seek(seek).await)
            .await
            .map(|()| self.moved.send_replace(()))
    }

    /// Follows a stream from where a client left off (`resumed`), or else from `from`, or else from the end. The stream
    /// may have lost either offset. A client that gives a generation follows no other stream of the same name.
    pub fn tail(
        &self,
        id: &StreamId,
        generation: Option<u64>,
        resumed: Option<Offset>,
        from: Option<Offset>,
    ) -> Result<Tail> {
        let mut txn = self.database.read();
        let stream = streams::get(&mut txn, id)?;
        if generation.is_some_and(|generation| generation != stream.generation()) {
            return Err(Error::conflict(format!("{id} has been deleted and created again; follow the new one anew")));
        }
        let live = streams::live_offsets(&**txn.snapshot(), &stream, self.clock.now_ms())?;
        let next = match resumed {
            // The client has seen a stream that was deleted or restored since, so any event may be new to it.
            Some(next) if next > live.end => live.start,
            _ => resumed.or(from).unwrap_or(live.end).min(live.end),
        };
        Ok(Tail {
            database: self.database.clone(),
            clock: self.clock.clone(),
            stopping: self.stopping.clone(),
            stream,
            next,
        })
    }
}

/// Follows a stream, and keeps no position in the store.
pub struct Tail {
    database: Database,
    clock: Clock,
    stopping: watch::Receiver<bool>,
    stream: StreamRecord,
    pub next: Offset,
}

impl Tail {
    /// The events from `next` on, of which there are none if `wait` has passed. `None` once the stream or the server is
    /// gone.
    pub async fn more(&mut self, wait: Duration) -> Result<Option<LogPages>> {
        let (database, clock, stopping, deadline) =
            (&self.database, &self.clock, &self.stopping, Instant::now() + wait);
        while !*stopping.borrow() {
            let (appended, mut txn) = (database.store().watch(self.stream.log), database.read());
            let Some(stream) = txn.load(&keys::stream(&self.stream.id))?.filter(|now| now.log == self.stream.log)
            else {
                break;
            };
            let live = streams::live_offsets(&**txn.snapshot(), &stream, clock.now_ms())?;
            drop(txn);
            self.next = self.next.max(live.start);
            if self.next < live.end || Instant::now() >= deadline {
                return Ok(Some(LogPages::new(database.clone(), stream.log, self.next..live.end)));
            }
            await_change(stopping, &mut [appended], deadline).await;
        }
        Ok(None)
    }
}
