//! One SQL value, and its bytes. A row is its values one after another, so joining two rows is concatenation.
//!
//! Each value begins with a tag, and has exactly one encoding. So two rows of the same types are identical exactly if
//! their bytes are.
//!
//! | Tag | Value | Then |
//! |---|---|---|
//! | 0, 1, 2 | NULL, false, true | nothing |
//! | 3 | a float | 8 bytes |
//! | 4 | an interval | months, days and nanoseconds, in 4, 4 and 8 bytes |
//! | 5 | 128 bytes or more | their length in 4 bytes, and the bytes |
//! | 6 | a list | the length of its items in 4 bytes, and the items |
//! | 0x10 + n | an integer | its n low bytes, which are as few as keep its sign |
//! | 0x20 + n | a decimal | likewise |
//! | 0x80 + n | n bytes | the bytes |
//!
//! Numbers are little-endian.

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const FLOAT: u8 = 3;
const INTERVAL: u8 = 4;
const LONG_BYTES: u8 = 5;
const LIST: u8 = 6;
const INT: u8 = 0x10;
const DECIMAL: u8 = 0x20;
const SHORT_BYTES: u8 = 0x80;

/// A value whose SQL type is known from elsewhere.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Datum<'a> {
    Null,
    Bool(bool),
    /// An integer; a date in days since 1970; a time in microseconds since midnight, or a timestamp in those since 1970.
    Int(i64),
    /// A `DOUBLE PRECISION`, or a `REAL` that is widened.
    Float(f64),
    /// The digits of a `NUMERIC`, whose type has the scale.
    Decimal(i128),
    /// `BYTEA`, or the UTF-8 of `TEXT`, of `JSONB` or of a `UUID` in lower case with hyphens.
    Bytes(&'a [u8]),
    Interval(Interval),
    /// The encoded items of an array, the fields of a struct, or the keys and values of a map in turn.
    List(&'a [u8]),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub nanoseconds: i64,
}

impl<'a> Datum<'a> {
    #[inline]
    pub fn push(self, row: &mut Vec<u8>) {
        match self {
            Self::Null => row.push(NULL),
            Self::Bool(value) => row.push(if value { TRUE } else { FALSE }),
            Self::Int(value) => {
                let length = if value == 0 { 0 } else { (72 - (value ^ (value >> 63)).leading_zeros()) as usize / 8 };
                // Writing all the bytes and then cutting them is faster than a copy of variable length.
                let mut bytes = [INT + length as u8; 9];
                bytes[1..].copy_from_slice(&value.to_le_bytes());
                row.extend_from_slice(&bytes);
                row.truncate(row.len() - 8 + length);
            }
            Self::Float(value) => {
                row.push(FLOAT);
                row.extend_from_slice(&if value.is_nan() { f64::NAN } else { value }.to_le_bytes());
            }
            Self::Decimal(value) => {
                let length = if value == 0 { 0 } else { (136 - (value ^ (value >> 127)).leading_zeros()) as usize / 8 };
                row.push(DECIMAL + length as u8);
                row.extend_from_slice(&value.to_le_bytes());
                row.truncate(row.len() - 16 + length);
            }
            Self::Bytes(bytes) if bytes.len() < 0x80 => {
                row.push(SHORT_BYTES + bytes.len() as u8);
                row.extend_from_slice(bytes);
            }
            Self::Bytes(bytes) => push_sized(row, LONG_BYTES, |row| row.extend_from_slice(bytes)),
            Self::Interval(Interval { months, days, nanoseconds }) => {
                row.push(INTERVAL);
                row.extend_from_slice(&months.to_le_bytes());
                row.extend_from_slice(&days.to_le_bytes());
                row.extend_from_slice(&nanoseconds.to_le_bytes());
            }
            Self::List(items) => push_list(row, |row| row.extend_from_slice(items)),
        }
    }

    /// The first value of some bytes, and the bytes behind it. `None` at their end, or if they are no value.
    #[inline(always)]
    pub fn split(row: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (&tag, rest) = row.split_first()?;
        Some(match tag {
            INT..=0x18 => {
                let length = usize::from(tag - INT);
                let (own, after) = rest.split_at_checked(length)?;
                let value = match rest.first_chunk() {
                    _ if length == 0 => 0,
                    Some(word) => i64::from_le_bytes(*word) << (64 - 8 * length) >> (64 - 8 * length),
                    None => signed(own) as i64,
                };
                (Self::Int(value), after)
            }
            SHORT_BYTES.. => {
                let (bytes, after) = rest.split_at_checked(usize::from(tag - SHORT_BYTES))?;
                (Self::Bytes(bytes), after)
            }
            NULL => (Self::Null, rest),
            FALSE | TRUE => (Self::Bool(tag == TRUE), rest),
            FLOAT => rest.split_first_chunk().map(|(bytes, after)| (Self::Float(f64::from_le_bytes(*bytes)), after))?,
            DECIMAL..=0x30 => {
                let (own, after) = rest.split_at_checked(usize::from(tag - DECIMAL))?;
                (Self::Decimal(signed(own)), after)
            }
            INTERVAL => {
                let (bytes, after) = rest.split_first_chunk()?;
                let all = u128::from_le_bytes(*bytes);
                let (months, days, nanoseconds) = (all as i32, (all >> 32) as i32, (all >> 64) as i64);
                (Self::Interval(Interval { months, days, nanoseconds }), after)
            }
            LONG_BYTES | LIST => {
                let (length, rest) = rest.split_first_chunk()?;
                let (bytes, after) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
                (if tag == LIST { Self::List(bytes) } else { Self::Bytes(bytes) }, after)
            }
            _ => return None,
        })
    }

    /// The value in a column of a row. A row from before its table had that column gives NULL.
    #[inline]
    pub fn at(row: &'a [u8], column: usize) -> Self {
        encoded_values(row).nth(column).and_then(Self::split).map_or(Self::Null, |(datum, _)| datum)
    }

    #[inline]
    pub fn is_null(self) -> bool {
        matches!(self, Self::Null)
    }

    #[inline]
    pub fn as_int(self) -> Option<i64> {
        if let Self::Int(value) = self { Some(value) } else { None }
    }
}

#[inline]
fn signed(bytes: &[u8]) -> i128 {
    let Some((last, low)) = bytes.split_last() else { return 0 };
    low.iter().rfold(i128::from(last.cast_signed()), |value, byte| value << 8 | i128::from(*byte))
}

fn push_sized<T>(row: &mut Vec<u8>, tag: u8, push_contents: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    row.extend_from_slice(&[tag, 0, 0, 0, 0]);
    let start = row.len();
    let outcome = push_contents(row);
    let length = (row.len() - start) as u32;
    row[start - 4..start].copy_from_slice(&length.to_le_bytes());
    outcome
}

/// Adds a list whose items `push_items` adds.
pub fn push_list<T>(row: &mut Vec<u8>, push_items: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    push_sized(row, LIST, push_items)
}

#[derive(Clone)]
pub struct Datums<'a>(&'a [u8]);

/// The values of a row, or the items of a list.
#[inline]
pub fn datums(row: &[u8]) -> Datums<'_> {
    Datums(row)
}

impl<'a> Iterator for Datums<'a> {
    type Item = Datum<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Datum<'a>> {
        let datum;
        (datum, self.0) = Datum::split(self.0)?;
        Some(datum)
    }
}

/// The bytes of each value of a row, for code that only moves values.
#[inline]
pub fn encoded_values(mut row: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    std::iter::from_fn(move || {
        let length = match *row.first()? {
            tag @ INT..DECIMAL => usize::from(tag - INT),
            tag @ SHORT_BYTES.. => usize::from(tag - SHORT_BYTES),
            tag @ DECIMAL.. => usize::from(tag - DECIMAL),
            FLOAT => 8,
            INTERVAL => 16,
            LONG_BYTES | LIST => 4 + u32::from_le_bytes(*row[1..].first_chunk()?) as usize,
            _ => 0,
        };
        let value;
        (value, row) = row.split_at_checked(1 + length)?;
        Some(value)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_back_as_they_were_written() {
        let long = [7; 128];
        let mut values = vec![Datum::Null, Datum::Bool(true), Datum::Bool(false), Datum::Float(-1.5)];
        values.extend([Datum::Bytes(b""), Datum::Bytes(&long[1..]), Datum::Bytes(&long), Datum::List(&[0, 2])]);
        values.push(Datum::Interval(Interval { months: -1, days: 2, nanoseconds: i64::MIN }));
        for edge in (0..127).flat_map(|bits| [-1, 0].map(|step| (1i128 << bits) + step)).flat_map(|it| [it, !it]) {
            values.push(Datum::Decimal(edge));
            values.extend(i64::try_from(edge).map(Datum::Int));
        }
        let mut row = Vec::new();
        values.iter().for_each(|value| value.push(&mut row));
        assert_eq!(datums(&row).collect::<Vec<_>>(), values);
        assert_eq!(encoded_values(&row).map(|bytes| Datum::at(bytes, 0)).collect::<Vec<_>>(), values);
        assert_eq!(Datum::at(&row, values.len()), Datum::Null);
    }

    #[test]
    fn the_stored_bytes_stay_as_they_are() {
        let mut row = Vec::new();
        [Datum::Int(0), Datum::Int(128), Datum::Int(-128), Datum::Decimal(-1), Datum::Bytes(b"a"), Datum::List(&[0])]
            .iter()
            .for_each(|value| value.push(&mut row));
        assert_eq!(row, [0x10, 0x12, 0x80, 0, 0x11, 0x80, 0x21, 0xff, 0x81, b'a', 6, 1, 0, 0, 0, 0]);
    }
}
