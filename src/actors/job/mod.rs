//! The actors of the programs that run to an end: MapReduce jobs and workflows.

mod hook;
mod job_state;
pub mod map_reduce;
mod task;
mod task_input;
pub mod workflow;
