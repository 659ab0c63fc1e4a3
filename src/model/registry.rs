//! What the service registry holds, and the rules of its ids.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::clock::TimeMs;
use super::error::{Error, Result, quoted};

/// The stream that holds a namespace's event feed.
pub const FEED_STREAM: &str = "registry-events";
pub const SERVICE_ID_CHARS_MAX: usize = 65;

fn is_made_of(text: &str, punctuation: &[u8]) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(&byte))
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct ServiceId(String);

impl ServiceId {
    pub fn parse(text: &str) -> Result<Self> {
        if (3..=SERVICE_ID_CHARS_MAX).contains(&text.len()) && is_made_of(text, b"_-.") {
            return Ok(Self(text.to_owned()));
        }
        Err(Error::invalid(format!(
            "{} is not 3 to {SERVICE_ID_CHARS_MAX} ASCII letters, digits, '_', '-' and '.'",
            quoted(text)
        )))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A service as its owner describes it, and as events show it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ServiceSpec {
    pub id: ServiceId,
    /// The time-out in seconds.
    pub heartbeat_timeout: u64,
    pub tags: Vec<String>,
    pub metadata: BTreeMap<String, String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct ConfigId(String);

impl ConfigId {
    /// Parses an id. An id that has a namespace may leave out its first slash.
    pub fn parse(text: &str) -> Result<Self> {
        let id = if text.contains('/') && !text.starts_with('/') { format!("/{text}") } else { text.to_owned() };
        if (3..=500).contains(&id.len()) && id.is_ascii() && fits_pattern(&id) {
            return Ok(Self(id));
        }
        let rule = "up to 10 namespaces like /production of 3 to 50 letters, digits, '_' and '-', then a name of 3 to 170 that may have '.'";
        Err(Error::invalid(format!("{} is not {rule}, and 500 characters in all", quoted(text))))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// Whether an ASCII id matches `^(/[a-z0-9_-]{3,50}/?){0,10}([a-z0-9_.-]{3,170})?$` in any letter case.
fn fits_pattern(id: &str) -> bool {
    let is_name = |rest: &str| rest.is_empty() || ((3..=170).contains(&rest.len()) && is_made_of(rest, b"_-."));
    // `rests` holds each suffix that can remain after the namespaces matched so far.
    let mut rests = vec![id];
    for _ in 0..=10 {
        if rests.iter().any(|rest| is_name(rest)) {
            return true;
        }
        let words = rests.iter().filter_map(|rest| rest.strip_prefix('/'));
        let after = words.flat_map(|rest| {
            (3..=50).filter_map(|length| rest.split_at_checked(length)).filter(|(word, _)| is_made_of(word, b"_-"))
        });
        rests = after.flat_map(|(_, rest)| [rest, rest.strip_prefix('/').unwrap_or(rest)]).collect();
        rests.sort_unstable();
        rests.dedup();
    }
    false
}

/// An entry of the feed. Its JSON is the body of the stream's event.
#[derive(Debug, Serialize)]
#[serde(tag = "type", content = "payload")]
pub enum FeedEvent<'a> {
    #[serde(rename = "service.join")]
    Join(&'a ServiceSpec),
    #[serde(rename = "service.remove")]
    Remove(&'a ServiceSpec),
    #[serde(rename = "service.timeout")]
    Timeout(&'a ServiceSpec),
    #[serde(rename = "configuration_value.update")]
    Update { old_value: Option<&'a str>, new_value: &'a str, configuration_value_id: &'a ConfigId },
    #[serde(rename = "configuration_value.remove")]
    Unset { old_value: &'a str, configuration_value_id: &'a ConfigId },
}

impl FeedEvent<'_> {
    pub const TYPES: [&'static str; 5] = [
        "service.join",
        "service.remove",
        "service.timeout",
        "configuration_value.update",
        "configuration_value.remove",
    ];
}

/// The ticks from 1582, where the time of a UUID begins, to 1970.
const UNIX_EPOCH_TICKS: u64 = 0x01B2_1DD2_1381_4000;
const TICKS_PER_MS: u64 = 10_000;

/// A version-1 UUID with a time, and the low 62 bits of `number` in its other fields.
pub fn timed_uuid(time_ms: TimeMs, number: u64) -> Uuid {
    let ([high, low, node @ ..], ticks) = (number.to_be_bytes(), UNIX_EPOCH_TICKS + time_ms * TICKS_PER_MS);
    uuid::Builder::from_gregorian_timestamp(ticks, u16::from_be_bytes([high, low]), &node).into_uuid()
}

/// The time and number of a version-1 UUID.
pub fn split_timed_uuid(uuid: Uuid) -> Option<(TimeMs, u64)> {
    let (ticks, _) = uuid.get_timestamp().filter(|_| uuid.get_version_num() == 1)?.to_gregorian();
    Some((ticks.saturating_sub(UNIX_EPOCH_TICKS) / TICKS_PER_MS, uuid.as_u64_pair().1 & (u64::MAX >> 2)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_configuration_id_follows_the_documents_pattern() {
        let (long_word, deep) = (format!("/{}/key", "a".repeat(51)), format!("{}/key", "/abc".repeat(11)));
        for id in [
            "abc",
            "a.b",
            "/abc",
            "/abc/",
            "/abc/a.b",
            "/abc//def/key",
            "/abc.de",
            &format!("{}/k.y", "/abc".repeat(10)),
            &"k".repeat(170),
        ] {
            assert_eq!(ConfigId::parse(id).unwrap().as_str(), id);
        }
        for id in [
            "",
            "ab",
            "/ab",
            "/ab/key",
            "/a.b/key",
            "/abc/de",
            "//abc",
            "a b",
            "äbc",
            &long_word,
            &deep,
            &"k".repeat(171),
        ] {
            assert!(ConfigId::parse(id).is_err(), "{id}");
        }
        assert_eq!(ConfigId::parse("abc/def"), ConfigId::parse("/abc/def"));
    }

    #[test]
    fn a_uuid_carries_its_time_and_number() {
        let documented = "6bc8d050-f86a-11e1-a89e-ca2ffe480b20".parse().unwrap();
        assert_eq!(split_timed_uuid(documented).unwrap().0 / 1000, 1_346_967_175);
        assert_eq!(split_timed_uuid(timed_uuid(1_797_750_000_123, 42)), Some((1_797_750_000_123, 42)));
        assert_eq!(split_timed_uuid(Uuid::new_v4()), None);
    }
}
