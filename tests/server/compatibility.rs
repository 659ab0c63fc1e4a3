//! Data of each released format opens whole. `tests/formats/N` has a data directory of format N, with every kind of
//! record, and a backup and a dump of the PostgreSQL store from the same release. Once they are released they are never
//! written again: a new format adds a folder, with
//! `TEST_FORMAT=tests/formats/N TEST_COMMAND="cargo test write_a_format -- --ignored" scripts/test-integration`.

use std::net::TcpListener;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually, lines, wait_for};
use crate::kiji::{ROW, USERS, layout};
use crate::lineage::ALWAYS;
use crate::lineage_fields::operations;
use crate::metadata::NAMESPACE;
use crate::nodes::{new_store, node};
use crate::ohara_client::assert_is_broker_cluster;
use crate::partitions::bounds;
use crate::peers::provided;
use crate::registry::{members, register, set};
use crate::schema;
use crate::shell::{Ran, Shell};
use crate::site::{merged, settings};
use crate::users::{PASSWORD, log_in};

const FLOW: &str = "/apps/A/flows/F";
/// Where the stored broker is. A test listens there, so that the server reaches nothing else.
const BROKER: (&str, u16) = ("127.77.0.1", 14222);
const LETTERS: &str = "/apps/A/flows/F/flowlets/count/dead-letters";

const APP: &str = r#"export default { name: "A", streams: ["in", "raw", "closed", "changes"],
  datasets: { followed: "keyValueTable", seen: "keyValueTable", kv: "keyValueTable", customers: "table", sums: "keyValueTable", gates: "table",
    out: { type: "objectStore", properties: { schema: { fullName: "string", item: "string" } } },
    indexed: { type: "indexedTable", properties: { columnsToIndex: "a", ttl: "3000000000" } }, series: "timeseriesTable" },
  flows: {
    F: { flowlets: {
      count: { from: "stream:in", instances: 2, retries: 0, process(event, ctx) {
        ctx.dataset("kv").increment("sum", event.json());
        ctx.emit(event.json(), { key: "all" });
      } },
      alarm: { from: "count", partition: "hash", process: (n, ctx) => ctx.setTimer(`t${n}`, 4e12), onTimer() {} },
      keyed: { from: "stream:raw", key: (event) => event.text(), instances: 2,
        process: (event, ctx) => ctx.dataset("seen").increment(event.text()) },
      window: { from: "stream:raw", window: { sizeMs: 1000, time: (event) => event.json(), initial: () => 0, add: (n) => n + 1,
        close: (_, n, __, ctx) => ctx.send("closed", `${n} in the window`) } },
    } },
    G: { flowlets: {
      idle: { from: "stream:in", process() {} },
      follow: { from: "changes:followed",
        process: ({ before, after }, ctx) => ctx.send("changes", `${before?.value} to ${after.value}`) },
    } },
  },
  procedures: { P: { methods: {
    sum: (_, ctx) => [ctx.dataset("kv").getCounter("sum"), ctx.dataset("sums").getCounter("n"), ctx.args.mood],
    declare(args, ctx) { ctx.log.info("declared"); ctx.metrics.count("declared", 3); ctx.lineage(args.operations); },
  } } },
  services: { Gates: { runnables: { r: { handle: (_, ctx) => ctx.dataset("gates").get("open", "x") } } } },
  mapreduce: { M: { input: "stream:raw", map: (_, __, ctx) => ctx.dataset("sums").increment("n"), async after(_, ctx) {
    while (!(await ctx.service("Gates").call().catch(() => false)));
  } } },
  workflows: { W: { steps: [{ name: "first", run() {} }, "mapreduce:M"], schedules: { Yearly: { cron: "0 4 1 1 *" } } } },
};"#;

const FLAGS: [&str; 5] = ["--secure", "--call-timeout-ms", "120000", "--openlineage-url", "http://127.0.0.1:0/"];

fn row(n: u64) -> Value {
    json!({"n": n, "a": "b"})
}

/// Events that are large enough to get their log a dedicated tree. The first two go to its file, and the last to the
/// journal.
fn bulk() -> [String; 3] {
    ["a".repeat(9 << 20), "b".repeat(9 << 20), "c".to_owned()]
}

fn serve(directory: &Path) -> (Server, Client) {
    let server = Server::embedded(&[&FLAGS[..], &["--data-dir", directory.to_str().unwrap()]].concat());
    let root = log_in(&server, "root");
    (server, root)
}

/// How often the flowlet `keyed` has processed each event.
fn keyed_counts(api: &Client) -> Value {
    api.rows("seen", "&counter=true").as_object().unwrap().values().map(|row| row["c"].clone()).collect()
}

/// Asserts what [`write_lasting`] has stored, as far as no time limit takes it away, and that its programs go on.
fn check(root: &Client, format: u32) {
    let (api, v0, v3) = (root.under("/v2"), root.under("/v0"), root.under(NAMESPACE));
    assert_eq!(root.pluck("/v3/namespaces", "name"), json!(["default", "team"]));
    assert_eq!(root.pluck("/v3/audit?from=0&limit=1", "action"), json!(["flowstead user add root --role admin"]));
    let first = &api.get("/streams/in/events").json()[0];
    assert_eq!([&first["key"], &first["body"], &first["headers"]["shop"]], ["k", "1", "north"]);
    assert_eq!(api.pluck("/streams/in/consumers", "unacknowledged"), json!([2]));
    assert_eq!(api.pluck(LETTERS, "body"), json!(["bad"]));
    assert_eq!(api.get(&format!("{FLOW}/flowlets/alarm/timers")).json()["pending"], 10);
    assert_eq!(api.rows("indexed", ""), json!({"r": {"a": "b"}}));
    assert_eq!(api.rows("dropped", ""), json!({}));
    assert_eq!(api.metric("user/apps/A/declared"), 3);
    assert_eq!(api.pluck("/apps/A/flows/G/history", "status"), json!(["STOPPED"]));
    assert_eq!(api.get("/apps/A/workflows/W/schedules").json().as_array().unwrap().len(), 1);
    assert_eq!(api.get("/system/services/metrics/instances").json()["requested"], 2);
    assert_eq!(root.under("/v1").get(ROW).json()["cells"]["info"]["name"][0]["value"], "Ada");
    assert_eq!(members(root, "/configuration", "value"), json!(["5432"]));
    assert_eq!(v0.topic_rows("rows"), (0..3).map(row).collect::<Vec<_>>());
    assert_eq!(
        ["/brokers", "/ftp", "/connectors", "/pipelines", "/stream"].map(|kind| v0
            .get(kind)
            .json()
            .as_array()
            .unwrap()
            .len()),
        [2, 1, 1, 1, 1]
    );
    assert_is_broker_cluster(&v0.get("/brokers/b").json());
    assert_eq!(v3.get("/metadata/search?query=precious").json()["total"], 1);
    assert_eq!(v3.get("/streams/in/views/lines").json()["format"], "text");
    assert!(v3.get(&format!("/datasets/out/lineage/fields?{ALWAYS}")).ok().text().contains("fullName"));

    if format >= 2 {
        for (offset, body) in bulk().iter().enumerate() {
            assert!(api.get(&format!("/streams/bulk/events?offset={offset}&limit=1")).json()[0]["body"] == *body);
        }
    }

    if format >= 3 {
        assert_eq!(bounds(&api, "in"), json!([[0, 7], [0, 2], [0, 3]]));
        assert_eq!(api.pluck("/streams/in/events?partition=2&partitionOffset=1", "body"), json!(["7", "10"]));
    }

    api.post("/streams/in", "100").ok();
    api.put("/tables/gates/rows/open", r#"{"x": "yes"}"#).ok();
    assert_eq!(api.wait_for_end("/apps/A/workflows/W")["status"], "STOPPED");
    eventually(|| api.call("sum", json!({})).json(), json!([155, 3, "calm"]));
    api.post("/streams/raw", "5000").ok();
    eventually(|| api.bodies("closed"), json!(["3 in the window"]));
    v0.produce("rows", [row(3)]);
    eventually(|| api.rows("sunk", "").as_object().unwrap().len(), 4);
    assert_eq!(v0.pluck("/topics/rows/events", "partition"), json!([0, 1, 0, 1]));
    // The events of a topic from before format 3 all lie in its stream's first partition.
    let topics = v0.get("/topics").json();
    let topic = topics.as_array().unwrap().iter().find(|topic| topic["name"] == "rows").unwrap();
    let expected = if format >= 3 { json!([[0, 2], [0, 2]]) } else { json!([[0, 3], [0, 1]]) };
    assert_eq!(bounds(&api, topic["id"].as_str().unwrap()), expected);

    if format >= 3 {
        // Only its bitmaps keep the flowlet with a `key` from taking its first three events again.
        eventually(|| keyed_counts(&api), json!(["1", "1", "1", "1"]));
        api.put("/tables/followed/rows/r", r#"{"c": "4"}"#).ok();
        api.post("/apps/A/flows/G/start", "").ok();
        eventually(|| api.bodies("changes"), json!(["undefined to 1", "1 to 2", "2 to 3", "3 to 4"]));
        #[cfg(feature = "sql")]
        crate::compatibility_sql::check(&api);
    }
}

fn folder_of(format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/formats/{format}"))
}

/// Listens at the stored broker's address, once no other test does.
fn stand_in_for_broker() -> TcpListener {
    wait_for("the broker's address", || TcpListener::bind(BROKER).ok())
}

/// `kinds` is the number of kinds of record that a single server of that format has, or `None` for today's.
fn check_format(folder: &Path, kinds: Option<usize>) {
    let format = folder.file_name().unwrap().to_str().unwrap().parse().unwrap();
    let (shell, _broker) = (Shell::new(""), stand_in_for_broker());
    shell.line(&format!("cp '{0}/backup.gz' . && tar -xzf '{0}/data.tar.gz'", folder.display()), b"").ok();
    for copy in ["backup.gz", "data"] {
        let Value::Object(counts) = shell.run(&format!("verify {copy} --json")).json() else { panic!() };
        let (held, missing): (Vec<_>, Vec<_>) =
            counts.iter().filter(|(kind, _)| !kind.ends_with("of a cluster")).partition(|(_, count)| **count != 0);
        assert_eq!(held.len(), kinds.unwrap_or(held.len() + missing.len()), "{copy} lacks {missing:?}");
    }
    shell.run("restore backup.gz --data-dir restored").ok();
    ["data", "restored"].into_iter().for_each(|directory| {
        let (_server, root) = serve(&shell.path(directory));
        check(&root, format);
    });
}

#[test]
fn a_backup_and_a_directory_of_each_format_open_whole() {
    for (format, kinds) in [(1, 53), (2, 53), (3, 61)] {
        check_format(&folder_of(format), Some(kinds));
    }
}

/// The URL of a new schema with the tables of a folder's dump.
fn load_postgres(folder: &Path) -> String {
    let (store, dump) = (new_store(), std::fs::File::open(folder.join("postgres.sql.gz")).unwrap());
    schema::execute(&store, &std::io::read_to_string(flate2::read::GzDecoder::new(dump)).unwrap());
    store
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_postgres_store_of_each_format_opens_whole() {
    let _broker = stand_in_for_broker();
    for (format, store_format) in [(2, "1"), (3, "2")] {
        let store = load_postgres(&folder_of(format));
        let stored_format = || schema::execute(&store, "SELECT value FROM flowstead_marks WHERE name = 'format'");
        assert_eq!(stored_format().as_deref(), Some(store_format));
        let server = node(&store, &FLAGS);
        check(&log_in(&server, "root"), format);
        assert_eq!(stored_format().as_deref(), Some("2"));
    }
}

/// Whether a node of store format 1 finds its commit lock, and the table in which it reads and sweeps chunks.
fn has_names_of_format_1(store: &str) -> [bool; 2] {
    ["SELECT 1 FROM flowstead_marks WHERE name = 'head'", "SELECT to_regclass('flowstead_chunks')"]
        .map(|sql| schema::execute(store, sql).is_some())
}

fn add_user(store: &str) -> Ran {
    let line = format!("flowstead user add u --role reader --password-stdin --store '{store}'");
    Shell::new("").line(&line, PASSWORD.as_bytes())
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_earlier_releases_unfinished_migration_is_upgraded_only_by_a_new_one() {
    let store = load_postgres(&folder_of(2));
    schema::execute(&store, "UPDATE flowstead_marks SET value = 0");
    add_user(&store).fails(1, "a migration into it has not finished");
    assert_eq!(has_names_of_format_1(&store), [true; 2]);
    Shell::new("").run(&format!("restore '{}/backup.gz' --store '{store}'", folder_of(2).display())).ok();
    assert_eq!(has_names_of_format_1(&store), [false; 2]);
    add_user(&store).ok();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_postgres_store_is_upgraded_only_without_earlier_nodes_and_then_fences_them() {
    let store = load_postgres(&folder_of(2));
    schema::execute(&store, "INSERT INTO flowstead_readers VALUES (1, 0, now() + INTERVAL '1 hour')");
    add_user(&store).fails(1, "nodes of an earlier Flowstead run on it");
    assert_eq!(has_names_of_format_1(&store), [true; 2]);
    schema::execute(&store, "UPDATE flowstead_readers SET seen = now() - INTERVAL '6 seconds'");
    add_user(&store).ok();
    assert_eq!(has_names_of_format_1(&store), [false; 2]);
}

fn write_lasting(root: &Client) {
    let (api, v0, v3) = (root.under("/v2"), root.under("/v0"), root.under(NAMESPACE));
    root.put("/v3/namespaces/team", "").ok();
    api.deploy("app.js", APP).ok();
    api.put("/apps/A/procedures/P/runtimeargs", r#"{"mood": "calm"}"#).ok();
    api.launch(APP);
    api.put("/tables/followed/rows/r", r#"{"c": "1"}"#).ok();
    eventually(|| api.bodies("changes"), json!(["undefined to 1"]));
    api.post("/apps/A/flows/G/stop", "").ok();
    // The stopped flow leaves these changes unread.
    ["2", "3"].iter().for_each(|value| drop(api.put("/tables/followed/rows/r", json!({"c": value}).to_string()).ok()));
    api.post("/apps/A/flows/G/seek", r#"{"to": "start"}"#).ok();
    let headers = [("X-Event-Key", "k"), ("in.shop", "north"), ("Idempotency-Key", "first")];
    api.request("POST", "/streams/in/batch", &headers, lines(1..=5)).ok();
    api.put("/streams/in/config", r#"{"partitions": 3}"#).ok();
    for _ in 0..2 {
        api.delete(LETTERS).ok();
        api.post("/streams/in", "bad").ok();
        eventually(|| api.pluck(LETTERS, "body"), json!(["bad"]));
    }
    api.post("/streams/raw/batch", lines([100, 200, 300])).ok();
    eventually(|| keyed_counts(&api), json!(["1", "1", "1"]));
    let group = api.post("/streams/in/consumer-id", "").ok().text();
    api.post(&format!("/streams/in/consumers/{group}/read?limit=2"), "").ok();
    api.put("/streams/in/views/lines", r#"{"format": "text"}"#).ok();
    api.put("/tables/indexed/rows/r", r#"{"a": "b"}"#).ok();
    api.call("declare", json!({"operations": operations()})).ok();
    api.put("/system/services/metrics/instances", r#"{"instances": 2}"#).ok();
    v3.post("/datasets/kv/metadata/tags", r#"["precious"]"#).ok();
    root.under("/v1").put(USERS, layout().to_string()).ok();
    root.under("/v1").put(&format!("{ROW}?info:name=Ada&timestamp=100"), "").ok();
    register(root, "worker", 120);
    set(root, "port", "5432");

    let broker = json!({"name": "b", "kind": "nats", "addresses": [format!("{}:{}", BROKER.0, BROKER.1)]});
    eventually(|| v0.post("/brokers", broker.to_string()).status, 200);
    v0.broker_topic("remote", json!({}));
    let (topic, pipeline) = (v0.topic("rows", 2), v0.create("/pipelines", json!({"name": "p"})));
    v0.produce("rows", (0..3).map(row));
    v0.create("/ftp", json!({"name": "f", "hostname": "127.0.0.1", "port": 21, "user": "u", "password": "p"}));
    ["sunk", "dropped"].into_iter().for_each(|table| drop(api.put(&format!("/tables/{table}"), "").ok()));
    let sink = v0.connect(merged([
        settings("dataset-sink", &topic),
        json!({"dataset.name": "sunk", "dataset.key.column": "n"}),
    ]));
    v0.reaches(&sink, 3);
    let module =
        r#"export default { name: "B", flows: { F: { flowlets: { f: { from: "topic:from", process() {} } } } } };"#;
    let form = format!(
        "--X\r\nContent-Disposition: form-data; name=\"streamapp\"; filename=\"b.js\"\r\n\r\n{module}\r\n--X--\r\n"
    );
    v0.request(
        "POST",
        &format!("/stream/jars/{pipeline}"),
        &[("Content-Type", "multipart/form-data; boundary=X")],
        form,
    )
    .ok();
}

#[test]
#[ignore = "writes the files of a new format"]
#[cfg(feature = "sql")]
fn write_a_format() {
    let (shell, folder) = (Shell::new(""), std::path::absolute(provided("TEST_FORMAT")).unwrap());
    let broker = shell.background_program(&format!(
        "{}/bin/nats-server -js -sd nats -a {} -p {}",
        provided("TEST_BROKERS"),
        BROKER.0,
        BROKER.1
    ));
    shell.line("flowstead user add root --role admin --password-stdin --data-dir first", PASSWORD.as_bytes()).ok();
    let back_up = |root: &Client| shell.write("backup", root.post("/v3/backup", "").ok().body);
    let (first, root) = serve(&shell.path("first"));
    write_lasting(&root);
    crate::compatibility_sql::write(&root.under("/v2"));
    // Metrics are stored each second.
    std::thread::sleep(std::time::Duration::from_secs(2));
    back_up(&root);
    drop(first);

    // A restored directory has tables, and what follows goes to its journal.
    shell.run("restore backup --data-dir data").ok();
    let (mut server, root) = serve(&shell.path("data"));
    let api = root.under("/v2");
    api.put("/streams/bulk", "").ok();
    api.put("/streams/bulk/config", r#"{"partitions": 2}"#).ok();
    bulk().iter().for_each(|body| drop(api.post("/streams/bulk", body).ok()));
    (6..=10).for_each(|number| drop(api.post("/streams/in", number.to_string()).ok()));
    eventually(|| api.get(&format!("{FLOW}/flowlets/alarm/timers")).json()["pending"].clone(), 10);
    api.post("/apps/A/workflows/W/start", "").ok();
    eventually(|| api.metric("reactor/apps/A/mapreduce/M/mappers/process.entries.in"), 3);
    root.under(NAMESPACE).post("/datasets/sums/metadata/tags", r#"["late"]"#).ok();
    // Under way are an insert that has staged some rows, and the deletion of a dataset's cells.
    let rows = |count: u64| {
        format!("SELECT CAST(value AS VARCHAR), 'c', repeat('v', 300) FROM range({count}) WHERE value < 9000")
    };
    api.submit(&format!("INSERT INTO dropped {}", rows(1 << 50)));
    for table in ["one", "two"] {
        api.put(&format!("/tables/{table}"), "").ok();
        api.put(
            &format!("/tables/{table}/rows/r"),
            (0..20_000).map(|column| (format!("{column:05}"), "")).collect::<Value>().to_string(),
        )
        .ok();
    }
    std::thread::sleep(std::time::Duration::from_secs(3));
    api.delete("/data/datasets/one").ok();
    back_up(&root);
    api.delete("/data/datasets/two").ok();
    server.kill();
    drop(broker);

    let pack = "gzip -9n < backup > backup.gz && tar --sparse --owner=0 --group=0 -c data | gzip -9n > data.tar.gz";
    let store = new_store();
    shell.run(&format!("restore backup --store '{store}'")).ok();
    // The dump names no schema and has only plain statements, so a test can run it in a schema of its own.
    let (name, bin) = (schema::execute(&store, "SELECT current_schema()").unwrap(), provided("TEST_POSTGRES_BIN"));
    let dump = format!(
        r"LD_LIBRARY_PATH='{}' '{bin}/pg_dump' --inserts --no-owner --no-privileges --schema {name} '{store}' --file dump \
        && sed -E '/^(--|SET |SELECT |CREATE SCHEMA|\\|$)/d; s/{name}\.//' dump | gzip -9n > postgres.sql.gz",
        provided("TEST_POSTGRES_LIBRARIES")
    );
    shell.line(&format!("{pack} && {dump} && mkdir -p '{0}' && cp *.gz '{0}'", folder.display()), b"").ok();
    check_format(&folder, None);
}
