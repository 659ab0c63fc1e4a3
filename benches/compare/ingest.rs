//! Durable ingest, against Redis and NATS JetStream. Each syncs before it acknowledges, and is then asked how
//! many events it holds.

use std::process::Command;
use std::time::Instant;

use crate::client::Flowstead;
use crate::load::{self, Protocol, Script, http_post, in_parallel};
use crate::orders::check;
use crate::process::{Process, output};
use crate::report::{self, Goal, Side};
use crate::{Options, Result, peers};

const EVENT_BYTES: usize = 100;
/// The number of distinct requests that each connection sends.
const REQUESTS: usize = 8;

#[derive(Clone, Copy)]
pub struct Work {
    connections: usize,
    events_per_request: usize,
}

impl Work {
    pub const SINGLES: Self = Self { connections: 64, events_per_request: 1 };
    pub const BATCHES: Self = Self { connections: 8, events_per_request: 1000 };

    /// Events are random letters and digits, which no side can compress.
    fn scripts(
        self,
        replies_per_request: usize,
        greeting: impl Fn(usize) -> String,
        request: impl Fn(usize, Vec<String>) -> Vec<u8>,
    ) -> Vec<Script> {
        let mut random = fastrand::Rng::with_seed(1);
        let mut events = || {
            (0..self.events_per_request).map(|_| (0..EVENT_BYTES).map(|_| random.alphanumeric()).collect()).collect()
        };
        let script = |number| Script {
            greeting: greeting(number).into(),
            requests: (0..REQUESTS).map(|_| request(number, events())).collect(),
            replies_per_request,
        };
        (0..self.connections).map(script).collect()
    }

    /// Returns events a second.
    fn run(
        self,
        protocol: Protocol,
        port: u16,
        scripts: Vec<Script>,
        stored: impl FnOnce() -> Result<Option<u64>>,
    ) -> Result<f64> {
        let outcome = load::run(protocol, port, scripts, |_| true)?;
        check("number of stored events", stored()?, Some(outcome.answered * self.events_per_request as u64))?;
        Ok(outcome.per_second * self.events_per_request as f64)
    }

    fn flowstead(self) -> Result<f64> {
        self.on(&Flowstead::empty()?)
    }

    pub fn on(self, server: &Flowstead) -> Result<f64> {
        let path = if self.events_per_request == 1 { "/streams/s" } else { "/streams/s/batch" };
        server.request("PUT", "/streams/s", &[])?;
        let scripts = self.scripts(1, |_| String::new(), |_, events| http_post(path, events.join("\n").as_bytes()));
        self.run(Protocol::Http, server.process.port, scripts, || Ok(server.get("/streams/s/info")?["events"].as_u64()))
    }

    fn redis(self) -> Result<f64> {
        let server = Process::start(peers::redis()?, |command, port, data| {
            command.args([
                "--bind",
                "127.0.0.1",
                "--port",
                port,
                "--appendonly",
                "yes",
                "--appendfsync",
                "always",
                "--save",
                "",
            ]);
            command.args(["--auto-aof-rewrite-percentage", "0", "--dir"]).arg(data);
        })?;
        let add = |event: &String| {
            format!("*5\r\n$4\r\nXADD\r\n$1\r\ns\r\n$1\r\n*\r\n$1\r\ne\r\n${EVENT_BYTES}\r\n{event}\r\n")
        };
        let scripts = self.scripts(
            self.events_per_request,
            |_| String::new(),
            |_, events| events.iter().map(add).collect::<String>().into(),
        );
        self.run(Protocol::Redis, server.port, scripts, || {
            Ok(load::ask(Protocol::Redis, server.port, b"XLEN s\r\n")?.parse().ok())
        })
    }

    fn nats(self) -> Result<f64> {
        let settings = tempfile::NamedTempFile::new()?;
        std::fs::write(&settings, "jetstream { sync_interval: always }")?;
        let server = Process::start(
            Command::new(peers::from_pypi(peers::NATS)?.join("bin/nats-server")),
            |command, port, data| {
                command
                    .args(["--addr", "127.0.0.1", "--port", port, "--config"])
                    .arg(settings.path())
                    .arg("--store_dir")
                    .arg(data);
            },
        )?;
        let greeting = |number| format!("CONNECT {{\"verbose\":false}}\r\nSUB r{number} 1\r\n");
        let publish =
            |subject: &str, number, body: &str| format!("PUB {subject} r{number} {}\r\n{body}\r\n", body.len());
        let api = |action: &str, body: &str| -> Result<serde_json::Value> {
            let request =
                greeting(self.connections) + &publish(&format!("$JS.API.STREAM.{action}.s"), self.connections, body);
            Ok(serde_json::from_str(&load::ask(Protocol::Nats, server.port, request.as_bytes())?)?)
        };
        api("CREATE", r#"{"name": "s", "subjects": ["s"], "storage": "file"}"#)?;
        let request = |number, events: Vec<String>| {
            events.iter().map(|event| publish("s", number, event)).collect::<String>().into()
        };
        self.run(Protocol::Nats, server.port, self.scripts(self.events_per_request, greeting, request), || {
            Ok(api("INFO", "")?["state"]["messages"].as_u64())
        })
    }

    fn compare(self, options: &Options, goal: f64) -> Result {
        if !options.with_peers {
            return report::medians(options, "events/s", &[("Flowstead", &|| self.flowstead())]).map(drop);
        }
        let version = output(peers::redis()?.arg("--version"))?;
        let redis =
            format!("Redis {}", version.split(' ').find_map(|word| word.strip_prefix("v=")).unwrap_or_default());
        let sides: [Side; 3] =
            [("Flowstead", &|| self.flowstead()), (&redis, &|| self.redis()), (peers::NATS, &|| self.nats())];
        let rates = report::medians(options, "events/s", &sides)?;
        report::figure("against the faster", rates[0] / rates[1].max(rates[2]), "x", Goal::AtLeast(goal));
        Ok(())
    }
}

pub fn single_events(options: &Options) -> Result {
    [64, 256].into_iter().try_for_each(|connections| {
        report::title(format_args!("One {EVENT_BYTES}-byte event a request, {connections} connections"));
        Work { connections, ..Work::SINGLES }.compare(options, 1.2)
    })
}

pub fn batches(options: &Options) -> Result {
    report::title(format_args!("Batches of 1,000 {EVENT_BYTES}-byte events, 8 connections"));
    Work::BATCHES.compare(options, 4.0)
}

/// Enough batches for the store's merges to count, of which there are more when several streams grow at once.
pub fn sustained(options: &Options) -> Result {
    const EVENTS: usize = 20_000_000;
    let Work { connections, events_per_request } = Work::BATCHES;
    let batches = Work::BATCHES.scripts(1, |_| String::new(), |_, events| events.join("\n").into());
    report::title(format_args!("{EVENTS} events in such batches"));
    [1, 4].into_iter().try_for_each(|streams| {
        let percents = std::cell::RefCell::new(Vec::new());
        let measure = || {
            let (server, path) = (&Flowstead::empty()?, |number: usize| format!("/streams/s{}", number % streams));
            (0..streams).try_for_each(|number| server.request("PUT", &path(number), &[]).map(drop))?;
            let send = |script: &Script| {
                let batches = script.requests.iter().cycle().take(EVENTS / events_per_request / connections);
                batches
                    .zip(0..)
                    .try_for_each(|(batch, number)| server.post(&(path(number) + "/batch"), batch).map(drop))
            };
            let began = Instant::now();
            in_parallel(&batches, send)?;
            let rate = EVENTS as f64 / began.elapsed().as_secs_f64();
            percents.borrow_mut().push(100.0 * server.process.written_bytes()? as f64 / (EVENTS * EVENT_BYTES) as f64);
            for number in 0..streams {
                let stored = server.get(&(path(number) + "/info"))?["events"].as_u64();
                check("number of stored events", stored, Some((EVENTS / streams) as u64))?;
            }
            Ok(rate)
        };
        report::medians(options, "events/s", &[(&format!("streams: {streams}"), &measure)])?;
        report::rounds("bytes written, of the events' own", "%", percents.take());
        Ok(())
    })
}
