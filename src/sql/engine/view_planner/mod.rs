//! Turns the query of a materialized view into its stored [plan](crate::model::view_plan).
//!
//! 1. `optimize` has DataFusion simplify expressions, turn subqueries into joins and push filters down.
//! 2. `lowering` walks that plan, and has one file for each construct add nodes to a `builder`. A node only ever
//!    appends columns to its input's, equal nodes are shared, and each has `facts`: its keys, and what watermarks say
//!    of it.
//! 3. `output` adds the last node, and chooses the names and the layout of the view's rows.
//! 4. `pruning` drops the columns that nothing uses, and `fusion` merges the projections and filters.

mod aggregates;
mod builder;
mod explain;
mod facts;
mod filters;
mod fusion;
mod join_facts;
mod joins;
mod lookups;
mod lowering;
mod optimize;
mod output;
mod pruning;
mod ranks;
mod scalars;
mod sources;
#[cfg(test)]
mod tests;
mod windows;

pub use self::explain::explain;
pub use self::output::plan_view;
