//! Ten times the calls that a procedure can answer, beside ten times the events that a flow can take.

use std::time::{Duration, Instant};

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::client::Flowstead;
use crate::orders::check;
use crate::report::{self, Goal, percentile};
use crate::{Options, Result};

const DURATION: Duration = Duration::from_secs(30);
/// A call takes 5 ms and an event 1 ms, so these are ten times what there is time for.
const CALLS_PER_SECOND: u32 = 2000;
const EVENTS_PER_SECOND: usize = 10_000;

const APP: &str = r#"const spend = (ms) => { for (const end = Date.now() + ms; Date.now() < end; ); };
export default { name: "A", streams: ["in"],
  flows: { F: { flowlets: { pass: { from: "stream:in", process: (event, ctx) => ctx.emit(event.text()) }, slow: { from: "pass", process: () => spend(1) } } } },
  procedures: { P: { methods: { slow: () => spend(5) } } } };"#;

fn millis(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1e3
}

/// Makes a call on a connection of its own. Returns whether it was refused, and after how long.
async fn call(port: u16) -> Result<(bool, f64)> {
    let (began, mut answer) = (Instant::now(), String::new());
    let mut socket = tokio::net::TcpStream::connect(("127.0.0.1", port)).await?;
    let request = "POST /v2/apps/A/procedures/P/methods/slow HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";
    socket.write_all(request.as_bytes()).await?;
    socket.read_to_string(&mut answer).await?;
    let is_refused = answer.starts_with("HTTP/1.1 503") && answer.contains("retry-after");
    check(&answer, is_refused || answer.starts_with("HTTP/1.1 200"), true).map(|()| (is_refused, millis(began)))
}

/// Makes calls at a fixed rate, without waiting for the earlier ones.
fn flood(port: u16) -> Result<Vec<(bool, f64)>> {
    let limit = libc::rlimit { rlim_cur: 4096, rlim_max: 4096 };
    // SAFETY: it only reads the struct.
    unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit) };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut pace, mut calls) =
            (tokio::time::interval(Duration::from_secs(1) / CALLS_PER_SECOND), tokio::task::JoinSet::new());
        for _ in 0..CALLS_PER_SECOND * DURATION.as_secs() as u32 {
            pace.tick().await;
            calls.spawn(call(port));
        }
        calls.join_all().await.into_iter().collect()
    })
}

pub fn run(_: &Options) -> Result {
    report::title("Overload: ten times the calls and the events that there is time for, for 30 s");
    let server = Flowstead::empty()?;
    server.request("PUT", "/apps/A", APP.as_bytes())?;
    ["flows/F", "procedures/P"]
        .iter()
        .try_for_each(|program| server.post(&format!("/apps/A/{program}/start"), "").map(drop))?;
    let mut token =
        server.at_root("POST", "/services", json!({"id": "worker", "heartbeat_timeout": 3}).to_string().as_bytes())?;
    let (port, began, mut beats) = (server.process.port, Instant::now(), Vec::new());
    let (calls, batch) =
        (std::thread::spawn(move || flood(port)), format!("{:1000}\n", "x").repeat(EVENTS_PER_SECOND / 10));
    for turn in 0..DURATION.as_secs() as u32 * 10 - 10 {
        std::thread::sleep((began + turn * Duration::from_millis(100)).saturating_duration_since(Instant::now()));
        server.post("/streams/in/batch", &batch)?;
        let sent = Instant::now();
        token = server.at_root("POST", "/services/worker/heartbeat", token.to_string().as_bytes())?;
        beats.push(millis(sent));
    }
    for program in ["flows/F", "procedures/P"] {
        let asked = Instant::now();
        server.post(&format!("/apps/A/{program}/stop"), "")?;
        report::figure(&format!("stopping {program}"), millis(asked), "ms", Goal::None);
    }
    let calls = calls.join().map_err(|_| "the caller panicked")??;
    let mut refusals: Vec<_> = calls.iter().filter(|(is_refused, _)| *is_refused).map(|(_, time)| *time).collect();
    report::figure(
        "calls answered",
        (calls.len() - refusals.len()) as f64 / DURATION.as_secs_f64(),
        "a second",
        Goal::None,
    );
    for (name, times) in [("a refusal", &mut refusals), ("a heartbeat", &mut beats)] {
        [50, 95].into_iter().for_each(|percent| {
            report::figure(&format!("{name}, p{percent}"), percentile(times, percent), "ms", Goal::None)
        });
    }
    report::figure("peak resident", server.process.megabytes("VmHWM")?, "MB", Goal::AtMost(400.0));
    Ok(())
}
