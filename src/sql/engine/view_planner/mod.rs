//! Refuses every materialized view. The planner of views takes the place of this file.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;

use super::errors::user_error;
use crate::model::view_plan::ViewPlan;

pub fn plan_view(_: &SessionState, _: LogicalPlan, _emits_on_close: bool) -> Result<ViewPlan> {
    Err(user_error("materialized views can't be planned yet"))
}

pub fn explain(plan: &ViewPlan) -> Vec<String> {
    plan.nodes.iter().map(|node| node.operator.name().to_owned()).collect()
}
