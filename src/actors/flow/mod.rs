//! The actor of a flowlet instance, and its parts: batches of inputs, timers and windows.

mod batch;
pub mod batch_runner;
pub mod flowlet;
mod skips;
mod timers;
mod windows;
