//! The SQL objects in the stored formats from 3 on. The views have state in each operator, in small groups and in large
//! ones, and must go on from it without being filled anew.

use serde_json::json;

use crate::harness::Client;

const VIEWS: [&str; 9] = [
    "SELECT tag, count(DISTINCT n) AS d, sum(price) AS s, avg(n) AS a, min(n) AS low, max(n) AS high FROM items GROUP BY tag",
    "SELECT t.n AS tick, i.id FROM ticks t FULL JOIN items i ON i.id % 2 = t.n % 3 AND i.id < 3",
    "SELECT count(*) AS pairs FROM ticks t JOIN items i ON i.tag = CAST(t.n % 2 AS TEXT)",
    "SELECT id, n FROM items ORDER BY n DESC, id LIMIT 3",
    "SELECT id, lag(n) OVER (PARTITION BY tag ORDER BY id) AS before FROM items",
    "SELECT window_start, count(*) AS n FROM SESSION(ticks, at, INTERVAL '2 seconds') GROUP BY window_start, window_end",
    "SELECT id, md FROM (SELECT id, reverse(tag || 'x') AS md, until FROM items) WHERE until > now()",
    "SELECT a.n FROM ticks a JOIN ticks b ON a.n = b.n + 1 AND a.at BETWEEN b.at AND b.at + INTERVAL '1 second'",
    "SELECT v0.tag, v0.d FROM v0 WHERE v0.tag IN (SELECT tag FROM cheap)",
];

fn tick(api: &Client, numbers: &str) {
    api.sql(&format!("INSERT INTO ticks SELECT value, to_timestamp_seconds(value) FROM range({numbers})"));
}

pub fn write(api: &Client) {
    api.run_all(
        "CREATE STREAM ticks (n BIGINT, at TIMESTAMP) WITH (event_time = 'at', lateness = '1 second');
         CREATE TABLE items (id INT PRIMARY KEY, tag TEXT NOT NULL, n BIGINT, price NUMERIC(6,2), until TIMESTAMP, more JSONB);
         CREATE INDEX by_n ON items (n);
         CREATE VIEW cheap AS SELECT tag FROM items WHERE price < 1;
         INSERT INTO items SELECT value, value % 2, 3 * value, 0.25, '2200-01-01', '{\"a\": [1]}' FROM range(900)",
    );
    for (number, query) in VIEWS.iter().enumerate() {
        api.sql(&format!("CREATE MATERIALIZED VIEW v{number} AS {query}"));
    }
    api.sql(
        "CREATE MATERIALIZED VIEW final AS SELECT window_start, sum(n) AS n FROM TUMBLE(ticks, at, INTERVAL '10 seconds')
         GROUP BY window_start EMIT ON WINDOW CLOSE",
    );
    tick(api, "15");
    api.sql("FLUSH");
    // The stopped view leaves this change unread.
    api.post("/data/views/v3/stop", "").ok();
    api.run_all("DELETE FROM items WHERE id = 899; FLUSH");
}

pub fn check(api: &Client) {
    assert_eq!(api.sql("SELECT id, price, more ->> 'a' FROM items WHERE n = 6"), json!([[2, 0.25, "[1]"]]));
    assert_eq!(api.flushed("final"), json!([["1970-01-01 00:00:00", 45]]));
    api.post("/data/views/v3/start", "").ok();
    api.run_all("DELETE FROM items WHERE id IN (0, 1, 450, 898); UPDATE items SET n = -n, until = NULL WHERE id = 7");
    tick(api, "15, 22");
    for (number, query) in VIEWS.iter().enumerate() {
        assert_eq!(api.flushed(&format!("v{number}")), api.sorted_rows(query), "{query}");
    }
    assert_eq!(api.flushed("final"), json!([["1970-01-01 00:00:00", 45], ["1970-01-01 00:00:10", 145]]));
}
