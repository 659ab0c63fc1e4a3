//! The events of topics: over HTTP, in flows and in SQL.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::harness::{eventually, lines};
use crate::ohara::assert_refused;
use crate::peers::Webhook;
use crate::site::{Site, merged, numbered, settings};

const COPIER: &str = r#"export default { name: "A", flows: { F: { flowlets: {
  copy: { from: "topic:raw orders", process: (event, ctx) => ctx.send("topic:copies", event.bytes(), { key: event.key }) },
} } } };"#;

fn send_keyed(site: &Site, topic: &str, key: &str, rows: impl Iterator<Item = Value>) {
    site.request("POST", &format!("/topics/{topic}/events"), &[("X-Event-Key", key)], lines(rows)).ok();
}

#[test]
fn rows_are_sent_all_or_none_and_read_by_partition() {
    let site = Site::start();
    let events = format!("/topics/{}/events", site.topic("t", 2));
    assert_eq!(site.post(&events, "[{\"z\": 1.50,\n \"a\": null}, {\"n\": 1}]").json(), json!({"events": 2}));
    site.produce("t", numbered(2..6));
    assert_refused(site.post(&events, "{\"n\": 6}\n7"), 400, "row 2");
    assert_eq!(site.pluck(&format!("{events}?limit=1"), "body"), json!([r#"{"z":1.50,"a":null}"#]));
    assert_eq!(site.pluck(&events, "partition"), json!([0, 1, 0, 1, 0, 1]));
    assert_eq!(site.pluck(&format!("{events}?partition=1&offset=1&limit=2"), "offset"), json!([1, 3]));
    assert_refused(site.get(&format!("{events}?partition=2")), 400, "0 to 1");
    site.topic("t", 1);
    assert_refused(site.post("/topics/t/events", "{}"), 400, "several topics are named");
}

#[test]
fn a_topic_is_reached_by_its_escaped_name() {
    let site = Site::start();
    let names = [("a/b", "a%2Fb"), ("a%2Fb", "a%252Fb"), ("50%", "50%25"), ("a+b", "a%2Bb"), ("c+d é", "c+d%20%C3%A9")];
    let ids = names.map(|(name, _)| site.topic(name, 1));
    for ((name, escaped), id) in names.into_iter().zip(ids) {
        let row = json!({"name": name}).to_string();
        site.post(&format!("/topics/{escaped}/events"), &row).ok();
        for topic in [escaped, &id] {
            assert_eq!(site.pluck(&format!("/topics/{topic}/events"), "body"), json!([row]));
        }
    }
}

#[test]
fn a_flow_keeps_the_topics_that_it_started_with() {
    let mut site = Site::start();
    site.server.deploy("app.js", COPIER).ok();
    site.server.post("/apps/A/flows/F/start", "").fails(422, "topic \"raw orders\" does not exist");
    let (raw, copies) = (site.topic("raw orders", 3), site.topic("copies", 1));
    site.server.post("/apps/A/flows/F/start", "").ok();
    site.put(&format!("/topics/{raw}"), r#"{"name": "renamed"}"#).ok();
    assert_refused(site.delete(&format!("/topics/{raw}")), 400, "is in use");
    site.put(&format!("/topics/{copies}"), r#"{"name": "first"}"#).ok();
    site.topic("copies", 1);
    site.server.crash();
    send_keyed(&site, "renamed", "k", numbered(0..3));
    eventually(|| site.topic_rows("first"), numbered(0..3).collect::<Vec<_>>());
    assert_eq!(site.pluck("/topics/first/events", "key"), json!(["k", "k", "k"]));
}

#[cfg(feature = "sql")]
#[test]
fn sql_reads_a_topic_and_its_views() {
    let site = Site::start();
    let id = site.topic("Raw Orders", 2);
    site.produce(&id, numbered(1..5));
    site.server.put(&format!("/streams/{id}/views/v"), r#"{"format": "json", "schema": {"n": "long"}}"#).ok();
    assert_eq!(site.server.sql("SELECT min(body) FROM topic_raw_orders"), json!([[r#"{"n":1}"#]]));
    assert_eq!(site.server.sql("SELECT sum(n) FROM topic_raw_orders_v"), json!([[10]]));
    assert_eq!(site.server.sql(&format!("SELECT count(*) FROM `topic_{id}`")), json!([[4]]));
}

#[test]
fn each_key_keeps_its_order_when_a_topic_gains_partitions() {
    let (site, hook) = (Site::start(), Webhook::start(|_| 503));
    let topic = site.topic("t", 2);
    let url = json!({"webhook.url": format!("http://127.0.0.1:{}", hook.port), "webhook.batch": 7, "numberOfTasks": 3});
    let sink = site.connect(merged([settings("webhook-sink", &topic), url]));
    for (round, partitions) in [(0, 3), (1, 7), (2, 7)] {
        for key in 0..10 {
            send_keyed(
                &site,
                &topic,
                &format!("k{key}"),
                (20 * round..20 * round + 20).map(|n| json!({"key": key, "n": n})),
            );
        }
        site.put(&format!("/topics/{topic}"), json!({"numberOfPartitions": partitions}).to_string()).ok();
    }
    let partitions = site.pluck("/topics/t/events", "partition");
    let highest = |events: &[Value]| events.iter().filter_map(Value::as_u64).max().unwrap();
    let highest: Vec<_> = partitions.as_array().unwrap().chunks(200).map(highest).collect();
    assert!(matches!(highest[..], [..2, ..3, 3..7]), "{highest:?}");

    hook.judge_by(|_| 200);
    site.reaches(&sink, 600);
    let mut next = HashMap::new();
    for row in hook.accepted() {
        assert_eq!(row["n"], *next.entry(row["key"].to_string()).and_modify(|n| *n += 1).or_insert(0), "{row}");
    }
    assert_eq!(next.into_values().collect::<Vec<_>>(), [59; 10]);
}
