//! Makes `INTERSECT ALL` and `EXCEPT ALL` count copies. DataFusion plans them as a semi and an anti join, which keep or
//! drop all copies of a row. With the copies numbered on both sides, the same joins pair them off.

use std::sync::Arc;

use datafusion::common::NullEquality;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Distinct, Expr, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder, ident, lit,
};
use datafusion::optimizer::AnalyzerRule;

const LEFT_NUMBER: &str = "number of the left copy";
const RIGHT_NUMBER: &str = "number of the right copy";

#[derive(Debug)]
pub struct CountCopies;

impl AnalyzerRule for CountCopies {
    fn name(&self) -> &str {
        "count_copies"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|plan| match plan {
            LogicalPlan::Join(join) if miscounts(&join) => paired_off(join).map(Transformed::yes),
            plan => Ok(Transformed::no(plan)),
        })
        .data()
    }
}

/// Before the optimizer has run, only a set operation gives a join whose NULLs are equal.
fn miscounts(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && join.null_equality == NullEquality::NullEqualsNull
        && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_)))
        && !join.schema.has_column_with_unqualified_name(LEFT_NUMBER)
}

fn paired_off(
    Join { left, right, mut on, filter, join_type, join_constraint, null_equality, .. }: Join,
) -> Result<LogicalPlan> {
    let (columns, (left_values, right_values)) = (left.schema().columns(), on.iter().cloned().unzip());
    let (left, right) = (numbered(left, left_values, LEFT_NUMBER)?, numbered(right, right_values, RIGHT_NUMBER)?);
    on.push((ident(LEFT_NUMBER), ident(RIGHT_NUMBER)));
    let join = Join::try_new(left, right, on, filter, join_type, join_constraint, null_equality, false)?;
    LogicalPlanBuilder::new(LogicalPlan::Join(join)).project(columns.into_iter().map(Expr::Column))?.build()
}

fn numbered(rows: Arc<LogicalPlan>, values: Vec<Expr>, name: &str) -> Result<Arc<LogicalPlan>> {
    let rows = LogicalPlanBuilder::from(rows).window([row_number().partition_by(values).build()?.alias(name)])?;
    // A materialized view takes a rank only with a bound.
    Ok(rows.filter(ident(name).lt_eq(lit(i64::MAX.cast_unsigned())))?.build()?.into())
}
