//! Ids, specifications, errors, limits and time. Nothing here touches a disk, a socket or a runtime.

pub mod access;
pub mod batch;
pub mod clock;
pub mod consumer;
pub mod csv;
pub mod dataset;
pub mod error;
pub mod event;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod health;
pub mod histograms;
pub mod incidents;
pub mod input_ranges;
pub mod kiji;
pub mod lineage;
pub mod log_line;
pub mod manual_clock;
pub mod metadata;
pub mod meters;
pub mod names;
pub mod registry;
pub mod schedule;
pub mod schema;
pub mod settings;
pub mod shape;
pub mod spec;
pub mod text;
pub mod view;
pub mod window;
