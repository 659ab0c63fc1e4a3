//! Runs a plan, and runs it again more frugally if it runs out of memory before it has given anything.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TempFileFactory};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;

use super::session::{self, Strategy};
use super::statistics::RowCounts;
use crate::sql::worker_protocol::QuerySpec;

/// Rows are sent in pieces of about this size.
pub const PIECE_BYTES: usize = 256 << 10;

pub struct Runner<'a> {
    pub session: &'a SessionState,
    pub query: &'a QuerySpec,
    pub spill: Option<Arc<dyn TempFileFactory>>,
}

impl Runner<'_> {
    /// `consume` sets its flag once it has passed on rows that it can't take back.
    pub async fn run(
        &self,
        plan: &LogicalPlan,
        mut consume: impl AsyncFnMut(SendableRecordBatchStream, &mut bool) -> Result<()>,
    ) -> Result<()> {
        let mut has_given_rows = false;
        let is_out_of_memory =
            |error: &DataFusionError| matches!(error.find_root(), DataFusionError::ResourcesExhausted(_));
        match consume(start(self.session.clone(), plan).await?, &mut has_given_rows).await {
            // The plan holds its tables, so it runs in another session too.
            Err(error) if is_out_of_memory(&error) && self.spill.is_some() && !has_given_rows => {
                // Each partition takes part of the memory, so few are best, but with just one DataFusion plans no
                // sort-merge join.
                let partitions = if joins(plan)? { 2 } else { 1 };
                let session = session::new(self.query, partitions, self.spill.clone(), Strategy::Frugal)?;
                consume(start(session, plan).await?, &mut has_given_rows).await
            }
            outcome => outcome,
        }
    }
}

/// Whether the plan has a join, or a subquery that may become one.
fn joins(plan: &LogicalPlan) -> Result<bool> {
    let walked = plan.apply_with_subqueries(|plan| match plan {
        LogicalPlan::Join(_) | LogicalPlan::Subquery(_) => Ok(TreeNodeRecursion::Stop),
        _ => Ok(TreeNodeRecursion::Continue),
    });
    Ok(walked? == TreeNodeRecursion::Stop)
}

async fn start(mut session: SessionState, plan: &LogicalPlan) -> Result<SendableRecordBatchStream> {
    if joins(plan)? {
        session.config_mut().set_extension(Arc::new(RowCounts::default()));
    }
    execute_stream(session.create_physical_plan(plan).await?, session.task_ctx())
}
