//! Chooses how to read a SQL table or a materialized view: all of it, ranges of its key, or ranges of an index. The
//! ranges may hold more rows than match, since DataFusion applies the predicates again.

use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, Operator};

use super::arrow_rows::encode_scalar;
use super::columns::data_type;
use crate::model::event::KEY_BYTES_MAX;
use crate::model::row::{Datum, sort_key};
use crate::model::sql_type::{SqlField, SqlType};
use crate::model::table_schema::TableIndex;
use crate::sql::ranges::{Ranges, Span, after};
use crate::sql::table::Table;

/// Past this many combinations of the key columns' values, fewer columns narrow the scan.
const RANGES_MAX: usize = 10_000;
/// A view's longest keys end in a hash, so only a bound that is much shorter sorts rightly among them.
const BOUND_BYTES_MAX: usize = KEY_BYTES_MAX / 2;

/// The least bound above all keys that begin with some values' keys. No value's key begins with this byte.
fn past(key: &[u8]) -> Vec<u8> {
    [key, &[0xff]].concat()
}

/// The key of a literal of the column's type. Floats and intervals are equal in other cases than their keys are.
fn literal(expr: &Expr, column: &SqlField) -> Option<Vec<u8>> {
    let Expr::Literal(value, _) = expr else { return None };
    let is_ordered = !matches!(column.sql_type, SqlType::Real | SqlType::Double | SqlType::Interval);
    let (kind, own) = (value.data_type(), data_type(&column.sql_type));
    if !is_ordered || own.is_nested() || value.is_null() || kind != own && !(kind.is_string() && own.is_string()) {
        return None;
    }
    Some(key_of(Datum::at(&encode_scalar(value).ok()?, 0)))
}

fn key_of(value: Datum<'_>) -> Vec<u8> {
    let mut key = Vec::new();
    sort_key::push(&mut key, value);
    key
}

fn compared(operator: Operator, key: Vec<u8>) -> Option<Span> {
    Some(match operator {
        Operator::Eq => (key.clone(), Some(past(&key))),
        Operator::Lt => (Vec::new(), Some(key)),
        Operator::LtEq => (Vec::new(), Some(past(&key))),
        Operator::Gt => (past(&key), Some(key_of(Datum::Null))),
        Operator::GtEq => (key, Some(key_of(Datum::Null))),
        _ => return None,
    })
}

/// The keys of one column outside of which the predicate is not true, if it tells any.
fn allowed(predicate: &Expr, column: &SqlField) -> Option<Ranges> {
    let is_column = |expr: &Expr| matches!(expr, Expr::Column(named) if named.name == column.name);
    let span = match predicate {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            return allowed_by_all([&**left, right], column);
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            return Some(Ranges::of([allowed(left, column)?.spans(), allowed(right, column)?.spans()].concat()));
        }
        Expr::InList(InList { expr, list, negated: false }) if is_column(expr) => {
            let spans = list.iter().map(|item| compared(Operator::Eq, literal(item, column)?));
            return spans.collect::<Option<Vec<_>>>().map(Ranges::of);
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_column(left) => compared(*op, literal(right, column)?)?,
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_column(right) => {
            compared(op.swap()?, literal(left, column)?)?
        }
        Expr::Between(Between { expr, negated: false, low, high }) if is_column(expr) => {
            (literal(low, column)?, Some(past(&literal(high, column)?)))
        }
        _ => return None,
    };
    Some(Ranges::of([span]))
}

fn allowed_by_all<'a>(predicates: impl IntoIterator<Item = &'a Expr>, column: &SqlField) -> Option<Ranges> {
    predicates.into_iter().filter_map(|predicate| allowed(predicate, column)).reduce(|a, b| a.and(&b))
}

/// The ranges of a key of several columns, and how narrow they are: whether they are whole keys of which each has at
/// most one row, then how many columns have single values, and then whether one more has a range.
fn of_key(columns: &[&SqlField], is_unique: bool, predicates: &[Expr]) -> (Ranges, (bool, usize, bool)) {
    let mut prefixes = vec![Vec::new()];
    for (index, column) in columns.iter().enumerate() {
        let ranges = allowed_by_all(predicates, column);
        let ranges = ranges.filter(|ranges| index == 0 || ranges.spans().len() * prefixes.len() <= RANGES_MAX);
        let spans = ranges.as_ref().map_or_else(|| Ranges::all().spans().to_vec(), |ranges| ranges.spans().to_vec());
        let within = |prefix: &Vec<u8>, (start, end): &Span| {
            (
                [prefix, &start[..]].concat(),
                Some(end.as_ref().map_or_else(|| past(prefix), |end| [prefix, &end[..]].concat())),
            )
        };
        let combined = prefixes.iter().flat_map(|prefix| spans.iter().map(move |span| within(prefix, span)));
        if !spans.iter().all(|(start, end)| !start.is_empty() && *end == Some(past(start))) {
            return (Ranges::of(combined), (false, index, ranges.is_some()));
        }
        prefixes = combined.map(|(start, _)| start).collect();
    }
    let ranges = match is_unique {
        true => whole_keys(prefixes),
        false => Ranges::of(prefixes.into_iter().map(|key| (key.clone(), Some(past(&key))))),
    };
    (ranges, (is_unique, columns.len(), false))
}

/// The ranges that hold exactly these keys.
pub fn whole_keys(keys: impl IntoIterator<Item = Vec<u8>>) -> Ranges {
    Ranges::of(keys.into_iter().map(|key| (key.clone(), Some(after(&key)))))
}

/// Whether a predicate can narrow a scan of the table.
pub fn narrows(table: &Table, predicate: &Expr) -> bool {
    let mut columns = table.sort_keys().into_iter().flat_map(|key| key.columns);
    columns.any(|column| allowed(predicate, &table.columns[column]).is_some())
}

/// The index to read by, or `None` for the cells themselves, and the ranges to read there.
pub fn narrowest(table: &Table, predicates: &[Expr]) -> (Option<Box<TableIndex>>, Ranges) {
    let candidates = table.sort_keys().into_iter().filter_map(|key| {
        let columns: Vec<_> = key.columns.iter().map(|column| &table.columns[*column]).collect();
        let (ranges, narrowness) = of_key(&columns, key.is_unique, predicates);
        let is_short = |(start, end): &Span| end.iter().chain([start]).all(|bound| bound.len() <= BOUND_BYTES_MAX);
        let is_usable = !matches!(narrowness, (_, 0, false)) && ranges.spans().iter().all(is_short);
        is_usable.then_some((key.index, ranges, narrowness))
    });
    // Among equals the first wins, and that is the table's own key.
    let best = candidates.rev().max_by_key(|(.., narrowness)| *narrowness);
    best.map_or_else(|| (None, Ranges::all()), |(index, ranges, _)| (index, ranges))
}
