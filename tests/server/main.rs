//! Drives the real server over HTTP. These are one binary, since each further one would be linked anew.

mod apps;
mod datasets;
mod examples;
mod failures;
mod flows;
mod guarantees;
mod harness;
mod javascript;
mod process;
mod rust_apps;
mod streams;
