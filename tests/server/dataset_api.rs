use serde_json::json;

use crate::harness::{JsRepl, Server, eventually, procedure_app};

#[test]
fn datasets_are_created_listed_truncated_and_deleted() {
    let server = Server::start();
    assert_eq!(server.get("/data/datasets").json(), json!([]));
    let body = r#"{"typeName": "com.continuity.api.dataset.table.Table", "properties" : {"ttl": "3600"}}"#;
    server.put("/data/datasets/mydataset", body).ok();
    server.put("/data/datasets/mydataset", body).fails(409, "exists already");
    let listed = json!({
        "name": "continuity.user.mydataset", "type": "com.continuity.api.dataset.table.Table",
        "properties": {"ttl": "3600"}, "datasetSpecs": {},
    });
    assert_eq!(server.get("/data/datasets").json(), json!([listed]));
    for name in ["mydataset", "continuity.user.mydataset", "continuuity.user.mydataset"] {
        assert_eq!(server.get(&format!("/data/datasets/{name}")).json(), listed);
    }
    assert_eq!(
        server.get("/datasets").json(),
        json!([{"type": "Dataset", "id": "mydataset", "name": "mydataset", "classname": listed["type"]}])
    );
    for truncate in ["/data/datasets/mydataset/admin/truncate", "/datasets/mydataset/truncate"] {
        server.put("/tables/mydataset/rows/r", r#"{"x": "1"}"#).ok();
        server.post(truncate, "").ok();
        assert_eq!(server.get("/tables/mydataset/rows/r").status, 204);
        server.post(&truncate.replace("mydataset", "other"), "").fails(404, "dataset other does not exist");
    }
    assert_eq!(server.get("/data/datasets").json(), json!([listed]));

    server.put("/tables/mydataset/rows/r", r#"{"x": "1"}"#).ok();
    server.delete("/data/datasets/mydataset").ok();
    server.delete("/data/datasets/mydataset").fails(404, "dataset mydataset does not exist");
    server.put("/data/datasets/mydataset", body).ok();
    assert_eq!(server.get("/tables/mydataset/rows/r").status, 204);
    server.put("/tables/second", "").ok();
    server.delete("/data/unrecoverable/datasets").ok();
    assert_eq!(server.get("/data/datasets").json(), json!([]));
}

#[test]
fn a_type_is_a_short_name_or_a_class_in_either_spelling() {
    let server = Server::start();
    let types = [
        ("table", "table.Table"),
        ("orderedTable", "table.Table"),
        ("keyValueTable", "lib.KeyValueTable"),
        ("com.continuuity.api.dataset.lib.ObjectStore", "lib.ObjectStore"),
        ("timeseriesTable", "lib.TimeseriesTable"),
    ];
    for (index, (name, class)) in types.iter().enumerate() {
        server.put(&format!("/data/datasets/d{index}"), json!({"typeName": name}).to_string()).ok();
        assert_eq!(
            server.get(&format!("/data/datasets/d{index}")).json()["type"],
            format!("com.continuity.api.dataset.{class}")
        );
    }
    server.delete("/data/unrecoverable/datasets").ok();
    for (body, status, cause) in [
        (r#"{"typeName": "cube"}"#, 404, "no dataset type \"cube\""),
        ("{}", 400, "missing field `typeName`"),
        ("", 400, "it is empty"),
        (r#"{"typeName": "table", "properties": {"ttl": "soon"}}"#, 400, "ttl must be"),
        (r#"{"typeName": "table", "properties": {"ttl": "-1"}}"#, 400, "ttl must be"),
        (r#"{"typeName": "table", "properties": {"a": []}}"#, 400, "property \"a\" must be a string"),
        (r#"{"typeName": "objectStore", "properties": {"schema": "{\"a\": \"text\"}"}}"#, 400, "unknown type"),
        (r#"{"typeName": "indexedTable"}"#, 400, "columnsToIndex"),
    ] {
        server.put("/data/datasets/d", body).fails(status, cause);
    }
    server.put("/data/datasets/a%20b", r#"{"typeName": "table"}"#).fails(400, "not a valid dataset name");
    assert_eq!(server.get("/data/datasets").json(), json!([]));
}

#[test]
fn a_dataset_that_a_running_program_uses_is_not_deleted() {
    let repl = JsRepl::start(&[]);
    let server = &repl.0;
    for name in ["opened", "unused"] {
        server.put(&format!("/tables/{name}"), "").ok();
    }
    repl.gives("ctx.dataset('opened').put('r', 'c', 'v'); kv.put('k', 'v')", "null");
    for path in ["/data/datasets/kv", "/data/datasets/opened", "/data/unrecoverable/datasets"] {
        server.delete(path).fails(409, "first stop procedure A.P");
    }
    server.delete("/data/datasets/unused").ok();
    repl.gives("kv.get('k')", "\"v\"");
    server.post("/datasets/kv/truncate", "").ok();
    repl.gives("const old = kv.get('k'); kv.put('k', 'new'); [old, kv.get('k')]", "[null,\"new\"]");

    server.post("/apps/A/procedures/P/stop", "").ok();
    server.delete("/data/datasets/kv").ok();
    server.post("/apps/A/procedures/P/start", "").fails(422, "dataset kv does not exist");
    server.launch(&procedure_app("return kv.get('k');"));
    assert_eq!(server.call("run", json!({})).json(), json!(null));
}

#[test]
fn one_application_cannot_redefine_the_dataset_of_another() {
    let server = Server::start();
    let app =
        |name: &str, dataset: &str| format!("export default {{ name: '{name}', datasets: {{ kv: {dataset} }} }};");
    let counters = "{ type: 'keyValueTable', properties: { valueType: 'counter' } }";
    server.deploy("a.js", app("A", "'keyValueTable'")).ok();
    server.deploy("b.js", app("B", counters)).fails(409, "application A uses it with other properties");
    server.deploy("a.js", app("A", counters)).ok();
    server.deploy("b.js", app("B", counters)).ok();
}

#[test]
fn cells_expire_after_their_last_write() {
    let server = Server::start();
    for (name, ttl) in [("brief", "1"), ("lasting", "3600")] {
        server
            .put(
                &format!("/data/datasets/{name}"),
                json!({"typeName": "table", "properties": {"ttl": ttl}}).to_string(),
            )
            .ok();
        server.put(&format!("/tables/{name}/rows/r"), r#"{"x": "1"}"#).ok();
        server.post(&format!("/tables/{name}/rows/r/increment"), r#"{"n": 5}"#).ok();
    }
    eventually(|| server.get("/tables/brief/rows/r").status, 204);
    assert_eq!(server.rows("brief", ""), json!({}));
    assert_eq!(server.post("/tables/brief/rows/r/increment", r#"{"n": 1}"#).json(), json!({"n": 1}));
    assert_eq!(server.get("/tables/lasting/rows/r?counter=true").json(), json!({"n": "5", "x": "1"}));
}

#[test]
fn an_index_follows_every_write() {
    let repl = JsRepl::start(&[]);
    let server = &repl.0;
    server
        .put("/data/datasets/people", r#"{"typeName": "indexedTable", "properties": {"columnsToIndex": "city, age"}}"#)
        .ok();
    let run = |code: &str, json: &str| {
        let prelude = "const people = ctx.dataset('people'), rows = (...query) => people.lookup(...query).map((found) => found.row);";
        repl.gives(&format!("{prelude} {code}"), json);
    };
    run(
        "for (const [row, city] of [['a', 'Oslo'], ['b', 'Rome'], ['c', 'Oslo']]) people.put(row, {city, n: row}); rows('city', 'Oslo')",
        r#"["a","c"]"#,
    );
    run("people.lookup('city', 'Rome')", r#"[{"row":"b","columns":{"city":"Rome","n":"b"}}]"#);
    server.put("/tables/people/rows/b", r#"{"city": "Oslo"}"#).ok();
    server.delete("/tables/people/rows/a").ok();
    run(
        "[rows('city', 'Oslo'), rows('city', 'Rome'), rows('city', 'Oslo', {limit: 1}), rows('age', 'Oslo')]",
        r#"[["b","c"],[],["b"],[]]"#,
    );
    assert_eq!(
        server.rows("people", "&column=city&value=Oslo"),
        json!({"b": {"city": "Oslo", "n": "b"}, "c": {"city": "Oslo", "n": "c"}})
    );
    run("people.increment('c', 'age', 30); people.increment('c', 'age')", "null");
    assert_eq!(server.rows("people", "&column=age&value=31&counter=true")["c"]["age"], "31");
    assert_eq!(server.rows("people", "&column=age&value=30&counter=true"), json!({}));
    repl.throws("ctx.dataset('people').lookup('n', 'b')", "no index on the column \"n\"; it indexes age, city");
    server.get("/tables/people/rows?column=city").fails(400, "both column and value");
}

#[test]
fn a_time_series_is_read_by_key_and_time_range() {
    let repl = JsRepl::start(&[]);
    repl.0.put("/data/datasets/series", r#"{"typeName": "timeseriesTable"}"#).ok();
    let run = |code: &str, json: &str| repl.gives(&format!("const series = ctx.dataset('series'); {code}"), json);
    run(
        "for (const time of [300, -5, 1797750000000, 20]) series.put('cpu', time, `at ${time}`); series.put('mem', 20, 'm')",
        "null",
    );
    run("series.read('cpu').map((entry) => entry.time)", "[-5,20,300,1797750000000]");
    run("series.read('cpu', {start: 20, stop: 300})", r#"[{"time":20,"value":"at 20"}]"#);
    run(
        "series.delete('cpu', -5); [series.read('cpu', {limit: 1})[0].time, series.get('mem', 20), series.read('none')]",
        r#"[20,"m",[]]"#,
    );
    run(
        "series.increment('hits', 60, 2); series.increment('hits', 60); series.read('hits', {valueType: 'counter'})",
        r#"[{"time":60,"value":3}]"#,
    );
    run("series.delete('cpu'); series.read('cpu')", "[]");
    repl.throws("ctx.dataset('series').put('cpu', 'noon', 'x')", "the time must be an integer");
}
