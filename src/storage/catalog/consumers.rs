//! The consumer groups of streams.

use std::ops::ControlFlow;

use super::streams;
use crate::model::consumer::ConsumerGroupState;
use crate::model::error::{Error, Result};
use crate::model::names::{ConsumerId, StreamId};
use crate::storage::log;
use crate::storage::records::keys;
use crate::storage::records::streams::StreamRecord;
use crate::storage::txn::{self, Txn};

/// Makes a group that begins at the stream's first event.
pub fn add(txn: &mut Txn, id: &StreamId, consumers_max: i64) -> Result<ConsumerId> {
    let log = streams::get(txn, id)?.log;
    let count = txn.load(&keys::consumer_count(log))?.unwrap_or(0);
    if count >= consumers_max {
        return Err(Error::conflict(format!(
            "{} has {consumers_max} consumer ids, the limit (consumers_max); reuse or delete one",
            streams::label(&**txn.snapshot(), id)
        )));
    }
    // Ids are unique across streams, so an id that is used on the wrong stream is noticed.
    let consumer = ConsumerId(txn.next_id()?.cast_signed());
    let start = log::state(&**txn.snapshot(), log)?.start;
    txn.save(&keys::consumer_count(log), &(count + 1));
    txn.save(&keys::consumer(log, consumer), &ConsumerGroupState::at(start));
    Ok(consumer)
}

/// The stream's consumer groups, oldest first.
pub fn list(txn: &mut Txn, stream: &StreamRecord) -> Result<Vec<(ConsumerId, ConsumerGroupState)>> {
    let mut consumers = Vec::new();
    txn.scan(keys::consumers(stream.log).range(), &mut |key, value| {
        consumers
            .push((ConsumerId(key.last_chunk().map_or(0, |id| i64::from_be_bytes(*id))), txn::decode(key, value)?));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(consumers)
}

pub fn get(txn: &mut Txn, stream: &StreamRecord, consumer: ConsumerId) -> Result<ConsumerGroupState> {
    txn.load(&keys::consumer(stream.log, consumer))?.ok_or_else(|| {
        Error::not_found(format!(
            "{} never issued the consumer id {}, or it was deleted; POST to its consumer-id for one",
            stream.id, consumer.0
        ))
    })
}

pub fn delete(txn: &mut Txn, id: &StreamId, consumer: ConsumerId) -> Result<()> {
    let stream = streams::get(txn, id)?;
    get(txn, &stream, consumer)?;
    let count = txn.load(&keys::consumer_count(stream.log))?.unwrap_or(1);
    txn.save(&keys::consumer_count(stream.log), &(count - 1));
    txn.delete(keys::consumer(stream.log, consumer).bytes());
    Ok(())
}
