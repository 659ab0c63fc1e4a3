//! The windowed count against Flink, and a million timers.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant, UNIX_EPOCH};

use crate::client::{Flowstead, Language};
use crate::flink::Input;
use crate::orders::check;
use crate::process::wait_for;
use crate::report::{self, Goal, Side};
use crate::roles::Timed;
use crate::sums::ORDERS;
use crate::{Options, Result};

/// For each user, the sum of the squares of its counts in each minute, which an event in a wrong window would change.
fn squares() -> Result<BTreeMap<String, i64>> {
    let (mut counts, mut squares) = (HashMap::<_, i64>::new(), BTreeMap::new());
    ORDERS.generate(|lines| {
        for order in serde_json::Deserializer::from_slice(lines).into_iter() {
            let Timed { user, time } = order?;
            *counts.entry((user.to_owned(), time / 60_000)).or_default() += 1;
        }
        Ok(())
    })?;
    counts.into_iter().for_each(|((user, _), count)| *squares.entry(user).or_default() += count * count);
    Ok(squares)
}

/// Events a second, from the request that starts the flow until its last window has closed.
fn flowstead(language: Language, flow: &str, squares: &BTreeMap<String, i64>) -> Result<f64> {
    let (server, flow) = (Flowstead::with_sums(language)?, format!("/apps/Sums/flows/{flow}"));
    ORDERS.generate(|lines| server.post("/streams/orders/batch", lines).map(drop))?;
    // An event far ahead closes all windows, as the end of the files does for Flink.
    server.post("/streams/orders", r#"{"user":"end","time":1797760000000}"#)?;
    let began = Instant::now();
    server.post(&format!("{flow}/start"), "")?;
    server.drain(&flow)?;
    let windows = format!("{flow}/flowlets/count/windows");
    wait_for("the windows to close", Duration::from_millis(10), || Ok(server.get(&windows)?["open"] == 1))?;
    let rate = ORDERS.events as f64 / began.elapsed().as_secs_f64();
    check("totals", &server.counters("totals")?, squares).map(|()| rate)
}

pub fn windows_against_flink(options: &Options) -> Result {
    report::title("Windowed count: the events of the keyed sum, by user and minute");
    let mut input = Input::new(ORDERS)?;
    input.totals = squares()?;
    let (cold_heap, cold_rocks) = Default::default();
    let sides: [Side; 6] = [
        ("Flowstead, Rust, one flowlet", &|| flowstead(Language::Rust, "WindowOne", &input.totals)),
        ("Flowstead, Rust, two flowlets", &|| flowstead(Language::Rust, "WindowTwo", &input.totals)),
        ("Flowstead, JavaScript, one flowlet", &|| flowstead(Language::JavaScript, "WindowOne", &input.totals)),
        ("Flowstead, JavaScript, two flowlets", &|| flowstead(Language::JavaScript, "WindowTwo", &input.totals)),
        ("Flink, heap state, warm JVM", &|| input.flink("WindowedCount", "hashmap", &cold_heap)),
        ("Flink, RocksDB state, warm JVM", &|| input.flink("WindowedCount", "rocksdb", &cold_rocks)),
    ];
    let [rust_one, rust_two, one, two, heap, rocks] =
        *report::medians(options, "events/s", &sides[..if options.with_peers { 6 } else { 4 }])?
    else {
        return Ok(());
    };
    report::rounds("Flink, heap state, first job of its JVM", "events/s", cold_heap.take());
    report::rounds("Flink, RocksDB state, first job of its JVM", "events/s", cold_rocks.take());
    for (name, ratio, goal) in [
        ("one in Rust, warm Flink on the heap", rust_one / heap, 2.0),
        ("one in Rust, warm Flink on RocksDB", rust_one / rocks, 6.0),
        ("two in Rust, warm Flink on the heap", rust_two / heap, 2.0),
        ("two in Rust, warm Flink on RocksDB", rust_two / rocks, 6.0),
        ("one in JavaScript, warm Flink on RocksDB", one / rocks, 1.5),
        ("two in JavaScript, warm Flink on RocksDB", two / rocks, 1.5),
    ] {
        report::figure(name, ratio, "x", Goal::AtLeast(goal));
    }
    Ok(())
}

pub fn million_timers(_: &Options) -> Result {
    const TIMERS: u32 = 1_000_000;
    const FLOW: &str = "/apps/Sums/flows/Timers";
    report::title("A million timers, in JavaScript, all due at one moment");
    let mut server = Flowstead::with_sums(Language::JavaScript)?;
    server.post("/streams/orders/batch", (0..TIMERS).map(|key| format!("key-{key}\n")).collect::<String>())?;
    let (began, due) = (Instant::now(), UNIX_EPOCH.elapsed()? + Duration::from_secs(40));
    server.post(&format!("{FLOW}/start"), format!(r#"{{"due": {}}}"#, due.as_millis()))?;
    server.drain(FLOW)?;
    report::figure("set", f64::from(TIMERS) / began.elapsed().as_secs_f64(), "timers/s", Goal::None);
    report::figure("peak resident while setting", server.process.megabytes("VmHWM")?, "MB", Goal::None);
    server.process.kill()?;
    server.process.revive()?;
    let timers = format!("{FLOW}/flowlets/alarm/timers");
    check("pending timers", server.get(&timers)?["pending"].as_u64(), Some(TIMERS.into()))?;
    report::figure("resident after kill -9, with all pending", server.process.megabytes("VmRSS")?, "MB", Goal::None);
    std::thread::sleep(due.checked_sub(UNIX_EPOCH.elapsed()?).ok_or("the timers were due before all were set")?);
    let (began, fired) = (Instant::now(), || Ok(server.counters("totals")?.get("fired").copied()));
    wait_for("the timers", Duration::from_millis(10), || fired().map(|fired| fired >= Some(TIMERS.into())))?;
    report::figure("fired", f64::from(TIMERS) / began.elapsed().as_secs_f64(), "timers/s", Goal::None);
    check("timers", (fired()?, server.get(&timers)?["pending"].as_u64()), (Some(TIMERS.into()), Some(0)))
}
