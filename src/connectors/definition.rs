//! The definition of one setting of a connector class, and the check of a value against it. `/v0/workers`, the
//! console's forms and `docs/reference/connector-settings.md` are made from these definitions.

use std::time::Duration;

use super::local_paths::within_roots;
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::settings::Settings;
use crate::storage::records::connectors::ConnectionKind;

/// The upper bound of most settings that count milliseconds.
pub const DAY_MS: u64 = 86_400_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ValueKind {
    Text,
    Password,
    /// An integer from 1 up to this bound.
    Number(u64),
    Boolean,
    Duration,
    Choice(&'static [&'static str]),
    Encoding,
    /// A local path, which must lie within the server's roots.
    Path,
    /// The name of a dataset that exists.
    Dataset,
    /// A URL with one of these prefixes.
    Url(&'static [&'static str]),
    /// The id of a saved connection. Each pair is a field of the connection and the setting that it supplies.
    Connection(ConnectionKind, &'static [(&'static str, &'static str)]),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Required,
    Optional,
    Default(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Definition {
    pub key: &'static str,
    pub kind: ValueKind,
    pub need: Need,
    /// What the setting means, in whole sentences for users.
    pub documentation: &'static str,
}

impl Definition {
    pub const fn required(key: &'static str, kind: ValueKind, documentation: &'static str) -> Self {
        Self { key, kind, need: Need::Required, documentation }
    }

    pub const fn optional(key: &'static str, kind: ValueKind, documentation: &'static str) -> Self {
        Self { key, kind, need: Need::Optional, documentation }
    }

    pub const fn with_default(
        key: &'static str,
        kind: ValueKind,
        default: &'static str,
        documentation: &'static str,
    ) -> Self {
        Self { key, kind, need: Need::Default(default), documentation }
    }

    /// Fails unless `text` is a value of the setting's kind.
    pub(super) fn check(&self, text: &str, server: &Settings) -> Result<()> {
        let Self { key, kind, .. } = self;
        let rule = match kind {
            _ if text.contains(['\0', '\r', '\n']) => "on one line".to_owned(),
            ValueKind::Number(max) if !text.parse().is_ok_and(|number| (1..=*max).contains(&number)) => {
                format!("a number from 1 to {max}")
            }
            ValueKind::Boolean if text.to_lowercase().parse::<bool>().is_err() => "true or false".to_owned(),
            ValueKind::Duration if parse_duration(text).is_none() => {
                "a time like 1 second, from a millisecond to a day".to_owned()
            }
            ValueKind::Choice(choices) if !choices.iter().any(|choice| choice.eq_ignore_ascii_case(text)) => {
                format!("one of {}", listed(choices.iter().map(quoted)))
            }
            ValueKind::Encoding if encoding_rs::Encoding::for_label_no_replacement(text.as_bytes()).is_none() => {
                "an encoding like UTF-8, windows-1252 or Shift_JIS".to_owned()
            }
            ValueKind::Url(beginnings) if !beginnings.iter().any(|beginning| begins_with(text, beginning)) => {
                format!("a URL that begins with {}", beginnings.join(" or "))
            }
            ValueKind::Path => return within_roots(text, server).map(drop).map_err(|error| error.at(key)),
            _ => return Ok(()),
        };
        let shown = if matches!(kind, ValueKind::Password | ValueKind::Url(_)) {
            String::new()
        } else {
            format!(", not {}", quoted(text))
        };
        Err(Error::invalid(format!("{key} must be {rule}{shown}")))
    }
}

/// The scheme of a web address may be in either letter case.
fn begins_with(url: &str, beginning: &str) -> bool {
    url.starts_with(beginning) || (beginning.starts_with("http") && url.to_lowercase().starts_with(beginning))
}

/// Reads a duration like `1 second`, `500 ms` or `PT1S`, from a millisecond to a day.
pub(super) fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.to_lowercase();
    let text = text.strip_prefix("pt").unwrap_or(&text);
    let (number, unit) = text.split_at(text.find(|char: char| char.is_ascii_alphabetic())?);
    let seconds = match unit.strip_suffix('s').filter(|unit| unit.len() > 1).unwrap_or(unit) {
        "ms" | "milli" | "millisecond" => 0.001,
        "s" | "sec" | "second" => 1.0,
        "m" | "min" | "minute" => 60.0,
        "h" | "hour" => 3600.0,
        _ => return None,
    };
    Some(number.trim().parse::<f64>().ok()? * seconds)
        .filter(|seconds| (0.001..=86_400.0).contains(seconds))
        .map(Duration::from_secs_f64)
}
