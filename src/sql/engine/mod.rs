//! The worker process: DataFusion, and all that only it needs.

mod arithmetic;
mod arrow_rows;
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
mod memory;
mod naming;
mod plan;
mod process;
mod provider;
mod pushdown;
mod render;
mod restoring;
mod session;
mod spill;
mod statistics;
mod sums;
mod trace;

pub use self::decode::page_rows;
pub use self::entry::ENTRY;
