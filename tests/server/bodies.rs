//! Request bodies that are compressed, and batches that are JSON arrays.

use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, ZlibEncoder};
use serde_json::json;

use crate::harness::{Server, gzip, utf16};
use crate::shell::Shell;

const PRETTY: &str = "[\n  {\n    \"a\": 1.50,\n    \"b\": \"x y\"\n  },\n  {\n    \"a\": [2]\n  }\n]\n";
const ITEMS: [&str; 2] = [r#"{"a":1.50,"b":"x y"}"#, r#"{"a":[2]}"#];

fn with_stream(flags: &[&str]) -> Server {
    let server = Server::with(flags);
    server.put("/streams/s", "").ok();
    server
}

fn zlib(text: &str) -> Vec<u8> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).unwrap()
}

fn raw_deflate(text: &str) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).unwrap()
}

#[test]
fn an_event_is_stored_without_its_content_encoding() {
    let server = with_stream(&[]);
    let bodies = [
        ("gzip", gzip("één")),
        ("identity, X-GZIP", gzip("één")),
        ("deflate", zlib("één")),
        ("deflate", raw_deflate("één")),
        ("UTF-8", "één".into()),
    ];
    for (coding, body) in &bodies {
        for path in ["/streams/s", "/streams/s/batch"] {
            server.request("POST", path, &[("Content-Encoding", coding)], body).ok();
        }
    }
    assert_eq!(server.bodies("s"), json!(vec!["één"; 2 * bodies.len()]));

    // Without the header, compressed bytes are what the sender means to store.
    server.post("/streams/s/truncate", "").ok();
    server.post("/streams/s", gzip("één")).ok();
    assert!(server.pluck("/streams/s/events", "bodyBase64")[0].as_str().unwrap().starts_with("H4sI"));
}

#[test]
fn a_compressed_body_that_is_damaged_or_too_large_adds_nothing() {
    let server = with_stream(&["--event-bytes-max", "100000"]);
    let send = |coding, body: &[u8]| server.request("POST", "/streams/s", &[("Content-Encoding", coding)], body);
    send("gzip", &gzip([0; 100_001])).fails(413, "unpacks to more than 100000 bytes (event_bytes_max)");
    send("gzip", b"plain").fails(400, "not gzip");
    send("br", b"plain").fails(400, "\"br\" is not supported");
    send("gzip, gzip", &gzip(gzip("a"))).fails(400, "not supported");
    for (coding, whole) in [("gzip", gzip(PRETTY)), ("deflate", zlib(PRETTY)), ("deflate", raw_deflate(PRETTY))] {
        send(coding, &whole[..whole.len() / 2]).fails(400, "can't be read");
    }
    assert_eq!(server.bodies("s"), json!([]));
    send("json", b"{}").ok();
    send("gzip", &gzip([0; 100_000])).ok();
}

#[test]
fn every_route_takes_a_compressed_body() {
    let (server, packed) = (Server::start(), ("Content-Encoding", "gzip"));
    let app = r#"export default { name: "A", procedures: { P: { methods: { echo: (args) => args } } },
      services: { S: { runnables: { r: { handle: (request) => [request.text(), request.headers["content-encoding"]] } } } } };"#;
    server.request("POST", "/apps", &[("X-Archive-Name", "app.js"), packed], gzip(app)).ok();
    for program in ["procedures/P", "services/S"] {
        server.request("POST", &format!("/apps/A/{program}/start"), &[packed], "").ok();
    }
    let call = |path, coding, body: &[u8]| server.request("POST", path, &[("Content-Encoding", coding)], body).json();
    assert_eq!(call("/apps/A/procedures/P/methods/echo", "gzip", &gzip(r#"{"a": 1}"#)), json!({"a": 1}));
    assert_eq!(call("/apps/A/services/S/methods/x", "gzip", &gzip("a")), json!(["a", null]));
    assert_eq!(call("/apps/A/services/S/methods/x", "br", b"a"), json!(["a", "br"]));

    let ohara = server.under("/v0");
    ohara.request("POST", "/topics", &[packed], gzip(r#"{"name": "t"}"#)).ok();
    ohara.request("POST", "/topics/t/events", &[packed], gzip(PRETTY)).ok();
    assert_eq!(ohara.topic_rows("t"), [json!({"a": 1.5, "b": "x y"}), json!({"a": [2]})]);
}

#[test]
fn a_json_array_is_a_batch_only_on_request() {
    let server = with_stream(&["--event-bytes-max", "25"]);
    server.post("/streams/s/batch", PRETTY).fails(400, "set format to json-array");
    server.post("/streams/s/batch?format=json", PRETTY).fails(400, "format must be one of lines, json-array");
    server.post("/streams/s/batch?format=json-array", &PRETTY[..PRETTY.len() - 2]).fails(400, "never closed");
    assert_eq!(server.bodies("s"), json!([]));
    for body in [PRETTY.into(), PRETTY.replace('\n', "").into_bytes(), gzip(utf16(PRETTY))] {
        assert_eq!(server.post("/streams/s/batch?format=json-array", body).json(), json!({"events": 2}));
    }
    assert_eq!(server.bodies("s"), json!(ITEMS.repeat(3)));
    assert_eq!(server.post("/streams/s/batch?format=lines", PRETTY).json(), json!({"events": 9}));
    assert_eq!(server.post("/streams/s/batch", "[1, 2]\n[3]\n").json(), json!({"events": 2}));
}

#[test]
fn the_client_sends_a_json_array_only_on_request() {
    let server = with_stream(&[]);
    let shell = Shell::new(server.url());
    shell.write("file", PRETTY);
    shell.write("cut", &PRETTY[..PRETTY.len() - 2]);
    shell.run("streams send s file").fails(1, "set format to json-array");
    shell.line("cat | flowstead streams send s", PRETTY.as_bytes()).fails(1, "set format to json-array");
    shell.run("streams send s cut --format json-array").fails(1, "never closed");
    assert_eq!(server.bodies("s"), json!([]));
    assert_eq!(shell.run("streams send s file --format json-array").ok(), "Sent 2 events to s\n");
    shell.line("cat | flowstead streams send s --format json-array", PRETTY.as_bytes()).ok();
    assert_eq!(server.bodies("s"), json!(ITEMS.repeat(2)));
    assert_eq!(shell.run("streams send s file --format lines").ok(), "Sent 9 events to s\n");
}
