//! The casts that store a value in a column of another type. As in PostgreSQL, a number is rounded to the column's
//! scale, and one that is out of its range is an error. Text is parsed as the column's type.

use datafusion::sql::sqlparser::ast::{self, CastKind, UnaryOperator};

use super::{array_text, declared};
use crate::model::error::{Error, Result, quoted};
use crate::model::row::text::{self, DAY_US, Digits, has_precision};
use crate::model::row::{Datum, datums, json, push_list};
use crate::model::sql_type::SqlType;

fn is_number(sql_type: &SqlType) -> bool {
    use SqlType::*;
    matches!(sql_type, SmallInt | Int | Long | Real | Double | Numeric { .. })
}

pub fn check(from: &SqlType, to: &SqlType) -> Result<()> {
    use SqlType::*;
    match (from, to) {
        (Array(from), Array(to)) => check(from, to),
        (String, _) | (Timestamp | TimestampTz, Time) => Ok(()),
        (Date | Timestamp | TimestampTz, Date | Timestamp | TimestampTz) => Ok(()),
        (from, String) if !matches!(from, Binary | Array(_) | Map(_) | Struct(_)) => Ok(()),
        _ if from == to || is_number(from) && is_number(to) => Ok(()),
        _ => Err(Error::invalid(format!("a value of the type {from} can't be stored as {to}; cast it"))),
    }
}

/// Adds a value to a row. The two types have passed [`check`].
pub fn push(from: &SqlType, to: &SqlType, value: Datum<'_>, row: &mut Vec<u8>) -> Result<()> {
    let assigned = match (from, to, value) {
        _ if from == to || value.is_null() => Some(value),
        (SqlType::Array(from), SqlType::Array(to), Datum::List(items)) => {
            return push_list(row, |row| datums(items).try_for_each(|item| push(from, to, item, row)));
        }
        (SqlType::String, _, Datum::Bytes(bytes)) => return parse(to, &String::from_utf8_lossy(bytes), row),
        (_, SqlType::String, _) => {
            Datum::Bytes(format(from, value).as_bytes()).push(row);
            return Ok(());
        }
        (SqlType::Date, _, Datum::Int(days)) => days.checked_mul(DAY_US).map(Datum::Int),
        (_, SqlType::Date, Datum::Int(time_us)) => Some(Datum::Int(time_us.div_euclid(DAY_US))),
        (_, SqlType::Time, Datum::Int(time_us)) => Some(Datum::Int(time_us.rem_euclid(DAY_US))),
        (_, SqlType::Timestamp | SqlType::TimestampTz, _) => Some(value),
        (_, _, Datum::Int(number)) => of_exact(number.into(), 0, to),
        (SqlType::Numeric { scale, .. }, _, Datum::Decimal(digits)) => of_exact(digits, *scale, to),
        (SqlType::Real, SqlType::Numeric { .. }, Datum::Float(number)) => of_written(&(number as f32).to_string(), to),
        (_, _, Datum::Float(number)) => of_float(number, to),
        _ => None,
    };
    assigned.map(|value| value.push(row)).ok_or_else(|| out_of_range(&format(from, value), to))
}

/// Adds the value that some text stands for.
pub fn parse(to: &SqlType, written: &str, row: &mut Vec<u8>) -> Result<()> {
    let unfit = || Error::invalid(format!("{} is not a valid {to}", quoted(written)));
    match to {
        SqlType::Json => {
            Datum::Bytes(&json::normalize(written.as_bytes()).map_err(|error| error.at(unfit()))?).push(row);
        }
        SqlType::Binary => match written.strip_prefix("\\x") {
            Some(digits) => Datum::Bytes(&from_hex(digits).ok_or_else(unfit)?).push(row),
            None => Datum::Bytes(written.as_bytes()).push(row),
        },
        SqlType::Array(_) if written.trim_start().starts_with('[') => json::decode_value(to, written.as_bytes(), row)?,
        SqlType::Array(item) => {
            let items = array_text::items(written).ok_or_else(unfit)?;
            let items =
                items.iter().map(|text| text.as_ref().map_or(Datum::Null, |text| Datum::Bytes(text.as_bytes())));
            push_list(row, |row| { items }.try_for_each(|text| push(&SqlType::String, item, text, row)))?;
        }
        // Only in JSON do digits count milliseconds.
        SqlType::Timestamp | SqlType::TimestampTz => {
            Datum::Int(text::parse_timestamp(written.trim().as_bytes()).ok_or_else(unfit)?).push(row);
        }
        _ => text::push_parsed(to, written.as_bytes(), row).ok_or_else(unfit)?,
    }
    Ok(())
}

fn from_hex(digits: &str) -> Option<Vec<u8>> {
    let (pairs, []) = digits.as_bytes().as_chunks::<2>() else { return None };
    let digit = |digit: u8| char::from(digit).to_digit(16);
    pairs.iter().map(|[high, low]| Some((digit(*high)? * 16 + digit(*low)?) as u8)).collect()
}

fn format(sql_type: &SqlType, value: Datum<'_>) -> String {
    let mut written = Vec::new();
    text::write(sql_type, value, &mut written);
    String::from_utf8_lossy(&written).into_owned()
}

fn out_of_range(value: &str, sql_type: &SqlType) -> Error {
    Error::invalid(format!("{value:.80} is out of the range of {sql_type}"))
}

fn scale_of(sql_type: &SqlType) -> i8 {
    if let SqlType::Numeric { scale, .. } = sql_type { *scale } else { 0 }
}

/// A value of an exact type, from its digits at that type's scale.
fn fitted(digits: i128, to: &SqlType) -> Option<Datum<'static>> {
    Some(match to {
        SqlType::SmallInt => Datum::Int(i16::try_from(digits).ok()?.into()),
        SqlType::Int => Datum::Int(i32::try_from(digits).ok()?.into()),
        SqlType::Long => Datum::Int(digits.try_into().ok()?),
        SqlType::Numeric { precision, .. } if has_precision(digits, *precision) => Datum::Decimal(digits),
        _ => return None,
    })
}

fn of_exact(digits: i128, scale: i8, to: &SqlType) -> Option<Datum<'static>> {
    match u32::try_from(i32::from(scale_of(to)) - i32::from(scale)) {
        Ok(zeros) if !matches!(to, SqlType::Real | SqlType::Double) => {
            fitted(digits.checked_mul(10i128.checked_pow(zeros)?)?, to)
        }
        _ => of_written(&format!("{digits}e{}", -i32::from(scale)), to),
    }
}

fn of_float(number: f64, to: &SqlType) -> Option<Datum<'static>> {
    match to {
        SqlType::Double => Some(Datum::Float(number)),
        SqlType::Real => {
            ((number as f32).is_finite() == number.is_finite()).then(|| Datum::Float((number as f32).into()))
        }
        SqlType::Numeric { .. } => of_written(&format!("{number:e}"), to),
        _ => number.is_finite().then(|| fitted(number.round_ties_even() as i128, to))?,
    }
}

fn of_written(number: &str, to: &SqlType) -> Option<Datum<'static>> {
    match to {
        SqlType::Real | SqlType::Double => of_float(number.parse().ok().filter(|it: &f64| it.is_finite())?, to),
        _ => fitted(Digits::parse(number.as_bytes())?.scaled(scale_of(to))?.0, to),
    }
}

fn push_number(number: &str, to: &SqlType, row: &mut Vec<u8>) -> Result<()> {
    if *to == SqlType::String {
        return parse(to, number, row);
    }
    check(&SqlType::Long, to)?;
    of_written(&number.replace('_', ""), to).map(|value| value.push(row)).ok_or_else(|| out_of_range(number, to))
}

/// The encoded value that a literal gives a column, or `None` for an expression that DataFusion has to evaluate.
/// Converting literals here keeps all their digits, and spares a long `VALUES` the planner.
pub fn of_literal(expr: &ast::Expr, to: &SqlType) -> Result<Option<Vec<u8>>> {
    use ast::{Expr, Value};
    fn literal(expr: &Expr) -> Option<&Value> {
        if let Expr::Value(literal) = expr { Some(&literal.value) } else { None }
    }
    let is_own_type = |data_type| declared::sql_type(data_type).is_ok_and(|sql_type| sql_type == *to);
    let (value, sign) = match (expr, to) {
        (Expr::Nested(inner), _) => return of_literal(inner, to),
        (Expr::Interval(ast::Interval { value, leading_field: None, last_field: None, .. }), SqlType::Interval) => {
            (literal(value).filter(|value| matches!(value, Value::SingleQuotedString(_))), "")
        }
        (Expr::Array(array), SqlType::Array(item)) => {
            let items = array.elem.iter().map(|expr| of_literal(expr, item)).collect::<Result<Option<Vec<_>>>>()?;
            return Ok(items.map(|items| encoded(Datum::List(&items.concat()))));
        }
        (Expr::TypedString(typed), _) if is_own_type(&typed.data_type) => (Some(&typed.value.value), ""),
        (Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, format: None }, _)
            if is_own_type(data_type) =>
        {
            return of_literal(expr, to);
        }
        (Expr::UnaryOp { op: UnaryOperator::Minus, expr }, _) => {
            (literal(expr).filter(|value| matches!(value, Value::Number(..))), "-")
        }
        _ => (literal(expr), ""),
    };
    let mut row = Vec::new();
    match value {
        Some(Value::Null) => Datum::Null.push(&mut row),
        Some(Value::Number(number, _)) => push_number(&[sign, number].concat(), to, &mut row)?,
        Some(Value::SingleQuotedString(written)) => parse(to, written, &mut row)?,
        Some(Value::Boolean(truth)) if *to == SqlType::Boolean => Datum::Bool(*truth).push(&mut row),
        _ => return Ok(None),
    }
    Ok(Some(row))
}

pub fn encoded(value: Datum<'_>) -> Vec<u8> {
    let mut row = Vec::new();
    value.push(&mut row);
    row
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_are_no_timestamp() {
        let parsed = |written| parse(&SqlType::Timestamp, written, &mut Vec::new()).is_ok();
        assert_eq!(["2026", "20260102", "1767323045", " 2026-01-02 "].map(parsed), [false, false, false, true]);
    }

    #[test]
    fn numbers_round_and_overflow_as_in_postgresql() {
        use SqlType::{Double, Int, Long, Real, SmallInt};
        let (money, tenths) =
            (SqlType::Numeric { precision: 4, scale: 2 }, SqlType::Numeric { precision: 9, scale: 1 });
        for (from, value, to, assigned) in [
            (Double, Datum::Float(2.5), Int, Some(Datum::Int(2))),
            (Double, Datum::Float(-3.5), Int, Some(Datum::Int(-4))),
            (Double, Datum::Float(1.005), money.clone(), Some(Datum::Decimal(101))),
            (Double, Datum::Float(99.995), money.clone(), None),
            (Double, Datum::Float(f64::NAN), Long, None),
            (Double, Datum::Float(2f64.powi(63)), Long, None),
            (Double, Datum::Float(1e300), Real, None),
            (tenths.clone(), Datum::Decimal(-25), Int, Some(Datum::Int(-3))),
            (tenths.clone(), Datum::Decimal(1), Double, Some(Datum::Float(0.1))),
            (money.clone(), Datum::Decimal(125), tenths, Some(Datum::Decimal(13))),
            (Long, Datum::Int(99), money.clone(), Some(Datum::Decimal(9900))),
            (Long, Datum::Int(100), money, None),
            (Long, Datum::Int(32768), SmallInt, None),
            (SqlType::Timestamp, Datum::Int(-1), SqlType::Date, Some(Datum::Int(-1))),
        ] {
            let mut row = Vec::new();
            let outcome = check(&from, &to).and_then(|()| push(&from, &to, value, &mut row));
            assert_eq!(outcome.ok().map(|()| Datum::at(&row, 0)), assigned, "{value:?} as {to}");
        }
    }
}
