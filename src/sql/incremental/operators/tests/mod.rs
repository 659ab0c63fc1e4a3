//! Each operator against a recomputation from all of its input, and the work that a change costs.

mod aggregates;
mod costs;
mod harness;
mod joins;
mod ordered;
mod time;
