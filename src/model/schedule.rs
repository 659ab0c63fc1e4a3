//! When a workflow runs: a cron expression in a time zone.

use chrono::{DateTime, Datelike, Month, Months, TimeDelta};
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

/// The first and last value of Quartz's seconds, minutes, hours, days and months.
const BOUNDS: [(u32, u32); 5] = [(0, 59), (0, 59), (0, 23), (1, 31), (1, 12)];
const WEEKDAY_FIELD: usize = 5;
const YEAR_FIELD: usize = 6;

impl Schedule {
    pub fn new(cron: &str, timezone: &str) -> Self {
        Self { cron: cron.to_owned(), timezone: timezone.to_owned(), description: String::new() }
    }

    /// The expression as it reads in a month of this many days, which only matters to `L-2` and the like.
    fn parse(&self, month_days: u32) -> Result<Cron> {
        let cron = self.cron.to_ascii_uppercase();
        // Six or seven fields are Quartz's syntax, which begins with seconds and counts Sunday as 1.
        let is_quartz = cron.split_whitespace().count() > 5;
        let day_field = if is_quartz { 3 } else { 2 };
        let fields = cron.split_whitespace().enumerate().map(|(field, list)| {
            let items = list.split(',').map(|item| {
                let day = (field == day_field).then(|| day_before_last(item, month_days)).flatten();
                day.or_else(|| is_quartz.then(|| from_quartz(field, item)).flatten()).unwrap_or_else(|| item.to_owned())
            });
            items.collect::<Vec<_>>().join(",")
        });
        let parser = CronParser::builder().alternative_weekdays(is_quartz).sloppy_ranges(true);
        let cron =
            parser.fixed_time_rule(FixedTimeRule::NoWildcard).build().parse(&fields.collect::<Vec<_>>().join(" "));
        cron.map_err(|error| Error::invalid(format!("{} is not a cron expression: {error}", quoted(&self.cron))))
    }

    fn zone(&self) -> Result<Tz> {
        self.timezone.parse().map_err(|_| {
            Error::invalid(format!(
                "unknown time zone {}; use a name such as UTC or Europe/Berlin",
                quoted(&self.timezone)
            ))
        })
    }

    pub fn check(&self) -> Result<()> {
        self.next_after(0)?.map(drop).ok_or_else(|| Error::invalid(format!("{} matches no date", quoted(&self.cron))))
    }

    /// The first firing after `time_ms`, if there is one. A fixed time of day fires once on the day of a
    /// clock change: at the first of two occurrences, or right after a gap.
    pub fn next_after(&self, time_ms: TimeMs) -> Result<Option<TimeMs>> {
        let (longest, zone) = (self.parse(31)?, self.zone()?);
        let Some(time) = DateTime::from_timestamp((time_ms / 1000).cast_signed(), 0) else { return Ok(None) };
        let next = match self.cron.to_ascii_uppercase().contains("L-") {
            true => {
                first_firing(&[self.parse(28)?, self.parse(29)?, self.parse(30)?, longest], time.with_timezone(&zone))
            }
            false => longest.find_next_occurrence(&time.with_timezone(&zone), false).ok(),
        };
        Ok(next.map(|time| time.timestamp_millis().unsigned_abs()))
    }
}

/// The first firing after `time`, given the expressions for months of 28 to 31 days.
fn first_firing(by_length: &[Cron; 4], mut time: DateTime<Tz>) -> Option<DateTime<Tz>> {
    let mut firings = [Some(time); 4];
    loop {
        // Finding that an expression never fires takes long, so such an expression is not asked again.
        for (firing, cron) in firings.iter_mut().zip(by_length) {
            if firing.is_some_and(|firing| firing <= time) {
                *firing = cron.find_next_occurrence(&time, false).ok();
            }
        }
        let month = firings.iter().flatten().min()?.date_naive().with_day(1)?;
        let next_month = month.checked_add_months(Months::new(1))?;
        let own = firings[usize::from(month.num_days_in_month()) - 28];
        if own.is_some_and(|firing| firing.date_naive() < next_month) {
            return own;
        }
        // A clock change may skip midnight.
        let start =
            (0..24).find_map(|hour| next_month.and_hms_opt(hour, 0, 0)?.and_local_timezone(time.timezone()).earliest());
        time = start? - TimeDelta::seconds(1);
    }
}

/// `L-2` or `L-2W` as a day of a month of this length. A day that would be before the first becomes the 31st, which
/// such a month lacks too.
fn day_before_last(item: &str, month_days: u32) -> Option<String> {
    let (days, weekday) = item.strip_suffix('W').map_or((item, ""), |days| (days, "W"));
    let days: u32 = days.strip_prefix("L-")?.parse().ok().filter(|days| *days <= 30)?;
    Some(format!("{}{weekday}", if days < month_days { month_days - days } else { 31 }))
}

/// Rewrites an item of a list in the parser's syntax, if it means something in Quartz that it does not to the parser.
fn from_quartz(field: usize, item: &str) -> Option<String> {
    let (range, step) = item.split_once('/').unwrap_or((item, "1"));
    let step: u32 = step.parse().ok()?;
    match (field, range) {
        (WEEKDAY_FIELD, "L") => Some("SAT".to_owned()),
        (_, "" | "*") if step == 0 => Some("*".to_owned()),
        _ if step == 0 => Some(range.split('-').next()?.to_owned()),
        (YEAR_FIELD, "" | "*") if step > 1 => Some(format!("1970/{step}")),
        _ => {
            // A range such as `22-2` goes on past the last value, and keeps its step.
            let value =
                |text: &str| text.parse().ok().or_else(|| Some(text.parse::<Month>().ok()?.number_from_month()));
            let ((first, last), (from, to)) = (*BOUNDS.get(field)?, range.split_once('-')?);
            let is_sound = |value: &u32| (first..=last).contains(value) && step <= last;
            let end = value(to).filter(is_sound)?;
            let start = value(from).filter(|start| is_sound(start) && *start > end)?;
            let resumed = first + (step - (last + 1 - start) % step) % step;
            let rest = (resumed <= end).then(|| format!(",{resumed}-{to}/{step}"));
            Some(format!("{from}-{last}/{step}{}", rest.unwrap_or_default()))
        }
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

    #[test]
    fn the_rest_of_quartz_fires_as_in_quartz() {
        for (cron, expected) in [
            ("0 0 4 L-2 * ?", ["02-26 04:00:00", "03-29 04:00:00"]),
            ("0 4 l-2 * *", ["02-26 04:00:00", "03-29 04:00:00"]),
            ("0 0 4 L-2W * ?", ["02-26 04:00:00", "03-30 04:00:00"]),
            ("0 0 4 L-30 * ?", ["03-01 04:00:00", "05-01 04:00:00"]),
            ("0 0 4 L-1,L * ?", ["02-27 04:00:00", "02-28 04:00:00"]),
            ("0 0 4 LW * ?", ["02-27 04:00:00", "03-31 04:00:00"]),
            ("0 0 4 ? * L", ["02-07 04:00:00", "02-14 04:00:00"]),
            ("0 0 4 ? * 6L", ["02-27 04:00:00", "03-27 04:00:00"]),
            ("0 0 4 ? * FRI#3", ["02-20 04:00:00", "03-20 04:00:00"]),
            ("0 0 22-2/3 * * ?", ["02-01 01:00:00", "02-01 22:00:00"]),
            ("0 0 4 30-1 NOV-FEB ?", ["02-01 04:00:00", "11-01 04:00:00"]),
            ("0 5/0 4 * * ?", ["02-01 04:05:00", "02-02 04:05:00"]),
        ] {
            assert_eq!(firings(cron, "UTC", "2026-02-01T00:00:00Z"), expected, "{cron}");
        }
        // Quartz counts the steps of years from 1970.
        assert_eq!(firings("0 0 4 ? 2 1#1 */4", "UTC", "2026-01-01T00:00:00Z")[0], "02-01 04:00:00");
        assert_eq!(firings("0 0 0 L-30 * ?", "Asia/Tokyo", "2026-02-01T00:00:00Z")[0], "02-28 15:00:00");
    }

    #[test]
    fn a_day_that_no_month_has_is_refused() {
        for cron in ["0 0 4 L-31 * ?", "0 0 4 L-30 2 ?", "0 0 4 L- * ?", "0 0 25-2 * * ?", "0 0 NOV-FEB * * ?"] {
            assert!(Schedule::new(cron, "UTC").check().is_err(), "{cron}");
        }
    }
}
