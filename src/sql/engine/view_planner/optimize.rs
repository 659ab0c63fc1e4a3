//! Has DataFusion rewrite a view's query with the rules that depend on neither the data nor the time of planning, and
//! that leave only what our operators can do.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Distinct, DistinctOn, Expr, ExprFunctionExt, ExprSchemable, Filter, LogicalPlan, LogicalPlanBuilder, Subquery,
    Volatility, ident, lit,
};
use datafusion::optimizer::decorrelate_lateral_join::DecorrelateLateralJoin;
use datafusion::optimizer::decorrelate_predicate_subquery::DecorrelatePredicateSubquery;
use datafusion::optimizer::eliminate_cross_join::EliminateCrossJoin;
use datafusion::optimizer::eliminate_outer_join::EliminateOuterJoin;
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::optimize_unions::OptimizeUnions;
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::replace_distinct_aggregate::ReplaceDistinctWithAggregate;
use datafusion::optimizer::rewrite_set_comparison::RewriteSetComparison;
use datafusion::optimizer::scalar_subquery_to_join::ScalarSubqueryToJoin;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::optimizer::{Optimizer, OptimizerContext};

use crate::sql::engine::time_relations::{Marker, MarkerKind};

pub fn optimized(session: &SessionState, plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut options = (**session.config_options()).clone();
    options.optimizer.enable_physical_uncorrelated_scalar_subquery = false;
    let context = OptimizerContext::new_with_config_options(options.into()).without_query_execution_start_time();
    let optimizer = Optimizer::with_rules(vec![
        Arc::new(RewriteSetComparison::new()),
        Arc::new(OptimizeUnions::new()),
        Arc::new(SimplifyExpressions::new()),
        Arc::new(ReplaceDistinctWithAggregate::new()),
        Arc::new(DecorrelatePredicateSubquery::new()),
        Arc::new(ScalarSubqueryToJoin::new()),
        Arc::new(DecorrelateLateralJoin::new()),
        Arc::new(ExtractEquijoinPredicate::new()),
        Arc::new(EliminateCrossJoin::new()),
        Arc::new(EliminateOuterJoin::new()),
        Arc::new(PushDownFilter::new()),
    ]);
    optimizer.optimize(plan.transform_up_with_subqueries(prepared).data()?, &context, |_, _| {})
}

fn prepared(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let names = NamePreserver::new(&plan);
    let plan = plan.map_expressions(|expr| {
        let name = names.save(&expr);
        Ok(expr.transform_up(prepared_expression)?.update_data(|expr| name.restore(expr)))
    })?;
    match plan.data {
        LogicalPlan::Distinct(Distinct::On(distinct)) => first_of_each(distinct).map(Transformed::yes),
        LogicalPlan::Filter(filter) if reads_clock(&filter.predicate) && needs_appends(&filter.input)? => {
            with_clock_last(filter).map(Transformed::yes)
        }
        _ => Ok(plan),
    }
}

fn reads_clock(expr: &Expr) -> bool {
    expr.exists(|part| Ok(matches!(part, Expr::Placeholder(_)))).unwrap_or(true)
}

/// Whether a plan has a lookup or a percentile, whose input must be append-only.
fn needs_appends(plan: &LogicalPlan) -> Result<bool> {
    let is_approximate =
        |part: &Expr| Ok(matches!(part, Expr::AggregateFunction(call) if call.func.name().starts_with("approx_")));
    plan.exists(|plan| match plan {
        LogicalPlan::Aggregate(aggregate) => {
            Ok(aggregate.aggr_expr.iter().any(|it| it.exists(is_approximate).unwrap_or(true)))
        }
        _ => Ok(Marker::of(plan).is_some_and(|marker| marker.kind == MarkerKind::Lookup)),
    })
}

/// Keeps the conditions on the clock where they are, since they delete rows as time passes.
fn with_clock_last(Filter { predicate, input, .. }: Filter) -> Result<LogicalPlan> {
    let (timed, timeless) = split_conjunction_owned(predicate).into_iter().partition::<Vec<_>, _>(reads_clock);
    let filtered = |rows: LogicalPlan, conditions| match conjunction(conditions) {
        Some(condition) => Filter::try_new(condition, rows.into()).map(LogicalPlan::Filter),
        None => Ok(rows),
    };
    filtered(MarkerKind::Barrier.over(filtered(Arc::unwrap_or_clone(input), timeless)?)?, timed)
}

fn prepared_expression(expr: Expr) -> Result<Transformed<Expr>> {
    Ok(Transformed::yes(match expr {
        // Unlike a volatile function, a placeholder lets its condition move down to the table that it is about.
        Expr::ScalarFunction(ref call)
            if call.args.is_empty() && call.func.signature().volatility == Volatility::Stable =>
        {
            let field = expr.to_field(&DFSchema::empty())?.1;
            Expr::Placeholder(Placeholder::new_with_field(format!("{}()", call.name()), Some(field)))
        }
        // The join that takes this subquery's place would repeat each row if the subquery had several. DataFusion
        // refuses a correlated one that could.
        Expr::ScalarSubquery(query) if query.outer_ref_columns.is_empty() => {
            let columns = query.subquery.schema().columns().into_iter().map(Expr::Column);
            let checked = MarkerKind::SingleRow.over(Arc::unwrap_or_clone(query.subquery))?;
            let subquery = LogicalPlanBuilder::new(checked).project(columns)?.build()?.into();
            Expr::ScalarSubquery(Subquery { subquery, ..query })
        }
        other => return Ok(Transformed::no(other)),
    }))
}

/// `DISTINCT ON` as a bound on `row_number`. The order stays, since a `LIMIT` may follow.
fn first_of_each(DistinctOn { on_expr, select_expr, sort_expr, input, schema }: DistinctOn) -> Result<LogicalPlan> {
    const NUMBER: &str = "number among the same values";
    let order = sort_expr.unwrap_or_default();
    let number = row_number().partition_by(on_expr).order_by(order.clone()).build()?.alias(NUMBER);
    let mut firsts = LogicalPlanBuilder::from(input).window([number])?.filter(ident(NUMBER).eq(lit(1_u64)))?;
    if !order.is_empty() {
        firsts = firsts.sort(order)?;
    }
    let named = |(expr, Column { relation, name, .. }): (Expr, Column)| expr.unalias().alias_qualified(relation, name);
    firsts.project(select_expr.into_iter().zip(schema.columns()).map(named))?.build()
}
