//! Functions of dates and of timestamps in UTC. Arrow computes some of them with a calendar that ends near the year
//! 262,000, and others without one, and the same ones fail or give NULL here beyond that year.

use std::io::Write;

use chrono::{DateTime, Datelike, NaiveDate, Utc};

use super::scratch::{Fault, Scratch, fault};
use super::types::Timestamp;
use crate::model::row::{Datum, Interval};

const DAY_SECONDS: i64 = 86_400;
const NANOSECONDS: i64 = 1_000_000_000;

#[derive(Debug)]
pub enum TimeFunction {
    /// A cast to a finer unit, or of a date to a timestamp.
    Multiply(i64),
    /// A cast to a coarser unit, which rounds towards zero.
    Divide(i64),
    /// A cast that adds the zone.
    CheckRange(Timestamp),
    ToDate(Timestamp),
    /// Adds the ticks of an interval's days, and then the rest.
    Shift(Timestamp, [i64; 2]),
    /// Rounds down to a multiple of this many ticks.
    Floor(i64),
    /// Rounds down to the first day of a period of this many months.
    FloorToMonths(Timestamp, u32),
    Part(Timestamp, Part),
    /// The format has only the fields that [`TimeFunction::format`] allows.
    Format(Timestamp, Vec<u8>),
}

#[derive(Debug, Clone, Copy)]
pub enum Part {
    Year,
    Month,
    Day,
    Hour,
    Minute,
    Second,
}

impl Part {
    pub fn named(name: &[u8]) -> Option<Self> {
        Some(match &*name.to_ascii_lowercase() {
            b"year" => Self::Year,
            b"month" => Self::Month,
            b"day" => Self::Day,
            b"hour" => Self::Hour,
            b"minute" => Self::Minute,
            b"second" => Self::Second,
            _ => return None,
        })
    }

    fn in_format(letter: u8) -> Option<Self> {
        let parts = [Self::Year, Self::Month, Self::Day, Self::Hour, Self::Minute, Self::Second];
        b"YmdHMS".iter().position(|it| *it == letter).map(|index| parts[index])
    }

    /// `date` is called only for a part of the date.
    #[inline]
    fn of(self, seconds: i64, date: impl FnOnce() -> Option<NaiveDate>) -> Option<i64> {
        Some(match self {
            Self::Year => date()?.year().into(),
            Self::Month => date()?.month().into(),
            Self::Day => date()?.day().into(),
            Self::Hour => seconds.rem_euclid(DAY_SECONDS) / 3600,
            Self::Minute => seconds.rem_euclid(3600) / 60,
            Self::Second => seconds.rem_euclid(60),
        })
    }
}

impl Timestamp {
    pub fn ticks_per_day(self) -> i64 {
        self.ticks_per_second * DAY_SECONDS
    }

    #[inline]
    fn seconds(self, ticks: i64) -> i64 {
        ticks.div_euclid(self.ticks_per_second)
    }

    #[inline]
    fn in_calendar(self, ticks: i64) -> Option<i64> {
        const SECONDS: std::ops::RangeInclusive<i64> =
            DateTime::<Utc>::MIN_UTC.timestamp()..=DateTime::<Utc>::MAX_UTC.timestamp();
        SECONDS.contains(&self.seconds(ticks)).then_some(ticks)
    }

    /// Arrow applies a zone with its calendar.
    #[inline]
    fn in_zone(self, ticks: i64) -> Option<i64> {
        if self.has_zone { self.in_calendar(ticks) } else { Some(ticks) }
    }

    #[inline]
    fn date(self, ticks: i64) -> Option<NaiveDate> {
        NaiveDate::from_epoch_days(ticks.div_euclid(self.ticks_per_day()).try_into().ok()?)
    }
}

impl TimeFunction {
    /// Adds an interval times a sign, if that is a whole number of ticks.
    pub fn shift(timestamp: Timestamp, interval: Interval, sign: i64) -> Option<Self> {
        let tick = NANOSECONDS / timestamp.ticks_per_second;
        let days = i64::from(interval.days).checked_mul(sign * timestamp.ticks_per_day())?;
        let is_whole = interval.months == 0 && interval.nanoseconds % tick == 0;
        is_whole.then(|| Self::Shift(timestamp, [days, interval.nanoseconds / tick * sign]))
    }

    pub fn truncate(timestamp: Timestamp, unit: &[u8]) -> Option<Self> {
        Some(match Part::named(unit)? {
            Part::Year => Self::FloorToMonths(timestamp, 12),
            Part::Month => Self::FloorToMonths(timestamp, 1),
            Part::Day => Self::Floor(timestamp.ticks_per_day()),
            Part::Hour => Self::Floor(timestamp.ticks_per_second * 3600),
            Part::Minute => Self::Floor(timestamp.ticks_per_second * 60),
            Part::Second => Self::Floor(timestamp.ticks_per_second),
        })
    }

    /// `to_char`, if the format's only fields are `%Y`, `%m`, `%d`, `%H`, `%M` and `%S`.
    pub fn format(timestamp: Timestamp, format: &[u8]) -> Option<Self> {
        let mut fields = format.split(|byte| *byte == b'%').skip(1);
        let is_plain = fields.all(|field| field.first().is_some_and(|letter| Part::in_format(*letter).is_some()));
        is_plain.then(|| Self::Format(timestamp, format.to_vec()))
    }

    #[inline]
    pub fn apply<'a>(&self, value: i64, scratch: &mut Scratch<'a>) -> Result<Datum<'a>, Fault> {
        let out_of_range = || fault(format_args!("Compute error: Timestamp out of range"));
        let result = match *self {
            Self::Multiply(factor) => value.checked_mul(factor),
            Self::Divide(divisor) => Some(value / divisor),
            Self::CheckRange(timestamp) => timestamp.in_calendar(value),
            Self::ToDate(timestamp) => {
                let days = timestamp.in_zone(value).map(|ticks| ticks.div_euclid(timestamp.ticks_per_day()));
                days.filter(|days| i32::try_from(*days).is_ok())
            }
            Self::Shift(timestamp, steps) => timestamp.in_calendar(value).and_then(|start| {
                steps.iter().try_fold(start, |ticks, step| timestamp.in_calendar(ticks.checked_add(*step)?))
            }),
            Self::Floor(unit) => value.checked_sub(value.rem_euclid(unit)),
            Self::FloorToMonths(timestamp, months) => timestamp.date(value).and_then(|date| {
                let first = NaiveDate::from_ymd_opt(date.year(), date.month0() / months * months + 1, 1)?;
                Some(i64::from(first.to_epoch_days()) * timestamp.ticks_per_day())
            }),
            Self::Part(timestamp, part) => {
                let part =
                    timestamp.in_zone(value).and_then(|it| part.of(timestamp.seconds(it), || timestamp.date(it)));
                return Ok(part.map_or(Datum::Null, Datum::Int));
            }
            Self::Format(timestamp, ref format) => {
                let (date, seconds) = (timestamp.date(value).ok_or_else(out_of_range)?, timestamp.seconds(value));
                return scratch.written(|out| write_time(format, date, seconds, out)).map(Datum::Bytes);
            }
        };
        result.map(Datum::Int).ok_or_else(out_of_range)
    }
}

fn write_time(format: &[u8], date: NaiveDate, seconds: i64, out: &mut &mut [u8]) -> std::io::Result<()> {
    let two_digits = |number: i64| [b'0' + (number / 10) as u8, b'0' + (number % 10) as u8];
    let mut bytes = format.iter();
    while let Some(byte) = bytes.next() {
        let part = if *byte == b'%' { bytes.next().copied().and_then(Part::in_format) } else { None };
        match (part, part.and_then(|part| part.of(seconds, || Some(date)))) {
            (Some(Part::Year), Some(year @ 0..=9999)) => {
                out.write_all([two_digits(year / 100), two_digits(year % 100)].as_flattened())?
            }
            (Some(Part::Year), Some(year)) => write!(out, "{year:+05}")?,
            (_, Some(number)) => out.write_all(&two_digits(number))?,
            (_, None) => out.write_all(&[*byte])?,
        }
    }
    Ok(())
}
