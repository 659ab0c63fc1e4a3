//! Objects that a flowlet keeps decoded, and batches that work while the one before them commits.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::harness::{Server, eventually, lines, wait_for};
use crate::ledger::seeded;
use crate::rust_apps::example;

/// Events are `[key, operation, number]`. The fixture's flowlet `Objects` does the same in Rust.
const APP: &str = r#"
export default { name: "A", streams: ["changes"], datasets: { hot: "objectStore", reads: "keyValueTable" },
  flows: { F: { flowlets: { f: { from: "stream:changes", retries: 0, onFailure: "skip", process(event, ctx) {
    const [key, operation, number] = event.json(), store = ctx.dataset("hot");
    const old = store.get(key) ?? { n: 0, outside: 0 }, next = { n: old.n + number, outside: old.outside };
    ctx.dataset("reads").increment("sum", old.n);
    ctx.metrics.count("applied");
    if (operation === "delete") return store.delete(key);
    store.put(key, operation === "nest" ? { ...next, list: [] } : next);
    next.n = -1;
    if (operation === "scan") for (const { value } of store.scan()) ctx.dataset("reads").increment("sum", value.n);
    if (operation === "slow") for (const until = Date.now() + 2; Date.now() < until; );
    if (number < 0) throw new Error("on request");
  } } } } },
  procedures: { P: { methods: { touch({ key }, ctx) {
    const store = ctx.dataset("hot"), old = store.get(key) ?? { n: 0, outside: 0 };
    store.put(key, { n: old.n, outside: old.outside + 1 });
  } } } },
};"#;

#[derive(Default)]
struct Model {
    numbers: BTreeMap<String, i64>,
    reads: i64,
}

impl Model {
    fn apply(&mut self, key: String, operation: &str, number: i64) -> Value {
        let event = json!([key, operation, number]);
        let old = self.numbers.get(&key).copied().unwrap_or(0);
        if operation == "delete" {
            self.reads += old;
            self.numbers.remove(&key);
        } else if number >= 0 {
            self.numbers.insert(key, old + number);
            self.reads += old + if operation == "scan" { self.numbers.values().sum() } else { 0 };
        }
        event
    }

    #[track_caller]
    fn check(&self, server: &Server, app: &str) {
        eventually(|| server.metric(&format!("reactor/apps/{app}/flows/F/process.events.pending")), 0);
        let numbers = stored(server).into_iter().map(|(key, object)| (key, object["n"].as_i64().unwrap()));
        assert_eq!(numbers.collect::<BTreeMap<_, _>>(), self.numbers);
        assert_eq!(server.rows("reads", "&counter=true")["sum"]["c"], self.reads.to_string());
    }
}

fn stored(server: &Server) -> BTreeMap<String, Value> {
    let rows = server.rows("hot", "");
    let parse = |columns: &Value| serde_json::from_str(columns["c"].as_str().unwrap()).unwrap();
    rows.as_object().unwrap().iter().map(|(key, columns)| (key.clone(), parse(columns))).collect()
}

#[test]
fn cached_objects_behave_as_stored_ones_through_failures_scans_and_other_writers() {
    for (server, app) in [(Server::running(APP), "A"), (example("fixture", &[]), "H")] {
        let (mut random, mut model) = (seeded(), Model::default());
        for round in 0..24 {
            // A scan or a failure ends the use of the cache for its batch, so most rounds lack one or both.
            let operations =
                ["add", "add", "add", "add", "nest", "delete", if round % 3 == 0 { "scan" } else { "add" }];
            let numbers = if round % 2 == 0 { -1..9 } else { 0..9 };
            let event = |_| {
                let (key, operation) = (format!("k{}", random.u8(..4)), random.choice(operations).unwrap());
                model.apply(key, operation, random.i64(numbers.clone()))
            };
            server.post("/streams/changes/batch", lines((0..60).map(event))).ok();
            model.check(&server, app);
            match round % 4 {
                1 => {
                    server.put("/tables/hot/rows/k0", json!({"c": r#"{"n":1000,"outside":0}"#}).to_string()).ok();
                    model.numbers.insert("k0".to_owned(), 1000);
                }
                3 => {
                    server.post("/data/datasets/hot/admin/truncate", "").ok();
                    model.numbers.clear();
                }
                _ => {}
            }
        }
    }
}

#[test]
fn an_object_that_grows_too_large_in_the_cache_fails_its_own_input() {
    let server = example("fixture", &["--event-bytes-max=4096"]);
    let events = [("add", 1), ("add", 1), ("add", 1), ("pad", 5000), ("add", 1), ("reenter", 1), ("add", 1)];
    server
        .post("/streams/changes/batch", lines(events.map(|(operation, number)| json!(["k", operation, number]))))
        .ok();
    // The inner update of `reenter` is lost to the outer one, as it would be between a get and a put.
    eventually(|| stored(&server).get("k").map(|object| object["n"].clone()), Some(json!(6)));
    wait_for("the error", || {
        server.log_of("/apps/H/flows/F").contains("input 3 of stream:changes is skipped").then_some(())
    });
}

/// A flow whose events are JavaScript, with `store` and `ctx` at hand, and the errors of its dead letters.
fn errors_of(flags: &[&str], events: &[&str]) -> Vec<String> {
    let server = Server::with(flags);
    server.launch(
        r#"export default { name: "A", streams: ["in"], datasets: { hot: "objectStore" }, flows: { F: { flowlets: {
          f: { from: "stream:in", retries: 1, process: (event, ctx) => Function("store", event.text())(ctx.dataset("hot")) },
        } } } };"#,
    );
    server.post("/streams/in/batch", lines(events)).ok();
    eventually(|| server.metric("reactor/apps/A/flows/F/process.events.pending"), 0);
    let errors: Vec<String> =
        serde_json::from_value(server.pluck("/apps/A/flows/F/flowlets/f/dead-letters", "error")).unwrap();
    errors.iter().map(|error| error.lines().next().unwrap().to_owned()).collect()
}

#[test]
fn a_shared_retry_sees_the_object_as_it_was_at_its_input() {
    let (one, two, fail) = ("store.put('k', { n: 1 })", "store.put('k', { n: 2 })", "throw `saw ${store.get('k').n}`");
    let errors = errors_of(&[], &[one, one, one, fail, two, fail, one].repeat(8));
    assert_eq!(errors, ["saw 1", "saw 2"].repeat(8));
}

#[test]
fn cached_objects_count_towards_the_limits() {
    let fill = |name: &str, count: u32, bytes: u32| {
        format!("for (let i = 0; i < {count}; i++) store.put('{name}' + i, {{ a: 'x'.repeat({bytes}), b: '' }});")
    };
    let events = [
        fill("k", 500, 1).repeat(3) + &fill("k", 500, 600),
        fill("k", 1, 1).repeat(3),
        "store.put('k0', { a: '\x01'.repeat(1000), b: '' })".to_owned(),
        fill("k", 1, 1).repeat(3) + &fill("a", 250, 600) + "store.scan({ limit: 1 });" + &fill("b", 250, 600),
    ];
    let errors =
        errors_of(&["--event-bytes-max=4096", "--call-bytes-max=300000"], &events.each_ref().map(String::as_str));
    let limits: Vec<_> = errors.iter().map(|error| error.rsplit(' ').next().unwrap()).collect();
    assert_eq!(limits, ["(call_bytes_max)", "(event_bytes_max)", "(call_bytes_max)"], "{errors:?}");
}

#[test]
fn a_batch_that_must_run_again_eagerly_does_so_whatever_else_the_instance_commits() {
    // A call that fails after a scan has its batch run again. Timers and a second input commit in between.
    let server = Server::running(
        r#"const work = (ctx, name) => {
          const store = ctx.dataset("hot");
          [1, 2, 3].forEach((n) => store.put("k", { n }));
          if (name === "bad") throw store.scan();
          ctx.send("out", name);
        };
        export default { name: "A", streams: ["in", "busy", "out"], datasets: { hot: "objectStore" }, flows: { F: { flowlets: {
          f: { from: ["stream:in", "stream:busy"], retries: 0, onTimer: (key, _, ctx) => work(ctx, key), process(event, ctx) {
            if (event.text() === "again") return ctx.send("busy", "again");
            ["bad", "timer"].forEach((key) => ctx.setTimer(key, 0));
            work(ctx, event.text());
          } },
        } } } };"#,
    );
    server.post("/streams/busy", "again").ok();
    server.post("/streams/in/batch", "bad\ninput").ok();
    eventually(|| server.bodies("out"), json!(["input", "timer"]));
}

#[test]
fn an_instance_passes_its_turn_at_the_end_of_each_claim() {
    let server = Server::embedded(&[]);
    server.launch(
        r#"export default { name: "A", streams: ["in"], datasets: { hot: "objectStore" }, flows: { F: { flowlets: {
          f: { from: "stream:in", instances: 2, batch: 4, process(_, ctx) {
            const { last, turns } = ctx.dataset("hot").get("k") ?? { turns: 0 };
            ctx.dataset("hot").put("k", { last: ctx.instance, turns: turns + (last !== ctx.instance) });
            for (const until = Date.now() + 2; Date.now() < until; );
          } },
        } } } };"#,
    );
    server.post("/streams/in/batch", "x\n".repeat(800)).ok();
    eventually(|| server.metric("reactor/apps/A/flows/F/process.events.pending"), 0);
    // A claim has at most 16 inputs.
    assert!(stored(&server)["k"]["turns"].as_u64() > Some(25), "{:?}", stored(&server));
}

#[test]
fn overlapped_batches_apply_each_input_once_through_conflicts_and_crashes() {
    let (mut server, mut random, mut model) = (Server::running(APP), seeded(), Model::default());
    let overlapped = |server: &Server| server.metric("reactor/apps/A/flows/F/process.batches.overlapped");
    let (mut touches, mut inputs) = (0, 0);
    for fault in ["conflict", "crash", "stop", "conflict"] {
        // The batches of a new instance are short, so a small backlog is enough for several.
        server.post("/apps/A/flows/F/stop", "").ok();
        let before = overlapped(&server);
        let event = |index: u32| {
            model.apply(
                format!("k{}", random.u8(..4)),
                if index.is_multiple_of(4) { "slow" } else { "add" },
                random.i64(0..9),
            )
        };
        server.post("/streams/changes/batch", lines((0..3200).map(event))).ok();
        inputs += 3200;
        server.post("/apps/A/flows/F/start", "").ok();
        wait_for("an overlapped batch", || (overlapped(&server) > before).then_some(()));
        match fault {
            "conflict" => (0..3).for_each(|_| {
                server.call("touch", json!({"key": "k0"})).ok();
                touches += 1;
            }),
            "crash" => server.crash(),
            _ => {
                server.post("/apps/A/flows/F/stop", "").ok();
                server.post("/apps/A/flows/F/start", "").ok();
            }
        }
        model.check(&server, "A");
        assert_eq!(stored(&server)["k0"]["outside"], touches);
        if inputs == 3200 {
            eventually(|| server.metric("user/apps/A/applied"), inputs);
        }
    }
}

#[test]
fn the_changes_of_cached_objects_follow_one_another_through_failures_and_overlapped_batches() {
    const MIRROR: &str = r#"export default { name: "M", datasets: { copy: "objectStore" }, flows: { F: { flowlets: {
      f: { from: "changes:hot", process({ before, after }, ctx) {
        const copy = ctx.dataset("copy"), { key } = after ?? before;
        if (JSON.stringify(copy.get(key) ?? null) !== JSON.stringify(before?.value ?? null)) copy.put("fault", key);
        if (after) copy.put(key, after.value); else copy.delete(key);
      } } } } } };"#;
    let (server, mut random, mut model) = (Server::running(APP), seeded(), Model::default());
    server.launch(MIRROR);
    server.post("/apps/A/flows/F/stop", "").ok();
    let event = |index: usize| {
        let operation = if index % 50 == 1 { "delete" } else { ["slow", "add", "add", "add"][index % 4] };
        model.apply(format!("k{}", random.u8(..4)), operation, random.i64(-1..30))
    };
    server.post("/streams/changes/batch", lines((0..3200).map(event))).ok();
    server.post("/apps/A/flows/F/start", "").ok();
    wait_for("an overlapped batch", || {
        (server.metric("reactor/apps/A/flows/F/process.batches.overlapped") > 0).then_some(())
    });
    model.check(&server, "A");
    eventually(|| server.rows("copy", ""), server.rows("hot", ""));
}

#[test]
fn a_flat_object_comes_back_as_its_json_says() {
    let app = r#"
    const values = ["1", "-0", "2 ** 31", "0.1", "1e-4", "1.5e-7", "1e15 - 1", "1e15 + 2", "2 ** 60", "1e21", "NaN", "1n", "null",
      "true", "undefined", "''", "'é😀\"\\n\\u0001'", "'\\ud83d'", "'x'.repeat(70)", "'x'.repeat(2000)", "new Date(0)", "() => 1"];
    const objects = [...values.map((value) => `({ a: ${value}, b: false })`), "({ b: 1, a: 2 })", "({ b: 1, 1: 2 })", "({})",
      "Object.freeze({ a: 1, b: 2 })", "({ get a() { return 1; }, b: 2 })", "Object.create({ a: 1 })", "({ ['__proto__']: 1 })",
      "Object.defineProperty({ a: 1, b: 2 }, 'b', { enumerable: false })", "({ 'q\"\\n': 1 })", "({ toJSON: 1 })",
      "((o) => (delete o.a, o))({ a: 1, b: 2 })", "(Object.prototype.toJSON = () => 7, { a: 1, b: 2 })"];
    const show = (value) => Object(value) === value
      ? `${Object.getPrototypeOf(value) === Object.prototype} ${Object.isExtensible(value)} ${Object.entries(value).map(
          ([name, member]) => [name, typeof member, Object.is(member, -0), escape(member)])}`
      : `${value}`;
    export default { name: "A", streams: ["in", "out"], datasets: { hot: "objectStore" }, flows: { F: { flowlets: {
      f: { from: "stream:in", process(_, ctx) {
        const store = ctx.dataset("hot"), differences = [];
        for (const code of objects) {
          // The first put teaches the shape, the second lets the object into the cache, and the third stays there.
          const read = [1, 2, 3].map(() => (store.put(code, (0, eval)(code)), show(store.get(code))));
          // An object that shares its shape with others must not change theirs.
          const own = store.get(code);
          if (Object(own) === own) (delete own.a, (own.c = 1), Object.freeze(own));
          read.push(show(store.get(code)));
          if (new Set(read).size > 1) differences.push([code, read]);
        }
        for (const { key, value } of store.scan()) if (show(value) !== show(store.get(key))) differences.push(key);
        ctx.send("out", `${objects.length} ${differences}`);
      } },
    } } } };"#;
    let server = Server::running(app);
    server.post("/streams/in", "").ok();
    eventually(|| server.bodies("out"), json!(["34 "]));
    let rows = server.rows("hot", "");
    for (value, json) in
        [("-0", "0"), ("2 ** 31", "2147483648"), ("0.1", "0.1"), ("1e-4", "0.0001"), ("1.5e-7", "1.5e-7")]
    {
        assert_eq!(rows[format!("({{ a: {value}, b: false }})")]["c"], format!(r#"{{"a":{json},"b":false}}"#));
    }
}
