//! Dates, times and timestamps in ISO 8601. The calendar is computed here, since chrono's ends before 64 bits of
//! microseconds do, and since this is on the path of every event.

use std::io::Write;

use chrono::{DateTime, TimeZone};

use super::numeric::{take_digits, take_sign};

pub const DAY_US: i64 = 86_400_000_000;
/// The calendar repeats after 400 years, which have this many days.
const ERA_DAYS: i64 = 146_097;
/// The days from March 1 of the year 0 to 1970. Counting years from March puts the leap day last.
const EPOCH_DAYS: i64 = 719_468;

#[inline]
fn take(text: &mut &[u8], byte: u8) -> Option<()> {
    text.strip_prefix(&[byte]).map(|rest| *text = rest)
}

#[inline]
fn take_two_digits(text: &mut &[u8], max: i64) -> Option<i64> {
    let [tens @ b'0'..=b'9', ones @ b'0'..=b'9', rest @ ..] = *text else { return None };
    *text = rest;
    Some(i64::from((tens - b'0') * 10 + (ones - b'0'))).filter(|number| *number <= max)
}

#[inline]
fn number_of(digits: &[u8]) -> i64 {
    digits.iter().fold(0, |number, digit| 10 * number + i64::from(digit - b'0'))
}

#[inline]
fn take_date(text: &mut &[u8]) -> Option<i64> {
    let (is_negative, digits) = (take_sign(text), take_digits(text));
    let year = (4..=7).contains(&digits.len()).then(|| number_of(digits))? * if is_negative { -1 } else { 1 };
    take(text, b'-')?;
    let month = take_two_digits(text, 12)?;
    take(text, b'-')?;
    let last_day = match month {
        0 => return None,
        2 => 28 + i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    };
    let day = take_two_digits(text, last_day).filter(|day| *day > 0)?;
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let (era, year) = (year.div_euclid(400), year.rem_euclid(400));
    Some(era * ERA_DAYS + 365 * year + year / 4 - year / 100 + (153 * month + 2) / 5 + day - 1 - EPOCH_DAYS)
}

/// Digits past the microseconds are cut off, as a cast does. A leap second counts as the second after it.
#[inline]
fn take_time(text: &mut &[u8]) -> Option<i64> {
    let hours = take_two_digits(text, 23)?;
    take(text, b':')?;
    let mut time_us = (60 * hours + take_two_digits(text, 59)?) * 60_000_000;
    if take(text, b':').is_some() {
        time_us += take_two_digits(text, 60)? * 1_000_000;
        if take(text, b'.').is_some() {
            let digits = take_digits(text);
            let kept = &digits[..digits.len().min(6)];
            time_us += number_of(kept) * [100_000, 10_000, 1000, 100, 10, 1][kept.len().checked_sub(1)?];
        }
    }
    Some(time_us)
}

/// The seconds by which a zone is ahead of UTC at a local time.
#[inline]
fn zone_offset(mut zone: &[u8], local_seconds: i64) -> Option<i64> {
    match zone {
        b"" | b"Z" | b"z" | b"UTC" => Some(0),
        [b'+' | b'-', ..] => {
            let (is_negative, mut seconds) = (take_sign(&mut zone), 3600 * take_two_digits(&mut zone, 23)?);
            for unit in [60, 1] {
                if !zone.is_empty() {
                    take(&mut zone, b':');
                    seconds += unit * take_two_digits(&mut zone, 59)?;
                }
            }
            zone.is_empty().then_some(if is_negative { -seconds } else { seconds })
        }
        _ => named_zone_offset(zone, local_seconds),
    }
}

/// A local time that the zone skips or repeats has no offset.
#[cold]
fn named_zone_offset(name: &[u8], local_seconds: i64) -> Option<i64> {
    let zone: chrono_tz::Tz = str::from_utf8(name).ok()?.parse().ok()?;
    let local = DateTime::from_timestamp(local_seconds, 0)?.naive_utc();
    Some(local_seconds - zone.from_local_datetime(&local).single()?.timestamp())
}

/// The days since 1970, and the microseconds from that day's start in UTC, which may lie outside the day.
#[inline]
fn days_and_time(mut text: &[u8]) -> Option<(i64, i64)> {
    let days = take_date(&mut text)?;
    let [b'T' | b't' | b' ', rest @ ..] = text else { return text.is_empty().then_some((days, 0)) };
    text = rest;
    let time_us = take_time(&mut text)?;
    Some((days, time_us - 1_000_000 * zone_offset(text.trim_ascii_start(), days * 86_400 + time_us / 1_000_000)?))
}

/// Microseconds since 1970 in UTC. A text without a zone is in UTC, and a date stands for its midnight.
#[inline]
pub fn parse_timestamp(text: &[u8]) -> Option<i64> {
    let (days, time_us) = days_and_time(text)?;
    i64::try_from(i128::from(days) * i128::from(DAY_US) + i128::from(time_us)).ok()
}

/// Days since 1970. A timestamp fits if it is midnight in UTC, which is how JavaScript writes a date.
pub fn parse_date(text: &[u8]) -> Option<i64> {
    days_and_time(text).filter(|(days, time_us)| *time_us == 0 && i32::try_from(*days).is_ok()).map(|(days, _)| days)
}

/// Microseconds since midnight.
pub fn parse_time(mut text: &[u8]) -> Option<i64> {
    take_time(&mut text).filter(|time_us| text.is_empty() && *time_us < DAY_US)
}

fn write_digits<const COUNT: usize>(mut number: i64, out: &mut Vec<u8>) {
    let mut digits = [b'0'; COUNT];
    for digit in digits.iter_mut().rev() {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    out.extend_from_slice(&digits);
}

pub fn write_date(days: i64, out: &mut Vec<u8>) {
    let days = days.saturating_add(EPOCH_DAYS);
    let (era, day) = (days.div_euclid(ERA_DAYS), days.rem_euclid(ERA_DAYS));
    let year = (day - day / 1460 + day / 36_524 - day / 146_096) / 365;
    let day = day - (365 * year + year / 4 - year / 100);
    let month = (5 * day + 2) / 153;
    let day = day - (153 * month + 2) / 5 + 1;
    let (year, month) = if month < 10 { (400 * era + year, month + 3) } else { (400 * era + year + 1, month - 9) };
    if (0..10_000).contains(&year) {
        write_digits::<4>(year, out);
    } else {
        // Writing to a vector can't fail.
        let _ = write!(out, "{year:+05}");
    }
    for part in [month, day] {
        out.push(b'-');
        write_digits::<2>(part, out);
    }
}

/// The fraction of a second has 0, 3 or 6 digits.
pub fn write_time(time_us: i64, out: &mut Vec<u8>) {
    let time_us = time_us.rem_euclid(DAY_US);
    let (seconds, fraction) = (time_us / 1_000_000, time_us % 1_000_000);
    write_digits::<2>(seconds / 3600, out);
    for part in [seconds / 60 % 60, seconds % 60] {
        out.push(b':');
        write_digits::<2>(part, out);
    }
    if fraction > 0 {
        out.push(b'.');
        if fraction % 1000 == 0 { write_digits::<3>(fraction / 1000, out) } else { write_digits::<6>(fraction, out) }
    }
}

/// Writes `2026-01-02 03:04:05`, or with a zone `2026-01-02T03:04:05Z`.
pub fn write_timestamp(time_us: i64, has_zone: bool, out: &mut Vec<u8>) {
    write_date(time_us.div_euclid(DAY_US), out);
    out.push(if has_zone { b'T' } else { b' ' });
    write_time(time_us, out);
    out.extend(has_zone.then_some(b'Z'));
}
