//! Gives a literal the type of what it stands beside, as PostgreSQL does. DataFusion reads `0.1` as a `DOUBLE`, which
//! would make `amount * 0.1` inexact, and takes a UUID for any other text.
//!
//! The shortest digits of such a `DOUBLE` are those that were written, since [`super::syntax`] has made a `NUMERIC` of
//! every literal for which that is not so.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Between, BinaryExpr, Case, Expr, ExprSchemable, LogicalPlan, Operator, Union, lit};

use super::decimals;
use super::text_types::{canonical, parsed_bytes, text_type_of};
use crate::model::sql_type::SqlType;

/// The functions whose arguments all get one type.
const CHOOSERS: [&str; 5] = ["coalesce", "nullif", "nvl", "greatest", "least"];

/// Runs before the analyzer, which would cast the other operand to the literal's type.
pub fn adapt(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut has_changed = false;
    let adapt_node = |plan: LogicalPlan| {
        // The types of VALUES are fixed when it is built.
        if let LogicalPlan::Values(_) = plan {
            return Ok(Transformed::no(plan));
        }
        let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
        let adapted = plan.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr.transform_up(|expr| adapt_operands(expr, &schema))?.update_data(|expr| name.restore(expr)))
        })?;
        has_changed |= adapted.transformed;
        Ok(match adapted.data {
            plan if !has_changed => Transformed::no(plan),
            LogicalPlan::Union(union) => {
                Transformed::yes(LogicalPlan::Union(Union::try_new_with_loose_types(union.inputs)?))
            }
            plan => Transformed::yes(plan.recompute_schema()?),
        })
    };
    plan.transform_up_with_subqueries(adapt_node).data()
}

fn results(case: &mut Case) -> Vec<&mut Expr> {
    case.when_then_expr.iter_mut().map(|(_, then)| &mut **then).chain(case.else_expr.as_deref_mut()).collect()
}

fn adapt_operands(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let has_changed = match &mut expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.is_numerical_operators() || op.negate().is_some() => {
            let is_pattern = matches!(op.to_string().trim_start_matches('!').as_bytes(), [b'~', ..]);
            !is_pattern && unify(vec![left, right], schema)?
        }
        Expr::Between(Between { expr, low, high, .. }) => unify(vec![expr, low, high], schema)?,
        Expr::InList(InList { expr, list, .. }) => unify([&mut **expr].into_iter().chain(list).collect(), schema)?,
        Expr::ScalarFunction(call) if CHOOSERS.contains(&call.name()) => unify(call.args.iter_mut().collect(), schema)?,
        Expr::Case(case) => {
            let compared = case.when_then_expr.iter_mut().map(|(when, _)| &mut **when);
            let compared = case.expr.as_deref_mut().map(|base| [base].into_iter().chain(compared).collect());
            compared.map_or(Ok(false), |compared| unify(compared, schema))? | make_exact(&mut results(case), schema)
        }
        Expr::Cast(cast) if cast.field.data_type().is_decimal() => {
            as_exact(&cast.expr, schema).is_some_and(|exact| std::mem::replace(&mut *cast.expr, exact) != *cast.expr)
        }
        _ => false,
    };
    Ok(Transformed::new_transformed(expr, has_changed))
}

/// Adapts the literals among operands that get one type. Returns whether any has changed.
fn unify(mut operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<bool> {
    let is_text = |operand: &&mut Expr| matches!(operand, Expr::Literal(ScalarValue::Utf8(Some(_)), _));
    if !operands.iter().any(is_text) {
        return Ok(make_exact(&mut operands, schema));
    }
    let sql_type = operands.iter().find_map(|operand| {
        let field = operand.to_field(schema).ok()?.1;
        text_type_of(&field).or((*field.data_type() == DataType::Binary).then_some(SqlType::Binary))
    });
    let Some(sql_type) = sql_type else { return Ok(false) };
    for operand in operands {
        let Expr::Literal(ScalarValue::Utf8(Some(text)), _) = operand else { continue };
        *operand = match sql_type {
            SqlType::Binary => lit(parsed_bytes(&sql_type, text)?),
            _ => lit(canonical(&sql_type, text)?),
        };
    }
    Ok(true)
}

/// If one operand is a `NUMERIC`, and all others can be exact, makes them so.
fn make_exact(operands: &mut [&mut Expr], schema: &DFSchema) -> bool {
    let types: Vec<_> = operands.iter().filter_map(|operand| operand.get_type(schema).ok()).collect();
    if !types.iter().any(DataType::is_decimal) || !types.contains(&DataType::Float64) {
        return false;
    }
    replace_with_exact(operands, schema).is_some()
}

fn replace_with_exact(operands: &mut [&mut Expr], schema: &DFSchema) -> Option<()> {
    let exact: Vec<_> = operands.iter().map(|operand| as_exact(operand, schema)).collect::<Option<_>>()?;
    operands.iter_mut().zip(exact).for_each(|(operand, exact)| **operand = exact);
    Some(())
}

/// The expression with exact literals, if those are all that makes it a `DOUBLE`. A quotient stays one, since that of
/// two decimals has few digits.
fn as_exact(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    if !expr.get_type(schema).ok()?.is_floating() {
        return Some(expr.clone());
    }
    let mut exact = expr.clone();
    match &mut exact {
        Expr::Literal(ScalarValue::Float64(Some(number)), _) => {
            let (value, precision, scale) = decimals::of_float(*number)?;
            return Some(lit(ScalarValue::Decimal128(Some(value), precision, scale)));
        }
        Expr::Negative(operand) => replace_with_exact(&mut [operand], schema)?,
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus | Operator::Minus | Operator::Multiply, right }) => {
            replace_with_exact(&mut [left, right], schema)?;
        }
        Expr::Case(case) => replace_with_exact(&mut results(case), schema)?,
        _ => return None,
    }
    Some(exact)
}
