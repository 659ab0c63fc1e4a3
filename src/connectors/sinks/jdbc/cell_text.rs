//! Reads the two kinds of value that a cell holds as text and a database takes otherwise: bytes, and times with a zone.

use base64::Engine;
use chrono::{DateTime, FixedOffset, TimeDelta};

use crate::model::error::{Error, Result, quoted};

pub fn decode_base64(base64: &str) -> Result<Vec<u8>> {
    let bytes = base64::engine::general_purpose::STANDARD.decode(base64);
    bytes.map_err(|_| Error::invalid(format!("{} is not base64", quoted(base64))))
}

/// Reads a time with a zone, like `2024-06-01T12:00:00.000Z` or `2024-06-01 14:00+02`.
pub fn parse_zoned(text: &str) -> Option<DateTime<FixedOffset>> {
    let text = text.replacen(' ', "T", 1);
    ["%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%dT%H:%M%#z"].iter().find_map(|form| DateTime::parse_from_str(&text, form).ok())
}

/// Converts a time with a zone to the local time at `offset` from UTC. Other text stays as it is.
pub fn to_local_time(text: String, offset: TimeDelta) -> String {
    let shown = parse_zoned(&text).and_then(|time| time.naive_utc().checked_add_signed(offset));
    shown.map_or(text, |time| time.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_time_with_a_zone_is_moved_to_another_clock() {
        for (text, shown) in [
            ("2024-06-01T12:00:00.000Z", "2024-06-01 13:00:00"),
            ("2024-06-01 00:30:00.25+02", "2024-05-31 23:30:00.250"),
            ("2024-06-01T12:00-05:30", "2024-06-01 18:30:00"),
            ("2024-06-01T12:00:00", "2024-06-01T12:00:00"),
            ("2024-06-01", "2024-06-01"),
        ] {
            assert_eq!(to_local_time(text.to_owned(), TimeDelta::hours(1)), shown);
        }
    }
}
