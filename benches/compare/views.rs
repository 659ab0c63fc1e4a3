//! A materialized view over a join and a sum: how soon it shows an event, and what one changed row costs it.

use std::io::BufRead;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::client::{Flowstead, integer};
use crate::load::http_post;
use crate::orders::check;
use crate::report::{self, Goal, Side, percentile};
use crate::{Options, Result, calls};

const CUSTOMERS: u32 = 1000;
const COUNTRIES: u32 = 10;
const ROWS_PER_INSERT: i64 = 100_000;
const UPDATES: i64 = 200;
/// Slow updates end early, so that a scan of the table for each does not take an hour.
const UPDATES_TIME_MAX: Duration = Duration::from_secs(15);
const UPDATE_PAUSE: Duration = Duration::from_micros(100);

const CREATE_VIEW: &str = "CREATE MATERIALIZED VIEW revenue AS
    SELECT c.country, sum(o.amount) AS total FROM orders AS o JOIN customers AS c ON c.id = o.customer GROUP BY c.country";

fn with_customers() -> Result<Flowstead> {
    let server = Flowstead::empty()?;
    server.sql("CREATE TABLE customers (id BIGINT PRIMARY KEY, country BIGINT NOT NULL)")?;
    server.sql(&format!("INSERT INTO customers SELECT value, value % {COUNTRIES} FROM range({CUSTOMERS})"))?;
    Ok(server)
}

fn next_line(changes: &mut impl BufRead) -> Result<String> {
    let mut line = String::new();
    if changes.read_line(&mut line)? == 0 {
        return Err("the server has ended the changes".into());
    }
    if line.trim_end() == "event: error" {
        changes.read_line(&mut line)?;
        return Err(format!("the server has ended the changes with {line}").into());
    }
    Ok(line)
}

/// The customers order in turn, each time for 1, so a country's total tells which events the view has.
fn times_until_shown() -> Result<Vec<f64>> {
    let server = with_customers()?;
    for statement in ["CREATE STREAM orders (customer BIGINT, amount BIGINT)", CREATE_VIEW, "FLUSH"] {
        server.sql(statement)?;
    }
    let mut changes = server.follow("/data/datasets/revenue/changes?snapshot=true")?;
    while next_line(&mut changes)?.trim_end() != "event: live" {}
    let event = |number: u32| {
        http_post("/streams/orders", format!(r#"{{"customer":{},"amount":1}}"#, number % CUSTOMERS).as_bytes())
    };
    let (mut totals, mut sent) = ([0; COUNTRIES as usize], 0);
    let times = calls::times_until_shown(&server, 1, event, |number| {
        while totals[(number % COUNTRIES) as usize] < i64::from(number.div_ceil(COUNTRIES)) {
            let line = next_line(&mut changes)?;
            let change: Value = serde_json::from_str(line.strip_prefix("data:").unwrap_or("null"))?;
            if let Some(row) = change.get("after").filter(|row| !row.is_null()) {
                totals[integer(&row["country"])? as usize] = integer(&row["total"])?;
            }
        }
        sent = number;
        Ok(())
    })?;
    check("total", totals.iter().sum(), i64::from(sent)).map(|()| times)
}

pub fn latency(options: &Options) -> Result {
    report::title("From POST until a view over a join and a sum shows the event: 1,000 events/s");
    let (mut syncs, mut medians, mut p99s) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..options.rounds {
        syncs.push(percentile(&mut calls::sync_times()?, 50));
        let mut times = times_until_shown()?;
        medians.push(percentile(&mut times, 50));
        p99s.push(percentile(&mut times, 99));
    }
    let sync = report::rounds("fdatasync, median", "µs", syncs);
    let (median, p99) =
        (report::rounds("the view, median", "µs", medians), report::rounds("the view, p99", "µs", p99s));
    report::figure("the view, median", median / sync, "syncs", Goal::AtMost(10.0));
    report::figure("the view, p99", p99 / sync, "syncs", Goal::None);
    Ok(())
}

fn revenue(server: &Flowstead) -> Result<i64> {
    integer(&server.sql("SELECT sum(total) FROM revenue")?.pop().unwrap_or_default()[0])
}

/// A server whose view has all of a table of this many orders.
fn with_orders(rows: i64) -> Result<Flowstead> {
    let server = with_customers()?;
    server.sql("CREATE TABLE orders (id BIGINT PRIMARY KEY, customer BIGINT NOT NULL, amount BIGINT NOT NULL)")?;
    for first in (0..rows).step_by(ROWS_PER_INSERT as usize) {
        let end = rows.min(first + ROWS_PER_INSERT);
        server.sql(&format!("INSERT INTO orders SELECT value, value % {CUSTOMERS}, 1 FROM range({first}, {end})"))?;
    }
    server.sql(CREATE_VIEW)?;
    server.sql("FLUSH")?;
    check("revenue", revenue(&server)?, rows)?;
    server.process.rest().map(|()| server)
}

/// The median microseconds from the `UPDATE` of a random row until `FLUSH` has finished.
fn update_time(server: &Flowstead, rows: i64) -> Result<f64> {
    let (before, first_began, mut times) = (revenue(server)?, Instant::now(), Vec::new());
    // The seed differs from round to round, so that no round finds its rows in the cache.
    let mut random = fastrand::Rng::with_seed(before.cast_unsigned());
    for _ in (0..UPDATES).take_while(|_| first_began.elapsed() < UPDATES_TIME_MAX) {
        let update = format!("UPDATE orders SET amount = amount + 1 WHERE id = {}", random.i64(0..rows));
        let began = Instant::now();
        for statement in [&update, "FLUSH"] {
            server.sql_within(Duration::from_secs(120), UPDATE_PAUSE, statement)?;
        }
        times.push(began.elapsed().as_secs_f64() * 1e6);
    }
    check("revenue", revenue(server)?, before + times.len() as i64).map(|()| percentile(&mut times, 50))
}

pub fn one_changed_row(options: &Options) -> Result {
    report::title("UPDATE of one row and FLUSH, with a view over a join and a sum");
    let (few, many) = (10_000, 10_000_000);
    let (small, large) = (with_orders(few)?, with_orders(many)?);
    let sides: [Side; 2] =
        [("among 10,000 rows", &|| update_time(&small, few)), ("among 10 million rows", &|| update_time(&large, many))];
    let times = report::medians(options, "µs", &sides)?;
    report::figure("of the time in the small table", times[1] / times[0], "x", Goal::AtMost(1.5));
    Ok(())
}
