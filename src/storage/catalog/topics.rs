//! Topics. A topic is a stream named by its id, with a label. Its partitions are those of the stream's log, and its
//! record also has the offset at which each number of them began, where sinks wait for each other.

use uuid::Uuid;

use super::{brokers, streams};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::{Name, Namespace, StreamId};
use crate::storage::engine::store::LogOp;
use crate::storage::records::keys;
use crate::storage::records::streams::{StreamRecord, TopicBindings, TopicRecord};
use crate::storage::txn::Txn;
use crate::storage::{log, metadata};

const NAMES_KEPT: usize = 16;
const COUNT_NAME: &str = "numberOfPartitions";

pub fn get(txn: &mut Txn, namespace: &Namespace, id: &str) -> Result<TopicRecord> {
    let found =
        Name::parse("topic", id).ok().map(|name| txn.load(&keys::topic(&namespace.stream(name)))).transpose()?;
    found.flatten().ok_or_else(|| Error::not_found(format!("topic {} does not exist", quoted(id))))
}

/// Finds a topic by its id, or by a name that no other topic has.
pub fn find(txn: &mut Txn, namespace: &Namespace, id_or_name: &str) -> Result<TopicRecord> {
    find_as_of(txn, namespace, id_or_name, TimeMs::MAX)
}

/// Like [`find`], but a topic that had the name at `time_ms` wins over a topic that has the name now.
pub fn find_as_of(txn: &mut Txn, namespace: &Namespace, id_or_name: &str, time_ms: TimeMs) -> Result<TopicRecord> {
    get(txn, namespace, id_or_name).or_else(|missing| {
        let had_name = |topic: &TopicRecord| {
            topic.names.iter().rfind(|(since_ms, _)| *since_ms <= time_ms).is_some_and(|(_, name)| name == id_or_name)
        };
        let (mut named, others): (Vec<_>, Vec<_>) =
            txn.load_all(&keys::topics(namespace))?.into_iter().partition(had_name);
        if named.is_empty() {
            named.extend(others.into_iter().filter(|topic| topic.name == id_or_name));
        }
        if named.len() > 1 {
            let ids = listed(named.iter().map(|topic| &topic.id.name));
            return Err(Error::invalid(format!(
                "several topics are named {}; use one of the ids {ids}",
                quoted(id_or_name)
            )));
        }
        named.pop().ok_or(missing)
    })
}

/// The streams behind `topic:name`.
pub fn resolve(
    txn: &mut Txn,
    namespace: &Namespace,
    bindings: &TopicBindings,
    name: &str,
) -> Result<Vec<StreamRecord>> {
    let ids =
        bindings.get(name).cloned().map_or_else(|| find(txn, namespace, name).map(|topic| vec![topic.id.name]), Ok)?;
    ids.into_iter().map(|id| streams::get(txn, &namespace.stream(id))).collect()
}

pub fn create(
    txn: &mut Txn,
    namespace: &Namespace,
    name: &str,
    partitions: u32,
    now_ms: TimeMs,
) -> Result<TopicRecord> {
    streams::check_partitions(COUNT_NAME, partitions, 1)?;
    let id = namespace.stream(Name::parse("topic", &Uuid::new_v4().to_string())?);
    let topic = TopicRecord {
        id,
        name: name.to_owned(),
        names: vec![(now_ms, name.to_owned())],
        modified_ms: now_ms,
        partition_counts: vec![(0, partitions)],
        growing_to: None,
        link: None,
    };
    txn.save(&keys::topic(&topic.id), &topic);
    streams::create(txn, &topic.id, now_ms)?;
    partition_log(txn, &topic).map(|()| topic)
}

/// Gives the topic's log the topic's number of partitions, if it has fewer.
fn partition_log(txn: &mut Txn, topic: &TopicRecord) -> Result<()> {
    let (log, count) = (streams::get(txn, &topic.id)?.log, topic.partitions());
    if count > txn.snapshot().partitions(log)?.count() {
        txn.change_log(log, LogOp::Partition { count });
    }
    Ok(())
}

/// Partitions the logs of the topics that an earlier release has created. New events go to the partitions that
/// [`TopicRecord::partition_of`] gives, so the topics' readers notice no difference, whenever this commits.
pub fn partition_earlier_logs(txn: &mut Txn) -> Result<()> {
    txn.load_all(&keys::all_topics())?.iter().try_for_each(|topic| partition_log(txn, topic))
}

pub fn update(
    txn: &mut Txn,
    mut topic: TopicRecord,
    name: Option<&str>,
    partitions: Option<u32>,
    now_ms: TimeMs,
) -> Result<TopicRecord> {
    if let Some(count) = partitions.filter(|count| *count != topic.partitions()) {
        streams::check_partitions(COUNT_NAME, count, topic.partitions())?;
        note_growth(txn, &mut topic)?;
        topic.growing_to = Some(count);
        partition_log(txn, &topic)?;
    }
    if let Some(name) = name.filter(|name| *name != topic.name) {
        topic.name = topic.names.push_mut((now_ms, name.to_owned())).1.clone();
        topic.names.drain(..topic.names.len().saturating_sub(NAMES_KEPT));
    }
    topic.modified_ms = now_ms;
    txn.save(&keys::topic(&topic.id), &topic);
    streams::describe(txn, &topic.id, now_ms).map(|()| topic)
}

/// Stores the offset from which the number of partitions in `growing_to` holds. This takes a commit after that of
/// [`update`], because that commit decides the offset.
pub fn finish_growth(txn: &mut Txn, id: &StreamId) -> Result<()> {
    if let Some(mut topic) = txn.load(&keys::topic(id))?.filter(|topic| topic.growing_to.is_some()) {
        note_growth(txn, &mut topic)?;
        txn.save(&keys::topic(id), &topic);
    }
    Ok(())
}

fn note_growth(txn: &mut Txn, topic: &mut TopicRecord) -> Result<()> {
    let Some(count) = topic.growing_to.take() else { return Ok(()) };
    let log = streams::get(txn, &topic.id)?.log;
    let partitions = txn.snapshot().partitions(log)?;
    // An earlier release has left the log as it was. Its readers wait for this offset, so the log's end will do.
    let since = if partitions.count() == count { partitions.since } else { log::state(&**txn.snapshot(), log)?.end };
    topic.partition_counts.push((since, count));
    Ok(())
}

pub fn delete(txn: &mut Txn, id: &StreamId) -> Result<()> {
    let (namespace, mut users) = (&id.namespace, Vec::new());
    for run in txn.load_all(&keys::runs(namespace))? {
        users.extend(run.topics.values().flatten().any(|topic| *topic == id.name).then(|| run.program.to_string()));
    }
    for connector in txn.load_all(&keys::connectors(namespace))? {
        users.extend(connector.run.as_ref().filter(|run| run.topics.contains(&id.name)).map(|_| connector.to_string()));
    }
    if !users.is_empty() {
        let topic = get(txn, namespace, id.name.as_str())?;
        return Err(Error::conflict(format!("{topic} is in use; first stop {}", listed(users))));
    }
    metadata::of_stream(txn, id).and_then(|topic| metadata::forget(txn, &topic))?;
    txn.load(&keys::topic(id))?.map_or(Ok(()), |topic| brokers::detach(txn, &topic))?;
    txn.delete(keys::topic(id).bytes());
    streams::delete(txn, id)
}
