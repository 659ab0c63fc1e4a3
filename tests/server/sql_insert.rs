use serde_json::json;

use crate::harness::{Server, eventually};
use crate::kiji;
use crate::users::{key_for, log_in, secure_server};

#[test]
fn every_type_of_dataset_takes_an_insert() {
    let (server, kiji) = kiji::start();
    server.dataset("kv", "keyValueTable", json!({"valueType": "counter"}));
    server.dataset("bytes", "keyValueTable", json!({"valueType": "bytes"}));
    server.dataset("cells", "indexedTable", json!({"columnsToIndex": "c"}));
    server.dataset("typed", "table", json!({"schema": r#"{"Name": "string", "age": "int"}"#}));
    server.dataset("plain", "objectStore", json!({}));
    server.dataset(
        "objects",
        "objectStore",
        json!({"schema": r#"{"userName": "string", "at": ["null", {"Lat": "double"}]}"#}),
    );
    server.dataset("series", "timeseriesTable", json!({}));
    let query = server.finish("INSERT INTO kv VALUES ('a', 1), ('b', 2), ('a', 3)");
    assert_eq!(server.get(&query).json(), json!({"status": "FINISHED", "hasResults": false, "rows": 3}));
    assert_eq!(
        (server.get(&format!("{query}/schema")).json(), server.post(&format!("{query}/next"), "").json()),
        (json!([]), json!([]))
    );
    for insert in [
        "TABLE kv SELECT key || key, value * 2 FROM kv",
        "bytes VALUES ('k', X'00ff')",
        "cells VALUES ('r', 'c', 'it''s')",
        "typed VALUES ('r', 'n', 1)",
        "typed (row, age) VALUES ('r', 2)",
        "plain VALUES ('k', '[1]')",
        "objects SELECT 'k', 'u', named_struct('lat', 1.5)",
        "series VALUES ('k', -1, 'v')",
        "users (id, info_age, info_visits, tags) SELECT 1298404763, 30, 5, MAP {'a': 1}",
    ] {
        server.sql(&format!("INSERT INTO {insert}"));
    }
    assert_eq!(
        server.rows("kv", "&counter=true"),
        json!({"a": {"c": "3"}, "aa": {"c": "6"}, "b": {"c": "2"}, "bb": {"c": "4"}})
    );
    assert_eq!(server.rows("bytes", "&encoding=hex"), json!({"6b": {"63": "00ff"}}));
    assert_eq!(server.rows("cells", "&column=c&value=it's"), json!({"r": {"c": "it's"}}));
    assert_eq!(server.rows("typed", ""), json!({"r": {"Name": "n", "age": "2"}}));
    assert_eq!(server.rows("objects", ""), json!({"k": {"c": r#"{"userName":"u","at":{"Lat":1.5}}"#}}));
    assert_eq!(server.sql("SELECT * FROM series, plain"), json!([["k", -1, "v", "k", "[1]"]]));
    assert_eq!(
        ["info:age", "info:visits", "tags:a"].map(|column| kiji::versions(&kiji, column, "")[0][1].clone()),
        [30, 5, 1]
    );

    server.put("/tables/bytes/rows/80?encoding=hex", r#"{"63": "00"}"#).ok();
    server.dataset("counted", "table", json!({"valueType": "counter", "schema": r#"{"n": "double"}"#}));
    server.sql("INSERT INTO counted VALUES ('r', 2)");
    assert_eq!(server.sql("SELECT n FROM counted"), json!([[2.0]]));
    for (insert, cause) in [
        ("kv VALUES ('c', 1), (NULL, 1)", "key can't be NULL"),
        ("kv (key) VALUES ('c')", "value can't be NULL"),
        ("plain VALUES ('c', '{')", "not JSON"),
        ("objects (key) VALUES ('c')", "field userName"),
        ("kv SELECT key, 1 FROM bytes", "not UTF-8"),
        ("counted VALUES ('r', 1234.125)", "only whole numbers"),
        ("typed (row) VALUES ('c')", "only NULLs"),
    ] {
        server.sql_fails(&format!("INSERT INTO {insert}"), cause);
    }
    assert_eq!(server.sql("SELECT count(*) FROM kv"), json!([[4]]));
    for source in
        ["SELECT 'k', 'u', named_struct('lat', 1.5, 'lon', 2)", "VALUES ('k', 'u', named_struct('lat', 1.5, 'lon', 2))"]
    {
        server.try_submit(&format!("INSERT INTO objects {source}")).fails(400, "lon");
    }
    server.put("/streams/s", "").ok();
    server.try_submit("INSERT INTO stream_s (body) VALUES ('x')").fails(400, "only datasets");
    server.try_submit("INSERT OVERWRITE kv VALUES ('c', 1)").fails(400, "only SELECT");
}

#[test]
fn a_large_insert_appears_whole_or_not_at_all() {
    let mut server = Server::start();
    server.dataset("kv", "keyValueTable", json!({"valueType": "counter"}));
    let count = |server: &Server| server.sql("SELECT count(*) FROM kv")[0][0].as_u64().unwrap();
    server.sql_fails(
        "INSERT INTO kv SELECT CASE WHEN value < 30000 THEN 'k' || value END, value FROM range(30001)",
        "can't be NULL",
    );
    for crashes in [false, true] {
        let query = server.submit("INSERT INTO kv SELECT 'k' || value, value FROM range(1000000000000)");
        eventually(|| server.get(&query).json()["rows"].as_u64() > Some(20_000), true);
        assert_eq!(count(&server), 0);
        if crashes { server.crash() } else { drop(server.post(&format!("{query}/cancel"), "").ok()) }
    }
    assert_eq!(count(&server), 0);

    let queries = ["a", "b"]
        .map(|prefix| server.submit(&format!("INSERT INTO kv SELECT '{prefix}' || value, value FROM range(20000)")));
    eventually(|| Some(count(&server)).filter(|count| count % 20_000 == 0).expect("a part shows"), 40_000);
    assert_eq!(queries.map(|query| server.outcome(&query)["status"].clone()), ["FINISHED"; 2]);
    server.crash();
    assert_eq!(server.sql("SELECT count(*), sum(value) FROM kv"), json!([[40_000, 399_980_000]]));
}

#[test]
fn only_a_writer_inserts() {
    let server = secure_server(&[]);
    let admin = log_in(&server, "root");
    let [writer, reader] =
        ["writer", "reader"].map(|role| server.bearing(&key_for(&admin, role, json!({"role": role}))));
    writer.dataset("kv", "keyValueTable", json!({}));
    writer.sql("INSERT INTO kv VALUES ('a', 'b')");
    reader.try_submit("INSERT INTO kv VALUES ('c', 'd')").fails(403, "needs the role writer");
    reader.try_submit("EXPLAIN ANALYZE INSERT INTO kv VALUES ('c', 'd')").is(400);
    assert_eq!(reader.sql("SELECT * FROM kv"), json!([["a", "b"]]));
    assert!(server.under("/v1").get("/instances").is(401).value()["auth_uri"].is_array());
}
