//! SQL tables and materialized views as programs, sinks and the dataset routes see them.

use serde_json::{Value, json};

use crate::harness::{JsRepl, Server, eventually};
use crate::rust_apps::example;
use crate::site::{Site, merged, settings};

const VISITS: &str = "CREATE TABLE visits (country TEXT, id BIGINT, PRIMARY KEY (country, id))";

#[test]
fn a_program_reads_and_writes_rows_by_key_and_by_index() {
    let repl = JsRepl::start(&[]);
    repl.0.sql(
        "CREATE TABLE t (country TEXT, id BIGINT, mail TEXT, n INT NOT NULL DEFAULT 7, PRIMARY KEY (country, id))",
    );
    let on = |code: &str| format!("const t = ctx.dataset('t'); {code}");
    let rows = "[['DE', 10, 'a'], ['DE', -1, 'c'], ['DEU', 2, null], ['FR', 2, 'b']]";
    repl.eval(&on(&format!("for (const [country, id, mail] of {rows}) t.put({{ country, ID: id, mail }})"))).ok();
    repl.0.sql("CREATE UNIQUE INDEX by_mail ON t (mail)");
    repl.gives(&on("[t.get(['DE', 10]), t.get(['DE', 2])]"), r#"[{"country":"DE","id":10,"mail":"a","n":7},null]"#);
    for (scan, ids) in [
        ("scan()", "[-1,10,2,2]"),
        ("scan({ prefix: ['DE'] })", "[-1,10]"),
        ("scan({ prefix: 'DE' })", "[-1,10,2]"),
        ("scan({ start: ['DE', 0], stop: 'FR' })", "[10,2]"),
        ("scan({ limit: 0 })", "[]"),
        ("scan({ index: 'by_mail', start: 'b', limit: 2 })", "[2,-1]"),
        ("lookup('by_mail', 'c')", "[-1]"),
    ] {
        repl.gives(&on(&format!("t.{scan}.map((row) => row.id)")), ids);
    }
    for (code, cause) in [
        ("put({ country: 'DE', id: 1, mial: 'x' })", "there is no column \"mial\""),
        ("put({ country: 'DE' })", "\"id\" is NOT NULL"),
        ("put({ country: 'DE', id: 2 ** 60 })", "a BigInt past 2^53"),
        ("put({ country: 'DE', id: 1, n: NaN })", "n must be a valid INT"),
        ("put({ country: 'DE', id: 1, mail: 'a' })", "only one row with (mail) = (\"a\")"),
        ("put('DE', {})", "the row must be an object"),
        ("get('DE')", "which are country, id"),
        ("get(['DE', undefined])", "not undefined"),
        ("get(Array(2 ** 32 - 1))", "not undefined"),
        ("lookup('by_name', 1)", "it has by_mail"),
        ("delete(['DE', 10]); throw new Error('on request')", "on request"),
    ] {
        repl.throws(&on(&format!("t.{code}")), cause);
    }
    repl.eval(&on("t.delete(['DE', -1]); t.put({ country: 'FR', id: 2, mail: 'c' })")).ok();
    assert_eq!(repl.0.sql("SELECT id, mail FROM t ORDER BY country"), json!([[10, "a"], [2, null], [2, "c"]]));
}

#[test]
fn no_value_is_rounded_on_its_way_through_javascript() {
    let server = Server::start();
    for name in ["t", "copy"] {
        server.sql(&format!(
            "CREATE TABLE {name} (id BIGINT PRIMARY KEY, amount NUMERIC(30,10), x DOUBLE PRECISION, r REAL, \
             at TIMESTAMPTZ, b BYTEA, j JSONB, list NUMERIC(30,10)[])"
        ));
    }
    server.launch(
        r#"export default { name: "A", streams: ["seen"], datasets: { t: "sqlTable" },
  flows: { F: { flowlets: { f: { from: "changes:t", process({ op, after }, ctx) {
    ctx.send("seen", `${op} ${typeof after.id} ${after.amount}`);
  } } } } },
  mapreduce: { M: { input: "dataset:t", map: (id, row, ctx) => ctx.dataset("copy").put({ ...row, id }) } },
  procedures: { P: { methods: { run({ code }, ctx) { const t = ctx.dataset("t"); return eval(code); } } } } };"#,
    );
    let repl = JsRepl(server);
    repl.eval(
        "t.put({ id: 2n ** 63n - 1n, amount: '1234567890123456789.0123456789', x: -Infinity, r: 0.1, at: new Date(1), \
           b: new Uint8Array([255]), j: [JSON.rawJSON('0.12345678901234567890123'), 10n ** 30n + 1n], list: ['1e-10', null] });
         t.put({ id: 1, amount: 12.5, x: -0, r: NaN, j: JSON.rawJSON('null') })",
    )
    .ok();
    repl.gives(
        "t.scan().map((it) => [it.amount, String(1 / it.x), String(it.r), it.at, it.b?.[0], it.j, it.list])",
        r#"[[12.5,"-Infinity","NaN",null,null,null,null],["1234567890123456789.0123456789","0","0.1","1970-01-01T00:00:00.001Z",255,[0.12345678901234567890123,1000000000000000000000000000001],[1e-10,null]]]"#,
    );
    repl.eval("t.scan().forEach((row) => t.put(row)); t.put({ id: 2 })").ok();
    let seen = ["insert bigint 1234567890123456789.0123456789", "insert number 12.5", "insert number null"];
    eventually(|| repl.0.bodies("seen"), json!(seen));

    assert_eq!(repl.0.run_to_end("/apps/A/mapreduce/M", "")["status"], "STOPPED");
    assert_eq!(repl.0.rows("copy", ""), repl.0.rows("t", ""));
    repl.0.sql("CREATE INDEX by_x ON copy (x)");
    assert_eq!(repl.0.run_to_end("/apps/A/mapreduce/M", "")["status"], "ERROR");
    assert!(repl.0.log_of("/apps/A/mapreduce/M").contains("has an index, so a job can't write to it"));
}

#[test]
fn the_routes_show_a_table_and_write_no_bytes_to_it() {
    let server = Server::start();
    server.put("/data/datasets/t", r#"{"typeName": "sqlTable"}"#).fails(400, "only CREATE TABLE creates");
    server.sql("CREATE TABLE t (n INT NOT NULL, tags TEXT[])");
    server.sql("INSERT INTO t VALUES (1, ['a']), (1, NULL), (2, NULL)");
    let columns = json!([{"name": "n", "type": "INT", "isNotNull": true}, {"name": "tags", "type": "TEXT[]", "isNotNull": false}]);
    assert_eq!(
        server.get("/data/datasets/t").json()["table"],
        json!({"columns": columns, "indexes": [], "isFilling": false})
    );
    let first = server.get("/tables/t/rows?limit=2").json();
    let row = |columns: Value| json!({"row": "", "columns": columns});
    assert_eq!(first["rows"], json!([row(json!({"n": "1", "tags": "[\"a\"]"})), row(json!({"n": "1"}))]));
    let rest = server.get(&format!("/tables/t/rows?cursor={}", first["next"].as_str().unwrap())).json();
    assert_eq!(rest, json!({"rows": [row(json!({"n": "2"}))], "next": null}));
    server.get("/tables/t/rows?prefix=1").fails(400, "use SQL");
    server.put("/tables/t/rows/r", r#"{"c": "x"}"#).fails(400, "is a SQL table");
    server.post("/tables/t/rows/r/increment", r#"{"c": 1}"#).fails(400, "is a SQL table");
    server.delete("/tables/t/rows/r").fails(400, "is a SQL table");
    server.post("/datasets/t/truncate", "").ok();
    assert_eq!(server.sql("SELECT count(*) FROM t"), json!([[0]]));

    server.sql("CREATE STREAM s (at TIMESTAMP) WITH (event_time = 'at')");
    let stream = server.get("/streams/s").json();
    assert_eq!([&stream["columns"][0]["type"], &stream["eventTime"]], ["TIMESTAMP", "at"]);
}

#[test]
fn a_sink_writes_the_rows_that_fit() {
    let site = Site::start();
    site.server.sql(VISITS);
    let topic = site.topic("t", 1);
    site.produce(&topic, [json!({"country": "DE", "id": "x"}), json!({"country": "DE", "id": "1"})]);
    let own = json!({"dataset.name": "visits", "dataset.key.column": "id"});
    let sink = site.connect(merged([settings("dataset-sink", &topic), own]));
    site.reaches(&sink, 1);
    assert_eq!(site.server.sql("SELECT * FROM visits"), json!([["DE", 1]]));
    assert!(site.pluck(&format!("{sink}/dead-letters"), "error").to_string().contains("does not fit the type BIGINT"));
}

#[test]
fn rust_reads_and_writes_rows_with_serde() {
    let server = example("fixture", &[]);
    server.sql(VISITS);
    server.sql("CREATE INDEX by_id ON visits (id)");
    let visit = |country: &str, id: i64| json!({"country": country, "id": id});
    let expected = json!([[visit("FR", 1), null], [visit("DE", 1), visit("DE", 2)], [visit("DE", 2)]]);
    assert_eq!(server.call("sql", json!({})).json(), expected);
}

#[test]
fn a_materialized_view_is_read_like_a_table_and_written_by_nobody() {
    let repl = JsRepl::start(&[]);
    repl.0.sql(VISITS);
    repl.0.sql("CREATE MATERIALIZED VIEW countries AS SELECT country FROM visits");
    repl.0.sql("CREATE MATERIALIZED VIEW sizes AS SELECT country, count(*) AS n FROM visits GROUP BY country");
    repl.eval(
        "[['DE', 1], ['DE', 2], ['FR', 1]].forEach(([country, id]) => ctx.dataset('visits').put({ country, id }))",
    )
    .ok();
    repl.0.sql("FLUSH");
    repl.0.sql("CREATE INDEX by_n ON sizes (n)");
    repl.gives("ctx.dataset('sizes').get('DE')", r#"{"country":"DE","n":2}"#);
    repl.gives("ctx.dataset('sizes').lookup('by_n', 1)", r#"[{"country":"FR","n":1}]"#);
    repl.gives("ctx.dataset('countries').scan().map((row) => row.country)", r#"["DE","DE","FR"]"#);
    let next = repl.0.get("/tables/countries/rows?limit=1").json()["next"].take();
    let rest = repl.0.get(&format!("/tables/countries/rows?cursor={}", next.as_str().unwrap())).json();
    assert_eq!(
        rest["rows"].as_array().unwrap().iter().map(|row| &row["columns"]["country"]).collect::<Vec<_>>(),
        ["DE", "FR"]
    );

    repl.throws("ctx.dataset('sizes').put({ country: 'DE', n: 0 })", "read-only");
    repl.throws("ctx.dataset('sizes').delete('DE')", "read-only");
    repl.0.put("/tables/sizes/rows/r", r#"{"c": "x"}"#).fails(400, "read-only");
    repl.0.post("/datasets/sizes/truncate", "").fails(409, "use DROP MATERIALIZED VIEW");
    repl.0.delete("/data/datasets/sizes").fails(409, "use DROP MATERIALIZED VIEW");
    repl.0.delete("/data/datasets/visits").is(409);
}
