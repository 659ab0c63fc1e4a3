//! One run of a program: its actor, and the actors below it that run the program's code.

mod batch;
pub mod board;
pub mod calls;
mod desk;
mod door;
mod envoy;
mod flowlet;
pub mod guests;
mod hook;
pub mod instance;
mod job;
mod procedure;
pub mod run;
mod runnable;
mod skips;
mod task;
mod task_input;
mod timers;
pub mod trial;
mod windows;
mod workflow;
