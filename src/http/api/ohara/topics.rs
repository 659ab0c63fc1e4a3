//! Topics, and their rows.

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::clusters::CLUSTER;
use super::objects::{check_name, object_operation, sees_secrets};
use crate::actors::off_thread;
use crate::actors::streams::EventSelection;
use crate::connectors::rows::Row;
use crate::control::broker_topics::{self, BrokerTopicSpec};
use crate::control::topics;
use crate::http::api::reactor::ingest::{self, Appended, KEY_HEADER};
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Operation, Shape};
use crate::http::server::body::{Limit, SMALL_JSON};
use crate::http::server::listing::{self, EventJson, Framing};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::event::{Attributes, Entry, PartitionOffset};
use crate::model::names::Name;
use crate::model::text::{count_json_values, to_json};
use crate::storage::engine::chunk::BlockWriter;
use crate::storage::records::streams::TopicRecord;

pub const TAG: &str = "Topics";
/// Kafka counts replicas in 16 bits.
const REPLICATIONS_MAX: i64 = i16::MAX as i64;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct TopicJson {
    name: String,
    broker_cluster_name: String,
    last_modified: u64,
    number_of_replications: u32,
    id: Name,
    number_of_partitions: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    broker_topic_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    adopted: Option<bool>,
    #[serde(flatten)]
    link_status: Option<LinkStatus>,
}

// Only a topic of an external broker has these.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct LinkStatus {
    mirror_lag: u64,
    outbox_lag: u64,
    missed: u64,
    dead_letters: u64,
    rewinds: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

fn render(state: &State, topic: TopicRecord) -> Result<TopicJson> {
    let link_status = broker_topics::status(&state.root, &topic)?.map(|status| {
        let broker_topics::Status { mirror_lag, outbox_lag, missed, dead_letters, rewinds, error } = status;
        LinkStatus { mirror_lag, outbox_lag, missed, dead_letters, rewinds, error }
    });
    let (link, number_of_partitions) = (topic.link.as_ref(), topic.partitions());
    Ok(TopicJson {
        name: topic.name,
        broker_cluster_name: link.map_or(CLUSTER, |link| link.broker.as_str()).to_owned(),
        last_modified: topic.modified_ms,
        number_of_replications: link.map_or(1, |link| link.replications),
        id: topic.id.name,
        number_of_partitions,
        broker_topic_name: link.map(|link| link.remote.clone()),
        adopted: link.map(|link| link.is_adopted),
        link_status,
    })
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct TopicChange {
    name: Option<String>,
    broker_cluster_name: Option<String>,
    broker_topic_name: Option<String>,
    /// Uses a topic that the broker has already.
    #[serde(default)]
    adopt: bool,
    /// More than 1 needs an external broker.
    #[schemars(range(min = 1, max = 32767))]
    number_of_replications: Option<i64>,
    /// It can only grow.
    #[schemars(range(min = 1, max = 128))]
    number_of_partitions: Option<u32>,
}

impl TopicChange {
    async fn read(state: &State, request: &HttpRequest, payload: web::Payload) -> Result<Self> {
        let body = state.bodies.read(request, payload, SMALL_JSON).await?;
        let given: Self = body.json(r#"{"name": "orders", "numberOfPartitions": 1}"#)?;
        let in_query = Query::any(request)?.text("cluster").map(str::to_owned);
        Ok(Self { name: check_name(given.name)?, broker_cluster_name: given.broker_cluster_name.or(in_query), ..given })
    }

    fn check_built_in(&self) -> Result<()> {
        match self.number_of_replications.filter(|count| *count != 1) {
            Some(count) => Err(Error::invalid(format!(
                "numberOfReplications must be 1, since the broker has one node; not {count}"
            ))),
            None if self.adopt || self.broker_topic_name.is_some() => {
                Err(Error::invalid("adopt and brokerTopicName need the brokerClusterName of an external broker"))
            }
            None => Ok(()),
        }
    }

    fn replications(&self) -> Result<Option<u32>> {
        let check = |count| match count {
            1..=REPLICATIONS_MAX => Ok(count as u32),
            _ => Err(Error::invalid(format!("numberOfReplications must be from 1 to {REPLICATIONS_MAX}, not {count}"))),
        };
        self.number_of_replications.map(check).transpose()
    }

    /// A topic's broker, its name there and its number of replicas can't change.
    fn check_same_broker(&self, topic: &TopicRecord) -> Result<()> {
        let broker = topic.link.as_ref().map_or(CLUSTER, |link| link.broker.as_str());
        if let Some(other) = self.broker_cluster_name.as_ref().filter(|name| *name != broker) {
            return Err(Error::invalid(format!("brokerClusterName can't change from {broker} to {}", quoted(other))));
        }
        match &topic.link {
            Some(link) if self.broker_topic_name.as_ref().is_some_and(|name| *name != link.remote) => {
                Err(Error::invalid(format!("brokerTopicName can't change from {}", link.remote)))
            }
            Some(link) => broker_topics::check_same("numberOfReplications", self.replications()?, link.replications),
            None => self.check_built_in(),
        }
    }
}

fn topic_shape() -> Shape {
    let topic = json!({
    "id": EXAMPLE_ID, "name": "orders", "brokerClusterName": CLUSTER, "lastModified": EXAMPLE_MS,
    "numberOfReplications": 1, "numberOfPartitions": 2, "brokerTopicName": "orders", "adopted": false,
    "mirrorLag": 0, "outboxLag": 0, "missed": 0, "rewinds": 0, "deadLetters": 0,
    "error": "the broker does not answer",
    });
    Shape::derived::<TopicJson>(topic).named("Topic")
}

fn change_shape() -> Shape {
    Shape::of::<TopicChange>(json!({ "name": "orders", "numberOfPartitions": 2 }))
}

fn rows_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable(
        "id",
        Shape::text().example("orders"),
        "The topic's id, or a name that no other has",
    )
}

pub const LIST: About = |it| it.is(TAG, "list topics", "List the topics").gives(topic_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    let topics = topics::list(&state.root, &params::namespace(&request))?;
    json(topics.into_iter().map(|topic| render(&state, topic)).collect::<Result<Vec<_>>>()?)
}

pub const GET: About = |it| object_operation(it, TAG, "get topic", "Get a topic").gives(topic_shape());

pub async fn get(state: State, request: HttpRequest) -> Reply {
    let topic = topics::get(&state.root, &params::namespace(&request), params::segment(&request, "id"))?;
    json(render(&state, topic)?)
}

pub const CREATE: About =
    |it| it.is(TAG, "create topic", "Create a topic, which needs a name").takes(change_shape()).gives(topic_shape());

pub async fn create(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (given, root, namespace) =
        (TopicChange::read(&state, &request, payload).await?, &state.root, params::namespace(&request));
    let name = given.name.clone().ok_or_else(|| Error::invalid("name is missing"))?;
    let Some(broker) = given.broker_cluster_name.clone().filter(|broker| broker != CLUSTER) else {
        given.check_built_in()?;
        let topic = topics::create(root, &namespace, &name, given.number_of_partitions.unwrap_or(1)).await?;
        return json(render(&state, topic)?);
    };
    // Adopting would open any topic that the broker's credentials reach.
    if given.adopt && !sees_secrets(&request) {
        return Err(Error::forbidden("only an admin may adopt a broker's topic").into());
    }
    let order = BrokerTopicSpec {
        replications: given.replications()?,
        partitions: given.number_of_partitions,
        adopts: given.adopt,
        remote: given.broker_topic_name.unwrap_or_else(|| name.clone()),
        name,
        broker,
    };
    json(render(&state, broker_topics::create(root, &namespace, order).await?)?)
}

pub const UPDATE: About = |it| {
    object_operation(it, TAG, "update topic", "Rename a topic, or add partitions")
        .takes(change_shape())
        .gives(topic_shape())
};

pub async fn update(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (given, root) = (TopicChange::read(&state, &request, payload).await?, &state.root);
    let (namespace, id) = (params::namespace(&request), params::segment(&request, "id"));
    given.check_same_broker(&topics::get(root, &namespace, id)?)?;
    let topic = topics::update(root, &namespace, id, given.name.as_deref(), given.number_of_partitions).await?;
    json(render(&state, topic)?)
}

pub const DELETE: About = |it| {
    object_operation(it, TAG, "delete topic", "Delete a topic that nothing running uses")
        .query("force", Shape::flag(false), "Leaves an external broker alone, and drops what was not published")
        .gives(topic_shape())
};

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    let (id, is_forced) = (params::segment(&request, "id"), Query::any(&request)?.flag("force")?.unwrap_or(false));
    json(render(&state, topics::delete(&state.root, &params::namespace(&request), id, is_forced).await?)?)
}

pub const SEND: About = |it| {
    ingest::with_append_headers(rows_operation(it, "send rows", "Append rows to a topic, all or none"))
        .note("The body is one row, a list of them, or one on each line.")
        .takes(Shape::object().or(Shape::object().list()).example(json!({ "item": "apple", "price": 2 })))
        .gives(Shape::derived::<Appended>(json!({ "events": 1 })))
};

/// Visits the items of a list until one is refused, without holding them all.
struct EachRow<F>(F);

impl<'de, F: FnMut(&RawValue) -> Result<()>> Visitor<'de> for EachRow<F> {
    type Value = Result<()>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut rows: A) -> Result<Result<()>, A::Error> {
        let mut outcome = Ok(());
        while let Some(row) = rows.next_element::<&RawValue>()? {
            outcome = outcome.and_then(|()| (self.0)(row));
        }
        Ok(outcome)
    }
}

fn for_each_row(text: &str, mut visit: impl FnMut(&RawValue) -> Result<()>) -> Result<()> {
    let malformed =
        |error: serde_json::Error| Error::invalid(format!("the body must be JSON objects, or a list of them: {error}"));
    let mut parser = serde_json::Deserializer::from_str(text);
    if !text.trim_start().starts_with('[') {
        return parser.into_iter::<&RawValue>().try_for_each(|row| visit(row.map_err(malformed)?));
    }
    parser.deserialize_seq(EachRow(visit)).map_err(malformed)??;
    parser.end().map_err(malformed)
}

/// The body is one row, a list of rows, or a row on each line. All are appended, or none.
pub async fn send(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let root = &state.root;
    let body = state.bodies.read(&request, payload, Limit(root.settings.batch_bytes_max, "batch_bytes_max")).await?;
    let stream = state
        .root
        .streams
        .append_target(&topics::find(root, &params::namespace(&request), params::segment(&request, "id"))?.id)?;
    let (attributes, bytes_max) =
        (Attributes::new(params::header(&request, KEY_HEADER)?, [])?, root.settings.event_bytes_max);
    let split = off_thread(move || {
        let (mut events, mut bytes) = (BlockWriter::default(), 0);
        for_each_row(&body.text()?.unwrap_or_default(), |row| {
            let (number, mut json) = (events.count() + 1, Vec::new());
            count_json_values(row.get())
                .and_then(|_| Row::parse(row.get().as_bytes()))
                .map_err(|error| error.at(format_args!("row {number}")))?
                .write_json(&mut json);
            if json.len() > bytes_max {
                return Err(Error::too_large(format!("row {number} has over {bytes_max} bytes (event_bytes_max)")));
            }
            events.push_alike(attributes.record(&json));
            bytes += json.len();
            Ok(())
        })?;
        Ok((events, bytes, body.lease))
    });
    let (events, bytes, _lease) = split.await?;
    let count = events.count();
    Ok(ingest::append(&state, &request, &stream, events, bytes).await?.json(Appended { events: count }))
}

#[derive(Serialize, JsonSchema)]
struct TopicEvent<'a> {
    partition: u32,
    #[serde(flatten)]
    event: EventJson<'a>,
}

pub const EVENTS: About = |it| {
    rows_operation(it, "list topic events", "List a topic's events, oldest first")
        .query("partition", Shape::number(), "Only this partition")
        .query("offset", Shape::number(), "The first offset, which counts across partitions")
        .query("limit", Shape::number().example(100), "The most events; without it, all")
        .gives(Shape::of::<TopicEvent>(EventJson::example(json!({ "partition": 0 }))).list())
};

pub async fn events(state: State, request: HttpRequest) -> Reply {
    let (query, root) = (Query::of(&request, &["partition", "offset", "limit"])?, &state.root);
    let topic =
        topics::finish_growth(root, topics::find(root, &params::namespace(&request), params::segment(&request, "id"))?)
            .await?;
    let (wanted, limit) = (query.number("partition")?, query.number("limit")?.unwrap_or(u64::MAX));
    if wanted.is_some_and(|partition| partition >= topic.partitions().into()) {
        return Err(Error::invalid(format!("the topic's partitions are 0 to {}", topic.partitions() - 1)).into());
    }
    let mut selection = EventSelection { from: query.number("offset")?.unwrap_or(0), times_ms: 0..u64::MAX, limit };
    let id = topic.id.clone();
    let partition = move |entry: &Entry<'_>, position: Option<PartitionOffset>| {
        Some(position.map_or_else(|| topic.partition_of(entry), |position| position.partition))
            .filter(|partition| wanted.is_none_or(|wanted| wanted == u64::from(*partition)))
    };
    if wanted.is_some() && limit < u64::MAX {
        // The limit is on the partition's events, so first find how many of the topic's that takes.
        let (mut pages, partition) = (
            state.root.streams.events(&id, &EventSelection { limit: u64::MAX, ..selection.clone() })?,
            partition.clone(),
        );
        let count = off_thread(move || {
            let (mut passed, mut found) = (0, 0);
            while found < limit && !pages.is_done() {
                pages.next_with_partitions(|entry, position| {
                    (passed, found) =
                        (passed + u64::from(found < limit), found + u64::from(partition(&entry, position).is_some()));
                    Ok(())
                })?;
            }
            Ok(passed)
        });
        selection.limit = count.await?;
    }
    let pages = state.root.streams.events(&id, &selection)?;
    let listed = listing::respond_with_partitions(pages, Framing::JSON, move |entry, position| {
        Ok(partition(&entry, position)
            .map(|partition| to_json(&TopicEvent { partition, event: entry.into() }))
            .unwrap_or_default())
    });
    listed.await
}
