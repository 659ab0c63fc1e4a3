//! Ids, specifications, errors, limits and time. Nothing here touches a disk, a socket or a runtime.

pub mod access;
pub mod clock;
pub mod consumer;
pub mod csv;
pub mod dataset;
pub mod error;
pub mod event;
pub mod event_splitter;
pub mod expression;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod health;
pub mod histograms;
pub mod incidents;
pub mod input_ranges;
pub mod json_member;
pub mod key_groups;
pub mod kiji;
pub mod lineage;
pub mod log_line;
pub mod metadata;
pub mod meters;
pub mod names;
pub mod offset_bitmap;
pub mod registry;
pub mod row;
pub mod schedule;
pub mod schema;
pub mod settings;
pub mod spec;
pub mod sql_type;
pub mod table_schema;
pub mod text;
pub mod view;
pub mod view_plan;
pub mod window;
