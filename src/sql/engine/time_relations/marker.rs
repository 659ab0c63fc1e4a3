//! A node of a logical plan for what DataFusion has no node for.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use datafusion::common::{DFSchema, DFSchemaRef, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

pub const WINDOW_COLUMNS: [&str; 2] = ["window_start", "window_end"];

/// Columns are named by their index in the input. No rule moves them while the marker is in the plan: an ad-hoc query
/// expands its markers first, and the planner of views does not let DataFusion drop columns.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub enum MarkerKind {
    Hop {
        time: usize,
        slide_us: i64,
        size_us: i64,
    },
    Session {
        time: usize,
        gap_us: i64,
        keys: Vec<usize>,
    },
    /// The input is read as it is at the time of processing.
    Lookup,
    /// The input is a subquery that is used as a value, and must not have a second row.
    SingleRow,
    /// No condition moves below this.
    Barrier,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Marker {
    pub kind: MarkerKind,
    pub input: LogicalPlan,
    schema: DFSchemaRef,
}

impl MarkerKind {
    /// The column by which rows get their windows.
    pub fn time(&self) -> Option<usize> {
        match self {
            Self::Hop { time, .. } | Self::Session { time, .. } => Some(*time),
            Self::Lookup | Self::SingleRow | Self::Barrier => None,
        }
    }

    pub fn over(self, input: LogicalPlan) -> Result<LogicalPlan> {
        Ok(LogicalPlan::Extension(Extension { node: Arc::new(Marker::new(self, input)?) }))
    }
}

impl Marker {
    fn new(kind: MarkerKind, input: LogicalPlan) -> Result<Self> {
        let own = input.schema();
        let mut fields: Vec<_> = own.iter().map(|(relation, field)| (relation.cloned(), field.clone())).collect();
        if let Some(time) = kind.time() {
            let bound = |name| (None, Arc::new(Field::new(name, own.field(time).data_type().clone(), true)));
            fields.extend(WINDOW_COLUMNS.map(bound));
        }
        Ok(Self { kind, schema: DFSchema::new_with_metadata(fields, own.metadata().clone())?.into(), input })
    }

    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }
}

impl PartialOrd for Marker {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (&self.kind, &self.input).partial_cmp(&(&other.kind, &other.input))
    }
}

impl UserDefinedLogicalNodeCore for Marker {
    fn name(&self) -> &str {
        "Marker"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    /// Leaving a row out changes the sessions of the others with its key, but no fixed window.
    fn prevent_predicate_push_down_columns(&self) -> HashSet<String> {
        let may_filter_first = |index: usize| match &self.kind {
            MarkerKind::Hop { .. } => index < self.input.schema().fields().len(),
            MarkerKind::Session { keys, .. } => keys.contains(&index),
            MarkerKind::Lookup | MarkerKind::SingleRow | MarkerKind::Barrier => false,
        };
        let fields = self.schema.fields().iter().enumerate();
        fields.filter(|(index, _)| !may_filter_first(*index)).map(|(_, field)| field.name().clone()).collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.kind)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Self::new(self.kind.clone(), inputs.swap_remove(0))
    }
}

/// The length of a constant interval that has no months, and is a whole number of microseconds.
pub fn fixed_length_us(expr: &Expr) -> Option<i64> {
    let Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(interval)), _) = expr else { return None };
    if interval.months != 0 || interval.nanoseconds % 1000 != 0 {
        return None;
    }
    i64::from(interval.days).checked_mul(86_400_000_000)?.checked_add(interval.nanoseconds / 1000)
}
