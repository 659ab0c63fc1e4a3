//! The table of limits, and the limits of the HTTP APIs, each at its bound and one past it.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{BINARY, Response, Server, eventually, gzip, now_seconds};
use crate::overload::{connect, status_of};
use crate::site::{Site, columns, merged, settings};
use crate::users::{log_in, secure_server};

/// Asserts that one past the bound is refused in these words, and then that the bound itself is taken.
#[track_caller]
pub fn assert_bound(bound: usize, status: u16, words: &str, send: impl Fn(usize) -> Response) {
    send(bound + 1).fails(status, words);
    let taken = send(bound);
    assert!(taken.status < 300, "{words}: {bound} got {} {:.500}", taken.status, taken.text());
}

pub fn text(bytes: usize) -> String {
    "x".repeat(bytes)
}

pub fn padded(body: &str, bytes: usize) -> String {
    format!("{body}{}", " ".repeat(bytes - body.len()))
}

pub fn nested(depth: usize) -> String {
    format!("{}0{}", "[".repeat(depth), "]".repeat(depth))
}

pub fn members(count: usize, value: Value) -> Value {
    (0..count).map(|number| (format!("m{number}"), value.clone())).collect()
}

/// A value of the table, like `10 MiB` or `5 minutes`, in bytes, milliseconds or pieces.
fn amount(shown: &str) -> Option<u64> {
    let (number, unit) = shown.split_once(' ').unwrap_or((shown, ""));
    let factor = match unit {
        "" => 1,
        "MiB" => 1 << 20,
        "GiB" => 1 << 30,
        "s" => 1000,
        "minutes" => 60_000,
        "hours" => 3_600_000,
        "day" | "days" => 86_400_000,
        _ => return None,
    };
    number.replace(',', "").parse::<u64>().ok().map(|number| number * factor)
}

#[test]
fn the_table_has_every_limit_setting_with_its_default() {
    let help = String::from_utf8(Command::new(BINARY).args(["serve", "--help"]).output().unwrap().stdout).unwrap();
    let mut defaults: BTreeMap<String, Option<u64>> = help
        .split("\n      --")
        .filter_map(|entry| entry.split_once(" <N>"))
        .map(|(flag, rest)| {
            let default = rest.split_once("[default: ").and_then(|(_, rest)| rest.split_once(']')?.0.parse().ok());
            (flag.replace('-', "_"), default)
        })
        .collect();
    assert_eq!(defaults.remove("port"), Some(Some(10_000)));
    // Their defaults depend on the machine, so the table has words for them.
    defaults.extend(["mapreduce_tasks", "disk_reserve_bytes"].map(|setting| (setting.to_owned(), None)));
    let mut documented = BTreeMap::new();
    for row in include_str!("../../docs/reference/limits.md").lines() {
        if let [_, _, value, setting, _, _] = row.split('|').map(str::trim).collect::<Vec<_>>()[..]
            && setting.starts_with('`')
        {
            let earlier = documented.insert(setting.trim_matches('`').to_owned(), amount(value));
            assert!(earlier.is_none(), "{setting} has two rows");
        }
    }
    for setting in defaults.keys().chain(documented.keys()) {
        assert_eq!(documented.get(setting), defaults.get(setting), "{setting} in the table, and in the help");
    }
}

#[test]
fn the_head_of_a_request_is_bounded() {
    let server = Server::start();
    let status = |target: &str, headers: &str| {
        status_of(&mut connect(&server, &format!("GET {target} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n")))
    };
    assert_eq!([96, 97].map(|count| status("/healthz", &"a: b\r\n".repeat(count - 1))), [200, 431]);
    assert_eq!([65_534, 65_535].map(|bytes| status(&format!("/healthz?{}", text(bytes - 9)), "")), [200, 400]);
    let head = |bytes: usize, end: &str| {
        let start = "GET /healthz HTTP/1.1\r\nHost: localhost\r\na: ";
        status_of(&mut connect(&server, &format!("{start}{}{end}", text(bytes - start.len() - end.len()))))
    };
    assert_eq!([head(128 << 10, "\r\n\r\n"), head(128 << 10, "\r\n\r")], [200, 431]);
}

#[test]
fn events_and_batches_are_bounded_and_a_refused_one_adds_nothing() {
    let server = Server::with(&["--event-bytes-max=10", "--batch-bytes-max=100"]);
    let ohara = server.under("/v0");
    server.put("/streams/s", "").ok();
    let with_header = |name: &str, bytes| server.request("POST", "/streams/s", &[(name, &text(bytes))], "x");
    let batch = |bytes: usize| format!("x{}", "\n".repeat(bytes - 1));
    assert_bound(10, 413, "event_bytes_max", |bytes| server.post("/streams/s", text(bytes)));
    assert_bound(10, 413, "line 1 is longer than 10 bytes", |bytes| server.post("/streams/s/batch", text(bytes)));
    assert_bound(100, 413, "batch_bytes_max", |bytes| server.post("/streams/s/batch", batch(bytes)));
    assert_bound(100, 413, "unpacks to more than 100", |bytes| server.post("/streams/s/batch", gzip(batch(bytes))));
    assert_bound(16_384, 400, "the limit is 16384", |bytes| with_header("X-Event-Key", bytes));
    assert_bound(32_768, 413, "the limit is 32768", |bytes| with_header("s.h", bytes - r#"{"h":""}"#.len()));
    assert_bound(255, 400, "1 to 255 bytes", |bytes| with_header("Idempotency-Key", bytes));
    assert_eq!(server.get("/streams/s/info").json()["events"], 7);

    ohara.topic("t", 1);
    let send = |body: String| ohara.post("/topics/t/events", body);
    assert_bound(10, 413, "row 2 has over 10 bytes", |bytes| send(json!([{}, {"a": text(bytes - 8)}]).to_string()));
    assert_bound(100, 413, "batch_bytes_max", |bytes| send(padded("{}", bytes)));
    assert_eq!(ohara.topic_rows("t"), [json!({}), json!({"a": "xx"}), json!({})]);
}

#[test]
fn bodies_that_configure_or_ask_are_bounded() {
    let (server, _) = crate::kiji::start();
    let root = server.under("");
    server.put("/streams/s", "").ok();
    let ack = format!("/v2/streams/s/consumers/{}/ack", server.post("/streams/s/consumer-id", "").ok().text());
    let layout = crate::kiji::layout().to_string().replace("users", "other");
    for (bound, method, path, body) in [
        (64 << 10, "PUT", "/v2/streams/s/config", r#"{"ttl": 5}"#),
        (128 << 10, "PUT", "/configuration/key", r#"{"value": "v"}"#),
        (256 << 10, "PUT", "/v1/instances/default/tables/other", &layout),
        (1 << 20, "POST", "/v2/metrics", "[]"),
        (2 << 20, "POST", &ack, r#"{"offsets": []}"#),
        #[cfg(feature = "sql")]
        (1 << 20, "POST", "/v2/data/queries", r#"{"query": "SELECT 1"}"#),
    ] {
        let words = format!("larger than {bound} bytes");
        assert_bound(bound, 413, &words, |bytes| root.request(method, path, &[], padded(body, bytes)));
    }
}

#[test]
fn names_and_parameters_are_bounded() {
    let server = Server::start();
    let root = server.under("");
    server.launch(&crate::harness::procedure_app(""));
    let read = format!("/v2/streams/out/consumers/{}/read", server.post("/streams/out/consumer-id", "").ok().text());
    server.post("/streams/out", "there is no need to wait").ok();
    for (bound, words, method, path) in [
        (60_000, "up to 60000", "POST", &*format!("{read}?waitMs=")),
        (10_000, "to 10000", "POST", &format!("{read}?limit=")),
        (86_400_000, "to 86400000", "POST", &format!("{read}?ackTimeoutMs=")),
        (10_000, "to 10000", "GET", "/v2/tables/table/rows?limit="),
        (10_000, "to 10000", "GET", "/v2/apps/A/procedures/P/logs/next?max="),
        (100_000, "the limit is 100000", "GET", &format!("/v2/metrics/reactor/a?end={}&count=", now_seconds())),
        (1000, "1000", "GET", "/services?limit="),
    ] {
        assert_bound(bound, 400, words, |number| root.request(method, &format!("{path}{number}"), &[], ""));
    }
    for path in ["/v2/streams/", "/v2/tables/", "/v3/namespaces/"] {
        assert_bound(128, 400, "1 to 128", |bytes| root.put(&format!("{path}{}", text(bytes)), ""));
    }
    assert_bound(16_384, 400, "the limit is 16384", |bytes| server.get(&format!("/tables/table/rows/{}", text(bytes))));
    assert_bound(1000, 400, "the limit is 1000", |count| {
        server.post("/metrics", json!(vec!["/reactor/a?aggregate=true"; count]).to_string())
    });
    assert_bound(64, 400, "64", |count| {
        server.put("/system/services/metrics/instances", json!({"instances": count}).to_string())
    });
}

#[test]
fn a_small_write_cannot_become_a_huge_transaction() {
    let server = Server::with(&["--call-bytes-max=10000"]);
    let (row, kiji) = (format!("/tables/t/rows/{}", text(1000)), server.under("/v1"));
    server.put("/tables/t", "").ok();
    let names = |count| (0..count).map(|number| format!("m{number}")).collect::<Vec<_>>().join(",");
    assert_bound(10, 413, "call_bytes_max", |count| server.put(&row, members(count, json!("v")).to_string()));
    assert_eq!(server.get(&format!("{row}?columns={}", names(11))).json(), members(10, json!("v")));
    assert_bound(10, 413, "call_bytes_max", |count| server.delete(&format!("{row}?columns={}", names(count))));
    assert_bound(10, 413, "call_bytes_max", |count| {
        server.post(&format!("{row}/increment"), members(count, json!(1)).to_string())
    });
    assert_eq!(server.get(&format!("{row}?columns=m0,m10&counter=true")).json(), json!({"m0": "1"}));

    let ohara = server.under("/v0");
    ohara.topic("in", 1);
    ohara.produce("in", [11, 10].map(|count| merged([json!({"key": "k".repeat(1000)}), members(count, json!("v"))])));
    let sink = ohara
        .connect(merged([settings("dataset-sink", "in"), json!({"dataset.name": "t", "dataset.key.column": "key"})]));
    eventually(|| server.rows("t", "&prefix=k"), json!({"k".repeat(1000): members(10, json!("v"))}));
    assert!(ohara.get(&format!("{sink}/dead-letters")).ok().text().contains("call_bytes_max"));

    kiji.put(crate::kiji::USERS, crate::kiji::layout().to_string()).ok();
    let rows = format!("{}/rows", crate::kiji::USERS);
    // A cell takes 10 bytes for the row's key, 9 for the column's name, and its value with the quotes.
    let row =
        |id: usize, bytes: usize| json!({"entityId": [id], "cells": {"info": {"name": [{"value": text(bytes - 21)}]}}});
    assert_bound(10_000, 413, "call_bytes_max", |bytes| {
        kiji.post(&rows, json!([row(bytes, 5000), row(0, bytes - 5000)]).to_string())
    });
    assert_eq!(kiji.get(&rows).ok().text().lines().count(), 2);
    kiji.post(&rows, json!({"entityId": [1], "cells": {text(129): {}}}).to_string()).fails(400, "over 128 bytes");
}

#[test]
fn json_is_bounded_in_depth_and_in_values() {
    let (server, kiji) = crate::kiji::start();
    let (ohara, rows) = (server.under("/v0"), format!("{}/rows", crate::kiji::USERS));
    server.put("/tables/t", "").ok();
    ohara.topic("t", 1);
    let wide = |values: usize| format!(r#"{{"a,[\"{{":[{}0]}}"#, "0,".repeat(values - 2));
    assert_bound(1_000_000, 413, "the limit is 1000000", |values| ohara.post("/topics/t/events", wide(values)));
    kiji.post(&rows, wide(1_000_001)).fails(413, "the limit is 1000000");
    server.put("/tables/t/rows/r", wide(1_000_001)).fails(413, "the limit is 1000000");

    assert_bound(127, 400, "recursion limit", |depth| {
        server.under("").put("/configuration/key", format!(r#"{{"value": "v", "more": {}}}"#, nested(depth - 1)))
    });
    let table = |name: &str, schema: String| {
        let mut layout = crate::kiji::layout();
        layout["name"] = name.into();
        layout["locality_groups"][1]["families"][0]["map_schema"]["value"] = schema.into();
        kiji.put(&format!("/instances/default/tables/{name}"), layout.to_string())
    };
    assert_bound(127, 400, "recursion limit", |depth| {
        table("deep", format!(r#"{}"int"{}"#, r#"{"type":"array","items":"#.repeat(depth), "}".repeat(depth)))
    });
    assert_bound(30, 400, "more than 30 deep", |depth| {
        let value = nested(depth + 1).replace('0', "");
        let row = format!(r#"{{"entityId": [1], "cells": {{"tags": {{"a": [{{"value": {value}}}]}}}}}}"#);
        kiji.post("/instances/default/tables/deep/rows", row)
    });
}

#[test]
fn a_kiji_layout_is_bounded() {
    let (_server, kiji) = crate::kiji::start();
    assert_bound(1000, 400, "may have 1000 columns", |count| {
        let mut layout = crate::kiji::layout();
        layout["name"] = "wide".into();
        let columns = (1..count).map(|number| crate::kiji::column(&format!("c{number}"), json!("int")));
        layout["locality_groups"][0]["families"][0]["columns"] = columns.collect();
        kiji.put("/instances/default/tables/wide", layout.to_string())
    });
}

#[test]
fn a_kiji_columns_schemas_are_bounded() {
    let (_server, kiji) = crate::kiji::start();
    let evolve = |number: usize| {
        let field = json!({"name": format!("f{number}"), "type": "int", "default": 0});
        let mut layout = crate::kiji::layout();
        layout["name"] = "changing".into();
        layout["locality_groups"][0]["families"][0]["columns"] =
            json!([crate::kiji::column("c", json!({"type": "record", "name": "R", "fields": [field]}))]);
        kiji.put("/instances/default/tables/changing", layout.to_string())
    };
    (0..256).for_each(|number| drop(evolve(number).ok()));
    evolve(256).fails(409, "256 schemas");
}

#[test]
fn the_prometheus_page_shows_a_streams_newest_consumer_groups() {
    let server = Server::start();
    server.put("/streams/s", "").ok();
    let ids: Vec<_> = (0..101).map(|_| server.post("/streams/s/consumer-id", "").ok().text()).collect();
    let page = server.under("").get("/metrics").ok().text();
    let unshown: Vec<_> = ids.iter().filter(|id| !page.contains(&format!("consumer=\"{}\"", id.trim()))).collect();
    assert_eq!(unshown, [&ids[0]]);
}

#[test]
fn each_kind_of_entity_is_bounded_and_a_deleted_one_frees_capacity() {
    let server = secure_server(&["--entities-max=2"]);
    let admin = log_in(&server, "root");
    let app = |name: &str, more: &str| format!("export default {{ name: '{name}', {more} }};");
    admin.put("/v2/apps/a", app("a", "streams: ['a', 'b', 'c']")).fails(409, "2 streams and topics (entities_max)");
    assert_eq!([admin.get("/v2/apps").json(), admin.get("/v2/streams").json()], [json!([]), json!([])]);
    admin.put("/v3/users/a", r#"{"role": "reader"}"#).ok();
    admin.put("/v3/users/b", r#"{"role": "reader"}"#).fails(409, "2 users (entities_max)");
    for (kind, collection) in [
        ("namespaces", "/v3/namespaces"),
        ("streams and topics", "/v2/streams"),
        ("datasets", "/v2/data/datasets"),
        ("applications", "/v2/apps"),
    ] {
        let put = |name: &str| {
            let body = match kind {
                "applications" => app(name, ""),
                "datasets" => r#"{"typeName": "table"}"#.to_owned(),
                _ => String::new(),
            };
            admin.put(&format!("{collection}/{name}"), body)
        };
        ["a", "b"].into_iter().for_each(|name| drop(put(name).ok()));
        put("c").fails(409, &format!("2 {kind} (entities_max)"));
        admin.delete(&format!("{collection}/c")).is(404);
        admin.delete(&format!("{collection}/a")).ok();
        put("c").ok();
    }
    admin.put("/v2/streams/c", "").ok();
    admin.put("/v1.0/tenant/configuration/key", r#"{"value": "v"}"#).fails(400, "2 namespaces (entities_max)");
    admin.post("/v0/topics", r#"{"name": "t"}"#).fails(400, "entities_max");
    for (kind, collection, body) in [
        ("connectors", "/v0/connectors", json!({"connector.class": "perf-source"})),
        ("pipelines", "/v0/pipelines", json!({"name": "p"})),
        ("connections", "/v0/hdfs", json!({"name": "h", "uri": "hdfs://127.0.0.1:1"})),
    ] {
        (0..2).for_each(|_| drop(admin.post(collection, body.to_string()).ok()));
        admin.post(collection, body.to_string()).fails(400, &format!("2 {kind} (entities_max)"));
        assert_eq!(admin.get(collection).json().as_array().unwrap().len(), 2);
    }
}

#[test]
fn a_streams_views_are_bounded() {
    let server = Server::start();
    server.put("/streams/s", "").ok();
    let put = |number: usize| server.put(&format!("/streams/s/views/v{number}"), r#"{"format": "text"}"#);
    (0..100).for_each(|number| drop(put(number).ok()));
    put(100).fails(409, "100 views, the limit");
    put(99).ok();
    assert_eq!(server.get("/streams/s/views").json().as_array().unwrap().len(), 100);
}

#[test]
fn what_a_user_has_is_bounded() {
    let server = secure_server(&[]);
    let admin = log_in(&server, "root");
    assert_bound(128, 400, "up to 128", |bytes| {
        admin.put(&format!("/v3/users/{}", text(bytes)), r#"{"role": "reader"}"#)
    });
    assert_bound(1024, 400, "1 to 1024 bytes", |bytes| {
        admin.put("/v3/users/u", json!({"role": "reader", "password": text(bytes)}).to_string())
    });
    let add_key = |bytes| admin.post("/v3/users/u/keys", json!({"description": text(bytes)}).to_string());
    assert_bound(256, 400, "longer than 256 bytes", add_key);
    (1..100).for_each(|_| drop(add_key(1).ok()));
    add_key(1).fails(409, "100 API keys, the limit");
    assert_eq!(admin.get("/v3/users/u/keys").json().as_array().unwrap().len(), 100);
}

#[test]
fn what_the_registry_holds_is_bounded() {
    let (_server, registry) = crate::registry::start(&[]);
    type Fields = fn(usize) -> Value;
    let cases: [(usize, Fields); 7] = [
        (65, |chars| json!({"id": text(chars)})),
        (120, |seconds| json!({"heartbeat_timeout": seconds})),
        (10, |count| json!({"tags": (0..count).map(|number| number.to_string()).collect::<Value>()})),
        (55, |chars| json!({"tags": [text(chars)]})),
        (20, |count| json!({"metadata": members(count, json!("v"))})),
        (255, |chars| json!({"metadata": {text(chars): "v"}})),
        (255, |chars| json!({"metadata": {"k": text(chars)}})),
    ];
    for (number, (bound, fields)) in cases.into_iter().enumerate() {
        let service = json!({"id": format!("service{number}"), "heartbeat_timeout": 120});
        assert_bound(bound, 400, &format!(" {bound}"), |size| {
            registry.post("/services", merged([service.clone(), fields(size)]).to_string())
        });
    }
    assert_bound(1024, 400, "and 1024 characters", |chars| {
        registry.put("/configuration/key", json!({"value": text(chars)}).to_string())
    });
    assert_bound(60, 400, "up to 60", |seconds| registry.get(&format!("/events?wait={seconds}")));
}

#[test]
fn metadata_is_bounded() {
    let server = Server::start();
    let api = server.under("/v3/namespaces/default");
    let tag = |entity: &str, tag: &str| api.post(&format!("{entity}/metadata/tags"), json!([tag]).to_string());
    assert_bound(50, 400, "over 50 characters", |chars| tag("/things/a", &text(chars)));
    assert_bound(256, 400, "1 to 256 bytes", |bytes| tag(&format!("/things/{}", text(bytes)), "t"));
    assert_bound(10_240, 400, "the limit is 10240", |bytes| {
        let tags = (0..204).map(|number| format!("{number:050}")).chain([text(bytes - 10_200)]);
        api.post("/things/b/metadata/tags", tags.collect::<Value>().to_string())
    });
    let search = |query: String| api.get(&format!("/metadata/search?query={query}"));
    assert_bound(32, 400, "1 to 32 terms", |count| search((0..count).map(|n| format!("t{n}+")).collect()));
    assert_bound(512, 400, "up to 512 bytes", |bytes| search(text(bytes)));
}

#[test]
fn topics_and_connectors_are_bounded() {
    let site = Site::start();
    let topic = |fields: Value| site.post("/topics", merged([json!({"name": "t"}), fields]).to_string());
    assert_bound(256, 400, "1 to 256 bytes", |bytes| topic(json!({"name": text(bytes)})));
    assert_bound(128, 400, "1 to 128", |count| topic(json!({"numberOfPartitions": count})));
    assert_eq!(site.get("/topics").json().as_array().unwrap().len(), 2);
    let start = |more: Value| {
        let made = site
            .post("/connectors", merged([settings("perf-source", "t"), columns(&[("n", "INT")]), more]).to_string());
        if made.status != 200 {
            return made;
        }
        let connector = format!("/connectors/{}", made.json()["id"].as_str().unwrap());
        let started = site.put(&format!("{connector}/start"), "");
        site.act(&connector, "stop");
        started
    };
    assert_bound(32, 400, "1 to 32", |count| start(json!({"numberOfTasks": count})));
    assert_bound(1000, 400, "there may be 1000", |count| {
        let columns = (0..count).map(|number| json!({"name": format!("c{number}"), "dataType": "INT"}));
        start(json!({"columns": columns.collect::<Value>()}))
    });
}

#[test]
fn the_tasks_of_all_connectors_are_bounded() {
    let site = Site::start();
    site.topic("t", 1);
    let sink = |tasks| site.connector(site.folder_sink("t", json!({"numberOfTasks": tasks})));
    let (started, last) = ([32; 16].map(sink), sink(1));
    started.iter().for_each(|connector| drop(site.act(connector, "start")));
    site.put(&format!("{last}/start"), "").fails(400, "may have 512 tasks");
    site.act(&started[0], "stop");
    site.act(&last, "start");
}

#[test]
fn a_third_backup_is_refused_until_one_ends() {
    let server = Server::start();
    server.put("/streams/s", "").ok();
    // This is more than the sockets' buffers hold, so that a backup which is not read does not end.
    (0..6).for_each(|_| drop(server.post("/streams/s", text(8 << 20)).ok()));
    let ask = || {
        let mut socket = connect(&server, "POST /v3/backup HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n");
        (status_of(&mut socket), socket)
    };
    let (first, second) = (ask(), ask());
    assert_eq!((first.0, second.0, ask().0), (200, 200, 503));
    drop(first);
    eventually(|| ask().0, 200);
}
