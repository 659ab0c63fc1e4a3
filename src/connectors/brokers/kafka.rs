//! The client of Kafka, through librdkafka. No offsets are committed to the broker.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::admin::{
    AdminClient, AdminOptions, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication, TopicResult,
};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::message::{BorrowedMessage, DeliveryResult, Header, Headers, OwnedHeaders};
use rdkafka::producer::{BaseRecord, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientConfig, ClientContext, Message, Offset, TopicPartitionList};
use tokio::runtime::Runtime;

use super::client::{
    BATCH_BYTES, BrokerClient, Published, Reader, TopicDescription, TopicOffsets, Writer, no_such_topic,
};
use super::message::{IncomingRecord, OutgoingRecord};
use crate::model::error::{Error, Result};
use crate::storage::records::brokers::{BrokerLogin, BrokerRecord};

/// Events have only lower-case headers, so none is taken for this one.
const ID_HEADER: &str = "Flowstead-Id";
/// The values that librdkafka allows for `message.max.bytes`. If a topic does not tell its own limit, the greatest is
/// used, which leaves the check to the broker.
const MESSAGE_BYTES: RangeInclusive<u64> = 1000..=1_000_000_000;
/// Publishing works without the topic's settings, so it does not wait long for them.
const CONFIG_WAIT: Duration = Duration::from_secs(1);
const REPORTS_WAIT: Duration = Duration::from_millis(50);
/// Each record counts this much more towards a batch's size, so that a batch of empty records is bounded too.
const RECORD_OVERHEAD_BYTES: usize = 128;

pub struct Kafka<'a> {
    runtime: &'a Runtime,
    config: ClientConfig,
    timeout: Duration,
    /// A consumer for metadata and offsets. It reads no records, so its requests wait behind no fetch.
    metadata_client: BaseConsumer<LastError>,
}

/// Keeps the last cause that the client reported, since a request itself only says that it timed out.
#[derive(Default)]
struct LastError(Mutex<Option<String>>);

impl ClientContext for LastError {
    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(Code::AllBrokersDown) {
            // The text ends with how long the client tried, which is cut so that a repeated error reads the same.
            *self.0.lock() = reason.split(" (after ").next().map(str::to_owned);
        }
    }
}

impl ConsumerContext for LastError {}

fn kafka_error(error: KafkaError) -> Error {
    match error {
        // This error's own message would show the setting's value, which may be a password.
        KafkaError::ClientConfig(_, reason, key, _) => Error::invalid(format!("Kafka's {key}: {reason}")),
        KafkaError::ClientCreation(reason) => Error::invalid(format!("Kafka: {reason}")),
        error => Error::unavailable(format!("Kafka: {error}")),
    }
}

impl<'a> Kafka<'a> {
    pub fn connect(runtime: &'a Runtime, broker: &BrokerRecord, timeout: Duration) -> Result<Self> {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", broker.addresses.join(",")).set("client.id", "flowstead");
        config.set("allow.auto.create.topics", "false").set("enable.metrics.push", "false");
        let mut needs_openssl = broker.tls;
        if let Some(BrokerLogin::Password { user, password, mechanism }) = &broker.login {
            let mechanism = mechanism.as_deref().unwrap_or("PLAIN");
            needs_openssl |= mechanism != "PLAIN";
            config.set("sasl.mechanism", mechanism).set("sasl.username", user).set("sasl.password", password);
            config.set("security.protocol", if broker.tls { "sasl_ssl" } else { "sasl_plaintext" });
        } else if broker.tls {
            config.set("security.protocol", "ssl");
        }
        if needs_openssl && !cfg!(feature = "kafka-tls") {
            return Err(Error::invalid("TLS and SCRAM need a server that was built with the cargo feature kafka-tls"));
        }
        // A partition's end must lie after our own writes, also behind another producer's open transaction.
        let mut metadata_client = config.clone();
        let metadata_client = metadata_client
            .set("isolation.level", "read_uncommitted")
            .create_with_context(LastError::default())
            .map_err(kafka_error)?;
        let kafka = Self { runtime, config, timeout, metadata_client };
        kafka.metadata_client.client().fetch_metadata(None, timeout).map_err(|error| kafka.explain_failure(error))?;
        Ok(kafka)
    }

    fn explain_failure(&self, error: KafkaError) -> Error {
        // Polling hands the client's error reports to `LastError`.
        let began = Instant::now();
        while began.elapsed() < REPORTS_WAIT {
            drop(self.metadata_client.poll(REPORTS_WAIT));
        }
        let cause = self.metadata_client.context().0.lock().take();
        cause.map_or_else(|| kafka_error(error), |cause| Error::unavailable(format!("Kafka: {cause}")))
    }

    fn admin(&self) -> Result<(AdminClient<DefaultClientContext>, AdminOptions)> {
        let options = AdminOptions::new().request_timeout(Some(self.timeout)).operation_timeout(Some(self.timeout));
        Ok((self.config.create().map_err(kafka_error)?, options))
    }

    /// `harmless` is a refusal that leaves things as they should be.
    fn run_admin_request(
        &self,
        request: impl Future<Output = KafkaResult<Vec<TopicResult>>>,
        harmless: Option<Code>,
    ) -> Result<()> {
        let code = match self.runtime.block_on(request) {
            Ok(results) => results.into_iter().find_map(Result::err).map(|(_, code)| code),
            Err(KafkaError::AdminOp(code @ Code::UnsupportedFeature)) => Some(code),
            Err(error) => return Err(kafka_error(error)),
        };
        code.filter(|code| Some(*code) != harmless).map_or(Ok(()), |code| Err(Error::invalid(format!("Kafka: {code}"))))
    }

    fn offsets(&self, topic: &str, partitions: u32, which: Offset) -> Result<Vec<u64>> {
        let asked = partition_list(topic, (0..partitions).map(|_| which))?;
        let found =
            self.metadata_client.offsets_for_times(asked, self.timeout).map_err(|error| self.explain_failure(error))?;
        let offset = |partition| {
            let found = found.find_partition(topic, partition);
            found.as_ref().map_or(Ok(()), |found| found.error()).map_err(kafka_error)?;
            match found.map(|found| found.offset()) {
                Some(Offset::Offset(offset)) => Ok(offset.cast_unsigned()),
                _ => Err(Error::unavailable(format!("Kafka has no offsets for partition {partition}"))),
            }
        };
        (0..partitions.cast_signed()).map(offset).collect()
    }

    fn consumer_config(&self) -> ClientConfig {
        let mut config = self.config.clone();
        // librdkafka assigns partitions only to a consumer that names a group. It never joins it.
        config.set("group.id", "flowstead").set("enable.auto.commit", "false");
        // The inbound task decides where to go on after a truncation, and counts what retention has dropped.
        config.set("auto.offset.reset", "error").set("isolation.level", "read_committed");
        config.set("queued.max.messages.kbytes", "16384").set("fetch.queue.backoff.ms", "10");
        config.set("fetch.wait.max.ms", "100");
        config
    }

    /// The topic's `max.message.bytes`. Knowing it, the client builds no batch that is too large, and refuses a record
    /// that is.
    fn message_bytes_max(&self, topic: &str) -> Option<u64> {
        let (admin, options) = self.admin().ok()?;
        let options = options.request_timeout(Some(CONFIG_WAIT));
        let configs = self.runtime.block_on(admin.describe_configs(&[ResourceSpecifier::Topic(topic)], &options));
        configs.ok()?.pop()?.ok()?.get("max.message.bytes")?.value.as_ref()?.parse().ok()
    }
}

fn is_single_node_failure(error: &KafkaError) -> bool {
    matches!(error, KafkaError::MessageConsumption(Code::BrokerTransportFailure | Code::Resolve))
}

fn partition_list(topic: &str, offsets: impl Iterator<Item = Offset>) -> Result<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    (0..)
        .zip(offsets)
        .try_for_each(|(partition, offset)| list.add_partition_offset(topic, partition, offset))
        .map_err(kafka_error)?;
    Ok(list)
}

impl BrokerClient for Kafka<'_> {
    fn describe(&self, topic: &str) -> Result<Option<TopicDescription>> {
        let metadata = self
            .metadata_client
            .fetch_metadata(Some(topic), self.timeout)
            .map_err(|error| self.explain_failure(error))?;
        let Some(found) = metadata.topics().first() else { return Ok(None) };
        match (found.error().map(Code::from), found.partitions()) {
            (Some(Code::UnknownTopicOrPartition), _) => Ok(None),
            (Some(code @ (Code::TopicAuthorizationFailed | Code::InvalidTopic)), _) => {
                Err(Error::invalid(format!("Kafka: {code}")))
            }
            (None, all @ [first, ..]) => Ok(Some(TopicDescription {
                partitions: Some(all.len() as u32),
                replications: first.replicas().len() as u32,
            })),
            (code, _) => Err(Error::unavailable(format!("Kafka: {}", code.unwrap_or(Code::LeaderNotAvailable)))),
        }
    }

    fn create(&self, topic: &str, partitions: u32, replications: u32) -> Result<()> {
        let (admin, options) = self.admin()?;
        let topic = NewTopic::new(topic, partitions.cast_signed(), TopicReplication::Fixed(replications.cast_signed()));
        self.run_admin_request(admin.create_topics([&topic], &options), None)
    }

    fn grow(&self, topic: &str, partitions: u32) -> Result<()> {
        if self.describe(topic)?.ok_or_else(|| no_such_topic(topic))?.partitions >= Some(partitions) {
            return Ok(());
        }
        let (admin, options) = self.admin()?;
        self.run_admin_request(
            admin.create_partitions([&NewPartitions::new(topic, partitions as usize)], &options),
            None,
        )
    }

    fn delete(&self, topic: &str) -> Result<()> {
        let (admin, options) = self.admin()?;
        self.run_admin_request(admin.delete_topics(&[topic], &options), Some(Code::UnknownTopicOrPartition))
    }

    fn fetch_offsets(&self, topic: &str) -> Result<TopicOffsets> {
        let count =
            self.describe(topic)?.and_then(|description| description.partitions).ok_or_else(|| no_such_topic(topic))?;
        let (starts, ends) = (self.offsets(topic, count, Offset::Beginning)?, self.offsets(topic, count, Offset::End)?);
        Ok(TopicOffsets {
            partitions: starts.into_iter().zip(ends).map(|(start, end)| start..end).collect(),
            created_ms: None,
        })
    }

    /// Tansu gives the first offset of a partition's last batch, plus one, for its end.
    fn confirm_ends(&self, topic: &str, offsets: &mut TopicOffsets, wanted: &[u64]) -> Result<()> {
        let (mut short, mut list) = (BTreeSet::new(), TopicPartitionList::new());
        for (partition, (held, _)) in
            (0..).zip(offsets.partitions.iter().zip(wanted)).filter(|(_, (held, end))| held.end < **end)
        {
            list.add_partition_offset(topic, partition, Offset::Offset(held.end.cast_signed())).map_err(kafka_error)?;
            short.insert(partition);
        }
        if short.is_empty() {
            return Ok(());
        }
        let consumer: BaseConsumer =
            self.consumer_config().set("enable.partition.eof", "true").create().map_err(kafka_error)?;
        consumer.assign(&list).map_err(kafka_error)?;
        let deadline = Instant::now() + self.timeout;
        while !short.is_empty() {
            match consumer.poll(deadline.saturating_duration_since(Instant::now())) {
                Some(Ok(message)) => {
                    let (partition, end) = (message.partition() as usize, message.offset().cast_unsigned() + 1);
                    offsets.partitions[partition].end = end;
                    if end >= wanted[partition] {
                        short.remove(&message.partition());
                    }
                }
                Some(Err(KafkaError::PartitionEOF(partition))) => _ = short.remove(&partition),
                Some(Err(error)) if is_single_node_failure(&error) => {}
                Some(Err(error)) => return Err(kafka_error(error)),
                None => return Err(Error::unavailable("Kafka has not answered in time (broker_timeout_ms)")),
            }
        }
        Ok(())
    }

    fn reader(&self, topic: &str, from: &[u64]) -> Result<Box<dyn Reader + '_>> {
        let consumer: BaseConsumer = self.consumer_config().create().map_err(kafka_error)?;
        let offsets = from.iter().map(|offset| Offset::Offset(offset.cast_signed()));
        consumer.assign(&partition_list(topic, offsets)?).map_err(kafka_error)?;
        Ok(Box::new(KafkaReader { consumer, has_read: false }))
    }

    fn writer(&self, topic: &str) -> Result<Box<dyn Writer + '_>> {
        let bytes_max = self.message_bytes_max(topic).unwrap_or(u64::MAX);
        let bytes_max = bytes_max.clamp(*MESSAGE_BYTES.start(), *MESSAGE_BYTES.end());
        let mut config = self.config.clone();
        config.set("message.max.bytes", bytes_max.to_string()).set("linger.ms", "2");
        // Together these let no record pass one that has failed: the producer retries until it is dropped, sends one
        // request at a time, and stops at the first refusal.
        config.set("enable.idempotence", "true").set("message.timeout.ms", "0");
        config.set("max.in.flight", "1").set("enable.gapless.guarantee", "true");
        Ok(Box::new(KafkaWriter { config, topic: topic.to_owned(), timeout: self.timeout, producer: None }))
    }
}

struct KafkaReader {
    consumer: BaseConsumer,
    has_read: bool,
}

impl Reader for KafkaReader {
    fn read(&mut self, mut wait: Duration, records: &mut Vec<IncomingRecord>) -> Result<()> {
        let mut size_bytes = 0;
        while size_bytes < BATCH_BYTES {
            match self.consumer.poll(std::mem::take(&mut wait)) {
                None => break,
                Some(Ok(message)) => {
                    self.has_read = true;
                    size_bytes += records.push_mut(incoming(&message)).size_bytes() + RECORD_OVERHEAD_BYTES
                }
                // At first the client may try a node that is down. The next fetch of offsets tells if none is left.
                Some(Err(error)) if !self.has_read && is_single_node_failure(&error) => {}
                Some(Err(error)) => return Err(kafka_error(error)),
            }
        }
        Ok(())
    }

    fn reached(&self, _: Option<&TopicOffsets>) -> Result<Vec<(usize, u64)>> {
        let Ok(positions) = self.consumer.position() else { return Ok(Vec::new()) };
        let reached = positions.elements().into_iter().filter_map(|partition| match partition.offset() {
            Offset::Offset(offset) => Some((partition.partition() as usize, offset.cast_unsigned())),
            _ => None,
        });
        Ok(reached.collect())
    }
}

fn incoming(message: &BorrowedMessage<'_>) -> IncomingRecord {
    let mut record = IncomingRecord {
        partition: message.partition() as usize,
        offset: message.offset().cast_unsigned(),
        time_ms: message.timestamp().to_millis().and_then(|time_ms| time_ms.try_into().ok()).unwrap_or(0),
        key: message.key().map(<[u8]>::to_vec),
        body: message.payload().unwrap_or_default().to_vec(),
        ..IncomingRecord::default()
    };
    let Some(headers) = message.headers() else { return record };
    for index in 0..headers.count() {
        // The crate panics at a name that is not UTF-8, which must not stop the topic for good.
        match catch_unwind(AssertUnwindSafe(|| headers.try_get(index))).ok().flatten() {
            Some(Header { key: ID_HEADER, value }) => {
                record.id = value.map(|id| String::from_utf8_lossy(id).into_owned())
            }
            Some(Header { key, value }) => record.headers.push((key.to_owned(), value.unwrap_or_default().to_vec())),
            None => {}
        }
    }
    record
}

/// The outcomes of the records that are under way.
#[derive(Default)]
struct Deliveries {
    outcomes: Mutex<Vec<Option<KafkaError>>>,
    arrived: parking_lot::Condvar,
}

impl ClientContext for Deliveries {}

impl ProducerContext for Deliveries {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        self.outcomes.lock().push(result.as_ref().err().map(|(error, _)| error.clone()));
        self.arrived.notify_one();
    }
}

struct KafkaWriter {
    config: ClientConfig,
    topic: String,
    timeout: Duration,
    /// The producer, which is made when it is needed, and dropped once anything has failed.
    producer: Option<ThreadedProducer<Deliveries>>,
}

fn is_permanent(error: &KafkaError) -> bool {
    matches!(
        error.rdkafka_error_code(),
        Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord | Code::InvalidMessage)
    )
}

impl KafkaWriter {
    fn send(&self, producer: &ThreadedProducer<Deliveries>, record: &OutgoingRecord) -> KafkaResult<()> {
        let headers =
            record.headers.iter().map(|(name, value)| (name.as_str(), value)).chain([(ID_HEADER, &record.id)]);
        let headers =
            headers.fold(OwnedHeaders::new(), |all, (key, value)| all.insert(Header { key, value: Some(value) }));
        let message = BaseRecord::to(&self.topic).partition(record.partition.cast_signed()).payload(&record.body);
        producer.send(BaseRecord { key: record.key.as_ref(), ..message.headers(headers) }).map_err(|(error, _)| error)
    }
}

impl Writer for KafkaWriter {
    fn publish(&mut self, records: &[OutgoingRecord]) -> Result<Published> {
        let producer = match self.producer.take() {
            Some(producer) => producer,
            None => self.config.create_with_context(Deliveries::default()).map_err(kafka_error)?,
        };
        let mut sent = 0;
        let unsent = records.iter().try_for_each(|record| self.send(&producer, record).map(|()| sent += 1)).err();
        let outcomes = {
            let (Deliveries { outcomes, arrived }, deadline) = (&**producer.context(), Instant::now() + self.timeout);
            let mut outcomes = outcomes.lock();
            arrived.wait_while_until(&mut outcomes, |outcomes| outcomes.len() < sent, deadline);
            std::mem::take(&mut *outcomes)
        };
        let is_complete = outcomes.len() == sent;
        let mut failures: Vec<_> = outcomes.into_iter().flatten().collect();
        if failures.is_empty() {
            if !is_complete {
                return Err(Error::unavailable("Kafka has not acknowledged a write in time (broker_timeout_ms)"));
            }
            self.producer = Some(producer);
            failures.extend(unsent.filter(|_| sent == 0));
        }
        match (failures.iter().find(|error| is_permanent(error)), failures.first()) {
            (Some(refusal), _) => Ok(Published::Refused(refusal.to_string())),
            (None, Some(error)) => Err(kafka_error(error.clone())),
            (None, None) => Ok(Published::Stored(sent)),
        }
    }
}
