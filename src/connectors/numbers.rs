//! Numbers as people write them: with a decimal point or comma, and perhaps with their thousands grouped.

/// What a number's text says.
#[derive(Debug, PartialEq, Eq)]
pub enum Reading {
    /// As JSON writes it, with the decimal mark that the text proves to be in use, if it does.
    Plain(String, Option<char>),
    /// Like `1,234`, where this mark is the decimal one or groups thousands.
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

pub fn read(text: &str) -> Reading {
    match (with_mark(text, '.'), text.contains(['.', ',']).then(|| with_mark(text, ','))) {
        (Some(json), None) => Reading::Plain(json, None),
        (Some(_), Some(Some(_))) => Reading::Ambiguous(if text.contains('.') { '.' } else { ',' }),
        (Some(json), _) => Reading::Plain(json, Some('.')),
        (None, Some(Some(json))) => Reading::Plain(json, Some(',')),
        (None, _) => Reading::NoNumber,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
            assert_eq!(read(text), Reading::Plain(json.to_owned(), mark), "{text}");
        }
        assert_eq!([read("1,234"), read("-12.345")], [Reading::Ambiguous(','), Reading::Ambiguous('.')]);
        for text in ["", "-", ".", "1,2,3", "12,34.5", "1 2", "1e", "NaN", "0x10", "5%", "1.2.3"] {
            assert_eq!(read(text), Reading::NoNumber, "{text}");
        }
    }
}
