//! Everything durable: the [`store::Store`] seam, its back end, and the transactions, logs, datasets
//! and catalog on top.

pub mod backup;
pub mod catalog;
pub mod checkpoint;
pub mod dataset;
pub mod engine;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod job;
pub mod lineage;
pub mod log;
pub mod metadata;
pub mod metric_series;
pub mod records;
pub mod txn;

#[cfg(test)]
mod tests;
