//! Consumer groups that read many events and acknowledge them, and the live tail.

use std::time::Duration;

use actix_web::http::Method;
use actix_web::http::header::{CACHE_CONTROL, ContentType};
use actix_web::web::{self, Bytes};
use actix_web::{HttpRequest, HttpResponse};
use futures_util::{Stream, StreamExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::replay;
use crate::actors::off_thread;
use crate::actors::streams::consumer_group::ReadRequest;
use crate::actors::streams::consumers::{ConsumerStatus, Tail};
use crate::http::openapi::{About, Operation, Shape};
use crate::http::server::auth;
use crate::http::server::body::Limit;
use crate::http::server::listing::EventJson;
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::routes::Policy;
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::event::{Entry, Offset};
use crate::model::names::{ConsumerId, StreamId};
use crate::model::text::to_json;

const TAG: &str = "Consumers";
const READ_EVENTS_MAX: usize = 10_000;
const WAIT_MS_MAX: u64 = 60_000;
const ACK_TIMEOUT_MS_MAX: usize = 86_400_000;
const OFFSETS: Limit = Limit(2 << 20, "the limit for a list of offsets");
/// A silent tail sends a comment this often, which keeps proxies from closing it and shows when its client has gone.
const TAIL_KEEP_ALIVE: Duration = Duration::from_secs(15);

fn group_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable("consumer", Shape::number().example(1), "The id that `consumer-id` gave")
}

fn group(request: &HttpRequest) -> Result<(StreamId, ConsumerId)> {
    let id = params::segment(request, "consumer");
    let consumer =
        id.parse().map_err(|_| Error::not_found(format!("there is no consumer id {}; ids are numbers", quoted(id))))?;
    Ok((params::stream(request)?, ConsumerId(consumer)))
}

#[derive(Serialize, JsonSchema)]
struct GroupJson {
    id: i64,
    offset: Offset,
    unacknowledged: u64,
    lag: u64,
}

fn render(ConsumerStatus { id, offset, unacknowledged, lag }: ConsumerStatus) -> GroupJson {
    GroupJson { id: id.0, offset, unacknowledged, lag }
}

fn group_shape() -> Shape {
    Shape::derived::<GroupJson>(json!({ "id": 1, "offset": 120, "unacknowledged": 20, "lag": 35 }))
        .named("ConsumerGroup")
}

pub const LIST: About =
    |it| it.is(TAG, "list consumers", "List a stream's consumer groups").gives(group_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    let stream = params::stream(&request)?;
    let groups = off_thread(move || state.root.streams.consumers(&stream, None)).await?;
    json(groups.into_iter().map(render).collect::<Vec<_>>())
}

pub const GET: About =
    |it| group_operation(it, "get consumer", "Get where a consumer group stands").gives(group_shape());

pub async fn get(state: State, request: HttpRequest) -> Reply {
    let (stream, consumer) = group(&request)?;
    json(state.root.streams.consumers(&stream, Some(consumer))?.pop().map(render))
}

pub const DELETE: About = |it| group_operation(it, "delete consumer", "Delete a consumer group");

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    let (stream, consumer) = group(&request)?;
    state.root.streams.delete_consumer(&stream, consumer).await?;
    done()
}

pub const SEEK: About = |it| {
    replay::takes_seek(group_operation(it, "seek consumer", "Move a consumer group, which forgets its loans"))
        .gives(group_shape())
};

pub async fn seek(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let ((stream, consumer), (seek, from)) = (group(&request)?, replay::read_seek(&state, &request, payload).await?);
    if from.is_some() {
        return Err(Error::invalid("`from` is for flows; a group has one stream").into());
    }
    state.root.streams.seek(&stream, consumer, seek).await?;
    get(state, request).await
}

#[derive(Serialize, JsonSchema)]
struct LentEvent<'a> {
    #[serde(flatten)]
    event: EventJson<'a>,
    deliveries: u32,
}

pub const READ: About = |it| {
    group_operation(it, "read events", "Borrow a consumer group's next events")
        .note("An event is lent again unless it is acknowledged in time.")
        .query("limit", Shape::count(100, READ_EVENTS_MAX), "The most events")
        .query("waitMs", Shape::number().with(json!({ "maximum": WAIT_MS_MAX })), "How long to wait for the first")
        .query("ackTimeoutMs", Shape::count(30_000, ACK_TIMEOUT_MS_MAX), "How long the loan lasts")
        .gives(Shape::of::<LentEvent>(EventJson::example(json!({ "deliveries": 1 }))).list())
};

pub async fn read(state: State, request: HttpRequest) -> Reply {
    let ((stream, consumer), query) = (group(&request)?, Query::of(&request, &["limit", "waitMs", "ackTimeoutMs"])?);
    let wait_ms = query.number("waitMs")?.unwrap_or(0);
    if wait_ms > WAIT_MS_MAX {
        return Err(Error::invalid(format!("waitMs may be up to {WAIT_MS_MAX}, not {wait_ms}")).into());
    }
    let read_request = ReadRequest {
        limit: query.count("limit", 100, READ_EVENTS_MAX)?,
        lease_ms: Some(query.count("ackTimeoutMs", 30_000, ACK_TIMEOUT_MS_MAX)? as u64),
        render: |entry, deliveries| to_json(&LentEvent { event: entry.into(), deliveries }),
    };
    let _permit = (wait_ms > 0).then(|| state.control.admission.admit_poll()).transpose()?;
    let events = state.root.streams.read(&stream, consumer, read_request, Duration::from_millis(wait_ms)).await?;
    Ok(HttpResponse::Ok().content_type(ContentType::json()).body([b"[", &*events.join(&b','), b"]"].concat()))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Acknowledgement {
    offsets: Vec<Offset>,
}

#[derive(Serialize, JsonSchema)]
struct Acknowledged {
    acknowledged: u64,
}

pub const ACKNOWLEDGE: About = |it| {
    group_operation(it, "acknowledge events", "Acknowledge borrowed events")
        .takes(Shape::of::<Acknowledgement>(json!({ "offsets": [0, 1] })))
        .gives(Shape::derived::<Acknowledged>(json!({ "acknowledged": 2 })))
};

pub async fn acknowledge(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let Acknowledgement { offsets } =
        state.bodies.read(&request, payload, OFFSETS).await?.json(r#"{"offsets": [0, 1]}"#)?;
    let (stream, consumer) = group(&request)?;
    json(Acknowledged { acknowledged: state.root.streams.acknowledge(&stream, consumer, offsets).await? })
}

pub const TAIL: About = |it| {
    it.is(TAG, "tail stream", "Follow a stream as server-sent events")
        .note("Each has the offset as its `id`, and the event's JSON as its `data`.")
        .query("offset", Shape::number().example(0), "The first offset; without it, the end")
        .query("generation", Shape::number(), "That of the stream's info; a stream of another gets 409")
        .header("Last-Event-ID", Shape::new(json!({ "type": "integer", "minimum": -1 })), "The offset to resume after")
        .gives_as("text/event-stream", Shape::default())
};

/// Server-sent events, whose ids are the offsets.
pub async fn tail(state: State, request: HttpRequest) -> Reply {
    let resumed = params::header(&request, "last-event-id")?.map(|id| {
        let wrong = || Error::invalid(format!("Last-Event-ID must be an offset, not {}", quoted(id)));
        id.parse::<i64>().ok().and_then(|last| last.checked_add(1)?.try_into().ok()).ok_or_else(wrong)
    });
    let (resumed, query) = (resumed.transpose()?, Query::of(&request, &["offset", "generation"])?);
    let (generation, from) = (query.number("generation")?, query.number("offset")?);
    let tail = state.root.streams.tail(&params::stream(&request)?, generation, resumed, from)?;
    // A client that reconnects before its first event must not skip any either.
    let first = Bytes::from(format!("id: {}\n\n", tail.next.cast_signed() - 1));
    let permit = state.control.admission.admit_poll()?;
    let rest = futures_util::stream::try_unfold(tail, move |tail| {
        let _held_with_the_stream = &permit;
        next_piece(state.clone(), request.clone(), tail)
    });
    Ok(event_stream(futures_util::stream::iter([Ok(first)]).chain(rest)))
}

/// A reply of server-sent events, which no cache or proxy may hold back.
pub(super) fn event_stream(pieces: impl Stream<Item = Result<Bytes>> + 'static) -> HttpResponse {
    let mut response = HttpResponse::Ok();
    response.content_type("text/event-stream").insert_header((CACHE_CONTROL, "no-store"));
    response.insert_header(("X-Accel-Buffering", "no")).streaming(pieces)
}

async fn next_piece(state: State, request: HttpRequest, mut tail: Tail) -> Result<Option<(Bytes, Tail)>> {
    let pages = tail.more(TAIL_KEEP_ALIVE).await?;
    // The client's credential may have been revoked since the tail began.
    let Some(mut pages) =
        pages.filter(|_| auth::authorize(&state, &request, Policy::default_for(Some(&Method::GET))).is_ok())
    else {
        return Ok(None);
    };
    let render = off_thread(move || {
        let mut piece = Vec::new();
        pages.next(|entry: Entry<'_>| {
            tail.next = entry.offset + 1;
            piece.extend(
                format!("id: {}\ndata: ", entry.offset).bytes().chain(to_json(&EventJson::from(entry))).chain(*b"\n\n"),
            );
            Ok(())
        })?;
        Ok(Some((if piece.is_empty() { Bytes::from_static(b":\n\n") } else { piece.into() }, tail)))
    });
    render.await
}
