//! What depends on the order of rows: `LIMIT`, ranks with a bound, and `lag` and `lead`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::expr::{NullTreatment, WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator as Comparison, SortExpr, lit};

use super::builder::{Builder, Rows};
use super::facts::Facts;
use super::filters::filter;
use super::scalars::{bind, index_of, refusal, renumbered};
use crate::model::row::sort_key::Direction;
use crate::model::view_plan::{NeighborCall, Neighbors, Operator, Ranking, SortColumn, TopN};
use crate::sql::engine::arrow_rows::encode_scalar;

const NEIGHBOR_DISTANCE_MAX: u64 = 1000;
const RANK_MAX: u64 = i64::MAX.cast_unsigned();

/// The ranks above `offset` and up to `rank_max`.
#[derive(Clone, Copy)]
pub struct RankRange {
    pub offset: u64,
    pub rank_max: Option<u64>,
}

/// The partitions of some rows and the order within them, as columns of `node`.
struct Ordered {
    node: usize,
    partition: Vec<usize>,
    order: Vec<SortColumn>,
}

impl Ordered {
    fn new(builder: &mut Builder, node: usize, partition: &[Expr], order: &[SortExpr]) -> Result<Self> {
        let exprs: Vec<_> = partition.iter().chain(order.iter().map(|sort| &sort.expr)).cloned().collect();
        let Rows { node, mut columns } = builder.compute(node, &exprs)?;
        let sort_column = |(column, sort): (usize, &SortExpr)| SortColumn {
            column,
            direction: Direction { is_descending: !sort.asc, has_nulls_first: sort.nulls_first },
        };
        let order = columns.split_off(partition.len()).into_iter().zip(order).map(sort_column).collect();
        Ok(Self { node, partition: columns, order })
    }

    fn text(&self, facts: &Facts) -> String {
        let sorted =
            |sort: &SortColumn| facts.labels(&[sort.column]) + if sort.direction.is_descending { " DESC" } else { "" };
        let order = self.order.iter().map(sorted).collect::<Vec<_>>().join(", ");
        let clauses = [("PARTITION BY", facts.labels(&self.partition)), ("ORDER BY", order)];
        clauses.iter().filter(|(_, list)| !list.is_empty()).map(|(words, list)| format!(" {words} {list}")).collect()
    }
}

/// Gives the node, and the column of the rank.
fn top(builder: &mut Builder, rows: Ordered, name: &str, ranking: Ranking, offset: u64, rank_max: u64) -> Result<Rows> {
    let rank_max = rank_max.min(RANK_MAX);
    if rank_max <= offset {
        let none = builder.filter(rows.node, vec![lit(false)])?;
        return builder.compute(none, &[lit(0_u64)]);
    }
    let (input, appends_rank) = (builder.facts(rows.node), rank_max - offset > 1);
    let (mut facts, rank) = (input.within_partitions(&rows.partition), input.columns.len());
    if appends_rank {
        facts.push(format!("{name}()"), &DataType::UInt64)?;
    }
    if ranking == Ranking::RowNumber {
        facts.keys.insert(0, rows.partition.iter().copied().chain(appends_rank.then_some(rank)).collect());
    }
    let range = match (offset, rank_max) {
        _ if !appends_rank => format!("= {rank_max}"),
        (0, RANK_MAX) => "of each row".to_owned(),
        (0, _) => format!("<= {rank_max}"),
        _ => format!("from {} to {rank_max}", offset + 1),
    };
    let (detail, expiry) = (format!("{name} {range}{}", rows.text(input)), input.expiry(&rows.partition));
    let top = TopN { partition: rows.partition, order: rows.order, ranking, offset, rank_max, appends_rank, expiry };
    let node = builder.add(Operator::TopN(top), vec![rows.node], facts, detail)?;
    if appends_rank { Ok(Rows { node, columns: vec![rank] }) } else { builder.compute(node, &[lit(rank_max)]) }
}

/// `LIMIT` and `OFFSET` in this order, which may be none if there is at most one row.
pub fn limit(builder: &mut Builder, node: usize, order: &[SortExpr], range: RankRange) -> Result<usize> {
    let has_one_row = builder.facts(node).key_among(&[]).is_some();
    match range.rank_max {
        None if range.offset == 0 => Ok(node),
        Some(rank_max) if rank_max <= range.offset => builder.filter(node, vec![lit(false)]),
        _ if has_one_row => builder.filter(node, vec![lit(range.offset == 0)]),
        None => Err(refusal("OFFSET without LIMIT", "add a LIMIT, or skip rows in the query that reads the view")),
        Some(_) if order.is_empty() => Err(refusal("LIMIT without ORDER BY", "say with ORDER BY which rows to keep")),
        Some(rank_max) => {
            let rows = Ordered::new(builder, node, &[], order)?;
            Ok(top(builder, rows, "row_number", Ranking::RowNumber, range.offset, rank_max)?.node)
        }
    }
}

/// The ranks that a condition allows, if it compares this column with a constant.
fn allowed_ranks(condition: &Expr, rank: usize) -> Option<RankRange> {
    let is_rank = |mut expr: &Expr| {
        while let Expr::Cast(cast) = expr
            && cast.field.data_type().is_numeric()
        {
            expr = &cast.expr;
        }
        index_of(expr) == Some(rank)
    };
    let (comparison, constant) = match condition {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_rank(left) => (*op, right),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_rank(right) => (op.swap()?, left),
        _ => return None,
    };
    let ScalarValue::Float64(Some(bound)) = constant.as_literal()?.cast_to(&DataType::Float64).ok()? else {
        return None;
    };
    let (at_most, below) = (bound.floor() as u64, (bound.ceil() - 1.0) as u64);
    let (offset, rank_max) = match comparison {
        _ if bound.is_nan() => return None,
        Comparison::LtEq => (0, Some(at_most)),
        Comparison::Lt => (0, Some(below)),
        Comparison::Eq => (below, Some(at_most)),
        Comparison::GtEq => (below, None),
        Comparison::Gt => (at_most, None),
        _ => return None,
    };
    Some(RankRange { offset, rank_max })
}

/// Takes the conditions that bound a rank out of `conditions`.
fn take_rank_range(conditions: &mut Vec<Expr>, rank: usize) -> RankRange {
    let mut range = RankRange { offset: 0, rank_max: None };
    conditions.retain(|condition| {
        let Some(allowed) = allowed_ranks(condition, rank) else { return true };
        range.offset = range.offset.max(allowed.offset);
        range.rank_max = range.rank_max.into_iter().chain(allowed.rank_max).min();
        false
    });
    range
}

fn neighbor_call(name: &str, params: &WindowFunctionParams, column: usize, facts: &Facts) -> Result<NeighborCall> {
    let refused = || {
        let remedy = format!("give it a constant distance of at most {NEIGHBOR_DISTANCE_MAX}, and a constant default");
        refusal(format!("this call of {name}"), &remedy)
    };
    if params.null_treatment == Some(NullTreatment::IgnoreNulls) {
        return Err(refusal(format!("{name} with IGNORE NULLS"), "leave the NULLs out with WHERE"));
    }
    let constant = |index: usize, otherwise: ScalarValue, wanted: &DataType| {
        params.args.get(index).map_or(Some(&otherwise), Expr::as_literal).ok_or_else(refused)?.cast_to(wanted)
    };
    let distance = match constant(1, 1_i64.into(), &DataType::Int64)? {
        ScalarValue::Int64(Some(distance)) if distance.unsigned_abs() <= NEIGHBOR_DISTANCE_MAX => distance,
        _ => return Err(refused()),
    };
    let default = encode_scalar(&constant(2, ScalarValue::Null, &facts.columns[column].data_type)?)?;
    Ok(NeighborCall { column, distance: if name == "lag" { -distance } else { distance }, default })
}

/// Calls of `lag` and `lead` that have the same partitions and order. Gives a column for each.
fn neighbors(builder: &mut Builder, node: usize, functions: &[&WindowFunction]) -> Result<Rows> {
    let values: Vec<_> = functions.iter().flat_map(|function| function.params.args.first()).cloned().collect();
    let (values, WindowFunctionParams { partition_by, order_by, .. }) =
        (builder.compute(node, &values)?, &functions[0].params);
    let rows = Ordered::new(builder, values.node, partition_by, order_by)?;
    let input = builder.facts(rows.node);
    let (mut facts, mut calls) = (input.within_partitions(&rows.partition), Vec::new());
    for (function, column) in functions.iter().zip(values.columns) {
        let (name, value) = (function.fun.name(), &input.columns[column]);
        calls.push(neighbor_call(name, &function.params, column, input)?);
        facts.push(format!("{name}({})", value.label), &value.data_type)?.sql_type = value.sql_type.clone();
    }
    let columns: Vec<_> = (input.columns.len()..facts.columns.len()).collect();
    let (detail, expiry) = (facts.labels(&columns) + &rows.text(input), input.expiry(&rows.partition));
    let neighbors = Neighbors { partition: rows.partition, order: rows.order, calls, expiry };
    Ok(Rows { node: builder.add(Operator::Neighbors(neighbors), vec![rows.node], facts, detail)?, columns })
}

/// The window functions of one select list, over the rows of `input`, and the condition that follows them.
pub struct WindowFunctions<'a> {
    pub input: &'a LogicalPlan,
    output: &'a LogicalPlan,
    exprs: Vec<&'a Expr>,
    condition: Option<&'a Expr>,
}

impl<'a> WindowFunctions<'a> {
    pub fn new(output: &'a LogicalPlan, condition: Option<&'a Expr>) -> Self {
        let (mut input, mut exprs) = (output, Vec::new());
        while let LogicalPlan::Window(window) = input {
            exprs.splice(..0, &window.window_expr);
            input = &window.input;
        }
        Self { input, output, exprs, condition }
    }

    /// Each function sees all rows, so the rank, which drops some, is computed last.
    pub fn lower(&self, builder: &mut Builder, mut rows: Rows) -> Result<Rows> {
        let (bound, first) = (rows.bind_all(self.exprs.iter().copied(), self.input.schema())?, rows.columns.len());
        let (mut shifts, mut ranks) = (Vec::new(), Vec::new());
        for (index, expr) in bound.iter().enumerate() {
            match classified(expr)? {
                (function, None) => shifts.push((first + index, function)),
                (function, Some(ranking)) => ranks.push((first + index, function, ranking)),
            }
        }
        rows.columns.resize(first + bound.len(), 0);
        while let Some((_, WindowFunction { params: one, .. })) = shifts.first().copied() {
            let is_alike = |(_, it): &mut (_, &WindowFunction)| {
                it.params.partition_by == one.partition_by && it.params.order_by == one.order_by
            };
            let (places, functions): (Vec<usize>, Vec<_>) = shifts.extract_if(.., is_alike).unzip();
            let shifted = neighbors(builder, rows.node, &functions)?;
            rows.node = shifted.node;
            places.into_iter().zip(shifted.columns).for_each(|(place, column)| rows.columns[place] = column);
        }
        let places: Vec<_> = (0..rows.columns.len()).collect();
        let conditions = self.condition.into_iter().flat_map(split_conjunction);
        let mut conditions =
            conditions.map(|it| bind(it, &[(self.output.schema(), &places)])).collect::<Result<_>>()?;
        if ranks.len() > 1 {
            return Err(refusal("two ranks in one select list", "bound one in a subquery, and rank its rows again"));
        }
        if let Some((place, function, ranking)) = ranks.pop() {
            let (name, range) = (function.fun.name(), take_rank_range(&mut conditions, place));
            let remedy = format!("keep the first rows of each partition, as with QUALIFY {name}() OVER (…) <= 10");
            let rank_max =
                range.rank_max.ok_or_else(|| refusal(format!("{name}() without an upper bound"), &remedy))?;
            let ordered = Ordered::new(builder, rows.node, &function.params.partition_by, &function.params.order_by)?;
            let ranked = top(builder, ordered, name, ranking, range.offset, rank_max)?;
            (rows.node, rows.columns[place]) = (ranked.node, ranked.columns[0]);
        }
        let conditions =
            conditions.iter().map(|it| renumbered(it, |place| rows.columns[place])).collect::<Result<_>>()?;
        Ok(Rows { node: filter(builder, rows.node, conditions)?, ..rows })
    }
}

/// A window function with its ranking, which `lag` and `lead` lack.
fn classified(expr: &Expr) -> Result<(&WindowFunction, Option<Ranking>)> {
    let remedy = "it maintains lag, lead, and row_number, rank and dense_rank with a bound; join the rows \
                  with a GROUP BY, or call the function in the query that reads the view";
    let Expr::WindowFunction(function) = expr else { return Err(refusal("this window function", remedy)) };
    let ranking = match function.fun.name() {
        "lag" | "lead" => None,
        "row_number" => Some(Ranking::RowNumber),
        "rank" => Some(Ranking::Rank),
        "dense_rank" => Some(Ranking::DenseRank),
        name => return Err(refusal(format!("the window function {name}() OVER (…)"), remedy)),
    };
    Ok((function, ranking))
}
