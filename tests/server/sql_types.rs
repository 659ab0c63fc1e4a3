use serde_json::json;

use crate::harness::Server;

#[test]
fn a_value_of_each_type_is_read_as_it_was_written() {
    let server = Server::start();
    let columns = "(a BOOLEAN, b SMALLINT, c REAL, d DOUBLE PRECISION, e NUMERIC, f BYTEA, g DATE, h TIME, i TIMESTAMP,
        j TIMESTAMPTZ, k INTERVAL, l UUID, m JSONB, n INT[][])";
    server.execute(&[
        &format!("CREATE TABLE t {columns}"),
        &format!("CREATE STREAM s {columns}"),
        r#"INSERT INTO t VALUES (true, -3, 0.1, 1e300, 1.5, '\x01ff', '2026-01-02', '03:04:05', '9999-01-02 03:04:05.678',
            '2026-01-02 03:04:05+02', '1 day', 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11', '{"b": 1, "a": [ ]}', '{{1},{2,NULL}}')"#,
        "INSERT INTO s SELECT * FROM t",
        "UPDATE t SET a = a",
    ]);
    let row = json!([
        true,
        -3,
        0.1,
        1e300,
        1.5,
        "Af8=",
        "2026-01-02",
        "03:04:05",
        "9999-01-02 03:04:05.678",
        "2026-01-02T01:04:05Z",
        "1 days",
        "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
        r#"{"a":[],"b":1}"#,
        "[[1],[2,null]]"
    ]);
    assert_eq!(server.sql("SELECT * FROM t UNION ALL SELECT * FROM s"), json!([row, row]));
    for condition in [
        r"f = '\x01ff'::bytea",
        r"f = '\x01ff'",
        "j = '2026-01-02 02:04:05+01'::timestamptz",
        "l = 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'",
        "l IN ('A0EEBC999C0B4EF8BB6D6BB9BD380A11'::uuid)",
        r#"m = '{"b": 1, "a": []}'"#,
    ] {
        assert_eq!(server.sql(&format!("SELECT count(*) FROM t WHERE {condition}")), json!([[1]]), "{condition}");
    }
    assert_eq!(server.execute(&["SELECT l, m, count(DISTINCT l), max(m) FROM t GROUP BY l, m"]), 1);
    server.try_submit("SELECT * FROM t WHERE l = 'x'").fails(400, "not a valid UUID");
    server.sql_fails("UPDATE t SET m = m || 'x'", "not a valid JSONB");
}

#[test]
fn members_of_json_are_selected_by_name_and_by_position() {
    let server = Server::start();
    server
        .execute(&["CREATE TABLE t (doc JSONB)", r#"INSERT INTO t VALUES ('{"a": {"b": [1, "x\"", null]}, "n": 5}')"#]);
    assert_eq!(
        server.sql(
            "SELECT doc->'a'->'b'->1, doc->'a'->'b'->>1, doc->'a'->'b'->-1, doc->'a'->'b'->>2, doc->>'a', doc->'z', doc->0,
                '<' || doc->>'n' || '>', (doc->>'n')::int + 1, TRY_CAST('{' AS JSONB) FROM t WHERE doc->>'n' = '5'"
        ),
        json!([[r#""x\"""#, "x\"", "null", null, r#"{"b":[1,"x\"",null]}"#, null, null, "<5>", 6, null]])
    );
    server.execute(&["CREATE VIEW v AS SELECT doc->'a' AS a, doc->>'a' AS b, doc::text AS c, NULL::uuid AS d FROM t"]);
    assert_eq!(server.sql("DESCRIBE v"), json!([["a", "JSONB"], ["b", "TEXT"], ["c", "TEXT"], ["d", "UUID"]]));
}

#[test]
fn literals_beside_a_numeric_are_exact() {
    let server = Server::start();
    server.execute(&[
        "CREATE TABLE t (id BIGINT PRIMARY KEY, n NUMERIC(19,2), d DOUBLE)",
        "INSERT INTO t VALUES (1, 99999999999999999.99, 0.1), (2, 12.345, 0.30000000000000004), (3, 0.1, 1)",
        "INSERT INTO t SELECT 4, 99999999999999999.98",
        "UPDATE t SET n = n - 0.01 WHERE n IN (99999999999999999.98, 0.5)",
    ]);
    assert_eq!(
        server.sql("SELECT n::text, (n * 0.908)::text, n > 0.1, (n * (1 - 0.1))::text FROM t WHERE id < 4 ORDER BY id"),
        json!([
            ["99999999999999999.99", "90799999999999999.99092", true, "89999999999999999.991"],
            ["12.35", "11.21380", true, "11.115"],
            ["0.10", "0.09080", false, "0.090"]
        ])
    );
    assert_eq!(
        server.sql("SELECT (sum(x) + 0.001)::text FROM (SELECT coalesce(n, 0.5) * 0.1 AS x FROM t WHERE id = 4)"),
        json!([["9999999999999999.998"]])
    );
    assert_eq!(
        server.sql("SELECT arrow_typeof(id * 0.5), arrow_typeof(d * 0.5), arrow_typeof(n * d) FROM t WHERE d = 0.30000000000000004"),
        json!([["Float64", "Float64", "Float64"]])
    );
    let released = "SELECT arrow_typeof(1::numeric * 0.5), arrow_typeof(99999999999999999.99), '\\x01'::bytea";
    assert_eq!(server.sql(released), json!([["Float64", "Float64", "XHgwMQ=="]]));
}

#[test]
fn intervals_compare_by_their_lengths_in_every_query() {
    let ages = "SELECT value FROM range(4) WHERE to_timestamp_seconds(86400 * value) - TIMESTAMP '1970-01-01' > INTERVAL '1 day'";
    assert_eq!(Server::start().sql(&format!("{ages} ORDER BY value")), json!([[2], [3]]));
}
