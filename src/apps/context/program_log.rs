//! Programs' log lines. They go into a buffer, at a bounded rate for each program, and the Logs actor stores them from
//! there. They are also echoed to the server's own log.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::model::clock::Clock;
use crate::model::log_line::{Level, LogLine, MESSAGE_BYTES_MAX, one_line};
use crate::model::meters::{Meters, MetricPath};
use crate::model::names::{ComponentId, ProgramId};

/// How many seconds' worth of a program's lines may wait for a slow store.
const UNSAVED_SECONDS_MAX: u64 = 4;

/// The lines that are not stored yet.
pub struct LogBuffer {
    programs: Mutex<HashMap<ProgramId, ProgramLines>>,
    /// Notified when there may be lines to take.
    pub written: Arc<Notify>,
    lines_per_second_max: u64,
    clock: Clock,
    meters: Meters,
}

#[derive(Default)]
struct ProgramLines {
    lines: Vec<LogLine>,
    second: u64,
    lines_this_second: u64,
    dropped: u64,
}

impl LogBuffer {
    pub fn new(lines_per_second_max: u64, clock: Clock, meters: Meters) -> Arc<Self> {
        Arc::new(Self { programs: Mutex::default(), written: Arc::default(), lines_per_second_max, clock, meters })
    }

    fn with_program<T>(&self, program: &ProgramId, work: impl FnOnce(&mut ProgramLines) -> T) -> T {
        let result = work(self.programs.lock().entry(program.clone()).or_default());
        self.written.notify_one();
        result
    }

    fn admits(&self, program: &ProgramId) -> bool {
        let (second, limit) = (self.clock.now_ms() / 1000, self.lines_per_second_max);
        self.with_program(program, |buffered| {
            if buffered.second != second {
                (buffered.second, buffered.lines_this_second) = (second, 0);
            }
            buffered.lines_this_second += 1;
            let is_admitted =
                buffered.lines_this_second <= limit && (buffered.lines.len() as u64) < UNSAVED_SECONDS_MAX * limit;
            buffered.dropped += u64::from(!is_admitted);
            is_admitted
        })
    }

    fn line(&self, level: Level, message: &dyn Display) -> LogLine {
        let mut message = message.to_string();
        message.truncate(message.floor_char_boundary(MESSAGE_BYTES_MAX));
        LogLine { time_ms: self.clock.now_ms(), level, origin: None, place: None, message }
    }

    /// Logs a message of the runtime about a run as a whole. Such lines are few, and are never dropped.
    pub fn report(&self, program: &ProgramId, level: Level, message: impl Display) {
        let line = self.line(level, &message);
        echo(program, level, &line.message);
        self.with_program(program, |buffered| buffered.lines.push(line));
    }

    /// Drops the lines of deleted programs, so that none reaches the log of a later one with the same name.
    pub fn forget(&self, is_gone: impl Fn(&ProgramId) -> bool) {
        self.programs.lock().retain(|program, _| !is_gone(program));
    }

    /// Takes every program's lines. A program whose lines were dropped gets a last line that counts them.
    pub fn take(&self) -> Vec<(ProgramId, Vec<LogLine>)> {
        let (mut taken, second) = (Vec::new(), self.clock.now_ms() / 1000);
        self.programs.lock().retain(|program, buffered| {
            if buffered.dropped > 0 {
                let (dropped, limit) = (std::mem::take(&mut buffered.dropped), self.lines_per_second_max);
                self.meters.system(&MetricPath::of_program(program), "log.lines.dropped").count(dropped);
                let message = format!(
                    "{dropped} log lines were dropped; the limit is {limit} a second (log_lines_per_second_max)"
                );
                echo(program, Level::Warn, &message);
                buffered.lines.push(self.line(Level::Warn, &message));
            }
            if !buffered.lines.is_empty() {
                taken.push((program.clone(), std::mem::take(&mut buffered.lines)));
            }
            buffered.second == second
        });
        taken
    }
}

/// The `tracing` target under which programs' lines are echoed. A Rust application's own filter may name it, so it does
/// not follow this module's path.
pub const ECHO_TARGET: &str = "flowstead::apps::program_log";

fn echo(origin: &dyn Display, level: Level, message: &str) {
    match level {
        Level::Debug => tracing::debug!(target: ECHO_TARGET, "{origin}: {}", one_line(message)),
        Level::Info => tracing::info!(target: ECHO_TARGET, "{origin}: {}", one_line(message)),
        Level::Warn => tracing::warn!(target: ECHO_TARGET, "{origin}: {}", one_line(message)),
        Level::Error => tracing::error!(target: ECHO_TARGET, "{origin}: {}", one_line(message)),
    }
}

/// One instance's handle on the log buffer.
#[derive(Clone)]
pub struct ProgramLog {
    pub buffer: Arc<LogBuffer>,
    pub component: ComponentId,
    pub instance: usize,
}

impl ProgramLog {
    /// Logs a line unless the rate limit drops it. `place` finds the user's file and line, and is called only for a
    /// line that is kept.
    pub fn write(&self, level: Level, message: &dyn Display, place: impl FnOnce() -> Option<(String, u32)>) {
        let Self { buffer, component, instance } = self;
        if buffer.admits(&component.program) {
            let origin = Some((component.name.to_string(), *instance));
            let line = LogLine { origin, place: place(), ..buffer.line(level, message) };
            echo(&format_args!("{component} #{instance}"), level, &line.message);
            buffer.with_program(&component.program, |buffered| buffered.lines.push(line));
        }
    }

    /// Logs a message of the runtime about this instance.
    pub fn report(&self, level: Level, message: impl Display) {
        self.write(level, &message, || None);
    }
}
