//! The limits of tables, SQL, topics, the registry, metadata, metrics and the command line, at and past their bounds.

use serde_json::{Value, json};

use crate::harness::{JsRepl, Server, eventually};
use crate::limits::{assert_bound, padded, text};
use crate::site::Site;

#[test]
fn a_page_of_a_scan_ends_once_it_is_over_its_size() {
    let server = Server::start();
    server.put("/tables/t", "").ok();
    server.put("/tables/t/rows/b", r#"{"c": "v"}"#).ok();
    for (bytes, rows) in [(4 << 20, 2), ((4 << 20) + 1, 1)] {
        // A cell counts as its row, its column, its value and 64 bytes.
        server.put("/tables/t/rows/a", format!(r#"{{"c": "{}"}}"#, text(bytes - 66))).ok();
        let page = server.get("/tables/t/rows").json();
        assert_eq!((page["rows"].as_array().unwrap().len(), page["next"].is_string()), (rows, rows == 1));
    }
}

#[test]
#[cfg(feature = "sql")]
fn a_small_insert_cannot_become_a_huge_transaction() {
    let server = Server::with(&["--call-bytes-max=10000"]);
    let kiji = server.under("/v1");
    kiji.put(crate::kiji::USERS, crate::kiji::layout().to_string()).ok();
    let stored = || kiji.get(&format!("{}/rows?cols=info:age", crate::kiji::USERS)).ok().text().lines().count();
    // A cell takes 10 bytes for the row's key, its column's name, and its value as JSON.
    let entities = |bytes: usize| {
        let name = text(bytes - 62);
        format!("INSERT INTO users (id, info_name, info_email, info_age) VALUES (1, '', '', 1), (2, '{name}', '', 1)")
    };
    server.sql_fails(&entities(10_001), "the change is too large (call_bytes_max)");
    assert_eq!(stored(), 0);
    server.sql(&entities(10_000));
    assert_eq!(stored(), 2);

    server.dataset("t", "table", json!({"schema": r#"{"a": "int", "b": "int", "c": "int"}"#}));
    let row = |key_bytes: usize| format!("INSERT INTO t VALUES ('{}', 1, 2, NULL)", text(key_bytes));
    server.sql_fails(&row(5001), "the limit is 10000 (call_bytes_max)");
    assert_eq!(server.rows("t", ""), json!({}));
    server.sql(&row(5000));
    assert_eq!(server.rows("t", ""), json!({text(5000): {"a": "1", "b": "2"}}));
}

#[test]
#[cfg(feature = "sql")]
fn the_nesting_of_a_query_is_bounded() {
    let server = Server::start();
    // The statement and its innermost value take four of the levels.
    for (bound, open) in [(96, "("), (48, "* FROM (SELECT ")] {
        let nested = |depth: usize| format!("SELECT {}1{}", open.repeat(depth), ")".repeat(depth));
        server.sql_fails(&nested(bound + 1), "the limit is 100 levels");
        assert_eq!(server.sql(&nested(bound)), json!([[1]]));
    }
}

#[test]
#[cfg(feature = "sql")]
fn a_batch_of_results_ends_once_it_has_its_size() {
    let server = Server::start();
    for (bytes, batches) in [((4 << 20) - 1, [2, 0]), (4 << 20, [1, 1])] {
        // A row counts as a line of JSON, and the second one is short.
        let query = server.finish(&format!("SELECT repeat('x', {} * (1 - value)) FROM range(2)", bytes - 5));
        let next = || server.post(&format!("{query}/next"), "").json().as_array().unwrap().len();
        assert_eq!([next(), next()], batches);
    }
}

#[test]
fn replications_and_a_brokers_addresses_are_bounded() {
    let site = Site::start();
    // At its bound, each gets as far as the next check, and so needs no broker.
    let topic = |count: usize| {
        site.post("/topics", json!({"name": "t", "brokerClusterName": "b", "numberOfReplications": count}).to_string())
    };
    topic(32_768).fails(400, "from 1 to 32767");
    topic(32_767).fails(400, "there is no cluster");
    let broker = |count: usize| {
        site.post("/brokers", json!({"kind": "nats", "addresses": vec!["127.0.0.1:1"; count]}).to_string())
    };
    broker(33).fails(400, "1 to 32");
    broker(32).fails(400, "name is missing");
    assert_eq!([site.get("/topics").json(), site.pluck("/brokers", "name")], [json!([]), json!(["default"])]);
}

#[test]
fn a_file_behind_a_thousand_unready_ones_is_seen_only_at_a_later_look() {
    const STABLE_MS: u64 = 300;
    let site = Site::start();
    site.topic("t", 1);
    let source = site.folder_source("t", json!({"file.stable.ms": STABLE_MS}));
    site.drop_file("a.csv", "name\na\n");
    (1..1000).for_each(|number| site.drop_file(&format!("empty{number}.csv"), ""));
    site.drop_file("z.csv", "name\nz\n");
    site.passes(&site.connect(source), 2);
    assert_eq!(site.topic_rows("t"), [json!({"name": "a"}), json!({"name": "z"})]);
    // The last file's wait began only once the first had gone.
    let times: Vec<u64> = serde_json::from_value(site.pluck("/topics/t/events", "timestamp")).unwrap();
    assert!(times[1] >= times[0] + STABLE_MS, "{times:?}");
}

#[test]
fn a_tenant_is_served_again_once_its_requests_have_left_the_window() {
    let (_server, registry) = crate::registry::start(&["--registry-requests-max=1", "--registry-window-ms=480"]);
    eventually(|| registry.get("/services").text().contains("rateLimitReached"), true);
    eventually(|| registry.get("/services").status, 200);
}

#[test]
fn a_body_that_breaks_a_rule_of_the_registry_has_a_lower_bound() {
    let (_server, registry) = crate::registry::start(&[]);
    let register = |bytes| registry.post("/services", padded(r#"{"id": "a", "heartbeat_timeout": 120}"#, bytes));
    register(5001).fails(413, "the limit is 5000");
    register(5000).fails(400, "Validation error for key 'id'");
}

#[test]
fn properties_and_the_path_of_an_entity_are_bounded() {
    let server = Server::start();
    let api = server.under("/v3/namespaces/default");
    let set = |entity: &str, pairs: Value| api.post(&format!("{entity}/metadata/properties"), pairs.to_string());
    assert_bound(50, 400, "over 50 characters", |chars| set("/things/a", json!({text(chars): "v"})));
    assert_bound(50, 400, "over 50 characters", |chars| set("/things/a", json!({"k": text(chars)})));
    assert_bound(2048, 400, "path may have 2048 bytes", |bytes| {
        let start: String = (0..7).map(|number| format!("/k{number}/{}", text(252))).collect();
        set(&format!("{start}/k7/{}", text(bytes - start.len() - 4)), json!({"k": "v"}))
    });
}

#[test]
fn a_list_of_operations_is_bounded_in_size() {
    let repl = JsRepl::start(&[]);
    assert_bound(256 << 10, 500, "each of 262144 bytes", |bytes| {
        repl.eval(&format!(
            r#"const list = [
              {{ name: "r", description: "", inputs: {{ endPoint: {{ name: "kv" }} }}, outputs: {{ fields: ["f"] }} }},
              {{ name: "w", inputs: {{ fields: [{{ origin: "r", name: "f" }}] }}, outputs: {{ endPoint: {{ name: "table" }} }} }},
            ];
            list[0].description = "x".repeat({bytes} - JSON.stringify(list).length);
            ctx.lineage(list)"#
        ))
    });
}

#[test]
fn a_long_error_message_is_cut() {
    let repl = JsRepl::start(&[]);
    for bytes in [8192, 8193] {
        let refusal = repl.eval(&format!("ctx.fail(400, 'x'.repeat({bytes}))")).is(400);
        assert_eq!(refusal.text().trim_end(), text(8192));
    }
}

#[test]
fn a_metric_series_too_many_is_ignored_with_a_warning() {
    let repl = JsRepl::start(&["--call-timeout-ms=120000"]);
    repl.gives("for (let n = 1; n <= 1001; n++) ctx.metrics.count(`m.${n}`); ctx.metrics.count('m.1')", "null");
    eventually(|| repl.0.metric("user/apps/A/m"), 1001);
    assert_eq!([1, 1000, 1001].map(|number| repl.0.metric(&format!("user/apps/A/m.{number}"))), [2, 1, 0]);
    let log = repl.0.log_of("/apps/A/procedures/P");
    assert!(log.contains("has 1000 metric series, so m.1001 and later ones are ignored"), "{log}");
}

#[test]
#[cfg(feature = "sql")]
fn a_file_of_sql_is_bounded() {
    let server = Server::start();
    let shell = crate::shell::Shell::new(server.url());
    // A file at the bound is read and sent, and meets the server's own limit.
    for (bytes, cause) in [((4 << 20) + 1, "has more than 4194304 bytes"), (4 << 20, "larger than 1048576 bytes")] {
        shell.write("query.sql", padded("SELECT 1", bytes));
        shell.run("sql --file query.sql").fails(1, cause);
    }
}
