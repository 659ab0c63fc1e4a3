use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::harness::{Server, eventually, lines};

const JOB: &str = "/apps/A/mapreduce/M";

/// The job `M` with these members. `await gate(ctx, name)` holds it until that row of the table `gates` is written.
fn job_app(members: &str) -> String {
    format!(
        r#"async function gate(ctx, name) {{
  ctx.log.info(`at ${{name}}`);
  while (!(await ctx.service("Gates").call(name)));
}}
export default {{
  name: "A", streams: ["in", "out"],
  datasets: {{ gates: "table", result: "table", source: "table", sums: {{ type: "keyValueTable", properties: {{ valueType: "counter" }} }} }},
  services: {{ Gates: {{ runnables: {{ r: {{ handle: (request, ctx) => ctx.dataset("gates").get(request.path, "open") }} }} }} }},
  mapreduce: {{ M: {{
{members}
  }} }},
}};"#
    )
}

fn serve(members: &str, flags: &[&str]) -> Server {
    let server = Server::with(&[&["--call-timeout-ms", "120000", "--mapreduce-tasks", "3"], flags].concat());
    server.launch(&job_app(members));
    server
}

fn wait_at(server: &Server, gate: &str, times: usize) {
    eventually(|| server.log_of(JOB).matches(&format!("- at {gate}\n")).count() >= times, true);
}

fn open(server: &Server, gate: &str) {
    server.put(&format!("/tables/gates/rows/{gate}"), r#"{"open": "yes"}"#).ok();
}

fn sums(server: &Server) -> BTreeMap<String, i64> {
    let Value::Object(rows) = server.rows("sums", "&counter=true") else { unreachable!() };
    rows.into_iter().map(|(key, columns)| (key, columns["c"].as_str().unwrap().parse().unwrap())).collect()
}

#[test]
fn input_many_times_the_memory_budget_is_shuffled_through_the_disk() {
    const BUDGET: usize = 64 << 10;
    let members = |combine: &str| {
        format!(
            r#"input: "stream:in",
               map(offset, event, ctx) {{ for (const word of event.text().split(" ")) ctx.emit(word, 1); }},
               {combine}
               reduce: (word, counts, ctx) => ctx.dataset("sums").put(word, counts.reduce((a, b) => a + b)),"#
        )
    };
    let server = serve(&members(""), &["--shuffle-bytes-max", &BUDGET.to_string()]);
    let mut random = fastrand::Rng::with_seed(1);
    let mut word = || format!("word-{:020}", random.u32(1..3000).min(random.u32(1..3000)) / random.u32(1..20));
    let text = lines((0..5000).map(|_| (0..8).map(|_| word()).collect::<Vec<_>>().join(" ")));
    assert!(text.len() > 10 * BUDGET);
    let mut expected = BTreeMap::new();
    text.split_whitespace().for_each(|word| *expected.entry(word.to_owned()).or_insert(0) += 1);
    server.post("/streams/in/batch", &text).ok();

    assert_eq!(server.run_to_end(JOB, "")["status"], "STOPPED");
    assert_eq!(sums(&server), expected);
    let metric = |name: &str| server.metric(&format!("reactor{JOB}/{name}"));
    let entries = [
        "mappers/process.entries.in",
        "mappers/process.entries.out",
        "reducers/process.entries.in",
        "reducers/process.entries.out",
    ];
    assert_eq!(entries.map(metric), [5000, 40_000, 40_000, expected.len() as i64]);
    assert_eq!(
        ["mappers/process.completion", "reducers/process.completion", "process.completion"].map(metric),
        [100; 3]
    );
    assert!(
        metric("shuffle.bytes") > 10 * BUDGET as i64 && metric("shuffle.spills") > 64,
        "more segments than one merge takes"
    );
    let files: Vec<_> = server.data_dir().read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert!(files.iter().all(|file| ["FORMAT", "LOCK", "SYNCED", "store"].iter().any(|own| file == own)), "{files:?}");

    server.post("/apps/A/services/Gates/stop", "").ok();
    for combine in [
        "combine: (word, counts) => counts.reduce((a, b) => a + b),",
        "async combine(word, counts, ctx) { ctx.emit(word, [...counts].reduce((a, b) => a + b)); },",
    ] {
        let reduced_before = metric("reducers/process.entries.in");
        server.post("/datasets/sums/truncate", "").ok();
        server.deploy("app.js", job_app(&members(combine))).ok();
        assert_eq!(server.run_to_end(JOB, "")["status"], "STOPPED");
        assert_eq!(sums(&server), expected);
        assert!(metric("reducers/process.entries.in") - reduced_before < 35_000);
    }
}

/// Writes in every phase, and stops at a gate in its reducers and in `after`.
const GATED: &str = r#"input: "dataset:source",
  before: (ctx) => ctx.dataset("sums").increment("before"),
  map(row, columns, ctx) { ctx.dataset("sums").increment("mapped"); ctx.emit(columns.group, Number(columns.n)); },
  async reduce(group, ns, ctx) {
    await gate(ctx, "reduce");
    ctx.dataset("result").put(group, { sum: String(ns.reduce((a, b) => a + b)), late: ctx.dataset("source").get("late", "n") ?? "unseen" });
    ctx.dataset("result").delete("old");
    ctx.send("out", group);
  },
  async after(succeeded, ctx) {
    if (succeeded) await gate(ctx, "after");
    if (succeeded && ctx.args.fail) throw new Error("at the last moment");
    ctx.dataset("sums").increment(`after ${succeeded}, ${ctx.dataset("sums").getCounter("mapped")} mapped`);
  },"#;

fn gated() -> Server {
    let server = serve(GATED, &[]);
    for n in 1..=10 {
        server
            .put(
                &format!("/tables/source/rows/{n}"),
                json!({"group": if n % 2 == 0 { "even" } else { "odd" }, "n": n.to_string()}).to_string(),
            )
            .ok();
    }
    server.put("/tables/result/rows/old", r#"{"x": "1"}"#).ok();
    server
}

#[track_caller]
fn assert_no_output(server: &Server, counters: Value) {
    assert_eq!(
        (server.rows("result", ""), json!(sums(server)), server.bodies("out")),
        (json!({"old": {"x": "1"}}), counters, json!([]))
    );
}

#[test]
fn a_job_reads_one_snapshot_and_its_output_appears_at_once() {
    let server = gated();
    server.post(&format!("{JOB}/start"), "").ok();
    wait_at(&server, "reduce", 1);
    eventually(
        || ["mappers", "reducers"].map(|phase| server.metric(&format!("reactor{JOB}/{phase}/process.completion"))),
        [100, 0],
    );
    assert_eq!(server.get(&format!("{JOB}/live-info")).json()["containers"][0]["name"], "reducers");
    server.put("/tables/source/rows/late", r#"{"group": "odd", "n": "100"}"#).ok();
    open(&server, "reduce");
    wait_at(&server, "after", 1);
    assert_no_output(&server, json!({}));

    // The job wins over an earlier write to the same cell, leaves other cells alone, and adds to a counter as it then
    // is.
    server.put("/tables/result/rows/odd", r#"{"sum": "earlier", "other": "kept"}"#).ok();
    server.post("/tables/sums/rows/mapped/increment", r#"{"c": 1000}"#).ok();
    open(&server, "after");
    let result = crate::harness::wait_for("the output", || {
        Some(server.rows("result", "")).filter(|rows| rows["odd"]["sum"] != "earlier")
    });
    assert_eq!(
        result,
        json!({"even": {"late": "unseen", "sum": "30"}, "odd": {"late": "unseen", "other": "kept", "sum": "25"}})
    );
    assert_eq!(json!(sums(&server)), json!({"before": 1, "mapped": 1010, "after true, 10 mapped": 1}));
    assert_eq!(server.get("/streams/out/info").json()["events"], 2);
    assert_eq!(server.wait_for_end(JOB)["status"], "STOPPED");
}

#[test]
fn a_job_that_fails_or_is_stopped_leaves_nothing_but_the_work_of_after() {
    let server = gated();
    open(&server, "reduce");
    server.post(&format!("{JOB}/start"), "").ok();
    wait_at(&server, "after", 1);
    std::thread::scope(|scope| {
        let client = server.client();
        scope.spawn(move || client.post(&format!("{JOB}/stop"), "").ok());
        eventually(|| server.status(JOB), "STOPPING");
        open(&server, "after");
    });
    assert_no_output(&server, json!({"after false, 0 mapped": 1}));

    let run = server.run_to_end(JOB, r#"{"fail": "yes"}"#);
    assert_eq!((server.status(JOB).as_str(), &run["status"]), ("FAILED", &json!("ERROR")));
    assert!(
        run["error"].as_str().unwrap().contains("after failed: Error: at the last moment\n    at after (app.js:"),
        "{run}"
    );
    assert!(server.log_of(JOB).contains("at the last moment"));
    assert_no_output(&server, json!({"after false, 0 mapped": 2}));
}

#[test]
fn a_job_that_is_cut_off_leaves_nothing_and_runs_again_once() {
    let mut server = gated();
    open(&server, "reduce");
    server.post(&format!("{JOB}/start"), "").ok();
    wait_at(&server, "after", 1);
    server.crash();
    wait_at(&server, "after", 2);
    assert_no_output(&server, json!({}));
    open(&server, "after");
    assert_eq!(server.wait_for_end(JOB)["status"], "STOPPED");
    server.crash();
    assert_eq!(json!(sums(&server)), json!({"before": 1, "mapped": 10, "after true, 10 mapped": 1}));
    assert_eq!(
        (server.pluck(&format!("{JOB}/history"), "status"), server.status(JOB).as_str()),
        (json!(["STOPPED"]), "STOPPED")
    );
}

#[test]
fn mappers_run_at_once_and_lose_none_of_each_others_updates() {
    let server = serve(
        r#"input: "stream:in",
           async map(offset, event, ctx) {
             if (offset < 3) await gate(ctx, "map");
             const sums = ctx.dataset("sums");
             sums.put("read and written", sums.getCounter("read and written") + 1);
             ctx.metrics.count("mapped");
           },"#,
        &[],
    );
    server.post("/streams/in/batch", lines(0..200)).ok();
    server.post(&format!("{JOB}/start"), "").ok();
    wait_at(&server, "map", 3);
    open(&server, "map");
    server.wait_for_end(JOB);
    server.run_to_end(JOB, "");
    assert_eq!((json!(sums(&server)), server.metric("user/apps/A/mapped")), (json!({"read and written": 400}), 400));
}

#[test]
fn a_mapper_gets_each_type_of_dataset_in_its_own_form() {
    let job = |name: &str| {
        format!("{name}: {{ input: 'dataset:{name}', map: (key, value, ctx) => ctx.send('out', [key, value]) }}")
    };
    let server = Server::running(&format!(
        r#"export default {{ name: "A", streams: ["out"],
          datasets: {{ kv: "keyValueTable", objects: "objectStore", series: "timeseriesTable", empty: "table" }},
          procedures: {{ P: {{ methods: {{ fill(_, ctx) {{
            ctx.dataset("kv").put("k", "v");
            ctx.dataset("objects").put("o", {{ big: 2n ** 60n }});
            ctx.dataset("series").put("s", 5, "x");
          }} }} }} }},
          mapreduce: {{ {} }} }};"#,
        ["kv", "objects", "series", "empty"].map(job).join(", ")
    ));
    server.call("fill", json!({})).ok();
    for name in ["kv", "objects", "series", "empty"] {
        assert_eq!(server.run_to_end(&format!("/apps/A/mapreduce/{name}"), "")["status"], "STOPPED");
    }
    assert_eq!(
        server.bodies("out"),
        json!([r#"["k","v"]"#, r#"["o",{"big":1152921504606846976}]"#, r#"["s",{"time":5,"value":"x"}]"#])
    );
}

#[test]
fn a_failing_call_or_a_limit_fails_the_job_and_names_the_cause() {
    let server = Server::with(&["--call-timeout-ms", "1000", "--batch-bytes-max", "1000"]);
    server.launch(&job_app(
        r#"input: "stream:in",
           map(offset, event, ctx) { ctx.dataset("sums").increment("n"); eval(ctx.args.map ?? ""); ctx.emit("k", 1); },
           reduce(key, values, ctx) { eval(ctx.args.reduce ?? ""); },"#,
    ));
    server.post("/streams/in/batch", "a\nb").ok();
    server.put("/tables/result/rows/r", r#"{"c": "text"}"#).ok();
    for (phase, code, cause) in [
        ("map", "if (offset) null.x", "map of event 1 failed: TypeError"),
        ("map", "for (;;);", "time limit"),
        ("map", "ctx.emit('k')", "the emitted value must be a JSON value"),
        (
            "map",
            "ctx.dataset('result').increment('r', 'c')",
            "row \"r\", column \"c\": the value \"text\" is not an 8-byte counter",
        ),
        ("map", "ctx.send('out', 'x'.repeat(600))", "batch_bytes_max"),
        ("reduce", "throw new Error('no')", "reduce of key \"k\" failed: Error: no"),
        ("reduce", "ctx.emit(1, 2)", "only `map` and `combine` can emit"),
    ] {
        let run = server.run_to_end(JOB, &json!({phase: code}).to_string());
        assert!(run["error"].as_str().is_some_and(|error| error.contains(cause)), "{code}: {run}");
    }
    assert_eq!((json!(sums(&server)), server.bodies("out")), (json!({}), json!([])));

    let server = serve(
        r#"input: "stream:in", map() { for (const until = Date.now() + 50; Date.now() < until; ); }"#,
        &["--job-timeout-ms", "200"],
    );
    server.post("/streams/in/batch", lines(0..1000)).ok();
    assert!(server.run_to_end(JOB, "")["error"].as_str().unwrap().contains("job_timeout_ms"));
}

#[test]
fn nothing_expires_for_a_job_and_a_caught_bad_increment_leaves_the_others_increments() {
    let server = serve(
        r#"input: "stream:in", map() {}, async before(ctx) {
             await gate(ctx, "before");
             try { ctx.dataset("result").increment("r", "text"); } catch {}
             ctx.dataset("sums").increment("n", Number(ctx.dataset("brief").get("r", "n")));
           },"#,
        &[],
    );
    server.put("/data/datasets/brief", r#"{"typeName": "table", "properties": {"ttl": "5"}}"#).ok();
    server.put("/tables/result/rows/r", r#"{"text": "abc"}"#).ok();
    server.put("/tables/brief/rows/r", r#"{"n": "7"}"#).ok();
    server.post(&format!("{JOB}/start"), "").ok();
    wait_at(&server, "before", 1);
    server.post("/tables/sums/rows/n/increment", r#"{"c": 100}"#).ok();
    eventually(|| server.get("/tables/brief/rows/r").status, 204);
    open(&server, "before");
    server.wait_for_end(JOB);
    assert_eq!(json!(sums(&server)), json!({"n": 107}));
}
