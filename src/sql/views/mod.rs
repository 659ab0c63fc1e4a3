//! Connects a materialized view's [operators](super::incremental) to the store: it chooses what a step reads, decodes
//! that, and writes the step's positions, state and rows into one transaction. An actor only schedules these steps.
//!
//! **The invariant: while a view's rows are shown, they are its query's answer over a set of whole commits.** A step
//! ends at a [cut](cut) where it can, and [`alignment`] says where those are. Where it can't, as while the view fills or
//! for a transaction that is too large for one step, the same commit hides the rows until a later step reaches a cut.

mod alignment;
mod backlog;
mod cut;
mod dataset_input;
pub mod flush;
mod input;
mod intake;
mod join_excess;
mod lookups;
pub mod maintainer;
mod output;
pub mod status;
mod step_size;
mod stream_input;
mod untyped_rows;

pub use self::alignment::keeps_ticks;
