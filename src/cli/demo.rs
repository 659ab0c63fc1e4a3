//! `flowstead demo`: deploys WordCount, feeds it a text, and prints what the flow counted.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{IsTerminal, Read};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::ArgMatches;
use clap::parser::ValueSource;
use serde::Deserialize;

use super::server::Running;
use super::{config, say};
use crate::actors::fabric::Fabric;
use crate::actors::off_thread;
use crate::actors::programs::Status;
use crate::model::dataset::counter_of;
use crate::model::error::{Error, Result};
use crate::model::event::Record;
use crate::model::meters::{Place, Scope};
use crate::model::names::{AppId, Name, Namespace, ProgramId, ProgramKind};
use crate::model::spec::Arguments;
use crate::model::text::Lines;
use crate::storage::catalog::apps::Archive;
use crate::storage::cells::{Scan, split_key};
use crate::storage::chunk::BlockWriter;
use crate::storage::keys;

const WORD_COUNT: &str = include_str!("../../examples/word-count.js");
const SAMPLE: &str = include_str!("../../examples/sample.txt");
const BATCH_BYTES: usize = 1 << 20;
const TOP_WORDS: usize = 10;

pub async fn run(matches: &ArgMatches) -> Result<()> {
    let mut settings = config::settings(matches);
    let file = matches.get_one::<PathBuf>("file").map(PathBuf::as_path);
    // The whole text is read once first, so that a bad one is refused before any of it is counted.
    let text = Text::survey(file, settings.event_bytes_max)?;

    let is_default = |setting| matches.value_source(setting) == Some(ValueSource::DefaultValue);
    let is_temporary = is_default("data_dir") && settings.data_dir == Path::new("flowstead-data");
    let scratch = is_temporary.then(|| tempfile::Builder::new().prefix("flowstead-demo-").tempdir()).transpose();
    let scratch = scratch.map_err(|error| Error::unavailable(format!("can't make a temporary directory: {error}")))?;
    if let Some(scratch) = &scratch {
        settings.data_dir = scratch.path().to_owned();
    }
    if is_default("log_level") {
        settings.log_level = settings.log_level.min(tracing::level_filters::LevelFilter::WARN);
    }

    let server = Running::start(settings, Vec::new()).await?.announce();
    let shown = tokio::select! {
        shown = show(&server, &text) => shown,
        () = server.stop_asked() => Ok(()),
    };
    if shown.is_err() {
        server.stop();
    }
    server.finish().await.and(shown)
}

struct Text<'a> {
    file: Option<&'a Path>,
    line_bytes_max: usize,
    lines: u64,
    bytes: u64,
}

impl<'a> Text<'a> {
    fn survey(file: Option<&'a Path>, line_bytes_max: usize) -> Result<Self> {
        let mut text = Self { file, line_bytes_max, lines: 0, bytes: 0 };
        let mut survey = || {
            let mut lines = text.open()?;
            while let Some(line) = lines.next_line()? {
                if line.contains(&0) {
                    return Err(Error::invalid("it holds NUL bytes, so it is not a text file"));
                }
                text.lines += u64::from(!line.is_empty());
            }
            text.bytes = lines.bytes_read();
            Ok(())
        };
        survey().map_err(|error| error.at(text.name()))?;
        Ok(text)
    }

    fn name(&self) -> String {
        self.file.map_or("the built-in sample".to_owned(), |file| file.display().to_string())
    }

    fn open(&self) -> Result<Lines<'static>> {
        let source: Box<dyn Read + Send> = match self.file {
            Some(path) if path.metadata().is_ok_and(|file| !file.is_file()) => {
                return Err(Error::invalid("it is not a regular file"));
            }
            Some(path) => Box::new(File::open(path).map_err(|error| Error::invalid(error.to_string()))?),
            None => Box::new(SAMPLE.as_bytes()),
        };
        Lines::new(source, self.line_bytes_max)
    }
}

/// The example, by the names that it declares.
struct WordCount<'a> {
    fabric: &'a Fabric,
    app: AppId,
    flow: ProgramId,
    procedure: ProgramId,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Stats {
    total_words: u64,
    unique_words: u64,
}

impl<'a> WordCount<'a> {
    async fn deploy(fabric: &'a Fabric) -> Result<Self> {
        let app = Namespace::default().app(Name::parse("application", "WordCount")?);
        let flow = app.program(ProgramKind::Flow, Name::parse("flow", "WordCounter")?);
        let procedure = app.program(ProgramKind::Procedure, Name::parse("procedure", "RetrieveCounts")?);
        // A data directory from an earlier demo has resumed both.
        for program in [&flow, &procedure] {
            if fabric.programs.status(program) == Ok(Status::Running) {
                fabric.programs.stop_program(program).await?;
            }
        }
        let archive = Archive { name: "word-count.js".to_owned(), bytes: WORD_COUNT.into() };
        fabric.applications.deploy(&app.namespace, archive, None).await?;
        for program in [&flow, &procedure] {
            fabric.programs.start_program(program, Arguments::new()).await?;
        }
        Ok(Self { fabric, app, flow, procedure })
    }

    async fn feed(&self, text: &Text<'_>) -> Result<()> {
        let stream = self.fabric.streams.get(&self.app.namespace.stream(Name::parse("stream", "wordStream")?))?;
        let mut lines = text.open()?;
        loop {
            let read = off_thread(move || {
                let (mut events, mut bytes) = (BlockWriter::default(), 0);
                while bytes < BATCH_BYTES
                    && let Some(body) = lines.next_line()?
                {
                    if !body.is_empty() {
                        events.push(Record { body, ..Record::default() });
                        bytes += body.len();
                    }
                }
                Ok((lines, events, bytes))
            });
            let (rest, events, bytes) = read.await?;
            if bytes == 0 {
                return Ok(());
            }
            self.fabric.streams.append(&stream, events, bytes).await?;
            lines = rest;
        }
    }

    fn total(&self, flowlet: Option<&str>, metric: &str) -> u64 {
        let flow = ["apps", self.app.name.as_str(), "flows", self.flow.name.as_str()];
        let place = Place::new(
            &self.app.namespace,
            flow.into_iter().chain(flowlet.into_iter().flat_map(|name| ["flowlets", name])),
        );
        self.fabric.services.meters.total(Scope::System, &place, metric).unsigned_abs()
    }

    /// Shows progress until everything is fed and every flowlet has caught up.
    async fn follow(&self, text: &Text<'_>, is_fed: &Cell<bool>) -> Result<()> {
        let is_terminal = std::io::stderr().is_terminal();
        let (pause, mut last_shown) = (Duration::from_millis(if is_terminal { 200 } else { 2000 }), Instant::now());
        while !is_fed.get() || self.fabric.programs.backlog(&self.flow)?.iter().any(|inputs| *inputs > 0) {
            if self.fabric.programs.status(&self.flow)? != Status::Running {
                return Err(Error::conflict(format!("{} stopped before it had counted the text", self.flow)));
            }
            if last_shown.elapsed() >= pause {
                last_shown = Instant::now();
                let done = |flowlet| self.total(Some(flowlet), "process.events.processed");
                let percent = |flowlet| (100 * done(flowlet) / text.lines.max(1)).min(100);
                let line = format!(
                    "  split {:3}%   paired {:3}%   {} words counted",
                    percent("splitter"),
                    percent("associator"),
                    grouped(self.words_counted())
                );
                if is_terminal { eprint!("\r{line}") } else { eprintln!("{line}") }
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        if is_terminal {
            eprint!("\r\x1b[K");
        }
        Ok(())
    }

    fn words_counted(&self) -> u64 {
        self.total(Some("counter"), "process.events.processed")
    }

    async fn stats(&self) -> Result<Stats> {
        let reply = self.fabric.programs.call(&self.procedure, "getStats".to_owned(), "{}".to_owned()).await?;
        let reply = reply.map_err(|failure| Error::internal(failure.to_string()))?;
        serde_json::from_slice(&reply.0).map_err(|error| Error::internal(format!("getStats answered badly: {error}")))
    }

    fn top_words(&self) -> Result<Vec<(Reverse<i64>, String)>> {
        let mut txn = self.fabric.services.database.read();
        let counts = txn.load(&keys::dataset(&self.app.namespace, &Name::parse("dataset", "wordCounts")?))?;
        let counts = counts.ok_or_else(|| Error::not_found("dataset wordCounts does not exist"))?;
        let mut top = BinaryHeap::new();
        txn.scan(Scan::all().over_rows(counts.id), &mut |key, value| {
            top.push((Reverse(counter_of(Some(value))?), String::from_utf8_lossy(&split_key(key).0).into_owned()));
            if top.len() > TOP_WORDS {
                top.pop();
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(top.into_sorted_vec())
    }
}

async fn show(server: &Running, text: &Text<'_>) -> Result<()> {
    let app = WordCount::deploy(&server.fabric).await?;
    let megabytes = text.bytes as f64 / 1e6;
    let size = if megabytes < 1.0 { format!("{} bytes", grouped(text.bytes)) } else { format!("{megabytes:.1} MB") };
    say(format_args!("Deployed WordCount. Counting {}: {} lines, {size}", text.name(), grouped(text.lines)));

    let (started, is_fed) = (Instant::now(), Cell::new(false));
    tokio::try_join!(async { app.feed(text).await.map(|()| is_fed.set(true)) }, app.follow(text, &is_fed))?;
    let seconds = started.elapsed().as_secs_f64();
    let per_second = |count: u64| grouped((count as f64 / seconds) as u64);

    let (stats, top) = (app.stats().await?, app.top_words()?);
    say("");
    for (Reverse(count), word) in &top {
        say(format_args!("{:>12}  {word}", grouped(count.unsigned_abs())));
    }
    say(format_args!("\n{} words, {} of them distinct", grouped(stats.total_words), grouped(stats.unique_words)));
    let (lines, words) = (per_second(text.lines), per_second(app.words_counted()));
    let pairs =
        per_second(server.fabric.services.meters.total(Scope::User, &Place::of_app(&app.app), "pairs").unsigned_abs());
    say(format_args!("Took {seconds:.2} s: {lines} lines, {words} words and {pairs} word pairs a second"));
    let base = format!("{}/v2/apps/WordCount", server.url);
    match app.total(None, "process.dead.letters") {
        0 => {}
        count => say(format_args!(
            "{count} inputs failed and are not counted; see {base}/flows/WordCounter/flowlets/NAME/dead-letters"
        )),
    }
    let word = top.first().map_or("hello", |(_, word)| word);
    say("\nThe server is still running; Ctrl-C stops it. Try:\n");
    say(format_args!("  curl -d 'hello {word} world' {}/v2/streams/wordStream", server.url));
    say(format_args!("  curl -d '{{\"word\":\"{word}\"}}' {base}/procedures/RetrieveCounts/methods/getCount"));
    say(format_args!("  curl {base}/procedures/RetrieveCounts/methods/getStats"));
    Ok(())
}

/// A number with commas between its thousands.
fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}
