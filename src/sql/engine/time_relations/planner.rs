//! Checks the arguments of a time construct, and plans it as a [marker](super::marker) over its relation.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArguments, TableAlias, TableFactor};

use super::marker::{MarkerKind, WINDOW_COLUMNS, fixed_length_us};
use super::syntax::{PROCTIME, WINDOW_FUNCTIONS};
use crate::sql::engine::errors::user_error;

const WINDOWS_OF_A_ROW_MAX: i64 = 1000;
const LENGTH_DAYS_MAX: i64 = 36_500;

#[derive(Debug)]
pub struct TimeRelations;

impl RelationPlanner for TimeRelations {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (Some(function), TableFactor::Table { name, alias, args, .. }) = (mark(&relation), &mut relation) else {
            return Ok(RelationPlanning::Original(relation.into()));
        };
        let arguments = args.take().map(|arguments| arguments.args).unwrap_or_default();
        // Without an alias, the window's columns can be qualified by the relation's name as its own can.
        let own_name = name.0.last().and_then(|part| part.as_ident()).cloned();
        let own_name = own_name.map(|name| TableAlias { explicit: true, name, columns: Vec::new(), at: None });
        let alias = alias.take().or(own_name);
        let input = context.plan(relation)?;
        let kind = match function {
            PROCTIME => MarkerKind::Lookup,
            _ => Arguments { function, schema: input.schema(), context }.window(&arguments[1..])?,
        };
        Ok(RelationPlanning::Planned(PlannedRelation::new(kind.over(input)?, alias).into()))
    }
}

fn expression(argument: &FunctionArg) -> Option<&ast::Expr> {
    if let FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) = argument { Some(expr) } else { None }
}

/// The construct that `syntax` has marked a relation with.
fn mark(relation: &TableFactor) -> Option<&'static str> {
    let TableFactor::Table { args: Some(arguments), .. } = relation else { return None };
    let ast::Expr::Value(first) = expression(arguments.args.first()?)? else { return None };
    let ast::Value::SingleQuotedString(text) = &first.value else { return None };
    WINDOW_FUNCTIONS.into_iter().chain([PROCTIME]).find(|mark| mark == text)
}

/// The column in Flink's `DESCRIPTOR(column)`.
fn described(expr: &ast::Expr) -> Option<&ast::Expr> {
    let ast::Expr::Function(ast::Function { name, args: FunctionArguments::List(list), .. }) = expr else {
        return None;
    };
    let [only] = &list.args[..] else { return None };
    expression(only).filter(|_| name.to_string().eq_ignore_ascii_case("DESCRIPTOR"))
}

struct Arguments<'a> {
    function: &'static str,
    schema: &'a DFSchema,
    context: &'a mut dyn RelationPlannerContext,
}

impl Arguments<'_> {
    fn window(&mut self, arguments: &[FunctionArg]) -> Result<MarkerKind> {
        let function = self.function;
        if let Some(name) = WINDOW_COLUMNS.iter().find(|name| self.schema.has_column_with_unqualified_name(name)) {
            return Err(user_error(format!("{function} adds {name}, which its relation has too; rename it in a CTE")));
        }
        let arguments: Vec<_> = arguments.iter().map(expression).collect::<Option<_>>().unwrap_or_default();
        match (function, &arguments[..]) {
            ("TUMBLE", [time, size]) => self.hop(time, size, size),
            ("HOP", [time, slide, size]) => self.hop(time, slide, size),
            ("SESSION", [time, gap, keys @ ..]) => {
                let (time, unit) = self.time(time)?;
                let keys = keys.iter().map(|key| self.column(key)).collect::<Result<_>>()?;
                Ok(MarkerKind::Session { time, gap_us: self.length_us(gap, unit)?, keys })
            }
            ("TUMBLE", _) => Err(user_error("write TUMBLE(relation, column, size)")),
            ("HOP", _) => Err(user_error("write HOP(relation, column, slide, size)")),
            _ => Err(user_error("write SESSION(relation, column, gap), with any key columns after the gap")),
        }
    }

    fn hop(&mut self, time: &ast::Expr, slide: &ast::Expr, size: &ast::Expr) -> Result<MarkerKind> {
        let (time, unit) = self.time(time)?;
        let (slide_us, size_us) = (self.length_us(slide, unit)?, self.length_us(size, unit)?);
        if size_us > slide_us.saturating_mul(WINDOWS_OF_A_ROW_MAX) {
            return Err(user_error(format!(
                "the size of a HOP can be at most {WINDOWS_OF_A_ROW_MAX} times its slide, since each row is in that \
                 many windows"
            )));
        }
        Ok(MarkerKind::Hop { time, slide_us, size_us })
    }

    fn column(&mut self, written: &ast::Expr) -> Result<usize> {
        match self.context.sql_to_expr(described(written).unwrap_or(written).clone(), self.schema)? {
            Expr::Column(column) => self.schema.index_of_column(&column),
            _ => Err(user_error(format!("{} takes a column, not {written}; compute it in a CTE", self.function))),
        }
    }

    fn time(&mut self, written: &ast::Expr) -> Result<(usize, TimeUnit)> {
        let column = self.column(written)?;
        match self.schema.field(column).data_type() {
            DataType::Timestamp(unit, _) => Ok((column, *unit)),
            _ => Err(user_error(format!(
                "{} needs a timestamp, and {written} is none; make one in a CTE, as with to_timestamp_millis",
                self.function
            ))),
        }
    }

    fn length_us(&mut self, written: &ast::Expr, unit: TimeUnit) -> Result<i64> {
        let (tick_us, ticks) = match unit {
            TimeUnit::Second => (1_000_000, "seconds"),
            TimeUnit::Millisecond => (1000, "milliseconds"),
            TimeUnit::Microsecond | TimeUnit::Nanosecond => (1, "microseconds"),
        };
        let length_us = fixed_length_us(&self.context.sql_to_expr(written.clone(), &DFSchema::empty())?);
        let fits =
            |length_us: &i64| (1..=LENGTH_DAYS_MAX * 86_400_000_000).contains(length_us) && length_us % tick_us == 0;
        length_us.filter(fits).ok_or_else(|| {
            user_error(format!(
                "{} can't use {written}; it needs a positive constant such as INTERVAL '10 seconds', in whole {ticks}, \
                 without months or years, and of at most {LENGTH_DAYS_MAX} days",
                self.function
            ))
        })
    }
}
