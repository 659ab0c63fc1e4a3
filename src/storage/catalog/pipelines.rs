//! Pipelines, which relate topics, connectors and stream apps; and stream apps, which bind a flow to topics.

use std::fmt;

use uuid::Uuid;

use super::connectors;
use crate::model::error::{Error, Result};
use crate::model::names::{Name, Namespace, ProgramId};
use crate::storage::records::connectors::ConnectorRecord;
use crate::storage::records::keys;
use crate::storage::records::pipelines::{PipelineLink, PipelineRecord, StreamAppRecord};
use crate::storage::records::streams::{TopicBindings, TopicRecord};
use crate::storage::txn::Txn;

pub enum PipelineMember {
    Topic(TopicRecord),
    Connector(ConnectorRecord),
    StreamApp(StreamAppRecord),
}

impl fmt::Display for PipelineMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Topic(topic) => topic.fmt(f),
            Self::Connector(connector) => connector.fmt(f),
            Self::StreamApp(app) => app.fmt(f),
        }
    }
}

pub fn get(txn: &mut Txn, namespace: &Namespace, id: Uuid) -> Result<PipelineRecord> {
    txn.load(&keys::pipeline(namespace, id))?.ok_or_else(|| Error::not_found(format!("pipeline {id} does not exist")))
}

pub fn member(txn: &mut Txn, namespace: &Namespace, id: Uuid) -> Result<Option<PipelineMember>> {
    let topic =
        txn.load(&keys::topic(&namespace.stream(Name::parse("topic", &id.to_string())?)))?.map(PipelineMember::Topic);
    let connector = txn.load(&keys::connector(namespace, id))?.map(PipelineMember::Connector);
    Ok(topic.or(connector).or(txn.load(&keys::stream_app(namespace, id))?.map(PipelineMember::StreamApp)))
}

/// Takes deleted objects out of the links, and returns the others in the order in which the links name them.
pub fn members(txn: &mut Txn, namespace: &Namespace, links: &mut Vec<PipelineLink>) -> Result<Vec<PipelineMember>> {
    let mut members = indexmap::IndexMap::new();
    for id in links.iter().flat_map(|link| [&link.from].into_iter().chain(&link.to)) {
        members.extend(member(txn, namespace, *id)?.map(|member| (*id, member)));
    }
    links.retain(|link| members.contains_key(&link.from));
    links.iter_mut().for_each(|link| link.to.retain(|id| members.contains_key(id)));
    Ok(members.into_values().collect())
}

pub fn save(txn: &mut Txn, namespace: &Namespace, pipeline: &PipelineRecord) -> Result<()> {
    for PipelineLink { from, to } in &pipeline.links {
        if !to.is_empty() && to.iter().all(|id| id == from) {
            let from = member(txn, namespace, *from)?.map_or_else(|| from.to_string(), |member| member.to_string());
            return Err(Error::invalid(format!("the flow from {from} leads only to itself")));
        }
        for id in [from].into_iter().chain(to) {
            member(txn, namespace, *id)?
                .ok_or_else(|| Error::invalid(format!("{id} is no topic, connector or stream app")))?;
        }
    }
    txn.save_entity("pipelines", &keys::pipeline(namespace, pipeline.id), pipeline)
}

pub fn stream_app(txn: &mut Txn, namespace: &Namespace, id: Uuid) -> Result<StreamAppRecord> {
    txn.load(&keys::stream_app(namespace, id))?
        .ok_or_else(|| Error::not_found(format!("stream app {id} does not exist")))
}

pub fn stream_app_of(txn: &mut Txn, flow: &ProgramId) -> Result<Option<StreamAppRecord>> {
    Ok(txn.load_all(&keys::stream_apps(&flow.app.namespace))?.into_iter().find(|app| app.flow == *flow))
}

/// Fails if a topic that the stream app names is gone, or if the flow `reads_from` topics and the stream app names
/// none.
pub fn check_topics(txn: &mut Txn, app: &StreamAppRecord, reads_from: bool) -> Result<()> {
    if reads_from && app.from.is_empty() {
        return Err(app.lacks("fromTopics"));
    }
    for (member, topics) in [("fromTopics", &app.from), ("toTopics", &app.to)] {
        for topic in topics {
            if txn.get(keys::topic(&app.flow.app.namespace.stream(topic.clone())).bytes())?.is_none() {
                return Err(Error::invalid(format!(
                    "{member} of {app} names a topic that has been deleted, whose id was {topic}"
                )));
            }
        }
    }
    Ok(())
}

/// The topics that the flow's stream app binds, if the flow has a stream app.
pub fn bindings(txn: &mut Txn, flow: &ProgramId) -> Result<TopicBindings> {
    let sides = stream_app_of(txn, flow)?
        .into_iter()
        .flat_map(|app| [("from".to_owned(), app.from), ("to".to_owned(), app.to)]);
    Ok(sides.filter(|(_, topics)| !topics.is_empty()).collect())
}

/// Removes the connectors, topics, connections and pipelines of a namespace that is being deleted.
pub fn forget(txn: &mut Txn, namespace: &Namespace) -> Result<()> {
    txn.load_all(&keys::connectors(namespace))?.iter().try_for_each(|connector| connectors::delete(txn, connector))?;
    let ranges =
        [keys::topics(namespace).range(), keys::connections(namespace).range(), keys::pipelines(namespace).range()];
    ranges.into_iter().try_for_each(|range| txn.delete_range(range))
}
