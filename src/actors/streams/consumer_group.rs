//! The actor of one consumer group: hands each event of a stream to one of the group's clients at a time.

use crate::actors::supervision::{Actor, Exit};
use crate::model::clock::{Clock, TimeMs};
use crate::model::consumer::{ConsumerGroupState, Seek};
use crate::model::error::Result;
use crate::model::event::{Entry, Offset};
use crate::model::meters::{Meters, MetricPath};
use crate::model::names::{ConsumerId, StreamId};
use crate::storage::catalog::{consumers, streams};
use crate::storage::engine::store::{LogId, Snapshot};
use crate::storage::log::LogReader;
use crate::storage::records::keys;
use crate::storage::records::streams::StreamRecord;
use crate::storage::txn::database::Database;

/// A read takes no more events once it has this much.
const READ_BYTES: usize = 4 << 20;

pub struct ReadRequest<T> {
    pub limit: usize,
    /// How long the client has to acknowledge. `None` delivers the events for good, with no acknowledgement.
    pub lease_ms: Option<u64>,
    /// Renders an event. The number is how often it has been delivered, this time included.
    pub render: fn(Entry<'_>, u32) -> T,
}

pub struct Delivery<T> {
    pub events: Vec<T>,
    /// When the first unacknowledged event is due to be delivered again.
    pub first_due_ms: Option<TimeMs>,
}

#[derive(Clone)]
pub struct ConsumerGroupArgs {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub stream: StreamId,
    pub log: LogId,
    pub id: ConsumerId,
}

pub struct ConsumerGroup {
    args: ConsumerGroupArgs,
    reader: LogReader,
}

impl Actor for ConsumerGroup {
    const ROLE: &str = "consumer group";
    type Args = ConsumerGroupArgs;

    async fn start(args: ConsumerGroupArgs) -> Result<Self, Exit> {
        Ok(Self { reader: LogReader::new(args.log), args })
    }
}

impl ConsumerGroup {
    async fn change<T>(
        &mut self,
        mut change: impl FnMut(&mut ConsumerGroupState, &StreamRecord, &dyn Snapshot, &mut LogReader) -> Result<T>,
    ) -> Result<T> {
        let changed = self.args.database.transact(|txn| {
            let stream = streams::get(txn, &self.args.stream)?;
            let before = consumers::get(txn, &stream, self.args.id)?;
            let mut group = before.clone();
            let value = change(&mut group, &stream, &**txn.snapshot(), &mut self.reader)?;
            if group != before {
                txn.save(&keys::consumer(stream.log, self.args.id), &group);
            }
            Ok(value)
        });
        changed.await
    }

    pub async fn acknowledge(&mut self, sorted_offsets: &[Offset]) -> Result<u64> {
        self.change(|group, _, _, _| Ok(group.acknowledge(sorted_offsets))).await
    }

    pub async fn seek(&mut self, seek: Seek) -> Result<()> {
        let now_ms = self.args.clock.now_ms();
        self.change(|group, stream, snapshot, _| {
            streams::offset_at(snapshot, stream, seek, now_ms).map(|offset| *group = ConsumerGroupState::at(offset))
        })
        .await
    }

    pub async fn take<T>(&mut self, ReadRequest { limit, lease_ms, render }: ReadRequest<T>) -> Result<Delivery<T>> {
        let now_ms = self.args.clock.now_ms();
        let take = self.change(|group, stream, snapshot, reader| {
            let (live, mut events, mut bytes) = (streams::live_offsets(snapshot, stream, now_ms)?, Vec::new(), 0);
            let missed = group.skip_to(live.start);
            group.deliver(live.end, now_ms, lease_ms.map(|lease_ms| now_ms + lease_ms), |offset, deliveries| {
                if events.len() == limit || bytes >= READ_BYTES {
                    return Ok(false);
                }
                let entry = reader.entry(snapshot, offset)?;
                bytes += entry.record.size_bytes();
                events.push(render(entry, deliveries));
                Ok(true)
            })?;
            Ok((Delivery { events, first_due_ms: group.first_due_ms() }, missed))
        });
        let (delivery, missed) = take.await?;
        if missed > 0 {
            self.args.meters.system(&MetricPath::of_stream(&self.args.stream), "consume.events.missed").count(missed);
            tracing::warn!(
                "consumer {} of {}: {missed} events expired or were truncated unread",
                self.args.id.0,
                streams::label(&*self.args.database.store().snapshot(), &self.args.stream)
            );
        }
        Ok(delivery)
    }
}
