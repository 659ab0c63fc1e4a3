//! External brokers, the links of topics to them, and how far each link has mirrored and published.

use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::event::Offset;
use crate::model::names::{Name, Namespace};
use crate::storage::engine::store::{LogId, LogState};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum BrokerKind {
    Kafka,
    Nats,
}

/// It has no `Debug`, since it holds secrets.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BrokerRecord {
    pub namespace: Namespace,
    pub name: Name,
    pub kind: BrokerKind,
    /// Each a host and a port.
    pub addresses: Vec<String>,
    pub tls: bool,
    pub login: Option<BrokerLogin>,
    pub modified_ms: TimeMs,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum BrokerLogin {
    /// Only Kafka has a mechanism, that of SASL.
    Password {
        user: String,
        password: String,
        mechanism: Option<String>,
    },
    Token(String),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BrokerLink {
    pub broker: Name,
    /// The name of the Kafka topic or the JetStream stream.
    pub remote: String,
    pub replications: u32,
    pub is_adopted: bool,
    pub outbox: LogId,
    pub dead_letters: LogId,
}

/// All that one of a topic's two tasks knows.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkTaskState<T> {
    /// Tells the task's current life from every other.
    pub epoch: Uuid,
    /// Why it is not getting on, until it does again.
    pub error: Option<String>,
    pub progress: T,
}

/// Orders a topic's writes: when one reached the outbox, and where. The time comes first, so that writes to a store
/// that was restored from a copy, whose offsets repeat, still count as new.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct OutboxSerial(pub TimeMs, pub Offset);

/// How far one ordered log of the broker is mirrored: a Kafka partition, or a whole JetStream stream.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PartitionProgress {
    /// The broker's offset or sequence number to read next; `None` for its oldest.
    pub next: Option<u64>,
    /// The broker's time of the record before that.
    pub read_ms: TimeMs,
    /// The broker's end when it was last asked, or 0 if it held nothing.
    pub end: u64,
    /// The last of the topic's own writes that was mirrored from here.
    pub newest_own: Option<OutboxSerial>,
    /// The broker has lost records, and the newest one that it still has is not yet found.
    #[serde(default)]
    pub is_stepping_back: bool,
    /// After a step back, records before this offset may have been read already.
    #[serde(default)]
    pub reread_before: u64,
}

/// The offset of a record on the broker, and a hash of what it held.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(pub u64, pub u32);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct MirrorProgress {
    #[serde(rename = "lanes")]
    pub partitions: Vec<PartitionProgress>,
    /// Offsets that the broker had dropped before they were read.
    pub missed: u64,
    /// How often a lane was found to have lost records that were read from it.
    #[serde(default)]
    pub rewinds: u64,
}

impl MirrorProgress {
    pub fn lag(&self) -> u64 {
        self.partitions.iter().map(|partition| partition.end.saturating_sub(partition.next.unwrap_or(0))).sum()
    }
}

/// Over how many partitions the outbox is spread. It is stored so that a record which is published again goes where
/// it went before.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PublishProgress {
    pub partitions: u32,
    /// A greater number, and the offset in the outbox from which it holds.
    pub growth: Option<(Offset, u32)>,
    /// The broker has acknowledged the outbox up to here. Those records stay in it until they are mirrored.
    #[serde(default)]
    pub published: Offset,
}

impl PublishProgress {
    /// The offsets of the outbox that have yet to be published.
    pub fn unpublished(&self, outbox: &LogState) -> Range<Offset> {
        self.published.clamp(outbox.start, outbox.end)..outbox.end
    }
}
