//! The webhook and dataset sinks, and what any connector does when the other side fails.

use serde_json::{Value, json};

use crate::harness::{Server, eventually, wait_for};
use crate::kiji;
use crate::peers::{Relay, RelayState, Webhook};
use crate::site::{Site, assert_each_once, merged, numbered, settings};

fn webhook(topic: &str, port: u16) -> Value {
    let url = json!({"webhook.url": format!("http://127.0.0.1:{port}/rows"), "webhook.authorization": "Bearer x"});
    merged([settings("webhook-sink", topic), url])
}

#[test]
fn a_repeated_request_has_the_same_rows_and_key() {
    let (mut site, hook) = (Site::start(), Webhook::start(|_| 503));
    let topic = site.topic("t", 1);
    site.produce(&topic, numbered(0..3));
    let sink = site.connect(webhook(&topic, hook.port));
    site.wait_for_error(&sink, "RUNNING", "503 Service Unavailable: for POST /******** HTTP");
    site.produce(&topic, numbered(3..5));
    site.server.crash();
    hook.judge_by(|_| 200);
    site.reaches(&sink, 5);
    let posts = hook.posts();
    let (last, repeats) = posts.split_last().unwrap();
    assert!(
        repeats.len() > 1 && repeats.iter().all(|post| post.key == posts[0].key && post.rows.len() == 3),
        "{posts:?}"
    );
    assert!(last.key != posts[0].key && last.authorization == "Bearer x");
    assert_each_once(&hook.accepted(), 5);
    let shown = site.get(&sink).json();
    assert_eq!(shown.get("error"), None, "{shown}");
}

#[test]
fn a_bad_row_becomes_a_dead_letter_that_can_be_replayed() {
    let (site, hook) = (Site::start(), Webhook::start(|rows| if rows.contains(&json!({"n": 3})) { 422 } else { 200 }));
    let topic = site.topic("t", 1);
    site.produce(&topic, numbered(0..10));
    site.server.post(&format!("/streams/{topic}"), b"\xffno row").ok();
    let sink = site.connect(webhook(&topic, hook.port));
    site.reaches(&sink, 9);
    let path = format!("{sink}/dead-letters");
    let letters = site.get(&path).json();
    assert_eq!((&letters[0]["offset"], &letters[0]["body"]), (&json!(3), &json!(r#"{"n":3}"#)));
    assert!(letters[0]["error"].as_str().unwrap().contains("422"));
    assert_eq!((&letters[1]["offset"], &letters[1]["bodyBase64"]), (&json!(10), &json!("/25vIHJvdw==")));

    hook.judge_by(|_| 200);
    assert_eq!(site.post(&format!("{path}/replay"), "").json(), json!({"replayed": 2}));
    site.reaches(&sink, 10);
    assert_each_once(&hook.accepted(), 10);
    assert_eq!(site.pluck(&path, "offset"), json!([10]));
    assert_eq!(site.delete(&path).json(), json!({"deleted": 1}));
}

#[test]
fn a_silent_peer_shows_as_an_error_and_holds_up_no_other_sink() {
    let site = Site::with(|flags| Server::with(&[flags, &["--connector-timeout-ms", "1000"]].concat()));
    let (topic, hook) = (site.topic("t", 1), Webhook::start(|_| 200));
    let relay = Relay::to(hook.port);
    relay.set(RelayState::Silent);
    let (stuck, healthy) =
        (site.connect(webhook(&topic, relay.port)), site.connect(site.folder_sink(&topic, json!({}))));
    site.produce(&topic, numbered(0..4));
    site.reaches(&healthy, 4);
    site.wait_for_error(&stuck, "RUNNING", "timeout");
    let shown = site.get(&stuck).json();
    assert_eq!(
        (&shown["lag"], shown.get("lastProgress"), &shown["lastError"]["message"]),
        (&json!(4), None, &shown["error"])
    );
    let (page, id) = (site.under("").get("/metrics").text(), shown["id"].as_str().unwrap());
    for (metric, value) in [("up", 0), ("lag", 4)] {
        let line = format!("flowstead_connector_{metric}{{namespace=\"default\",connector=\"{id}\"}} {value}\n");
        assert!(page.contains(&line), "{line}");
    }
    relay.set(RelayState::Up);
    site.reaches(&stuck, 4);
}

/// The time-out is far longer than the client waits for an answer.
#[test]
fn a_stop_does_not_wait_for_the_other_side() {
    let mut site = Site::with(|flags| Server::with(&[flags, &["--connector-timeout-ms", "3600000"]].concat()));
    let (topic, listener) = (site.topic("t", 1), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    site.produce(&topic, numbered([0]));
    let sink = site.connect(webhook(&topic, listener.local_addr().unwrap().port()));
    let _unanswered = listener.accept().unwrap();
    assert_eq!(site.act(&sink, "stop").get("state"), None);
    site.act(&sink, "start");
    let _unanswered = listener.accept().unwrap();
    assert!(site.server.terminate().success());
}

#[test]
fn events_that_are_removed_unread_are_counted_and_logged() {
    let (site, hook) = (Site::start(), Webhook::start(|_| 200));
    let topic = site.topic("t", 2);
    let sink = site.connect(webhook(&topic, hook.port));
    site.act(&sink, "pause");
    site.produce(&topic, numbered(10..15));
    site.server.post(&format!("/streams/{topic}/truncate"), "").ok();
    site.produce(&topic, numbered(0..2));
    site.act(&sink, "resume");
    site.reaches(&sink, 2);
    assert_each_once(&hook.accepted(), 2);
    assert_eq!(site.count(&sink, "missed"), 5);
    assert!(site.server.log().contains(r#"5 events of topic "t" expired or were truncated unread"#));
}

#[test]
fn a_sink_writes_each_type_of_dataset() {
    let site = Site::start();
    let topic = site.topic("t", 1);
    site.produce(
        &topic,
        [
            json!({"id": 1, "value": "a"}),
            json!({"value": "no id"}),
            json!({"id": 1, "value": "b"}),
            json!({"id": 2, "value": "c"}),
        ],
    );
    let sink = |topic: &str, name: &str| {
        site.connect(merged([
            settings("dataset-sink", topic),
            json!({"dataset.name": name, "dataset.key.column": "id"}),
        ]))
    };
    for (kind, expected) in [
        ("table", json!({"1": {"value": "b"}, "2": {"value": "c"}})),
        ("keyValueTable", json!({"1": {"c": "b"}, "2": {"c": "c"}})),
        ("objectStore", json!({"1": {"c": r#"{"id":1,"value":"b"}"#}, "2": {"c": r#"{"id":2,"value":"c"}"#}})),
    ] {
        site.server.put(&format!("/data/datasets/{kind}"), json!({"typeName": kind}).to_string()).ok();
        let sink = sink(&topic, kind);
        site.reaches(&sink, 3);
        assert_eq!(site.server.rows(kind, ""), expected);
        let used = |name| site.server.metric(&format!("reactor/datasets/{kind}/store.{name}"));
        eventually(|| [used("writes"), used("bytes")], [3, if kind == "objectStore" { 60 } else { 3 }]);
        assert_eq!(
            site.pluck(&format!("{sink}/dead-letters"), "error"),
            json!(["the row has no value in the column \"id\""])
        );
        site.server.delete(&format!("/data/datasets/{kind}")).fails(409, "connector");
    }

    let (users, tables) = (site.topic("users", 1), site.under("/v1"));
    tables.put(kiji::USERS, kiji::layout().to_string()).ok();
    site.produce(
        &users,
        [json!({"id": 1_298_404_763, "info:name": "Zoë", "info:age": 7}), json!({"id": 1, "info:age": "old"})],
    );
    let sink = sink(&users, "users");
    wait_for("a dead letter", || (site.count(&sink, "rejected") == 1).then_some(()));
    assert!(tables.get(kiji::ROW).ok().text().contains("Zoë") && site.count(&sink, "rows") == 1);
}
