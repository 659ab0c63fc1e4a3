//! DataFusion's expressions over the columns of one of our nodes, which are named by their indices.

use datafusion::arrow::datatypes::{DataType, FieldRef, TimeUnit};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, ident, lit};

use crate::sql::engine::arithmetic::operators_of;
use crate::sql::engine::errors::user_error;
use crate::sql::engine::time_relations::fixed_length_us;

pub const TEXT_CHARS_MAX: usize = 200;

pub fn refusal(what: impl AsRef<str>, remedy: &str) -> DataFusionError {
    user_error(format!("a materialized view can't maintain {}; {remedy}", what.as_ref()))
}

pub fn column(index: usize) -> Expr {
    ident(index.to_string())
}

pub fn null_of(data_type: &DataType) -> Result<Expr> {
    ScalarValue::try_from(data_type).map(lit)
}

pub fn index_of(expr: &Expr) -> Option<usize> {
    expr.try_as_col()?.name.parse().ok()
}

pub fn indices_in(expr: &Expr) -> impl Iterator<Item = usize> {
    expr.column_refs().into_iter().filter_map(|column| column.name.parse().ok())
}

pub fn renumbered(expr: &Expr, new_index: impl Fn(usize) -> usize) -> Result<Expr> {
    let renumber =
        |part: Expr| Ok(index_of(&part).map_or(Transformed::no(part), |it| Transformed::yes(column(new_index(it)))));
    expr.clone().transform_up(renumber).data()
}

/// Puts indices in place of names. Each scope is a schema, with the index of each of its columns.
pub fn bind(expr: &Expr, scopes: &[(&DFSchema, &[usize])]) -> Result<Expr> {
    let bind_part = |part: Expr| match part {
        Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
        Expr::Column(named) => {
            // A name without a qualifier also matches a column that has one, so an exact match goes first.
            let exact = scopes.iter().find_map(|(schema, indices)| {
                let is_named = |(relation, field): (_, &FieldRef)| {
                    relation == named.relation.as_ref() && *field.name() == named.name
                };
                Some(indices[schema.iter().position(is_named)?])
            });
            let loose =
                || scopes.iter().find_map(|(schema, indices)| Some(indices[schema.maybe_index_of_column(&named)?]));
            let index = exact
                .or_else(loose)
                .ok_or_else(|| refusal(format!("this use of {named}"), "write the subquery as a join"))?;
            Ok(Transformed::yes(column(index)))
        }
        other => Ok(Transformed::no(other)),
    };
    expr.clone().transform_up(bind_part).data()
}

/// The expression about as a user would write it. `label` gives the text for a column.
pub fn readable(expr: &Expr, label: impl Fn(&Expr) -> Option<String>) -> String {
    let simplify = |part: Expr| {
        Ok(Transformed::yes(match part {
            Expr::Column(_) => label(&part).map_or(part, ident),
            Expr::Alias(alias) => *alias.expr,
            Expr::Cast(cast) => *cast.expr,
            Expr::Literal(value, _) => ident(literal_text(&value)),
            Expr::ScalarFunction(call) => match operators_of(&call) {
                Some([]) => -call.args[0].clone(),
                Some(operators) => {
                    let rest = operators.iter().zip(&call.args[1..]);
                    rest.fold(call.args[0].clone(), |left, (operator, right)| {
                        binary_expr(left, *operator, right.clone())
                    })
                }
                None => Expr::ScalarFunction(call),
            },
            other => other,
        }))
    };
    let text = expr.clone().transform_up(simplify).data().map(|plain| plain.to_string()).unwrap_or_default();
    format!("{text:.TEXT_CHARS_MAX$}")
}

fn literal_text(value: &ScalarValue) -> String {
    let text = value.to_array().ok().and_then(|array| array_value_to_string(&array, 0).ok()).unwrap_or_default();
    match value.data_type() {
        _ if value.is_null() => "NULL".to_owned(),
        DataType::Interval(_) => format!("INTERVAL '{}'", text.replace(".000000000", "")),
        kind if kind.is_numeric() || kind == DataType::Boolean => text,
        _ => format!("'{text}'"),
    }
}

/// Whether a type holds any microsecond in a zone whose days are all equally long.
pub fn is_exact_time(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(TimeUnit::Microsecond | TimeUnit::Nanosecond, zone)
        if matches!(zone.as_deref(), None | Some("+00:00" | "UTC")))
}

/// The other operand of a sum or a difference with a constant interval, and what is added to it.
pub fn interval_sum(expr: &Expr) -> Option<(&Expr, i64)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = expr else { return None };
    // Far longer intervals could overflow when they are added up.
    let length_us = |operand: &Expr| fixed_length_us(operand).filter(|length_us| length_us.unsigned_abs() < 1 << 54);
    match (length_us(left), op, length_us(right)) {
        (_, Operator::Plus, Some(length_us)) => Some((left, length_us)),
        (_, Operator::Minus, Some(length_us)) => Some((left, -length_us)),
        (Some(length_us), Operator::Plus, _) => Some((right, length_us)),
        _ => None,
    }
}

/// Takes off the casts that keep each value, and the constant intervals that are added to a timestamp. Gives what is
/// left, and the sum of those intervals.
pub fn without_shifts<'a>(mut expr: &'a Expr, schema: &DFSchema) -> (&'a Expr, i64) {
    let (mut offset_us, type_of) = (0_i64, |expr: &Expr| expr.get_type(schema).unwrap_or(DataType::Null));
    let keeps_values = |from: &DataType, to: &DataType| {
        let is_wider =
            from.is_signed_integer() && to.is_signed_integer() && from.primitive_width() <= to.primitive_width();
        is_wider || (is_exact_time(from) && is_exact_time(to))
    };
    loop {
        match (expr, interval_sum(expr)) {
            (Expr::Cast(cast), _) if keeps_values(&type_of(&cast.expr), cast.field.data_type()) => expr = &cast.expr,
            (_, Some((operand, length_us))) if is_exact_time(&type_of(operand)) => {
                (expr, offset_us) = (operand, offset_us.saturating_add(length_us));
            }
            _ => return (expr, offset_us),
        }
    }
}

/// The column that an expression merely shifts or widens, and by how much it shifts.
pub fn shifted_column(expr: &Expr, schema: &DFSchema) -> Option<(usize, i64)> {
    let (base, offset_us) = without_shifts(expr, schema);
    Some((index_of(base)?, offset_us))
}
