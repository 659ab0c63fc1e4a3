//! The actor of a flowlet instance, and its parts: batches of inputs, timers and windows.

mod batch;
mod batch_runner;
mod failure_isolation;
pub mod flowlet;
pub mod plan;
mod skips;
mod timers;
mod windows;
