//! The settings that say how a CSV file is laid out, for where that can't be told from the file.

use crate::connectors::config::Config;
use crate::connectors::definition::{Definition, ValueKind};

const AUTO_OR_BOOLEAN: ValueKind = ValueKind::Choice(&["auto", "true", "false"]);

pub const SETTINGS: &[Definition] = &[
    Definition::optional(
        "csv.delimiter",
        ValueKind::Choice(&[",", ";", "tab", "|"]),
        "The character between cells. If it is not set, it is detected in each file.",
    ),
    Definition::with_default(
        "csv.header",
        AUTO_OR_BOOLEAN,
        "auto",
        "Whether the first line names the columns. With auto, a file without a header is rejected.",
    ),
    Definition::with_default(
        "csv.quotes",
        AUTO_OR_BOOLEAN,
        "auto",
        "With true, quotes enclose cells. With false, they are ordinary text. With auto, each file is examined.",
    ),
];

/// A field that is `None` is detected in each file.
#[derive(Clone, Copy, Default)]
pub struct CsvSettings {
    pub delimiter: Option<char>,
    pub has_header: Option<bool>,
    pub has_quotes: Option<bool>,
}

impl CsvSettings {
    pub fn of(config: &Config) -> Self {
        let unless_auto = |key| (!config.is(key, "auto")).then(|| config.is(key, "true"));
        Self {
            delimiter: config.optional("csv.delimiter").map(|delimiter| delimiter.parse().unwrap_or('\t')),
            has_header: unless_auto("csv.header"),
            has_quotes: unless_auto("csv.quotes"),
        }
    }
}
