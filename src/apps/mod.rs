//! The programming model: the traits that user code implements, the context that it works through,
//! and the two ways to supply it, Rust and JavaScript.

pub mod api;
pub mod context;
pub mod failure;
pub mod js;
pub mod package;
pub mod payload;
