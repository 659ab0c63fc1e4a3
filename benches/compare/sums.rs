//! The keyed sum over events that are already stored, against Flink and Bytewax.

use std::process::Command;
use std::time::Instant;

use crate::client::{Flowstead, Language};
use crate::flink::Input;
use crate::orders::{Orders, check};
use crate::process::scratch;
use crate::report::{self, Goal, Side};
use crate::{Options, Result, peers};

pub const ORDERS: Orders = Orders::skewed(3_000_000, 100_000);

fn flowstead(language: Language, flow: &str, orders: Orders) -> Result<f64> {
    rate(&Flowstead::with_sums(language)?, flow, orders)
}

/// Events a second, from the request that starts the flow until its last commit.
pub fn rate(server: &Flowstead, flow: &str, orders: Orders) -> Result<f64> {
    let flow = format!("/apps/Sums/flows/{flow}");
    let totals = orders.generate(|lines| server.post("/streams/orders/batch", lines).map(drop))?;
    let began = Instant::now();
    server.post(&format!("{flow}/start"), "")?;
    server.drain(&flow)?;
    let rate = orders.events as f64 / began.elapsed().as_secs_f64();
    check("totals", server.counters("totals")?, totals).map(|()| rate)
}

fn bytewax(input: &Input) -> Result<f64> {
    let (packages, directory) = (peers::from_pypi(peers::BYTEWAX)?, scratch()?);
    let mut python = Command::new("python3");
    python.env("PYTHONPATH", packages).arg(peers::source("keyed_sum.py")).arg(input.files.path()).arg(directory.path());
    input.rates(&mut python)?.pop().ok_or_else(|| "it printed no time".into())
}

pub fn against_peers(options: &Options) -> Result {
    report::title("Keyed sum: 3 million 95-byte JSON events, 100,000 skewed keys");
    let input = Input::new(ORDERS)?;
    let (cold_heap, cold_rocks) = Default::default();
    let sides: [Side; 6] = [
        ("Flowstead, Rust, two flowlets", &|| flowstead(Language::Rust, "Two", ORDERS)),
        ("Flowstead, JavaScript, one flowlet", &|| flowstead(Language::JavaScript, "One", ORDERS)),
        ("Flowstead, JavaScript, two flowlets", &|| flowstead(Language::JavaScript, "Two", ORDERS)),
        ("Flink, heap state, warm JVM", &|| input.flink("KeyedSum", "hashmap", &cold_heap)),
        ("Flink, RocksDB state, warm JVM", &|| input.flink("KeyedSum", "rocksdb", &cold_rocks)),
        ("Bytewax, recovery on", &|| bytewax(&input)),
    ];
    let [rust, one, two, heap, rocks, bytewax] =
        *report::medians(options, "events/s", &sides[..if options.with_peers { 6 } else { 3 }])?
    else {
        return Ok(());
    };
    report::rounds("Flink, heap state, first job of its JVM", "events/s", cold_heap.take());
    report::rounds("Flink, RocksDB state, first job of its JVM", "events/s", cold_rocks.take());
    for (name, ratio, goal) in [
        ("Rust against warm Flink on the heap", rust / heap, 2.0),
        ("Rust against warm Flink on RocksDB", rust / rocks, 6.0),
        ("one in JavaScript, warm Flink on RocksDB", one / rocks, 1.5),
        ("two in JavaScript, warm Flink on RocksDB", two / rocks, 1.5),
        ("one in JavaScript against Bytewax", one / bytewax, 6.0),
        ("two in JavaScript against Bytewax", two / bytewax, 6.0),
    ] {
        report::figure(name, ratio, "x", Goal::AtLeast(goal));
    }
    Ok(())
}

pub fn ten_times_larger(options: &Options) -> Result {
    report::title("Keyed sum in Rust at ten times the events and keys");
    let larger = Orders::skewed(10 * ORDERS.events, 10 * ORDERS.keys);
    let sides: [Side; 2] = [
        ("3 million events, 100,000 keys", &|| flowstead(Language::Rust, "Two", ORDERS)),
        ("30 million events, 1 million keys", &|| flowstead(Language::Rust, "Two", larger)),
    ];
    let rates = report::medians(options, "events/s", &sides)?;
    report::figure("of the rate", rates[1] / rates[0], "x", Goal::AtLeast(0.7));
    Ok(())
}
