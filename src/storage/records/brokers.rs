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

/// An external broker. The type has no `Debug`, since it holds secrets.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BrokerRecord {
    pub namespace: Namespace,
    pub name: Name,
    pub kind: BrokerKind,
    /// The broker's addresses, each a host and a port.
    pub addresses: Vec<String>,
    pub tls: bool,
    pub login: Option<BrokerLogin>,
    pub modified_ms: TimeMs,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum BrokerLogin {
    /// Only Kafka has a `mechanism`, which names a SASL mechanism.
    Password {
        user: String,
        password: String,
        mechanism: Option<String>,
    },
    Token(String),
}

/// Ties a topic to a topic on an external broker.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BrokerLink {
    pub broker: Name,
    /// The name of the Kafka topic or the JetStream stream.
    pub remote: String,
    pub replications: u32,
    /// Whether the broker's topic existed before the link. Deleting the topic here leaves an adopted topic on the
    /// broker.
    pub is_adopted: bool,
    pub outbox: LogId,
    pub dead_letters: LogId,
}

/// The stored state of one of a linked topic's two tasks: the inbound task mirrors, and the outbound task publishes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkTaskState<T> {
    /// Tells the task's current incarnation from every other.
    pub epoch: Uuid,
    /// Why the task is making no progress. It is cleared once the task does.
    pub error: Option<String>,
    pub progress: T,
}

/// Orders a topic's writes by their time and their offset in the outbox. The time comes first, so that writes to a
/// store that was restored from a backup, whose offsets repeat, still count as new.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct OutboxSerial(pub TimeMs, pub Offset);

/// How far one ordered log of the broker is mirrored: a Kafka partition, or a whole JetStream stream.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PartitionProgress {
    /// The broker's offset or sequence number to read next. `None` means the oldest that the broker has.
    pub next: Option<u64>,
    /// The broker's time of the record before `next`.
    pub read_ms: TimeMs,
    /// The partition's end when the broker was last asked, or 0 if the partition held nothing.
    pub end: u64,
    /// The last of the topic's own writes that was mirrored from this partition.
    pub newest_own: Option<OutboxSerial>,
    /// Whether the broker has lost records, and the newest record that it still has is not yet found.
    #[serde(default)]
    pub is_stepping_back: bool,
    /// After a step back, records before this offset may have been read already.
    #[serde(default)]
    pub reread_before: u64,
}

/// The offset of a record on the broker, and a hash of the record's content.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(pub u64, pub u32);

/// How far the inbound task has mirrored the broker's topic.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct MirrorProgress {
    #[serde(rename = "lanes")]
    pub partitions: Vec<PartitionProgress>,
    /// How many offsets the broker had dropped before they were read.
    pub missed: u64,
    /// How often a partition was found to have lost records that were read from it.
    #[serde(default)]
    pub rewinds: u64,
}

impl MirrorProgress {
    pub fn lag(&self) -> u64 {
        self.partitions.iter().map(|partition| partition.end.saturating_sub(partition.next.unwrap_or(0))).sum()
    }
}

/// How far the outbound task has published the outbox, and to how many partitions. The number of partitions is stored
/// so that a record which is published again goes where it went before.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PublishProgress {
    pub partitions: u32,
    /// An offset in the outbox, and the greater number of partitions that holds from that offset on.
    pub growth: Option<(Offset, u32)>,
    /// The offset up to which the broker has acknowledged the outbox. Those records stay in the outbox until they are
    /// mirrored.
    #[serde(default)]
    pub published: Offset,
}

impl PublishProgress {
    /// The offsets of the outbox that have yet to be published.
    pub fn unpublished(&self, outbox: &LogState) -> Range<Offset> {
        self.published.clamp(outbox.start, outbox.end)..outbox.end
    }
}
