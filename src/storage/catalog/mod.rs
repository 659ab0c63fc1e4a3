//! What exists: streams, datasets, applications and their programs. Each operation is a plain function
//! over a transaction, so that several can commit as one.

pub mod apps;
pub mod datasets;
pub mod programs;
pub mod streams;
pub mod wiring;
