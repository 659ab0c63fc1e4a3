//! The client of NATS JetStream. A topic is a stream, which is read as one ordered partition; the partitions that the
//! outbox is spread over are subjects within it.
//!
//! Plain publishes that are under way together can overtake one that a change of leader has lost. So records go in
//! atomic batches, or one at a time to a stream that has none. `Nats-Expected-Last-Msg-Id` is no way out: in
//! nats-server 2.15 a mismatch stops a replicated stream.

use std::fmt::Display;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use async_nats::connection::State;
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{Config, Info, RetentionPolicy};
use async_nats::jetstream::{self, ErrorCode};
use async_nats::{ConnectOptions, HeaderMap, HeaderName, HeaderValue, Message, Request, StatusCode, Subscriber};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::StreamExt;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::runtime::Runtime;
use uuid::Uuid;

use super::client::{
    BATCH_BYTES, BATCH_RECORDS_MAX, BrokerClient, Published, Reader, TopicDescription, TopicOffsets, Writer,
    no_such_topic,
};
use super::message::{IncomingRecord, OutgoingRecord};
use crate::model::error::{Error, Result};
use crate::storage::records::brokers::{BrokerLogin, BrokerRecord};

const ID_HEADER: &str = "Nats-Msg-Id";
/// NATS has no keys. Events have only lower-case headers, so none is taken for this one or for one of the server's.
const KEY_HEADER: &str = "Flowstead-Key";
/// The header that holds the subject, on the events of other producers.
const SUBJECT_HEADER: &str = "nats-subject";
/// The bytes that are escaped in a key. A header would lose the spaces around its value.
const NOT_IN_KEYS: &AsciiSet = &CONTROLS.add(b'%').add(b' ');
/// The server ends a pull after this, which shows that the consumer is still there.
const PULL_TIME: Duration = Duration::from_secs(1);
/// How long a read waits for more records that the server has announced.
const LINGER: Duration = Duration::from_millis(5);
/// The server deletes a consumer that nobody has pulled from for this long.
const CONSUMER_IDLE_MAX: Duration = Duration::from_secs(60);

pub struct Nats<'a> {
    runtime: &'a Runtime,
    client: async_nats::Client,
    context: jetstream::Context,
    timeout: Duration,
}

fn nats_error(error: impl Display) -> Error {
    Error::unavailable(format!("NATS: {error}"))
}

fn refusal(error: &jetstream::Error) -> Error {
    if error.code() == 503 { nats_error(error) } else { Error::invalid(format!("NATS: {error}")) }
}

fn with_timeout<T, E: Display>(
    runtime: &Runtime,
    timeout: Duration,
    request: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    let answer = runtime.block_on(tokio::time::timeout(timeout, request));
    answer.map_err(|_| Error::unavailable("NATS has not answered in time (broker_timeout_ms)"))?.map_err(nats_error)
}

impl<'a> Nats<'a> {
    pub fn connect(runtime: &'a Runtime, broker: &BrokerRecord, timeout: Duration) -> Result<Self> {
        let options = match broker.login.clone() {
            Some(BrokerLogin::Password { user, password, .. }) => {
                ConnectOptions::with_user_and_password(user, password)
            }
            Some(BrokerLogin::Token(token)) => ConnectOptions::with_token(token),
            None => ConnectOptions::new(),
        };
        // A node that hangs must leave time for the next.
        let options = options.name("flowstead").require_tls(broker.tls).connection_timeout(timeout / 2);
        let client = with_timeout(runtime, timeout, options.request_timeout(None).connect(&broker.addresses))?;
        let context = jetstream::ContextBuilder::new().timeout(timeout).build(client.clone());
        let nats = Self { runtime, client, context, timeout };
        nats.api_request::<IgnoredAny>("INFO".to_owned(), &json!({})).map(|_| nats)
    }

    fn with_timeout<T, E: Display>(&self, request: impl Future<Output = Result<T, E>>) -> Result<T> {
        with_timeout(self.runtime, self.timeout, request)
    }

    /// The client reconnects by itself, but a server that has restarted may have lost records.
    fn check_connection(&self) -> Result<()> {
        let is_first = self.client.statistics().connects.load(Ordering::Relaxed) <= 1;
        if is_first && self.client.connection_state() == State::Connected {
            return Ok(());
        }
        Err(nats_error("the connection was lost"))
    }

    /// A request to JetStream's API. `None` if its stream does not exist.
    fn api_request<T: DeserializeOwned>(&self, subject: String, body: &impl Serialize) -> Result<Option<T>> {
        match self.with_timeout(self.context.request(subject, body))? {
            Response::Ok(answer) => Ok(Some(answer)),
            Response::Err { error } if error.error_code() == ErrorCode::STREAM_NOT_FOUND => Ok(None),
            Response::Err { error } => Err(refusal(&error)),
        }
    }

    fn find(&self, stream: &str) -> Result<Option<Info>> {
        self.api_request(format!("STREAM.INFO.{stream}"), &json!({}))
    }

    fn info(&self, stream: &str) -> Result<Info> {
        self.find(stream)?.ok_or_else(|| no_such_topic(stream))
    }

    /// The first record from a sequence number on. The client drops its connection at a header that is not UTF-8, so
    /// each reader begins with this request, which accepts any header.
    fn first_record(&self, stream: &str, from: u64) -> Result<Option<IncomingRecord>> {
        #[derive(Deserialize)]
        struct Answer {
            message: Stored,
        }
        #[derive(Deserialize)]
        struct Stored {
            subject: String,
            seq: u64,
            time: String,
            #[serde(default)]
            hdrs: String,
            #[serde(default)]
            data: String,
        }
        let (subject, request) = (format!("STREAM.MSG.GET.{stream}"), json!({ "seq": from, "next_by_subj": ">" }));
        let stored = match self.with_timeout(self.context.request(subject, &request))? {
            Response::Ok(Answer { message }) => message,
            Response::Err { error } if error.error_code() == ErrorCode::NO_MESSAGE_FOUND => return Ok(None),
            Response::Err { error } => return Err(refusal(&error)),
        };
        let mut record = IncomingRecord {
            offset: stored.seq,
            time_ms: chrono::DateTime::parse_from_rfc3339(&stored.time).map_err(nats_error)?.timestamp_millis() as u64,
            origin_header: Some((SUBJECT_HEADER, stored.subject)),
            body: BASE64_STANDARD.decode(stored.data).map_err(nats_error)?,
            ..IncomingRecord::default()
        };
        for line in BASE64_STANDARD.decode(stored.hdrs).map_err(nats_error)?.split(|byte| *byte == b'\n').skip(1) {
            if let Some(colon) = line.iter().position(|byte| *byte == b':') {
                add_header(&mut record, &String::from_utf8_lossy(&line[..colon]), line[colon + 1..].trim_ascii());
            }
        }
        Ok(Some(record))
    }
}

fn add_header(record: &mut IncomingRecord, name: &str, value: &[u8]) {
    match name {
        ID_HEADER => record.id = Some(String::from_utf8_lossy(value).into_owned()),
        KEY_HEADER => record.key = Some(percent_decode(value).collect()),
        _ if name.starts_with("Nats-") => {}
        _ => record.headers.push((name.to_owned(), value.to_vec())),
    }
}

fn millis(nanos: i128) -> u64 {
    (nanos / 1_000_000) as u64
}

impl BrokerClient for Nats<'_> {
    fn describe(&self, topic: &str) -> Result<Option<TopicDescription>> {
        match self.find(topic)?.map(|info| info.config) {
            Some(config) if config.retention != RetentionPolicy::Limits => {
                Err(Error::invalid(format!("reading would empty the stream {topic}, whose retention is not by limits")))
            }
            config => {
                Ok(config.map(|config| TopicDescription { partitions: None, replications: config.num_replicas as u32 }))
            }
        }
    }

    fn create(&self, topic: &str, _: u32, replications: u32) -> Result<()> {
        let config = Config {
            name: topic.to_owned(),
            // Creating a stream again is no error unless something differs.
            description: Some(format!("A topic of Flowstead ({})", Uuid::new_v4())),
            subjects: vec![format!("{topic}.*")],
            num_replicas: replications as usize,
            allow_atomic_publish: self.client.is_server_compatible(2, 12, 1),
            ..Config::default()
        };
        self.api_request::<IgnoredAny>(format!("STREAM.CREATE.{topic}"), &config).map(drop)
    }

    fn grow(&self, topic: &str, _: u32) -> Result<()> {
        self.info(topic).map(drop)
    }

    fn delete(&self, topic: &str) -> Result<()> {
        self.api_request::<IgnoredAny>(format!("STREAM.DELETE.{topic}"), &json!({})).map(drop)
    }

    fn fetch_offsets(&self, topic: &str) -> Result<TopicOffsets> {
        let Info { state, created, .. } = self.info(topic)?;
        // A stream that never had a record begins at 0, though its first will be number 1.
        let held = state.first_sequence.max(1)..state.last_sequence + 1;
        Ok(TopicOffsets { partitions: vec![held], created_ms: Some(millis(created.unix_timestamp_nanos())) })
    }

    fn reader(&self, topic: &str, from: &[u64]) -> Result<Box<dyn Reader + '_>> {
        let from = from.first().copied().unwrap_or(1);
        // Two records are fetched in this way. The first may have been read before, and the second may be the one at
        // which the last reader has failed.
        let mut first = Vec::from_iter(self.first_record(topic, from)?);
        if let [only] = &first[..] {
            first.extend(self.first_record(topic, only.offset + 1)?);
        }
        let start_sequence = first.last().map_or(from, |last| last.offset + 1);
        let config = pull::Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence },
            ack_policy: AckPolicy::None,
            inactive_threshold: CONSUMER_IDLE_MAX,
            num_replicas: 1,
            memory_storage: true,
            ..pull::Config::default()
        };
        let consumer = self.with_timeout(self.context.create_consumer_on_stream(config, topic))?;
        let inbox = self.client.new_inbox();
        let messages = self.with_timeout(self.client.subscribe(format!("{inbox}.*")))?;
        let last_heard = Instant::now();
        Ok(Box::new(NatsReader {
            nats: self,
            stream: topic.to_owned(),
            next: start_sequence,
            is_idle: false,
            first,
            consumer,
            inbox,
            messages,
            pulls: 0,
            outstanding: 0,
            delivered: 0,
            last_heard,
        }))
    }

    fn writer(&self, topic: &str) -> Result<Box<dyn Writer + '_>> {
        let Config { subjects, allow_atomic_publish, .. } = self.info(topic)?.config;
        Ok(Box::new(NatsWriter { nats: self, subject: subjects.into_iter().next(), has_batches: allow_atomic_publish }))
    }
}

/// A consumer that acknowledges nothing. If a record is lost on its way, the reader fails, and the next begins at the
/// stored position.
struct NatsReader<'a> {
    nats: &'a Nats<'a>,
    stream: String,
    /// The sequence number after the last record.
    next: u64,
    /// Whether the last read has brought nothing.
    is_idle: bool,
    first: Vec<IncomingRecord>,
    consumer: PullConsumer,
    inbox: String,
    messages: Subscriber,
    /// Numbers the pulls, each of which has its own subject under the inbox.
    pulls: u64,
    /// The records that the last pull may still bring.
    outstanding: usize,
    delivered: u64,
    last_heard: Instant,
}

impl NatsReader<'_> {
    fn pull_subject(&self) -> String {
        format!("{}.{}", self.inbox, self.pulls)
    }

    fn pull(&mut self) -> Result<()> {
        (self.pulls, self.outstanding, self.last_heard) = (self.pulls + 1, BATCH_RECORDS_MAX, Instant::now());
        let max_bytes = BATCH_BYTES + self.nats.client.max_payload();
        let pull =
            pull::BatchConfig { batch: self.outstanding, max_bytes, expires: Some(PULL_TIME), ..Default::default() };
        self.nats.with_timeout(self.consumer.request_batch(pull, self.pull_subject().into()))
    }

    /// The server ends a pull by saying how many records it has not sent.
    fn end_pull(&mut self, status: StatusCode, message: &Message) -> Result<()> {
        if message.subject.as_str() != self.pull_subject() {
            return Ok(());
        }
        let unsent = message.headers.as_ref().and_then(|headers| headers.get("Nats-Pending-Messages"));
        match unsent.and_then(|count| count.as_str().parse::<usize>().ok()) {
            Some(unsent) if unsent == std::mem::take(&mut self.outstanding) => Ok(()),
            Some(_) => Err(nats_error("a record was lost on its way here")),
            None => Err(nats_error(format!(
                "the consumer is gone: {status} {}",
                message.description.as_deref().unwrap_or("")
            ))),
        }
    }

    /// Returns the message's record, and whether more are waiting.
    fn decode(&mut self, message: Message) -> Result<(IncomingRecord, bool)> {
        let message = jetstream::Message { message, context: self.nats.context.clone() };
        let info = message.info().map_err(nats_error)?;
        (self.delivered, self.outstanding) = (self.delivered + 1, self.outstanding.saturating_sub(1));
        if info.consumer_sequence != self.delivered {
            return Err(nats_error("a record was lost on its way here"));
        }
        let mut record = IncomingRecord {
            offset: info.stream_sequence,
            time_ms: millis(info.published.unix_timestamp_nanos()),
            body: message.payload.to_vec(),
            ..IncomingRecord::default()
        };
        for (name, values) in message.headers.iter().flat_map(HeaderMap::iter) {
            values.iter().for_each(|value| add_header(&mut record, name.as_ref(), value.as_ref()));
        }
        record.origin_header = Some((SUBJECT_HEADER, message.subject.to_string()));
        Ok((record, info.pending > 0))
    }
}

impl Reader for NatsReader<'_> {
    fn read(&mut self, mut wait: Duration, records: &mut Vec<IncomingRecord>) -> Result<()> {
        if !self.first.is_empty() {
            records.append(&mut self.first);
            return Ok(());
        }
        if self.outstanding == 0 {
            self.pull()?;
        }
        while self.outstanding > 0 {
            let Ok(message) = self.nats.runtime.block_on(tokio::time::timeout(wait, self.messages.next())) else {
                if records.is_empty() && self.last_heard.elapsed() > PULL_TIME + self.nats.timeout {
                    return Err(Error::unavailable("NATS has not answered in time (broker_timeout_ms)"));
                }
                break;
            };
            let message = message.ok_or_else(|| nats_error("the connection is closed"))?;
            self.last_heard = Instant::now();
            // A stored record has the subject by which it could be acknowledged.
            if let (Some(status), None) = (message.status, &message.reply) {
                self.end_pull(status, &message)?;
                continue;
            }
            let (record, has_more) = self.decode(message)?;
            self.next = record.offset + 1;
            records.push(record);
            wait = if has_more { LINGER } else { Duration::ZERO };
        }
        self.is_idle = records.is_empty();
        self.nats.check_connection()
    }

    /// A consumer says nothing of deleted records, such as those of a purged subject, so an idle reader asks whether
    /// any is left.
    fn reached(&self, offsets: Option<&TopicOffsets>) -> Result<Vec<(usize, u64)>> {
        let end = offsets.and_then(|offsets| offsets.partitions.first()).map(|held| held.end);
        let Some(end) = end.filter(|end| self.is_idle && self.next < *end) else { return Ok(Vec::new()) };
        let is_rest_deleted = self.nats.first_record(&self.stream, self.next)?.is_none();
        Ok(is_rest_deleted.then_some((0, end)).into_iter().collect())
    }
}

struct NatsWriter<'a> {
    nats: &'a Nats<'a>,
    /// The stream's first subject. A stream that only copies other streams has none.
    subject: Option<String>,
    has_batches: bool,
}

/// The pattern with the partition in place of each wildcard.
fn subject_of(pattern: &str, partition: u32) -> String {
    let partition = partition.to_string();
    let tokens = pattern.split('.').map(|token| if matches!(token, "*" | ">") { &partition } else { token });
    tokens.collect::<Vec<_>>().join(".")
}

fn headers_of(record: &OutgoingRecord) -> Result<HeaderMap, String> {
    let mut headers = HeaderMap::new();
    for (name, value) in &record.headers {
        let name: HeaderName = name.parse().map_err(|error| format!("the header {name}: {error}"))?;
        headers.insert(name, HeaderValue::from_lossy(value));
    }
    headers.insert(ID_HEADER, record.id.as_str());
    record.key.iter().for_each(|key| headers.insert(KEY_HEADER, percent_encode(key, NOT_IN_KEYS).to_string()));
    Ok(headers)
}

fn size_bytes(headers: &HeaderMap, body: &[u8]) -> usize {
    let lines = headers.iter().flat_map(|(name, values)| values.iter().map(move |value| (name, value)));
    let lines = lines.map(|(name, value)| AsRef::<str>::as_ref(name).len() + value.as_str().len() + ": \r\n".len());
    "NATS/1.0\r\n\r\n".len() + lines.sum::<usize>() + body.len()
}

impl Writer for NatsWriter<'_> {
    fn publish(&mut self, records: &[OutgoingRecord]) -> Result<Published> {
        let Some(pattern) = &self.subject else {
            return Ok(Published::Refused("the stream has no subject".to_owned()));
        };
        self.nats.check_connection()?;
        let records = if self.has_batches { records } else { &records[..1] };
        let (client, batch, mut messages) = (&self.nats.client, Uuid::new_v4().simple().to_string(), Vec::new());
        for (number, record) in (1..).zip(records) {
            let mut headers = match headers_of(record) {
                Ok(headers) => headers,
                Err(reason) => return Ok(Published::Refused(reason)),
            };
            if records.len() > 1 {
                headers.insert("Nats-Batch-Id", batch.as_str());
                headers.insert("Nats-Batch-Sequence", number.to_string());
                (number == records.len()).then(|| headers.insert("Nats-Batch-Commit", "1"));
            }
            let (size, limit) = (size_bytes(&headers, &record.body), client.max_payload());
            if size > limit {
                return Ok(Published::Refused(format!(
                    "the record has {size} bytes; the server's max_payload is {limit}"
                )));
            }
            messages.push((subject_of(pattern, record.partition), headers, record.body.clone()));
        }
        for (number, (subject, headers, body)) in (1..).zip(messages) {
            // Only two messages get a reply: the first, that the batch has begun, and the last, that it is all stored.
            if number > 1 && number < records.len() {
                self.nats.with_timeout(client.publish_with_headers(subject, headers, body.into()))?;
                continue;
            }
            let answer = self
                .nats
                .with_timeout(client.send_request(subject, Request::new().headers(headers).payload(body.into())))?;
            if number < records.len() && answer.payload.is_empty() {
                continue;
            }
            match serde_json::from_slice::<Response<jetstream::publish::PublishAck>>(&answer.payload)
                .map_err(nats_error)?
            {
                Response::Ok(_) if number == records.len() => {}
                // The stream was changed, and has stored the first record by itself, outside any batch.
                Response::Ok(_) => return Err(nats_error("the stream no longer takes atomic batches")),
                Response::Err { error } => {
                    let permanent =
                        [ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM, ErrorCode::STREAM_HEADER_EXCEEDS_MAXIMUM];
                    // A batch is also refused for a repeat in it, which is harmless alone.
                    let is_refused = records.len() > 1 || permanent.contains(&error.error_code());
                    return if is_refused { Ok(Published::Refused(error.to_string())) } else { Err(nats_error(error)) };
                }
            }
        }
        Ok(Published::Stored(records.len()))
    }
}
