//! The limits of connections, and of the bodies that arrive on them.

use std::io::Write;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::{Response, Server, gzip, wait_for};
use crate::limits::{members, text};
use crate::overload::{begin, connect, rest_of, status_of};
use crate::process::assert_says;

const HEALTH: &str = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n";

#[test]
fn an_idle_connection_is_closed() {
    let server = Server::start();
    let answer = rest_of(connect(&server, HEALTH));
    assert!(answer.starts_with("HTTP/1.1 200") && answer.matches("HTTP/1.1").count() == 1, "{answer}");
}

#[test]
fn a_shutdown_answers_a_request_that_ends_and_cuts_one_that_does_not() {
    let mut server = Server::embedded(&["--body-timeout-ms=3600000"]);
    server.put("/streams/s", "").ok();
    let [mut ending, mut stalling] = [(); 2].map(|()| begin(&server, "POST /v2/streams/s", 4));
    stalling.write_all(b"ha").unwrap();
    let mut idle = connect(&server, HEALTH);
    assert_eq!(status_of(&mut idle), 200);
    let asked = Instant::now();
    server.signal(libc::SIGTERM);
    // The end of the idle connection shows that the shutdown has begun.
    rest_of(idle);
    ending.write_all(b"kept").unwrap();
    assert_eq!(status_of(&mut ending), 200);
    assert_eq!(rest_of(stalling), "");
    assert!(asked.elapsed() >= Duration::from_secs(10), "it was cut early");
    assert!(server.wait_for_exit().success());
    server.revive();
    assert_eq!(server.bodies("s"), json!(["kept"]));
}

#[test]
fn only_so_much_of_a_refused_body_is_read() {
    const PIECE_BYTES: usize = 1 << 20;
    let server = Server::with(&["--event-bytes-max=10"]);
    server.put("/streams/s", "").ok();
    let announce = |excess: usize| {
        let length = 10 + excess;
        connect(&server, &format!("POST /v2/streams/s HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"))
    };
    let answer = rest_of(announce(128 * PIECE_BYTES + 1));
    assert!(answer.starts_with("HTTP/1.1 413") && answer.contains("event_bytes_max"), "{answer}");

    let (mut socket, piece) = (announce(128 * PIECE_BYTES), text(PIECE_BYTES));
    socket.write_all(text(10).as_bytes()).unwrap();
    (0..128).for_each(|_| socket.write_all(piece.as_bytes()).unwrap());
    assert_eq!(status_of(&mut socket), 413);
    socket.write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    assert_says(&rest_of(socket), "HTTP/1.1 200");
    assert_eq!(server.bodies("s"), json!([]));
}

#[test]
fn a_chunked_body_that_is_left_unread_ends_its_connection() {
    let server = Server::with(&["--event-bytes-max=10", "--body-timeout-ms=300"]);
    server.put("/streams/s", "").ok();
    let begin = |path: &str, chunks: &str| {
        connect(
            &server,
            &format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}"),
        )
    };
    for (path, status) in [("/v2/streams/s", "400"), ("/nothing", "404"), ("/v2/streams/s/truncate", "200")] {
        assert_says(&rest_of(begin(path, "1\r\nx\r\n")), &format!("HTTP/1.1 {status}"));
    }
    let (mut endless, piece) = (begin("/nothing", ""), format!("100000\r\n{}\r\n", text(1 << 20)));
    wait_for("the server to hang up", || endless.write_all(piece.as_bytes()).err());

    let mut whole = begin("/v2/streams/s", "1\r\nx\r\n1\r\ny\r\n0\r\n\r\n");
    assert_eq!(status_of(&mut whole), 200);
    whole.write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    assert_says(&rest_of(whole), "HTTP/1.1 200");
    assert_eq!(server.bodies("s"), json!(["xy"]));
}

#[test]
fn the_memory_for_bodies_holds_one_largest_request_and_what_bodies_unpack_or_parse_to() {
    let server = Server::embedded(&[
        "--requests-bytes-max=1024",
        "--event-bytes-max=280000",
        "--archive-bytes-max=280000",
        "--batch-bytes-max=70000",
    ]);
    server.put("/streams/s", "").ok();
    server.put("/tables/t", "").ok();
    let (batch, row) = (gzip(text(70_000)), members(300, json!("v")).to_string());
    assert!(batch.len() < 4096 && row.len() < 4096, "as they are sent, they need none of that memory");
    let (unpack, parse) = (|| server.post("/streams/s/batch", &batch), || server.put("/tables/t/rows/r", &row));
    server.post("/streams/s", text(280_000)).ok();
    unpack().ok();
    parse().ok();

    let assert_overloaded = |send: &dyn Fn() -> Response| {
        let refusal = wait_for("the memory to fill", || {
            server.post("/streams/s/truncate", "").ok();
            server.delete("/tables/t/rows/r").ok();
            let mut upload = begin(&server, "POST /v2/streams/s", 280_000);
            upload.write_all(text(250_000).as_bytes()).unwrap();
            let response = send();
            (response.status != 200).then_some(response)
        });
        refusal.fails(503, "requests_bytes_max");
        assert_eq!((server.bodies("s"), server.rows("t", "")), (json!([]), json!({})));
    };
    assert_overloaded(&unpack);
    assert_overloaded(&parse);
}
