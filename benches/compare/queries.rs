//! SQL: a group-by against SQLite, a look-up as its table grows, and ingest beside a heavy query.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::client::Flowstead;
use crate::load::{self, Protocol, Script, http_post};
use crate::orders::check;
use crate::process::{scratch, wait_for};
use crate::report::{self, Goal, Side, percentile};
use crate::{Options, Result};

const ROWS: u64 = 1_000_000;
const FEW_ROWS: u64 = 10_000;
const LOOK_UPS: u64 = 200;
/// The expressions by which both sides compute their rows from `value`.
const COLUMNS: &str =
    "'order' || value, 'buyer' || (value * 7919 % 1000), 'sku-' || (value * 31 % 99991), value * 17 % 900";
const GROUP_BY: &str = "SELECT buyer, count(*), sum(amount) FROM orders GROUP BY buyer ORDER BY buyer";
const REST: Duration = Duration::from_secs(2);

fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let began = Instant::now();
    Ok((work()?, began.elapsed().as_secs_f64() * 1e3))
}

pub fn against_sqlite(options: &Options) -> Result {
    report::title("SQL over an object store of 1 million rows");
    let (server, directory) = (Flowstead::empty()?, scratch()?);
    let definition = json!({ "typeName": "objectStore", "properties": { "schema": r#"{"buyer": "string", "item": "string", "amount": "long"}"# } });
    for (name, rows) in [("few", FEW_ROWS), ("orders", ROWS)] {
        server.request("PUT", &format!("/data/datasets/{name}"), definition.to_string().as_bytes())?;
        let columns: Vec<_> =
            COLUMNS.split(", ").zip(0..).map(|(column, place)| format!("{column} AS c{place}")).collect();
        let ms =
            timed(|| server.sql(&format!("INSERT INTO {name} SELECT {} FROM range({rows})", columns.join(", "))))?.1;
        report::figure(&format!("INSERT of {rows} rows"), ms, "ms", Goal::None);
    }
    let sqlite = rusqlite::Connection::open(directory.path().join("orders.db"))?;
    sqlite.execute_batch(&format!(
        "CREATE TABLE orders (key TEXT PRIMARY KEY, buyer TEXT, item TEXT, amount INTEGER);
        WITH RECURSIVE numbers(value) AS (SELECT 0 UNION ALL SELECT value + 1 FROM numbers LIMIT {ROWS}) INSERT INTO orders SELECT {COLUMNS} FROM numbers;
        PRAGMA cache_size = -200000; PRAGMA temp_store = MEMORY"
    ))?;
    let in_sqlite = || -> Result<Vec<Value>> {
        let mut statement = sqlite.prepare(GROUP_BY)?;
        let rows = statement
            .query_map([], |row| Ok(json!([row.get::<_, String>(0)?, row.get::<_, i64>(1)?, row.get::<_, i64>(2)?])))?;
        Ok(rows.collect::<std::result::Result<_, _>>()?)
    };
    let expected = in_sqlite()?;
    // The server is busy until it has folded the inserted rows into the dataset.
    wait_for("the server to rest", Duration::ZERO, || Ok(server.process.cores_used(REST)? < 0.02))?;

    let checked = |(rows, ms): (Vec<Value>, f64)| check("groups", &rows, &expected).map(|()| ms);
    let name = format!("group-by, SQLite {}", rusqlite::version());
    let sides: [Side; 2] = [
        ("group-by, Flowstead", &|| checked(timed(|| server.sql(GROUP_BY))?)),
        (&name, &|| checked(timed(in_sqlite)?)),
    ];
    let times = report::medians(options, "ms", &sides)?;
    report::figure("of SQLite's time", times[0] / times[1], "x", Goal::AtMost(1.0));

    let look_up = |table: &str, rows: u64| {
        let one = |number: u64| {
            let (found, ms) = timed(|| server.sql(&format!("SELECT amount FROM {table} WHERE key = 'order{number}'")))?;
            check("amount", found, vec![json!([number * 17 % 900])]).map(|()| ms * 1e3)
        };
        Ok(percentile(&mut (0..rows).step_by((rows / LOOK_UPS) as usize).map(one).collect::<Result<Vec<_>>>()?, 50))
    };
    let sides: [Side; 2] = [
        ("look-up among 10,000 rows", &|| look_up("few", FEW_ROWS)),
        ("look-up among 1 million rows", &|| look_up("orders", ROWS)),
    ];
    let times = report::medians(options, "µs", &sides)?;
    report::figure("of the time in the small table", times[1] / times[0], "x", Goal::None);

    server.request("PUT", "/streams/s", &[])?;
    let ingest = |queries: usize| {
        let heavy = "SELECT count(*) FROM orders a JOIN orders b ON a.amount + b.amount < 0";
        let running = (0..queries).map(|_| server.submit(heavy)).collect::<Result<Vec<_>>>()?;
        let script = |_| Script {
            greeting: Vec::new(),
            requests: vec![http_post("/streams/s", &[b'x'; 100])],
            replies_per_request: 1,
        };
        let rate = load::run(Protocol::Http, server.process.port, (0..64).map(script).collect(), |_| true)?.per_second;
        // The cancel fails for a query that has ended, which shows that each ran throughout.
        running.iter().try_for_each(|query| server.post(&format!("{query}/cancel"), "").map(drop)).map(|()| rate)
    };
    let rates = report::medians(
        options,
        "events/s",
        &[("ingest alone, 64 connections", &|| ingest(0)), ("ingest beside four heavy queries", &|| ingest(4))],
    )?;
    report::figure("of the rate alone", rates[1] / rates[0], "x", Goal::None);
    Ok(())
}
