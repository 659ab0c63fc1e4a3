//! The numbers, times and keys of stored state. A number has 7 bits a byte, low bits first, and a signed one has its
//! sign in the lowest bit.

use aws_lc_rs::digest::{SHA256, digest};

use crate::model::error::{Error, Result};
pub use crate::model::varint::push_number;

#[inline]
pub fn push_signed(bytes: &mut Vec<u8>, number: impl Into<i128>) {
    let number: i128 = number.into();
    let mut rest = ((number << 1) ^ (number >> 127)).cast_unsigned();
    while rest >= 0x80 {
        bytes.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    bytes.push(rest as u8);
}

/// Adds some bytes behind their length.
#[inline]
pub fn push_sized(bytes: &mut Vec<u8>, contents: &[u8]) {
    push_number(bytes, contents.len() as u64);
    bytes.extend_from_slice(contents);
}

/// Adds 0, or 1 and the time.
pub fn push_optional_time(bytes: &mut Vec<u8>, time: Option<i64>) {
    bytes.push(time.is_some().into());
    time.into_iter().for_each(|time| push_signed(bytes, time));
}

/// Reads a record. Behind its end all numbers are zero, so a missing head reads as that of an empty group.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn number(&mut self) -> u64 {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.0.split_off_first().map_or(0, |byte| *byte);
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        number
    }

    #[inline]
    pub fn wide(&mut self) -> i128 {
        let mut number = 0;
        for shift in (0..128).step_by(7) {
            let byte = self.0.split_off_first().map_or(0, |byte| *byte);
            number |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        (number >> 1).cast_signed() ^ -(number & 1).cast_signed()
    }

    #[inline]
    pub fn signed(&mut self) -> i64 {
        self.wide() as i64
    }

    /// The length of a list whose items take at least a byte each.
    #[inline]
    pub fn length(&mut self) -> Result<usize> {
        let length = self.number() as usize;
        if length <= self.0.len() { Ok(length) } else { Err(damaged()) }
    }

    #[inline]
    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(damaged)
    }

    #[inline]
    pub fn sized(&mut self) -> Result<&'a [u8]> {
        let length = self.length()?;
        self.bytes(length)
    }

    pub fn optional_time(&mut self) -> Option<i64> {
        (self.number() == 1).then(|| self.signed())
    }
}

pub fn damaged() -> Error {
    Error::internal("the stored state of a view is damaged")
}

/// Bytes that sort as the time does.
#[inline]
pub fn time_key(time: i64) -> [u8; 8] {
    (time ^ i64::MIN).to_be_bytes()
}

/// The time with whose [`time_key`] a key begins.
#[inline]
pub fn time_of(key: &[u8]) -> i64 {
    key.first_chunk().map_or(i64::MAX, |bytes| i64::from_be_bytes(*bytes) ^ i64::MIN)
}

/// Replaces the part of a key from `start` on with 0xff and its SHA-256, if it is longer than `bytes_max`. No sort key
/// begins with that byte, and no row as short as the result.
#[inline]
pub fn shorten(key: &mut Vec<u8>, start: usize, bytes_max: usize) {
    if key.len() - start > bytes_max {
        let hash = digest(&SHA256, &key[start..]);
        key.truncate(start);
        key.push(0xff);
        key.extend_from_slice(hash.as_ref());
    }
}

#[inline]
pub fn add_weights(a: i64, b: i64) -> Result<i64> {
    a.checked_add(b).ok_or_else(too_many_rows)
}

#[inline]
pub fn multiply_weights(a: i64, b: i64) -> Result<i64> {
    a.checked_mul(b).ok_or_else(too_many_rows)
}

#[cold]
fn too_many_rows() -> Error {
    Error::invalid(format!("a part of the query has more than {} rows, counting duplicates", i64::MAX))
}

#[cold]
pub fn deleted_too_often() -> Error {
    Error::internal("an operator of a view was told to delete a row that it does not have")
}
