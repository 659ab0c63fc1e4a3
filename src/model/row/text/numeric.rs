//! Exact decimal numbers: reading them from their digits, and printing them.

use std::io::Write;

/// An exponent is read as at most this, which is far past every type.
const EXPONENT_MAX: i64 = 1 << 40;

/// The parts of a number such as `-12.50e3`.
pub struct Digits<'a> {
    pub is_negative: bool,
    whole: &'a [u8],
    fraction: &'a [u8],
    exponent: i64,
}

/// Takes a sign off the text if it has one, and returns whether that is a minus.
#[inline]
pub(super) fn take_sign(text: &mut &[u8]) -> bool {
    let is_negative = text.first() == Some(&b'-');
    if is_negative || text.first() == Some(&b'+') {
        *text = &text[1..];
    }
    is_negative
}

#[inline]
pub(super) fn take_digits<'a>(text: &mut &'a [u8]) -> &'a [u8] {
    let digits;
    (digits, *text) = text.split_at(text.iter().position(|byte| !byte.is_ascii_digit()).unwrap_or(text.len()));
    digits
}

impl<'a> Digits<'a> {
    #[inline]
    pub fn parse(mut text: &'a [u8]) -> Option<Self> {
        let (is_negative, whole) = (take_sign(&mut text), take_digits(&mut text));
        let (mut fraction, mut exponent) = (&[][..], 0);
        if let [b'.', rest @ ..] = text {
            text = rest;
            fraction = take_digits(&mut text);
        }
        if let [b'e' | b'E', rest @ ..] = text {
            text = rest;
            let (is_negative, digits) = (take_sign(&mut text), take_digits(&mut text));
            digits.first()?;
            let size = digits.iter().fold(0, |size, digit| EXPONENT_MAX.min(10 * size + i64::from(digit - b'0')));
            exponent = if is_negative { -size } else { size };
        }
        (text.is_empty() && whole.len() + fraction.len() > 0).then_some(Self { is_negative, whole, fraction, exponent })
    }

    /// The number times 10 to the power of `scale`, rounded half away from zero, and whether that is exact. `None` if
    /// it passes 128 bits.
    #[inline]
    pub fn scaled(&self, scale: i8) -> Option<(i128, bool)> {
        let kept = self.whole.len() as i64 + self.exponent + i64::from(scale);
        let (mut size, mut rounds_up, mut is_exact, mut count) = (0u128, false, true, 0);
        for digit in self.whole.iter().chain(self.fraction).map(|digit| digit - b'0') {
            if count < kept {
                size = size.checked_mul(10)?.checked_add(digit.into())?;
            } else {
                rounds_up |= count == kept && digit >= 5;
                is_exact &= digit == 0;
            }
            count += 1;
        }
        if size != 0 && kept > count {
            size = size.checked_mul(10u128.checked_pow(u32::try_from(kept - count).ok()?)?)?;
        }
        let size = i128::try_from(size.checked_add(rounds_up.into())?).ok()?;
        Some((if self.is_negative { -size } else { size }, is_exact))
    }

    /// The digits without the zeros at both ends, and how many places lie between their start and the decimal point.
    /// Equal numbers give equal answers, apart from the sign.
    pub fn significant(&self) -> (Vec<u8>, i64) {
        let all = self.whole.iter().chain(self.fraction).copied();
        let mut digits: Vec<u8> = all.skip_while(|digit| *digit == b'0').collect();
        let point = digits.len() as i64 - self.fraction.len() as i64 + self.exponent;
        digits.truncate(digits.iter().rposition(|digit| *digit != b'0').map_or(0, |last| last + 1));
        let point = if digits.is_empty() { 0 } else { point };
        (digits, point)
    }
}

/// A whole number, which may be written like `5.0` or `1e3`.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (value, is_exact) = Digits::parse(text)?.scaled(0)?;
    i64::try_from(value).ok().filter(|_| is_exact)
}

/// The digits of a `NUMERIC`, rounded half away from zero to its scale. `None` if they pass its precision.
#[inline]
pub fn parse_numeric(text: &[u8], precision: u8, scale: i8) -> Option<i128> {
    Digits::parse(text)?.scaled(scale).map(|(digits, _)| digits).filter(|digits| has_precision(*digits, precision))
}

#[inline]
pub fn has_precision(digits: i128, precision: u8) -> bool {
    10u128.checked_pow(precision.into()).is_none_or(|bound| digits.unsigned_abs() < bound)
}

/// Writes a `NUMERIC` with all the places of its scale.
pub fn write_numeric(digits: i128, scale: i8, out: &mut Vec<u8>) {
    let places = usize::from(scale.unsigned_abs());
    out.extend((digits < 0).then_some(b'-'));
    let width = if scale > 0 { places + 1 } else { 1 };
    // Writing to a vector can't fail.
    let _ = write!(out, "{:0width$}", digits.unsigned_abs());
    if scale > 0 {
        out.insert(out.len() - places, b'.');
    } else if digits != 0 {
        out.resize(out.len() + places, b'0');
    }
}
