//! Shows and follows the logs of programs.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::api::Api;
use super::context::ClientContext;
use super::programs::{Program, ProgramTarget};
use crate::cli::output::{escape_controls, print_data};
use crate::model::error::Result;
use crate::model::text::to_json;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const PAGE_LINES: usize = 1000;

/// Show the log of a program, or of all of an application's
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead logs Shop -f\n  flowstead logs Shop.Totals --level error --lines 200")]
pub struct Logs {
    #[command(flatten)]
    target: ProgramTarget,
    /// Go on with new lines as they come
    #[arg(short, long)]
    follow: bool,
    /// How many of the latest lines
    #[arg(short = 'n', long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u16).range(..=10_000))]
    lines: u16,
    /// Leave out lower levels
    #[arg(long, ignore_case = true, value_parser = ["debug", "info", "warn", "error"])]
    level: Option<String>,
}

#[derive(Deserialize)]
struct StoredLine {
    log: String,
    offset: u64,
}

#[derive(Serialize)]
pub struct LogLine {
    /// The time in UTC.
    time: String,
    level: String,
    program: Program,
    /// The file and line of the user's code that logged the message.
    #[serde(rename = "place")]
    location: Option<String>,
    message: String,
}

impl LogLine {
    /// Parses `TIME - LEVEL [THREAD:FILE@LINE] - MESSAGE`.
    fn parse(program: &Program, text: &str) -> Self {
        let (head, message) = text.strip_suffix('\n').unwrap_or(text).split_once("] - ").unwrap_or(("", text));
        let (time, head) = head.split_once(" - ").unwrap_or_default();
        let (level, origin) = head.split_once('[').unwrap_or_default();
        let location = origin
            .split_once(':')
            .and_then(|(_, location)| location.rsplit_once('@'))
            .filter(|(_, line)| *line != "-1");
        Self {
            time: time.replace(',', "."),
            level: level.trim().to_owned(),
            program: program.clone(),
            location: location.map(|(file, line)| format!("{file}:{line}")),
            message: message.to_owned(),
        }
    }
}

impl fmt::Display for LogLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { time, level, program, location, message } = self;
        let location = location.as_ref().map_or(String::new(), |location| format!(" {location}"));
        write!(f, "{time} {level:<5} [{program}{location}] {message}")
    }
}

pub struct LogFollower {
    /// The followed programs, each with the offset of its last line that was seen.
    programs: Vec<(Program, Option<u64>)>,
    filter: String,
}

impl LogFollower {
    pub fn new(programs: Vec<Program>, level: Option<&str>) -> Self {
        let filter = format!("escape=false&filter=loglevel%3D{}", level.unwrap_or("debug"));
        Self { programs: programs.into_iter().map(|program| (program, None)).collect(), filter }
    }

    /// Replaces the followed programs. Those that stay keep their offsets.
    pub fn set_programs(&mut self, programs: Vec<Program>) {
        let last =
            |program: &Program| self.programs.iter().find(|(known, _)| known == program).and_then(|(_, last)| *last);
        self.programs = programs.iter().map(|program| (program.clone(), last(program))).collect();
    }

    /// Reads a page of each program's log, merged by time. The offsets advance only if every read succeeds.
    fn read(&mut self, api: &Api, query: impl Fn(Option<u64>) -> String) -> Result<Vec<LogLine>> {
        let (mut lines, mut advanced) = (Vec::new(), self.programs.clone());
        for (program, last) in &mut advanced {
            let page: Vec<StoredLine> =
                api.get_as(&format!("{}/logs/{}&{}", program.path(), query(*last), self.filter))?;
            *last = page.last().map(|line| line.offset).or(*last);
            lines.extend(page.iter().map(|line| LogLine::parse(program, &line.log)));
        }
        self.programs = advanced;
        lines.sort_by(|a, b| a.time.cmp(&b.time));
        Ok(lines)
    }

    pub fn latest(&mut self, api: &Api, count: usize) -> Result<Vec<LogLine>> {
        let mut lines = self.read(api, |_| format!("prev?max={}", count.max(1)))?;
        Ok(lines.split_off(lines.len().saturating_sub(count)))
    }

    pub fn new_lines(&mut self, api: &Api) -> Result<Vec<LogLine>> {
        // A log that was empty is asked for as many of its latest lines as a page can have.
        self.read(api, |last| {
            last.map_or("prev?max=10000".to_owned(), |last| format!("next?max={PAGE_LINES}&fromOffset={last}"))
        })
    }
}

impl Logs {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let show = |line: &LogLine| {
            if client.is_json { print_data(to_json(line)) } else { print_data(escape_controls(&line.to_string())) }
        };
        let mut follower = LogFollower::new(self.target.select(client)?, self.level.as_deref());
        let latest = follower.latest(client, self.lines.into())?;
        if !self.follow && client.is_json {
            return client.print_result("", latest);
        }
        latest.iter().for_each(show);
        if !self.follow {
            return Ok(());
        }
        let mut is_server_down = false;
        loop {
            match follower.new_lines(client) {
                Ok(lines) => {
                    is_server_down = false;
                    lines.iter().for_each(show);
                    if lines.len() >= PAGE_LINES {
                        continue;
                    }
                }
                Err(error) => client.tolerate_outage(error, &mut is_server_down)?,
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}
