//! Pipelines, which relate topics, connectors and stream apps; and stream apps, which bind a flow to topics.

use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::connectors::{self, ConnectorRecord};
use super::topics::{Bindings, TopicRecord};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};
use crate::model::names::{Name, Namespace, ProgramId};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub from: Uuid,
    pub to: Vec<Uuid>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PipelineRecord {
    pub id: Uuid,
    pub name: String,
    /// They may name objects that have been deleted since.
    pub links: Vec<Link>,
    pub modified_ms: TimeMs,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StreamAppRecord {
    pub id: Uuid,
    pub name: String,
    pub flow: ProgramId,
    /// What the flow means by `topic:from` and `topic:to`.
    pub from: Vec<Name>,
    pub to: Vec<Name>,
    /// The pipeline for which its archive was uploaded, and the archive's name.
    pub upload: Option<(Uuid, String)>,
    pub modified_ms: TimeMs,
}

pub enum Member {
    Topic(TopicRecord),
    Connector(ConnectorRecord),
    StreamApp(StreamAppRecord),
}

impl fmt::Display for PipelineRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pipeline {}", quoted(&self.name))
    }
}

impl fmt::Display for StreamAppRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stream app {}", quoted(&self.name))
    }
}

impl fmt::Display for Member {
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

pub fn member(txn: &mut Txn, namespace: &Namespace, id: Uuid) -> Result<Option<Member>> {
    let topic = txn.load(&keys::topic(&namespace.stream(Name::parse("topic", &id.to_string())?)))?.map(Member::Topic);
    let connector = txn.load(&keys::connector(namespace, id))?.map(Member::Connector);
    Ok(topic.or(connector).or(txn.load(&keys::stream_app(namespace, id))?.map(Member::StreamApp)))
}

/// Takes deleted objects out of the links, and returns the others in the order in which the links name them.
pub fn members(txn: &mut Txn, namespace: &Namespace, links: &mut Vec<Link>) -> Result<Vec<Member>> {
    let mut members = indexmap::IndexMap::new();
    for id in links.iter().flat_map(|link| [&link.from].into_iter().chain(&link.to)) {
        members.extend(member(txn, namespace, *id)?.map(|member| (*id, member)));
    }
    links.retain(|link| members.contains_key(&link.from));
    links.iter_mut().for_each(|link| link.to.retain(|id| members.contains_key(id)));
    Ok(members.into_values().collect())
}

pub fn save(txn: &mut Txn, namespace: &Namespace, pipeline: &PipelineRecord) -> Result<()> {
    for Link { from, to } in &pipeline.links {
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

impl StreamAppRecord {
    /// It is named after the flow's application, and has no topics yet.
    pub fn new(flow: ProgramId) -> Self {
        let name = flow.app.name.to_string();
        Self { id: Uuid::new_v4(), name, flow, from: Vec::new(), to: Vec::new(), upload: None, modified_ms: 0 }
    }

    /// Fails if a topic that it names is gone, or it names none for a flow that `reads_from` them.
    pub fn check_topics(&self, txn: &mut Txn, reads_from: bool) -> Result<()> {
        if reads_from && self.from.is_empty() {
            return Err(self.lacks("fromTopics"));
        }
        for (member, topics) in [("fromTopics", &self.from), ("toTopics", &self.to)] {
            for topic in topics {
                if txn.get(keys::topic(&self.flow.app.namespace.stream(topic.clone())).bytes())?.is_none() {
                    return Err(Error::invalid(format!(
                        "{member} of {self} names a topic that has been deleted, whose id was {topic}"
                    )));
                }
            }
        }
        Ok(())
    }

    pub fn lacks(&self, member: &str) -> Error {
        Error::invalid(format!("{member} of {self} must name at least one topic"))
    }
}

/// What the flow's stream app binds, if it has one.
pub fn bindings(txn: &mut Txn, flow: &ProgramId) -> Result<Bindings> {
    let sides = stream_app_of(txn, flow)?
        .into_iter()
        .flat_map(|app| [("from".to_owned(), app.from), ("to".to_owned(), app.to)]);
    Ok(sides.filter(|(_, topics)| !topics.is_empty()).collect())
}

/// For a namespace that is deleted.
pub fn forget(txn: &mut Txn, namespace: &Namespace) -> Result<()> {
    txn.load_all(&keys::connectors(namespace))?.iter().try_for_each(|connector| connectors::delete(txn, connector))?;
    let ranges =
        [keys::topics(namespace).range(), keys::connections(namespace).range(), keys::pipelines(namespace).range()];
    ranges.into_iter().try_for_each(|range| txn.delete_range(range))
}
