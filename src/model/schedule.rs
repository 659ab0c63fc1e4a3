//! When a workflow runs: a cron expression in a time zone.

use chrono::DateTime;
use chrono_tz::Tz;
use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule};
use serde::{Deserialize, Serialize};

use super::clock::TimeMs;
use super::error::{Error, Result, quoted};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    pub cron: String,
    pub timezone: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub description: String,
}

impl Schedule {
    pub fn new(cron: &str, timezone: &str) -> Self {
        Self { cron: cron.to_owned(), timezone: timezone.to_owned(), description: String::new() }
    }

    fn parse(&self) -> Result<(Cron, Tz)> {
        // Six or seven fields are Quartz's syntax, which begins with seconds and counts Sunday as 1.
        let is_quartz = self.cron.split_whitespace().count() > 5;
        let parser = CronParser::builder().alternative_weekdays(is_quartz).sloppy_ranges(true);
        let cron = parser.fixed_time_rule(FixedTimeRule::NoWildcard).build().parse(&self.cron);
        let cron =
            cron.map_err(|error| Error::invalid(format!("{} is not a cron expression: {error}", quoted(&self.cron))))?;
        let unknown = |_| {
            Error::invalid(format!(
                "unknown time zone {}; use a name such as UTC or Europe/Berlin",
                quoted(&self.timezone)
            ))
        };
        Ok((cron, self.timezone.parse().map_err(unknown)?))
    }

    pub fn check(&self) -> Result<()> {
        self.next_after(0)?.map(drop).ok_or_else(|| Error::invalid(format!("{} matches no date", quoted(&self.cron))))
    }

    /// The first firing after `time_ms`, if there is one. A fixed time of day fires once on the day of a
    /// clock change: at the first of two occurrences, or right after a gap.
    pub fn next_after(&self, time_ms: TimeMs) -> Result<Option<TimeMs>> {
        let (cron, zone) = self.parse()?;
        let next = DateTime::from_timestamp((time_ms / 1000).cast_signed(), 0)
            .and_then(|time| cron.find_next_occurrence(&time.with_timezone(&zone), false).ok());
        Ok(next.map(|time| time.timestamp_millis().unsigned_abs()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn firings(cron: &str, timezone: &str, after: &str) -> Vec<String> {
        let schedule = Schedule::new(cron, timezone);
        let start = DateTime::parse_from_rfc3339(after).unwrap().timestamp_millis() as u64;
        let times = std::iter::successors(Some(start), |time| schedule.next_after(*time).unwrap()).skip(1).take(2);
        times
            .map(|time| DateTime::from_timestamp_millis(time as i64).unwrap().format("%m-%d %H:%M:%S").to_string())
            .collect()
    }

    #[test]
    fn a_fixed_time_fires_once_at_either_clock_change() {
        assert_eq!(
            firings("30 2 * * *", "Europe/Berlin", "2026-03-28T12:00:00Z"),
            ["03-29 01:00:00", "03-30 00:30:00"]
        );
        assert_eq!(
            firings("30 2 * * *", "Europe/Berlin", "2026-10-24T12:00:00Z"),
            ["10-25 00:30:00", "10-26 01:30:00"]
        );
        // The scheduler asks again a moment after each firing, and after a restart in the repeated hour.
        assert_eq!(firings("30 2,14 * * *", "Europe/Berlin", "2026-10-25T00:30:00.020Z")[0], "10-25 13:30:00");
        assert_eq!(firings("30 2 * * *", "Europe/Berlin", "2026-10-25T01:10:00Z")[0], "10-26 01:30:00");
    }

    #[test]
    fn five_fields_are_cron_and_six_are_quartz() {
        // 2026-03-01 is a Sunday.
        assert_eq!(firings("0 4 * * 1", "UTC", "2026-02-28T00:00:00Z")[0], "03-02 04:00:00");
        assert_eq!(firings("0 0 4 ? * 1", "UTC", "2026-02-28T00:00:00Z")[0], "03-01 04:00:00");
        assert_eq!(firings("0/20 * * * * ?", "UTC", "2026-02-28T00:00:00Z"), ["02-28 00:00:20", "02-28 00:00:40"]);
    }
}
