//! The state of one aggregate call in one group. Apart from a percentile's, it depends only on the values that the
//! group has now, and not on their order or on values that have come and gone.
//!
//! It is stored as the signed count of its values, and then:
//!
//! | Call | State |
//! |---|---|
//! | `count` | nothing more |
//! | `bool_and`, `bool_or` | the signed count of true values |
//! | `min`, `max` | the sized value, which is empty if there is none; the count stays 0 |
//! | `sum` and `avg` of integers and decimals | an [`Exact`] |
//! | `sum` and `avg` of intervals | the signed sums of months, days and nanoseconds |
//! | `sum` and `avg` of floats, variance and deviation | the signed counts of NaN, infinity and its negative, the `Exact` sum of the rest, and for the last two that of their squares |
//! | a percentile | a [`Digest`] |

use std::cmp::Ordering;

use super::digest::Digest;
use super::exact::Exact;
use crate::model::error::{Error, Result};
use crate::model::row::{Datum, Interval, datums, push_list, sort_key};
use crate::model::sql_type::SqlType;
use crate::model::view_plan::AggregateFunction as Function;
use crate::sql::incremental::operators::state::codec::{
    Reader, add_weights, deleted_too_often, push_signed, push_sized,
};

const NANOSECONDS_PER_DAY: i128 = 86_400_000_000_000;

#[derive(Clone)]
enum State {
    Count,
    Trues(i64),
    Extreme { value: Vec<u8>, is_lost: bool },
    Whole(Exact),
    Intervals([i128; 3]),
    Floats { special: [i64; 3], sum: Exact, squares: Option<Exact> },
    Percentile(Digest, f64),
}

#[derive(Clone)]
pub struct Accumulator {
    function: Function,
    /// The decimal places of the argument.
    scale: i8,
    result: SqlType,
    count: i64,
    state: State,
}

impl Accumulator {
    pub fn new(function: Function, argument: Option<&SqlType>, result: &SqlType) -> Self {
        let floats = |squares| State::Floats { special: [0; 3], sum: Exact::default(), squares };
        let state = match (function, argument) {
            (Function::Count, _) => State::Count,
            (Function::BoolAnd | Function::BoolOr, _) => State::Trues(0),
            (Function::Min | Function::Max, _) => State::Extreme { value: Vec::new(), is_lost: false },
            (Function::Sum | Function::Avg, Some(SqlType::Interval)) => State::Intervals([0; 3]),
            (Function::Sum | Function::Avg, Some(SqlType::Double | SqlType::Real)) => floats(None),
            (Function::Sum | Function::Avg, _) => State::Whole(Exact::default()),
            (Function::ApproximatePercentile(fraction), _) => State::Percentile(Digest::default(), fraction),
            _ => floats(Some(Exact::default())),
        };
        let scale = if let Some(SqlType::Numeric { scale, .. }) = argument { *scale } else { 0 };
        Self { function, scale, result: result.clone(), count: 0, state }
    }

    pub fn load(&mut self, head: &mut Reader<'_>) -> Result<()> {
        self.count = head.signed();
        match &mut self.state {
            State::Count => {}
            State::Trues(trues) => *trues = head.signed(),
            State::Extreme { value, .. } => head.sized()?.clone_into(value),
            State::Whole(sum) => sum.load(head)?,
            State::Intervals(sums) => sums.fill_with(|| head.wide()),
            State::Floats { special, sum, squares } => {
                special.fill_with(|| head.signed());
                [sum].into_iter().chain(squares).try_for_each(|sum| sum.load(head))?;
            }
            State::Percentile(digest, _) => digest.load(head)?,
        }
        Ok(())
    }

    /// Ends a step's additions. Only then is there a result.
    pub fn save(&mut self, head: &mut Vec<u8>) {
        push_signed(head, self.count);
        match &mut self.state {
            State::Count => {}
            State::Trues(trues) => push_signed(head, *trues),
            State::Extreme { value, .. } => push_sized(head, value),
            State::Whole(sum) => sum.save(head),
            State::Intervals(sums) => sums.iter().for_each(|sum| push_signed(head, *sum)),
            State::Floats { special, sum, squares } => {
                special.iter().for_each(|count| push_signed(head, *count));
                [sum].into_iter().chain(squares).for_each(|sum| sum.save(head));
            }
            State::Percentile(digest, _) => digest.save(head),
        }
    }

    /// Adds copies of a value that is not NULL, or takes them out.
    #[inline]
    pub fn add(&mut self, value: Datum<'_>, weight: i64) -> Result<()> {
        match (&mut self.state, value) {
            (State::Count, _) => {}
            (State::Extreme { value: extreme, is_lost }, _) => {
                let better = if self.function == Function::Max { Ordering::Greater } else { Ordering::Less };
                let order = Datum::split(extreme).map_or(better, |(extreme, _)| compare(value, extreme));
                if weight > 0 && order == better {
                    extreme.clear();
                    push_normalized(extreme, value);
                }
                *is_lost |= weight < 0 && order.is_eq();
                return Ok(());
            }
            (State::Trues(trues), Datum::Bool(value)) => *trues = add_weights(*trues, if value { weight } else { 0 })?,
            (State::Whole(sum), Datum::Int(value)) => sum.add_integer(value.into(), weight),
            (State::Whole(sum), Datum::Decimal(value)) => sum.add_integer(value, weight),
            (State::Intervals(sums), Datum::Interval(Interval { months, days, nanoseconds })) => {
                // The count fits in 64 bits, so the true sums fit in 128.
                for (sum, part) in sums.iter_mut().zip([months.into(), days.into(), nanoseconds]) {
                    *sum = sum.wrapping_add(i128::from(part) * i128::from(weight));
                }
            }
            (State::Floats { special, sum, squares }, _) => match float_of(value, self.scale)? {
                value if value.is_finite() => {
                    sum.add_float(value, weight);
                    squares.iter_mut().for_each(|squares| squares.add_square(value, weight));
                }
                value => {
                    let count = &mut special[if value.is_nan() { 0 } else { 1 + usize::from(value < 0.0) }];
                    *count = add_weights(*count, weight)?;
                }
            },
            (State::Percentile(..), _) if weight < 0 => return Err(deleted_too_often()),
            (State::Percentile(digest, _), _) => digest.add(float_of(value, self.scale)?, weight),
            _ => return Err(wrong_type()),
        }
        self.count = add_weights(self.count, weight)?;
        Ok(())
    }

    /// If the value of a minimum or a maximum has been taken out, this forgets it and tells whether it was a maximum.
    pub fn take_lost_extreme(&mut self) -> Option<bool> {
        let State::Extreme { value, is_lost } = &mut self.state else { return None };
        std::mem::take(is_lost).then(|| {
            value.clear();
            self.function == Function::Max
        })
    }

    /// Adds the result to a row, or gives the reason that there is none.
    #[inline]
    pub fn push_result(&self, row: &mut Vec<u8>) -> Result<(), &'static str> {
        let divisor = if self.function == Function::Avg { self.count } else { 1 };
        let result = match &self.state {
            State::Count => Some(Datum::Int(self.count)),
            State::Extreme { value, .. } => Some(Datum::at(value, 0)),
            _ if self.count <= 0 => Some(Datum::Null),
            State::Trues(trues) if self.function == Function::BoolOr => Some(Datum::Bool(*trues > 0)),
            State::Trues(trues) => Some(Datum::Bool(*trues == self.count)),
            State::Whole(sum) => self.whole_result(sum, divisor),
            State::Intervals(sums) => interval_result(*sums, (self.function == Function::Avg).then_some(divisor)),
            State::Floats { special, sum, squares: None } => Some(self.float_result(match special.map(|it| it > 0) {
                [false, false, false] => sum.divided_by(divisor as f64),
                [false, true, false] => f64::INFINITY,
                [false, false, true] => f64::NEG_INFINITY,
                _ => f64::NAN,
            })),
            State::Floats { special, sum, squares: Some(squares) } => Some(self.spread(*special, sum, squares)),
            State::Percentile(digest, fraction) => Some(self.float_result(digest.percentile(*fraction))),
        };
        result.map(|result| result.push(row)).ok_or(match self.result {
            SqlType::Interval => "overflow: a sum or an average does not fit in an INTERVAL",
            SqlType::Numeric { .. } => "overflow: a sum or an average does not fit in its NUMERIC type",
            _ => "overflow: a sum does not fit in BIGINT; cast the values to NUMERIC(38,0) first",
        })
    }

    fn float_result(&self, value: f64) -> Datum<'static> {
        match self.result {
            SqlType::Real => Datum::Float((value as f32).into()),
            SqlType::SmallInt | SqlType::Int | SqlType::Long => Datum::Int(value as i64),
            _ => Datum::Float(value),
        }
    }

    /// An average of decimals is cut off, not rounded, as in an ad-hoc query.
    fn whole_result(&self, sum: &Exact, divisor: i64) -> Option<Datum<'static>> {
        let whole = || sum.quotient(1, divisor);
        Some(match self.result {
            SqlType::Numeric { precision, scale } => {
                let factor = 10i128.checked_pow(u32::try_from(i32::from(scale) - i32::from(self.scale)).ok()?)?;
                let fits = |it: &i128| 10u128.checked_pow(precision.into()).is_none_or(|end| it.unsigned_abs() < end);
                Datum::Decimal(sum.quotient(factor, divisor).filter(fits)?)
            }
            SqlType::SmallInt => Datum::Int(i16::try_from(whole()?).ok()?.into()),
            SqlType::Int => Datum::Int(i32::try_from(whole()?).ok()?.into()),
            SqlType::Double | SqlType::Real => {
                self.float_result(sum.divided_by(divisor as f64 * 10f64.powi(self.scale.into())))
            }
            _ => Datum::Int(whole()?.try_into().ok()?),
        })
    }

    /// A variance or a deviation. The difference of the two large terms is exact, so it loses no digits.
    fn spread(&self, special: [i64; 3], sum: &Exact, squares: &Exact) -> Datum<'static> {
        let is_sample = matches!(self.function, Function::VarianceOfSample | Function::DeviationOfSample);
        let variance = match self.count - i64::from(is_sample) {
            0 => return Datum::Null,
            _ if special != [0; 3] => f64::NAN,
            degrees => Exact::difference_of_products([squares, &Exact::of_integer(self.count.into())], [sum, sum])
                .divided_by(self.count as f64 * degrees as f64),
        };
        let is_deviation = matches!(self.function, Function::DeviationOfSample | Function::DeviationOfPopulation);
        self.float_result(if is_deviation { variance.sqrt() } else { variance })
    }
}

/// A sum, or an average to the microsecond, in which the remainder of a larger unit goes to the next.
fn interval_result([mut months, mut days, mut nanoseconds]: [i128; 3], count: Option<i64>) -> Option<Datum<'static>> {
    if let Some(count) = count.map(i128::from) {
        days += months % count * 30;
        nanoseconds = nanoseconds.checked_add(days % count * NANOSECONDS_PER_DAY)?;
        (months, days, nanoseconds) = (months / count, days / count, nanoseconds / count / 1000 * 1000);
    }
    let (months, days, nanoseconds) = (months.try_into().ok()?, days.try_into().ok()?, nanoseconds.try_into().ok()?);
    Some(Datum::Interval(Interval { months, days, nanoseconds }))
}

#[inline]
fn float_of(value: Datum<'_>, scale: i8) -> Result<f64> {
    match value {
        Datum::Float(value) => Ok(value),
        Datum::Int(value) => Ok(value as f64),
        Datum::Decimal(value) => Ok(value as f64 / 10f64.powi(scale.into())),
        _ => Err(wrong_type()),
    }
}

#[cold]
fn wrong_type() -> Error {
    Error::internal("an aggregate of a view was given a value of the wrong type")
}

/// Compares two values as their sort keys do.
#[inline]
fn compare(a: Datum<'_>, b: Datum<'_>) -> Ordering {
    match (a, b) {
        (Datum::Int(a), Datum::Int(b)) => a.cmp(&b),
        (Datum::Decimal(a), Datum::Decimal(b)) => a.cmp(&b),
        (Datum::Bytes(a), Datum::Bytes(b)) => a.cmp(b),
        (Datum::Float(a), Datum::Float(b)) => a.partial_cmp(&b).unwrap_or(a.is_nan().cmp(&b.is_nan())),
        (Datum::Bool(a), Datum::Bool(b)) => a.cmp(&b),
        (Datum::Interval(a), Datum::Interval(b)) => a.cmp(&b),
        _ => {
            let (mut first, mut second) = (Vec::new(), Vec::new());
            sort_key::push(&mut first, a);
            sort_key::push(&mut second, b);
            first.cmp(&second)
        }
    }
}

/// Adds the one value that stands for all that are equal to this one, which has no negative zero.
#[inline]
pub fn push_normalized(row: &mut Vec<u8>, value: Datum<'_>) {
    match value {
        Datum::Float(value) => Datum::Float(value + 0.0).push(row),
        Datum::List(items) => push_list(row, |row| datums(items).for_each(|item| push_normalized(row, item))),
        _ => value.push(row),
    }
}
