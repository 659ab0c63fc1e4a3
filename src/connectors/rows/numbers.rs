//! Numbers as people write them: with a decimal point or comma, and perhaps with their thousands grouped.

use std::borrow::Cow;

use crate::model::error::{Error, Result, quoted};

/// The most digits that a `DECIMAL` may have, which is also the most that PostgreSQL lets a column declare.
const DECIMAL_DIGITS_MAX: usize = 1000;

/// What a number's text says.
#[derive(Debug, PartialEq, Eq)]
pub enum ParsedNumber {
    /// The number as JSON, and the decimal mark that the text proves to be in use, if it proves one.
    Plain(String, Option<char>),
    /// A number like `1,234`, in which this mark may be the decimal mark or may group thousands.
    Ambiguous(char),
    NoNumber,
}

const GROUPERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

pub fn other_mark(mark: char) -> char {
    if mark == '.' { ',' } else { '.' }
}

/// The number as JSON, if the text is one with this decimal mark.
pub fn with_mark(text: &str, mark: char) -> Option<String> {
    let is_digits = |digits: &str| digits.bytes().all(|byte| byte.is_ascii_digit());
    let (sign, unsigned) =
        text.strip_prefix(['-', '−']).map_or_else(|| ("", text.strip_prefix('+').unwrap_or(text)), |rest| ("-", rest));
    let (number, exponent) =
        unsigned.split_once(['e', 'E']).map_or((unsigned, None), |(number, exponent)| (number, Some(exponent)));
    let (whole, fraction) = number.split_once(mark).unwrap_or((number, ""));
    let mut json = sign.to_owned();
    if is_digits(whole) {
        json.push_str(Some(whole.trim_start_matches('0')).filter(|digits| !digits.is_empty()).unwrap_or("0"));
    } else {
        let grouper = whole
            .chars()
            .find(|char| !char.is_ascii_digit())
            .filter(|char| GROUPERS.contains(char) || *char == other_mark(mark))?;
        let fits = |(index, group): (usize, &str)| {
            is_digits(group)
                && if index == 0 { (1..=3).contains(&group.len()) && !group.starts_with('0') } else { group.len() == 3 }
        };
        whole.split(grouper).enumerate().all(fits).then(|| json.extend(whole.split(grouper)))?;
    }
    if !is_digits(fraction) || (whole.is_empty() && fraction.is_empty()) {
        return None;
    }
    if !fraction.is_empty() {
        json.extend([".", fraction]);
    }
    exponent.map_or(Some(()), |exponent| {
        exponent.parse::<i16>().ok().map(|exponent| json.push_str(&format!("e{exponent}")))
    })?;
    Some(json)
}

pub fn read(text: &str) -> ParsedNumber {
    match (with_mark(text, '.'), text.contains(['.', ',']).then(|| with_mark(text, ','))) {
        (Some(json), None) => ParsedNumber::Plain(json, None),
        (Some(_), Some(Some(_))) => ParsedNumber::Ambiguous(if text.contains('.') { '.' } else { ',' }),
        (Some(json), _) => ParsedNumber::Plain(json, Some('.')),
        (None, Some(Some(json))) => ParsedNumber::Plain(json, Some(',')),
        (None, _) => ParsedNumber::NoNumber,
    }
}

/// The text with ASCII for full-width characters, and with the sign in front where accountants write `(5)` or `5-`.
fn in_usual_form(text: &str) -> Cow<'_, str> {
    const FULL_WIDTH_OFFSET: u32 = '０' as u32 - '0' as u32;
    let narrow = |wide: char| match wide {
        '（'..='９' => char::from((u32::from(wide) - FULL_WIDTH_OFFSET) as u8),
        other => other,
    };
    let text: Cow<'_, str> = if text.is_ascii() { text.into() } else { text.chars().map(narrow).collect() };
    let unsigned = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).or(text.strip_suffix('-'));
    unsigned.map(|digits| format!("-{digits}")).map_or(text, Cow::Owned)
}

/// Which decimal mark a file uses, for the numbers that don't tell by themselves.
#[derive(Debug, Clone, Default)]
pub struct DecimalMarks {
    known: Option<char>,
    /// Set while a file is first read through: ambiguous numbers then pass, and are noted.
    pub is_learning: bool,
    /// Whether some number has proved the point to be in use, and the comma.
    proved: [bool; 2],
    pub has_met_ambiguous: bool,
    /// Set for a file with semicolons between its cells, which is usual where the comma is the decimal mark.
    pub doubts_point: bool,
}

impl DecimalMarks {
    pub fn new(known: Option<char>) -> Self {
        Self { known, ..Self::default() }
    }

    pub fn end_learning(&mut self) {
        self.is_learning = false;
        self.known =
            self.known.or((self.proved[0] != self.proved[1]).then_some(if self.proved[0] { '.' } else { ',' }));
    }

    /// The number as JSON, if the text is one.
    pub fn number(&mut self, text: &str, is_whole: bool) -> Result<Option<String>> {
        let usual = in_usual_form(text);
        match (self.known, read(&usual)) {
            (_, ParsedNumber::NoNumber) => Ok(None),
            (_, ParsedNumber::Plain(json, mark)) => {
                mark.into_iter().for_each(|mark| self.proved[usize::from(mark == ',')] = true);
                Ok(Some(json))
            }
            (Some(mark), _) => Ok(with_mark(&usual, mark)),
            _ if self.is_learning => {
                self.has_met_ambiguous = true;
                Ok(Some("0".to_owned()))
            }
            // Programs write fractions with a point, so that is assumed unless something speaks against it.
            (_, ParsedNumber::Ambiguous('.')) if !is_whole && !self.proved[1] && !self.doubts_point => {
                Ok(with_mark(&usual, '.'))
            }
            (_, ParsedNumber::Ambiguous(mark)) => Err(Error::invalid(format!(
                "in {} the {mark:?} may be a decimal mark or group thousands; set decimal.mark",
                quoted(text)
            ))),
        }
    }
}

/// Whether a JSON number is written as a spreadsheet writes a long one once it has lost its last digits.
pub fn is_shortened(json: &str) -> bool {
    json.contains('e') && json.parse::<f64>().is_ok_and(|number| number.fract() == 0.0 && number.abs() >= 1e11)
}

/// Reads a JSON number that has no fraction, also one like `5.0` or `1.2e3`.
pub fn whole(json: &str) -> Option<i64> {
    let digits = json
        .split_once('.')
        .filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'))
        .map_or(json, |(digits, _)| digits);
    digits.parse().ok().or_else(|| {
        json.parse::<f64>()
            .ok()
            .filter(|number| json.contains('e') && number.fract() == 0.0 && !is_shortened(json))
            .map(|number| number as i64)
    })
}

/// A number from [`with_mark`] with its exponent worked into its digits, unless that makes too many.
pub fn decimal(json: &str) -> Option<String> {
    let (sign, unsigned) = json.strip_prefix('-').map_or(("", json), |rest| ("-", rest));
    let (number, exponent) = unsigned.split_once('e').unwrap_or((unsigned, "0"));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let point = whole.len().cast_signed() + exponent.parse::<isize>().ok()?;
    let (zeros_before, point) = ("0".repeat((-point).max(0).cast_unsigned()), point.max(0).cast_unsigned());
    let mut digits = format!("{zeros_before}{whole}{fraction}");
    digits.push_str(&"0".repeat(point.saturating_sub(digits.len())));
    let (whole, fraction) = digits.split_at(point);
    with_mark(&format!("{sign}{whole}.{fraction}"), '.').filter(|_| digits.len() <= DECIMAL_DIGITS_MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_keeps_every_digit_and_loses_its_exponent() {
        for (json, digits) in [
            ("12345678901234567890.1234567890", "12345678901234567890.1234567890"),
            ("-1.50", "-1.50"),
            ("1.5e3", "1500"),
            ("1.2345e2", "123.45"),
            ("-0.25e1", "-2.5"),
            ("1.5e-3", "0.0015"),
        ] {
            assert_eq!(decimal(json).as_deref(), Some(digits));
        }
        assert_eq!((decimal("1e999").unwrap().len(), decimal("1e1000"), decimal("1e-1001")), (1000, None, None));
    }

    #[test]
    fn a_numeric_column_takes_accountants_signs_and_full_width_digits() {
        let number = |text| DecimalMarks::default().number(text, false).unwrap();
        for text in ["(1,234.50)", "1.234,50-", "－１，２３４．５０"] {
            assert_eq!(number(text).as_deref(), Some("-1234.50"), "{text}");
        }
        assert_eq!(["(-5)", "-5-", "(5", "()", "-"].map(number), [const { None }; 5]);
    }

    #[test]
    fn a_number_is_read_unless_it_could_be_two() {
        for (text, json, mark) in [
            ("007", "7", None),
            ("+1 234 567", "1234567", None),
            ("−1.5", "-1.5", Some('.')),
            (",5", "0.5", Some(',')),
            ("0,125", "0.125", Some(',')),
            ("1234,567", "1234.567", Some(',')),
            ("1.234,56", "1234.56", Some(',')),
            ("1,234,567", "1234567", Some('.')),
            ("1'234.5", "1234.5", Some('.')),
            ("1,5E+03", "1.5e3", Some(',')),
        ] {
            assert_eq!(read(text), ParsedNumber::Plain(json.to_owned(), mark), "{text}");
        }
        assert_eq!([read("1,234"), read("-12.345")], [ParsedNumber::Ambiguous(','), ParsedNumber::Ambiguous('.')]);
        for text in ["", "-", ".", "1,2,3", "12,34.5", "1 2", "1e", "NaN", "0x10", "5%", "1.2.3"] {
            assert_eq!(read(text), ParsedNumber::NoNumber, "{text}");
        }
    }
}
