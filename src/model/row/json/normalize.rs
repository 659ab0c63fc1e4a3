//! The stored text of `JSONB`. Equal values have equal bytes: there is no white space, the members of an object are
//! sorted by the bytes of their names and each name occurs once, and a string or a number has one spelling.

use std::collections::BTreeMap;

use super::reader::{DEPTH_MAX, Reader, deeper, half_surrogate, write_string};
use crate::model::error::{Error, Result, quoted};
use crate::model::row::text::Digits;

/// A number is written with an exponent if it would otherwise need more zeros than this.
const PADDING_ZEROS_MAX: i64 = 20;
const EXPONENT_MAX: i64 = 1_000_000;

/// The stored form of some JSON text.
pub fn normalize(json: &[u8]) -> Result<Vec<u8>> {
    let mut reader = Reader::new(json);
    let normal = read_normalized(&mut reader)?;
    reader.end().map(|()| normal)
}

pub(super) fn read_normalized(reader: &mut Reader<'_>) -> Result<Vec<u8>> {
    let mut normal = Vec::new();
    write_value(reader, DEPTH_MAX, &mut normal).map(|()| normal)
}

fn write_value(reader: &mut Reader<'_>, depth_left: usize, out: &mut Vec<u8>) -> Result<()> {
    match reader.peek() {
        b'"' => {
            let string = reader.string()?;
            write_string(&string.text().ok_or_else(|| half_surrogate(string))?, out);
        }
        b'[' => {
            let (depth_left, mut has_more) = (deeper(depth_left)?, reader.open(b']'));
            out.push(b'[');
            while has_more {
                write_value(reader, depth_left, out)?;
                has_more = reader.has_more(b']')?;
                out.extend(has_more.then_some(b','));
            }
            out.push(b']');
        }
        b'{' => write_object(reader, deeper(depth_left)?, out)?,
        _ => {
            let literal = reader.literal()?;
            match Digits::parse(literal) {
                Some(number) => write_number(&number, out)
                    .ok_or_else(|| Error::invalid(format!("the number {} is out of range", quoted(literal))))?,
                None => out.extend_from_slice(literal),
            }
        }
    }
    Ok(())
}

fn write_object(reader: &mut Reader<'_>, depth_left: usize, out: &mut Vec<u8>) -> Result<()> {
    let (mut members, mut values, mut has_more) = (BTreeMap::new(), Vec::new(), reader.open(b'}'));
    while has_more {
        let (name, start) = (reader.name()?, values.len());
        write_value(reader, depth_left, &mut values)?;
        members.insert(name.text().ok_or_else(|| half_surrogate(name))?, start..values.len());
        has_more = reader.has_more(b'}')?;
    }
    out.push(b'{');
    for (index, (name, value)) in members.into_iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        write_string(&name, out);
        out.push(b':');
        out.extend_from_slice(&values[value]);
    }
    out.push(b'}');
    Ok(())
}

fn write_number(number: &Digits<'_>, out: &mut Vec<u8>) -> Option<()> {
    let (digits, point) = number.significant();
    let (count, zeros) = (digits.len() as i64, |count: i64| std::iter::repeat_n(b'0', count as usize));
    out.extend((number.is_negative && count > 0).then_some(b'-'));
    if count == 0 {
        out.push(b'0');
    } else if (-PADDING_ZEROS_MAX..=0).contains(&point) {
        out.extend(b"0.".iter().copied().chain(zeros(-point)).chain(digits));
    } else if (count..=count + PADDING_ZEROS_MAX).contains(&point) {
        out.extend(digits.into_iter().chain(zeros(point - count)));
    } else {
        let whole = if (1..count).contains(&point) { point } else { 1 };
        out.extend_from_slice(&digits[..whole as usize]);
        out.extend((whole < count).then_some(b'.'));
        out.extend_from_slice(&digits[whole as usize..]);
        if whole != point {
            out.extend_from_slice(format!("e{}", point - whole).as_bytes());
        }
    }
    (point.abs() <= EXPONENT_MAX).then_some(())
}
