//! Dates and times as people and spreadsheets write them. One that could mean two days, like `01/02/2024`, is read
//! only if a setting or the other dates of its file decide.

use chrono::{Datelike, FixedOffset, Month, NaiveDate, NaiveDateTime, NaiveTime, Weekday};

use crate::model::error::{Error, Result, quoted};

/// What stands between the numbers of a date whose order is open.
const SEPARATORS: [char; 3] = ['/', '-', '.'];
const TEXT_BYTES_MAX: usize = 80;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

impl DateOrder {
    const ALL: [Self; 3] = [Self::Dmy, Self::Mdy, Self::Ymd];
    /// The values of the setting `date.order`.
    pub const NAMES: [&str; 3] = ["dmy", "mdy", "ymd"];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|order| order.name().eq_ignore_ascii_case(name))
    }

    fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// The year, the month and the day.
    fn arrange(self, [first, second, third]: [&str; 3]) -> [&str; 3] {
        match self {
            Self::Dmy => [third, second, first],
            Self::Mdy => [third, first, second],
            Self::Ymd => [first, second, third],
        }
    }
}

/// A date, a time of day, or both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DateOrTime {
    date: Option<NaiveDate>,
    time: Option<NaiveTime>,
    offset: Option<FixedOffset>,
}

impl DateOrTime {
    /// The date alone. `None` if there is a time other than midnight, which would be lost.
    pub fn as_date(&self) -> Option<String> {
        self.date.filter(|_| self.time.is_none_or(|time| time == NaiveTime::MIN)).map(|date| date.to_string())
    }

    pub fn as_time(&self) -> Option<String> {
        self.time.filter(|_| self.date.is_none() && self.offset.is_none()).map(|time| time.to_string())
    }

    pub fn as_timestamp(&self) -> Option<String> {
        let zone = |offset: FixedOffset| if offset.local_minus_utc() == 0 { "Z".into() } else { offset.to_string() };
        let local = self.local()?;
        Some(format!("{}T{}{}", local.date(), local.time(), self.offset.map(zone).unwrap_or_default()))
    }

    /// Milliseconds since 1970. A time without an offset counts as UTC.
    pub fn epoch_ms(&self) -> Option<i64> {
        let offset_seconds = self.offset.map_or(0, |offset| offset.local_minus_utc());
        Some(self.local()?.and_utc().timestamp_millis() - i64::from(offset_seconds) * 1000)
    }

    fn local(&self) -> Option<NaiveDateTime> {
        Some(self.date?.and_time(self.time.unwrap_or(NaiveTime::MIN)))
    }
}

/// How a file writes its dates, as far as its settings and the dates that were read so far tell.
#[derive(Debug, Clone, Default)]
pub struct DateStyle {
    order: Option<DateOrder>,
    /// The earliest year that two digits can mean.
    year_min: Option<i32>,
    /// For each separator, the orders in which some date does not exist.
    ruled_out: [[bool; DateOrder::ALL.len()]; SEPARATORS.len()],
    /// Set while a file is first read through: ambiguous dates then pass, and are noted.
    pub is_learning: bool,
    pub has_met_ambiguous: bool,
}

impl DateStyle {
    pub fn new(order: Option<DateOrder>, year_min: Option<i32>) -> Self {
        Self { order, year_min, ..Self::default() }
    }

    /// `None` if the text is neither a date nor a time, and an error if it could be two.
    pub fn read(&mut self, text: &str) -> Result<Option<DateOrTime>> {
        if text.len() > TEXT_BYTES_MAX {
            return Ok(None);
        }
        let spaced = text.to_ascii_lowercase().replace(char::is_whitespace, " ");
        let (date, time) = split(&spaced);
        let (time, offset) = match time.map(time_and_offset) {
            Some(None) => return Ok(None),
            Some(Some((time, offset))) => (Some(time), offset),
            None => (None, None),
        };
        if date.is_empty() {
            return Ok(time.map(|_| DateOrTime { date: None, time, offset }));
        }
        let date = self.date(date).map_err(|error| Error::invalid(format!("in {} {error}", quoted(text))))?;
        Ok(date.map(|_| DateOrTime { date, time, offset }))
    }

    fn date(&mut self, text: &str) -> Result<Option<NaiveDate>> {
        let Some(DateParts { numbers, month, weekday }) = DateParts::of(text) else { return Ok(None) };
        let separator = SEPARATORS.iter().position(|separator| text.matches(*separator).count() >= 2);
        let date = match (numbers.as_slice(), month, separator) {
            (&[digits], None, _) if digits.len() == 8 && digits == text => {
                self.day([&digits[..4], &digits[4..6], &digits[6..]])?
            }
            (&[year, month, day], None, _) if year.len() == 4 => self.day([year, month, day])?,
            (&[first, second, third], None, Some(separator)) => {
                self.in_open_order([first, second, third], separator)?
            }
            (&[first, second], Some(month), _) => {
                let is_month_between = text.starts_with(first) && text.ends_with(second);
                let is_year_first =
                    first.len() == 4 || (is_month_between && second.len() < 4 && self.order == Some(DateOrder::Ymd));
                let (year, day) = if is_year_first { (first, second) } else { (second, first) };
                self.day([year, &month.number_from_month().to_string(), day])?
            }
            _ => None,
        };
        Ok(date.filter(|date| weekday.is_none_or(|weekday| weekday == date.weekday())))
    }

    /// Reads a date of three numbers that does not begin with a year of four digits.
    fn in_open_order(&mut self, numbers: [&str; 3], separator: usize) -> Result<Option<NaiveDate>> {
        // The century changes no order, so it is settled last.
        let days = DateOrder::ALL.map(|order| calendar_day(order.arrange(numbers), self.year_min.unwrap_or(2000)));
        let mut orders: Vec<_> = DateOrder::ALL.into_iter().filter(|order| days[*order as usize].is_some()).collect();
        let agree = |orders: &[DateOrder]| orders.iter().all(|order| days[*order as usize] == days[orders[0] as usize]);
        if orders.is_empty() {
            return Ok(None);
        }
        if let Some(order) = self.order {
            // Such a date shows that the setting is wrong for the dates around it.
            let unfit = || Error::invalid(format!("the order is not {}, which date.order says", order.name()));
            return self.day(order.arrange(numbers))?.ok_or_else(unfit).map(Some);
        }
        let ruled_out = &mut self.ruled_out[separator];
        ruled_out.iter_mut().zip(&days).for_each(|(is_ruled_out, day)| *is_ruled_out |= day.is_none());
        if agree(&orders) {
            return self.day(orders[0].arrange(numbers));
        }
        if self.is_learning {
            self.has_met_ambiguous = true;
            return Ok(days[orders[0] as usize]);
        }
        orders.retain(|order| !ruled_out[*order as usize]);
        // No spreadsheet writes the month first between points.
        let is_pointed = SEPARATORS[separator] == '.' && numbers[2].len() == 4;
        if orders.is_empty() || !(agree(&orders) || is_pointed) {
            return Err(Error::invalid("the order of day, month and year is unclear; set date.order"));
        }
        self.day(orders[0].arrange(numbers))
    }

    fn day(&self, parts @ [year, ..]: [&str; 3]) -> Result<Option<NaiveDate>> {
        // Spreadsheets and POSIX agree on the century of the years from 69 to 29, and on no other.
        let date = calendar_day(parts, self.year_min.unwrap_or(1969));
        if self.year_min.is_none() && year.len() == 2 && date.is_some_and(|date| date.year() >= 2030) {
            return Err(Error::invalid(format!("the year may be 19{year} or 20{year}; set date.year.min")));
        }
        Ok(date)
    }
}

/// Whether the text is a date or a time in any order and century.
pub fn is_date_or_time(text: &str) -> bool {
    DateStyle { is_learning: true, ..DateStyle::new(None, Some(2000)) }.read(text).is_ok_and(|parsed| parsed.is_some())
}

/// A number of one or two digits.
fn small_number(digits: &str) -> Option<u32> {
    digits.parse().ok().filter(|_| digits.len() <= 2 && digits.bytes().all(|byte| byte.is_ascii_digit()))
}

/// A year of two digits lies in the hundred years from `year_min` on.
fn calendar_day([year, month, day]: [&str; 3], year_min: i32) -> Option<NaiveDate> {
    let year = match (year.len(), year.parse::<i32>().ok()?) {
        (2, digits) => year_min + (digits - year_min).rem_euclid(100),
        (4, year) => year,
        _ => return None,
    };
    NaiveDate::from_ymd_opt(year, small_number(month)?, small_number(day)?).filter(|_| (1..=9999).contains(&year))
}

/// The numbers and the English names in a date.
struct DateParts<'a> {
    numbers: Vec<&'a str>,
    month: Option<Month>,
    weekday: Option<Weekday>,
}

impl<'a> DateParts<'a> {
    fn of(text: &'a str) -> Option<Self> {
        let mut parts = Self { numbers: Vec::new(), month: None, weekday: None };
        let is_separator = |char: char| SEPARATORS.contains(&char) || " ,年月日년월일".contains(char);
        // A leading minus would be taken for a separator and lost, so such a text is not a date.
        for mut rest in text.split(is_separator).filter(|_| !text.starts_with('-')) {
            while let Some(first) = rest.chars().next() {
                let end = rest.find(|char: char| char.is_ascii_digit() != first.is_ascii_digit());
                let word;
                (word, rest) = rest.split_at(end.unwrap_or(rest.len()));
                if first.is_ascii_digit() {
                    parts.numbers.push(word);
                } else if let (Ok(month), None) = (if word == "sept" { "sep" } else { word }.parse(), parts.month) {
                    parts.month = Some(month);
                } else if let (Ok(weekday), None) = (word.parse(), parts.weekday) {
                    parts.weekday = Some(weekday);
                } else if !["st", "nd", "rd", "th"].contains(&word) {
                    return None;
                }
            }
        }
        Some(parts)
    }
}

/// Splits a text into its date, which may be empty, and its time, which begins with the digits before the first colon.
fn split(text: &str) -> (&str, Option<&str>) {
    let Some((before, _)) = text.split_once(':') else { return (text, None) };
    let (date, time) = text.split_at(before.trim_end_matches(|char: char| char.is_ascii_digit()).len());
    let date = date.strip_suffix('t').or(date.strip_suffix(" at ")).unwrap_or(date);
    (date.trim_end_matches([' ', ',']), Some(time))
}

fn time_and_offset(text: &str) -> Option<(NaiveTime, Option<FixedOffset>)> {
    let end = text.find(|char: char| !char.is_ascii_digit() && !":.,".contains(char));
    let (clock, rest) = text.split_at(end.unwrap_or(text.len()));
    let (clock, fraction) = clock.split_once(['.', ',']).map_or((clock, None), |(clock, digits)| (clock, Some(digits)));
    let (hour, minute, second) = match *clock.split(':').collect::<Vec<_>>() {
        // With a fraction, a spreadsheet means minutes and seconds.
        [hour, minute] if fraction.is_none() => (hour, minute, "00"),
        [hour, minute, second] => (hour, minute, second),
        _ => return None,
    };
    let fraction = Some(fraction.unwrap_or("0")).filter(|digits| (1..=9).contains(&digits.len()))?;
    let nanoseconds = format!("{fraction:0<9}").parse().ok().filter(|_| minute.len() == 2 && second.len() == 2)?;
    let (hour, rest) = (small_number(hour)?, rest.trim_start());
    let half_day = [("am", 0), ("a.m.", 0), ("pm", 12), ("p.m.", 12)]
        .into_iter()
        .find_map(|(word, start)| Some((start, rest.strip_prefix(word)?)));
    let (hour, zone) = match half_day {
        Some((start, zone)) => (1..=12).contains(&hour).then_some((start + hour % 12, zone.trim_start()))?,
        None => (hour, rest),
    };
    let time = NaiveTime::from_hms_nano_opt(hour, small_number(minute)?, small_number(second)?, nanoseconds)?;
    Some((time, if zone.is_empty() { None } else { Some(offset(zone)?) }))
}

/// Reads a zone's offset. Names like `CST` are not accepted, since they stand for several zones.
fn offset(zone: &str) -> Option<FixedOffset> {
    let signed = zone.strip_prefix("utc").or(zone.strip_prefix("gmt")).unwrap_or(zone);
    if signed.is_empty() || zone == "z" {
        return FixedOffset::east_opt(0);
    }
    let (sign, digits) =
        signed.strip_prefix('+').map(|rest| (1, rest)).or(signed.strip_prefix('-').map(|rest| (-1, rest)))?;
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "00"),
    };
    let minutes =
        small_number(hours)? * 60 + small_number(minutes).filter(|number| minutes.len() == 2 && *number < 60)?;
    FixedOffset::east_opt(sign * 60 * minutes.cast_signed())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Option<DateOrTime> {
        DateStyle::default().read(text).unwrap()
    }

    /// Reads the dates twice, as those of a file are read.
    fn file(mut style: DateStyle, dates: &[&str]) -> Result<Vec<String>> {
        style.is_learning = true;
        dates.iter().try_for_each(|text| style.read(text).map(drop))?;
        style.is_learning = false;
        dates.iter().map(|text| Ok(style.read(text)?.unwrap().as_date().unwrap())).collect()
    }

    #[test]
    fn a_date_reads_the_same_in_each_spelling() {
        let spellings = "2024-06-15|2024/6/15|2024.06.15|2024. 6. 15.|20240615|2024年6月15日|15/06/2024|6/15/2024|6/15/24|\
            15.06.2024|15-06-2024|15 Jun 2024|15-Jun-24|15JUN2024|June 15, 2024|Jun. 15th, 2024|2024-Jun-15|\
            Saturday, June 15, 2024|2024-06-15 00:00:00|6/15/2024 12:00 AM|2024-06-15T00:00:00.000Z";
        for text in spellings.split('|') {
            assert_eq!(parsed(text).and_then(|it| it.as_date()).as_deref(), Some("2024-06-15"), "{text}");
        }
    }

    #[test]
    fn a_timestamp_has_an_offset_only_if_it_was_given_one() {
        for (text, timestamp) in [
            ("2024-06-01", "2024-06-01T00:00:00"),
            ("2024-06-01 9:05", "2024-06-01T09:05:00"),
            ("6/15/2024 12:05:07\u{202f}PM", "2024-06-15T12:05:07"),
            ("August 1, 2024 at 1:05 p.m.", "2024-08-01T13:05:00"),
            ("15.06.2024, 23:59:59,5", "2024-06-15T23:59:59.500"),
            ("2024-06-01T12:00:00.000+00:00", "2024-06-01T12:00:00Z"),
            ("2024-06-01 12:00:00.123456-05", "2024-06-01T12:00:00.123456-05:00"),
            ("2024-06-01 12:00:00 +0530", "2024-06-01T12:00:00+05:30"),
            ("Sat, 01 Jun 2024 12:00:00 GMT", "2024-06-01T12:00:00Z"),
        ] {
            assert_eq!(parsed(text).and_then(|it| it.as_timestamp()).as_deref(), Some(timestamp), "{text}");
        }
        assert_eq!(parsed("12:30 am").unwrap().as_time().unwrap(), "00:30:00");
        assert_eq!(parsed("1970-01-01T02:00:01.5+02:00").unwrap().epoch_ms(), Some(1500));
    }

    #[test]
    fn what_does_not_exist_or_would_lose_a_part_is_not_read() {
        let wrong = "|2023-02-29|13/13/2024|2024-06|Jun-24|45444|0000-00-00|-2024-06-01|Monday, June 15, 2024|1 Foo 2024|\
            2024-06-01 BC|24:00|12:60|13:00 PM|12:5|05:30.5|12:00:00.1234567891|2024-06-01 12:00 CST|2024-06-01 12:00+25";
        for text in wrong.split('|') {
            assert_eq!(parsed(text), None, "{text}");
        }
        assert_eq!(parsed("2024-06-01 12:00").unwrap().as_date(), None);
        assert_eq!(parsed("2024-06-01 12:00").unwrap().as_time(), None);
        assert_eq!(parsed("12:00+02").unwrap().as_time(), None);
        assert_eq!(parsed("12:00").unwrap().as_timestamp(), None);
    }

    #[test]
    fn other_dates_or_a_setting_decide_an_ambiguous_one() {
        let (open, set) = (DateStyle::default, |order| DateStyle::new(Some(order), None));
        for (style, dates, first) in [
            (open(), &["01/02/2024", "13/02/2024"][..], "2024-02-01"),
            (open(), &["01/02/2024", "02/13/2024"], "2024-01-02"),
            (open(), &["02/02/2024"], "2024-02-02"),
            (open(), &["01.02.2024"], "2024-02-01"),
            (open(), &["01.02.2024", "02.13.2024"], "2024-01-02"),
            (open(), &["12/31/99"], "1999-12-31"),
            (set(DateOrder::Mdy), &["01/02/03", "2024-12-31"], "2003-01-02"),
            (set(DateOrder::Ymd), &["01/02/03"], "2001-02-03"),
            (set(DateOrder::Ymd), &["June 15 24"], "2024-06-15"),
            (DateStyle::new(None, Some(1930)), &["3/15/45"], "1945-03-15"),
        ] {
            assert_eq!(file(style, dates).unwrap()[0], first, "{dates:?}");
        }
        for (style, dates, cause) in [
            (open(), &["01/02/2024"][..], "in \"01/02/2024\" the order of day, month and year is unclear"),
            (open(), &["01/02/2024", "13/02/2024", "02/13/2024"], "set date.order"),
            (open(), &["01/02/2024", "13.02.2024"], "set date.order"),
            (open(), &["15/06/24"], "set date.order"),
            (set(DateOrder::Dmy), &["02/13/2024"], "the order is not dmy"),
            (open(), &["3/15/45"], "the year may be 1945 or 2045; set date.year.min"),
        ] {
            let error = file(style, dates).unwrap_err();
            assert!(error.message.contains(cause), "{error}");
        }
    }
}
