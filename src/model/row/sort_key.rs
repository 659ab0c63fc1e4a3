//! Bytes that sort as values do, for the keys of tables, of indexes and of ordered state. No value's key is a prefix of
//! another's, so the keys of several columns can be concatenated. Keys are never decoded.

use serde::{Deserialize, Serialize};

use super::datum::{Datum, Interval, datums};

const NULL_FIRST: u8 = 0x01;
const NULL_LAST: u8 = 0xfe;
/// The first byte of zero. That of a positive number is higher by its length, and that of a negative one lower.
const ZERO: u8 = 0x40;
/// What follows the bytes of a text. Without it, a key is the beginning of the keys of all longer texts.
pub const BYTES_END: [u8; 2] = [0, 1];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Direction {
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

/// Adds a value's key in ascending order, with NULL last. The two zeros of a float have one key.
#[inline]
pub fn push(key: &mut Vec<u8>, datum: Datum<'_>) {
    match datum {
        Datum::Null => key.push(NULL_LAST),
        Datum::Bool(value) => key.push(ZERO + u8::from(value)),
        Datum::Int(value) => push_number(key, value.into()),
        Datum::Decimal(value) => push_number(key, value),
        Datum::Float(value) => {
            let bits = if value.is_nan() { f64::NAN } else { value + 0.0 }.to_bits();
            key.push(ZERO);
            key.extend_from_slice(&(if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }).to_be_bytes());
        }
        Datum::Bytes(bytes) => {
            key.push(ZERO);
            for part in bytes.split_inclusive(|byte| *byte == 0) {
                key.extend_from_slice(part);
                key.extend((part.last() == Some(&0)).then_some(0xff));
            }
            key.extend_from_slice(&BYTES_END);
        }
        Datum::Interval(Interval { months, days, nanoseconds }) => {
            [months.into(), days.into(), nanoseconds.into()].into_iter().for_each(|part| push_number(key, part));
        }
        Datum::List(items) => {
            key.push(ZERO);
            datums(items).for_each(|item| push(key, item));
            key.push(0);
        }
    }
}

#[inline]
pub fn push_directed(key: &mut Vec<u8>, datum: Datum<'_>, direction: Direction) {
    if datum.is_null() {
        return key.push(if direction.has_nulls_first { NULL_FIRST } else { NULL_LAST });
    }
    let start = key.len();
    push(key, datum);
    if direction.is_descending {
        key[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}

/// The ascending key of some columns of a row.
pub fn of_columns(row: &[u8], columns: &[usize]) -> Vec<u8> {
    let mut key = Vec::with_capacity(16);
    columns.iter().for_each(|column| push(&mut key, Datum::at(row, *column)));
    key
}

#[inline]
fn push_number(key: &mut Vec<u8>, value: i128) {
    let length = (135 - (value ^ (value >> 127)).leading_zeros()) as usize / 8;
    key.push(if value < 0 { ZERO - 1 - length as u8 } else { ZERO + length as u8 });
    key.extend_from_slice(&value.to_be_bytes()[16 - length..]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_values_do_and_none_is_a_prefix_of_another() {
        let numbers = [i128::MIN, -65537, -65536, -257, -256, -2, -1, 0, 1, 255, 256, i128::MAX];
        let floats = [f64::NEG_INFINITY, -1.0, -1e-300, 0.0, 1e-300, f64::INFINITY, f64::NAN];
        let texts: [&[u8]; 7] = [b"", b"\0", b"\0\0", b"\0\xff", b"a", b"a\0", b"ab"];
        let lists: [&[u8]; 4] = [&[], &[1], &[1, 1], &[2]];
        let ascending = [
            numbers.map(Datum::Decimal).to_vec(),
            floats.map(Datum::Float).to_vec(),
            texts.map(Datum::Bytes).to_vec(),
            lists.map(Datum::List).to_vec(),
        ];
        for (is_descending, has_nulls_first) in [(false, false), (false, true), (true, false), (true, true)] {
            for mut values in ascending.clone() {
                if is_descending {
                    values.reverse();
                }
                values.insert(if has_nulls_first { 0 } else { values.len() }, Datum::Null);
                let key = |value: &Datum<'_>| {
                    let mut key = Vec::new();
                    push_directed(&mut key, *value, Direction { is_descending, has_nulls_first });
                    key
                };
                let keys: Vec<_> = values.iter().map(key).collect();
                assert!(keys.is_sorted_by(|a, b| a < b && !b.starts_with(a)), "{values:?}");
            }
        }
    }
}
