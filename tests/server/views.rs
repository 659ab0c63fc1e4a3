//! What a materialized view shows, for each kind of input.

use serde_json::{Value, json};

use crate::harness::{Client, JsRepl, Server, eventually, lines, wait_for};
use crate::{kiji, lineage_fields};

pub const REVENUE: &str = "SELECT c.country, o.window_start, sum(o.amount) AS total
    FROM TUMBLE(orders, placed, INTERVAL '1 hour') o JOIN customers c ON c.id = o.customer
    GROUP BY c.country, o.window_start";

impl Client {
    /// Runs statements in turn, which are separated by semicolons.
    #[track_caller]
    pub fn run_all(&self, statements: &str) {
        statements.split(';').for_each(|statement| drop(self.sql(statement)));
    }

    #[track_caller]
    pub fn sorted_rows(&self, query: &str) -> Value {
        let mut rows = self.sql(query);
        rows.as_array_mut().unwrap().sort_by_key(Value::to_string);
        rows
    }

    /// A view's rows once it has all that has been written.
    #[track_caller]
    pub fn flushed(&self, view: &str) -> Value {
        self.sql("FLUSH");
        self.sorted_rows(&format!("SELECT * FROM {view}"))
    }

    #[track_caller]
    pub fn view(&self, view: &str) -> Value {
        self.get(&format!("/data/views/{view}")).json()
    }

    #[track_caller]
    pub fn send_all(&self, stream: &str, events: impl IntoIterator<Item = Value>) {
        self.post(&format!("/streams/{stream}/batch"), lines(events)).ok();
    }
}

pub fn shop(server: &Client) {
    server.run_all(&format!(
        "CREATE STREAM orders (id BIGINT, customer BIGINT, amount NUMERIC(12,2), placed TIMESTAMP)
           WITH (event_time = 'placed', lateness = '5 seconds');
         CREATE TABLE customers (id BIGINT PRIMARY KEY, country TEXT NOT NULL);
         INSERT INTO customers VALUES (1, 'DE');
         CREATE MATERIALIZED VIEW revenue AS {REVENUE}"
    ));
}

pub fn order(customer: u64, amount: f64, time: &str) -> Value {
    json!({"customer": customer, "amount": amount, "placed": format!("2027-01-01T{time}Z")})
}

#[test]
fn a_view_follows_both_sides_of_its_join_and_recomputes_nothing_at_a_restart() {
    let mut server = Server::start();
    shop(&server);
    server.send_all("orders", [order(1, 0.1, "10:00:00"), order(1, 0.2, "10:30:00"), order(2, 5.0, "11:00:00")]);
    assert_eq!(server.flushed("revenue"), json!([["DE", "2027-01-01 10:00:00", 0.30]]));
    server.crash();
    server.run_all("INSERT INTO customers VALUES (2, 'FR'); UPDATE customers SET country = 'AT' WHERE id = 1");
    let expected = json!([["AT", "2027-01-01 10:00:00", 0.30], ["FR", "2027-01-01 11:00:00", 5.00]]);
    assert_eq!((server.flushed("revenue"), server.sorted_rows(REVENUE)), (expected.clone(), expected));
    server.sql("DELETE FROM customers WHERE id = 1");
    assert_eq!(server.flushed("revenue"), json!([["FR", "2027-01-01 11:00:00", 5.00]]));

    let view = server.view("revenue");
    let orders = view["inputs"].as_array().unwrap().iter().find(|input| input["name"] == "orders").unwrap();
    assert_eq!((&orders["read"], &orders["watermark"]), (&json!(3), &json!(1_798_801_195_000_u64)));
    assert_eq!(
        ["status", "lag", "rows", "key"].map(|member| &view[member]).map(Value::clone),
        [json!("RUNNING"), json!(0), json!(1), json!(["country", "window_start"])]
    );
    let join = view["plan"].as_array().unwrap().iter().find(|node| node["operator"] == "Join").unwrap();
    assert!(join["stateBytes"].as_u64() > Some(0) && join["changes"].as_u64() > Some(3), "{join}");
    let page = server.under("").get("/metrics").text();
    for line in
        ["view_rows{namespace=\"default\",view=\"revenue\"} 1", "view_up{namespace=\"default\",view=\"revenue\"} 1"]
    {
        assert!(page.contains(line), "{line}");
    }
    let api = server.under("/v3/namespaces/default");
    assert_eq!(lineage_fields::ends(&api, "/datasets/revenue", "total", "incoming", 1), ["orders.amount"]);
}

#[test]
fn an_event_that_does_not_fit_is_late_or_fails_is_a_dead_letter_and_in_no_branch() {
    let server = Server::start();
    server.run_all(
        "CREATE STREAM s (n INT, at TIMESTAMP) WITH (event_time = 'at', lateness = '1 second');
         CREATE MATERIALIZED VIEW v AS
           SELECT count(*) AS n FROM TUMBLE(s, at, INTERVAL '1 day') GROUP BY window_start UNION ALL SELECT 10 / n FROM s;
         CREATE MATERIALIZED VIEW timeless AS SELECT count(*) AS n FROM s",
    );
    server.send_all("s", [json!({"n": 1, "at": 5000}), json!({"n": "one"}), json!({"n": 0, "at": 5000})]);
    server.send_all("s", [json!({"n": 2, "at": 3999}), json!([]), json!({"N": 5, "at": 4000})]);
    assert_eq!((server.flushed("v"), server.flushed("timeless")), (json!([[10], [2], [2]]), json!([[4]])));
    let letters = server.get("/data/views/v/dead-letters").json();
    for (letter, (offset, cause)) in
        letters.as_array().unwrap().iter().zip([(1, "one"), (2, "zero"), (3, "late"), (4, "object")])
    {
        assert!(letter["offset"] == offset && letter["error"].as_str().unwrap().contains(cause), "{letter}");
    }
    assert_eq!((&letters[1]["body"], &letters[1]["source"]), (&json!(r#"{"n":0,"at":5000}"#), &json!("stream:s")));
    assert_eq!((&server.view("v")["deadLetters"], &server.view("v")["inputs"][0]["late"]), (&json!(4), &json!(1)));
    assert!(server.get("/health").text().contains("4 dead letters"));
    assert_eq!(server.delete("/data/views/v/dead-letters").json(), json!({"deleted": 4}));
}

#[test]
fn a_row_that_fails_is_left_out_until_it_is_corrected() {
    let server = Server::start();
    server.run_all(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0), (2, 5);
         CREATE MATERIALIZED VIEW v AS SELECT sum(10 / n) AS total FROM t",
    );
    assert_eq!(server.flushed("v"), json!([[2]]));
    server.sql("UPDATE t SET n = 5 - n");
    assert_eq!(server.flushed("v"), json!([[2]]));
    server.sql("UPDATE t SET n = 1");
    assert_eq!(server.flushed("v"), json!([[20]]));
    assert_eq!(server.pluck("/data/views/v/dead-letters", "body"), json!([r#"{"n":0}"#, r#"{"n":0}"#]));
}

#[test]
fn a_window_is_shown_once_it_is_closed() {
    let server = Server::start();
    shop(&server);
    server.sql(
        "CREATE MATERIALIZED VIEW closed AS SELECT window_start, count(*) AS n FROM TUMBLE(orders, placed, INTERVAL '1 hour')
         GROUP BY window_start EMIT ON WINDOW CLOSE",
    );
    server.send_all("orders", [order(1, 1.0, "10:00:00"), order(1, 1.0, "11:00:04"), order(1, 1.0, "10:59:59")]);
    assert_eq!(server.flushed("closed"), json!([]));
    server.send_all("orders", [order(1, 1.0, "11:00:05")]);
    assert_eq!(server.flushed("closed"), json!([["2027-01-01 10:00:00", 2]]));
}

#[test]
fn rows_age_out_without_any_input() {
    let server = Server::start();
    server.run_all(
        "CREATE TABLE t (id INT PRIMARY KEY, at TIMESTAMP);
         CREATE MATERIALIZED VIEW recent AS SELECT id FROM t WHERE at > now() - INTERVAL '1 hour';
         INSERT INTO t VALUES (1, now()), (2, now() - INTERVAL '3599.5 seconds'), (3, now() - INTERVAL '2 hours'); FLUSH",
    );
    eventually(|| server.sorted_rows("SELECT * FROM recent"), json!([[1]]));
}

#[test]
fn a_lookup_takes_the_row_of_its_time_and_keeps_no_state() {
    let server = Server::start();
    server.dataset("names", "keyValueTable", json!({}));
    server.run_all(
        "CREATE STREAM s (id INT); CREATE TABLE t (id INT PRIMARY KEY, code TEXT); INSERT INTO t VALUES (1, 'a');
         INSERT INTO names VALUES ('a', 'first'), ('b', 'second');
         CREATE MATERIALIZED VIEW v AS SELECT s.id, names.value FROM s
           LEFT JOIN t FOR SYSTEM_TIME AS OF PROCTIME() ON t.id = s.id
           LEFT JOIN names FOR SYSTEM_TIME AS OF PROCTIME() ON names.key = t.code;
         INSERT INTO s VALUES (1), (2); FLUSH; UPDATE t SET code = 'b'; INSERT INTO s VALUES (1)",
    );
    assert_eq!(server.flushed("v"), json!([[1, "first"], [1, "second"], [2, null]]));
    assert_eq!(server.view("v")["stateBytes"], 0);
    server.delete("/data/datasets/names").fails(409, "materialized view v");
}

#[test]
fn a_view_reads_every_type_of_dataset_and_stream_as_a_query_does() {
    let repl = JsRepl::start(&[]);
    let (server, kiji) = (&repl.0, repl.0.under("/v1"));
    server.dataset("typed", "table", json!({"schema": r#"{"name": "string", "age": "int"}"#}));
    server.dataset("bytes", "keyValueTable", json!({"valueType": "bytes"}));
    server.dataset("series", "timeseriesTable", json!({}));
    kiji.put(kiji::USERS, kiji::layout().to_string()).ok();
    server.put("/streams/log", "").ok();
    server.put("/streams/log/views/csv", r#"{"format": "csv", "schema": {"a": "string", "n": "long"}}"#).ok();
    let write = |n: u64| {
        repl.eval(&format!(
            r#"const n = {n}, typed = ctx.dataset("typed");
            kv.put("k", "é" + n); kv.put(new Uint8Array([255, n]), "x"); counters.increment("n", n); objects.put("o" + n % 2, {{ z: 1, a: [n] }});
            table.put("r", {{ a: "1", ["c" + n]: "2" }}); orders.put("o", {{ user: "u", amount: n }}); ctx.dataset("series").put("s", -n, "at");
            ctx.dataset("bytes").put("b", new Uint8Array([0, n])); typed.put("a", {{ name: "A", age: String(n) }}); typed.put("b" + n, "age", "old");
            if (n == 3) {{ objects.delete("o0"); table.delete("r"); typed.delete("b1"); }}"#
        ))
        .ok();
        let cells = json!({"info": {"age": [{"value": n}], "home": [{"value": {"cityName": "Oslo"}}]}, "tags": {"a:b": [{"value": n}]}});
        kiji.post(&format!("{}/rows", kiji::USERS), json!({"entityId": [n % 2], "cells": cells}).to_string()).ok();
        server.request("POST", "/streams/log", &[("log.From", "a")], format!("x,{n}")).ok();
    };
    let tables = "kv counters objects orders \"table\" typed bytes series users stream_log stream_log_csv".split(' ');
    write(1);
    for (number, table) in tables.clone().enumerate() {
        server.sql(&format!("CREATE MATERIALIZED VIEW v{number} AS SELECT * FROM {table}"));
    }
    // This one scans rows of another view, whose deletes it then gets from a changelog.
    server.run_all("FLUSH; CREATE MATERIALIZED VIEW copied AS SELECT DISTINCT value FROM v2; FLUSH");
    // The two writes reach each view in one step.
    let act = |action| {
        (0..tables.clone().count()).for_each(|n| drop(server.post(&format!("/data/views/v{n}/{action}"), "").ok()))
    };
    act("stop");
    [2, 3].into_iter().for_each(write);
    act("start");
    for (number, table) in tables.clone().enumerate() {
        assert_eq!(
            server.flushed(&format!("v{number}")),
            server.sorted_rows(&format!("SELECT * FROM {table}")),
            "{table}"
        );
    }
    assert_eq!(server.flushed("copied"), json!([[r#"{"z":1,"a":[3]}"#]]));
}

#[test]
fn a_view_fills_in_many_steps_while_its_tables_change() {
    let server = Server::with(&["--view-memory-bytes-max", "1048576"]);
    server.dataset("cells", "table", json!({"schema": r#"{"a": "string", "z": "string"}"#}));
    server.run_all(
        "CREATE TABLE t (id INT PRIMARY KEY, n BIGINT, pad TEXT);
         INSERT INTO t SELECT value, value, repeat('x', 400) FROM range(3000);
         INSERT INTO cells (row, z) SELECT value, repeat('x', 400) FROM range(2000)",
    );
    let query = "SELECT id % 7 AS k, count(*) AS rows, sum(n) AS total, count(a) AS a
                 FROM t LEFT JOIN cells ON cells.row = CAST(id AS TEXT) GROUP BY 1";
    server.sql(&format!("CREATE MATERIALIZED VIEW v AS {query}"));
    let mut rng = crate::ledger::seeded();
    let read_by = |view: &Value| [0, 1].map(|input| view["inputs"][input]["read"].as_u64());
    while server.view("v")["status"] == "FILLING" {
        server.post("/data/views/v/stop", "").ok();
        let id = rng.u32(..3000);
        server.sql(&format!(
            "UPDATE t SET n = n + 1, id = id + 3000 * (id % 2) WHERE id % 300 = {} AND id < 3000",
            id % 300
        ));
        server.put(&format!("/tables/cells/rows/{id}"), r#"{"a": "new"}"#).ok();
        let read = || Some(server.view("v")).filter(|view| view["status"] != "RUNNING").map(|view| read_by(&view));
        let read_before = read();
        server.post("/data/views/v/start", "").ok();
        wait_for("a step", || (read() != read_before || read_before.is_none()).then_some(()));
    }
    assert_eq!(server.flushed("v"), server.sorted_rows(query));
}

#[test]
fn a_program_reads_a_view_by_its_key_and_follows_its_changes() {
    let server = Server::start();
    server.run_all(
        "CREATE STREAM s (k TEXT, n INT); CREATE MATERIALIZED VIEW sums AS SELECT k, sum(n) AS total FROM s GROUP BY k; FLUSH",
    );
    server.launch(
        r#"export default { name: "A", streams: ["seen"],
          flows: { F: { flowlets: { f: { from: "changes:sums", process: (change, ctx) => ctx.send("seen", change) } } } },
          procedures: { P: { methods: {
            get: ({ k }, ctx) => ctx.dataset("sums").get(k), put: (row, ctx) => ctx.dataset("sums").put(row) } } } };"#,
    );
    let long = "k".repeat(20_000);
    server.run_all("INSERT INTO s VALUES ('a', 1); FLUSH; INSERT INTO s VALUES ('a', 2), ('a', 3); FLUSH");
    assert_eq!(server.call("get", json!({"k": "a"})).json(), json!({"k": "a", "total": 6}));
    let [first, second] = [1, 6].map(|total| json!({"k": "a", "total": total}));
    let changes = [
        json!({"op": "insert", "before": null, "after": first}),
        json!({"op": "update", "before": first, "after": second}),
    ];
    eventually(|| server.bodies("seen"), json!(changes.map(|change| change.to_string())));
    assert_ne!(server.call("put", json!({"k": "a", "total": 0})).status, 200);
    server.send_all("s", ["1", "2", "1"].map(|end| json!({"k": format!("{long}{end}"), "n": 1})));
    server.sql("FLUSH");
    assert_eq!(server.sorted_rows("SELECT total FROM sums"), json!([[1], [2], [6]]));
}
