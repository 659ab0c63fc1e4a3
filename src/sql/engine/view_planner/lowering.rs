//! Walks DataFusion's optimized plan, and has each of its nodes added to ours.

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, FetchType, Limit, LogicalPlan, SkipType, SortExpr, Union, cast};

use super::builder::{Builder, Rows};
use super::filters::filter;
use super::ranks::{self, RankRange, WindowFunctions};
use super::scalars::{column, null_of, refusal};
use super::sources::{self, Scan};
use super::{aggregates, joins, lookups, windows};
use crate::sql::engine::time_relations::{Marker, MarkerKind};

pub fn lower(builder: &mut Builder, plan: &LogicalPlan) -> Result<Rows> {
    Lowering { builder }.rows(plan)
}

struct Lowering<'a> {
    builder: &'a mut Builder,
}

impl Lowering<'_> {
    fn rows(&mut self, plan: &LogicalPlan) -> Result<Rows> {
        match plan {
            LogicalPlan::TableScan(scan) => {
                let Scan { table, columns, filters } = Scan::of(scan)?;
                let node = sources::source(self.builder, &table)?;
                Ok(Rows { node: filter(self.builder, node, filters)?, columns })
            }
            LogicalPlan::Values(values) => sources::values(self.builder, &values.values, &values.schema),
            LogicalPlan::EmptyRelation(empty) => {
                let row =
                    empty.schema.fields().iter().map(|field| null_of(field.data_type())).collect::<Result<_>>()?;
                sources::values(self.builder, &vec![row; usize::from(empty.produce_one_row)], &empty.schema)
            }
            LogicalPlan::Filter(above) if matches!(*above.input, LogicalPlan::Window(_)) => {
                self.window_functions(&above.input, Some(&above.predicate))
            }
            LogicalPlan::Window(_) => self.window_functions(plan, None),
            LogicalPlan::Limit(limit) => self.limited(&limit.input, rank_range(limit)?),
            LogicalPlan::Union(union) => self.union(union),
            LogicalPlan::Join(join) => {
                let left = self.rows(&join.left)?;
                if lookups::is_lookup(&join.right) {
                    return lookups::lookup(self.builder, join, left);
                }
                let right = self.rows(&join.right)?;
                joins::join(self.builder, join, left, right)
            }
            LogicalPlan::RecursiveQuery(_) => {
                Err(refusal("a recursive CTE", "write a join for each level that you need"))
            }
            LogicalPlan::AsOfJoin(_) => {
                Err(refusal("an ASOF join", "join on the condition, and keep the nearest row with DISTINCT ON"))
            }
            LogicalPlan::Subquery(_) => Err(refusal(
                "this lateral subquery",
                "write it as a join, with a bound on row_number() in place of a LIMIT",
            )),
            _ => match plan.inputs()[..] {
                [input] => self.rows(input).and_then(|rows| self.over(plan, rows)),
                _ => Err(refusal("this statement", "define it by a SELECT")),
            },
        }
    }

    /// A node with one input, whose rows these are.
    fn over(&mut self, plan: &LogicalPlan, rows: Rows) -> Result<Rows> {
        let (builder, schema) = (&mut *self.builder, plan.inputs()[0].schema());
        match (plan, Marker::of(plan).map(|marker| &marker.kind)) {
            // A view's rows have no order.
            (LogicalPlan::SubqueryAlias(_) | LogicalPlan::Sort(_) | LogicalPlan::Repartition(_), _) => Ok(rows),
            (LogicalPlan::Projection(projection), _) => {
                builder.compute(rows.node, &rows.bind_all(&projection.expr, schema)?)
            }
            (LogicalPlan::Filter(above), _) => {
                Ok(Rows { node: filter(builder, rows.node, vec![rows.bind(&above.predicate, schema)?])?, ..rows })
            }
            (LogicalPlan::Aggregate(aggregate), _) => aggregates::aggregate(builder, &rows, aggregate),
            (LogicalPlan::Unnest(unnest), _) => windows::unnest(builder, &rows, unnest),
            (_, Some(MarkerKind::Hop { time, slide_us, size_us })) => {
                windows::hop(builder, rows, *time, *slide_us, *size_us)
            }
            (_, Some(MarkerKind::Session { time, gap_us, keys })) => {
                windows::session(builder, rows, *time, *gap_us, keys)
            }
            (_, Some(MarkerKind::Barrier)) => Ok(rows),
            (_, Some(MarkerKind::SingleRow)) => joins::single_row(builder, rows),
            (_, Some(MarkerKind::Lookup)) => Err(lookups::misplaced()),
            _ => Err(refusal("this statement", "define it by a SELECT")),
        }
    }

    fn window_functions(&mut self, plan: &LogicalPlan, condition: Option<&Expr>) -> Result<Rows> {
        let functions = WindowFunctions::new(plan, condition);
        let rows = self.rows(functions.input)?;
        functions.lower(self.builder, rows)
    }

    /// The order of a `LIMIT` may lie below the projection that drops the columns which only the order needs.
    fn limited(&mut self, plan: &LogicalPlan, range: RankRange) -> Result<Rows> {
        if let LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) = plan {
            let rows = self.limited(plan.inputs()[0], range)?;
            return self.over(plan, rows);
        }
        let (rows, order) = (self.rows(plan)?, if let LogicalPlan::Sort(sort) = plan { &sort.expr[..] } else { &[] });
        let bound = |sort: &SortExpr| Ok(sort.with_expr(rows.bind(&sort.expr, plan.schema())?));
        let order = order.iter().map(bound).collect::<Result<Vec<_>>>()?;
        Ok(Rows { node: ranks::limit(self.builder, rows.node, &order, range)?, ..rows })
    }

    fn union(&mut self, union: &Union) -> Result<Rows> {
        let mut inputs = Vec::new();
        for input in &union.inputs {
            let (rows, mut typed) = (self.rows(input)?, Vec::new());
            for (index, field) in rows.columns.into_iter().zip(union.schema.fields()) {
                let own = &self.builder.facts(rows.node).columns[index].data_type;
                let has_type = own.equals_datatype(field.data_type());
                typed.push(if has_type { column(index) } else { cast(column(index), field.data_type().clone()) });
            }
            inputs.push(self.builder.compute(rows.node, &typed)?);
        }
        self.builder.union(inputs)
    }
}

fn rank_range(limit: &Limit) -> Result<RankRange> {
    let (SkipType::Literal(offset), FetchType::Literal(count)) = (limit.get_skip_type()?, limit.get_fetch_type()?)
    else {
        return Err(refusal("a LIMIT or an OFFSET that is computed", "write a number"));
    };
    Ok(RankRange { offset: offset as u64, rank_max: count.map(|count| count.saturating_add(offset) as u64) })
}
