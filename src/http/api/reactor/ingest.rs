//! Appends events to a stream, singly and in batches. A 200 means that they are synced.

use actix_web::http::header::HeaderName;
use actix_web::{HttpRequest, HttpResponse, HttpResponseBuilder, web};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::actors::off_thread;
use crate::actors::streams::{AppendOutcome, AppendTarget};
use crate::control::admission::{BodyBudget, Lease};
use crate::http::openapi::{About, Operation, Shape, TEXT};
use crate::http::server::body::{Body, Limit};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::Reply;
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::event::Attributes;
use crate::model::event_splitter::{BatchFormat, EventSplitter};
use crate::model::names::StreamId;
use crate::model::settings::Settings;
use crate::model::text::Lines;
use crate::storage::engine::chunk::BlockWriter;

pub const KEY_HEADER: &str = "x-event-key";
pub const REPLAYED_HEADER: &str = "Idempotent-Replayed";
const PARTITION_HEADER: HeaderName = HeaderName::from_static("x-event-partition");
const OFFSET_HEADER: HeaderName = HeaderName::from_static("x-event-offset");
const PARTITION_OFFSET_HEADER: HeaderName = HeaderName::from_static("x-event-partition-offset");

#[derive(Serialize, JsonSchema)]
pub struct Appended {
    pub events: u64,
}

pub fn idempotency_key_shape() -> Shape {
    Shape::text().with(json!({ "minLength": 1, "maxLength": params::IDEMPOTENCY_KEY_BYTES_MAX }))
}

pub fn with_append_headers(it: Operation) -> Operation {
    it.header("X-Event-Key", Shape::text().example("joe"), "The key of each event")
        .header("X-Event-Partition", Shape::number().example(0), "The partition of each event; else its key decides")
        .header("Idempotency-Key", idempotency_key_shape(), "A repeat adds nothing, and with other events gets 422")
        .answers(200, "The events are on disk")
        .gives_header(REPLAYED_HEADER, "`true` if the request was a repeat")
        .gives_header("X-Event-Offset", "The offset of the first event, unless the request was a repeat")
        .gives_header("X-Event-Partition-Offset", "Its offset in the partition, if the request chose one")
}

fn chosen_partition(request: &HttpRequest) -> Result<Option<u64>> {
    let Some(value) = request.headers().get(PARTITION_HEADER) else { return Ok(None) };
    let text = params::header_text("X-Event-Partition", value)?;
    let wrong = |_| Error::invalid(format!("X-Event-Partition must be a whole number, not {}", quoted(text)));
    text.parse().map(Some).map_err(wrong)
}

/// Appends the events, unless the request repeats one with the same `Idempotency-Key`, and returns the reply's builder.
pub async fn append(
    state: &State,
    request: &HttpRequest,
    stream: &AppendTarget,
    mut events: BlockWriter,
    body_bytes: usize,
) -> Result<HttpResponseBuilder> {
    let (streams, mut response) = (&state.root.streams, HttpResponse::Ok());
    let partition = chosen_partition(request)?.map(|number| streams.choose_partition(stream, &mut events, number));
    let partition = partition.transpose()?;
    let outcome = match params::idempotency_key(request)? {
        None => streams.append(stream, events, body_bytes).await?,
        Some(key) => Box::pin(streams.append_once(stream, events, body_bytes, key)).await?,
    };
    match outcome {
        AppendOutcome::Stored(assigned) => {
            response.insert_header((OFFSET_HEADER, assigned.offsets.start));
            if let Some(own) = partition.and_then(|partition| assigned.in_partition(partition)) {
                response.insert_header((PARTITION_OFFSET_HEADER, own.start));
            }
        }
        AppendOutcome::Repeated => _ = response.insert_header((REPLAYED_HEADER, "true")),
        AppendOutcome::Accepted => {}
    }
    Ok(response)
}

const HEADERS_NOTE: &str = "A request header `STREAM.name` becomes the event header `name`.";

/// The key, and the headers that begin with `<stream>.` in any letter case.
fn attributes(request: &HttpRequest, stream: &StreamId) -> Result<Attributes> {
    let (stream, mut key, mut headers) = (stream.name.as_str(), None, Vec::new());
    for (name, value) in request.headers().iter().map(|(name, value)| (name.as_str(), value)) {
        if let Some((prefix, rest)) = name.split_at_checked(stream.len())
            && let Some(property) = rest.strip_prefix('.')
            && prefix.eq_ignore_ascii_case(stream)
        {
            headers.push((property, params::header_text(name, value)?));
        } else if name == KEY_HEADER && key.is_none() {
            key = Some(params::header_text(name, value)?);
        }
    }
    Attributes::new(key, headers)
}

pub const SEND: About = |it| {
    with_append_headers(it.is("Streams", "send event", "Append the body as one event"))
        .note(HEADERS_NOTE)
        .takes_as("application/octet-stream", Shape::bytes().example("joe bought 3 apples for $2"))
};

pub async fn send(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let limit = Limit(state.root.settings.event_bytes_max, "event_bytes_max");
    let Body { bytes, lease: _lease } = state.bodies.read(&request, payload, limit).await?;
    let stream = state.root.streams.append_target(&params::stream(&request)?)?;
    let (mut events, body_bytes) = (BlockWriter::default(), bytes.len());
    events.push(attributes(&request, &stream.id)?.record(&bytes));
    drop(bytes);
    Ok(append(&state, &request, &stream, events, body_bytes).await?.finish())
}

pub const BATCH: About = |it| {
    with_append_headers(it.is("Streams", "send batch", "Append an event for each line, all or none"))
        .note("The body may be gzipped, or be UTF-16 with a byte-order mark.")
        .note("Without `format`, JSON that is spread over several lines is refused.")
        .query(
            "format",
            Shape::one_of(&BatchFormat::NAMES).example("lines"),
            "With `json-array`, each item of an array is an event",
        )
        .note(HEADERS_NOTE)
        .takes_as(TEXT, Shape::text().example("joe bought 3 apples for $2\nann bought 1 pear for $1\n"))
        .gives(Shape::derived::<Appended>(json!({ "events": 2 })))
};

pub async fn batch(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let settings = state.root.settings.clone();
    let body = state.bodies.read(&request, payload, Limit(settings.batch_bytes_max, "batch_bytes_max")).await?;
    let stream = state.root.streams.append_target(&params::stream(&request)?)?;
    let format = Query::any(&request)?.text("format").map(BatchFormat::parse).transpose()?;
    let (attributes, budget) = (attributes(&request, &stream.id)?, state.bodies.budget.clone());
    let (events, body_bytes, _lease) = off_thread(move || split(body, format, &attributes, &settings, &budget)).await?;
    let count = events.count();
    Ok(append(&state, &request, &stream, events, body_bytes).await?.json(Appended { events: count }))
}

/// Makes an event of each line that is not empty, or of each item. Returns the events, the size of their bodies, and
/// the lease on their memory.
fn split(
    body: Body,
    format: Option<BatchFormat>,
    attributes: &Attributes,
    settings: &Settings,
    budget: &BodyBudget,
) -> Result<(BlockWriter, usize, Lease)> {
    const LEASE_STEP_BYTES: u64 = 64 << 10;
    let (mut events, mut body_bytes) = (BlockWriter::default(), 0);
    let (mut lease, mut leased_bytes) = (Lease::default(), 0);
    let mut batch = EventSplitter::new(Lines::new(&*body, settings.event_bytes_max)?, format);
    while let Some(event) = batch.next_event()? {
        if !event.is_empty() {
            events.push_alike(attributes.record(event));
            body_bytes += event.len();
        }
        let limit = settings.batch_bytes_max;
        if batch.bytes_read() > limit as u64 {
            return Err(Error::too_large(format!("the batch unpacks to more than {limit} bytes (batch_bytes_max)")));
        }
        if batch.bytes_read() >= leased_bytes + LEASE_STEP_BYTES {
            budget.extend(&mut lease, (batch.bytes_read() - leased_bytes) as usize)?;
            leased_bytes = batch.bytes_read();
        }
    }
    Ok((events, body_bytes, lease))
}
