use serde_json::{Value, json};

use crate::flows::{FLOW, counters, flow_app};
use crate::harness::{Server, eventually, lines, wait_for};

const LETTERS: &str = "/apps/A/flows/F/flowlets/f/dead-letters";

fn letters(server: &Server, count: usize) -> Vec<Value> {
    let list = || server.get(LETTERS).json().as_array().cloned().unwrap();
    eventually(|| list().len(), count);
    list()
}

#[test]
fn one_bad_event_in_a_batch_is_the_only_one_not_applied() {
    let server = Server::running(&flow_app(
        r#"f: { from: "stream:in", process(event, ctx) {
             ctx.dataset("kv").increment("before");
             ctx.dataset("kv").increment(`only-${event.offset}`);
             ctx.emit(1);
             ctx.send("out", String(event.offset));
             ctx.metrics.count("seen");
             ctx.dataset("kv").increment("sum", event.json());
           } },
           next: { from: "f", process: (n, ctx) => ctx.dataset("kv").increment("emitted", n) }"#,
    ));
    let batch = [lines(0..500).as_bytes(), b"bad \xff\n", lines(501..1000).as_bytes()].concat();
    server.request("POST", "/streams/in/batch", &[("X-Event-Key", "k"), ("in.origin", "test")], batch).ok();

    let good = || (0..1000).filter(|n| *n != 500);
    let mut expected: Value = good().map(|n| (format!("only-{n}"), 1)).collect();
    (expected["before"], expected["emitted"], expected["sum"]) = (999.into(), 999.into(), good().sum::<i32>().into());
    eventually(|| counters(&server), expected);
    assert_eq!(server.bodies("out"), good().map(|n| n.to_string()).collect::<Value>());
    eventually(|| server.metric("user/apps/A/seen"), 999);

    let mut letter = letters(&server, 1).remove(0);
    let [error, failed_at, timestamp] =
        ["error", "failedAt", "timestamp"].map(|name| letter.as_object_mut().unwrap().remove(name).unwrap());
    assert_eq!(
        letter,
        json!({"id": 0, "attempts": 4, "source": "stream:in", "offset": 500, "key": "k", "headers": {"origin": "test"}, "bodyBase64": "YmFkIP8="})
    );
    assert!(
        error.as_str().is_some_and(|error| error.starts_with("SyntaxError") && error.contains("at process (app.js:8:")),
        "{error}"
    );
    assert!(failed_at.as_u64() >= timestamp.as_u64());
    eventually(|| server.metric("reactor/apps/A/process.errors"), 4);
}

#[test]
fn a_bad_delta_fails_only_the_input_that_made_it() {
    let server = Server::running(&flow_app(
        r#"f: { from: "stream:in", retries: 0, process(event, ctx) {
             const [key, amount] = event.json();
             ctx.dataset("kv").increment("applied");
             ctx.dataset("kv").increment(key, amount);
           } }"#,
    ));
    server.call("put", json!({"key": "text", "value": "words"})).ok();
    server.post("/streams/in", json!(["big", i64::MAX - 1]).to_string()).ok();
    let numbers = || server.call("counters", json!({"stop": "text"})).json();
    eventually(numbers, json!({"applied": 1, "big": i64::MAX - 1}));

    server
        .post(
            "/streams/in/batch",
            lines([json!(["a", 1]), json!(["text", 1]), json!(["big", 1]), json!(["big", 1]), json!(["a", 1])]),
        )
        .ok();
    eventually(numbers, json!({"a": 2, "applied": 4, "big": i64::MAX}));
    let found = letters(&server, 2);
    assert_eq!([&found[0]["offset"], &found[1]["offset"]], [2, 4]);
    for (letter, cause) in
        found.iter().zip(["key \"text\": the value \"words\" is not an 8-byte counter", "key \"big\": adding 1 to"])
    {
        let error = letter["error"].as_str().unwrap();
        assert!(error.contains(cause) && error.contains("app.js:5"), "{error}");
    }
}

#[test]
fn dead_letters_survive_a_crash_and_replay_to_their_flowlet_alone() {
    let app = |broken: &str| {
        flow_app(&format!(
            r#"parse: {{ from: "stream:in", process: (e, ctx) => ctx.emit({{ word: e.text() }}, {{ key: e.text() }}) }},
               other: {{ from: "parse", process: (_, ctx) => ctx.dataset("kv").increment("other") }},
               f: {{ from: "parse", partition: "hash", instances: 2, retries: 1, process({{ word }}, ctx) {{
                 if (/{broken}/.test(word)) throw "not an Error";
                 ctx.dataset("kv").increment(word);
               }} }}"#
        ))
    };
    let mut server = Server::running(&app("b|c"));
    server.post("/streams/in/batch", "a\nb\nb\nc").ok();
    letters(&server, 3);
    server.crash();
    let found = letters(&server, 3);
    let c = found.iter().find(|letter| letter["key"] == "c").unwrap();
    assert_eq!((&c["source"], &c["offset"], &c["body"]), (&json!("parse"), &json!(3), &json!(r#"{"word":"c"}"#)));
    assert_eq!(c["error"], "not an Error\n    at process (app.js:4)");
    assert_eq!(server.pluck(&format!("{LETTERS}?from=1&limit=1"), "id"), json!([1]));

    for program in [FLOW, "/apps/A/procedures/P"] {
        server.post(&format!("{program}/stop"), "").ok();
    }
    server.deploy("app.js", app("c").replace("f: {", "g: {")).fails(409, "flowlet f would");
    assert_eq!(server.post(&format!("{LETTERS}/replay"), "").json(), json!({"replayed": 3}));
    server.launch(&app("c"));
    eventually(|| counters(&server), json!({"a": 1, "b": 2, "other": 4}));
    let again = &letters(&server, 1)[0];
    assert_eq!((&again["id"], &again["offset"]), (&json!(3), &json!(3)));

    server.delete(&format!("{LETTERS}?id=3")).fails(400, "unknown parameter");
    assert_eq!(server.delete(LETTERS).json(), json!({"deleted": 1}));
    assert_eq!(server.post(&format!("{LETTERS}/replay"), "").json(), json!({"replayed": 0}));
    server.get(&format!("{FLOW}/flowlets/nope/dead-letters")).fails(404, "flowlet A.F.nope");
}

#[test]
fn concurrent_replays_deliver_each_dead_letter_once() {
    let server = Server::running(&flow_app(
        r#"f: { from: "stream:in", retries: 0, process(event, ctx) {
             if (ctx.dataset("kv").get("open") === null) throw new Error("closed");
             ctx.dataset("kv").increment("sum", event.json());
           } }"#,
    ));
    server.post("/streams/in/batch", lines(1..=100)).ok();
    letters(&server, 100);
    server.call("put", json!({"key": "open", "value": "yes"})).ok();
    let client = server.client();
    let replay = || client.post(&format!("{LETTERS}/replay"), "").json()["replayed"].as_u64().unwrap();
    let replayed: u64 = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(replay)).map(|thread| thread.join().unwrap()).iter().sum()
    });
    assert_eq!(replayed, 100);
    eventually(|| server.call("counters", json!({"prefix": "sum"})).json(), json!({"sum": 5050}));
}

fn with_policy(policy: &str) -> Server {
    let server = Server::running(&flow_app(&format!(
        r#"f: {{ from: "stream:in", onFailure: "{policy}", process: (e, ctx) => ctx.dataset("kv").increment("sum", ctx.args.lenient ? 100 : e.json()) }}"#
    )));
    server.post("/streams/in/batch", "1\nbad\n2").ok();
    server
}

#[test]
fn skip_drops_the_input_and_logs_it() {
    let server = with_policy("skip");
    eventually(|| counters(&server), json!({"sum": 3}));
    assert_eq!(server.get(LETTERS).json(), json!([]));
    assert!(server.log().contains("input 1 of stream:in is skipped: SyntaxError"));
}

#[test]
fn stop_fails_the_flow_before_the_input() {
    let mut server = with_policy("stop");
    eventually(|| server.status(FLOW), "FAILED");
    server.crash();
    let status = server.get(&format!("{FLOW}/status")).json();
    assert!(status["error"].as_str().unwrap().contains("flowlet A.F.f #0: input 1 of stream:in failed"), "{status}");
    assert_eq!(counters(&server), json!({"sum": 1}));
    server.post(&format!("{FLOW}/start"), r#"{"lenient": "yes"}"#).ok();
    eventually(|| counters(&server), json!({"sum": 201}));
}

#[test]
fn a_failing_init_fails_the_start() {
    let server = Server::start();
    let flowlet =
        r#"f: { from: "stream:in", process() {}, init(ctx) { if (!ctx.args.token) throw new Error("no token"); } }"#;
    server.deploy("app.js", flow_app(flowlet)).ok();
    server.post(&format!("{FLOW}/start"), "").fails(422, "init failed: Error: no token\n    at init (app.js:2:");
    assert_eq!(server.status(FLOW), "FAILED");
    server.post(&format!("{FLOW}/start"), r#"{"token": "t"}"#).ok();
    assert_eq!(server.status(FLOW), "RUNNING");
}

#[test]
fn a_failing_tick_is_rolled_back_and_the_next_one_runs() {
    let server = Server::running(&flow_app(
        r#"f: { tick: { everyMs: 1 }, onTick(ctx) {
             this.n = (this.n ?? 0) + 1;
             if (this.n <= 3) ctx.dataset("kv").increment(this.n);
             if (this.n === 2) throw new Error("odd tick");
           } }"#,
    ));
    eventually(|| counters(&server), json!({"1": 1, "3": 1}));
    assert!(server.log().contains("a tick failed: Error: odd tick"));
}

#[test]
fn runaway_code_fails_its_own_input_and_the_instance_is_built_anew() {
    let server = Server::with(&["--call-timeout-ms", "1500", "--js-memory-bytes-max", "16000000"]);
    server.launch(&flow_app(
        r#"f: { from: "stream:in", retries: 0, init() { this.hoard = []; }, process(event, ctx) {
             ctx.dataset("kv").increment(event.text());
             if (event.text() === "loop") for (;;) {}
             if (event.text() === "eat") for (;;) this.hoard.push(new Array(10000).fill(0));
             this.hoard.push(new Array(10000).fill(0));
           } }"#,
    ));
    server.post("/streams/in/batch", "ok\nloop\nok\neat\nok").ok();
    eventually(|| counters(&server), json!({"ok": 3}));
    for (letter, (cause, line)) in
        letters(&server, 2).iter().zip([("time limit of 1500 ms", "app.js:"), ("memory limit of 16000000", "app.js:5")])
    {
        let error = letter["error"].as_str().unwrap();
        assert!(error.contains(cause) && error.contains(line), "{error}");
    }
}

#[test]
fn a_looping_flowlet_holds_up_no_other_program() {
    // The loop outlasts the test's time-out, so the other programs can only have run beside it.
    let server = Server::with(&["--call-timeout-ms", "600000"]);
    server.launch(&flow_app(
        r#"f: { from: "stream:in", instances: 4, partition: "roundRobin", process() { console.log("looping"); for (const end = Date.now() + 6e5; Date.now() < end; ) {} } },
           g: { from: "stream:in2", process: (e, ctx) => ctx.dataset("kv").increment("g") }"#,
    ));
    server.post("/streams/in/batch", lines(0..4)).ok();
    wait_for("all instances to loop", || (server.log().matches("looping").count() == 4).then_some(()));
    server.post("/streams/in2", "").ok();
    eventually(|| counters(&server), json!({"g": 1}));
}
