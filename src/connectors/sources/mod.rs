//! The connectors that bring rows into topics.

pub mod files;
pub mod jdbc;
pub mod perf;
