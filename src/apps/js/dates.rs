//! Reads the text of a date as Node.js does. The language defines only one format, and QuickJS misreads common others
//! in silence: it takes the `-05` of `2024-06-01 12:00:00-05:00` for part of the time.
//!
//! A few plain spellings that Node.js refuses are read too, since QuickJS reads them: European names of zones, an
//! offset in whole hours or right after a day, `12:00:00pm`, a comma before the fraction, and the minus sign U+2212.

const MINUTE_MS: i64 = 60_000;
const HOUR_MS: i64 = 60 * MINUTE_MS;
const DAY_MS: i64 = 24 * HOUR_MS;
/// A `Date` is at most this far from 1970.
const TIME_MS_MAX: i64 = 100_000_000 * DAY_MS;
const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
/// The names of time zones, by their hours ahead of UTC.
const ZONES: [(i64, &[&str]); 9] = [
    (-8, &["pst"]),
    (-7, &["pdt", "mst"]),
    (-6, &["mdt", "cst"]),
    (-5, &["cdt", "est"]),
    (-4, &["edt"]),
    (0, &["z", "ut", "utc", "gmt", "wet"]),
    (1, &["west", "cet"]),
    (2, &["cest", "eet"]),
    (3, &["eest"]),
];

/// Milliseconds since 1970, or `None` for an invalid date. Text without a time zone is read in the server's zone.
pub fn parse(text: &str) -> Option<i64> {
    let written = read(text)?;
    let time_ms = written.offset_ms.map_or_else(|| local_time(written.clock_ms), |offset| written.clock_ms - offset);
    (time_ms.abs() <= TIME_MS_MAX).then_some(time_ms)
}

/// The time at which the server's clocks show `clock_ms`.
pub fn local_time(clock_ms: i64) -> i64 {
    clock_ms - offset_of_clock(clock_ms, local_offset)
}

fn read(text: &str) -> Option<WrittenTime> {
    if text.contains('\u{2212}') {
        return read(&text.replace('\u{2212}', "-"));
    }
    // The language singles this year out as invalid.
    if text.starts_with("-000000") {
        return None;
    }
    let (mut rest, mut parts) = (Scanner(text), DateParts::default());
    if parts.read_iso_day(&mut rest) {
        if rest.eat(['T', 't']) {
            return parts.read_iso_time(rest);
        }
        if let Some(offset_ms) = rest.iso_zone(true).filter(|_| parts.day.len() == 3).or(rest.0.is_empty().then_some(0))
        {
            return DateParts { offset_ms: Some(offset_ms), ..parts }.finish(true);
        }
    }
    // Node.js alone takes `0001-01-01 00:00` for a day in 2001.
    let is_iso = parts.day.len() == 3;
    parts.read_loosely(rest)?;
    parts.finish(is_iso)
}

/// What a clock shows, as if it were in UTC, and how far it is ahead of UTC if the text says so.
struct WrittenTime {
    clock_ms: i64,
    offset_ms: Option<i64>,
}

/// How far the server's zone is ahead of UTC at a time.
fn local_offset(time_ms: i64) -> i64 {
    let (seconds, mut local) = (time_ms.div_euclid(1000) as libc::time_t, std::mem::MaybeUninit::uninit());
    // SAFETY: the call returns null, or else the struct that it has filled.
    unsafe { libc::localtime_r(&raw const seconds, local.as_mut_ptr()).as_ref() }
        .map_or(0, |local| i64::from(local.tm_gmtoff as i32) * 1000)
}

/// The offset of a zone whose clocks show `clock_ms`. A time that a clock change repeats or skips has the offset from
/// before the change, as the language requires.
fn offset_of_clock(clock_ms: i64, offset_at: impl Fn(i64) -> i64) -> i64 {
    let (before, after) = (offset_at(clock_ms - DAY_MS), offset_at(clock_ms + DAY_MS));
    let holds = |offset| offset_at(clock_ms - offset) == offset;
    if before == after || holds(before) || !holds(after) { before } else { after }
}

/// The days from 1970 to the first of a month. Years are counted from March, which puts the leap day last.
fn days_before(year: i64, month: i64) -> i64 {
    const DAYS_TO_1970: i64 = 719_468;
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    365 * year + leap_days + (153 * month + 2) / 5 - DAYS_TO_1970
}

/// The value of up to nine significant digits, which are more than any part of a date has.
fn value(digits: &str) -> i64 {
    digits.trim_start_matches('0').bytes().take(9).fold(0, |number, digit| number * 10 + i64::from(digit - b'0'))
}

fn is_space(letter: char) -> bool {
    letter.is_whitespace() || letter == '\u{feff}'
}

/// The text that is still to be read.
#[derive(Clone, Copy)]
struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    fn eat<const N: usize>(&mut self, any_of: [char; N]) -> bool {
        self.0.strip_prefix(any_of).map(|rest| self.0 = rest).is_some()
    }

    fn run(&mut self, belongs: impl Fn(char) -> bool) -> Option<&'a str> {
        let run;
        (run, self.0) = self.0.split_at(self.0.find(|letter| !belongs(letter)).unwrap_or(self.0.len()));
        Some(run).filter(|run| !run.is_empty())
    }

    fn digits(&mut self) -> Option<&'a str> {
        self.run(|letter| letter.is_ascii_digit())
    }

    fn word(&mut self) -> Option<&'a str> {
        self.run(|letter| letter >= 'A' && !is_space(letter))
    }

    fn sign(&mut self) -> Option<i64> {
        if self.eat(['-']) { Some(-1) } else { self.eat(['+']).then_some(1) }
    }

    /// Reads a number of exactly this many digits within these bounds, or else consumes nothing.
    fn field(&mut self, length: usize, bounds: std::ops::RangeInclusive<i64>) -> Option<i64> {
        let mut ahead = *self;
        let number = ahead.digits().filter(|digits| digits.len() == length).map(value);
        number.filter(|number| bounds.contains(number)).inspect(|_| *self = ahead)
    }

    /// The digits after a decimal point, cut off at whole milliseconds.
    fn fraction_ms(&mut self) -> Option<i64> {
        let digits = self.digits()?.bytes().zip([100, 10, 1]);
        Some(digits.map(|(digit, worth)| i64::from(digit - b'0') * worth).sum())
    }

    /// The offset, if all that is left is `Z`, `+hh:mm`, `+hhmm` or `+hh`.
    fn iso_zone(mut self, needs_colon: bool) -> Option<i64> {
        if self.0.eq_ignore_ascii_case("z") {
            return Some(0);
        }
        let sign = self.sign()?;
        let (hours, minutes) = match self.field(4, 0..=2359).filter(|_| !needs_colon) {
            Some(both) => (both / 100, both % 100),
            None => (self.field(2, 0..=23)?, if self.eat([':']) || needs_colon { self.field(2, 0..=59)? } else { 0 }),
        };
        (minutes < 60 && self.0.is_empty()).then_some(sign * (hours * HOUR_MS + minutes * MINUTE_MS))
    }

    /// Skips one character, or a remark in parentheses, which may hold further ones.
    fn skip(&mut self) {
        let (mut letters, mut depth) = (self.0.chars(), 0);
        for letter in letters.by_ref() {
            depth += i64::from(letter == '(') - i64::from(letter == ')');
            if depth <= 0 {
                break;
            }
        }
        self.0 = letters.as_str();
    }
}

#[derive(Default)]
struct DateParts {
    /// The year, month and day, as far as they are numbers, in the order in which they were written.
    day: Vec<i64>,
    named_month: Option<i64>,
    /// Whether a number in `day` had four digits or more, so that no century is added to a year such as `0001`.
    has_whole_year: bool,
    /// Hours, minutes, seconds and milliseconds. All four are present once the end of the time has been read.
    time: Vec<i64>,
    is_afternoon: Option<bool>,
    offset_ms: Option<i64>,
    /// The sign of an offset whose hours had a colon after them.
    awaits_offset_minutes: Option<i64>,
}

impl DateParts {
    /// Reads as much of `YYYY-MM-DD` as there is. Returns whether it ended after a whole part.
    fn read_iso_day(&mut self, rest: &mut Scanner<'_>) -> bool {
        let mut ahead = *rest;
        let year = match ahead.sign() {
            Some(sign) => ahead.field(6, 0..=999_999).map(|year| sign * year),
            None => ahead.field(4, 0..=9999),
        };
        let Some(year) = year else { return false };
        *rest = ahead;
        self.day.push(year);
        [12, 31].into_iter().all(|max| !rest.eat(['-']) || rest.field(2, 1..=max).map(|n| self.day.push(n)).is_some())
    }

    fn read_iso_time(mut self, mut rest: Scanner<'_>) -> Option<WrittenTime> {
        self.time = vec![rest.field(2, 0..=24)?, rest.eat([':']).then(|| rest.field(2, 0..=59))??, 0, 0];
        if rest.eat([':']) {
            self.time[2] = rest.field(2, 0..=59)?;
            self.time[3] = if rest.eat(['.', ',']) { rest.fraction_ms()? } else { 0 };
        }
        self.offset_ms = if rest.0.is_empty() { None } else { Some(rest.iso_zone(false)?) };
        self.finish(true)
    }

    /// Reads numbers, words and offsets in any order. Before the first number anything may stand, such as a weekday.
    fn read_loosely(&mut self, mut rest: Scanner<'_>) -> Option<()> {
        while !rest.0.is_empty() {
            let has_begun = !self.day.is_empty() || !self.time.is_empty();
            if let Some(digits) = rest.digits() {
                let days_parts = self.day.len();
                self.take_number(value(digits), &mut rest)?;
                self.has_whole_year |= digits.len() >= 4 && self.day.len() > days_parts;
            } else if let Some(word) = rest.word() {
                self.take_word(word, has_begun, &mut rest)?;
            } else if (self.offset_ms == Some(0) || !self.time.is_empty())
                && let Some(sign) = rest.sign()
            {
                self.take_offset(sign, &mut rest)?;
            } else if has_begun && rest.eat(['+', '-', ')']) {
                return None;
            } else {
                rest.skip();
            }
        }
        Some(())
    }

    fn take_number(&mut self, number: i64, rest: &mut Scanner<'_>) -> Option<()> {
        let continues_time = matches!((self.time.len(), number), (1 | 2, 0..60) | (3, 0..1000));
        if rest.eat([':']) {
            self.time.push(number);
            return (self.time.len() <= 4).then_some(());
        }
        let digit_follows = rest.0.as_bytes().get(1).is_some_and(u8::is_ascii_digit);
        let has_fraction = rest.eat(['.']) || (self.time.len() == 2 && digit_follows && rest.eat([',']));
        if continues_time && has_fraction {
            self.time.extend([number, rest.fraction_ms()?]);
            self.time.resize(4, 0);
        } else if let Some(sign) = self.awaits_offset_minutes.take_if(|_| number < 60) {
            self.offset_ms = self.offset_ms.map(|hours_ms| hours_ms + sign * number * MINUTE_MS);
        } else if continues_time {
            let ends_well = |next: char| is_space(next) || "+-,(".contains(next) || next.is_ascii_alphabetic();
            rest.0.chars().next().is_none_or(ends_well).then(|| self.time.push(number))?;
            self.time.resize(4, 0);
        } else {
            (self.day.len() < 3).then(|| self.day.push(number))?;
            rest.eat(['-']);
        }
        Some(())
    }

    fn take_word(&mut self, word: &str, has_begun: bool, rest: &mut Scanner<'_>) -> Option<()> {
        let is = |name: &&str| word.eq_ignore_ascii_case(name);
        let month = MONTHS.iter().position(|name| word.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(name)));
        if let Some(month) = month {
            self.named_month = Some(month as i64 + 1);
            rest.eat(['-']);
        } else if !has_begun {
            return (!rest.0.starts_with(|next: char| next.is_ascii_digit())).then_some(());
        } else if !self.time.is_empty() && ["am", "pm"].iter().any(is) {
            self.is_afternoon = Some(is(&"pm"));
        } else {
            let (hours, _) = ZONES.iter().find(|(_, names)| names.iter().any(is))?;
            (self.offset_ms, self.awaits_offset_minutes) = (Some(hours * HOUR_MS), None);
        }
        Some(())
    }

    fn take_offset(&mut self, sign: i64, rest: &mut Scanner<'_>) -> Option<()> {
        let digits = rest.digits()?;
        self.awaits_offset_minutes = rest.eat([':']).then_some(sign);
        let minutes = match (digits.len(), value(digits)) {
            (1 | 2, hours) => hours * 60,
            (3 | 4, both) if self.awaits_offset_minutes.is_none() => both / 100 * 60 + both % 100,
            _ => return None,
        };
        self.offset_ms = Some(sign * minutes * MINUTE_MS);
        Some(())
    }

    fn finish(self, is_iso: bool) -> Option<WrittenTime> {
        let is_day = |number| (1..=31).contains(&number);
        // What is left out is 1, which makes a missing year 2001.
        let [first, second, third] =
            [*self.day.first()?, *self.day.get(1).unwrap_or(&1), *self.day.get(2).unwrap_or(&1)];
        let (year, month, day) = match self.named_month {
            Some(month) if is_day(first) => (second, month, first),
            Some(month) => (first, month, second),
            None if is_day(first) && !is_iso => (third, first, second),
            None => (first, second, third),
        };
        let year = match year {
            _ if is_iso || self.has_whole_year => year,
            0..50 => year + 2000,
            50..100 => year + 1900,
            _ => year,
        };
        let [hours, minutes, seconds, ms] = [0, 1, 2, 3].map(|place| self.time.get(place).copied().unwrap_or(0));
        let hours = match self.is_afternoon {
            Some(is_afternoon) => (hours <= 12).then_some(hours % 12 + 12 * i64::from(is_afternoon))?,
            None => hours,
        };
        let time_ms = hours * HOUR_MS + minutes * MINUTE_MS + seconds * 1000 + ms;
        let is_time = minutes < 60 && seconds < 60 && ms < 1000 && time_ms <= DAY_MS;
        (is_time && is_day(day) && (1..=12).contains(&month) && year < 1_000_000).then(|| WrittenTime {
            clock_ms: (days_before(year, month) + day - 1) * DAY_MS + time_ms,
            offset_ms: self.offset_ms,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_that_a_clock_change_repeats_or_skips_has_the_earlier_offset() {
        let offsets = |before: i64, after: i64, clocks: [i64; 3]| {
            let zone = |time_ms| if time_ms < 0 { before * HOUR_MS } else { after * HOUR_MS };
            clocks.map(|minutes| offset_of_clock(minutes * MINUTE_MS, zone) / HOUR_MS)
        };
        assert_eq!(offsets(1, 2, [59, 90, 120]), [1, 1, 2]);
        assert_eq!(offsets(-4, -5, [-301, -270, -240]), [-4, -4, -5]);
    }
}
