//! Creates, changes and deletes topics. Their events are a stream's.

use std::collections::HashMap;

use super::broker_topics::{self, RemoteTopicDeletion};
use crate::actors::root::Root;
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::meters::MetricPath;
use crate::model::names::Namespace;
use crate::storage::catalog::topics;
use crate::storage::records::keys;
use crate::storage::records::streams::TopicRecord;
use crate::storage::txn::Txn;

pub fn list(root: &Root, namespace: &Namespace) -> Result<Vec<TopicRecord>> {
    root.database.read().load_all(&keys::topics(namespace))
}

pub fn get(root: &Root, namespace: &Namespace, id: &str) -> Result<TopicRecord> {
    by_id(&mut root.database.read(), namespace, id)
}

fn by_id(txn: &mut Txn, namespace: &Namespace, id: &str) -> Result<TopicRecord> {
    topics::get(txn, namespace, id).or_else(|missing| {
        let all = txn.load_all(&keys::topics(namespace))?;
        let ids: Vec<_> = all.iter().filter(|topic| topic.name == id).map(|topic| &topic.id.name).collect();
        let named = |ids| Error::not_found(format!("{} is a topic's name; use its id here: {ids}", quoted(id)));
        Err(if ids.is_empty() { missing } else { named(listed(ids)) })
    })
}

/// The name of each topic, by the `topic:ID` that a dead letter has for it.
pub fn names_by_source(root: &Root, namespace: &Namespace) -> Result<HashMap<String, String>> {
    let topics = root.database.read().load_all(&keys::topics(namespace))?;
    Ok(topics.into_iter().map(|topic| (format!("topic:{}", topic.id.name), topic.name)).collect())
}

/// Finds a topic by its id or its name.
pub fn find(root: &Root, namespace: &Namespace, name: &str) -> Result<TopicRecord> {
    topics::find(&mut root.database.read(), namespace, name)
}

pub async fn create(root: &Root, namespace: &Namespace, name: &str, partitions: u32) -> Result<TopicRecord> {
    root.database.transact(|txn| topics::create(txn, namespace, name, partitions, root.clock.now_ms())).await
}

pub async fn update(
    root: &Root,
    namespace: &Namespace,
    id: &str,
    name: Option<&str>,
    partitions: Option<u32>,
) -> Result<TopicRecord> {
    if let Some(partitions) = partitions {
        broker_topics::grow(root, &get(root, namespace, id)?, partitions).await?;
    }
    let update = root.database.transact(|txn| {
        by_id(txn, namespace, id).and_then(|topic| topics::update(txn, topic, name, partitions, root.clock.now_ms()))
    });
    let topic = update.await?;
    finish_growth(root, topic).await
}

/// Completes a growth of the topic's partitions that is under way by storing its offset, and returns the topic.
pub async fn finish_growth(root: &Root, topic: TopicRecord) -> Result<TopicRecord> {
    root.database.transact(|txn| topics::finish_growth(txn, &topic.id)).await?;
    get(root, &topic.id.namespace, topic.id.name.as_str())
}

/// With `is_forced`, an external broker is left as it is, even if records have not reached it.
pub async fn delete(root: &Root, namespace: &Namespace, id: &str, is_forced: bool) -> Result<TopicRecord> {
    let deletion =
        if is_forced { None } else { RemoteTopicDeletion::prepare(root, &get(root, namespace, id)?).await? };
    let delete = root.database.transact(|txn| {
        let topic = by_id(txn, namespace, id)?;
        if !is_forced {
            broker_topics::check_all_published(txn, &topic)?;
        }
        topics::delete(txn, &topic.id)?;
        deletion.iter().for_each(|deletion| deletion.announce(txn));
        Ok(topic)
    });
    let topic = delete.await?;
    root.meters.forget_within(&MetricPath::of_stream(&topic.id));
    if let Some(deletion) = deletion {
        deletion.finish(root).await?;
    }
    Ok(topic)
}
