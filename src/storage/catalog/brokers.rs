//! External brokers, and what ties a topic to one. Such a topic's log is a mirror of the broker's topic, and its
//! writers append to an outbox.

use serde::de::DeserializeOwned;

use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::{Name, Namespace};
use crate::storage::engine::store::{LogId, LogOp};
use crate::storage::records::brokers::{BrokerLink, BrokerRecord, LinkTaskState, PublishProgress};
use crate::storage::records::keys::{self, Path};
use crate::storage::records::streams::TopicRecord;
use crate::storage::txn::Txn;

/// The limit on linked topics. Each has two threads, and the threads of its clients.
const LINKS_MAX: usize = 128;

pub fn task_state<T: DeserializeOwned>(txn: &mut Txn, path: &Path<LinkTaskState<T>>) -> Result<LinkTaskState<T>> {
    txn.load(path)?.ok_or_else(|| Error::not_found("the topic has been deleted"))
}

pub fn get(txn: &mut Txn, namespace: &Namespace, name: &str) -> Result<BrokerRecord> {
    let found = Name::parse("broker", name).ok().map(|name| txn.load(&keys::broker(namespace, &name))).transpose()?;
    found.flatten().ok_or_else(|| Error::not_found(format!("there is no cluster {}", quoted(name))))
}

pub fn delete(txn: &mut Txn, broker: &BrokerRecord) -> Result<()> {
    let mut topics = txn.load_all(&keys::topics(&broker.namespace))?;
    topics.retain(|topic| topic.link.as_ref().is_some_and(|link| link.broker == broker.name));
    if !topics.is_empty() {
        let names = listed(topics.iter().map(|topic| quoted(&topic.name)));
        return Err(Error::conflict(format!("broker {} is in use; first delete the topics {names}", broker.name)));
    }
    txn.delete(keys::broker(&broker.namespace, &broker.name).bytes());
    Ok(())
}

/// A topic as its broker has it.
#[derive(Debug, Clone)]
pub struct RemoteTopic {
    pub broker: Name,
    pub name: String,
    pub partitions: u32,
    pub replications: u32,
    pub is_adopted: bool,
}

/// Puts a topic that this transaction has created on a broker.
pub fn attach(txn: &mut Txn, topic: &mut TopicRecord, remote: &RemoteTopic) -> Result<()> {
    let RemoteTopic { broker, name: remote, partitions, replications, is_adopted } = remote.clone();
    get(txn, &topic.id.namespace, broker.as_str())?;
    if txn.load_all(&keys::all_topics())?.iter().filter(|other| other.link.is_some()).count() >= LINKS_MAX {
        return Err(Error::conflict(format!("a server may have {LINKS_MAX} topics on external brokers")));
    }
    let (outbox, dead_letters) = (txn.create_log()?, txn.create_log()?);
    topic.link = Some(BrokerLink { broker, remote, replications, is_adopted, outbox, dead_letters });
    txn.save(&keys::topic(&topic.id), topic);
    let mut stream = super::streams::get(txn, &topic.id)?;
    stream.outbox = Some(outbox);
    txn.save(&keys::stream(&topic.id), &stream);
    txn.save(&keys::inbound(outbox), &LinkTaskState::default());
    txn.save(
        &keys::outbound(outbox),
        &LinkTaskState {
            progress: PublishProgress { partitions, ..PublishProgress::default() },
            ..LinkTaskState::default()
        },
    );
    Ok(())
}

/// Drops the link of a topic that is being deleted. The topic's tasks can commit nothing after this.
pub fn detach(txn: &mut Txn, topic: &TopicRecord) -> Result<()> {
    let Some(link) = &topic.link else { return Ok(()) };
    txn.change_log(link.outbox, LogOp::Drop);
    txn.change_log(link.dead_letters, LogOp::Drop);
    txn.delete_range(keys::link_state::<()>(link.outbox).range())
}

/// Tells a waiting deletion that the topic's tasks have ended.
pub fn finish_closing(txn: &mut Txn, outbox: LogId) -> Result<()> {
    if txn.load(&keys::closing(outbox))?.is_some() {
        txn.delete(keys::closing(outbox).bytes());
    }
    Ok(())
}

/// Removes the brokers and links of a namespace that is being deleted. The topics on the brokers stay.
pub fn forget(txn: &mut Txn, namespace: &Namespace) -> Result<()> {
    txn.load_all(&keys::topics(namespace))?.iter().try_for_each(|topic| detach(txn, topic))?;
    txn.delete_range(keys::brokers(namespace).range())
}
