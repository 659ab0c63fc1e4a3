//! Conditions on rows. One that compares a value with the clock becomes the time from which, or until which, a row is
//! in the result.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::functions::datetime::expr_fn::date_trunc;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator as Comparison, cast, lit};

use super::builder::{Builder, Rows};
use super::scalars::{interval_sum, is_exact_time, without_shifts};
use crate::model::view_plan::{Operator, TemporalFilter};

const DAY_US: i64 = 86_400_000_000;

/// The present time, or the start of the present day, plus an offset.
#[derive(Clone, Copy)]
struct Clock {
    is_daily: bool,
    offset_us: i64,
}

fn clock(expr: &Expr, schema: &DFSchema) -> Option<Clock> {
    let data_type = expr.get_type(schema).ok()?;
    let clock = match (expr, interval_sum(expr)) {
        (Expr::Placeholder(function), _) if function.id == "now()" => Clock { is_daily: false, offset_us: 0 },
        (Expr::Placeholder(function), _) if function.id == "current_date()" => Clock { is_daily: true, offset_us: 0 },
        (Expr::Cast(cast), _) => clock(&cast.expr, schema)?,
        (Expr::ScalarFunction(call), _) if call.name() == "date_trunc" => {
            let [Expr::Literal(unit, _), time] = &call.args[..] else { return None };
            let is_day = unit.try_as_str()??.eq_ignore_ascii_case("day");
            Clock { is_daily: true, ..clock(time, schema).filter(|clock| is_day && clock.offset_us % DAY_US == 0)? }
        }
        (_, Some((operand, length_us))) => {
            let clock = clock(operand, schema)?;
            Clock { offset_us: clock.offset_us.checked_add(length_us)?, ..clock }
        }
        _ => return None,
    };
    match data_type {
        DataType::Date32 => (clock.offset_us % DAY_US == 0).then_some(Clock { is_daily: true, ..clock }),
        other => is_exact_time(&other).then_some(clock),
    }
}

fn plus(time: Expr, length_us: i64) -> Expr {
    let interval = ScalarValue::new_interval_mdn(0, (length_us / DAY_US) as i32, length_us % DAY_US * 1000);
    if length_us == 0 { time } else { time + lit(interval) }
}

/// The first time at which the clock is at least `value` plus some microseconds.
fn time_of_reaching(value: &Expr, more_us: i64, clock: Clock, schema: &DFSchema) -> Result<Expr> {
    let (base, offset_us) = without_shifts(value, schema);
    let base = match base.get_type(schema)? {
        DataType::Timestamp(TimeUnit::Microsecond, _) => base.clone(),
        _ => cast(base.clone(), DataType::Timestamp(TimeUnit::Microsecond, None)),
    };
    let offset_us = offset_us + more_us - clock.offset_us;
    Ok(if clock.is_daily { date_trunc(lit("day"), plus(base, offset_us + DAY_US - 1)) } else { plus(base, offset_us) })
}

/// The times from which and until which a condition holds, if it compares a value with the clock.
fn validity(condition: &Expr, schema: &DFSchema) -> Result<Option<[Option<Expr>; 2]>> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return Ok(None) };
    let (value, comparison, clock) = match (clock(left, schema), clock(right, schema)) {
        (None, Some(clock)) => (left, Some(*op), clock),
        (Some(clock), None) => (right, op.swap(), clock),
        _ => return Ok(None),
    };
    let (from, until) = match comparison {
        Some(Comparison::Gt) => (None, Some(0)),
        Some(Comparison::GtEq) => (None, Some(1)),
        Some(Comparison::Lt) => (Some(1), None),
        Some(Comparison::LtEq) => (Some(0), None),
        Some(Comparison::Eq) => (Some(0), Some(1)),
        _ => return Ok(None),
    };
    let time = |more_us: Option<i64>| more_us.map(|it| time_of_reaching(value, it, clock, schema)).transpose();
    Ok(Some([time(from)?, time(until)?]))
}

/// Keeps the rows for which all conditions are true.
pub fn filter(builder: &mut Builder, node: usize, conditions: Vec<Expr>) -> Result<usize> {
    if conditions.is_empty() {
        return Ok(node);
    }
    let schema = builder.facts(node).schema()?;
    let (mut timeless, mut froms, mut untils) = (Vec::new(), Vec::new(), Vec::new());
    for condition in conditions.into_iter().flat_map(split_conjunction_owned) {
        let Some([from, until]) = validity(&condition, &schema)? else {
            timeless.push(condition);
            continue;
        };
        let text = builder.facts(node).text_of(&condition);
        froms.extend(from.map(|time| (time, text.clone())));
        untils.extend(until.map(|time| (time, text)));
    }
    let mut node = builder.filter(node, timeless)?;
    while !froms.is_empty() || !untils.is_empty() {
        node = temporal_filter(builder, node, froms.pop(), untils.pop())?;
    }
    Ok(node)
}

/// Each bound is a time, and the text of its condition.
fn temporal_filter(
    builder: &mut Builder,
    node: usize,
    from: Option<(Expr, String)>,
    until: Option<(Expr, String)>,
) -> Result<usize> {
    let (times, mut texts): (Vec<_>, Vec<_>) = from.iter().chain(&until).cloned().unzip();
    let Rows { node, columns } = builder.compute(node, &times)?;
    let filter = TemporalFilter { from: from.map(|_| columns[0]), until: until.map(|_| columns[times.len() - 1]) };
    let mut facts = builder.facts(node).within_partitions(&[]);
    facts.is_append_only = filter.until.is_none() && builder.facts(node).is_append_only;
    texts.dedup();
    builder.add(Operator::TemporalFilter(filter), vec![node], facts, texts.join(" AND "))
}
