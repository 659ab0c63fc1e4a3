//! The actors of the programs that run to an end: MapReduce jobs and workflows.

pub mod hook;
pub mod map_reduce;
pub mod task;
pub mod task_input;
pub mod workflow;
