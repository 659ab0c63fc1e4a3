use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::harness::{Server, eventually, lines, wait_for};

pub const FLOW: &str = "/apps/A/flows/F";

/// An application with the streams `in`, `in2` and `out`, the dataset `kv`, and a procedure that lists it.
pub fn flow_app(flowlets: &str) -> String {
    format!(
        r#"export default {{ name: "A", streams: ["in", "in2", "out"], datasets: {{ kv: "keyValueTable" }}, flows: {{ F: {{ flowlets: {{
{flowlets}
}} }} }}, procedures: {{ P: {{ methods: {{
  counters: (args, ctx) => Object.fromEntries(ctx.dataset("kv").scan({{ valueType: "counter", ...args }}).map((e) => [e.key, e.value])),
  put: (args, ctx) => ctx.dataset("kv").put(args.key, args.value),
}} }} }} }};"#
    )
}

pub fn counters(server: &Server) -> Value {
    server.call("counters", json!({})).json()
}

/// Waits for `count` events in the stream `out`, and parses them.
fn outputs(server: &Server, count: usize) -> Vec<Value> {
    eventually(|| server.get("/streams/out/info").json()["events"].clone(), count);
    server
        .bodies("out")
        .as_array()
        .unwrap()
        .iter()
        .map(|body| serde_json::from_str(body.as_str().unwrap()).unwrap())
        .collect()
}

#[test]
fn a_graph_fans_out_by_named_outputs_and_joins_several_inputs() {
    let server = Server::running(&flow_app(
        r#"split: { from: ["stream:in", "stream:in2"], process(event, ctx) {
             const n = event.json();
             ctx.emit(n);
             ctx.emit(n, { output: n % 2 ? "odd" : "even" });
             ctx.emit(n, { output: "unread" });
           } },
           double: { from: "split.odd", process: (n, ctx) => ctx.emit(2 * n) },
           all: { from: "split", process: (n, ctx) => ctx.dataset("kv").increment("all", n) },
           also: { from: "split", process: (n, ctx) => ctx.dataset("kv").increment("also", n) },
           join: { from: ["double", "split.even"], process: (n, ctx) => ctx.dataset("kv").increment("join", n) }"#,
    ));
    server.post("/streams/in/batch", "1\n2\n3").ok();
    server.post("/streams/in2/batch", "10\n11").ok();
    eventually(|| counters(&server), json!({"all": 27, "also": 27, "join": 2 + 2 + 6 + 10 + 22}));
    assert_eq!(server.log().matches("no flowlet reads the output \"unread\"").count(), 1);
    eventually(|| server.metric("reactor/apps/A/flows/F/flowlets/split/process.events.out"), 15);
}

#[test]
fn a_stream_event_shows_all_that_was_sent() {
    let server = Server::running(&flow_app(
        r#"echo: { from: "stream:in", process(e, ctx) {
             ctx.send("out", { text: e.text(), bytes: [...e.bytes()], key: e.key, headers: e.headers, offset: e.offset, at: e.timestamp },
                      { key: "k2", headers: { From: "flow" } });
           } }"#,
    ));
    server.request("POST", "/streams/in", &[("in.color", "blue"), ("X-Event-Key", "k")], "\u{feff}é").ok();
    server.post("/streams/in", b"a\xff").ok();
    let at = server.pluck("/streams/in/events", "timestamp");
    let expected = [
        json!({"text": "é", "bytes": [239, 187, 191, 195, 169], "key": "k", "headers": {"color": "blue"}, "offset": 0, "at": at[0]}),
        json!({"text": "a\u{fffd}", "bytes": [97, 255], "key": null, "headers": {}, "offset": 1, "at": at[1]}),
    ];
    assert_eq!(outputs(&server, 2), expected);
    let sent = &server.get("/streams/out/events").json()[0];
    assert_eq!((&sent["key"], &sent["headers"]), (&json!("k2"), &json!({"from": "flow"})));
}

/// Runs 0..count, keyed by the remainder of 20, through three instances; returns what each took, in order.
fn spread(partition: &str, count: u64) -> BTreeMap<u64, Vec<u64>> {
    let server = Server::running(&flow_app(&format!(
        r#"parse: {{ from: "stream:in", process: (e, ctx) => ctx.emit(e.json(), {{ key: e.json() % 20 }}) }},
           take: {{ from: "parse", partition: "{partition}", instances: 3, process(n, ctx) {{ ctx.send("out", [ctx.instance, n]); }} }}"#
    )));
    server.post("/streams/in/batch", lines(0..count)).ok();
    let mut taken = BTreeMap::<u64, Vec<u64>>::new();
    for pair in outputs(&server, count as usize) {
        taken.entry(pair[0].as_u64().unwrap()).or_default().push(pair[1].as_u64().unwrap());
    }
    assert_eq!(taken.values().flatten().copied().collect::<BTreeSet<_>>(), (0..count).collect());
    taken
}

#[test]
fn round_robin_assigns_inputs_by_position() {
    let expected = (0..3).map(|instance| (instance, (instance..90).step_by(3).collect())).collect();
    assert_eq!(spread("roundRobin", 90), expected);
}

#[test]
fn hash_gives_each_key_to_one_instance_in_order() {
    let taken = spread("hash", 200);
    let keys_of = |numbers: &Vec<u64>| numbers.iter().map(|n| n % 20).collect::<BTreeSet<_>>().len();
    assert_eq!((taken.len(), taken.values().map(keys_of).sum::<usize>()), (3, 20));
    assert!(taken.values().all(|numbers| numbers.is_sorted()));
}

#[test]
fn fifo_lets_free_instances_pass_one_that_is_held_up() {
    let server = Server::running(&flow_app(
        r#"take: { from: "stream:in", instances: 2, retries: 1000, batch: 1, process(e, ctx) {
             if (e.text() === "0" && ctx.dataset("kv").get("open") === null) throw new Error("not yet");
             ctx.send("out", e.text());
           } }"#,
    ));
    server.post("/streams/in/batch", lines(0..30)).ok();
    assert_eq!(outputs(&server, 29), (1..30).map(Value::from).collect::<Vec<_>>());
    server.call("put", json!({"key": "open", "value": "yes"})).ok();
    assert_eq!(outputs(&server, 30)[29], 0);
}

#[test]
fn fifo_processes_each_input_once_through_rescaling_and_crashes() {
    let mut server = Server::running(&flow_app(
        r#"take: { from: "stream:in", instances: 3, batch: 7, process: (e, ctx) => ctx.send("out", e.text()) }"#,
    ));
    for (round, instances) in [1, 4, 2, 1, 3].into_iter().enumerate() {
        server.post("/streams/in/batch", lines(round * 300..(round + 1) * 300)).ok();
        server.put(&format!("{FLOW}/flowlets/take/instances"), json!({"instances": instances}).to_string()).ok();
        server.crash();
    }
    let mut seen: Vec<u64> = outputs(&server, 1500).iter().map(|n| n.as_u64().unwrap()).collect();
    seen.sort_unstable();
    assert_eq!(seen, (0..1500).collect::<Vec<_>>());
}

#[test]
fn a_transaction_takes_at_most_batch_inputs() {
    // The first commit fills the queue, so the producer pauses after exactly one batch.
    let server = Server::with(&["--queue-bytes-max", "1"]);
    server.launch(&flow_app(&HELD_UP.replace("batch: 10", "batch: 1")));
    server.post("/streams/in/batch", lines(0..50)).ok();
    wait_for("the consumer to fail for a while", || {
        (server.metric("reactor/apps/A/process.errors") >= 4).then_some(())
    });
    assert_eq!(server.metric("reactor/apps/A/flows/F/flowlets/parse/process.events"), 1);
}

#[test]
fn init_ticks_and_destroy_each_have_a_transaction() {
    let server = Server::running(&flow_app(
        r#"source: {
             tick: { everyMs: 1 }, instances: 2,
             init(ctx) { this.kv = ctx.dataset("kv"); this.left = 5; this.kv.increment("init"); },
             async onTick(ctx) { await null; if (this.left-- > 0) ctx.emit(1); },
             destroy() { this.kv.increment("destroy"); },
           },
           sink: { from: "source", process: (n, ctx) => ctx.dataset("kv").increment("ticks", n) }"#,
    ));
    eventually(|| counters(&server), json!({"init": 2, "ticks": 10}));
    server.post(&format!("{FLOW}/stop"), "").ok();
    assert_eq!(counters(&server), json!({"destroy": 2, "init": 2, "ticks": 10}));
}

const HELD_UP: &str = r#"parse: { from: "stream:in", batch: 10, process: (e, ctx) => ctx.emit(e.text().padEnd(100)) },
    sum: { from: "parse", retries: 1000, process(_, ctx) {
      if (ctx.dataset("kv").get("open") === null) throw new Error("not yet");
      ctx.dataset("kv").increment("sum");
    } }"#;

#[test]
fn a_full_queue_pauses_its_producer() {
    let server = Server::with(&["--queue-bytes-max", "2000"]);
    server.launch(&flow_app(HELD_UP));
    server.post("/streams/in/batch", lines(0..300)).ok();
    wait_for("the consumer to fail for a while", || {
        (server.metric("reactor/apps/A/process.errors") >= 6).then_some(())
    });
    // The queue is full at 20 values, and the batch that fills it may add up to 9 more.
    assert!(server.metric("reactor/apps/A/flows/F/flowlets/parse/process.events") < 30);
    server.call("put", json!({"key": "open", "value": "yes"})).ok();
    eventually(|| server.call("counters", json!({"prefix": "sum"})).json(), json!({"sum": 300}));
}

#[test]
fn a_redeploy_keeps_positions_and_refuses_to_strand_events() {
    let server = Server::running(&flow_app(HELD_UP));
    server.post("/streams/in/batch", lines(0..3)).ok();
    eventually(|| server.metric("reactor/apps/A/flows/F/flowlets/parse/process.events"), 3);
    server.delete(&format!("{FLOW}/queues")).fails(409, "is running");
    let stop = || [FLOW, "/apps/A/procedures/P"].map(|program| server.post(&format!("{program}/stop"), "").ok());
    stop();

    let renamed = flow_app(&HELD_UP.replace("sum: {", "add: {").replace("=== null", "=== 0"));
    server.deploy("app.js", &renamed).fails(409, "flowlet sum would no longer read parse, where 3 events wait");
    server.delete(&format!("{FLOW}/queues")).ok();
    server.launch(&renamed);
    server.post("/streams/in/batch", lines(0..2)).ok();
    eventually(|| counters(&server), json!({"sum": 2}));
    stop();
    server.launch(&renamed);
    server.post("/streams/in", "").ok();
    eventually(|| server.metric("reactor/apps/A/flows/F/flowlets/add/process.events"), 3);
    assert_eq!(counters(&server), json!({"sum": 3}));
}

#[test]
fn events_removed_unread_are_counted_and_logged() {
    let server = Server::start();
    let app = flow_app(
        r#"take: { from: "stream:in", partition: "hash", instances: 2, process: (e, ctx) => ctx.send("out", e.text()) }"#,
    );
    server.deploy("app.js", app).ok();
    server.post("/streams/in/batch", "1\n2").ok();
    server.post("/streams/in/truncate", "").ok();
    server.post("/streams/in", "3").ok();
    server.post(&format!("{FLOW}/start"), "").ok();
    assert_eq!(outputs(&server, 1), [3]);
    eventually(|| server.log().contains("2 events expired or were truncated unread"), true);
    eventually(|| server.metric("reactor/apps/A/process.events.missed"), 2);
}

#[test]
fn instances_beyond_the_thread_bound_share_threads() {
    let server = Server::with(&["--threads-max", "2"]);
    server.launch(&flow_app(r#"take: { from: "stream:in", partition: "roundRobin", instances: 8, process: (e, ctx) => ctx.dataset("kv").increment(ctx.instance) }"#));
    server.post("/streams/in/batch", lines(0..80)).ok();
    eventually(|| counters(&server), (0..8).map(|instance| (instance.to_string(), 10)).collect::<Value>());
}

#[test]
fn a_gap_is_reported_by_an_instance_that_alone_has_fallen_behind() {
    let server = Server::running(&flow_app(
        r#"f: { from: "stream:in", partition: "roundRobin", instances: 2, retries: 1000, process(event, ctx) {
             if (ctx.instance === 1) throw new Error("stuck");
             ctx.dataset("kv").increment("read");
           } }"#,
    ));
    server.post("/streams/in/batch", lines(0..9)).ok();
    eventually(|| (counters(&server), server.metric("reactor/process.errors") > 0), (json!({"read": 5}), true));
    server.post("/streams/in/truncate", "").ok();
    eventually(|| server.metric("reactor/process.events.missed"), 4);
}

#[test]
fn a_position_outlasts_a_version_that_does_not_read_its_stream() {
    let version = |from: &str| {
        flow_app(&format!("f: {{ from: {from}, process: (event, ctx) => ctx.dataset('kv').increment(event.text()) }}"))
    };
    let server = Server::start();
    let mut expected = json!({});
    for (from, stream, event) in [
        ("['stream:in', 'stream:in2']", "in2", "a"),
        ("'stream:in'", "in", "b"),
        ("['stream:in', 'stream:in2']", "in2", "c"),
    ] {
        server.launch(&version(from));
        server.post(&format!("/streams/{stream}"), event).ok();
        expected[event] = 1.into();
        eventually(|| counters(&server), expected.clone());
        for program in [FLOW, "/apps/A/procedures/P"] {
            server.post(&format!("{program}/stop"), "").ok();
        }
    }
}
