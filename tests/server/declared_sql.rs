//! The SQL objects that an application declares, and `flowstead test` on them.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::apps::zip;
use crate::harness::{BINARY, Client, Response, Server, eventually, wait_for};
use crate::shell::Shell;

const SCHEMA: &str = "CREATE STREAM s (k BIGINT, n BIGINT) WITH (ttl = '1 day');
CREATE TABLE t (k BIGINT PRIMARY KEY, name TEXT);
CREATE UNIQUE INDEX by_name ON t (name);
CREATE VIEW big AS SELECT * FROM s WHERE n > 0;
CREATE MATERIALIZED VIEW sums AS SELECT k, sum(n) AS total FROM big GROUP BY k;
CREATE MATERIALIZED VIEW top AS SELECT max(total) AS total FROM sums";

fn app(sql: &str, members: &str) -> String {
    format!("export default {{ name: 'A', sql: {}, {members} }};", json!(sql))
}

fn flow(flowlet: &str) -> String {
    format!("streams: ['in', 'out'], flows: {{ F: {{ flowlets: {{ f: {{ {flowlet} }} }} }} }}")
}

fn upgrade(server: &Client, source: &str) -> Response {
    server.put("/apps/A?restart=true", source)
}

/// What a dry run would add, alter and replace.
#[track_caller]
fn plan(server: &Client, source: &str) -> [String; 3] {
    let plan = server.put("/apps/A?restart=true&dryRun=true", source).json();
    let named = |part: &Value| format!("{} {}", part["type"].as_str().unwrap(), part["name"].as_str().unwrap());
    ["added", "altered", "replaced"]
        .map(|list| plan[list].as_array().into_iter().flatten().map(named).collect::<Vec<_>>().join(", "))
}

#[test]
fn a_deploy_creates_what_is_missing_and_changes_only_what_has_changed() {
    let server = Server::start();
    let first = app(SCHEMA, "streams: ['s'], datasets: { t: 'sqlTable' }");
    let all = "stream s, table t, index by_name, view big, materialized view sums, materialized view top";
    assert_eq!(plan(&server, &app(SCHEMA, "streams: ['s']")), [all, "", ""]);
    assert_eq!(server.get("/streams").json(), json!([]));
    upgrade(&server, &first).ok();
    server.send_all("s", [json!({"k": 1, "n": 2}), json!({"k": 1, "n": 3})]);
    assert_eq!(server.flushed("top"), json!([[5]]));

    // A view that filled anew would lose what it has computed from these events.
    server.post("/streams/s/truncate", "").ok();
    let respelt = app(&SCHEMA.to_lowercase().replace(" from ", " -- a; b\r\n  FROM "), "");
    assert_eq!(plan(&server, &respelt), ["", "", ""]);
    upgrade(&server, &respelt).ok();
    assert_eq!(server.flushed("sums"), json!([[1, 5]]));

    let wider = SCHEMA.replace("n BIGINT", "n BIGINT, m INT").replace("name TEXT", "name TEXT, age INT");
    let second = app(&wider.replace("sum(n)", "sum(n * 2)"), "");
    assert_eq!(plan(&server, &second), ["", "stream s, table t", "materialized view sums"]);
    upgrade(&server, &second).ok();
    server.run_all("INSERT INTO t VALUES (1, 'a', 30); INSERT INTO s VALUES (2, 4, 0); FLUSH");
    assert_eq!(server.flushed("top"), json!([[8]]));

    upgrade(&server, &first).fails(409, "sql, line 1: the stream s exists and also has m INT");
    server.post("/apps/A/rollback", "").ok();
    server.sql("FLUSH");
    assert_eq!((server.flushed("top"), server.flushed("t")), (json!([[4]]), json!([[1, "a", 30]])));
    upgrade(&server, &app("", "")).ok();
    server.delete("/apps/A").ok();
    assert_eq!(server.flushed("sums"), json!([[2, 4]]));
}

#[test]
fn a_statement_that_fails_names_its_line_and_nothing_is_deployed() {
    let server = Server::start();
    for (last, cause) in [
        ("INSERT INTO t VALUES (1)", "sql, line 8: an application can't declare INSERT"),
        ("CREATE VIEW v AS\nSELECT nothing FROM t", "sql, line 8: at Line: 9"),
        ("CREATE TABLE t (k INT)", "sql, line 8: t is declared twice"),
    ] {
        upgrade(&server, &app(&format!("{SCHEMA};\n\n{last}"), "streams: ['in']")).fails(400, cause);
    }
    upgrade(&server, "export default { name: 'A', sql: ['', '\\nFLUSH'] }").fails(400, "sql[1], line 2");
    upgrade(&server, &app(&" ".repeat((1 << 20) + 1), "")).fails(400, "longer than 1048576 bytes");
    upgrade(&server, &app(SCHEMA, &flow("from: 'changes:none', process() {}"))).fails(400, "unknown dataset none");
    assert_eq!(
        ["/apps", "/streams", "/data/datasets"].map(|path| server.get(path).json()),
        [(); 3].map(|()| json!([]))
    );

    upgrade(&server, &app(SCHEMA, "")).ok();
    server.run_all("CREATE TABLE twins (k INT); INSERT INTO twins VALUES (1), (1)");
    for (old, new, cause) in [
        ("name TEXT", "name INT", "has the column name TEXT, where the declaration has name INT"),
        ("name TEXT", "name TEXT, age INT NOT NULL", "lacks age"),
        (" PRIMARY KEY", "", "has the primary key (k), where the declaration has no primary key"),
        ("1 day", "2 days", "has a ttl of 86400 seconds"),
        ("UNIQUE ", "", "the index by_name exists and is on t (name), and unique"),
        ("CREATE VIEW big", "CREATE UNIQUE INDEX ON twins (k); CREATE VIEW big", "twins_k_idx"),
        ("CREATE VIEW big", "CREATE MATERIALIZED VIEW big", "big exists already, and is a view"),
    ] {
        upgrade(&server, &app(&format!("CREATE TABLE more (k INT); {}", SCHEMA.replace(old, new)), ""))
            .fails(409, cause);
    }
    let reshaped = SCHEMA.replace("AS total FROM big", "AS total, count(*) AS events FROM big");
    upgrade(&server, &app(&reshaped.replace("max(total)", "max(events)"), "")).fails(400, "deploy that change first");
    upgrade(&server, &app(&format!("{reshaped}; CREATE VIEW copy AS SELECT * FROM sums"), ""))
        .fails(409, "deploy that change first");
    server.get("/data/datasets/more").is(404);
    assert_eq!(server.get("/apps/A/versions").json().as_array().unwrap().len(), 1);
}

#[test]
fn a_view_is_not_replaced_under_a_flow_that_reads_its_changes() {
    let server = Server::start();
    let (reader, changed) = (flow("from: 'changes:top', process() {}"), SCHEMA.replace("sum(n)", "sum(n * 2)"));
    server.launch(&app(SCHEMA, &reader));
    upgrade(&server, &app(&changed, &reader)).fails(409, "first deploy a version without changes:top");
    upgrade(&server, &app(&changed, "")).ok();
    server.run_all("FLUSH; FLUSH");
    upgrade(&server, &app(SCHEMA, &reader)).fails(409, "changes:top while sums is being replaced");
    upgrade(&server, &app(&changed, &reader)).ok();
}

#[test]
fn a_live_upgrade_sees_the_new_objects_and_a_failed_one_leaves_none() {
    let server = Server::running(&app("", &flow("from: 'stream:in', process() {}")));
    let with_init =
        |init: &str| app(SCHEMA, &flow(&format!("from: 'stream:s', process() {{}}, init(ctx) {{ {init} }}")));
    upgrade(&server, &with_init("ctx.dataset('t').put({ k: 'no number' })")).is(422);
    server.get("/data/datasets/t").is(404);
    let init = "const t = ctx.dataset('t'); t.put({ k: 1, name: 'a' });
        ctx.send('out', [t.lookup('by_name', 'a').length, ctx.dataset('sums').scan().length])";
    upgrade(&server, &with_init(init)).ok();
    eventually(|| server.bodies("out"), json!(["[1,0]"]));
    assert!(!server.log_of("/apps/A/flows/F").contains("ERROR"));
}

#[test]
fn a_flow_waits_for_a_view_that_is_filling_and_uses_up_no_retry() {
    let server = Server::start();
    // This view fails before it has filled, and so stays unreadable until it is started again.
    server.run_all(
        "CREATE TABLE t (n INT PRIMARY KEY); INSERT INTO t VALUES (1), (2);
         CREATE MATERIALIZED VIEW v AS SELECT 6 / (count(*) - 2) AS n FROM t",
    );
    eventually(|| server.view("v")["status"].take(), "FAILED");
    let read = "(_, ctx) => ctx.send('out', ctx.dataset('v').scan()[0].n)";
    server.launch(&format!(
        "const read = {read};
         export default {{ name: 'A', streams: ['in', 'out'], procedures: {{ P: {{ methods: {{ read }} }} }},
           flows: {{ F: {{ flowlets: {{
             input: {{ from: 'stream:in', retries: 0, onFailure: 'stop', process: read }},
             timer: {{ from: 'stream:in', retries: 0, process: (_, ctx) => ctx.setTimer('k', 0), onTimer: (k, _, ctx) => read(k, ctx) }},
             tick: {{ tick: {{ everyMs: 3600000 }}, onTick: (ctx) => read(0, ctx) }},
             init: {{ from: 'stream:in', init: (ctx) => read(0, ctx), process() {{}} }},
           }} }} }} }};"
    ));
    server.post("/streams/in", "x").ok();
    server.call("read", json!({})).fails(503, "still filling");
    let waits = || server.log_of("/apps/A/flows/F").matches("the instance waits").count();
    wait_for("all four flowlets to wait", || (waits() >= 4).then_some(()));
    server.sql("INSERT INTO t VALUES (3)");
    server.post("/data/views/v/start", "").ok();
    eventually(|| server.bodies("out"), json!(["6", "6", "6", "6"]));
    assert_eq!(server.get("/apps/A/flows/F/flowlets/timer/dead-letters").json(), json!([]));
    assert!(waits() <= 12 && !server.log_of("/apps/A/flows/F").contains("ERROR"));
}

#[test]
fn a_file_of_sql_is_imported_as_it_was_saved() {
    let server = Server::start();
    let module = b"import sql from './db/schema.sql'; export default { name: 'A', sql };";
    let deploy = |text: &str| server.deploy("a.zip", zip(&[("app.js", module), ("db/schema.sql", text.as_bytes())]));
    let text =
        format!("\u{feff}-- The shop's tables; `all` of ${{them}}.\r\n{};\r\n/* end */", SCHEMA.replace('\n', "\r\n"));
    deploy(&text.replace("KEY,", "KEY,,")).fails(400, "sql, line 3: ");
    deploy(&text).ok();
    assert_eq!(server.flushed("top"), json!([[null]]));
}

#[test]
fn a_rust_application_declares_its_objects_at_each_start() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, SCHEMA).unwrap();
    let mut command = Command::new(Path::new(BINARY).with_file_name("examples").join("fixture"));
    command.env("FIXTURE_SQL_FILE", file.path());
    let mut server = Server::spawn(command);
    server.run_all("INSERT INTO s VALUES (1, 2); ALTER TABLE t ADD COLUMN age INT; DROP MATERIALIZED VIEW top");
    server.crash();
    assert_eq!(server.flushed("top"), json!([[2]]));
    std::fs::write(&file, SCHEMA.replace("max(total)", "max(total + 1)")).unwrap();
    server.crash();
    assert_eq!(server.flushed("top"), json!([[3]]));
}

/// Each test's error, or `null`.
#[track_caller]
fn errors(shell: &Shell, tests: &str) -> Value {
    shell.write("a.test.js", format!("export default {{ {tests} }};"));
    let ran = shell.run("test --json --timeout-ms 20000");
    let report: Value = ran.out.parse().unwrap_or_else(|_| panic!("{}", ran.err));
    report["tests"].as_array().unwrap().iter().map(|test| test["error"].clone()).collect()
}

#[test]
fn the_dashboard_example_alerts_once_and_forgets_old_orders() {
    let shell = Shell::new("");
    shell.write("app.js", include_str!("../../examples/dashboard.js"));
    let tests = r#"dashboard(t) {
        t.sql("INSERT INTO customers VALUES (1, 'DE')");
        for (const amount of [600, 500, 0.5]) {
          t.advance(60_000);
          t.send("orders", { customer: 1, amount, placed: Date.now() });
        }
        t.equal(t.events("alerts").map(({ body }) => JSON.parse(body).total), [1100]);
        const { revenue, recentOrders } = t.call("Report.figures");
        t.equal([revenue.map(({ country, total }) => [country, total]), recentOrders], [[["DE", 1100.5]], 3]);
        t.advance(8 * 60_000);
        t.equal(t.sql("SELECT orders FROM right_now"), [{ orders: 2 }]);
        t.equal(t.sql("SELECT count(*) AS n FROM orders WHERE placed > now() - INTERVAL '10 minutes'"), [{ n: 2 }]);
        t.setTime("2021-01-01");
        t.equal(t.call("Report.figures").recentOrders, 0);
      }"#;
    assert_eq!(errors(&shell, tests), json!([null]));
}

#[test]
fn a_test_waits_for_flows_and_views_that_feed_each_other_and_sees_their_failures() {
    let shell = Shell::new("");
    shell.write(
        "schema.sql",
        "CREATE STREAM s (n BIGINT, placed TIMESTAMP); CREATE MATERIALIZED VIEW total AS SELECT sum(n) AS n FROM s;
         CREATE MATERIALIZED VIEW recent AS SELECT n FROM s WHERE placed > now() - INTERVAL '1 minute'",
    );
    shell.write(
        "app.js",
        "import sql from './schema.sql';
         export default { name: 'A', sql, streams: ['out'], flows: { F: { flowlets: {
           again: { from: 'changes:total', process(change, ctx) { if (change.after?.n % 10) ctx.send('s', { n: 1 }); } },
           aged: { from: 'changes:recent', process: (change, ctx) => change.after || ctx.send('out', Date.now() % 3600000) },
         } } } };",
    );
    let overflow = "t.sql('INSERT INTO s (n) VALUES (9223372036854775800), (9223372036854775800)')";
    let tests = format!(
        "loop(t) {{
           t.send('s', {{ n: 1, placed: Date.now() }});
           t.equal(t.sql('SELECT n FROM total'), [{{ n: 10 }}]);
           t.advance(600000);
           t.equal(t.events('out').map(({{ body }}) => body), ['60000']);
           t.send('s', 'no JSON');
           t.equal(t.deadLetters().map(({{ flowlet, body }}) => [flowlet, body]), [['recent', 'no JSON'], ['total', 'no JSON']]);
           {overflow};
           t.equal(t.failures().length, 1);
         }},
         letter(t) {{ t.send('s', 'no JSON'); }},
         failure(t) {{ {overflow}; }}"
    );
    let errors = errors(&shell, &tests);
    assert_eq!(errors[0], Value::Null);
    for (index, cause) in [(1, "an input failed in recent"), (2, "total: the view has failed")] {
        assert!(errors[index].as_str().is_some_and(|error| error.contains(cause)), "{errors}");
    }
}
