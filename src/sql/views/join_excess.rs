//! Notices a runaway join. Smaller steps would let it go on within its memory until the disk is full.

use crate::model::error::{Error, Result, grouped};
use crate::model::view_plan::{Operator, ViewPlan};
use crate::sql::incremental::dataflow::NodeOutput;

/// A join may give this many rows for each that it takes without counting towards the limit.
const FREE_ROWS_PER_ROW: u64 = 1000;

/// How many rows a view's joins have given beyond those, since it last had no backlog.
#[derive(Default)]
pub struct JoinExcess(u64);

impl JoinExcess {
    pub fn add(&mut self, plan: &ViewPlan, outputs: &[NodeOutput], rows_max: u64) -> Result<()> {
        let joins = plan.nodes.iter().zip(outputs).filter(|(node, _)| matches!(node.operator, Operator::Join(_)));
        let Some((_, given)) = joins.clone().max_by_key(|(_, output)| output.rows) else { return Ok(()) };
        let taken = plan.nodes.iter().zip(outputs).filter(|(node, _)| matches!(node.operator, Operator::Source(_)));
        let free = taken.map(|(_, output)| output.rows as u64).sum::<u64>() * FREE_ROWS_PER_ROW;
        self.0 = (self.0 + given.rows as u64).saturating_sub(free);
        if self.0 <= rows_max {
            return Ok(());
        }
        Err(Error::unrunnable(format!(
            "a join gives over {} rows for each row that the view reads, and {} more (view_join_rows_max); \
             join on a more selective key",
            grouped(FREE_ROWS_PER_ROW),
            grouped(rows_max)
        )))
    }
}
