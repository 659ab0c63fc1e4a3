//! The public Rust API: the traits that an application implements, and the types that its handlers are given.

pub mod builder;
pub mod datasets;
pub mod handlers;
pub mod jobs;
pub mod kiji;
pub mod services;
pub mod sql_table;
pub mod windows;
