//! The registry under load: many services send heartbeats while a flow takes all the CPU that it can get.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::client::Flowstead;
use crate::orders::check;
use crate::report::{self, Goal, percentile};
use crate::{Options, Result};

const SERVICES: u32 = 10_000;
const SENDERS: u32 = 50;
const PERIOD: Duration = Duration::from_secs(10);
/// The heartbeat time-out, with the three seconds of slack that the API advises.
const TIMEOUT_SECONDS: u64 = 13;
const BEATS: u32 = 6;
/// The number of services that register, one every few seconds, and then stay silent.
const SILENT: u32 = 15;
const SILENT_TIMEOUT_SECONDS: u64 = 3;

/// A generator that outruns its consumers, which burn CPU and write.
const BUSY_APP: &str = r#"export default { name: "Busy", datasets: { sums: "keyValueTable" }, flows: { F: { flowlets: {
  source: { tick: { everyMs: 1 }, onTick(ctx) { for (let n = 0; n < 200; n++) ctx.emit(n); } },
  burn: { from: "source", instances: INSTANCES, process(n, ctx) {
    let sum = 0;
    for (let i = 0; i < 5000; i++) sum += i % 7;
    ctx.dataset("sums").increment(`k${n}`, sum);
  } } } } } };"#;

fn register(server: &Flowstead, id: &str, timeout: u64) -> Result<Value> {
    server.at_root("POST", "/services", json!({ "id": id, "heartbeat_timeout": timeout }).to_string().as_bytes())
}

fn sleep_until(due: Instant) {
    std::thread::sleep(due.saturating_duration_since(Instant::now()));
}

/// Keeps every `SENDERS`th service alive, and returns how late each answer came, in milliseconds.
fn keep_alive(server: &Flowstead, first: u32, began: Instant) -> Result<Vec<f64>> {
    let mut services: Vec<_> =
        (first..SERVICES).step_by(SENDERS as usize).map(|number| (number, Value::Null)).collect();
    let mut delays = Vec::new();
    for round in 0..=BEATS {
        for (number, token) in &mut services {
            let (id, due) = (format!("srv{number}"), began + PERIOD * round + PERIOD * *number / SERVICES);
            sleep_until(due);
            if round == 0 {
                *token = register(server, &id, TIMEOUT_SECONDS)?;
            } else {
                *token = server.at_root("POST", &format!("/services/{id}/heartbeat"), token.to_string().as_bytes())?;
                delays.push(due.elapsed().as_secs_f64() * 1e3);
            }
        }
    }
    Ok(delays)
}

fn events(server: &Flowstead) -> Result<Vec<Value>> {
    let (mut events, mut marker) = (Vec::new(), Some(String::new()));
    while let Some(query) = marker {
        let page = server.at_root("GET", &format!("/events?limit=1000{query}"), &[])?;
        events.extend(page["values"].as_array().into_iter().flatten().cloned());
        marker = page["metadata"]["next_marker"].as_str().map(|next| format!("&marker={next}"));
    }
    Ok(events)
}

pub fn under_load(_: &Options) -> Result {
    report::title(
        "10,000 services, a heartbeat every 10 s with a time-out of 13 s, beside a flow that saturates the CPU",
    );
    let (server, cores) =
        (Flowstead::with_flags(&["--registry-services-max=20000"])?, std::thread::available_parallelism()?.get());
    server.request("PUT", "/apps/Busy", BUSY_APP.replace("INSTANCES", &(4 * cores).min(128).to_string()).as_bytes())?;
    server.post("/apps/Busy/flows/F/start", "")?;
    let (server, began, cpu_before) = (&server, Instant::now(), server.process.cpu_time()?);
    let mut delays = std::thread::scope(|scope| -> Result<Vec<f64>> {
        let senders: Vec<_> = (0..SENDERS).map(|first| scope.spawn(move || keep_alive(server, first, began))).collect();
        for number in 0..SILENT {
            sleep_until(began + PERIOD * BEATS * number / SILENT);
            register(server, &format!("silent{number}"), SILENT_TIMEOUT_SECONDS)?;
        }
        let delays =
            senders.into_iter().map(|sender| sender.join().unwrap_or_else(|_| Err("a sender panicked".into())));
        Ok(delays.collect::<Result<Vec<_>>>()?.concat())
    })?;
    let cpu = server.process.cpu_time()?.saturating_sub(cpu_before).as_secs_f64() / began.elapsed().as_secs_f64();

    let events = events(server)?;
    let time_of = |event: &Value| event["timestamp"].as_f64().unwrap_or(f64::NAN);
    let (silent, wrong): (Vec<_>, Vec<_>) = events
        .iter()
        .filter(|event| event["type"] == "service.timeout")
        .partition(|event| event["payload"]["heartbeat_timeout"] == SILENT_TIMEOUT_SECONDS);
    check("number of true time-outs", silent.len(), SILENT as usize)?;
    let joined_ms =
        |timeout: &Value| events.iter().find(|event| event["payload"] == timeout["payload"]).map_or(f64::NAN, time_of);
    let lateness =
        silent.iter().map(|timeout| time_of(timeout) - joined_ms(timeout) - 1e3 * SILENT_TIMEOUT_SECONDS as f64);
    report::figure("the server's use of the CPU", 100.0 * cpu / cores as f64, "% of all cores", Goal::None);
    report::figure("false time-outs", wrong.len() as f64, "", Goal::AtMost(0.0));
    report::figure("a true time-out is late by at most", lateness.fold(0.0, f64::max), "ms", Goal::AtMost(1000.0));
    report::figure("heartbeat, median", percentile(&mut delays, 50), "ms", Goal::None);
    report::figure("heartbeat, p99", percentile(&mut delays, 99), "ms", Goal::None);
    report::figure("heartbeat, slowest", delays[delays.len() - 1], "ms", Goal::None);
    report::figure("peak resident", server.process.megabytes("VmHWM")?, "MB", Goal::None);
    Ok(())
}
