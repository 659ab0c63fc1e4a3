//! What Tansu can't do, against librdkafka's mock of a Kafka cluster.

use std::sync::Arc;
use std::time::Duration;

use rdkafka::mocking::MockCluster;
use rdkafka::producer::DefaultProducerContext;
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};

use super::{Brokers, BrokersArgs};
use crate::actors::cluster::Cluster;
use crate::actors::supervision::Supervision;
use crate::model::clock::Clock;
use crate::model::event::{Event, Record};
use crate::model::meters::Meters;
use crate::model::names::{Name, Namespace};
use crate::model::settings::Settings;
use crate::storage::catalog::brokers::{self, RemoteTopic};
use crate::storage::catalog::{streams, topics};
use crate::storage::engine::embedded::EmbeddedStore;
use crate::storage::log::{self, LogReader};
use crate::storage::records::brokers::{BrokerKind, BrokerRecord};
use crate::storage::records::keys;
use crate::storage::records::streams::{StreamRecord, TopicRecord};
use crate::storage::txn::database::Database;

const KEYS: u64 = 16;

/// A topic whose record says `known` partitions, on a mock cluster where it has `actual` ones.
struct Rig {
    kafka: MockCluster<'static, DefaultProducerContext>,
    args: BrokersArgs,
    topic: TopicRecord,
    stream: StreamRecord,
    _directory: tempfile::TempDir,
}

impl Rig {
    async fn new(known: u32, actual: i32) -> Self {
        let (kafka, directory) = (MockCluster::new(2).unwrap(), tempfile::tempdir().unwrap());
        kafka.create_topic("t", actual, 1).unwrap();
        let store = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
        let (database, settings) = (Database::new(store, metrics::Histogram::noop()), Settings::from_flags(&[]));
        let args = BrokersArgs {
            cluster: Cluster::new(database.clone(), &settings),
            supervision: Supervision::new(settings.threads_max, settings.stall_limit()),
            database,
            clock: Clock::system(),
            meters: Meters::default(),
            settings: Arc::new(settings),
        };
        let broker = BrokerRecord {
            namespace: Namespace::default(),
            name: Name::literal("k"),
            kind: BrokerKind::Kafka,
            addresses: vec![kafka.bootstrap_servers()],
            tls: false,
            login: None,
            modified_ms: 0,
        };
        let remote = RemoteTopic {
            broker: broker.name.clone(),
            name: "t".into(),
            partitions: known,
            replications: 1,
            is_adopted: true,
        };
        let create = args.database.transact(|txn| {
            txn.save(&keys::broker(&broker.namespace, &broker.name), &broker);
            let mut topic = topics::create(txn, &broker.namespace, "t", known, 0)?;
            brokers::attach(txn, &mut topic, &remote)?;
            streams::get(txn, &topic.id).map(|stream| (topic, stream))
        });
        let (topic, stream) = create.await.unwrap();
        Self { kafka, args, topic, stream, _directory: directory }
    }

    async fn write(&self, numbers: std::ops::Range<u64>) {
        let write = self.args.database.transact(|txn| {
            for number in numbers.clone() {
                let (key, body) = ((number % KEYS).to_string(), number.to_string());
                txn.append(
                    self.stream.written_log(),
                    Record { key: Some(key.as_bytes()), headers: &[], body: body.as_bytes() },
                );
            }
            Ok(())
        });
        write.await.unwrap();
    }

    async fn until(&self, is_done: impl Fn() -> bool) {
        let wait = async {
            let mut changed = self.args.database.watch(&keys::link_state::<()>(self.stream.written_log()));
            while !is_done() {
                changed.changed().await.unwrap();
            }
        };
        tokio::time::timeout(Duration::from_secs(30), wait).await.unwrap();
    }

    fn mirrored(&self) -> Vec<u64> {
        let (snapshot, mut reader) = (self.args.database.store().snapshot(), LogReader::new(self.stream.log));
        let events = (0..log::state(&*snapshot, self.stream.log).unwrap().end)
            .map(|offset| Event::from(reader.entry(&*snapshot, offset).unwrap()));
        events.map(|event| String::from_utf8(event.body).unwrap().parse().unwrap()).collect()
    }

    async fn assert_mirrors_in_order_per_key(&self, numbers: std::ops::Range<u64>) {
        self.until(|| self.mirrored().len() >= numbers.clone().count()).await;
        let (mut mirrored, mut expected) = (self.mirrored(), numbers.collect::<Vec<_>>());
        [&mut mirrored, &mut expected].into_iter().for_each(|numbers| numbers.sort_by_key(|number| number % KEYS));
        assert_eq!(mirrored, expected);
    }
}

#[test]
fn order_per_key_holds_when_partitions_are_added_on_the_broker() {
    actix::System::new().block_on(async {
        let rig = Rig::new(2, 5).await;
        rig.write(0..3000).await;
        let _tasks = Brokers::start(rig.args.clone()).await.unwrap();
        let spread =
            || brokers::task_state(&mut rig.args.database.read(), &keys::outbound(rig.stream.written_log())).unwrap();
        rig.until(|| spread().progress.growth.is_some() || spread().progress.partitions == 5).await;
        rig.write(3000..6000).await;
        rig.assert_mirrors_in_order_per_key(0..6000).await;

        let mut txn = rig.args.database.read();
        assert_eq!(txn.load(&keys::topic(&rig.topic.id)).unwrap().unwrap().partitions(), 5);
        let partitions =
            brokers::task_state(&mut txn, &keys::inbound(rig.stream.written_log())).unwrap().progress.partitions;
        assert!(partitions[2..].iter().any(|partition| partition.newest_own.is_some()), "{partitions:?}");
    });
}

#[test]
fn no_record_passes_one_that_kafka_refuses_and_only_that_one_is_given_up() {
    actix::System::new().block_on(async {
        let rig = Rig::new(1, 1).await;
        // First the whole batch, and then its first record alone.
        rig.kafka.request_errors(RDKafkaApiKey::Produce, &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_INVALID_RECORD; 2]);
        rig.write(0..2000).await;
        let _tasks = Brokers::start(rig.args.clone()).await.unwrap();
        rig.assert_mirrors_in_order_per_key(1..2000).await;
        let dead_letters = rig.topic.link.as_ref().unwrap().dead_letters;
        assert_eq!(log::state(&*rig.args.database.store().snapshot(), dead_letters).unwrap().len(), 1);
    });
}

#[test]
fn two_nodes_that_run_the_same_tasks_mirror_each_write_once() {
    actix::System::new().block_on(async {
        let rig = Rig::new(3, 3).await;
        rig.write(0..5000).await;
        let _first = Brokers::start(rig.args.clone()).await.unwrap();
        rig.until(|| !rig.mirrored().is_empty()).await;
        let second = Brokers::start(rig.args.clone()).await.unwrap();
        rig.write(5000..10_000).await;
        rig.until(|| rig.args.supervision.restarts()["broker task"] > 0).await;
        drop(second);
        rig.assert_mirrors_in_order_per_key(0..10_000).await;
    });
}
