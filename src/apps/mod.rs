//! The programming model: the traits that user code implements, the context that it works through,
//! and the two ways to supply it, Rust and JavaScript.

pub mod archive;
pub mod builder;
pub mod cells;
pub mod context;
pub mod datasets;
pub mod failure;
pub mod handlers;
pub mod jobs;
pub mod js;
pub mod kiji;
pub mod panes;
pub mod program_log;
pub mod services;
mod tally;
pub mod timers;
pub mod trail;
pub mod windows;
