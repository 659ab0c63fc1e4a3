//! Turns a predicate on a key column into the ranges that a scan must cover.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::{InList, Like};
use datafusion::logical_expr::{Between, BinaryExpr, Expr, Operator};

use crate::model::sql_type::{SqlField, SqlType};
use crate::sql::ranges::{Ranges, Span, after, past_prefix};
use crate::storage::dataset::cells::time_column;

/// A literal of the column's type.
fn literal(expr: &Expr, column: &SqlField) -> Option<Vec<u8>> {
    let Expr::Literal(value, _) = expr else { return None };
    match (&column.sql_type, value) {
        (SqlType::Long | SqlType::Int, ScalarValue::Int64(number)) => Some(time_column((*number)?).into()),
        (SqlType::Long | SqlType::Int, ScalarValue::Int32(number)) => Some(time_column((*number)?.into()).into()),
        // U+FFFD also stands for the bytes of a key that are not UTF-8, which no range covers.
        (SqlType::String, _) => value.try_as_str()?.filter(|text| !text.contains('\u{fffd}')).map(Vec::from),
        _ => None,
    }
}

fn compared(operator: Operator, value: Vec<u8>) -> Option<Span> {
    Some(match operator {
        Operator::Eq => (value.clone(), Some(after(&value))),
        Operator::Lt => (Vec::new(), Some(value)),
        Operator::LtEq => (Vec::new(), Some(after(&value))),
        Operator::Gt => (after(&value), None),
        Operator::GtEq => (value, None),
        _ => return None,
    })
}

/// Exactly the values of `column` for which the predicate holds. `None` if it is about anything else.
pub fn ranges(predicate: &Expr, column: &SqlField) -> Option<Ranges> {
    let is_column = |expr: &Expr| matches!(expr, Expr::Column(named) if named.name == column.name);
    let with_prefix = |prefix: &[u8]| (prefix.to_vec(), past_prefix(prefix));
    let span = match predicate {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            return Some(ranges(left, column)?.and(&ranges(right, column)?));
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            return Some(Ranges::of([ranges(left, column)?.spans(), ranges(right, column)?.spans()].concat()));
        }
        Expr::InList(InList { expr, list, negated: false }) if is_column(expr) => {
            return list
                .iter()
                .map(|item| compared(Operator::Eq, literal(item, column)?))
                .collect::<Option<Vec<_>>>()
                .map(Ranges::of);
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_column(left) => compared(*op, literal(right, column)?)?,
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_column(right) => {
            compared(op.swap()?, literal(left, column)?)?
        }
        Expr::Between(Between { expr, negated: false, low, high }) if is_column(expr) => {
            (literal(low, column)?, Some(after(&literal(high, column)?)))
        }
        Expr::Like(Like { negated: false, case_insensitive: false, escape_char: None, expr, pattern })
            if is_column(expr) =>
        {
            with_prefix(&like_prefix(&literal(pattern, column)?)?)
        }
        Expr::ScalarFunction(call) if call.name() == "starts_with" && is_column(call.args.first()?) => {
            with_prefix(&literal(call.args.get(1)?, column)?)
        }
        _ => return None,
    };
    Some(Ranges::of([span]))
}

/// The text before the `%` that ends a pattern, if that is its only wildcard.
fn like_prefix(pattern: &[u8]) -> Option<Vec<u8>> {
    let (mut prefix, mut bytes) = (Vec::new(), pattern.strip_suffix(b"%")?.iter());
    while let Some(byte) = bytes.next() {
        prefix.push(match byte {
            b'%' | b'_' => return None,
            b'\\' => *bytes.next()?,
            _ => *byte,
        });
    }
    Some(prefix)
}
