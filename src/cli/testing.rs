//! `flowstead test`: runs each test of an application on a server of its own, whose clock the test moves.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;
use tokio::runtime::Handle;
use tracing::level_filters::LevelFilter;

use super::client::api::Api;
use super::client::logs::LogFollower;
use super::client::{deploy, programs};
use super::output::{counted, escape_controls, escape_controls_per_line, print_line};
use super::server::RunningServer;
use super::{app_folder, config};
use crate::actors::off_thread;
use crate::actors::root::Root;
use crate::apps::js::suite::{Suite, TestServer};
use crate::apps::package::archive::Sources;
use crate::control::test_clock;
use crate::model::clock::manual::ManualClock;
use crate::model::clock::{Clock, TimeMs};
use crate::model::error::{Error, Result, quoted};
use crate::model::settings::Settings;
use crate::storage::catalog::archives::Archive;

/// 2020-01-01T00:00:00Z. The clock only goes forward, so it begins before the dates that tests will want.
const START_MS: TimeMs = 1_577_836_800_000;
const PRINTED_LINES_MAX: usize = 1000;

/// Run an application's tests, which are the files *.test.js in its folder
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead test shop\n  flowstead test shop --filter reminds --json")]
pub struct Testing {
    /// The application's folder
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Run only the tests that have this text in their name or their file's
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    filter: String,
    /// How long one test may take
    #[arg(long, value_name = "N", default_value_t = 60_000, value_parser = clap::value_parser!(u64).range(1..=86_400_000))]
    timeout_ms: u64,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct TestResult {
    file: String,
    name: String,
    ms: u128,
    error: Option<String>,
    /// The lines that the test logged, followed by the programs' latest lines if it failed.
    log: Vec<String>,
}

struct InProcessServer {
    api: Api,
    root: Arc<Root>,
    manual_clock: ManualClock,
    handle: Handle,
    deadline: Instant,
    printed: parking_lot::Mutex<Vec<String>>,
}

impl InProcessServer {
    fn advance(&self, to_ms: TimeMs) -> Result<()> {
        let advance = test_clock::advance(&self.root, &self.manual_clock, to_ms);
        let advanced = self.handle.block_on(async { tokio::time::timeout_at(self.deadline.into(), advance).await });
        advanced.map_err(|_| {
            let reached =
                chrono::DateTime::from_timestamp_millis(self.manual_clock.now_ms().cast_signed()).unwrap_or_default();
            Error::unavailable(format!(
                "the time was up (--timeout-ms) with the clock at {reached}; setTime jumps over ticks"
            ))
        })?
    }

    /// Returns why the test failed, if it did.
    fn test(
        self: &Arc<Self>,
        archive: &Archive,
        suite: &Suite,
        name: &str,
        settings: &Settings,
    ) -> Result<Option<String>> {
        let app = deploy::upload(&self.api, archive, false, "")?;
        programs::start_all(&self.api, &app)?;
        self.advance(START_MS)?;
        let Err(failure) = suite.run(name, &app, settings, &self.manual_clock, self.clone()) else { return Ok(None) };
        let log = LogFollower::new(programs::select(&self.api, &app, None)?, None).latest(&self.api, 20)?;
        self.printed.lock().extend(log.iter().map(ToString::to_string));
        Ok(Some(failure.to_string().replace("(call_timeout_ms)", "(--timeout-ms)")))
    }
}

impl TestServer for InProcessServer {
    fn request(&self, method: &str, path: &str, headers: &[(String, String)], body: &[u8]) -> Result<(u16, Vec<u8>)> {
        if !path.starts_with('/') {
            return Err(Error::invalid(format!("a path begins with /, unlike {}", quoted(path))));
        }
        let headers: Vec<_> = headers.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        let mut response = self.api.request_unchecked(method, path, &headers, body)?;
        let reply = (response.status().as_u16(), self.api.read(&mut response)?);
        self.advance(self.manual_clock.now_ms()).map(|()| reply)
    }

    fn move_clock(&self, to_ms: TimeMs, jumps: bool) -> Result<()> {
        if jumps {
            self.manual_clock.set(to_ms);
        }
        self.advance(to_ms)
    }

    fn print(&self, line: &str) {
        let mut printed = self.printed.lock();
        if printed.len() < PRINTED_LINES_MAX {
            printed.push(line.to_owned());
        }
    }
}

impl Testing {
    fn settings(&self) -> Settings {
        Settings { call_timeout_ms: self.timeout_ms, ..Settings::from_flags(&[]) }
    }

    async fn run_one(&self, archive: &Archive, sources: &Arc<Sources>, name: &str) -> Result<TestResult> {
        let (began, directory, manual_clock) =
            (Instant::now(), config::temporary_directory()?, ManualClock::new(START_MS));
        let data_dir = directory.path().to_owned();
        let settings = Settings { port: 0, data_dir, log_level: LevelFilter::OFF, ..Settings::from_flags(&[]) };
        let server = RunningServer::start_on(Clock::of_manual_clock(&manual_clock), settings, Vec::new()).await?;
        let test_server = Arc::new(InProcessServer {
            api: Api::at(&server.url),
            root: server.root.clone(),
            manual_clock,
            handle: Handle::current(),
            deadline: Instant::now() + Duration::from_millis(self.timeout_ms),
            printed: Default::default(),
        });
        let test = {
            let (test_server, archive, suite) = (test_server.clone(), archive.clone(), Suite(sources.clone()));
            let (name, settings) = (name.to_owned(), self.settings());
            off_thread(move || test_server.test(&archive, &suite, &name, &settings))
        };
        let error = tokio::select! {
            error = test => error,
            () = server.stop_requested() => {
                // The test's thread can't be interrupted, and would be waited for.
                drop(directory);
                std::process::exit(130);
            }
        };
        let (ms, log) = (began.elapsed().as_millis(), std::mem::take(&mut *test_server.printed.lock()));
        // This closes the client's idle connections, which the server would wait for.
        drop(test_server);
        server.stop();
        server.run_until_stopped().await?;
        Ok(TestResult {
            file: sources.entry.clone(),
            name: name.to_owned(),
            ms,
            error: error.unwrap_or_else(|error| Some(error.to_string())),
            log,
        })
    }

    pub async fn run(self) -> Result<()> {
        let (files, archive, mut outcomes) =
            (app_folder::modules(&self.dir)?, app_folder::archive(&self.dir)?, Vec::new());
        // All test files are loaded before a server catches signals, so that Ctrl-C still ends the process.
        let load = |file: &String| {
            let sources = Arc::new(Sources { entry: file.clone(), files: files.clone() });
            let names = Suite(sources.clone()).names(&self.settings());
            names.map(|names| (sources, names)).map_err(|failure| Error::invalid(failure.to_string()).at(file))
        };
        for (sources, names) in
            files.keys().filter(|file| app_folder::is_test(file)).map(load).collect::<Result<Vec<_>>>()?
        {
            let file = &sources.entry;
            for name in names.iter().filter(|name| name.contains(&self.filter) || file.contains(&self.filter)) {
                let outcome = outcomes.push_mut(self.run_one(&archive, &sources, name).await?);
                if !self.json {
                    show(outcome);
                }
            }
        }
        let failed = outcomes.iter().filter(|outcome| outcome.error.is_some()).count();
        let passed = outcomes.len() - failed;
        if outcomes.is_empty() {
            let wanted = if self.filter.is_empty() {
                "in a file *.test.js".to_owned()
            } else {
                format!("with {}", quoted(&self.filter))
            };
            return Err(Error::invalid(format!("{} has no test {wanted}", self.dir.display())));
        } else if self.json {
            print_line(format!("{:#}", json!({ "passed": passed, "failed": failed, "tests": outcomes })));
        } else {
            print_line(format!("\n{passed} passed, {failed} failed"));
        }
        if failed == 0 { Ok(()) } else { Err(Error::invalid(format!("{} failed", counted(failed as u64, "test")))) }
    }
}

fn show(TestResult { file, name, ms, error, log }: &TestResult) {
    print_line(escape_controls(&format!("{} {file}: {name} ({ms} ms)", if error.is_some() { "FAIL" } else { "ok  " })));
    for text in error.iter().chain(log) {
        print_line(format!("     {}", escape_controls_per_line(text).replace('\n', "\n     ")));
    }
}
