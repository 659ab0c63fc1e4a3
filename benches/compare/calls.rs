//! Procedures: how soon a call sees an event's result, and how many calls a procedure answers.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use crate::client::{Flowstead, Language, PROCEDURE, start_role};
use crate::load::{self, Protocol, Script, http_post};
use crate::orders::{Orders, check};
use crate::report::{self, Goal, Side, percentile};
use crate::{Options, Result, process, roles};

const PACE: Duration = Duration::from_millis(1);
const WARM_UP_EVENTS: u32 = 500;
const EVENTS: u32 = 5000;

struct Blocking(TcpStream);

impl Blocking {
    fn open(server: &Flowstead) -> Result<Self> {
        let socket = TcpStream::connect(("127.0.0.1", server.process.port))?;
        Ok(socket.set_nodelay(true).map(|()| Self(socket))?)
    }

    fn exchange(&mut self, request: &[u8]) -> Result<String> {
        self.0.write_all(request)?;
        let (mut received, mut length) = ([0; 1024], 0);
        loop {
            length += std::num::NonZero::new(self.0.read(&mut received[length..])?)
                .ok_or("the server closed the connection")?
                .get();
            if let Some((_, body)) = Protocol::Http.parse(&received[..length])? {
                return Ok(String::from_utf8_lossy(body.unwrap_or_default()).into());
            }
        }
    }
}

/// Calls `step` at a steady pace, with the moment from which its latency counts: the time at which it was due,
/// if an earlier step has made it late. `slowdown` divides the pace and the number of steps.
fn paced(slowdown: u32, mut step: impl FnMut(u32, Instant) -> Result) -> Result {
    let began = Instant::now();
    (1..=(WARM_UP_EVENTS + EVENTS) / slowdown).try_for_each(|number| {
        let due = began + number * slowdown * PACE;
        let wait = due.checked_duration_since(Instant::now()).map(std::thread::sleep);
        step(number, wait.map_or(due, |()| Instant::now()))
    })
}

fn micros(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1e6
}

/// Times an event-sized append to a file, with its fdatasync.
pub fn sync_times() -> Result<Vec<f64>> {
    let (mut file, mut times) = (tempfile::tempfile_in(process::workspace())?, Vec::new());
    paced(1, |_, _| {
        file.write_all(&[b'x'; 100])?;
        let began = Instant::now();
        file.sync_data()?;
        times.push(micros(began));
        Ok(())
    })?;
    Ok(times.split_off(WARM_UP_EVENTS as usize))
}

/// The microseconds from sending each event until it shows. One thread sends the request that `event` makes for each
/// number from 1. After each acknowledgement this thread calls `wait_for`, which returns once that event shows.
pub fn times_until_shown(
    server: &Flowstead,
    slowdown: u32,
    event: impl Fn(u32) -> Vec<u8> + Send + 'static,
    mut wait_for: impl FnMut(u32) -> Result,
) -> Result<Vec<f64>> {
    let (mut sender, (sent, to_watch)) = (Blocking::open(server)?, std::sync::mpsc::channel());
    let sending = std::thread::spawn(move || {
        paced(slowdown, |number, since| sender.exchange(&event(number)).and_then(|_| Ok(sent.send((number, since))?)))
    });
    let mut times = Vec::new();
    for (number, since) in to_watch {
        wait_for(number)?;
        times.push(micros(since));
    }
    sending.join().map_err(|_| "the sender panicked")??;
    Ok(times.split_off((WARM_UP_EVENTS / slowdown) as usize))
}

/// [`times_until_shown`] for a procedure, which is asked until it has the event.
pub fn result_times(server: &Flowstead, slowdown: u32) -> Result<Vec<f64>> {
    server.post("/apps/Sums/flows/Two/start", "")?;
    let (mut asker, mut total) = (Blocking::open(server)?, 0);
    let event = http_post(
        "/streams/orders",
        br#"{"user":"u0000001","amount":1,"time":1797750000000,"item":"sku-000000","session":"00000000000"}"#,
    );
    let question = http_post(&format!("{PROCEDURE}/methods/total"), br#"{"user":"u0000001"}"#);
    let ask = |number| {
        while total < number {
            total = asker.exchange(&question)?.parse()?;
        }
        Ok(())
    };
    let times = times_until_shown(server, slowdown, move |_| event.clone(), ask)?;
    check("total", total, (WARM_UP_EVENTS + EVENTS) / slowdown).map(|()| times)
}

pub fn latency(options: &Options) -> Result {
    report::title("From POST until a procedure sees the result: two flowlets, 1,000 events/s");
    let names = ["fdatasync", "Rust", "JavaScript"];
    let measure = |language| result_times(&Flowstead::with_sums(language)?, 1);
    let mut figures = names.map(|_| [Vec::new(), Vec::new()]);
    for _ in 0..options.rounds {
        for (mut times, [medians, p99s]) in
            [sync_times()?, measure(Language::Rust)?, measure(Language::JavaScript)?].into_iter().zip(&mut figures)
        {
            medians.push(percentile(&mut times, 50));
            p99s.push(percentile(&mut times, 99));
        }
    }
    let mut sync = None;
    for (name, [medians, p99s]) in names.into_iter().zip(figures) {
        let (median, p99) = (
            report::rounds(&format!("{name}, median"), "µs", medians),
            report::rounds(&format!("{name}, p99"), "µs", p99s),
        );
        if let Some(sync) = sync {
            report::figure(&format!("{name}, median"), median / sync, "syncs", Goal::AtMost(6.0));
            report::figure(&format!("{name}, p99"), p99 / sync, "syncs", Goal::AtMost(30.0));
        }
        sync = sync.or(Some(median));
    }
    Ok(())
}

pub fn rate(options: &Options) -> Result {
    report::title("A procedure call that reads one of 10,000 keys, 64 connections");
    let orders = Orders::skewed(300_000, 10_000);
    let users: Vec<_> = orders.generate(|_| Ok(()))?.into_keys().collect();
    let scripts = || {
        let request = |user: &String| {
            http_post(&format!("{PROCEDURE}/methods/total"), format!(r#"{{"user":"{user}"}}"#).as_bytes())
        };
        let script = |first| Script {
            greeting: Vec::new(),
            requests: users.iter().skip(first).step_by(64).map(request).collect(),
            replies_per_request: 1,
        };
        (0..64).map(script).collect()
    };
    let flowstead = |language| {
        let server = Flowstead::with_sums(language)?;
        orders.generate(|lines| server.post("/streams/orders/batch", lines).map(drop))?;
        server.post("/apps/Sums/flows/Two/start", "")?;
        server.drain("/apps/Sums/flows/Two")?;
        let is_total = |reply: &[u8]| reply.len() >= 3 && reply.iter().all(u8::is_ascii_digit);
        Ok(load::run(Protocol::Http, server.process.port, scripts(), is_total)?.per_second)
    };
    let empty = || {
        let server = start_role(roles::EMPTY_HANDLER)?;
        Ok(load::run(Protocol::Http, server.port, scripts(), <[u8]>::is_empty)?.per_second)
    };
    let sides: [Side; 3] = [
        ("Rust", &|| flowstead(Language::Rust)),
        ("JavaScript", &|| flowstead(Language::JavaScript)),
        ("an empty actix-web handler", &empty),
    ];
    let rates = report::medians(options, "calls/s", &sides)?;
    report::figure("Rust against the empty handler", rates[0] / rates[2], "x", Goal::AtLeast(0.7));
    report::figure("JavaScript against the empty handler", rates[1] / rates[2], "x", Goal::AtLeast(0.7));
    Ok(())
}
