//! `TUMBLE`, `HOP`, `SESSION` and `FOR SYSTEM_TIME AS OF PROCTIME()`.
//!
//! `syntax` rewrites them so that DataFusion's parser takes them, and `planner` puts a [`Marker`] into the plan for
//! each. The planner of views turns a marker into an operator. In an ad-hoc query, `expansion` replaces it by
//! DataFusion's own nodes.

mod expansion;
mod marker;
mod planner;
mod syntax;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::Optimizer;

pub use self::marker::{Marker, MarkerKind, WINDOW_COLUMNS, fixed_length_us};
pub use self::syntax::parse;

pub fn install(session: SessionStateBuilder) -> SessionStateBuilder {
    let mut rules = Optimizer::new().rules;
    rules.insert(0, Arc::new(expansion::ExpandMarkers));
    session.with_optimizer_rules(rules).with_relation_planners(vec![Arc::new(planner::TimeRelations)])
}
