//! The keys of external brokers, and of the state of each topic that is linked to a broker.

use super::path::Path;
use super::tag::Tag;
use crate::model::names::{Name, Namespace};
use crate::storage::engine::store::LogId;
use crate::storage::records::brokers::{BrokerRecord, Fingerprint, LinkTaskState, MirrorProgress, PublishProgress};

pub fn all_brokers() -> Path<BrokerRecord> {
    Path::new(Tag::Broker)
}

pub fn brokers(namespace: &Namespace) -> Path<BrokerRecord> {
    all_brokers().name(namespace.as_str())
}

pub fn broker(namespace: &Namespace, name: &Name) -> Path<BrokerRecord> {
    brokers(namespace).name(name.as_str())
}

/// The prefix of all state of a linked topic. Each kind of state below it has a type of its own.
pub fn link_state<T>(outbox: LogId) -> Path<T> {
    Path::new(Tag::LinkState).number(outbox.0)
}

pub fn inbound(outbox: LogId) -> Path<LinkTaskState<MirrorProgress>> {
    link_state(outbox).name("in")
}

pub fn outbound(outbox: LogId) -> Path<LinkTaskState<PublishProgress>> {
    link_state(outbox).name("out")
}

/// The fingerprints of records that were read from one partition, oldest first.
pub fn fingerprints(outbox: LogId, partition: usize) -> Path<Vec<Fingerprint>> {
    link_state(outbox).name("fingerprints").number(partition as u64)
}

/// A marker that exists while the deletion of a topic waits for the topic's tasks to end.
pub fn closing(outbox: LogId) -> Path<()> {
    link_state(outbox).name("closing")
}

/// Counts the replays and deletions of a topic's dead letters, so that two of them conflict.
pub fn link_dead_letter_moves(outbox: LogId) -> Path<u64> {
    link_state(outbox).name("moves")
}
