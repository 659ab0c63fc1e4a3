//! A line of a program's log.

use serde::{Deserialize, Serialize};

use super::clock::TimeMs;

pub const MESSAGE_BYTES_MAX: usize = 8 << 10;

/// The severity of a log message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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

impl Level {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        [Self::Debug, Self::Info, Self::Warn, Self::Error]
            .into_iter()
            .find(|level| level.label().eq_ignore_ascii_case(text))
    }

    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Debug => "DEBUG",
            Self::Info => "INFO",
            Self::Warn => "WARN",
            Self::Error => "ERROR",
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LogLine {
    pub time_ms: TimeMs,
    pub level: Level,
    /// The component and instance that wrote the line, or `None` for the run itself.
    pub origin: Option<(String, usize)>,
    /// The user's file and line, or `None` for a message of the runtime.
    pub place: Option<(String, u32)>,
    pub message: String,
}

/// Escapes control characters, so that a user's text can't forge a line or steer a terminal.
pub fn one_line(message: &str) -> String {
    let mut line = String::new();
    for character in message[..message.floor_char_boundary(MESSAGE_BYTES_MAX)].replace("\n    at ", " at ").chars() {
        match character.is_control() {
            true => line.extend(character.escape_default()),
            false => line.push(character),
        }
    }
    line
}
