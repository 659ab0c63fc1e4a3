//! The actor of one consumer group: hands each event of a stream to exactly one of the group's clients.

use super::fabric::Services;
use super::supervision::{Actor, Exit};
use crate::model::error::Result;
use crate::model::event::Event;
use crate::model::meters::Place;
use crate::model::names::{ConsumerId, StreamId};
use crate::storage::catalog::streams::{self, StreamRecord};
use crate::storage::keys;
use crate::storage::log::LogReader;

pub struct ConsumerGroup {
    services: Services,
    stream: StreamId,
    id: ConsumerId,
    reader: LogReader,
}

impl Actor for ConsumerGroup {
    const ROLE: &str = "consumer group";
    type Seed = (Services, StreamRecord, ConsumerId);

    async fn start((services, stream, id): Self::Seed) -> Result<Self, Exit> {
        Ok(Self { services, reader: LogReader::new(stream.log), stream: stream.id, id })
    }
}

impl ConsumerGroup {
    pub async fn dequeue(&mut self) -> Result<Option<Event>> {
        let Services { database, clock, meters, .. } = &self.services;
        let take = database.transact(|txn| {
            let stream = streams::get(txn, &self.stream)?;
            let position = streams::consumer_position(txn, &stream, self.id)?;
            let snapshot = txn.snapshot().clone();
            let live = stream.live(&*snapshot, clock.now_ms())?;
            let next = position.max(live.start);
            let event =
                live.contains(&next).then(|| self.reader.entry(&*snapshot, next).map(Event::from)).transpose()?;
            let after = next + u64::from(event.is_some());
            if after != position {
                txn.save(&keys::consumer(stream.log, self.id), &after);
            }
            Ok((event, next - position))
        });
        let (event, missed) = take.await?;
        if missed > 0 {
            meters.system(&Place::of_stream(&self.stream), "consume.events.missed").count(missed);
            tracing::warn!(
                "consumer {} of {}: {missed} events expired or were truncated unread",
                self.id.0,
                self.stream
            );
        }
        Ok(event)
    }
}
