//! The operators that have state. Each is a function from the changes of its inputs and a snapshot to its own changes
//! and its writes. `state` has what they share, and each operator's module says what it stores.

mod aggregate;
mod join;
#[cfg(test)]
mod memory_snapshot;
mod neighbors;
mod session;
mod state;
mod temporal;
#[cfg(test)]
mod tests;
mod top_n;

#[cfg(test)]
pub use self::memory_snapshot::MemorySnapshot;
use self::state::context::{Context, Tuning};
use super::step::{Effects, Step};
use crate::model::error::{Error, Result};
use crate::model::row::Changes;
use crate::model::view_plan::{AggregateFunction, JoinKind, Operator, ViewPlan};

/// Runs one step of a node that has state. The inputs need not be consolidated, and may be empty.
pub fn apply(plan: &ViewPlan, node: usize, inputs: &[&Changes], step: &Step<'_>) -> Result<Effects> {
    apply_tuned(plan, node, inputs, step, Tuning::DEFAULT)
}

fn apply_tuned(plan: &ViewPlan, node: usize, inputs: &[&Changes], step: &Step<'_>, tuning: Tuning) -> Result<Effects> {
    let context = &Context::new(plan, node, *step, tuning);
    match (&context.node.operator, inputs) {
        (Operator::Join(join), [left, right]) => join::apply(context, join, [left, right]),
        (Operator::Aggregate(aggregate), [input]) => aggregate::apply(context, aggregate, input),
        (Operator::TopN(top_n), [input]) => top_n::apply(context, top_n, input),
        (Operator::Neighbors(neighbors), [input]) => neighbors::apply(context, neighbors, input),
        (Operator::Session(session), [input]) => session::apply(context, session, input),
        (Operator::TemporalFilter(filter), [input]) => temporal::filter(context, filter, input),
        (Operator::EmitOnClose(emit), [input]) => temporal::emit_on_close(context, emit, input),
        (other, _) => Err(Error::internal(format!("{} of {} inputs has no state", other.name(), inputs.len()))),
    }
}

/// A phrase on what a node keeps, for `EXPLAIN` and the console. `None` for a node without state.
pub fn describe_state(plan: &ViewPlan, node: usize) -> Option<String> {
    let node = &plan.nodes[node];
    let is_append_only = node.inputs.iter().all(|input| plan.nodes[*input].is_append_only);
    let (kept, expires) = match &node.operator {
        Operator::Join(join) => {
            let kept = match join.kind {
                JoinKind::Semi | JoinKind::Anti => "the left rows, and a count for each key of the right",
                _ => "the rows of both sides",
            };
            match join.expiries {
                [Some(_), None] => return Some(format!("{kept}, the left until the watermark passes")),
                [None, Some(_)] => return Some(format!("{kept}, the right until the watermark passes")),
                _ => (kept, join.expiries[0].is_some()),
            }
        }
        Operator::Aggregate(aggregate) => {
            let keeps_values = aggregate.calls.iter().any(|call| aggregate::needs_values(call, is_append_only));
            let has_sketch =
                aggregate.calls.iter().any(|call| matches!(call.function, AggregateFunction::ApproximatePercentile(_)));
            let kept = match () {
                () if aggregate.calls.is_empty() => "each distinct row",
                () if keeps_values => "the totals and the distinct values of each group",
                () if has_sketch => "the totals and a sketch of each group",
                () => "the totals of each group",
            };
            (kept, aggregate.expiry.is_some())
        }
        Operator::TopN(top_n) if is_append_only => ("the top rows of each partition", top_n.expiry.is_some()),
        Operator::TopN(top_n) => ("all rows of each partition, in order", top_n.expiry.is_some()),
        Operator::Neighbors(neighbors) => ("all rows of each partition, in order", neighbors.expiry.is_some()),
        Operator::Session(session) => ("the rows of each session", session.expiry.is_some()),
        Operator::TemporalFilter(_) => ("the rows that have yet to enter or to leave", false),
        Operator::EmitOnClose(_) => ("the rows of open windows", false),
        _ => return None,
    };
    Some(if expires { format!("{kept}, until the watermark passes") } else { kept.to_owned() })
}
