//! Registering brokers, and what a topic on one does.

use std::io::Write;
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::broker_servers::{Broker, TOKEN};
use crate::harness::{Client, Server, eventually, lines, wait_for};
use crate::nodes::{new_store, nodes};
use crate::peers::{Relay, RelayState};
use crate::site::{Site, assert_each_once, columns, merged, numbered, published_rows};
use crate::users::{key_for, log_in, secure_server};

/// Runs each of the named tests on Tansu and on one JetStream node.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            #[ignore = "needs the servers of scripts/test-integration"]
            fn on_kafka() {
                super::$test(super::Broker::kafka());
            }

            #[test]
            #[ignore = "needs the servers of scripts/test-integration"]
            fn on_jetstream() {
                super::$test(super::Broker::nats(1));
            }
        }
    )*};
}

on_both!(
    a_topic_is_created_on_the_broker_and_deleted_there,
    an_adopted_topic_is_read_from_its_start_and_outlives_ours,
    keys_and_headers_reach_both_kinds_of_reader,
    a_record_that_is_too_large_becomes_a_dead_letter,
    a_repeat_on_the_broker_is_mirrored_once,
);

const WRITERS: &str = r#"export default { name: "A", streams: ["in"],
  flows: { F: { flowlets: { f: { from: "stream:in", batch: 1, process: (event, ctx) => ctx.send("topic:t", event.json()) } } } },
  mapreduce: { M: { input: "stream:in", map(_, event, ctx) { ctx.log.info("mapped"); ctx.send("topic:t", event.json()); } } },
  procedures: { P: { methods: { send: ({ body, ...options }, ctx) => ctx.send("topic:t", body, options) } } },
};"#;

fn events(site: &Client, topic: &str, count: usize) -> Vec<Value> {
    let listed = || site.get(&format!("{topic}/events")).json().as_array().unwrap().clone();
    eventually(|| listed().len(), count);
    listed()
}

fn outside(bodies: impl IntoIterator<Item = Value>) -> Value {
    bodies.into_iter().map(|body| json!({"body": body.to_string(), "key": "k"})).collect()
}

#[track_caller]
fn shows(site: &Client, topic: &str, member: &str, expected: Value) {
    eventually(|| site.get(topic).json()[member].clone(), expected);
}

fn gauge(site: &Site, name: &str) -> String {
    let page = site.under("").get("/metrics").ok().text();
    let line = page.lines().find(|line| line.starts_with(&format!("flowstead_broker_{name}{{")));
    line.unwrap_or_else(|| panic!("{page}")).rsplit(' ').next().unwrap().to_owned()
}

#[test]
fn a_broker_that_is_malformed_or_silent_is_not_stored() {
    let (site, relay) = (Site::with(|_| Server::with(&["--broker-timeout-ms", "300"])), Relay::to(0));
    relay.set(RelayState::Silent);
    let broker = json!({"name": "b", "kind": "kafka", "addresses": [format!("127.0.0.1:{}", relay.port)]});
    for (change, status, cause) in [
        (json!({"kind": "pulsar"}), 400, "or \\\"nats\\\""),
        (json!({"name": "default"}), 400, "built-in"),
        (json!({"name": null}), 400, "name is missing"),
        (json!({"addresses": []}), 400, "host:port"),
        (json!({"addresses": vec![&broker["addresses"][0]; 33]}), 400, "1 to 32"),
        (json!({"addresses": ["user:secret@127.0.0.1:1"]}), 400, "host:port"),
        (json!({"token": "t"}), 400, "Kafka's credentials"),
        (json!({"kind": "nats", "user": "u"}), 400, "NATS's credentials"),
        (json!({}), 502, "broker b: Kafka"),
        (json!({"kind": "nats"}), 502, "broker b: NATS"),
    ] {
        site.post("/brokers", merged([broker.clone(), change]).to_string()).fails(status, cause);
    }
    assert_eq!(site.pluck("/brokers", "name"), json!(["default"]));
    site.delete("/brokers/default").fails(400, "built-in");
    site.put("/brokers/b", broker.to_string()).fails(404, "no cluster");
    site.post("/topics", r#"{"name": "t", "adopt": true}"#).fails(400, "external broker");
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn only_admins_change_brokers_adopt_topics_and_see_secrets() {
    let (broker, server) = (Broker::nats(1), secure_server(&[]));
    let admin = log_in(&server, "root");
    let (writer, admin) =
        (server.bearing(&key_for(&admin, "w", json!({"role": "writer"}))).under("/v0"), admin.under("/v0"));
    writer.post("/brokers", broker.record().to_string()).is(403);
    admin
        .post("/brokers", merged([broker.record(), json!({"token": "wrong"})]).to_string())
        .fails(502, "authorization");
    assert_eq!(admin.post("/brokers", broker.record().to_string()).json()["token"], TOKEN);
    assert_eq!(writer.pluck("/brokers", "token"), json!([null, "********"]));
    writer.put("/brokers/b", broker.record().to_string()).is(403);
    writer.delete("/brokers/b").is(403);
    writer.broker_topic("t", json!({}));
    writer.post("/topics", r#"{"name": "t", "brokerClusterName": "b", "adopt": true}"#).fails(403, "only an admin");
}

fn a_topic_is_created_on_the_broker_and_deleted_there(broker: Broker) {
    let (site, is_kafka) = (broker.site(&[]), broker.kind == "kafka");
    site.post("/brokers", broker.record().to_string()).fails(400, "exists");
    let replications = if is_kafka { 3 } else { 1 };
    let shape = json!({"brokerTopicName": "t", "numberOfPartitions": 2, "numberOfReplications": replications});
    let topic = site.broker_topic("a label", shape);
    let found = broker.ask("describe", "t", Value::Null);
    assert_eq!((&found["replications"], &found["partitions"]), (&json!(replications), &json!(is_kafka.then_some(2))));
    for (path, body, cause) in [
        ("/topics", json!({"name": "t", "brokerClusterName": "b"}), "set adopt"),
        ("/topics", json!({"name": "a b", "brokerClusterName": "b"}), "give a brokerTopicName"),
        ("/topics", json!({"name": "u", "brokerClusterName": "b", "adopt": true}), "no topic u to adopt"),
        ("/topics", json!({"name": "u", "brokerClusterName": "b", "numberOfPartitions": 129}), "from 1 to 128"),
        (&topic, json!({"brokerClusterName": "default"}), "can't change"),
        (&topic, json!({"numberOfReplications": 2}), "on the broker, not 2"),
        (&topic, json!({"numberOfPartitions": 1}), "can't be lowered"),
    ] {
        site.post(path, body.to_string()).fails(400, cause);
    }
    assert_eq!(broker.ask("describe", "u", Value::Null), Value::Null);

    let grown = site.put(&topic, r#"{"numberOfPartitions": 4}"#);
    if is_kafka {
        // Tansu can't add partitions.
        grown.fails(400, "UnsupportedFeature");
        shows(&site, &topic, "numberOfPartitions", json!(2));
    } else {
        assert_eq!(grown.json()["numberOfPartitions"], 4);
        wait_for("the new partitions to be used", || {
            site.produce("a%20label", numbered(0..4));
            broker.read("t").iter().any(|record| record["place"] == "t.3").then_some(())
        });
        site.post("/topics", r#"{"name": "u", "brokerClusterName": "b", "numberOfReplications": 3}"#)
            .fails(400, "replicas");
    }

    site.delete("/brokers/b").fails(400, "in use");
    site.produce("a%20label", numbered([4]));
    wait_for("the tasks to be at work", || site.topic_rows("a%20label").contains(&json!({"n": 4})).then_some(()));
    site.delete(&topic).ok();
    assert_eq!(broker.ask("describe", "t", Value::Null), Value::Null);
    site.delete("/brokers/b").ok();
    assert_eq!(site.pluck("/brokers", "name"), json!(["default"]));
}

fn an_adopted_topic_is_read_from_its_start_and_outlives_ours(mut broker: Broker) {
    let site = broker.site(&[]);
    broker.ask("create", "t", json!(1_000_000));
    let padded = numbered(0..50).map(|row| merged([row, json!({"compressible": "x".repeat(300)})]));
    broker.ask("write", "t", outside(padded));
    let topic = site.broker_topic("t", json!({"adopt": true}));
    assert_eq!(site.get(&topic).json()["numberOfPartitions"], if broker.kind == "kafka" { 2 } else { 1 });
    site.connect(site.folder_sink("t", json!({"file.format": "jsonl"})));
    site.connect(site.folder_source("t", columns(&[("n", "LONG")])));
    site.drop_file("a.csv", format!("n\n{}", lines(50..100)));
    eventually(|| published_rows(&site.path("out")).len(), 100);
    assert_each_once(&published_rows(&site.path("out")), 100);
    assert_eq!(broker.read("t").len(), 100);

    let other = site.broker_topic("other", json!({"adopt": true, "brokerTopicName": "t"}));
    events(&site, &other, 100);
    broker.go_down();
    site.produce("other", numbered([100]));
    site.delete(&other).fails(400, "1 records");
    site.delete(&format!("{other}?force=true")).ok();
    broker.come_back();
    site.delete(&site.broker_topic("third", json!({"adopt": true, "brokerTopicName": "t"}))).ok();
    assert!(broker.read("t").len() >= 100);
}

fn keys_and_headers_reach_both_kinds_of_reader(broker: Broker) {
    let site = broker.site(&[]);
    let topic = site.broker_topic("t", json!({"numberOfPartitions": 7}));
    site.server.launch(WRITERS);
    let headers = json!({"trace": "a, b", "nats-msg-id": "mine", "flowstead-id": "mine"});
    let keys = ["", "a", "ab", "abc", "abcd", "user-12345", " é 5% "];
    for key in keys {
        site.server.call("send", json!({"body": "ours", "key": key, "headers": headers})).ok();
    }
    site.server.call("send", json!({"body": ""})).ok();
    let as_bytes = |key: &str| key.bytes().map(char::from).collect::<String>();
    let theirs = keys.map(as_bytes).into_iter().chain(["\0\u{ff}".to_owned()]);
    broker.ask(
        "write",
        "t",
        theirs.map(|key| json!({"body": "theirs", "key": key, "headers": {"Trace": "c"}})).collect(),
    );

    let mirrored = events(&site, &topic, 16);
    let find = |all: &[Value], body: &str, key: Value| {
        all.iter()
            .find(|one| one["body"] == body && one["key"] == key)
            .unwrap_or_else(|| panic!("{key} {all:?}"))
            .clone()
    };
    let subject = if broker.kind == "nats" { json!({"nats-subject": "t.outside"}) } else { json!({}) };
    for key in keys {
        assert_eq!(find(&mirrored, "ours", json!(key))["headers"], headers);
        assert_eq!(find(&mirrored, "theirs", json!(key))["headers"], merged([json!({"trace": "c"}), subject.clone()]));
    }
    assert_eq!(find(&mirrored, "", Value::Null)["headers"], json!({}));
    find(&mirrored, "theirs", json!("%00%FF"));

    let stored = broker.read("t");
    assert_eq!(find(&stored, "ours", json!("abc"))["headers"]["trace"], "a, b");
    for key in keys.map(as_bytes).into_iter().filter(|_| broker.kind == "kafka") {
        assert_eq!(find(&stored, "ours", json!(key))["place"], find(&stored, "theirs", json!(key))["place"], "{key}");
    }
}

fn a_record_that_is_too_large_becomes_a_dead_letter(broker: Broker) {
    let site = broker.site(&[]);
    broker.ask("create", "t", json!(5000));
    let topic = site.broker_topic("t", json!({"adopt": true}));
    // One is over the topic's limit, and one over that of any topic.
    let [large, huge] = [9000, 2 << 20].map(|size| json!({"n": "x".repeat(size)}));
    let rows = numbered(0..5).chain([large.clone()]).chain(numbered(5..10)).chain([huge]).chain(numbered(10..15));
    site.request("POST", "/topics/t/events", &[("X-Event-Key", "k")], lines(rows)).ok();
    events(&site, &topic, 15);
    assert_eq!(site.topic_rows("t"), numbered(0..15).collect::<Vec<_>>());
    let letters = site.get("/topics/t/dead-letters?limit=1").json();
    assert_eq!((&letters[0]["body"], &letters[0]["key"]), (&json!(large.to_string()), &json!("k")));
    assert!(letters[0]["error"].as_str().unwrap().contains("size"), "{}", letters[0]["error"]);
    assert_eq!((site.get(&topic).json()["deadLetters"].as_u64(), &*gauge(&site, "dead_letters")), (Some(2), "2"));

    let is_mended = broker.kind == "nats" && broker.ask("limit", "t", json!(50_000)).is_null();
    assert_eq!(site.post("/topics/t/dead-letters/replay", "").json(), json!({"replayed": 2}));
    shows(&site, &topic, "outboxLag", json!(0));
    assert_eq!(events(&site, &topic, 15 + usize::from(is_mended)).last().unwrap()["key"], "k");
    assert_eq!(site.delete("/topics/t/dead-letters").json(), json!({"deleted": 2 - u64::from(is_mended)}));
}

fn a_repeat_on_the_broker_is_mirrored_once(broker: Broker) {
    let mut site = broker.site(&[]);
    broker.ask("create", "t", json!(1_000_000));
    let topic = site.broker_topic("t", json!({"adopt": true}));
    site.request("POST", "/topics/t/events", &[("X-Event-Key", "k")], lines(numbered(0..3))).ok();
    events(&site, &topic, 3);
    site.server.crash();
    let originals = Value::from(broker.read("t"));
    wait_for("the broker to store a repeat", || {
        broker.ask("write", "t", originals.clone());
        (broker.read("t").len() > 3).then_some(())
    });
    broker.ask("write", "t", outside(numbered([3])));
    wait_for("the last record", || site.topic_rows("t").contains(&json!({"n": 3})).then_some(()));
    assert_eq!(site.topic_rows("t"), numbered(0..4).collect::<Vec<_>>());
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn topics_on_brokers_are_bounded() {
    let broker = Broker::nats(1);
    let site = broker.site(&[]);
    let topics: Vec<_> = (0..128).map(|number| site.broker_topic(&format!("t{number}"), json!({}))).collect();
    site.post("/topics", r#"{"name": "last", "brokerClusterName": "b"}"#).fails(400, "128 topics");
    assert_eq!(broker.ask("describe", "last", Value::Null), Value::Null);
    site.delete(&topics[0]).ok();
    site.broker_topic("last", json!({}));
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn a_full_outbox_holds_every_kind_of_writer_back_until_the_broker_returns() {
    let mut broker = Broker::nats(1);
    let site = broker.site(&["--outbox-bytes-max", "1"]);
    let topic = site.broker_topic("t", json!({}));
    site.server.launch(WRITERS);
    broker.go_down();
    site.produce("t", numbered([0]));
    assert!(site.post("/topics/t/events", "{}").fails(503, "outbox_bytes_max").header("retry-after").is_some());
    site.request("POST", "/topics/t/events", &[("Idempotency-Key", "a")], "{}").is(503);
    site.server.call("send", json!({"body": {}})).fails(503, "outbox_bytes_max");
    site.server.post("/streams/in/batch", lines(numbered(1..=20))).ok();
    site.server.post("/apps/A/mapreduce/M/start", "").ok();
    let source = site.connect(site.folder_source("t", columns(&[("n", "LONG")])));
    site.drop_file("a.csv", "n\n21\n");
    eventually(|| site.server.log_of("/apps/A/mapreduce/M").matches("mapped").count(), 20);
    eventually(|| gauge(&site, "up"), "0");
    // The flowlet learns of the topic by its first batch.
    shows(&site, &topic, "outboxLag", json!(2));
    assert_eq!((&*gauge(&site, "outbox_lag"), site.count(&source, "rows")), ("2", 0));
    site.delete(&topic).fails(400, "in use");

    broker.come_back();
    events(&site, &topic, 42);
    assert_eq!(site.server.wait_for_end("/apps/A/mapreduce/M")["status"], "STOPPED");
    shows(&site, &topic, "error", Value::Null);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn a_mirror_is_trimmed_only_behind_its_readers() {
    let broker = Broker::nats(1);
    let site = broker.site(&["--mirror-bytes-max", "1"]);
    let [read, sunk, lent, free] = ["read", "sunk", "lent", "free"].map(|name| site.broker_topic(name, json!({})));
    site.server
        .deploy(
            "app.js",
            r#"export default { name: "A", flows: { F: { flowlets: { f: { from: "topic:read", process() {} } } } } };"#,
        )
        .ok();
    let sink = site.connector(site.folder_sink("sunk", json!({})));
    let consumers = lent.replace("topics", "streams");
    let consumer = site.server.post(&format!("{consumers}/consumer-id"), "").ok().text();
    let count = |topic: &str| site.get(&format!("{topic}/events")).json().as_array().unwrap().len();
    let add = |topic: &str, n: u64| {
        site.post(&format!("{topic}/events"), json!({"n": n}).to_string()).ok();
        eventually(
            || site.pluck(&format!("{topic}/events"), "offset").as_array().unwrap().last().cloned(),
            Some(json!(n)),
        );
    };
    (0..3).for_each(|n| [&read, &sunk, &lent].into_iter().for_each(|topic| add(topic, n)));
    // Twice, so that a whole round of trims has passed.
    for n in 0..3 {
        add(&free, n);
        eventually(|| count(&free), 1);
    }
    assert_eq!([&read, &sunk, &lent].map(|topic| count(topic)), [3; 3]);

    site.server.post("/apps/A/flows/F/start", "").ok();
    site.act(&sink, "start");
    site.server
        .request("POST", &format!("{consumers}/dequeue"), &[("X-Continuuity-ConsumerId", consumer.trim())], "")
        .ok();
    eventually(|| [&read, &sunk, &lent].map(|topic| count(topic)), [1, 1, 2]);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn a_topic_tells_what_it_missed_and_follows_a_stream_that_is_made_anew() {
    let broker = Broker::nats(1);
    let mut site = broker.site(&[]);
    let topic = site.broker_topic("t", json!({}));
    broker.ask("write", "t", outside(numbered(0..3)));
    events(&site, &topic, 3);
    site.server.kill();
    broker.ask("write", "t", outside(numbered(90..95)));
    broker.ask("purge", "t", Value::Null);
    site.server.revive();
    shows(&site, &topic, "missed", json!(5));

    broker.ask("delete", "t", Value::Null);
    shows(&site, &topic, "error", json!("the broker has no topic t"));
    broker.ask("create", "t", json!(1_000_000));
    broker.ask("write", "t", outside(numbered(3..20)));
    events(&site, &topic, 20);
    assert_eq!(site.topic_rows("t"), numbered(0..20).collect::<Vec<_>>());
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn a_nats_header_that_is_not_text_does_not_stop_the_topic() {
    let broker = Broker::nats(1);
    let site = broker.site(&[]);
    let topic = site.broker_topic("t", json!({}));
    broker.ask("write", "t", outside(numbered([0])));
    events(&site, &topic, 1);
    // No client library sends this.
    let mut socket = TcpStream::connect(&broker.addresses()[0]).unwrap();
    write!(socket, "CONNECT {}\r\n", json!({"auth_token": TOKEN, "headers": true})).unwrap();
    socket.write_all(b"HPUB t.0 21 28\r\nNATS/1.0\r\nA: caf\xe9\r\n\r\n{\"n\":1}\r\n").unwrap();
    assert_eq!(events(&site, &topic, 2)[1]["headers"]["a"], "caf%E9");
    site.produce("t", numbered([2]));
    eventually(|| site.topic_rows("t"), numbered(0..3).collect::<Vec<_>>());
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn a_broker_is_given_new_addresses_and_outlives_its_namespace() {
    let (broker, site) = (Broker::nats(1), Site::start());
    site.under("/v3").put("/namespaces/n", "").ok();
    let (api, relay) = (
        site.under("/v3/namespaces/n/v0"),
        Relay::to(broker.addresses()[0].rsplit(':').next().unwrap().parse().unwrap()),
    );
    api.post(
        "/brokers",
        merged([broker.record(), json!({"addresses": [format!("127.0.0.1:{}", relay.port)]})]).to_string(),
    )
    .ok();
    site.get("/brokers/b").is(404);
    let topic = api.broker_topic("t", json!({}));
    relay.set(RelayState::Down);
    api.produce("t", numbered([0]));
    api.delete(&topic).is(502);
    api.put("/brokers/b", broker.record().to_string()).ok();
    events(&api, &topic, 1);

    site.under("/v3").delete("/namespaces/n").ok();
    site.under("/v3").put("/namespaces/n", "").ok();
    assert_eq!((api.pluck("/brokers", "name"), api.get("/topics").json()), (json!(["default"]), json!([])));
    assert_eq!(broker.read("t").len(), 1);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn in_a_cluster_any_node_deletes_a_topic_and_the_tasks_of_a_dead_node_move() {
    let (broker, [mut first, second]) = (Broker::kafka(), nodes(&new_store(), &[]));
    let apis = [first.under("/v0"), second.under("/v0")];
    apis[0].post("/brokers", broker.record().to_string()).ok();
    // There are so many topics that each node is all but sure to run some, and to delete one that the other runs.
    let topics: Vec<_> = (0..12).map(|number| apis[0].broker_topic(&format!("t{number}"), json!({}))).collect();
    let send = |topic: &str, numbers| apis[1].post(&format!("{topic}/events"), lines(numbered(numbers))).ok();
    for topic in &topics {
        send(topic, 0..1);
        events(&apis[0], topic, 1);
    }
    let (deleted, kept) = topics.split_at(6);
    deleted.iter().zip(apis.iter().cycle()).for_each(|(topic, api)| drop(api.delete(topic).ok()));
    kept.iter().for_each(|topic| drop(send(topic, 1..500)));
    apis[0].get("/topics").ok();
    first.kill();
    kept.iter().for_each(|topic| drop(send(topic, 500..1000)));
    for topic in kept {
        let id = topic.trim_start_matches("/topics/");
        wait_for("the last row", || apis[1].topic_rows(id).contains(&json!({"n": 999})).then_some(()));
        assert_eq!(apis[1].topic_rows(id), numbered(0..1000).collect::<Vec<_>>());
    }
}
