//! What the server takes of the machine: memory, CPU, disk and start-up time. Each is measured once.

use std::time::{Duration, Instant};

use crate::client::{Flowstead, Language};
use crate::load::in_parallel;
use crate::orders::{Orders, check};
use crate::report::{self, Goal};
use crate::{Options, Result};

/// Time for background work to end, before a resting figure is taken.
const SETTLING: Duration = Duration::from_secs(10);
const IDLE: Duration = Duration::from_secs(10);
const FLOW: &str = "/apps/Sums/flows/Two";

fn idle_cpu_percent(server: &Flowstead) -> Result<f64> {
    Ok(100.0 * server.process.cores_used(IDLE)?)
}

pub fn backlog(_: &Options) -> Result {
    report::title("Footprint, with the keyed sum in JavaScript");
    let mut server = Flowstead::with_sums(Language::JavaScript)?;
    server.post(&format!("{FLOW}/start"), "")?;
    report::figure("idle, programs running: CPU", idle_cpu_percent(&server)?, "% of a core", Goal::AtMost(0.1));
    report::figure("idle, programs running: resident", server.process.megabytes("VmRSS")?, "MB", Goal::AtMost(40.0));
    report::figure("of that, not pages of the binary", server.process.megabytes("RssAnon")?, "MB", Goal::None);
    server.post(&format!("{FLOW}/stop"), "")?;

    let mut totals = Default::default();
    for millions in [10, 20] {
        totals = Orders::skewed(10_000_000, 100_000)
            .generate(|lines| server.post("/streams/orders/batch", lines).map(drop))?;
        report::figure(
            &format!("backlog of {millions} million: peak resident"),
            server.process.megabytes("VmHWM")?,
            "MB",
            Goal::AtMost(400.0),
        );
    }
    server.process.kill()?;
    let began = Instant::now();
    server.process.revive()?;
    server.get("/streams/orders/info")?;
    report::figure("ready after kill -9 on that directory", began.elapsed().as_secs_f64(), "s", Goal::AtMost(1.0));
    std::thread::sleep(SETTLING);
    report::figure("disk with the backlog", server.process.disk_megabytes(), "MB", Goal::None);

    server.post(&format!("{FLOW}/start"), "")?;
    server.drain(FLOW)?;
    report::figure("working it off: peak resident", server.process.megabytes("VmHWM")?, "MB", Goal::AtMost(400.0));
    check("totals", server.counters("totals")?, totals.into_iter().map(|(user, total)| (user, 2 * total)).collect())?;
    std::thread::sleep(SETTLING);
    report::figure("disk once the flow has drained", server.process.disk_megabytes(), "MB", Goal::None);
    server.post("/streams/orders/truncate", "")?;
    std::thread::sleep(SETTLING);
    report::figure("disk once the stream is truncated", server.process.disk_megabytes(), "MB", Goal::None);
    report::figure("idle afterwards: CPU", idle_cpu_percent(&server)?, "% of a core", Goal::AtMost(0.1));
    report::figure("idle afterwards: resident", server.process.megabytes("VmRSS")?, "MB", Goal::None);
    Ok(())
}

/// 200 flowlets in JavaScript, each of which counts the events of five streams.
const WIDE_APP: &str = r#"
const streams = Array.from({ length: 1000 }, (_, n) => `s${n}`);
const flowlet = (n) => ({
  from: streams.slice(5 * n, 5 * n + 5).map((name) => `stream:${name}`),
  process: (event, ctx) => ctx.dataset("counts").increment(event.text()),
});
const flowlets = Object.fromEntries(Array.from({ length: 200 }, (_, n) => [`f${n}`, flowlet(n)]));
export default { name: "Wide", streams, datasets: { counts: "keyValueTable" }, flows: { F: { flowlets } } };"#;

pub fn breadth(_: &Options) -> Result {
    const EVENTS_PER_BATCH: usize = 100;
    const BATCHES_PER_STREAM: usize = 10;
    report::title("1,000 streams and 200 flowlet instances in JavaScript");
    let server = Flowstead::empty()?;
    let began = Instant::now();
    server.request("PUT", "/apps/Wide", WIDE_APP.as_bytes())?;
    server.post("/apps/Wide/flows/F/start", "")?;
    report::figure("deploy and start", began.elapsed().as_secs_f64(), "s", Goal::None);

    let began = Instant::now();
    let send = |stream| {
        server.post(&format!("/streams/s{stream}/batch"), format!("s{stream}\n").repeat(EVENTS_PER_BATCH)).map(drop)
    };
    in_parallel(0..BATCHES_PER_STREAM, |sender| (0..1000).try_for_each(|n| send((n + 100 * sender) % 1000)))?;
    server.drain("/apps/Wide")?;
    let per_stream = EVENTS_PER_BATCH * BATCHES_PER_STREAM;
    report::figure(
        "taken in and counted, in batches of 100",
        (1000 * per_stream) as f64 / began.elapsed().as_secs_f64(),
        "events/s",
        Goal::None,
    );
    check(
        "counts",
        server.counters("counts")?,
        (0..1000).map(|stream| (format!("s{stream}"), per_stream as i64)).collect(),
    )?;
    report::figure("peak resident", server.process.megabytes("VmHWM")?, "MB", Goal::None);
    std::thread::sleep(SETTLING);
    report::figure("idle afterwards: CPU", idle_cpu_percent(&server)?, "% of a core", Goal::AtMost(0.1));
    Ok(())
}
