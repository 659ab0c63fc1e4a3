//! `flowstead demo`: deploys WordCount, feeds it a text, and prints what the flow counted.

mod showcase;
mod text;
mod word_count;

use std::cell::Cell;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::ArgMatches;
use tracing::level_filters::LevelFilter;

use self::showcase::Showcase;
use self::text::Text;
use self::word_count::{ASSOCIATOR, COUNTER, SPLITTER, WordCount};
use super::config;
use super::logging::log_to_stderr;
use super::output::{grouped, print_line};
use super::server::RunningServer;
use crate::model::error::Result;
use crate::model::names::Name;

/// Count the words of a text with the WordCount example, then keep serving, with traffic to watch in the console
#[derive(clap::Args)]
#[command(after_help = "\
Unless a data directory is named, the demo uses a temporary one and removes it when it ends.

Examples:
  flowstead demo
  flowstead demo book.txt --no-traffic")]
pub struct Demo {
    /// A text file, which may be gzipped [default: a built-in sample]
    file: Option<PathBuf>,
    /// Leave out the made-up web shop whose traffic keeps the console busy
    #[arg(long)]
    no_traffic: bool,
}

impl Demo {
    pub async fn run(self, matches: &ArgMatches) -> Result<()> {
        let (settings, _directory) = config::development_settings(matches)?;
        let text = Text::validate(self.file.as_deref(), settings.event_bytes_max)?;
        // The showcase is an HTTP client that has no token, and would not trust the server's certificate.
        let has_traffic = !self.no_traffic && !settings.secure && settings.tls_cert.is_none();
        log_to_stderr(settings.log_level, settings.log_level > LevelFilter::WARN);
        let server = RunningServer::start(settings, Vec::new()).await?.announce();
        let demonstrate = async {
            let app = count(&server, &text).await?;
            let showcase = async { if has_traffic { Showcase::run(&server.url).await } else { Ok(()) } };
            tokio::try_join!(count_pairs(&server, &text, app), showcase).map(drop)
        };
        let shown = tokio::select! {
            biased;
            () = server.stop_requested() => Ok(()),
            shown = demonstrate => shown,
        };
        if shown.is_err() {
            server.stop();
        }
        server.run_until_stopped().await.and(shown)
    }
}

/// The application after it has counted the words, the time at which it began, and its dead letters so far.
type Counted<'a> = (WordCount<'a>, Instant, Vec<(Name, u64)>);

async fn count<'a>(server: &'a RunningServer, text: &Text<'_>) -> Result<Counted<'a>> {
    let app = WordCount::deploy(&server.control).await?;
    let size = if text.bytes < 1_000_000 {
        format!("{} bytes", grouped(text.bytes))
    } else {
        format!("{:.1} MB", text.bytes as f64 / 1e6)
    };
    print_line(format_args!("Deployed WordCount. Counting {}: {} lines, {size}", text.name(), grouped(text.lines)));

    let (started, is_fed) = (Instant::now(), Cell::new(false));
    let percent = |flowlet| (100 * app.processed(flowlet) / text.lines.max(1)).min(100);
    let counting = show_progress(
        Duration::from_secs(2),
        || Ok(is_fed.get() && app.is_caught_up(|flowlet| flowlet != ASSOCIATOR)?),
        || format!("{:3}% of the lines split, {} words counted", percent(SPLITTER), grouped(app.processed(COUNTER))),
    );
    tokio::try_join!(async { app.feed(text).await.map(|()| is_fed.set(true)) }, counting)?;
    print_counts(&app, text, started.elapsed()).await?;
    let dead_letters = app.dead_letters()?;
    print_dead_letters(&dead_letters, &server.url);
    print_hints(&app, &server.url).map(|()| (app, started, dead_letters))
}

/// Waits for the associator flowlet. A line has several times more pairs than words, so on a long text it finishes much
/// later than the others.
async fn count_pairs(server: &RunningServer, text: &Text<'_>, (app, started, dead_letters): Counted<'_>) -> Result<()> {
    let percent = |flowlet| (100 * app.processed(flowlet) / text.lines.max(1)).min(100);
    if !app.is_caught_up(|_| true)? {
        print_line("\nThe flow is still counting which words share a line.");
        show_progress(
            Duration::from_secs(10),
            || app.is_caught_up(|_| true),
            || format!("{:3}% of the lines paired", percent(ASSOCIATOR)),
        )
        .await?;
        let elapsed = started.elapsed();
        print_line(format_args!(
            "Counted {} pairs in {elapsed:.1?}: {} a second",
            grouped(app.pairs()),
            rate(app.pairs(), elapsed)
        ));
        let later: Vec<_> = app.dead_letters()?.into_iter().filter(|later| !dead_letters.contains(later)).collect();
        print_dead_letters(&later, &server.url);
    }
    Ok(())
}

fn print_dead_letters(dead_letters: &[(Name, u64)], url: &str) {
    for (flowlet, count) in dead_letters {
        let path = format!("/v2/apps/WordCount/flows/WordCounter/flowlets/{flowlet}/dead-letters");
        print_line(format_args!("{count} inputs failed in the flowlet {flowlet} and are left out; see {url}{path}"));
    }
}

/// Shows `progress` until `is_done`: in place on a terminal, and otherwise as a line after each `pause`.
async fn show_progress(
    pause: Duration,
    is_done: impl Fn() -> Result<bool>,
    progress: impl Fn() -> String,
) -> Result<()> {
    let is_terminal = std::io::stdout().is_terminal();
    let (pause, mut last_shown) = (if is_terminal { Duration::from_millis(200) } else { pause }, Instant::now());
    const CLEAR_LINE: &str = "\x1b[K";
    const LINE_UP: &str = "\x1b[A";
    while !is_done()? {
        if last_shown.elapsed() >= pause {
            last_shown = Instant::now();
            print_line(if is_terminal {
                format!("{CLEAR_LINE}  {}\n{LINE_UP}{LINE_UP}", progress())
            } else {
                format!("  {}", progress())
            });
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    if is_terminal {
        print_line(format_args!("{CLEAR_LINE}\n{LINE_UP}{LINE_UP}"));
    }
    Ok(())
}

async fn print_counts(app: &WordCount<'_>, text: &Text<'_>, elapsed: Duration) -> Result<()> {
    print_line("");
    for (word, count) in app.top_words(10)? {
        print_line(format_args!("{:>12}  {word}", grouped(count)));
    }
    let stats = app.stats().await?;
    print_line(format_args!(
        "\n{} words, {} of them distinct",
        grouped(stats.total_words),
        grouped(stats.unique_words)
    ));
    let (lines, words) = (rate(text.lines, elapsed), rate(app.processed(COUNTER), elapsed));
    print_line(format_args!("Took {elapsed:.1?}: {lines} lines and {words} words a second"));
    Ok(())
}

fn print_hints(app: &WordCount<'_>, url: &str) -> Result<()> {
    let word = app.top_words(1)?.pop().map_or("world".to_owned(), |(word, _)| word);
    let methods = format!("{url}/v2/apps/WordCount/procedures/RetrieveCounts/methods");
    print_line(format_args!("\nThe server is still running; Ctrl-C stops it. Open {url}/console/ or try:\n"));
    print_line(format_args!("  curl -d 'hello {word}' {url}/v2/streams/wordStream"));
    print_line(format_args!("  curl -d '{{\"word\":\"{word}\"}}' {methods}/getCount"));
    print_line(format_args!("  curl {methods}/getStats"));
    Ok(())
}

fn rate(count: u64, elapsed: Duration) -> String {
    grouped((count as f64 / elapsed.as_secs_f64()) as u64)
}
