use serde_json::{Value, json};

use crate::harness::{JsRepl, Server, eventually, lines};
use crate::kiji;

#[test]
fn every_type_of_dataset_is_a_table() {
    let repl = JsRepl::start(&[]);
    let server = &repl.0;
    let nested = json!({"userName": "string", "key": ["null", "int"], "at": {"Lat": "double"}, "tags": {"type": "array", "items": "string"},
        "scores": {"type": "map", "values": "long"}, "any": ["int", "string"]});
    server.dataset("Nested.v-2", "objectStore", json!({"schema": nested.to_string()}));
    server.dataset("typed", "table", json!({"schema": r#"{"name": "string", "age": "int", "visits": "long"}"#}));
    server.dataset("bytes", "keyValueTable", json!({"valueType": "bytes"}));
    server.dataset("series", "timeseriesTable", json!({}));
    repl
        .eval(
            r#"kv.put("k", "é"); counters.increment("n", 2n ** 60n); table.put("r", { a: "1", b: "2" }); objects.put("o", { a: [1] });
            orders.put("o1", { user: "u", amount: 5, more: 1 }); ctx.dataset("bytes").put("b", new Uint8Array([0, 255]));
            ctx.dataset("Nested.v-2").put("n", { userName: "a\"b", at: { Lat: 1 }, tags: ["x", "y"], scores: { Go: 3 }, any: "z" });
            const typed = ctx.dataset("typed"); typed.put("a", { name: "A", age: "30", other: "x" }); typed.increment("a", "visits", 2); typed.put("b", "age", "old");
            for (const time of [-5, 1, 2]) { ctx.dataset("series").put("s", time, `at ${time}`); ctx.dataset("series").put("t", time, "t"); }"#,
        )
        .ok();
    for (table, columns, rows) in [
        ("continuity_user_kv", "key STRING, value STRING", json!([["k", "é"]])),
        ("Continuuity_User_COUNTERS", "key STRING, value BIGINT", json!([["n", 1_i64 << 60]])),
        ("\"BYTES\"", "key STRING, value BINARY", json!([["b", "AP8="]])),
        ("\"table\"", "row STRING, column STRING, value STRING", json!([["r", "a", "1"], ["r", "b", "2"]])),
        ("objects", "key STRING, value STRING", json!([["o", r#"{"a":[1]}"#]])),
        ("default.orders", "key STRING, user STRING, amount BIGINT", json!([["o1", "u", 5]])),
        (
            "typed",
            "row STRING, name STRING, age INT, visits BIGINT",
            json!([["a", "A", 30, 2], ["b", null, null, null]]),
        ),
        (
            "nested_v_2",
            "_key STRING, username STRING, key INT, at STRUCT<lat:DOUBLE>, tags ARRAY<STRING>, scores MAP<STRING,BIGINT>, any STRING",
            json!([["n", "a\"b", null, r#"{"lat":1.0}"#, r#"["x","y"]"#, r#"{"Go":3}"#, "\"z\""]]),
        ),
    ] {
        let described: Value = columns.split(", ").map(|column| json!(column.split_once(' ').unwrap())).collect();
        assert_eq!(
            (server.sql(&format!("DESCRIBE {table}")), server.sql(&format!("SELECT * FROM {table}"))),
            (described, rows)
        );
    }
    assert_eq!(
        server.sql("SELECT userName, at.lat, tags[2], scores['Go'] FROM nested_v_2"),
        json!([["a\"b", 1.0, "y", 3]])
    );
    assert_eq!(server.sql("SELECT user, amount FROM orders"), json!([["u", 5]]));
    assert_eq!(server.sql(r#"SELECT row, column, value FROM "table" WHERE column = 'b'"#), json!([["r", "b", "2"]]));
    assert_eq!(
        server.sql("SELECT * FROM series WHERE key = 's' AND time <= 1"),
        json!([["s", -5, "at -5"], ["s", 1, "at 1"]])
    );
    assert_eq!(server.sql("SELECT key FROM series WHERE time > 1"), json!([["s"], ["t"]]));
    assert_eq!(server.sql("SELECT count(*) FROM typed"), json!([[2]]));

    assert_eq!(server.sql("SELECT get_json_object(value, '$.a[0]'), get_json_object(value, '$.a'), get_json_object(value, '$.b.c') FROM objects"), json!([["1", "[1]", null]]));
    repl.eval(r#"table.increment("r", "n", -200); ctx.dataset("typed").put("b", "visits", "1234567\n");"#).ok();
    assert_eq!(
        server.sql(r#"SELECT value, (SELECT max(visits) FROM typed) FROM "table" WHERE column = 'n'"#),
        json!([["-200", 1_234_567]])
    );
    let list = |quote: &str| (0..3000).map(|n| format!("{quote}{n}{quote}")).collect::<Vec<_>>().join(",");
    assert_eq!(
        server.sql(&format!("SELECT time FROM series WHERE key IN ('s', {}) AND time IN ({})", list("'"), list(""))),
        json!([[1], [2]])
    );

    server.dataset("KV", "keyValueTable", json!({}));
    let names =
        ["bytes", "counters", "KV", "kv", "nested_v_2", "objects", "orders", "series", "stream_out", "table", "typed"];
    assert_eq!(server.sql("SHOW TABLES"), json!(names.map(|name| [name])));
    assert_eq!((server.sql(r#"SELECT key FROM "KV""#), server.sql("SELECT key FROM kv")), (json!([]), json!([["k"]])));
    server.try_submit("SELECT * FROM continuity_user_kv").fails(400, "ambiguous");
}

#[test]
fn a_kiji_table_shows_its_newest_values() {
    let (server, kiji) = kiji::start();
    let row = |id: i64| json!({"entityId": [id], "cells": {"info": {"age": [{"timestamp": 1, "value": 0}, {"value": id}], "home": [{"value": {"cityName": "Oslo"}}]}, "tags": {"a": [{"value": 1}]}}});
    kiji.post(&format!("{}/rows", kiji::USERS), lines((0..3000).map(row))).ok();
    assert_eq!(
        server.sql("SELECT * FROM users WHERE id = 7"),
        json!([[7, null, null, 7, r#"{"cityname":"Oslo","zip":null}"#, null, r#"{"a":1}"#]])
    );
    assert_eq!(
        server.sql("SELECT count(*), sum(info_age), sum(tags['a']), min(info_home.cityname) FROM users"),
        json!([[3000, 4_498_500, 3000, "Oslo"]])
    );
    assert_eq!(
        server.sql("SELECT id FROM users WHERE id IN (1, 2, 3, 4, 9999) AND id > 1 OR id = 2999 ORDER BY 1"),
        json!([[2], [3], [4], [2999]])
    );
    assert_eq!(server.sql("SELECT count(*) FROM users WHERE id < 10"), json!([[10]]));
}

#[test]
fn a_stream_is_a_table_and_a_view_types_it() {
    let server = Server::start();
    server.put("/streams/Web-Log", "").ok();
    server.request("POST", "/streams/Web-Log", &[("Web-Log.From", "a")], "first").ok();
    let first = server.pluck("/streams/Web-Log/events", "timestamp")[0].as_u64().unwrap();
    eventually(|| std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() > first.into(), true);
    server.post("/streams/Web-Log/batch", lines(0..20_000)).ok();
    assert_eq!(
        server.sql(&format!("SELECT *, headers['from'] FROM stream_web_log WHERE ts <= {first}")),
        json!([[first, r#"{"from":"a"}"#, "first", "a"]])
    );
    assert_eq!(
        server.sql(&format!("SELECT count(*), max(CAST(body AS INT)) FROM stream_web_log WHERE ts > {first}")),
        json!([[20_000, 19_999]])
    );

    let recent = "SELECT count(*) FROM stream_web_log WHERE ts > to_unixtime(now()) * 1000 - 3600000 AND current_date > DATE '2020-01-01'";
    assert_eq!(server.sql(recent), json!([[20_001]]));
    assert!(
        server.sql(&format!("EXPLAIN {recent}"))[0][1].as_str().unwrap().contains("full_filters=[stream_web_log.ts > ")
    );

    server.put("/streams/s", "").ok();
    let schema = json!({"Name": "string", "n": "long", "ok": "boolean"});
    let clf = r#"10.0.0.1 - ada [10/Oct/2026:13:55:36 -0700] "GET /a?q=\"x\" HTTP/1.1" 200 - "-" "curl/8 (x)""#;
    for (view, bodies, columns, rows) in [
        (
            json!({"format": "json", "schema": schema}),
            vec![
                r#"{"n": 1, "Name": "a", "more": {}}"#,
                "\u{feff}{\"n\": \"2\", \"ok\": true}\r\n",
                r#"{"n": 1.5}"#,
                r#"{"n": 3"#,
            ],
            "name, n, ok",
            json!([["a", 1, null], [null, 2, true], [null, null, null], [null, null, null]]),
        ),
        (
            json!({"format": "csv", "schema": schema}),
            vec!["\u{feff}\"a,\"\"b\"\"\n\", 1 ,TRUE\r\n", "Name,n,ok", "c", ",,,more"],
            "name, n, ok",
            json!([["a,\"b\"\n", 1, true], ["Name", null, null], ["c", null, null], ["", null, null]]),
        ),
        (
            json!({"format": {"name": "csv", "schema": schema, "settings": {"delimiter": ";"}}}),
            vec!["a,b;2"],
            "n, name",
            json!([[2, "a,b"]]),
        ),
        (json!({"format": "tsv", "schema": schema}), vec!["a,b\t2\tfalse"], "ok, name", json!([[false, "a,b"]])),
        (json!({"format": "text"}), vec!["\u{feff}a,b\n"], "body", json!([["\u{feff}a,b\n"]])),
        (
            json!({"format": "clf"}),
            vec![clf, "not a line of an access log at all"],
            "remote_host, auth_user, request_time, request, status, content_length, referrer, user_agent",
            json!([
                [
                    "10.0.0.1",
                    "ada",
                    "10/Oct/2026:13:55:36 -0700",
                    "GET /a?q=\"x\" HTTP/1.1",
                    200,
                    null,
                    null,
                    "curl/8 (x)"
                ],
                [null, null, null, null, null, null, null, null]
            ]),
        ),
    ] {
        server.post("/streams/s/truncate", "").ok();
        bodies.into_iter().for_each(|body| drop(server.post("/streams/s", body).ok()));
        server.put("/streams/s/views/v", view.to_string()).ok();
        assert_eq!(server.sql(&format!("SELECT {columns} FROM stream_s_v")), rows, "{view}");
    }
    for (view, cause) in [
        (json!({"format": "xml"}), "unknown variant"),
        (json!({"format": "csv"}), "needs a schema"),
        (json!({"format": "json", "schema": {"a": "strng"}}), "field a"),
        (json!({"format": "text", "schema": schema}), "only 1"),
        (json!({"format": "json", "schema": schema, "delimiter": ";"}), "only csv"),
    ] {
        server.put("/streams/s/views/v", view.to_string()).fails(400, cause);
    }
    server.put("/streams/nothing/views/v", r#"{"format": "text"}"#).is(404);
    server.put("/streams/s/views/w", server.get("/streams/s/views/v").ok().body).ok();
    server.delete("/streams/s/views/v").ok();
    assert_eq!(server.pluck("/streams/s/views", "name"), json!(["w"]));
    server.delete("/streams/s").ok();
    server.put("/streams/s", "").ok();
    server.get("/streams/s/views/w").is(404);
}

/// A row that is too large for a scan shows whether the scan came by it.
#[test]
fn key_predicates_and_limits_reach_the_scan() {
    let server = Server::with(&["--call-bytes-max=1048576"]);
    server.dataset("t", "table", json!({"schema": r#"{"v": "string"}"#}));
    for (row, size) in [("a", 1), ("b_", 1), ("m", 2 << 20), ("z", 1)] {
        server.put(&format!("/tables/t/rows/{row}"), json!({"v": "x".repeat(size)}).to_string()).ok();
    }
    server.sql_fails("SELECT length(v) FROM t", "does not fit");
    for (rest, count) in [
        ("WHERE row = 'z'", 1),
        ("WHERE 'm' > row", 2),
        ("WHERE row > 'm' OR row <= 'a'", 2),
        ("WHERE row BETWEEN 'a' AND 'c'", 2),
        ("WHERE row IN ('a', 'z', 'q', 'r', 's')", 2),
        (r"WHERE row LIKE 'b\_%'", 1),
        ("WHERE starts_with(row, 'b')", 1),
        ("LIMIT 2", 2),
        ("WHERE row > 'a' LIMIT 1", 1),
    ] {
        assert_eq!(server.sql(&format!("SELECT v FROM t {rest}")), json!(vec![["x"]; count]), "{rest}");
    }
    assert!(
        server.sql("EXPLAIN SELECT v FROM t WHERE row = 'z'")[0][1]
            .as_str()
            .unwrap()
            .contains("full_filters=[t.row = ")
    );
}

#[test]
fn each_table_is_listed_under_a_name_that_means_no_other() {
    let server = Server::start();
    let streams = ["web-logs", "web_logs", "Web_Logs", "Alone"].map(str::to_owned);
    streams.iter().for_each(|stream| drop(server.put(&format!("/streams/{stream}"), "").ok()));
    let topics = ["same", "same", "a\"b"].map(|name| server.under("/v0").topic(name, 1));
    for stream in streams.iter().chain(&topics) {
        server.post(&format!("/streams/{stream}"), stream).ok();
    }
    for dataset in ["stream_alone", "a-b", "a_b"] {
        server.put(&format!("/tables/{dataset}"), "").ok();
        server.put(&format!("/tables/{dataset}/rows/r"), json!({"c": dataset}).to_string()).ok();
    }
    let tables = server.get("/data/tables").json();
    let tables = tables.as_array().unwrap();
    assert_eq!(tables.len(), 10);
    assert_eq!(server.sql("SHOW TABLES"), json!(tables.iter().map(|table| [&table["name"]]).collect::<Vec<_>>()));
    for table in tables {
        let (column, meant) = table.get("stream").map_or(("value", &table["dataset"]), |stream| ("body", stream));
        let name = table["name"].as_str().unwrap().replace('"', "\"\"");
        assert_eq!(server.sql(&format!("SELECT {column} FROM \"{name}\"")), json!([[meant]]), "{table}");
    }
}
