//! Follows each column of a plan back to the columns of tables that its value is computed from. A column that only
//! filters, joins or orders the rows is not among those.

use std::any::Any;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, TableScan};

use super::provider::ScanProvider;
use super::time_relations::{Marker, WINDOW_COLUMNS};
use super::{json_path, naming};
use crate::sql::table::Table;
use crate::sql::worker_protocol::{ColumnLineage, ColumnOrigin, InsertLineage};

const EXPRESSION_CHARS_MAX: usize = 200;

/// The columns that expressions can name, each with its lineage.
type ColumnScope<'a> = Vec<(&'a DFSchema, Vec<ColumnLineage>)>;

fn table_of(scan: &TableScan) -> Option<Table> {
    Some((&*source_as_provider(&scan.source).ok()? as &dyn Any).downcast_ref::<ScanProvider>()?.table.clone())
}

fn bare(expression: &Expr) -> &Expr {
    match expression {
        Expr::Alias(alias) => bare(&alias.expr),
        Expr::Cast(cast) => bare(&cast.expr),
        other => naming::unwrapped(other).map_or(other, bare),
    }
}

fn look_up(scope: &ColumnScope<'_>, column: &Column) -> ColumnLineage {
    scope
        .iter()
        .find_map(|(schema, columns)| columns.get(schema.maybe_index_of_column(column)?))
        .cloned()
        .unwrap_or_default()
}

/// The column and the outermost member in a call like `get_json_object(body, '$.price')`.
fn json_member(expression: &Expr) -> Option<(&Column, String)> {
    let Expr::ScalarFunction(call) = expression else { return None };
    let ("get_json_object", [text, path]) = (call.name(), call.args.as_slice()) else { return None };
    let (Expr::Column(column), Expr::Literal(path, _)) = (bare(text), bare(path)) else { return None };
    Some((column, json_path::first_member(path.try_as_str()??)?.to_owned()))
}

struct Tracer(Vec<Table>);

impl Tracer {
    fn expression(&self, expression: &Expr, scope: &ColumnScope<'_>) -> Result<ColumnLineage> {
        if let Expr::Column(column) = bare(expression) {
            return Ok(look_up(scope, column));
        }
        let text = format!("{:.EXPRESSION_CHARS_MAX$}", bare(expression).schema_name().to_string());
        let mut derived = ColumnLineage { expression: Some(text), ..ColumnLineage::default() };
        expression.apply(|part| {
            let found = match (part, json_member(part)) {
                (_, Some((column, member))) => {
                    let ColumnLineage { sources, expression } = look_up(scope, column);
                    let member = Some(member).filter(|_| expression.is_none());
                    derived.sources.extend(
                        sources
                            .into_iter()
                            .map(|source| ColumnOrigin { member: source.member.or(member.clone()), ..source }),
                    );
                    return Ok(TreeNodeRecursion::Jump);
                }
                (Expr::Column(column), _) => vec![look_up(scope, column)],
                (Expr::ScalarSubquery(query), _) => self.columns(&query.subquery)?,
                (Expr::InSubquery(test), _) => self.columns(&test.subquery.subquery)?,
                _ => Vec::new(),
            };
            derived.sources.extend(found.into_iter().flat_map(|found| found.sources));
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(derived)
    }

    fn columns(&self, plan: &LogicalPlan) -> Result<Vec<ColumnLineage>> {
        let scope = plan
            .inputs()
            .into_iter()
            .map(|input| Ok((&**input.schema(), self.columns(input)?)))
            .collect::<Result<ColumnScope<'_>>>()?;
        let each = |expressions: Vec<&Expr>| {
            expressions.into_iter().map(|expression| self.expression(expression, &scope)).collect::<Result<Vec<_>>>()
        };
        let width = plan.schema().fields().len();
        Ok(match plan {
            LogicalPlan::TableScan(scan) => {
                let table = table_of(scan).and_then(|table| self.0.iter().position(|known| known.name == table.name));
                let source = |name: &String| {
                    Some(ColumnOrigin {
                        table: table?,
                        column: scan.source.schema().index_of(name).ok()?,
                        member: None,
                    })
                };
                let derived = |name| ColumnLineage { sources: source(name).into_iter().collect(), expression: None };
                plan.schema().fields().iter().map(|field| derived(field.name())).collect()
            }
            LogicalPlan::Projection(projection) => each(projection.expr.iter().collect())?,
            LogicalPlan::Distinct(Distinct::On(distinct)) => each(distinct.select_expr.iter().collect())?,
            LogicalPlan::Window(window) => [scope[0].1.clone(), each(window.window_expr.iter().collect())?].concat(),
            // Grouping sets add a column of their own between the groups and the aggregates.
            LogicalPlan::Aggregate(aggregate) => {
                let mut columns = each(grouping_set_to_exprlist(&aggregate.group_expr)?)?;
                columns.resize(width - aggregate.aggr_expr.len(), ColumnLineage::default());
                [columns, each(aggregate.aggr_expr.iter().collect())?].concat()
            }
            LogicalPlan::Unnest(unnest) => unnest
                .dependency_indices
                .iter()
                .map(|index| scope[0].1.get(*index).cloned().unwrap_or_default())
                .collect(),
            LogicalPlan::Union(_) | LogicalPlan::RecursiveQuery(_) | LogicalPlan::SubqueryAlias(_) => {
                let merge = |index| {
                    let branches = scope.iter().filter_map(move |(_, columns)| columns.get::<usize>(index));
                    ColumnLineage {
                        expression: branches.clone().find_map(|branch| branch.expression.clone()),
                        sources: branches.flat_map(|branch| branch.sources.clone()).collect(),
                    }
                };
                (0..width).map(merge).collect()
            }
            LogicalPlan::Extension(_) => {
                let mut columns = scope[0].1.clone();
                if let Some(time) = Marker::of(plan).and_then(|marker| marker.kind.time()) {
                    let (sources, name) = (columns[time].sources.clone(), scope[0].0.field(time).name());
                    let derived = |bound| ColumnLineage {
                        sources: sources.clone(),
                        expression: Some(format!("{bound}({name})")),
                    };
                    columns.extend(WINDOW_COLUMNS.map(derived));
                }
                columns
            }
            _ => plan.schema().columns().iter().map(|column| look_up(&scope, column)).collect(),
        })
    }
}

/// The lineage of an `INSERT`, from the plan of the rows that it writes. That plan has NULL for each column that the
/// statement leaves out.
pub fn of_insert(plan: &LogicalPlan) -> Result<InsertLineage> {
    let mut tracer = Tracer(Vec::new());
    plan.apply_with_subqueries(|plan| {
        if let LogicalPlan::TableScan(scan) = plan {
            tracer.0.extend(table_of(scan).filter(|table| tracer.0.iter().all(|known| known.name != table.name)));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let is_left_out = |index: usize| matches!(plan, LogicalPlan::Projection(projection) if matches!(bare(&projection.expr[index]), Expr::Literal(value, _) if value.is_null()));
    let columns =
        tracer.columns(plan)?.into_iter().enumerate().map(|(index, derived)| (!is_left_out(index)).then_some(derived));
    Ok(InsertLineage { columns: columns.collect(), tables: tracer.0 })
}
