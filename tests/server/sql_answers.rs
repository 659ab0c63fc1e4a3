//! A query gives the right value or an error, and never a wrong value.

use serde_json::json;

use crate::harness::Server;

const MAX: i64 = i64::MAX;

#[test]
fn a_result_that_does_not_fit_its_type_is_an_error() {
    let server = Server::start();
    let rows = format!("(VALUES (1, {MAX}), (1, {MAX}), (1, 5)) t(k, p)");
    let nines = |digits| format!("CAST('{}' AS DECIMAL({digits},0))", "9".repeat(digits));
    let centuries = "TIMESTAMP '2200-01-01' - to_timestamp(k)";
    for select in [
        "sum(p)",
        "sum(DISTINCT p)",
        "sum(DISTINCT p), count(DISTINCT k)",
        "sum(p) OVER ()",
        "sum(p) OVER (ORDER BY p ROWS 1 PRECEDING)",
        "sum(DISTINCT p) OVER (ORDER BY p ROWS 1 PRECEDING)",
        "sum(CAST(p AS BIGINT UNSIGNED))",
        &format!("sum({} * k)", nines(38)),
        &format!("sum({} * k)", nines(76)),
        &format!("sum({centuries})"),
        "sum(INTERVAL '2000000000 days')",
        "p + 1",
        "-2 - p",
        "p * 2",
        "-(-p - 1)",
        "(-p - 1) / -1",
        "CAST(k * 2000000000 AS INT) + CAST(k * 2000000000 AS INT)",
        &format!("{MAX} + 1"),
        &format!("(SELECT max(p) + 1 FROM {rows})"),
        &format!("{} + k", nines(38)),
    ] {
        server.sql_fails(&format!("SELECT {select} FROM {rows}"), "overflow");
    }
    server.sql_fails(&format!("SELECT sum(p) FROM {rows} GROUP BY k"), "does not fit in BIGINT");
    server.sql_fails(&format!("SELECT k FROM {rows} WHERE p + 1 < 0"), "does not fit in BIGINT");
    let sql = format!("SELECT avg({centuries}) = max({centuries}), avg(CAST(p AS DECIMAL(50,0))) > 6e18 FROM {rows}");
    assert_eq!(server.sql(&sql), json!([[true, true]]));
}

#[test]
fn checked_operators_keep_their_order() {
    let sql = "SELECT (k + 1) * 3 - 8 / k - (k - 5), -k + 1, (CAST(k AS DECIMAL(5,1)) + 1) * k, k + NULL FROM (VALUES (2)) t(k)";
    assert_eq!(Server::start().sql(sql), json!([[8, -1, 6.0, null]]));
}

#[test]
fn checked_operators_work_within_every_clause_and_means_keep_their_scale() {
    let (server, rows) = (Server::start(), "(VALUES (1, 10), (2, 20), (3, 5)) t(p, v)");
    for (sql, expected) in [
        ("SELECT rank() OVER (ORDER BY p * v DESC) FROM {} ORDER BY p", json!([[3], [1], [2]])),
        ("SELECT sum(v) OVER (PARTITION BY p / 2 ORDER BY -p) FROM {} ORDER BY p", json!([[10], [25], [5]])),
        ("SELECT rank() OVER (ORDER BY sum(v) - sum(p)) FROM {} GROUP BY p ORDER BY p", json!([[2], [3], [1]])),
        ("SELECT sum(v) FILTER (WHERE p + 1 > 2) FROM {}", json!([[25]])),
        (
            "SELECT array_to_string(array_agg(p ORDER BY -v), ' '), first_value(p ORDER BY p * v) FROM {}",
            json!([["2 1 3", 1]]),
        ),
        ("SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY p * v) = 15 FROM {}", json!([[true]])),
        ("SELECT p / 2, sum(v) FROM {} GROUP BY ROLLUP (p / 2) ORDER BY 2", json!([[0, 10], [1, 25], [null, 35]])),
        ("SELECT DISTINCT ON (p / 2) v FROM {} ORDER BY p / 2, -v", json!([[10], [20]])),
        (
            "SELECT sum(v) FILTER (WHERE p + 1 > 2) FROM {} GROUP BY p / 2 ORDER BY sum(v) FILTER (WHERE p + 1 > 2) LIMIT 1",
            json!([[25]]),
        ),
        ("SELECT count(*) FROM {} JOIN (VALUES (2), (9)) u(q) ON p + 1 = q * 1", json!([[1]])),
        ("SELECT p FROM {} WHERE v = (SELECT max(v * 1) FROM {}) LIMIT 1 + 1", json!([[2]])),
    ] {
        assert_eq!(server.sql(&sql.replace("{}", rows)), expected, "{sql}");
    }
    for kind in ["DECIMAL(9,2)", "DECIMAL(34,0)", "DECIMAL(35,2)", "DECIMAL(38,0)", "DECIMAL(50,1)"] {
        for groups in ["", "GROUP BY v > 0"] {
            let sql = format!("SELECT CAST(avg(CAST(p AS {kind})) AS DOUBLE) FROM {rows} {groups}");
            assert_eq!(server.sql(&sql), json!([[2.0]]), "{sql}");
        }
    }
}

#[test]
fn a_sum_that_fits_is_exact_whatever_the_order_of_its_rows() {
    let server = Server::start();
    let rows =
        format!("(VALUES (1, 1, {MAX}), (2, 1, {MAX}), (3, 1, -{MAX}), (4, 2, NULL), (5, 3, 7), (6, 3, 7)) t(n, k, p)");
    assert_eq!(
        server.sql(&format!("SELECT sum(p), sum(DISTINCT p), sum(DISTINCT k) FROM {rows} WHERE k < 3")),
        json!([[MAX, 0, 3]])
    );
    assert_eq!(
        server.sql(&format!("SELECT sum(p), sum(p) FILTER (WHERE n > 2), sum(DISTINCT p), sum(DISTINCT k) FROM {rows} GROUP BY k ORDER BY k")),
        json!([[MAX, -MAX, 0, 1], [null, null, null, 2], [14, 14, 7, 3]])
    );
    assert_eq!(
        server.sql(&format!("SELECT sum(p) OVER w, sum(DISTINCT p) OVER w FROM {rows} WHERE n > 1 WINDOW w AS (ORDER BY n ROWS 1 PRECEDING) ORDER BY n")),
        json!([[MAX, MAX], [0, 0], [-MAX, -MAX], [7, 7], [14, 7]])
    );
    assert_eq!(
        server.sql("SELECT sum(i) = INTERVAL '-1 month 2 days -3 seconds' FROM (VALUES (INTERVAL '1 month -1 day 1 second'), (INTERVAL '-2 months 3 days -4 seconds')) t(i)"),
        json!([[true]])
    );
    assert_eq!(
        server.sql(&format!("SELECT CASE WHEN p < 10 THEN p + 1 END FROM {rows} WHERE n IN (1, 5) ORDER BY n")),
        json!([[null], [8]])
    );
}

#[test]
fn expressions_that_differ_only_by_a_cast_or_parentheses_are_told_apart() {
    let server = Server::start();
    let rows = "(VALUES (1, '9'), (2, '10')) t(p, s)";
    for (sql, expected) in [
        ("SELECT sum(p) AS a, sum(CAST(p AS DOUBLE)) AS b FROM {}", json!([[3, 3.0]])),
        ("SELECT max(s), max(s::INT), max(TRY_CAST(s AS DOUBLE)) FROM {}", json!([["9", 10, 10.0]])),
        ("SELECT sum((p + 1) * 2), sum(p + 1 * 2) FROM {}", json!([[10, 7]])),
        ("SELECT max(s) FROM {} HAVING max(CAST(s AS INT)) = 10", json!([["9"]])),
        ("SELECT max(s) FROM {} GROUP BY p ORDER BY max(CAST(s AS INT))", json!([["9"], ["10"]])),
        ("SELECT s FROM {} ORDER BY CAST(s AS INT)", json!([["9"], ["10"]])),
        ("SELECT s, CAST(s AS INT) FROM {} GROUP BY s, CAST(s AS INT) ORDER BY 2", json!([["9", 9], ["10", 10]])),
        ("SELECT max(s) OVER () a, max(CAST(s AS INT)) OVER () b FROM {} LIMIT 1", json!([["9", 10]])),
        (
            "SELECT rank() OVER (ORDER BY s) a, rank() OVER (ORDER BY s::INT) b FROM {} ORDER BY p",
            json!([[2, 1], [1, 2]]),
        ),
    ] {
        assert_eq!(server.sql(&sql.replace("{}", rows)), expected, "{sql}");
    }
    let query = server.finish(&format!("SELECT sum(CAST(p AS DOUBLE)), -sum(p + 1) FROM {rows}"));
    assert_eq!(server.pluck(&format!("{query}/schema"), "name"), json!(["sum(t.p)", "(- sum(t.p + Int64(1)))"]));
}

#[test]
fn half_an_emoji_is_read_as_the_replacement_character() {
    let server = Server::start();
    server.put("/streams/s", "").ok();
    let schema = json!({"text": "string", "map": {"type": "map", "values": "string"}, "list": {"type": "array", "items": "string"}});
    server.put("/streams/s/views/v", json!({"format": "json", "schema": schema}).to_string()).ok();
    let body = r#"{"\ud83d": 1, "text": "x\ud83d", "map": {"\ude00": "\ud83d\ude00"}, "list": ["\ud83d"], "items": [{"p": 1}, {"p": 2}]}"#;
    server.post("/streams/s", body).ok();
    server.post("/streams/s", body.replace(r#""\ud83d": 1,"#, "")).ok();
    assert_eq!(
        server.sql("SELECT DISTINCT text, map['\u{fffd}'], list[1] FROM stream_s_v"),
        json!([["x\u{fffd}", "😀", "\u{fffd}"]])
    );
    assert_eq!(
        server.sql(
            "SELECT DISTINCT get_json_object(body, '$.text'), get_json_object(body, '$.items[*].p') FROM stream_s"
        ),
        json!([["x\u{fffd}", "[1,2]"]])
    );
}
