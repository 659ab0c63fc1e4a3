//! The actors that work in the background for the whole server.

pub mod changelog_trimmer;
pub mod dataset_cleaner;
pub mod lineage_exporter;
pub mod lineage_sweeper;
pub mod logs;
pub mod metrics;
