use serde_json::json;

use crate::harness::{Client, Response, Server, eventually, gzip};

fn send(server: &Client, path: &str, key: &str, body: impl AsRef<[u8]>) -> Response {
    server.request("POST", path, &[("Idempotency-Key", key)], body)
}

fn is_replayed(response: Response) -> bool {
    response.ok().header("idempotent-replayed") == Some("true")
}

#[test]
fn a_repeated_request_adds_nothing_even_after_a_crash() {
    let mut server = Server::start();
    ["/streams/s", "/streams/t"].into_iter().for_each(|stream| drop(server.put(stream, "").ok()));
    assert!(!is_replayed(send(&server, "/streams/s", "one", "a")));
    assert!(!is_replayed(send(&server, "/streams/s/batch", "two", "b\nc\n")));
    server.crash();
    assert!(is_replayed(send(&server, "/streams/s", "\"one\"", "a")));
    assert_eq!(send(&server, "/streams/s/batch", "two", gzip("b\r\nc")).json(), json!({"events": 2}));
    send(&server, "/streams/s", "one", "other").fails(422, "was used for other events");
    server.request("POST", "/streams/s", &[("Idempotency-Key", "one"), ("X-Event-Key", "k")], "a").is(422);
    send(&server, "/streams/s", "", "a").fails(400, "1 to 255 bytes");
    send(&server, "/streams/s", &"k".repeat(256), "a").fails(400, "1 to 255 bytes");
    assert_eq!(server.bodies("s"), json!(["a", "b", "c"]));

    assert!(!is_replayed(send(&server, "/streams/t", "one", "a")), "each stream has its own keys");
    send(&server, "/streams/t/batch", "refused", [0x1f, 0x8b, 0]).is(400);
    assert!(!is_replayed(send(&server, "/streams/t/batch", "refused", "b")), "a request that failed is not remembered");
    server.delete("/streams/t").ok();
    server.put("/streams/t", "").ok();
    assert!(!is_replayed(send(&server, "/streams/t", "one", "a")));
}

#[test]
fn of_simultaneous_repeats_one_is_stored() {
    let server = Server::start();
    server.put("/streams/s", "").ok();
    let client = &server.client();
    let send_all =
        || (0..40).filter(|n| !is_replayed(send(client, "/streams/s", &n.to_string(), n.to_string()))).count();
    let stored: usize = std::thread::scope(|scope| {
        [(); 6].map(|()| scope.spawn(send_all)).map(|thread| thread.join().unwrap()).iter().sum()
    });
    assert_eq!(stored, 40);
    assert_eq!(server.bodies("s"), (0..40).map(|n| n.to_string()).collect::<serde_json::Value>());
}

#[test]
fn a_key_is_forgotten_after_its_time() {
    let server = Server::with(&["--idempotency-ttl-ms", "200"]);
    let topic = server.under("/v0").post("/topics", r#"{"name": "t"}"#).json();
    let path = format!("/topics/{}/events", topic["id"].as_str().unwrap());
    assert!(!is_replayed(send(&server.under("/v0"), &path, "k", "{}")));
    eventually(|| is_replayed(send(&server.under("/v0"), &path, "k", "{}")), false);
    assert_eq!(server.under("/v0").pluck(&path, "offset"), json!([0, 1]));
}
