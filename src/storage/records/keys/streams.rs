//! The keys of streams and topics, with their views, consumer groups and idempotency records.

use super::path::Path;
use super::tag::Tag;
use crate::model::consumer::ConsumerGroupState;
use crate::model::names::{ConsumerId, Name, Namespace, StreamId};
use crate::model::view::StreamView;
use crate::storage::engine::store::LogId;
use crate::storage::records::idempotency::IdempotencyRecord;
use crate::storage::records::streams::{StreamRecord, TopicRecord};

pub fn all_streams() -> Path<StreamRecord> {
    Path::new(Tag::Stream)
}

pub fn streams(namespace: &Namespace) -> Path<StreamRecord> {
    all_streams().name(namespace.as_str())
}

pub fn stream(id: &StreamId) -> Path<StreamRecord> {
    streams(&id.namespace).name(id.name.as_str())
}

pub fn views(stream: &StreamId) -> Path<StreamView> {
    Path::new(Tag::View).name(stream.namespace.as_str()).name(stream.name.as_str())
}

pub fn view(stream: &StreamId, name: &Name) -> Path<StreamView> {
    views(stream).name(name.as_str())
}

pub fn consumer_count(stream: LogId) -> Path<i64> {
    Path::new(Tag::ConsumerCount).number(stream.0)
}

pub fn consumers(stream: LogId) -> Path<ConsumerGroupState> {
    Path::new(Tag::Consumer).number(stream.0)
}

pub fn consumer(stream: LogId, id: ConsumerId) -> Path<ConsumerGroupState> {
    consumers(stream).number(id.0.cast_unsigned())
}

pub fn idempotency_record(stream: LogId, key: &str) -> Path<IdempotencyRecord> {
    Path::new(Tag::IdempotencyRecord).of_stream(stream, key)
}

/// A second copy of every idempotency record, ordered by time, through which expired records are found.
pub fn all_idempotency_records() -> Path<IdempotencyRecord> {
    Path::new(Tag::IdempotencyRecordByTime)
}

pub fn idempotency_records_at(time_ms: u64) -> Path<IdempotencyRecord> {
    all_idempotency_records().number(time_ms)
}

impl Path<IdempotencyRecord> {
    pub fn of_stream(self, stream: LogId, key: &str) -> Self {
        self.number(stream.0).name(key)
    }
}

pub fn all_topics() -> Path<TopicRecord> {
    Path::new(Tag::Topic)
}

pub fn topics(namespace: &Namespace) -> Path<TopicRecord> {
    all_topics().name(namespace.as_str())
}

pub fn topic(id: &StreamId) -> Path<TopicRecord> {
    topics(&id.namespace).name(id.name.as_str())
}
