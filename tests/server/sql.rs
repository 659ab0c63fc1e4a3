use serde_json::{Value, json};

use crate::harness::{Client, Response, Server, eventually, lines, wait_for};

/// Counts for far longer than any test runs.
pub const ENDLESS: &str = "SELECT count(*) FROM range(1000000000000000) WHERE value % 7 = 9";

impl Client {
    pub fn try_submit(&self, sql: &str) -> Response {
        self.post("/data/queries", json!({"query": sql}).to_string())
    }

    /// Returns the path of the query.
    #[track_caller]
    pub fn submit(&self, sql: &str) -> String {
        let response = self.try_submit(sql);
        assert_eq!(response.status, 200, "{sql}: {}", response.text());
        format!("/data/queries/{}", response.json()["handle"].as_str().unwrap())
    }

    #[track_caller]
    pub fn outcome(&self, query: &str) -> Value {
        wait_for("the query to end", || {
            Some(self.get(query).json()).filter(|status| status["status"] != "PENDING" && status["status"] != "RUNNING")
        })
    }

    #[track_caller]
    pub fn finish(&self, sql: &str) -> String {
        let query = self.submit(sql);
        let outcome = self.outcome(&query);
        assert_eq!(outcome["status"], "FINISHED", "{sql}: {outcome}");
        query
    }

    /// All rows, each a list of its values.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> Value {
        let (query, mut rows) = (self.finish(sql), Vec::new());
        while let Value::Array(batch) = self.post(&format!("{query}/next"), r#"{"size": 100000}"#).json()
            && !batch.is_empty()
        {
            rows.extend(batch.into_iter().map(|mut row| row["columns"].take()));
        }
        self.delete(&query).ok();
        rows.into()
    }

    /// Runs statements in turn, and returns how many rows the last has written or given.
    #[track_caller]
    pub fn execute(&self, statements: &[&str]) -> u64 {
        let mut rows = 0;
        for sql in statements {
            let query = self.finish(sql);
            rows = self.get(&query).json()["rows"].as_u64().unwrap();
            self.delete(&query).ok();
        }
        rows
    }

    /// Asserts that the query gets a handle and then fails.
    #[track_caller]
    pub fn sql_fails(&self, sql: &str, cause: &str) {
        let outcome = self.outcome(&self.submit(sql));
        assert!(
            outcome["status"] == "ERROR" && outcome["error"].as_str().unwrap().contains(cause),
            "{sql:.200}: {outcome}"
        );
    }

    #[track_caller]
    pub fn dataset(&self, name: &str, kind: &str, properties: Value) {
        self.put(&format!("/data/datasets/{name}"), json!({"typeName": kind, "properties": properties}).to_string())
            .ok();
    }
}

#[test]
fn a_query_is_submitted_read_in_batches_and_closed() {
    let server = Server::start();
    let query = server.finish("SELECT value AS n, 'row ' || value AS text FROM range(45) ORDER BY n;");
    assert_eq!(
        server.get(&format!("{query}/status")).json(),
        json!({"status": "FINISHED", "hasResults": true, "rows": 45})
    );
    assert_eq!(
        server.get(&format!("{query}/schema")).json(),
        json!([{"name": "n", "type": "BIGINT", "position": 1}, {"name": "text", "type": "STRING", "position": 2}])
    );
    let next = |body: &str| server.post(&format!("{query}/next"), body);
    assert_eq!(next("").json().as_array().unwrap().len(), 20);
    assert_eq!(next(r#"{"size": 1}"#).json(), json!([{"columns": [20, "row 20"]}]));
    for body in [r#"{"size": 0}"#, r#"{"size": "x"}"#, "["] {
        next(body).is(400);
    }
    assert_eq!((next(r#"{"size": 99}"#).json().as_array().unwrap().len(), next("{}").json()), (24, json!([])));
    server.post(&format!("{query}/cancel"), "").fails(400, "can only be closed");
    server.delete(&query).ok();
    for query in [&*query, "/data/queries/junk"] {
        for (method, rest) in [
            ("GET", ""),
            ("DELETE", ""),
            ("GET", "/schema"),
            ("POST", "/next"),
            ("POST", "/cancel"),
            ("GET", "/download"),
        ] {
            server.request(method, &format!("{query}{rest}"), &[], "").fails(404, "no query with this handle");
        }
    }
}

#[test]
fn queries_wait_for_a_turn_and_can_be_canceled() {
    let server = Server::with(&["--queries-waiting-max=1"]);
    server.put("/system/services/explore.service/instances", r#"{"instances": 1}"#).ok();
    let running = server.submit(ENDLESS);
    eventually(|| server.get(&running).json()["status"].clone(), "RUNNING");
    let waiting = server.submit("SELECT 1");
    assert_eq!(server.get(&waiting).json(), json!({"status": "PENDING", "hasResults": false}));
    server.sql_fails("SELECT 2", "queries_waiting_max");
    server.try_submit("SELEC").is(400);
    server.delete(&running).fails(400, "cancel it");
    server.post(&format!("{running}/next"), "").fails(400, "RUNNING");

    server.post(&format!("{running}/cancel"), "").ok();
    assert_eq!(server.get(&running).json(), json!({"status": "CANCELED", "hasResults": false}));
    server.get(&format!("{running}/schema")).fails(400, "CANCELED");
    server.delete(&running).ok();
    assert_eq!(server.outcome(&waiting)["status"], "FINISHED");
}

#[test]
fn a_mistake_is_a_400_with_its_position() {
    let server = Server::start();
    server.dataset("kv", "keyValueTable", json!({}));
    for (sql, cause) in [
        ("SELECT *\nFORM kv", "Line: 2, Column: 1"),
        ("SELECT * FROM kv WHERE", "Line: 1, Column: 23"),
        ("SELECT 'open", "Line: 1, Column: 8"),
        ("SELECT * FROM kv\n  JOIN nothing ON true", "the table nothing does not exist at Line: 2, Column: 8"),
        ("INSERT INTO nothing VALUES (1)", "Line: 1, Column: 13"),
        ("DESCRIBE nothing", "Line: 1, Column: 10"),
        ("SELECT vaule FROM kv", "Line: 1, Column: 8"),
        ("SELECT nothing(1)", "nothing"),
        ("SELECT sum(key) FROM kv", "sum"),
        ("SELECT 1; SELECT 2", "single"),
        ("", "No SQL"),
    ] {
        assert!(server.try_submit(sql).fails(400, cause).text().starts_with("[SQLState "));
    }
    server.post("/data/queries", "{}").fails(400, "query");
    server.sql_fails("SELECT 1 / value FROM range(1)", "zero");
}

#[test]
fn types_have_hives_names_and_lose_nothing() {
    let server = Server::start();
    let cases = [
        ("true", "BOOLEAN", json!(true)),
        ("CAST(1 AS TINYINT)", "TINYINT", json!(1)),
        ("CAST(1 AS INT)", "INT", json!(1)),
        ("9007199254740993", "BIGINT", json!(9_007_199_254_740_993_i64)),
        ("CAST(0.1 AS FLOAT)", "FLOAT", json!(0.1)),
        ("CAST('-inf' AS DOUBLE)", "DOUBLE", json!("-Infinity")),
        ("CAST(1.5 AS DECIMAL(5,2))", "DECIMAL(5,2)", json!(1.5)),
        ("NULL", "STRING", Value::Null),
        ("X'00ff'", "BINARY", json!("AP8=")),
        ("DATE '2026-01-02'", "DATE", json!("2026-01-02")),
        ("to_timestamp_millis(1500)", "TIMESTAMP", json!("1970-01-01 00:00:01.500")),
        ("[1, NULL]", "ARRAY<BIGINT>", json!("[1,null]")),
        ("MAP {1: 'a'}", "MAP<BIGINT,STRING>", json!(r#"{"1":"a"}"#)),
        ("named_struct('a', ['\"'])", "STRUCT<a:ARRAY<STRING>>", json!(r#"{"a":["\""]}"#)),
    ];
    let sql = format!(
        "SELECT {}",
        cases
            .iter()
            .enumerate()
            .map(|(index, (value, ..))| format!("{value} AS c{index}"))
            .collect::<Vec<_>>()
            .join(", ")
    );
    assert_eq!(
        server.pluck(&format!("{}/schema", server.finish(&sql)), "type"),
        cases.iter().map(|(_, kind, _)| *kind).collect::<Value>()
    );
    assert_eq!(server.sql(&sql)[0], cases.into_iter().map(|(.., value)| value).collect::<Value>());
}

#[test]
fn results_download_as_csv_and_json_lines() {
    let server = Server::start();
    server.put("/streams/s", "").ok();
    for body in ["=1+1", "+a", "-2", "@x", " =x", "\tx", "a,\"b\"\nc", "plain é", ""] {
        server.post("/streams/s", body).ok();
    }
    let query = server.finish(r#"SELECT body AS "=name", -1 AS n, NULL AS nothing FROM stream_s"#);
    let csv = server.get(&format!("{query}/download?format=csv")).ok();
    assert_eq!(csv.header("content-type"), Some("text/csv; charset=utf-8"));
    let texts = [
        r#""'=1+1""#,
        r#""'+a""#,
        r#""'-2""#,
        r#""'@x""#,
        r#""' =x""#,
        "\"'\tx\"",
        "\"a,\"\"b\"\"\nc\"",
        "plain é",
        r#""""#,
    ];
    assert_eq!(csv.text(), format!("\"'=name\",n,nothing\r\n{}", texts.map(|text| format!("{text},-1,\r\n")).concat()));
    server.get(&format!("{query}/download?format=xml")).fails(400, "csv or jsonl");

    let query = server.finish("SELECT a.value, b.value, [a.value] AS list FROM range(200000) a JOIN range(200000) b ON a.value = b.value ORDER BY 1");
    server.post(&format!("{query}/next"), "").ok();
    let expected = lines((0..200_000).map(|n| format!(r#"{{"value":{n},"value_2":{n},"list":[{n}]}}"#)));
    assert!(server.get(&format!("{query}/download?format=jsonl")).ok().text() == expected);
}

#[test]
fn a_query_reads_one_snapshot_while_a_flow_runs() {
    let server = Server::running(
        r#"const counters = { type: "keyValueTable", properties: { valueType: "counter" } };
        export default { name: "A", streams: ["moves"], datasets: { debits: counters, credits: counters },
        flows: { F: { flowlets: { f: { tick: { everyMs: 1 }, onTick(ctx) {
          for (let n = 0; n < 20; n++) {
            ctx.dataset("debits").increment(Math.floor(Math.random() * 20000), -1);
            ctx.dataset("credits").increment(Math.floor(Math.random() * 20000), 1);
            ctx.send("moves", "");
          }
        } } } } } };"#,
    );
    let mut totals = std::collections::BTreeSet::new();
    while totals.len() < 8 {
        let row = server.sql("SELECT (SELECT -coalesce(sum(value), 0) FROM debits) a, (SELECT coalesce(sum(value), 0) FROM credits) b, (SELECT count(*) FROM stream_moves) c")[0].take();
        assert!(row[0] == row[1] && row[1] == row[2], "{row}");
        totals.insert(row[0].as_i64());
    }
}
