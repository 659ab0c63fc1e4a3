use serde_json::json;

use crate::harness::{JsRepl, Server};

fn with_table(name: &str) -> Server {
    let server = Server::start();
    server.put(&format!("/tables/{name}"), "").ok();
    server
}

#[test]
fn a_table_is_created_once_and_never_over_another_type() {
    let server = with_table("mytable");
    server.put("/tables/mytable/rows/status", r#"{"x": "y"}"#).ok();
    server.put("/tables/mytable", "").ok();
    assert_eq!(server.get("/tables/mytable/rows/status").json(), json!({"x": "y"}));
    server.put("/data/datasets/kv", r#"{"typeName": "keyValueTable"}"#).ok();
    server.put("/tables/kv", "").fails(409, "keyValueTable");
    server.put("/tables/a:b", "").fails(400, "not a valid dataset name");
    for (method, path) in
        [("GET", "rows/r"), ("PUT", "rows/r"), ("DELETE", "rows/r"), ("POST", "rows/r/increment"), ("GET", "rows")]
    {
        server
            .request(method, &format!("/tables/none/{path}"), &[], r#"{"x": "1"}"#)
            .fails(404, "dataset none does not exist");
    }
    server.post("/tables/mytable", "").fails(405, "takes PUT");
}

#[test]
fn columns_are_chosen_by_list_or_range_for_reads_and_deletes() {
    let mut server = with_table("mytable");
    server.put("/tables/mytable/rows/status", r#"{ "x": "y", "y": "a", "z": "1" }"#).ok();
    server.crash();
    assert_eq!(server.get("/tables/mytable/rows/status").json(), json!({"x": "y", "y": "a", "z": "1"}));
    for list in ["x,y", "y%2Cx,none,x"] {
        assert_eq!(
            server.get(&format!("/tables/mytable/rows/status?columns={list}")).json(),
            json!({"x": "y", "y": "a"})
        );
    }
    let row = "/tables/mytable/rows/r";
    let columns = |query: &str| match server.get(&format!("{row}?{query}")) {
        response if response.status == 204 => String::new(),
        response => response.json().as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(" "),
    };
    for (query, chosen, others) in [
        ("start=c5", "c5 c6", "c1 c2"),
        ("stop=c5", "c1 c2", "c5 c6"),
        ("start=c2&stop=c5", "c2", "c1 c5 c6"),
        ("columns=c1,c6", "c1 c6", "c2 c5"),
        ("start=c6&stop=c1", "", "c1 c2 c5 c6"),
        ("", "c1 c2 c5 c6", ""),
    ] {
        server.put(row, r#"{"c1": "", "c2": "", "c5": "", "c6": ""}"#).ok();
        assert_eq!(columns(query), chosen);
        assert_eq!(columns("limit=3"), "c1 c2 c5");
        server.delete(&format!("{row}?{query}")).ok();
        assert_eq!(columns(""), others, "{query}");
    }
    for (query, cause) in [
        ("columns=x&start=a", "either columns, or start and stop"),
        ("columns=x,,y", "a name is empty"),
        ("columns=", "a name is empty"),
        ("start=a&start=b", "given twice"),
        ("colums=x", "unknown parameter"),
        ("encoding=rot13", "ascii, hex, url or base64"),
        ("counter=perhaps", "true or false"),
    ] {
        for method in ["GET", "DELETE"] {
            server.request(method, &format!("/tables/mytable/rows/status?{query}"), &[], "").fails(400, cause);
        }
    }
    assert_eq!(server.rows("mytable", ""), json!({"status": {"x": "y", "y": "a", "z": "1"}}));
}

#[test]
fn a_bad_write_changes_nothing() {
    let server = with_table("t");
    let long = json!({"a": "1", "k".repeat(20_000): "2"}).to_string();
    for (query, body, cause) in [
        ("", "{", "JSON object"),
        ("", "", "it is empty"),
        ("", "{}", "names no column"),
        ("", r#"["a"]"#, "JSON object"),
        ("", r#"{"a": "1", "b": 2}"#, "expected a string"),
        ("", r#"{"a": "1", "b": "é"}"#, "is not ASCII"),
        ("", &long, "the limit is 16384"),
        ("?encoding=hex", r#"{"61": "61", "62": "6"}"#, "is not hex"),
        ("?counter=true", r#"{"a": "1", "b": "one"}"#, "not a 64-bit integer"),
    ] {
        server.put(&format!("/tables/t/rows/61{query}"), body).fails(400, cause);
    }
    server.put("/tables/t/rows/zz?encoding=hex", r#"{"61": "61"}"#).fails(400, "the row: \"zz\" is not hex");
    assert_eq!(server.rows("t", ""), json!({}));
}

#[test]
fn increments_are_atomic() {
    let server = with_table("mytable");
    let increment = |body: &str| server.post("/tables/mytable/rows/status/increment", body);
    server.put("/tables/mytable/rows/status?counter=true", r#"{"x": "4"}"#).ok();
    server.put("/tables/mytable/rows/status", r#"{"text": "abc"}"#).ok();
    assert_eq!(increment(r#"{ "x": 1, "y": 7 }"#).json(), json!({"x": 5, "y": 7}));
    increment(r#"{"x": 1, "text": 1}"#).fails(400, "not an 8-byte counter");
    increment(r#"{"x": 1, "y": 9223372036854775807}"#).fails(400, "overflows");
    for body in [r#"{"x": "1"}"#, r#"{"x": 1.5}"#, r#"{"x": 9223372036854775808}"#, "{", "{}"] {
        assert_eq!(increment(body).status, 400, "{body}");
    }
    let client = server.client();
    let mut seen: Vec<_> = std::thread::scope(|scope| {
        let add = || client.post("/tables/mytable/rows/status/increment", r#"{"x": 1}"#).json()["x"].as_i64().unwrap();
        let threads: Vec<_> = (0..8).map(|_| scope.spawn(move || (0..25).map(|_| add()).collect::<Vec<_>>())).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    seen.sort_unstable();
    assert_eq!(seen, (6..206).collect::<Vec<_>>());
    assert_eq!(
        server.get("/tables/mytable/rows/status?counter=1").json(),
        json!({"text": "abc", "x": "205", "y": "7"})
    );
}

#[test]
fn one_encoding_applies_to_every_key_and_value() {
    let server = with_table("counters");
    server.post("/tables/counters/rows/a/increment", r#"{"x":42}"#).ok();
    for (path, expected) in [
        ("a?columns=x", json!({"x": "\0\0\0\0\0\0\0*"})),
        ("a?columns=x&encoding=ascii", json!({"x": "\0\0\0\0\0\0\0*"})),
        ("61?columns=78&encoding=hex", json!({"78": "000000000000002a"})),
        ("YQ?encoding=base64", json!({"eA": "AAAAAAAAACo"})),
        ("a?encoding=url", json!({"x": "%00%00%00%00%00%00%00%2A"})),
        ("a?columns=x&counter=true", json!({"x": "42"})),
        ("61?encoding=hex&counter=true", json!({"78": "42"})),
    ] {
        assert_eq!(server.get(&format!("/tables/counters/rows/{path}")).json(), expected, "{path}");
    }
    assert_eq!(
        server.post("/tables/counters/rows/61/increment?encoding=hex", r#"{"78": -43}"#).json(),
        json!({"78": -1})
    );

    let hex: String = (0..=255).map(|byte| format!("{byte:02x}")).collect();
    let url: String = (0..=255).map(|byte| format!("%{byte:02X}")).collect();
    server.put(&format!("/tables/counters/rows/{url}?encoding=url"), json!({&url: url}).to_string()).ok();
    assert_eq!(server.get(&format!("/tables/counters/rows/{hex}?encoding=hex")).json(), json!({&hex: hex}));
    let read = server.get(&format!("/tables/counters/rows/{url}?encoding=url&columns=x,{url}")).json();
    server.put("/tables/counters/rows/a%3Ab?encoding=url", read.to_string()).ok();
    assert_eq!(server.get("/tables/counters/rows/613A62?encoding=hex").json(), json!({&hex: hex}));
}

#[test]
fn a_scan_is_paged_by_its_cursor() {
    let server = with_table("t");
    for row in ["a1", "a2", "a3", "b1", "%FF"] {
        server.put(&format!("/tables/t/rows/{row}?encoding=url"), r#"{"x": "1", "y": "2"}"#).ok();
    }
    let pages = |query: &str| {
        let (mut pages, mut cursor) = (Vec::new(), json!(""));
        while let Some(from) = cursor.as_str() {
            let page = server.get(&format!("/tables/t/rows?cursor={from}&{query}")).json();
            assert!(page["rows"].as_array().unwrap().iter().all(|row| row["columns"] == json!({"x": "1", "y": "2"})));
            pages.push(
                page["rows"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|row| row["row"].as_str().unwrap())
                    .collect::<Vec<_>>()
                    .join(" "),
            );
            cursor = page["next"].clone();
        }
        pages
    };
    assert_eq!(pages("limit=2"), ["a1 a2", "a3 b1", "ÿ"]);
    assert_eq!(pages("limit=2&prefix=a&start=a2"), ["a2 a3"]);
    assert_eq!(pages("stop=a1"), [""]);
    for (query, cause) in [("limit=0", "from 1 to 10000"), ("limit=10001", "from 1 to 10000"), ("cursor=*", "cursor")] {
        server.get(&format!("/tables/t/rows?{query}")).fails(400, cause);
    }
}

#[test]
fn programs_and_table_routes_see_the_same_cells_under_the_same_rules() {
    let repl = JsRepl::start(&[]);
    let server = &repl.0;
    repl.gives("table.put('r', 'text', 'café'); table.increment('r', 'n', 200); kv.put('k', 'v')", "null");
    assert_eq!(server.get("/tables/table/rows/r?counter=true").json(), json!({"n": "200", "text": "café"}));
    assert_eq!(server.get("/tables/kv/rows/k").json(), json!({"c": "v"}));
    server.post("/tables/counters/rows/k/increment", r#"{"c": 3}"#).ok();
    repl.gives("counters.getCounter('k')", "3");
    server.put("/tables/kv/rows/k", r#"{"other": "v"}"#).fails(400, "its only column is \"c\"");
    server.put("/tables/orders/rows/k", r#"{"c": "{}"}"#).fails(400, "field user");
    server.put("/tables/counters/rows/k", r#"{"c": "three"}"#).fails(400, "not an 8-byte counter");
}

#[test]
fn a_row_that_is_larger_than_a_page_continues_on_the_next() {
    let server = with_table("t");
    for (row, column) in [("a", "x"), ("a", "y"), ("a", "z"), ("b", "x")] {
        server.put(&format!("/tables/t/rows/{row}"), json!({column: "v".repeat(3 << 20)}).to_string()).ok();
    }
    let cells = |page: &serde_json::Value| {
        let of_row = |row: &serde_json::Value| {
            json!([row["row"], row["columns"].as_object().unwrap().keys().collect::<Vec<_>>()])
        };
        page["rows"].as_array().unwrap().iter().map(of_row).collect::<serde_json::Value>()
    };
    let first = server.get("/tables/t/rows").json();
    let second = server.get(&format!("/tables/t/rows?cursor={}", first["next"].as_str().unwrap())).json();
    assert_eq!((cells(&first), cells(&second)), (json!([["a", ["x", "y"]]]), json!([["a", ["z"]], ["b", ["x"]]])));
    assert_eq!(second["next"], json!(null));
    server.delete("/tables/t/rows/a?%63olumns=x,y").ok();
    assert_eq!(cells(&server.get("/tables/t/rows").json()), cells(&second));
}
