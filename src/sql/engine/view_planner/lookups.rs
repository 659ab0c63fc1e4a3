//! `JOIN t FOR SYSTEM_TIME AS OF PROCTIME()`, which reads one row by its key and keeps no state.

use datafusion::common::{DFSchema, NullEquality};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    self as logical, BinaryExpr, Expr, ExprSchemable, JoinType, LogicalPlan, try_cast, when,
};

use super::builder::{Builder, Rows};
use super::filters::filter;
use super::scalars::{bind, column, index_of, indices_in, refusal, renumbered, shifted_column};
use super::sources::{Scan, push_columns};
use crate::model::table_schema::RowLayout;
use crate::model::view_plan::{Lookup, Operator};
use crate::sql::engine::time_relations::{Marker, MarkerKind};
use crate::sql::table::{PageLayout, Table, TableOrigin};

pub fn misplaced() -> DataFusionError {
    refusal("FOR SYSTEM_TIME in this place", "put it on a table that follows JOIN or LEFT JOIN, and compare with =")
}

pub fn is_lookup(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => is_lookup(&alias.input),
        LogicalPlan::Filter(filter) => is_lookup(&filter.input),
        _ => Marker::of(plan).is_some_and(|marker| marker.kind == MarkerKind::Lookup),
    }
}

fn without_key(name: &str) -> DataFusionError {
    refusal(
        format!("a lookup in {name}, which is no table or materialized view with a key"),
        "give it a primary key, or leave out FOR SYSTEM_TIME",
    )
}

fn looked_up(plan: &LogicalPlan) -> Result<Scan> {
    let input = match (plan, Marker::of(plan)) {
        (LogicalPlan::TableScan(scan), _) => return Scan::of(scan),
        (LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_) | LogicalPlan::Projection(_), _)
        | (_, Some(Marker { kind: MarkerKind::Lookup, .. })) => plan.inputs()[0],
        _ => return Err(without_key("a subquery")),
    };
    let mut scan = looked_up(input)?;
    let bound = |expr| bind(expr, &[(input.schema(), &scan.columns)]);
    match plan {
        LogicalPlan::Filter(filter) => scan.filters.push(bound(&filter.predicate)?),
        LogicalPlan::Projection(projection) => {
            let picked = |expr| index_of(&bound(expr)?).ok_or_else(|| without_key("a subquery"));
            scan.columns = projection.expr.iter().map(picked).collect::<Result<_>>()?;
        }
        _ => {}
    }
    Ok(scan)
}

fn key_of(table: &Table) -> Option<Vec<usize>> {
    match (table.schema.as_ref().map(|schema| &schema.layout), table.page_layout) {
        (Some(RowLayout::Keyed(key)), _) => Some(key.clone()),
        (None, PageLayout::Values | PageLayout::Objects | PageLayout::Rows { .. }) => Some(vec![0]),
        _ => None,
    }
}

/// The value that a condition requires of a key column, in the column's type. `width` is that of the input.
fn required_value(condition: &Expr, key: usize, width: usize, schema: &DFSchema) -> Option<Expr> {
    let Expr::BinaryExpr(BinaryExpr { left, op: logical::Operator::Eq, right }) = condition else { return None };
    let is_key = |expr: &Expr| shifted_column(expr, schema) == Some((key, 0));
    let is_of_input = |expr: &Expr| indices_in(expr).all(|index| index < width);
    let (_, value) = [(left, right), (right, left)].into_iter().find(|(it, value)| is_key(it) && is_of_input(value))?;
    let (value, wanted) = ((**value).clone(), schema.field(key).data_type());
    Some(if value.get_type(schema).ok()? == *wanted { value } else { try_cast(value, wanted.clone()) })
}

/// All conditions of the join, with the table's columns numbered from `first`.
fn conditions(join: &logical::Join, input: &Rows, scan: &Scan, first: usize) -> Result<Vec<Expr>> {
    let table_columns: Vec<_> = scan.columns.iter().map(|column| first + column).collect();
    let scopes = [(&**join.left.schema(), &input.columns[..]), (&**join.right.schema(), &table_columns[..])];
    let mut conditions = Vec::new();
    for (left, right) in &join.on {
        conditions.push(bind(left, &scopes[..1])?.eq(bind(right, &scopes[1..])?));
    }
    for condition in join.filter.iter().flat_map(split_conjunction) {
        conditions.push(bind(condition, &scopes)?);
    }
    for condition in &scan.filters {
        conditions.extend(split_conjunction_owned(renumbered(condition, |column| first + column)?));
    }
    Ok(conditions)
}

pub fn lookup(builder: &mut Builder, join: &logical::Join, input: Rows) -> Result<Rows> {
    if !matches!(join.join_type, JoinType::Inner | JoinType::Left) || join.null_equality == NullEquality::NullEqualsNull
    {
        return Err(misplaced());
    }
    if !builder.facts(input.node).is_append_only {
        return Err(refusal(
            "a lookup for rows that can be deleted or updated",
            "look up from a stream before anything is aggregated, or leave out FOR SYSTEM_TIME",
        ));
    }
    let (scan, width) = (looked_up(&join.right)?, builder.width(input.node));
    let (TableOrigin::Dataset(dataset), Some(key)) = (&scan.table.origin, key_of(&scan.table)) else {
        return Err(without_key(&scan.table.name));
    };
    let mut both = builder.facts(input.node).clone();
    push_columns(&mut both, &scan.table)?;
    let (schema, key): (_, Vec<_>) = (both.schema()?, key.iter().map(|column| width + column).collect());
    let (mut conditions, mut values, mut texts) = (conditions(join, &input, &scan, width)?, Vec::new(), Vec::new());
    for column in &key {
        let mut found = conditions.iter().map(|it| required_value(it, *column, width, &schema)).enumerate();
        let Some((index, value)) = found.find_map(|(index, value)| Some((index, value?))) else {
            return Err(refusal(
                format!("a lookup in {} that does not use its whole key", scan.table.name),
                &format!(
                    "compare each of {} with = to a value of its type, or leave out FOR SYSTEM_TIME",
                    both.labels(&key)
                ),
            ));
        };
        texts.push(both.text_of(&conditions.remove(index)));
        values.push(value);
    }
    let Rows { node, columns: key } = builder.compute(input.node, &values)?;
    let (mut facts, first) = (builder.facts(node).clone(), builder.width(node));
    push_columns(&mut facts, &scan.table)?;
    let (columns, keeps_unmatched) = (scan.table.columns.clone(), join.join_type == JoinType::Left);
    let operator = Operator::Lookup(Lookup { dataset: dataset.clone(), key, columns, keeps_unmatched });
    let node = builder.add(operator, vec![node], facts, format!("{} on {}", scan.table.name, texts.join(" AND ")))?;
    let moved = |condition| renumbered(condition, |index| if index < width { index } else { index - width + first });
    let found = Rows { node, columns: scan.columns.iter().map(|column| first + column).collect() };
    let found = matched(builder, found, conditions.iter().map(moved).collect::<Result<_>>()?, keeps_unmatched)?;
    Ok(Rows { node: found.node, columns: [input.columns, found.columns].concat() })
}

/// Applies the conditions beyond the key to the columns that were found.
fn matched(builder: &mut Builder, found: Rows, conditions: Vec<Expr>, keeps_unmatched: bool) -> Result<Rows> {
    let Some(condition) = conjunction(conditions.clone()).filter(|_| keeps_unmatched) else {
        return Ok(Rows { node: filter(builder, found.node, conditions)?, ..found });
    };
    let is_match = builder.compute(found.node, &[condition])?;
    let if_matched = found.columns.iter().map(|it| when(column(is_match.columns[0]), column(*it)).end());
    let matched = builder.compute(is_match.node, &if_matched.collect::<Result<Vec<_>>>()?)?;
    let columns = &mut builder.drafts[matched.node].facts.columns;
    for (own, masked) in found.columns.iter().zip(&matched.columns) {
        columns[*masked].sql_type = columns[*own].sql_type.clone();
    }
    Ok(matched)
}
