//! Declares an application in Rust. Mistakes are reported when the server starts, as a deploy reports them.

pub mod application;
pub mod batch;
pub mod flow;
pub mod serving;

use std::time::Duration;

/// Builds an instance, on the thread where the instance will run.
pub type Factory<T> = Box<dyn Fn() -> Box<T> + Send + Sync>;

fn milliseconds(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
