//! Replaces the markers in an ad-hoc query by DataFusion's own nodes. Windows are those that
//! [`view_plan`](crate::model::view_plan) defines, and are computed on the timestamps as integers.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, ScalarValue};
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::max_udaf;
use datafusion::functions_window::lead_lag::lag_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, cast, ident, lit, when};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::optimizer::{AnalyzerRule, OptimizerConfig, OptimizerRule};

use super::marker::{Marker, MarkerKind, WINDOW_COLUMNS};
use crate::sql::engine::arithmetic::CheckOverflow;

#[derive(Debug)]
pub struct ExpandMarkers;

impl OptimizerRule for ExpandMarkers {
    fn name(&self) -> &str {
        "expand_time_relations"
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let expanded = plan.transform_up_with_subqueries(|plan| match Marker::of(&plan) {
            Some(marker) => expand(marker).map(Transformed::yes),
            None => Ok(Transformed::no(plan)),
        })?;
        if !expanded.transformed {
            return Ok(expanded);
        }
        let options = config.options();
        expanded.map_data(|plan| CheckOverflow.analyze(TypeCoercion::new().analyze(plan, &options)?, &options))
    }
}

fn expand(Marker { kind, input, .. }: &Marker) -> Result<LogicalPlan> {
    match kind {
        MarkerKind::Hop { time, slide_us, size_us } => Windowed::new(input, *time).hop(*slide_us, *size_us),
        MarkerKind::Session { time, gap_us, keys } => Windowed::new(input, *time).session(*gap_us, keys),
        MarkerKind::Lookup | MarkerKind::SingleRow | MarkerKind::Barrier => Ok(input.clone()),
    }
}

struct Windowed<'a> {
    input: &'a LogicalPlan,
    columns: Vec<Expr>,
    time: Expr,
    time_type: &'a DataType,
}

impl<'a> Windowed<'a> {
    fn new(input: &'a LogicalPlan, time: usize) -> Self {
        let columns: Vec<_> = input.schema().columns().into_iter().map(Expr::Column).collect();
        Self { input, time: columns[time].clone(), columns, time_type: input.schema().field(time).data_type() }
    }

    /// A length in the unit of the timestamps.
    fn ticks(&self, length_us: i64) -> i64 {
        match self.time_type {
            DataType::Timestamp(TimeUnit::Second, _) => length_us / 1_000_000,
            DataType::Timestamp(TimeUnit::Millisecond, _) => length_us / 1000,
            DataType::Timestamp(TimeUnit::Nanosecond, _) => length_us * 1000,
            _ => length_us,
        }
    }

    /// The rows that have a time, with further columns.
    fn rows_with(&self, more: impl IntoIterator<Item = Expr>) -> Result<LogicalPlanBuilder> {
        let timed = LogicalPlanBuilder::new(self.input.clone()).filter(self.time.clone().is_not_null())?;
        timed.project(self.columns.iter().cloned().chain(more))
    }

    fn with_bounds(&self, rows: LogicalPlanBuilder, bounds: [Expr; 2]) -> Result<LogicalPlan> {
        let named = |(bound, name): (Expr, &str)| cast(bound, self.time_type.clone()).alias(name);
        rows.project(self.columns.iter().cloned().chain(bounds.into_iter().zip(WINDOW_COLUMNS).map(named)))?.build()
    }

    fn hop(&self, slide_us: i64, size_us: i64) -> Result<LogicalPlan> {
        const DISTANCE: &str = "distance from the latest window";
        let (slide, size, time) = (self.ticks(slide_us), self.ticks(size_us), cast(self.time.clone(), DataType::Int64));
        // The remainder of a time before 1970 is negative.
        let latest = time.clone() - (time.clone() % lit(slide) + lit(slide)) % lit(slide);
        let (mut rows, start) = if size <= slide {
            (self.rows_with([])?, latest)
        } else {
            let distances: Vec<_> = (0..size).step_by(slide as usize).map(ScalarValue::from).collect();
            let distances = lit(ScalarValue::List(ScalarValue::new_list_nullable(&distances, &DataType::Int64)));
            let rows = self.rows_with([distances.alias(DISTANCE)])?.unnest_column(Column::new_unqualified(DISTANCE))?;
            (rows, latest - ident(DISTANCE))
        };
        let end = start.clone() + lit(size);
        if size % slide != 0 {
            rows = rows.filter(end.clone().gt(time))?;
        }
        self.with_bounds(rows, [start, end])
    }

    /// A row that is at least the gap after the one before it opens a session, and each row is in the latest one.
    fn session(&self, gap_us: i64, keys: &[usize]) -> Result<LogicalPlan> {
        const NAMES: [&str; 4] = ["time of the row", "time before the row", "first time of the session", "last time"];
        let ([time, previous, first, last], gap) = (NAMES.map(ident), lit(self.ticks(gap_us)));
        let keys: Vec<_> = keys.iter().map(|key| self.columns[*key].clone()).collect();
        let in_order = |function: WindowFunction| {
            Expr::from(function).partition_by(keys.clone()).order_by(vec![time.clone().sort(true, false)]).build()
        };
        let opening =
            when((time.clone() - previous).lt(gap.clone()), lit(ScalarValue::Int64(None))).otherwise(time.clone())?;
        let latest = Expr::from(WindowFunction::new(max_udaf(), vec![time.clone()]));
        let rows = self
            .rows_with([cast(self.time.clone(), DataType::Int64).alias(NAMES[0])])?
            .window([in_order(WindowFunction::new(lag_udwf(), vec![time.clone()]))?.alias(NAMES[1])])?
            .window([in_order(WindowFunction::new(max_udaf(), vec![opening]))?.alias(NAMES[2])])?
            .window([latest.partition_by([keys, vec![first.clone()]].concat()).build()?.alias(NAMES[3])])?;
        self.with_bounds(rows, [first, last + gap])
    }
}
