use serde_json::json;

use crate::harness::{Server, eventually};
use crate::sql::ENDLESS;

#[test]
fn a_query_reaches_no_file_and_no_other_namespace() {
    let (server, folder) = (Server::start(), tempfile::TempDir::new().unwrap());
    let (file, new) = (folder.path().join("a.csv"), folder.path().join("new.csv"));
    std::fs::write(&file, "a\n1\n").unwrap();
    server.under("").put("/v3/namespaces/other", "").ok();
    let other = server.under("/v3/namespaces/other");
    other.dataset("secret", "keyValueTable", json!({}));
    server.dataset("kv", "keyValueTable", json!({}));
    for sql in [
        &format!("SELECT * FROM '{}'", file.display()),
        &format!("SELECT * FROM read_csv('{}')", file.display()),
        &format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{}'", file.display()),
        &format!("COPY (SELECT 1) TO '{}'", new.display()),
        &format!("EXPLAIN ANALYZE COPY (SELECT 1) TO '{}'", new.display()),
        &format!("SELECT * FROM '{}/metrics'", server.url()),
        "SELECT * FROM secret",
        "SELECT * FROM other.secret",
        "SELECT * FROM other.kv",
        "SELECT * FROM information_schema.tables",
        "SHOW TABLES FROM other",
        "SET datafusion.runtime.memory_limit = '100G'",
        "SELECT 1 AS a INTO t",
        &format!("CREATE VIEW v AS SELECT * FROM '{}'", file.display()),
        "CREATE VIEW v AS SELECT * FROM other.secret",
        "CREATE TABLE other.t (a INT)",
        "DROP TABLE kv",
        "DELETE FROM kv",
        "UPDATE kv SET value = ''",
    ] {
        assert_eq!(server.try_submit(sql).status, 400, "{sql}");
    }
    assert!(!new.exists());
    server.get(&other.finish("SELECT * FROM secret")).is(404);
}

#[test]
fn passing_a_limit_fails_that_query_alone() {
    let server = Server::with(&[
        "--query-memory-bytes-max=8388608",
        "--query-spill-bytes-max=1000000",
        "--query-results-bytes-max=1000000",
    ]);
    let doubling = (0..40).fold("SELECT 'x' || value AS s FROM range(1)".to_owned(), |inner, _| {
        format!("SELECT s || s AS s FROM ({inner} LIMIT 1)")
    });
    for (sql, cause) in [
        ("SELECT count(DISTINCT 'k' || value) FROM range(100000000)", "query_memory_bytes_max"),
        ("SELECT length(repeat('x', 1000000000 + value)) FROM range(1)", "query_memory_bytes_max"),
        ("SELECT length(repeat('x', 1000000000))", "query_memory_bytes_max"),
        (&format!("SELECT length(s) FROM ({doubling})"), "query_memory_bytes_max"),
        (&format!("SELECT {}1{}", "(".repeat(200), ")".repeat(200)), "nested too deeply"),
        ("SELECT * FROM range(1000000)", "query_results_bytes_max"),
    ] {
        server.sql_fails(sql, cause);
        assert_eq!(server.sql("SELECT count(*) FROM (SELECT * FROM range(50000))"), json!([[50_000]]));
    }
    (0..3).for_each(|_| assert_eq!(server.sql("SELECT * FROM range(60000)").as_array().unwrap().len(), 60_000));
    // A tenth of this overflows the worker's stack. Much more would meet the time limit first on a busy machine.
    Server::start().sql_fails(&format!("SELECT 1{}", "+1".repeat(30_000)), "nested too deeply");
    server.try_submit(&" ".repeat(1 << 20)).is(413);
    Server::with(&["--query-timeout-ms=500"]).sql_fails(ENDLESS, "query_timeout_ms");
}

#[test]
fn handles_are_limited_and_expire() {
    let server = Server::with(&["--queries-open-max=1", "--query-expiry-ms=1"]);
    let query = server.submit(ENDLESS);
    server.try_submit("SELECT 1").fails(503, "queries_open_max");
    server.post(&format!("{query}/cancel"), "").ok();
    eventually(|| server.try_submit(ENDLESS).status, 200);
    server.get(&query).fails(404, "expired");
}

#[test]
fn a_worker_ends_with_its_server() {
    let is_worker_of = |server: &Server, process: &std::fs::DirEntry| {
        let read =
            |file| String::from_utf8_lossy(&std::fs::read(process.path().join(file)).unwrap_or_default()).into_owned();
        read("cmdline").starts_with("flowstead-sql") && read("environ").contains(server.data_dir().to_str().unwrap())
    };
    let workers = |server: &Server| {
        std::fs::read_dir("/proc").unwrap().flatten().filter(|process| is_worker_of(server, process)).count()
    };
    let mut server = Server::start();
    for is_killed in [true, false] {
        let query = server.submit(ENDLESS);
        eventually(|| (server.get(&query).json()["status"].clone(), workers(&server)), (json!("RUNNING"), 1));
        if is_killed {
            server.kill()
        } else {
            assert!(server.terminate().success())
        }
        eventually(|| workers(&server), 0);
        server.revive();
        server.get(&query).is(404);
    }
}
