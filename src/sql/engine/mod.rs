//! The worker process: DataFusion, and all that only it needs.

mod arithmetic;
mod arrow_rows;
mod binding;
mod casts;
mod columns;
mod connection;
mod decode;
mod entry;
mod errors;
mod evaluation;
mod execute;
#[cfg(test)]
mod expression_samples;
#[cfg(test)]
mod expression_tests;
mod expressions;
mod json_path;
mod key_ranges;
mod lateral_unnest;
#[cfg(test)]
mod literal_tests;
mod memory;
mod naming;
mod plan;
mod process;
mod provider;
mod pushdown;
mod render;
mod restoring;
mod runner;
mod session;
mod set_operations;
mod spill;
mod statements;
mod statistics;
mod stored_rows;
mod sums;
mod time_relations;
mod trace;
mod types;
mod view_planner;

pub use self::decode::page_rows;
pub use self::entry::ENTRY;
