//! Replacing, stopping and dropping materialized views, and the ways in which one fails alone.

use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually};
use crate::views::{order, shop};

#[track_caller]
fn assert_failed(server: &Client, view: &str, cause: &str) {
    server.sql("FLUSH");
    let view = server.view(view);
    assert!(view["status"] == "FAILED" && view["error"].as_str().unwrap().contains(cause), "{view}");
}

#[test]
fn a_replacement_takes_over_once_it_has_filled_and_so_do_the_views_below() {
    let server = Server::start();
    server.run_all(
        "CREATE TABLE t (k INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 1), (2, 2);
         CREATE MATERIALIZED VIEW v AS SELECT k, n FROM t; CREATE INDEX by_n ON v (n);
         CREATE MATERIALIZED VIEW total AS SELECT sum(n) AS n FROM v;
         CREATE MATERIALIZED VIEW both_ways AS SELECT total.n - sum(t.n) AS gap FROM total, t GROUP BY total.n",
    );
    assert_eq!(server.flushed("both_ways"), json!([[0]]));
    server.sql("CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT 'new' AS note, k, n * n AS n FROM t");
    assert_eq!(server.flushed("both_ways"), json!([[2]]));
    server.sql("INSERT INTO t VALUES (3, 3)");
    assert_eq!((server.flushed("total"), server.flushed("both_ways")), (json!([[14]]), json!([[8]])));
    assert_eq!(server.sql("SELECT * FROM v WHERE n = 9"), json!([["new", 3, 9]]));
    assert_eq!(server.pluck("/data/views", "replacement"), json!([null, null, null]));

    server
        .try_submit("CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT k FROM t")
        .fails(409, "total needs v to have the column n");
    server
        .try_submit("CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT CAST(n AS INT) AS n FROM total")
        .fails(400, "read itself");
    server.launch(
        r#"export default { name: "A", flows: { F: { flowlets: { f: { from: "changes:total", process() {} } } } } };"#,
    );
    server.try_submit("CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT k, n FROM t").fails(409, "A.F.f");
    // A replacement that fails leaves the view as it is.
    server.run_all("CREATE OR REPLACE MATERIALIZED VIEW both_ways AS SELECT 1 / (count(*) - 3) AS gap FROM t; FLUSH");
    assert_eq!(server.view("both_ways")["replacement"]["status"], "FAILED");
    server.sql("INSERT INTO t VALUES (4, 4)");
    assert_eq!(server.flushed("both_ways"), json!([[20]]));
}

#[test]
fn what_a_view_reads_stays_until_the_view_is_dropped() {
    let server = Server::start();
    shop(&server);
    server.send_all("orders", [order(1, 1.0, "10:00:00")]);
    server.sql("FLUSH");
    server.delete("/streams/orders").fails(409, "materialized view revenue");
    server.delete("/data/datasets/customers").fails(409, "materialized view revenue");
    server.post("/datasets/customers/truncate", "").fails(409, "materialized view revenue");
    assert!(server.delete("/data/datasets/revenue").text().contains("DROP MATERIALIZED VIEW"));
    assert!(server.post("/datasets/revenue/truncate", "").text().contains("DROP MATERIALIZED VIEW"));
    server.sql("DROP MATERIALIZED VIEW revenue");
    server.get("/data/views/revenue").fails(404, "does not exist");
    assert!(!server.under("").get("/metrics").text().contains("changelog_changes"));
    server.delete("/streams/orders").ok();

    server.sql("CREATE MATERIALIZED VIEW copy AS SELECT * FROM customers");
    server.delete("/data/unrecoverable/datasets").ok();
    assert_eq!(server.get("/data/views").json(), json!([]));
    let (namespaces, team) = (server.under("/v3/namespaces"), server.under("/v3/namespaces/team"));
    namespaces.put("/team", "").ok();
    shop(&team);
    team.sql("CREATE MATERIALIZED VIEW top AS SELECT max(total) AS total FROM revenue");
    assert_eq!(server.get("/data/views").json(), json!([]));
    namespaces.delete("/team").ok();
    assert!(!server.under("").get("/metrics").text().contains("view_rows"));
}

#[test]
fn a_stopped_view_keeps_its_rows_and_counts_what_it_has_missed() {
    let mut server = Server::start();
    server.run_all("CREATE STREAM s (n INT); CREATE MATERIALIZED VIEW v AS SELECT sum(n) AS n FROM s; INSERT INTO s VALUES (1); FLUSH");
    server.post("/data/views/v/stop", "").ok();
    server.crash();
    server.sql("INSERT INTO s VALUES (10), (10)");
    assert_eq!(
        (server.flushed("v"), &server.view("v")["status"], &server.view("v")["lag"]),
        (json!([[1]]), &json!("STOPPED"), &json!(2))
    );
    server.post("/streams/s/truncate", "").ok();
    server.sql("INSERT INTO s VALUES (100)");
    server.post("/data/views/v/start", "").ok();
    assert_eq!((server.flushed("v"), &server.view("v")["inputs"][0]["missed"]), (json!([[101]]), &json!(2)));
    assert!(server.get("/health").text().contains("2 events expired before it could read them"));
    let levels = server.pluck("/data/views/v/logs", "level");
    assert_eq!(levels, json!(["INFO", "INFO", "INFO", "INFO", "WARN"]));
}

#[test]
fn an_overflow_stops_its_view_until_the_data_is_corrected() {
    let server = Server::start();
    server.run_all(
        "CREATE TABLE t (id INT PRIMARY KEY, n BIGINT); INSERT INTO t VALUES (1, 9223372036854775807);
         CREATE MATERIALIZED VIEW total AS SELECT sum(n) AS n FROM t; CREATE MATERIALIZED VIEW few AS SELECT count(*) AS n FROM t;
         CREATE MATERIALIZED VIEW below AS SELECT total.n > few.n AS more FROM total, few; FLUSH; INSERT INTO t VALUES (2, 1)",
    );
    assert_failed(&server, "total", "overflow");
    assert_eq!((server.flushed("total"), server.flushed("few")), (json!([[i64::MAX]]), json!([[2]])));
    assert!(server.view("below")["waitsFor"].as_str().unwrap().contains("total is not running"));
    assert_eq!(server.get("/health").json()["problems"][0]["view"], "total");
    server.sql("DELETE FROM t WHERE id = 1");
    server.post("/data/views/total/start", "").ok();
    assert_eq!((server.flushed("total"), server.flushed("below")), (json!([[1]]), json!([[false]])));
    assert_eq!(server.get("/health").json()["status"], "ok");
}

#[test]
fn a_runaway_expression_or_join_stops_its_view_alone() {
    let server = Server::with(&["--view-memory-bytes-max", "16777216", "--view-join-rows-max", "100000"]);
    server.run_all(
        "CREATE STREAM s (n INT); CREATE MATERIALIZED VIEW fine AS SELECT count(*) AS n FROM s;
         CREATE MATERIALIZED VIEW huge AS SELECT length(reverse(repeat('xy', n))) AS n FROM s; INSERT INTO s VALUES (2); FLUSH;
         INSERT INTO s VALUES (1000000000)",
    );
    assert_failed(&server, "huge", "memory");
    assert_eq!(server.flushed("huge"), json!([[4]]));
    // Neither a fill that meets such a row, nor the views that wait for it, keep a FLUSH from ending.
    server.run_all(
        "CREATE TABLE t (n INT PRIMARY KEY); INSERT INTO t VALUES (1), (1000000000);
         CREATE MATERIALIZED VIEW scanned AS SELECT n, length(reverse(repeat('xy', n))) AS size FROM t",
    );
    assert_failed(&server, "scanned", "memory");
    server.run_all(
        "CREATE MATERIALIZED VIEW sizes AS SELECT n, max(size) AS size FROM scanned GROUP BY n;
         CREATE MATERIALIZED VIEW a_lookup AS SELECT size FROM s JOIN sizes FOR SYSTEM_TIME AS OF PROCTIME() ON sizes.n = s.n;
         FLUSH; DROP TABLE t CASCADE",
    );
    server.send_all("s", (0..20_000).map(|n| json!({"n": n})));
    server.sql("CREATE MATERIALIZED VIEW pairs AS SELECT count(*) AS n FROM s a, s b WHERE a.n + b.n = 7");
    assert_failed(&server, "pairs", "view_join_rows_max");
    server.try_submit("SELECT * FROM pairs").fails(409, "view_join_rows_max");
    eventually(|| server.flushed("fine"), json!([[20_002]]));
    assert_eq!(server.pluck("/data/views", "status"), Value::from(["RUNNING", "FAILED", "FAILED"]));
}
