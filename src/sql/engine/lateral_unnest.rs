//! `unnest` in `FROM`, over arrays of the relations before it. DataFusion plans that as a join with a correlated
//! subquery, which it can't run. The same rows come from unnesting the arrays as further columns of those relations.

use std::ops::ControlFlow;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, NullHandling};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::planner::{RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Unnest, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, TableAlias, TableAliasColumnDef, TableFactor, visit_expressions,
};

use super::errors::user_error;
use super::naming::call;

#[derive(Debug)]
pub struct LateralUnnest;

/// Takes PostgreSQL's spellings: `LATERAL unnest(…)`, and an alias that also names the one column.
impl RelationPlanner for LateralUnnest {
    fn plan_relation(&self, mut relation: TableFactor, _: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        if let TableFactor::Function { name, args, with_ordinality, alias, .. } = &relation
            && name.to_string().eq_ignore_ascii_case("unnest")
            && let Some(array_exprs) = args.iter().map(unnamed).collect()
        {
            let (alias, with_ordinality) = (alias.clone(), *with_ordinality);
            relation = TableFactor::UNNEST {
                alias,
                array_exprs,
                with_offset: false,
                with_offset_alias: None,
                with_ordinality,
            };
        }
        if let TableFactor::UNNEST { array_exprs, .. } = &mut relation {
            array_exprs.iter_mut().filter(|array| names_column(array)).for_each(call_for_brackets);
        }
        // The items of a constant array keep the name that DataFusion gives them, since queries may rely on it.
        if let TableFactor::UNNEST { alias, array_exprs, .. } = &mut relation
            && matches!(&array_exprs[..], [array] if names_column(array))
        {
            let own = TableAlias { explicit: true, name: ast::Ident::new("unnest"), columns: Vec::new(), at: None };
            let alias = alias.get_or_insert(own);
            if alias.columns.is_empty() {
                alias.columns.push(TableAliasColumnDef { name: alias.name.clone(), data_type: None });
            }
        }
        Ok(RelationPlanning::Original(relation.into()))
    }
}

fn unnamed(argument: &FunctionArg) -> Option<ast::Expr> {
    if let FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) = argument { Some(expr.clone()) } else { None }
}

/// Within `ARRAY[…]`, DataFusion does not see the columns of other relations.
fn call_for_brackets(expr: &mut ast::Expr) {
    if let ast::Expr::Array(array) = expr {
        *expr = call("make_array", std::mem::take(&mut array.elem));
    }
}

fn names_column(expr: &ast::Expr) -> bool {
    let find = |part: &ast::Expr| match part {
        ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_) => ControlFlow::Break(true),
        ast::Expr::Subquery(_) => ControlFlow::Break(false),
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(expr, find).break_value().unwrap_or(false)
}

impl AnalyzerRule for LateralUnnest {
    fn name(&self) -> &str {
        "lateral_unnest"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|plan| {
            let unnested = if let LogicalPlan::Join(join) = &plan { without_join(join)? } else { None };
            Ok(unnested.map_or(Transformed::no(plan), Transformed::yes))
        })
        .data()
    }
}

/// The `unnest` whose items a plan only renames, and the column there of each of the plan's.
fn items(plan: &LogicalPlan) -> Option<(&Unnest, Vec<Column>)> {
    match plan {
        LogicalPlan::Unnest(unnest) => Some((unnest, unnest.schema.columns())),
        LogicalPlan::SubqueryAlias(alias) => items(&alias.input),
        LogicalPlan::Subquery(query) => items(&query.subquery),
        LogicalPlan::Projection(projection) => {
            let (unnest, columns) = items(&projection.input)?;
            let picked = |expr: &Expr| {
                let index =
                    projection.input.schema().maybe_index_of_column(expr.clone().unalias_nested().data.try_as_col()?);
                Some(columns[index?].clone())
            };
            Some((unnest, projection.expr.iter().map(picked).collect::<Option<_>>()?))
        }
        _ => None,
    }
}

/// The arrays as expressions over the rows on the left, if they read those and nothing else.
fn arrays(unnest: &Unnest, left: &DFSchema) -> Result<Option<Vec<Expr>>> {
    let LogicalPlan::Projection(arrays) = &*unnest.input else { return Ok(None) };
    if !matches!(&*arrays.input, LogicalPlan::EmptyRelation(empty) if empty.produce_one_row) {
        return Ok(None);
    }
    let own = |part: Expr| match part {
        Expr::OuterReferenceColumn(_, column) if left.has_column(&column) => Ok(Transformed::yes(Expr::Column(column))),
        other => Ok(Transformed::no(other)),
    };
    let over_left = arrays.expr.iter().map(|it| it.clone().transform_up(own).data()).collect::<Result<Vec<_>>>()?;
    Ok((over_left != arrays.expr && !over_left.iter().any(Expr::contains_outer)).then_some(over_left))
}

fn without_join(join: &Join) -> Result<Option<LogicalPlan>> {
    let Some((unnest, items)) = items(&join.right) else { return Ok(None) };
    let Some(arrays) = arrays(unnest, join.left.schema())? else { return Ok(None) };
    let equalities = join.on.iter().map(|(left, right)| left.clone().eq(right.clone()));
    let condition = conjunction(equalities.chain(join.filter.clone())).filter(|condition| *condition != lit(true));
    let options = match (join.join_type, &condition) {
        (JoinType::Inner, _) => unnest.options.clone(),
        (JoinType::Left, None) => unnest.options.clone().with_null_handling(NullHandling::PreserveAndExpandEmpty),
        _ => return Err(user_error("join unnest of a column by a comma, by JOIN, or by LEFT JOIN … ON true")),
    };
    let left = || join.left.schema().columns().into_iter().map(Expr::Column);
    let named = |(item, name): (Column, Column)| Expr::Column(item).alias_qualified(name.relation, name.name);
    let rows = LogicalPlanBuilder::from(join.left.clone())
        .project(left().chain(arrays))?
        .unnest_columns_with_options(unnest.exec_columns.clone(), options)?
        .project(left().chain(items.into_iter().zip(join.right.schema().columns()).map(named)))?;
    condition.into_iter().try_fold(rows, LogicalPlanBuilder::filter)?.build().map(Some)
}
