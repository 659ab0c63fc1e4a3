//! Gives a literal the type of what it stands beside, as PostgreSQL does. DataFusion reads `0.1` as a `DOUBLE`, which
//! would make `amount * 0.1` inexact, and takes a UUID for any other text. The same pass has intervals compared by their
//! lengths, and refuses what DataFusion would take to mean something else.
//!
//! The shortest digits of such a `DOUBLE` are those that were written, since [`super::syntax`] has made a `NUMERIC` of
//! every literal for which that is not so.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Between, BinaryExpr, Case, Expr, ExprSchemable, LogicalPlan, Operator, Union, lit};

use super::text_types::{canonical, parsed_bytes, text_type_of};
use super::{decimals, intervals};
use crate::model::row::text::parse_timestamp;
use crate::model::sql_type::SqlType;
use crate::sql::engine::columns::data_type;
use crate::sql::engine::errors::user_error;

/// The functions whose arguments all get one type.
const CHOOSERS: [&str; 5] = ["coalesce", "nullif", "nvl", "greatest", "least"];

/// Runs before the analyzer, which would cast the other operand to the literal's type.
pub fn adapt(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite(plan, adapt_operands)
}

/// The part of [`adapt`] that applies to every query, since the others would change the types of released ones.
pub fn compare_intervals(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite(plan, |mut expr, schema| {
        let has_changed = match &mut expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.negate().is_some() => {
                intervals::compare_lengths(&mut [left, right], schema)
            }
            Expr::Between(Between { expr, low, high, .. }) => {
                intervals::compare_lengths(&mut [expr, low, high], schema)
            }
            Expr::InList(InList { expr, list, .. }) => {
                intervals::compare_lengths(&mut [&mut **expr].into_iter().chain(list).collect::<Vec<_>>(), schema)
            }
            _ => false,
        };
        Ok(Transformed::new_transformed(expr, has_changed))
    })
}

fn rewrite(plan: LogicalPlan, adapt_operands: fn(Expr, &DFSchema) -> Result<Transformed<Expr>>) -> Result<LogicalPlan> {
    let mut has_changed = false;
    let adapt_node = |plan: LogicalPlan| {
        // The types of VALUES are fixed when it is built.
        if let LogicalPlan::Values(_) = plan {
            return Ok(Transformed::no(plan));
        }
        let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
        let is_sort = matches!(plan, LogicalPlan::Sort(_));
        let adapted = plan.map_expressions(|expr| {
            let name = names.save(&expr);
            let mut adapted = expr.transform_up(|expr| adapt_operands(expr, &schema))?;
            adapted.transformed |= is_sort && intervals::compare_lengths(&mut [&mut adapted.data], &schema);
            Ok(adapted.update_data(|expr| name.restore(expr)))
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
    refuse_misread(&expr, schema)?;
    let has_changed = match &mut expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.is_numerical_operators() => {
            unify(vec![left, right], schema)?
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.negate().is_some() => {
            let is_pattern = matches!(op.to_string().trim_start_matches('!').as_bytes(), [b'~', ..]);
            !is_pattern && compare(vec![left, right], schema)?
        }
        Expr::Between(Between { expr, low, high, .. }) => compare(vec![expr, low, high], schema)?,
        Expr::InList(InList { expr, list, .. }) => compare([&mut **expr].into_iter().chain(list).collect(), schema)?,
        Expr::ScalarFunction(call) if CHOOSERS.contains(&call.name()) => unify(call.args.iter_mut().collect(), schema)?,
        Expr::Case(case) => {
            let compared = case.when_then_expr.iter_mut().map(|(when, _)| &mut **when);
            let compared = case.expr.as_deref_mut().map(|base| [base].into_iter().chain(compared).collect());
            compared.map_or(Ok(false), |compared| compare(compared, schema))? | make_exact(&mut results(case), schema)
        }
        Expr::Cast(cast) if cast.field.data_type().is_decimal() => {
            as_exact(&cast.expr, schema).is_some_and(|exact| std::mem::replace(&mut *cast.expr, exact) != *cast.expr)
        }
        _ => false,
    };
    Ok(Transformed::new_transformed(expr, has_changed))
}

/// Refuses PostgreSQL's forms to which DataFusion gives another result without an error.
fn refuse_misread(expr: &Expr, schema: &DFSchema) -> Result<()> {
    let is_jsonb = |expr: &Expr| expr.to_field(schema).is_ok_and(|(_, it)| text_type_of(&it) == Some(SqlType::Json));
    let is_document = |expr: &Expr| {
        text_of(expr).is_some_and(|it| it.trim_start().starts_with(['{', '[']) && canonical(&SqlType::Json, it).is_ok())
    };
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::StringConcat, right })
            if is_jsonb(right) && (is_document(left) || is_jsonb(left)) || is_document(right) && is_jsonb(left) =>
        {
            Err(user_error("|| does not merge JSONB; write the whole value, or cast both sides to TEXT to join them"))
        }
        Expr::ScalarFunction(call)
            if call.name() == "to_char" && call.args.get(1).and_then(text_of).is_some_and(|it| !it.contains('%')) =>
        {
            Err(user_error("to_char takes a pattern of strftime, such as '%Y-%m-%d %H:%M:%S'"))
        }
        _ => Ok(()),
    }
}

fn text_of(expr: &Expr) -> Option<&str> {
    if let Expr::Literal(ScalarValue::Utf8(text), _) = expr { text.as_deref() } else { None }
}

/// Adapts the operands of a comparison. Returns whether any has changed.
fn compare(mut operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<bool> {
    Ok(intervals::compare_lengths(&mut operands, schema) || unify(operands, schema)?)
}

/// The value of some text beside a `NUMERIC` or a timestamp. DataFusion would round the one to the other's scale, and
/// count the other in nanoseconds, which end in the year 2262.
fn parsed_beside(kind: &DataType, text: &str) -> Option<ScalarValue> {
    match kind {
        DataType::Decimal128(..) => {
            let (value, precision, scale) = decimals::smallest(text.trim())?;
            Some(ScalarValue::Decimal128(Some(value), precision, scale))
        }
        DataType::Timestamp(TimeUnit::Microsecond, zone)
            if zone.is_none() || *kind == data_type(&SqlType::TimestampTz) =>
        {
            Some(ScalarValue::TimestampMicrosecond(Some(parse_timestamp(text.as_bytes())?), zone.clone()))
        }
        _ => None,
    }
}

fn parse_texts(operands: &mut [&mut Expr], schema: &DFSchema) -> bool {
    let types = operands.iter().filter_map(|operand| operand.get_type(schema).ok());
    let (types, mut has_changed): (Vec<_>, _) = (types.filter(|kind| !kind.is_string()).collect(), false);
    for operand in operands {
        if let Some(value) = text_of(operand).and_then(|text| parsed_beside(types.first()?, text)) {
            (**operand, has_changed) = (lit(value), true);
        }
    }
    has_changed
}

/// Adapts the literals among operands that get one type. Returns whether any has changed.
fn unify(mut operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<bool> {
    let has_text = |operands: &[&mut Expr]| operands.iter().any(|operand| text_of(operand).is_some());
    let has_parsed = has_text(&operands) && parse_texts(&mut operands, schema);
    if has_parsed || !has_text(&operands) {
        return Ok(make_exact(&mut operands, schema) || has_parsed);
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
