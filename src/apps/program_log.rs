//! Where the messages of one instance go: the server's log, one line each, at a bounded rate.

use std::cell::Cell;
use std::fmt::Display;
use std::time::{Duration, Instant};

const LINES_PER_SECOND_MAX: u64 = 100;
const LINE_BYTES_MAX: usize = 8 << 10;

/// The severity of a log message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// Detail for the program's author.
    Debug,
    /// The normal course of things.
    Info,
    /// Something that went wrong and was handled.
    Warn,
    /// Something that needs attention.
    Error,
}

pub struct ProgramLog {
    origin: String,
    second: Cell<Instant>,
    lines_this_second: Cell<u64>,
}

impl ProgramLog {
    pub fn new(origin: String) -> Self {
        Self { origin, second: Cell::new(Instant::now()), lines_this_second: Cell::new(0) }
    }

    pub fn write(&self, level: Level, message: &dyn Display) {
        if self.second.get().elapsed() >= Duration::from_secs(1) {
            self.second.set(Instant::now());
            self.report_dropped();
        }
        self.lines_this_second.update(|lines| lines + 1);
        if self.lines_this_second.get() > LINES_PER_SECOND_MAX {
            return;
        }
        let (origin, line) = (&self.origin, one_line(&message.to_string()));
        match level {
            Level::Debug => tracing::debug!("{origin}: {line}"),
            Level::Info => tracing::info!("{origin}: {line}"),
            Level::Warn => tracing::warn!("{origin}: {line}"),
            Level::Error => tracing::error!("{origin}: {line}"),
        }
    }

    fn report_dropped(&self) {
        let dropped = self.lines_this_second.take().saturating_sub(LINES_PER_SECOND_MAX);
        if dropped > 0 {
            tracing::warn!(
                "{}: {dropped} log lines were dropped; the limit is {LINES_PER_SECOND_MAX} a second",
                self.origin
            );
        }
    }
}

impl Drop for ProgramLog {
    fn drop(&mut self) {
        self.report_dropped();
    }
}

/// Escapes control characters, so that a user's text can't forge a line or steer a terminal.
pub fn one_line(message: &str) -> String {
    let mut line = String::new();
    for character in message[..message.floor_char_boundary(LINE_BYTES_MAX)].replace("\n    at ", " at ").chars() {
        match character.is_control() {
            true => line.extend(character.escape_default()),
            false => line.push(character),
        }
    }
    line
}
