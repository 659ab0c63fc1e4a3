//! The limits of streams, calls and jobs, each one past its bound and, where that is cheap, at it.

use std::io::{Cursor, Write};

use serde_json::{Value, json};

use crate::disk::Disk;
use crate::flows::{FLOW, counters, flow_app};
use crate::harness::{Client, JsRepl, Response, Server, eventually, lines, procedure_app};
use crate::kiji::{self, ROW, USERS};
use crate::limits::{assert_bound, members, nested, padded, text};
use crate::lineage::ALWAYS;
use crate::metadata::NAMESPACE;
use crate::process::assert_says;
use crate::site::{Site, columns, names_in};

const JOB: &str = "/apps/A/mapreduce/M";
const LONG_KEY: &str = "has 16385 bytes; the limit is 16384";

/// Makes the example's Kiji table, and returns a client under `/v1`.
fn with_users(server: &Client) -> Client {
    let kiji = server.under("/v1");
    kiji.put(USERS, kiji::layout().to_string()).ok();
    kiji
}

/// A write to the example's Kiji row.
fn kiji_row(cells: Value) -> String {
    json!({"entityId": [1_298_404_763], "cells": cells}).to_string()
}

/// Asserts that a request which takes so many bytes is refused under a `call_bytes_max` of one less, and then taken
/// under that.
#[track_caller]
fn assert_takes(disk: &Disk, bytes: usize, words: &str, send: impl Fn(&Client) -> Response) {
    let under = |limit: usize| Server::spawn_on(disk.command(&[&format!("--call-bytes-max={limit}")]), None);
    send(&under(bytes - 1)).fails(413, words);
    assert!(send(&under(bytes)).status < 300, "{words}");
}

/// Asserts that the dead letters of the flowlet `f` are the inputs at these offsets, with these causes.
#[track_caller]
fn assert_dead_letters(server: &Client, expected: &[(u64, &str)]) {
    let letters = format!("{FLOW}/flowlets/f/dead-letters");
    eventually(|| server.pluck(&letters, "offset"), expected.iter().map(|(offset, _)| *offset).collect::<Value>());
    let errors = server.pluck(&letters, "error");
    for (index, (_, cause)) in expected.iter().enumerate() {
        assert_says(errors[index].as_str().unwrap(), cause);
    }
}

#[test]
fn runtime_arguments_are_bounded() {
    let server = Server::start();
    server.deploy("a.js", procedure_app("")).ok();
    for (method, route) in [("PUT", "runtimeargs"), ("POST", "start")] {
        assert_bound(64 << 10, 413, "larger than 65536 bytes", |bytes| {
            server.request(method, &format!("/apps/A/procedures/P/{route}"), &[], padded(r#"{"a": "b"}"#, bytes))
        });
    }
}

#[test]
fn entities_are_counted_over_all_namespaces_and_stream_apps_are_among_them() {
    let server = Server::with(&["--entities-max=2"]);
    let (other, ohara) = (server.under("/v3/namespaces/other"), server.under("/v0"));
    other.put("", "").ok();
    server.put("/streams/a", "").ok();
    other.put("/streams/a", "").ok();
    other.put("/streams/b", "").fails(409, "2 streams and topics (entities_max)");
    other.get("/streams/b/info").is(404);

    let app = r#"const flow = { flowlets: { f: { from: "stream:a", process() {} } } };
      export default { name: "A", streams: ["a"], flows: { F: flow, G: flow, H: flow } };"#;
    server.deploy("a.js", app).ok();
    let bind = |flow: &str| ohara.post("/stream", json!({"app": "A", "flow": flow}).to_string());
    bind("F").ok();
    bind("G").ok();
    bind("H").fails(400, "2 stream apps (entities_max)");
    assert_eq!(ohara.get("/stream").json().as_array().unwrap().len(), 2);
}

#[test]
fn the_reserve_is_a_tenth_of_a_small_disk() {
    const GIB: u64 = 1 << 30;
    let disk = Disk::new();
    let server = disk.serve(&[]);
    let reserve = || {
        let page = server.under("").get("/metrics").ok().text();
        page.lines().find_map(|line| line.strip_prefix("flowstead_disk_reserve_bytes ")?.parse::<u64>().ok())
    };
    for (size, expected) in [(10 * GIB - 10, GIB - 1), (10 * GIB + 10, GIB)] {
        disk.resize(size);
        eventually(reserve, Some(expected));
    }
}

#[test]
fn a_read_ends_with_the_event_that_fills_it() {
    let server = Server::start();
    server.put("/streams/s", "").ok();
    for bytes in [(4 << 20) - 1, 1, 1] {
        server.post("/streams/s", text(bytes)).ok();
    }
    let consumer = server.post("/streams/s/consumer-id", "").ok().text();
    let read = || -> Value {
        let events = server.post(&format!("/streams/s/consumers/{consumer}/read?ackTimeoutMs=3600000"), "").json();
        events.as_array().unwrap().iter().map(|event| event["offset"].clone()).collect()
    };
    assert_eq!([read(), read()], [json!([0, 1]), json!([2])]);
}

#[test]
fn a_write_to_a_table_is_bounded_in_its_body_its_columns_and_its_depth() {
    let server = Server::with(&["--event-bytes-max=20000"]);
    let (kiji, rows) = (with_users(&server), format!("{USERS}/rows"));
    server.put("/tables/t", "").ok();
    assert_bound(20_000, 413, "event_bytes_max", |bytes| {
        server.put("/tables/t/rows/r", padded(&json!({bytes.to_string(): "v"}).to_string(), bytes))
    });
    assert_bound(16_384, 400, LONG_KEY, |bytes| server.put("/tables/t/rows/r", json!({text(bytes): "v"}).to_string()));
    assert_eq!(server.get("/tables/t/rows/r").json(), json!({"20000": "v", text(16_384): "v"}));

    let tag = |name: String| kiji_row(json!({"tags": {name: [{"value": 1}]}}));
    assert_bound(20_000, 413, "event_bytes_max", |bytes| kiji.post(&rows, padded(&tag(format!("m{bytes}")), bytes)));
    assert_bound(16_384, 400, LONG_KEY, |bytes| kiji.post(&rows, tag(text(bytes - "tags:".len()))));
    assert_eq!(kiji.get(ROW).json()["cells"]["tags"].as_object().unwrap().len(), 2);

    // No entity id is this deep, so at the bound it is refused for that.
    let is_too_deep = |depth: usize| {
        let row = format!(r#"{{"entityId": {}, "cells": {{}}}}"#, nested(depth - 1));
        kiji.post(&rows, row).is(400).text().contains("recursion limit")
    };
    assert_eq!([127, 128].map(is_too_deep), [false, true]);
}

#[test]
fn what_a_flowlet_emits_and_the_key_of_its_timer_are_bounded() {
    let server = Server::with(&["--event-bytes-max=1000"]);
    server.launch(&flow_app(
        r#"f: { from: "stream:in", retries: 0, onTimer() {}, process(event, ctx) { ctx.dataset("kv").increment("ran"); eval(event.text()); } },
           g: { from: "f", process: (_, ctx) => ctx.dataset("kv").increment("emitted") }"#,
    ));
    let cases = [
        (1000, "ctx.emit('x'.repeat(N - 2))"),
        (16_384, "ctx.emit(1, { key: 'x'.repeat(N) })"),
        (16_384, "ctx.setTimer('x'.repeat(N), 0)"),
    ];
    let inputs = cases
        .into_iter()
        .flat_map(|(bound, code)| [bound + 1, bound].map(|number: usize| format!("const N = {number}; {code}")));
    server.post("/streams/in/batch", lines(inputs)).ok();
    assert_dead_letters(
        &server,
        &[(0, "1001 bytes; the limit is 1000 (event_bytes_max)"), (2, LONG_KEY), (4, LONG_KEY)],
    );
    eventually(|| counters(&server), json!({"emitted": 2, "ran": 3}));
}

#[test]
fn a_windows_accumulator_and_its_key_are_bounded() {
    let server = Server::with(&["--event-bytes-max=1000"]);
    server.launch(&flow_app(
        r#"f: { from: "stream:in", retries: 0, window: {
             sizeMs: 100, time: (event) => event.json().time, key: (event) => "k".repeat(event.json().key),
             initial: () => "new", add: (_, event) => "x".repeat(event.json().bytes - 2),
             close(key, value, _, ctx) { ctx.dataset("kv").increment(`key ${key.length}`, value.length + 2); },
           } }"#,
    ));
    let event = |time: usize, key: usize, bytes: usize| json!({"time": time, "key": key, "bytes": bytes});
    let events = [event(0, 1, 1001), event(0, 2, 1000), event(0, 16_385, 3), event(0, 16_384, 3)];
    server.post("/streams/in/batch", lines(events)).ok();
    assert_dead_letters(
        &server,
        &[(0, "accumulator has 1001 bytes; the limit is 1000 (event_bytes_max)"), (2, LONG_KEY)],
    );
    server.post("/streams/in", event(200, 3, 3).to_string()).ok();
    eventually(|| counters(&server), json!({"key 2": 1000, "key 16384": 3}));
}

#[test]
fn the_key_and_the_headers_of_an_event_that_a_call_sends_are_bounded() {
    let repl = JsRepl::start(&[]);
    assert_bound(16_384, 500, LONG_KEY, |bytes| {
        repl.eval(&format!("ctx.send('out', 'key', {{ key: 'x'.repeat({bytes}) }})"))
    });
    assert_bound(32_768, 500, "the limit is 32768", |bytes| {
        let bytes = bytes - r#"{"h":""}"#.len();
        repl.eval(&format!("ctx.send('out', 'headers', {{ headers: {{ h: 'x'.repeat({bytes}) }} }})"))
    });
    assert_eq!(repl.0.bodies("out"), json!(["key", "headers"]));
}

/// The service counts the requests to each path that is a number, up to that number.
const CALLER: &str = r#"export default { name: "A", datasets: { kv: "keyValueTable" },
  services: { S: { runnables: { r: { handle({ path }, ctx) {
    if (ctx.dataset("kv").getCounter(path) < Number(path)) ctx.dataset("kv").increment(path);
    return 1;
  } } } } },
  procedures: { P: { methods: {
    send: ({ bytes }, ctx) => ctx.service("S").call("9", "x".repeat(bytes)),
    async contend({ conflicts }, ctx) {
      ctx.dataset("kv").getCounter(String(conflicts));
      ctx.dataset("kv").increment("done");
      try { return await ctx.service("S").call(String(conflicts)); } catch (error) { ctx.fail(error.status, error.message); }
    },
  } } } };"#;

#[test]
fn the_body_of_a_request_to_a_service_is_bounded() {
    let server = Server::with(&["--event-bytes-max=1000"]);
    server.launch(CALLER);
    assert_bound(1000, 413, "event_bytes_max", |bytes| server.post("/apps/A/services/S/methods/9", text(bytes)));
    assert_bound(1000, 500, "event_bytes_max", |bytes| server.call("send", json!({"bytes": bytes})));
    assert_eq!(server.rows("kv", "&counter=true"), json!({"9": {"c": "2"}}));
}

#[test]
fn a_call_gives_up_after_ten_conflicts_with_its_service() {
    let server = Server::running(CALLER);
    assert_bound(9, 409, "conflicted 10 times", |conflicts| server.call("contend", json!({"conflicts": conflicts})));
    assert_eq!(server.rows("kv", "&counter=true"), json!({"10": {"c": "10"}, "9": {"c": "9"}, "done": {"c": "1"}}));
}

#[test]
fn a_connectors_row_is_bounded() {
    let site = Site::with(|flags| Server::with(&[flags, &["--event-bytes-max=100"][..]].concat()));
    site.connect(site.folder_source(&site.topic("t", 1), columns(&[("n", "STRING")])));
    let longest = 100 - r#"{"n":""}"#.len();
    for (name, bytes) in [("a.csv", 101), ("b.csv", longest + 1), ("c.csv", longest)] {
        site.drop_file(name, format!("n\n{}\n", text(bytes)));
    }
    eventually(
        || [names_in(&site.path("bad")), names_in(&site.path("done"))].concat(),
        ["a.csv", "a.csv.error.txt", "b.csv", "b.csv.error.txt", "c.csv"],
    );
    for (name, cause) in [("a", "longer than 100 bytes (event_bytes_max)"), ("b", "over 100 bytes (event_bytes_max)")] {
        assert_says(&std::fs::read_to_string(site.path(&format!("bad/{name}.csv.error.txt"))).unwrap(), cause);
    }
    assert_eq!(site.topic_rows("t"), [json!({"n": text(longest)})]);
}

#[test]
fn a_windows_lateness_and_idle_time_and_the_instances_that_serve_are_bounded() {
    const TEN_YEARS_MS: usize = 3660 * 86_400_000;
    let server = Server::start();
    for (member, least) in [("latenessMs", 0), ("idleMs", 1)] {
        assert_bound(TEN_YEARS_MS, 400, &format!("{member} must be from {least} to {TEN_YEARS_MS}"), |time_ms| {
            server.deploy("a.js", crate::windows::app(&format!("sizeMs: 100, {member}: {time_ms}"), ""))
        });
    }
    for (name, program) in [
        ("B", "procedures: { P: { instances, methods: { m() {} } } }"),
        ("C", "services: { S: { runnables: { r: { instances, handle() {} } } } }"),
    ] {
        assert_bound(128, 400, "instances must be from 1 to 128", |count| {
            let app = format!("const instances = {count}; export default {{ name: '{name}', {program} }};");
            server.deploy("a.js", app)
        });
    }
}

#[test]
fn a_chain_of_imports_past_the_stack_fails_the_deploy() {
    let server = Server::start();
    let deploy = |length: usize| {
        let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
        let mut add = |name: String, source: String| {
            let stored = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
            archive.start_file(name, stored).unwrap();
            archive.write_all(source.as_bytes()).unwrap();
        };
        add("app.js".to_owned(), "import './1.js'; export default { name: 'A' };".to_owned());
        (1..length).for_each(|number| add(format!("{number}.js"), format!("import './{}.js';", number + 1)));
        add(format!("{length}.js"), "export {};".to_owned());
        server.deploy("a.zip", archive.finish().unwrap().into_inner())
    };
    deploy(5000).fails(400, "stack");
    server.get("/apps/A").is(404);
    deploy(10).ok();
}

#[test]
fn a_row_that_is_read_or_deleted_whole_is_bounded() {
    let repl = JsRepl::start(&["--call-bytes-max=10000"]);
    let server = &repl.0;
    let write = |row: &str, columns: Value| {
        let path = format!("/tables/table/rows/{row}");
        server.put(&path, columns.to_string()).ok();
        path
    };
    // A cell takes 64 bytes and its column, and then its value if it is read, or the row's key if it is deleted.
    assert_bound(10_000, 413, "does not fit in 10000 bytes (call_bytes_max)", |bytes| {
        server.get(&write("r", json!({"c": text(bytes - 65)})))
    });
    assert_bound(10_000, 413, "does not fit in 10000 bytes (call_bytes_max)", |bytes| {
        server.delete(&write(&bytes.to_string(), json!({text(bytes - 69): "v"})))
    });
    repl.throws("table.getRow('10001'); 1", "call_bytes_max");
    repl.throws("table.delete('10001')", "call_bytes_max");
    assert_eq!(["10000", "10001"].map(|row| server.get(&format!("/tables/table/rows/{row}")).status), [204, 200]);
}

#[test]
fn a_kiji_value_is_bounded() {
    let server = Server::with(&["--event-bytes-max=1000"]);
    let kiji = with_users(&server);
    // It counts as JSON, with its quotes.
    assert_bound(1000, 413, "the limit is 1000 (event_bytes_max)", |bytes| {
        kiji.put(&format!("{ROW}?info:name={}&timestamp=1", text(bytes - 2)), "")
    });
}

#[test]
fn a_kiji_row_that_is_read_or_deleted_whole_is_bounded() {
    let server = Server::with(&["--call-bytes-max=10000"]);
    let (kiji, rows) = (with_users(&server), format!("{USERS}/rows"));
    // The row takes 10 bytes for its key, and a version 64 and its value with the quotes.
    assert_bound(10_000, 413, "does not fit in 10000 bytes (call_bytes_max)", |bytes| {
        kiji.post(&rows, kiji_row(json!({"info": {"name": [{"value": text(bytes - 76)}]}}))).ok();
        kiji.get(ROW)
    });
    kiji.post(&rows, kiji_row(json!({"tags": members(200, json!([{"value": 1}]))}))).ok();
    kiji.delete(ROW).fails(413, "too much to delete at once (call_bytes_max)");
    assert_eq!(kiji.get(&format!("{ROW}?cols=tags:m0")).json()["cells"]["tags"]["m0"][0]["value"], 1);
}

#[test]
fn a_kiji_delete_is_bounded_to_the_byte() {
    let disk = Disk::new();
    let row = kiji_row(json!({"tags": {text(2396): [{"value": 1}]}}));
    with_users(&Server::spawn_on(disk.command(&[]), None)).post(&format!("{USERS}/rows"), row).ok();
    // What the transaction has read and deleted names the qualifier four times.
    assert_takes(&disk, 4 * 2396 + 398, "too much to delete at once", |server| server.under("/v1").delete(ROW));
    let server = Server::spawn_on(disk.command(&[]), None);
    assert_eq!(server.under("/v1").get(ROW).json()["cells"], json!({}));
}

#[cfg(feature = "sql")]
#[test]
fn a_row_of_a_query_and_a_value_that_it_inserts_are_bounded() {
    let server = Server::with(&["--call-bytes-max=10000", "--event-bytes-max=1000"]);
    // A row is a line of JSON.
    let select = |bytes: usize| format!("SELECT repeat('x', {})", bytes - "[\"\"]\n".len());
    server.sql_fails(&select(10_001), "over 10000 bytes (call_bytes_max)");
    assert_eq!(server.sql(&select(10_000)), json!([[text(9995)]]));

    server.put("/tables/t", "").ok();
    let insert = |bytes: usize| format!("INSERT INTO t VALUES ('{bytes}', 'c', '{}')", text(bytes));
    server.sql_fails(&insert(1001), "over 1000 bytes (event_bytes_max)");
    server.sql(&insert(1000));
    assert_eq!(server.rows("t", ""), json!({"1000": {"c": text(1000)}}));

    server.dataset("lists", "table", json!({"schema": r#"{"a": {"type": "array", "items": "string"}}"#}));
    let nested = |bytes: usize| format!("INSERT INTO lists VALUES ('k', ['{}'])", text(bytes - r#"[""]"#.len()));
    server.sql_fails(&nested(1001), "nested values are over 1000 bytes (event_bytes_max)");
    server.sql(&nested(1000));
}

#[test]
fn a_page_of_a_search_is_bounded() {
    const SEARCH: &str = "/metadata/search?query=common";
    let disk = Disk::new();
    let server = Server::spawn_on(disk.command(&[]), None);
    let api = server.under(NAMESPACE);
    let tags: Value = (0..95).map(|number| format!("{number:050}")).chain(["common".to_owned()]).collect();
    for stream in ["/streams/a", "/streams/b"] {
        api.put(stream, "").ok();
        api.post(&format!("{stream}/metadata/tags"), tags.to_string()).ok();
    }
    // A result counts as its stored record.
    let stored = |result: &Value| {
        let entity = json!({"namespace": "default", "parts": [["stream", result["entityId"]["stream"]]]});
        let scopes = &result["metadata"];
        json!({"entity": entity, "custom_type": null, "user": scopes["USER"], "system": scopes["SYSTEM"]})
    };
    let results = api.get(SEARCH).json()["results"].clone();
    let sizes: Vec<_> = results.as_array().unwrap().iter().map(|result| stored(result).to_string().len()).collect();
    drop(server);
    for (query, bytes) in [("", sizes[0] + sizes[1]), ("&limit=1", sizes[0])] {
        assert_takes(&disk, bytes, "(call_bytes_max); give a limit", |server| {
            server.under(NAMESPACE).get(&format!("{SEARCH}{query}"))
        });
    }
}

#[test]
fn an_open_lineage_answer_is_bounded() {
    let disk = Disk::new();
    let server = Server::spawn_on(disk.command(&[]), None);
    server.deploy("a.js", procedure_app("kv.put('k', 'v');")).ok();
    for _ in 0..5 {
        server.post("/apps/A/procedures/P/start", "").ok();
        server.call("run", json!({})).ok();
        server.post("/apps/A/procedures/P/stop", "").ok();
    }
    let ask = |server: &Client| server.under(NAMESPACE).get(&format!("/lineage/openlineage?{ALWAYS}"));
    let bytes = ask(&server).json().as_array().unwrap().iter().map(|event| event.to_string().len()).sum();
    drop(server);
    assert_takes(&disk, bytes, "(call_bytes_max); give a shorter time", ask);
}

#[test]
fn the_pairs_that_a_job_emits_and_the_rows_that_it_reads_are_bounded() {
    let server = Server::with(&["--event-bytes-max=300000", "--call-bytes-max=400000"]);
    let app = r#"export default { name: "A", streams: ["out"], datasets: { t: "table" }, mapreduce: { M: {
      input: "dataset:t", map(_, __, ctx) { eval(ctx.args.code); }, reduce: (_, __, ctx) => ctx.send("out", "reduced"),
    } } };"#;
    server.deploy("a.js", app).ok();
    server.put("/tables/t/rows/r", r#"{"c": "v"}"#).ok();
    let run = |code: String| server.run_to_end(JOB, &json!({"code": code}).to_string());
    for (bound, cause, code) in [
        (300_000, "the limit is 300000 (event_bytes_max)", "ctx.emit(1, 'x'.repeat(N - 2))"),
        (16_384, LONG_KEY, "ctx.emit('x'.repeat(N - 2), 1)"),
    ] {
        assert_says(run(format!("const N = {}; {code}", bound + 1))["error"].as_str().unwrap(), cause);
        assert_eq!(run(format!("const N = {bound}; {code}"))["status"], "STOPPED");
    }
    assert_eq!(server.bodies("out"), json!(["reduced", "reduced"]));
    // The row takes its key, and a cell 64 bytes with its column and value. The row before it does not count.
    let read_row = |bytes: usize| {
        for (column, bytes) in [("a", 250_000), ("b", bytes - 250_131)] {
            server.put("/tables/t/rows/s", json!({column: text(bytes)}).to_string()).ok();
        }
        run("ctx.send('out', 'mapped')".to_owned())
    };
    assert_says(read_row(400_001)["error"].as_str().unwrap(), "400000 bytes (call_bytes_max)");
    server.post("/streams/out/truncate", "").ok();
    assert_eq!(read_row(400_000)["status"], "STOPPED");
    assert_eq!(server.bodies("out"), json!(["mapped", "mapped"]));
}

#[test]
fn the_splits_of_a_job_wait_for_its_tasks() {
    let server = Server::with(&["--mapreduce-tasks=2", "--call-timeout-ms=120000"]);
    server.launch(
        r#"async function gate(ctx, name) {
          ctx.log.info(`at ${name}`);
          while (!(await ctx.service("S").call(name)));
        }
        export default { name: "A", streams: ["in", "out"], datasets: { gates: "table" },
          services: { S: { runnables: { r: { handle: (request, ctx) => ctx.dataset("gates").get(request.path, "open") } } } },
          mapreduce: { M: {
            input: "stream:in",
            async map(_, event, ctx) { await gate(ctx, "mappers"); ctx.emit(event.text(), 1); },
            async reduce(key, _, ctx) { await gate(ctx, "reducers"); ctx.send("out", key); },
          } } };"#,
    );
    server.post("/streams/in/batch", lines(0..30)).ok();
    server.post(&format!("{JOB}/start"), "").ok();
    for phase in ["mappers", "reducers"] {
        eventually(|| server.log_of(JOB).matches(&format!("- at {phase}\n")).count(), 2);
        let info = server.get(&format!("{JOB}/live-info")).json();
        let tasks: Value = info["containers"].as_array().unwrap().iter().map(|task| task["name"].clone()).collect();
        assert_eq!(tasks, json!([phase, phase]));
        server.put(&format!("/tables/gates/rows/{phase}"), r#"{"open": "yes"}"#).ok();
    }
    assert_eq!(server.wait_for_end(JOB)["status"], "STOPPED");
    assert_eq!(server.get("/streams/out/info").json()["events"], 30);
}
