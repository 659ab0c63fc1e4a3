//! Everything durable: the [`store::Store`] seam, its back end, and the transactions, logs, datasets
//! and catalog on top.

pub mod audit;
pub mod backup;
pub mod catalog;
pub mod cells;
pub mod chunk;
pub mod copy;
pub mod database;
pub mod dataset;
pub mod dead_letters;
pub mod embedded;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod history;
mod key;
pub mod keys;
pub mod kiji;
pub mod layers;
pub mod lineage;
pub mod log;
pub mod metadata;
pub mod migrate;
pub mod outbox;
mod overlay;
pub mod positions;
pub mod program_logs;
pub mod receipts;
pub mod series;
pub mod shared;
pub mod shuffle;
pub mod splits;
mod staged_log;
pub mod staging;
pub mod state;
pub mod store;
pub mod suspend;
pub mod txn;
pub mod verify;
mod watchers;

#[cfg(test)]
mod tests;
