//! The Stream API, apart from appending events.

use actix_web::http::header::{HeaderName, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use actix_web::{HttpRequest, HttpResponse, web};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::columns::{SqlColumnJson, render_columns};
use super::ingest::KEY_HEADER;
use crate::actors::streams::EventSelection;
use crate::http::openapi::{About, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::listing::{self, EventJson, Framing};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::state::State;
use crate::model::clock::Ttl;
use crate::model::error::{Error, Result, quoted};
use crate::model::event::{PARTITIONS_MAX, PartitionOffset};
use crate::model::names::{ConsumerId, Name};
use crate::model::text::to_json;
use crate::storage::catalog::streams::{self, RetentionChange};

const TAG: &str = "Streams";

/// The API's document and its first server spell the product's name differently.
const CONSUMER_HEADERS: [&str; 2] = ["X-Continuity-ConsumerId", "X-Continuuity-ConsumerId"];

#[derive(Serialize, JsonSchema)]
pub struct StreamSummary<'a> {
    #[serde(rename = "type")]
    kind: &'static str,
    id: &'a Name,
    name: &'a Name,
}

pub fn summary(name: &Name) -> StreamSummary<'_> {
    StreamSummary { kind: "Stream", id: name, name }
}

pub fn summary_shape() -> Shape {
    Shape::derived::<StreamSummary>(json!(summary(&Name::literal("purchaseStream")))).named("StreamSummary")
}

pub const LIST: About = |it| it.is(TAG, "list streams", "List the streams").gives(summary_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(
        state
            .root
            .streams
            .list(&params::namespace(&request))?
            .iter()
            .filter(|stream| !streams::is_feed(&stream.id))
            .map(|stream| summary(&stream.id.name))
            .collect::<Vec<_>>(),
    )
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct StreamJson<'a> {
    #[serde(flatten)]
    summary: StreamSummary<'a>,
    specification: String,
    /// Only for a stream that `CREATE STREAM` has given columns.
    #[serde(skip_serializing_if = "Option::is_none")]
    columns: Option<Vec<SqlColumnJson>>,
    /// The column that says when an event happened.
    #[serde(skip_serializing_if = "Option::is_none")]
    event_time: Option<&'a str>,
}

pub const GET: About = |it| {
    let stream = json!({ "type": "Stream", "id": "orders", "name": "orders", "specification": r#"{"name":"orders"}"# });
    it.is(TAG, "get stream", "Get a stream").gives(Shape::derived::<StreamJson>(stream).named("Stream"))
};

pub async fn get(state: State, request: HttpRequest) -> Reply {
    let stream = state.root.streams.get(&params::stream(&request)?)?;
    let (name, schema) = (&stream.id.name, stream.schema.as_deref());
    json(StreamJson {
        summary: summary(name),
        specification: json!({ "name": name }).to_string(),
        columns: schema.map(|schema| render_columns(&schema.columns)),
        event_time: schema.and_then(|schema| Some(schema.columns[schema.event_time?].name.as_str())),
    })
}

pub const CREATE: About = |it| it.is(TAG, "create stream", "Create a stream if it is missing");

pub async fn create(state: State, request: HttpRequest) -> Reply {
    state.root.streams.create(&params::stream(&request)?).await?;
    done()
}

pub const DELETE: About = |it| {
    it.is(TAG, "delete stream", "Delete a stream with its consumer groups")
        .note("Answers 409 while a running program reads it.")
};

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    state.root.streams.delete(&params::stream(&request)?).await?;
    done()
}

pub const TRUNCATE: About = |it| it.is(TAG, "truncate stream", "Delete all events; offsets carry on");

pub async fn truncate(state: State, request: HttpRequest) -> Reply {
    state.root.streams.truncate(&params::stream(&request)?).await?;
    done()
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct InfoJson {
    name: Name,
    ttl: u64,
    events: u64,
    start_offset: u64,
    end_offset: u64,
    generation: u64,
    bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_bytes: Option<u64>,
    /// Only a stream with several partitions has this.
    // A client may send the whole info back as a configuration, where `partitions` is a number.
    #[serde(skip_serializing_if = "Option::is_none")]
    partition_offsets: Option<Vec<PartitionJson>>,
}

/// A partition's own offsets of its events.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct PartitionJson {
    partition: u32,
    start_offset: u64,
    end_offset: u64,
}

pub const INFO: About = |it| {
    let info = json!({
        "name": "orders", "ttl": 86400, "events": 20, "startOffset": 100, "endOffset": 120, "generation": 17,
        "bytes": 4096, "maxBytes": 1 << 30, "partitionOffsets": [
            { "partition": 0, "startOffset": 60, "endOffset": 68 }, { "partition": 1, "startOffset": 40, "endOffset": 52 },
        ],
    });
    it.is(TAG, "get stream info", "Get a stream's offsets, partitions and retention")
        .note("`generation` changes when the stream is deleted and created again.")
        .gives(Shape::derived::<InfoJson>(info).named("StreamInfo"))
};

pub async fn info(state: State, request: HttpRequest) -> Reply {
    let id = params::stream(&request)?;
    let info = state.root.streams.info(&id)?;
    let (start, end) = (info.live.start, info.live.end);
    let partitions: Vec<_> = (0..)
        .zip(info.partitions)
        .map(|(partition, own)| PartitionJson { partition, start_offset: own.start, end_offset: own.end })
        .collect();
    json(InfoJson {
        name: id.name,
        ttl: info.ttl.seconds(),
        events: end - start,
        start_offset: start,
        end_offset: end,
        generation: info.generation,
        bytes: info.size_bytes,
        max_bytes: info.bytes_max,
        partition_offsets: (partitions.len() > 1).then_some(partitions),
    })
}

#[derive(Deserialize, JsonSchema)]
struct StreamConfig {
    /// How many seconds an event is kept.
    #[serde(default, deserialize_with = "present")]
    #[schemars(with = "u64", skip_serializing_if = "Option::is_none")]
    ttl: Option<Value>,
    /// Past this size the oldest events go. `null` is no limit.
    #[serde(default, rename = "maxBytes", deserialize_with = "present")]
    #[schemars(with = "Option<std::num::NonZeroU64>", skip_serializing_if = "Option::is_none")]
    bytes_max: Option<Value>,
    /// The number of partitions. It can only grow.
    #[serde(default, deserialize_with = "present")]
    #[schemars(with = "u32", range(min = 1, max = 128), skip_serializing_if = "Option::is_none")]
    partitions: Option<Value>,
}

/// Tells `null` from a member that is absent.
fn present<'de, D: serde::Deserializer<'de>>(value: D) -> Result<Option<Value>, D::Error> {
    Value::deserialize(value).map(Some)
}

pub const CONFIGURE: About = |it| {
    it.is(TAG, "configure stream", "Set how long and how much a stream keeps, and its number of partitions")
        .takes(Shape::of::<StreamConfig>(json!({ "ttl": 86400 })))
};

pub async fn configure(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let body = state.bodies.read(&request, payload, SMALL_JSON).await?;
    let id = state.root.streams.get(&params::stream(&request)?)?.id;
    let StreamConfig { ttl, bytes_max, partitions } = body.json(r#"{"ttl": 86400}"#)?;
    let wrong = |rule: &str, value: &Value| Error::invalid(format!("{rule}, not {:.80}", value.to_string()));
    let ttl = ttl.map(|ttl| {
        ttl.as_u64()
            .map(Ttl::from_seconds)
            .ok_or_else(|| wrong("ttl must be a non-negative whole number of seconds", &ttl))
    });
    let bytes_max = bytes_max.map(|bytes| match bytes.as_i64() {
        Some(bytes @ 1..) => Ok(Some(bytes.cast_unsigned())),
        _ if bytes.is_null() => Ok(None),
        _ => Err(wrong("maxBytes must be a positive whole number, or null for no limit", &bytes)),
    });
    let partitions = partitions.map(|count| {
        let rule = format!("partitions must be a whole number from 1 to {PARTITIONS_MAX}");
        count.as_u64().and_then(|count| u32::try_from(count).ok()).ok_or_else(|| wrong(&rule, &count))
    });
    if ttl.is_some() || bytes_max.is_some() || partitions.is_some() {
        let retention = RetentionChange { ttl: ttl.transpose()?, bytes_max: bytes_max.transpose()? };
        state.root.streams.configure(id, retention, partitions.transpose()?).await?;
    }
    done()
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ListedEvent<'a> {
    /// Its offset in its partition, if a partition was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    partition_offset: Option<u64>,
    #[serde(flatten)]
    event: EventJson<'a>,
}

pub const EVENTS: About = |it| {
    it.is(TAG, "list events", "List a stream's events, oldest first")
        .query("start", Shape::number(), "From this time on, in milliseconds since the epoch")
        .query("end", Shape::number(), "Before this time")
        .query("offset", Shape::number(), "The first offset")
        .query("limit", Shape::number().example(100), "The most events; without it, all")
        .query("partition", Shape::number(), "Only this partition")
        .query("partitionOffset", Shape::number(), "The first offset in that partition")
        .gives(Shape::of::<ListedEvent>(EventJson::example(json!({ "partitionOffset": 0 }))).list())
};

pub async fn events(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["start", "end", "limit", "offset", "partition", "partitionOffset"])?;
    let (start, end) = (query.number("start")?.unwrap_or(0), query.number("end")?.unwrap_or(u64::MAX));
    if start > end {
        return Err(Error::invalid(format!(
            "start ({start}) is after end ({end}); both are milliseconds since the epoch"
        ))
        .into());
    }
    let selection = EventSelection {
        from: query.number("offset")?.unwrap_or(0),
        times_ms: start..end,
        limit: query.number("limit")?.unwrap_or(u64::MAX),
    };
    let (streams, id, own_offset) = (&state.root.streams, params::stream(&request)?, query.number("partitionOffset")?);
    let Some(partition) = query.number("partition")? else {
        if own_offset.is_some() {
            return Err(Error::invalid("partitionOffset needs partition").into());
        }
        let pages = streams.events(&id, &selection)?;
        return listing::respond(pages, Framing::JSON, |entry| Ok(to_json(&EventJson::from(entry)))).await;
    };
    let pages = streams.partition_events(&id, &selection, partition, own_offset.unwrap_or(0))?;
    let listed = listing::respond_with_partitions(pages, Framing::JSON, |entry, position| {
        let partition_offset = Some(position.map_or(entry.offset, |PartitionOffset { offset, .. }| offset));
        Ok(to_json(&ListedEvent { partition_offset, event: entry.into() }))
    });
    listed.await
}

pub const CONSUMER_ID: About = |it| {
    it.is("Consumers", "create consumer", "Make a consumer group at the oldest event")
        .gives_text("1")
        .gives_header(CONSUMER_HEADERS[0], "The group's id, as in the body")
};

pub async fn consumer_id(state: State, request: HttpRequest) -> Reply {
    let ConsumerId(id) = state.root.streams.add_consumer(&params::stream(&request)?).await?;
    let mut response = HttpResponse::Ok();
    for name in CONSUMER_HEADERS {
        response.insert_header((name, id));
    }
    Ok(response.content_type("text/plain").body(id.to_string()))
}

fn consumer(request: &HttpRequest) -> Result<ConsumerId> {
    let [name, other_name] = CONSUMER_HEADERS;
    let id = params::header(request, name)?.or(params::header(request, other_name)?);
    let id = id.ok_or_else(|| {
        Error::invalid(format!("the header {name} is missing; POST to the stream's consumer-id for one"))
    })?;
    id.parse()
        .map(ConsumerId)
        .map_err(|_| Error::invalid(format!("the header {name} must be a number, not {}", quoted(id))))
}

pub const DEQUEUE: About = |it| {
    it.is("Consumers", "dequeue event", "Take a consumer group's next event, at most once")
        .header(CONSUMER_HEADERS[0], Shape::number().example(1), "The group's id")
        .required()
        .answers(200, "The event's body, with its headers as `STREAM.name`")
        .gives_as("application/octet-stream", Shape::bytes())
        .gives_header("X-Event-Offset", "Its offset")
        .gives_header("X-Event-Timestamp", "When it was taken in, in milliseconds since the epoch")
        .gives_header("X-Event-Key", "Its key, if it has one")
        .answers(204, "There is no event")
};

pub async fn dequeue(state: State, request: HttpRequest) -> Reply {
    let (consumer, id) = (consumer(&request)?, params::stream(&request)?);
    let Some(mut event) = state.root.streams.dequeue(&id, consumer).await? else {
        return Ok(HttpResponse::NoContent().finish());
    };
    for (name, value) in
        [("x-continuuity-fromcollector", "stream.rest"), ("x-continuuity-destination", id.name.as_str())]
    {
        event.headers.entry(name.to_owned()).or_insert_with(|| value.to_owned());
    }
    let own = [
        ("x-event-offset", Some(event.offset.to_string())),
        ("x-event-timestamp", Some(event.time_ms.to_string())),
        (KEY_HEADER, event.key),
    ];
    let own = own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
    let mut response = HttpResponse::Ok();
    for (name, value) in
        event.headers.into_iter().map(|(name, value)| (format!("{}.{name}", id.name), value)).chain(own)
    {
        // The name and the value were checked when the event was appended.
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_bytes(value.as_bytes())) {
            response.insert_header((name, value));
        }
    }
    Ok(response
        .content_type("application/octet-stream")
        .insert_header((X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .body(event.body))
}
