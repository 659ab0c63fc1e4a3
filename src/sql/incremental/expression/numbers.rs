//! Checked arithmetic, and the casts among numbers, as Arrow's kernels compute them.

use std::fmt;

use super::scratch::{Fault, Scratch, fault};
use super::types::Number;
use crate::model::expression::Arithmetic;
use crate::model::row::Datum;

const PRECISION_MAX: u32 = 38;
const POWERS_OF_TEN: [i128; PRECISION_MAX as usize + 1] = {
    let (mut powers, mut exponent) = ([1; PRECISION_MAX as usize + 1], 1);
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

#[inline]
fn power_of_ten(exponent: u32) -> i128 {
    POWERS_OF_TEN[exponent as usize]
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer { bits: 16 } => f.write_str("SMALLINT"),
            Self::Integer { bits: 32 } => f.write_str("INT"),
            Self::Integer { .. } => f.write_str("BIGINT"),
            Self::Real => f.write_str("FLOAT"),
            Self::Double => f.write_str("DOUBLE"),
            Self::Decimal { precision, scale } => write!(f, "DECIMAL({precision},{scale})"),
        }
    }
}

#[cold]
fn overflow(what: impl fmt::Display, result: Number) -> Fault {
    let wider = if matches!(result, Number::Integer { .. }) { "DECIMAL(38,0) or DOUBLE" } else { "DOUBLE" };
    fault(format_args!("overflow: the result of {what} does not fit in {result}; cast the values to {wider} first"))
}

impl Number {
    /// An integer, or the digits of a decimal, if it fits this type.
    #[inline]
    fn fitted(self, value: i128) -> Option<Datum<'static>> {
        match self {
            Self::Integer { bits } => fitted_integer(value.try_into().ok()?, bits),
            Self::Decimal { precision, .. } => {
                (value.unsigned_abs() < power_of_ten(precision).cast_unsigned()).then_some(Datum::Decimal(value))
            }
            Self::Real | Self::Double => None,
        }
    }

    fn scale(self) -> u32 {
        if let Self::Decimal { scale, .. } = self { scale } else { 0 }
    }

    pub fn negate(self, value: Datum<'_>) -> Result<Datum<'static>, Fault> {
        match value {
            Datum::Float(value) => Ok(Datum::Float(-value)),
            _ => self.fitted(-digits(value)).ok_or_else(|| overflow("-", self)),
        }
    }

    pub fn absolute(self, value: Datum<'_>) -> Result<Datum<'static>, Fault> {
        match value {
            Datum::Float(value) => Ok(Datum::Float(value.abs())),
            _ => self.fitted(digits(value).abs()).ok_or_else(|| overflow("abs", self)),
        }
    }
}

#[inline]
fn fitted_integer(value: i64, bits: u32) -> Option<Datum<'static>> {
    (value << (64 - bits) >> (64 - bits) == value).then_some(Datum::Int(value))
}

#[inline]
fn digits(value: Datum<'_>) -> i128 {
    match value {
        Datum::Int(value) => value.into(),
        Datum::Decimal(digits) => digits,
        _ => 0,
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Operation {
    operator: Arithmetic,
    result: Number,
    /// The powers of ten by which two decimals are multiplied first.
    exponents: [u32; 2],
}

impl Operation {
    pub fn new(operator: Arithmetic, [left, right]: [Number; 2], result: Number) -> Option<Self> {
        let (Number::Decimal { .. }, Number::Decimal { .. }, Number::Decimal { scale, .. }) = (left, right, result)
        else {
            return (left == result && right == result).then_some(Self { operator, result, exponents: [0; 2] });
        };
        let exponents = match operator {
            Arithmetic::Multiply => (scale == left.scale() + right.scale()).then_some([0; 2])?,
            Arithmetic::Divide => [(scale + right.scale()).checked_sub(left.scale())?, 0],
            _ => [scale.checked_sub(left.scale())?, scale.checked_sub(right.scale())?],
        };
        (exponents[0] <= PRECISION_MAX).then_some(Self { operator, result, exponents })
    }

    #[inline]
    pub fn apply(&self, left: Datum<'_>, right: Datum<'_>) -> Result<Datum<'static>, Fault> {
        let result = match (left, right, self.result) {
            (Datum::Int(left), Datum::Int(right), Number::Integer { bits }) => {
                self.of_integers(left, right).and_then(|result| fitted_integer(result, bits))
            }
            (Datum::Decimal(left), Datum::Decimal(right), _) => {
                self.of_decimals(left, right).and_then(|result| self.result.fitted(result))
            }
            // A double has so many more digits that rounding its result gives the result of two reals.
            (Datum::Float(left), Datum::Float(right), Number::Real) => {
                Some(Datum::Float((self.of_floats(left, right) as f32).into()))
            }
            (Datum::Float(left), Datum::Float(right), _) => Some(Datum::Float(self.of_floats(left, right))),
            _ => Some(Datum::Null),
        };
        result.ok_or_else(|| self.fault(digits(right) == 0))
    }

    #[cold]
    fn fault(&self, is_right_zero: bool) -> Fault {
        let symbol = match self.operator {
            Arithmetic::Divide | Arithmetic::Remainder if is_right_zero => {
                return fault(format_args!("Divide by zero error"));
            }
            Arithmetic::Add => "+",
            Arithmetic::Subtract => "-",
            Arithmetic::Multiply => "*",
            Arithmetic::Divide => "/",
            Arithmetic::Remainder => "%",
        };
        overflow(symbol, self.result)
    }

    #[inline]
    fn of_integers(&self, left: i64, right: i64) -> Option<i64> {
        match self.operator {
            Arithmetic::Add => left.checked_add(right),
            Arithmetic::Subtract => left.checked_sub(right),
            Arithmetic::Multiply => left.checked_mul(right),
            Arithmetic::Divide => left.checked_div(right),
            Arithmetic::Remainder => (right != 0).then(|| left.wrapping_rem(right)),
        }
    }

    #[inline]
    fn of_floats(&self, left: f64, right: f64) -> f64 {
        match self.operator {
            Arithmetic::Add => left + right,
            Arithmetic::Subtract => left - right,
            Arithmetic::Multiply => left * right,
            Arithmetic::Divide => left / right,
            Arithmetic::Remainder => left % right,
        }
    }

    #[inline]
    fn of_decimals(&self, left: i128, right: i128) -> Option<i128> {
        let scaled = |value: i128, side: usize| value.checked_mul(power_of_ten(self.exponents[side]));
        match self.operator {
            Arithmetic::Add => scaled(left, 0)?.checked_add(scaled(right, 1)?),
            Arithmetic::Subtract => scaled(left, 0)?.checked_sub(scaled(right, 1)?),
            Arithmetic::Multiply => left.checked_mul(right),
            Arithmetic::Remainder => scaled(left, 0)?.checked_rem(scaled(right, 1)?),
            Arithmetic::Divide => match scaled(left, 0) {
                Some(dividend) => dividend.checked_div(right),
                None => long_division(left, right, self.exponents[0]),
            },
        }
    }
}

/// `left * 10^exponent / right`, a digit at a time, for when the product does not fit.
#[cold]
fn long_division(left: i128, right: i128, exponent: u32) -> Option<i128> {
    let (dividend, divisor) = (left.unsigned_abs(), right.unsigned_abs());
    let (mut quotient, mut remainder) = (dividend.checked_div(divisor)?, dividend % divisor);
    for _ in 0..exponent {
        quotient = quotient.checked_mul(10)?;
        // Ten times the remainder may not fit either, so it is added up.
        let mut sum = 0;
        for _ in 0..10 {
            sum += remainder;
            if sum >= divisor {
                (sum, quotient) = (sum - divisor, quotient.checked_add(1)?);
            }
        }
        remainder = sum;
    }
    Some(i128::try_from(quotient).ok()? * left.signum() * right.signum())
}

#[derive(Debug, Clone, Copy)]
pub struct NumberCast {
    from: Number,
    to: Number,
    /// Whether a value that does not fit becomes NULL.
    is_lenient: bool,
}

impl NumberCast {
    pub fn new(from: Number, to: Number, is_lenient: bool) -> Option<Self> {
        (!matches!((from, to), (Number::Decimal { .. }, Number::Real))).then_some(Self { from, to, is_lenient })
    }

    #[inline]
    pub fn apply(&self, value: Datum<'_>) -> Result<Datum<'static>, Fault> {
        match self.cast(value) {
            Some(result) => Ok(result),
            None if self.is_lenient => Ok(Datum::Null),
            None => Err(self.fault(value)),
        }
    }

    #[inline]
    fn cast(&self, value: Datum<'_>) -> Option<Datum<'static>> {
        let (from_scale, to_scale) = (self.from.scale(), self.to.scale());
        match (value, self.to) {
            (Datum::Int(value), Number::Integer { bits }) => fitted_integer(value, bits),
            (Datum::Int(value), Number::Real) => Some(Datum::Float((value as f32).into())),
            (Datum::Int(value), Number::Double) => Some(Datum::Float(value as f64)),
            (Datum::Float(value), Number::Real) => Some(Datum::Float((value as f32).into())),
            (Datum::Float(value), Number::Double) => Some(Datum::Float(value)),
            (Datum::Float(value), _) if value.is_nan() => None,
            // A float that is too large becomes the largest `i128`, which fits no type.
            (Datum::Float(value), Number::Integer { .. }) => self.to.fitted(value as i128),
            (Datum::Float(value), _) => self.to.fitted((10f64.powi(to_scale.cast_signed()) * value).round() as i128),
            (_, Number::Real | Number::Double) => nearest_double(digits(value), from_scale).map(Datum::Float),
            (_, Number::Integer { .. }) => self.to.fitted(digits(value) / power_of_ten(from_scale)),
            _ if to_scale >= from_scale => {
                self.to.fitted(digits(value).checked_mul(power_of_ten(to_scale - from_scale))?)
            }
            _ => {
                let (digits, divisor) = (digits(value), power_of_ten(from_scale - to_scale));
                self.to.fitted((digits + digits.signum() * (divisor / 2)) / divisor)
            }
        }
    }

    #[cold]
    fn fault(&self, value: Datum<'_>) -> Fault {
        let text = match value {
            Datum::Float(value) => format!("{value:?}"),
            _ => {
                let (scale, sign) = (self.from.scale() as usize, if digits(value) < 0 { "-" } else { "" });
                let padded = format!("{:01$}", digits(value).unsigned_abs(), scale + 1);
                let (whole, fraction) = padded.split_at(padded.len() - scale);
                format!("{sign}{whole}{}{fraction}", if scale > 0 { "." } else { "" })
            }
        };
        fault(format_args!("Cast error: Can't cast value {text} to type {}", self.to))
    }
}

fn nearest_double(digits: i128, scale: u32) -> Option<f64> {
    use std::io::Write;
    // Both numbers are exact as doubles, so their quotient is rounded only once.
    if digits.unsigned_abs() < 1 << 53 && scale <= 22 {
        return Some(digits as i64 as f64 / power_of_ten(scale) as f64);
    }
    let mut buffer = [0; 48];
    let text = Scratch(&mut buffer).written(|out| write!(out, "{digits}e-{scale}")).ok()?;
    str::from_utf8(text).ok()?.parse().ok()
}
