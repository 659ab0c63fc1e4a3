//! The limits of applications, each at its bound and one past it.

use serde_json::json;

use crate::apps::zip;
use crate::harness::{JsRepl, Server, eventually};
use crate::limits::{assert_bound, nested, padded, text};

const EMPTY: &str = "export default { name: 'A' };";

#[test]
fn an_archive_is_bounded() {
    let server = Server::with(&["--archive-bytes-max=2000000"]);
    assert_bound(2_000_000, 413, "archive_bytes_max", |bytes| server.deploy("a.js", padded(EMPTY, bytes)));
    assert_bound(2_000_000, 413, "unpacks to more than 2000000", |bytes| {
        server.deploy("a.zip", zip(&[("app.js", EMPTY.as_bytes()), ("b.js", &vec![b' '; bytes - EMPTY.len()])]))
    });
    assert_bound(255, 400, "at most 255 bytes", |bytes| server.deploy(&text(bytes), EMPTY));
    assert_bound(10_000, 413, "the limit is 10000", |count| {
        let mut archive =
            ::zip::ZipWriter::new_append(std::io::Cursor::new(zip(&[("app.js", EMPTY.as_bytes())]))).unwrap();
        for number in 1..count {
            archive.add_directory(number.to_string(), ::zip::write::SimpleFileOptions::default()).unwrap();
        }
        server.deploy("a.zip", archive.finish().unwrap().into_inner())
    });
    assert_eq!(server.get("/apps/A/versions").json().as_array().unwrap().len(), 4);
}

/// An application with these members, in which `N` stands for the number.
fn app(name: &str, members: &str, number: usize) -> String {
    format!(
        r#"const N = {number}, list = (count, make) => Array.from({{ length: count }}, (_, i) => make(i));
        const named = (count, value) => Object.fromEntries(list(count, (i) => [`n${{i}}`, value]));
        const reader = {{ from: "stream:s", process() {{}} }}, flow = (flowlets) => ({{ F: {{ flowlets }} }});
        const flowlet = (more) => flow({{ f: {{ ...reader, ...more }} }});
        const window = (shape) => flow({{ f: {{ from: "stream:s", window: {{ time: () => 0, initial: () => 0, add: () => 0, close() {{}}, ...shape }} }} }});
        export default {{ name: "{name}", streams: ["s"], {members} }};"#
    )
}

#[test]
fn the_oldest_version_is_evicted() {
    let server = Server::start();
    let deploy = |number| {
        server.deploy("a.js", app("A", "version: `${N}`", number)).ok();
        server.pluck("/apps/A/versions", "version").as_array().unwrap().last().cloned()
    };
    (1..=10).for_each(|number| assert_eq!(deploy(number), Some(json!("1"))));
    assert_eq!(deploy(11), Some(json!("2")));
}

#[test]
fn the_oldest_run_leaves_the_history() {
    let server = Server::start();
    server.deploy("a.js", app("A", "procedures: { P: { methods: { m() {} } } }", 0)).ok();
    let run = || ["start", "stop"].map(|action| drop(server.post(&format!("/apps/A/procedures/P/{action}"), "").ok()));
    let history = || server.pluck("/apps/A/procedures/P/history?limit=2000", "runid").as_array().unwrap().clone();
    (0..1000).for_each(|_| _ = run());
    let full = history();
    run();
    assert_eq!((full.len(), &history()[1..]), (1000, &full[..999]));
}

#[test]
fn a_definition_is_bounded() {
    const DAY_MS: usize = 86_400_000;
    let server = Server::start();
    let cases = [
        (4096, "longer than 4096 bytes", "description: 'x'.repeat(N)"),
        (
            262_144,
            "longer than 262144",
            "datasets: { d: { type: 'objectStore', properties: { schema: '{}'.padEnd(N) } } }",
        ),
        (1000, "streams must be from 0 to 1000", "streams: list(N, (i) => `n${i}`)"),
        (1000, "datasets must be from 0 to 1000", "datasets: named(N, 'table')"),
        (1000, "programs must be from 0 to 1000", "procedures: named(N, { methods: { m() {} } })"),
        (1000, "methods must be from 1 to 1000", "procedures: { P: { methods: named(N, () => 1) } }"),
        (1000, "flowlets must be from 1 to 1000", "flows: flow(named(N, reader))"),
        (1000, "runnables must be from 1 to 1000", "services: { S: { runnables: named(N, { handle() {} }) } }"),
        (
            1000,
            "steps must be from 1 to 1000",
            "workflows: { W: { steps: list(N, (i) => ({ name: `n${i}`, run() {} })) } }",
        ),
        (
            1000,
            "schedules must be from 0 to 1000",
            "workflows: { W: { steps: [{ name: 'a', run() {} }], schedules: named(N, { cron: '0 0 0 1 1 ?' }) } }",
        ),
        (128, "instances must be from 1 to 128", "flows: flowlet({ instances: N })"),
        (1_000_000, "batch must be from 1 to 1000000", "flows: flowlet({ batch: N })"),
        (1000, "retries must be from 0 to 1000", "flows: flowlet({ retries: N })"),
        (366 * DAY_MS, "everyMs must be from 1 to", "flows: flowlet({ tick: { everyMs: N }, onTick() {} })"),
        (3660 * DAY_MS, "sizeMs must be from 1 to", "flows: window({ sizeMs: N })"),
        (3660 * DAY_MS, "gapMs must be from 1 to", "flows: window({ gapMs: N, merge: () => 0 })"),
        (1000, "slideMs must be from 2 to", "flows: window({ sizeMs: N, slideMs: 1 })"),
    ];
    for (number, (bound, words, members)) in cases.into_iter().enumerate() {
        let name = format!("A{number}");
        server.deploy("a.js", app(&name, members, bound + 1)).fails(400, words);
        server.get(&format!("/apps/{name}")).is(404);
        server.deploy("a.js", app(&name, members, bound)).ok();
        server.delete(&format!("/apps/{name}")).ok();
    }
}

#[test]
fn one_object_in_many_places_cannot_fill_the_servers_memory() {
    let server = Server::start();
    let members = "flows: named(N, { flowlets: named(10, { ...reader, description: 'x'.repeat(4096) }) })";
    server.deploy("a.js", app("A", members, 410)).fails(413, "the definition takes over 16777216 bytes");
    server.get("/apps/A").is(404);
}

#[test]
fn the_instances_of_all_programs_are_bounded() {
    let server = Server::with(&["--instances-max=4"]);
    let (flow, procedure) = ("/apps/A/flows/F", "/apps/A/procedures/P");
    let members = "flows: flowlet({ instances: N }), procedures: { P: { methods: { m: () => 1 } } }";
    server.launch(&app("A", members, 2));
    let scale = |count: usize| server.put(&format!("{procedure}/instances"), json!({"instances": count}).to_string());
    scale(3).fails(409, "5 instances would run; the limit is 4 (instances_max)");
    assert_eq!(server.get(&format!("{procedure}/instances")).json()["instances"], 1);
    scale(2).ok();
    server.post(&format!("{flow}/stop"), "").ok();
    scale(3).ok();
    server.post(&format!("{flow}/start"), "").fails(422, "instances_max");
    server.call("m", json!({})).ok();
    scale(2).ok();
    server.post(&format!("{flow}/start"), "").ok();
    server.post(&format!("{procedure}/stop"), "").ok();
    assert_bound(128, 400, "1 to 128", scale);
}

#[test]
fn an_event_time_may_be_only_so_far_ahead() {
    let server = Server::with(&["--event-time-ahead-ms-max=1000"]);
    server.launch(&app("A", "flows: window({ sizeMs: N, time: (event) => event.timestamp + event.json() })", 10));
    server.post("/streams/s/batch", "1000\n1001").ok();
    let letters = "/apps/A/flows/F/flowlets/f/dead-letters";
    eventually(|| server.pluck(letters, "body"), json!(["1001"]));
    assert!(server.get(letters).text().contains("ahead of the clock"));
}

#[test]
fn a_job_too_many_takes_its_snapshot_once_another_has_ended() {
    let server = Server::with(&["--jobs-max=1", "--call-timeout-ms=120000"]);
    let members = r#"datasets: { gate: "keyValueTable" },
      services: { S: { runnables: { r: { handle: (_, ctx) => ctx.dataset("gate").get("open") } } } },
      mapreduce: {
        First: { input: "stream:s", async map(_, __, ctx) { console.log("held"); while (!(await ctx.service("S").call())); } },
        Second: { input: "dataset:gate", map: (key, _, ctx) => ctx.send("s", key) },
      }"#;
    server.launch(&app("A", members, 0));
    server.post("/streams/s", "input").ok();
    server.post("/apps/A/mapreduce/First/start", "").ok();
    eventually(|| server.log_of("/apps/A/mapreduce/First").contains("held"), true);
    server.post("/apps/A/mapreduce/Second/start", "").ok();
    server.put("/tables/gate/rows/open", r#"{"c": "yes"}"#).ok();
    server.wait_for_end("/apps/A/mapreduce/Second");
    assert_eq!(server.bodies("s"), json!(["input", "open"]));
}

#[test]
fn what_a_call_takes_and_gives_is_bounded() {
    let repl = JsRepl::start(&["--event-bytes-max=1000"]);
    for (bound, words, code) in [
        (1000, "event_bytes_max", "kv.put(N, 'x'.repeat(N))"),
        (1000, "event_bytes_max", "ctx.send('out', 'x'.repeat(N))"),
        (1000, "event_bytes_max", "'x'.repeat(N - 2)"),
        (16_384, "the limit is 16384", "table.put('x'.repeat(N), 'c', 'v')"),
        (16_384, "the limit is 16384", "table.put('r', 'x'.repeat(N), 'v')"),
        (128, "1 to 128", "ctx.metrics.count('x'.repeat(N))"),
        (
            127,
            "recursion limit",
            "let v = 0; for (let i = 1; i < N; i++) v = [v]; orders.put(N, { user: 'u', amount: 1, v })",
        ),
    ] {
        assert_bound(bound, 500, words, |number| {
            repl.eval(&format!("counters.increment('calls'); const N = {number}; {code}"))
        });
    }
    repl.gives("counters.getCounter('calls')", "7");
    assert_bound(1000, 413, "event_bytes_max", |bytes| {
        repl.0.post("/apps/A/procedures/P/methods/run", padded(r#"{"code": "1"}"#, bytes))
    });
}

#[test]
fn nesting_past_the_stack_fails_that_call_alone() {
    let repl = JsRepl::start(&[]);
    let deep = "let v = 0; for (let i = 0; i < 1e5; i++) v = [v];";
    for code in ["v", "objects.put('k', v)", "ctx.send('out', v)", "String(v)", "eval('('.repeat(1e5))"] {
        repl.throws(&format!("kv.put('k', 'v'); {deep} {code}"), "call stack");
    }
    let arguments = format!(r#"{{"code": "1", "more": {}}}"#, nested(100_000));
    repl.0.post("/apps/A/procedures/P/methods/run", arguments).fails(500, "call stack");
    let module = b"import deep from './deep.json'; export default { name: 'B' };";
    let archive = zip(&[("app.js", module), ("deep.json", nested(100_000).as_bytes())]);
    repl.0.deploy("b.zip", archive).fails(400, "call stack");
    repl.gives("kv.get('k')", "null");
}

#[test]
fn a_long_log_line_is_cut() {
    let repl = JsRepl::start(&[]);
    repl.gives("console.log('x'.repeat(8191) + 'y'); console.log('x'.repeat(8191) + 'zz')", "null");
    let log = repl.0.log_of("/apps/A/procedures/P");
    assert_eq!(["xy", "xz", "xzz"].map(|end| log.contains(end)), [true, true, false]);
}

#[test]
fn declared_lineage_is_bounded() {
    let repl = JsRepl::start(&[]);
    let declare = |name: &str, operations: usize| {
        format!(
            r#"ctx.lineage([{{ name: {name}, inputs: {{ endPoint: {{ name: "kv" }} }}, outputs: {{ fields: ["f"] }} }},
              ...Array.from({{ length: {operations} - 1 }}, (_, i) => ({{
                name: `w${{i}}`, inputs: {{ fields: [{{ origin: {name}, name: "f" }}] }}, outputs: {{ endPoint: {{ name: "table" }} }},
              }}))])"#
        )
    };
    assert_bound(1000, 500, "there may be 1000 operations", |count| repl.eval(&declare("'r'", count)));
    assert_bound(256, 500, "1 to 256 bytes", |bytes| repl.eval(&declare(&format!("'{}'", text(bytes)), 2)));
    assert_bound(100, 500, "may declare 100 different lists", |count| {
        repl.eval(&format!("for (let n = 2; n < {count}; n++) {}", declare("`r${n}`", 2)))
    });
}
