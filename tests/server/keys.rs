//! Flowlets that declare a `key`.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::flows::{FLOW, counters, flow_app};
use crate::harness::{Server, eventually, lines, wait_for};
use crate::nodes::{new_store, nodes, spreads_over};
use crate::rust_apps::example;
use crate::upgrades::upgrade;

const FLOWLET: &str = "/apps/A/flows/F/flowlets/f";
const LETTERS: &str = "/apps/A/flows/F/flowlets/f/dead-letters";
const SEND: &str = r#"ctx.send("out", [ctx.instance, event.json().n])"#;
/// Holds instance 1 at its first input.
const HOLD: &str = r#"if (ctx.instance === 1) throw new Error("held");"#;

fn events(numbers: std::ops::Range<u64>) -> String {
    lines(numbers.map(|n| json!({"n": n, "a": n % 20, "b": format!("user {}", n % 7)})))
}

fn rescale(server: &Server, flowlet: &str, instances: usize) {
    server.put(&format!("{flowlet}/instances"), json!({"instances": instances}).to_string()).ok();
}

fn sent(server: &Server) -> u64 {
    server.get("/streams/out/info").json()["events"].as_u64().unwrap()
}

/// Waits until the flow has no backlog, and returns the pairs of an instance and a number that it has sent.
fn outputs(server: &Server) -> Vec<(u64, u64)> {
    eventually(|| server.get(FLOW).json()["flowlets"][0]["lag"].clone(), 0);
    let bodies = server.pluck("/streams/out/events?limit=10000", "body");
    bodies.as_array().unwrap().iter().map(|body| serde_json::from_str(body.as_str().unwrap()).unwrap()).collect()
}

#[track_caller]
fn assert_once_each(outputs: &[(u64, u64)], count: u64) {
    let mut numbers: Vec<_> = outputs.iter().map(|(_, n)| *n).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..count));
}

#[test]
fn a_function_and_a_member_give_the_instance_that_an_emitted_key_does() {
    let count = |key: &str| format!("ctx.dataset('kv').increment(`${{{key}}} at ${{ctx.instance}}`)");
    let (of_event, of_value) = (count("event.json().k"), count("value.k"));
    let server = Server::running(&flow_app(&format!(
        r#"parse: {{ from: "stream:in", process: (event, ctx) => ctx.emit(event.json(), {{ key: event.json().k }}) }},
           emitted: {{ from: "parse", partition: "hash", instances: 5, process: (value, ctx) => {of_value} }},
           queue: {{ from: "parse", key: (value) => value.k, instances: 5, process: (value, ctx) => {of_value} }},
           called: {{ from: "stream:in", key: (event) => event.json().k, instances: 5, process: (event, ctx) => {of_event} }},
           member: {{ from: "stream:in", key: "k", instances: 5, process: (event, ctx) => {of_event} }}"#
    )));
    let keys = r#""a" "é" "\u00e8\n" "" 7 -0 1.50 2e3 1e21 1e-7"#.split(' ');
    let bodies: Vec<_> = keys.map(|key| format!(r#"{{"k":"first","in":{{"k":1}},"k":{key}}}"#)).collect();
    server.post("/streams/in/batch", lines(&bodies)).ok();
    server.post("/streams/in", "\u{feff}{\"k\":123456789012345678901234567890}").ok();
    let counts = || counters(&server).as_object().unwrap().values().cloned().collect::<Value>();
    eventually(counts, json!(vec![4; bodies.len() + 1]));
    let flow = server.get(FLOW).json();
    let keyed = flow["flowlets"].as_array().unwrap().iter().filter(|flowlet| flowlet["key"] == true);
    assert_eq!(keyed.map(|flowlet| &flowlet["name"]).collect::<Vec<_>>(), ["queue", "called", "member"]);
}

#[test]
fn keys_work_from_rust_even_if_they_panic_or_never_return() {
    let server = example("fixture", &["--call-timeout-ms", "1", "--stall-timeout-ms", "1500"]);
    let flowlets = ["called", "member"].map(|name| format!("/apps/K/flows/F/flowlets/{name}"));
    flowlets.iter().for_each(|flowlet| rescale(&server, flowlet, 2));
    let order = |n: u64| match n {
        30 => "panic".to_owned(),
        60 => "hang".to_owned(),
        _ => json!({"user": format!("user \"{}\"", n % 10)}).to_string(),
    };
    server.post("/streams/orders/batch", lines((0..100).map(order))).ok();
    let lags =
        || ["0", "1"].map(|at| server.get("/apps/K/flows/F").json().pointer(&format!("/flowlets/{at}/lag")).cloned());
    eventually(lags, [Some(json!(0)), Some(json!(0))]);

    let bodies = server.pluck("/streams/routes/events?limit=1000", "body");
    let (mut offsets, mut owners) = (BTreeMap::<_, Vec<u64>>::new(), BTreeSet::new());
    for body in bodies.as_array().unwrap() {
        let (flowlet, user, instance, offset): (String, String, u64, u64) =
            serde_json::from_str(body.as_str().unwrap()).unwrap();
        offsets.entry((flowlet, offset % 10)).or_default().push(offset);
        owners.insert((instance, user));
    }
    assert_eq!(offsets.len(), 20);
    for ((_, first), offsets) in offsets {
        assert_eq!(offsets, Vec::from_iter((first..100).step_by(10).filter(|n| ![30, 60].contains(n))));
    }
    assert_eq!(owners.len(), 10, "both forms give each user the same one instance");
    assert_eq!(BTreeSet::from_iter(owners.into_iter().map(|(instance, _)| instance)), [0, 1].into());

    let [called, member] =
        flowlets.map(|flowlet| server.pluck(&format!("{flowlet}/dead-letters"), "error").to_string());
    assert_eq!(["panic: on request", "held its thread"].map(|cause| called.matches(cause).count()), [1, 1], "{called}");
    assert_eq!(member.matches("since it is not JSON").count(), 2, "{member}");
    assert_eq!(server.status("/apps/K/flows/F"), "RUNNING");
}

#[test]
fn overlapped_batches_over_a_partitioned_stream_keep_each_key_once_and_in_order() {
    let mut server = Server::running(&flow_app(&format!(
        "f: {{ from: 'stream:in', key: 'a', instances: 2, process(event, ctx) {{
           if (event.offset % 11 === 0) for (const until = Date.now() + 2; Date.now() < until; );
           {SEND}; }} }}"
    )));
    server.put("/streams/in/config", r#"{"partitions": 3}"#).ok();
    let overlapped = |server: &Server| server.metric("reactor/apps/A/flows/F/process.batches.overlapped");
    // These fill two blocks of the bitmaps, which the run then checks and deletes.
    server.post("/streams/in/batch", events(0..9000)).ok();
    wait_for("an overlapped batch", || (overlapped(&server) > 0).then_some(()));
    rescale(&server, FLOWLET, 3);
    server.crash();
    let outputs = outputs(&server);
    assert_once_each(&outputs, 9000);
    assert!((0..20).all(|key| outputs.iter().map(|(_, n)| n).filter(|n| *n % 20 == key).is_sorted()));
    assert_eq!(server.status(FLOW), "RUNNING");
}

#[test]
fn each_key_is_computed_about_once_and_keeps_its_order_through_rescales_and_a_crash() {
    let mut server = Server::running(&flow_app(&format!(
        "f: {{ from: 'stream:in', instances: 4, batch: 50, key(event) {{ globalThis.calls = (globalThis.calls ?? 0) + 1; return event.json().a; }},
           process: (event, ctx) => {SEND}, destroy: (ctx) => ctx.dataset('kv').increment('calls', globalThis.calls ?? 0) }}"
    )));
    // Long events fill many chunks, which the instances can divide.
    server.post("/streams/in/batch", events(0..2000).replace("user", &"user".repeat(250))).ok();
    assert_once_each(&outputs(&server), 2000);
    rescale(&server, FLOWLET, 2);
    let calls = counters(&server)["calls"].as_u64().unwrap();
    assert!((2000..6000).contains(&calls), "four instances called `key` {calls} times");
    for (round, instances) in (0..).zip([3, 1, 4, 2]) {
        server.post("/streams/in/batch", events(2000 + round * 1000..3000 + round * 1000)).ok();
        rescale(&server, FLOWLET, instances);
    }
    server.crash();
    let outputs = outputs(&server);
    assert_once_each(&outputs, 6000);
    assert!((0..20).all(|key| outputs.iter().map(|(_, n)| n).filter(|n| *n % 20 == key).is_sorted()));
}

#[test]
fn an_upgrade_that_changes_the_key_under_uneven_instances_loses_and_repeats_nothing() {
    let version = |settings: &str, hold: &str| {
        flow_app(&format!(
            "f: {{ from: 'stream:in', {settings}, instances: 2, retries: 1000, process(event, ctx) {{ {hold} {SEND}; }} }}"
        ))
    };
    let server = Server::running(&version("key: (event) => event.json().a", HOLD));
    for (round, last) in (0..).zip(["key: 'b'", "partition: 'fifo'"]) {
        let before = sent(&server);
        server.post("/streams/in/batch", events(round * 4500..(round + 1) * 4500)).ok();
        wait_for("instance 0 to get ahead", || (sent(&server) > before).then_some(()));
        upgrade(&server, version("key: (event) => event.json().n % 3", HOLD)).ok();
        let held = sent(&server);
        assert!(held < (round + 1) * 4500);
        upgrade(&server, version(last, "")).ok();
        let outputs = outputs(&server);
        assert_once_each(&outputs, (round + 1) * 4500);
        if round == 0 {
            let owners: BTreeSet<_> = outputs[outputs.len() - 100..].iter().map(|(at, n)| (n % 7, at)).collect();
            assert_eq!(owners.len(), BTreeMap::from_iter(owners.clone()).len(), "a new key has one instance");
        }
        upgrade(&server, version("key: (event) => event.json().a", HOLD)).ok();
    }
    assert_eq!(server.status(FLOW), "RUNNING");
}

#[test]
fn an_input_whose_key_fails_becomes_one_dead_letter_and_can_be_replayed() {
    let version = |key: &str| {
        flow_app(&format!(
            "f: {{ from: 'stream:in', key: {key}, instances: 3, retries: 1, process: (event, ctx) => ctx.send('out', [0, event.offset]) }}"
        ))
    };
    let server = Server::with(&["--call-timeout-ms", "200"]);
    server.launch(&version("(event) => { while (event.text() === 'loop'); return event.json().a; }"));
    let body = |n: u64| match n {
        150 => "loop".to_owned(),
        _ if n % 20 == 3 => "{".to_owned(),
        _ if n % 20 == 4 => "{}".to_owned(),
        _ => json!({"a": n}).to_string(),
    };
    server.post("/streams/in/batch", lines((0..200).map(body))).ok();
    assert_eq!(outputs(&server).len(), 179);
    assert_eq!(server.pluck(LETTERS, "attempts"), json!(vec![2; 21]));
    let errors = server.pluck(LETTERS, "error").to_string();
    assert_eq!([errors.matches("time limit").count(), errors.matches("what `key` returns").count()], [1, 10]);

    upgrade(&server, version("'a'")).ok();
    server.post(&format!("{LETTERS}/replay"), "").ok();
    eventually(|| server.pluck(LETTERS, "error").to_string().matches("the input has no key").count(), 21);
    upgrade(&server, version("(event) => event.offset")).ok();
    server.post(&format!("{LETTERS}/replay"), "").ok();
    assert_once_each(&outputs(&server), 200);
}

#[test]
fn events_that_expire_unread_are_missed_and_are_no_fault_of_the_key() {
    let version = |hold: &str| {
        flow_app(&format!(
            "f: {{ from: 'stream:in', key: 'a', instances: 2, retries: 1000, process(event, ctx) {{ if (event.offset < 100) {{ {hold} }} {SEND}; }} }}"
        ))
    };
    let server = Server::running(&version(HOLD));
    server.post("/streams/in/batch", events(0..100)).ok();
    wait_for("instance 0 to get ahead", || (sent(&server) > 0).then_some(()));
    server.post("/streams/in/truncate", "").ok();
    wait_for("the gap", || (server.metric("reactor/process.events.missed") > 0).then_some(()));
    server.post("/streams/in/batch", events(100..200)).ok();
    assert_eq!(outputs(&server).iter().filter(|(_, n)| *n >= 100).count(), 100);

    server.post(&format!("{FLOW}/stop"), "").ok();
    assert_eq!(server.status(FLOW), "STOPPED");
    server.post("/streams/out/truncate", "").ok();
    server.post(&format!("{FLOW}/seek"), r#"{"to": "start"}"#).ok();
    server.post(&format!("{FLOW}/start"), "").ok();
    assert_eq!(outputs(&server).len(), 100);
}

#[test]
fn a_window_key_that_changes_under_uneven_instances_is_reported() {
    let version = |key: &str, hold: &str| {
        flow_app(&format!(
            "f: {{ from: 'stream:in', instances: 2, retries: 1000, init(ctx) {{ globalThis.ctx = {{ instance: ctx.instance }}; }},
               window: {{ sizeMs: 1000, time: () => 0, key: (event) => event.json().{key}, initial: () => 0, add(n) {{ {hold} return n + 1; }}, close() {{}} }} }}"
        ))
    };
    let server = Server::running(&version("a", HOLD));
    let processed = || server.metric("reactor/apps/A/flows/F/flowlets/f/process.events.processed");
    server.post("/streams/in/batch", events(0..200)).ok();
    wait_for("instance 0 to get ahead", || (processed() > 0).then_some(()));
    upgrade(&server, version("b", "")).ok();
    let health = wait_for("the warning", || Some(server.get("/health").text()).filter(|it| it.contains("keyChanged")));
    assert!(health.contains("of stream:in, from offset") && health.contains("`window.key` must"), "{health}");
    assert_eq!(server.status(FLOW), "RUNNING");
}

#[test]
fn the_check_of_keys_begins_when_a_flowlet_gets_several_instances() {
    let server = Server::running(&flow_app(
        "f: { from: 'stream:in', init(ctx) { globalThis.salt = ctx.instance; }, window: { sizeMs: 1000, time: () => 0,
           key: (event) => `${salt} ${event.offset}`, initial: () => 0, add: (n) => n + 1, close() {} } }",
    ));
    server.post("/streams/in/batch", events(0..100)).ok();
    eventually(|| server.get(FLOW).json()["flowlets"][0]["lag"].clone(), 0);
    assert!(!server.get("/health").text().contains("keyChanged"));
    rescale(&server, FLOWLET, 2);
    server.post("/streams/in/batch", events(100..200)).ok();
    wait_for("the warning", || server.get("/health").text().contains("keyChanged").then_some(()));
}

#[test]
fn a_key_that_can_not_work_is_refused() {
    let server = Server::start();
    let window = "window: { sizeMs: 1, time() {}, initial() {}, add() {}, close() {} }";
    for (flowlet, cause) in [
        ("key: 1, from: 'stream:in', process() {}", "f.key: expected a function or the name of a member"),
        ("key: 'a', from: 'stream:in', partition: 'fifo', process() {}", "can only be \"hash\""),
        ("key: 'a', tick: { everyMs: 10 }, onTick() {}", "it has `key` but no `from`"),
        (&format!("key: 'a', from: 'stream:in', {window}"), "partitioned by its own `key`"),
    ] {
        server.deploy("app.js", flow_app(&format!("f: {{ {flowlet} }}"))).fails(400, cause);
    }
}

/// Each node of a cluster computes every key itself.
#[test]
#[ignore = "needs PostgreSQL"]
fn instances_that_get_different_keys_fail_the_flow_and_a_start_reads_what_they_missed() {
    let app = flow_app(&format!(
        "f: {{ from: 'stream:in', instances: 16, init(ctx) {{ globalThis.salt = ctx.args.salted ? ctx.instance : ''; }},
           key: (event) => `${{salt}}${{event.json().n}}`, process: (event, ctx) => {SEND} }}"
    ));
    let [server, other] = nodes(&new_store(), &[]);
    server.launch(&app);
    server.post("/streams/in/batch", events(0..5000)).ok();
    assert_once_each(&outputs(&server), 5000);
    server.post(&format!("{FLOW}/stop"), "").ok();
    server.post(&format!("{FLOW}/start"), r#"{"salted": "yes"}"#).ok();
    spreads_over(FLOW, [&server, &other]);
    server.post("/streams/in/batch", events(5000..5200)).ok();
    eventually(|| server.status(FLOW), "FAILED");
    let history = server.get(&format!("{FLOW}/history")).text();
    assert!(history.contains("of stream:in, from offset 50") && history.contains("must depend only"), "{history}");

    server.post(&format!("{FLOW}/start"), "{}").ok();
    assert_eq!(outputs(&server).iter().map(|(_, n)| *n).collect::<BTreeSet<_>>(), (0..5200).collect());
    server.post(&format!("{FLOW}/stop"), "").ok();
    assert_eq!(server.status(FLOW), "STOPPED");
}
