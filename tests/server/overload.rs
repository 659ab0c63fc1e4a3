//! Clients that are slow or vanish, and a flow that can't keep up.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use serde_json::json;

use crate::flows::{FLOW, counters, flow_app};
use crate::harness::{Client, Response, Server, eventually, lines, wait_for};
use crate::registry::{heartbeat, register, token};

const CONTINUE: &str = "HTTP/1.1 100 Continue\r\n\r\n";
/// More than the buffers of a connection take.
const LARGE_BYTES: usize = 8 << 20;

pub fn connect(server: &Client, sent: &str) -> TcpStream {
    let mut socket = TcpStream::connect(server.url().trim_start_matches("http://")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    socket.write_all(sent.as_bytes()).unwrap();
    socket
}

/// Returns once the server has begun on the request. None of its body is sent yet.
pub fn begin(server: &Client, request: &str, body_bytes: usize) -> TcpStream {
    let headers = format!("Host: localhost\r\nExpect: 100-continue\r\nContent-Length: {body_bytes}");
    let mut socket = connect(server, &format!("{request} HTTP/1.1\r\n{headers}\r\n\r\n"));
    assert_eq!(read_text(&mut socket, CONTINUE.len()), CONTINUE);
    socket
}

fn read_text(socket: &mut TcpStream, bytes: usize) -> String {
    let mut text = vec![0; bytes];
    socket.read_exact(&mut text).unwrap();
    String::from_utf8(text).unwrap()
}

pub fn status_of(socket: &mut TcpStream) -> u16 {
    read_text(socket, "HTTP/1.1 200".len())["HTTP/1.1 ".len()..].parse().unwrap()
}

/// All that comes until the server closes or cuts the connection.
pub fn rest_of(mut socket: TcpStream) -> String {
    let mut rest = Vec::new();
    if let Err(error) = socket.read_to_end(&mut rest) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8(rest).unwrap()
}

fn has_answer(socket: &TcpStream) -> bool {
    socket.set_nonblocking(true).unwrap();
    let has_answer = socket.peek(&mut [0]).is_ok();
    socket.set_nonblocking(false).unwrap();
    has_answer
}

/// Sends a byte at a time until the server answers.
fn trickle(mut socket: TcpStream) -> String {
    wait_for("an answer", || (has_answer(&socket) || socket.write_all(b"x").is_err()).then_some(()));
    stall(socket)
}

/// Sends nothing until the server answers.
fn stall(socket: TcpStream) -> String {
    socket.peek(&mut [0]).unwrap();
    // The server would otherwise wait a while for the rest of the body.
    drop(socket.shutdown(Shutdown::Write));
    rest_of(socket)
}

#[track_caller]
fn assert_overloaded(response: Response, limit: &str) {
    assert_eq!(response.fails(503, limit).header("retry-after"), Some("1"));
}

/// A server with the stream `in`, a running flow and a registered service.
struct Scene {
    server: Server,
    token: String,
}

impl Scene {
    fn new(flags: &[&str]) -> Self {
        Self::with(flags, &flow_app(r#"idle: { from: "stream:in2", process() {} }"#))
    }

    fn with(flags: &[&str], app: &str) -> Self {
        // A node of a cluster asks the store before it begins on a request, which `begin` can't wait for.
        let server = Server::embedded(flags);
        server.launch(app);
        Self { token: register(&server.under(""), "beating", 120), server }
    }

    #[track_caller]
    fn assert_is_in_control(&mut self, program: &str) {
        let root = self.server.under("");
        self.token = token(heartbeat(&root, "beating", &self.token).ok());
        for path in ["/healthz", "/readyz", "/metrics"] {
            root.get(path).ok();
        }
        self.server.post(&format!("{program}/stop"), "").ok();
    }
}

#[test]
fn heads_that_trickle_or_never_come_give_up_their_connections() {
    let count = std::thread::available_parallelism().unwrap().get();
    let server = Server::with(&[&format!("--connections-max={count}")]);
    let slow = connect(&server, "GET /healthz HTTP/1.1\r\nHost: ");
    let silent: Vec<_> = (1..count).map(|_| connect(&server, "")).collect();
    let mut waiting = connect(&server, "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n");
    std::thread::scope(|scope| {
        scope.spawn(|| wait_for("the server to hang up", || (&slow).write_all(b"x").err()));
        assert_eq!(status_of(&mut waiting), 200);
        let has_ended = |socket: &TcpStream| socket.peer_addr().is_err() || has_answer(socket);
        assert!(silent.iter().chain([&slow]).any(has_ended), "a connection too many was served");
    });
    silent.into_iter().for_each(|mut socket| assert_eq!(status_of(&mut socket), 408));
}

#[test]
fn a_body_that_trickles_or_stalls_is_refused() {
    let server = Server::with(&["--body-timeout-ms=300", "--requests-max=1"]);
    server.put("/streams/in", "").ok();
    for request in ["POST /v2/streams/in", "POST /v2/streams/in/batch", "PUT /v2/apps/B"] {
        for finish in [trickle, stall] {
            let answer = finish(begin(&server, request, 1 << 20));
            assert!(answer.starts_with("HTTP/1.1 400") && answer.contains("body_timeout_ms"), "{answer}");
            assert_eq!(server.bodies("in"), json!([]));
        }
    }
}

#[test]
fn uploads_that_fill_the_memory_hold_up_no_heartbeat_and_give_it_back() {
    const UNLEASED_BYTES: usize = 4096;
    let mut scene = Scene::new(&[
        "--requests-bytes-max=100000",
        "--event-bytes-max=100000",
        "--archive-bytes-max=100000",
        "--batch-bytes-max=1000",
    ]);
    let server = scene.server.client();
    let upload = |_| {
        let mut socket = begin(&server, "POST /v2/streams/in", 100_000);
        socket.write_all(&[b'x'; UNLEASED_BYTES + 50_000]).unwrap();
        socket
    };
    let (uploads, refusal) = wait_for("the memory to fill", || {
        let (uploads, probe) = ([0, 1].map(upload), server.post("/streams/out", [b'x'; UNLEASED_BYTES + 1]));
        (probe.status != 200).then_some((uploads, probe))
    });
    assert_overloaded(refusal, "requests_bytes_max");
    server.post("/streams/out", [b'x'; UNLEASED_BYTES]).ok();
    scene.assert_is_in_control(FLOW);
    drop(uploads);
    eventually(|| server.post("/streams/out", [b'x'; 100_000]).status, 200);
    assert_eq!(server.bodies("in"), json!([]));
}

#[test]
fn a_request_over_the_limit_is_refused_in_each_api_until_a_client_disconnects() {
    let mut scene = Scene::new(&["--requests-max=2"]);
    let (server, root) = (scene.server.client(), scene.server.under(""));
    let mut staying = begin(&server, "POST /v2/streams/in", 4);
    server.get("/ping").ok();
    let mut vanishing = begin(&server, "POST /v2/streams/in", 4);
    vanishing.write_all(b"ha").unwrap();
    for path in ["/v2/streams", "/v1/version", "/v0/topics", "/services"] {
        assert_overloaded(root.get(path), "requests_max");
    }
    assert_overloaded(server.post("/streams/in", vec![b'x'; LARGE_BYTES]), "requests_max");
    scene.assert_is_in_control(FLOW);
    drop(vanishing);
    eventually(|| server.get("/ping").status, 200);
    staying.write_all(b"kept").unwrap();
    assert_eq!(status_of(&mut staying), 200);
    assert_eq!((server.bodies("in"), server.status(FLOW)), (json!(["kept"]), "STOPPED".to_owned()));
}

#[test]
fn a_write_that_has_arrived_whole_outlasts_its_client() {
    let server = Server::embedded(&[]);
    server.put("/streams/in", "").ok();
    for _ in 0..20 {
        connect(&server, "POST /v2/streams/in/batch HTTP/1.1\r\nHost: localhost\r\nContent-Length: 3\r\n\r\na\nb");
    }
    eventually(|| server.get("/streams/in/info").json()["events"].clone(), 40);
}

#[test]
fn a_poll_ends_with_its_client_and_takes_no_event_along() {
    let Scene { server, .. } = Scene::new(&["--polls-max=1"]);
    let read = format!("/streams/in/consumers/{}/read", server.post("/streams/in/consumer-id", "").ok().text());
    for poll in
        ["GET /v2/streams/in/tail", "GET /events?wait=60&type=service.remove", &format!("POST /v2{read}?waitMs=60000")]
    {
        let socket = begin(&server, poll, 0);
        assert_overloaded(server.get("/streams/in/tail"), "polls_max");
        assert_overloaded(server.post(&format!("{read}?waitMs=1"), ""), "polls_max");
        assert_overloaded(server.under("").get("/events?wait=1"), "polls_max");
        assert_eq!(server.post(&read, "").json(), json!([]));
        drop(socket);
        eventually(|| server.post(&format!("{read}?waitMs=1"), "").status, 200);
    }
    let mut socket = begin(&server, &format!("POST /v2{read}?waitMs=60000"), 0);
    socket.shutdown(Shutdown::Write).unwrap();
    assert_eq!(socket.read(&mut [0]).unwrap(), 0);
    server.post("/streams/in", "first").ok();
    let events = server.post(&read, "").json();
    assert_eq!((&events[0]["body"], &events[0]["deliveries"]), (&json!("first"), &json!(1)));
}

/// A scene with requests for a whole reply, a streamed one and a live tail, each larger than a connection's buffers.
fn with_large_replies(flags: &[&str]) -> (Scene, [&'static str; 3]) {
    let scene = Scene::new(&[&["--replies-bytes-max=1000000"], flags].concat());
    for body in [vec![b'x'; LARGE_BYTES], b"last".to_vec()] {
        scene.server.post("/streams/in", body).ok();
    }
    (scene, ["GET /v2/streams/in/events?limit=1", "GET /v2/streams/in/events", "GET /v2/streams/in/tail?offset=0"])
}

/// Reads a reply only until its first event has begun.
fn leave_unread(server: &Client, request: &str) -> TcpStream {
    let mut socket = begin(server, request, 0);
    assert_eq!(status_of(&mut socket), 200);
    assert!(read_text(&mut socket, 1000).ends_with('x'));
    socket
}

#[test]
fn unread_replies_get_other_requests_refused_until_their_client_disconnects() {
    let (mut scene, requests) = with_large_replies(&[]);
    let server = scene.server.client();
    for request in requests {
        let socket = leave_unread(&server, request);
        assert_overloaded(server.get("/streams/in/events"), "replies_bytes_max");
        scene.assert_is_in_control(FLOW);
        drop(socket);
        eventually(|| server.post(&format!("{FLOW}/start"), "").status, 200);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_client_that_never_reads_is_cut_off() {
    let (Scene { server, .. }, requests) = with_large_replies(&["--reply-timeout-ms=500"]);
    for request in requests {
        let socket = leave_unread(&server, request);
        eventually(|| server.get("/ping").status, 200);
        assert!(rest_of(socket).len() < LARGE_BYTES - 1000, "{request}");
    }
}

#[test]
fn a_waiting_call_whose_client_vanishes_leaves_the_queue_and_never_runs() {
    let app = r#"export default { name: "A", datasets: { gate: "keyValueTable", calls: "keyValueTable" },
      services: { S: { runnables: { r: { handle: (_, ctx) => ctx.dataset("gate").get("open") !== null } } } },
      procedures: { P: { methods: {
        async block(_, ctx) { console.log("blocked"); while (!(await ctx.service("S").call())); },
        note: (args, ctx) => ctx.dataset("calls").put(args.id, "ran"),
      } }, Other: { methods: { nothing() {} } } } };"#;
    let mut scene = Scene::with(&["--calls-waiting-max=2", "--call-timeout-ms=120000"], app);
    let server = scene.server.client();
    let call = |method: &str| begin(&server, &format!("GET /v2/apps/A/procedures/P/methods/{method}"), 0);
    let blocking = call("block");
    eventually(|| scene.server.log().contains("blocked"), true);
    let (first, vanishing) = (call("note?id=first"), call("note?id=vanished"));
    assert_overloaded(server.call("note", json!({"id": "refused"})), "calls_waiting_max");
    scene.assert_is_in_control("/apps/A/procedures/Other");
    drop(vanishing);
    let last = wait_for("room for a call", || Some(call("note?id=last")).filter(|socket| !has_answer(socket)));
    server.put("/tables/gate/rows/open", r#"{"c": "yes"}"#).ok();
    assert_eq!([blocking, first, last].map(|mut socket| status_of(&mut socket)), [200; 3]);
    assert_eq!(server.rows("calls", ""), json!({"first": {"c": "ran"}, "last": {"c": "ran"}}));
}

#[test]
fn a_flow_that_cannot_keep_up_leaves_its_backlog_in_the_stream_and_can_be_stopped() {
    let app = flow_app(
        r#"fast: { from: "stream:in", batch: 10, process: (e, ctx) => ctx.emit(e.text().padEnd(100)) },
           slow: { from: "fast", process(_, ctx) {
             if (ctx.dataset("kv").get("hurry") === null) for (const end = Date.now() + 100; Date.now() < end; );
             ctx.dataset("kv").increment("done");
           } }"#,
    );
    let mut scene = Scene::with(&["--queue-bytes-max=20000"], &app);
    let server = scene.server.client();
    let processed = |flowlet: &str| server.metric(&format!("reactor{FLOW}/flowlets/{flowlet}/process.events"));
    (0..4).for_each(|_| drop(server.post("/streams/in/batch", lines(0..500)).ok()));
    wait_for("the queue to fill", || (processed("fast") >= 150 && processed("slow") >= 3).then_some(()));
    scene.assert_is_in_control(FLOW);
    // The queue is full at 200 values, and the batch that fills it may add up to 9 more.
    assert!(processed("fast") - processed("slow") < 210);
    assert!(counters(&scene.server)["done"].as_u64().unwrap() < 2000);
    server.call("put", json!({"key": "hurry", "value": "yes"})).ok();
    server.post(&format!("{FLOW}/start"), "").ok();
    eventually(|| server.call("counters", json!({"prefix": "done"})).json(), json!({"done": 2000}));
}
