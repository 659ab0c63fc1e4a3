//! What Flowstead needs of a broker. `kafka.rs` and `nats.rs` implement these traits.

use std::ops::Range;
use std::time::Duration;

use super::message::{IncomingRecord, OutgoingRecord};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};
use crate::storage::records::brokers::BrokerKind;

/// The most that is read or published for one commit. One record may be larger.
pub const BATCH_BYTES: usize = 4 << 20;
/// JetStream allows no more in an atomic batch.
pub const BATCH_RECORDS_MAX: usize = 1000;

#[derive(Debug, Clone, Copy)]
pub struct TopicDescription {
    /// `None` for JetStream, whose streams have no number of partitions.
    pub partitions: Option<u32>,
    pub replications: u32,
}

/// The range of offsets that a broker holds in each partition of a topic.
pub struct TopicOffsets {
    pub partitions: Vec<Range<u64>>,
    /// When the topic was created, by the broker's clock, if the broker tells.
    pub created_ms: Option<TimeMs>,
}

/// An error of the kind `Unavailable` means that the broker did not answer, and `Invalid` that it said no.
pub trait BrokerClient {
    /// `None` if there is no such topic.
    fn describe(&self, topic: &str) -> Result<Option<TopicDescription>>;

    fn create(&self, topic: &str, partitions: u32, replications: u32) -> Result<()>;

    /// Raises the number of partitions. Does nothing to a topic that has as many already.
    fn grow(&self, topic: &str, partitions: u32) -> Result<()>;

    /// Does nothing if there is no such topic.
    fn delete(&self, topic: &str) -> Result<()>;

    fn fetch_offsets(&self, topic: &str) -> Result<TopicOffsets>;

    /// For a broker that may report its ends too low: raises each partition's end as far as it holds records, but no
    /// further than needed to reach the partition's offset in `wanted`.
    fn confirm_ends(&self, _topic: &str, _survey: &mut TopicOffsets, _wanted: &[u64]) -> Result<()> {
        Ok(())
    }

    /// Reads each partition from an offset on.
    fn reader(&self, topic: &str, from: &[u64]) -> Result<Box<dyn Reader + '_>>;

    fn writer(&self, topic: &str) -> Result<Box<dyn Writer + '_>>;
}

pub trait Reader {
    /// Waits up to `wait` for a record, and adds those that have arrived, in the order of each partition. It fails when
    /// the broker may have lost records: with NATS at a lost connection, and with Kafka when the client reports that or
    /// a truncation.
    fn read(&mut self, wait: Duration, records: &mut Vec<IncomingRecord>) -> Result<()>;

    /// Each partition with the offset that the reader has reached, which is past any offsets that hold no record.
    /// `offsets` must have been fetched since the last read.
    fn reached(&self, offsets: Option<&TopicOffsets>) -> Result<Vec<(usize, u64)>>;
}

pub trait Writer {
    /// After an error the writer is of no further use. It fails rather than add to a broker that may have lost what it
    /// wrote before. Kafka sees to that by the producer's sequence numbers, as long as it remembers the producer.
    fn publish(&mut self, records: &[OutgoingRecord]) -> Result<Published>;
}

pub enum Published {
    /// The broker has stored this many records from the front, at least one.
    Stored(usize),
    /// The broker will never accept these records together. If there is only one, it will never accept that record.
    Refused(String),
}

/// Fails unless the broker can use the name for a topic, and in its subjects or file names.
pub fn check_topic_name(kind: BrokerKind, name: &str) -> Result<()> {
    let marks = if kind == BrokerKind::Kafka { "-_." } else { "-_" };
    if (1..250).contains(&name.len()) && name.chars().all(|char| char.is_ascii_alphanumeric() || marks.contains(char)) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{} can't name a topic on this broker; give a brokerTopicName of 1 to 249 letters, digits and {marks}",
        quoted(name)
    )))
}

pub fn no_such_topic(topic: &str) -> Error {
    Error::invalid(format!("the broker has no topic {topic}"))
}
