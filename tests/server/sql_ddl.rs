use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually};
use crate::sql::ENDLESS;

#[track_caller]
fn refuses(client: &Client, mistakes: &[(&str, u16, &str)]) {
    for (sql, status, cause) in mistakes {
        let response = client.try_submit(sql);
        assert!(
            response.status == *status && response.text().contains(cause),
            "{sql}: {} {}",
            response.status,
            response.text()
        );
    }
}

fn names(client: &Client) -> Value {
    client.sql("SHOW TABLES").as_array().unwrap().iter().map(|row| row[0].clone()).collect()
}

#[test]
fn a_mistake_in_a_definition_is_the_answer_to_its_submission() {
    let server = Server::start();
    server.dataset("kv", "keyValueTable", json!({}));
    server.submit("CREATE TABLE t (id INT PRIMARY KEY, a TEXT)");
    server.get("/data/datasets/t").ok();
    server.execute(&["CREATE STREAM s (a INT)", "CREATE TABLE IF NOT EXISTS t (other INT)", "DROP VIEW IF EXISTS v"]);
    refuses(
        &server,
        &[
            ("CREATE TABLE T (a INT)", 409, "exists already, and is a table"),
            ("CREATE TABLE IF NOT EXISTS s (a INT)", 409, "is a stream"),
            ("CREATE STREAM kv (a INT)", 409, "keyValueTable"),
            ("CREATE OR REPLACE VIEW t AS SELECT 1", 409, "is a table"),
            ("CREATE TABLE stream_x (a INT)", 400, "use another name"),
            ("CREATE TABLE u (a SERIAL)", 400, "SERIAL is not supported"),
            ("CREATE TABLE u (a NUMERIC(39,2))", 400, "from 1 to 38"),
            ("CREATE TABLE u (a INT, \"A\" INT)", 400, "comes twice"),
            ("CREATE TABLE u (a INT UNIQUE)", 400, "CREATE UNIQUE INDEX"),
            ("CREATE TABLE u (a INT, CHECK (a > 0))", 400, "CHECK is not supported"),
            ("CREATE TABLE u (a INT, FOREIGN KEY (a) REFERENCES t)", 400, "FOREIGN KEY"),
            ("CREATE TABLE u (a INT PRIMARY KEY, b INT PRIMARY KEY)", 400, "one primary key"),
            ("CREATE TABLE u (a INT, PRIMARY KEY (b))", 400, "no column"),
            ("CREATE TABLE u (a INT DEFAULT 'x')", 400, "not a valid INT"),
            ("CREATE TABLE u (a UUID DEFAULT uuid())", 400, "must be a literal"),
            ("CREATE TABLE u (a INT) PARTITION BY a", 400, "Column: 24"),
            ("CREATE STREAM u (a INT) WITH (event_time = 'a')", 400, "TIMESTAMP"),
            ("CREATE STREAM u (a TIMESTAMP) WITH (lateness = '1 second')", 400, "needs the option event_time"),
            ("CREATE STREAM u (a INT) WITH (ttl = '1 month')", 400, "7 days"),
            ("CREATE STREAM u (a INT) WITH (partitions = 129)", 400, "from 1 to 128"),
            ("CREATE STREAM u (a INT) WITH (size = 1)", 400, "no option size"),
            ("CREATE VIEW u AS\n SELECT * FROM nothing", 400, "Line: 2, Column: 16"),
            ("CREATE VIEW u AS SELECT x.id, y.id FROM t x, t y", 400, "two columns named id"),
            ("CREATE VIEW u AS DELETE FROM t", 400, "defined by a query"),
            ("CREATE INDEX i ON kv (key)", 400, "can't have an index"),
            ("CREATE INDEX i ON t (lower(a))", 400, "only plain columns"),
            ("CREATE INDEX i ON nothing (a)", 404, "does not exist"),
            ("ALTER TABLE t ADD COLUMN a INT", 409, "exists already"),
            ("ALTER TABLE t ADD COLUMN b INT DEFAULT 1", 400, "fill it with UPDATE"),
            ("ALTER TABLE t DROP COLUMN a", 400, "only ADD COLUMN"),
            ("DROP TABLE t, nothing", 404, "the table nothing does not exist"),
            ("DROP VIEW IF EXISTS t", 400, "is a table"),
            ("TRUNCATE kv", 400, "keyValueTable"),
            ("DROP TABLE t; DROP STREAM s", 400, "end of statement"),
        ],
    );
    server.put("/data/datasets/s", json!({"typeName": "table"}).to_string()).fails(409, "typed stream");
    assert_eq!(names(&server), json!(["kv", "s", "stream_s", "t"]));
}

#[test]
fn a_typed_stream_shows_the_events_that_fit_its_columns() {
    let server = Server::start();
    server.put("/streams/webOrders", "").ok();
    let events = [r#"{"ID": 1, "at": 1000, "tip": 2}"#, "junk", r#"{"id": "x"}"#, r#"{"id": 2}"#];
    server.post("/streams/webOrders/batch", events.join("\n")).ok();
    server.execute(&["CREATE STREAM webOrders (id BIGINT, at TIMESTAMP) WITH (partitions = 2, ttl = '1 day')"]);
    assert_eq!(server.sql("SELECT * FROM weborders"), json!([[1, "1970-01-01 00:00:01"], [2, null]]));
    assert_eq!(
        server.sql("SELECT (SELECT count(*) FROM weborders) AS fit, count(*) FROM stream_weborders"),
        json!([[2, 4]])
    );
    let skipped = |table| server.get(&server.finish(&format!("SELECT * FROM {table}"))).json()["skippedEvents"].take();
    assert_eq!(["weborders", "stream_weborders"].map(skipped), [json!(2), json!(null)]);
    server.execute(&["ALTER STREAM weborders ADD COLUMN tip INT, ADD IF NOT EXISTS id INT"]);
    assert_eq!(server.sql("SELECT tip FROM weborders"), json!([[2], [null]]));
    assert_eq!(server.sql("DESCRIBE weborders"), json!([["id", "BIGINT"], ["at", "TIMESTAMP"], ["tip", "INT"]]));
    assert_eq!(server.execute(&["TRUNCATE weborders", "SELECT * FROM stream_weborders"]), 0);
    server.execute(&["DROP STREAM weborders"]);
    assert_eq!(names(&server), json!([]));
}

#[test]
fn what_show_create_gives_makes_the_same_object_again() {
    let server = Server::start();
    server.execute(&[
        r#"CREATE TABLE "Odd-one" ("select" INT, "a ""b" TEXT DEFAULT 'it''''s \' NOT NULL, n NUMERIC(20,2) DEFAULT -99999999999999999.99,
            b BYTEA DEFAULT '\x00ff', tags TEXT[] DEFAULT '{a,NULL}', doc JSONB DEFAULT '{}'::jsonb, f REAL DEFAULT 'NaN',
            at TIMESTAMPTZ DEFAULT current_timestamp, i INTERVAL DEFAULT INTERVAL '90 minutes',
            CONSTRAINT k PRIMARY KEY (n, "select"))"#,
        r#"CREATE UNIQUE INDEX i ON "Odd-one" (b, at)"#,
        "CREATE STREAM s (at TIMESTAMP NOT NULL) WITH (event_time = 'at', lateness = '1.5 seconds', partitions = 3, ttl = 7200)",
        "CREATE VIEW v (x) AS SELECT 'é''''' AS a, at /* kept */ FROM s -- left out\n;",
    ]);
    let shown = || -> Vec<String> {
        let rows = ["TABLE odd_one", "STREAM s", "VIEW v"].map(|object| server.sql(&format!("SHOW CREATE {object}")));
        rows.iter().flat_map(|rows| rows.as_array().unwrap()).map(|row| row[0].as_str().unwrap().to_owned()).collect()
    };
    let before = shown();
    assert_eq!(before[1], r#"CREATE UNIQUE INDEX i ON "Odd-one" (b, at)"#);
    assert!(
        before[2].ends_with("(event_time = 'at', lateness = '1500 milliseconds', partitions = 3, ttl = '2 hours')")
    );
    assert_eq!(before[3], "CREATE VIEW v (x, at) AS\nSELECT 'é''''' AS a, at /* kept */ FROM s");
    server.execute(&["DROP TABLE odd_one", "DROP STREAM s CASCADE"]);
    server.execute(&before.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(shown(), before);
    server.execute(&[r#"INSERT INTO odd_one ("select") VALUES (1)"#]);
    assert_eq!(
        server.sql(r#"SELECT "a ""b", n::text, b, tags, at > now() - INTERVAL '1 hour' FROM odd_one"#),
        json!([["it''s \\", "-99999999999999999.99", "AP8=", r#"["a",null]"#, true]])
    );
}

#[test]
fn a_view_keeps_its_columns_and_what_it_reads() {
    let mut server = Server::start();
    server.execute(&[
        "CREATE TABLE t (id INT PRIMARY KEY, a INT)",
        "INSERT INTO t VALUES (1, 7), (2, 7)",
        "CREATE VIEW whole AS SELECT * FROM t",
        "CREATE VIEW total (n) AS SELECT sum(a) FROM whole",
        "ALTER TABLE t ADD COLUMN b INT",
    ]);
    server.crash();
    assert_eq!(
        server.sql("SELECT * FROM whole JOIN t ON whole.id = t.id, total WHERE t.id = 2"),
        json!([[2, 7, 2, 7, null, 14]])
    );
    assert_eq!(server.sql("WITH t AS (SELECT 0 AS a) SELECT n FROM total, t"), json!([[14]]));
    refuses(
        &server,
        &[
            ("CREATE OR REPLACE VIEW whole AS SELECT id, n::int AS a FROM t, total", 400, "would read itself"),
            ("CREATE OR REPLACE VIEW whole AS SELECT id FROM t", 409, "must keep its column a"),
            ("DROP TABLE t", 409, "whole, total"),
            ("INSERT INTO whole VALUES (3, 3)", 400, "is a view"),
        ],
    );
    server.execute(&["CREATE OR REPLACE VIEW whole AS SELECT * FROM t WHERE id = 1"]);
    assert_eq!(server.sql("SELECT * FROM total"), json!([[7]]));
    server.execute(&["DROP TABLE t CASCADE"]);
    assert_eq!(names(&server), json!([]));

    let (namespace, other) = ("/v3/namespaces/other", server.under("/v3/namespaces/other"));
    server.under("").put(namespace, "").ok();
    other.execute(&["CREATE VIEW v AS SELECT 1 AS a"]);
    server.under("").delete(namespace).ok();
    server.under("").put(namespace, "").ok();
    assert_eq!(names(&other), json!([]));
}

#[test]
fn an_index_is_built_when_its_statement_is_answered_and_narrows_what_is_read() {
    let server = Server::start();
    server.execute(&[
        "CREATE TABLE t (a INT, b TEXT, c BIGINT, n INT, PRIMARY KEY (a, b))",
        "INSERT INTO t SELECT value / 3, value % 3, value % 10, value FROM range(30)",
    ]);
    refuses(
        &server,
        &[("CREATE UNIQUE INDEX i ON t (c)", 409, "only one row with (c)"), ("DROP INDEX i", 404, "index i")],
    );
    // The filter above the scan counts the rows that it keeps and those that it is given.
    let reads = |condition: &str, kept: usize, read: usize| {
        let plan = server.sql(&format!("EXPLAIN ANALYZE SELECT n FROM t WHERE {condition}")).to_string();
        assert!(plan.contains(&format!("({kept}/{read})")), "{condition}: {plan}");
    };
    reads("c = 9", 3, 30);
    server.execute(&["CREATE INDEX i ON t (c, b)"]);
    for (condition, rows) in [
        ("a = 1 AND b = '2'", json!([[5]])),
        ("a = 0 AND b > '0'", json!([[1], [2]])),
        ("a IN (1, 9) AND b <= '1'", json!([[3], [4], [27], [28]])),
        ("a > 8 OR a BETWEEN 2 AND 2", json!([[6], [7], [8], [27], [28], [29]])),
        ("c = 9", json!([[9], [19], [29]])),
        ("c = 0 AND b = '1'", json!([[10]])),
        ("c > 7 AND b = '0'", json!([[9], [18]])),
    ] {
        assert_eq!(server.sql(&format!("SELECT n FROM t WHERE {condition} ORDER BY n")), rows, "{condition}");
        reads(
            condition,
            rows.as_array().unwrap().len(),
            if condition.starts_with("c >") { 6 } else { rows.as_array().unwrap().len() },
        );
    }
    server.execute(&["DROP INDEX i"]);
    reads("c = 9", 3, 30);
}

#[test]
fn a_repeated_submission_of_a_definition_does_not_run_again() {
    let server = Server::start();
    let submit = |key: &str, sql: &str| {
        let response =
            server.request("POST", "/data/queries", &[("Idempotency-Key", key)], json!({"query": sql}).to_string());
        let query = format!("/data/queries/{}", response.json()["handle"].as_str().unwrap());
        assert_eq!(server.outcome(&query)["status"], "FINISHED", "{sql}");
        server.delete(&query).ok();
    };
    for _ in 0..2 {
        submit("a", "CREATE TABLE t (n INT)");
        submit("b", "CREATE INDEX ON t (n)");
        submit("c", "TRUNCATE t");
        submit("d", "INSERT INTO t VALUES (1)");
        submit("e", "UPDATE t SET n = n + 1");
    }
    assert_eq!(server.sql("SELECT * FROM t"), json!([[2]]));
}

#[test]
fn a_materialized_view_holds_on_to_what_it_was_planned_on() {
    let server = Server::start();
    let create =
        "CREATE MATERIALIZED VIEW m (id, doc) AS\nSELECT id, coalesce(doc->'a', '{ }'), n * 0.5 AS half FROM v";
    server.execute(&[
        "CREATE TABLE t (id UUID PRIMARY KEY, doc JSONB, n NUMERIC(5,2))",
        "CREATE VIEW v AS SELECT * FROM t",
        "INSERT INTO t VALUES (uuid(), '{}', 0.15)",
        create,
        "CREATE MATERIALIZED VIEW IF NOT EXISTS m AS SELECT id FROM t",
        "CREATE MATERIALIZED VIEW mixed AS SELECT doc FROM m UNION ALL SELECT id::text FROM m",
        "CREATE INDEX ON m (half)",
    ]);
    assert_eq!(server.sql("SELECT doc, half::text FROM m WHERE half = 0.075"), json!([["{}", "0.075"]]));
    assert_eq!(server.sql("DESCRIBE m"), json!([["id", "UUID"], ["doc", "JSONB"], ["half", "NUMERIC(7,3)"]]));
    assert_eq!(server.sql("DESCRIBE mixed"), json!([["doc", "TEXT"]]));
    assert_eq!(server.sql("SHOW CREATE MATERIALIZED VIEW m")[0][0], create);
    assert_eq!(server.sql("EXPLAIN MATERIALIZED VIEW m"), server.sql(&format!("EXPLAIN {create}")));
    refuses(
        &server,
        &[
            (create, 409, "is a materialized view"),
            ("CREATE OR REPLACE VIEW v AS SELECT * FROM t WHERE false", 409, "first drop m"),
            ("DROP VIEW v", 409, "m, mixed"),
            ("DROP TABLE m", 400, "is a materialized view"),
            ("DELETE FROM m", 400, "read-only"),
            ("TRUNCATE t", 409, "m"),
        ],
    );
    assert_eq!(server.execute(&["DELETE FROM t", "FLUSH", "SELECT * FROM mixed"]), 0);
    server.execute(&["DROP TABLE t CASCADE"]);
    assert_eq!(names(&server), json!([]));
}

#[test]
fn neither_a_definition_nor_a_flush_waits_for_a_turn_to_run() {
    let server = Server::start();
    server.put("/system/services/explore.service/instances", r#"{"instances": 1}"#).ok();
    let running = server.submit(ENDLESS);
    eventually(|| server.get(&running).json()["status"].clone(), "RUNNING");
    server.execute(&["CREATE TABLE t (a INT)", "FLUSH"]);
    let waiting = server.submit("INSERT INTO t VALUES (1)");
    for query in [waiting, running] {
        server.post(&format!("{query}/cancel"), "").ok();
    }
    assert_eq!(server.sql("SELECT * FROM t"), json!([]));
}
