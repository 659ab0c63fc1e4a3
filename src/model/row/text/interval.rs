//! Intervals. They are read in PostgreSQL's words (`1 day 02:00:00 ago`) or in ISO 8601 (`P1DT2H`), and printed as
//! ad-hoc results show them (`1 days 2 hours`), which is also PostgreSQL's words.

use super::numeric::{Digits, take_sign};
use crate::model::row::datum::Interval;

/// Amounts are counted in billionths, so that a fraction is exact down to the nanosecond.
const ONE: i128 = 1_000_000_000;
const DAY_SECONDS: i128 = 86_400;

#[derive(Clone, Copy)]
enum Unit {
    Months(i128),
    Days(i128),
    Nanoseconds(i128),
}

const HOUR: Unit = Unit::Nanoseconds(3600 * ONE);
const MINUTE: Unit = Unit::Nanoseconds(60 * ONE);
const SECOND: Unit = Unit::Nanoseconds(ONE);

fn unit_of(word: &str) -> Option<Unit> {
    Some(match word {
        "millennium" | "millennia" | "millenniums" => Unit::Months(12_000),
        "century" | "centuries" => Unit::Months(1200),
        "decade" | "decades" => Unit::Months(120),
        "y" | "yr" | "yrs" | "year" | "years" => Unit::Months(12),
        "mon" | "mons" | "month" | "months" => Unit::Months(1),
        "w" | "week" | "weeks" => Unit::Days(7),
        "d" | "day" | "days" => Unit::Days(1),
        "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
        "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "ms" | "msec" | "msecs" | "millisecond" | "milliseconds" => Unit::Nanoseconds(1_000_000),
        "us" | "usec" | "usecs" | "microsecond" | "microseconds" => Unit::Nanoseconds(1000),
        "ns" | "nanosecond" | "nanoseconds" => Unit::Nanoseconds(1),
        _ => return None,
    })
}

#[derive(Default)]
struct Sum {
    months: i128,
    days: i128,
    nanoseconds: i128,
}

impl Sum {
    /// A fraction of a month spills into days, at 30 a month, and a fraction of a day into hours.
    fn add(&mut self, sign: i128, number: &str, unit: Unit) -> Option<()> {
        // The bound keeps every product and sum below within 128 bits.
        let amount = sign * Digits::parse(number.as_bytes())?.scaled(9).filter(|(it, _)| it.abs() < 1 << 96)?.0;
        let days = match unit {
            Unit::Months(months) => {
                self.months += amount * months / ONE;
                amount * months % ONE * 30
            }
            Unit::Days(days) => amount * days,
            Unit::Nanoseconds(nanoseconds) => {
                self.nanoseconds = self.nanoseconds.checked_add(amount.checked_mul(nanoseconds)? / ONE)?;
                0
            }
        };
        self.days += days / ONE;
        self.nanoseconds = self.nanoseconds.checked_add(days % ONE * DAY_SECONDS)?;
        Some(())
    }

    /// Adds a time such as `-02:03:04.5`, whose sign applies to all its parts.
    fn add_time(&mut self, sign: i128, time: &str) -> Option<()> {
        let mut rest = time.as_bytes();
        let sign = if take_sign(&mut rest) { -sign } else { sign };
        let parts: Vec<_> = time[time.len() - rest.len()..].splitn(3, ':').collect();
        let mut parts = parts.into_iter().zip([HOUR, MINUTE, SECOND]);
        parts.try_for_each(|(part, unit)| self.add(sign, Some(part).filter(|it| !it.starts_with(['-', '+']))?, unit))
    }

    fn add_words(&mut self, text: &str) -> Option<()> {
        let (text, sign) = text.strip_suffix(" ago").map_or((text, 1), |text| (text, -1));
        let mut rest = Some(text.strip_prefix('@').unwrap_or(text).trim_ascii()).filter(|rest| !rest.is_empty())?;
        while !rest.is_empty() {
            let (number, after) = split_while(rest, |it| it.is_ascii_digit() || "+-.:".contains(it));
            let (word, after) = split_while(after.trim_ascii_start(), |it| it.is_ascii_alphabetic());
            rest = after.trim_start_matches([' ', ',']);
            match word {
                "" if number.contains(':') => self.add_time(sign, number)?,
                "" if rest.is_empty() => self.add(sign, number, SECOND)?,
                // A number before a time counts days.
                "" if rest.split(' ').next()?.contains(':') => self.add(sign, number, Unit::Days(1))?,
                word => self.add(sign, number, unit_of(word)?)?,
            }
        }
        Some(())
    }

    /// Adds what follows the `P` of ISO 8601.
    fn add_designated(&mut self, sign: i128, text: &str) -> Option<()> {
        let (date, time) = text.split_once('t').unwrap_or((text, ""));
        for (part, is_time) in [(date, false), (time, true)] {
            for term in part.split_inclusive(|it: char| it.is_ascii_alphabetic()) {
                let (number, designator) = term.split_at_checked(term.len() - 1)?;
                let unit = match (designator, is_time) {
                    ("m", false) => Unit::Months(1),
                    ("y" | "w" | "d", false) | ("h" | "m" | "s", true) => unit_of(designator)?,
                    _ => return None,
                };
                self.add(sign, number, unit)?;
            }
        }
        (date.len() + time.len() > 0).then_some(())
    }
}

fn split_while(text: &str, holds: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|it| !holds(it)).unwrap_or(text.len()))
}

pub fn parse_interval(text: &[u8]) -> Option<Interval> {
    let (text, mut sum) = (str::from_utf8(text).ok()?.to_ascii_lowercase(), Sum::default());
    match text.split_once('p') {
        Some(("" | "+", terms)) => sum.add_designated(1, terms)?,
        Some(("-", terms)) => sum.add_designated(-1, terms)?,
        _ => sum.add_words(&text)?,
    }
    let (months, days) = (sum.months.try_into().ok()?, sum.days.try_into().ok()?);
    Some(Interval { months, days, nanoseconds: sum.nanoseconds.try_into().ok()? })
}

pub fn write_interval(Interval { months, days, nanoseconds }: Interval, out: &mut Vec<u8>) {
    let (minutes, rest) = (nanoseconds / 60_000_000_000, (nanoseconds % 60_000_000_000).abs());
    let whole = [(months.into(), "mons"), (days.into(), "days"), (minutes / 60, "hours"), (minutes % 60, "mins")];
    let mut terms: Vec<_> =
        whole.iter().filter(|(amount, _)| *amount != 0).map(|(amount, unit)| format!("{amount} {unit}")).collect();
    if rest != 0 {
        let sign = if nanoseconds < 0 { "-" } else { "" };
        terms.push(format!("{sign}{}.{:09} secs", rest / 1_000_000_000, rest % 1_000_000_000));
    }
    out.extend_from_slice(if terms.is_empty() { "0 secs".to_owned() } else { terms.join(" ") }.as_bytes());
}
