//! The Logging API.

use actix_web::HttpRequest;
use chrono::DateTime;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::programs::program_or_runnable;
use crate::actors::housekeeping::logs::LogSeek;
use crate::http::openapi::{About, Operation, Shape};
use crate::http::server::listing::{self, Framing};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json, text};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::log_line::{Level, LogLine, one_line};
use crate::model::names::{Name, ProgramId, ProgramKind};
use crate::storage::catalog::program_logs;

const TAG: &str = "Logs";
const PAGE_LINES_MAX: usize = 10_000;

/// Which lines a request wants, and how they are shown.
#[derive(Clone)]
struct LogSelection {
    program: ProgramId,
    runnable: Option<Name>,
    level_min: Level,
    escapes: bool,
}

impl LogSelection {
    fn parse(state: &State, request: &HttpRequest, query: &Query) -> Result<Self> {
        let level = |filter: &str| {
            let level = filter.strip_prefix("loglevel=").and_then(Level::parse);
            level.ok_or_else(|| {
                Error::invalid(format!("filter must be loglevel=DEBUG, INFO, WARN or ERROR, not {}", quoted(filter)))
            })
        };
        let (program, runnable) = program_or_runnable(state, request)?;
        let level_min = query.text("filter").map_or(Ok(Level::Debug), level)?;
        Ok(Self { program, runnable, level_min, escapes: query.flag("escape")?.unwrap_or(true) })
    }

    fn wants(&self, line: &LogLine) -> bool {
        let is_of = |runnable: &Name| line.origin.as_ref().is_none_or(|(name, _)| name == runnable.as_str());
        line.level >= self.level_min && self.runnable.as_ref().is_none_or(is_of)
    }

    fn render(&self, LogLine { time_ms, level, origin, place, message }: &LogLine) -> String {
        let time = DateTime::from_timestamp_millis(time_ms.cast_signed()).unwrap_or_default().format("%F %T,%3f");
        let thread = match (origin, self.program.kind) {
            (Some((name, instance)), ProgramKind::Flow) => format!("FlowletProcessDriver-{name}-{instance}-executor"),
            (Some((name, instance)), kind) => format!("{}-{name}-{instance}", kind.component_noun()),
            (None, kind) => format!("{}-{}", kind.singular(), self.program.name),
        };
        let place =
            place.as_ref().map_or("flowstead@-1".to_owned(), |(file, line)| format!("{}@{line}", one_line(file)));
        let line = format!("{time} - {:<5} [{thread}:{place}] - {}\n", level.label(), one_line(message));
        const ENTITIES: [(char, &str); 5] =
            [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
        ENTITIES.iter().filter(|_| self.escapes).fold(line, |line, (special, entity)| line.replace(*special, entity))
    }
}

const LINE: &str = "2026-12-20 18:03:09,793 - INFO  [flow-PurchaseFlow:app.js@12] - saved\n";

fn with_line_options(it: Operation) -> Operation {
    it.query("escape", Shape::flag(true), "Escape the lines for HTML").query(
        "filter",
        Shape::matching("loglevel=(DEBUG|INFO|WARN|ERROR)"),
        "The lowest level to show",
    )
}

pub const DOWNLOAD: About = |it| {
    with_line_options(it.is(TAG, "get {owner} log", "Get a {owner}'s log as text"))
        .query("start", Shape::time().example("now-1h"), "From this time on")
        .required()
        .query("stop", Shape::time().example("now"), "Before this time; one like `now` takes in that second")
        .required()
        .gives_text(LINE)
};

pub async fn download(state: State, request: HttpRequest) -> Reply {
    let (query, now_ms) = (Query::of(&request, &["start", "stop", "escape", "filter"])?, state.root.clock.now_ms());
    let times_ms = match (query.seconds("start", now_ms)?, query.end_seconds("stop", now_ms)?) {
        (Some(start), Some(stop)) if start < stop => start * 1000..stop * 1000,
        (Some(_), Some(_)) => return Err(Error::invalid("stop must be after start").into()),
        _ => return Err(Error::invalid("give start and stop, in seconds since the epoch").into()),
    };
    let selection = LogSelection::parse(&state, &request, &query)?;
    let Some(pages) = state.root.logs.during(&selection.program, &times_ms).await? else { return text("") };
    let lines = listing::respond(pages, Framing::LINES, move |entry| {
        let line = program_logs::parse(&entry)?;
        Ok(if times_ms.contains(&line.time_ms) && selection.wants(&line) {
            selection.render(&line).into()
        } else {
            Vec::new()
        })
    });
    lines.await
}

#[derive(Serialize, JsonSchema)]
struct LineJson {
    log: String,
    offset: u64,
}

pub const PAGE: About = |it| {
    with_line_options(it.is(TAG, "get {direction} {owner} log lines", "Get the {direction} lines of a {owner}'s log"))
        .query(
            "fromOffset",
            Shape::number().with(json!({ "minimum": -1 })),
            "The line to go on from; without it, the latest lines",
        )
        .query("max", Shape::count(50, PAGE_LINES_MAX), "The most lines")
        .gives(Shape::derived::<LineJson>(json!({ "log": LINE, "offset": 7 })).named("LogLine").list())
};

pub async fn page(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["fromOffset", "max", "escape", "filter"])?;
    let from = if query.text("fromOffset") == Some("-1") { None } else { query.number("fromOffset")? };
    let seek = match from {
        Some(offset) if params::segment(&request, "direction") == "next" => LogSeek::After(offset),
        from => LogSeek::Before(from),
    };
    let (count, selection) = (query.count("max", 50, PAGE_LINES_MAX)?, LogSelection::parse(&state, &request, &query)?);
    let filter = selection.clone();
    let lines = state.root.logs.near(&selection.program, seek, count, move |line| filter.wants(line)).await?;
    json(
        lines
            .iter()
            .map(|(offset, line)| LineJson { log: selection.render(line), offset: *offset })
            .collect::<Vec<_>>(),
    )
}
