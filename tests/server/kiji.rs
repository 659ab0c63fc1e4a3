use serde_json::{Value, json};

use crate::harness::{Client, Response, Server, eventually, lines, now_seconds};

pub const USERS: &str = "/instances/default/tables/users";
/// The document's example: the entity `[1298404763]`.
pub const ROW: &str = "/instances/default/tables/users/rows/9ee9800000004d64159b";
const UNLIMITED: u32 = i32::MAX as u32;

pub fn column(name: &str, schema: Value) -> Value {
    json!({"name": name, "column_schema": {"type": "INLINE", "value": schema.to_string()}})
}

pub fn layout() -> Value {
    let address = json!({"type": "record", "name": "Address", "fields": [{"name": "cityName", "type": "string"}, {"name": "zip", "type": ["null", "int"]}]});
    let visits = json!({"name": "visits", "column_schema": {"type": "COUNTER"}});
    let info = [
        column("name", json!("string")),
        column("email", json!("string")),
        column("age", json!("int")),
        column("home", address),
        visits,
    ];
    let group = |name: &str, max_versions: u32, ttl: u32, family: Value| json!({"name": name, "in_memory": false, "max_versions": max_versions, "ttl_seconds": ttl, "compression_type": "NONE", "families": [family]});
    json!({
        "name": "users", "version": "layout-1.1",
        "keys_format": {"encoding": "FORMATTED", "components": [{"name": "id", "type": "LONG"}]},
        "locality_groups": [
            group("default", 3, UNLIMITED, json!({"name": "info", "aliases": ["i"], "columns": info})),
            group("recent", UNLIMITED, 3600, json!({"name": "tags", "map_schema": {"type": "INLINE", "value": "\"long\""}})),
        ],
    })
}

pub fn start() -> (Server, Client) {
    let server = Server::start();
    let kiji = server.under("/v1");
    kiji.put(USERS, layout().to_string()).ok();
    (server, kiji)
}

pub fn escaped(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

#[track_caller]
pub fn assert_refused(response: Response, status: u16, cause: &str) {
    let error = response.is(status).value();
    assert!(
        error["status"] == status
            && error["exceptionName"].is_string()
            && error["exception"].as_str().unwrap().contains(cause),
        "{error}"
    );
}

/// The versions of a cell of the example row as `[timestamp, value]`.
#[track_caller]
pub fn versions(kiji: &Client, column: &str, query: &str) -> Value {
    let (family, qualifier) = column.split_once(':').unwrap();
    let row = kiji.get(&format!("{ROW}?cols={column}&{query}")).json();
    row["cells"][family][qualifier]
        .as_array()
        .into_iter()
        .flatten()
        .map(|version| json!([version["timestamp"], version["value"]]))
        .collect()
}

#[track_caller]
fn scan(kiji: &Client, query: &str) -> Vec<Value> {
    let text = kiji.get(&format!("{USERS}/rows?{query}")).ok().text();
    assert!(text.is_empty() || text.ends_with("\r\n"));
    text.split_terminator("\r\n").map(|row| row.parse().unwrap()).collect()
}

#[test]
fn instances_and_tables_are_listed_made_and_deleted() {
    let (server, kiji) = start();
    assert_eq!(kiji.get("").json(), json!({"service": "KijiREST", "resources": ["version", "instances"]}));
    assert_eq!(kiji.get("/version").json()["rest-version"], "0.1.0");
    assert_eq!(kiji.get("/instances/default/tables").json(), json!([{"name": "users", "uri": format!("/v1{USERS}")}]));
    assert_eq!(kiji.get("/instances/default").json()["layout_version"], "system-1.0");
    assert_eq!(server.pluck("/datasets", "name"), json!(["users"]));
    server.put("/tables/users/rows/r", r#"{"c": "v"}"#).fails(400, "its rows are under /v1");

    assert_refused(kiji.get("/instances/shop/tables"), 403, "instance shop does not exist");
    assert_refused(kiji.get("/instances/shop/tables/users/rows"), 404, "shop does not exist");
    kiji.put("/instances/shop", "").ok();
    assert_eq!(kiji.pluck("/instances", "uri"), json!(["/v1/instances/default", "/v1/instances/shop"]));
    assert_refused(kiji.get("/instances/shop/tables/users"), 404, "no table users");
    kiji.delete("/instances/shop").ok();
    assert_refused(kiji.delete("/instances/default"), 409, "can't be deleted");

    server.put("/tables/plain", "").ok();
    assert_refused(kiji.delete("/instances/default/tables/plain"), 404, "no table plain");
    kiji.put(&format!("{ROW}?info:name=a&timestamp=1"), "").ok();
    kiji.delete(USERS).ok();
    kiji.put(USERS, layout().to_string()).ok();
    assert_eq!(kiji.get(ROW).json()["cells"], json!({}));
    assert_refused(kiji.post(USERS, ""), 405, "takes GET");
    assert_refused(kiji.get("/nothing"), 404, "no route");
}

#[test]
fn the_timestamp_and_schema_of_a_column_that_is_not_put_are_ignored() {
    let (_server, kiji) = start();
    let put =
        kiji.put(&format!("{ROW}?info:name=Ada&timestamp=5&timestamp.info:email=7&schema.info:age=%22long%22"), "");
    let cells = json!({"info": {"name": [{"timestamp": 5, "value": "Ada"}]}});
    assert_eq!([&put.json()["cells"], &kiji.get(ROW).json()["cells"]], [&cells; 2]);
    assert_refused(kiji.put(&format!("{ROW}?timestamp=5&timestamp.info:email=7"), ""), 400, "at least one cell");
}

#[test]
fn the_documents_examples_work() {
    let (_server, kiji) = start();
    assert_eq!(
        kiji.get(&format!("{USERS}/entityId?eid=[1298404763]")).json(),
        json!({"rowKey": "9ee9800000004d64159b"})
    );
    let put = kiji.put(&format!("{ROW}?info:name=John%20Smith&info:email=john.smith@mail.com&timestamp=0&timestamp.info:email=7&schema.info:name=%22string%22"), "");
    let cells = json!({"info": {"email": [{"timestamp": 7, "value": "john.smith@mail.com"}], "name": [{"timestamp": 0, "value": "John Smith"}]}});
    let row = json!({"entityId": "[1298404763]", "rowKey": "9ee9800000004d64159b", "cells": cells});
    assert_eq!(
        put.json(),
        json!({"entityId": row["entityId"], "rowKey": row["rowKey"], "cells": cells, "target": format!("/v1{ROW}")})
    );
    assert_eq!(kiji.get(ROW).json(), row);
    assert_eq!(kiji.get(&format!("{ROW}?cols=i:name,info:email,unknown")).json(), row);
    assert_eq!(scan(&kiji, "eid=[1298404763]&start_rk=ff&limit=0"), [row]);

    let posted = kiji.post(
        &format!("{USERS}/rows"),
        r#"{"entityId": "[12345]", "cells": {"info": {"name": [{"timestamp": 1, "value": "Jane Smith"}]}}}"#,
    );
    assert_eq!(
        posted.json(),
        json!({"entityId": "[12345]", "targets": [format!("/v1{USERS}/rows/44018000000000003039")]})
    );
    let ids = |query| scan(&kiji, query).iter().map(|row| row["entityId"].clone()).collect::<Value>();
    assert_eq!(ids(""), json!(["[12345]", "[1298404763]"]));
    assert_eq!(ids("start_rk=9ee9800000004d64159b&end_rk=fca9800000004d64159c"), json!(["[1298404763]"]));
    assert_eq!(ids("end_rk=9ee9800000004d64159b"), json!(["[12345]"]));
    assert_eq!(ids("cols=info:email&limit=1"), json!(["[1298404763]"]));
}

#[test]
fn versions_are_limited_in_number_and_age() {
    let (_server, kiji) = start();
    for timestamp in [20, 10, 40, 30, 5, 30] {
        kiji.put(&format!("{ROW}?info:age={timestamp}&timestamp={timestamp}"), "").ok();
    }
    let ages = |query| versions(&kiji, "info:age", query);
    assert_eq!(ages(""), json!([[40, 40]]));
    let answer = kiji.put(&format!("{ROW}?i:age=30&info:visits=2&tags:expired=1&timestamp=30"), "").json();
    let newest = json!({"age": [{"timestamp": 40, "value": 40}], "visits": [{"timestamp": 30, "value": 2}]});
    assert_eq!(answer["cells"], json!({"info": newest}));
    assert_eq!(ages("versions=all"), json!([[40, 40], [30, 30], [20, 20]]));
    assert_eq!(ages("timerange=0..40&versions=1"), json!([[30, 30]]));
    assert_eq!(ages("timerange=30..&versions=9"), json!([[40, 40], [30, 30]]));
    assert_eq!(ages("timerange=..20&versions=all"), json!([]));
    kiji.delete(&format!("{ROW}?cols=info:age&timerange=35..")).ok();
    assert_eq!(ages("versions=all"), json!([[30, 30], [20, 20]]));

    let now_ms = now_seconds() * 1000;
    kiji.put(&format!("{ROW}?tags:old=1&tags:a:b=2&timestamp={now_ms}&timestamp.tags:old={}", now_ms - 3_601_000), "")
        .ok();
    assert_eq!(
        kiji.get(&format!("{ROW}?cols=tags")).json()["cells"],
        json!({"tags": {"a:b": [{"timestamp": now_ms, "value": 2}]}})
    );
    kiji.delete(&format!("{ROW}?cols=tags")).ok();
    assert_eq!((versions(&kiji, "tags:a:b", ""), ages("")), (json!([]), json!([[30, 30]])));
    kiji.delete(&format!("{USERS}/rows?eid=[1298404763]")).ok();
    assert_eq!(scan(&kiji, "versions=all"), [(); 0].map(|()| json!(0)));
}

#[test]
fn values_are_checked_and_a_bad_one_writes_nothing() {
    let (_server, kiji) = start();
    let home = escaped(r#"{"cityName": "Oslo", "zip": {"int": 150}}"#);
    kiji.put(&format!("{ROW}?info:name=123&info:home={home}&info:visits=9007199254740993&timestamp=1"), "").ok();
    let short = escaped(
        r#"{"type":"record","name":"Address","fields":[{"name":"cityName","type":"string"},{"name":"zip","type":"int"}]}"#,
    );
    kiji.put(
        &format!(
            "{ROW}?info:home={}&schema.info:home={short}&timestamp=2",
            escaped(r#"{"cityName": "Rome", "zip": 1}"#)
        ),
        "",
    )
    .ok();
    assert_eq!(versions(&kiji, "info:name", ""), json!([[1, "123"]]));
    assert_eq!(versions(&kiji, "info:visits", "versions=all"), json!([[1, 9_007_199_254_740_993_i64]]));
    assert_eq!(
        versions(&kiji, "info:home", "versions=2"),
        json!([[2, {"cityName": "Rome", "zip": 1}], [1, {"cityName": "Oslo", "zip": 150}]])
    );

    let before = scan(&kiji, "versions=all");
    for (query, cause) in [
        ("info:age=x&timestamp=9", "column info:age: expected int"),
        ("info:age=2147483648&timestamp=9", "expected int"),
        ("info:home=%7B%7D&timestamp=9", "field cityName"),
        ("info:visits=1.5&timestamp=9", "counter"),
        ("info:nothing=1&timestamp=9", "no column"),
        ("tags:=1&timestamp=9", "needs a qualifier"),
        ("info:age=1&schema.info:age=%22long%22&timestamp=9", "can't read the given one"),
        ("info:age=1&schema.info:age=int&timestamp=9", "not an Avro schema"),
        ("timestamp.info:email=1&timestamp.info:email=2&timestamp=9", "given twice"),
        ("timestamp=-1", "whole number"),
        ("info:age=1", "timestamp is missing"),
    ] {
        assert_refused(kiji.put(&format!("{ROW}?info:email=e&{query}"), ""), 400, cause);
    }
    assert_refused(kiji.put(&format!("{ROW}?timestamp=1"), ""), 400, "at least one cell");
    assert_refused(kiji.put(&format!("{USERS}/rows/00ff?info:age=1&timestamp=1"), ""), 400, "not the row key");
    let row = |id: &str, version: Value| json!({"entityId": id, "cells": {"info": {"age": [version]}}});
    for (bad, cause) in [
        (row("[2]", json!({"value": true})), "row 2: dataset users, column info:age"),
        (row("[2]", json!({"value": 1, "timestamp": -1})), "timestamp"),
        (row("['a']", json!({"value": 1})), "64-bit integer"),
        (json!({"cells": {}}), "entityId"),
    ] {
        assert_refused(
            kiji.post(&format!("{USERS}/rows"), json!([row("[1]", json!({"value": 1})), bad]).to_string()),
            400,
            cause,
        );
    }
    for query in ["cols=nothing", "cols=", "timerange=5"] {
        kiji.delete(&format!("{ROW}?{query}")).is(400);
    }
    assert_eq!(scan(&kiji, "versions=all"), before);
    for query in [
        "cols=nothing",
        "versions=0",
        "versions=x",
        "timerange=..",
        "timerange=5..5",
        "limit=-2",
        "start_rk=xyz",
        "eid=[1",
    ] {
        kiji.get(&format!("{USERS}/rows?{query}")).is(400);
    }
    assert_refused(kiji.get(&format!("{USERS}/rows/abc")), 400, "hexadecimal");
}

#[test]
fn a_scan_streams_many_pages_and_can_be_posted_back() {
    let (_server, kiji) = start();
    let text = format!("two\r\nlines {}", "x".repeat(500));
    let rows = (0..1500).map(|id| json!({"entityId": [id], "cells": {"info": {"name": [{"timestamp": 1, "value": text}, {"value": "new"}], "age": [{"value": "7"}]}}}));
    assert_eq!(kiji.post(&format!("{USERS}/rows"), lines(rows)).json()["targets"].as_array().unwrap().len(), 1500);
    let all = scan(&kiji, "limit=-1&versions=all");
    assert!(all.len() == 1500 && all.is_sorted_by(|a, b| a["rowKey"].as_str() < b["rowKey"].as_str()));
    assert_eq!((scan(&kiji, "").len(), &scan(&kiji, "limit=1200&versions=2")[..]), (100, &all[..1200]));

    kiji.put("/instances/copy", "").ok();
    let copy = "/instances/copy/tables/users";
    kiji.put(copy, kiji.get(USERS).ok().body).ok();
    let dump = kiji.get(&format!("{USERS}/rows?limit=-1&versions=all")).text();
    kiji.post(&format!("{copy}/rows"), crate::harness::utf16(&dump)).ok();
    assert!(kiji.get(&format!("{copy}/rows?limit=-1&versions=all")).text() == dump);
}

#[test]
fn programs_use_a_kiji_table_in_their_transactions() {
    let mut server = Server::running(&format!(
        r#"export default {{ name: "A", streams: ["in"], datasets: {{ users: {{ type: "kijiTable", properties: {{ layout: {} }} }}, report: "keyValueTable" }},
        flows: {{ F: {{ flowlets: {{ f: {{ from: "stream:in", retries: 0, process(event, ctx) {{
          ctx.dataset("users").increment(1298404763, "info:visits");
          ctx.dataset("users").put([1298404763], "info:age", event.json());
        }} }} }} }} }},
        mapreduce: {{ M: {{ input: "dataset:users", map([id], columns, ctx) {{
          ctx.dataset("report").put(id, JSON.stringify(columns));
          ctx.dataset("users").put(id, "info:name", "seen", {{ timestamp: 5 }});
        }} }} }},
        procedures: {{ P: {{ methods: {{ run: (args, ctx) => {{ const users = ctx.dataset("users"); return eval(args.code); }} }} }} }} }};"#,
        layout()
    ));
    let kiji = server.under("/v1");
    server.post("/streams/in/batch", "1\n2\n\"bad\"\n3\n4").ok();
    server.crash();
    eventually(|| versions(&kiji, "info:visits", "")[0][1].clone(), 4);
    let eval = |code: &str| server.call("run", json!({"code": code}));
    assert_eq!(
        eval(r#"users.versions(1298404763, "info:age").map((version) => version.value)"#).json(),
        json!([4, 3, 2])
    );
    assert_eq!(server.run_to_end("/apps/A/mapreduce/M", "")["status"], "STOPPED");
    assert_eq!(server.rows("report", ""), json!({"1298404763": {"c": r#"{"info:age":4,"info:visits":4}"#}}));
    assert_eq!(versions(&kiji, "info:name", ""), json!([[5, "seen"]]));

    assert_eq!(eval(r#"users.put(2n ** 60n, { "tags:a": 2n ** 60n, "info:name": "n" }); users.get(2n ** 60n, "tags:a") === 2n ** 60n"#).json(), true);
    assert_eq!(
        eval(r#"users.scan({ prefix: [2n ** 60n], columns: ["info"] })"#).json(),
        json!([{"entityId": [1_i64 << 60], "columns": {"info:name": "n"}}])
    );
    assert_eq!(
        eval(r#"try { users.put(7, { "info:name": "n", "info:age": "x" }); } catch {} users.getRow(7)"#).json(),
        json!({})
    );
    assert_eq!(
        eval(r#"users.delete(2n ** 60n); [users.scan().length, users.get(2n ** 60n, "info:name")]"#).json(),
        json!([1, null])
    );
    eval(r#"users.increment(1, "info:age")"#).fails(500, "not a COUNTER");
    assert_refused(kiji.delete(USERS), 409, "in use");
}
