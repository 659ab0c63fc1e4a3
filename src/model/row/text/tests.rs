use chrono::DateTime;

use super::{push_parsed, write};
use crate::model::row::datum::Datum;
use crate::model::sql_type::SqlType;

fn printed(sql_type: &SqlType, datum: Datum<'_>) -> String {
    let mut text = Vec::new();
    write(sql_type, datum, &mut text);
    String::from_utf8(text).unwrap()
}

/// `fitting` has texts with how they are printed again.
#[track_caller]
fn check(sql_type: SqlType, fitting: &[(&str, &str)], others: &[&str]) {
    let reprinted = |text: &str| {
        let mut row = Vec::new();
        push_parsed(&sql_type, text.as_bytes(), &mut row).map(|()| printed(&sql_type, Datum::at(&row, 0)))
    };
    fitting.iter().for_each(|(text, expected)| assert_eq!(reprinted(text).as_deref(), Some(*expected), "{text}"));
    others.iter().for_each(|text| assert_eq!(reprinted(text), None, "{text}"));
}

#[test]
fn an_integer_must_be_whole_and_in_range() {
    let fitting = [("5.0", "5"), ("1e3", "1000"), (" +7 ", "7"), ("-32768", "-32768"), ("0e99999999999999999999", "0")];
    check(SqlType::SmallInt, &fitting, &["5.5", "1e-1", "32768", "", ".", "1e", "0x1", "1e99999999999999999999"]);
    check(SqlType::Long, &[("-9223372036854775808", "-9223372036854775808")], &["9223372036854775808"]);
}

#[test]
fn a_numeric_is_rounded_half_away_from_zero_within_its_precision() {
    let fitting = [("1.005", "1.01"), ("-1.005", "-1.01"), ("1.00499", "1.00"), ("-.004", "0.00"), ("5e-3", "0.01")];
    check(SqlType::Numeric { precision: 4, scale: 2 }, &fitting, &["99.995", "100", "NaN", "1e40"]);
    check(SqlType::Numeric { precision: 4, scale: 2 }, &[("9e-4", "0.00"), ("1.25e1", "12.50")], &[]);
    check(SqlType::Numeric { precision: 2, scale: -2 }, &[("1250", "1300"), ("49", "0")], &["9950"]);
    let nines = "9".repeat(38);
    check(SqlType::Numeric { precision: 38, scale: 0 }, &[(&nines, &nines)], &[&format!("{nines}.5")]);
}

#[test]
fn only_a_word_gives_infinity() {
    check(SqlType::Real, &[("0.1", "0.1"), ("-inf", "-Infinity"), ("nan", "NaN"), ("-0", "-0.0")], &["1e39", ""]);
    check(SqlType::Double, &[("Infinity", "Infinity")], &["1e309"]);
}

#[test]
fn timestamps_are_read_in_utc() {
    let fitting = [
        ("2024-02-29T23:59:59.1234569Z", "2024-02-29 23:59:59.123456"),
        ("2024-01-01 00:30+01", "2023-12-31 23:30:00"),
        ("2024-01-01 00:00:00.5 -0130", "2024-01-01 01:30:00.500"),
        ("2024-07-01 12:00:00 Europe/Berlin", "2024-07-01 10:00:00"),
        ("2016-12-31T23:59:60+00:00", "2017-01-01 00:00:00"),
        ("2024-01-01", "2024-01-01 00:00:00"),
        ("-1", "1969-12-31 23:59:59.999"),
    ];
    let others = ["2023-02-29", "2024-00-01", "2024-01-01T", "2024-01-01 24:00", "2024-01-01 00:00:00.", "1.5"];
    check(SqlType::Timestamp, &fitting, &others);
    check(SqlType::Timestamp, &[("1767323045000", "2026-01-02 03:04:05")], &["20260102", "20260102030405"]);
    check(SqlType::Timestamp, &[], &["2024-03-31 02:30 Europe/Berlin", "+300000-01-01", "2024-01-01 00:00+1"]);
    check(SqlType::TimestampTz, &[("2024-01-01 01:00:00+01:00", "2024-01-01T00:00:00Z")], &[]);
    check(SqlType::Date, &[("2024-01-01T00:00:00.000Z", "2024-01-01")], &["2024-01-01 12:00", "5"]);
    check(SqlType::Time, &[("01:02", "01:02:00"), ("01:02:03.25", "01:02:03.250")], &["23:59:60", "01:02Z"]);
}

#[test]
fn the_calendar_agrees_with_chrono() {
    for seed in 0..5000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let time_us =
            (random.i64(..) >> random.u32(1..12)) / 1000i64.pow(seed as u32 % 3) * 1000i64.pow(seed as u32 % 3);
        let expected = DateTime::from_timestamp_micros(time_us).unwrap().format("%Y-%m-%d %H:%M:%S%.f").to_string();
        assert_eq!(printed(&SqlType::Timestamp, Datum::Int(time_us)), expected, "seed {seed}");
    }
}

#[test]
fn intervals_are_read_in_words_and_in_iso_8601() {
    let fitting = [
        ("1 year 2 Mons 3 days 04:05:06.7", "14 mons 3 days 4 hours 5 mins 6.700000000 secs"),
        ("P1Y2M3DT4H5M6.7S", "14 mons 3 days 4 hours 5 mins 6.700000000 secs"),
        ("@ 1 day -00:30 ago", "-1 days 30 mins"),
        ("1.5 months", "1 mons 15 days"),
        ("-P1.5W", "-10 days -12 hours"),
        ("2 01:00:00", "2 days 1 hours"),
        ("1h30m", "1 hours 30 mins"),
        ("-500 ms", "-0.500000000 secs"),
        ("0", "0 secs"),
    ];
    check(
        SqlType::Interval,
        &fitting,
        &["", "P", "PT1D", "P1", "day", "1 2 days", "1 fortnight", "3000000000 days", "é"],
    );
}

#[test]
fn other_types_have_one_text_for_each_value() {
    let uuid = "67e55044-10b1-426f-9247-bb680e5fe0c8";
    check(SqlType::Uuid, &[("67E5504410B1426F9247BB680E5FE0C8", uuid)], &["67e55044"]);
    check(SqlType::Boolean, &[("YES", "true"), ("0", "false")], &["2"]);
    check(SqlType::Binary, &[("/w==", "/w==")], &["*"]);
}
