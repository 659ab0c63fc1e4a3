use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually, lines};
use crate::streams::retention_info;

/// A server with ten events in `s`, and the path of a new group.
fn with_group() -> (Server, String) {
    let server = Server::start();
    server.put("/streams/s", "").ok();
    server.post("/streams/s/batch", lines(0..10)).ok();
    let group = format!("/streams/s/consumers/{}", server.post("/streams/s/consumer-id", "").ok().text());
    (server, group)
}

/// Each event's offset and the number of its delivery.
fn read(server: &Client, group: &str, query: &str) -> Value {
    let events = server.post(&format!("{group}/read?{query}"), "").json();
    events.as_array().unwrap().iter().map(|event| json!([event["offset"], event["deliveries"]])).collect()
}

fn ack(server: &Client, group: &str, offsets: Value) -> Value {
    server.post(&format!("{group}/ack"), json!({"offsets": offsets}).to_string()).json()["acknowledged"].clone()
}

#[test]
fn what_is_not_acknowledged_comes_again_even_after_a_crash() {
    let (mut server, group) = with_group();
    assert_eq!(read(&server, &group, "limit=2&ackTimeoutMs=3600000"), json!([[0, 1], [1, 1]]));
    assert_eq!(read(&server, &group, "limit=3&ackTimeoutMs=300"), json!([[2, 1], [3, 1], [4, 1]]));
    assert_eq!(ack(&server, &group, json!([3, 0, 3, 9, 77])), 2);
    let listed = server.get("/streams/s/consumers").json();
    assert_eq!(
        (&listed[0]["offset"], &listed[0]["unacknowledged"], &listed[0]["lag"]),
        (&json!(5), &json!(3), &json!(8))
    );
    server.crash();

    let mut seen = Vec::new();
    while seen.len() < 7 {
        seen.extend(read(&server, &group, "waitMs=60000").as_array().unwrap().clone());
    }
    seen.sort_by_key(|event| event[0].as_u64());
    assert_eq!(Value::from(seen), json!([[2, 2], [4, 2], [5, 1], [6, 1], [7, 1], [8, 1], [9, 1]]));
    assert_eq!(ack(&server, &group, (0..10).collect()), 8);
    assert_eq!((read(&server, &group, "waitMs=20"), &server.get(&group).json()["lag"]), (json!([]), &json!(0)));

    for (query, cause) in
        [("limit=0", "from 1 to 10000"), ("waitMs=60001", "up to 60000"), ("wait=1", "unknown parameter")]
    {
        server.post(&format!("{group}/read?{query}"), "").fails(400, cause);
    }
    server.post(&format!("{group}/ack"), r#"{"offset": 1}"#).fails(400, "offsets");
    server.delete(&group).ok();
    server.post(&format!("{group}/read"), "").fails(404, "or it was deleted");
    assert_eq!(server.get("/streams/s/consumers").json(), json!([]));
}

#[test]
fn waiting_clients_share_the_events_of_their_group() {
    let (server, group) = with_group();
    server.post(&format!("{group}/seek"), r#"{"to": "end"}"#).ok();
    let (client, group) = (&server.client(), &group);
    let mut offsets = std::thread::scope(|scope| {
        let readers =
            [(); 4].map(|()| scope.spawn(|| read(client, group, "limit=1&waitMs=60000")[0][0].as_u64().unwrap()));
        (0..4).for_each(|_| drop(client.post("/streams/s", "new").ok()));
        readers.map(|reader| reader.join().unwrap())
    });
    offsets.sort_unstable();
    assert_eq!(offsets, [10, 11, 12, 13]);
}

#[test]
fn a_group_that_acknowledges_nothing_meets_a_limit() {
    let (server, group) = with_group();
    server.post("/streams/s/batch", "x\n".repeat(50_000)).ok();
    (0..5).for_each(|_| {
        assert_eq!(read(&server, &group, "limit=10000&ackTimeoutMs=3600000").as_array().unwrap().len(), 10_000)
    });
    server.post(&format!("{group}/read"), "").fails(409, "50000 unacknowledged events");
    server.post("/streams/s/truncate", "").ok();
    assert_eq!((read(&server, &group, ""), &server.get(&group).json()["lag"]), (json!([]), &json!(0)));
}

#[test]
fn a_group_moves_to_the_start_the_end_an_offset_or_a_time() {
    let (server, group) = with_group();
    std::thread::sleep(std::time::Duration::from_millis(2));
    server.post("/streams/s", "later").ok();
    let time = &server.pluck("/streams/s/events?offset=10", "timestamp")[0];
    for (seek, offset) in [(json!({"offset": 7}), 7), (json!({"time": time}), 10), (json!({"to": "start"}), 0)] {
        let moved = server.post(&format!("{group}/seek"), seek.to_string()).json();
        assert_eq!((&moved["offset"], &moved["lag"]), (&json!(offset), &json!(11 - offset)));
        assert_eq!(read(&server, &group, "limit=1"), json!([[offset, 1]]));
    }
    server.post(&format!("{group}/seek"), r#"{"offset": 12}"#).fails(400, "from 0 to 11");
    server.post(&format!("{group}/seek"), r#"{"to": "start", "offset": 1}"#).fails(400, "must be one of");
}

/// The id and the body of each server-sent event.
fn tail(server: &Client, query: &str, last_id: Option<&str>) -> impl Iterator<Item = (String, Value)> + use<> {
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let request = agent.get(format!("{}/v2/streams/s/tail{query}", server.url()));
    let response = last_id.into_iter().fold(request, |request, id| request.header("Last-Event-ID", id)).call().unwrap();
    assert_eq!(response.headers()["content-type"], "text/event-stream");
    let mut id = String::new();
    BufReader::new(response.into_body().into_reader()).lines().map(Result::unwrap).filter_map(move |line| {
        line.strip_prefix("id: ").inspect(|text| id = (*text).to_owned());
        Some((id.clone(), serde_json::from_str::<Value>(line.strip_prefix("data: ")?).unwrap()["body"].take()))
    })
}

#[test]
fn a_tail_follows_a_stream_until_it_or_the_server_ends() {
    let (mut server, _) = with_group();
    let (mut live, mut resumed) = (tail(&server, "", None), tail(&server, "?offset=2", Some("8")));
    assert_eq!(tail(&server, "?offset=2", None).next(), Some(("2".to_owned(), json!("2"))));
    server.post("/streams/s", "two\n\ndata: lines").ok();
    assert_eq!(live.next(), Some(("10".to_owned(), json!("two\n\ndata: lines"))));
    assert_eq!(resumed.next(), Some(("9".to_owned(), json!("9"))));
    server.delete("/streams/s").ok();
    assert_eq!(live.next(), None);
    server.get("/streams/s/tail").is(404);

    server.put("/streams/s", "").ok();
    server.post("/streams/s", "of the new stream").ok();
    assert_eq!(tail(&server, "", Some("10")).next(), Some(("0".to_owned(), json!("of the new stream"))));
    let mut last = tail(&server, "", None);
    assert!(server.terminate().success());
    assert_eq!(last.next(), None);
}

#[test]
fn a_tail_that_names_a_generation_does_not_go_on_in_a_stream_that_was_made_again() {
    let (mut server, _) = with_group();
    let generation = |server: &Server| server.get("/streams/s/info").json()["generation"].as_u64().unwrap();
    let first = generation(&server);
    assert_eq!(tail(&server, &format!("?offset=2&generation={first}"), None).next().unwrap().1, "2");
    assert!(server.get("/streams/s/info").json()["bytes"].as_u64().unwrap() >= 10);
    server.post("/streams/s/truncate", "").ok();
    server.crash();
    assert_eq!(generation(&server), first);

    server.delete("/streams/s").ok();
    server.put("/streams/s", "").ok();
    assert_ne!(generation(&server), first);
    server.get(&format!("/streams/s/tail?offset=0&generation={first}")).fails(409, "deleted and created again");
}

#[test]
fn a_stream_keeps_its_newest_bytes() {
    let (mut server, group) = with_group();
    let info = |server: &Server| retention_info(server, "s");
    server.put("/streams/s/config", r#"{"maxBytes": 2500, "ttl": 3600}"#).ok();
    (0..6).for_each(|_| drop(server.post("/streams/s", [b'x'; 1000]).ok()));
    assert_eq!(
        info(&server),
        json!({"name": "s", "ttl": 3600, "maxBytes": 2500, "events": 3, "startOffset": 13, "endOffset": 16})
    );
    assert_eq!(read(&server, &group, "limit=1"), json!([[13, 1]]));
    eventually(|| server.metric("reactor/streams/s/consume.events.missed"), 13);
    server.crash();
    server.post("/streams/s", [b'x'; 9000]).ok();
    assert_eq!(info(&server)["startOffset"], 16, "the newest event stays, however large");

    server.put("/streams/s/config", r#"{"maxBytes": 0}"#).fails(400, "maxBytes must be a positive");
    server.put("/streams/s/config", r#"{"maxBytes": null}"#).ok();
    assert_eq!(info(&server), json!({"name": "s", "ttl": 3600, "events": 1, "startOffset": 16, "endOffset": 17}));
}
