//! Queries over more data than their memory holds.

use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::harness::{Server, eventually, lines};

const MEMORY: &str = "--query-memory-bytes-max=12582912";
/// About 20 MB of distinct text, in no order.
const ROWS: &str = "(SELECT value AS n, lpad(CAST(value * 7919 % 100000 AS TEXT), 200, '0') AS s FROM range(100000))";

#[test]
fn a_join_keeps_its_smaller_side_in_memory() {
    let server = Server::with(&[MEMORY, "--query-spill-bytes-max=0"]);
    server.put("/streams/big", "").ok();
    server.post("/streams/big/batch", lines((0..80_000).map(|n| format!("{:0200}", n % 10)))).ok();
    for (name, rows) in [("small", 3), ("medium", 30)] {
        server.dataset(name, "keyValueTable", json!({}));
        server
            .finish(&format!("INSERT INTO {name} SELECT lpad(CAST(value AS TEXT), 200, '0'), 'v' FROM range({rows})"));
    }
    for (from, count) in [
        ("stream_big JOIN small ON body = key", 24_000),
        ("small JOIN stream_big ON body = key", 24_000),
        ("stream_big LEFT JOIN small ON body = key", 80_000),
        ("stream_big WHERE body IN (SELECT key FROM small)", 24_000),
        ("stream_big LEFT JOIN small ON body = small.key JOIN medium ON body = medium.key", 80_000),
    ] {
        assert_eq!(server.sql(&format!("SELECT count(*) FROM {from}")), json!([[count]]), "{from}");
    }
    server.sql_fails("SELECT count(*) FROM stream_big a JOIN stream_big b USING (body)", "query_memory_bytes_max");
}

#[test]
fn sorts_groups_and_joins_spill_to_disk() {
    let (server, diskless) = (Server::with(&[MEMORY]), Server::with(&[MEMORY, "--query-spill-bytes-max=0"]));
    for sql in [
        format!(
            "SELECT count(*) FROM (SELECT s, row_number() OVER (ORDER BY s) AS place FROM {ROWS}) WHERE CAST(s AS INT) = place - 1"
        ),
        format!(
            "SELECT count(*) FROM (SELECT s, sum(n) AS total FROM {ROWS} GROUP BY s) WHERE total * 7919 % 100000 = CAST(s AS INT)"
        ),
        format!("SELECT count(*) FROM {ROWS} a JOIN {ROWS} b USING (s) WHERE a.n <= b.n"),
    ] {
        diskless.sql_fails(&sql, "query_memory_bytes_max");
        assert_eq!(server.sql(&sql), json!([[100_000]]), "{sql}");
    }
    eventually(|| spilled_bytes(&server), 0);
}

/// The size of the files in the server's data directory that its workers spill to.
fn spilled_bytes(server: &Server) -> u64 {
    let processes = std::fs::read_dir("/proc").unwrap().flatten().map(|process| process.path());
    let workers = processes
        .filter(|process| std::fs::read(process.join("cmdline")).is_ok_and(|line| line.starts_with(b"flowstead-sql")));
    let files = workers.flat_map(|worker| std::fs::read_dir(worker.join("fd")).into_iter().flatten().flatten());
    let own =
        files.filter(|file| std::fs::read_link(file.path()).is_ok_and(|path| path.starts_with(server.data_dir())));
    let found = own.filter_map(|file| std::fs::metadata(file.path()).ok());
    found.inspect(|file| assert_eq!(file.nlink(), 0, "it must have no name")).map(|file| file.len()).sum()
}

#[test]
fn the_disk_of_a_query_is_limited_and_freed_when_its_worker_is_killed() {
    let endless = "SELECT lpad(CAST(-value AS TEXT), 200, '0') AS s FROM range(1000000000) ORDER BY s";
    Server::with(&[MEMORY, "--query-spill-bytes-max=1000000"]).sql_fails(endless, "query_spill_bytes_max");
    Server::embedded(&[MEMORY, "--disk-reserve-bytes=1099511627776"]).sql_fails(endless, "disk_reserve_bytes");

    let mut server = Server::with(&[MEMORY]);
    let query = server.submit(endless);
    eventually(|| spilled_bytes(&server) > 0, true);
    server.post(&format!("{query}/cancel"), "").ok();
    eventually(|| spilled_bytes(&server), 0);
    server.submit(endless);
    eventually(|| spilled_bytes(&server) > 0, true);
    server.kill();
    eventually(|| spilled_bytes(&server), 0);
}
