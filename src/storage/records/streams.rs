//! Streams, and the topics that are built on them.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::brokers::BrokerLink;
use crate::model::clock::{TimeMs, Ttl};
use crate::model::error::quoted;
use crate::model::event::{Entry, Offset};
use crate::model::key_groups::key_group_of;
use crate::model::names::{Name, StreamId};
use crate::model::table_schema::StreamSchema;
use crate::storage::engine::store::LogId;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StreamRecord {
    pub id: StreamId,
    pub log: LogId,
    pub ttl: Ttl,
    /// The oldest chunks are trimmed once the newer chunks hold this many bytes.
    pub bytes_max: Option<u64>,
    /// The outbox of a topic on an external broker, whose `log` is only a mirror.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outbox: Option<LogId>,
    /// The columns that `CREATE STREAM` has declared. Appends are not checked against them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schema: Option<Arc<StreamSchema>>,
}

impl StreamRecord {
    /// A number that no other stream has or had, even under the same name.
    pub fn generation(&self) -> u64 {
        self.log.0
    }

    /// The log that writers append to.
    pub fn written_log(&self) -> LogId {
        self.outbox.unwrap_or(self.log)
    }

    pub fn keeps_all(&self) -> bool {
        self.ttl == Ttl::INFINITE && self.bytes_max.is_none()
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TopicRecord {
    pub id: StreamId,
    pub name: String,
    /// The topic's latest names, the current name included, each with the time from which it held.
    pub(in crate::storage) names: Vec<(TimeMs, String)>,
    pub modified_ms: TimeMs,
    /// Each number of partitions that the topic has had, with the offset from which that number holds.
    #[serde(rename = "eras")]
    pub partition_counts: Vec<(Offset, u32)>,
    /// A greater number of partitions whose offset is not in this record yet. Readers add it before they go on; see
    /// [`crate::storage::catalog::topics::finish_growth`].
    pub growing_to: Option<u32>,
    /// The link of a topic that is on an external broker.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub link: Option<BrokerLink>,
}

impl fmt::Display for TopicRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "topic {}", quoted(&self.name))
    }
}

impl TopicRecord {
    pub fn partitions(&self) -> u32 {
        self.growing_to.or(self.partition_counts.last().map(|(_, count)| *count)).unwrap_or(1)
    }

    /// The partition of an event whose chunk is not split: one of a topic with a single partition, or one that a
    /// release without physical partitions has stored.
    pub fn partition_of(&self, entry: &Entry<'_>) -> u32 {
        let count =
            self.partition_counts.iter().rfind(|(from, _)| *from <= entry.offset).map_or(1, |(_, count)| *count);
        (entry.record.key.map_or(entry.offset, |key| key_group_of(Some(key))) % u64::from(count)) as u32
    }
}

/// The topics that a run means by the names after `topic:`.
pub type TopicBindings = BTreeMap<String, Vec<Name>>;
