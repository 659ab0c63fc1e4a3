use std::collections::BTreeSet;
use std::io::{Read, Write};

use serde_json::{Value, json};

use crate::harness::{Client, Response, Server, eventually, gzip, lines, utf16, wait_for};

fn with_stream(flags: &[&str]) -> Server {
    let server = Server::with(flags);
    server.put("/streams/s", "").ok();
    server
}

fn new_consumer(client: &Client) -> String {
    client.post("/streams/s/consumer-id", "").ok().text()
}

fn dequeue(client: &Client, consumer: &str) -> Response {
    client.request("POST", "/streams/s/dequeue", &[("X-Continuity-ConsumerId", consumer)], "")
}

/// A stream's info, without the two numbers that depend on how it is stored.
pub fn retention_info(server: &Server, stream: &str) -> serde_json::Value {
    let mut info = server.get(&format!("/streams/{stream}/info")).json();
    for member in ["generation", "bytes"] {
        assert!(info.as_object_mut().unwrap().remove(member).unwrap().is_u64());
    }
    info
}

#[test]
fn streams_are_created_listed_and_deleted() {
    let server = with_stream(&[]);
    assert_eq!(server.get("/ping").ok().text(), "");
    server.post("/streams/s", "kept").ok();
    server.put("/streams/s", "").ok();
    server.put("/streams/My_stream-2", "").ok();
    assert_eq!(server.bodies("s"), json!(["kept"]), "creating again leaves the stream in place");
    assert_eq!(server.pluck("/streams", "id"), json!(["My_stream-2", "s"]));
    assert_eq!(
        server.get("/streams/s").json(),
        json!({"type": "Stream", "id": "s", "name": "s", "specification": r#"{"name":"s"}"#})
    );
    assert_eq!(
        retention_info(&server, "s"),
        json!({"name": "s", "ttl": i64::MAX / 1000, "events": 1, "startOffset": 0, "endOffset": 1})
    );

    let consumer = new_consumer(&server);
    server.delete("/streams/s").ok();
    assert_eq!(server.pluck("/streams", "id"), json!(["My_stream-2"]));
    server.put("/streams/s", "").ok();
    assert_eq!(server.bodies("s"), json!([]));
    dequeue(&server, &consumer).fails(400, "never issued");
}

#[test]
fn bad_names_routes_and_methods_are_named() {
    let server = Server::start();
    for name in ["a.b", "a%20b", "a%2Fb", "%C3%A9", "a%00", &"x".repeat(129)] {
        server.put(&format!("/streams/{name}"), "").fails(400, "is not a valid stream name");
    }
    assert_eq!(server.get("/streams").json(), json!([]));
    let routes = [("POST", ""), ("GET", ""), ("DELETE", ""), ("POST", "/batch"), ("GET", "/events"), ("GET", "/info")];
    for (method, route) in routes.into_iter().chain([
        ("PUT", "/config"),
        ("POST", "/truncate"),
        ("POST", "/consumer-id"),
        ("POST", "/dequeue"),
    ]) {
        let response =
            server.request(method, &format!("/streams/nope{route}"), &[("X-Continuity-ConsumerId", "1")], "");
        response.fails(404, "stream nope does not exist");
    }
    server.get("/nope").fails(404, "no route");
    assert_eq!(server.get("/streams/s/truncate").fails(405, "takes POST").header("allow"), Some("POST"));
}

#[test]
fn an_event_keeps_its_bytes_key_and_headers() {
    let server = Server::start();
    server.put("/streams/Who", "").ok();
    let body: Vec<u8> = (0..=255).collect();
    let headers =
        [("Who.Color", "blue"), ("who.a.b", "1"), ("X-Event-Key", "k1"), ("Other.x", "no"), ("Authorization", "junk")];
    assert_eq!(server.request("POST", "/streams/Who", &headers, &body).ok().text(), "");
    server.post("/streams/Who", "").ok();

    let issued = server.post("/streams/Who/consumer-id", "").ok();
    let id = issued.text();
    assert_eq!(
        [issued.header("X-Continuity-ConsumerId"), issued.header("X-Continuuity-ConsumerId")],
        [Some(id.as_str()); 2]
    );
    let next = || server.request("POST", "/streams/Who/dequeue", &[("X-Continuuity-ConsumerId", &id)], "");
    let event = next().ok();
    assert_eq!(event.body, body);
    let echoed = ["Who.color", "Who.a.b", "X-Event-Key", "Who.X-Continuuity-Destination", "Who.x"]
        .map(|name| event.header(name));
    assert_eq!(echoed, [Some("blue"), Some("1"), Some("k1"), Some("Who"), None]);
    assert_eq!(next().ok().body, b"");
    assert_eq!(next().status, 204);

    let listed = &server.get("/streams/Who/events").json()[0];
    assert_eq!((&listed["key"], &listed["headers"]), (&json!("k1"), &json!({"a.b": "1", "color": "blue"})));
    assert!(listed["bodyBase64"].as_str().unwrap().starts_with("AAECAwQF") && listed.get("body").is_none());
}

#[test]
fn consumer_positions_are_independent_and_survive_a_crash() {
    let mut server = with_stream(&[]);
    server.post("/streams/s/batch", "a\nb\nc").ok();
    let (first, second) = (new_consumer(&server), new_consumer(&server));
    assert_eq!(dequeue(&server, &first).ok().text(), "a");
    assert_eq!(dequeue(&server, &first).ok().text(), "b");
    server.crash();
    assert_eq!(dequeue(&server, &first).ok().text(), "c");
    assert_eq!(dequeue(&server, &first).status, 204);
    assert_eq!(dequeue(&server, &second).ok().text(), "a");

    server.post("/streams/nope/dequeue", "").fails(400, "ConsumerId is missing");
    dequeue(&server, "x").fails(400, "must be a number");
    dequeue(&server, "-5").fails(400, "never issued");
}

#[test]
fn the_clients_of_one_group_share_its_events() {
    let server = with_stream(&[]);
    server.post("/streams/s/batch", lines(0..200)).ok();
    let (consumer, client) = (new_consumer(&server), server.client());
    let drain = || {
        std::iter::repeat_with(|| dequeue(&client, &consumer))
            .take_while(|next| next.status != 204)
            .map(|next| next.json())
            .collect()
    };
    let taken: Vec<Vec<Value>> =
        std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(drain)).map(|thread| thread.join().unwrap()).into());
    let mut taken: Vec<u64> = taken.concat().iter().map(|number| number.as_u64().unwrap()).collect();
    taken.sort_unstable();
    assert_eq!(taken, (0..200).collect::<Vec<_>>());
}

#[test]
fn concurrent_sends_each_get_one_offset() {
    let server = with_stream(&[]);
    std::thread::scope(|scope| {
        for sender in 0..8 {
            let client = server.client();
            scope.spawn(move || (0..40).for_each(|n| drop(client.post("/streams/s", format!("{sender}-{n}")).ok())));
        }
    });
    assert_eq!(server.pluck("/streams/s/events", "offset"), (0..320).collect::<Value>());
    assert_eq!(server.bodies("s").as_array().unwrap().iter().map(Value::to_string).collect::<BTreeSet<_>>().len(), 320);
}

#[test]
fn truncating_hides_old_events_from_every_consumer() {
    let mut server = with_stream(&[]);
    server.post("/streams/s/batch", "a\nb").ok();
    let consumer = new_consumer(&server);
    dequeue(&server, &consumer).ok();
    server.post("/streams/s/truncate", "").ok();
    assert_eq!(dequeue(&server, &consumer).status, 204);
    assert_eq!(server.metric("reactor/streams/s/consume.events.missed"), 1);
    server.post("/streams/s", "c").ok();
    server.crash();
    assert_eq!(server.bodies("s"), json!(["c"]));
    assert_eq!(dequeue(&server, &consumer).ok().text(), "c");
    assert_eq!(dequeue(&server, &new_consumer(&server)).ok().text(), "c");
}

#[test]
fn expired_events_are_gone_for_good() {
    let server = with_stream(&[]);
    let consumer = new_consumer(&server);
    server.post("/streams/s", "old").ok();
    server.put("/streams/s/config", r#"{"ttl": 86400}"#).ok();
    assert_eq!(server.bodies("s"), json!(["old"]));
    server.put("/streams/s/config", r#"{"ttl": 1}"#).ok();
    eventually(|| server.bodies("s"), json!([]));
    server.put("/streams/s/config", r#"{"ttl": 86400}"#).ok();
    server.post("/streams/s", "new").ok();
    assert_eq!(dequeue(&server, &consumer).ok().text(), "new");
}

#[test]
fn a_bad_ttl_changes_nothing() {
    let server = with_stream(&[]);
    server.put("/streams/s/config", "\u{feff}{\"ttl\": 60}\r\n").ok();
    for ttl in ["-1", "1.5", "\"60\"", "null", "1e30", "[1]"] {
        server
            .put("/streams/s/config", format!(r#"{{"ttl": {ttl}}}"#))
            .fails(400, "ttl must be a non-negative whole number");
    }
    for body in ["", "{", "[5]", "ttl=5"] {
        server.put("/streams/s/config", body).fails(400, "must be a JSON object");
    }
    server.put("/streams/s/config", "{}").ok();
    assert_eq!(server.get("/streams/s/info").json()["ttl"], 60);
}

#[test]
fn a_batch_reads_the_same_however_its_file_was_saved() {
    let server = with_stream(&[]);
    let windows = "één\r\ntwo\r\n\r\n";
    for file in [
        "één\ntwo".into(),
        format!("\u{feff}{windows}").into_bytes(),
        utf16(windows),
        gzip(windows),
        [gzip("één\n"), gzip("two")].concat(),
    ] {
        assert_eq!(server.post("/streams/s/batch", file).json(), json!({"events": 2}));
        assert_eq!(server.bodies("s"), json!(["één", "two"]));
        server.post("/streams/s/truncate", "").ok();
    }
    let headers = [("Content-Encoding", "gzip"), ("s.origin", "file"), ("X-Event-Key", "k")];
    server.request("POST", "/streams/s/batch", &headers, gzip("a\nb")).ok();
    assert_eq!(server.pluck("/streams/s/events", "headers"), json!([{"origin": "file"}, {"origin": "file"}]));
    assert_eq!(server.pluck("/streams/s/events", "key"), json!(["k", "k"]));
    assert_eq!(server.post("/streams/s/batch", "").json(), json!({"events": 0}));
}

#[test]
fn a_refused_body_adds_nothing() {
    let server = with_stream(&["--event-bytes-max", "10", "--batch-bytes-max", "1000", "--consumers-max", "1"]);
    server.post("/streams/s", [b'x'; 11]).fails(413, "10 bytes (event_bytes_max)");
    server.post("/streams/s", vec![b'x'; 8 << 20]).fails(413, "event_bytes_max");
    server.post("/streams/s/batch", "fine\n12345678901\nfine").fails(413, "line 2 is longer than 10 bytes");
    server.post("/streams/s/batch", lines(0..500)).fails(413, "batch_bytes_max");
    server.post("/streams/s/batch", gzip("a\n".repeat(501))).fails(413, "unpacks to more than 1000 bytes");
    let whole = gzip(lines(0..100));
    server.post("/streams/s/batch", &whole[..whole.len() - 9]).fails(400, "can't be read");
    server.request("POST", "/streams/s/batch", &[("Content-Encoding", "gzip")], "plain").fails(400, "not gzip");
    server.request("POST", "/streams/s/batch", &[("Content-Encoding", "br")], "plain").fails(400, "not supported");
    server.request("POST", "/streams/s", &[("X-Event-Key", &"k".repeat(16385))], "x").fails(400, "the limit is 16384");
    assert_eq!(server.bodies("s"), json!([]));

    server.post("/streams/s", [b'x'; 10]).ok();
    new_consumer(&server);
    server.post("/streams/s/consumer-id", "").fails(409, "consumers_max");
}

#[test]
fn a_chunked_body_is_taken_whole_or_not_at_all() {
    let server = with_stream(&["--body-timeout-ms", "2000"]);
    let send = |rest: &str| {
        let mut socket = std::net::TcpStream::connect(server.url().trim_start_matches("http://")).unwrap();
        write!(socket, "POST /v2/streams/s/batch HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{rest}").unwrap();
        let mut status = [0; 12];
        socket.read_exact(&mut status).map(|()| String::from_utf8_lossy(&status[9..]).into_owned()).unwrap()
    };
    assert_eq!(send("Content-Length: 100\r\n\r\nhalf\n"), "400");
    assert_eq!(send("Transfer-Encoding: chunked\r\n\r\n3\r\na\nb\r\n1\r\nc\r\n0\r\n\r\n"), "200");
    assert_eq!(server.bodies("s"), json!(["a", "bc"]));
}

#[test]
fn events_are_selected_by_time_offset_and_limit() {
    let server = with_stream(&[]);
    let mut times = Vec::new();
    for batch in ["a\nb", "c", "d\ne"] {
        let last = times.last().copied().unwrap_or(0);
        wait_for("the next millisecond", || (chrono::Utc::now().timestamp_millis() > last).then_some(()));
        server.post("/streams/s/batch", batch).ok();
        times
            .push(server.pluck("/streams/s/events", "timestamp").as_array().unwrap().last().unwrap().as_i64().unwrap());
    }
    let select = |query: String| server.pluck(&format!("/streams/s/events?{query}"), "body");
    assert_eq!(select(format!("start={}", times[1])), json!(["c", "d", "e"]));
    assert_eq!(select(format!("end={}", times[1])), json!(["a", "b"]));
    assert_eq!(select(format!("start={}&end={}", times[0] + 1, times[2])), json!(["c"]));
    assert_eq!(select(format!("start={}", times[2] + 1)), json!([]));
    assert_eq!(select("start=&end=&limit=1".into()), json!(["a"]));
    assert_eq!(select("offset=1&limit=3".into()), json!(["b", "c", "d"]));
    for (query, cause) in [
        ("limit=-1", "limit must be"),
        ("start=x", "start must be"),
        ("start=2&end=1", "after end"),
        ("limt=1", "limt"),
    ] {
        server.get(&format!("/streams/s/events?{query}")).fails(400, cause);
    }
}

#[test]
fn a_long_listing_is_whole() {
    let server = with_stream(&[]);
    server.post("/streams/s/batch", lines(0..30_000)).ok();
    assert_eq!(server.bodies("s"), (0..30_000).map(|n| n.to_string()).collect::<Value>());
}
