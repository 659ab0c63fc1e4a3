//! A dataset's changes, as the input of a flow and as server-sent events.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Client, JsRepl, Server, eventually, lines, wait_for};
use crate::nodes::{new_store, nodes, spreads_over};
use crate::shell::Shell;

const FLOW: &str = "/apps/A/flows/F";

/// A server-sent event. `id` is the last one that has come.
#[derive(Debug)]
struct Event {
    kind: String,
    id: String,
    data: Value,
}

struct Feed(Box<dyn Iterator<Item = Event>>);

impl Feed {
    fn open(server: &Client, dataset: &str, query: &str, last_id: Option<&str>) -> Self {
        let config = ureq::Agent::config_builder().proxy(None).timeout_global(Some(Duration::from_secs(60)));
        let request =
            config.build().new_agent().get(format!("{}/v2/data/datasets/{dataset}/changes{query}", server.url()));
        let response = last_id.into_iter().fold(request, |it, id| it.header("Last-Event-ID", id)).call().unwrap();
        let (mut kind, mut id) = (String::new(), String::new());
        let lines = BufReader::new(response.into_body().into_reader()).lines().map(Result::unwrap);
        Self(Box::new(lines.filter_map(move |line| {
            match line.split_once(": ")? {
                ("event", name) => kind = name.to_owned(),
                ("id", text) => id = text.to_owned(),
                (_, data) => {
                    return Some(Event {
                        kind: std::mem::take(&mut kind),
                        id: id.clone(),
                        data: data.parse().unwrap(),
                    });
                }
            }
            None
        })))
    }

    fn live(server: &Client, dataset: &str) -> Self {
        Self::open(server, dataset, "", None)
    }

    fn next(&mut self) -> Event {
        self.0.next().unwrap()
    }

    /// Asserts the next change, and returns its id.
    #[track_caller]
    fn gives(&mut self, op: &str, before: Value, after: Value) -> String {
        let Event { kind, id, data } = self.next();
        assert_eq!((kind.as_str(), data), ("", json!({"op": op, "before": before, "after": after})));
        id
    }

    #[track_caller]
    fn ends_with(mut self, cause: &str) {
        let event = self.next();
        assert!(event.kind == "error" && event.data["message"].as_str().unwrap().contains(cause), "{event:?}");
        assert!(self.0.next().is_none());
    }
}

fn entry(key: &str, value: impl Into<Value>) -> Value {
    json!({"key": key, "value": value.into()})
}

fn create(server: &Client, dataset: &str, kind: &str, properties: Value) {
    let definition = json!({"typeName": kind, "properties": properties});
    server.put(&format!("/data/datasets/{dataset}"), definition.to_string()).ok();
}

fn put(server: &Client, key: &str, value: &str) {
    server.put(&format!("/tables/kv/rows/{key}"), json!({"c": value}).to_string()).ok();
}

fn changelog(server: &Client, dataset: &str) -> Value {
    server.get(&format!("/data/datasets/{dataset}")).json()["changelog"].take()
}

fn cannot_resume(server: &Client, id: &str, cause: &str) {
    server.request("GET", "/data/datasets/kv/changes", &[("Last-Event-ID", id)], "").fails(409, cause);
}

#[test]
fn a_commit_logs_each_changed_row_once() {
    let repl = JsRepl::start(&[]);
    let [mut kv, mut table, mut objects, mut counters] =
        ["kv", "table", "objects", "counters"].map(|dataset| Feed::live(&repl.0, dataset));
    repl.eval("kv.put('a', '1'); kv.put('a', '2'); kv.put('gone', ''); kv.delete('gone'); kv.delete('never')").ok();
    repl.throws("kv.put('a', 'undone'); throw new Error('on request')", "on request");
    repl.eval("kv.put('a', '2')").ok();
    put(&repl.0, "a", "3");
    repl.0.delete("/tables/kv/rows/a").ok();
    kv.gives("insert", Value::Null, entry("a", "2"));
    kv.gives("update", entry("a", "2"), entry("a", "3"));
    kv.gives("delete", entry("a", "3"), Value::Null);

    repl.eval("counters.increment('n', 2); counters.increment('n', 3); objects.put('o', { a: [1] })").ok();
    repl.eval("counters.increment('n', 0)").ok();
    repl.eval("counters.increment('n', -6)").ok();
    repl.0.put("/tables/table/rows/r", r#"{"x": "1"}"#).ok();
    counters.gives("insert", Value::Null, entry("n", 5));
    counters.gives("update", entry("n", 5), entry("n", -1));
    objects.gives("insert", Value::Null, entry("o", json!({"a": [1]})));
    table.gives("insert", Value::Null, json!({"row": "r", "column": "x", "value": "1"}));
}

#[test]
fn a_client_gets_the_rows_and_then_every_change_and_resumes_after_a_crash() {
    let mut server = Server::start();
    create(&server, "kv", "keyValueTable", json!({}));
    put(&server, "a", "1");
    assert_eq!(changelog(&server, "kv"), Value::Null);
    let mut feed = Feed::open(&server, "kv", "?snapshot=true", None);
    put(&server, "a", "2");
    assert_eq!(feed.next().kind, "snapshot");
    assert_eq!(feed.gives("insert", Value::Null, entry("a", "1")), "", "a client can't resume among the rows");
    let live = feed.next();
    assert_eq!(live.kind, "live");
    let id = feed.gives("update", entry("a", "1"), entry("a", "2"));
    let printed = Shell::new(server.url()).background("datasets changes kv --snapshot");
    printed.prints(r#"{"op":"insert","before":null,"after":{"key":"a","value":"2"}}"#);

    server.crash();
    put(&server, "a", "3");
    Feed::open(&server, "kv", "?snapshot=true", Some(&live.id)).gives("update", entry("a", "1"), entry("a", "2"));
    let mut feed = Feed::open(&server, "kv", "", Some(&id));
    feed.gives("update", entry("a", "2"), entry("a", "3"));
    server.request("GET", "/data/datasets/kv/changes", &[("Last-Event-ID", "7")], "").fails(400, "not the id of a");
    server.get("/data/datasets/missing/changes").fails(404, "does not exist");

    server.post("/data/datasets/kv/admin/truncate", "").ok();
    feed.ends_with("truncated");
    cannot_resume(&server, &id, "begin again with a snapshot");
    let mut feed = Feed::live(&server, "kv");
    assert!(server.terminate().success());
    assert!(feed.0.next().is_none());
}

#[test]
fn a_client_that_is_gone_or_far_behind_holds_nothing() {
    let server = Server::with(&["--changelog-retention-ms", "1000"]);
    create(&server, "kv", "keyValueTable", json!({}));
    let mut feed = Feed::live(&server, "kv");
    ["1", "2"].iter().for_each(|value| put(&server, "a", value));
    let id = feed.gives("insert", Value::Null, entry("a", "1"));
    eventually(|| changelog(&server, "kv"), json!({"changes": 0, "bytes": 0, "flowlets": []}));
    cannot_resume(&server, &id, "no longer kept");
    drop(feed);
    eventually(|| changelog(&server, "kv"), Value::Null);
}

#[test]
fn a_restored_store_goes_on_logging_and_refuses_an_id_from_after_its_backup() {
    let server = Server::start();
    create(&server, "kv", "keyValueTable", json!({}));
    let (mut feed, shell) = (Feed::live(&server, "kv"), Shell::new(server.url()));
    put(&server, "a", "1");
    shell.run("backup file").ok();
    put(&server, "a", "lost");
    let (kept, lost) = (feed.next().id, feed.next().id);
    let restored = crate::backups::restored(&shell, "file");
    ["2", "3"].iter().for_each(|value| put(&restored, "a", value));
    cannot_resume(&restored, &lost, "as after a restore");
    Feed::open(&restored, "kv", "", Some(&kept)).gives("update", entry("a", "1"), entry("a", "2"));
}

#[test]
fn a_kiji_row_is_logged_whole_until_its_layout_hides_a_column() {
    let server = Server::start();
    let app = |families: &str| {
        r#"export default { name: "A",
          datasets: { k: { type: "kijiTable", properties: { layout: {
            keys_format: { encoding: "RAW" },
            locality_groups: [{ name: "g", max_versions: 3, ttl_seconds: 2147483647, families: [
              { name: "n", map_schema: { type: "COUNTER" } }, FAMILIES] }] } } } },
          procedures: { P: { methods: { run: (args, ctx) => { const k = ctx.dataset("k"); eval(args.code); } } } } };"#
            .replace("FAMILIES", families)
    };
    let family = |more: &str| format!(r#"{{ map_schema: {{ type: "INLINE", value: '"string"' }}, {more} }}"#);
    let run = |code: &str| drop(server.call("run", json!({"code": code})).ok());
    server.launch(&app(&family("name: 't'")));
    let mut feed = Feed::live(&server, "k");
    run("k.put('u', 't:a', 'x'); k.increment('u', 'n:b', 2)");
    run("k.put('u', 't:a', 'x')");
    server.put("/apps/A?restart=true", app(&[family("name: 't'"), family("name: 'added'")].join(","))).ok();
    run("k.increment('u', 'n:b', 1)");
    let row = |count: i64| json!({"entityId": "u", "columns": {"t:a": "x", "n:b": count}});
    feed.gives("insert", Value::Null, row(2));
    feed.gives("update", row(2), row(3));
    let hidden = [family("name: 't', delete: true"), family("name: 'added'")].join(",");
    server.put("/apps/A?restart=true", app(&hidden)).ok();
    feed.ends_with("redefined");
}

/// The flowlet `name` copies `totals` from its changes, and notes each change that does not follow the last.
fn mirror_app(name: &str, more: &str) -> String {
    r#"const counters = { type: "keyValueTable", properties: { valueType: "counter" } };
    export default { name: "A", streams: ["in"], datasets: { totals: counters, copy: counters },
      flows: {
        Count: { flowlets: { count: { from: "stream:in", instances: 2, batch: 9,
          process: (event, ctx) => ctx.dataset("totals").increment(event.text()) } } },
        F: { flowlets: { NAME: { from: "changes:totals", partition: "hash", instances: 2, batch: 3, MORE
          process({ before, after }, ctx) {
            const [copy, { key }] = [ctx.dataset("copy"), after ?? before];
            if (copy.getCounter(key) !== (before?.value ?? 0)) copy.increment("faults");
            if (after) copy.put(key, after.value); else copy.delete(key);
          } } } } },
      mapreduce: { J: { input: "stream:in", map: (offset, _, ctx) => ctx.dataset("totals").increment(`job ${offset}`) } },
    };"#
        .replace("NAME", name)
        .replace("MORE", more)
}

fn send(server: &Client, events: usize) {
    server.post("/streams/in/batch", lines((0..events).map(|number| number % 10))).ok();
}

/// Waits until `totals` has this sum, and `copy` is equal to it.
#[track_caller]
fn is_mirrored(server: &Client, sum: i64) {
    let rows = |dataset| server.rows(dataset, "&counter=true");
    let value = |row: &Value| row["c"].as_str().unwrap().parse::<i64>().unwrap();
    eventually(|| rows("totals").as_object().unwrap().values().map(value).sum::<i64>(), sum);
    eventually(|| rows("copy"), rows("totals"));
}

#[test]
fn a_flow_sees_each_change_once_and_in_order_through_a_rescale_a_crash_and_a_job() {
    let mut server = Server::running(&mirror_app("mirror", ""));
    send(&server, 200);
    server.put(&format!("{FLOW}/flowlets/mirror/instances"), r#"{"instances": 3}"#).ok();
    send(&server, 100);
    server.crash();
    is_mirrored(&server, 300);
    server.delete("/tables/totals/rows/0").ok();
    server.run_to_end("/apps/A/mapreduce/J", "");
    is_mirrored(&server, 570);
    eventually(|| changelog(&server, "totals"), json!({"changes": 0, "bytes": 0, "flowlets": ["A.F.mirror"]}));
    assert_eq!(server.get(FLOW).json()["flowlets"][0]["from"], json!([{"type": "changes", "name": "totals"}]));
    let lineage =
        server.under("/v3/namespaces/default").get("/datasets/totals/lineage?start=now-1h&end=now%2B1h").json();
    let is_read =
        |relation: &Value| relation["accesses"] == json!(["read"]) && relation["components"] == json!(["mirror"]);
    assert!(lineage["relations"].as_array().unwrap().iter().any(is_read), "{lineage}");
}

#[test]
fn a_stopped_flow_keeps_its_changes_and_nothing_may_bypass_them() {
    let server = Server::running(&mirror_app("mirror", ""));
    server.post(&format!("{FLOW}/stop"), "").ok();
    send(&server, 10);
    eventually(|| server.get(FLOW).json()["flowlets"][0]["lag"].take(), 10);
    let metrics = server.under("").get("/metrics").ok().text();
    assert!(metrics.contains(r#"flowstead_changelog_changes{namespace="default",dataset="totals"} 10"#), "{metrics}");
    server.post("/apps/A/flows/Count/stop", "").ok();
    let refusal = |change| format!("can't be {change} while its changes are read by A.F.mirror");
    server.post("/data/datasets/totals/admin/truncate", "").fails(409, &refusal("truncated"));
    server.delete("/data/datasets/totals").fails(409, &refusal("deleted"));
    server.post(&format!("{FLOW}/seek"), r#"{"to": "start"}"#).fails(400, "not in a dataset's changes");
    let unknown = mirror_app("mirror", "").replace("changes:totals", "changes:missing");
    server.deploy("app.js", unknown).fails(400, "unknown dataset missing");

    // A flowlet that takes the place of another takes its position too, with or without `renamedFrom`.
    server.deploy("app.js", mirror_app("renamed", "renamedFrom: 'mirror',")).ok();
    server.launch(&mirror_app("replacement", "key: (change) => change.after.key,"));
    is_mirrored(&server, 10);
    ["F", "Count"].iter().for_each(|flow| drop(server.post(&format!("/apps/A/flows/{flow}/stop"), "").ok()));
    server.delete("/apps/A").ok();
    assert_eq!(changelog(&server, "totals"), Value::Null);
    server.delete("/data/datasets/totals").ok();
}

#[test]
fn a_replacement_repeats_nothing_that_a_faster_instance_has_read() {
    for division in [r#"partition: "hash""#, "key: (change) => change.after.key"] {
        let app = |name: &str| {
            format!(
                r#"export default {{ name: "A", streams: ["out"], datasets: {{ kv: "keyValueTable" }}, flows: {{ F: {{
                  flowlets: {{ {name}: {{ from: "changes:kv", {division}, instances: 2, retries: 1000,
                    process({{ after }}, ctx) {{
                      if ("{name}" === "old" && after.key === "10") throw new Error("on request");
                      ctx.send("out", after.key);
                    }} }} }} }} }} }};"#
            )
        };
        let (server, keys) = (Server::running(&app("old")), Vec::from_iter((10..30).map(|key| key.to_string())));
        let sent = || serde_json::from_value::<Vec<String>>(server.bodies("out")).unwrap();
        keys.iter().for_each(|key| put(&server, key, ""));
        wait_for("the instance that is not stuck", || sent().pop());
        server.put("/apps/A?restart=true", app("new")).ok();
        eventually(|| server.get(FLOW).json()["flowlets"][0]["lag"].take(), 0);
        let mut sent = sent();
        sent.sort();
        assert_eq!(sent, keys, "{division}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_migrated_changelog_goes_on_in_a_cluster() {
    let (store, mut single) = (new_store(), Server::embedded(&[]));
    single.launch(&mirror_app("mirror", ""));
    single.post(&format!("{FLOW}/stop"), "").ok();
    let mut feed = Feed::live(&single, "totals");
    single.post("/streams/in", "0").ok();
    let id = feed.gives("insert", Value::Null, entry("0", 1));
    assert!(single.terminate().success());
    Shell::new("").run(&format!("migrate --data-dir '{}' --store '{store}'", single.data_dir().display())).ok();

    let [one, mut two] = nodes(&store, &[]);
    one.post(&format!("{FLOW}/start"), "").ok();
    spreads_over(FLOW, [&one, &two]);
    let feeds = [&one, &two].map(|node| Feed::open(node, "totals", "", Some(&id)));
    two.post("/streams/in", "0").ok();
    let ids = feeds.map(|mut feed| feed.gives("update", entry("0", 1), entry("0", 2)));
    assert_eq!(ids[0], ids[1]);
    send(&one, 300);
    two.kill();
    is_mirrored(&one, 302);
}

#[test]
fn a_new_flow_begins_at_its_deploy_and_may_write_what_it_reads() {
    let server = Server::start();
    create(&server, "kv", "keyValueTable", json!({}));
    let _keeps_the_log = Feed::live(&server, "kv");
    put(&server, "earlier", "x");
    let app = r#"export default { name: "A", streams: ["out"], flows: { F: { flowlets: { f: {
      from: "changes:kv", retries: 0, process({ op, after }, ctx) {
        if (after.key === "bad") throw new Error("on request");
        ctx.dataset("kv").put(after.key, after.value.toUpperCase());
        ctx.send("out", `${op} ${after.value}`);
      } } } } } };"#;
    server.deploy("app.js", app).ok();
    put(&server, "bad", "y");
    put(&server, "later", "z");
    server.post(&format!("{FLOW}/start"), "").ok();
    eventually(|| server.bodies("out"), json!(["insert z", "update Z"]));
    assert_eq!(server.pluck(&format!("{FLOW}/flowlets/f/dead-letters"), "source"), json!(["changes:kv"]));
    server.post(&format!("{FLOW}/stop"), "").ok();
    let typed = app.replace(
        "streams:",
        "datasets: { kv: { type: 'keyValueTable', properties: { valueType: 'bytes' } } }, streams:",
    );
    server.deploy("app.js", &typed).fails(409, "under which its rows look different");
    server.deploy("app.js", typed.replace("changes:kv", "stream:out")).ok();
}

#[test]
fn a_window_reads_changes_and_an_oversized_row_is_a_dead_letter() {
    let server = Server::running(
        r#"export default { name: "A", streams: ["out"],
          datasets: { t: { type: "table", properties: { schema: { at: "long" } } } },
          procedures: { P: { methods: { grow(_, ctx) {
            for (const column of ["a", "b"]) ctx.dataset("t").put("large", column, new Uint8Array(9 << 20));
          } } } },
          flows: { F: { flowlets: {
            plain: { from: "changes:t", retries: 0, process() {} },
            keyed: { from: "changes:t", retries: 0, key: ({ after }) => after.row, instances: 2, process() {} },
            window: { from: "changes:t", retries: 0, window: {
              sizeMs: 10, time: ({ after }) => Number(after.columns.at), initial: () => 0, add: (count) => count + 1,
              close: (_, count, span, ctx) => ctx.send("out", `${count}`) } } } } } };"#,
    );
    let mut feed = Feed::live(&server, "t");
    server.call("grow", json!({})).ok();
    assert_eq!(feed.next().kind, "unlogged");
    for (row, at) in [("a", "1"), ("b", "2"), ("c", "20")] {
        server.put(&format!("/tables/t/rows/{row}"), json!({ "at": at }).to_string()).ok();
        feed.gives("insert", Value::Null, json!({"row": row, "columns": {"at": at}}));
    }
    eventually(|| server.bodies("out"), json!(["2"]));
    let letters = |flowlet, member| server.pluck(&format!("{FLOW}/flowlets/{flowlet}/dead-letters"), member);
    let reason = json!([r#"the change of the row "large" is not logged: the row has over 16777216 bytes"#]);
    eventually(|| letters("plain", "error"), reason.clone());
    eventually(|| letters("keyed", "error"), reason.clone());
    assert_eq!(letters("window", "body"), reason);
}
