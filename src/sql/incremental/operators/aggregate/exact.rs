//! Sums without rounding or overflow, so that deleting a value undoes its insert. Every finite float is an integer times
//! a power of two, so one binary number of enough digits holds a sum of integers, of floats or of their squares.
//!
//! It is stored as a signed integer, the number of further digits, and if there are any, the signed place of the first
//! and each signed digit. A digit at place `p` counts `2^(32 p)` times.

use crate::model::error::Result;
use crate::sql::incremental::operators::state::codec::{Reader, push_number, push_signed};

const DIGIT_BITS: i32 = 32;
const DIGIT_MASK: i128 = (1 << DIGIT_BITS) - 1;

/// The sum of `whole` and the digits. Once it is settled, one of those two parts is zero, and the digits have one sign
/// and 32 bits. Additions don't carry, for which a digit has room for more rows than a step can have.
#[derive(Debug, Clone, Default)]
pub struct Exact {
    whole: i128,
    first_place: i32,
    digits: Vec<i128>,
}

impl Exact {
    pub fn of_integer(whole: i128) -> Self {
        Self { whole, ..Self::default() }
    }

    #[inline]
    pub fn load(&mut self, head: &mut Reader<'_>) -> Result<()> {
        self.whole = head.wide();
        self.digits.clear();
        let length = head.length()?;
        if length > 0 {
            self.first_place = head.signed() as i32;
            self.digits.extend((0..length).map(|_| head.wide()));
        }
        Ok(())
    }

    /// Settles the sum, and stores it.
    #[inline]
    pub fn save(&mut self, head: &mut Vec<u8>) {
        if !self.digits.is_empty() {
            self.settle();
        }
        push_signed(head, self.whole);
        push_number(head, self.digits.len() as u64);
        if !self.digits.is_empty() {
            push_signed(head, self.first_place);
            self.digits.iter().for_each(|digit| push_signed(head, *digit));
        }
    }

    #[inline]
    pub fn add_integer(&mut self, value: i128, weight: i64) {
        let product = if weight == 1 { Some(value) } else { value.checked_mul(weight.into()) };
        match product.and_then(|product| self.whole.checked_add(product)) {
            Some(whole) => self.whole = whole,
            None => self.add_scaled(value, 0, weight),
        }
    }

    pub fn add_float(&mut self, value: f64, weight: i64) {
        let (mantissa, exponent) = decompose(value);
        self.add_scaled(mantissa, exponent, weight);
    }

    pub fn add_square(&mut self, value: f64, weight: i64) {
        let (mantissa, exponent) = decompose(value);
        self.add_scaled(mantissa * mantissa, 2 * exponent, weight);
    }

    /// Adds `mantissa * 2^exponent * weight`.
    fn add_scaled(&mut self, mantissa: i128, exponent: i32, weight: i64) {
        if mantissa == 0 {
            return;
        }
        let (place, shift) = (exponent.div_euclid(DIGIT_BITS), exponent.rem_euclid(DIGIT_BITS));
        if self.digits.is_empty() {
            self.first_place = place;
        } else if place < self.first_place {
            self.digits.splice(..0, (place..self.first_place).map(|_| 0));
            self.first_place = place;
        }
        let mut index = (place - self.first_place) as usize;
        self.digits.resize(self.digits.len().max(index + 5), 0);
        let (mut rest, factor) = (mantissa.unsigned_abs(), mantissa.signum() * i128::from(weight));
        while rest > 0 {
            let part = (rest.cast_signed() & DIGIT_MASK) << shift;
            self.digits[index] += (part & DIGIT_MASK) * factor;
            self.digits[index + 1] += (part >> DIGIT_BITS) * factor;
            (rest, index) = (rest >> DIGIT_BITS, index + 1);
        }
    }

    /// Moves all of the sum into the digits, and carries.
    fn settle(&mut self) {
        let whole = std::mem::take(&mut self.whole);
        self.add_scaled(whole, 0, 1);
        self.digits.extend([0; 4]);
        let carry = |digits: &mut [i128]| {
            digits.iter_mut().fold(0, |carry, digit| {
                let sum = *digit + carry;
                *digit = sum & DIGIT_MASK;
                sum >> DIGIT_BITS
            })
        };
        let negate = |digits: &mut [i128]| digits.iter_mut().for_each(|digit| *digit = -*digit);
        if carry(&mut self.digits) < 0 {
            // The digits are a two's complement.
            negate(&mut self.digits);
            carry(&mut self.digits);
            negate(&mut self.digits);
        }
        self.digits.truncate(self.digits.iter().rposition(|digit| *digit != 0).map_or(0, |last| last + 1));
        let zeros = self.digits.iter().take_while(|digit| **digit == 0).count();
        self.digits.drain(..zeros);
        self.first_place += zeros as i32;
    }

    /// `a * b - c * d`.
    pub fn difference_of_products([a, b]: [&Self; 2], [c, d]: [&Self; 2]) -> Self {
        let mut difference = Self::default();
        for (mut factors, sign) in [([a.clone(), b.clone()], 1), ([c.clone(), d.clone()], -1)] {
            factors.iter_mut().for_each(Self::settle);
            for (place, digit) in (factors[0].first_place..).zip(&factors[0].digits) {
                for (other_place, other) in (factors[1].first_place..).zip(&factors[1].digits) {
                    difference.add_scaled(digit * other, (place + other_place) * DIGIT_BITS, sign);
                }
            }
        }
        difference.settle();
        difference
    }

    /// The float that is nearest to a settled sum, divided by a number.
    pub fn divided_by(&self, divisor: f64) -> f64 {
        let Some(last) = self.digits.last() else { return self.whole as f64 / divisor };
        let dropped = self.digits.len().saturating_sub(4);
        let top = self.digits[dropped..].iter().rfold(0, |top, digit| top << DIGIT_BITS | digit.unsigned_abs());
        // The lowest digit is not zero, and a bit in its stead makes a near tie round the right way.
        let value = (top | u128::from(dropped > 0)) as f64 * last.signum() as f64 / divisor;
        let place = self.first_place + dropped as i32;
        let factor = 2f64.powi(DIGIT_BITS * place.signum());
        (0..place.abs()).fold(value, |value, _| value * factor)
    }

    /// A settled sum of integers times a factor, divided by a positive number and cut off. `None` if it does not fit.
    #[inline]
    pub fn quotient(&self, factor: i128, divisor: i64) -> Option<i128> {
        if let Some(product) = self.whole.checked_mul(factor).filter(|_| self.digits.is_empty()) {
            return Some(if divisor == 1 { product } else { product / i128::from(divisor) });
        }
        let zero = Self::default();
        let product = Self::difference_of_products([self, &Self::of_integer(factor)], [&zero, &zero]);
        let (mut quotient, mut remainder) = (0i128, 0);
        for digit in product.digits.iter().rev().copied().chain((0..product.first_place).map(|_| 0)) {
            let part = (remainder << DIGIT_BITS) + digit;
            quotient = quotient.checked_mul(1 << DIGIT_BITS)?.checked_add(part / i128::from(divisor))?;
            remainder = part % i128::from(divisor);
        }
        Some(quotient)
    }
}

/// A finite float as `mantissa * 2^exponent`.
fn decompose(value: f64) -> (i128, i32) {
    let (fraction, exponent) = (i128::from(value.to_bits() & ((1 << 52) - 1)), (value.to_bits() >> 52 & 0x7ff) as i32);
    let mantissa = if exponent == 0 { fraction } else { fraction | 1 << 52 };
    (if value < 0.0 { -mantissa } else { mantissa }, exponent.max(1) - 1075)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(mut sum: Exact) -> Exact {
        let (mut bytes, mut loaded) = (Vec::new(), Exact::default());
        sum.save(&mut bytes);
        loaded.load(&mut Reader(&bytes)).unwrap();
        loaded
    }

    #[test]
    fn a_sum_of_two_floats_is_rounded_once_whatever_came_and_went() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..3000 {
            let [a, other, passing] = [(); 3].map(|()| f64::from_bits(random.u64(..) >> (round % 3 / 2 * 11)));
            let b = if round % 2 == 0 { other } else { a * (random.f64() - 0.5) / 2f64.powi(random.i32(0..70)) };
            if [a, b, passing].iter().all(|value| value.is_finite()) {
                let mut sum = Exact::default();
                [(passing, i64::MAX), (a, 1), (b, 1)].into_iter().for_each(|(it, weight)| sum.add_float(it, weight));
                sum = stored(sum);
                sum.add_float(passing, -i64::MAX);
                assert_eq!(stored(sum).divided_by(1.0), a + b, "{a:e} + {b:e}");
            }
        }
    }

    #[test]
    fn only_the_quotient_of_a_sum_has_to_fit() {
        for value in [i128::MAX, -i128::MAX, 1 << 126] {
            let mut sum = Exact::default();
            sum.add_integer(value, 30_000);
            sum.add_integer(value.signum(), 2);
            let sum = stored(sum);
            assert_eq!((sum.quotient(1, 1), sum.quotient(10, 300_000)), (None, Some(value)));
        }
    }
}
