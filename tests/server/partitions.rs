//! A stream's partitions over HTTP, and the offsets with which an append answers.

use serde_json::{Value, json};

use crate::harness::{Client, Response, Server, eventually, lines};
use crate::shell::Shell;
use crate::site::{Site, merged, settings};

fn set_partitions(client: &Client, stream: &str, count: impl Into<Value>) -> Response {
    client.put(&format!("/streams/{stream}/config"), json!({"partitions": count.into()}).to_string())
}

fn send_to(client: &Client, path: &str, partition: &str, body: &str) -> Response {
    client.request("POST", path, &[("X-Event-Partition", partition)], body)
}

/// The offset of the first event in the stream, and in the partition that was chosen.
fn offsets(response: Response) -> [Option<u64>; 2] {
    let response = response.ok();
    ["x-event-offset", "x-event-partition-offset"].map(|name| response.header(name).map(|text| text.parse().unwrap()))
}

/// The start and the end of each partition.
pub fn bounds(client: &Client, stream: &str) -> Value {
    let info = client.get(&format!("/streams/{stream}/info")).json();
    info["partitionOffsets"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|it| json!([it["startOffset"], it["endOffset"]]))
        .collect()
}

#[test]
fn each_partition_has_offsets_of_its_own_and_the_stream_keeps_its_order() {
    let mut server = Server::start();
    server.put("/streams/s", "").ok();
    assert_eq!(offsets(server.post("/streams/s", "a")), [Some(0), None]);
    assert_eq!(offsets(send_to(&server, "/streams/s", "0", "b")), [Some(1), Some(1)]);
    set_partitions(&server, "s", 3).ok();
    assert_eq!(offsets(server.post("/streams/s/batch", "c\nd\ne\nf\n")), [Some(2), None]);
    server.crash();
    assert_eq!(offsets(send_to(&server, "/streams/s/batch", "2", "g\nh\n")), [Some(6), Some(2)]);
    assert_eq!(offsets(server.post("/streams/s/batch", "")), [None, None]);
    assert_eq!(server.bodies("s"), json!(["a", "b", "c", "d", "e", "f", "g", "h"]));
    assert_eq!(bounds(&server, "s"), json!([[0, 3], [0, 1], [0, 4]]));

    let listed = |query: &str| {
        let events = server.get(&format!("/streams/s/events?{query}")).json();
        events
            .as_array()
            .unwrap()
            .iter()
            .map(|it| json!([it["body"], it["offset"], it["partitionOffset"]]))
            .collect::<Value>()
    };
    assert_eq!(listed("partition=0"), json!([["a", 0, 0], ["b", 1, 1], ["d", 3, 2]]));
    assert_eq!(listed("partition=2&partitionOffset=1&limit=2"), json!([["f", 5, 1], ["g", 6, 2]]));
    assert_eq!(listed("partition=2&offset=7"), json!([["h", 7, 3]]));
    assert_eq!([listed("partition=1&partitionOffset=1"), listed("partition=0&end=1")], [json!([]), json!([])]);

    server.post("/streams/s/truncate", "").ok();
    set_partitions(&server, "s", 4).ok();
    assert_eq!(offsets(send_to(&server, "/streams/s", "2", "i")), [Some(8), Some(4)]);
    assert_eq!(bounds(&server, "s"), json!([[3, 3], [1, 1], [4, 5], [0, 0]]));
    assert_eq!(listed("partition=2"), json!([["i", 8, 4]]));
}

#[test]
fn a_wrong_partition_or_count_is_refused_and_changes_nothing() {
    let server = Server::start();
    server.put("/streams/s", "").ok();
    set_partitions(&server, "s", 2).ok();
    for count in [json!(0), json!(129), json!(1u64 << 32 | 2), json!("3"), json!(null), json!(2.5)] {
        set_partitions(&server, "s", count).fails(400, "from 1 to 128");
    }
    server.put("/streams/s/config", r#"{"ttl": 0, "partitions": 1}"#).fails(400, "can't be lowered from 2 to 1");
    set_partitions(&server, "s", 2).ok();
    send_to(&server, "/streams/s", "2", "a").fails(400, "partitions are 0 to 1");
    send_to(&server, "/streams/s", "one", "a").fails(400, "X-Event-Partition must be a whole number");
    server.get("/streams/s/events?partition=2").fails(400, "partitions are 0 to 1");
    server.get("/streams/s/events?partitionOffset=0").fails(400, "needs partition");

    let once = |partition| {
        server.request("POST", "/streams/s", &[("X-Event-Partition", partition), ("Idempotency-Key", "k")], "b")
    };
    assert_eq!([offsets(once("1")), offsets(once("1"))], [[Some(0), Some(0)], [None, None]]);
    once("0").fails(422, "was used for other events");
    assert_eq!(server.bodies("s"), json!(["b"]));
}

#[test]
fn appends_that_share_a_sync_are_each_told_their_own_offsets() {
    let server = Server::start();
    server.put("/streams/s", "").ok();
    set_partitions(&server, "s", 2).ok();
    let (client, bodies) = (&server.client(), |writer: u64| (0..10).map(move |turn| format!("{writer} {turn}")));
    let told = std::thread::scope(|scope| {
        let send = |writer: u64, body: &str| offsets(send_to(client, "/streams/s", &(writer % 2).to_string(), body));
        let all = move |writer| bodies(writer).map(|body| json!([send(writer, &body), body])).collect::<Vec<_>>();
        [0, 1, 2, 3].map(|writer| scope.spawn(move || all(writer))).map(|writer| writer.join().unwrap()).concat()
    });
    let stored = [0, 1].map(|partition| server.get(&format!("/streams/s/events?partition={partition}")).json());
    let stored = stored.iter().flat_map(|events| events.as_array().unwrap());
    let stored: Vec<_> = stored.map(|it| json!([[it["offset"], it["partitionOffset"]], it["body"]])).collect();
    assert!(stored.len() == 40 && told.iter().all(|answer| stored.contains(answer)), "{told:?} {stored:?}");
}

#[test]
fn hash_instances_get_their_keys_in_order_whatever_partitions_the_writers_choose() {
    let server = Server::running(crate::ledger::LEDGER);
    let mut random = crate::ledger::seeded();
    for (round, count) in [(0, 1), (1, 2), (2, 5)] {
        set_partitions(&server, "entries", count).ok();
        for key in ["a", "b", "c", "d"] {
            let headers = [("X-Event-Key", key), ("X-Event-Partition", &random.u32(..count).to_string())];
            server.request("POST", "/streams/entries/batch", &headers, lines(round * 10 + 1..=round * 10 + 10)).ok();
        }
    }
    let each = json!({"booked": 30, "parsed": 30});
    let all = json!({"a": each, "b": each, "c": each, "d": each, "all": {"count": 120, "sum": 4 * 465}});
    eventually(|| server.call("all", json!({})).json(), all);
}

#[test]
fn a_topics_partitions_are_those_of_its_stream_and_a_sink_gets_every_row() {
    let site = Site::start();
    let (topic, row) = (site.topic("t", 2), |n: u64| json!({"n": n, "a": "b"}));
    site.server.put("/tables/sunk", "").ok();
    let columns = json!({"dataset.name": "sunk", "dataset.key.column": "n", "numberOfTasks": 2});
    let sink = site.connect(merged([settings("dataset-sink", &topic), columns]));
    site.produce("t", (0..3).map(row));
    site.put(&format!("/topics/{topic}"), r#"{"numberOfPartitions": 3}"#).ok();
    assert_eq!(offsets(send_to(&site, "/topics/t/events", "2", &lines((3..6).map(row)))), [Some(3), Some(0)]);
    assert_eq!(site.pluck("/topics/t/events", "partition"), json!([0, 1, 0, 2, 2, 2]));
    assert_eq!(site.pluck("/topics/t/events?partition=2&offset=4&limit=1", "offset"), json!([4]));
    assert_eq!(bounds(&site.server, &topic), json!([[0, 2], [0, 1], [0, 3]]));
    set_partitions(&site.server, &topic, 4).fails(409, "is a topic");
    site.reaches(&sink, 6);
    assert_eq!(site.server.rows("sunk", "").as_object().unwrap().len(), 6);
}

#[test]
fn a_topics_info_can_be_changed_and_sent_back_as_its_configuration() {
    let site = Site::start();
    let stream = format!("/streams/{}", site.topic("t", 2));
    let info = || site.server.get(&format!("{stream}/info")).json();
    let changed = merged([info(), json!({"ttl": 60})]);
    site.server.put(&format!("{stream}/config"), changed.to_string()).ok();
    assert_eq!(info(), changed);
}

#[test]
fn the_command_line_sets_and_lists_partitions() {
    let server = Server::start();
    let shell = Shell::new(server.url());
    shell.run("streams create s").ok();
    server.post("/streams/s", "a").ok();
    let first = json!({"partition": 0, "startOffset": 0, "endOffset": 1});
    assert_eq!(shell.run("streams partitions s --json").json(), json!([first]));
    let second = json!({"partition": 1, "startOffset": 0, "endOffset": 0});
    assert_eq!(shell.run("streams partitions s 2 --json").json(), json!([first, second]));
    shell.run("streams create t --partitions 3").ok();
    assert_eq!(bounds(&server, "t"), json!([[0, 0], [0, 0], [0, 0]]));
}
