use serde_json::{Value, json};

use crate::harness::{Client, Server};
use crate::users::{key_for, log_in, secure_server};

fn rows(client: &Client) -> Value {
    client.sql("SELECT * FROM t ORDER BY 1, 2")
}

#[test]
fn an_insert_writes_all_of_its_rows_or_none() {
    let server = Server::start();
    server.execute(&["CREATE TABLE t (id INT PRIMARY KEY, name TEXT NOT NULL DEFAULT 'none', n SMALLINT)"]);
    assert_eq!(
        server.execute(&["INSERT INTO t VALUES (1, 'a', 2.5), (2, DEFAULT, 1 + 1), ('3', upper('c'), 1 + 1)"]),
        3
    );
    server.execute(&[
        "INSERT INTO t (n, id) SELECT value, value FROM range(4, 5)",
        "INSERT INTO t VALUES ((SELECT max(id) + 1 FROM t))",
    ]);
    let written = json!([[1, "a", 3], [2, "none", 2], [3, "C", 2], [4, "none", 4], [5, "none", null]]);
    assert_eq!(rows(&server), written);
    for (insert, cause) in [
        ("VALUES (9), (1)", "(id) = (1)"),
        ("VALUES (9), (9)", "(id) = (9)"),
        ("VALUES (9, 'a'), (10, NULL)", "name"),
        ("DEFAULT VALUES", "id"),
        ("SELECT value + 9, 'a', value * 20000 FROM range(3)", "40000 is out of the range of SMALLINT"),
    ] {
        server.sql_fails(&format!("INSERT INTO t {insert}"), cause);
    }
    for (insert, cause) in [
        ("VALUES (9, 'a', 1, 1)", "4 values for 3 columns"),
        ("VALUES (9), (10, 'a')", "row 2"),
        ("(id, id) VALUES (9, 9)", "twice"),
        ("(nothing) VALUES (9)", "no column nothing"),
        ("VALUES ('x')", "not a valid INT"),
        ("SELECT now()", "can't be stored as INT"),
        ("VALUES (9) RETURNING id", "RETURNING"),
        ("VALUES (9) ON CONFLICT (n) DO NOTHING", "no primary key or unique index"),
        ("VALUES (9) ON CONFLICT (id) DO UPDATE SET n = excluded.nothing", "nothing"),
    ] {
        server.try_submit(&format!("INSERT INTO t {insert}")).fails(400, cause);
    }
    assert_eq!(rows(&server), written);
}

#[test]
fn a_conflict_skips_or_updates_its_row() {
    let server = Server::start();
    server.execute(&["CREATE TABLE t (id INT PRIMARY KEY, mail TEXT, n INT)", "CREATE UNIQUE INDEX mails ON t (mail)"]);
    server.execute(&["INSERT INTO t VALUES (1, 'a', 1), (2, 'b', 1)"]);
    let skipping =
        "INSERT INTO t VALUES (1, 'x', 0), (9, 'a', 0), (3, NULL, 1), (3, 'y', 0), (4, NULL, 1) ON CONFLICT DO NOTHING";
    assert_eq!(server.execute(&[skipping]), 2);
    server.sql_fails("INSERT INTO t VALUES (9, 'a', 0) ON CONFLICT (id) DO NOTHING", "mails");
    let adding = "INSERT INTO t VALUES (1, 'x', 10), (2, 'x', 0), (5, 'e', 1)
        ON CONFLICT (id) DO UPDATE SET n = t.n + excluded.n WHERE excluded.n > 0";
    assert_eq!(server.execute(&[adding]), 2);
    server.execute(&["INSERT INTO t VALUES (7, 'b', 0) ON CONFLICT (mail) DO UPDATE SET id = excluded.id + t.id"]);
    server.sql_fails("INSERT INTO t VALUES (8, 'p', 0), (8, 'q', 0) ON CONFLICT (id) DO UPDATE SET n = 0", "twice");
    assert_eq!(rows(&server), json!([[1, "a", 11], [3, null, 1], [4, null, 1], [5, "e", 1], [9, "b", 1]]));
}

#[test]
fn an_update_may_move_keys_as_long_as_they_end_up_unique() {
    let server = Server::start();
    server.execute(&["CREATE TABLE t (id INT PRIMARY KEY, n INT)", "CREATE UNIQUE INDEX ON t (n)"]);
    assert_eq!(
        server.execute(&["INSERT INTO t VALUES (1, 1), (2, 2), (3, 3)", "UPDATE t SET id = id + 1, n = 4 - n"]),
        3
    );
    server.sql_fails("UPDATE t SET id = 4 WHERE id = 2", "(id) = (4)");
    server.sql_fails("UPDATE t SET n = 1", "(n) = (1)");
    assert_eq!(rows(&server), json!([[2, 3], [3, 2], [4, 1]]));
    assert_eq!(server.execute(&["UPDATE t x SET n = o.n FROM (VALUES (2, 9), (2, 9)) o (id, n) WHERE o.id = x.id"]), 1);
    assert_eq!(
        server.execute(&[
            "DELETE FROM t WHERE n < (SELECT avg(n) FROM t) AND EXISTS (SELECT * FROM t o WHERE o.id = t.id + 1)"
        ]),
        1
    );
    assert_eq!(rows(&server), json!([[2, 9], [4, 1]]));
    assert_eq!(server.execute(&["DELETE FROM t"]), 2);
}

#[test]
fn a_table_without_a_key_holds_equal_rows() {
    let server = Server::start();
    server.execute(&["CREATE TABLE t (a INT)", "INSERT INTO t VALUES (1), (1), (2)", "ALTER TABLE t ADD b TEXT"]);
    assert_eq!(server.execute(&["UPDATE t SET b = 'one' WHERE a IN (SELECT min(a) FROM t)"]), 2);
    assert_eq!(server.execute(&["INSERT INTO t SELECT * FROM t", "DELETE FROM t WHERE b IS NULL"]), 2);
    assert_eq!(rows(&server), json!(vec![json!([1, "one"]); 4]));
}

#[test]
fn concurrent_statements_are_serializable() {
    const WRITERS: usize = 4;
    const ROUNDS: usize = 4;
    let server = Server::start();
    server.execute(&[
        "CREATE TABLE t (id INT PRIMARY KEY, n INT)",
        "CREATE TABLE numbers (n BIGINT)",
        "INSERT INTO t VALUES (1, 0)",
    ]);
    let round = [
        "UPDATE t SET n = n + 1 WHERE id = 1",
        "INSERT INTO t VALUES (2, 1) ON CONFLICT (id) DO UPDATE SET n = t.n + 1",
        "INSERT INTO numbers SELECT count(*) FROM numbers",
    ];
    std::thread::scope(|scope| {
        for _ in 0..WRITERS {
            scope.spawn(|| server.execute(&round.repeat(ROUNDS)));
        }
    });
    assert_eq!(rows(&server), json!([[1, WRITERS * ROUNDS], [2, WRITERS * ROUNDS]]));
    assert_eq!(server.sql("SELECT count(DISTINCT n) FROM numbers"), json!([[WRITERS * ROUNDS]]));
}

#[test]
fn a_statement_is_bounded_by_its_memory() {
    let mut server = Server::with(&["--query-memory-bytes-max=8388608"]);
    let values: Vec<_> = (0..3000).map(|id| format!("({id}, TIMESTAMP '2026-01-01 00:00:00')")).collect();
    server.execute(&[
        "CREATE TABLE t (id INT PRIMARY KEY, at TIMESTAMP)",
        &format!("INSERT INTO t VALUES {}", values.join(",")),
    ]);
    server.execute(&["INSERT INTO t SELECT value FROM range(3000, 60000)"]);
    server.sql_fails("INSERT INTO t SELECT value FROM range(60000, 1000000)", "query_memory_bytes_max");
    server.crash();
    assert_eq!(server.sql("SELECT count(*), count(at), count(DISTINCT id) FROM t"), json!([[60_000, 3000, 60_000]]));
}

#[test]
fn an_insert_into_a_stream_is_one_append() {
    let server = Server::with(&["--event-bytes-max=1000"]);
    server.execute(&["CREATE STREAM s (id INT NOT NULL, note TEXT)", "INSERT INTO s VALUES (1, 'a'), (2, NULL)"]);
    server.sql_fails("INSERT INTO s VALUES (3, 'a'), (NULL, 'b')", "id");
    server.sql_fails("INSERT INTO s VALUES (3, 'a'), (4, repeat('x', 1000))", "event_bytes_max");
    server.try_submit("DELETE FROM s").fails(400, "only on a table");
    assert_eq!(server.bodies("s"), json!([r#"{"id":1,"note":"a"}"#, r#"{"id":2,"note":null}"#]));
    assert_eq!(server.metric("reactor/streams/s/collect.events"), 2);
}

#[test]
fn only_a_writer_changes_or_defines_anything() {
    let server = secure_server(&[]);
    let admin = log_in(&server, "root");
    let [writer, reader] =
        ["writer", "reader"].map(|role| server.bearing(&key_for(&admin, role, json!({"role": role}))));
    writer.execute(&["CREATE TABLE t (a INT, b INT)", "INSERT INTO t VALUES (1, 1)"]);
    for sql in [
        "INSERT INTO t VALUES (2)",
        "UPDATE t SET a = 2",
        "DELETE FROM t",
        "TRUNCATE t",
        "DROP TABLE t",
        "CREATE VIEW v AS SELECT 1",
    ] {
        reader.try_submit(sql).fails(403, "needs the role writer");
    }
    reader.try_submit("EXPLAIN ANALYZE DELETE FROM t").is(400);
    reader.execute(&["FLUSH", "SHOW CREATE TABLE t"]);
    assert_eq!(rows(&reader), json!([[1, 1]]));
}
