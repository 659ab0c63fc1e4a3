//! The operations that only a topic on an external broker has. A change is first tried on a snapshot, so that the
//! broker is not touched for a request that would be refused here.

use std::time::Duration;

use super::brokers as clusters;
use super::brokers::with_client;
use crate::actors::root::Root;
use crate::connectors::brokers::check_topic_name;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::key_groups::KEY_GROUPS;
use crate::model::names::Namespace;
use crate::storage::catalog::brokers::{self, RemoteTopic};
use crate::storage::catalog::{outbox, topics};
use crate::storage::log;
use crate::storage::log::pages::LogPages;
use crate::storage::records::brokers::{BrokerLink, BrokerRecord};
use crate::storage::records::keys;
use crate::storage::records::streams::TopicRecord;
use crate::storage::txn::Txn;

/// Bounds the wait for a topic's tasks to end, since no node reports their end if none was running them.
const CLOSE_WAIT: Duration = Duration::from_secs(5);

/// A topic to create on a broker, or to adopt from it.
pub struct BrokerTopicSpec {
    pub name: String,
    pub broker: String,
    pub remote: String,
    pub partitions: Option<u32>,
    pub replications: Option<u32>,
    pub adopts: bool,
}

pub struct Status {
    /// Offsets on the broker that are not in the mirror.
    pub mirror_lag: u64,
    /// Records that have yet to be published.
    pub outbox_lag: u64,
    pub missed: u64,
    pub rewinds: u64,
    pub dead_letters: u64,
    pub error: Option<String>,
}

/// `None` for a topic that is on no broker, or is gone.
pub fn status(root: &Root, topic: &TopicRecord) -> Result<Option<Status>> {
    status_in(&mut root.database.read(), topic)
}

pub fn status_in(txn: &mut Txn, topic: &TopicRecord) -> Result<Option<Status>> {
    let Some(link) = &topic.link else { return Ok(None) };
    let Some((inbound, outbound)) = txn.load(&keys::inbound(link.outbox))?.zip(txn.load(&keys::outbound(link.outbox))?)
    else {
        return Ok(None);
    };
    let unpublished = outbound.progress.unpublished(&log::state(&**txn.snapshot(), link.outbox)?);
    Ok(Some(Status {
        mirror_lag: inbound.progress.lag(),
        outbox_lag: unpublished.end - unpublished.start,
        missed: inbound.progress.missed,
        rewinds: inbound.progress.rewinds,
        dead_letters: log::state(&**txn.snapshot(), link.dead_letters)?.len(),
        error: outbound.error.or(inbound.error),
    }))
}

/// The statuses of the topics on brokers, in every namespace.
pub fn statuses(root: &Root) -> Result<Vec<(TopicRecord, Status)>> {
    let (mut txn, mut all) = (root.database.read(), Vec::new());
    for topic in txn.load_all(&keys::all_topics())? {
        all.extend(status_in(&mut txn, &topic)?.map(|status| (topic, status)));
    }
    Ok(all)
}

pub async fn create(root: &Root, namespace: &Namespace, spec: BrokerTopicSpec) -> Result<TopicRecord> {
    let broker = clusters::get(root, namespace, &spec.broker)
        .map_err(|error| Error::invalid(format!("brokerClusterName: {error}")))?;
    check_topic_name(broker.kind, &spec.remote)?;
    let mut remote = RemoteTopic {
        broker: broker.name.clone(),
        name: spec.remote.clone(),
        partitions: spec.partitions.unwrap_or(1),
        replications: spec.replications.unwrap_or(1),
        is_adopted: spec.adopts,
    };
    let record = |txn: &mut Txn, partitions: u32, remote: &RemoteTopic| {
        let mut topic = topics::create(txn, namespace, &spec.name, partitions, root.clock.now_ms())?;
        brokers::attach(txn, &mut topic, remote).map(|()| topic)
    };
    record(&mut root.database.read(), remote.partitions, &remote)?;
    let asked = remote.clone();
    let existing = with_client(root, &broker, move |client| match (client.describe(&asked.name)?, asked.is_adopted) {
        (None, false) => client.create(&asked.name, asked.partitions, asked.replications).map(|()| None),
        (None, true) => Err(Error::invalid(format!("there is no topic {} to adopt", asked.name))),
        (Some(_), false) => Err(Error::conflict(format!("the topic {} exists; set adopt to use it", asked.name))),
        (described, true) => Ok(described),
    });
    if let Some(described) = existing.await? {
        (remote.partitions, remote.replications) =
            (described.partitions.unwrap_or(remote.partitions), described.replications);
        check_same("numberOfPartitions", spec.partitions, remote.partitions)?;
        check_same("numberOfReplications", spec.replications, remote.replications)?;
    }
    root.database.transact(|txn| record(txn, remote.partitions.min(KEY_GROUPS as u32), &remote)).await
}

pub fn check_same(member: &str, given: Option<u32>, actual: u32) -> Result<()> {
    given
        .filter(|given| *given != actual)
        .map_or(Ok(()), |given| Err(Error::invalid(format!("{member} is {actual} on the broker, not {given}"))))
}

/// Adds partitions on the broker, if the topic is on one.
pub async fn grow(root: &Root, topic: &TopicRecord, partitions: u32) -> Result<()> {
    let Some(BrokerLink { broker, remote, .. }) = topic.link.clone().filter(|_| partitions != topic.partitions())
    else {
        return Ok(());
    };
    topics::update(&mut root.database.read(), topic.clone(), None, Some(partitions), root.clock.now_ms())?;
    let broker = clusters::get(root, &topic.id.namespace, broker.as_str())?;
    with_client(root, &broker, move |client| client.grow(&remote, partitions)).await
}

/// The deletion of a topic on its broker. Only a topic that was created there by this server is deleted, not an adopted
/// one.
pub struct RemoteTopicDeletion(BrokerRecord, BrokerLink);

impl RemoteTopicDeletion {
    /// Fails if the broker does not answer.
    pub async fn prepare(root: &Root, topic: &TopicRecord) -> Result<Option<Self>> {
        let Some(link) = topic.link.clone().filter(|link| !link.is_adopted) else { return Ok(None) };
        topics::delete(&mut root.database.read(), &topic.id)?;
        let broker = clusters::get(root, &topic.id.namespace, link.broker.as_str())?;
        with_client(root, &broker, |_| Ok(())).await.map(|()| Some(Self(broker, link)))
    }

    /// Marks the topic's tasks as closing, in the transaction that deletes the topic.
    pub fn announce(&self, txn: &mut Txn) {
        txn.save(&keys::closing(self.1.outbox), &());
    }

    /// The tasks end first, on whichever node they run: librdkafka 2.16 crashes at Tansu's answer to a fetch from a
    /// deleted topic.
    pub async fn finish(self, root: &Root) -> Result<()> {
        let (Self(broker, BrokerLink { remote, outbox, .. }), database) = (self, &root.database);
        let left = format!("the topic is deleted here, but {remote} is left on the broker");
        let closed = async {
            let mut changed = database.watch(&keys::closing(outbox));
            while database.read().load(&keys::closing(outbox)).is_ok_and(|marker| marker.is_some()) {
                let _ = changed.changed().await;
            }
        };
        if tokio::time::timeout(CLOSE_WAIT, closed).await.is_err() {
            database.transact(|txn| brokers::finish_closing(txn, outbox)).await.map_err(|error| error.at(&left))?;
        }
        with_client(root, &broker, move |client| client.delete(&remote)).await.map_err(|error| error.at(&left))
    }
}

/// An adopted topic lives on, so those who wrote to it expect their records to arrive.
pub fn check_all_published(txn: &mut Txn, topic: &TopicRecord) -> Result<()> {
    let is_adopted = topic.link.as_ref().is_some_and(|link| link.is_adopted);
    // The tasks' records change all the time, and the deletion must not conflict with them.
    let Some(status) = status_in(&mut txn.untracked(), topic)?.filter(|_| is_adopted) else { return Ok(()) };
    match status.outbox_lag + status.dead_letters {
        0 => Ok(()),
        count => Err(Error::conflict(format!(
            "{count} records of the outbox and the dead letters have not reached the broker; ?force=true drops them"
        ))),
    }
}

fn link_of(txn: &mut Txn, namespace: &Namespace, name: &str) -> Result<(TopicRecord, BrokerLink)> {
    let topic = topics::find(txn, namespace, name)?;
    let link =
        topic.link.clone().ok_or_else(|| Error::invalid("only a topic on an external broker has dead letters"))?;
    Ok((topic, link))
}

pub fn dead_letters(root: &Root, namespace: &Namespace, name: &str, from: Offset, limit: u64) -> Result<LogPages> {
    let mut txn = root.database.read();
    let log = link_of(&mut txn, namespace, name)?.1.dead_letters;
    let state = log::state(&**txn.snapshot(), log)?;
    let from = from.max(state.start);
    Ok(LogPages::new(root.database.clone(), log, from..state.end.min(from.saturating_add(limit))))
}

/// Replays or deletes the dead letters that there are now, and returns how many.
pub async fn take_dead_letters(root: &Root, namespace: &Namespace, name: &str, replays: bool) -> Result<u64> {
    let (topic, link) = link_of(&mut root.database.read(), namespace, name)?;
    let (end, mut total) = (log::state(&*root.database.store().snapshot(), link.dead_letters)?.end, 0);
    let take_some = |txn: &mut Txn| {
        topics::get(txn, namespace, topic.id.name.as_str())?;
        if replays && log::state(&**txn.snapshot(), link.dead_letters)?.start < end {
            outbox::check_capacity(&**txn.snapshot(), &topic.id, link.outbox, root.settings.outbox_bytes_max)?;
        }
        outbox::take_dead_letters(txn, &link, end, replays)
    };
    while let count @ 1.. = root.database.transact(take_some).await? {
        total += count;
    }
    Ok(total)
}
