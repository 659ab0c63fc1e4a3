//! Rewrites the casts, operators and literals that DataFusion lacks, or reads otherwise than PostgreSQL does.
//!
//! What DataFusion refuses is rewritten in every statement. What it reads otherwise is rewritten only in a statement
//! that names a SQL table, a typed stream or a view, so that a query over other data keeps its results.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use datafusion::error::Result;
use datafusion::logical_expr::planner::TypePlanner;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, CastKind, TimezoneInfo, visit_expressions_mut};

use super::decimals;
use super::text_types::{JSON_MEMBER, JSON_MEMBER_TEXT, TO_JSONB, TO_UUID, TRY};
use crate::sql::engine::naming::call;

/// The name of the type that a cast to `TIMESTAMPTZ` is given, since DataFusion's has no time zone.
const ZONED_TIMESTAMP: &str = "timestamp in UTC";

#[derive(Debug)]
pub struct Types;

impl TypePlanner for Types {
    fn plan_type_field(&self, data_type: &ast::DataType) -> Result<Option<FieldRef>> {
        let planned = match data_type {
            ast::DataType::Custom(..) if *data_type == zoned_timestamp() => {
                DataType::Timestamp(TimeUnit::Nanosecond, Some("+00:00".into()))
            }
            // These are left only as the items of an array.
            ast::DataType::JSONB | ast::DataType::Uuid => DataType::Utf8,
            _ => return Ok(None),
        };
        Ok(Some(Arc::new(Field::new("", planned, true))))
    }
}

fn zoned_timestamp() -> ast::DataType {
    ast::DataType::Custom(vec![ast::Ident::new(ZONED_TIMESTAMP)].into(), Vec::new())
}

pub fn rewrite(statement: &mut Statement, names_sql_relation: bool) {
    let visit = |expr: &mut ast::Expr| {
        rewrite_expression(expr, names_sql_relation);
        ControlFlow::<()>::Continue(())
    };
    match statement {
        Statement::Statement(statement) => {
            _ = visit_expressions_mut(&mut **statement, visit);
            _ = ast::VisitMut::visit(&mut **statement, &mut FetchAsLimit);
        }
        Statement::Explain(explain) => rewrite(&mut explain.statement, names_sql_relation),
        _ => {}
    }
}

/// Makes a `LIMIT` of the standard's `FETCH FIRST n ROWS ONLY`.
struct FetchAsLimit;

impl ast::VisitorMut for FetchAsLimit {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<()> {
        let offset = match &query.limit_clause {
            None => None,
            Some(ast::LimitClause::LimitOffset { limit: None, offset, limit_by }) if limit_by.is_empty() => {
                offset.clone()
            }
            Some(_) => return ControlFlow::Continue(()),
        };
        if let Some(fetch) = query.fetch.take_if(|fetch| !fetch.with_ties && !fetch.percent) {
            let limit = fetch.quantity.or_else(|| Some(ast::Expr::value(ast::Value::Number("1".into(), false))));
            query.limit_clause = Some(ast::LimitClause::LimitOffset { limit, offset, limit_by: Vec::new() });
        }
        ControlFlow::Continue(())
    }
}

fn take(expr: &mut ast::Expr) -> ast::Expr {
    std::mem::replace(expr, ast::Expr::value(ast::Value::Null))
}

fn cast(operand: ast::Expr, data_type: ast::DataType) -> ast::Expr {
    ast::Expr::Cast { kind: CastKind::Cast, expr: operand.into(), data_type, format: None }
}

fn rewrite_expression(expr: &mut ast::Expr, names_sql_relation: bool) {
    let replacement = match expr {
        ast::Expr::BinaryOp { left, op: BinaryOperator::Arrow, right } => {
            Some(member(JSON_MEMBER, take(left), take(right)))
        }
        ast::Expr::BinaryOp { left, op: BinaryOperator::LongArrow, right } => {
            Some(member(JSON_MEMBER_TEXT, take(left), take(right)))
        }
        ast::Expr::Cast { kind, expr, data_type, format: None } => {
            rewrite_cast(expr, data_type, matches!(kind, CastKind::TryCast | CastKind::SafeCast), names_sql_relation)
        }
        ast::Expr::Function(function) if function.name.to_string().eq_ignore_ascii_case("gen_random_uuid") => {
            function.name = vec![ast::Ident::new("uuid")].into();
            None
        }
        ast::Expr::TypedString(typed) => {
            rewrite_cast(&mut ast::Expr::Value(typed.value.clone()), &mut typed.data_type, false, names_sql_relation)
        }
        ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(text, _), .. }) if names_sql_relation => {
            long_number(text)
        }
        _ => None,
    };
    if let Some(replacement) = replacement {
        *expr = replacement;
    }
}

/// Changes the type of a cast, or returns what takes the cast's place.
fn rewrite_cast(
    operand: &mut ast::Expr,
    data_type: &mut ast::DataType,
    is_try: bool,
    names_sql_relation: bool,
) -> Option<ast::Expr> {
    let function = match data_type {
        ast::DataType::JSONB => TO_JSONB,
        ast::DataType::Uuid => TO_UUID,
        _ if !names_sql_relation => return None,
        ast::DataType::JSON => TO_JSONB,
        ast::DataType::Timestamp(None, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) => {
            *data_type = zoned_timestamp();
            return None;
        }
        ast::DataType::Bytea => {
            let ast::Expr::Value(literal) = operand else { return None };
            let ast::Value::SingleQuotedString(text) = &literal.value else { return None };
            return Some(ast::Expr::value(ast::Value::HexStringLiteral(text.strip_prefix("\\x")?.to_owned())));
        }
        _ => return None,
    };
    Some(call(&format!("{}{function}", if is_try { TRY } else { "" }), vec![cast(take(operand), ast::DataType::Text)]))
}

/// The parser binds `||` tighter than `->` and `->>`, but `'a' || doc ->> 'b' || 'c'` can only mean the reverse.
fn member(function: &str, json: ast::Expr, key: ast::Expr) -> ast::Expr {
    const CONCAT: BinaryOperator = BinaryOperator::StringConcat;
    match (json, key) {
        (json, ast::Expr::BinaryOp { left, op: CONCAT, right }) => {
            ast::Expr::BinaryOp { left: member(function, json, *left).into(), op: CONCAT, right }
        }
        (ast::Expr::BinaryOp { left, op: CONCAT, right }, key) => {
            ast::Expr::BinaryOp { left, op: CONCAT, right: member(function, *right, key).into() }
        }
        (json, key) => call(function, vec![cast(json, ast::DataType::Text), key]),
    }
}

/// A literal as a `NUMERIC`, if it is no integer of 64 bits and a `DOUBLE` would lose some of its digits.
fn long_number(text: &str) -> Option<ast::Expr> {
    let text = text.replace('_', "");
    let (value, precision, scale) = decimals::smallest(&text).filter(|_| text.parse::<u64>().is_err())?;
    if decimals::of_float(text.parse().ok()?) == Some((value, precision, scale)) {
        return None;
    }
    let padded = format!("{value:0>width$}", width = scale as usize + 1);
    let (whole, fraction) = padded.split_at(padded.len() - scale as usize);
    let plain = if fraction.is_empty() { whole.to_owned() } else { format!("{whole}.{fraction}") };
    let numeric = ast::DataType::Numeric(ast::ExactNumberInfo::PrecisionAndScale(precision.into(), scale.into()));
    Some(cast(ast::Expr::value(ast::Value::SingleQuotedString(plain)), numeric))
}

#[cfg(test)]
mod tests {
    use datafusion::sql::parser::DFParser;

    use super::*;

    #[test]
    fn fetch_first_is_a_limit() {
        for (written, expected) in [
            ("FETCH FIRST 3 ROWS ONLY", "LIMIT 3"),
            ("OFFSET 2 ROWS FETCH NEXT ROW ONLY", "LIMIT 1 OFFSET 2 ROWS"),
            ("FETCH FIRST 3 ROWS WITH TIES", "FETCH FIRST 3 ROWS WITH TIES"),
        ] {
            let query = |clause| format!("SELECT * FROM (SELECT a FROM t ORDER BY a {clause})");
            let mut statement = DFParser::parse_sql(&query(written)).unwrap().remove(0).unwrap();
            rewrite(&mut statement, false);
            assert_eq!(statement.to_string(), query(expected));
        }
    }
}
