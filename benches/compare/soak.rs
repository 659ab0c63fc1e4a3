//! Twenty minutes of mixed work with TTLs, in which memory, file handles and disk must level off.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::client::Flowstead;
use crate::orders::check;
use crate::report::{self, Goal};
use crate::{Options, Result};

const TICK: Duration = Duration::from_millis(50);
const TICKS: u32 = 20 * 60 * 20;
const EVENTS_PER_TICK: u32 = 250;

const APP: &str = r#"export default { name: "Soak", streams: ["in"],
  datasets: { totals: "keyValueTable", recent: { type: "keyValueTable", properties: { ttl: "60" } } },
  flows: { F: { flowlets: {
    parse: { from: "stream:in", process(event, ctx) {
      const order = event.json();
      ctx.emit(order, { key: order.user });
      if (order.n % 10 === 0) ctx.dataset("recent").put(String(order.n), order.note);
      if (order.n % 1000 === 0) ctx.log.info(`at ${order.n}`);
    } },
    sum: { from: "parse", partition: "hash", instances: 2, process(order, ctx) {
      ctx.dataset("totals").increment("all");
      ctx.dataset("totals").increment(order.user);
      if (order.n % 50 === 0) ctx.setTimer(String(order.n), Date.now() + 5000);
    }, onTimer: (_, __, ctx) => ctx.dataset("totals").increment("fired") },
    windows: { from: "parse", window: { sizeMs: 10_000, time: (order) => order.time, key: (order) => order.user,
      initial: () => 0, add: (n) => n + 1, close: (_, n, __, ctx) => ctx.dataset("totals").increment("closed", n) } },
  } } },
  procedures: { P: { methods: { total: (args, ctx) => ctx.dataset("totals").getCounter(args.user) } } } };"#;

fn work(server: &Flowstead, tick: u32, group: &str, random: &mut fastrand::Rng) -> Result {
    let time = std::time::UNIX_EPOCH.elapsed()?.as_millis();
    let line = |n| {
        let (user, note): (_, String) = (random.u32(..5000), (0..60).map(|_| random.alphanumeric()).collect());
        format!(r#"{{"n":{n},"user":"u{user}","time":{time},"note":"{note}"}}"#) + "\n"
    };
    server.post(
        "/streams/in/batch",
        (tick * EVENTS_PER_TICK..(tick + 1) * EVENTS_PER_TICK).map(line).collect::<String>(),
    )?;
    server.post("/apps/Soak/procedures/P/methods/total", r#"{"user": "u1"}"#)?;
    let lent = server.post(&format!("{group}/read?limit=10"), "")?;
    let offsets: Vec<_> = lent.as_array().into_iter().flatten().map(|event| &event["offset"]).collect();
    server.post(&format!("{group}/ack"), json!({ "offsets": offsets }).to_string())?;
    if tick % 200 == 100 {
        let query = server.post("/data/queries", r#"{"query": "SELECT count(*) FROM totals"}"#)?;
        let query = format!("/data/queries/{}", query["handle"].as_str().unwrap_or_default());
        crate::process::wait_for("a query", TICK, || Ok(server.get(&query)?["status"] == "FINISHED"))?;
        server.request("DELETE", &query, &[])?;
        server.at_root("GET", "/metrics", &[])?;
    }
    if tick % 1200 == 600 {
        server.request("PUT", "/apps/Soak?restart=true", APP.as_bytes())?;
    }
    Ok(())
}

pub fn run(_: &Options) -> Result {
    report::title("Soak: 5,000 events/s with a TTL of a minute, calls, a consumer, SQL, and an upgrade each minute");
    let (server, mut random, mut samples) = (Flowstead::empty()?, fastrand::Rng::with_seed(1), Vec::new());
    server.request("PUT", "/apps/Soak", APP.as_bytes())?;
    server.request("PUT", "/streams/in/config", br#"{"ttl": 60}"#)?;
    ["flows/F", "procedures/P"]
        .iter()
        .try_for_each(|program| server.post(&format!("/apps/Soak/{program}/start"), "").map(drop))?;
    let (group, began) =
        (format!("/streams/in/consumers/{}", server.post("/streams/in/consumer-id", "")?), Instant::now());
    for tick in 0..TICKS {
        std::thread::sleep((began + tick * TICK).saturating_duration_since(Instant::now()));
        work(&server, tick, &group, &mut random)?;
        if tick % 20 == 0 {
            let process = &server.process;
            samples.push([process.megabytes("VmRSS")?, process.open_files()? as f64, process.disk_megabytes()]);
        }
    }
    server.drain("/apps/Soak")?;
    check("count", server.counters("totals")?["all"], i64::from(TICKS * EVENTS_PER_TICK))?;
    for (index, name) in ["resident MB", "file handles", "disk MB"].into_iter().enumerate() {
        let peak = |part: &[[f64; 3]]| part.iter().map(|sample| sample[index]).fold(0.0, f64::max);
        let peaks: Vec<_> = samples.chunks(samples.len() / 4).map(peak).collect();
        println!("  {name}, the peak of each five minutes: {peaks:.0?}");
        report::figure("the last against the second", peaks[3] / peaks[1], "x", Goal::AtMost(1.2));
    }
    Ok(())
}
