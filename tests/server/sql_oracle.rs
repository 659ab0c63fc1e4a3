//! The same queries over the same rows, here and in SQLite.

use rusqlite::types::Value as Sqlite;
use serde_json::{Value, json};

use crate::harness::{Server, eventually, lines};

const APP: &str = r#"export default { name: "A", streams: ["in"],
  datasets: {
    orders: { type: "objectStore", properties: { schema: { buyer: "string", item: ["null", "string"], amount: "long", price: ["null", "double"] } } },
    buyers: { type: "table", properties: { schema: { city: "string", age: "int" } } },
    totals: { type: "keyValueTable", properties: { valueType: "counter" } },
  },
  flows: { F: { flowlets: { f: { from: "stream:in", process(event, ctx) {
    const { key, city, age, ...order } = event.json();
    ctx.dataset("orders").put(key, order);
    ctx.dataset("totals").increment(order.buyer, order.amount);
    if (city) ctx.dataset("buyers").put(order.buyer, { city, age: String(age) });
  } } } } } };"#;

const QUERIES: [&str; 30] = [
    "SELECT count(*), count(item), count(DISTINCT buyer), sum(amount), avg(price), min(key), max(price) FROM orders",
    "SELECT * FROM orders",
    "SELECT key, amount FROM orders ORDER BY amount DESC, key LIMIT 7 OFFSET 3",
    "SELECT buyer, item, count(*), sum(amount * price) FROM orders GROUP BY buyer, item",
    "SELECT item, avg(amount) FROM orders GROUP BY item HAVING count(*) > 1000",
    "SELECT DISTINCT item, amount % 3 FROM orders",
    "SELECT city, sum(amount) FROM orders JOIN buyers ON buyer = buyers.row GROUP BY city",
    "SELECT key, city FROM totals LEFT JOIN buyers ON key = buyers.row",
    "SELECT t.key, b.row FROM (SELECT * FROM totals WHERE value > 4000) t FULL JOIN (SELECT * FROM buyers WHERE age < 30) b ON t.key = b.row",
    "SELECT a.row, count(*) FROM buyers a JOIN buyers b ON a.city = b.city AND a.age > b.age GROUP BY a.row",
    "SELECT count(*) FROM totals JOIN (SELECT buyer, sum(amount) AS total FROM orders GROUP BY buyer) s ON key = buyer AND value = total",
    "SELECT key FROM totals WHERE NOT EXISTS (SELECT 1 FROM buyers WHERE buyers.row = key)",
    "SELECT key FROM orders WHERE buyer IN (SELECT buyers.row FROM buyers WHERE age = 25) AND amount > (SELECT avg(amount) FROM orders)",
    "SELECT key, (SELECT max(amount) FROM orders WHERE buyer = totals.key) FROM totals",
    "SELECT key, row_number() OVER (PARTITION BY buyer ORDER BY amount, key), rank() OVER (PARTITION BY item ORDER BY amount DESC) FROM orders",
    "SELECT key, sum(value) OVER (ORDER BY key ROWS BETWEEN 2 PRECEDING AND CURRENT ROW), lag(value) OVER (ORDER BY key), ntile(4) OVER (ORDER BY key) FROM totals",
    "WITH best AS (SELECT item, max(amount) AS top FROM orders GROUP BY item) SELECT key FROM orders o JOIN best ON o.item = best.item AND amount = top",
    "WITH RECURSIVE steps(n) AS (SELECT 20 UNION ALL SELECT n + 5 FROM steps WHERE n < 60) SELECT n, count(age) FROM steps LEFT JOIN buyers ON age = n GROUP BY n",
    "SELECT key FROM totals EXCEPT SELECT buyers.row FROM buyers",
    "SELECT item FROM orders UNION SELECT city FROM buyers",
    "SELECT buyer FROM orders WHERE amount = 7 INTERSECT SELECT buyer FROM orders WHERE amount = 8",
    "SELECT CASE WHEN price IS NULL THEN 'none' WHEN price < 10 THEN 'low' ELSE 'high' END AS band, count(*) FROM orders GROUP BY 1",
    "SELECT upper(buyer), length(item), substr(key, 2, 3), replace(item, 'a', '_'), coalesce(item, '-') || '!', abs(amount), amount / 7 FROM orders WHERE key < 'o101'",
    "SELECT count(*) FILTER (WHERE amount < 0), sum(CASE WHEN item NOT IN ('tea', 'jam') THEN 1 ELSE 0 END) FROM orders",
    "SELECT key FROM orders WHERE key BETWEEN 'o20' AND 'o21' OR key IN ('o1', 'o5', 'o77', 'none') OR key > 'o998'",
    "SELECT key FROM orders WHERE key LIKE 'o12%' AND key <> 'o123' AND key >= 'o121'",
    "SELECT key FROM orders WHERE key LIKE 'o1_3' OR NOT key < 'o999'",
    "SELECT key FROM orders WHERE key = 'o1' AND key = 'o2'",
    "SELECT buyer, sum(amount), count(price) FROM stream_in_orders GROUP BY buyer",
    "SELECT count(*) FROM stream_in_orders s JOIN orders o ON s.key = o.key WHERE s.item IS NOT DISTINCT FROM o.item",
];

/// Rows as text, with floats rounded, and sorted unless the query ends in a limit.
fn comparable(rows: &Value, sql: &str) -> Vec<String> {
    let show =
        |value: &Value| value.as_f64().map_or_else(|| value.to_string(), |number| format!("{:.6}", number + 0.0));
    let mut rows: Vec<_> = rows
        .as_array()
        .unwrap()
        .iter()
        .map(|row| row.as_array().unwrap().iter().map(show).collect::<Vec<_>>().join("|"))
        .collect();
    if !sql.contains("LIMIT") {
        rows.sort();
    }
    rows
}

#[test]
fn queries_agree_with_sqlite() {
    let mut random = fastrand::Rng::with_seed(6);
    let order = |number: usize| {
        let buyer = random.usize(..200);
        let item = [Some("tea"), Some("jam"), Some("päté"), Some("it's"), Some(""), None][random.usize(..6)];
        let (price, city) = (
            Some(f64::from(random.u8(..)) / 4.0).filter(|_| random.u8(..5) > 0),
            [Some("Oslo"), Some("Rome"), Some("Łódź"), None][buyer % 4],
        );
        json!({"key": format!("o{number}"), "buyer": format!("b{buyer}"), "item": item, "amount": random.i64(-20..200), "price": price, "city": city, "age": 20 + buyer % 41})
    };
    let orders: Vec<_> = (0..10_000).map(order).collect();
    let server = Server::running(APP);
    server.post("/streams/in/batch", lines(&orders)).ok();
    let view = json!({"format": "json", "schema": {"key": "string", "buyer": "string", "item": "string", "amount": "long", "price": "double"}});
    server.put("/streams/in/views/orders", view.to_string()).ok();

    let sqlite = rusqlite::Connection::open_in_memory().unwrap();
    sqlite
        .execute("CREATE TABLE events AS SELECT value AS body FROM json_each(?)", [json!(orders).to_string()])
        .unwrap();
    let tables = "CREATE TABLE orders AS SELECT body->>'key' AS key, body->>'buyer' AS buyer, body->>'item' AS item, body->>'amount' AS amount, body->>'price' AS price FROM events;
        CREATE TABLE buyers AS SELECT DISTINCT body->>'buyer' AS row, body->>'city' AS city, body->>'age' AS age FROM events WHERE city IS NOT NULL;
        CREATE TABLE totals AS SELECT buyer AS key, sum(amount) AS value FROM orders GROUP BY buyer;
        CREATE VIEW stream_in_orders AS SELECT * FROM orders";
    sqlite.execute_batch(tables).unwrap();
    eventually(|| server.metric("reactor/apps/A/flows/F/process.events.pending"), 0);

    for sql in QUERIES {
        let mut statement = sqlite.prepare(sql).unwrap();
        let width = statement.column_count();
        let value = |value| match value {
            Sqlite::Integer(number) => json!(number),
            Sqlite::Real(number) => json!(number),
            Sqlite::Text(text) => json!(text),
            Sqlite::Null | Sqlite::Blob(_) => Value::Null,
        };
        let rows = statement
            .query_map([], |row| (0..width).map(|place| row.get(place).map(value)).collect::<Result<Value, _>>());
        let (expected, found) =
            (comparable(&rows.unwrap().map(Result::unwrap).collect(), sql), comparable(&server.sql(sql), sql));
        assert!(!expected.is_empty() || sql.contains("key = 'o2'"), "{sql} tests nothing");
        assert!(
            found == expected,
            "{sql}: {} rows for {}, first apart at {:?}",
            found.len(),
            expected.len(),
            found.iter().zip(&expected).find(|(a, b)| a != b)
        );
    }
}
